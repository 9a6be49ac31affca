//! Conjugate gradients on (J Sigma J^T + N) w = D for each member, which moves by Sigma J^T w.

use assimilo_model::{Result, fail};
use assimilo_numeric::dense::{self, Cholesky, Real};
use assimilo_numeric::lanes::{self, Block, Lanes, WIDTH};
use assimilo_numeric::vectorized;
use ndarray::{Array1, Array2, ArrayView2, Axis};
use rayon::prelude::*;

use crate::shared::least_squares::ratios;
use crate::shared::monitor::Phase;

/// Whether the residuals of a block of members are small enough.
type IsClose<'a> = &'a (dyn Fn(ArrayView2<f64>) -> bool + Sync);

/// Finds a block's moves in the scratch space.
type Moves<W, S> = fn(&W) -> &Vec<Lanes<S>>;

pub(super) struct Goal<'a> {
    /// The factor of a matrix that is close to every member's.
    pub near: &'a Cholesky,
    pub noise: ArrayView2<'a, f64>,
    /// The most steps. If there is a test of the residuals, running out of them is a fault.
    pub most: usize,
    pub is_close: Option<IsClose<'a>>,
}

/// The increments in blocks side by side, and the most steps that any took. `project` is given
/// scratch space, a block's first member and its w, and returns J Sigma J^T w. It leaves
/// Sigma J^T w in the first `sites` rows that `moves` finds in the scratch space.
pub(super) fn solve<S: Real, W: Default>(
    innovations: ArrayView2<f64>,
    goal: Goal,
    (sites, moves): (usize, Moves<W, S>),
    project: impl Fn(&mut W, usize, ArrayView2<f64>) -> Result<Array2<f64>> + Sync,
    phase: &Phase,
) -> Result<(Vec<Array2<S>>, usize)> {
    // The last block goes first, so that its spare lanes are freed before most increments are held.
    let blocks = innovations.axis_chunks_iter(Axis(1), WIDTH).enumerate().rev().par_bridge();
    let solved = blocks.map_init(W::default, |scratch, (at, block)| {
        let mut increments = Block::<S>::zeros(sites);
        let (mut residual, mut direction) = (block.to_owned(), Array2::zeros(block.dim()));
        let (mut energy, mut steps) = (Array1::zeros(block.ncols()), 0);
        while !goal.is_close.map_or(steps == goal.most, |close| steps > 0 && close(residual.view()))
        {
            if steps == goal.most {
                fail!(Numerical, "the members' solves did not converge in {steps} steps");
            }
            let mut eased = residual.clone();
            goal.near.solve(eased.view_mut());
            let before = std::mem::replace(&mut energy, (&eased * &residual).sum_axis(Axis(0)));
            direction = eased + direction * ratios(&energy, &before);
            let mut image = project(scratch, at * WIDTH, direction.view())?;
            dense::multiply_add(image.view_mut(), 1.0, goal.noise, direction.view());
            let length = ratios(&energy, &(&image * &direction).sum_axis(Axis(0)));
            residual -= &(image * &length);
            let length = lanes::from_columns::<S, WIDTH>(length.view().insert_axis(Axis(0)))[0];
            vectorized!(for (sum, x) in increments.rows_mut().iter_mut().zip(moves(scratch)) {
                (0..WIDTH).for_each(|lane| sum.0[lane] += length.0[lane] * x.0[lane]);
            });
            steps += 1;
            phase.advance(WIDTH)?;
        }
        Ok((at, increments.into_array((sites, block.ncols())), steps))
    });
    let mut solved = solved.collect::<Result<Vec<_>>>()?;
    solved.sort_unstable_by_key(|block| block.0);
    let most = solved.iter().map(|block| block.2).max().unwrap_or(0);
    Ok((solved.into_iter().map(|block| block.1).collect(), most))
}
