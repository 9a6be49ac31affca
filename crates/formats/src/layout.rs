//! The shape of an array, and the limits that it must keep.

use std::io::Write;

use super::Form;
use super::io::{Output, buffered, write_doubles, write_failed};
use assimilo_model::{Dtype, Group, Result, fail};

/// What an array turned out to be. A vector has one column.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub rows: usize,
    pub columns: usize,
    pub dtype: Dtype,
    /// The columns' member ids, ascending, if the file names them.
    pub members: Option<Vec<u32>>,
    /// The rows' names, if the file has them.
    pub names: Option<Vec<String>>,
    pub form: Form,
    /// The names of entries that were passed over because they hold text.
    pub skipped: Vec<String>,
    /// For a list of responses from which indices choose, whether it has a line for the last index.
    /// If not, it has one for each observation, and those were taken in order.
    pub reaches_indices: Option<bool>,
}

impl Layout {
    pub(super) fn bare(rows: usize, columns: usize, dtype: Dtype) -> Self {
        let (members, names, form, skipped, reaches_indices) = Default::default();
        Self { rows, columns, dtype, members, names, form, skipped, reaches_indices }
    }
}

/// What is known of a file of parameters before it is read.
#[derive(Clone, Copy, Default)]
pub struct Expected<'a> {
    /// The group's name, which chooses among a file's properties.
    pub name: &'a str,
    /// The group, if its size is known.
    pub group: Option<&'a Group>,
    /// How many members the file is likely to hold.
    pub members: Option<usize>,
}

impl Expected<'_> {
    /// Whether the group can have this many rows, if that is known.
    pub(super) fn has_rows(&self, rows: usize) -> Option<bool> {
        self.group.map(|group| rows == group.size() || rows == group.active_count())
    }

    /// A grid with the same cells along other axes would put each value in the wrong place.
    pub(super) fn check_shape(&self, shape: &[usize]) -> Result<()> {
        let long = |shape: &[usize]| Vec::from_iter(shape.iter().copied().filter(|&n| n > 1));
        match self.group.and_then(Group::grid).map(|grid| grid.shape()) {
            Some(own) if long(own).len() > 1 && long(own) != long(shape) => {
                fail!(
                    WrongShape,
                    "the file's grid is {shape:?}, but group {} has {own:?}",
                    self.name
                )
            }
            _ => Ok(()),
        }
    }
}

/// One member's values, from a format that must be held whole.
pub(super) struct Field {
    pub values: Vec<f64>,
    pub dtype: Dtype,
    pub form: Form,
}

impl Field {
    pub fn stream(
        self,
        expected: Expected,
        limits: Limits,
        check: Check,
        out: &mut dyn Write,
    ) -> Result<Layout> {
        let (rows, mut out) = (self.values.len(), buffered(out));
        match &self.form {
            Form::Roff(parameter) => expected.check_shape(&parameter.shape)?,
            Form::Irap(lattice) => {
                expected.check_shape(&lattice.shape)?;
                lattice.check_on(expected.group.and_then(Group::grid))?;
            }
            _ => {}
        }
        limits.check_array(rows, 1, self.dtype)?;
        check(rows, 1)?;
        let write = |&value: &f64| match self.dtype {
            Dtype::F32 => out.write_all(&(value as f32).to_le_bytes()),
            Dtype::F64 => out.write_all(&value.to_le_bytes()),
        };
        self.values.iter().try_for_each(write).and_then(|()| out.flush()).map_err(write_failed)?;
        Ok(Layout { form: self.form, ..Layout::bare(rows, 1, self.dtype) })
    }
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
    /// For an array that has a row for each member.
    pub(super) fn turned(self) -> Self {
        Self { rows: self.columns, columns: self.rows, ..self }
    }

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
        Self { out: buffered(out), limits, rows: 0, columns: 0 }
    }

    pub fn push(&mut self, row: &[f64]) -> Result<()> {
        let (at, given) = (self.rows, row.len());
        if at > 0 && given != self.columns {
            fail!(WrongShape, "row {at} has {given} values, but row 0 has {}", self.columns);
        }
        (self.rows, self.columns) = (at + 1, given);
        self.limits.check_array(self.rows, self.columns, Dtype::F64)?;
        write_doubles(row, &mut self.out).map_err(write_failed)
    }

    pub fn finish(mut self, check: Check) -> Result<Layout> {
        let Self { rows, columns, .. } = self;
        check_not_empty(rows, columns)?;
        check(rows, columns)?;
        self.out.flush().map_err(write_failed)?;
        Ok(Layout::bare(rows, columns, Dtype::F64))
    }
}

pub(super) fn check_not_empty(rows: usize, columns: usize) -> Result<()> {
    if rows == 0 || columns == 0 {
        fail!(WrongShape, "the array has {rows} rows and {columns} columns, so it has no values");
    }
    Ok(())
}
