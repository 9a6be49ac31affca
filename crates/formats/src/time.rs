//! The time of an observation: a plain number, or a date in any of the ways that people write it.

use std::fmt;

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};

use super::dialect::DateOrder;
use super::io::quoted;
use assimilo_model::{Result, fail};

/// With the spellings that Eclipse also takes.
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may mai",
    "june",
    "july jly",
    "august",
    "september",
    "october okt",
    "november",
    "december des",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Time {
    Number(f64),
    /// In UTC, if the text gave a zone.
    Date(NaiveDateTime),
}

impl Time {
    /// On an axis that counts days, for a date.
    pub fn position(self) -> f64 {
        match self {
            Self::Number(number) => number,
            Self::Date(date) => date.and_utc().timestamp_millis() as f64 / 86_400_000.0,
        }
    }

    pub fn is_date(self) -> bool {
        matches!(self, Self::Date(_))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => write!(f, "{number}"),
            Self::Date(date) if date.time() == NaiveTime::MIN => write!(f, "{}", date.date()),
            Self::Date(date) => write!(f, "{}T{}", date.date(), date.time()),
        }
    }
}

/// The order that a date such as 25/12/2020 proves.
pub(super) fn proven_order(text: &str) -> Option<DateOrder> {
    if !text.contains(['/', '-']) {
        return None;
    }
    let fits = |order| parse_date(text, Some(order)).is_ok();
    match (fits(DateOrder::Dmy), fits(DateOrder::Mdy)) {
        (true, false) => Some(DateOrder::Dmy),
        (false, true) => Some(DateOrder::Mdy),
        _ => None,
    }
}

pub(super) fn parse_date(text: &str, order: Option<DateOrder>) -> Result<Time> {
    let (day, clock) = split_clock(text);
    let parts: Vec<_> =
        day.split(['-', '/', '.', ' ', ',', '\'']).filter(|p| !p.is_empty()).collect();
    let is_year = |part: &str| part.len() == 4 && part.bytes().all(|c| c.is_ascii_digit());
    let date = match parts[..] {
        [all] if all.len() == 8 && all.is_ascii() => date_of(&all[..4], &all[4..6], &all[6..]),
        [year, month, day] if is_year(year) => date_of(year, month, day),
        [first, second, year] if is_year(year) => {
            let (dmy, mdy) = (date_of(year, second, first), date_of(year, first, second));
            // No country writes the month first with dots.
            match order.or(day.contains('.').then_some(DateOrder::Dmy)) {
                _ if month_named(first).or(month_named(second)).is_some() => dmy.or(mdy),
                Some(DateOrder::Dmy) => dmy,
                Some(DateOrder::Mdy) => mdy,
                None => match (dmy, mdy) {
                    (Some(dmy), Some(mdy)) if dmy != mdy => fail!(
                        Ambiguous,
                        "{} is either {dmy} or {mdy}; write it so, or set the option dates to dmy or mdy",
                        quoted(text)
                    ),
                    _ => dmy.or(mdy),
                },
            }
        }
        [first, _, last] if [first, last].iter().all(|part| part.parse::<u8>().is_ok()) => {
            fail!(Ambiguous, "the date {} has no year of four digits", quoted(text))
        }
        _ => None,
    };
    let since_midnight = clock.map_or(Some(TimeDelta::zero()), parse_clock);
    match date.zip(since_midnight) {
        Some((date, since)) => Ok(Time::Date(date.and_time(NaiveTime::MIN) + since)),
        None => fail!(
            Malformed,
            "{} is not a date, such as 2020-01-31, 31.01.2020 or 31 JAN 2020",
            quoted(text)
        ),
    }
}

/// Splits before the hour.
fn split_clock(text: &str) -> (&str, Option<&str>) {
    let Some(colon) = text.find(':') else { return (text, None) };
    let day = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    (day.trim_end_matches(['T', 't', ' ']), Some(&text[day.len()..]))
}

fn month_named(text: &str) -> Option<u32> {
    let text = Some(text.to_ascii_lowercase()).filter(|text| text.len() >= 3)?;
    let at =
        MONTHS.iter().position(|names| names.split(' ').any(|name| name.starts_with(&text)))?;
    Some(at as u32 + 1)
}

fn date_of(year: &str, month: &str, day: &str) -> Option<NaiveDate> {
    let month = month.parse().ok().or_else(|| month_named(month))?;
    NaiveDate::from_ymd_opt(year.parse().ok()?, month, day.parse().ok()?)
}

/// The time since midnight in UTC.
fn parse_clock(text: &str) -> Option<TimeDelta> {
    let text = text.trim_end_matches("UTC").trim_end_matches(['Z', 'z', ' ']);
    let (clock, zone) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let forms = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    let clock = forms.iter().find_map(|form| NaiveTime::parse_from_str(clock.trim(), form).ok())?;
    let ahead = match zone.len() {
        0 => 0,
        3 => format!("{zone}00").parse::<chrono::FixedOffset>().ok()?.local_minus_utc(),
        _ => zone.parse::<chrono::FixedOffset>().ok()?.local_minus_utc(),
    };
    let seconds = i64::from(clock.num_seconds_from_midnight()) - i64::from(ahead);
    TimeDelta::new(seconds, clock.nanosecond())
}
