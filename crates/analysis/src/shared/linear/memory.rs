//! What the update holds at its peak.

use super::solve;
use crate::shared::step::Size;

/// More increments than this are kept in single precision, unless the answer can be exact.
pub(super) const LARGE: usize = 1 << 25;

/// About the most memory that the update needs, for a factor with this many parents a site.
pub(crate) fn memory(size: Size, parents: usize) -> u64 {
    let (p, m, n) = (size.parameters as u64, size.observations as u64, size.members as u64);
    let threads = rayon::current_num_threads() as u64;
    let dense = if size.observations <= solve::MAX_ROWS { 16 * m * m } else { 0 };
    // In bytes a site. The members and their averages come first, then the members and the factor,
    // then the factor, the increments and each thread's vectors.
    let (factor, value) = (12 * parents as u64, if p * n > LARGE as u64 { 4 } else { 8 });
    let vectors = if m <= 20 * n {
        (threads * 200).max((n + threads * 25) * value)
    } else {
        factor + threads * 650 + n * value
    };
    let phases = [7 * n + 500 + threads * 200, 4 * n + factor + 300, factor + vectors + 150];
    p * phases.into_iter().fold(0, u64::max) + dense + m * (48 * n + 20_000)
}

/// What an iteration holds besides: five ensembles in single precision, the two that the last round
/// left with its factor, and each thread's vectors.
pub(crate) fn iteration_memory(size: Size, parents: usize) -> u64 {
    let (p, m, n) = (size.parameters as u64, size.observations as u64, size.members as u64);
    let threads = rayon::current_num_threads() as u64;
    p * (6 * 4 * n + 12 * parents as u64 + threads * 350) + 20 * 8 * m * n
}
