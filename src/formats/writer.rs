//! Writes arrays, sparse matrices and observation sets.

use std::io::{self, Write};

use super::io::{CHUNK, Output, buffered, write_failed};
use super::text::{Shortest, to_cell};
use super::{Format, Triplets, grdecl, npy_header, npz};
use crate::model::{Dtype, Error, Fault, Group, ObservationSet, Result, RowSource, Sparse, fail};

/// What a format may say of an array besides its values.
#[derive(Clone, Copy, Default)]
pub struct Labels<'a> {
    /// The GRDECL keyword is made from this.
    pub name: &'a str,
    /// Member ids, for the header of a table.
    pub members: Option<&'a [u32]>,
    /// The first column of a table.
    pub keys: Option<&'a [String]>,
    /// GRDECL has a value for every cell of the group, active or not.
    pub group: Option<&'a Group>,
    /// Whether a single column is written with one axis.
    pub vector: bool,
}

fn check_writable(format: Format, (_, columns): (usize, usize)) -> Result<()> {
    match format {
        Format::Npz => {
            fail!(InvalidOption, "npz is for sparse matrices; ask for this array as npy")
        }
        Format::Grdecl if columns != 1 => {
            fail!(
                InvalidOption,
                "a GRDECL file holds one member, not {columns}; ask for each by itself"
            )
        }
        _ => Ok(()),
    }
}

pub fn write_array(
    format: Format,
    source: &dyn RowSource,
    labels: &Labels,
    out: &mut dyn Write,
) -> Result<()> {
    check_writable(format, source.shape())?;
    let (vector, mut out) = (labels.vector && source.shape().1 == 1, buffered(out));
    match format {
        Format::Npy | Format::Npz => write_npy(source, vector, &mut out),
        Format::Json => write_json(source, vector, &mut out),
        Format::Csv | Format::Tsv => write_table(source, labels, delimiter(format), &mut out),
        Format::Grdecl => write_grdecl(source, labels, &mut out),
    }
    .and_then(|()| out.flush())
    .map_err(write_failed)
}

fn delimiter(format: Format) -> &'static str {
    if format == Format::Tsv { "\t" } else { "," }
}

fn for_each_row(
    source: &dyn RowSource,
    mut write: impl FnMut(usize, &[f64]) -> io::Result<()>,
) -> io::Result<()> {
    let (rows, columns) = source.shape();
    let (tile_rows, mut tile) = (CHUNK.div_ceil(columns.max(1)), Vec::new());
    for first in (0..rows).step_by(tile_rows) {
        tile.resize(tile_rows.min(rows - first) * columns, 0.0);
        source.read(first, &mut tile).map_err(io::Error::other)?;
        (first..).zip(tile.chunks(columns.max(1))).try_for_each(|(at, row)| write(at, row))?;
    }
    Ok(())
}

fn write_npy(source: &dyn RowSource, vector: bool, out: &mut Output) -> io::Result<()> {
    let (shape, dtype) = (<[usize; 2]>::from(source.shape()), source.dtype());
    out.write_all(&npy_header(&shape[..if vector { 1 } else { 2 }], dtype))?;
    for_each_row(source, |_, row| match dtype {
        Dtype::F32 => row.iter().try_for_each(|&x| out.write_all(&(x as f32).to_le_bytes())),
        Dtype::F64 => row.iter().try_for_each(|x| out.write_all(&x.to_le_bytes())),
    })
}

/// serde_json writes `null` for what is not finite.
fn write_json(source: &dyn RowSource, vector: bool, out: &mut Output) -> io::Result<()> {
    out.write_all(b"[")?;
    for_each_row(source, |at, row| {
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

fn write_table(
    source: &dyn RowSource,
    labels: &Labels,
    delimiter: &str,
    out: &mut Output,
) -> io::Result<()> {
    if let Some(members) = labels.members {
        let names = members.iter().map(|id| format!("member_{id}"));
        let header: Vec<_> = labels.keys.map(|_| "key".into()).into_iter().chain(names).collect();
        writeln!(out, "{}", header.join(delimiter))?;
    }
    for_each_row(source, |at, row| write_row(labels.keys, at, row, source.dtype(), delimiter, out))
}

fn write_row(
    keys: Option<&[String]>,
    at: usize,
    values: &[f64],
    dtype: Dtype,
    delimiter: &str,
    out: &mut Output,
) -> io::Result<()> {
    if let Some(key) = keys.and_then(|keys| keys.get(at)) {
        write!(out, "{}{delimiter}", to_cell(key))?;
    }
    for (column, &value) in values.iter().enumerate() {
        write!(out, "{}{}", if column > 0 { delimiter } else { "" }, Shortest(value, dtype))?;
    }
    out.write_all(b"\n")
}

/// An inactive cell that has no value is written as 0, since simulators want a number there.
fn write_grdecl(source: &dyn RowSource, labels: &Labels, out: &mut Output) -> io::Result<()> {
    let mut writer = grdecl::Writer::start(out, labels.name, source.dtype())?;
    let (rows, mut written) = (source.shape().0, 0);
    for_each_row(source, |at, row| {
        let cell = labels.group.map_or(Some(at as u32), |group| group.cell_of(rows, at));
        let place = cell.map_or(at, |cell| cell as usize);
        (written..place).try_for_each(|_| writer.push(0.0))?;
        written = place + 1;
        match cell {
            None if !row[0].is_finite() => writer.push(0.0),
            Some(_) if row[0].is_infinite() => {
                let detail = format!("cell {place} is infinite, which GRDECL cannot hold");
                Err(io::Error::other(Error::new(Fault::InvalidValue, detail)))
            }
            _ => writer.push(row[0]),
        }
    })?;
    (written..labels.group.map_or(rows, Group::size)).try_for_each(|_| writer.push(0.0))?;
    writer.finish()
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

/// Writes the table of keys, values, standard deviations and locations.
pub fn write_observations(format: Format, set: &ObservationSet, out: &mut dyn Write) -> Result<()> {
    if !matches!(format, Format::Csv | Format::Tsv) {
        fail!(InvalidOption, "a table of observations is written as CSV or TSV");
    }
    let (delimiter, mut out) = (delimiter(format), buffered(out));
    let axes = set.locations().map_or(0, |locations| locations.ncols());
    let header =
        &["key", "value", "std", "x", "y", "z", "w"][usize::from(set.keys().is_none())..3 + axes];
    writeln!(out, "{}", header.join(delimiter)).map_err(write_failed)?;
    for at in 0..set.size() {
        let mut row = vec![set.values()[at], set.std()[at]];
        row.extend(set.locations().into_iter().flat_map(|locations| locations.row(at)));
        write_row(set.keys(), at, &row, Dtype::F64, delimiter, &mut out).map_err(write_failed)?;
    }
    out.flush().map_err(write_failed)
}
