//! Arithmetic on all folds of the members at once, one fold to a vector lane.

use std::array::from_fn;

use assimilo_numeric::vectorized;

use super::kernels::{Lanes, REDUNDANT};
use crate::shared::folds::FOLDS;

/// Each fold's sum of products of every row of `a` with every row of `b`, by rows of `a`.
pub(super) fn products(a: &[Lanes], b: &[Lanes], length: usize) -> Vec<Lanes> {
    let (rows, columns) = (a.len() / length, b.len() / length);
    let mut sums = vec![[0.0; FOLDS]; rows * columns];
    for (a, sums) in a.chunks(3 * length).zip(sums.chunks_mut(3 * columns)) {
        for (at, b) in b.chunks(3 * length).enumerate() {
            let kernel = match (a.len() / length, b.len() / length) {
                (1, 1) => block::<1, 1>,
                (1, 2) => block::<1, 2>,
                (1, _) => block::<1, 3>,
                (2, 1) => block::<2, 1>,
                (2, 2) => block::<2, 2>,
                (2, _) => block::<2, 3>,
                (_, 1) => block::<3, 1>,
                (_, 2) => block::<3, 2>,
                (_, _) => block::<3, 3>,
            };
            kernel(a, b, &mut sums[3 * at..], columns);
        }
    }
    sums
}

/// A block of [`products`] whose sums fit in registers.
fn block<const A: usize, const B: usize>(
    a: &[Lanes],
    b: &[Lanes],
    out: &mut [Lanes],
    stride: usize,
) {
    let length = a.len() / A;
    let sums = vectorized!(|wide| {
        let a: [_; A] = from_fn(|row| &a[row * length..][..length]);
        let b: [_; B] = from_fn(|row| &b[row * length..][..length]);
        let mut sums = [[[0.0; FOLDS]; B]; A];
        // Written out, so that the sums stay in registers without any unrolling.
        macro_rules! add {
            ($at:ident: $($i:literal $j:literal),+) => {$(if $i < A && $j < B {
                let (i, j) = ($i % A, $j % B);
                sums[i][j] = wide.plus(sums[i][j], a[i][$at], b[j][$at]);
            })+};
        }
        for at in 0..length {
            add!(at: 0 0, 0 1, 0 2, 1 0, 1 1, 1 2, 2 0, 2 1, 2 2);
        }
        sums
    });
    out.chunks_mut(stride).zip(sums).for_each(|(out, sums)| out[..B].copy_from_slice(&sums));
}

/// y += scale x, with each fold's own scale.
pub(super) fn add_scaled(y: &mut [Lanes], scale: Lanes, x: &[Lanes]) {
    vectorized!(|wide| for (y, &x) in y.iter_mut().zip(x) {
        *y = wide.plus(*y, scale, x);
    });
}

/// One least-squares problem per fold, factorised.
pub(super) struct Regressions {
    /// The columns of L, where L L^T is the Gram matrix of the terms and then the target. The
    /// diagonal holds reciprocals, and 0 for a term that is redundant.
    lower: Vec<Lanes>,
    size: usize,
}

impl Regressions {
    /// From the Gram matrices' lower triangle, column after column of `size` entries each.
    pub fn new(mut lower: Vec<Lanes>, size: usize) -> Self {
        vectorized!(|wide| for j in 0..size - 1 {
            let (earlier, column) = lower.split_at_mut(j * size);
            let column = &mut column[j..size];
            let whole = column[0];
            for earlier in earlier.chunks_exact(size) {
                let weight = wide.plus([0.0; FOLDS], earlier[j], [-1.0; FOLDS]);
                for (entry, &l) in column.iter_mut().zip(&earlier[j..]) {
                    *entry = wide.plus(*entry, weight, l);
                }
            }
            let pivots = column[0];
            let scale = from_fn(|fold| match pivots[fold] > REDUNDANT * whole[fold] {
                true => pivots[fold].sqrt().recip(),
                false => 0.0,
            });
            for entry in column.iter_mut() {
                *entry = wide.plus([0.0; FOLDS], *entry, scale);
            }
            column[0] = scale;
        });
        Self { lower, size }
    }

    /// The target's coefficients on the first `count` terms alone.
    pub fn coefficients(&self, count: usize) -> Vec<Lanes> {
        let mut solved = vec![[0.0; FOLDS]; count];
        vectorized!(|wide| for j in (0..count).rev() {
            let (column, mut known) = (&self.lower[j * self.size..][..self.size], [0.0; FOLDS]);
            for (&l, &later) in column[j + 1..].iter().zip(&solved[j + 1..]) {
                known = wide.plus(known, l, later);
            }
            let rest = wide.plus(column[self.size - 1], known, [-1.0; FOLDS]);
            solved[j] = wide.plus([0.0; FOLDS], rest, column[j]);
        });
        solved
    }
}
