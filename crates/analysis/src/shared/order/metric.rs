//! Distance as the field feels it, short along the directions in which it is continuous.

use assimilo_model::MAX_AXES;
use assimilo_numeric::{dense, small};
use ndarray::{Array1, Array2, Axis};

/// A vector in space, zero along the axes that are not there.
pub(crate) type Lag = [f64; MAX_AXES];

/// The longest range is at most this many times the shortest.
const MAX_ANISOTROPY: f64 = 30.0;

/// The length of a lag h is |A h|.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Metric {
    /// A, by rows.
    pub matrix: [Lag; MAX_AXES],
}

impl Metric {
    /// Euclidean distance, after each axis is multiplied by its scale.
    pub fn diagonal(scale: Lag) -> Self {
        let row = |i: usize| std::array::from_fn(|j| if i == j { scale[i] } else { 0.0 });
        Self { matrix: std::array::from_fn(row) }
    }

    #[inline]
    pub fn apply(&self, lag: Lag) -> Lag {
        self.matrix.map(|row| row.iter().zip(lag).map(|(a, h)| a * h).sum())
    }

    #[inline]
    pub fn length(&self, lag: Lag) -> f64 {
        self.apply(lag).iter().map(|x| x * x).sum::<f64>().sqrt()
    }

    /// The same lengths, by a triangular matrix, so that lags along the first axes stay there.
    pub fn triangular(&self) -> Self {
        let product =
            |i: usize, j: usize| self.matrix.iter().map(|row| row[i] * row[j]).sum::<f64>();
        let mut lower: [f64; MAX_AXES * MAX_AXES] =
            std::array::from_fn(|at| product(at / MAX_AXES, at % MAX_AXES));
        lower
            .iter_mut()
            .step_by(MAX_AXES + 1)
            .for_each(|x| *x = *x * (1.0 + 1e-12) + f64::MIN_POSITIVE);
        if !small::factorize(&mut lower, MAX_AXES) {
            return *self;
        }
        let row =
            |i: usize| std::array::from_fn(|j| if j < i { 0.0 } else { lower[j * MAX_AXES + i] });
        Self { matrix: std::array::from_fn(row) }
    }

    /// Refines this metric so that correlation falls as exp(-length^power), for the power that
    /// fits these short lags and their correlations best.
    pub fn fitted(self, pairs: &[(Lag, f64)]) -> Self {
        let pairs: Vec<_> = pairs.iter().map(|&(lag, rho)| (self.apply(lag), rho)).collect();
        let fits = [1.0, 1.33, 1.67, 2.0].into_iter().filter_map(|power| fit(&pairs, power));
        let Some((_, refinement)) = fits.min_by(|a, b| a.0.total_cmp(&b.0)) else { return self };
        let columns: [Lag; MAX_AXES] =
            std::array::from_fn(|j| refinement.apply(self.matrix.map(|row| row[j])));
        Self { matrix: std::array::from_fn(|i| columns.map(|column| column[i])) }
    }
}

/// Fits h^T M h to each pair's squared length by relative least squares; returns the misfit and
/// the root of M.
fn fit(pairs: &[(Lag, f64)], power: f64) -> Option<(f64, Metric)> {
    let terms: Vec<_> = (0..MAX_AXES).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
    let decay = |rho: f64| -rho.clamp(0.05, 1.0 - 1e-6).ln();
    let design = Array2::from_shape_fn((pairs.len(), terms.len()), |(pair, term)| {
        let ((lag, rho), (i, j)) = (pairs[pair], terms[term]);
        lag[i] * lag[j] * if i == j { 1.0 } else { 2.0 } / decay(rho).powf(2.0 / power)
    });
    let mut normal = dense::product(design.t(), design.view());
    normal.diag_mut().mapv_inplace(|x| if x > 0.0 { x * (1.0 + 1e-9) } else { 1.0 });
    let mut solution = design.sum_axis(Axis(0));
    dense::Cholesky::new(normal.view())?.solve(solution.view_mut().insert_axis(Axis(1)));
    let mut quadratic = Array2::zeros((MAX_AXES, MAX_AXES));
    terms.iter().zip(&solution).for_each(|(&(i, j), &value)| quadratic[[i, j]] = value);
    let (values, vectors) = dense::eigen(quadratic.view())?;
    let largest = Some(values[MAX_AXES - 1]).filter(|&largest| largest > 0.0)?;
    let roots: Array1<f64> = values.mapv(|v| v.max(largest / MAX_ANISOTROPY.powi(2)).sqrt());
    let matrix = std::array::from_fn(|i| std::array::from_fn(|j| roots[i] * vectors[[j, i]]));
    let metric = Metric { matrix };
    let misfit =
        |&(lag, rho): &(Lag, f64)| (power * metric.length(lag).ln() - decay(rho).ln()).powi(2);
    Some((pairs.iter().map(misfit).sum(), metric))
}
