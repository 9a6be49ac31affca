//! What a table of observations says of their errors.

use super::header::{Header, Role};
use super::rows::{Row, Table};
use crate::io::quoted;
use crate::observations::Uncertainty;
use crate::xlsx::UNSCALED;
use assimilo_model::{Result, fail};

/// A cell's number if it has one, as a share if it is in per cent, and whether it is.
fn amount(
    table: &mut Table,
    header: &Header,
    row: &Row,
    column: Option<usize>,
    value: usize,
) -> Result<Option<(f64, bool)>> {
    let Some(column) = column else { return Ok(None) };
    let (cell, signs) = (row.cell(column), ['%', UNSCALED]);
    if cell.ends_with(signs)
        && row.cell(value).ends_with(signs)
        && header.roles[column] != Some(Role::RelativeError)
    {
        fail!(
            Ambiguous,
            "{}: beside a value in per cent, this may be a share of it or percentage points; show \
             it as a plain number, or call its column relative_error",
            row.place(column)
        );
    }
    let percent = cell.ends_with(signs) || header.is_in_per_cent(column);
    let number = table.numbers.parse(cell.trim_end_matches(signs).trim_end());
    let number = number.map_err(|error| error.within(row.place(column)))?;
    // Where the values are in per cent too, as a water cut may be, that is only their unit.
    let unit = !cell.ends_with(signs)
        && header.roles[column] != Some(Role::RelativeError)
        && header.is_in_per_cent(value)
        && (header.has(Role::Value) || header.roles[column].is_none());
    let percent = percent && !unit;
    Ok((!number.is_nan()).then_some((if percent { number / 100.0 } else { number }, percent)))
}

/// Of the value in the column `value`, whose standard deviation, if it has one, is in `std`.
pub(super) fn uncertainty(
    table: &mut Table,
    header: &Header,
    row: &Row,
    value: usize,
    std: Option<usize>,
) -> Result<Uncertainty> {
    let mut read = |column| amount(table, header, row, column, value);
    let (error, relative, floor) = (
        read(std)?,
        read(header.column(Role::RelativeError))?,
        read(header.column(Role::MinError))?,
    );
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
