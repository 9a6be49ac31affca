//! A table of observations: long, with a row for each, or wide, with a row per time.

use std::collections::HashMap;

use super::header::{Header, Role, TOP};
use super::rows::{Row, Table};
use crate::formats::io::quoted;
use crate::formats::keys::{self, Stamp};
use crate::formats::observations::{Amounts, Observations, Uncertainty};
use crate::formats::text::check_decoded;
use crate::formats::time::Time;
use crate::formats::{Dialect, Limits};
use crate::model::{Error, Result, fail};

/// About what one observation takes in memory while it is read, less its key.
const OBSERVATION_BYTES: usize = 256;

struct Builder<'a> {
    defaults: &'a Dialect,
    limits: Limits,
    bytes: usize,
    values: Vec<f64>,
    std: Vec<Option<f64>>,
    keys: Vec<String>,
    locations: Vec<Option<Vec<Option<f64>>>>,
    lines: HashMap<(String, Stamp), u64>,
}

pub(in crate::formats) fn observations(
    mut table: Table,
    defaults: &Dialect,
    limits: Limits,
) -> Result<Observations> {
    let top = || table.ahead.iter().take(TOP).map(Header::of);
    let is_long = |header: Header| header.has(Role::Value) && header.roles.len() > 1;
    let is_wide = |h: Header| h.has_times() && !h.has(Role::Key) && !h.others().is_empty();
    let lone = |header: Header| header.has(Role::Value);
    let Some(at) = top()
        .position(is_long)
        .or_else(|| top().position(is_wide))
        .or_else(|| top().position(lone))
    else {
        fail!(
            Malformed,
            "the table has no header with a column called value; name the columns key, time, \
             value and std, or give a time column and one column per key"
        );
    };
    let header = Header::of(&table.take_header(at));
    header.check_roles_differ()?;
    let (bytes, values, std, keys, locations, lines) = Default::default();
    let mut builder = Builder { defaults, limits, bytes, values, std, keys, locations, lines };
    let others = header.others();
    while let Some(row) = header.next(&mut table)? {
        let [date, time] = header.times(&mut table, &row)?;
        match header.column(Role::Value) {
            Some(column) => {
                check_unused(&table, &header, &others, &row)?;
                builder.add_long(&mut table, &header, &row, column, date.or(time))?;
            }
            None => builder.add_wide(&mut table, &header, &others, &row, date.or(time))?,
        }
    }
    let Builder { values, std, keys, locations, .. } = builder;
    Ok(Observations {
        values,
        std: Some(Amounts::Each(std)),
        keys: Some(keys).filter(|keys| !keys.is_empty()),
        locations: Some(locations),
        ..Default::default()
    })
}

/// Columns of text are notes. A column of numbers with an unknown name is more likely misspelt.
fn check_unused(table: &Table, header: &Header, others: &[usize], row: &Row) -> Result<()> {
    for &column in others {
        let (name, cell) = (header.row.cell(column), row.cell(column).trim_end_matches('%'));
        if cell.contains(|c: char| c.is_ascii_digit()) && table.numbers.accepts(cell) {
            fail!(
                UnknownName,
                "{}: column {} holds numbers, but is not one of key, time, date, value, std, \
                 relative_error, min_error, x, y and z; to have it ignored, start its name with _",
                header.row.place(column),
                quoted(name)
            );
        }
    }
    Ok(())
}

/// A cell's number if it has one, as a share if it is in per cent, and whether it is.
fn amount(
    table: &mut Table,
    header: &Header,
    row: &Row,
    role: Role,
) -> Result<Option<(f64, bool)>> {
    let Some(column) = header.column(role) else { return Ok(None) };
    let cell = row.cell(column);
    let percent = cell.ends_with('%') || header.row.cell(column).contains('%');
    let number = table.numbers.parse(cell.trim_end_matches('%').trim_end());
    let number = number.map_err(|error| error.within(row.place(column)))?;
    // Where the values are in per cent too, as a water cut may be, that is only their unit.
    let unit = !cell.ends_with('%')
        && role != Role::RelativeError
        && header.column(Role::Value).is_some_and(|value| header.row.cell(value).contains('%'));
    let percent = percent && !unit;
    Ok((!number.is_nan()).then_some((if percent { number / 100.0 } else { number }, percent)))
}

fn uncertainty(table: &mut Table, header: &Header, row: &Row) -> Result<Uncertainty> {
    let mut read = |role| amount(table, header, row, role);
    let (error, relative, floor) =
        (read(Role::Std)?, read(Role::RelativeError)?, read(Role::MinError)?);
    if let (Some((_, true)), Some(column)) = (floor, header.column(Role::MinError)) {
        fail!(
            Ambiguous,
            "{}: min_error is in the values' unit, not in per cent",
            row.place(column)
        );
    }
    let mut is_share = error.is_some_and(|(_, percent)| percent);
    let [error, relative, mut floor] = [error, relative, floor].map(|amount| Some(amount?.0));
    if let Some(column) = header.column(Role::ErrorMode) {
        match row.cell(column).to_ascii_uppercase().as_str() {
            "" => {}
            "ABS" if !is_share => floor = Some(0.0),
            "REL" => (is_share, floor) = (true, Some(0.0)),
            "RELMIN" => is_share = true,
            other => fail!(
                InvalidValue,
                "{}: the error mode {} does not fit; use ABS with a plain number, REL or RELMIN",
                row.place(column),
                quoted(other)
            ),
        }
    }
    Ok(match relative {
        None if is_share => Uncertainty { absolute: None, relative: error, floor },
        _ => Uncertainty { absolute: error, relative, floor },
    })
}

impl Builder<'_> {
    fn add_long(
        &mut self,
        table: &mut Table,
        header: &Header,
        row: &Row,
        column: usize,
        time: Option<Time>,
    ) -> Result<()> {
        match header.column(Role::Key) {
            Some(column) => self.add_key(row.text(column), time, row, column)?,
            None if header.has_times() => fail!(
                MissingInput,
                "{}: the table has times but no column called key",
                header.row.place(0)
            ),
            None => {}
        }
        let mut place = Vec::new();
        for axis in 0..4 {
            if let Some(column) = header.column(Role::Axis(axis)) {
                place.resize(axis, None);
                place.push(Some(table.number(row, column)?));
            }
        }
        self.locations.push(Some(place).filter(|place| !place.is_empty()));
        let value = table.number(row, column)?;
        if !value.is_finite() {
            fail!(
                InvalidValue,
                "{}: the value is {}; give a number or remove the row",
                row.place(column),
                quoted(row.cell(column))
            );
        }
        let error_column = header.column(Role::Std).or(header.column(Role::RelativeError));
        self.add_value(value, uncertainty(table, header, row)?, row, error_column.unwrap_or(column))
    }

    fn add_wide(
        &mut self,
        table: &mut Table,
        header: &Header,
        series: &[usize],
        row: &Row,
        time: Option<Time>,
    ) -> Result<()> {
        let uncertainty = uncertainty(table, header, row)?;
        for &column in series {
            let value = table.number(row, column)?;
            if !value.is_nan() {
                self.add_key(header.row.text(column), time, row, column)?;
                self.add_value(value, uncertainty, row, column)?;
            }
        }
        Ok(())
    }

    fn add_key(&mut self, text: &str, time: Option<Time>, row: &Row, column: usize) -> Result<()> {
        if text.is_empty() {
            fail!(MissingInput, "{}: the key is empty", row.place(column));
        }
        check_decoded(text).map_err(|error| error.within(row.place(column)))?;
        if time.is_none() && ["total", "sum"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
            fail!(
                Ambiguous,
                "{}: this looks like a spreadsheet's sum; remove the row, or rename it",
                row.place(column)
            );
        }
        let (name, time) = time.map_or_else(|| keys::split(text), |time| (text, Some(time)));
        let key = keys::join(name, time);
        if let Some(first) = self.lines.insert((name.to_owned(), Stamp::of(time)), row.line) {
            fail!(
                Ambiguous,
                "{}: {key} is given again, after line {first}; keep one, or give them different keys",
                row.place(column)
            );
        }
        self.bytes += 2 * key.len();
        self.keys.push(key);
        Ok(())
    }

    fn add_value(
        &mut self,
        value: f64,
        error: Uncertainty,
        row: &Row,
        column: usize,
    ) -> Result<()> {
        let std = error.std(value, self.defaults).map_err(|error| {
            let label =
                self.keys.last().map_or_else(|| self.values.len().to_string(), String::clone);
            Error::new(error.fault, format!("{}: observation {label} {error}", row.place(column)))
        })?;
        self.values.push(value);
        self.std.push(Some(std));
        self.bytes += OBSERVATION_BYTES;
        self.limits.check_memory("the observations", self.bytes, 1)
    }
}
