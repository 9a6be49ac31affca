//! Bayesian linear regression in which each window's coefficients have a variance of their own.
//!
//! With the design's features F, a row each, targets z over the runs have the covariance
//!
//! ```text
//! K = sum over windows of w F^T F  +  noise
//! ```
//!
//! The variances w maximise the evidence, by the fixed point of MacKay (1992), "Bayesian
//! interpolation": each is multiplied by how much its window is used, over how much it was expected
//! to be. Leave-one-out residuals are eq. (5.12) of Rasmussen and Williams (2006), "Gaussian
//! processes for machine learning".

use assimilo_numeric::dense::{self, Cholesky};
use ndarray::{Array1, Array2, ArrayView2, Axis, s};

use super::design::Design;
use super::kernel::Kernel;

/// The prior variance of the members' mean response, of which the targets have none.
const INTERCEPT: f64 = 10.0;

/// The least noise that single precision leaves room for.
pub(super) const LEAST_NOISE: f64 = 1e-4;

/// Prior variances, for targets of variance 1.
#[derive(Clone)]
pub(super) struct Variances {
    pub windows: Vec<f64>,
    /// In the members, and in the steps.
    pub noise: [f64; 2],
}

impl Variances {
    fn of_runs(&self, runs: usize, members: usize) -> Array1<f64> {
        Array1::from_shape_fn(runs, |run| self.noise[usize::from(run >= members)])
    }
}

/// A window's or a noise's share of the fit, in degrees of freedom.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub seen: f64,
    pub expected: f64,
}

impl Usage {
    pub fn ratio(self) -> f64 {
        if self.expected > 0.0 { self.seen / self.expected } else { 1.0 }
    }

    pub fn plus(self, other: Self) -> Self {
        Self { seen: self.seen + other.seen, expected: self.expected + other.expected }
    }
}

pub(super) struct Evidence {
    pub windows: Vec<Usage>,
    pub noise: [Usage; 2],
    /// L^-1, where K = L L^T.
    whitening: Array2<f64>,
}

impl Evidence {
    /// `targets` has a row for each independent target, whose mean square is its say, at most 1.
    /// `None` if K is not positive definite to working precision.
    pub fn new(kernel: &Kernel, variances: &Variances, targets: ArrayView2<f64>) -> Option<Self> {
        let (mut covariance, members) = (kernel.sum(&variances.windows), kernel.members);
        covariance.slice_mut(s![..members, ..members]).mapv_inplace(|k| k + INTERCEPT);
        covariance.diag_mut().scaled_add(1.0, &variances.of_runs(kernel.runs, members));
        let whitening = Cholesky::new(covariance.view())?.inverse_factor();
        let duals = dense::product(dense::product(targets, whitening.t()).view(), whitening.view());
        let says = targets.pow2().sum() / targets.ncols() as f64;

        let [seen, expected] =
            [&duals, &whitening].map(|rows| kernel.squares(rows.view(), variances.windows.len()));
        let usage = |(at, variance): (usize, &f64)| Usage {
            seen: variance * seen[at],
            expected: variance * says * expected[at],
        };
        let parts = [0..members, members..kernel.runs];
        let noise = std::array::from_fn(|part| {
            let of = |array: &Array2<f64>| array.slice(s![.., parts[part].clone()]).pow2().sum();
            let variance = variances.noise[part];
            Usage { seen: variance * of(&duals), expected: variance * says * of(&whitening) }
        });
        let windows = variances.windows.iter().enumerate().map(usage).collect();
        Some(Self { windows, noise, whitening })
    }

    /// The leave-one-out residuals of any targets.
    pub fn residuals(&self, targets: ArrayView2<f64>) -> Array2<f64> {
        let white = dense::product(targets, self.whitening.t());
        dense::product(white.view(), self.whitening.view())
            / self.whitening.pow2().sum_axis(Axis(0))
    }
}

/// The posterior means of the coefficients, with a row for each target.
pub(super) struct Regression {
    /// Of the features in their own units.
    pub coefficients: Array2<f64>,
    /// Leave-one-out.
    pub residuals: Array2<f64>,
}

impl Regression {
    /// Solves among the runs or among the features, whichever are fewer.
    pub fn new(design: &Design, variances: &Variances, targets: ArrayView2<f64>) -> Option<Self> {
        let windows = design.windows.iter().zip(&variances.windows).filter(|(_, w)| **w > 0.0);
        let used: Vec<(usize, f64)> = windows
            .flat_map(|(window, w)| window.clone().map(move |row| (row, w.sqrt())))
            .collect();
        let noise = variances.of_runs(design.runs.ncols(), design.members);
        let scale = noise.mapv(|variance| variance.sqrt().recip());
        let mut features = Array2::zeros((used.len() + 1, scale.len()));
        for (mut to, &(row, root)) in features.rows_mut().into_iter().zip(&used) {
            to.zip_mut_with(&design.runs.row(row), |to, &x| *to = root * f64::from(x));
        }
        features.slice_mut(s![used.len(), ..design.members]).fill(INTERCEPT.sqrt());
        features *= &scale;
        let targets = &targets * &scale;

        let among_runs = scale.len() <= features.nrows();
        let narrow = if among_runs { features.t() } else { features.view() };
        let mut system = dense::product(narrow, narrow.t());
        system.diag_mut().mapv_inplace(|x| x + 1.0);
        let whitening = Cholesky::new(system.view())?.inverse_factor();
        let (weights, residuals) = if among_runs {
            let white = dense::product(targets.view(), whitening.t());
            let duals = dense::product(white.view(), whitening.view());
            let weights = dense::product(duals.view(), features.t());
            (weights, duals / whitening.pow2().sum_axis(Axis(0)))
        } else {
            let white = dense::product(whitening.view(), features.view());
            let along = dense::product(targets.view(), white.t());
            let spare = white.pow2().sum_axis(Axis(0)).mapv(|leverage| (1.0 - leverage).max(1e-9));
            let residuals = (targets - dense::product(along.view(), white.view())) / spare;
            (dense::product(along.view(), whitening.view()), residuals)
        };
        let mut coefficients = Array2::zeros((weights.nrows(), design.scales.len()));
        for (&(row, root), weights) in used.iter().zip(weights.columns()) {
            coefficients.column_mut(row).scaled_add(root * design.scales[row], &weights);
        }
        Some(Self { coefficients, residuals: residuals / scale })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Refits without each run in turn, by the normal equations.
    #[test]
    fn residuals_are_those_of_leaving_each_run_out() {
        for features in [3, 15] {
            let wave = |(i, j): (usize, usize)| ((1 + i * i + 3 * j * j + i * j) as f64).sin();
            let runs = Array2::from_shape_fn((features, 10), |at| wave(at) as f32);
            let targets = Array2::from_shape_fn((1, 10), |(_, j)| wave((20, j)));
            let (scales, step_scales) = (vec![1.0; features], Array1::zeros(0));
            let windows = vec![0..1, 1..features];
            let design = Design { runs, members: 6, windows, scales, step_scales };
            let variances = Variances { windows: vec![0.5, 2.0], noise: [0.3, 0.1] };
            let fit = Regression::new(&design, &variances, targets.view()).unwrap();
            let evidence =
                Evidence::new(&Kernel::new(&design), &variances, targets.view()).unwrap();

            let mut all = design.runs.mapv(f64::from);
            all.push_row(Array1::from_shape_fn(10, |run| f64::from(run < 6)).view()).unwrap();
            for out in 0..10 {
                let mut weighted = &all / &variances.of_runs(10, 6);
                weighted.column_mut(out).fill(0.0);
                let mut normal = weighted.dot(&all.t());
                for (row, entry) in normal.diag_mut().iter_mut().enumerate() {
                    *entry +=
                        [2.0, 0.5, 1.0 / INTERCEPT][row.min(1) + usize::from(row == features)];
                }
                let mut solved = weighted.dot(&targets.t());
                Cholesky::new(normal.view()).unwrap().solve(solved.view_mut());
                let residual = targets[[0, out]] - all.column(out).dot(&solved.column(0));
                assert!((fit.residuals[[0, out]] - residual).abs() < 1e-10);
                assert!((evidence.residuals(targets.view())[[0, out]] - residual).abs() < 1e-4);
            }
        }
    }
}
