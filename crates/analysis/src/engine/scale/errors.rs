//! All that separates the data from H x: measurement error, and what H leaves unexplained.

use assimilo_model::{Error, Fault, Fitted, Relation, Result, Sparse, Vector, fail, sparse};
use assimilo_numeric::dense;
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis, concatenate, s};
use rayon::prelude::*;

use crate::shared::folds::Folds;
use crate::shared::noise::Noise;

/// The shares of the residuals' correlations that may be discarded as noise.
const SHRINKAGES: [f64; 7] = [0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0];

/// The covariance N = `sparse` + `low_rank` `low_rank`^T, in the units of the data.
#[derive(Clone, Debug)]
pub(crate) struct Errors {
    pub sparse: Sparse,
    pub low_rank: Array2<f64>,
}

/// Applies N^-1.
pub(crate) struct Inverse {
    scale: Array2<f64>,
    noise: Noise,
    /// Once whitened by the sparse part, N^-1 = I - `basis` `basis`^T.
    basis: Array2<f64>,
}

impl Errors {
    /// R plus `inflation` times the covariance of the residuals, which have a row per observation
    /// and a column per member. Also returns the share of their correlations that was discarded.
    pub fn new(noise: &Noise, residuals: ArrayView2<f64>, inflation: f64) -> (Self, f64) {
        let (m, n) = residuals.dim();
        let variances = residuals.map_axis(Axis(1), |row| row.dot(&row) / n as f64);
        let shrinkage =
            if variances.iter().all(|&v| v == 0.0) { 1.0 } else { shrinkage(residuals) };
        let r = noise.correlation().cloned().unwrap_or_else(|| Sparse::eye(m));
        let sparse = sparse::from_rows((m, m), |i, out| {
            let extra = inflation * shrinkage * variances[i];
            out.extend(
                sparse::row(&r, i)
                    .map(|(j, value)| (j, if i == j { value + extra } else { value })),
            );
        });
        let kept = residuals.slice(s![.., ..if shrinkage < 1.0 { n } else { 0 }]);
        let low_rank = &kept * (inflation * (1.0 - shrinkage) / n as f64).sqrt();
        (Self { sparse, low_rank }, shrinkage)
    }

    /// A covariance that has no structure.
    pub fn dense(covariance: &Array2<f64>) -> Self {
        let rows = |row: usize, out: &mut Vec<_>| {
            out.extend(covariance.row(row).iter().copied().enumerate())
        };
        let low_rank = Array2::zeros((covariance.nrows(), 0));
        Self { sparse: sparse::from_rows(covariance.dim(), rows), low_rank }
    }

    pub fn scale(&mut self, factor: f64) {
        self.sparse.scale(factor);
        self.low_rank *= factor.sqrt();
    }

    /// Adds `columns` times their transpose.
    pub fn widen(&mut self, columns: Array2<f64>) {
        if !columns.is_empty() {
            self.low_rank =
                concatenate![Axis(1), self.low_rank, columns].as_standard_layout().into_owned();
        }
    }

    /// The same variances, with no correlation between an inequality and any other row. Whether one
    /// holds then makes no difference to the others' weights.
    pub fn apart(&self, relations: &[Relation]) -> Self {
        let (mut low_rank, is_equal) =
            (self.low_rank.clone(), |row: usize| relations[row] == Relation::Equal);
        let sparse = sparse::from_rows(self.sparse.shape(), |i, out| {
            let shared = if is_equal(i) { 0.0 } else { self.low_rank.row(i).pow2().sum() };
            let kept =
                sparse::row(&self.sparse, i).filter(|&(j, _)| i == j || is_equal(i) && is_equal(j));
            out.extend(kept.map(|(j, value)| (j, if i == j { value + shared } else { value })));
        });
        (0..relations.len())
            .filter(|&row| !is_equal(row))
            .for_each(|row| low_rank.row_mut(row).fill(0.0));
        Self { sparse, low_rank }
    }

    /// These rows, then the other's, which are independent of them.
    pub fn stacked(&self, other: &Self) -> Self {
        let ((m, k), (more, wider)) = (self.low_rank.dim(), other.low_rank.dim());
        let mut low_rank = Array2::zeros((m + more, k + wider));
        low_rank.slice_mut(s![..m, ..k]).assign(&self.low_rank);
        low_rank.slice_mut(s![m.., k..]).assign(&other.low_rank);
        Self {
            sparse: sparse::block_diagonal(&[self.sparse.clone(), other.sparse.clone()]),
            low_rank,
        }
    }

    /// The diagonal of the sparse part.
    pub fn sparse_diagonal(&self) -> Array1<f64> {
        self.sparse.diag().to_dense().into_iter().collect()
    }

    /// Adds N to a dense matrix.
    pub fn add_to(&self, mut matrix: ArrayViewMut2<f64>) {
        self.sparse.iter().for_each(|(value, (i, j))| matrix[[i, j]] += value);
        dense::multiply_add(matrix, 1.0, self.low_rank.view(), self.low_rank.t());
    }

    /// N B.
    pub fn times(&self, b: ArrayView2<f64>) -> Array2<f64> {
        let along = dense::product(self.low_rank.t(), b);
        let mut product = dense::product(self.low_rank.view(), along.view());
        for (&value, (i, j)) in &self.sparse {
            product.row_mut(i).scaled_add(value, &b.row(j));
        }
        product
    }

    pub fn inverse(&self) -> Result<Inverse> {
        let scale = self.sparse_diagonal().mapv(|variance| variance.sqrt().recip());
        let noise = Noise::new(sparse::from_rows(self.sparse.shape(), |i, out| {
            out.extend(
                sparse::row(&self.sparse, i).map(|(j, value)| (j, value * scale[i] * scale[j])),
            );
        }))?;
        let scale = scale.insert_axis(Axis(1));
        let mut basis = noise.whiten((&self.low_rank * &scale).view());
        if !basis.is_empty() {
            // Woodbury's identity. Its small matrix has the square of the basis's condition, so
            // residuals far above the measurement errors need the singular values.
            let mut core = dense::tall_product(basis.t(), basis.view());
            core.diag_mut().mapv_inplace(|x| x + 1.0);
            match dense::Cholesky::new(core.view()).filter(|_| core.diag().sum() < 1e7) {
                Some(core) => basis = dense::tall_product(basis.view(), core.inverse_factor().t()),
                None => {
                    let overflow =
                        || Error::new(Fault::Numerical, "the unexplained residuals overflow");
                    let svd = dense::thin_svd(basis.view()).ok_or_else(overflow)?;
                    basis = svd.u * svd.values.mapv(|value| value / value.hypot(1.0));
                }
            }
        }
        Ok(Inverse { scale, noise, basis })
    }

    pub fn save(self, name: &str, fitted: &mut Fitted) {
        fitted.put_sparse(&format!("{name}/sparse"), self.sparse);
        fitted
            .put(format!("{name}/low_rank"), Vector::F64(self.low_rank.iter().copied().collect()));
    }

    pub fn load(name: &str, fitted: &Fitted) -> Result<Self> {
        let sparse = fitted.sparse(&format!("{name}/sparse"))?;
        let values = fitted.f64s(&format!("{name}/low_rank"))?.to_vec();
        let shape = (sparse.rows(), values.len() / sparse.rows().max(1));
        match Array2::from_shape_vec(shape, values) {
            Ok(low_rank) => Ok(Self { sparse, low_rank }),
            Err(_) => fail!(Damaged, "part {name} of the fitted model has the wrong length"),
        }
    }
}

impl Inverse {
    /// Overwrites B with N^-1 B.
    pub fn apply(&self, mut b: ArrayViewMut2<f64>) {
        b *= &self.scale;
        if self.noise.correlation().is_some() || !self.basis.is_empty() {
            let mut white = self.noise.whiten(b.view());
            let along = dense::product(self.basis.t(), white.view());
            dense::multiply_add(white.view_mut(), -1.0, self.basis.view(), along.view());
            b.assign(&self.noise.whiten_transposed(white));
        }
        b *= &self.scale;
    }
}

/// The shrinkage towards the diagonal under which held-out members' residuals, with measurement
/// error added, are most likely. A well's time series shares its errors; unrelated wells do not.
fn shrinkage(residuals: ArrayView2<f64>) -> f64 {
    let (m, n) = residuals.dim();
    let folds = Folds { count: 5, members: n };
    // Rows spread evenly stand for a very large set.
    let residuals = residuals.slice(s![..;m.div_ceil(4096), ..]);
    let variances = residuals.map_axis(Axis(1), |row| row.dot(&row) / n as f64);
    let loss = |shrinkage: f64| -> Option<f64> {
        let diagonal = variances.mapv(|variance| 1.0 + shrinkage * variance);
        let scaled = &residuals / &diagonal.mapv(f64::sqrt).insert_axis(Axis(1));
        let mut loss = n as f64 * diagonal.iter().map(|d| d.ln() + d.recip()).sum::<f64>();
        for fold in 0..folds.count.min(n) {
            let (test, train) = (folds.held_out(fold), folds.training(fold));
            let (held, mut basis) = (scaled.select(Axis(1), &test), scaled.select(Axis(1), &train));
            basis *= ((1.0 - shrinkage) / train.len() as f64).sqrt();
            if basis.nrows() < basis.ncols() {
                let svd = dense::thin_svd(basis.view())?;
                basis = svd.u * svd.values;
            }
            // Woodbury's identity, on the residuals and on the measurement error's unit variance.
            let mut core = dense::product(basis.t(), basis.view());
            core.diag_mut().mapv_inplace(|x| x + 1.0);
            let core = dense::Cholesky::new(core.view())?;
            let mut along = dense::product(basis.t(), held.view());
            let mut of_error =
                (&basis / &diagonal.mapv(f64::sqrt).insert_axis(Axis(1))).reversed_axes();
            core.whiten(along.view_mut());
            core.whiten(of_error.view_mut());
            loss += held.pow2().sum() - along.pow2().sum();
            loss += test.len() as f64 * (core.log_determinant() - of_error.pow2().sum());
        }
        Some(loss)
    };
    let losses: Vec<_> =
        SHRINKAGES.par_iter().map(|&s| (loss(s).unwrap_or(f64::INFINITY), s)).collect();
    losses.into_iter().rev().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(1.0, |best| best.1)
}
