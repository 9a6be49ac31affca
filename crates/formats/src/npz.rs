//! Sparse matrices as SciPy's `save_npz` writes them: a zip archive of npy arrays.

use std::io::{self, Read, Write};
use std::path::Path;

use tempfile::SpooledTempFile;
use zip::result::ZipError;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::io::{CHUNK, buffered, quoted, read_up_to, spool, write_failed};
use super::layout::{Check, Limits};
use super::npy::{Header, header_of};
use super::sparse::{Triplets, check_shape, indices};
use assimilo_model::{Error, Fault, Result, Sparse, fail};

struct Archive {
    zip: ZipArchive<SpooledTempFile>,
    limits: Limits,
    /// Values decoded so far.
    held: usize,
}

fn damaged(error: ZipError) -> Error {
    let detail = format!("this is not an npz file from scipy.sparse.save_npz: {error}");
    Error::new(Fault::Malformed, detail)
}

impl Archive {
    /// A zip's directory is at its end, so the whole file must arrive first.
    fn open(input: &mut dyn Read, limits: Limits, scratch: &Path) -> Result<Self> {
        let (mut file, mut chunk, mut size) = (spool(scratch), Vec::new(), 0);
        loop {
            read_up_to(input, CHUNK, &mut chunk)?;
            if chunk.is_empty() {
                return Ok(Self { zip: ZipArchive::new(file).map_err(damaged)?, limits, held: 0 });
            }
            size += chunk.len();
            limits.check_memory("the npz file", size, 1)?;
            file.write_all(&chunk).map_err(write_failed)?;
        }
    }

    fn part(&mut self, name: &str) -> Result<(Header, impl Read)> {
        let mut part = match self.zip.by_name(&format!("{name}.npy")) {
            Err(ZipError::FileNotFound) => fail!(
                Malformed,
                "the npz file has no part \"{name}\"; write it with scipy.sparse.save_npz"
            ),
            found => found.map_err(damaged)?,
        };
        Ok((Header::read(&mut part)?, part))
    }

    fn format(&mut self) -> Result<String> {
        let mut bytes = Vec::new();
        read_up_to(&mut self.part("format")?.1, 64, &mut bytes)?;
        // Either bytes or UTF-32.
        Ok(bytes.into_iter().filter(|&byte| byte != 0).map(char::from).collect())
    }

    fn values(&mut self, name: &str) -> Result<(Header, Vec<f64>)> {
        let (limits, held) = (self.limits, self.held);
        let (header, mut part) = self.part(name)?;
        let held = held.saturating_add(header.count());
        limits.check_memory("the expanded npz file", held, size_of::<f64>())?;
        let values = header.values(&mut part).map_err(|e| e.within(format!("part {name}")))?;
        drop(part);
        self.held = held;
        Ok((header, values))
    }

    fn indices(&mut self, name: &str) -> Result<Vec<usize>> {
        indices(self.values(name)?.1).map_err(|error| error.within(format!("part {name}")))
    }
}

pub(super) fn read(
    input: &mut dyn Read,
    limits: Limits,
    scratch: &Path,
    check: Check,
) -> Result<Sparse> {
    let mut archive = Archive::open(input, limits, scratch)?;
    let format = archive.format()?;
    let Ok(shape) = <[usize; 2]>::try_from(archive.indices("shape")?) else {
        fail!(WrongShape, "the sparse array is not a matrix; it must have two axes");
    };
    check_shape(shape, limits)?;
    check(shape[0], shape[1])?;
    let (header, values) = archive.values("data")?;
    let (rows, columns) = match format.as_str() {
        "coo" => (archive.indices("row")?, archive.indices("col")?),
        "csr" => {
            let (starts, columns) = (archive.indices("indptr")?, archive.indices("indices")?);
            (expand(&starts, shape[0], values.len())?, columns)
        }
        "csc" => {
            let (starts, rows) = (archive.indices("indptr")?, archive.indices("indices")?);
            (rows, expand(&starts, shape[1], values.len())?)
        }
        "dia" => {
            let offsets = archive.values("offsets")?.1;
            return diagonals(shape, &header, &values, &offsets)?.into_sparse(limits);
        }
        other => {
            fail!(Malformed, "the sparse format is {}; convert it with tocsr()", quoted(other))
        }
    };
    Triplets { shape, rows, columns, values }.into_sparse(limits)
}

/// Each entry's line, from where each line starts.
fn expand(starts: &[usize], lines: usize, entries: usize) -> Result<Vec<usize>> {
    if starts.len() != lines + 1
        || starts[0] != 0
        || starts[lines] != entries
        || !starts.is_sorted()
    {
        fail!(Malformed, "part indptr must rise from 0 to {entries} in {} values", lines + 1);
    }
    let lengths = starts.windows(2).map(|ends| ends[1] - ends[0]);
    Ok(lengths.enumerate().flat_map(|(line, length)| std::iter::repeat_n(line, length)).collect())
}

/// Entry (d, j) of the data stands in column j, on the diagonal `offsets[d]` above the main one.
fn diagonals(
    shape: [usize; 2],
    header: &Header,
    data: &[f64],
    offsets: &[f64],
) -> Result<Triplets> {
    let count = offsets.len();
    let width = match header.shape[..] {
        [given, width] if given == count && offsets.iter().all(|k| k.fract() == 0.0) => width,
        _ => fail!(Malformed, "part data must have one row for each whole number in part offsets"),
    };
    let mut matrix = Triplets { shape, ..Default::default() };
    for (at, &value) in data.iter().enumerate().filter(|(_, value)| **value != 0.0) {
        let (diagonal, column) =
            if header.fortran_order { (at % count, at / count) } else { (at / width, at % width) };
        let row = column as f64 - offsets[diagonal];
        if column < shape[1] && (0.0..shape[0] as f64).contains(&row) {
            matrix.push(row as usize, column, value);
        }
    }
    Ok(matrix)
}

pub(super) fn write(matrix: &Sparse, out: &mut dyn Write) -> io::Result<()> {
    let mut zip = ZipWriter::new_stream(out);
    let options = SimpleFileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .large_file(matrix.nnz().max(matrix.outer_dims()) >= 1 << 28);
    let format = if matrix.is_csr() { b"csr" } else { b"csc" };
    zip.start_file("format.npy", options)?;
    zip.write_all(&[&header_of(&[], "|S3")[..], format].concat())?;
    let (shape, starts) = ([matrix.rows(), matrix.cols()], matrix.proper_indptr());
    for (name, part) in [("shape", &shape[..]), ("indptr", &starts), ("indices", matrix.indices())]
    {
        zip.start_file(format!("{name}.npy"), options)?;
        write_vector(&mut zip, "<i8", part.iter().map(|&index| (index as u64).to_le_bytes()))?;
    }
    zip.start_file("data.npy", options)?;
    write_vector(&mut zip, "<f8", matrix.data().iter().map(|value| value.to_le_bytes()))?;
    zip.finish()?.flush()
}

fn write_vector(
    out: &mut dyn Write,
    descr: &str,
    mut values: impl ExactSizeIterator<Item = [u8; 8]>,
) -> io::Result<()> {
    let mut out = buffered(out);
    out.write_all(&header_of(&[values.len()], descr))?;
    values.try_for_each(|bytes| out.write_all(&bytes))?;
    out.flush()
}
