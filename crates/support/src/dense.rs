//! Textbook formulas on dense matrices, which share no code with the library.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef, Side};
use ndarray::{Array1, Array2, ArrayView1, Axis};

pub fn to_faer(a: &Array2<f64>) -> Mat<f64> {
    Mat::from_fn(a.nrows(), a.ncols(), |i, j| a[[i, j]])
}

pub fn from_faer(a: MatRef<f64>) -> Array2<f64> {
    Array2::from_shape_fn(a.shape(), |(i, j)| a[(i, j)])
}

pub fn inverse(a: &Array2<f64>) -> Array2<f64> {
    from_faer(to_faer(a).partial_piv_lu().inverse().as_ref())
}

/// L, where A = L L^T.
pub fn cholesky(a: &Array2<f64>) -> Array2<f64> {
    from_faer(to_faer(a).llt(Side::Lower).unwrap().L())
}

pub fn mean(members: &Array2<f64>) -> Array1<f64> {
    members.mean_axis(Axis(1)).unwrap()
}

pub fn column(values: ArrayView1<f64>) -> Array2<f64> {
    values.to_owned().insert_axis(Axis(1))
}

/// The sample covariance between the rows of two ensembles.
pub fn covariance(x: &Array2<f64>, y: &Array2<f64>) -> Array2<f64> {
    let centred = |a: &Array2<f64>| a - &column(mean(a).view());
    centred(x).dot(&centred(y).t()) / (x.ncols() as f64 - 1.0)
}

/// Sigma H^T (H Sigma H^T + R)^-1.
pub fn kalman_gain(sigma: &Array2<f64>, h: &Array2<f64>, r: &Array2<f64>) -> Array2<f64> {
    let cross = sigma.dot(&h.t());
    cross.dot(&inverse(&(h.dot(&cross) + r)))
}

pub fn norm(a: &Array2<f64>) -> f64 {
    a.iter().map(|x| x * x).sum::<f64>().sqrt()
}

/// The distance to the exact update over the exact update's size: 0 is exact, 1 is no update.
pub fn update_error(posterior: &Array2<f64>, exact: &Array2<f64>, prior: &Array2<f64>) -> f64 {
    norm(&(posterior - exact)) / norm(&(exact - prior))
}

/// The root of the mean variance.
pub fn spread(members: &Array2<f64>) -> f64 {
    members.var_axis(Axis(1), 1.0).mean().unwrap().sqrt()
}

/// The root mean square error of the members' mean.
pub fn rmse(members: &Array2<f64>, truth: ArrayView1<f64>) -> f64 {
    (mean(members) - truth).pow2().mean().unwrap().sqrt()
}

#[track_caller]
pub fn assert_close(actual: &Array2<f64>, expected: &Array2<f64>, tolerance: f64) {
    assert_eq!(actual.dim(), expected.dim());
    let error = norm(&(actual - expected)) / norm(expected);
    assert!(error <= tolerance, "relative error {error:e} is above {tolerance:e}");
}
