//! Kernels on rows of members in single precision, in the widest vectors that the processor has.

use pulp::{Simd, WithSimd};

use crate::simd;

/// Rows padded to a multiple of this length fill whole vectors.
pub const LANES: usize = 8;

#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    let [w, x, y, z] = products_by_quarter(a, b);
    (w + y) + (x + z)
}

/// The sums of a b over the entries 0, 4, 8, ..., over 1, 5, 9, ..., and so on.
#[inline(always)]
pub fn products_by_quarter(a: &[f32], b: &[f32]) -> [f32; 4] {
    quarters::<false>(a, b)
}

/// Likewise for (a - b)^2.
#[inline(always)]
pub fn squared_differences_by_quarter(a: &[f32], b: &[f32]) -> [f32; 4] {
    quarters::<true>(a, b)
}

/// Rows are too short to repay a dispatch or a masked load each, so this is inlined as plain code.
#[inline(always)]
fn quarters<const DIFFERENCES: bool>(a: &[f32], b: &[f32]) -> [f32; 4] {
    let mut rest = (a, &b[..a.len()]);
    // Seeing that four sums are wanted in the end, the compiler would use vectors of four.
    let wide = std::hint::black_box(add_chunks::<16, DIFFERENCES>([0.0; 16], &mut rest));
    let mut sums = [0.0; 4];
    for at in 0..4 {
        sums[at] = (wide[at] + wide[at + 8]) + (wide[at + 4] + wide[at + 12]);
    }
    sums = add_chunks::<4, DIFFERENCES>(sums, &mut rest);
    if !rest.0.is_empty() {
        let padded = |x: &[f32]| [0, 1, 2, 3].map(|at| x.get(at).copied().unwrap_or(0.0));
        sums = add_chunks::<4, DIFFERENCES>(sums, &mut (&padded(rest.0), &padded(rest.1)));
    }
    sums
}

/// Adds up all whole chunks of `N`, and leaves what remains in `rows`.
#[inline(always)]
fn add_chunks<const N: usize, const DIFFERENCES: bool>(
    mut sums: [f32; N],
    rows: &mut (&[f32], &[f32]),
) -> [f32; N] {
    let ((a, a_rest), (b, b_rest)) = (rows.0.as_chunks::<N>(), rows.1.as_chunks::<N>());
    for (a, b) in a.iter().zip(b) {
        for lane in 0..N {
            let (a, b) = (a[lane], b[lane]);
            sums[lane] += if DIFFERENCES { (a - b) * (a - b) } else { a * b };
        }
    }
    *rows = (a_rest, b_rest);
    sums
}

#[inline(always)]
pub fn add_scaled(to: &mut [f32], scale: f32, from: &[f32]) {
    for (to, from) in to.iter_mut().zip(from) {
        *to += scale * from;
    }
}

/// Row `index` of an array in contiguous rows.
#[inline(always)]
pub fn row(array: &ndarray::Array2<f32>, index: usize) -> &[f32] {
    &array.as_slice().expect("rows are contiguous")[index * array.ncols()..][..array.ncols()]
}

/// The products of `vector` with each of `rows`, which are as long as it is.
pub fn dots(rows: &[f32], vector: &[f32], out: &mut [f32]) {
    simd::run(Dots { rows, vector, out });
}

/// Overwrites `out` with the weighted sum of `rows`, which are as long as it is.
pub fn combine(rows: &[f32], weights: &[f32], out: &mut [f32]) {
    simd::run(Combine { rows, weights, out });
}

/// Rows worked on together, which is enough to hide the latency of a multiply-add.
const GROUP: usize = 4;

struct Dots<'a> {
    rows: &'a [f32],
    vector: &'a [f32],
    out: &'a mut [f32],
}

impl WithSimd for Dots<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (width, (vector, tail)) = (self.vector.len(), S::as_simd_f32s(self.vector));
        let grouped = if tail.is_empty() { self.out.len() / GROUP * GROUP } else { 0 };
        for (rows, out) in self
            .rows
            .chunks_exact(GROUP * width)
            .zip(self.out[..grouped].as_chunks_mut::<GROUP>().0)
        {
            let (rows, count) = (S::as_simd_f32s(rows).0, vector.len());
            let rows = [
                &rows[..count],
                &rows[count..][..count],
                &rows[2 * count..][..count],
                &rows[3 * count..][..count],
            ];
            let mut sums = [simd.splat_f32s(0.0); GROUP];
            for at in 0..count {
                for row in 0..GROUP {
                    sums[row] = simd.mul_add_e_f32s(rows[row][at], vector[at], sums[row]);
                }
            }
            for row in 0..GROUP {
                out[row] = simd.reduce_sum_f32s(sums[row]);
            }
        }
        for row in grouped..self.out.len() {
            self.out[row] = dot(&self.rows[row * width..][..width], self.vector);
        }
    }
}

struct Combine<'a> {
    rows: &'a [f32],
    weights: &'a [f32],
    out: &'a mut [f32],
}

impl WithSimd for Combine<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let width = self.out.len();
        self.out.fill(0.0);
        let (out, tail) = S::as_mut_simd_f32s(self.out);
        let grouped = if tail.is_empty() { self.weights.len() / GROUP * GROUP } else { 0 };
        for (rows, weights) in self
            .rows
            .chunks_exact(GROUP * width)
            .zip(self.weights[..grouped].as_chunks::<GROUP>().0)
        {
            let (rows, count) = (S::as_simd_f32s(rows).0, out.len());
            let rows = [
                &rows[..count],
                &rows[count..][..count],
                &rows[2 * count..][..count],
                &rows[3 * count..][..count],
            ];
            let [a, b, c, d] = *weights;
            let weights =
                [simd.splat_f32s(a), simd.splat_f32s(b), simd.splat_f32s(c), simd.splat_f32s(d)];
            for at in 0..count {
                let mut sum = out[at];
                for row in 0..GROUP {
                    sum = simd.mul_add_e_f32s(rows[row][at], weights[row], sum);
                }
                out[at] = sum;
            }
        }
        for row in grouped..self.weights.len() {
            add_scaled(self.out, self.weights[row], &self.rows[row * width..][..width]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernels_match_plain_sums_at_every_length() {
        for width in 1..40 {
            // Small whole numbers, so that the order of summing cannot matter.
            let rows: Vec<f32> = (0..7 * width).map(|at| (at * at % 11) as f32 - 5.0).collect();
            let row = |at: usize| &rows[at * width..][..width];
            let product = |i: usize| row(i).iter().zip(row(0)).map(|(a, b)| a * b).sum::<f32>();
            let (mut products, mut sum) = ([0.0; 7], vec![0.0; width]);
            dots(&rows, row(0), &mut products);
            assert_eq!(products, std::array::from_fn(product));
            combine(&rows, &products, &mut sum);
            for (j, sum) in sum.into_iter().enumerate() {
                assert_eq!(sum, (0..7).map(|i| products[i] * row(i)[j]).sum::<f32>());
            }
            let squares = |from| {
                (from..width).step_by(4).fold(0.0, |s, j| s + (row(1)[j] - row(2)[j]).powi(2))
            };
            assert_eq!(
                squared_differences_by_quarter(row(1), row(2)),
                std::array::from_fn(squares)
            );
        }
    }
}
