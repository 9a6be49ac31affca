//! Writes arrays, sparse matrices and observation sets.

mod field;
mod lines;
mod table;

use std::io::{self, Write};

use serde_json::json;

use self::lines::{Lines, for_each_row};
pub use self::table::write_observations;
use super::io::{Output, buffered, write_failed};
use super::{Form, Format, Triplets, irap, npy_header, npz, roff};
use assimilo_model::{Dtype, Group, Result, RowSource, Sparse, fail};

/// What a format may say of an array besides its values.
#[derive(Clone, Copy, Default)]
pub struct Labels<'a> {
    /// A property is called after this, unless its form has a name for it.
    pub name: &'a str,
    /// Member ids, for a table.
    pub members: Option<&'a [u32]>,
    /// Each row's key, or its parameter's name.
    pub keys: Option<&'a [String]>,
    /// A field has a value for every cell of the group, active or not.
    pub group: Option<&'a Group>,
    /// Whether a single column is written with one axis.
    pub vector: bool,
    /// What the file is to be like. A form that was read from another format is passed over.
    pub form: Option<&'a Form>,
}

/// Finds, with no values, whether a format can hold an array of these rows and columns.
pub fn check_fits(format: Format, (rows, columns): (usize, usize), labels: &Labels) -> Result<()> {
    let grid = labels.group.and_then(Group::grid);
    match (format, labels.form) {
        (Format::Npy | Format::Json | Format::Csv | Format::Tsv, _) => Ok(()),
        (Format::Xlsx, _) => table::check_sheet((rows, columns), labels),
        (Format::Npz, _) => {
            fail!(InvalidOption, "npz is for sparse matrices; ask for this array as npy")
        }
        (Format::Ert | Format::Tar, _) => {
            fail!(InvalidOption, "{} holds no array", format.media_type())
        }
        _ if columns != 1 => {
            fail!(
                InvalidOption,
                "such a file holds one member, not {columns}; ask for each by itself"
            )
        }
        (Format::Roff, Some(Form::Roff(_))) | (Format::Irap, Some(Form::Irap(_))) => Ok(()),
        (Format::Roff, _) => roff::Parameter::of(labels.name, grid).map(drop),
        (Format::Irap, _) => irap::Lattice::of(grid).map(drop),
        (Format::Grdecl | Format::Eclipse, _) => Ok(()),
    }
}

pub fn write_array(
    format: Format,
    source: &dyn RowSource,
    labels: &Labels,
    out: &mut dyn Write,
) -> Result<()> {
    check_fits(format, source.shape(), labels)?;
    let (columns, mut out) = (source.shape().1, buffered(out));
    let vector = labels.vector && columns == 1;
    let lines = Lines { source, turned: !vector && labels.form == Some(&Form::Turned) };
    match (format, labels.form, labels.keys) {
        (Format::Npy, ..) => write_npy(lines, vector, &mut out),
        (Format::Json, Some(Form::Object(nesting)), Some(names)) => {
            let mut rows = Vec::new();
            for_each_row(source, &mut |_, row| {
                rows.push(if vector { json!(row[0]) } else { json!(row) });
                Ok(())
            })
            .and_then(|()| nesting.write(names, rows.into_iter(), &mut out))
        }
        (Format::Json, ..) => write_json(lines, vector, &mut out),
        (Format::Csv | Format::Tsv | Format::Xlsx, ..) => {
            table::write(format, source, labels, &mut out)
        }
        _ => field::write(format, source, labels, &mut out),
    }
    .and_then(|()| out.flush())
    .map_err(write_failed)
}

fn write_npy(lines: Lines, vector: bool, out: &mut Output) -> io::Result<()> {
    let dtype = lines.source.dtype();
    out.write_all(&npy_header(&lines.shape()[..if vector { 1 } else { 2 }], dtype))?;
    lines.each(&mut |_, row| match dtype {
        Dtype::F32 => row.iter().try_for_each(|&x| out.write_all(&(x as f32).to_le_bytes())),
        Dtype::F64 => row.iter().try_for_each(|x| out.write_all(&x.to_le_bytes())),
    })
}

/// serde_json writes `null` for what is not finite.
fn write_json(lines: Lines, vector: bool, out: &mut Output) -> io::Result<()> {
    out.write_all(b"[")?;
    lines.each(&mut |at, row| {
        if at > 0 {
            out.write_all(b",")?;
        }
        match row {
            [value] if vector => Ok(serde_json::to_writer(&mut *out, value)?),
            _ => Ok(serde_json::to_writer(&mut *out, row)?),
        }
    })?;
    out.write_all(b"]\n")
}

pub fn write_sparse(format: Format, matrix: &Sparse, out: &mut dyn Write) -> Result<()> {
    let mut out = buffered(out);
    match format {
        Format::Npz => npz::write(matrix, &mut out),
        Format::Json => serde_json::to_writer(&mut out, &Triplets::of(matrix)).map_err(Into::into),
        _ => fail!(InvalidOption, "a sparse matrix is written as npz or JSON"),
    }
    .and_then(|()| out.flush())
    .map_err(write_failed)
}
