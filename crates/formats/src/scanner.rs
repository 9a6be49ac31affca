//! Words and fixed runs of bytes, for the formats that come both as text and as binary.

use std::io::{BufRead, BufReader, Read};

use super::io::{cut_short, quoted, read_failed, read_up_to};
use super::text::parse_number;
use assimilo_model::{Result, fail};

/// No name, number or comment is longer.
const LONGEST_WORD: usize = 1 << 12;

pub(super) struct Scanner<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    taken: Vec<u8>,
}

impl<'a> Scanner<'a> {
    pub fn new(input: impl Read + 'a) -> Self {
        Self { input: BufReader::with_capacity(1 << 16, Box::new(input)), taken: Vec::new() }
    }

    pub fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.input.fill_buf().map_err(read_failed)?.first().copied())
    }

    /// Passes over white space, and peeks at what follows.
    pub fn after_space(&mut self) -> Result<Option<u8>> {
        loop {
            match self.peek()? {
                Some(byte) if is_space(byte) => self.input.consume(1),
                other => return Ok(other),
            }
        }
    }

    pub fn bytes(&mut self, count: usize) -> Result<&[u8]> {
        read_up_to(&mut self.input, count, &mut self.taken)?;
        if self.taken.len() < count { Err(cut_short()) } else { Ok(&self.taken) }
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N)?.try_into().expect("as many as were asked for"))
    }

    /// Takes the bytes before the first that `stops`, or before the end.
    fn take_until(&mut self, stops: impl Fn(u8) -> bool) -> Result<()> {
        self.taken.clear();
        loop {
            let ready = self.input.fill_buf().map_err(read_failed)?;
            let stop = ready.iter().position(|&byte| stops(byte));
            let count = stop.unwrap_or(ready.len());
            self.taken.extend_from_slice(&ready[..count]);
            self.input.consume(count);
            if self.taken.len() > LONGEST_WORD {
                fail!(Malformed, "a word is longer than {LONGEST_WORD} bytes");
            }
            if stop.is_some() || count == 0 {
                return Ok(());
            }
        }
    }

    /// The text before the next `mark`, which is taken too.
    pub fn through(&mut self, mark: u8) -> Result<String> {
        self.take_until(|byte| byte == mark)?;
        let text = super::text::decode(&self.taken).into_owned();
        self.bytes(1).map(|_| text)
    }

    /// The next word, or all that stands between two `quote`s.
    pub fn word(&mut self, quote: u8) -> Result<String> {
        if self.after_space()?.ok_or_else(cut_short)? == quote {
            self.input.consume(1);
            return self.through(quote);
        }
        self.take_until(is_space)?;
        Ok(String::from_utf8_lossy(&self.taken).into_owned())
    }

    pub fn number(&mut self) -> Result<f64> {
        self.after_space()?.ok_or_else(cut_short)?;
        self.take_until(is_space)?;
        match str::from_utf8(&self.taken).ok().and_then(parse_number) {
            Some(number) => Ok(number),
            None if self.peek()?.is_none() => Err(cut_short()),
            None => {
                fail!(
                    Malformed,
                    "{} is not a number",
                    quoted(&String::from_utf8_lossy(&self.taken))
                )
            }
        }
    }

    /// The last word or number as it was written.
    pub fn last(&self) -> &[u8] {
        &self.taken
    }
}

/// With the mark that ends a DOS file.
fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x1a
}

/// A number from a file as a count of things.
pub(super) fn count_of(number: f64, what: &str) -> Result<usize> {
    if number.fract() != 0.0 || !(0.0..=f64::from(i32::MAX)).contains(&number) {
        fail!(Malformed, "{what} is {number}, which is no count");
    }
    Ok(number as usize)
}
