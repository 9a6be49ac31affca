//! One histogram, as a map between its values and standard normal scores.

use assimilo_numeric::special::{normal_cdf, normal_quantile};

/// The scores of neighbouring knots are at least this far apart.
const SPACING: f64 = 0.02;

/// A value that has this share of the sample, such as a facies code or a cut-off, gets a flat step.
const ATOM: f64 = 0.005;

/// So does every value of a sample that has no more than this many.
const MOST_CODES: usize = 64;

/// Piecewise linear through knots that ascend in both.
#[derive(Clone)]
pub(in crate::iteration) struct Table {
    pub scores: Vec<f64>,
    pub values: Vec<f64>,
}

impl Table {
    pub fn of(mut sample: Vec<f64>) -> Self {
        sample.sort_unstable_by(f64::total_cmp);
        let count = sample.len() as f64;
        let score = |rank: f64| normal_quantile(rank.clamp(0.5, count - 0.5) / count);
        let (mut table, mut below) = (Self { scores: Vec::new(), values: Vec::new() }, 0.0);
        let (mut next_rank, is_discrete) =
            (0.0, sample.chunk_by(|a, b| a == b).count() <= MOST_CODES);
        for ties in sample.chunk_by(|a, b| a == b) {
            let (size, value) = (ties.len() as f64, ties[0]);
            let ranks: &[f64] = if is_discrete || size >= (ATOM * count).max(2.0) {
                &[below, below + size]
            } else if below + size >= next_rank || below + size == count {
                &[below + 0.5 * size]
            } else {
                &[]
            };
            for &rank in ranks {
                table.scores.push(score(rank));
                table.values.push(value);
                next_rank = count * normal_cdf(score(rank) + SPACING);
            }
            below += size;
        }
        table
    }

    /// Never beyond the sample's range, so that signs and limits hold.
    pub fn value(&self, score: f64) -> f64 {
        interpolate(&self.scores, &self.values, score)
    }

    /// The lowest and the highest score of a value, which differ for an atom.
    pub fn scores(&self, value: f64) -> (f64, f64) {
        let first = self.values.partition_point(|&knot| knot < value);
        if self.values.get(first + 1) == Some(&value) {
            return (self.scores[first], self.scores[first + 1]);
        }
        let score = interpolate(&self.values, &self.scores, value);
        (score, score)
    }
}

fn interpolate(from: &[f64], to: &[f64], x: f64) -> f64 {
    match from.partition_point(|&knot| knot <= x) {
        0 => to[0],
        above if above == from.len() => to[above - 1],
        above => {
            let share = (x - from[above - 1]) / (from[above] - from[above - 1]);
            to[above - 1] + share * (to[above] - to[above - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_stay_codes_and_other_values_come_back() {
        let codes = Table::of((0..1000).map(|k| if k < 300 { 1.0 } else { 4.0 }).collect());
        let threshold = normal_quantile(0.3);
        assert_eq!(
            [-9.0, threshold - 1e-6, threshold + 1e-6, 9.0].map(|z| codes.value(z)),
            [1., 1., 4., 4.]
        );
        assert_eq!(codes.scores(4.0).0, threshold);

        let skewed = Table::of((0..1000).map(|k| (f64::from(k) / 100.0).exp()).collect());
        for value in [1.0, 1.7, 300.0, 20_000.0] {
            assert!((skewed.value(skewed.scores(value).0) / value - 1.0).abs() < 1e-12);
        }
    }
}
