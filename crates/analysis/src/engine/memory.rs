//! What the update holds at its peak. Each phase's share is stated beside the code that allocates it.
//!
//! These are bounds, for fields in which no two sites share their weights.

use assimilo_model::{Group, ObservationSet};
use assimilo_numeric::gaussian::Gaussian;

use crate::engine::prior;
use crate::engine::sensitivity::choose;
use crate::engine::solve;
use crate::engine::step::round;
use crate::shared::step::Size;

/// What the memory depends on besides the [`Size`].
pub(crate) struct Outline<'a> {
    pub groups: Vec<&'a Group>,
    pub sets: Vec<&'a ObservationSet>,
    pub members: usize,
    /// Whether this is a later round, which learns from the members' steps too.
    pub has_steps: bool,
    /// Whether this is a later MDA step, which keeps the rows of those before it.
    pub stacks: bool,
}

/// What comes on top of [`memory`] or [`iteration_memory`].
pub(crate) fn memory_of_layout(outline: &Outline) -> u64 {
    let Outline { groups, sets, members, has_steps, stacks } = outline;
    let rows = sets.iter().map(|set| set.size()).sum();
    choose::bytes_of_fits(groups, sets, *members, *has_steps)
        + if *stacks { solve::bytes_of_stacking(rows) } else { 0 }
}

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
