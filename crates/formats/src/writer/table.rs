//! Writes tables: the standard one, one like that which came in, and that of observations.

use std::io::{self, Write};

use super::Labels;
use super::lines::{Lines, for_each_row};
use crate::form::TableForm;
use crate::io::{buffered, write_failed};
use crate::table::BASE;
use crate::text::{Shortest, to_cell};
use crate::{Form, Format, xlsx};
use assimilo_model::{Dtype, ObservationSet, Relation, Result, RowSource, fail};

fn delimiter(format: Format) -> &'static str {
    if format == Format::Tsv { "\t" } else { "," }
}

fn form_of<'a>(labels: &Labels<'a>, columns: usize) -> Option<&'a TableForm> {
    match labels.form {
        // A list of one member's values has no way to hold several.
        Some(Form::Table(form)) if form.title.is_none() || columns == 1 => Some(form),
        _ => None,
    }
}

/// Checks that an array fits in a sheet, with its header and its labels.
pub(super) fn check_sheet((rows, columns): (usize, usize), labels: &Labels) -> Result<()> {
    let [named, numbered] = [labels.keys.is_some(), labels.members.is_some()].map(usize::from);
    match form_of(labels, columns) {
        Some(form) if form.turned => xlsx::check_shape(columns + 1, rows + numbered),
        _ => xlsx::check_shape(rows + numbered, columns + named),
    }
}

pub(super) fn write(
    format: Format,
    source: &dyn RowSource,
    labels: &Labels,
    out: &mut dyn Write,
) -> io::Result<()> {
    let form = form_of(labels, source.shape().1);
    let text = |format, out: &mut dyn Write| match form
        .filter(|form| form.turned || labels.keys.is_some())
    {
        Some(form) => Like::new(form, format, source.dtype()).write(source, labels, out),
        None => write_standard(source, labels, delimiter(format), out),
    };
    if format != Format::Xlsx {
        return text(format, out);
    }
    let mut table = Vec::new();
    text(format, &mut table)?;
    let turned = form.is_some_and(|form| form.turned);
    let is_name = |row, column| labels.keys.is_some() && (if turned { row } else { column }) == 0;
    let sheet = form.and_then(|form| form.sheet.as_deref()).unwrap_or("Sheet1");
    xlsx::write(sheet, &table, &is_name, out)
}

fn write_standard(
    source: &dyn RowSource,
    labels: &Labels,
    delimiter: &str,
    out: &mut dyn Write,
) -> io::Result<()> {
    if let Some(members) = labels.members {
        let corner = labels.keys.map(|_| labels.group.map_or("key", |_| "name").to_owned());
        let header: Vec<_> =
            corner.into_iter().chain(members.iter().map(|id| format!("member_{id}"))).collect();
        writeln!(out, "{}", header.join(delimiter))?;
    }
    for_each_row(source, &mut |at, row| {
        write_row(labels.keys.and_then(|keys| keys.get(at)), row, source.dtype(), delimiter, out)?;
        out.write_all(b"\n")
    })
}

fn write_row(
    key: Option<&String>,
    values: &[f64],
    dtype: Dtype,
    delimiter: &str,
    out: &mut dyn Write,
) -> io::Result<()> {
    if let Some(key) = key {
        write!(out, "{}{delimiter}", to_cell(key))?;
    }
    for (column, &value) in values.iter().enumerate() {
        write!(out, "{}{}", if column > 0 { delimiter } else { "" }, Shortest(value, dtype))?;
    }
    Ok(())
}

/// Writes in the manner of a table that was read.
struct Like<'a> {
    form: &'a TableForm,
    delimiter: String,
    dtype: Dtype,
}

impl<'a> Like<'a> {
    fn new(form: &'a TableForm, format: Format, dtype: Dtype) -> Self {
        let delimiter =
            if format == Format::Csv { form.delimiter.into() } else { delimiter(format).into() };
        Self { form, delimiter, dtype }
    }

    /// Quoted only if it must be, since scripts split such files at spaces.
    fn text(&self, text: &str) -> String {
        let cell = to_cell(text);
        if cell.len() == text.len() + 2 && !text.contains(&self.delimiter) {
            text.to_owned()
        } else {
            cell
        }
    }

    fn number(&self, value: f64) -> String {
        let text = Shortest(value, self.dtype).to_string();
        let text = text.strip_suffix(".0").unwrap_or(&text);
        if self.form.decimal_comma && self.delimiter != "," {
            text.replace('.', ",")
        } else {
            text.to_owned()
        }
    }

    fn member(&self, id: u32) -> String {
        if id == BASE { "base".into() } else { self.text(&format!("{}{id}", self.form.prefix)) }
    }

    fn write(
        &self,
        source: &dyn RowSource,
        labels: &Labels,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let (form, (rows, columns)) = (self.form, source.shape());
        let names = labels.keys.map(|keys| Vec::from_iter(keys.iter().map(|key| self.text(key))));
        let members =
            labels.members.map(|ids| Vec::from_iter(ids.iter().map(|&id| self.member(id))));
        let corner = form.corner.as_ref().map(|corner| self.text(corner));
        let (titles, firsts) = if form.turned {
            let counted = || corner.as_ref().map(|_| (0..rows).map(|at| at.to_string()).collect());
            (names.or_else(counted), members.filter(|_| corner.is_some()))
        } else {
            let unnamed = || vec!["value".to_owned(); columns];
            let titles = form.title.as_ref().map(|title| vec![self.text(title)]).or(members);
            (corner.as_ref().map(|_| titles.unwrap_or_else(unnamed)), names)
        };
        let mut line = |cells: Vec<String>| writeln!(out, "{}", cells.join(&self.delimiter));
        if let Some(titles) = titles {
            line(corner.filter(|_| firsts.is_some()).into_iter().chain(titles).collect())?;
        }
        Lines { source, turned: form.turned }.each(&mut |at, values| {
            let first = firsts.as_ref().and_then(|firsts| firsts.get(at)).cloned();
            line(first.into_iter().chain(values.iter().map(|&value| self.number(value))).collect())
        })
    }
}

/// Writes the table of keys, values, standard deviations, locations and relations.
pub fn write_observations(format: Format, set: &ObservationSet, out: &mut dyn Write) -> Result<()> {
    if !matches!(format, Format::Csv | Format::Tsv) {
        fail!(InvalidOption, "a table of observations is written as CSV or TSV");
    }
    let (delimiter, mut out) = (delimiter(format), buffered(out));
    let axes = set.locations().map_or(0, |locations| locations.ncols());
    let mut header = ["key", "value", "std", "x", "y", "z", "w"]
        [usize::from(set.keys().is_none())..3 + axes]
        .to_vec();
    header.extend(set.relations().map(|_| "relation"));
    let mut write = || {
        writeln!(out, "{}", header.join(delimiter))?;
        for at in 0..set.size() {
            let mut row = vec![set.values()[at], set.std()[at]];
            row.extend(set.locations().into_iter().flat_map(|locations| locations.row(at)));
            write_row(set.keys().map(|keys| &keys[at]), &row, Dtype::F64, delimiter, &mut out)?;
            match set.relations().map(|relations| relations[at]) {
                None => writeln!(out)?,
                Some(Relation::AtMost) => writeln!(out, "{delimiter}at_most")?,
                Some(Relation::AtLeast) => writeln!(out, "{delimiter}at_least")?,
                Some(_) => writeln!(out, "{delimiter}equal")?,
            }
        }
        out.flush()
    };
    write().map_err(write_failed)
}
