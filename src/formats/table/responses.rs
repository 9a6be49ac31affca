//! A table of responses, matched to the observations by key and time.
//!
//! Rows and columns for which there is no observation are passed over: a simulator reports much
//! more than was measured.

use std::collections::BTreeMap;

use ndarray::Array2;

use super::array::take_top;
use super::header::{Header, Role, TOP, member_id, member_ids};
use super::rows::{Row, Table};
use crate::formats::Limits;
use crate::formats::io::quoted;
use crate::formats::keys::{self, Index};
use crate::formats::time::Time;
use crate::model::{Dtype, ObservationSet, Result, fail};

/// One row per observation, and the columns' member ids if the table gives them.
type Responses = (Array2<f64>, Option<Vec<u32>>);

/// A column of values, and what its header says of them.
struct Column {
    at: usize,
    member: Option<u32>,
    key: Option<(usize, Option<Time>)>,
}

/// Where a table has its keys, members and values.
struct Plan {
    header: Option<Header>,
    key: Option<usize>,
    member: Option<usize>,
    values: Vec<Column>,
    /// Whether the members' numbers are their ids, and not only their places.
    named: bool,
}

/// `None`, with nothing taken from the table, if it has no keys and so is an array.
pub(in crate::formats) fn responses(
    table: &mut Table,
    set: &ObservationSet,
    limits: Limits,
) -> Result<Option<Responses>> {
    let Some(keys) = set.keys() else { return Ok(None) };
    let index = Index::new(keys)?;
    let Some(plan) = Plan::find(table, &index)? else { return Ok(None) };
    let mut found = Found { keys, limits, members: BTreeMap::new(), latest: None, example: None };
    let (mut first, mut count) = (None, 0);
    while let Some(row) = match &plan.header {
        Some(header) => header.next(table)?,
        None => table.next()?,
    } {
        if plan.header.is_none() {
            let first: &Row = first.get_or_insert_with(|| row.clone());
            row.check_width(first.len(), first.len(), first)?;
        }
        plan.read(table, &index, (count, &row), &mut found)?;
        count += 1;
    }
    found.finish(plan.named).map(Some)
}

impl Plan {
    fn find(table: &mut Table, index: &Index) -> Result<Option<Self>> {
        let top = || table.ahead.iter().take(TOP);
        let is_key = |text: &str| index.series(keys::split(text).0).is_some();
        let has_members = |h: &Header| h.row.cells().any(|cell| member_id(cell).is_some());
        let keys_down = |h: Header| {
            h.has(Role::Key) && (h.has(Role::Value) || h.has_times() || has_members(&h))
        };
        let keys_across = |row: &Row| {
            (0..row.len()).any(|column| is_key(row.text(column)))
                && row.cells().all(|cell| cell.is_empty() || !table.numbers.accepts(cell))
        };
        if let Some(at) = top().map(Header::of).position(keys_down) {
            let header = Header::of(&table.take_header(at));
            let key = header.column(Role::Key);
            return Self::with_keys_down(header, key).map(Some);
        }
        if let Some(at) = top().position(keys_across) {
            return Self::with_keys_across(Header::of(&table.take_header(at)), index).map(Some);
        }
        // Rows with a label are never taken in order: a label that is no key is a mistake.
        let labelled = |row: &Row| row.len() > 1 && !table.numbers.accepts(row.cell(0));
        if !table.ahead.iter().rfind(|row| !row.comment).is_some_and(labelled) {
            return Ok(None);
        }
        match take_top(table)? {
            Some(header) => Self::with_keys_down(Header::of(&header), Some(0)).map(Some),
            None => {
                let column = |at: usize| Column { at, member: Some(at as u32), key: None };
                let values = (1..table.ahead[0].len()).map(column).collect();
                Ok(Some(Self { header: None, key: Some(0), member: None, values, named: false }))
            }
        }
    }

    /// A row per key and time, with one value or with a column per member.
    fn with_keys_down(header: Header, key: Option<usize>) -> Result<Self> {
        header.check_roles_differ()?;
        let member = header.column(Role::Member);
        let mut columns = header.others();
        columns.retain(|&column| Some(column) != key);
        let (columns, ids) = match header.column(Role::Value) {
            Some(column) => (vec![column], None),
            None => (columns.clone(), member_ids(&header.row, &columns)?),
        };
        let named = member.is_some() || ids.is_some();
        if columns.is_empty() || member.is_some() && (columns.len() > 1 || ids.is_some()) {
            fail!(
                Ambiguous,
                "{}: it is not clear which column has the responses; call it value",
                header.row.place(0)
            );
        }
        let column = |(place, at): (usize, usize)| {
            let id = ids.as_ref().map_or(place as u32, |ids| ids[place]);
            Column { at, member: member.is_none().then_some(id), key: None }
        };
        let values = columns.into_iter().enumerate().map(column).collect();
        Ok(Self { header: Some(header), key, member, values, named })
    }

    /// A column per key, with a row per member, per time, or per both.
    fn with_keys_across(mut header: Header, index: &Index) -> Result<Self> {
        let column = |at: usize| {
            let (name, time) = keys::split(header.row.text(at));
            Some(Column { at, member: None, key: Some((index.series(name)?, time)) })
        };
        let values: Vec<_> = (0..header.roles.len()).filter_map(column).collect();
        values.iter().for_each(|column| header.roles[column.at] = None);
        header.check_roles_differ()?;
        let member = header.column(Role::Member);
        Ok(Self { header: Some(header), key: None, member, values, named: member.is_some() })
    }

    fn read(
        &self,
        table: &mut Table,
        index: &Index,
        (number, row): (u32, &Row),
        found: &mut Found,
    ) -> Result<()> {
        let member = match self.member.map(|column| (column, member_id(row.cell(column)))) {
            Some((column, None)) => {
                fail!(
                    InvalidValue,
                    "{}: {} is not a member's id",
                    row.place(column),
                    quoted(row.cell(column))
                )
            }
            Some((_, id)) => id,
            // With keys across and nothing to tell the rows apart, each row is a member.
            None => self
                .header
                .as_ref()
                .filter(|h| self.key.is_none() && !h.has_times())
                .map(|_| number),
        };
        let times =
            self.header.as_ref().map_or(Ok([None; 2]), |header| header.times(table, row))?;
        let key = self.key.map(|column| keys::split(row.text(column)));
        if let Some((name, own)) = key {
            found.example.get_or_insert_with(|| keys::join(name, own.or(times[0]).or(times[1])));
        }
        let key = key.and_then(|(name, time)| Some((index.series(name)?, time)));
        for column in &self.values {
            // A member is known even if nothing of it matches, as after a crash.
            let member = column.member.or(member).unwrap_or(0);
            found.admit(member)?;
            let Some((series, own)) = column.key.or(key) else { continue };
            let stated = if own.is_some() { [own, None] } else { times };
            let mut candidates = stated.into_iter().flatten().map(Some).chain([None]);
            found.note(stated);
            if let Some(observation) = candidates.find_map(|time| index.row(series, time)) {
                let value = table.number(row, column.at)?;
                found.put(member, observation, value, row, self.key.unwrap_or(column.at))?;
            }
        }
        Ok(())
    }
}

struct Found<'a> {
    keys: &'a [String],
    limits: Limits,
    /// Each member's values, with the line that gave each, or 0.
    members: BTreeMap<u32, Vec<(f64, u64)>>,
    /// The last number and the last date among the times.
    latest: Option<[f64; 2]>,
    /// The table's first key.
    example: Option<String>,
}

impl Found<'_> {
    fn admit(&mut self, member: u32) -> Result<()> {
        if !self.members.contains_key(&member) {
            let (rows, columns) = (self.keys.len(), self.members.len() + 1);
            self.limits.check_array(rows, columns, Dtype::F64)?;
            self.limits.check_memory("the responses", rows * columns, 24)?;
            self.members.insert(member, vec![(f64::NAN, 0); rows]);
        }
        Ok(())
    }

    fn note(&mut self, times: [Option<Time>; 2]) {
        for time in times.into_iter().flatten() {
            let latest = &mut self.latest.get_or_insert([f64::NAN; 2])[usize::from(time.is_date())];
            *latest = latest.max(time.position());
        }
    }

    fn put(&mut self, member: u32, at: usize, value: f64, row: &Row, column: usize) -> Result<()> {
        let slot = &mut self.members.get_mut(&member).expect("admitted")[at];
        if slot.1 != 0 {
            fail!(
                Ambiguous,
                "{}: {} is given again for the same member, after line {}; keep one, or add a \
                 column called member or time",
                row.place(column),
                self.keys[at],
                slot.1
            );
        }
        *slot = (value, row.line);
        Ok(())
    }

    /// An observation that the table never mentions is a mistake in a key or a time, unless the
    /// table is of a single run that stopped before then.
    fn finish(self, named: bool) -> Result<Responses> {
        let columns: Vec<_> = self.members.values().collect();
        let mentioned = |at: usize| columns.iter().any(|column| column[at].1 != 0);
        let after_the_end = |at: usize| match (keys::split(&self.keys[at]).1, self.latest) {
            (Some(time), Some(latest)) => time.position() > latest[usize::from(time.is_date())],
            _ => false,
        };
        let started = (0..self.keys.len()).any(mentioned);
        let excused = |at: usize| columns.len() == 1 && started && after_the_end(at);
        let lacking: Vec<_> =
            (0..self.keys.len()).filter(|&at| !mentioned(at) && !excused(at)).collect();
        if let Some(&at) = lacking.first() {
            let example = self.example.map(|key| format!(" (its first is {})", quoted(&key)));
            fail!(
                MissingInput,
                "the table has no response for {} of the {} observations, such as {}; check its keys \
                 and times{}, or write NaN for what is missing",
                lacking.len(),
                self.keys.len(),
                self.keys[at],
                example.unwrap_or_default()
            );
        }
        let values =
            Array2::from_shape_fn((self.keys.len(), columns.len()), |(i, j)| columns[j][i].0);
        Ok((values, named.then(|| self.members.keys().copied().collect())))
    }
}
