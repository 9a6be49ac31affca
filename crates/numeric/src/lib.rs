//! Factorisations, kernels and random streams, with no knowledge of ensembles.
//!
//! faer always runs on one thread here. Callers split their work into tiles whose bounds depend on
//! the problem alone, and add partial results in order, so that no result depends on the number
//! of threads. faer's generic code is reached through plain functions, and so is compiled once.
//!
//! This is an inner part of `assimilo`, and its interface may change in any release.

pub mod cholesky;
pub mod dense;
pub mod factor;
pub mod gaussian;
pub mod lanes;
pub mod ldl;
pub mod memory;
pub mod nonnegative;
pub mod permutation;
pub mod random;
pub mod simd;
pub mod single;
pub mod skeleton;
pub mod small;
pub mod special;
pub mod stencils;
pub mod strip;
