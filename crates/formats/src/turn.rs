//! Arrays that lie member after member, turned so that each member is a column.

use std::io::{Read, Seek, SeekFrom, Write};

use super::io::{buffered, read_failed, write_failed};
use assimilo_model::{Dtype, Result};

/// Bytes of rows that are gathered at a time.
const BLOCK: usize = 1 << 23;

/// Writes `rows` rows. `order` has, for each column, its place in `by_column`.
pub(super) fn turn(
    by_column: &mut (impl Read + Seek),
    rows: usize,
    order: &[usize],
    dtype: Dtype,
    out: &mut dyn Write,
) -> Result<()> {
    match dtype {
        Dtype::F32 => transpose::<4>(by_column, rows, order, out),
        Dtype::F64 => transpose::<8>(by_column, rows, order, out),
    }
}

fn transpose<const SIZE: usize>(
    by_column: &mut (impl Read + Seek),
    rows: usize,
    order: &[usize],
    out: &mut dyn Write,
) -> Result<()> {
    let columns = order.len();
    // An odd height keeps the columns from falling into the same cache sets.
    let block_rows = ((BLOCK / SIZE / columns) | 1).min(rows);
    let mut block = vec![[0; SIZE]; block_rows * columns];
    let (mut row, mut out) = (vec![[0; SIZE]; columns], buffered(out));
    for first in (0..rows).step_by(block_rows) {
        let height = block_rows.min(rows - first);
        for (&column, part) in order.iter().zip(block.chunks_exact_mut(block_rows)) {
            let start = (column as u64 * rows as u64 + first as u64) * SIZE as u64;
            by_column.seek(SeekFrom::Start(start)).map_err(write_failed)?;
            by_column.read_exact(part[..height].as_flattened_mut()).map_err(read_failed)?;
        }
        for at in 0..height {
            row.iter_mut().zip(block.chunks_exact(block_rows)).for_each(|(x, part)| *x = part[at]);
            out.write_all(row.as_flattened()).map_err(write_failed)?;
        }
    }
    out.flush().map_err(write_failed)
}
