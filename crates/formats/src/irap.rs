//! Surfaces in IRAP's classic format, as text or binary: a lattice, and a value at each node with
//! x fastest.

use std::io::{self, Read, Write};

use ndarray::Array2;
use serde::{Deserialize, Serialize};

use super::io::peek;
use super::layout::Field;
use super::scanner::{Scanner, count_of};
use super::text::{Shortest, Text};
use super::{Dialect, Form, Limits, placement};
use assimilo_model::{Dtype, Error, Fault, Grid, Group, Result, fail};

const MAGIC: f64 = -996.0;

/// The length of the first record, and the magic number.
const BINARY_START: [u8; 8] = [0, 0, 0, 32, 0xff, 0xff, 0xfc, 0x1c];

/// What marks an undefined node in text. Larger values do too, but not in a binary file.
const UNDEFINED: f64 = 9_999_900.0;
const UNDEFINED_BINARY: f32 = 1e30;

/// From here on, a value is a mark in either kind of file.
const NO_VALUE: f64 = 1e29;

/// Where a surface's nodes lie.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lattice {
    pub(super) shape: [usize; 2],
    spacing: [f64; 2],
    origin: [f64; 2],
    /// The last node, before the rotation.
    end: [f64; 2],
    rotation: f64,
    /// The centre of the rotation, which writers put at the origin and readers pass over.
    pivot: [f64; 2],
    binary: bool,
}

pub(super) fn is_binary(start: &[u8]) -> bool {
    start.starts_with(&BINARY_START)
}

pub(super) fn is_text(start: &str) -> bool {
    let mut words = start.split_whitespace();
    words.next() == Some("-996") && words.next().is_some_and(|rows| rows.parse::<u32>().is_ok())
}

/// The numbers of either kind of file, one after another.
struct Numbers<'a> {
    scanner: Scanner<'a>,
    binary: bool,
    /// The bytes that the present record has left, and its length.
    record: [u32; 2],
}

impl Numbers<'_> {
    fn next(&mut self, integer: bool) -> Result<f64> {
        if !self.binary {
            return self.scanner.number();
        }
        if self.record[0] == 0 {
            self.record = [u32::from_be_bytes(self.scanner.array()?); 2];
        }
        let ([left, length], bytes) = (self.record, self.scanner.array()?);
        if left < 4 || left == 4 && u32::from_be_bytes(self.scanner.array()?) != length {
            fail!(Malformed, "a record of the surface does not fit its length");
        }
        self.record[0] -= 4;
        Ok(if integer {
            i32::from_be_bytes(bytes).into()
        } else {
            f32::from_be_bytes(bytes).into()
        })
    }

    fn pair(&mut self) -> Result<[f64; 2]> {
        Ok([self.next(false)?, self.next(false)?])
    }

    fn lattice(&mut self) -> Result<Lattice> {
        if self.next(true)? != MAGIC {
            fail!(Malformed, "this is not an IRAP surface, which starts with {MAGIC}");
        }
        let rows = count_of(self.next(true)?, "the number of rows")?;
        let pairs = [self.pair()?, self.pair()?, self.pair()?];
        let [x, y, spacing] = if self.binary { pairs } else { [pairs[1], pairs[2], pairs[0]] };
        let columns = count_of(self.next(true)?, "the number of columns")?;
        let (rotation, pivot) = (self.next(false)?, self.pair()?);
        (0..7).try_for_each(|_| self.next(true).map(drop))?;
        if !pairs.as_flattened().iter().chain(&pivot).chain([&rotation]).all(|x| x.is_finite()) {
            fail!(Malformed, "the surface's header has a number that is not finite");
        }
        let (origin, end, binary) = ([x[0], y[0]], [x[1], y[1]], self.binary);
        Ok(Lattice { shape: [columns, rows], spacing, origin, end, rotation, pivot, binary })
    }
}

/// The lattice and its values, with NaN at undefined nodes.
pub(super) fn read(
    input: &mut dyn Read,
    dialect: &Dialect,
    limits: Limits,
) -> Result<(Lattice, Field)> {
    let (start, input) = peek(input, BINARY_START.len())?;
    let binary = is_binary(&start);
    let scanner =
        if binary { Scanner::new(input) } else { Scanner::new(Text::open(input, dialect)?) };
    let mut numbers = Numbers { scanner, binary, record: [0; 2] };
    let lattice = numbers.lattice()?;
    let (nodes, dtype) =
        (Grid::new(&lattice.shape)?.size(), if binary { Dtype::F32 } else { Dtype::F64 });
    limits.check_array(nodes, 1, dtype)?;
    limits.check_memory("the surface", nodes, size_of::<f64>())?;
    let mut marks = Vec::new();
    let mut defined = |value: f64| {
        if value == UNDEFINED || value >= NO_VALUE {
            return Ok(f64::NAN);
        }
        if binary || value < UNDEFINED || value.is_nan() {
            return Ok(value);
        }
        marks.extend((!marks.contains(&value)).then_some(value));
        if let [first, second] = marks[..] {
            fail!(
                Ambiguous,
                "{first} and {second} may be values, but in text all from {UNDEFINED} up mark an \
                 undefined node; save the surface as binary, or in a larger unit"
            );
        }
        Ok(f64::NAN)
    };
    let values = (0..nodes).map(|_| defined(numbers.next(false)?)).collect::<Result<_>>()?;
    if numbers.scanner.after_space()?.is_some() {
        fail!(Malformed, "the surface goes on after the {nodes} nodes that its header declares");
    }
    Ok((lattice.clone(), Field { values, dtype, form: Form::Irap(lattice) }))
}

impl Lattice {
    pub(super) fn of(grid: Option<&Grid>) -> Result<Self> {
        let Some((grid, &[nx, ny] | &[nx, ny, 1])) = grid.map(|grid| (grid, grid.shape())) else {
            fail!(InvalidOption, "an IRAP surface needs a group on a grid of two axes");
        };
        let (shape, rotation) = ([nx, ny], grid.rotation());
        let [spacing, origin] = [grid.spacing(), grid.origin()].map(|list| [list[0], list[1]]);
        let end = [0, 1].map(|axis| origin[axis] + (shape[axis] - 1) as f64 * spacing[axis]);
        Ok(Self { shape, spacing, origin, end, rotation, pivot: origin, binary: false })
    }

    /// A node's place on the map.
    pub(super) fn node(&self, i: usize, j: usize) -> [f64; 2] {
        let (sin, cos) = libm::sincos(self.rotation.to_radians());
        let (x, y) = (i as f64 * self.spacing[0], j as f64 * self.spacing[1]);
        [self.origin[0] + cos * x - sin * y, self.origin[1] + sin * x + cos * y]
    }

    /// The inverse of [`Self::node`], for any place.
    pub(super) fn index_of(&self, [x, y]: [f64; 2]) -> [f64; 2] {
        let (sin, cos) = libm::sincos(self.rotation.to_radians());
        let (x, y) = (x - self.origin[0], y - self.origin[1]);
        [(cos * x + sin * y) / self.spacing[0], (cos * y - sin * x) / self.spacing[1]]
    }

    pub(super) fn group(&self, name: &str) -> Result<Group> {
        let [nx, ny] = self.shape;
        if self.spacing.iter().all(|&step| step > 0.0) {
            let grid = Grid::new(&self.shape)?.with_spacing(&self.spacing)?;
            let grid = grid.with_origin(&self.origin)?.with_rotation(self.rotation % 360.0)?;
            return Ok(Group::on_grid(name, grid));
        }
        let nodes =
            Array2::from_shape_fn((nx * ny, 2), |(at, axis)| self.node(at % nx, at / nx)[axis]);
        placement::group(name, &self.shape, nodes, None)
    }

    /// Checks that the nodes are those of a grid, if that has a place on the map.
    pub(super) fn check_on(&self, grid: Option<&Grid>) -> Result<()> {
        let placed = Self::of(grid).ok().filter(|lattice| lattice.origin != [0.0; 2]);
        if placed.is_some_and(|lattice| !lattice.is_like(self)) {
            fail!(
                WrongShape,
                "its nodes lie elsewhere than the group's; resample it to that lattice"
            );
        }
        Ok(())
    }

    /// Whether the nodes are the same, but for a tenth of a step and single precision.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let [nx, ny] = self.shape.map(|length| length.saturating_sub(1));
        let slack = 0.1 * self.spacing[0].abs().min(self.spacing[1].abs());
        let near = |(a, b): (f64, f64)| (a - b).abs() <= slack + a.abs() * f64::from(f32::EPSILON);
        let agree = |(i, j)| self.node(i, j).into_iter().zip(other.node(i, j)).all(near);
        self.shape == other.shape && [(0, 0), (nx, 0), (0, ny)].into_iter().all(agree)
    }

    pub(super) fn write(
        &self,
        values: &[f64],
        dtype: Dtype,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let Self { shape: [nx, ny], spacing: [dx, dy], origin: [x0, y0], end: [x1, y1], .. } =
            *self;
        let (rotation, [px, py]) = (self.rotation, self.pivot);
        if !self.binary {
            if let Some(value) = values.iter().find(|&&value| value >= UNDEFINED) {
                let detail = format!("{value} would mark an undefined node in an IRAP text file");
                return Err(io::Error::other(Error::new(Fault::InvalidValue, detail)));
            }
            writeln!(out, "{MAGIC} {ny} {dx} {dy}\n{x0} {x1} {y0} {y1}")?;
            writeln!(out, "{nx} {rotation} {px} {py}\n0 0 0 0 0 0 0")?;
            let shown =
                |&x: &f64| Shortest(if x.is_nan() { UNDEFINED } else { x }, dtype).to_string();
            let line = |values: &[f64]| values.iter().map(shown).collect::<Vec<_>>().join(" ");
            return values.chunks(6).try_for_each(|values| writeln!(out, "{}", line(values)));
        }
        let mut record = |words: &[[u8; 4]]| {
            let length = (4 * words.len() as u32).to_be_bytes();
            out.write_all(&[&length[..], words.as_flattened(), &length].concat())
        };
        let int = |n: usize| (n as i32).to_be_bytes();
        let real = |x: f64| (if x.is_nan() { UNDEFINED_BINARY } else { x as f32 }).to_be_bytes();
        let first = [(MAGIC as i32).to_be_bytes(), int(ny)];
        record(&[&first[..], &[x0, x1, y0, y1, dx, dy].map(real)].concat())?;
        record(&[int(nx), real(rotation), real(px), real(py)])?;
        record(&[int(0); 7])?;
        values
            .chunks(nx)
            .try_for_each(|row| record(&row.iter().map(|&x| real(x)).collect::<Vec<_>>()))
    }
}
