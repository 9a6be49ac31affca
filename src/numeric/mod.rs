//! Factorisations, kernels and random streams, with no knowledge of ensembles.
//!
//! faer always runs on one thread here. Callers split their work into tiles whose bounds depend on
//! the problem alone, and add partial results in order, so that no result depends on the number
//! of threads.

pub(crate) mod cholesky;
pub(crate) mod dense;
pub(crate) mod random;
pub(crate) mod small;
pub(crate) mod special;
