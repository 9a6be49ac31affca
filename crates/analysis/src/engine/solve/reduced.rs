//! Many observations of a few components, as one observation of each.
//!
//! If the data are W c plus errors of covariance N, all that they say of c is in the weighted
//! least-squares estimate A^-1 W^T N^-1 D, whose errors have the covariance A^-1 = (W^T N^-1 W)^-1.

use assimilo_model::{Result, Sparse, fail, sparse};
use assimilo_numeric::dense::{self, Cholesky};
use ndarray::{Array2, ArrayView2, Axis};
use rayon::prelude::*;

use crate::engine::scale::errors::{Errors, Inverse};
use crate::engine::sensitivity::jacobian::times;

/// Columns of W that are dense at a time.
const BLOCK: usize = 64;

pub(crate) struct Reduced {
    pub covariance: Array2<f64>,
    pub innovations: Array2<f64>,
}

impl Reduced {
    /// The `mixing` W must have independent columns.
    pub fn new(mixing: &Sparse, errors: &Errors, innovations: ArrayView2<f64>) -> Result<Self> {
        let inverse = errors.inverse()?;
        let Some(factor) = Cholesky::new(information(mixing, &inverse).view()) else {
            fail!(Numerical, "the observations' errors differ too much in size to be combined");
        };
        let mut weighed = innovations.to_owned();
        inverse.apply(weighed.view_mut());
        let mut innovations = times(&mixing.transpose_view().to_csr(), weighed.view());
        factor.solve(innovations.view_mut());
        let root = factor.inverse_factor();
        Ok(Self { covariance: dense::tall_product(root.t(), root.view()), innovations })
    }

    /// With the innovations for which components of the covariance `prior` get these `weights`.
    pub fn with_solution(
        mixing: &Sparse,
        errors: &Errors,
        prior: ArrayView2<f64>,
        weights: ArrayView2<f64>,
    ) -> Result<Self> {
        let Self { covariance, .. } =
            Self::new(mixing, errors, Array2::zeros((mixing.rows(), 0)).view())?;
        Ok(Self { innovations: dense::product((&covariance + &prior).view(), weights), covariance })
    }
}

/// W^T N^-1 W.
pub(super) fn information(mixing: &Sparse, inverse: &Inverse) -> Array2<f64> {
    let transposed = mixing.transpose_view().to_csr();
    let mut information = Array2::zeros((mixing.cols(), mixing.cols()));
    let blocks = information.axis_chunks_iter_mut(Axis(1), BLOCK).into_par_iter();
    blocks.enumerate().for_each(|(at, mut out)| {
        let mut columns = Array2::zeros((mixing.rows(), out.ncols()));
        for column in 0..out.ncols() {
            let entries = sparse::row(&transposed, at * BLOCK + column);
            entries.for_each(|(row, entry)| columns[[row, column]] = entry);
        }
        inverse.apply(columns.view_mut());
        out.assign(&times(&transposed, columns.view()));
    });
    information
}
