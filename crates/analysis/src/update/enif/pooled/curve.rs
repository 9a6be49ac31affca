//! Correlation as a function of anisotropic distance, fitted to pairs of sites.
//!
//! The curve is a mixture of Gaussians of all widths. That assumes no shape, since every correlation
//! function that is valid in all dimensions is such a mixture (Schoenberg 1938), and it keeps every
//! matrix positive definite.

use assimilo_model::MAX_AXES;
use assimilo_numeric::{dense, nonnegative, small};
use ndarray::{Array1, Array2};

use crate::shared::order::{Lag, Metric};

/// Squared distances are binned and tabulated by their leading bits, with 2 bins and 32 entries in
/// each doubling.
const BIN_SHIFT: u32 = f64::MANTISSA_DIGITS - 2;
const TABLE_SHIFT: u32 = f64::MANTISSA_DIGITS - 6;

/// Squared distances span at most this many doublings.
const OCTAVES: i32 = 48;

/// The most that one step multiplies a squared length by, as a logarithm.
const LONGEST_STEP: f64 = 1.5;

/// The terms of a symmetric matrix.
const TERMS: usize = MAX_AXES * (MAX_AXES + 1) / 2;

/// Two sites: the vector between them, and 1 less their members' correlation.
#[derive(Clone, Copy)]
pub(super) struct Pair {
    pub lag: Lag,
    pub unlikeness: f64,
}

#[derive(Clone)]
pub(super) struct Curve {
    pub metric: Metric,
    /// The bits of the squared distance at the table's first entry.
    start: u64,
    /// 1 less the correlation.
    table: Vec<f64>,
}

impl Curve {
    /// Fits the curve and the metric in turn. `None` if no pair has a length.
    pub fn fit(pairs: &[Pair], metric: Metric, axes: usize, steps: usize) -> Option<Self> {
        let mut curve = Self::along(pairs, metric.triangular())?;
        for _ in 0..steps {
            let Some(metric) = curve.better_metric(pairs, axes) else { break };
            curve = Self::along(pairs, metric)?;
        }
        Some(curve)
    }

    /// 1 less the correlation at a squared distance.
    #[inline(always)]
    pub fn at(&self, squared: f64) -> f64 {
        let last = (self.table.len() as u64 - 2) << TABLE_SHIFT;
        let bits = squared.to_bits().saturating_sub(self.start).min(last);
        let share = (bits & ((1 << TABLE_SHIFT) - 1)) as i64 as f64 / (1_u64 << TABLE_SHIFT) as f64;
        let (below, above) = (
            self.table[(bits >> TABLE_SHIFT) as usize],
            self.table[(bits >> TABLE_SHIFT) as usize + 1],
        );
        below + share * (above - below)
    }

    /// Fits the mixture by relative least squares, and tabulates it.
    fn along(pairs: &[Pair], metric: Metric) -> Option<Self> {
        let squares: Vec<f64> = pairs.iter().map(|pair| squared(metric.apply(pair.lag))).collect();
        let lengths = || squares.iter().copied().filter(|square| square.is_normal());
        // Two parents are at most twice as far apart as either is from their site.
        let end = (lengths().reduce(f64::max)?.log2().ceil() as i32 + 2).clamp(-900, 900);
        let first =
            (lengths().reduce(f64::min)?.log2().floor() as i32).clamp(end - OCTAVES, end) - 2;
        let (start, octaves) = (f64::from(first).exp2().to_bits(), (end - first) as usize);
        // The number of pairs, and the sums of their squared distances and of their unlikeness.
        let mut bins = vec![[0.0; 3]; 2 * octaves];
        for (pair, square) in pairs.iter().zip(&squares) {
            let at = (square.to_bits().saturating_sub(start) >> BIN_SHIFT) as usize;
            let bin = &mut bins[at.min(2 * octaves - 1)];
            *bin = [bin[0] + 1.0, bin[1] + square, bin[2] + pair.unlikeness];
        }
        bins.retain(|bin| bin[0] > 0.0);

        // A nugget, the Gaussians, and a part that never decays.
        let gaussians = (first..=end + 2).map(|octave| f64::from(octave).exp2());
        let widths: Vec<f64> = [0.0].into_iter().chain(gaussians).chain([f64::INFINITY]).collect();
        let rise = |squared: f64, width: f64| {
            if width == 0.0 { 1.0 } else { -(-squared / width).exp_m1() }
        };
        // The last row makes the shares sum to 1.
        let mut design = Array2::from_elem((bins.len() + 1, widths.len()), 1e4);
        let mut target = Array1::from_elem(bins.len() + 1, 1e4);
        for (row, &[count, squared, unlikeness]) in bins.iter().enumerate() {
            let (squared, unlikeness) = (squared / count, unlikeness / count);
            let weight = count.sqrt() / unlikeness.max(1e-5);
            target[row] = weight * unlikeness;
            let terms = design.row_mut(row).into_iter().zip(&widths);
            terms.for_each(|(x, &width)| *x = weight * rise(squared, width));
        }
        let shares = nonnegative::least_squares(design.view(), target.view());
        let total = shares.sum().max(1.0);
        let at = |entry: u64| {
            let squared = f64::from_bits(start + (entry << TABLE_SHIFT));
            let used = shares.iter().zip(&widths).filter(|(share, _)| **share > 0.0);
            used.map(|(share, &width)| share / total * rise(squared, width)).sum()
        };
        Some(Self { metric, start, table: (0..=32 * octaves as u64 + 1).map(at).collect() })
    }

    /// A Gauss-Newton step on the pairs' relative errors, in the logarithm of the metric.
    fn better_metric(&self, pairs: &[Pair], axes: usize) -> Option<Metric> {
        let terms: Vec<_> = (0..axes).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
        let (size, mut normal, mut step) = (terms.len(), [0.0; TERMS * TERMS], [0.0; TERMS]);
        for pair in pairs {
            let lag = self.metric.apply(pair.lag);
            let (square, mut slopes) = (squared(lag), [0.0; TERMS]);
            let expected = self.at(square);
            let slope = (self.at(1.25 * square) / expected - 1.0) / (0.25 * square);
            if slope.is_finite() {
                let error = (pair.unlikeness / expected - 1.0).min(3.0);
                for (at, &(i, j)) in terms.iter().enumerate() {
                    slopes[at] = slope * lag[i] * lag[j] * if i == j { 1.0 } else { 2.0 };
                    step[at] += slopes[at] * error;
                    (0..=at)
                        .for_each(|other| normal[at * size + other] += slopes[at] * slopes[other]);
                }
            }
        }
        // A direction that few pairs span stays as it is.
        (0..size).for_each(|at| normal[at * (size + 1)] += 1.0);
        small::factorize(&mut normal[..size * size], size).then_some(())?;
        small::forward(&normal, size, &mut step[..size]);
        small::backward(&normal, size, &mut step[..size]);
        let mut logarithm = Array2::zeros((MAX_AXES, MAX_AXES));
        terms.iter().zip(step).for_each(|(&(i, j), value)| logarithm[[i, j]] = value);
        let (values, vectors) = dense::eigen(logarithm.view())?;
        let roots = values.mapv(|value| (0.5 * value.clamp(-LONGEST_STEP, LONGEST_STEP)).exp());
        let root = (&vectors * &roots).dot(&vectors.t());
        let entry = |i: usize, j: usize| {
            (0..MAX_AXES).map(|k| root[[i, k]] * self.metric.matrix[k][j]).sum()
        };
        Some(Metric { matrix: std::array::from_fn(|i| std::array::from_fn(|j| entry(i, j))) })
    }
}

#[inline(always)]
pub(super) fn squared(lag: Lag) -> f64 {
    (lag[0] * lag[0] + lag[1] * lag[1]) + (lag[2] * lag[2] + lag[3] * lag[3])
}
