//! A table of parameters, which may have their names, and a row or a column for each member.

use std::collections::HashSet;
use std::io::Write;
use std::path::Path;

use super::array::{by_columns, names_labels, take_top};
use super::header::{Header, Role, is_note, role_of};
use super::ids::{Evidence, id_column, id_in, member_id, prefix, row_id};
use super::rows::{Row, Table};
use super::totals::{Tally, Total};
use crate::dialect::{Answer, Orientation};
use crate::form::TableForm;
use crate::io::spool;
use crate::layout::{Check, Expected, Layout, Limits, RowWriter};
use crate::names::{Selection, check_names};
use crate::turn::turn;
use crate::{Dialect, Form};
use assimilo_model::{Dtype, Result, fail};

/// What the reading of one table has to go by.
#[derive(Clone, Copy)]
pub(crate) struct Parameters<'a> {
    pub dialect: &'a Dialect,
    pub limits: Limits,
    pub scratch: &'a Path,
    pub expected: Expected<'a>,
    pub check: Check<'a>,
}

/// Where a table with a row for each member has its parts.
struct Turned {
    id: Option<usize>,
    values: Vec<usize>,
    skipped: Vec<String>,
}

fn either_way<T>() -> Result<T> {
    fail!(
        Ambiguous,
        "it is not clear whether the members are the table's rows or its columns; set the option \
         members to rows or columns, or call the column of their ids member"
    )
}

impl Parameters<'_> {
    pub fn stream(self, mut table: Table, out: &mut dyn Write) -> Result<Layout> {
        let header = match take_top(&mut table)? {
            None if self.starts_with_header(&table)? => Some(table.take_header(0)),
            header => header,
        };
        let header = header.as_ref().map(Header::of);
        let stated = self.dialect.members.or_else(|| self.evident(header.as_ref(), &table));
        let turned = self.turned(header.as_ref(), &table);
        let layout = match stated.map_or_else(|| self.by_shape(turned.values.len()), Ok)? {
            Orientation::Rows => self.by_rows(table, header, turned, out)?,
            Orientation::Columns => self.by_columns(table, header.map(|header| header.row), out)?,
        };
        if stated.is_none() && !self.fits_one_way(&layout) {
            return either_way();
        }
        Ok(layout)
    }

    /// pandas heads a frame that has no names with 0, 1, 2, ..., which could be data too.
    fn starts_with_header(self, table: &Table) -> Result<bool> {
        let first = &table.ahead[0];
        let counts =
            first.len() > 1 && first.cells().zip(0..).all(|(cell, n)| cell == n.to_string());
        if self.dialect.header.is_some() || !counts {
            return Ok(self.dialect.header == Some(Answer::Yes));
        }
        let fits = |rows| match self.dialect.members {
            Some(Orientation::Rows) => self.expected.members.map(|members| members == rows),
            _ => self.expected.has_rows(rows),
        };
        match (table.rows_left(), fits(0)) {
            (Some(1), _) | (None, Some(_)) => Ok(false),
            (Some(rows), Some(_)) => Ok(fits(rows) == Some(false) && fits(rows - 1) == Some(true)),
            (_, None) => fail!(
                Ambiguous,
                "line {} could be a header or values; set the option header to yes or no",
                first.line
            ),
        }
    }

    /// The orientation, if the names in the table show it.
    fn evident(self, header: Option<&Header>, table: &Table) -> Option<Orientation> {
        let Some(header) = header else { return Some(Orientation::Columns) };
        let (row, id) = (&header.row, id_column(header, table).map(|(_, evidence)| evidence));
        let known: HashSet<&str> = self
            .expected
            .group
            .and_then(|g| g.names())
            .into_iter()
            .flatten()
            .map(|n| &**n)
            .collect();
        let of_members = row.cells().any(|cell| member_id(cell).is_some());
        let of_cells = names_labels(row.cell(0)) && id != Some(Evidence::Index);
        let labelled = header.rows_ahead(table).all(|row| !table.numbers.accepts(row.cell(0)));
        let many = table.rows_left() != Some(1);
        match id {
            Some(Evidence::Title) if !header.has_times() => Some(Orientation::Rows),
            _ if of_members || row.comment || header.has_times() => Some(Orientation::Columns),
            Some(Evidence::Runs) => Some(Orientation::Rows),
            _ if row.cells().any(|cell| known.contains(cell)) => Some(Orientation::Rows),
            _ if of_cells || labelled || row.width() == 1 && !many => Some(Orientation::Columns),
            _ => None,
        }
    }

    /// The orientation under which a table with so many columns of values can fit.
    fn by_shape(self, columns: usize) -> Result<Orientation> {
        let turned = match (self.expected.has_rows(columns), self.expected.members) {
            (Some(fits), _) => fits,
            (None, Some(members)) => members != columns,
            (None, None) if columns == 1 => false,
            (None, None) => return either_way(),
        };
        Ok(if turned { Orientation::Rows } else { Orientation::Columns })
    }

    /// Whether what was read fits, and would not have the other way round.
    fn fits_one_way(self, layout: &Layout) -> bool {
        let (rows, columns) = (layout.rows, layout.columns);
        let counted = self.expected.members.is_some_and(|n| n == columns && (n != rows || n == 1));
        match self.expected.has_rows(columns) {
            Some(too) => !too || counted || !layout.form.is_turned(),
            None => counted || columns == 1,
        }
    }

    fn turned(self, header: Option<&Header>, table: &Table) -> Turned {
        let Some(header) = header else {
            let first = &table.ahead[0];
            let id = (!table.numbers.accepts(first.cell(0))).then_some(0);
            return Turned {
                id,
                values: (id.map_or(0, |_| 1)..first.len()).collect(),
                skipped: Vec::new(),
            };
        };
        let selection = Selection::of(self.dialect.keys.as_deref());
        let is_parameter = |&column: &usize| {
            let title = header.row.text(column);
            !title.is_empty()
                && !is_note(title)
                && Some(column) != header.ensemble
                && selection.takes(title)
        };
        let (mut values, mut texts): (Vec<_>, Vec<_>) = (0..header.roles.len())
            .filter(is_parameter)
            .partition(|&c| !header.holds_text(table, c));
        // Small whole numbers are a parameter's values, if the group then fits.
        let fits = |count| self.expected.has_rows(count) == Some(true);
        let is_parameter =
            fits(values.len()) || table.rows_left().is_some_and(|rows| rows < 3 || fits(rows));
        let id = id_column(header, table)
            .filter(|&(_, evidence)| evidence > Evidence::Numbers || !is_parameter);
        let id = id.map(|(column, _)| column);
        [&mut values, &mut texts]
            .into_iter()
            .for_each(|columns| columns.retain(|&c| Some(c) != id));
        Turned {
            id,
            values,
            skipped: texts.iter().map(|&c| header.row.text(c).to_owned()).collect(),
        }
    }

    fn by_columns(
        self,
        mut table: Table,
        header: Option<Row>,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        let selection = Selection::of(self.dialect.keys.as_deref());
        let mut layout = by_columns(
            &mut table,
            header.as_ref(),
            Some(&selection),
            self.limits,
            self.check,
            out,
        )?;
        if layout.names.is_none() {
            return Ok(layout);
        }
        // In a list of names and values, a first line of text need be no header.
        let header = header.filter(|row| {
            let titled = names_labels(row.cell(0)) || role_of(row.cell(1)) == Some(Role::Value);
            !row.comment && (titled || layout.members.is_some() || layout.columns > 1)
        });
        // pandas heads a series that has no name with 0, whichever member it is of.
        if header.as_ref().is_some_and(|row| row.cells().eq(["", "0"])) {
            layout.members = None;
        }
        let first = header.as_ref().map_or("value", |row| row.text(1));
        let form = TableForm {
            corner: header.as_ref().map(|row| row.text(0).to_owned()),
            prefix: member_id(first).map_or("member_", |_| prefix(first)).to_owned(),
            title: (layout.columns == 1 && layout.members.is_none()).then(|| first.to_owned()),
            ..table.form()
        };
        Ok(Layout { form: Form::Table(form), ..layout })
    }

    fn by_rows(
        self,
        mut table: Table,
        header: Option<Header>,
        parts: Turned,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        let Turned { id, values: columns, skipped } = parts;
        let titles = header
            .as_ref()
            .map(|h| Vec::from_iter(columns.iter().map(|&c| h.row.text(c).to_owned())));
        let names =
            titles.filter(|titles| !titles.iter().all(|title| title.parse::<u32>().is_ok()));
        names.as_deref().map_or(Ok(()), check_names)?;
        let total = |(at, name): (usize, &String)| Some((at, Total::named(name)?));
        let mut totals: Vec<_> = names.iter().flatten().enumerate().filter_map(total).collect();
        let (mut by_member, mut ids, mut first) = (spool(self.scratch), Vec::new(), None);
        let (mut spooled, mut values) =
            (RowWriter::new(&mut by_member, self.limits.turned()), Vec::new());
        while let Some(row) = match &header {
            Some(header) => header.next(&mut table)?,
            None => table.next()?,
        } {
            let first: &Row = first.get_or_insert_with(|| row.clone());
            if header.is_none() {
                row.check_width(first.len(), first.len(), first)?;
            }
            ids.push((
                id.map_or(Ok(ids.len() as u32), |column| id_in(&row, column))?,
                row.line,
                ids.len(),
            ));
            values.clear();
            for &column in &columns {
                values.push(table.number(&row, column)?);
            }
            totals.retain(|&(at, total)| {
                let before = values[..at].iter().copied().fold(Tally::default(), Tally::with);
                total.is_of(before, values[at])
            });
            spooled.push(&values)?;
        }
        let Some(first) = first else { fail!(Incomplete, "the table has a header and no rows") };
        if let (Some(&(at, total)), Some(header)) = (totals.first(), &header) {
            total.refuse(header.row.text(columns[at]), &header.row.place(columns[at]))?;
        }
        spooled.finish(&|members, rows| (self.check)(rows, members))?;
        ids.sort_unstable();
        if let Some([(id, first, _), (_, line, _)]) =
            ids.windows(2).find(|pair| pair[0].0 == pair[1].0)
        {
            let mend = header
                .as_ref()
                .and_then(Header::ensemble_hint)
                .unwrap_or_else(|| "keep one".into());
            fail!(Ambiguous, "line {line}: member {id} is given again, after line {first}; {mend}");
        }
        turn(
            &mut by_member,
            columns.len(),
            &Vec::from_iter(ids.iter().map(|id| id.2)),
            Dtype::F64,
            out,
        )?;

        let form = TableForm {
            turned: true,
            corner: header.as_ref().zip(id).map(|(header, id)| header.row.text(id).to_owned()),
            prefix: id
                .map(|id| first.cell(id))
                .filter(|cell| row_id(cell).is_some())
                .map_or("", prefix)
                .into(),
            ..table.form()
        };
        // The index of a frame of one row says nothing of which member it is.
        let titled = header.is_some_and(|header| header.has(Role::Member));
        let members = (id.is_some() && (titled || ids.len() > 1))
            .then(|| ids.iter().map(|id| id.0).collect());
        let layout = Layout::bare(columns.len(), ids.len(), Dtype::F64);
        Ok(Layout { members, names, form: Form::Table(form), skipped, ..layout })
    }
}
