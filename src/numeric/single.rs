//! Kernels on rows of members in single precision, in the widest vectors that the processor has.

use pulp::{Arch, Simd, WithSimd};

/// Rows padded to a multiple of this length fill whole vectors.
pub(crate) const LANES: usize = 8;

#[inline]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let [w, x, y, z] = products_by_quarter(a, b);
    (w + y) + (x + z)
}

/// The sums of a b over the entries 0, 4, 8, ..., over 1, 5, 9, ..., and so on.
#[inline]
pub(crate) fn products_by_quarter(a: &[f32], b: &[f32]) -> [f32; 4] {
    Arch::new().dispatch(Quarters::<false>(a, &b[..a.len()]))
}

/// Likewise for (a - b)^2.
#[inline]
pub(crate) fn squared_differences_by_quarter(a: &[f32], b: &[f32]) -> [f32; 4] {
    Arch::new().dispatch(Quarters::<true>(a, &b[..a.len()]))
}

struct Quarters<'a, const DIFFERENCES: bool>(&'a [f32], &'a [f32]);

impl<const DIFFERENCES: bool> Quarters<'_, DIFFERENCES> {
    #[inline(always)]
    fn add<S: Simd>(simd: S, sum: S::f32s, a: S::f32s, b: S::f32s) -> S::f32s {
        let difference = simd.sub_f32s(a, b);
        let (a, b) = if DIFFERENCES { (difference, difference) } else { (a, b) };
        simd.mul_add_e_f32s(a, b, sum)
    }
}

impl<const DIFFERENCES: bool> WithSimd for Quarters<'_, DIFFERENCES> {
    type Output = [f32; 4];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> [f32; 4] {
        let mut quarters = [0.0; 4];
        if size_of::<S::f32s>() < size_of_val(&quarters) {
            for (at, (a, b)) in self.0.iter().zip(self.1).enumerate() {
                quarters[at % 4] += if DIFFERENCES { (a - b) * (a - b) } else { a * b };
            }
            return quarters;
        }
        let ((a, a_tail), (b, b_tail)) = (S::as_simd_f32s(self.0), S::as_simd_f32s(self.1));
        let ((a, a_odd), (b, b_odd)) = (a.as_chunks::<2>(), b.as_chunks::<2>());
        let zero = simd.splat_f32s(0.0);
        let tails = (simd.partial_load_f32s(a_tail), simd.partial_load_f32s(b_tail));
        let mut sums = [zero, Self::add(simd, zero, tails.0, tails.1)];
        for (a, b) in a.iter().zip(b) {
            sums = [Self::add(simd, sums[0], a[0], b[0]), Self::add(simd, sums[1], a[1], b[1])];
        }
        if let ([a], [b]) = (a_odd, b_odd) {
            sums[0] = Self::add(simd, sums[0], *a, *b);
        }
        let sum = [simd.add_f32s(sums[0], sums[1])];
        for lanes in bytemuck::cast_slice::<S::f32s, f32>(&sum).as_chunks::<4>().0 {
            for quarter in 0..4 {
                quarters[quarter] += lanes[quarter];
            }
        }
        quarters
    }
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
    &array.as_slice().expect("rows are contiguous")[index * array.ncols()..][..array.ncols()]
}

/// The products of `vector` with each of `rows`, which are as long as it is.
pub(crate) fn dots(rows: &[f32], vector: &[f32], out: &mut [f32]) {
    Arch::new().dispatch(Dots { rows, vector, out });
}

/// Overwrites `out` with the weighted sum of `rows`, which are as long as it is.
pub(crate) fn combine(rows: &[f32], weights: &[f32], out: &mut [f32]) {
    Arch::new().dispatch(Combine { rows, weights, out });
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
