//! Observations that read the same rock, as a well's reports do, and the few shapes that they take.

use std::collections::HashMap;

use assimilo_numeric::{dense, small};
use ndarray::{Array1, Array2, ArrayView2, Axis, s};

use crate::shared::data::Data;

/// The correlation at which a row joins a series, if a key or a location already puts it there.
const VOUCHED_FOR: f64 = 0.5;

/// The same where nothing does.
const ALIKE: f64 = 0.8;

/// A row is compared with no more than this many of the series before it.
const LATEST: usize = 256;

/// A shape with less variance than this, in units of the errors', tells nothing.
pub(crate) const NEGLIGIBLE_VARIANCE: f64 = 1e-3;

/// Nor is any shape left out that has this share of a series' variance: many weak ones add up.
pub(crate) const NEGLIGIBLE_SHARE: f64 = 1e-3;

/// Sorts these rows into series. Rows are together if they share both a location and the part of
/// their keys before the time; short of that, their `centred` responses must agree.
pub(crate) fn find(data: &Data, rows: &[usize], centred: ArrayView2<f64>) -> Vec<Vec<usize>> {
    let by_chance = (3.0 / (centred.ncols() as f64).sqrt()).min(0.99);
    let mut series = Vec::<Vec<usize>>::new();
    let mut buckets = HashMap::<_, Vec<(usize, Vec<f64>)>>::new();
    for &row in rows {
        let (set, own) = data.origin[row];
        let name = set.keys().and_then(|keys| Some(keys[own].rsplit_once('@')?.0));
        let place = data.location(row).map(|place| place.mapv(f64::to_bits));
        let least = match (name.is_some(), place.is_some()) {
            (true, true) => 0.0,
            (false, false) => ALIKE.max(by_chance),
            _ => VOUCHED_FOR.max(by_chance),
        };
        let length = centred.row(row).dot(&centred.row(row)).sqrt().max(f64::MIN_POSITIVE);
        let unit: Vec<f64> = centred.row(row).iter().map(|y| y / length).collect();
        let leaders = buckets.entry((set.name(), name, place)).or_default();
        let latest = leaders.iter().rev().take(LATEST);
        let nearest = (latest.map(|(at, leader)| (*at, small::dot(leader, &unit).abs())))
            .max_by(|a, b| a.1.total_cmp(&b.1));
        match nearest.filter(|(_, correlation)| *correlation >= least) {
            Some((at, _)) => series[at].push(row),
            None => {
                leaders.push((series.len(), unit));
                series.push(vec![row]);
            }
        }
    }
    series
}

/// A series' responses as `shapes` times `amounts`, by principal components.
pub(crate) struct Components {
    /// Orthonormal columns, with an entry for each row.
    pub shapes: Array2<f64>,
    /// A row for each shape, and a column for each run.
    pub amounts: Array2<f64>,
    /// The mean square of each row of `amounts`, descending.
    pub variances: Array1<f64>,
}

impl Components {
    /// `None` if the responses overflow.
    pub fn of(responses: ArrayView2<f64>) -> Option<Self> {
        let (rows, runs) = responses.dim();
        let narrow = if rows <= runs { responses.view() } else { responses.t() };
        let (squares, vectors) = dense::eigen(dense::product(narrow, narrow.t()).view())?;
        let all = squares.slice(s![..;-1]).mapv(|sum| sum / runs as f64);
        let least = NEGLIGIBLE_VARIANCE.min(NEGLIGIBLE_SHARE * all[0]).max(1e-13 * all[0]);
        let variances: Array1<f64> = all.into_iter().take_while(|&v| v > least).collect();
        let vectors = vectors.slice(s![.., ..;-1]).slice_move(s![.., ..variances.len()]);
        let shapes = if rows <= runs {
            vectors.to_owned()
        } else {
            let lengths = variances.mapv(|variance| (variance * runs as f64).sqrt());
            dense::product(responses, vectors) / lengths.insert_axis(Axis(0))
        };
        let amounts = dense::product(shapes.t(), responses);
        Some(Self { shapes, amounts, variances })
    }
}
