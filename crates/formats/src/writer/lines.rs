//! An array's rows, or its columns, one after another and without holding it whole.

use std::io;

use crate::io::CHUNK;
use assimilo_model::RowSource;

/// Columns are gathered up to this many values at a time, since each batch reads every row.
const GATHERED: usize = 1 << 25;

pub(super) type Visit<'a> = &'a mut dyn FnMut(usize, &[f64]) -> io::Result<()>;

/// The lines of a file: an array's rows, or its columns if it is `turned`.
#[derive(Clone, Copy)]
pub(super) struct Lines<'a> {
    pub source: &'a dyn RowSource,
    pub turned: bool,
}

impl Lines<'_> {
    /// The number of lines, and of values in each.
    pub fn shape(self) -> [usize; 2] {
        let (rows, columns) = self.source.shape();
        if self.turned { [columns, rows] } else { [rows, columns] }
    }

    pub fn each(self, visit: Visit) -> io::Result<()> {
        if !self.turned {
            return for_each_row(self.source, visit);
        }
        let (rows, columns) = self.source.shape();
        let batch = (GATHERED / rows.max(1)).max(1);
        for first in (0..columns).step_by(batch) {
            let mut gathered = vec![Vec::new(); batch.min(columns - first)];
            for_each_row(self.source, &mut |_, row| {
                gathered
                    .iter_mut()
                    .zip(&row[first..])
                    .for_each(|(column, &value)| column.push(value));
                Ok(())
            })?;
            (first..).zip(&gathered).try_for_each(|(at, column)| visit(at, column))?;
        }
        Ok(())
    }
}

pub(super) fn for_each_row(source: &dyn RowSource, visit: Visit) -> io::Result<()> {
    let (rows, columns) = source.shape();
    let (tile_rows, mut tile) = (CHUNK.div_ceil(columns.max(1)), Vec::new());
    for first in (0..rows).step_by(tile_rows) {
        tile.resize(tile_rows.min(rows - first) * columns, 0.0);
        source.read(first, &mut tile).map_err(io::Error::other)?;
        (first..).zip(tile.chunks(columns.max(1))).try_for_each(|(at, row)| visit(at, row))?;
    }
    Ok(())
}
