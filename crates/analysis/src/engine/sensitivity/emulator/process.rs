//! A Gaussian process through the runs of the members.
//!
//! Two runs at the points a and b have the covariance
//!
//! ```text
//! curved Matern(|a - b|)  +  straight (1 + a.b)  +  own [same member]  +  noise [same run]
//! ```
//!
//! A member's own term stands for what the points leave out, which its steps hardly change. The four
//! variances follow the fixed point of MacKay (1992), "Bayesian interpolation". Held-out values are
//! those of section 5.4.2 in Rasmussen and Williams (2006), "Gaussian processes for machine learning".

use assimilo_numeric::dense::{self, Cholesky};
use assimilo_numeric::vectorized;
use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis, Zip, s};

/// The steps towards the evidence's maximum. More predict new runs no better.
const STEPS: usize = 2;

/// No variance falls below this share of their sum, so that the covariance can be factorised.
const LEAST_SHARE: f64 = 1e-7;

/// Runs that are this far apart have nothing in common.
const FAR: f64 = 40.0;

/// Curved, straight, own, and the noise of the first runs and of the later ones, which lie closer.
#[derive(Clone, Copy)]
pub(super) struct Variances([f64; 5]);

impl Variances {
    pub fn guess(targets: ArrayView2<f64>) -> Self {
        let variance = targets.pow2().mean().unwrap_or(0.0);
        Self([2.0, 0.3, 0.05, 0.05, 0.02].map(|share| share * variance))
    }
}

/// The posterior mean.
pub(super) struct Process {
    /// A row for each run: every member's first, then every member's second, and so on.
    points: Array2<f64>,
    /// K^-1 times the targets.
    duals: Array2<f64>,
    pub variances: Variances,
}

/// K^-1, which tells how sure the process is.
pub(super) struct Certainty {
    inverse: Array2<f64>,
    members: usize,
}

/// The Matérn function of smoothness 5/2 between the rows of `a` and of `b`, or with `slope` its
/// derivative by the distance, over the distance.
fn matern(a: ArrayView2<f64>, b: ArrayView2<f64>, slope: bool) -> Array2<f64> {
    let [of_a, of_b] = [&a, &b].map(|rows| rows.pow2().sum_axis(Axis(1)));
    let mut values = dense::product(a, b.t());
    let ([constant, linear, square], of_b) =
        (if slope { [-1.0 / 3.0, -1.0 / 3.0, 0.0] } else { [1.0, 1.0, 1.0 / 3.0] }, of_b.to_vec());
    for (row, own) in values.rows_mut().into_iter().zip(of_a) {
        let row = row.into_slice().expect("rows are contiguous");
        vectorized!(for (value, other) in row.iter_mut().zip(&of_b) {
            let r = (own + other - 2.0 * *value).clamp(0.0, FAR * FAR).sqrt();
            *value = decay(r) * (constant + r * (linear + r * square));
        });
    }
    values
}

/// exp(-r) up to [`FAR`], as the 64th power of a short series. The library's is not vectorised, and
/// took half of a round's time.
#[inline(always)]
fn decay(r: f64) -> f64 {
    let x = r * (-1.0 / 64.0);
    let series = [8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0]
        .iter()
        .fold(1.0, |sum, k| 1.0 + sum * (x * (1.0 / k)));
    (0..6).fold(series, |power, _| power * power)
}

impl Process {
    /// `targets` has a row for each run. `None` if the numbers overflow.
    pub fn fit(
        points: Array2<f64>,
        targets: ArrayView2<f64>,
        members: usize,
        Variances(mut variances): Variances,
    ) -> Option<(Self, Certainty)> {
        let curved = matern(points.view(), points.view(), false);
        let straight = dense::product(points.view(), points.t()) + 1.0;
        let runs = points.nrows();
        let of_a_member =
            || (0..runs).flat_map(|a| (a % members..runs).step_by(members).map(move |b| (a, b)));
        let noise = |run: usize| 3 + usize::from(run >= members);
        for step in 0.. {
            let mut covariance = &curved * variances[0];
            covariance.scaled_add(variances[1], &straight);
            of_a_member().for_each(|at| covariance[at] += variances[2]);
            (0..runs).for_each(|run| covariance[[run, run]] += variances[noise(run)]);
            let whitening = Cholesky::new(covariance.view())?.inverse_factor();
            let inverse = dense::product(whitening.t(), whitening.view());
            let duals = dense::product(inverse.view(), targets);
            if step == STEPS {
                let process = Self { points, duals, variances: Variances(variances) };
                return Some((process, Certainty { inverse, members }));
            }
            let used = dense::product(duals.view(), duals.t()) / duals.ncols() as f64;
            let [seen, expected] = [&used, &inverse].map(|matrix| {
                let with = |part: &Array2<f64>| {
                    Zip::from(matrix).and(part).fold(0.0, |sum, a, b| sum + a * b)
                };
                let mut sums = [
                    with(&curved),
                    with(&straight),
                    of_a_member().map(|at| matrix[at]).sum(),
                    0.0,
                    0.0,
                ];
                (0..runs).for_each(|run| sums[noise(run)] += matrix[[run, run]]);
                sums
            });
            for at in (0..variances.len()).filter(|&at| expected[at] > 0.0) {
                variances[at] *= seen[at].max(0.0) / expected[at];
            }
            let least = LEAST_SHARE * variances.iter().sum::<f64>();
            variances = variances.map(|variance| variance.max(least));
        }
        None
    }

    /// A row for each point, and a column for each target.
    pub fn values(&self, at: ArrayView2<f64>) -> Array2<f64> {
        let [curved, straight, ..] = self.variances.0;
        let mut covariance = matern(at, self.points.view(), false) * curved + straight;
        dense::multiply_add(covariance.view_mut(), straight, at, self.points.t());
        dense::product(covariance.view(), self.duals.view())
    }

    /// Each target's gradients, with a row for each point.
    pub fn gradients(&self, at: ArrayView2<f64>) -> Vec<Array2<f64>> {
        let [curved, straight, ..] = self.variances.0;
        let slopes = matern(at, self.points.view(), true) * curved;
        let of_target = |duals: ArrayView1<f64>| {
            let weighted = &self.points * &duals.insert_axis(Axis(1));
            let mut gradients = &at * &slopes.dot(&duals).insert_axis(Axis(1));
            dense::multiply_add(gradients.view_mut(), -1.0, slopes.view(), weighted.view());
            gradients + weighted.sum_axis(Axis(0)) * straight
        };
        self.duals.columns().into_iter().map(of_target).collect()
    }

    /// The mean over these points of the gradient's covariance, for a target of the usual size.
    pub fn doubt(&self, certainty: &Certainty, at: ArrayView2<f64>) -> Option<Array2<f64>> {
        let [curved, straight, ..] = self.variances.0;
        let slopes = matern(at, self.points.view(), true) * curved;
        let mut doubt = Array2::eye(at.ncols()) * (curved / 3.0 + straight);
        for (point, slopes) in at.rows().into_iter().zip(slopes.rows()) {
            let cross =
                (&point - &self.points) * slopes.insert_axis(Axis(1)) + &self.points * straight;
            let solved = dense::product(certainty.inverse.view(), cross.view());
            dense::multiply_add(
                doubt.view_mut(),
                -1.0 / at.nrows() as f64,
                cross.t(),
                solved.view(),
            );
        }
        // Where the process is all but sure, round-off can make the difference negative.
        let (values, vectors) = dense::eigen(doubt.view())?;
        Some(dense::product((&vectors * values.mapv(|value| value.max(0.0))).view(), vectors.t()))
    }

    /// Each target's variance, over the usual one.
    pub fn sizes(&self, targets: ArrayView2<f64>) -> Array1<f64> {
        (&self.duals * &targets).sum_axis(Axis(0)) / targets.nrows() as f64
    }

    /// What the other members' runs predict of each run.
    pub fn held_out(&self, certainty: &Certainty, targets: ArrayView2<f64>) -> Option<Array2<f64>> {
        let (mut predicted, every) = (targets.to_owned(), certainty.members);
        for member in 0..every {
            let own = certainty.inverse.slice(s![member..;every, member..;every]).to_owned();
            let mut missed = self.duals.slice(s![member..;every, ..]).to_owned();
            Cholesky::new(own.view())?.solve(missed.view_mut());
            predicted.slice_mut(s![member..;every, ..]).scaled_add(-1.0, &missed);
        }
        Some(predicted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs() -> (Array2<f64>, Array2<f64>) {
        let points =
            Array2::from_shape_fn((60, 2), |(i, j)| 2.0 * ((1 + i * i + 7 * i * j) as f64).sin());
        let targets =
            Array2::from_shape_fn((60, 1), |(i, _)| points[[i, 0]].sin() * points[[i, 1]]);
        (points, targets)
    }

    #[test]
    fn the_decay_is_the_exponential() {
        assert!(
            (0..=400)
                .map(|at| f64::from(at) / 10.0)
                .all(|r| (decay(r) - (-r).exp()).abs() < 1e-13 + 1e-5 * (-r).exp() * r.min(1.0))
        );
        assert!((decay(3.0) - (-3.0_f64).exp()).abs() < 1e-13);
    }

    #[test]
    fn values_and_gradients_are_those_of_the_function() {
        let (points, targets) = runs();
        let (process, _) =
            Process::fit(points, targets.view(), 30, Variances::guess(targets.view())).unwrap();
        let at = ndarray::array![[0.4, -0.7]];
        let (value, gradient) =
            (process.values(at.view())[[0, 0]], &process.gradients(at.view())[0]);
        assert!((value + 0.7 * 0.4_f64.sin()).abs() < 0.02, "{value}");
        for (axis, exact) in [-0.7 * 0.4_f64.cos(), 0.4_f64.sin()].into_iter().enumerate() {
            let mut beside = at.clone();
            beside[[0, axis]] += 1e-6;
            let secant = (process.values(beside.view())[[0, 0]] - value) / 1e-6;
            assert!((gradient[[0, axis]] - secant).abs() < 1e-4 && (secant - exact).abs() < 0.05);
        }
    }

    #[test]
    fn held_out_values_ignore_all_runs_of_their_member() {
        let (points, targets) = runs();
        let (process, certainty) =
            Process::fit(points, targets.view(), 30, Variances::guess(targets.view())).unwrap();
        let before = process.held_out(&certainty, targets.view()).unwrap();
        let mut changed = targets;
        (changed[[4, 0]], changed[[34, 0]]) = (5.0, -3.0);
        let other = Process { duals: certainty.inverse.dot(&changed), ..process };
        let shift = other.held_out(&certainty, changed.view()).unwrap() - before;
        assert!(shift[[4, 0]].abs() < 1e-6 && shift[[34, 0]].abs() < 1e-6);
        assert!(shift.iter().any(|shift| shift.abs() > 0.1));
    }
}
