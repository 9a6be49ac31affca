//! The words and numbers of a ROFF file, which are the same in text and in binary.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use crate::Dialect;
use crate::io::{cut_short, peek, quoted};
use crate::scanner::Scanner;
use crate::text::{Shortest, Text};
use assimilo_model::{Dtype, Result, fail};

pub(super) const BINARY: &str = "roff-bin";
pub(super) const TEXT: &str = "roff-asc";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Type {
    Char,
    Bool,
    Byte,
    Int,
    Float,
    Double,
}

impl Type {
    const ALL: [Self; 6] =
        [Self::Char, Self::Bool, Self::Byte, Self::Int, Self::Float, Self::Double];

    pub fn name(self) -> &'static str {
        ["char", "bool", "byte", "int", "float", "double"][self as usize]
    }

    pub fn named(word: &str) -> Result<Self> {
        match Self::ALL.into_iter().find(|kind| kind.name() == word) {
            Some(kind) => Ok(kind),
            None => {
                fail!(Malformed, "expected a type such as int or float, found {}", quoted(word))
            }
        }
    }
}

pub(super) struct Tokens<'a> {
    scanner: Scanner<'a>,
    pub binary: bool,
    pub big_endian: bool,
}

impl<'a> Tokens<'a> {
    pub fn open(input: &'a mut dyn Read, dialect: &Dialect) -> Result<Self> {
        let (start, input) = peek(input, BINARY.len())?;
        let binary = start == BINARY.as_bytes();
        let scanner =
            if binary { Scanner::new(input) } else { Scanner::new(Text::open(input, dialect)?) };
        let mut tokens = Self { scanner, binary, big_endian: false };
        if tokens.word()? != if binary { BINARY } else { TEXT } {
            fail!(Malformed, "this is not a ROFF file, which starts with {BINARY} or {TEXT}");
        }
        Ok(tokens)
    }

    fn skip_comments(&mut self) -> Result<()> {
        while !self.binary && self.scanner.after_space()?.ok_or_else(cut_short)? == b'#' {
            self.scanner.bytes(1)?;
            self.scanner.through(b'#')?;
        }
        Ok(())
    }

    /// A value of type `char`.
    pub fn text(&mut self) -> Result<String> {
        self.skip_comments()?;
        if self.binary { self.scanner.through(0) } else { self.scanner.word(b'"') }
    }

    /// A keyword or a name.
    pub fn word(&mut self) -> Result<String> {
        loop {
            let word = self.text()?;
            if !(self.binary && word.starts_with('#')) {
                return Ok(word);
            }
        }
    }

    fn little_endian<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = self.scanner.array()?;
        if self.big_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    /// NaN for a text.
    pub fn number(&mut self, kind: Type) -> Result<f64> {
        self.skip_comments()?;
        Ok(match kind {
            Type::Char => self.text().map(|_| f64::NAN)?,
            Type::Float if !self.binary => f64::from(self.scanner.number()? as f32),
            _ if !self.binary => self.scanner.number()?,
            Type::Bool | Type::Byte => self.scanner.array::<1>()?[0].into(),
            Type::Int => i32::from_le_bytes(self.little_endian()?).into(),
            Type::Float => f32::from_le_bytes(self.little_endian()?).into(),
            Type::Double => f64::from_le_bytes(self.little_endian()?),
        })
    }
}

/// Writes tokens, in little-endian order if they are binary.
pub(super) struct Pen<'a> {
    pub out: &'a mut dyn Write,
    pub binary: bool,
}

impl Pen<'_> {
    /// Keywords with spaces between them. In text, `end` follows.
    pub fn words(&mut self, words: &str, end: char) -> io::Result<()> {
        match self.binary {
            true => write!(self.out, "{}\0", words.replace(' ', "\0")),
            false => write!(self.out, "{words}{end}"),
        }
    }

    pub fn text(&mut self, text: &str) -> io::Result<()> {
        match self.binary {
            true => write!(self.out, "{text}\0"),
            false => writeln!(self.out, "\"{}\"", text.replace('"', "'")),
        }
    }

    pub fn number(&mut self, kind: Type, value: f64) -> io::Result<()> {
        match (self.binary, kind) {
            (false, Type::Float) => writeln!(self.out, "{}", Shortest(value, Dtype::F32)),
            (false, Type::Double) => writeln!(self.out, "{}", Shortest(value, Dtype::F64)),
            (false, _) => writeln!(self.out, "{}", value as i32),
            (true, Type::Float) => self.out.write_all(&(value as f32).to_le_bytes()),
            (true, Type::Double) => self.out.write_all(&value.to_le_bytes()),
            (true, Type::Int) => self.out.write_all(&(value as i32).to_le_bytes()),
            (true, _) => self.out.write_all(&[value as u8]),
        }
    }

    /// Keywords, and then an integer.
    pub fn int(&mut self, words: &str, value: usize) -> io::Result<()> {
        self.words(words, ' ').and_then(|()| self.number(Type::Int, value as f64))
    }
}
