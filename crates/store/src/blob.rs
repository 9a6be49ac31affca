//! Bytes that are written once, made durable before any record names them, and never changed.
//!
//! A blob is its bytes followed by the CRC-32 of each block. The record that names it holds the
//! CRC-32 of that table, so every byte that is read is checked against the record.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::error::{damaged, disk};
use super::objects::{Object, Objects, Patience, STAGED, Staged, Unnamed};
use assimilo_model::{Error, Result};

const _: () = assert!(cfg!(target_endian = "little"), "stored numbers are little-endian");

const BLOCK: usize = 1 << 12;

/// A blob up to this size is kept among the records, where it costs no sync of its own.
const INLINE_BYTES: usize = 1 << 17;

/// The disk is set to work each time that this much is waiting, so the last sync has little to do.
const WRITEBACK_BYTES: u64 = 1 << 20;

/// Small enough to stay in the cache between its checksum and its copy.
const CHUNK_BYTES: usize = 1 << 18;

/// The field by which the records find the blobs that they name. No user's name holds a slash.
pub(super) const ID_FIELD: &str = "blob/id";

/// A record's reference to a blob. The blob lives for as long as some record holds one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    #[serde(rename = "blob/id")]
    pub(super) id: String,
    pub bytes: u64,
    pub(super) checksum: u32,
}

impl Blob {
    /// With the table of checksums.
    pub(super) fn stored_bytes(&self) -> u64 {
        self.bytes.saturating_add(4 * self.bytes.div_ceil(BLOCK as u64))
    }
}

/// A durable blob that no record names yet. Dropping it deletes it.
pub struct Draft {
    pub blob: Blob,
    pub(super) body: DraftBody,
    /// When its writing began.
    pub(super) begun: SystemTime,
}

pub(super) enum DraftBody {
    Inline(Vec<u8>),
    Object(Unnamed),
    Scratch(File),
}

impl Draft {
    pub fn open(&self) -> Result<BlobReader> {
        match &self.body {
            DraftBody::Inline(bytes) => Ok(BlobReader::inline(&self.blob, bytes.clone())),
            DraftBody::Object(object) => BlobReader::object(&self.blob, &object.objects),
            DraftBody::Scratch(file) => {
                let file = Object::File(file.try_clone().map_err(disk)?);
                Ok(BlobReader::of(&self.blob, Body::Object(file)))
            }
        }
    }

    /// Lets the object outlive the draft.
    pub(super) fn keep(&mut self) {
        if let DraftBody::Object(object) = &mut self.body {
            object.kept = true;
        }
    }
}

/// Where a blob goes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Destination {
    /// Among the records if it is small, and else to the objects.
    BySize,
    Objects,
    /// Nowhere durable: it will only be read back.
    Scratch,
}

pub struct BlobWriter {
    objects: Arc<Objects>,
    id: String,
    destination: Destination,
    patience: Patience,
    begun: SystemTime,
    head: Vec<u8>,
    file: Option<BufWriter<Staged>>,
    block: crc32fast::Hasher,
    table: Vec<u32>,
    bytes: u64,
    written_back: u64,
}

impl BlobWriter {
    pub(super) fn new(objects: Arc<Objects>, destination: Destination) -> Self {
        let (head, file, block, table, bytes, written_back) = Default::default();
        let (id, begun) = (uuid::Uuid::new_v4().simple().to_string(), SystemTime::now());
        let patience = Patience::of_call();
        Self {
            objects,
            id,
            destination,
            patience,
            begun,
            head,
            file,
            block,
            table,
            bytes,
            written_back,
        }
    }

    /// Sets how long [`Self::finish`] waits for a bucket.
    pub fn with_patience(self, patience: Patience) -> Self {
        Self { patience, ..self }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        for chunk in bytes.chunks(CHUNK_BYTES) {
            self.add_to_table(chunk);
            self.append(chunk).map_err(disk)?;
        }
        Ok(())
    }

    fn add_to_table(&mut self, mut rest: &[u8]) {
        while !rest.is_empty() {
            let room = BLOCK - self.bytes as usize % BLOCK;
            let (part, after) = rest.split_at(room.min(rest.len()));
            self.block.update(part);
            if part.len() == room {
                self.table.push(std::mem::take(&mut self.block).finalize());
            }
            (self.bytes, rest) = (self.bytes + part.len() as u64, after);
        }
    }

    fn append(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        if self.file.is_none() && self.head.len() + bytes.len() > INLINE_BYTES {
            let staged = match self.destination {
                Destination::Scratch => self.objects.stage_scratch()?,
                _ => self.objects.stage(&self.id)?,
            };
            let file = self.file.insert(BufWriter::with_capacity(INLINE_BYTES, staged));
            file.write_all(&std::mem::take(&mut self.head))?;
        }
        let Some(file) = &mut self.file else { return self.head.write_all(bytes) };
        file.write_all(bytes)?;
        let on_file = self.bytes.saturating_sub(file.buffer().len() as u64);
        let whole = on_file - on_file % WRITEBACK_BYTES;
        if file.get_ref().is_in_place() && whole > self.written_back {
            start_writeback(&file.get_ref().file, self.written_back..whole);
            self.written_back = whole;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Draft> {
        let mut table = std::mem::take(&mut self.table);
        if !self.bytes.is_multiple_of(BLOCK as u64) {
            table.push(self.block.clone().finalize());
        }
        let table: &[u8] = bytemuck::cast_slice(&table);
        self.append(table).map_err(disk)?;
        let blob = Blob { id: self.id, bytes: self.bytes, checksum: crc32fast::hash(table) };
        let staged = self.file.map(BufWriter::into_inner).transpose();
        let body = match (staged.map_err(|error| disk(error.into_error()))?, self.destination) {
            (None, Destination::Objects) => {
                DraftBody::Object(self.objects.put(&blob.id, self.head, &self.patience)?)
            }
            (None, _) => DraftBody::Inline(self.head),
            (Some(staged), Destination::Scratch) => DraftBody::Scratch(staged.file),
            (Some(staged), _) => {
                DraftBody::Object(self.objects.publish(staged, &blob.id, &self.patience)?)
            }
        };
        Ok(Draft { blob, body, begun: self.begun })
    }
}

impl Write for BlobWriter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.push(bytes).map(|()| bytes.len()).map_err(std::io::Error::other)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(target_os = "linux")]
fn start_writeback(file: &File, range: std::ops::Range<u64>) {
    use std::os::fd::AsRawFd;
    let (start, length) = (range.start as _, (range.end - range.start) as _);
    // SAFETY: the call takes no pointer. It is only a hint; the last sync reports any failure.
    unsafe { libc::sync_file_range(file.as_raw_fd(), start, length, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
fn start_writeback(_: &File, _: std::ops::Range<u64>) {}

/// An open blob. On a local disk it stays readable even if the blob is deleted meanwhile.
pub struct BlobReader {
    blob: Blob,
    body: Body,
    table: OnceLock<Result<Vec<u32>>>,
}

enum Body {
    Inline(Vec<u8>),
    Object(Object),
}

impl BlobReader {
    fn of(blob: &Blob, body: Body) -> Self {
        Self { blob: blob.clone(), body, table: OnceLock::new() }
    }

    pub(super) fn inline(blob: &Blob, bytes: Vec<u8>) -> Self {
        Self::of(blob, Body::Inline(bytes))
    }

    pub(super) fn object(blob: &Blob, objects: &Arc<Objects>) -> Result<Self> {
        Ok(Self::of(blob, Body::Object(objects.open(&blob.id, blob.stored_bytes())?)))
    }

    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> u64 {
        self.blob.bytes
    }

    /// Fills `out` with the bytes from `offset` on, and checks every block that they touch.
    pub fn read_at(&self, mut offset: u64, mut out: &mut [u8]) -> Result<()> {
        if offset.checked_add(out.len() as u64).is_none_or(|end| end > self.len()) {
            return Err(damaged(&self.blob.id, "is shorter than its record says"));
        }
        while !out.is_empty() {
            let (block, skip) = (offset as usize / BLOCK, offset as usize % BLOCK);
            let whole = (out.len() - out.len() % BLOCK).min(CHUNK_BYTES);
            let taken = if skip == 0 && whole > 0 {
                self.read_blocks(block, &mut out[..whole])?;
                whole
            } else {
                let mut buffer = [0; BLOCK];
                let length = (self.len() as usize - block * BLOCK).min(BLOCK);
                self.read_blocks(block, &mut buffer[..length])?;
                let taken = out.len().min(length - skip);
                out[..taken].copy_from_slice(&buffer[skip..skip + taken]);
                taken
            };
            (offset, out) = (offset + taken as u64, &mut out[taken..]);
        }
        Ok(())
    }

    pub fn read_all(&self) -> Result<Vec<u8>> {
        self.table()?;
        let mut bytes = vec![0; self.len() as usize];
        self.read_at(0, &mut bytes).map(|()| bytes)
    }

    /// Hands over the checked bytes, a chunk at a time.
    pub fn chunks(&self, mut each: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; (self.len() as usize).min(CHUNK_BYTES)];
        for offset in (0..self.len()).step_by(CHUNK_BYTES) {
            let chunk = &mut buffer[..((self.len() - offset) as usize).min(CHUNK_BYTES)];
            self.read_at(offset, chunk)?;
            each(offset, chunk)?;
        }
        Ok(())
    }

    fn read_blocks(&self, first: usize, out: &mut [u8]) -> Result<()> {
        let table = &self.table()?[first..];
        self.read_unchecked((first * BLOCK) as u64, out)?;
        match out.chunks(BLOCK).zip(table).position(|(block, &sum)| crc32fast::hash(block) != sum) {
            None => Ok(()),
            Some(at) => {
                let byte = (first + at) * BLOCK;
                Err(damaged(&self.blob.id, &format!("does not match its checksum at byte {byte}")))
            }
        }
    }

    fn table(&self) -> Result<&[u32]> {
        let load = || {
            let stored = match &self.body {
                Body::Inline(bytes) => bytes.len() as u64,
                Body::Object(object) => object.size()?,
            };
            if stored != self.blob.stored_bytes() {
                return Err(damaged(&self.blob.id, "has the wrong length"));
            }
            let mut table = vec![0_u32; self.len().div_ceil(BLOCK as u64) as usize];
            self.read_unchecked(self.len(), bytemuck::cast_slice_mut(&mut table))?;
            if crc32fast::hash(bytemuck::cast_slice(&table)) != self.blob.checksum {
                return Err(damaged(&self.blob.id, "does not match its checksum"));
            }
            Ok(table)
        };
        self.table.get_or_init(load).as_deref().map_err(Error::clone)
    }

    fn read_unchecked(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        match &self.body {
            Body::Object(object) => object.read_at(offset, out),
            Body::Inline(bytes) => match bytes.get(offset as usize..offset as usize + out.len()) {
                Some(bytes) => {
                    out.copy_from_slice(bytes);
                    Ok(())
                }
                None => Err(damaged(&self.blob.id, "is cut short")),
            },
        }
    }

    /// Whether another blob of the same length holds the same bytes.
    pub fn same_as(&self, other: &Self) -> Result<bool> {
        let (mut theirs, mut same) = (Vec::new(), true);
        self.chunks(|offset, ours| {
            theirs.resize(ours.len(), 0);
            other.read_at(offset, &mut theirs).map(|()| same &= ours == theirs)
        })?;
        Ok(same)
    }
}

/// Whether this could be a blob's id, and so is safe as a file name.
pub(super) fn is_id(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether an object with this name is a blob, whole or staged.
pub(super) fn is_object(name: &str) -> bool {
    is_id(name.trim_end_matches(STAGED))
}
