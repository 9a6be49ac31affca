//! Observations that are named by where they were made: at a depth in a well, or on the map.

use std::collections::{HashMap, HashSet};

use super::keys::{self, Probe};
use super::observations::Datum;
use super::table::length;

/// A seismic response is that of an observation within 0.1, as in ERT, give or take round-off.
const REACH: f64 = 0.100_001;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Along the well.
    Measured,
    Vertical,
}

/// One of the things that a table's row may be called.
pub(super) struct Name {
    pub text: String,
    /// The kind of the depth in it, if the table says.
    pub depth: Option<Depth>,
    /// East and north, of a point in a well.
    pub place: Option<[f64; 2]>,
}

impl From<String> for Name {
    fn from(text: String) -> Self {
        Self { text, depth: None, place: None }
    }
}

/// The name of one of a well's several points at one depth.
pub(super) fn qualified(name: &str, [east, north]: [f64; 2]) -> String {
    format!("{name},{},{}", length(east), length(north))
}

/// Adds the place to every name that two points share at one time, as in a horizontal well.
pub(super) fn tell_apart(data: &mut [Datum]) {
    let mut seen = HashSet::new();
    let repeats = data.iter().filter_map(|datum| datum.key.as_deref()).filter(|&k| !seen.insert(k));
    let shared: HashSet<_> = repeats.map(|key| keys::split(key).0.to_owned()).collect();
    for datum in data.iter_mut().filter(|_| !shared.is_empty()) {
        if let (Some(place), Some(key)) = (datum.on_map(), &mut datum.key) {
            let (name, time) = keys::split(key);
            if shared.contains(name) {
                *key = keys::join(&qualified(name, place), time);
            }
        }
    }
}

/// What is known of the places of a set's series.
#[derive(Default)]
pub(super) struct Points {
    depths: HashMap<usize, Depth>,
    /// The seismic points in each square of the map.
    squares: HashMap<[i64; 2], Vec<([f64; 2], usize)>>,
}

/// The name of a point on the map.
pub(super) fn on_the_map(east: f64, north: f64) -> String {
    format!("OBS:{},{}", length(east), length(north))
}

fn seismic(name: &str) -> Option<[f64; 2]> {
    let (x, y) = name.strip_prefix("OBS:")?.split_once(',')?;
    Some([x.parse().ok()?, y.parse().ok()?])
}

/// Squares are wide enough that all within reach of a point lies in four of them.
fn square(point: [f64; 2]) -> [i64; 2] {
    point.map(|x| (x / (4.0 * REACH)).floor() as i64)
}

impl Points {
    /// A name's depth is vertical if it is that of the location, and else measured.
    pub fn add(&mut self, series: usize, name: &str, tvd: Option<f64>) {
        if let Some(point) = seismic(name) {
            self.squares.entry(square(point)).or_default().push((point, series));
        } else if let Some((probe, tvd)) = Probe::of(name).zip(tvd.filter(|tvd| !tvd.is_nan())) {
            let kind = if probe.depth == length(tvd) { Depth::Vertical } else { Depth::Measured };
            self.depths.insert(series, kind);
        }
    }

    pub fn admits(&self, series: usize, depth: Option<Depth>) -> bool {
        self.depths.get(&series).zip(depth).is_none_or(|(&own, depth)| own == depth)
    }

    /// The nearest seismic point within reach, and its distance.
    pub fn near(&self, name: &str) -> Option<(usize, f64)> {
        let [x, y] = seismic(name)?;
        let corners = [[-REACH, -REACH], [-REACH, REACH], [REACH, -REACH], [REACH, REACH]];
        let squares =
            corners.iter().filter_map(|[dx, dy]| self.squares.get(&square([x + dx, y + dy])));
        let gaps = squares
            .flatten()
            .map(|&([east, north], series)| (series, libm::hypot(east - x, north - y)));
        gaps.filter(|&(_, gap)| gap <= REACH).min_by(|a, b| a.1.total_cmp(&b.1))
    }
}
