//! The shape of an array, and the limits that it must keep.

use std::io::Write;

use super::io::{Output, write_failed};
use crate::model::{Dtype, Result, fail};

/// What an array turned out to be. A vector has one column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub rows: usize,
    pub columns: usize,
    pub dtype: Dtype,
    /// The columns' member ids, ascending, if the file names them.
    pub members: Option<Vec<u32>>,
}

/// The caller's test of a shape, as rows and columns.
pub(super) type Check<'a> = &'a dyn Fn(usize, usize) -> Result<()>;

/// How much a file may hold, or claim to hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Rows of any array, and columns of a sparse matrix.
    pub rows: usize,
    /// Columns of a dense array.
    pub columns: usize,
    /// Bytes of a streamed array, once decoded.
    pub array_bytes: u64,
    /// Bytes of anything that is read into memory, once decoded.
    pub memory_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { rows: 200_000_000, columns: 100_000, array_bytes: 1 << 40, memory_bytes: 4 << 30 }
    }
}

impl Limits {
    pub(super) fn check_array(&self, rows: usize, columns: usize, dtype: Dtype) -> Result<()> {
        if rows > self.rows {
            fail!(TooLarge, "the array has {rows} rows; the limit is {}", self.rows);
        }
        if columns > self.columns {
            fail!(
                TooLarge,
                "the array has {columns} columns; the limit is {}, and columns are members",
                self.columns
            );
        }
        let bytes = rows as u128 * columns as u128 * dtype.bytes() as u128;
        if bytes > self.array_bytes.into() {
            fail!(TooLarge, "the array takes {bytes} bytes; the limit is {}", self.array_bytes);
        }
        Ok(())
    }

    /// Checks that `count` items of `size` bytes each may be held in memory.
    pub(super) fn check_memory(&self, what: &str, count: usize, size: usize) -> Result<()> {
        let (bytes, limit) = (count as u128 * size as u128, self.memory_bytes);
        if bytes > limit.into() {
            fail!(TooLarge, "{what} would take {bytes} bytes of memory; the limit is {limit}");
        }
        Ok(())
    }
}

/// Writes rows of double precision whose number is not known beforehand.
pub(super) struct RowWriter<'a> {
    out: Output<'a>,
    limits: Limits,
    pub rows: usize,
    pub columns: usize,
}

impl<'a> RowWriter<'a> {
    pub fn new(out: &'a mut dyn Write, limits: Limits) -> Self {
        Self { out: super::io::buffered(out), limits, rows: 0, columns: 0 }
    }

    pub fn push(&mut self, row: &[f64]) -> Result<()> {
        let (at, given) = (self.rows, row.len());
        if at > 0 && given != self.columns {
            fail!(WrongShape, "row {at} has {given} values, but row 0 has {}", self.columns);
        }
        (self.rows, self.columns) = (at + 1, given);
        self.limits.check_array(self.rows, self.columns, Dtype::F64)?;
        row.iter().try_for_each(|x| self.out.write_all(&x.to_le_bytes())).map_err(write_failed)
    }

    pub fn finish(mut self, check: Check) -> Result<Layout> {
        let Self { rows, columns, .. } = self;
        check_not_empty(rows, columns)?;
        check(rows, columns)?;
        self.out.flush().map_err(write_failed)?;
        Ok(Layout { rows, columns, dtype: Dtype::F64, members: None })
    }
}

pub(super) fn check_not_empty(rows: usize, columns: usize) -> Result<()> {
    if rows == 0 || columns == 0 {
        fail!(WrongShape, "the array has {rows} rows and {columns} columns, so it has no values");
    }
    Ok(())
}
