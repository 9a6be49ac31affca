//! NumPy's array format, versions 1 to 3.
//!
//! The header is parsed here because the crates for it allocate whatever length a file claims,
//! and hand the text to a recursive parser of Python literals.

use std::io::{Read, Write};
use std::path::Path;

use super::io::{self, CHUNK, quoted, read_bytes, write_failed};
use super::layout::{Check, Layout, Limits, check_not_empty};
use super::turn::turn;
use assimilo_model::{Dtype, Result, fail};

pub(super) const MAGIC: &[u8; 6] = b"\x93NUMPY";
const LONGEST_HEADER: usize = 1 << 16;

/// Every whole number up to this is a distinct `f64`.
pub(super) const LARGEST_WHOLE: u64 = 1 << 53;

pub(super) struct Header {
    descr: String,
    pub fortran_order: bool,
    pub shape: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Float,
    Signed,
    Unsigned,
}

#[derive(Clone, Copy)]
struct Element {
    kind: Kind,
    size: usize,
    big_endian: bool,
}

impl Header {
    pub fn read(input: &mut dyn Read) -> Result<Self> {
        let mut bytes = Vec::new();
        io::read_up_to(input, MAGIC.len(), &mut bytes)?;
        if bytes != MAGIC {
            fail!(Malformed, "this is not an npy file; write it with numpy.save");
        }
        let length = match read_bytes(input)? {
            [1, 0] => u16::from_le_bytes(read_bytes(input)?).into(),
            [2 | 3, 0] => u32::from_le_bytes(read_bytes(input)?) as usize,
            [major, minor] => fail!(Malformed, "npy version {major}.{minor} is not known"),
        };
        if length > LONGEST_HEADER {
            fail!(TooLarge, "the npy header claims {length} bytes; the limit is {LONGEST_HEADER}");
        }
        io::read_up_to(input, length, &mut bytes)?;
        if bytes.len() < length {
            fail!(Incomplete, "the file is cut short within its npy header");
        }
        let text = String::from_utf8_lossy(&bytes);
        match Self::parse(&text) {
            Some(header) => Ok(header),
            None => {
                fail!(Malformed, "the npy header {} is not that of a plain array", quoted(&text))
            }
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let text = text.replace('"', "'").replace(char::is_whitespace, "");
        let after = |name: &str| Some(text.split_once(&format!("'{name}':"))?.1);
        let descr = after("descr")?.strip_prefix('\'')?.split_once('\'')?.0.to_owned();
        let fortran_order = match after("fortran_order")?.split([',', '}']).next()? {
            "True" => true,
            "False" => false,
            _ => return None,
        };
        let lengths = after("shape")?.strip_prefix('(')?.split_once(')')?.0.split_terminator(',');
        // Python 2 wrote an L after each length.
        let shape = lengths.map(|n| n.trim_end_matches('L').parse().ok()).collect::<Option<_>>()?;
        Some(Self { descr, fortran_order, shape })
    }

    fn element(&self) -> Result<Element> {
        let (kind, size) = match self.descr.split_at_checked(1) {
            Some(("<" | ">" | "|" | "=", code)) => code,
            _ => "",
        }
        .split_at_checked(1)
        .unwrap_or_default();
        let kind = match (kind, size) {
            ("f", "4" | "8") => Kind::Float,
            ("i", "1" | "2" | "4" | "8") => Kind::Signed,
            ("u", "1" | "2" | "4" | "8") | ("b", "1") => Kind::Unsigned,
            _ => fail!(
                Malformed,
                "the array's dtype is {}; use float32, float64, an integer type or bool",
                quoted(&self.descr)
            ),
        };
        let size = usize::from(size.as_bytes()[0] - b'0');
        Ok(Element { kind, size, big_endian: self.descr.starts_with('>') })
    }

    /// The number of values, or `usize::MAX`.
    pub fn count(&self) -> usize {
        self.shape.iter().fold(1, |count, &length| count.saturating_mul(length))
    }

    /// Hands over the data, in the file's order, as little-endian floats of [`Element::dtype`].
    fn decode(
        &self,
        input: &mut dyn Read,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let element = self.element()?;
        let total = self.count().saturating_mul(element.size);
        let (mut chunk, mut widened) = (Vec::with_capacity(CHUNK.min(total)), Vec::new());
        for done in (0..total).step_by(CHUNK) {
            let wanted = CHUNK.min(total - done);
            io::read_up_to(input, wanted, &mut chunk)?;
            if chunk.len() < wanted {
                let (shape, found) = (&self.shape, done + chunk.len());
                fail!(
                    Incomplete,
                    "the file is cut short: shape {shape:?} needs {total} bytes of data, but there are {found}"
                );
            }
            if element.big_endian {
                io::swap_bytes(&mut chunk, element.size);
            }
            if element.kind == Kind::Float {
                take(&chunk)?;
            } else {
                element.widen(&chunk, &mut widened)?;
                take(&widened)?;
            }
        }
        io::expect_end(input)
    }

    /// All the values, in the file's order.
    pub fn values(&self, input: &mut dyn Read) -> Result<Vec<f64>> {
        let (dtype, mut values) = (self.element()?.dtype(), Vec::new());
        self.decode(input, |bytes| {
            match dtype {
                Dtype::F32 => values
                    .extend(bytes.as_chunks().0.iter().map(|&x| f64::from(f32::from_le_bytes(x)))),
                Dtype::F64 => {
                    values.extend(bytes.as_chunks().0.iter().map(|&x| f64::from_le_bytes(x)));
                }
            }
            Ok(())
        })?;
        Ok(values)
    }
}

impl Element {
    fn dtype(self) -> Dtype {
        if self.kind == Kind::Float && self.size == 4 { Dtype::F32 } else { Dtype::F64 }
    }

    fn widen(self, integers: &[u8], floats: &mut Vec<u8>) -> Result<()> {
        floats.clear();
        for bytes in integers.chunks_exact(self.size) {
            let negative = self.kind == Kind::Signed && bytes[self.size - 1] >= 0x80;
            let mut wide = [if negative { 0xff } else { 0 }; 16];
            wide[..self.size].copy_from_slice(bytes);
            let value = i128::from_le_bytes(wide);
            if value.unsigned_abs() > LARGEST_WHOLE.into() {
                fail!(InvalidValue, "the integer {value} is too large to be held exactly");
            }
            floats.extend_from_slice(&(value as i64 as f64).to_le_bytes());
        }
        Ok(())
    }
}

pub(super) fn stream(
    input: &mut dyn Read,
    limits: Limits,
    scratch: &Path,
    check: Check,
    out: &mut dyn Write,
) -> Result<Layout> {
    let header = Header::read(input)?;
    let dtype = header.element()?.dtype();
    let (rows, columns) = match header.shape[..] {
        [] => (1, 1),
        [rows] => (rows, 1),
        [rows, columns] => (rows, columns),
        ref shape => fail!(
            WrongShape,
            "the array has shape {shape:?}; give it one row per cell, with the grid's first axis \
             fastest (order=\"F\"), and one column per member"
        ),
    };
    check_not_empty(rows, columns)?;
    limits.check_array(rows, columns, dtype)?;
    check(rows, columns)?;
    if header.fortran_order && rows > 1 && columns > 1 {
        let mut by_column = io::spool(scratch);
        header.decode(input, |bytes| by_column.write_all(bytes).map_err(write_failed))?;
        turn(&mut by_column, rows, &Vec::from_iter(0..columns), dtype, out)?;
    } else {
        header.decode(input, |bytes| out.write_all(bytes).map_err(write_failed))?;
    }
    Ok(Layout::bare(rows, columns, dtype))
}

/// What goes before little-endian values in row order to make them an npy file.
pub fn npy_header(shape: &[usize], dtype: Dtype) -> Vec<u8> {
    header_of(shape, &format!("<f{}", dtype.bytes()))
}

pub(super) fn header_of(shape: &[usize], descr: &str) -> Vec<u8> {
    let lengths: String = shape.iter().map(|length| format!("{length},")).collect();
    let text = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({lengths}), }}");
    let before = MAGIC.len() + 4;
    let length = (before + text.len() + 1).next_multiple_of(64) - before;
    let padded = format!("{text:width$}\n", width = length - 1);
    [MAGIC, &[1, 0][..], &(length as u16).to_le_bytes(), padded.as_bytes()].concat()
}
