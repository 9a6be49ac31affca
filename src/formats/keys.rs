//! An observation's key is `name` or `name@time`. This finds a row by those two parts.

use std::collections::HashMap;

use super::text::parse_number;
use super::time::{Time, parse_date};
use crate::model::{Result, fail};

/// A key's name and time. What follows the last `@` is part of the name if it is not a time.
pub(super) fn split(key: &str) -> (&str, Option<Time>) {
    let parts = key.rsplit_once('@').and_then(|(name, time)| {
        let number = parse_number(time.trim()).filter(|number| number.is_finite());
        let time = number.map(Time::Number).or_else(|| parse_date(time.trim(), None).ok())?;
        Some((name.trim(), Some(time)))
    });
    parts.unwrap_or((key.trim(), None))
}

pub(super) fn join(name: &str, time: Option<Time>) -> String {
    time.map_or_else(|| name.to_owned(), |time| format!("{name}@{time}"))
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

/// The rows of an observation set.
pub(super) struct Index<'a> {
    names: HashMap<&'a str, usize>,
    /// By the name in lower case with no spaces; `None` where two names are alike in that.
    folded: HashMap<String, Option<usize>>,
    rows: HashMap<(usize, Stamp), usize>,
}

fn fold(name: &str) -> String {
    name.to_lowercase().replace(char::is_whitespace, "")
}

impl<'a> Index<'a> {
    pub fn new(keys: &'a [String]) -> Result<Self> {
        let (names, folded, rows) = Default::default();
        let (mut index, mut rounded) = (Self { names, folded, rows }, Vec::new());
        for (row, key) in keys.iter().enumerate() {
            let ((name, time), next) = (split(key), index.names.len());
            let series = *index.names.entry(name).or_insert_with(|| {
                index.folded.entry(fold(name)).and_modify(|s| *s = None).or_insert(Some(next));
                next
            });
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

    /// The number of the series with this name.
    pub fn series(&self, name: &str) -> Option<usize> {
        self.names.get(name).copied().or_else(|| *self.folded.get(&fold(name))?)
    }

    pub fn row(&self, series: usize, time: Option<Time>) -> Option<usize> {
        self.rows.get(&(series, Stamp::of(time))).copied()
    }
}
