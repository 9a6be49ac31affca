//! The update in which each member has a sensitivity of its own, J = H + G diag(contrasts).
//!
//! Each solves (J Sigma J^T + N) w = D by conjugate gradients, and moves by Sigma J^T w. The members'
//! mean of that matrix is so good a preconditioner that a few steps are enough.

use std::ops::Range;

use assimilo_model::{Result, fail};
use assimilo_numeric::dense::{Cholesky, Real};
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::lanes::{self, Lanes, WIDTH};
use assimilo_numeric::memory;
use ndarray::{Array2, ArrayView2};

use super::conjugate::{self, Goal};
use super::reduced::Reduced;
use crate::engine::sensitivity::layering::Columns;
use crate::engine::sensitivity::moves::{Move, Part};
use crate::engine::sensitivity::operator::Operator;
use crate::shared::monitor::{Monitor, Phase};
use crate::shared::tiled::BLOCK;

/// Twice as many move a waterflood's misfit by a hundredth.
const STEPS: usize = 4;

pub(crate) struct Layered<'a> {
    pub prior: &'a Gaussian,
    /// H and G, with a row for each component. G reads the columns' means.
    pub linear: &'a Operator,
    pub layered: &'a Operator,
    pub columns: &'a Columns,
    /// The sensitivities are taken at its places.
    pub members: Move<'a>,
    /// The members' mean of J Sigma J^T.
    pub mean: Array2<f64>,
    pub data: Reduced,
}

/// Room for one block of members.
#[derive(Default)]
struct Scratch<S: Real> {
    /// The first of the members whose contrasts these are.
    first: Option<usize>,
    contrasts: Vec<Lanes<S>>,
    x: Vec<Lanes<S>>,
    of_columns: Vec<Lanes<S>>,
}

impl Layered<'_> {
    /// The increments, in blocks side by side, with the sparse products in precision `S`.
    pub fn solve<S: Real>(&self, monitor: &dyn Monitor) -> Result<Vec<Array2<S>>> {
        let n = self.data.innovations.ncols();
        let phase = Phase::start(monitor, "solve", STEPS * n.next_multiple_of(WIDTH));
        let Some(mean) = Cholesky::new((&self.mean + &self.data.covariance).view()) else {
            fail!(Numerical, "the observations' covariance is singular; raise their errors");
        };
        let noise = self.data.covariance.view();
        let goal = Goal { near: &mean, noise, most: STEPS, is_close: None };
        let project = |scratch: &mut Scratch<S>, first: usize, w: ArrayView2<f64>| {
            if scratch.first.replace(first) != Some(first) {
                self.read_contrasts(first..first + w.ncols(), &mut scratch.contrasts)?;
            }
            Ok(self.project(w, scratch))
        };
        let (innovations, sites) = (self.data.innovations.view(), self.prior.len());
        Ok(conjugate::solve(
            innovations,
            goal,
            (sites, |own: &Scratch<S>| &own.x),
            project,
            &phase,
        )?
        .0)
    }

    fn read_contrasts<S: Real>(
        &self,
        members: Range<usize>,
        out: &mut Vec<Lanes<S>>,
    ) -> Result<()> {
        memory::resize(out, self.prior.len());
        for (at, member) in members.step_by(BLOCK).enumerate() {
            self.members.read(member / BLOCK, &mut |Part { first, places, .. }| {
                for (to, place) in out[first..].iter_mut().zip(places) {
                    to.0[at * BLOCK..][..BLOCK].copy_from_slice(&place.0.map(S::of));
                }
            })?;
        }
        self.columns.contrast(out);
        Ok(())
    }

    /// J Sigma J^T w. Leaves Sigma J^T w in the scratch's `x`.
    fn project<S: Real>(&self, w: ArrayView2<f64>, scratch: &mut Scratch<S>) -> Array2<f64> {
        let Scratch { contrasts, x, of_columns, .. } = scratch;
        memory::resize(x, self.linear.features());
        memory::resize(of_columns, self.layered.features());
        let mut linear = lanes::from_columns::<S, WIDTH>(w);
        let mut layered = linear.clone();
        self.linear.transposed_times(0.., &linear, x);
        self.layered.transposed_times(0.., &layered, of_columns);
        self.columns.spread(of_columns, contrasts, x);
        self.prior.covariance_times(x);
        self.linear.times(x, &mut linear);
        of_columns.fill(Lanes::default());
        self.columns.average_products(0, (x, contrasts), of_columns);
        self.layered.times(of_columns, &mut layered);
        Array2::from_shape_fn(w.dim(), |(row, j)| (linear[row].0[j] + layered[row].0[j]).into())
    }
}
