//! A table of simulated values, taken by key and time: responses, or forecasts.
//!
//! Rows and columns for which there is no observation are passed over: a simulator reports much
//! more than was measured.

use super::array::take_top;
use super::found::{Found, Simulated};
use super::header::{Header, Role, TOP};
use super::ids::{Evidence, id_column, id_in, is_id_title, member_id, member_ids};
use super::naming::{Naming, title};
use super::rows::{Row, Table};
use crate::keys::{self, Catalogue, Index, Rows};
use crate::time::Time;
use crate::{Limits, points};
use assimilo_model::{Error, Fault, ObservationSet, Result, fail};

/// A series, the time that its name came with, and how far the row's point is from the series's.
type Key = (usize, Option<Time>, f64);

/// What says which series a value belongs to.
enum Source {
    Row,
    Title(Key),
    /// The column's title, at the row's well.
    Both(String),
}

/// A column of values, and what its header says of them.
struct Column {
    at: usize,
    member: Option<u32>,
    source: Source,
}

/// Where a table has its keys, members and values.
struct Plan {
    header: Option<Header>,
    naming: Naming,
    /// A column of ids.
    member: Option<(usize, Evidence)>,
    values: Vec<Column>,
    /// Whether the columns' numbers are members' ids, and not only their places.
    named: bool,
}

/// `None`, with nothing taken from the table, if it has no keys and so is an array.
pub(crate) fn responses(
    table: &mut Table,
    set: &ObservationSet,
    limits: Limits,
) -> Result<Option<Simulated>> {
    check_begun(table)?;
    let read = |plan: Plan, table: &mut Table, index: &mut Index, keys: &[String]| {
        let found = plan.read_all(table, index, limits)?;
        found.check_mentions(keys).map(|()| Some(plan.finish(found, keys.len())))
    };
    if let Some(places) = set.survey().and(set.locations())
        && let Some(header) = table.take_described(|header| Naming::of_pixels(header).is_some())
        && let Some(naming) = Naming::of_pixels(&header)
    {
        let keys = places.rows().into_iter().map(|place| points::on_the_map(place[0], place[1]));
        let (keys, plan) = (Vec::from_iter(keys), Plan::with_keys_down(header.named_by(naming))?);
        return read(plan, table, &mut Index::placed(&keys, None)?, &keys);
    }
    let Some(keys) = set.keys() else { return Ok(None) };
    let mut index = Index::placed(keys, set.locations())?;
    let Some(plan) = Plan::for_observed(table, &mut index)? else { return Ok(None) };
    read(plan, table, &mut index, keys)
}

/// As [`responses`], for whatever keys the table has.
pub(crate) fn forecasts(
    table: &mut Table,
    catalogue: &mut Catalogue,
    limits: Limits,
) -> Result<Option<Simulated>> {
    check_begun(table)?;
    let Some(plan) = Plan::for_any(table, catalogue)? else { return Ok(None) };
    let found = plan.read_all(table, catalogue, limits)?;
    catalogue.check_not_empty()?;
    Ok(Some(plan.finish(found, catalogue.keys().len())))
}

/// A run that crashed at once leaves a header, and perhaps its units.
fn check_begun(table: &Table) -> Result<()> {
    let is_number = |cell: &str| !cell.is_empty() && table.numbers.accepts(cell);
    let numbers = table.ahead.iter().any(|row| !row.comment && row.cells().any(is_number));
    if !numbers && table.rows_left().is_some_and(|rows| rows <= 2) {
        fail!(Incomplete, "the table has no numbers");
    }
    Ok(())
}

fn keys_down(header: &Header) -> bool {
    let has_members = header.row.cells().any(|cell| member_id(cell).is_some());
    header.has(Role::Key) && (header.has(Role::Value) || header.has_times() || has_members)
}

/// A table with no column of keys, whose rows are named by well or by place.
fn by_parts(header: &Header) -> bool {
    match header.has(Role::Value) {
        true => header.naming.names_rows(header),
        false => header.naming.well.is_some() && !header.others().is_empty(),
    }
}

impl Plan {
    fn for_observed(table: &mut Table, index: &mut Index) -> Result<Option<Self>> {
        if let Some(header) = table.take_described(keys_down) {
            return Self::with_keys_down(header).map(Some);
        }
        let keys_across = |row: &Row| {
            (0..row.len()).any(|column| index.find(keys::split(row.text(column)).0).is_some())
                && row.cells().all(|cell| cell.is_empty() || !table.numbers.accepts(cell))
        };
        let across = table.ahead.iter().take(TOP).position(keys_across);
        let of_wells =
            |at: &usize| Header::described(&table.ahead[*at], table).naming.well.is_some();
        if let Some(at) = across.filter(|at| !of_wells(at)) {
            let header =
                Header::of(&table.take_header(at)).with_dated_index(table).with_units(table);
            let columns = (0..header.roles.len()).collect();
            return Self::with_keys_across(header, columns, table, index).map(Some);
        }
        if let Some(header) = table.take_described(by_parts) {
            return Self::with_parts(header, table).map(Some);
        }
        // Rows with a label are never taken in order: a label that is no key is a mistake.
        let labelled = |row: &Row| row.len() > 1 && !table.numbers.accepts(row.cell(0));
        if !table.ahead.iter().rfind(|row| !row.comment).is_some_and(labelled) {
            return Ok(None);
        }
        let naming = Naming::keyed(Some(0));
        match take_top(table)? {
            Some(header) => Self::with_keys_down(Header::of(&header).named_by(naming)).map(Some),
            None => {
                let column =
                    |at: usize| Column { at, member: Some(at as u32), source: Source::Row };
                let values = (1..table.ahead[0].len()).map(column).collect();
                Ok(Some(Self { header: None, naming, member: None, values, named: false }))
            }
        }
    }

    fn for_any(table: &mut Table, catalogue: &mut Catalogue) -> Result<Option<Self>> {
        if let Some(header) = table.take_described(keys_down) {
            return Self::with_keys_down(header).map(Some);
        }
        if let Some(header) = table.take_described(by_parts) {
            return Self::with_parts(header, table).map(Some);
        }
        let is_wide = |h: &Header| (h.has_times() || h.has(Role::Member)) && !h.others().is_empty();
        let Some(header) = table.take_described(is_wide) else { return Ok(None) };
        let id = Self::ids_across(&header, table).map(|(column, _)| column);
        let mut columns = header.numeric_others(table);
        columns.retain(|&column| Some(column) != id);
        Self::with_keys_across(header, columns, table, catalogue).map(Some)
    }

    /// A row per key and time, with one value or with a column per member.
    fn with_keys_down(header: Header) -> Result<Self> {
        header.check_roles_differ()?;
        let member = header.column(Role::Member).map(|column| (column, Evidence::Title));
        let mut columns = header.others();
        columns.retain(|&column| ![header.naming.key, header.ensemble].contains(&Some(column)));
        let (columns, ids) = match header.column(Role::Value) {
            Some(column) => (vec![column], None),
            None => (columns.clone(), member_ids(&header.row, &columns)?),
        };
        if columns.is_empty() || member.is_some() && (columns.len() > 1 || ids.is_some()) {
            fail!(
                Ambiguous,
                "{}: it is not clear which column has the responses; call it value",
                header.row.place(0)
            );
        }
        let column = |(place, at): (usize, usize)| {
            let id = ids.as_ref().map_or(place as u32, |ids| ids[place]);
            Column { at, member: member.is_none().then_some(id), source: Source::Row }
        };
        let values = columns.into_iter().enumerate().map(column).collect();
        Ok(Self {
            naming: header.naming.clone(),
            header: Some(header),
            member,
            values,
            named: ids.is_some(),
        })
    }

    /// A row per well or point and time, with one value or with a column per vector.
    fn with_parts(header: Header, table: &Table) -> Result<Self> {
        if header.has(Role::Value) {
            return Self::with_keys_down(header);
        }
        header.check_roles_differ()?;
        let column =
            |at| Column { at, member: None, source: Source::Both(title(&header, at).to_owned()) };
        let columns = header.naming.measured(&header, header.numeric_others(table));
        let values = columns.into_iter().map(column).collect();
        let member = header.column(Role::Member).map(|column| (column, Evidence::Title));
        Ok(Self {
            naming: header.naming.clone(),
            header: Some(header),
            member,
            values,
            named: false,
        })
    }

    /// A column per key, with a row per member, per time, or per both.
    fn with_keys_across(
        mut header: Header,
        columns: Vec<usize>,
        table: &Table,
        rows: &mut dyn Rows,
    ) -> Result<Self> {
        let column = |at: usize| {
            let (name, time) = keys::split(header.row.text(at));
            Some(Column {
                at,
                member: None,
                source: Source::Title((rows.series(name)?, time, 0.0)),
            })
        };
        let values: Vec<_> = columns.into_iter().filter_map(column).collect();
        values.iter().for_each(|column| header.roles[column.at] = Some(Role::Part));
        header.check_roles_differ()?;
        let member = Self::ids_across(&header, table);
        Ok(Self { header: Some(header), naming: Naming::default(), member, values, named: false })
    }

    fn ids_across(header: &Header, table: &Table) -> Option<(usize, Evidence)> {
        let firsts = Vec::from_iter(header.rows_ahead(table).take(2).map(|row| row.cell(0)));
        match id_column(header, table) {
            Some((column, evidence)) if evidence >= Evidence::Runs => Some((column, evidence)),
            // Beside times, an index counts the rows, unless it stays the same from one to the next.
            found if header.has_times() => {
                found.filter(|_| matches!(firsts[..], [first, second] if first == second))
            }
            // Rows that have names are never taken in order: a name that is no id is refused.
            None if firsts.len() > 1
                && header.roles[0].is_none()
                && is_id_title(header.row.cell(0)) =>
            {
                Some((0, Evidence::Index))
            }
            found => found,
        }
    }

    fn read_all(&self, table: &mut Table, rows: &mut dyn Rows, limits: Limits) -> Result<Found> {
        let hint = self.header.as_ref().and_then(Header::ensemble_hint);
        let mut found = Found::new(limits, hint);
        match self.read_rows(table, rows, &mut found) {
            Err(error) if error.fault == Fault::Malformed && table.was_cut() => {
                Err(Error::new(Fault::Incomplete, format!("the table is cut short: {error}")))
            }
            Ok(0) => fail!(Incomplete, "the table has a header and no rows"),
            result => result.map(|_| found),
        }
    }

    fn read_rows(&self, table: &mut Table, rows: &mut dyn Rows, found: &mut Found) -> Result<u32> {
        let (mut first, mut count) = (None, 0);
        while let Some(row) = match &self.header {
            Some(header) => header.next(table)?,
            None => table.next()?,
        } {
            if self.header.is_none() {
                let first: &Row = first.get_or_insert_with(|| row.clone());
                row.check_width(first.len(), first.len(), first)?;
            }
            let timeless = self.header.as_ref().is_some_and(|header| !header.has_times());
            let member = match (self.member, self.values.first().map(|column| &column.source)) {
                (Some((column, _)), _) => id_in(&row, column)?,
                // With keys across and nothing to tell the rows apart, each row is a member.
                (None, Some(Source::Title(_))) if timeless => count,
                (None, _) => 0,
            };
            self.read(table, rows, &row, member, found)?;
            count += 1;
        }
        Ok(count)
    }

    fn read(
        &self,
        table: &mut Table,
        rows: &mut dyn Rows,
        row: &Row,
        member: u32,
        found: &mut Found,
    ) -> Result<()> {
        let times =
            self.header.as_ref().map_or(Ok([None; 2]), |header| header.times(table, row))?;
        let mut of_row = None;
        for column in &self.values {
            // A member is known even if nothing of it matches, as after a crash.
            let member = column.member.unwrap_or(member);
            found.admit(member, rows.keys().len())?;
            let mut look_up = |title| -> Result<Option<Key>> {
                let names = self.naming.names(table, row, title)?;
                found.note_name(&names[0].text, times);
                Ok(names.iter().find_map(|name| rows.named(name)))
            };
            let key = match (&column.source, of_row) {
                (Source::Title(key), _) => Some(*key),
                (Source::Both(title), _) => look_up(Some(title))?,
                (Source::Row, Some(key)) => key,
                (Source::Row, None) => *of_row.insert(look_up(None)?),
            };
            let Some((series, own, gap)) = key else { continue };
            let stated = if own.is_some() { [own, None] } else { times };
            found.note_times(stated);
            if let Some(at) = rows.row(series, stated)? {
                let place = if matches!(column.source, Source::Row) {
                    self.naming.column()
                } else {
                    column.at
                };
                let value = table.number(row, column.at)?;
                found.put((member, at), value, row.line, gap).map_err(|error| {
                    Error::new(
                        error.fault,
                        format!("{}: {} {error}", row.place(place), rows.keys()[at]),
                    )
                })?;
            }
        }
        Ok(())
    }

    /// An index or a run's number in the file of a single run need not be its id.
    fn finish(&self, found: Found, rows: usize) -> Simulated {
        let (values, ids) = found.finish(rows);
        let named = self
            .member
            .map_or(self.named, |(_, evidence)| evidence == Evidence::Title || ids.len() > 1);
        Simulated { values, members: named.then_some(ids) }
    }
}
