//! A group's members in a temporary file, so that they need not fit in memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::model::{Dtype, Error, Fault, Result, RowSource};

/// Little-endian values with no header.
pub(super) struct Spool {
    pub file: File,
    pub shape: (usize, usize),
    pub dtype: Dtype,
    /// Whether the values lie member after member, which suits a file for each.
    pub by_member: bool,
}

pub(super) fn failed(error: io::Error) -> Error {
    Error::new(Fault::Storage, format!("a temporary file beside the output: {error}"))
}

impl Spool {
    fn offset(&self, value: usize) -> u64 {
        (value * self.dtype.bytes()) as u64
    }

    fn read_run<'a>(
        &self,
        first: usize,
        out: impl ExactSizeIterator<Item = &'a mut f64>,
    ) -> Result<()> {
        let mut bytes = vec![0; out.len() * self.dtype.bytes()];
        self.file.read_exact_at(&mut bytes, self.offset(first)).map_err(failed)?;
        match self.dtype {
            Dtype::F32 => {
                out.zip(bytes.as_chunks().0).for_each(|(x, &b)| *x = f32::from_le_bytes(b).into())
            }
            Dtype::F64 => {
                out.zip(bytes.as_chunks().0).for_each(|(x, &b)| *x = f64::from_le_bytes(b))
            }
        }
        Ok(())
    }

    fn write_run<'a>(&self, first: usize, values: impl Iterator<Item = &'a f64>) -> Result<()> {
        let bytes = match self.dtype {
            Dtype::F32 => {
                values.map(|&x| (x as f32).to_le_bytes()).collect::<Vec<_>>().into_flattened()
            }
            Dtype::F64 => values.map(|x| x.to_le_bytes()).collect::<Vec<_>>().into_flattened(),
        };
        self.file.write_all_at(&bytes, self.offset(first)).map_err(failed)
    }

    pub fn write(&self, first_row: usize, values: &[f64]) -> Result<()> {
        let (rows, members) = self.shape;
        if !self.by_member {
            return self.write_run(first_row * members, values.iter());
        }
        (0..members).try_for_each(|j| {
            self.write_run(j * rows + first_row, values.iter().skip(j).step_by(members))
        })
    }

    /// Writes one member's bytes to a spool that lies member after member.
    pub fn write_member(&self, column: usize, bytes: &[u8]) -> Result<()> {
        self.file.write_all_at(bytes, self.offset(column * self.shape.0)).map_err(failed)
    }
}

/// Some of a spool's members, with the rows in any order.
pub(super) struct Selection<'a> {
    pub spool: &'a Spool,
    /// Ascending.
    pub columns: Vec<usize>,
    /// The spool's row for each of these, if the orders differ.
    pub rows: Option<Vec<usize>>,
}

impl Selection<'_> {
    fn read_in_order(&self, first_row: usize, out: &mut [f64]) -> Result<()> {
        let (spool, chosen) = (self.spool, self.columns.len());
        let (rows, members) = spool.shape;
        if spool.by_member {
            return self.columns.iter().enumerate().try_for_each(|(j, column)| {
                spool.read_run(column * rows + first_row, out.iter_mut().skip(j).step_by(chosen))
            });
        }
        if chosen == members {
            return spool.read_run(first_row * members, out.iter_mut());
        }
        let mut all = vec![0.0; out.len() / chosen * members];
        spool.read_run(first_row * members, all.iter_mut())?;
        for (to, from) in out.chunks_mut(chosen).zip(all.chunks(members)) {
            to.iter_mut().zip(&self.columns).for_each(|(x, &column)| *x = from[column]);
        }
        Ok(())
    }
}

impl RowSource for Selection<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.spool.shape.0, self.columns.len())
    }

    fn dtype(&self) -> Dtype {
        self.spool.dtype
    }

    fn read(&self, first_row: usize, out: &mut [f64]) -> Result<()> {
        let Some(rows) = &self.rows else { return self.read_in_order(first_row, out) };
        let mut wanted = out.chunks_mut(self.columns.len()).zip(&rows[first_row..]);
        wanted.try_for_each(|(to, &row)| self.read_in_order(row, to))
    }
}
