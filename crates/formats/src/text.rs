//! The one place where encodings and line ends are dealt with.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::Dialect;
use super::io::{CHUNK, quoted, read_failed, read_up_to};
use assimilo_model::{Dtype, Result, fail};

/// A text file with no byte-order mark and with `\n` as its only line end. Its bytes are UTF-8,
/// unless nothing named the encoding: pass them through [`decode`].
pub(super) struct Text<'a> {
    input: Box<dyn Read + 'a>,
    decoder: Option<Decoder>,
    ready: Vec<u8>,
    taken: usize,
    after_return: bool,
    ended: bool,
}

impl<'a> Text<'a> {
    pub fn open(input: impl Read + 'a, dialect: &Dialect) -> Result<Self> {
        let (mut input, mut start): (Box<dyn Read>, _) = (Box::new(input), Vec::new());
        read_up_to(&mut input, CHUNK, &mut start)?;
        let (encoding, mark) = match Encoding::for_bom(&start) {
            Some((encoding, mark)) => (Some(encoding), mark),
            None => (unmarked_encoding(&start, dialect)?, 0),
        };
        let decoder = encoding.filter(|&encoding| encoding != UTF_8);
        let decoder = decoder.map(Encoding::new_decoder_without_bom_handling);
        let mut text =
            Self { input, decoder, ready: Vec::new(), taken: 0, after_return: false, ended: false };
        text.ended = start.len() < CHUNK;
        text.convert(start.split_off(mark))?;
        if text.ready.contains(&0) {
            fail!(
                Malformed,
                "this is not text in UTF-8, UTF-16 or Windows-1252; check the file's type"
            );
        }
        Ok(text)
    }

    /// The start of the text, and whether that is all of it.
    pub fn start(&self) -> (&[u8], bool) {
        (&self.ready, self.ended)
    }

    fn convert(&mut self, mut bytes: Vec<u8>) -> Result<()> {
        if let Some(decoder) = &mut self.decoder {
            let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
            let mut text = String::with_capacity(room.expect("a chunk is small"));
            let (result, _) =
                decoder.decode_to_string_without_replacement(&bytes, &mut text, self.ended);
            if result != DecoderResult::InputEmpty {
                fail!(Malformed, "the text is not valid {}", decoder.encoding().name());
            }
            bytes = text.into_bytes();
        }
        if self.after_return || bytes.contains(&b'\r') {
            bytes.retain_mut(|byte| {
                let second_half = self.after_return && *byte == b'\n';
                self.after_return = *byte == b'\r';
                if self.after_return {
                    *byte = b'\n';
                }
                !second_half
            });
        }
        (self.ready, self.taken) = (bytes, 0);
        Ok(())
    }
}

impl Read for Text<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.taken == self.ready.len() && !self.ended {
            let mut bytes = std::mem::take(&mut self.ready);
            self.taken = 0;
            read_up_to(&mut self.input, CHUNK, &mut bytes).map_err(io::Error::other)?;
            self.ended = bytes.len() < CHUNK;
            self.convert(bytes).map_err(io::Error::other)?;
        }
        let count = (&self.ready[self.taken..]).read(out)?;
        self.taken += count;
        Ok(count)
    }
}

/// All of a small text file, in any of the encodings that tables may have.
pub fn read_text(input: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    Text::open(input, &Dialect::default())?.read_to_end(&mut bytes).map_err(read_failed)?;
    Ok(decode(&bytes).into_owned())
}

fn unmarked_encoding(start: &[u8], dialect: &Dialect) -> Result<Option<&'static Encoding>> {
    if let Some(label) = &dialect.encoding {
        return match Encoding::for_label_no_replacement(label.as_bytes()) {
            None => fail!(InvalidOption, "the encoding {} is not known", quoted(label)),
            known => Ok(known),
        };
    }
    // Digits and delimiters have one zero byte each in UTF-16, and none in anything else.
    let pairs = start.as_chunks::<2>().0;
    let mostly_zero =
        |at: usize| 2 * pairs.iter().filter(|pair| pair[at] == 0).count() > pairs.len();
    Ok(match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    })
}

/// UTF-8 where the bytes are that, or else Windows-1252. Text that looks like neither, with a
/// mix of both or with more accented letters in a row than a Western word has, gets U+FFFD.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mixed = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    if mixed || bytes.split(u8::is_ascii).any(|run| run.len() > 2) {
        return String::from_utf8_lossy(bytes);
    }
    WINDOWS_1252.decode_without_bom_handling(bytes).0
}

/// Refuses a name that [`decode`] could not make out. In a title or a note that does no harm.
pub(super) fn check_decoded(name: &str) -> Result<()> {
    if name.contains(char::REPLACEMENT_CHARACTER) {
        fail!(
            Ambiguous,
            "the encoding of {} is not clear; save the file as UTF-8, or set the option encoding",
            quoted(name)
        );
    }
    Ok(())
}

/// A number as C, Python or Fortran writes it. One too large for `f64` is none.
pub(super) fn parse_number(text: &str) -> Option<f64> {
    let value: f64 = text.parse().ok().or_else(|| in_fortran(text))?;
    (!value.is_infinite() || !text.contains(|c: char| c.is_ascii_digit())).then_some(value)
}

/// Fortran has D for an exponent's letter, and drops the letter before three digits: `0.125-100`.
fn in_fortran(text: &str) -> Option<f64> {
    if let Some((mantissa, exponent)) = text.split_once(['d', 'D']) {
        return format!("{mantissa}e{exponent}").parse().ok();
    }
    let (mantissa, exponent) = text.split_at_checked(text.len().checked_sub(4)?)?;
    let (whole, fraction) = mantissa.trim_start_matches(['+', '-']).split_once('.')?;
    let fits = matches!(exponent.as_bytes(), [b'+' | b'-', b'1'..=b'3', ..]);
    (fits && whole.len() <= 1 && fraction.len() >= 3)
        .then(|| format!("{mantissa}e{exponent}").parse().ok())?
}

/// A value in the fewest digits that give it back in its own precision.
pub(super) struct Shortest(pub f64, pub Dtype);

impl fmt::Display for Shortest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.1 {
            Dtype::F32 => write!(f, "{:?}", self.0 as f32),
            Dtype::F64 => write!(f, "{:?}", self.0),
        }
    }
}

/// Whether the text starts as a formula, a comment or a quotation does.
fn needs_guard(text: &str) -> bool {
    let start = text.trim_start_matches(['\'', ' ']);
    start.starts_with(['=', '+', '-', '@', '\t', '\r', '\n', '#', '"'])
}

/// A user's text as a quoted cell that no spreadsheet takes for a formula.
pub fn to_cell(text: &str) -> String {
    let guard = if needs_guard(text) { "'" } else { "" };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}

/// Takes off the guard that [`to_cell`] puts on.
pub(super) fn from_cell(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell)
}
