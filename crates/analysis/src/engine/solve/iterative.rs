//! The routes for many observations: conjugate gradients on (Q + H^T N^-1 H) x = H^T N^-1 D,
//! which is eqs. (45) to (48) of Lunde (2025) written for the increments.

use assimilo_model::{Result, Sparse, fail, sparse};
use assimilo_numeric::cholesky::{Plan, SparseCholesky};
use assimilo_numeric::dense::Real;
use assimilo_numeric::factor::Factor;
use assimilo_numeric::lanes::{self, Lanes, WIDTH};
use assimilo_numeric::vectorized;
use ndarray::ArrayView2;

use super::{Route, Solution, System};
use crate::engine::scale::errors::Inverse;
use crate::shared::monitor::{Monitor, Phase};

/// The entries allowed in the posterior precision and in its factor: 2 GB of values.
const MAX_ENTRIES: usize = 250_000_000;

/// An approximate inverse of the posterior precision.
pub(super) enum Preconditioner {
    Incomplete(Factor),
    /// Exact but for the errors' correlations, so that without them one iteration is enough.
    Exact(SparseCholesky),
}

impl Preconditioner {
    /// Lumps each row of H^T N^-1 H on its diagonal, which is right for the smooth directions in
    /// which data outweigh the prior.
    pub fn incomplete(System { operator, errors, .. }: &System, prior: &Factor) -> Self {
        let absolute = operator.absolute();
        // Lumping in units of each site's own scale keeps the result free of the user's units.
        let scale = typical_scales(prior);
        let (mut x, mut y) =
            (vec![Lanes::ZERO; operator.features()], vec![Lanes::ZERO; operator.rows()]);
        x.iter_mut().zip(&scale).for_each(|(x, &scale)| x.0[0] = scale);
        absolute.times(&mut x, &mut y);
        y.iter_mut().zip(errors.sparse_diagonal()).for_each(|(y, variance)| y.0[0] /= variance);
        absolute.transposed_times(0.., &y, &mut x);
        Self::Incomplete(
            prior.with_diagonal(x.iter().zip(scale).map(|(x, s)| x.0[0] / s).collect()),
        )
    }

    /// Fails if it would take more than `max_flops` or too much memory.
    pub fn exact(
        System { operator, errors, .. }: &System,
        prior: &Factor,
        max_flops: f64,
    ) -> Result<Self> {
        let products =
            |matrix: &Sparse| matrix.outer_iterator().map(|row| row.nnz().pow(2)).sum::<usize>();
        let sparse_enough = |matrix: &Sparse| products(matrix) <= 4 * MAX_ENTRIES;
        let planned = operator.expand(MAX_ENTRIES / 8).filter(sparse_enough).and_then(|h| {
            let root = Some(prior.root(0..prior.len())).filter(sparse_enough)?;
            let variances = errors.sparse_diagonal();
            let white = sparse::from_rows(h.shape(), |i, out| {
                out.extend(sparse::row(&h, i).map(|(j, weight)| (j, weight / variances[i].sqrt())));
            });
            let posterior = &sparse::gram(&root) + &sparse::gram(&white);
            let plan = Plan::new(&posterior).ok()?;
            (plan.entries() <= MAX_ENTRIES && plan.flops() <= max_flops)
                .then_some((plan, posterior))
        });
        let Some((plan, posterior)) = planned else {
            fail!(
                TooLarge,
                "the posterior precision is too dense to factorise; leave solver at auto"
            );
        };
        match plan.factorize(&posterior) {
            Ok(factor) => Ok(Self::Exact(factor)),
            Err(_) => fail!(Numerical, "the posterior precision could not be factorised"),
        }
    }

    fn apply(&self, x: &mut [Lanes]) {
        match self {
            Self::Incomplete(factor) => factor.covariance_times(x),
            Self::Exact(factor) => factor.solve(lanes::view_mut(x)),
        }
    }
}

/// About each site's prior standard deviation: that of its regression if its parents moved as one.
fn typical_scales(prior: &Factor) -> Vec<f64> {
    let mut scale = vec![0.0; prior.len()];
    for (step, &site) in prior.order.iter().enumerate() {
        let inherited: f64 = prior.row(step).map(|(parent, weight)| weight * scale[parent]).sum();
        scale[site as usize] = inherited.abs().max(prior.variances[step].sqrt());
    }
    scale
}

pub(super) fn solve<T: Real>(
    (system, prior): (&System, &Factor),
    preconditioner: &Preconditioner,
    innovations: ArrayView2<f64>,
    tolerance: f64,
    limit: usize,
    monitor: &dyn Monitor,
) -> Result<Solution<T>> {
    let phase = Phase::start(monitor, "solve", innovations.ncols().next_multiple_of(WIDTH));
    let solver = Solver {
        system,
        prior,
        preconditioner,
        inverse: system.errors.inverse()?,
        tolerance,
        limit,
    };
    let (increments, iterations) =
        super::by_blocks(&system.operator, innovations, |_, block, x| {
            solver.run(block, x, &phase)
        })?;
    let route = match preconditioner {
        Preconditioner::Incomplete(_) => Route::Iterative,
        Preconditioner::Exact(_) => Route::Factorization,
    };
    Ok(Solution { increments, route, iterations })
}

struct Solver<'a> {
    system: &'a System,
    prior: &'a Factor,
    preconditioner: &'a Preconditioner,
    inverse: Inverse,
    tolerance: f64,
    limit: usize,
}

impl Solver<'_> {
    /// Overwrites `out` with H^T N^-1 y.
    fn back_project(&self, y: &mut [Lanes], out: &mut [Lanes]) {
        self.inverse.apply(lanes::view_mut(y));
        self.system.operator.transposed_times(0.., y, out);
    }

    /// One conjugate-gradient iteration per lane, in step, from `x` at zero. Returns its length.
    fn run(&self, mut y: Vec<Lanes>, x: &mut [Lanes], phase: &Phase) -> Result<usize> {
        let (prior, operator) = (self.prior, &self.system.operator);
        let sites = prior.len();
        let [mut direction, mut work] = [(); 2].map(|()| vec![Lanes::ZERO; operator.features()]);
        self.back_project(&mut y, &mut work);
        let mut residual = work[..sites].to_vec();
        let (mut energy, mut goal) = (Lanes::ZERO, None);
        for iteration in 0..=self.limit {
            work[..sites].copy_from_slice(&residual);
            self.preconditioner.apply(&mut work[..sites]);
            let previous = std::mem::replace(&mut energy, lanes::dot(&residual, &work));
            // The energy is about the squared error in posterior standard deviations.
            let goal =
                goal.get_or_insert(energy.0.map(|e| e.min(sites as f64) * self.tolerance.powi(2)));
            if energy.0.iter().zip(&*goal).all(|(energy, goal)| energy <= goal) {
                return phase.advance(WIDTH).map(|()| iteration);
            }
            let keep = ratio(energy, previous);
            vectorized!(
                for (direction, mut new) in direction.iter_mut().zip(work.iter().copied()) {
                    new.add_product(&keep, direction);
                    *direction = new;
                }
            );
            operator.times(&mut direction, &mut y);
            self.back_project(&mut y, &mut work);
            prior.add_precision_times(&direction, &mut work);
            let length = ratio(energy, lanes::dot(&direction[..sites], &work));
            let back = length.scaled(-1.0);
            vectorized!(for site in 0..sites {
                x[site].add_product(&length, &direction[site]);
                residual[site].add_product(&back, &work[site]);
            });
            phase.advance(0)?;
        }
        let limit = self.limit;
        fail!(
            NotConverged,
            "the solve did not converge in {limit} iterations; the observations are very precise \
             for their number, so thin them or raise their errors"
        )
    }
}

/// Lane by lane, with 0 for a lane that is empty or already exact.
fn ratio(above: Lanes, below: Lanes) -> Lanes {
    Lanes(std::array::from_fn(|i| if below.0[i] > 0.0 { above.0[i] / below.0[i] } else { 0.0 }))
}
