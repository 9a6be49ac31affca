//! What the update holds at its peak. Each phase's share is stated beside the code that allocates it.
//!
//! These are bounds, for fields in which no two sites share their weights.

use assimilo_numeric::gaussian::Gaussian;

use crate::engine::prior;
use crate::engine::sensitivity::choose;
use crate::engine::solve;
use crate::engine::step::round;
use crate::shared::step::Size;

/// About the most memory that the update needs, for a prior with this many parents a site.
pub(crate) fn memory(size: Size, parents: usize) -> u64 {
    let sites = size.parameters as u64;
    let (sample, prior) = (prior::bytes_a_site(size), Gaussian::bytes_a_site(parents));
    let phases = [
        sites * (sample + choose::bytes_a_site(size)),
        sites * (sample + prior + prior::fitting_bytes_a_site(size, parents)),
        sites * prior + solve::bytes(size, parents),
    ];
    phases.into_iter().fold(0, u64::max) + choose::bytes_of_rows(size)
}

/// The same for a round of an iteration, with the prior that its last round left.
pub(crate) fn iteration_memory(size: Size, parents: usize) -> u64 {
    let earlier = size.parameters as u64 * Gaussian::bytes_a_site(parents);
    memory(size, parents) + earlier + round::bytes(size)
}
