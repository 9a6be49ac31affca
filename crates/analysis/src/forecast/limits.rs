//! The limits that a quantity's members evidently keep to, such as a well's target.

use ndarray::ArrayView1;

/// The outermost members agree if they differ by less than this share of the range.
const AGREE: f64 = 1e-4;

/// Members crowd against an end if the outermost tenth of them, and at least this many, span less
/// than this share of the middle half's width. A Gaussian's span 0.9 of it.
const LEAST_OUTER: usize = 4;
const CROWDED: f64 = 0.3;

/// The lowest and the highest value that conditioning may give. `within_range` keeps to the
/// members' range whatever their shape.
pub(super) fn of(members: ArrayView1<f64>, within_range: bool) -> [f64; 2] {
    let mut sorted = members.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let last = sorted.len() - 1;
    let (low, high, outer) = (sorted[0], sorted[last], LEAST_OUTER.max(last / 10));
    let is_limit = |end: usize| {
        let span = |depth: usize| (sorted[end] - sorted[end.abs_diff(depth)]).abs();
        within_range
            || span(1) <= AGREE * (high - low)
            || 4 * outer < last && span(outer) < CROWDED * (sorted[3 * last / 4] - sorted[last / 4])
    };
    let floor = if low >= 0.0 { 0.0 } else { f64::NEG_INFINITY };
    let ceiling = if low >= 0.0 && high <= 1.0 { 1.0 } else { f64::INFINITY };
    [if is_limit(0) { low } else { floor }, if is_limit(last) { high } else { ceiling }]
}
