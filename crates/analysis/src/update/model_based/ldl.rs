//! Symmetric matrices that are held as their lower triangle, as the sparse L D L^T takes them.

use assimilo_model::{Error, Fault, Sparse, sparse};
use assimilo_numeric::cholesky::CholeskyError;
pub(super) use assimilo_numeric::ldl::{Factor, Pattern};

/// What the user is told when a factorisation fails.
pub(super) fn failed(error: CholeskyError) -> Error {
    match error {
        CholeskyError::NotPositiveDefinite => super::ill_conditioned(),
        CholeskyError::OutOfMemory => {
            Error::new(Fault::TooLarge, "a sparse factor does not fit in memory; lower max_bytes")
        }
    }
}

/// The leading block of a symmetric matrix, times v.
pub(super) fn multiply_leading(lower: &Sparse, v: &[f64]) -> Vec<f64> {
    let mut product = vec![0.0; v.len()];
    for (i, &own) in v.iter().enumerate() {
        let mut sum = 0.0;
        for (j, value) in sparse::row(lower, i) {
            sum += value * v[j];
            product[j] += value * own;
        }
        // This replaces the diagonal's second helping: no later row has added anything yet.
        product[i] = sum;
    }
    product
}

/// The trailing block of a symmetric matrix, from row `first` on.
pub(super) fn trailing(lower: &Sparse, first: usize) -> Sparse {
    let size = lower.rows() - first;
    sparse::from_rows((size, size), |i, out| {
        let entries = sparse::row(lower, first + i).filter(|entry| entry.0 >= first);
        out.extend(entries.map(|(j, value)| (j - first, value)));
    })
}
