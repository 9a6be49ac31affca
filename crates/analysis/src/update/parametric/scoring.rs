//! Maximum likelihood by Fisher scoring, eq. (13), within bounds.

use assimilo_model::{Result, fail};
use assimilo_numeric::dense::Cholesky;
use ndarray::{Array1, Array2, Axis};
use serde_json::{Map, Value, json};

/// The fit has converged when a full step would gain less than half of this in log-likelihood,
/// which puts it within 0.05 standard errors of the maximum.
const DECREMENT: f64 = 2.5e-3;

/// Where the data do not determine some parameters, as with white noise, the likelihood has no
/// peak but a flat ridge. The fit is on it once this many steps together gain no more than this.
const RIDGE: (usize, f64) = (4, 0.2);

/// A gain below this share of the log-likelihood cannot be told from round-off.
const ROUND_OFF: f64 = 1e-9;

/// No parameter changes by more than this in one step; they are all logarithms or of order 1.
const LONGEST_STEP: f64 = 1.0;
const HALVINGS: usize = 16;

/// The log-likelihood, and its gradient and Fisher information by the free parameters.
#[derive(Clone, Debug)]
pub(super) struct Score {
    pub value: f64,
    pub gradient: Array1<f64>,
    pub information: Array2<f64>,
}

impl Score {
    pub fn zero(free: usize) -> Self {
        Self { value: 0.0, gradient: Array1::zeros(free), information: Array2::zeros((free, free)) }
    }
}

/// A parameter that is fitted. With equal bounds it was estimated beforehand, and counts only
/// towards the standard errors.
#[derive(Clone, Copy, Debug)]
pub(super) struct Free {
    /// Its place among all of the model's parameters.
    pub at: usize,
    pub name: &'static str,
    pub low: f64,
    pub high: f64,
}

pub(super) struct Estimate {
    /// All parameters, fitted or not.
    pub parameters: Vec<f64>,
    pub iterations: usize,
    pub converged: bool,
    score: Score,
}

/// `evaluate` gives `None` where the covariance is not positive definite in double precision.
/// Scoring begins at the first of the `starts` where it is.
pub(super) fn maximise(
    free: &[Free],
    starts: impl IntoIterator<Item = Vec<f64>>,
    max_iterations: usize,
    mut evaluate: impl FnMut(&[f64]) -> Result<Option<Score>>,
) -> Result<Estimate> {
    let mut try_at = |mut parameters: Vec<f64>| {
        free.iter().for_each(|p| parameters[p.at] = parameters[p.at].clamp(p.low, p.high));
        let finite = |s: &Score| (s.value + s.gradient.sum() + s.information.sum()).is_finite();
        let score = evaluate(&parameters)?.filter(finite);
        Ok(score.map(|score| Estimate { parameters, iterations: 0, converged: false, score }))
    };
    let first: Option<Result<_>> = starts.into_iter().find_map(|start| try_at(start).transpose());
    let Some(mut best) = first.transpose()? else {
        fail!(Numerical, "the likelihood is not finite at the start; check the coordinates");
    };
    let mut values = Vec::new();
    loop {
        let step = best.step(free);
        let decrement = step.dot(&best.score.gradient);
        let earlier = values.iter().rev().nth(RIDGE.0 - 1);
        let flat = earlier.is_some_and(|earlier| best.score.value - earlier < RIDGE.1);
        values.push(best.score.value);
        best.converged = flat || decrement < DECREMENT.max(ROUND_OFF * best.score.value.abs());
        if best.converged || best.iterations == max_iterations {
            return Ok(best);
        }
        let first = LONGEST_STEP / step.fold(LONGEST_STEP, |most, change| change.abs().max(most));
        let mut better = None;
        for length in (0..HALVINGS).map(|halving| first / f64::from(1 << halving)) {
            let mut parameters = best.parameters.clone();
            free.iter().zip(&step).for_each(|(p, change)| parameters[p.at] += length * change);
            // Asking for a share of the promised gain stops a model that fits badly, whose true
            // curvature exceeds its information, from bouncing across the maximum.
            let moved = |next: &Estimate| {
                let changes = free.iter().map(|p| next.parameters[p.at] - best.parameters[p.at]);
                changes.zip(&best.score.gradient).map(|(change, slope)| change * slope).sum::<f64>()
            };
            let gains =
                |next: &Estimate| next.score.value - best.score.value > 0.2 * moved(next).max(0.0);
            better = try_at(parameters)?.filter(gains);
            if better.is_some() {
                break;
            }
        }
        match better {
            Some(next) => best = Estimate { iterations: best.iterations + 1, ..next },
            None => return Ok(best),
        }
    }
}

impl Estimate {
    /// The inverse of the information among some of the free parameters, and 0 elsewhere.
    fn inverse_information(&self, among: &[usize]) -> Array2<f64> {
        let mut information = self.score.information.select(Axis(0), among).select(Axis(1), among);
        // A parameter that the data do not determine, such as the range of white noise, stays put.
        information.diag_mut().mapv_inplace(|value| value * (1.0 + 1e-10) + 1e-4);
        let mut inverse = Array2::eye(among.len());
        match Cholesky::new(information.view()) {
            Some(factor) => factor.solve(inverse.view_mut()),
            None => inverse /= &information.diag(),
        }
        let mut all = Array2::zeros(self.score.information.dim());
        inverse.indexed_iter().for_each(|((i, j), &value)| all[[among[i], among[j]]] = value);
        all
    }

    /// The scoring step, in which a parameter that it would take beyond its bound is held there.
    fn step(&self, free: &[Free]) -> Array1<f64> {
        let blocked = |i: usize, change: f64| {
            let value = self.parameters[free[i].at];
            value <= free[i].low && change < 0.0 || value >= free[i].high && change > 0.0
        };
        let gradient = &self.score.gradient;
        let mut moving: Vec<_> = (0..free.len()).filter(|&i| !blocked(i, gradient[i])).collect();
        loop {
            let (step, before) = (self.inverse_information(&moving).dot(gradient), moving.len());
            moving.retain(|&i| !blocked(i, step[i]));
            if moving.len() == before {
                return step;
            }
        }
    }

    /// The record of the fit. `describe` turns parameters into the quantities that a user knows,
    /// whose standard errors follow by the delta method. `constant` is added to the log-likelihood.
    pub fn report(
        &self,
        free: &[Free],
        constant: f64,
        describe: impl Fn(&[f64]) -> Vec<(String, f64)>,
    ) -> Map<String, Value> {
        const NUDGE: f64 = 1e-7;
        let inside = |p: &Free| {
            p.low == p.high || p.low < self.parameters[p.at] && self.parameters[p.at] < p.high
        };
        let (interior, at_bound): (Vec<_>, Vec<_>) =
            (0..free.len()).partition(|&i| inside(&free[i]));
        let (covariance, estimates) =
            (self.inverse_information(&interior), describe(&self.parameters));
        let mut slopes = Array2::zeros((estimates.len(), free.len()));
        for (mut slopes, p) in slopes.columns_mut().into_iter().zip(free) {
            let mut nudged = self.parameters.clone();
            nudged[p.at] += NUDGE;
            for ((slope, after), before) in slopes.iter_mut().zip(describe(&nudged)).zip(&estimates)
            {
                *slope = (after.1 - before.1) / NUDGE;
            }
        }
        let errors = slopes.outer_iter().map(|slope| slope.dot(&covariance.dot(&slope)).sqrt());
        let named = |((name, _), value): (&(String, f64), f64)| (name.clone(), json!(value));
        let errors: Map<_, _> = estimates.iter().zip(errors).map(named).collect();
        let values: Map<_, _> = estimates.iter().map(|e| named((e, e.1))).collect();
        let at_bound: Vec<_> = at_bound.iter().map(|&i| free[i].name).collect();
        let entries = [
            ("estimates", values.into()),
            ("standard_errors", errors.into()),
            ("at_bound", json!(at_bound)),
            ("log_likelihood", json!(self.score.value + constant)),
            ("iterations", json!(self.iterations)),
            ("converged", json!(self.converged)),
        ];
        entries.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }
}
