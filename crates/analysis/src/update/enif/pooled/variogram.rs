//! Pools correlations among scattered points by distance.
//!
//! No two pairs share a lag here, so a curve is fitted: a mixture of Gaussians of all widths. That
//! assumes no shape, since every correlation function that is valid in all dimensions is such a
//! mixture (Schoenberg 1938), and it keeps every matrix positive definite.

use std::collections::BTreeMap;

use assimilo_model::Points;
use assimilo_numeric::nonnegative;
use ndarray::{Array1, Array2};
use serde_json::Value;

use super::{Classes, Pool, correlation};
use crate::shared::order::{Metric, Pattern};
use crate::update::enif::local::Local;

/// Sites sampled from each level, and from each region.
const SAMPLE: usize = 1000;

/// Bins and table entries in each doubling of the squared distance.
const BINS: f64 = 2.0;
const TABLE: f64 = 32.0;

/// Squared distances span at most this many doublings.
const OCTAVES: f64 = 48.0;

const MAX_CLASSES: usize = 1024;

pub(super) struct Variogram<'a> {
    points: &'a Points,
    metric: Metric,
    classes: Classes<'a>,
    /// The base-2 logarithm of the squared distance at the tables' first entry.
    start: f64,
    /// For each class, 1 less the correlation; empty if it had no pairs.
    tables: Vec<Vec<f64>>,
}

/// Over the pairs of one class at about one distance: their number, and the sums of their squared
/// distances and of 1 less their correlations.
type Bin = [f64; 3];

impl<'a> Variogram<'a> {
    /// A curve has few parameters and thousands of pairs, so one fit serves every fold.
    pub fn fit(
        points: &'a Points,
        metric: Metric,
        regions: Option<&'a [u32]>,
        pattern: &Pattern,
        anomalies: &Array2<f32>,
    ) -> Option<Self> {
        let classes = Some(Classes::new(regions)).filter(|classes| classes.count <= MAX_CLASSES)?;
        let mut variogram = Self { points, metric, classes, start: 0.0, tables: Vec::new() };
        let mut pairs = Vec::new();
        for level in 0..pattern.levels.len() {
            for step in pattern.sample(level, SAMPLE * classes.count.min(16)) {
                let site = pattern.order[step];
                pairs.extend(pattern.parents(step).iter().map(|&parent| {
                    let gamma = 1.0 - correlation(anomalies, site as usize, parent as usize);
                    (classes.of(site, parent), variogram.squared_distance(site, parent), gamma)
                }));
            }
        }
        let logs = || pairs.iter().filter(|pair| pair.1 > 0.0).map(|pair| pair.1.log2());
        // Two parents are at most twice as far apart as either is from their site.
        let end = logs().reduce(f64::max)? + 2.0;
        variogram.start = logs().fold(end, f64::min).max(end - OCTAVES) - 2.0;
        let mut bins = vec![BTreeMap::<u32, Bin>::new(); classes.count];
        for (class, squared, gamma) in pairs {
            let bin =
                bins[class].entry((BINS * (squared.log2() - variogram.start)) as u32).or_default();
            *bin = [bin[0] + 1.0, bin[1] + squared, bin[2] + gamma];
        }
        let table = |bins: BTreeMap<u32, Bin>| {
            tabulate(&bins.into_values().collect::<Vec<_>>(), variogram.start, end)
        };
        variogram.tables = bins.into_iter().map(table).collect();
        Some(variogram)
    }

    fn squared_distance(&self, a: u32, b: u32) -> f64 {
        self.metric.apply(self.points.lag(a as usize, b as usize)).iter().map(|x| x * x).sum()
    }
}

/// Fits the mixture by relative least squares, and tabulates it.
fn tabulate(bins: &[Bin], start: f64, end: f64) -> Vec<f64> {
    if bins.is_empty() {
        return Vec::new();
    }
    // A nugget, the Gaussians, and a part that never decays.
    let gaussians = (0..=(end - start) as i32 + 2).map(|octave| (start + f64::from(octave)).exp2());
    let widths: Vec<f64> = [0.0].into_iter().chain(gaussians).chain([f64::INFINITY]).collect();
    let rise =
        |squared: f64, width: f64| if width == 0.0 { 1.0 } else { -(-squared / width).exp_m1() };
    // The last row makes the shares sum to 1.
    let (mut design, mut target) = (
        Array2::from_elem((bins.len() + 1, widths.len()), 1e4),
        Array1::from_elem(bins.len() + 1, 1e4),
    );
    for (row, &[count, squared, gamma]) in bins.iter().enumerate() {
        let (squared, gamma) = (squared / count, gamma / count);
        let weight = count.sqrt() / gamma.max(1e-5);
        target[row] = weight * gamma;
        design
            .row_mut(row)
            .iter_mut()
            .zip(&widths)
            .for_each(|(x, &width)| *x = weight * rise(squared, width));
    }
    let shares = nonnegative::least_squares(design.view(), target.view());
    let total = shares.sum().max(1.0);
    let at = |entry: u32| {
        let squared = (start + f64::from(entry) / TABLE).exp2();
        shares.iter().zip(&widths).map(|(share, &width)| share / total * rise(squared, width)).sum()
    };
    (0..=((end - start) * TABLE) as u32 + 1).map(at).collect()
}

impl Pool for Variogram<'_> {
    fn windows(&self) -> Vec<Value> {
        vec!["all".into()]
    }

    fn add_to(
        &self,
        local: &mut Local,
        sites: &[u32],
        _: usize,
        _: Option<usize>,
        weight: f64,
    ) -> bool {
        for (i, &a) in sites.iter().enumerate() {
            for (entry, &b) in local.row(i).iter_mut().zip(sites).skip(i + 1) {
                let table = &self.tables[self.classes.of(a, b)];
                let Some(last) = table.len().checked_sub(2) else { return false };
                let at = (TABLE * (self.squared_distance(a, b).log2() - self.start))
                    .clamp(0.0, last as f64);
                let (below, above) = (table[at as usize], table[at as usize + 1]);
                *entry += weight * (1.0 - below - at.fract() * (above - below));
            }
        }
        true
    }
}
