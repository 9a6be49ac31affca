//! The products of many rows with a strip of columns, in single precision.
//!
//! A general matrix product packs its operands first, which a sum over a few dozen members does
//! not repay.

use std::ops::Range;

use super::lanes::Lanes;
use super::simd::{Registers, widest};

pub const COLUMNS: usize = 32;

/// A multiple of this many rows is fastest.
pub const ROWS: usize = 6;

/// Entries that share one computation of the rows' addresses.
const RUN: usize = 4;

pub type Row = Lanes<f32, COLUMNS>;

/// Overwrites `out` with each row's products with the strip, summed over the entries in `range`.
/// A row has an entry for each of the strip's.
pub fn products(rows: &[f32], strip: &[Row], range: Range<usize>, out: &mut [Row]) {
    widest!(|registers| with(registers, rows, strip, range, out))
}

#[inline(always)]
fn with(registers: Registers, rows: &[f32], strip: &[Row], range: Range<usize>, out: &mut [Row]) {
    let (length, rows, strip) = (strip.len(), &rows[range.start..], &strip[range]);
    let (groups, rest) = out.as_chunks_mut::<ROWS>();
    // Either way the sums fill twelve registers.
    for (at, out) in groups.iter_mut().enumerate() {
        let rows = (&rows[at * ROWS * length..], length);
        if registers.widest {
            group::<ROWS, COLUMNS>(registers, rows, strip, 0, out);
        } else {
            for half in 0..2 {
                group::<ROWS, { COLUMNS / 2 }>(registers, rows, strip, half, out);
            }
        }
    }
    for (at, out) in (groups.len() * ROWS..).zip(rest) {
        let rows = (&rows[at * length..], length);
        group::<1, COLUMNS>(registers, rows, strip, 0, std::array::from_mut(out));
    }
}

/// `R` rows, `length` apart, times one `part` of `N` columns.
#[inline(always)]
fn group<const R: usize, const N: usize>(
    registers: Registers,
    (entries, length): (&[f32], usize),
    strip: &[Row],
    part: usize,
    out: &mut [Row; R],
) {
    let (runs, rest) = strip.as_chunks::<RUN>();
    let mut rows: [&[[f32; RUN]]; R] = [&[]; R];
    for (at, row) in rows.iter_mut().enumerate() {
        *row = &entries[at * length..].as_chunks().0[..runs.len()];
    }
    let mut sums = [[0.0; N]; R];
    for (at, run) in runs.iter().enumerate() {
        for (within, columns) in run.iter().enumerate() {
            let columns = columns.0.as_chunks::<N>().0[part];
            for row in 0..R {
                sums[row] = add_scaled(registers, sums[row], rows[row][at][within], columns);
            }
        }
    }
    for (at, columns) in (runs.len() * RUN..).zip(rest) {
        let columns = columns.0.as_chunks::<N>().0[part];
        for row in 0..R {
            sums[row] = add_scaled(registers, sums[row], entries[row * length + at], columns);
        }
    }
    for row in 0..R {
        out[row].0.as_chunks_mut().0[part] = sums[row];
    }
}

#[inline(always)]
fn add_scaled<const N: usize>(
    registers: Registers,
    mut sum: [f32; N],
    scale: f32,
    x: [f32; N],
) -> [f32; N] {
    for lane in 0..N {
        sum[lane] = registers.mul_add(scale, x[lane], sum[lane]);
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_match_plain_sums_for_any_number_of_rows() {
        // Small whole numbers, so that round-off cannot matter.
        let number = |at: usize| (at * at % 11) as f32 - 5.0;
        let strip: Vec<_> =
            (0..9).map(|j| Lanes(std::array::from_fn(|lane| number(j + 3 * lane)))).collect();
        for count in 1..3 * ROWS {
            let rows: Vec<_> = (0..9 * count).map(number).collect();
            let mut out = vec![Lanes([f32::NAN; COLUMNS]); count];
            products(&rows, &strip, 2..7, &mut out);
            for (row, out) in rows.chunks(9).zip(&out) {
                let sum = |lane: usize| (2..7).map(|j| row[j] * strip[j].0[lane]).sum::<f32>();
                assert_eq!(out.0, std::array::from_fn(sum));
            }
            for widest in [false, true] {
                let mut registers = Registers::PORTABLE;
                registers.widest = widest;
                let mut other = vec![Lanes([f32::NAN; COLUMNS]); count];
                with(registers, &rows, &strip, 2..7, &mut other);
                assert_eq!(other, out);
            }
        }
    }
}
