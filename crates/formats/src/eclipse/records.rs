//! Named arrays, in Fortran's big-endian records or as text. The two may follow each other.

use std::io::Read;

use crate::Limits;
use crate::io::{cut_short, quoted};
use crate::scanner::{Scanner, count_of};
use assimilo_model::{Result, fail};

/// The length of a binary heading, which stands before and after it.
pub(super) const HEADING: [u8; 4] = 16_u32.to_be_bytes();

/// Writers put this many numbers in a record.
pub(super) const BLOCK: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element {
    Integer,
    Real,
    Double,
    Logical,
    /// Of this many bytes.
    Text(usize),
}

impl Element {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "INTE" => Self::Integer,
            "REAL" => Self::Real,
            "DOUB" => Self::Double,
            "LOGI" => Self::Logical,
            "CHAR" | "MESS" => Self::Text(8),
            _ => {
                Self::Text(name.strip_prefix('C')?.parse().ok().filter(|n| (1..1000).contains(n))?)
            }
        })
    }

    fn bytes(self) -> usize {
        match self {
            Self::Double => 8,
            Self::Text(length) => length,
            _ => 4,
        }
    }

    fn decode(self, bytes: &[u8], numbers: &mut Vec<f64>) {
        let (fours, eights) = (bytes.as_chunks().0.iter(), bytes.as_chunks().0.iter());
        match self {
            Self::Real => numbers.extend(fours.map(|&x| f64::from(f32::from_be_bytes(x)))),
            Self::Double => numbers.extend(eights.map(|&x| f64::from_be_bytes(x))),
            Self::Logical => numbers.extend(fours.map(|&x| f64::from(x != [0; 4]))),
            _ => numbers.extend(fours.map(|&x| f64::from(i32::from_be_bytes(x)))),
        }
    }
}

/// What stands before an array.
pub(super) struct Heading {
    pub keyword: String,
    pub count: usize,
    pub element: Element,
    pub formatted: bool,
}

pub(super) struct Records<'a> {
    scanner: Scanner<'a>,
    limits: Limits,
}

pub(crate) fn is_eclipse(start: &[u8]) -> bool {
    let heading = Records::new(&mut &*start, Limits::default()).next();
    start.starts_with(&HEADING) || matches!(heading, Ok(Some(_)))
}

impl<'a> Records<'a> {
    pub fn new(input: &'a mut dyn Read, limits: Limits) -> Self {
        Self { scanner: Scanner::new(input), limits }
    }

    /// The next array's heading. Its values must be read or skipped before the one after.
    pub fn next(&mut self) -> Result<Option<Heading>> {
        let Some(first) = self.scanner.after_space()? else { return Ok(None) };
        let formatted = first == b'\'';
        let (keyword, count, name) = if formatted {
            (self.scanner.word(b'\'')?, self.scanner.number()?, self.scanner.word(b'\'')?)
        } else {
            self.marker(Some(16))?;
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
            let keyword = text(self.scanner.bytes(8)?);
            let count = i32::from_be_bytes(self.scanner.array()?).into();
            let name = text(self.scanner.bytes(4)?);
            self.marker(Some(16)).map(|_| (keyword, count, name))?
        };
        let keyword = keyword.trim().to_owned();
        let Some(element) = Element::named(&name) else {
            fail!(Malformed, "{} has the unknown type {}", quoted(&keyword), quoted(&name));
        };
        let count = count_of(count, "the length of an array")?;
        Ok(Some(Heading { keyword, count, element, formatted }))
    }

    /// The length that stands before and after each binary record.
    fn marker(&mut self, expected: Option<usize>) -> Result<usize> {
        match u32::from_be_bytes(self.scanner.array()?) as usize {
            // A machine that went down leaves zeros where it had not yet written.
            0 => Err(cut_short()),
            length if expected.is_none_or(|expected| expected == length) => Ok(length),
            _ => fail!(Malformed, "this is not a file of Eclipse's records, or it is damaged"),
        }
    }

    /// Hands over a binary array's bytes, some whole elements at a time.
    fn blocks(
        &mut self,
        heading: &Heading,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (size, mut left) = (heading.element.bytes(), heading.count);
        while left > 0 {
            let length = self.marker(None)?;
            let count = length / size;
            if length % size != 0 || count > left {
                fail!(
                    Malformed,
                    "a record of {} does not fit its length",
                    quoted(&heading.keyword)
                );
            }
            for done in (0..count).step_by(BLOCK) {
                take(self.scanner.bytes(BLOCK.min(count - done) * size)?)?;
            }
            self.marker(Some(length))?;
            left -= count;
        }
        Ok(())
    }

    fn formatted_number(&mut self, element: Element) -> Result<f64> {
        if element == Element::Logical {
            return Ok(f64::from(self.scanner.word(b'\'')? == "T"));
        }
        let number = self.scanner.number()?;
        let has_exponent =
            matches!(self.scanner.last(), [.., b'+' | b'-', _, _] | [.., b'+' | b'-', _, _, _]);
        if element != Element::Integer && !has_exponent && self.scanner.peek()?.is_none() {
            return Err(cut_short());
        }
        Ok(if element == Element::Real { f64::from(number as f32) } else { number })
    }

    /// Hands over an array's numbers, a block at a time.
    pub fn each(
        &mut self,
        heading: &Heading,
        take: &mut dyn FnMut(&[f64]) -> Result<()>,
    ) -> Result<()> {
        let (element, mut numbers) = (heading.element, Vec::new());
        if matches!(element, Element::Text(_)) {
            fail!(Malformed, "{} holds text, not numbers", quoted(&heading.keyword));
        }
        if !heading.formatted {
            return self.blocks(heading, |bytes| {
                numbers.clear();
                element.decode(bytes, &mut numbers);
                take(&numbers)
            });
        }
        (0..heading.count).try_for_each(|_| take(&[self.formatted_number(element)?]))
    }

    pub fn numbers(&mut self, heading: &Heading) -> Result<Vec<f64>> {
        self.limits.check_memory(&quoted(&heading.keyword), heading.count, size_of::<f64>())?;
        let mut all = Vec::new();
        self.each(heading, &mut |numbers| {
            all.extend_from_slice(numbers);
            Ok(())
        })?;
        Ok(all)
    }

    /// With their padding.
    pub fn texts(&mut self, heading: &Heading) -> Result<Vec<String>> {
        let Element::Text(length) = heading.element else {
            fail!(Malformed, "{} holds numbers, not text", quoted(&heading.keyword));
        };
        let bytes = length + size_of::<String>();
        self.limits.check_memory(&quoted(&heading.keyword), heading.count, bytes)?;
        if heading.formatted {
            return (0..heading.count).map(|_| self.scanner.word(b'\'')).collect();
        }
        let mut all = Vec::new();
        self.blocks(heading, |bytes| {
            all.extend(bytes.chunks(length).map(|text| crate::text::decode(text).into()));
            Ok(())
        })?;
        Ok(all)
    }

    pub fn skip(&mut self, heading: &Heading) -> Result<()> {
        if heading.formatted {
            return (0..heading.count).try_for_each(|_| self.scanner.word(b'\'').map(drop));
        }
        self.blocks(heading, |_| Ok(()))
    }
}
