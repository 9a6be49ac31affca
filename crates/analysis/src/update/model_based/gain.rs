//! The Kalman gain K of eq. (20) times one vector, for any theta.

use assimilo_model::{Result, fail, sparse};
use assimilo_numeric::dense::Cholesky;
use assimilo_numeric::small::dot;
use ndarray::{Array2, ArrayViewMut1, Axis};
use rayon::prelude::*;

use super::state::State;
use super::theta::Theta;
use super::window::Window;
use super::{cost, ldl};
use crate::shared::monitor::Phase;

/// Iterating is not worth trying where a factorisation costs fewer iterations than this.
const FEWEST_ITERATIONS: f64 = 20.0;
const MOST_ITERATIONS: usize = 20_000;

/// The most observations for a dense preconditioner.
const MOST_DENSE: usize = 2500;

/// Solves with S = H Q^-1 H^T + R^-1 by conjugate gradients, which need no factor but C. Where
/// they take longer than factorising Q-tilde would, that is done instead.
pub(super) struct Gain<'a> {
    state: &'a State<'a>,
    /// The whole window, if its factor is affordable.
    direct: Option<&'a Window>,
    iterations: usize,
    preconditioner: Preconditioner,
}

enum Preconditioner {
    /// The inverse of the diagonal of S, as the members estimate it.
    Diagonal(Vec<f64>),
    /// S at a theta in the middle of all that will be drawn.
    Dense(Cholesky),
}

impl<'a> Gain<'a> {
    pub fn new(
        state: &'a State<'a>,
        direct: Option<&'a Window>,
        (centre, response_anomalies): (&Theta, &Array2<f64>),
        phase: &Phase,
    ) -> Result<Self> {
        let worth = |window| cost::posterior(window) / cost::covariance_product(state);
        let iterations = match direct {
            Some(window) if cost::is_small(window) || worth(window) < FEWEST_ITERATIONS => 0,
            Some(window) => (worth(window) as usize).min(MOST_ITERATIONS),
            None => MOST_ITERATIONS,
        };
        let variances = response_anomalies.rows().into_iter().map(|row| 1.0 + row.dot(&row));
        let preconditioner = Preconditioner::Diagonal(variances.map(f64::recip).collect());
        let mut gain = Self { state, direct, iterations, preconditioner };

        let m = state.response.rows();
        if iterations > 0 && m <= MOST_DENSE && m * m <= 8 * state.neighbourhoods.entries() {
            let mut system = Array2::zeros((m, m));
            system.outer_iter_mut().into_par_iter().enumerate().try_for_each(|(j, mut row)| {
                let unit: Vec<_> = (0..m).map(|i| f64::from(i == j)).collect();
                row.iter_mut().zip(gain.multiply(centre, &unit).0).for_each(|(to, s)| *to = s);
                phase.advance(0)
            })?;
            if let Some(factor) = Cholesky::new(system.view()) {
                gain.preconditioner = Preconditioner::Dense(factor);
            }
        }
        Ok(gain)
    }

    /// K times the innovation, with an error of at most `tolerance` posterior standard deviations
    /// for each observation.
    pub fn apply(
        &self,
        theta: &Theta,
        innovation: &[f64],
        tolerance: f64,
        phase: &Phase,
    ) -> Result<Vec<f64>> {
        match (self.iterate(theta, innovation, tolerance, phase)?, self.direct) {
            (Some(change), _) => Ok(change),
            (None, Some(window)) => self.factorize(window, theta, innovation),
            (None, None) => fail!(
                NotConverged,
                "the Kalman gain did not converge in {MOST_ITERATIONS} iterations; check for \
                 observation errors that are far too small, or raise tolerance"
            ),
        }
    }

    fn iterate(
        &self,
        theta: &Theta,
        innovation: &[f64],
        tolerance: f64,
        phase: &Phase,
    ) -> Result<Option<Vec<f64>>> {
        let m = innovation.len();
        let target = tolerance * tolerance * dot(innovation, innovation).min(m as f64);
        let (mut residual, mut direction) = (innovation.to_vec(), vec![0.0; m]);
        let (mut change, mut last_square) = (vec![0.0; self.state.len()], 1.0);
        for _ in 0..self.iterations {
            if dot(&residual, &residual) <= target {
                return Ok(Some(change));
            }
            let guess = self.precondition(&residual);
            let square = dot(&residual, &guess);
            direction.iter_mut().zip(&guess).for_each(|(p, z)| *p = z + square / last_square * *p);
            let (image, spread) = self.multiply(theta, &direction);
            let step = square / dot(&direction, &image);
            if !(step > 0.0 && step.is_finite()) {
                break;
            }
            residual.iter_mut().zip(&image).for_each(|(r, q)| *r -= step * q);
            change.iter_mut().zip(&spread).for_each(|(x, p)| *x += step * p);
            last_square = square;
            phase.advance(0)?;
        }
        Ok(None)
    }

    fn precondition(&self, residual: &[f64]) -> Vec<f64> {
        let mut guess = residual.to_vec();
        match &self.preconditioner {
            Preconditioner::Diagonal(scale) => {
                guess.iter_mut().zip(scale).for_each(|(z, s)| *z *= s)
            }
            Preconditioner::Dense(factor) => {
                factor.solve(ArrayViewMut1::from(&mut guess).insert_axis(Axis(1)));
            }
        }
        guess
    }

    /// S w, and Q^-1 H^T w.
    fn multiply(&self, theta: &Theta, w: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let mut spread = self.state.response.apply_transposed(w);
        theta.apply_covariance(&mut spread);
        let mut image = self.state.response.apply(&spread);
        for (row, sum) in image.iter_mut().enumerate() {
            *sum += match self.state.noise.correlation() {
                None => w[row],
                Some(correlation) => sparse::row(correlation, row).map(|(j, r)| r * w[j]).sum(),
            };
        }
        (image, spread)
    }

    fn factorize(&self, window: &Window, theta: &Theta, innovation: &[f64]) -> Result<Vec<f64>> {
        let mut narrow = innovation.to_vec();
        window.apart.iter().for_each(|&row| narrow[row as usize] = 0.0);
        let mut change = self.state.response.apply_transposed(&narrow);
        let sites = window.sites.iter().map(|&site| change[site as usize]);
        let apart = window.apart.iter().map(|&row| innovation[row as usize]);
        let mut b: Vec<_> = sites.chain(apart).collect();
        let factor = window.posterior.all.factorize(&window.precisions(theta).1);
        factor.map_err(ldl::failed)?.solve(&mut b);
        window.sites.iter().zip(b).for_each(|(&site, x)| change[site as usize] = x);
        Ok(change)
    }
}
