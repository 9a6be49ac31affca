//! PEST's binary matrices, with a row for each member. All numbers are little-endian.
//!
//! | layout | starts with | then |
//! | --- | --- | --- |
//! | classic | -columns, -rows, entries | each entry's place from 1 down the columns, and its value; names of 12 and 20 bytes |
//! | extended | columns, rows, entries | each entry's row and column from 0, and its value; names of 200 bytes |
//! | dense | 0, -columns, -columns | the names' lengths, the names; for each row its name's length, its name and its values |

use std::io::{self, Read, Write};

use ndarray::Array2;

use super::ensemble::{Ensemble, Style};
use crate::Limits;
use crate::io::write_doubles;
use crate::scanner::Scanner;
use crate::text::decode;
use assimilo_model::{Result, fail};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Matrix {
    Classic,
    Extended,
    Dense,
}

impl Matrix {
    /// The bytes of a column's name and of a row's.
    fn widths(self) -> [usize; 2] {
        if self == Self::Classic { [12, 20] } else { [200, 200] }
    }
}

struct Input<'a>(Scanner<'a>, Limits);

impl Input<'_> {
    fn integer(&mut self) -> Result<i64> {
        Ok(i32::from_le_bytes(self.0.array()?).into())
    }

    fn name(&mut self, length: i64) -> Result<String> {
        if !(1..=4096).contains(&length) {
            fail!(Malformed, "a name has the length {length}; the matrix is damaged");
        }
        Ok(decode(self.0.bytes(length as usize)?).trim_matches([' ', '\0']).to_owned())
    }

    fn dense(&mut self, columns: usize) -> Result<Ensemble> {
        let lengths: Vec<_> = (0..columns).map(|_| self.integer()).collect::<Result<_>>()?;
        let names = lengths.into_iter().map(|length| self.name(length)).collect::<Result<_>>()?;
        let (mut members, mut values) = (Vec::new(), Vec::new());
        while self.0.peek()?.is_some() {
            self.1.check_memory("the ensemble", members.len() + 1, 8 * columns + 64)?;
            members.push(self.integer().and_then(|length| self.name(length))?);
            let row = self.0.bytes(8 * columns)?.as_chunks().0;
            values.extend(row.iter().map(|&bytes| f64::from_le_bytes(bytes)));
        }
        let values = Array2::from_shape_vec((members.len(), columns), values).expect("whole rows");
        Ok(Ensemble { members, names, values, style: Style::Binary(Matrix::Dense) })
    }

    /// An entry that is not listed is 0.
    fn sparse(
        &mut self,
        layout: Matrix,
        [rows, columns]: [i64; 2],
        count: i64,
    ) -> Result<Ensemble> {
        self.1.check_memory("the ensemble", (rows * columns) as usize, 8)?;
        if count > rows * columns {
            fail!(Malformed, "a matrix of {rows} x {columns} cannot have {count} entries");
        }
        let mut entries = Vec::new();
        for _ in 0..count {
            let (row, column) = match layout {
                Matrix::Classic => self.integer().map(|at| ((at - 1) % rows, (at - 1) / rows))?,
                _ => (self.integer()?, self.integer()?),
            };
            if !((0..rows).contains(&row) && (0..columns).contains(&column)) {
                fail!(Malformed, "an entry lies outside the matrix of {rows} x {columns}");
            }
            entries.push((row as u32, column as u32, f64::from_le_bytes(self.0.array()?)));
        }
        let [wide, tall] = layout.widths().map(|width| width as i64);
        let names = (0..columns).map(|_| self.name(wide)).collect::<Result<_>>()?;
        let members = (0..rows).map(|_| self.name(tall)).collect::<Result<_>>()?;
        if self.0.peek()?.is_some() {
            fail!(Malformed, "the matrix goes on after its names");
        }
        let mut values = Array2::zeros((rows as usize, columns as usize));
        entries
            .into_iter()
            .for_each(|(row, column, x)| values[[row as usize, column as usize]] = x);
        Ok(Ensemble { members, names, values, style: Style::Binary(layout) })
    }
}

pub(super) fn read(input: impl Read, limits: Limits) -> Result<Ensemble> {
    let mut input = Input(Scanner::new(input), limits);
    match (input.integer()?, input.integer()?, input.integer()?) {
        (0, columns @ ..0, again) if columns == again => input.dense(-columns as usize),
        (columns @ ..0, rows @ ..0, count @ 0..) => {
            input.sparse(Matrix::Classic, [-rows, -columns], count)
        }
        (columns @ 1.., rows @ 1.., count @ 0..) => {
            input.sparse(Matrix::Extended, [rows, columns], count)
        }
        _ => fail!(Malformed, "this is no binary matrix of PEST"),
    }
}

pub(super) fn write(ensemble: &Ensemble, layout: Matrix, out: &mut impl Write) -> io::Result<()> {
    let Ensemble { members, names, values, .. } = ensemble;
    let (rows, columns) = (members.len() as i64, names.len() as i64);
    let put = |out: &mut dyn Write, numbers: &[i64]| {
        let too_large = |_| io::Error::other("the ensemble is too large for its binary layout");
        numbers
            .iter()
            .try_for_each(|&n| out.write_all(&i32::try_from(n).map_err(too_large)?.to_le_bytes()))
    };
    if layout == Matrix::Dense {
        put(out, &[0, -columns, -columns])?;
        put(out, &Vec::from_iter(names.iter().map(|name| name.len() as i64)))?;
        out.write_all(names.concat().as_bytes())?;
        for (member, row) in members.iter().zip(values.rows()) {
            put(out, &[member.len() as i64])?;
            out.write_all(member.as_bytes())?;
            write_doubles(&row.to_vec(), out)?;
        }
        return Ok(());
    }
    let sign = if layout == Matrix::Classic { -1 } else { 1 };
    put(out, &[sign * columns, sign * rows, rows * columns])?;
    for ((column, row), value) in values.t().indexed_iter() {
        let (row, column) = (row as i64, column as i64);
        match layout {
            Matrix::Classic => put(out, &[1 + row + column * rows])?,
            _ => put(out, &[row, column])?,
        }
        out.write_all(&value.to_le_bytes())?;
    }
    for (names, width) in [names, members].into_iter().zip(layout.widths()) {
        for name in names {
            out.write_all(&Vec::from_iter(
                name.bytes().chain(std::iter::repeat(b' ')).take(width),
            ))?;
        }
    }
    Ok(())
}
