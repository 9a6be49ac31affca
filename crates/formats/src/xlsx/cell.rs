//! A workbook's cell as the text of a table.

use calamine::{DataRef, ExcelDateTime};
use chrono::{NaiveDate, TimeDelta};

/// Follows a number that is shown with a per cent sign, but is not multiplied by 100 for it.
pub(crate) const UNSCALED: char = '\u{ff05}';

/// Times that a sheet has added up drift from the whole second by less than this.
const DRIFT_MILLISECONDS: i64 = 50;

#[derive(Clone, Copy)]
pub(super) enum PerCent {
    /// 0.2 is shown as 20%.
    Scaled,
    /// 20 is shown as 20%.
    Unscaled,
}

impl PerCent {
    /// From a number format, in which a sign that is quoted or escaped is only text.
    pub fn of(code: &str) -> Option<Self> {
        let (mut letters, mut found) = (code.chars(), None);
        while let Some(letter) = letters.next() {
            let text: String = match letter {
                '%' => return Some(Self::Scaled),
                '"' => letters.by_ref().take_while(|&c| c != '"').collect(),
                '[' => letters.by_ref().take_while(|&c| c != ']').collect(),
                '\\' => letters.next().into_iter().collect(),
                // These leave room for the next character, or fill with it.
                '_' | '*' => letters.next().map(|_| String::new())?,
                _ => continue,
            };
            found = found.or(text.contains('%').then_some(Self::Unscaled));
        }
        found
    }
}

/// A cell as CSV has it. An error of 10% must stay one, and not become an error of 0.1.
pub(super) fn shown(value: &DataRef, per_cent: Option<PerCent>) -> String {
    let text = |text: &str| format!("\"{}\"", text.replace(['\n', '\r'], " ").replace('"', "\"\""));
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => shown(&DataRef::Float(*number as f64), per_cent),
        DataRef::Float(number) => match per_cent {
            Some(PerCent::Scaled) => format!("{}%", 100.0 * number),
            Some(PerCent::Unscaled) => format!("{number}{UNSCALED}"),
            None => format!("{number:?}").trim_end_matches(".0").to_owned(),
        },
        DataRef::Bool(truth) => u8::from(*truth).to_string(),
        DataRef::SharedString(own) if own.trim().is_empty() => String::new(),
        DataRef::SharedString(own) => text(own),
        DataRef::String(own) | DataRef::DateTimeIso(own) | DataRef::DurationIso(own) => {
            shown(&DataRef::SharedString(own), None)
        }
        DataRef::Error(error) => text(&error.to_string()),
        DataRef::DateTime(time) => {
            moment(time).unwrap_or_else(|| shown(&DataRef::Float(time.as_f64()), None))
        }
    }
}

fn moment(time: &ExcelDateTime) -> Option<String> {
    // Excel's calendar ends with the year 9999.
    if time.is_duration() || !(0.0..2_957_000.0).contains(&time.as_f64()) {
        return None;
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let has_date = time.as_f64() >= 1.0;
    let date = match has_date {
        true => NaiveDate::from_ymd_opt(year.into(), month.into(), day.into())?,
        false => NaiveDate::MIN,
    };
    let milli = match i64::from(milli) {
        ..DRIFT_MILLISECONDS => 0,
        milli if milli > 1000 - DRIFT_MILLISECONDS => 1000,
        milli => milli,
    };
    let at = date.and_hms_opt(hour.into(), minute.into(), second.into())?
        + TimeDelta::milliseconds(milli);
    Some(if has_date { format!("{}T{}", at.date(), at.time()) } else { at.time().to_string() })
}

/// A, B, ..., Z, AA, ...
pub(super) fn letters(column: usize) -> String {
    let before = (column / 26).checked_sub(1).map(letters).unwrap_or_default();
    format!("{before}{}", char::from(b'A' + (column % 26) as u8))
}
