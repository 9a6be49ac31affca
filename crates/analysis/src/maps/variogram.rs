//! Estimates how far a map's errors are correlated.
//!
//! The data less the usual response are the truth's own deviation plus the errors. The members show
//! the variogram of the first, so what the data have beyond it is the errors'. A model is fitted to
//! that by weighted least squares, as in Cressie (1985), "Fitting variogram models by weighted
//! least squares", and a lag counts less where the members disagree.

use std::collections::{BTreeMap, HashMap};
use std::f64::consts::SQRT_2;

use assimilo_model::ObservationSet;
use assimilo_numeric::special::median;
use ndarray::ArrayView2;

use super::errors::Correlation;
use super::plane::{Plane, distance};

/// The pixels, evenly spread, from which pairs start.
const ANCHORS: usize = 2000;

/// A lag with fewer pairs says too little.
const LEAST_PAIRS: usize = 30;

/// The independent shares that are tried.
const NUGGETS: [f64; 4] = [0.0, 0.25, 0.5, 0.75];

/// The share by which the model may be off at the shortest lags. At longer ones a map has fewer
/// independent pairs, so the lag's share of the map is added.
const MODEL_ERROR: f64 = 0.05;

/// A Gaussian's standard deviation over its median absolute deviation.
const STD_A_DEVIATION: f64 = 1.4826;

/// The errors' variogram at one lag, in units of their variance.
struct Lag {
    distance: f64,
    value: f64,
    /// What the truth's own variogram may differ by from the members'.
    doubt: f64,
}

/// Sums over the pairs of one lag.
#[derive(Default)]
struct Sums {
    pairs: usize,
    distance: f64,
    data: f64,
    /// For each member, its sum and its pairs.
    members: Vec<(f64, usize)>,
}

/// From the spacing up to `longest`.
fn ladder(spacing: f64, ratio: f64, longest: f64) -> impl Iterator<Item = f64> {
    std::iter::successors(Some(spacing), move |length| Some(length * ratio))
        .take_while(move |&length| length <= longest)
}

/// With too few pixels to tell, the errors are taken for independent.
pub(super) fn estimate(
    map: &ObservationSet,
    plane: &Plane,
    responses: ArrayView2<f64>,
) -> Correlation {
    let spacing = plane.spacing();
    let lags = lags(map, plane, spacing, responses);
    let loss = |model: Correlation| -> f64 {
        let of_lag = |lag: &Lag| {
            let expected = 1.0 - model.at(lag.distance);
            let own = (MODEL_ERROR + lag.distance / plane.extent) * expected;
            let variance = own * own + lag.doubt * lag.doubt;
            (lag.value - expected).powi(2) / variance + variance.ln()
        };
        lags.iter().map(of_lag).sum()
    };
    let ranges = ladder(1.5 * spacing, SQRT_2.sqrt(), 0.5 * plane.extent);
    let models = ranges.flat_map(|range| NUGGETS.map(|nugget| Correlation { range, nugget }));
    let models = [Correlation::with_range(0.0)].into_iter().chain(models);
    let best = models.map(|model| (loss(model), model)).min_by(|a, b| a.0.total_cmp(&b.0));
    best.expect("independence at least").1
}

/// Pairs of pixels along both axes, at distances from the spacing to half the map.
fn pairs(plane: &Plane, spacing: f64) -> Vec<[usize; 2]> {
    // Pixels on a lattice then lie in the middle of their squares.
    let square = |[x, y]: [f64; 2]| plane.square([x + 0.5 * spacing, y + 0.5 * spacing], spacing);
    let pixel_in: HashMap<_, _> = plane.places.iter().map(|&at| square(at)).zip(0..).collect();
    let mut pairs = Vec::new();
    for (from, &[x, y]) in
        plane.places.iter().enumerate().step_by(plane.places.len().div_ceil(ANCHORS))
    {
        for lag in ladder(spacing, SQRT_2, 0.5 * plane.extent) {
            let ends = [[x + lag, y], [x, y + lag]].map(|end| pixel_in.get(&square(end)));
            pairs.extend(ends.into_iter().flatten().map(|&to| [from, to]));
        }
    }
    pairs.dedup();
    pairs
}

/// Medians keep a crashed or a wild member out of it.
fn lags(map: &ObservationSet, plane: &Plane, spacing: f64, responses: ArrayView2<f64>) -> Vec<Lag> {
    let (std, mut by_lag) = (map.std(), BTreeMap::<i32, Sums>::new());
    for [a, b] in pairs(plane, spacing) {
        let change = |from: f64, to: f64| to / std[b] - from / std[a];
        let changes = responses.row(a).into_iter().zip(responses.row(b));
        let changes = Vec::from_iter(changes.map(|(&from, &to)| change(from, to)));
        let usual = median(changes.iter().copied().filter(|own| own.is_finite()).collect());
        if usual.is_nan() || a == b {
            continue;
        }
        let length = distance(plane.places[a], plane.places[b]);
        let sums = by_lag.entry((2.0 * (length / spacing).log2()).round() as i32).or_default();
        sums.members.resize(changes.len(), (0.0, 0));
        (sums.pairs, sums.distance) = (sums.pairs + 1, sums.distance + length);
        sums.data += 0.5 * (change(map.values()[a], map.values()[b]) - usual).powi(2);
        for (own, change) in sums.members.iter_mut().zip(changes).filter(|own| own.1.is_finite()) {
            *own = (own.0 + 0.5 * (change - usual).powi(2), own.1 + 1);
        }
    }
    let lag = |Sums { pairs, distance, data, members }: Sums| {
        let members = members.into_iter().filter(|own| own.1 > 0);
        let members = Vec::from_iter(members.map(|(sum, pairs)| sum / pairs as f64));
        let usual = median(members.clone());
        let doubt =
            STD_A_DEVIATION * median(members.iter().map(|own| (own - usual).abs()).collect());
        let (distance, value) = (distance / pairs as f64, data / pairs as f64 - usual);
        (pairs >= LEAST_PAIRS && (value * doubt).is_finite()).then_some(Lag {
            distance,
            value,
            doubt,
        })
    };
    by_lag.into_values().filter_map(lag).collect()
}
