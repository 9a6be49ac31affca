//! Works out Sigma H^T (H Sigma H^T + N)^-1 D, by whichever route is cheapest.

mod bounds;
mod conjugate;
pub(crate) mod increments;
mod iterative;
mod layered;
mod local;
mod observation;
mod own;
mod reduced;

use assimilo_model::{Fault, Result};
use assimilo_numeric::dense::Real;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::lanes::{self, Block, Lanes, WIDTH};
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use self::bounds::{Bounds, MOST_HELD, Rows};
use self::iterative::Preconditioner;
pub(crate) use self::layered::Layered;
pub(crate) use self::observation::{MAX_ROWS, has_single_range};
pub(crate) use self::own::{Covariance, MOST_COMPONENTS, Own, innovations};
pub(crate) use self::reduced::Reduced;
use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::operator::Operator;
use crate::shared::monitor::Monitor;
use crate::shared::step::Size;

/// More increments than this are kept in single precision, unless the answer can be exact.
pub(crate) const LARGE: usize = 1 << 22;

/// The iterations that a well-preconditioned solve is expected to take.
const USUAL_ITERATIONS: f64 = 20.0;

/// The iterations after which a solve with nothing to fall back on gives up.
const MAX_ITERATIONS: usize = 3000;

/// Condensed rows have dense errors, which cost more than they save beyond this many.
const MOST_CONDENSED: usize = 1500;

/// How the linear system is solved. The routes agree to within a tenth of the data's errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Route {
    /// The cheapest by estimated cost.
    #[default]
    Auto,
    /// A dense system with a row per observation, for up to some thousands of them.
    ObservationSpace,
    /// Conjugate gradients on the posterior precision, for any number of observations.
    Iterative,
    /// A sparse Cholesky factorisation of the posterior precision, for many precise observations.
    Factorization,
}

/// A Gaussian prior on the sites, and linear observations of them with Gaussian errors.
pub(crate) struct System {
    pub prior: Gaussian,
    pub operator: Operator,
    pub errors: Errors,
}

pub(crate) struct Solution<T> {
    /// Blocks side by side, with a row per site and in all a column per column of D.
    pub increments: Vec<Array2<T>>,
    pub route: Route,
    /// The most that any column took.
    pub iterations: usize,
}

/// How to solve.
#[derive(Clone, Copy)]
pub(crate) struct Params {
    pub route: Route,
    /// Iterative routes stop within this many posterior standard deviations of the answer.
    pub tolerance: f64,
}

/// What a solve holds beside the prior: the increments, H's averages, each thread's vectors, and
/// either the dense matrices or, with many observations, the prior multiplied out and its like.
pub(crate) fn bytes(size: Size, parents: usize) -> u64 {
    let [p, m, n] = [size.parameters, size.observations, size.members].map(|count| count as u64);
    let value = if p * n > LARGE as u64 && !size.known_priors { 4 } else { 8 };
    let threads = rayon::current_num_threads() as u64;
    // Ties make the product about twice as long.
    let products = 2 * (1 + u64::from(size.groups > 1)) * Gaussian::bytes_a_site(parents);
    let vectors = if m <= 20 * n { threads * 280 } else { products + threads * 650 };
    let dense = u64::from(m <= 4 * MAX_ROWS as u64)
        * (32 * m.min(local::MAX_ROWS as u64).pow(2)).max(16 * m.min(MAX_ROWS as u64).pow(2));
    p * (value * (n + WIDTH as u64) + 130 + vectors) + dense
}

/// What a later MDA step holds besides: the dense errors to which the stacked rows are reduced, and
/// the earlier steps' condensed errors as they are loaded, stacked and kept.
pub(crate) fn bytes_of_stacking(observations: usize) -> u64 {
    let reduced = if observations <= 4 * MAX_ROWS { observations.min(MAX_ROWS) } else { 0 };
    16 * (reduced as u64).pow(2) + 48 * (observations.min(MOST_CONDENSED) as u64).pow(2)
}

impl System {
    /// The same prior, with more rows below these.
    pub fn stacked(self, operator: &Operator, errors: &Errors) -> Self {
        let (operator, errors) = (self.operator.stacked(operator), self.errors.stacked(errors));
        Self { prior: self.prior, operator, errors }
    }

    /// The same posterior precision from fewer rows, where they are mixtures of a few. That keeps a
    /// late MDA step as cheap as the second.
    pub fn condensed(self) -> Self {
        let (rows, mixing) = self.operator.skeleton();
        let pays = (1..=MOST_CONDENSED).contains(&rows.len()) && 2 * rows.len() <= mixing.rows();
        let none = Array2::zeros((mixing.rows(), 0));
        match pays.then(|| Reduced::new(&mixing, &self.errors, none.view())) {
            Some(Ok(Reduced { covariance, .. })) => {
                let (operator, errors) = (self.operator.among(&rows), Errors::dense(&covariance));
                Self { prior: self.prior, operator, errors }
            }
            _ => self,
        }
    }

    pub fn solve<T: Real>(
        &self,
        innovations: ArrayView2<f64>,
        Params { route, tolerance }: Params,
        monitor: &dyn Monitor,
    ) -> Result<Solution<T>> {
        let factor = std::cell::LazyCell::new(|| self.prior.factor());
        let iterate = |preconditioner, limit| {
            iterative::solve(
                (self, &factor),
                preconditioner,
                innovations,
                tolerance,
                limit,
                monitor,
            )
        };
        let (rows, mixing) = self.operator.skeleton();
        let direct = || observation::solve(self, (&rows, &mixing), innovations, monitor);
        match route {
            Route::ObservationSpace => return direct(),
            Route::Iterative => {
                return iterate(&Preconditioner::incomplete(self, &factor), MAX_ITERATIONS);
            }
            Route::Factorization => {
                return iterate(
                    &Preconditioner::exact(self, &factor, f64::INFINITY)?,
                    MAX_ITERATIONS,
                );
            }
            Route::Auto => {}
        }
        let (direct_cost, iteration_cost) = self.costs(rows.len(), innovations.ncols());
        if direct_cost <= USUAL_ITERATIONS * iteration_cost {
            // Repeated, very precise observations can make the dense system singular.
            match direct() {
                Err(error) if error.fault == Fault::Numerical => {}
                result => return result,
            }
        }
        // How many iterations it takes shows only by trying, so try for as long as is worth it.
        let incomplete = Preconditioner::incomplete(self, &factor);
        let worth = (direct_cost / iteration_cost).clamp(USUAL_ITERATIONS, 10.0 * USUAL_ITERATIONS);
        match iterate(&incomplete, worth as usize) {
            Err(error) if error.fault == Fault::NotConverged => {}
            result => return result,
        }
        let budget = direct_cost.min(MAX_ITERATIONS as f64 * iteration_cost);
        let retry = match Preconditioner::exact(self, &factor, budget) {
            Ok(exact) => iterate(&exact, (budget / iteration_cost).max(USUAL_ITERATIONS) as usize),
            Err(_) if direct_cost <= budget => return direct(),
            Err(_) => iterate(&incomplete, MAX_ITERATIONS),
        };
        match retry {
            Err(error) if error.fault == Fault::NotConverged && direct_cost.is_finite() => direct(),
            result => result,
        }
    }

    /// The time of the whole dense route and of one iteration, in dense flops.
    fn costs(&self, rank: usize, columns: usize) -> (f64, f64) {
        /// A sparse flop waits for memory.
        const SPARSE: f64 = 5.0;
        let (m, n) = (rank as f64, columns.next_multiple_of(WIDTH) as f64);
        let prior = 4.0 * SPARSE * self.prior.entries() as f64;
        let operator = 4.0 * SPARSE * self.operator.entries() as f64;
        let errors =
            4.0 * (SPARSE * self.errors.sparse.nnz() as f64 + self.errors.low_rank.len() as f64);
        let direct = (m + n) * (prior + 0.5 * operator) + m * m * (m / 1.5 + 2.0 * n);
        let fits = rank <= MAX_ROWS;
        (if fits { direct } else { f64::INFINITY }, n * (2.5 * prior + operator + errors))
    }
}

/// Finds the increments a block of columns at a time, on all threads. `solve` is given the
/// number of the block's first column, the block, and a row of zeros per feature, in which it
/// leaves the sites' increments. It returns a count, of which the largest is passed on.
fn by_blocks<T: Real, S: Real>(
    operator: &Operator,
    columns: ArrayView2<f64>,
    solve: impl Fn(usize, Vec<Lanes<S>>, &mut [Lanes<S>]) -> Result<usize> + Sync,
) -> Result<(Vec<Array2<T>>, usize)> {
    let blocks = columns.axis_chunks_iter(Axis(1), WIDTH).into_par_iter().with_max_len(1);
    let solved = blocks.enumerate().map(|(at, block)| {
        let mut x = Block::zeros(operator.features());
        let count = solve(at * WIDTH, lanes::from_columns(block), x.rows_mut())?;
        Ok((x.into_array((operator.sites(), block.ncols())), count))
    });
    let (increments, counts): (_, Vec<usize>) = solved.collect::<Result<_>>()?;
    Ok((increments, counts.into_iter().max().unwrap_or(0)))
}
