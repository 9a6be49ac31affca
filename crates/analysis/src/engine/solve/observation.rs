//! The route for few observations. Sigma times a vector is two sparse triangular solves, so the
//! posterior precision, which would fill in, is never formed.

use assimilo_model::{Fault, Result, Sparse, fail};
use assimilo_numeric::dense::{self, Real};
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::lanes::{self, Lanes, WIDTH};
use assimilo_numeric::memory;
use ndarray::{Array2, ArrayView2, s};
use rayon::prelude::*;

use super::reduced::Reduced;
use super::{Route, Solution, System, local};
use crate::engine::scale::errors::Errors;
use crate::engine::sensitivity::operator::Operator;
use crate::shared::monitor::{Monitor, Phase};

/// The dense system and its factor then take 2.3 GB.
pub(crate) const MAX_ROWS: usize = 12_000;

/// The round-off that single precision may leave in a member's fit to the data, as a root mean
/// square in standard deviations of their errors. It acts as that much more noise on the data.
const ROUND_OFF: f64 = 1e-3;

/// The regressions' variances for which single precision has the range.
const SINGLE_RANGE: std::ops::Range<f64> = 1e-18..1e18;

/// Rows are reduced to their skeleton only if that has no more than this share of them.
const WORTH_REDUCING: f64 = 0.9;

/// The [local](super::local) route is tried on this many sites, with this many rows for each member.
const LEAST_LOCAL_SITES: usize = 1 << 16;
const LEAST_LOCAL_ROWS: usize = 3;

pub(crate) fn has_single_range(prior: &Gaussian) -> bool {
    (0..prior.len()).all(|step| SINGLE_RANGE.contains(&prior.own_variance(step)))
}

/// The observations that the dense system is made of.
#[derive(Clone, Copy)]
struct Rows<'a> {
    operator: &'a Operator,
    errors: &'a Errors,
    innovations: ArrayView2<'a, f64>,
}

/// Takes the operator's skeleton.
pub(super) fn solve<T: Real>(
    system: &System,
    (kept, mixing): (&[u32], &Sparse),
    innovations: ArrayView2<f64>,
    monitor: &dyn Monitor,
) -> Result<Solution<T>> {
    let (rank, m) = (kept.len(), innovations.nrows());
    if rank > MAX_ROWS {
        fail!(
            TooLarge,
            "{m} observations are too many for observation space; leave solver at auto"
        );
    }
    if rank == 0 || (m <= MAX_ROWS && rank as f64 > WORTH_REDUCING * m as f64) {
        let (operator, errors) = (&system.operator, &system.errors);
        return solve_rows(
            system,
            Rows { operator, errors, innovations: innovations.view() },
            monitor,
        );
    }
    let Reduced { covariance, innovations } = Reduced::new(mixing, &system.errors, innovations)?;
    let (operator, errors) = (&system.operator.among(kept), &Errors::dense(&covariance));
    drop(covariance);
    solve_rows(system, Rows { operator, errors, innovations: innovations.view() }, monitor)
}

/// The triangular solves wait for memory, so where the increments are wanted in single precision
/// they are tried in that, which moves half the bytes.
fn solve_rows<T: Real>(system: &System, rows: Rows, monitor: &dyn Monitor) -> Result<Solution<T>> {
    if size_of::<T>() == size_of::<f32>() && has_single_range(&system.prior) {
        let (Rows { operator, errors, innovations }, sites) = (rows, system.prior.len());
        let suited = LEAST_LOCAL_ROWS * innovations.ncols()..=local::MAX_ROWS;
        if sites >= LEAST_LOCAL_SITES && suited.contains(&innovations.nrows()) {
            match local::solve(&system.prior, (operator, errors), innovations, monitor) {
                Err(error) if error.fault == Fault::Numerical => {}
                result => {
                    let (increments, iterations) = result?;
                    let increments = increments
                        .into_iter()
                        .map(|block| block.mapv_into_any(|step| T::of(step.into())));
                    let route = Route::ObservationSpace;
                    return Ok(Solution { increments: increments.collect(), route, iterations });
                }
            }
        }
        match solve_in::<T, f32, { 2 * WIDTH }>(system, rows, Some(ROUND_OFF), monitor) {
            Err(error) if error.fault == Fault::Numerical => {}
            result => return result,
        }
    }
    solve_in::<T, f64, WIDTH>(system, rows, None, monitor)
}

/// With the sparse products in precision `S`, on `N` observations at a time.
fn solve_in<T: Real, S: Real, const N: usize>(
    system: &System,
    Rows { operator, errors, innovations }: Rows,
    round_off: Option<f64>,
    monitor: &dyn Monitor,
) -> Result<Solution<T>> {
    let (prior, (m, n)) = (&system.prior, innovations.dim());
    let phase = Phase::start(monitor, "solve", m + n.next_multiple_of(WIDTH));
    let mut covariance = projected_covariance::<S, N>(prior, operator, &phase)?;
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
    // (H Sigma H^T + N) W = D, so H times the increments must come to D - N W.
    let check = round_off.map(|limit| (limit, &innovations - errors.times(weights.view())));
    let (increments, iterations) =
        super::by_blocks::<T, S>(&system.operator, weights.view(), |first, mut y, x| {
            operator.transposed_times(0.., &y, x);
            prior.covariance_times(x);
            if let Some((limit, expected)) = &check {
                operator.times(x, &mut y);
                if !agree(errors, &y, expected.slice(s![.., first..]), *limit) {
                    fail!(Numerical, "the data are too precise for single precision");
                }
            }
            phase.advance(WIDTH).map(|()| 0)
        })?;
    Ok(Solution { increments, route: Route::ObservationSpace, iterations })
}

/// H Sigma H^T, a block of rows at a time.
pub(super) fn projected_covariance<S: Real, const N: usize>(
    prior: &Gaussian,
    operator: &Operator,
    phase: &Phase,
) -> Result<Array2<f64>> {
    let m = operator.rows();
    let unit = lanes::from_columns::<S, N>(Array2::eye(N).view());
    let mut covariance = Array2::zeros((m, m));
    let mut rows: Vec<_> = covariance.rows_mut().into_iter().enumerate().collect();
    // The bridge makes scratch space once a thread, not once a task.
    rows.chunks_mut(N).par_bridge().try_for_each_init(
        <(Vec<_>, Vec<_>)>::default,
        |(x, columns), rows| {
            memory::resize(x, operator.features());
            memory::resize(columns, m);
            operator.transposed_times(rows.iter().map(|row| row.0), &unit, x);
            prior.covariance_times(x);
            operator.times(x, columns);
            for (lane, (_, row)) in rows.iter_mut().enumerate() {
                row.iter_mut().zip(&*columns).for_each(|(to, from)| *to = from.0[lane].into());
            }
            phase.advance(rows.len())
        },
    )?;
    Ok(covariance)
}

/// Whether each lane is within `limit` of its column, in the manner of [`ROUND_OFF`].
fn agree<S: Real>(errors: &Errors, y: &[Lanes<S>], expected: ArrayView2<f64>, limit: f64) -> bool {
    let variances = errors.sparse_diagonal();
    expected.columns().into_iter().take(WIDTH).enumerate().all(|(lane, expected)| {
        let square = |row: usize| (expected[row] - y[row].0[lane].into()).powi(2) / variances[row];
        (0..y.len()).map(square).sum::<f64>() <= limit * limit * y.len() as f64
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shared::monitor::Unwatched;
    use assimilo_model::sparse;
    use assimilo_numeric::factor::Factor;

    const SITES: usize = 300;
    const ROWS: usize = 45;
    const PHI: f64 = 0.99;

    /// An autoregression of this spread, whose every sixth site is seen `gain` times better than
    /// that, with innovations and the increments that its dense covariance gives them.
    fn chain(std: f64, gain: f64) -> (System, Array2<f64>, Array2<f64>) {
        let mut prior = Factor {
            starts: (0..=SITES as u64).map(|step| step.saturating_sub(1)).collect(),
            parents: (0..SITES as u32 - 1).collect(),
            weights: vec![PHI; SITES - 1],
            ..Factor::identity(SITES)
        };
        prior.variances[1..].fill(1.0 - PHI * PHI);
        let prior = Gaussian { scales: vec![std; SITES], ..prior.into() };
        let h = sparse::from_rows((ROWS, SITES), |row, out| out.push((6 * row, gain / std)));
        let shared = Array2::from_shape_fn((ROWS, 1), |(row, _)| (row as f64).cos());
        let innovations =
            Array2::from_shape_fn((ROWS, 20), |(i, j)| gain * (0.2 * (i * j) as f64).sin());

        let covariance = |(i, j): (usize, usize)| std * std * PHI.powi(i.abs_diff(j) as i32);
        let cross = Array2::from_shape_fn((SITES, SITES), covariance).dot(&h.to_dense().t());
        let total = h.to_dense().dot(&cross) + Array2::<f64>::eye(ROWS) + shared.dot(&shared.t());
        let mut weights = innovations.clone();
        dense::Cholesky::new(total.view()).unwrap().solve(weights.view_mut());
        let errors = Errors { sparse: Sparse::eye(ROWS), low_rank: shared };
        let system = System { prior, operator: Operator::new(SITES, &h, &|_, _| ()), errors };
        (system, innovations, cross.dot(&weights))
    }

    fn error(solution: Solution<f32>, exact: &Array2<f64>) -> f64 {
        let blocks: Vec<_> = solution.increments.iter().map(|block| block.view()).collect();
        let increments = ndarray::concatenate(ndarray::Axis(1), &blocks).unwrap();
        ((increments.mapv(f64::from) - exact).pow2().sum() / exact.pow2().sum()).sqrt()
    }

    #[test]
    fn single_precision_serves_ordinary_data_and_hands_on_the_rest() {
        let single = |system: &System, innovations: &Array2<f64>| {
            let (operator, errors, innovations) =
                (&system.operator, &system.errors, innovations.view());
            solve_in::<f32, f32, 32>(
                system,
                Rows { operator, errors, innovations },
                Some(ROUND_OFF),
                &Unwatched,
            )
        };
        let (system, innovations, exact) = chain(3.0, 5.0);
        assert!(error(single(&system, &innovations).unwrap(), &exact) < 1e-4);

        let (system, innovations, _) = chain(3.0, 1e5);
        assert!(single(&system, &innovations).is_err());
        for (std, gain) in [(3.0, 1e5), (1e-25, 5.0), (1e25, 5.0)] {
            let (system, innovations, exact) = chain(std, gain);
            let (rows, mixing) = system.operator.skeleton();
            let solution =
                solve(&system, (&rows, &mixing), innovations.view(), &Unwatched).unwrap();
            assert!(error(solution, &exact) < 1e-7, "{std}, {gain}");
        }
    }
}
