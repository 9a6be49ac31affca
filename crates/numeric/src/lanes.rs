//! Right-hand sides side by side, so that one pass over a sparse matrix serves them all and each
//! entry becomes a few vector instructions on one or two cache lines.

use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, s};

use super::dense::Real;

pub const WIDTH: usize = 16;

/// One row of a block of columns.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C, align(64))]
pub struct Lanes<T = f64, const N: usize = WIDTH>(pub [T; N]);

// SAFETY: an array of floats whose size is a multiple of the alignment has no padding, and any
// bits are a valid value.
unsafe impl<T: Real> bytemuck::Zeroable for Lanes<T> {}
unsafe impl<T: Real> bytemuck::Pod for Lanes<T> {}

impl Lanes {
    pub const ZERO: Self = Self([0.0; WIDTH]);
}

impl<T: Real, const N: usize> Default for Lanes<T, N> {
    #[inline(always)]
    fn default() -> Self {
        Self([T::default(); N])
    }
}

impl<T: Real, const N: usize> Lanes<T, N> {
    #[inline(always)]
    pub fn add_scaled(&mut self, scale: f64, other: &Self) {
        let scale = T::of(scale);
        for lane in 0..N {
            self.0[lane] += scale * other.0[lane];
        }
    }

    /// Adds the product, lane by lane.
    #[inline(always)]
    pub fn add_product(&mut self, a: &Self, b: &Self) {
        for lane in 0..N {
            self.0[lane] += a.0[lane] * b.0[lane];
        }
    }

    #[inline(always)]
    pub fn scaled(mut self, scale: f64) -> Self {
        for x in &mut self.0 {
            *x *= T::of(scale);
        }
        self
    }

    /// With zeros for values so small that their products could be subnormal, which is slow.
    #[inline(always)]
    pub fn flushed(mut self) -> Self {
        let least = T::min_positive_value() * T::of(1e12);
        for x in &mut self.0 {
            *x = if x.abs() < least { T::default() } else { *x };
        }
        self
    }

    #[inline(always)]
    pub fn is_zero(&self) -> bool {
        self.0.iter().fold(true, |zero, &x| zero & (x == T::default()))
    }

    /// Whether any lane is larger in size than `limit`.
    #[inline(always)]
    pub fn exceeds(&self, limit: f64) -> bool {
        self.0.iter().fold(false, |any, x| any | (x.abs() > T::of(limit)))
    }

    /// Adds the weighted sum of some rows of `x`.
    #[inline(always)]
    pub fn gather(mut self, mut entries: impl Iterator<Item = (usize, f64)>, x: &[Self]) -> Self {
        // Two sums, so that an addition need not wait for the last.
        let mut other = Self::default();
        while let Some((row, weight)) = entries.next() {
            other.add_scaled(weight, &x[row]);
            let Some((row, weight)) = entries.next() else { break };
            self.add_scaled(weight, &x[row]);
        }
        self.add_scaled(1.0, &other);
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

/// Rows of lanes that can become an array in place, which a `Vec` of them cannot for its alignment.
pub struct Block<T> {
    values: Vec<T>,
    /// The first value that is aligned.
    first: usize,
}

impl<T: Real> Block<T> {
    pub fn zeros(rows: usize) -> Self {
        let mut values = T::zeros((rows + 1) * WIDTH);
        let first = values.as_ptr().addr().wrapping_neg() % align_of::<Lanes>() / size_of::<T>();
        values.truncate(first + rows * WIDTH);
        Self { values, first }
    }

    pub fn rows_mut(&mut self) -> &mut [Lanes<T>] {
        bytemuck::cast_slice_mut(&mut self.values[self.first..])
    }

    /// The leading rows and lanes, in any precision.
    pub fn into_array<U: Real>(self, (rows, lanes): (usize, usize)) -> Array2<U> {
        let Self { mut values, first } = self;
        values.truncate(first + rows * WIDTH);
        values.shrink_to_fit();
        let values: Vec<U> = if size_of::<U>() == size_of::<T>() {
            bytemuck::cast_vec(values)
        } else {
            values.iter().map(|&value| U::of(value.into())).collect()
        };
        let all = Array1::from(values).slice_move(s![first..]).into_shape_with_order((rows, WIDTH));
        let all = all.expect("whole rows");
        if lanes < WIDTH { all.slice(s![.., ..lanes]).to_owned() } else { all }
    }
}

/// The columns' inner products.
pub fn dot(a: &[Lanes], b: &[Lanes]) -> Lanes {
    let mut sum = Lanes::ZERO;
    crate::vectorized!(for (a, b) in a.iter().zip(b) {
        sum.add_product(a, b);
    });
    sum
}

/// Up to `N` columns, padded with zeros.
pub fn from_columns<T: Real, const N: usize>(columns: ArrayView2<f64>) -> Vec<Lanes<T, N>> {
    let pad = |row: ndarray::ArrayView1<f64>| {
        Lanes(std::array::from_fn(|lane| T::of(row.get(lane).copied().unwrap_or(0.0))))
    };
    columns.rows().into_iter().map(pad).collect()
}

pub fn view_mut(block: &mut [Lanes]) -> ArrayViewMut2<'_, f64> {
    let shape = (block.len(), WIDTH);
    ArrayViewMut2::from_shape(shape, bytemuck::cast_slice_mut(block)).expect("whole rows")
}
