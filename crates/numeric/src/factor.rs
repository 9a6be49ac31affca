//! A Gaussian as a sequence of sparse regressions, which is a triangular factor of its precision.

use sprs::CsMat;

use super::cholesky::SparseCholesky;
use super::lanes::Lanes;
use super::simd::{prefetch, widest};
use crate::vectorized;

/// Parents lie all over a large array, so they are fetched this many entries before their turn.
const FETCH_AHEAD: isize = 96;

/// Smaller arrays stay in the cache.
const CACHED_BYTES: usize = 1 << 21;

/// Step t draws site `order[t]` as the weighted sum of its parents, which are earlier sites, plus
/// noise of variance `variances[t]`. With B the weights and D the variances, the precision is
/// (I - B)^T D^-1 (I - B), so both it and the covariance act in time linear in the entries.
#[derive(Clone, Debug, Default)]
pub struct Factor {
    pub order: Vec<u32>,
    /// Step t's entries of `parents` and `weights` are `starts[t]..starts[t + 1]`.
    pub starts: Vec<u64>,
    pub parents: Vec<u32>,
    pub weights: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Factor {
    /// Independent sites of unit variance.
    pub fn identity(sites: usize) -> Self {
        let (order, starts) = ((0..sites as u32).collect(), vec![0; sites + 1]);
        Self { order, starts, variances: vec![1.0; sites], ..Default::default() }
    }

    /// The exact factor of a precision: its Cholesky factor, read from the last column back.
    pub fn of_precision(cholesky: &SparseCholesky) -> Self {
        let eliminated = cholesky.order();
        let (mut factor, mut pivot) = (Self::default(), 1.0);
        cholesky.for_each_entry(|row, column, value| {
            if row == column {
                pivot = value;
                factor.order.push(eliminated[row] as u32);
                factor.starts.push(factor.parents.len() as u64);
                factor.variances.push(value.powi(-2));
            } else {
                factor.parents.push(eliminated[row] as u32);
                factor.weights.push(-value / pivot);
            }
        });
        let entries = factor.parents.len() as u64;
        factor.starts.push(entries);
        factor.starts = factor.starts.iter().rev().map(|start| entries - start).collect();
        factor.order.reverse();
        factor.parents.reverse();
        factor.weights.reverse();
        factor.variances.reverse();
        factor
    }

    /// The number of sites.
    #[expect(clippy::len_without_is_empty, reason = "nothing asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.order.len()
    }

    #[inline(always)]
    pub fn range(&self, step: usize) -> std::ops::Range<usize> {
        self.starts[step] as usize..self.starts[step + 1] as usize
    }

    /// A step's parents and their weights.
    #[inline(always)]
    pub fn row(&self, step: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let parents = self.parents[self.range(step)].iter().map(|&parent| parent as usize);
        parents.zip(self.weights[self.range(step)].iter().copied())
    }

    /// Overwrites the first `len` rows of x with the covariance times them.
    pub fn covariance_times(&self, x: &mut [Lanes]) {
        let fetched = if size_of_val(x) > CACHED_BYTES { &self.parents[..] } else { &[] };
        let start = x.as_ptr();
        let row = |step: usize, ahead: isize| {
            let range = self.range(step);
            let entries = self.parents[range.clone()].iter().zip(&self.weights[range.clone()]);
            entries.zip(range).map(move |((&parent, &weight), at)| {
                if let Some(&later) = fetched.get(at.wrapping_add_signed(ahead)) {
                    prefetch(start.wrapping_add(later as usize));
                }
                (parent as usize, weight)
            })
        };
        widest!(|_| {
            for (step, &site) in self.order.iter().enumerate().rev() {
                x[site as usize].flushed().scatter(row(step, -FETCH_AHEAD), x);
            }
            for (step, &site) in self.order.iter().enumerate() {
                let noise = x[site as usize].scaled(self.variances[step]);
                x[site as usize] = noise.gather(row(step, FETCH_AHEAD), x).flushed();
            }
        })
    }

    /// Adds the precision times x to `out`.
    pub fn add_precision_times(&self, x: &[Lanes], out: &mut [Lanes]) {
        vectorized!(for (step, &site) in self.order.iter().enumerate() {
            let misfit = x[site as usize].scaled(-1.0).gather(self.row(step), x);
            let misfit = misfit.scaled(self.variances[step].recip());
            out[site as usize].add_scaled(-1.0, &misfit);
            misfit.scatter(self.row(step), out);
        })
    }

    /// C, in compressed rows, among these sites: C^T C is their precision, given any parents that
    /// they have elsewhere.
    pub fn root(&self, sites: std::ops::Range<usize>) -> CsMat<f64> {
        let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
        let mut entries = Vec::new();
        for step in (0..self.len()).filter(|&step| sites.contains(&(self.order[step] as usize))) {
            entries.clear();
            entries.extend(self.row(step).chain([(self.order[step] as usize, -1.0)]));
            entries.retain(|entry| sites.contains(&entry.0));
            entries.sort_unstable_by_key(|entry| entry.0);
            columns.extend(entries.iter().map(|entry| entry.0 - sites.start));
            values.extend(entries.iter().map(|entry| -entry.1 / self.variances[step].sqrt()));
            starts.push(columns.len());
        }
        CsMat::new((sites.len(), sites.len()), starts, columns, values)
    }

    /// An approximate factor, with the same parents, of the precision plus a diagonal.
    ///
    /// This is incomplete Cholesky (Schäfer, Katzfuss and Owhadi 2021, "Sparse Cholesky
    /// factorization by Kullback-Leibler minimization") run on the difference from this factor.
    /// Only parts of the difference are dropped, so a zero diagonal changes nothing, and keeping
    /// the difference's diagonal from going negative rules out a breakdown.
    pub fn with_diagonal(&self, mut diagonal: Vec<f64>) -> Self {
        let mut step_of = vec![0; self.len()];
        self.order
            .iter()
            .enumerate()
            .for_each(|(step, &site)| step_of[site as usize] = step as u32);
        // Until its step is reached, a row of `weights` holds that row of the difference.
        let mut new = Self { weights: vec![0.0; self.weights.len()], ..self.clone() };
        let mut scaled = vec![(0.0, 0.0); self.len()];
        for step in (0..self.len()).rev() {
            let old_pivot = self.variances[step].recip();
            let pivot = old_pivot + diagonal[self.order[step] as usize].max(0.0);
            let (old_root, root) = (old_pivot.sqrt(), pivot.sqrt());
            new.variances[step] = pivot.recip();
            for (weight, (parent, old)) in
                new.weights[self.range(step)].iter_mut().zip(self.row(step))
            {
                *weight = (old * old_pivot - *weight) / pivot;
                scaled[parent] = (old * old_root, *weight * root);
            }
            for (parent, _) in self.row(step) {
                let ((old, now), range) = (scaled[parent], self.range(step_of[parent] as usize));
                diagonal[parent] += old * old - now * now;
                for (entry, &other) in
                    new.weights[range.clone()].iter_mut().zip(&self.parents[range])
                {
                    *entry += old * scaled[other as usize].0 - now * scaled[other as usize].1;
                }
            }
            self.row(step).for_each(|(parent, _)| scaled[parent] = (0.0, 0.0));
        }
        new
    }
}
