//! What the update holds at its peak. Each phase's share is stated beside the code that allocates it.
//!
//! These are bounds, for fields in which no two sites share their weights.

use super::{iterate, learning, members, solve};
use crate::shared::step::Size;

/// About the most memory that the update needs, for a prior with this many parents a site.
pub(crate) fn memory(size: Size, parents: usize) -> u64 {
    let sites = size.parameters as u64;
    let (sample, prior) = (members::bytes_a_site(size), prior_bytes_a_site(parents));
    let phases = [
        sites * (sample + learning::bytes_a_site(size)),
        sites * (sample + prior + members::fitting_bytes_a_site(size, parents)),
        sites * prior + solve::bytes(size, parents),
    ];
    phases.into_iter().fold(0, u64::max) + learning::bytes_of_rows(size)
}

/// What an iteration holds besides, with the prior that its last round left.
pub(crate) fn iteration_memory(size: Size, parents: usize) -> u64 {
    size.parameters as u64 * prior_bytes_a_site(parents) + iterate::bytes(size)
}

/// A step's parents and weights, and its place, stencil, variance and scale.
pub(super) fn prior_bytes_a_site(parents: usize) -> u64 {
    12 * parents as u64 + 36
}
