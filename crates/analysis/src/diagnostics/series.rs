//! Observations as series in time, thinned to what a plot can show.

use ndarray::ArrayView2;
use serde::{Deserialize, Serialize};

use super::SetFindings;
use super::fit::Mean;
use super::packed::Packed;
use crate::keys::{Clock, group, position, split};

const MOST_SERIES: usize = 24;
pub(super) const MOST_POINTS: usize = 40;
const MOST_MEMBERS: usize = 20;

/// Some of the observations with one name, and some members' responses to them.
#[derive(Serialize, Deserialize)]
pub struct Series {
    pub set: usize,
    pub name: String,
    pub clock: Clock,
    /// The observations before thinning.
    pub count: usize,
    pub rows: Vec<usize>,
    pub positions: Vec<f64>,
    /// One line for each member shown.
    pub prior: Vec<Packed<f64>>,
    pub posterior: Vec<Packed<f64>>,
}

/// At most `most` evenly spaced numbers below `count`, the first and the last among them.
pub(super) fn thinned(count: usize, most: usize) -> impl Iterator<Item = usize> {
    let kept = count.min(most);
    (0..kept).map(move |k| k * (count - 1) / (kept - 1).max(1))
}

/// The series that the prior fits worst, in their own order and with no lines yet, and how many
/// series there are. A set's observations that have no time make one series together. The sets
/// that are `drawn` as maps have none.
pub(super) fn choose(sets: &[SetFindings], drawn: &[usize]) -> (Vec<Series>, usize) {
    let mut all = Vec::new();
    for (at, set) in sets.iter().enumerate().filter(|(at, _)| !drawn.contains(at)) {
        let timed = |row| set.key(row).map(split).filter(|parts| parts.1.is_some());
        for (name, rows) in
            group(set.values.len(), |row| timed(row).map_or(&set.name, |parts| parts.0))
        {
            let mut misfit = Mean::default();
            rows.iter().for_each(|&row| misfit.add(set.prior.misfit[row]));
            all.push((misfit.get().unwrap_or(0.0), all.len(), at, name, rows));
        }
    }
    let count = all.len();
    all.sort_by(|a, b| b.0.total_cmp(&a.0));
    all.truncate(MOST_SERIES);
    all.sort_by_key(|series| series.1);
    (
        all.into_iter()
            .map(|(_, _, at, name, rows)| Series::new((at, &sets[at]), name, rows))
            .collect(),
        count,
    )
}

impl Series {
    fn new((at, set): (usize, &SetFindings), name: &str, rows: Vec<usize>) -> Self {
        let times: Option<Vec<_>> =
            rows.iter().map(|&row| position(split(set.key(row)?).1?)).collect();
        let times = times.filter(|times| times.iter().all(|time| time.0 == times[0].0));
        let clock = times.as_ref().map_or(Clock::Row, |times| times[0].0);
        let point = |(k, &row): (usize, &usize)| {
            (row, times.as_ref().map_or(row as f64, |times| times[k].1))
        };
        let mut points: Vec<_> = rows.iter().enumerate().map(point).collect();
        points.sort_by(|a, b| a.1.total_cmp(&b.1));
        let (count, name) = (rows.len(), name.to_owned());
        let (rows, positions) = thinned(count, MOST_POINTS).map(|k| points[k]).unzip();
        Self {
            set: at,
            name,
            clock,
            count,
            rows,
            positions,
            prior: Vec::new(),
            posterior: Vec::new(),
        }
    }

    pub(super) fn lines(&self, responses: ArrayView2<f64>) -> Vec<Packed<f64>> {
        let line = |member| self.rows.iter().map(|&row| responses[[row, member]]).collect();
        thinned(responses.ncols(), MOST_MEMBERS).map(line).collect()
    }
}
