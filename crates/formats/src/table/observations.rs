//! A table of observations: long, with a row for each, or wide, with a row per time or well.

use std::collections::HashMap;

use super::errors::uncertainty;
use super::header::{Header, Role, plain};
use super::naming::title;
use super::rows::{Row, Table};
use crate::choice::among;
use crate::io::quoted;
use crate::keys::{self, Stamp};
use crate::names::Selection;
use crate::observations::Datum;
use crate::points::{Name, qualified};
use crate::text::check_decoded;
use crate::time::Time;
use crate::{Dialect, Limits};
use assimilo_model::{Error, Relation, Result, fail};

/// A column of values, and that of their standard deviations.
#[derive(Clone, Copy)]
struct Series {
    value: usize,
    std: Option<usize>,
}

struct Builder<'a, 'b> {
    table: Table<'b>,
    header: &'a Header,
    defaults: &'a Dialect,
    selection: Selection,
    limits: Limits,
    bytes: usize,
    data: Vec<Datum>,
    /// Where each was first given, unless they may repeat.
    lines: Option<HashMap<(String, Stamp), u64>>,
}

/// Whether an observation may be given more than once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repeats {
    Refused,
    Kept,
}

pub(crate) fn observations(
    mut table: Table,
    defaults: &Dialect,
    repeats: Repeats,
    limits: Limits,
) -> Result<Vec<Datum>> {
    let header = &take_header(&mut table, defaults)?.settled();
    header.check_roles_differ()?;
    let (others, wide) = (header.others(), wide_series(header, &table));
    let (selection, (bytes, data)) = (Selection::of(defaults.keys.as_deref()), Default::default());
    let lines = (repeats == Repeats::Refused).then(HashMap::new);
    let mut builder = Builder { table, header, defaults, selection, limits, bytes, data, lines };
    while let Some(row) = header.next(&mut builder.table)? {
        let [date, time] = header.times(&mut builder.table, &row)?;
        match header.column(Role::Value) {
            Some(value) => {
                check_unused(&builder.table, header, &others, &row)?;
                builder.add_long(
                    &row,
                    Series { value, std: header.column(Role::Std) },
                    date.or(time),
                )?;
            }
            None => {
                wide.iter().try_for_each(|&series| builder.add_wide(&row, series, date.or(time)))?
            }
        }
    }
    Ok(builder.data)
}

fn take_header(table: &mut Table, options: &Dialect) -> Result<Header> {
    if let Some(titles) = &options.columns {
        table.ahead.push_front(Row::of_titles(titles));
    }
    let is_wide = |h: &Header| !h.has(Role::Key) && !h.others().is_empty();
    let header = table
        .take_described(|h| h.has(Role::Value) && h.roles.len() > 1)
        .or_else(|| table.take_described(|h| h.has_times() && is_wide(h)))
        .or_else(|| table.take_described(|h| h.naming.well.is_some() && is_wide(h)))
        .or_else(|| table.take_described(|h| h.has(Role::Value)));
    let is_pair =
        |row: &Row| row.width() == 2 && row.cells().all(|cell| table.numbers.accepts(cell));
    match header {
        Some(header) => Ok(header),
        None if table.ahead.iter().all(|row| row.comment || is_pair(row)) => fail!(
            Ambiguous,
            "the table has two columns of numbers and no header, as the OBS_FILE of ERT's \
             GENERAL_OBSERVATION has; give the ERT file that names it, or set the option columns \
             to value,std"
        ),
        None => fail!(
            Malformed,
            "the table has no header with a column called value; name the columns key, time, \
             value and std, or give a time column and one column per key"
        ),
    }
}

/// In a wide table, `WOPR_error` holds the errors of `WOPR`.
fn wide_series(header: &Header, table: &Table) -> Vec<Series> {
    let all = header.naming.well.map_or_else(|| header.others(), |_| header.numeric_others(table));
    let by_title: HashMap<_, _> =
        all.iter().map(|&column| (title(header, column), column)).collect();
    let error_of = |&column: &usize| {
        let (name, ending) = title(header, column).rsplit_once(['_', ' '])?;
        Some((*by_title.get(name).filter(|_| among("error err std sd", &plain(ending)))?, column))
    };
    let errors: HashMap<_, _> = all.iter().filter_map(error_of).collect();
    let values = all.iter().copied().filter(|column| error_of(column).is_none()).collect();
    let series =
        |value| Series { value, std: errors.get(&value).copied().or(header.column(Role::Std)) };
    header.naming.measured(header, values).into_iter().map(series).collect()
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

fn relation_named(text: &str) -> Option<Relation> {
    Some(match (text, &*plain(text)) {
        ("<" | "<=" | "≤", _) | (_, "atmost" | "lessthan" | "max") => Relation::AtMost,
        (">" | ">=" | "≥", _) | (_, "atleast" | "greaterthan" | "min") => Relation::AtLeast,
        ("" | "=" | "==", _) | (_, "equal" | "equals") => Relation::Equal,
        _ => return None,
    })
}

impl Builder<'_, '_> {
    /// A value, and its relation from a sign in front of it or from the row's column.
    fn measurement(&mut self, row: &Row, column: usize) -> Result<(f64, Relation)> {
        let cell = row.cell(column);
        let number = cell.trim_start_matches(['<', '>', '=', '≤', '≥']);
        let sign = &cell[..cell.len() - number.len()];
        let (place, word) =
            self.header.column(Role::Relation).map_or((column, ""), |at| (at, row.text(at)));
        let relation = match [sign, word].map(relation_named) {
            [Some(_), Some(stated)] if sign.is_empty() => stated,
            [Some(signed), Some(stated)] if word.is_empty() || signed == stated => signed,
            _ => fail!(
                InvalidValue,
                "{}: the relation {} is not clear; write one of equal, at_most and at_least",
                row.place(place),
                quoted(format!("{word} {sign}").trim())
            ),
        };
        let value = self.table.numbers.parse(number.trim_start());
        Ok((value.map_err(|error| error.within(row.place(column)))?, relation))
    }

    fn add_long(&mut self, row: &Row, series: Series, time: Option<Time>) -> Result<()> {
        let (header, naming) = (self.header, &self.header.naming);
        let key = if naming.names_rows(header) {
            let name = naming.names(&mut self.table, row, None)?.swap_remove(0);
            let Some(key) = self.key(&name, time, row, naming.column())? else { return Ok(()) };
            Some(key)
        } else if header.has_times() {
            fail!(
                MissingInput,
                "{}: the table has times but no column called key",
                header.row.place(0)
            );
        } else {
            None
        };
        let (value, relation) = self.measurement(row, series.value)?;
        if !value.is_finite() {
            fail!(
                InvalidValue,
                "{}: the value is {}; give a number or remove the row",
                row.place(series.value),
                quoted(row.cell(series.value))
            );
        }
        self.add(row, series, Datum { key, value, std: f64::NAN, relation, place: Vec::new() })
    }

    fn add_wide(&mut self, row: &Row, series: Series, time: Option<Time>) -> Result<()> {
        let (header, (value, relation)) = (self.header, self.measurement(row, series.value)?);
        if value.is_nan() {
            return Ok(());
        }
        let name = match header.naming.well {
            Some(_) => header
                .naming
                .names(&mut self.table, row, Some(title(header, series.value)))?
                .swap_remove(0),
            None => header.row.text(series.value).to_owned().into(),
        };
        let key @ Some(_) = self.key(&name, time, row, series.value)? else { return Ok(()) };
        self.add(row, series, Datum { key, value, std: f64::NAN, relation, place: Vec::new() })
    }

    /// `None` if the option `keys` leaves it out.
    fn key(
        &mut self,
        Name { text, place, .. }: &Name,
        time: Option<Time>,
        row: &Row,
        column: usize,
    ) -> Result<Option<String>> {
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
        let (name, time) =
            time.map_or_else(|| keys::split(text), |time| (text.as_str(), Some(time)));
        if !self.selection.takes(name) {
            return Ok(None);
        }
        let key = keys::join(name, time);
        let own = (place.map_or_else(|| name.into(), |at| qualified(name, at)), Stamp::of(time));
        if let Some(first) = self.lines.as_mut().and_then(|lines| lines.insert(own, row.line)) {
            fail!(
                Ambiguous,
                "{}: {key} is given again, after line {first}; keep one, or give them different keys",
                row.place(column)
            );
        }
        Ok(Some(key))
    }

    /// Adds a datum, with the error and the place that its row gives it.
    fn add(&mut self, row: &Row, series: Series, mut datum: Datum) -> Result<()> {
        let header = self.header;
        for axis in 0..4 {
            if let Some(column) = header.column(Role::Axis(axis)) {
                datum.place.resize(axis, None);
                datum.place.push(Some(self.table.number(row, column)?));
            }
        }
        let error = uncertainty(&mut self.table, header, row, series.value, series.std)?;
        datum.std = error.std(datum.value, self.defaults).map_err(|error| {
            let column = series.std.or(header.column(Role::RelativeError)).unwrap_or(series.value);
            let label = datum.key.clone().unwrap_or_else(|| self.data.len().to_string());
            Error::new(error.fault, format!("{}: observation {label} {error}", row.place(column)))
        })?;
        self.bytes += datum.bytes();
        self.data.push(datum);
        self.limits.check_memory("the observations", self.bytes, 1)
    }
}
