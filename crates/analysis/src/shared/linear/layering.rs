//! How unlike a column's layers are, which no average shows.
//!
//! Layers conduct side by side, so of two columns with one mean the more varied takes more water,
//! and takes it sooner. To second order that adds a term in half the sum of the squared *contrasts*,
//! each site less its column's mean. The term's gradient is the contrast itself, so every member has
//! a sensitivity of its own: to bring water sooner, it sharpens the layering that it already has.

use std::ops::Range;

use assimilo_numeric::dense::Real;
use assimilo_numeric::lanes::Lanes;
use assimilo_numeric::simd::prefetch;
use assimilo_numeric::vectorized;
use ndarray::Array2;

use super::pyramid::Pyramid;
use crate::shared::field::Sample;

const FETCH_AHEAD: usize = 16;

/// The columns of all layered fields.
#[derive(Default)]
pub(super) struct Columns {
    /// Each site's column, or `u32::MAX`.
    of_site: Vec<u32>,
    /// 1 over each column's number of sites.
    shares: Vec<f64>,
}

impl Columns {
    pub fn new(samples: &[Sample<f32>], pyramids: &[Pyramid]) -> Self {
        let mut columns = Self::default();
        for (field, sample) in samples.iter().enumerate() {
            let first = columns.of_site.len();
            columns.of_site.resize(first + sample.std.len(), u32::MAX);
            let tier = pyramids.get(field).and_then(|p| Some(&p.tiers[p.columns?].weights));
            for (tier, column) in tier.iter().flat_map(|t| (0..t.rows()).map(move |row| (t, row))) {
                let sites = tier.row(column).map(|(site, _)| first + site);
                sites.clone().for_each(|site| columns.of_site[site] = columns.shares.len() as u32);
                columns.shares.push((sites.count() as f64).recip());
            }
        }
        columns
    }

    /// Overwrites values at the sites with their contrasts, which are 0 outside any column.
    pub fn contrast<S: Real, const N: usize>(&self, x: &mut [Lanes<S, N>]) {
        let mut sums = vec![Lanes::<S, N>::default(); self.shares.len()];
        vectorized!({
            for (x, &column) in x.iter().zip(&self.of_site) {
                if let Some(sum) = sums.get_mut(column as usize) {
                    sum.add_scaled(self.shares[column as usize], x);
                }
            }
            for (x, &column) in x.iter_mut().zip(&self.of_site) {
                match sums.get(column as usize) {
                    Some(mean) => x.add_scaled(-1.0, mean),
                    None => *x = Lanes::default(),
                }
            }
        })
    }
}

/// A weighted sum of ensembles, each of which has an array for every field, standardised as the
/// samples are.
#[derive(Clone, Copy)]
pub(super) struct Blend<'a> {
    pub samples: &'a [Sample<'a, f32>],
    pub parts: &'a [(f64, &'a [&'a Array2<f32>])],
    /// Whether the samples' means are added, which makes it members and not a change of them.
    pub absolute: bool,
}

impl Blend<'_> {
    /// Writes these members' values, in the fields' own units, to the first rows of `x`.
    pub fn write<S: Real, const N: usize>(&self, members: Range<usize>, x: &mut [Lanes<S, N>]) {
        let mut rest = x;
        for (field, sample) in self.samples.iter().enumerate() {
            let own;
            (own, rest) = rest.split_at_mut(sample.std.len());
            let n = sample.anomalies.ncols();
            let parts = self.parts.iter().map(|(weight, arrays)| {
                (*weight, arrays[field].as_slice().expect("rows are contiguous"))
            });
            let parts: Vec<_> = parts.collect();
            vectorized!(for (site, x) in own.iter_mut().enumerate() {
                let mut sum = Lanes::<f64, N>::default();
                for (weight, values) in &parts {
                    // Rows are too far apart for the processor to see the next one coming.
                    let later =
                        values.as_ptr().wrapping_add((site + FETCH_AHEAD) * n + members.start);
                    prefetch(later);
                    prefetch(later.wrapping_add(members.len() - 1));
                    let values = &values[site * n..][members.clone()];
                    sum.0.iter_mut().zip(values).for_each(|(to, &z)| *to += weight * f64::from(z));
                }
                let mean = if self.absolute { sample.mean[site] } else { 0.0 };
                *x = Lanes(sum.0.map(|z| S::of(mean + sample.std[site] * z)));
            })
        }
    }
}

/// Multiplies site by site and lane by lane.
pub(super) fn multiply<S: Real, const N: usize>(x: &mut [Lanes<S, N>], by: &[Lanes<S, N>]) {
    vectorized!(for (x, by) in x.iter_mut().zip(by) {
        x.0.iter_mut().zip(&by.0).for_each(|(x, &by)| *x *= by);
    })
}
