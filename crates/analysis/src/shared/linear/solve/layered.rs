//! The update in which each member has a sensitivity of its own, J = H + G diag(contrasts).
//!
//! Each solves (J Sigma J^T + N) w = D by conjugate gradients, and moves by Sigma J^T w. The members'
//! mean of that matrix is so good a preconditioner that a few steps are enough.

use assimilo_model::{Result, fail};
use assimilo_numeric::dense::{self, Cholesky, Real};
use assimilo_numeric::factor::Factor;
use assimilo_numeric::lanes::{self, Block, Lanes, WIDTH};
use assimilo_numeric::vectorized;
use ndarray::{Array1, Array2, ArrayView2, Axis};
use rayon::prelude::*;

use super::observation::projected_covariance;
use super::reduced::Reduced;
use crate::shared::linear::layering::{self, Blend, Columns};
use crate::shared::linear::operator::Operator;
use crate::shared::monitor::{Monitor, Phase};

/// Twice as many move a waterflood's misfit by a hundredth.
const STEPS: usize = 4;

pub(in crate::shared::linear) struct Layered<'a> {
    pub prior: &'a Factor,
    /// H and G, with a row for each component.
    pub linear: &'a Operator,
    pub layered: &'a Operator,
    pub columns: &'a Columns,
    /// Where the sensitivities are taken.
    pub members: Blend<'a>,
    /// Each member's layered term, in each component.
    pub terms: Array2<f64>,
    pub data: Reduced,
}

/// Room for one block of members.
#[derive(Default)]
struct Scratch<S: Real> {
    contrasts: Vec<Lanes<S>>,
    x: Vec<Lanes<S>>,
    weighted: Vec<Lanes<S>>,
}

impl Layered<'_> {
    /// The increments, in blocks side by side, with the sparse products in precision `S`.
    pub fn solve<S: Real>(&self, monitor: &dyn Monitor) -> Result<Vec<Array2<S>>> {
        let (rank, n) = self.data.innovations.dim();
        let phase = Phase::start(monitor, "solve", rank + STEPS * n.next_multiple_of(WIDTH));
        let mut mean = projected_covariance::<S, WIDTH>(self.prior, self.linear, &phase)?;
        // The gradient of a quadratic form in Gaussians has twice the form's own variance.
        let terms = dense::centred(self.terms.view());
        dense::multiply_add(mean.view_mut(), 2.0 / n as f64, terms.view(), terms.t());
        let Some(mean) = Cholesky::new((mean + &self.data.covariance).view()) else {
            fail!(Numerical, "the observations' covariance is singular; raise their errors");
        };
        let blocks = self.data.innovations.axis_chunks_iter(Axis(1), WIDTH).enumerate();
        let solved = blocks.par_bridge().map_init(Scratch::<S>::default, |scratch, (at, block)| {
            let members = at * WIDTH..at * WIDTH + block.ncols();
            scratch.contrasts.resize(self.prior.len(), Lanes::default());
            self.members.write(members, &mut scratch.contrasts);
            self.columns.contrast(&mut scratch.contrasts);

            let mut increments = Block::<S>::zeros(self.prior.len());
            let (mut residual, mut direction) = (block.to_owned(), Array2::zeros(block.dim()));
            let mut energy = Array1::zeros(block.ncols());
            for _ in 0..STEPS {
                let mut eased = residual.clone();
                mean.solve(eased.view_mut());
                let before = std::mem::replace(&mut energy, (&eased * &residual).sum_axis(Axis(0)));
                direction = eased + direction * ratio(&energy, &before);
                let mut image = self.project(direction.view(), scratch);
                dense::multiply_add(
                    image.view_mut(),
                    1.0,
                    self.data.covariance.view(),
                    direction.view(),
                );
                let length = ratio(&energy, &(&image * &direction).sum_axis(Axis(0)));
                residual -= &(image * &length);
                let length = lanes::from_columns::<S, WIDTH>(length.view().insert_axis(Axis(0)))[0];
                vectorized!(for (sum, x) in increments.rows_mut().iter_mut().zip(&scratch.x) {
                    (0..WIDTH).for_each(|lane| sum.0[lane] += length.0[lane] * x.0[lane]);
                });
                phase.advance(WIDTH)?;
            }
            Ok((at, increments.into_array((self.prior.len(), block.ncols()))))
        });
        let mut solved = solved.collect::<Result<Vec<_>>>()?;
        solved.sort_unstable_by_key(|block| block.0);
        Ok(solved.into_iter().map(|block| block.1).collect())
    }

    /// J Sigma J^T w. Leaves Sigma J^T w in the scratch's `x`.
    fn project<S: Real>(&self, w: ArrayView2<f64>, scratch: &mut Scratch<S>) -> Array2<f64> {
        let (Scratch { contrasts, x, weighted }, sites) = (scratch, self.prior.len());
        x.resize(self.linear.features(), Lanes::default());
        weighted.resize(self.layered.features(), Lanes::default());
        let mut linear = lanes::from_columns::<S, WIDTH>(w);
        let mut layered = linear.clone();
        self.linear.transposed_times(0.., &linear, x);
        self.layered.transposed_times(0.., &layered, weighted);
        layering::multiply(weighted, contrasts);
        vectorized!(for (x, more) in x.iter_mut().zip(&weighted[..sites]) {
            x.add_scaled(1.0, more);
        });
        self.prior.covariance_times(x);
        self.linear.times(x, &mut linear);
        weighted[..sites].copy_from_slice(&x[..sites]);
        layering::multiply(weighted, contrasts);
        self.layered.times(weighted, &mut layered);
        Array2::from_shape_fn(w.dim(), |(row, j)| (linear[row].0[j] + layered[row].0[j]).into())
    }
}

/// Member by member, with 0 for one that is already exact.
fn ratio(above: &Array1<f64>, below: &Array1<f64>) -> Array1<f64> {
    above
        .iter()
        .zip(below)
        .map(|(above, &below)| if below > 0.0 { above / below } else { 0.0 })
        .collect()
}
