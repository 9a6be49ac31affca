//! The correlation of the observation errors.

use assimilo_model::{Result, Sparse, sparse};
use ndarray::{Array2, ArrayView2, ArrayViewMut2};

/// R in units of the errors' own standard deviations: a correlation matrix, most often I.
#[derive(Clone, Debug, Default)]
pub(crate) struct Noise(Option<Correlated>);

/// P R P^T = L L^T.
#[derive(Clone, Debug)]
struct Correlated {
    matrix: Sparse,
    /// The row of R at each step of P.
    order: Vec<usize>,
    /// (row, column, value) of L, column by column with the diagonal first.
    lower: Vec<(u32, u32, f64)>,
}

impl Noise {
    /// From a symmetric matrix in compressed rows with a unit diagonal.
    pub fn new(correlation: Sparse) -> Result<Self> {
        if correlation.iter().all(|(&value, (i, j))| i == j || value == 0.0) {
            return Ok(Self(None));
        }
        let factor = sparse::factorize(&correlation, "the errors' correlation")?;
        let mut lower = Vec::new();
        factor.for_each_entry(|i, j, value| lower.push((i as u32, j as u32, value)));
        Ok(Self(Some(Correlated { matrix: correlation, order: factor.order(), lower })))
    }

    /// R in compressed rows, or `None` where it is I.
    pub fn correlation(&self) -> Option<&Sparse> {
        self.0.as_ref().map(|correlated| &correlated.matrix)
    }

    /// R among some rows, which ascend.
    pub fn among(&self, rows: &[usize]) -> Result<Self> {
        let Some(r) = self.correlation() else { return Ok(Self(None)) };
        Self::new(sparse::from_rows((rows.len(), rows.len()), |i, out| {
            let kept = |(j, value)| Some((rows.binary_search(&j).ok()?, value));
            out.extend(sparse::row(r, rows[i]).filter_map(kept));
        }))
    }

    /// W B, where W^T W = R^-1. With correlated errors its rows are no longer single observations.
    pub fn whiten(&self, b: ArrayView2<f64>) -> Array2<f64> {
        let Some(Correlated { order, lower, .. }) = &self.0 else { return b.to_owned() };
        let mut z = Array2::zeros(b.dim());
        z.rows_mut().into_iter().zip(order).for_each(|(mut to, &row)| to.assign(&b.row(row)));
        lower.iter().for_each(|&(i, j, value)| eliminate(&mut z, i, j, value));
        z
    }

    /// W^T B, so that applied after [`Self::whiten`] it gives R^-1 B.
    pub fn whiten_transposed(&self, mut b: Array2<f64>) -> Array2<f64> {
        let Some(Correlated { order, lower, .. }) = &self.0 else { return b };
        if !b.is_standard_layout() {
            b = b.as_standard_layout().into_owned();
        }
        lower.iter().rev().for_each(|&(i, j, value)| eliminate(&mut b, j, i, value));
        let mut unordered = Array2::zeros(b.dim());
        order.iter().zip(b.rows()).for_each(|(&row, from)| unordered.row_mut(row).assign(&from));
        unordered
    }

    /// Turns columns of independent standard normal draws into draws with correlation R.
    pub fn colour(&self, z: Array2<f64>) -> Array2<f64> {
        let Some(Correlated { order, lower, .. }) = &self.0 else { return z };
        let mut draws = Array2::zeros(z.dim());
        for &(i, j, value) in lower {
            draws.row_mut(order[i as usize]).scaled_add(value, &z.row(order[j as usize]));
        }
        draws
    }

    /// Adds R to a dense matrix.
    pub fn add_to(&self, mut matrix: ArrayViewMut2<f64>) {
        match self.correlation() {
            None => matrix.diag_mut().mapv_inplace(|value| value + 1.0),
            Some(r) => r.iter().for_each(|(value, (i, j))| matrix[[i, j]] += value),
        }
    }
}

/// One entry's share of a triangular solve.
fn eliminate(b: &mut Array2<f64>, target: u32, source: u32, value: f64) {
    let (width, all) = (b.ncols(), b.as_slice_mut().expect("rows are contiguous"));
    let [target, source] =
        [target, source].map(|row| row as usize * width..(row as usize + 1) * width);
    match all.get_disjoint_mut([target.clone(), source]) {
        Ok([target, source]) => target.iter_mut().zip(source).for_each(|(x, y)| *x -= value * *y),
        Err(_) => all[target].iter_mut().for_each(|x| *x /= value),
    }
}
