//! An ensemble of parameters or of responses, with names for its members and its quantities.

use std::collections::HashMap;
use std::io::{self, Read, Write};

use ndarray::{Array2, Axis};

use super::binary::{self, Matrix};
use crate::io::{buffered, quoted, write_failed};
use crate::table::{Row, Table};
use crate::text::{Text, check_decoded};
use crate::{Dialect, Limits, not_of_a_run};
use assimilo_model::{Result, fail};

/// Names are as the file spells them.
#[derive(Clone, Debug, PartialEq)]
pub struct Ensemble {
    pub members: Vec<String>,
    pub names: Vec<String>,
    /// A row for each member.
    pub values: Array2<f64>,
    pub(super) style: Style,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Style {
    Table(Sheet),
    Binary(Matrix),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sheet {
    corner: String,
    delimiter: u8,
    decimal_comma: bool,
    /// Whether the members are the columns, as under `ies_csv_by_reals(false)`.
    turned: bool,
}

impl Default for Sheet {
    fn default() -> Self {
        Self { corner: "real_name".into(), delimiter: b',', decimal_comma: false, turned: false }
    }
}

impl Ensemble {
    /// One that is written as PEST++ writes a table.
    pub fn new(members: Vec<String>, names: Vec<String>, values: Array2<f64>) -> Self {
        Self { members, names, values, style: Style::Table(Sheet::default()) }
    }

    pub fn read_binary(input: impl Read, limits: Limits) -> Result<Self> {
        binary::read(input, limits).and_then(Self::checked).map_err(not_of_a_run)
    }

    /// `is_known` tells a quantity's name, in lower case, and so which way up the table is.
    pub fn read_table(
        input: impl Read,
        is_known: &dyn Fn(&str) -> bool,
        dialect: &Dialect,
        limits: Limits,
    ) -> Result<Self> {
        let mut table =
            Table::open(Text::open(input, dialect)?, false, dialect).map_err(not_of_a_run)?;
        let names_some = |row: &Row| row.cells().skip(1).any(|cell| is_known(&cell.to_lowercase()));
        let across = table.header(names_some);
        let turned = across.is_none();
        let Some(header) = across.or_else(|| table.header(|row| row.width() > 1)) else {
            fail!(Malformed, "an ensemble needs a header of names, and a row for each member");
        };
        let width = header.width();
        let column = |title: &str| header.cells().position(|cell| cell.eq_ignore_ascii_case(title));
        // pestpp-swp numbers its runs anew, and says which of them failed.
        let (label, failed) =
            column("input_run_id").map_or((0, None), |at| (at, column("failed_flag")));
        let (mut labels, mut values, mut next) = (Vec::new(), Vec::new(), table.next()?);
        while let Some(row) = next {
            row.check_width(width, width, &header)?;
            if failed.map_or(Ok(0.0), |at| table.number(&row, at))? == 0.0 {
                limits.check_memory("the ensemble", labels.len() + 1, 8 * width + 64)?;
                labels.push(row.cell(label).to_owned());
                for at in label + 1..width {
                    values.push(table.number(&row, at)?);
                }
            }
            next = table.next_after(row)?;
        }
        let titles: Vec<_> = header.cells().take(width).skip(label + 1).map(String::from).collect();
        let values =
            Array2::from_shape_vec((labels.len(), titles.len()), values).expect("whole rows");
        let (form, corner) = (table.form(), header.cell(label).to_owned());
        let (delimiter, decimal_comma) = (form.delimiter as u8, form.decimal_comma);
        let style = Style::Table(Sheet { corner, delimiter, decimal_comma, turned });
        if turned && !labels.iter().any(|label| is_known(&label.to_lowercase())) {
            fail!(
                UnknownName,
                "neither its header nor its first column has a name from the control file"
            );
        }
        match turned {
            true => Self { members: titles, names: labels, values: values.reversed_axes(), style },
            false => Self { members: labels, names: titles, values, style },
        }
        .checked()
    }

    fn checked(self) -> Result<Self> {
        if self.members.is_empty() {
            fail!(MissingInput, "the ensemble has no members");
        }
        let mut seen = std::collections::HashSet::new();
        for member in &self.members {
            check_decoded(member)?;
            if member.is_empty() || !seen.insert(member.to_lowercase()) {
                fail!(Ambiguous, "the member {} is given twice, or has no name", quoted(member));
            }
        }
        Ok(self)
    }

    /// The column of each of these names, which are in lower case.
    pub fn columns<'a>(&self, names: impl Iterator<Item = &'a str>) -> Result<Vec<Option<usize>>> {
        let mut columns = HashMap::<_, Vec<_>>::new();
        for (at, name) in self.names.iter().enumerate() {
            columns.entry(name.to_lowercase()).or_default().push(at);
        }
        let column = |name| match columns.get(name).map(Vec::as_slice) {
            Some([_, _, ..]) => fail!(Ambiguous, "{name} is given twice; case does not count"),
            found => Ok(found.map(|columns| columns[0])),
        };
        names.map(column).collect()
    }

    /// These members alone, to be written in the same way.
    pub fn select(&self, rows: &[usize]) -> Self {
        let members = rows.iter().map(|&row| self.members[row].clone()).collect();
        let (names, style) = (self.names.clone(), self.style.clone());
        Self { members, names, values: self.values.select(Axis(0), rows), style }
    }

    /// Writes it as it was read.
    pub fn write(&self, out: &mut dyn Write) -> Result<()> {
        let Style::Binary(layout) = self.style else { return self.write_table(out) };
        let mut out = buffered(out);
        binary::write(self, layout, &mut out).and_then(|()| out.flush()).map_err(write_failed)
    }

    /// Writes it as the table that it was read from, or else as PEST++ would.
    pub fn write_table(&self, out: &mut dyn Write) -> Result<()> {
        let sheet = match &self.style {
            Style::Table(sheet) => sheet,
            Style::Binary(_) => &Sheet::default(),
        };
        let (titles, labels, values) = match sheet.turned {
            true => (&self.members, &self.names, self.values.t()),
            false => (&self.names, &self.members, self.values.view()),
        };
        let mut table =
            csv::WriterBuilder::new().delimiter(sheet.delimiter).from_writer(buffered(out));
        let (mut digits, with_comma) = (zmij::Buffer::new(), sheet.decimal_comma);
        let mut write = || -> io::Result<()> {
            table.write_record([&sheet.corner].into_iter().chain(titles))?;
            for (label, row) in labels.iter().zip(values.rows()) {
                table.write_field(label)?;
                for &value in row {
                    match digits.format(value) {
                        text if with_comma => table.write_field(text.replace('.', ","))?,
                        text => table.write_field(text)?,
                    }
                }
                table.write_record(None::<&[u8]>)?;
            }
            table.flush()
        };
        write().map_err(write_failed)
    }
}
