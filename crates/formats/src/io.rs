//! Byte-level helpers, and the meaning of their failures.

use std::cell::Cell;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::Path;
use std::rc::Rc;

use tempfile::SpooledTempFile;

use assimilo_model::{Error, Fault, Result, fail};

/// Bytes moved at a time: a multiple of every element's size.
pub(super) const CHUNK: usize = 1 << 18;

/// A spooled copy stays in memory up to this size.
const SPOOL_IN_MEMORY: usize = 1 << 23;

/// No single value, line or row of a text file is longer.
const LONGEST_ITEM: usize = 1 << 26;

pub(super) type Output<'a> = BufWriter<&'a mut dyn Write>;

pub(super) fn buffered(out: &mut dyn Write) -> Output<'_> {
    BufWriter::with_capacity(CHUNK, out)
}

fn wrapped(error: &io::Error) -> Option<Error> {
    error.get_ref()?.downcast_ref().cloned()
}

pub(super) fn read_failed(error: io::Error) -> Error {
    wrapped(&error).unwrap_or_else(|| match error.kind() {
        ErrorKind::UnexpectedEof => Error::new(Fault::Malformed, "the file is cut short"),
        _ => Error::new(Fault::Malformed, format!("the file could not be read: {error}")),
    })
}

pub(super) fn cut_short() -> Error {
    Error::new(Fault::Incomplete, "the file is cut short")
}

pub(super) fn write_failed(error: io::Error) -> Error {
    let full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
    let fault = if full { Fault::StorageFull } else { Fault::Storage };
    wrapped(&error).unwrap_or_else(|| Error::new(fault, format!("writing failed: {error}")))
}

pub(super) fn read_bytes<const N: usize>(input: &mut dyn Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map_err(read_failed)?;
    Ok(bytes)
}

/// Replaces the buffer's contents by the next `most` bytes, or by all that are left.
pub(super) fn read_up_to(input: &mut dyn Read, most: usize, buffer: &mut Vec<u8>) -> Result<()> {
    buffer.clear();
    input.take(most as u64).read_to_end(buffer).map(drop).map_err(read_failed)
}

/// The first `most` bytes, and the input with those put back.
pub(super) fn peek<R: Read>(mut input: R, most: usize) -> Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    read_up_to(&mut input, most, &mut start)?;
    Ok((start.clone(), io::Cursor::new(start).chain(input)))
}

pub(super) fn expect_end(input: &mut dyn Read) -> Result<()> {
    let mut rest = Vec::new();
    read_up_to(input, 1, &mut rest)?;
    if !rest.is_empty() {
        fail!(Malformed, "the file goes on after the data that its header declares");
    }
    Ok(())
}

/// Reverses each element's bytes.
pub(super) fn swap_bytes(bytes: &mut [u8], size: usize) {
    bytes.chunks_exact_mut(size).for_each(<[u8]>::reverse);
}

/// Turns little-endian elements into the machine's own, or back.
pub(super) fn swap_if_big_endian(bytes: &mut [u8], size: usize) {
    if cfg!(target_endian = "big") {
        swap_bytes(bytes, size);
    }
}

/// Little-endian, one after another.
pub(super) fn write_doubles(values: &[f64], out: &mut impl Write) -> io::Result<()> {
    if cfg!(target_endian = "big") {
        return values.iter().try_for_each(|x| out.write_all(&x.to_le_bytes()));
    }
    out.write_all(bytemuck::cast_slice(values))
}

/// A nameless file for what must be read out of order.
pub(super) fn spool(scratch: &Path) -> SpooledTempFile {
    tempfile::spooled_tempfile_in(SPOOL_IN_MEMORY, scratch)
}

/// Stops a parser that would buffer an endless string or line.
#[derive(Clone, Default)]
pub(super) struct Leash(Rc<Cell<usize>>);

impl Leash {
    /// The parser has finished an item.
    pub fn slacken(&self) {
        self.0.set(0);
    }

    pub fn hold<R: Read>(&self, input: R) -> Leashed<R> {
        Leashed { input, leash: self.clone() }
    }
}

pub(super) struct Leashed<R> {
    input: R,
    leash: Leash,
}

impl<R: Read> Read for Leashed<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(out)?;
        self.leash.0.update(|read| read + count);
        if self.leash.0.get() > LONGEST_ITEM {
            let detail = format!("a line or value is longer than {LONGEST_ITEM} bytes");
            return Err(io::Error::other(Error::new(Fault::TooLarge, detail)));
        }
        Ok(count)
    }
}

/// A user's text, quoted and cut to a length that suits a message.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
