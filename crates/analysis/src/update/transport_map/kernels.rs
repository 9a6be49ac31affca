//! Loops over the members, and the small factorisation that every fit ends in.

use assimilo_numeric::vectorized;

/// Four numbers that the machine works on at once.
pub(super) type Lanes = [f64; 4];

/// A column is left out when the columns before it explain all but this share of it.
pub(super) const REDUNDANT: f64 = 1e-10;

pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let sums = vectorized!(|wide| {
        let (mut low, mut high) = ([0.0; 4], [0.0; 4]);
        for (a, b) in a.iter().zip(b) {
            let (a, b): ([Lanes; 2], [Lanes; 2]) = (bytemuck::cast(*a), bytemuck::cast(*b));
            (low, high) = (wide.plus(low, a[0], b[0]), wide.plus(high, a[1], b[1]));
        }
        wide.plus(low, high, [1.0; 4])
    });
    sums.iter().sum::<f64>() + short_dot(a_rest, b_rest)
}

#[inline(always)]
pub(super) fn short_dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// y += scale x.
pub(super) fn add_scaled(y: &mut [f64], scale: f64, x: &[f64]) {
    vectorized!(y.iter_mut().zip(x).for_each(|(y, x)| *y += scale * x));
}

/// exp(-u^2 / 2) to within 1e-8, as a polynomial's 32nd power, which vectorises.
#[inline(always)]
pub(super) fn bell(u: f64) -> f64 {
    let t = u * u * (1.0 / 64.0);
    let t = if t < 1.0 { t } else { 1.0 };
    let tail = 1.0 / 6.0 - t * (1.0 / 24.0 - t * (1.0 / 120.0));
    let root = 1.0 - t * (1.0 - t * (0.5 - t * tail));
    (0..5).fold(root, |power, _| power * power)
}

/// G = L L^T for a Gram matrix G. A redundant column has a zero in L and in every solution.
pub(super) struct Factor {
    size: usize,
    /// Row after row, with the reciprocals of L's diagonal.
    lower: Vec<f64>,
}

impl Factor {
    /// Asks `gram` for the lower triangle.
    pub fn new(size: usize, gram: impl Fn(usize, usize) -> f64) -> Self {
        let mut lower = vec![0.0; size * size];
        // Column j is kept contiguous while it is subtracted from the later ones.
        let mut columns = vec![0.0; size * size];
        for j in 0..size {
            let (earlier, column) = columns.split_at_mut(j * size);
            let column = &mut column[j..size];
            column.iter_mut().zip(j..).for_each(|(entry, i)| *entry = gram(i, j));
            let whole = column[0];
            for earlier in earlier.chunks_exact(size) {
                let weight = earlier[j];
                column.iter_mut().zip(&earlier[j..]).for_each(|(entry, l)| *entry -= weight * l);
            }
            let scale = if column[0] > REDUNDANT * whole { column[0].sqrt().recip() } else { 0.0 };
            for (entry, i) in column.iter_mut().zip(j..) {
                *entry *= scale;
                lower[i * size + j] = *entry;
            }
            lower[j * size + j] = scale;
        }
        Self { size, lower }
    }

    /// Row i of L left of the diagonal, and the reciprocal of its diagonal entry.
    pub fn row(&self, i: usize) -> (&[f64], f64) {
        (&self.lower[i * self.size..][..i], self.lower[i * self.size + i])
    }

    /// The least-squares coefficients of column `target` on the first `count` columns.
    pub fn regress(&self, target: usize, count: usize) -> Vec<f64> {
        self.back_substitute(self.row(target).0[..count].to_vec())
    }

    /// G^-1 b.
    pub fn solve(&self, mut b: Vec<f64>) -> Vec<f64> {
        for i in 0..b.len() {
            let (row, scale) = self.row(i);
            b[i] = (b[i] - short_dot(row, &b)) * scale;
        }
        self.back_substitute(b)
    }

    fn back_substitute(&self, mut b: Vec<f64>) -> Vec<f64> {
        for i in (0..b.len()).rev() {
            let (row, scale) = self.row(i);
            b[i] *= scale;
            let solved = b[i];
            b.iter_mut().zip(row).for_each(|(b, l)| *b -= l * solved);
        }
        b
    }
}
