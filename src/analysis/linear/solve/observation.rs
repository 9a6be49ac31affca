//! The route for few observations. Sigma times a vector is two sparse triangular solves, so the
//! posterior precision, which would fill in, is never formed.

use ndarray::{Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

use super::{Route, Solution, System};
use crate::analysis::monitor::{Monitor, Phase};
use crate::model::{Result, fail};
use crate::numeric::dense::{self, Real};
use crate::numeric::lanes::{self, Lanes, WIDTH};

/// The dense system and its factor then take 2.3 GB.
pub(super) const MAX_ROWS: usize = 12_000;

pub(super) fn solve<T: Real>(
    system: &System,
    innovations: ArrayView2<f64>,
    monitor: &dyn Monitor,
) -> Result<Solution<T>> {
    let System { prior, operator, errors } = system;
    let (m, n) = innovations.dim();
    if m > MAX_ROWS {
        fail!(
            TooLarge,
            "{m} observations are too many for observation space; leave solver at auto"
        );
    }
    let phase = Phase::start(monitor, "solve", m + n.next_multiple_of(WIDTH));
    let mut covariance = projected_covariance(system, &phase)?;
    errors.add_to(covariance.view_mut());
    let Some(factor) = dense::Cholesky::new(covariance.view()) else {
        fail!(
            Numerical,
            "the observations' covariance is singular; some repeat each other with errors far \
             below the responses' spread, so merge them or raise their errors"
        );
    };
    let mut weights = innovations.to_owned();
    factor.solve(weights.view_mut());
    let (increments, iterations) = system.by_blocks(weights.view(), |weights| {
        let mut x = vec![Lanes::ZERO; operator.features()];
        operator.transposed_times(0, &weights, &mut x);
        prior.covariance_times(&mut x);
        phase.advance(WIDTH).map(|()| (x, 0))
    })?;
    Ok(Solution { increments, route: Route::ObservationSpace, iterations })
}

/// H Sigma H^T, a block of rows at a time.
fn projected_covariance(
    System { prior, operator, .. }: &System,
    phase: &Phase,
) -> Result<Array2<f64>> {
    let m = operator.rows();
    let unit = lanes::from_columns(Array2::eye(WIDTH).view());
    let mut covariance = Array2::zeros((m, m));
    let scratch = || (vec![Lanes::ZERO; operator.features()], vec![Lanes::ZERO; m]);
    let blocks = covariance.axis_chunks_iter_mut(Axis(0), WIDTH).into_par_iter().enumerate();
    blocks.try_for_each_init(scratch, |(x, columns), (block, mut rows)| {
        operator.transposed_times(block * WIDTH, &unit[..rows.nrows()], x);
        prior.covariance_times(x);
        operator.times(x, columns);
        let count = rows.nrows();
        rows.assign(&lanes::view(columns).slice(s![.., ..count]).t());
        phase.advance(rows.nrows())
    })?;
    Ok(covariance)
}
