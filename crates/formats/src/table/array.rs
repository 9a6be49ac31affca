//! A table that is an array: a row per parameter and a column per member.

use std::collections::HashSet;
use std::io::Write;

use super::header::{Role, is_note, role_of};
use super::ids::{member_id, member_ids};
use super::rows::{Row, Table};
use super::totals::{Tally, Total};
use super::units::is_units;
use crate::io::quoted;
use crate::layout::{Check, Layout, Limits, RowWriter};
use crate::names::{Selection, check_names};
use assimilo_model::{Result, fail};

/// Names of a first column that labels the rows.
const LABELS: [&str; 6] = ["", "cell", "index", "row", "parameter", "id"];

pub(super) fn names_labels(cell: &str) -> bool {
    role_of(cell) == Some(Role::Key) || LABELS.iter().any(|name| cell.eq_ignore_ascii_case(name))
}

/// Drops the titles, and takes the header if there is one.
pub(super) fn take_top(table: &mut Table) -> Result<Option<Row>> {
    let is_number = |cell: &str| !cell.is_empty() && table.numbers.accepts(cell);
    let Some(mut first) =
        table.ahead.iter().position(|row| !row.comment && row.cells().any(is_number))
    else {
        let row = table.ahead.back().expect("a table has rows");
        fail!(
            Malformed,
            "the table has no numbers; line {} starts with {}",
            row.line,
            quoted(row.cell(0))
        );
    };
    if let Some(above) = first.checked_sub(2)
        && table.ahead[above].width() == table.ahead[first].len().max(2)
        && is_units(&table.ahead[above + 1], |_| true)
    {
        first -= 1;
        table.ahead.remove(first);
    }
    let row = &table.ahead[first];
    // pandas writes ",0,1,2" above an array with an index.
    let numbered = row.len() > 1
        && names_labels(row.cell(0))
        && row.cells().take(row.width()).skip(1).all(|cell| member_id(cell).is_some());
    let header = match first.checked_sub(1) {
        _ if numbered => Some(first),
        Some(above) if (row.width()..=row.len()).contains(&table.ahead[above].width()) => {
            Some(above)
        }
        _ => None,
    };
    let header = header.map(|at| table.take_header(at));
    if header.is_none() {
        table.ahead.drain(..first);
    }
    Ok(header)
}

pub(crate) fn stream(
    mut table: Table,
    limits: Limits,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    let header = take_top(&mut table)?;
    by_columns(&mut table, header.as_ref(), None, limits, check, out)
}

/// With a `selection`, labels that are not numbers are names, and choose the rows.
pub(super) fn by_columns(
    table: &mut Table,
    header: Option<&Row>,
    selection: Option<&Selection>,
    limits: Limits,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    let Some(first) = table.next()? else {
        fail!(Incomplete, "the table has a header and no rows")
    };
    let width = header.map_or(first.len(), Row::width);
    let labelled = width > 1
        && (header.is_some_and(|header| names_labels(header.cell(0)))
            || table.ahead.iter().chain([&first]).all(|row| !table.numbers.accepts(row.cell(0))));
    let mut columns: Vec<_> = (usize::from(labelled)..width).collect();
    let mut members = None;
    if let Some(header) = header {
        check_is_array(header)?;
        columns.retain(|&column| !is_note(header.cell(column)));
        if let Some(ids) = member_ids(header, &columns)? {
            let mut pairs: Vec<_> = ids.into_iter().zip(columns).collect();
            pairs.sort_unstable();
            let (ids, in_order) = pairs.into_iter().unzip();
            (members, columns) = (Some(ids), in_order);
        }
    }

    let (mut out, mut values) = (RowWriter::new(out, limits), Vec::new());
    let (mut next, mut last_index, mut last_column_used) = (Some(first.clone()), None, false);
    // Under a title such as `name`, one label that is no number makes names of them all.
    let is_name = |row: &Row| !row.comment && !table.numbers.accepts(row.cell(0));
    let titled = header.is_some_and(|header| role_of(header.cell(0)) == Some(Role::Key));
    let has_names = is_name(&first) || titled && table.ahead.iter().any(is_name);
    let of_parameters = labelled && selection.is_some();
    let selection = selection.filter(|_| labelled && has_names);
    let (mut names, mut skipped) = (Vec::new(), Vec::new());
    let mut tallies = vec![Tally::default(); if of_parameters { columns.len() } else { 0 }];
    while let Some(row) = next {
        row.check_width(width, width, header.unwrap_or(&first))?;
        if labelled
            && selection.is_none()
            && let Ok(index) = row.cell(0).parse::<i64>()
        {
            check_rises(&row, last_index.replace(index), index)?;
        }
        last_column_used = last_column_used || !row.cell(width - 1).is_empty();
        let name = if labelled { row.text(0) } else { "" };
        let is_word =
            |cell: &str| cell.starts_with(char::is_alphabetic) && !table.numbers.accepts(cell);
        if selection.is_some() && matches!(columns[..], [column] if is_word(row.cell(column))) {
            skipped.push(name.to_owned());
        } else if selection.is_none_or(|selection| selection.takes(name)) {
            names.extend(selection.map(|_| name.to_owned()));
            values.clear();
            for &column in &columns {
                values.push(table.number(&row, column)?);
            }
            if let Some(total) = Total::named(name).filter(|_| of_parameters)
                && tallies.iter().zip(&values).all(|(&tally, &value)| total.is_of(tally, value))
            {
                total.refuse(name, &row.place(0))?;
            }
            tallies.iter_mut().zip(&values).for_each(|(tally, &value)| *tally = tally.with(value));
            out.push(&values)?;
        }
        limits.check_memory("the names", names.len() + skipped.len(), 64 + name.len())?;
        next = table.next_after(row)?;
    }
    if header.is_none() && !last_column_used {
        fail!(
            Ambiguous,
            "{}: every row ends with a delimiter; remove it, or write NaN if the last member has no values",
            first.place(width - 1)
        );
    }
    let layout = out.finish(check).map_err(|mut error| {
        if table.empty_rows > 0 {
            let count = table.empty_rows;
            error.detail += &format!(
                "; {count} rows of empty cells were skipped, so write NaN for missing values"
            );
        } else if header.is_none() && first.cells().map(member_id).eq((0..width as u32).map(Some)) {
            error.detail +=
                &format!("; if line {} is a header, write member_0, member_1, ... or set the option header to yes", first.line);
        }
        error
    })?;
    Ok(Layout { members, names: as_names(names)?, skipped, ..layout })
}

/// Labels that mostly repeat, as `PERMX` on each of a field's rows, name nothing.
fn as_names(labels: Vec<String>) -> Result<Option<Vec<String>>> {
    let distinct = labels.iter().collect::<HashSet<_>>().len();
    if 2 * distinct <= labels.len() || labels.iter().any(String::is_empty) {
        return Ok(None);
    }
    check_names(&labels).map(|()| Some(labels))
}

/// A time or a member's number must not be taken for a member's values.
fn check_is_array(header: &Row) -> Result<()> {
    let describes =
        |cell: &str| matches!(role_of(cell), Some(Role::Date | Role::Time | Role::Member));
    if let Some(column) = header.cells().position(describes) {
        fail!(
            Ambiguous,
            "{}: an array has a column per member and none called {}; a table is matched by key, \
             which needs an observation set with the same keys",
            header.place(column),
            quoted(header.cell(column))
        );
    }
    Ok(())
}

fn check_rises(row: &Row, before: Option<i64>, index: i64) -> Result<()> {
    if let Some(before) = before.filter(|&before| before >= index) {
        fail!(
            Ambiguous,
            "{}: row {index} follows row {before}; rows are read in order, so sort them",
            row.place(0)
        );
    }
    Ok(())
}
