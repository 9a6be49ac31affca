//! Grid properties in the Roxar Open File Format: tags that hold named values and arrays.
//!
//! Cells run with the layer fastest and from the bottom up, then along j, then along i.

mod tokens;

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use self::tokens::{BINARY, Pen, TEXT, Tokens, Type};
use super::choice::{Choice, MASK};
use super::io::quoted;
use super::layout::Field;
use super::scanner::count_of;
use super::{Dialect, Form, Limits};
use assimilo_model::{Dtype, Grid, Result, fail};

/// A discrete property keeps the names of no more codes.
const MOST_CODES: usize = 1000;

/// How a property was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    name: String,
    pub(super) shape: [usize; 3],
    kind: Type,
    binary: bool,
    code_names: Vec<String>,
    codes: Vec<f64>,
}

pub(super) fn is_roff(start: &[u8]) -> bool {
    [BINARY, TEXT].iter().any(|magic| start.trim_ascii_start().starts_with(magic.as_bytes()))
}

/// What marks a cell with no value.
fn undefined(kind: Type) -> f64 {
    if kind == Type::Byte { 255.0 } else { -999.0 }
}

/// The cells in the file's order, each by its number with i fastest and the top layer first.
fn cells([nx, ny, nz]: [usize; 3]) -> impl Iterator<Item = usize> {
    (0..nx * ny * nz).map(move |at| at / (ny * nz) + nx * (at / nz % ny + ny * (nz - 1 - at % nz)))
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    limits: Limits,
    shape: [usize; 3],
    choice: Choice<(Parameter, Vec<f64>)>,
}

/// One property, with NaN in undefined cells.
pub(super) fn read(
    input: &mut dyn Read,
    dialect: &Dialect,
    name: &str,
    limits: Limits,
) -> Result<Field> {
    let choice = Choice::new(dialect.keyword.as_deref(), name);
    let mut parser =
        Parser { tokens: Tokens::open(input, dialect)?, limits, shape: [0; 3], choice };
    for number in 1.. {
        match (parser.tokens.word()?, parser.tokens.word()?) {
            (word, _) if word != "tag" => {
                fail!(Malformed, "expected a tag, found {}", quoted(&word))
            }
            (_, tag) if tag == "eof" => break,
            (_, tag) => parser.read_tag(&tag, number)?,
        }
    }
    let (_, (parameter, given)) = parser.choice.finish()?;
    let (shape, kind) = (parameter.shape, parameter.kind);
    if Grid::new(&shape).map(|grid| grid.size()) != Ok(given.len()) {
        let (name, count) = (&parameter.name, given.len());
        fail!(WrongShape, "{name} has {count} values, but the file's dimensions are {shape:?}");
    }
    let mut values = vec![f64::NAN; given.len()];
    let defined = cells(shape).zip(given).filter(|(_, value)| *value != undefined(kind));
    defined.for_each(|(cell, value)| values[cell] = value);
    let dtype = if kind == Type::Float { Dtype::F32 } else { Dtype::F64 };
    Ok(Field { values, dtype, form: Form::Roff(parameter) })
}

impl Parser<'_> {
    fn read_tag(&mut self, tag: &str, number: u64) -> Result<()> {
        let name = if tag == "active" { MASK } else { "" };
        let mut own = Parameter::bare(name, self.shape, self.tokens.binary);
        let (mut has_data, mut data) = (false, None);
        loop {
            let (kind, key, count) = match self.tokens.word()?.as_str() {
                "endtag" => break,
                "array" => {
                    let (kind, key) = (Type::named(&self.tokens.word()?)?, self.tokens.word()?);
                    (kind, key, count_of(self.tokens.number(Type::Int)?, "an array's length")?)
                }
                word => (Type::named(word)?, self.tokens.word()?, 1),
            };
            let is_text = kind == Type::Char;
            match (tag, key.as_str(), count) {
                ("filedata", "byteswaptest", 1) => {
                    self.tokens.big_endian = self.tokens.number(kind)? != 1.0
                }
                ("dimensions", "nX" | "nY" | "nZ", 1) => {
                    let axis = usize::from(key.as_bytes()[1] - b'X');
                    self.shape[axis] = count_of(self.tokens.number(kind)?, &key)?;
                }
                ("parameter", "name", 1) if is_text => own.name = self.tokens.text()?,
                ("parameter", "codeNames", ..=MOST_CODES) if is_text => {
                    own.code_names =
                        (0..count).map(|_| self.tokens.text()).collect::<Result<_>>()?
                }
                ("parameter", "codeValues", ..=MOST_CODES) if !is_text => {
                    own.codes = self.numbers(kind, count)?
                }
                ("parameter" | "active", "data", _) if !is_text && self.choice.wants(&own.name) => {
                    (has_data, own.kind, data) = (true, kind, Some(self.numbers(kind, count)?));
                }
                _ => {
                    has_data |= key == "data" && matches!(tag, "parameter" | "active");
                    (0..count).try_for_each(|_| self.tokens.number(kind).map(drop))?;
                }
            }
        }
        if !has_data {
            return Ok(());
        }
        own.codes.retain(|code| code.is_finite());
        let name = own.name.clone();
        self.choice.offer(&name, format!("tag {number}"), data.map(|data| (own, data)))
    }

    fn numbers(&mut self, kind: Type, count: usize) -> Result<Vec<f64>> {
        self.limits.check_memory("the property", count, 2 * size_of::<f64>())?;
        (0..count).map(|_| self.tokens.number(kind)).collect()
    }
}

impl Parameter {
    fn bare(name: &str, shape: [usize; 3], binary: bool) -> Self {
        let (code_names, codes) = Default::default();
        Self { name: name.to_owned(), shape, kind: Type::Float, binary, code_names, codes }
    }

    pub(super) fn of(name: &str, grid: Option<&Grid>) -> Result<Self> {
        let Some([nx, ny, nz, 1]) = grid.map(|grid| grid.extent().map(|n| n as usize)) else {
            fail!(InvalidOption, "a ROFF file needs a group on a grid of at most three axes");
        };
        Ok(Self::bare(name, [nx, ny, nz], true))
    }

    /// Codes that an update has made fractions are written as such.
    fn kind_for(&self, values: &[f64]) -> Type {
        let holds = |value: f64| match self.kind {
            Type::Int => f64::from(value as i32) == value,
            _ => f64::from(value as u8) == value,
        };
        match self.kind {
            Type::Double => Type::Double,
            Type::Int | Type::Byte if values.iter().all(|&x| x.is_nan() || holds(x)) => self.kind,
            _ => Type::Float,
        }
    }

    pub(super) fn write(&self, values: &[f64], out: &mut dyn Write) -> io::Result<()> {
        let (mut pen, kind) = (Pen { out, binary: self.binary }, self.kind_for(values));
        pen.words(if self.binary { BINARY } else { TEXT }, '\n')?;
        write!(pen.out, "#ROFF file#{}", if self.binary { '\0' } else { '\n' })?;
        pen.words("tag filedata", '\n')?;
        pen.int("int byteswaptest", 1)?;
        pen.words("char filetype", ' ').and_then(|()| pen.text("parameter"))?;
        for (tag, keys) in [
            ("version", &[("major", 2), ("minor", 0)][..]),
            ("dimensions", &[("nX", self.shape[0]), ("nY", self.shape[1]), ("nZ", self.shape[2])]),
        ] {
            pen.words("endtag", '\n').and_then(|()| pen.words(&format!("tag {tag}"), '\n'))?;
            keys.iter().try_for_each(|(key, value)| pen.int(&format!("int {key}"), *value))?;
        }
        pen.words("endtag", '\n').and_then(|()| pen.words("tag parameter", '\n'))?;
        pen.words("char name", ' ').and_then(|()| pen.text(&self.name))?;
        if matches!(kind, Type::Int | Type::Byte) && !self.codes.is_empty() {
            pen.int("array char codeNames", self.code_names.len())?;
            self.code_names.iter().try_for_each(|name| pen.text(name))?;
            pen.int("array int codeValues", self.codes.len())?;
            self.codes.iter().try_for_each(|&code| pen.number(Type::Int, code))?;
        }
        pen.int(&format!("array {} data", kind.name()), values.len())?;
        for value in cells(self.shape).map(|cell| values[cell]) {
            pen.number(kind, if value.is_nan() { undefined(kind) } else { value })?;
        }
        ["endtag", "tag eof", "endtag"].iter().try_for_each(|words| pen.words(words, '\n'))
    }
}
