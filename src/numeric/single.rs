//! Kernels on one row of members in single precision. They are written in eight lanes, and become
//! vector instructions when inlined into [`vectorized`](super::vectorized).

pub(crate) const LANES: usize = 8;

/// `TAIL[k..]` keeps the last k of eight lanes.
const TAIL: [f32; 2 * LANES] =
    [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];

/// The lane in which [`sum_by_lane`] adds up entry `index` of `len`.
pub(crate) fn lane_of(index: usize, len: usize) -> usize {
    if index < len / LANES * LANES || len < LANES { index % LANES } else { LANES + index - len }
}

/// Sums `term` over two rows of one length, in eight separate lanes.
#[inline(always)]
pub(crate) fn sum_by_lane(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> [f32; LANES] {
    let b = &b[..a.len()];
    let (mut even, mut odd) = ([0.0; LANES], [0.0; LANES]);
    let (Some(a_last), Some(b_last)) = (a.last_chunk::<LANES>(), b.last_chunk::<LANES>()) else {
        (0..a.len()).for_each(|lane| even[lane] = term(a[lane], b[lane]));
        return even;
    };
    let ((a_pairs, a_rest), (b_pairs, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    for (a, b) in a_pairs.iter().zip(b_pairs) {
        for lane in 0..LANES {
            even[lane] += term(a[lane], b[lane]);
        }
        for lane in 0..LANES {
            odd[lane] += term(a[LANES + lane], b[LANES + lane]);
        }
    }
    if let (Some(a), Some(b)) = (a_rest.first_chunk::<LANES>(), b_rest.first_chunk::<LANES>()) {
        for lane in 0..LANES {
            even[lane] += term(a[lane], b[lane]);
        }
    }
    let keep = &TAIL[a.len() % LANES..][..LANES];
    for lane in 0..LANES {
        even[lane] += odd[lane] + keep[lane] * term(a_last[lane], b_last[lane]);
    }
    even
}

#[inline(always)]
pub(crate) fn total(lanes: [f32; LANES]) -> f32 {
    let half: [f32; 4] = std::array::from_fn(|lane| lanes[lane] + lanes[lane + 4]);
    (half[0] + half[2]) + (half[1] + half[3])
}

#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    total(sum_by_lane(a, b, |a, b| a * b))
}

#[inline(always)]
pub(crate) fn add_scaled(to: &mut [f32], scale: f32, from: &[f32]) {
    for (to, from) in to.iter_mut().zip(from) {
        *to += scale * from;
    }
}

/// Row `index` of an array in contiguous rows.
#[inline(always)]
pub(crate) fn row(array: &ndarray::Array2<f32>, index: usize) -> &[f32] {
    array.row(index).to_slice().expect("rows are contiguous")
}
