//! What the names in a header stand for.

use super::naming::Naming;
use super::rows::{Row, Table};
use super::units::is_units;
use crate::choice::among;
use crate::io::quoted;
use crate::time::{Time, parse_date};
use assimilo_model::{Result, fail};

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
    Relation,
    Axis(usize),
    /// Any of several columns that are read together, or that are known and not needed.
    Part,
}

pub(super) const MEMBER: &str = "member realization realisation real iens realname";

/// In lower case, with letters and digits only.
const NAMES: [(Role, &str); 14] = [
    (Role::Key, "key name vector observationkey obskey responsekey"),
    (Role::Date, "date dates datetime"),
    (Role::Time, "time day days timestamp"),
    (Role::Member, MEMBER),
    (Role::Value, "value values observed observations response simulated"),
    (Role::Std, "std error stddev stdev sd sigma standarddeviation obserror"),
    (Role::RelativeError, "relativeerror relerror"),
    (Role::MinError, "minerror errormin"),
    (Role::ErrorMode, "errormode"),
    (Role::Relation, "relation inequality"),
    (Role::Axis(0), "x"),
    (Role::Axis(1), "y"),
    (Role::Axis(2), "z"),
    (Role::Axis(3), "w"),
];

/// A title in lower case, without spaces, punctuation or a unit in brackets.
pub(super) fn plain(cell: &str) -> String {
    let name = cell.split(['(', '[']).next().unwrap_or_default();
    name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

pub(super) fn role_of(cell: &str) -> Option<Role> {
    let name = plain(cell);
    NAMES.iter().find(|(_, names)| among(names, &name)).map(|entry| entry.0)
}

/// Whether a column is only for people to read.
pub(super) fn is_note(cell: &str) -> bool {
    let name = cell.to_lowercase();
    let notes = ["index", "comment", "note", "remark", "unit"];
    name.starts_with('_')
        || name.starts_with("unnamed:")
        || notes.contains(&name.trim_end_matches('s'))
}

/// A header row, with the role of each column.
pub(super) struct Header {
    pub row: Row,
    pub roles: Vec<Option<Role>>,
    pub naming: Naming,
    /// The columns of the day, the month and the year, if it has all three.
    pub calendar: Option<[usize; 3]>,
    /// The column that says which of several ensembles a row is of.
    pub ensemble: Option<usize>,
    pub units: Option<Row>,
    /// The columns that have a role, once no more get one.
    settled: Option<Vec<usize>>,
}

impl Table<'_> {
    /// Takes the first header near the top that `fits`, with its units.
    pub(super) fn take_described(&mut self, fits: impl Fn(&Header) -> bool) -> Option<Header> {
        let top = self.ahead.iter().take(TOP).map(|row| Header::described(row, self));
        let (at, header) = top.enumerate().find(|(_, header)| fits(header))?;
        self.take_header(at);
        Some(header.with_units(self))
    }
}

impl Header {
    pub fn of(row: &Row) -> Self {
        let titles: Vec<_> = row.cells().take(row.width()).map(plain).collect();
        let find = |names| titles.iter().position(|title| among(names, title));
        let mut roles: Vec<_> = titles.iter().map(|title| role_of(title)).collect();
        let calendar = match ["day", "month", "year"].map(find) {
            [Some(day), Some(month), Some(year)] => Some([day, month, year]),
            _ => None,
        };
        calendar.into_iter().flatten().for_each(|column| roles[column] = Some(Role::Part));
        let (naming, ensemble) = (Naming::default(), find("ensemble iteration iter"));
        Self { row: row.clone(), roles, naming, calendar, ensemble, units: None, settled: None }
    }

    /// As [`Self::of`], for a table whose rows say what they are of.
    pub fn described(row: &Row, table: &Table) -> Self {
        let mut header = Self::of(row).with_dated_index(table);
        let naming = Naming::take(&mut header);
        header.named_by(naming)
    }

    pub fn named_by(self, naming: Naming) -> Self {
        Self { naming, ..self }
    }

    /// pandas leaves an index of dates without a title.
    pub fn with_dated_index(mut self, table: &Table) -> Self {
        let last = table.ahead.iter().rfind(|row| !row.comment).map_or("", |row| row.cell(0));
        let dated = || last.contains('-') && parse_date(last, None).is_ok();
        if self.row.cell(0).is_empty() && self.roles.len() > 1 && !self.has_times() && dated() {
            self.roles[0] = Some(Role::Date);
        }
        self
    }

    /// Takes the next row too, if it holds units.
    pub fn with_units(mut self, table: &mut Table) -> Self {
        let measured = |column| {
            let role = self.roles.get(column);
            role.is_some_and(|role| !matches!(role, Some(Role::Key | Role::Part | Role::Member)))
        };
        if table.ahead.front().is_some_and(|row| is_units(row, measured)) {
            self.units = table.ahead.pop_front();
        }
        self
    }

    /// The first column with no role that has one of these names.
    pub fn find(&self, names: &str) -> Option<usize> {
        let fits =
            |&at: &usize| self.roles[at].is_none() && among(names, &plain(self.row.cell(at)));
        (0..self.roles.len()).find(|at| fits(at) && !self.row.cell(*at).starts_with('_'))
    }

    /// Gives such a column a role.
    pub fn claim(&mut self, names: &str, role: Role) -> Option<usize> {
        self.find(names).inspect(|&column| self.roles[column] = Some(role))
    }

    pub fn is_in_per_cent(&self, column: usize) -> bool {
        self.units.iter().chain([&self.row]).any(|row| row.cell(column).contains('%'))
    }

    /// The rows of data that have been looked at.
    pub fn rows_ahead<'a>(&'a self, table: &'a Table) -> impl Iterator<Item = &'a Row> + use<'a> {
        table.ahead.iter().filter(|row| !row.comment && !row.cells().eq(self.row.cells()))
    }

    /// Whether a column has words near the top, and no number.
    pub fn holds_text(&self, table: &Table, column: usize) -> bool {
        let mut cells =
            self.rows_ahead(table).map(|row| row.cell(column)).filter(|c| !c.is_empty()).peekable();
        let is_word =
            |cell: &str| !table.numbers.accepts(cell) && !cell.starts_with(['<', '>', '≤', '≥']);
        cells.peek().is_some() && cells.all(is_word)
    }

    /// Of [`Self::others`], those that can be series.
    pub fn numeric_others(&self, table: &Table) -> Vec<usize> {
        let numeric =
            |&column: &usize| Some(column) != self.ensemble && !self.holds_text(table, column);
        self.others().into_iter().filter(numeric).collect()
    }

    /// The likely cause of a member that is given twice.
    pub fn ensemble_hint(&self) -> Option<String> {
        let title = quoted(self.row.cell(self.ensemble?));
        Some(format!(
            "if the column {title} has several values, choose one with the option ensemble"
        ))
    }

    pub fn column(&self, role: Role) -> Option<usize> {
        match &self.settled {
            Some(columns) => columns.iter().copied().find(|&at| self.roles[at] == Some(role)),
            None => self.roles.iter().position(|&own| own == Some(role)),
        }
    }

    /// Spares a wide table a search of all its columns for each cell.
    pub fn settled(self) -> Self {
        let columns = (0..self.roles.len()).filter(|&at| self.roles[at].is_some()).collect();
        Self { settled: Some(columns), ..self }
    }

    pub fn has(&self, role: Role) -> bool {
        self.column(role).is_some()
    }

    pub fn has_times(&self) -> bool {
        self.has(Role::Date) || self.has(Role::Time) || self.calendar.is_some()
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
            let role = role.filter(|&role| role != Role::Part);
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
            if self.units.iter().chain([&self.row]).any(|top| row.cells().eq(top.cells())) {
                continue;
            }
            row.check_width(self.roles.len(), self.roles.len(), &self.row)?;
            if self.ensemble.is_none_or(|column| table.choose_ensemble(row.cell(column))) {
                return Ok(Some(row));
            }
        }
        table.check_ensemble_found().map(|()| None)
    }

    /// What a row's date and time columns say. A time of day is joined to the date.
    pub fn times(&self, table: &mut Table, row: &Row) -> Result<[Option<Time>; 2]> {
        let cell = |role| self.column(role).map_or((0, ""), |column| (column, row.cell(column)));
        let (mut date, time) = (cell(Role::Date), cell(Role::Time));
        let joined;
        if let Some(columns) = self.calendar.filter(|_| !self.has(Role::Date)) {
            let [day, month, year] = columns.map(|column| row.cell(column).trim_end_matches(".0"));
            joined = format!("{year}-{month}-{day}");
            date = (columns[0], &joined);
        }
        let mut read = |(column, text): (usize, &str), dates_only| {
            table.time(text, dates_only).map_err(|error| error.within(row.place(column)))
        };
        if !date.1.is_empty() && time.1.find(':').is_some_and(|colon| colon <= 2) {
            return Ok([read((date.0, &format!("{} {}", date.1, time.1)), true)?, None]);
        }
        Ok([read(date, true)?, read(time, false)?])
    }
}
