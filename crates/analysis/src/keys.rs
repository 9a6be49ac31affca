//! The name and the time in an observation's key.

use std::collections::HashMap;

use chrono::{NaiveDate, NaiveDateTime};
use serde::{Deserialize, Serialize};

/// What a series' positions count.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Clock {
    /// The number in the key.
    Time,
    /// Days since 1970.
    Date,
    /// Rows of the set.
    Row,
}

/// The name and the time in a key such as `WOPR:PROD1@90`.
pub(crate) fn split(key: &str) -> (&str, Option<&str>) {
    key.rsplit_once('@').map_or((key, None), |(name, time)| (name.trim(), Some(time.trim())))
}

pub(crate) fn position(time: &str) -> Option<(Clock, f64)> {
    if let Some(number) = time.parse().ok().filter(|number: &f64| number.is_finite()) {
        return Some((Clock::Time, number));
    }
    let midnight = || time.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0);
    let moment = time.parse::<NaiveDateTime>().ok().or_else(midnight)?;
    Some((Clock::Date, moment.and_utc().timestamp() as f64 / 86_400.0))
}

/// A set's rows by name, in the order in which the names first appear.
pub(crate) fn group<'a>(
    rows: usize,
    name_of: impl Fn(usize) -> &'a str,
) -> Vec<(&'a str, Vec<usize>)> {
    let (mut groups, mut places) = (Vec::<(&str, Vec<usize>)>::new(), HashMap::new());
    let mut at = 0;
    for (row, name) in (0..rows).map(|row| (row, name_of(row))) {
        if groups.get(at).is_none_or(|last| last.0 != name) {
            at = *places.entry(name).or_insert_with(|| {
                groups.push((name, Vec::new()));
                groups.len() - 1
            });
        }
        groups[at].1.push(row);
    }
    groups
}
