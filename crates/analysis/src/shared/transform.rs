//! The scale on which a group is updated, and the bounds that it must keep.

use assimilo_model::{Dtype, Result, fail};
use assimilo_numeric::special::{normal_cdf, normal_quantile};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A change of scale that makes a parameter more nearly Gaussian.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Transform {
    /// The natural logarithm, for positive values.
    Log,
    /// The base-10 logarithm, for positive values.
    Log10,
    /// The log-odds of the place between the group's bounds, which default to 0 and 1.
    Logit,
    /// Each cell's members are mapped by rank to standard normal scores.
    NormalScore,
    /// For ordered codes, such as facies: as `normal_score`, and back to the nearest of the codes that
    /// the cell's members have.
    Discrete,
}

/// Limits on a group's values, on the group's own scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Bounds {
    /// The lowest value allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    /// The highest value allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
}

impl Bounds {
    pub(crate) fn check(self) -> Result<()> {
        let (min, max) = (self.min.unwrap_or(f64::MIN), self.max.unwrap_or(f64::MAX));
        if !(min.is_finite() && max.is_finite() && min < max) {
            fail!(InvalidOption, "the bounds are {min:e} and {max:e}; min must be below max");
        }
        Ok(())
    }

    /// The outermost values of this precision that lie within the bounds.
    pub(crate) fn representable(self, dtype: Dtype) -> (f64, f64) {
        let (min, max) = (self.min.unwrap_or(f64::NEG_INFINITY), self.max.unwrap_or(f64::INFINITY));
        if dtype == Dtype::F64 {
            return (min, max);
        }
        let (low, high) = (min as f32, max as f32);
        let low = if f64::from(low) < min { low.next_up() } else { low };
        let high = if f64::from(high) > max { high.next_down() } else { high };
        (low.into(), high.into())
    }

    fn interval(self) -> (f64, f64) {
        (self.min.unwrap_or(0.0), self.max.unwrap_or(1.0))
    }
}

/// A value on a logit bound, where clipping or round-off may have put it, is taken to lie this
/// share of the interval inside.
const LOGIT_MARGIN: f64 = 1e-7;

/// A tail is cut off if its values rise at less than this share of the middle's slope. A uniform
/// distribution's have 0.35 of it.
const SHORT_TAIL: f64 = 0.5;

impl Transform {
    /// The first value that the transform is not defined for, and what it should have been.
    pub(crate) fn misfit(self, bounds: Bounds, row: &[f64]) -> Option<(usize, String)> {
        let (low, high) = bounds.interval();
        match self {
            Self::Log | Self::Log10 => {
                Some((row.iter().position(|&x| x <= 0.0)?, "positive".to_owned()))
            }
            Self::Logit => {
                // The slack admits a bound that was rounded outwards to single precision.
                let slack = f64::from(f32::EPSILON) * low.abs().max(high.abs());
                let outside = |x: &f64| !(low < high && (low - slack..=high + slack).contains(x));
                Some((row.iter().position(outside)?, format!("between {low} and {high}")))
            }
            Self::NormalScore | Self::Discrete => None,
        }
    }

    /// Maps one cell's members to the scale of the update.
    pub(crate) fn forward(self, bounds: Bounds, row: &mut [f64]) {
        let (low, high) = bounds.interval();
        match self {
            Self::Log => row.iter_mut().for_each(|x| *x = x.ln()),
            Self::Log10 => row.iter_mut().for_each(|x| *x = x.log10()),
            Self::Logit => row.iter_mut().for_each(|x| {
                let share = ((*x - low) / (high - low)).clamp(LOGIT_MARGIN, 1.0 - LOGIT_MARGIN);
                *x = (share / (1.0 - share)).ln();
            }),
            Self::NormalScore | Self::Discrete => {
                let table = Scores::of(row);
                row.iter_mut().for_each(|x| *x = interpolate(&table.values, &table.scores, *x));
            }
        }
    }

    /// Maps one cell's updated members back, given its prior members on their own scale.
    pub(crate) fn inverse(self, bounds: Bounds, prior: &[f64], row: &mut [f64]) {
        let (low, high) = bounds.interval();
        match self {
            Self::Log => row.iter_mut().for_each(|x| *x = x.exp()),
            Self::Log10 => row.iter_mut().for_each(|x| *x = 10_f64.powf(*x)),
            Self::Logit => {
                row.iter_mut().for_each(|x| *x = low + (high - low) / (1.0 + (-*x).exp()))
            }
            Self::NormalScore => {
                let table = Scores::of(prior);
                row.iter_mut().for_each(|z| *z = table.value(*z));
            }
            Self::Discrete => {
                let table = Scores::of(prior);
                row.iter_mut().for_each(|z| *z = table.code(*z));
            }
        }
    }

    /// The bounds that keep stored values where the next step can transform them again.
    pub(crate) fn limits(self, bounds: Bounds, dtype: Dtype) -> Bounds {
        let (low, high) = bounds.interval();
        let tiny = if dtype == Dtype::F32 { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE };
        match self {
            Self::Log | Self::Log10 => Bounds { min: Some(low.max(tiny)), ..bounds },
            Self::Logit => Bounds { min: Some(low), max: Some(high) },
            Self::NormalScore | Self::Discrete => bounds,
        }
    }
}

/// One cell's distinct values, ascending, and the normal score of each one's mid-rank.
struct Scores {
    values: Vec<f64>,
    scores: Vec<f64>,
    /// How many members have each value.
    counts: Vec<usize>,
}

impl Scores {
    fn of(row: &[f64]) -> Self {
        let mut sorted = row.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        let mut below = 0.0;
        let (values, scores) = (sorted.chunk_by(|a, b| a == b))
            .map(|ties| {
                let count = ties.len() as f64;
                below += count;
                (ties[0], normal_quantile((below - 0.5 * count) / row.len() as f64))
            })
            .unzip();
        let counts = sorted.chunk_by(|a, b| a == b).map(<[f64]>::len).collect();
        Self { values, scores, counts }
    }

    /// The value whose share of the members holds this score.
    fn code(&self, score: f64) -> f64 {
        let mut rank = normal_cdf(score) * self.counts.iter().sum::<usize>() as f64;
        let passed = self.counts.iter().take_while(|&&count| {
            rank -= count as f64;
            rank > 0.0
        });
        self.values[passed.count().min(self.values.len() - 1)]
    }

    /// Beyond the members it goes on at their overall slope, which is steadier than that of the
    /// outermost pair, and levels off before any limit that they evidently keep to.
    fn value(&self, score: f64) -> f64 {
        let last = self.values.len() - 1;
        let (end, outward) = match score {
            _ if score < self.scores[0] => (0, -1.0),
            _ if score > self.scores[last] => (last, 1.0),
            _ => return interpolate(&self.scores, &self.values, score),
        };
        let slope = |a: usize, b: usize| {
            (self.values[a] - self.values[b]) / (self.scores[a] - self.scores[b])
        };
        let (edge, way) = (self.values[end], slope(0, last) * (score - self.scores[end]).abs());
        let is_fraction = self.values[0] >= 0.0 && self.values[last] <= 1.0;
        let limits = [Some(0.0), is_fraction.then_some(1.0)].into_iter().flatten();
        let ahead = limits.map(|limit| (limit - edge) * outward).filter(|room| *room >= 0.0);
        let mut room = ahead.fold(f64::INFINITY, f64::min);
        let (depth, inner) = (last / 6, end.abs_diff(last / 6));
        if self.counts[end] > 1 {
            room = 0.0;
        } else if depth >= 4 && slope(end, inner) < SHORT_TAIL * slope(last / 4, 3 * last / 4) {
            // Members that crowd towards an end have a limit about one spacing beyond it.
            room = room.min((edge - self.values[inner]).abs() / depth as f64);
        }
        edge + outward * if room.is_finite() { room * way / (room + way) } else { way }
    }
}

/// Piecewise linear through at least two knots. Beyond them it goes on at the overall slope.
fn interpolate(from: &[f64], to: &[f64], x: f64) -> f64 {
    let last = from.len() - 1;
    let (anchor, other) = match from.partition_point(|&knot| knot <= x) {
        0 => (0, last),
        above if above > last => (last, 0),
        above => (above - 1, above),
    };
    to[anchor] + (x - from[anchor]) * (to[other] - to[anchor]) / (from[other] - from[anchor])
}
