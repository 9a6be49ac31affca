//! Members' ids, in a header or down a column.

use std::collections::HashSet;

use super::header::{Header, MEMBER, Role, plain};
use super::rows::{Row, Table};
use crate::choice::among;
use crate::io::quoted;
use assimilo_model::{Result, fail};

/// The id of the member that PEST++ calls `base`.
pub(crate) const BASE: u32 = u32::MAX;

/// Titles of a column of members, unless it turns out to hold something else.
const RUNS: &str =
    "run case sample sim simulation model runid caseid memberid realid realizationid";

/// Titles of a column that numbers the rows, whatever they are.
const COUNTERS: &str = " index id unnamed0";

/// The id in `7`, `member_7` or `realization-7`.
pub(super) fn member_id(cell: &str) -> Option<u32> {
    worded_id(cell, &[MEMBER])
}

fn worded_id(cell: &str, words: &[&str]) -> Option<u32> {
    let (word, digits) = cell.split_at(cell.find(|c: char| c.is_ascii_digit())?);
    let name = word.trim_end_matches([' ', '_', '-']).to_ascii_lowercase();
    let named = words.iter().any(|list| among(list, &name));
    digits.strip_suffix(".0").unwrap_or(digits).parse().ok().filter(|_| word.is_empty() || named)
}

/// The id in a column of members, which may also be `run_7` or `base`.
pub(super) fn row_id(cell: &str) -> Option<u32> {
    worded_id(cell, &[MEMBER, RUNS]).or(cell.eq_ignore_ascii_case("base").then_some(BASE))
}

pub(super) fn id_in(row: &Row, column: usize) -> Result<u32> {
    match row_id(row.cell(column)) {
        Some(id) => Ok(id),
        None => fail!(
            InvalidValue,
            "{}: {} is not a member's id; number the members",
            row.place(column),
            quoted(row.cell(column))
        ),
    }
}

/// What stands before the number in a member's name.
pub(super) fn prefix(cell: &str) -> &str {
    &cell[..cell.find(|c: char| c.is_ascii_digit()).unwrap_or(0)]
}

/// The ids of these columns, if the header gives each of them one.
pub(super) fn member_ids(header: &Row, columns: &[usize]) -> Result<Option<Vec<u32>>> {
    let ids: Vec<_> = columns.iter().map(|&column| member_id(header.cell(column))).collect();
    if ids.iter().all(Option::is_none) {
        return Ok(None);
    }
    let (mut seen, mut all) = (HashSet::new(), Vec::new());
    for (&column, id) in columns.iter().zip(ids) {
        let (place, name) = (header.place(column), quoted(header.cell(column)));
        match id.or((header.cell(column) == "base").then_some(BASE)) {
            None => fail!(
                Ambiguous,
                "{place}: {name} is not a member's name, such as member_7, but other columns' are"
            ),
            Some(id) if !seen.insert(id) => {
                fail!(Ambiguous, "{place}: member {id} has two columns")
            }
            Some(id) => all.push(id),
        }
    }
    Ok(Some(all))
}

/// How well a column's title and cells show that it holds members' ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    /// It is the first, and holds small whole numbers that differ.
    Numbers,
    /// It is called what an index is, so it may as well number cells.
    Index,
    /// Its title or its cells speak of runs.
    Runs,
    /// It is called `member` or `real`.
    Title,
}

/// The column that would hold the ids if each row were of one member.
pub(super) fn id_column(header: &Header, table: &Table) -> Option<(usize, Evidence)> {
    if let Some(column) = header.column(Role::Member) {
        return Some((column, Evidence::Title));
    }
    let cells = |column| Vec::from_iter(header.rows_ahead(table).map(|row| row.cell(column)));
    let all_ids = |column| cells(column).iter().all(|cell| row_id(cell).is_some());
    if let Some(column) = header.find(RUNS).filter(|&column| all_ids(column)) {
        return Some((column, Evidence::Runs));
    }
    let (first, title) = (cells(0), header.row.cell(0));
    if !matches!(header.roles.first()?, None | Some(Role::Key)) || !all_ids(0) {
        return None;
    }
    let ids: HashSet<_> = first.iter().filter_map(|cell| row_id(cell)).collect();
    let small = ids.iter().all(|&id| (id as usize) < 10 * (ids.len() + 1));
    let evidence = if !prefix(first.first()?).is_empty() {
        Evidence::Runs
    } else if among(COUNTERS, &plain(title)) {
        Evidence::Index
    } else if ids.len() == first.len()
        && small
        && !title.contains([':', '@'])
        && !first[0].contains('.')
    {
        Evidence::Numbers
    } else {
        return None;
    };
    Some((0, evidence))
}

/// Whether the first column is called as one of ids is.
pub(super) fn is_id_title(title: &str) -> bool {
    [RUNS, COUNTERS].iter().any(|titles| among(titles, &plain(title)))
}
