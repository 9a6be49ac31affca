//! An observation's key is `name` or `name@time`. This finds a row by those two parts.

use std::collections::HashMap;

use ndarray::Array2;

use super::choice::among;
use super::dialect::DateOrder;
use super::io::quoted;
use super::names::Selection;
use super::points::{self, Name, Points};
use super::text::{check_decoded, parse_number};
use super::time::{Time, parse_date};
use super::{Dialect, Limits};
use assimilo_model::{Error, Fault, Result, fail};

/// A key's name and time. What follows the last `@` is part of the name if it is not a time.
pub(super) fn split(key: &str) -> (&str, Option<Time>) {
    let parts = key
        .rsplit_once('@')
        .and_then(|(name, time)| Some((name.trim(), Some(parse_time(time.trim(), None).ok()?))));
    parts.unwrap_or((key.trim(), None))
}

fn parse_time(text: &str, order: Option<DateOrder>) -> Result<Time> {
    let number = parse_number(text).filter(|number| number.is_finite());
    number.map_or_else(|| parse_date(text, order), |number| Ok(Time::Number(number)))
}

pub(super) fn join(name: &str, time: Option<Time>) -> String {
    time.map_or_else(|| name.to_owned(), |time| format!("{name}@{time}"))
}

pub(super) const BREAKTHROUGH: &str = "BREAKTHROUGH:";

/// The vector and the threshold in a name such as `BREAKTHROUGH:WWCT:P1:0.2`.
pub(super) fn breakthrough(name: &str) -> Option<(&str, f64)> {
    let (vector, threshold) = name.strip_prefix(BREAKTHROUGH)?.rsplit_once(':')?;
    Some((vector, parse_number(threshold)?))
}

/// The parts of a name such as `PRESSURE:P1:2110.5`, or `PRESSURE:P1:2100,1800,500` where the
/// place on the map follows the depth.
pub(super) struct Probe<'a> {
    pub property: &'a str,
    pub well: &'a str,
    pub depth: f64,
}

impl<'a> Probe<'a> {
    pub fn of(name: &'a str) -> Option<Self> {
        let (property, rest) = name.split_once(':')?;
        let (well, place) = rest.rsplit_once(':')?;
        Some(Self { property, well, depth: parse_number(place.split(',').next()?)? })
    }
}

/// A time, such that two which differ by round-off alone are equal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Stamp {
    Timeless,
    Number(u64),
    Date(chrono::NaiveDateTime),
}

impl Stamp {
    pub fn of(time: Option<Time>) -> Self {
        match time {
            None => Self::Timeless,
            // The last 10 bits are rounded off, and adding zero turns -0 into 0.
            Some(Time::Number(number)) => Self::Number(((number + 0.0).to_bits() + 512) >> 10),
            Some(Time::Date(date)) => Self::Date(date),
        }
    }
}

/// Says which row, if any, a simulated value belongs in.
pub(super) trait Rows {
    /// The number of the series with this name.
    fn series(&mut self, name: &str) -> Option<usize>;

    /// The series and the time that one of a table's names for a row stands for, and how far the
    /// row's point is from that of the series.
    fn named(&mut self, name: &Name) -> Option<(usize, Option<Time>, f64)> {
        let (name, time) = split(&name.text);
        Some((self.series(name)?, time, 0.0))
    }

    /// The row of a series at a moment, which a file may give both as a date and as a number.
    fn row(&mut self, series: usize, times: [Option<Time>; 2]) -> Result<Option<usize>>;

    fn keys(&self) -> &[String];
}

/// The rows of an observation set.
pub(super) struct Index<'a> {
    keys: &'a [String],
    names: HashMap<&'a str, usize>,
    /// By the name in lower case with no spaces; `None` where two names are alike in that.
    folded: HashMap<String, Option<usize>>,
    rows: HashMap<(usize, Stamp), usize>,
    points: Points,
}

fn fold(name: &str) -> String {
    name.to_lowercase().replace(char::is_whitespace, "")
}

impl<'a> Index<'a> {
    /// One of series alone, with no rows.
    pub fn of_names(given: impl Iterator<Item = &'a str>) -> Self {
        let (names, folded, rows, points) = Default::default();
        let mut index = Self { keys: &[], names, folded, rows, points };
        for name in given {
            let next = index.names.len();
            index.names.entry(name).or_insert_with(|| {
                index.folded.entry(fold(name)).and_modify(|s| *s = None).or_insert(Some(next));
                next
            });
        }
        index
    }

    /// One that also knows what the observations' locations say of their names.
    pub fn placed(keys: &'a [String], locations: Option<&Array2<f64>>) -> Result<Self> {
        let mut index = Self::new(keys)?;
        for (row, key) in keys.iter().enumerate() {
            let (name, tvd) = (split(key).0, locations.and_then(|all| all.get((row, 2))));
            index.points.add(index.names[name], name, tvd.copied());
        }
        Ok(index)
    }

    pub fn new(keys: &'a [String]) -> Result<Self> {
        let mut index = Self { keys, ..Self::of_names(keys.iter().map(|key| split(key).0)) };
        let mut rounded = Vec::new();
        for (row, key) in keys.iter().enumerate() {
            let (name, time) = split(key);
            let series = index.names[name];
            if let Some(first) = index.rows.insert((series, Stamp::of(time)), row) {
                fail!(
                    Ambiguous,
                    "observations {} and {key} have the same name and time",
                    keys[first]
                );
            }
            // Simulators keep their times in single precision.
            if let Some(Time::Number(number)) = time.filter(|time| time.position().fract() != 0.0) {
                let single = Time::Number(f64::from(number as f32));
                rounded.push(((series, Stamp::of(Some(single))), row));
            }
        }
        for (place, row) in rounded {
            index.rows.entry(place).or_insert(row);
        }
        Ok(index)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.names.get(name).copied().or_else(|| *self.folded.get(&fold(name))?)
    }
}

impl Rows for Index<'_> {
    fn series(&mut self, name: &str) -> Option<usize> {
        self.find(name)
    }

    fn named(&mut self, name: &Name) -> Option<(usize, Option<Time>, f64)> {
        let (text, time) = split(&name.text);
        let exact = || self.find(text).or_else(|| self.find(&points::qualified(text, name.place?)));
        match exact() {
            Some(series) => self.points.admits(series, name.depth).then_some((series, time, 0.0)),
            None => self.points.near(text).map(|(series, gap)| (series, time, gap)),
        }
    }

    fn row(&mut self, series: usize, times: [Option<Time>; 2]) -> Result<Option<usize>> {
        let mut candidates = times.into_iter().flatten().map(Some).chain([None]);
        Ok(candidates.find_map(|time| self.rows.get(&(series, Stamp::of(time))).copied()))
    }

    fn keys(&self) -> &[String] {
        self.keys
    }
}

/// What a simulator reports of the time and of its own work, which is no forecast.
const BOOKKEEPING: &str = "DAY ELAPSED MAXDPR MAXDSG MAXDSO MAXDSW MLINEARS MONTH MSUMLINS MSUMNEWT \
                           NEWTON NLINEARS NLINSMAX NLINSMIN STEPTYPE TCPU TCPUDAY TCPUTS TELAPLIN \
                           TIME TIMESTEP YEAR YEARS";

/// The rows of a forecast, which are whatever the file has and the options let through.
pub(super) struct Catalogue {
    selection: Selection,
    after: Option<Time>,
    limits: Limits,
    bytes: usize,
    names: Vec<String>,
    series: HashMap<String, usize>,
    rows: HashMap<(usize, Stamp), usize>,
    keys: Vec<String>,
}

impl Catalogue {
    pub fn new(dialect: &Dialect, limits: Limits) -> Result<Self> {
        let after = dialect.after.as_ref().map(|text| parse_time(text.trim(), dialect.dates));
        let after = after
            .transpose()
            .map_err(|error| Error::new(Fault::InvalidOption, format!("option after: {error}")))?;
        let (selection, (bytes, names, series, rows, keys)) =
            (Selection::of(dialect.keys.as_deref()), Default::default());
        Ok(Self { selection, after, limits, bytes, names, series, rows, keys })
    }

    pub fn check_not_empty(&self) -> Result<()> {
        match self.names.first() {
            None => fail!(MissingInput, "the file has no quantity that the option keys takes"),
            Some(name) if self.keys.is_empty() => {
                fail!(Incomplete, "{} has no value later than the option after", quoted(name))
            }
            Some(_) => Ok(()),
        }
    }
}

impl Rows for Catalogue {
    fn series(&mut self, name: &str) -> Option<usize> {
        if let Some(&series) = self.series.get(name) {
            return Some(series);
        }
        if name.is_empty() || among(BOOKKEEPING, name) || !self.selection.takes(name) {
            return None;
        }
        self.bytes += 2 * name.len() + 80;
        self.series.insert(name.to_owned(), self.names.len());
        self.names.push(name.to_owned());
        Some(self.names.len() - 1)
    }

    fn row(&mut self, series: usize, times: [Option<Time>; 2]) -> Result<Option<usize>> {
        self.limits.check_memory("the forecast's keys", self.bytes, 1)?;
        let (name, time) = (&self.names[series], times[0].or(times[1]));
        if let (Some(after), Some(_)) = (self.after, time) {
            match times.into_iter().flatten().find(|time| time.is_date() == after.is_date()) {
                Some(time) if time.position() > after.position() => {}
                Some(_) => return Ok(None),
                None => fail!(
                    InvalidOption,
                    "the option after must be of the kind that the file's times are: a date, or a number"
                ),
            }
        }
        let row = *self.rows.entry((series, Stamp::of(time))).or_insert(self.keys.len());
        if row == self.keys.len() {
            check_decoded(name)?;
            self.bytes += name.len() + 100;
            self.keys.push(join(name, time));
        }
        Ok(Some(row))
    }

    fn keys(&self) -> &[String] {
        &self.keys
    }
}
