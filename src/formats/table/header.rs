//! What the names in a header stand for.

use super::rows::{Row, Table};
use crate::formats::io::quoted;
use crate::formats::time::Time;
use crate::model::{Result, fail};

/// The header is among this many rows from the top.
pub(super) const TOP: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Key,
    Date,
    Time,
    Member,
    Value,
    Std,
    RelativeError,
    MinError,
    ErrorMode,
    Axis(usize),
}

const MEMBER: &str = "member realization realisation real iens";

/// In lower case, with letters and digits only.
const NAMES: [(Role, &str); 13] = [
    (Role::Key, "key name vector observationkey obskey responsekey"),
    (Role::Date, "date dates datetime"),
    (Role::Time, "time day days timestamp"),
    (Role::Member, MEMBER),
    (Role::Value, "value values observed observations response simulated"),
    (Role::Std, "std error stddev stdev sd sigma standarddeviation obserror"),
    (Role::RelativeError, "relativeerror relerror"),
    (Role::MinError, "minerror errormin"),
    (Role::ErrorMode, "errormode"),
    (Role::Axis(0), "x"),
    (Role::Axis(1), "y"),
    (Role::Axis(2), "z"),
    (Role::Axis(3), "w"),
];

/// Ignores case, spaces, punctuation and a unit in brackets.
pub(super) fn role_of(cell: &str) -> Option<Role> {
    let name =
        cell.split(['(', '[']).next()?.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    NAMES.iter().find(|(_, names)| names.split(' ').any(|known| known == name)).map(|entry| entry.0)
}

/// Whether a column is only for people to read.
pub(super) fn is_note(cell: &str) -> bool {
    let name = cell.to_lowercase();
    let notes = ["index", "comment", "note", "remark", "unit"];
    name.starts_with('_')
        || name.starts_with("unnamed:")
        || notes.contains(&name.trim_end_matches('s'))
}

/// The id in `7`, `member_7` or `realization-7`.
pub(super) fn member_id(cell: &str) -> Option<u32> {
    let (word, digits) = cell.split_at(cell.find(|c: char| c.is_ascii_digit())?);
    let name = word.trim_end_matches([' ', '_', '-']);
    let named = MEMBER.split(' ').any(|known| known.eq_ignore_ascii_case(name));
    digits.strip_suffix(".0").unwrap_or(digits).parse().ok().filter(|_| word.is_empty() || named)
}

/// The ids of these columns, if the header gives each of them one.
pub(super) fn member_ids(header: &Row, columns: &[usize]) -> Result<Option<Vec<u32>>> {
    let ids: Vec<_> = columns.iter().map(|&column| member_id(header.cell(column))).collect();
    if ids.iter().all(Option::is_none) {
        return Ok(None);
    }
    let mut seen = std::collections::HashSet::new();
    for (&column, id) in columns.iter().zip(&ids) {
        let (place, name) = (header.place(column), quoted(header.cell(column)));
        match id {
            None => fail!(
                Ambiguous,
                "{place}: {name} is not a member's name, such as member_7, but other columns' are"
            ),
            Some(id) if !seen.insert(id) => {
                fail!(Ambiguous, "{place}: member {id} has two columns")
            }
            Some(_) => {}
        }
    }
    Ok(Some(ids.into_iter().flatten().collect()))
}

/// A header row, with the role of each column.
pub(super) struct Header {
    pub row: Row,
    pub roles: Vec<Option<Role>>,
}

impl Header {
    pub fn of(row: &Row) -> Self {
        Self { roles: row.cells().take(row.width()).map(role_of).collect(), row: row.clone() }
    }

    pub fn column(&self, role: Role) -> Option<usize> {
        self.roles.iter().position(|&own| own == Some(role))
    }

    pub fn has(&self, role: Role) -> bool {
        self.column(role).is_some()
    }

    pub fn has_times(&self) -> bool {
        self.has(Role::Date) || self.has(Role::Time)
    }

    /// The columns that have a name and no role, and are not notes.
    pub fn others(&self) -> Vec<usize> {
        let other = |&column: &usize| {
            let name = self.row.cell(column);
            self.roles[column].is_none() && !name.is_empty() && !is_note(name)
        };
        (0..self.roles.len()).filter(other).collect()
    }

    pub fn check_roles_differ(&self) -> Result<()> {
        for (column, role) in self.roles.iter().enumerate() {
            if let Some(first) = role.and_then(|role| self.column(role)).filter(|&f| f != column) {
                let [name, earlier] = [column, first].map(|column| quoted(self.row.cell(column)));
                fail!(
                    Ambiguous,
                    "{}: {name} means the same as {earlier}; keep one",
                    self.row.place(column)
                );
            }
        }
        Ok(())
    }

    /// The next row of data. The header may come again, as in files that were joined.
    pub fn next(&self, table: &mut Table) -> Result<Option<Row>> {
        while let Some(row) = table.next()? {
            if !row.cells().eq(self.row.cells()) {
                row.check_width(self.roles.len(), self.roles.len(), &self.row)?;
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// What a row's date and time columns say. A time of day is joined to the date.
    pub fn times(&self, table: &mut Table, row: &Row) -> Result<[Option<Time>; 2]> {
        let cell = |role| self.column(role).map_or((0, ""), |column| (column, row.cell(column)));
        let (date, time) = (cell(Role::Date), cell(Role::Time));
        let mut read = |(column, text): (usize, &str), dates_only| {
            table.time(text, dates_only).map_err(|error| error.within(row.place(column)))
        };
        if !date.1.is_empty() && time.1.find(':').is_some_and(|colon| colon <= 2) {
            return Ok([read((date.0, &format!("{} {}", date.1, time.1)), true)?, None]);
        }
        Ok([read(date, true)?, read(time, false)?])
    }
}
