//! Sixteen right-hand sides side by side, so that one pass over a sparse matrix serves them all
//! and each entry becomes a few vector instructions on two cache lines.

use ndarray::{ArrayView2, ArrayViewMut2};

pub(crate) const WIDTH: usize = 16;

/// One row of a block of columns.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, align(64))]
pub(crate) struct Lanes(pub [f64; WIDTH]);

// SAFETY: an array of floats whose size is a multiple of the alignment has no padding, and any
// bits are a valid value.
unsafe impl bytemuck::Zeroable for Lanes {}
unsafe impl bytemuck::Pod for Lanes {}

impl Lanes {
    pub const ZERO: Self = Self([0.0; WIDTH]);

    #[inline(always)]
    pub fn add_scaled(&mut self, scale: f64, other: &Self) {
        (0..WIDTH).for_each(|lane| self.0[lane] += scale * other.0[lane]);
    }

    /// Adds the product, lane by lane.
    #[inline(always)]
    pub fn add_product(&mut self, a: &Self, b: &Self) {
        (0..WIDTH).for_each(|lane| self.0[lane] += a.0[lane] * b.0[lane]);
    }

    #[inline(always)]
    pub fn scaled(mut self, scale: f64) -> Self {
        self.0.iter_mut().for_each(|x| *x *= scale);
        self
    }

    #[inline(always)]
    pub fn is_zero(&self) -> bool {
        self.0.iter().fold(0, |bits, x| bits | x.to_bits()) << 1 == 0
    }

    /// Adds the weighted sum of some rows of `x`.
    #[inline(always)]
    pub fn gather(mut self, entries: impl Iterator<Item = (usize, f64)>, x: &[Self]) -> Self {
        for (row, weight) in entries {
            self.add_scaled(weight, &x[row]);
        }
        self
    }

    /// Adds itself, weighted, to some rows of `x`: the transpose of [`Self::gather`].
    #[inline(always)]
    pub fn scatter(self, entries: impl Iterator<Item = (usize, f64)>, x: &mut [Self]) {
        if !self.is_zero() {
            for (row, weight) in entries {
                x[row].add_scaled(weight, &self);
            }
        }
    }
}

/// The columns' inner products.
pub(crate) fn dot(a: &[Lanes], b: &[Lanes]) -> Lanes {
    let mut sum = Lanes::ZERO;
    super::vectorized!(for (a, b) in a.iter().zip(b) {
        sum.add_product(a, b);
    });
    sum
}

/// Up to [`WIDTH`] columns, padded with zeros.
pub(crate) fn from_columns(columns: ArrayView2<f64>) -> Vec<Lanes> {
    let pad = |row: ndarray::ArrayView1<f64>| {
        Lanes(std::array::from_fn(|lane| row.get(lane).copied().unwrap_or(0.0)))
    };
    columns.rows().into_iter().map(pad).collect()
}

pub(crate) fn view(block: &[Lanes]) -> ArrayView2<'_, f64> {
    ArrayView2::from_shape((block.len(), WIDTH), bytemuck::cast_slice(block)).expect("whole rows")
}

pub(crate) fn view_mut(block: &mut [Lanes]) -> ArrayViewMut2<'_, f64> {
    let shape = (block.len(), WIDTH);
    ArrayViewMut2::from_shape(shape, bytemuck::cast_slice_mut(block)).expect("whole rows")
}
