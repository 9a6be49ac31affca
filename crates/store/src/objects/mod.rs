//! Where blobs live: a directory or a bucket, behind calls that block.

mod answer;
mod bucket;
mod location;
mod multipart;
mod patience;
mod spool;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bucket::{Bucket, Room, if_found};
use bytes::Bytes;
use futures_util::TryStreamExt;
pub use location::Location;
use multipart::Upload;
use object_store::local::LocalFileSystem;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload};
pub use patience::Patience;
use spool::Spool;

use super::error::{damaged, disk};
use super::runtime::Runtime;
use assimilo_model::{Error, Result, fail};

/// The ending of an object's name while it is written.
pub(super) const STAGED: &str = ".staged";

/// The object that ties a store to its cluster, and that every cluster's store therefore has.
pub(super) const MARK: &str = "cluster";

pub(super) struct Objects {
    store: Arc<dyn ObjectStore>,
    place: Place,
    /// Where to make files with no name.
    pub scratch: PathBuf,
    runtime: Runtime,
    /// Whether it has been seen to have the [`MARK`].
    marked: AtomicBool,
}

enum Place {
    /// A blob is staged there, so that publishing it copies nothing.
    Directory(PathBuf),
    Bucket(Arc<Bucket>),
}

/// An object that is open for reading at any offset.
pub(super) enum Object {
    /// Stays readable even if the object is deleted.
    File(File),
    Remote(Spool),
}

/// Removes an object, unless it is kept.
pub(super) struct Unnamed {
    pub objects: Arc<Objects>,
    pub name: String,
    pub kept: bool,
}

/// A file on its way to becoming an object.
pub(super) struct Staged {
    pub file: File,
    /// Its name in the store's directory; a file in the scratch directory has none.
    in_place: Option<Unnamed>,
}

impl Objects {
    pub fn in_directory(directory: &Path, scratch: &Path) -> Result<Arc<Self>> {
        std::fs::create_dir_all(directory).map_err(disk)?;
        let store = LocalFileSystem::new_with_prefix(directory).map_err(|e| disk(cause(e)))?;
        Ok(Arc::new(Self {
            store: Arc::new(store.with_fsync(true)),
            place: Place::Directory(directory.to_owned()),
            scratch: scratch.to_owned(),
            runtime: Runtime::on_caller("objects").map_err(disk)?,
            marked: AtomicBool::new(false),
        }))
    }

    fn in_bucket(bucket: Bucket, scratch: &Path) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            store: bucket.objects.clone(),
            place: Place::Bucket(bucket.into()),
            scratch: scratch.to_owned(),
            runtime: Runtime::in_background("objects", 2).map_err(disk)?,
            marked: AtomicBool::new(false),
        }))
    }

    /// A directory is asked once.
    fn ask<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        patience: &Patience,
        room: Room,
        request: impl Fn() -> F,
    ) -> Result<T> {
        match &self.place {
            Place::Directory(_) => self.runtime.wait(request()).map_err(|e| disk(cause(e))),
            Place::Bucket(bucket) => self.runtime.wait(bucket.retry(patience, room, request)),
        }
    }

    fn read<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<T> {
        self.ask(&Patience::of_call(), Room::NotNeeded, request)
    }

    /// From now on, a store that lacks the [`MARK`] counts as missing.
    pub fn expect_mark(&self) {
        self.marked.store(true, Ordering::Relaxed);
    }

    /// Fails at once if the store does not answer, or is gone.
    pub fn check(&self) -> Result<()> {
        let mark = MARK.into();
        let request = || bucket::whole(&*self.store, &mark);
        let found = self.ask(&Patience::of_one_try(), Room::NotNeeded, request)?;
        if found.is_none() && self.marked.load(Ordering::Relaxed) {
            let place = if matches!(self.place, Place::Bucket(_)) { "bucket" } else { "directory" };
            fail!(
                Unavailable,
                "the store of arrays is not there: its {place} is missing, or has been emptied; \
                 check --store, and bring the {place} back"
            );
        }
        Ok(())
    }

    /// Why an object is not found: it alone is lost, or the whole store is.
    fn absence(&self, name: &str) -> Error {
        let of_store = self.marked.load(Ordering::Relaxed).then(|| self.check().err()).flatten();
        of_store.unwrap_or_else(|| damaged(name, "is missing"))
    }

    pub fn list(&self) -> Result<Vec<ObjectMeta>> {
        self.read(|| self.store.list(None).try_collect())
    }

    /// Durably writes a small object.
    pub fn put(
        self: &Arc<Self>,
        name: &str,
        bytes: Vec<u8>,
        patience: &Patience,
    ) -> Result<Unnamed> {
        self.put_whole(name, bytes.into(), patience).map(|()| self.unnamed(name))
    }

    fn put_whole(&self, name: &str, bytes: PutPayload, patience: &Patience) -> Result<()> {
        let name = name.into();
        self.ask(patience, Room::Needed, || self.store.put(&name, bytes.clone())).map(drop)
    }

    /// Writes an object unless there is one, even if another process does so at the same moment.
    pub fn put_if_absent(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let (name, bytes) = (name.into(), PutPayload::from(bytes));
        self.ask(&Patience::of_call(), Room::Needed, || async {
            match self.store.put_opts(&name, bytes.clone(), PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(()),
                outcome => outcome.map(drop),
            }
        })
    }

    /// The whole of a small object.
    pub fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let name = name.into();
        self.read(|| bucket::whole(&*self.store, &name))
    }

    /// A file for the object `name`.
    pub fn stage(self: &Arc<Self>, name: &str) -> io::Result<Staged> {
        let Place::Directory(directory) = &self.place else { return self.stage_scratch() };
        let name = format!("{name}{STAGED}");
        let file = File::create_new(directory.join(&name))?;
        Ok(Staged { file, in_place: Some(self.unnamed(&name)) })
    }

    /// A file that goes when it is closed.
    pub fn stage_scratch(&self) -> io::Result<Staged> {
        Ok(Staged { file: tempfile::tempfile_in(&self.scratch)?, in_place: None })
    }

    /// Durably makes a staged file the object `name`.
    pub fn publish(
        self: &Arc<Self>,
        staged: Staged,
        name: &str,
        patience: &Patience,
    ) -> Result<Unnamed> {
        let Place::Bucket(bucket) = &self.place else { return self.rename(staged, name) };
        let size = staged.file.metadata().map_err(disk)?.len();
        let source = Object::File(staged.file);
        self.upload(&Upload { bucket, source, size, name, patience }).map(|()| self.unnamed(name))
    }

    fn rename(&self, staged: Staged, name: &str) -> Result<Unnamed> {
        let mut in_place = staged.in_place.expect("a directory stages its objects in place");
        staged.file.sync_data().map_err(disk)?;
        let (from, to) = (in_place.name.as_str().into(), name.into());
        self.ask(&Patience::of_one_try(), Room::Needed, || self.store.rename(&from, &to))?;
        name.clone_into(&mut in_place.name);
        Ok(in_place)
    }

    pub fn copy(self: &Arc<Self>, from: &str, size: u64, to: &str) -> Result<()> {
        let patience = &Patience::of_call();
        let Place::Bucket(bucket) = &self.place else {
            let (from, to) = (from.into(), to.into());
            return self.ask(patience, Room::Needed, || self.store.copy(&from, &to));
        };
        // S3 copies at most 5 GB by itself.
        self.upload(&Upload { bucket, source: self.open(from, size)?, size, name: to, patience })
    }

    /// What cannot be removed now is swept later.
    pub fn remove(&self, name: &str) {
        if let Err(error) = self.try_to_remove(name) {
            tracing::warn!(%error, name, "an unused array stays until it is swept");
        }
    }

    pub fn try_to_remove(&self, name: &str) -> Result<()> {
        let name = name.into();
        let request = || if_found(self.store.delete(&name));
        self.ask(&Patience::of_one_try(), Room::NotNeeded, request).map(drop)
    }

    /// Opens an object that should have `size` bytes. A bucket is not asked until it is read.
    pub fn open(self: &Arc<Self>, name: &str, size: u64) -> Result<Object> {
        let Place::Directory(directory) = &self.place else {
            return Ok(Object::Remote(Spool::new(self.clone(), name, size)));
        };
        File::open(directory.join(name)).map(Object::File).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => self.absence(name),
            _ => disk(error),
        })
    }

    fn unnamed(self: &Arc<Self>, name: &str) -> Unnamed {
        Unnamed { objects: self.clone(), name: name.to_owned(), kept: false }
    }
}

impl Staged {
    /// Whether the file itself will be the object.
    pub fn is_in_place(&self) -> bool {
        self.in_place.is_some()
    }
}

impl io::Write for Staged {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for Unnamed {
    fn drop(&mut self) {
        if !self.kept {
            self.objects.remove(&self.name);
        }
    }
}

impl Object {
    pub fn size(&self) -> Result<u64> {
        match self {
            Self::File(file) => Ok(file.metadata().map_err(disk)?.len()),
            Self::Remote(spool) => spool.size(),
        }
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        match self {
            Self::File(file) => file.read_exact_at(out, offset).map_err(disk),
            Self::Remote(spool) => spool.read_at(offset, out),
        }
    }
}

/// Keeps the kind of the system's own error, by which a full disk is known.
fn cause(error: object_store::Error) -> io::Error {
    let first: &dyn std::error::Error = &error;
    let mut chain = std::iter::successors(Some(first), |error| error.source());
    match chain.find_map(|error| error.downcast_ref::<io::Error>()) {
        Some(system) => io::Error::new(system.kind(), system.to_string()),
        None => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use assimilo_model::Fault;

    #[test]
    fn a_bucket_gives_back_any_range_of_what_went_up_in_parts() {
        let memory = Arc::new(object_store::memory::InMemory::new());
        let bucket = Bucket { objects: memory.clone(), parts: memory.clone(), completions: memory };
        let objects = Objects::in_bucket(bucket, &std::env::temp_dir()).unwrap();
        for size in [0, 10, 35_000_001] {
            let bytes: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
            let mut staged = objects.stage("a").unwrap();
            staged.write_all(&bytes).unwrap();
            let _held = objects.publish(staged, "a", &Patience::of_call()).unwrap();
            objects.copy("a", size as u64, "b").unwrap();
            let object = objects.open("b", size as u64).unwrap();
            for range in [size * 9 / 10..size, size / 3..size / 2, 0..size] {
                let mut out = vec![0; range.len()];
                object.read_at(range.start as u64, &mut out).unwrap();
                assert!(out == bytes[range]);
            }
            assert!(object.read_at(size as u64, &mut [0]).is_err());
            assert_eq!(objects.open("b", size as u64 + 1).unwrap().size(), Ok(size as u64));
            let gone = objects.open("c", size as u64).unwrap().size().unwrap_err();
            assert_eq!(gone.fault, Fault::Damaged);
        }
    }

    #[test]
    fn a_store_that_is_gone_is_told_from_an_array_that_is() {
        let (memory, home) =
            (Arc::new(object_store::memory::InMemory::new()), tempfile::tempdir().unwrap());
        let bucket = Bucket { objects: memory.clone(), parts: memory.clone(), completions: memory };
        let stores = [
            (Objects::in_bucket(bucket, home.path()), "bucket is missing"),
            (
                Objects::in_directory(&home.path().join("arrays"), home.path()),
                "directory is missing",
            ),
        ];
        for (objects, words) in stores {
            let objects = objects.unwrap();
            let read = |size| objects.open("a", size).and_then(|object| object.size()).unwrap_err();
            objects.put_if_absent(MARK, b"id".into()).unwrap();
            objects.expect_mark();
            assert_eq!((objects.check(), read(1).fault), (Ok(()), Fault::Damaged));
            objects.try_to_remove(MARK).unwrap();
            for error in [objects.check().unwrap_err(), read(1), read(1 << 30)] {
                assert!(
                    error.fault == Fault::Unavailable && error.detail.contains(words),
                    "{error}"
                );
            }
        }
    }
}
