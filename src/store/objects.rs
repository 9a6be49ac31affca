//! Where large blobs live: an object store, behind calls that block.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::{GetResultPayload, ObjectStore, ObjectStoreExt};
use tokio::runtime::{Builder, Runtime};

pub(super) struct Objects {
    store: Box<dyn ObjectStore>,
    /// The store's own directory. A blob is staged there, so that publishing it copies nothing.
    pub staging: PathBuf,
    /// Its own, since the service's blocking threads may all be waiting for a caller's lock.
    runtime: Option<Runtime>,
}

/// An object that is open for reading at any offset.
pub(super) struct Object {
    pub size: u64,
    access: Access,
}

enum Access {
    /// Stays readable even if the object is deleted.
    File(File),
    Ranges(Arc<Objects>, String),
}

impl Objects {
    pub fn local(directory: &Path) -> io::Result<Arc<Self>> {
        std::fs::create_dir_all(directory)?;
        let store = LocalFileSystem::new_with_prefix(directory).map_err(cause)?.with_fsync(true);
        Self::new(Box::new(store), directory)
    }

    fn new(store: Box<dyn ObjectStore>, staging: &Path) -> io::Result<Arc<Self>> {
        let runtime = Some(Builder::new_current_thread().thread_name("objects").build()?);
        Ok(Arc::new(Self { store, staging: staging.to_owned(), runtime }))
    }

    fn wait<T>(&self, call: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.runtime.as_ref().expect("it runs until it is dropped").block_on(call).map_err(cause)
    }

    pub fn names(&self) -> io::Result<Vec<String>> {
        self.wait(self.store.list(None).map_ok(|object| object.location.into()).try_collect())
    }

    /// Durably renames a staged file that has been synced.
    pub fn publish(&self, staged: &str, name: &str) -> io::Result<()> {
        self.wait(self.store.rename(&staged.into(), &name.into()))
    }

    pub fn copy(&self, from: &str, to: &str) -> io::Result<()> {
        self.wait(self.store.copy(&from.into(), &to.into()))
    }

    /// What cannot be removed now is swept at the next start.
    pub fn remove(&self, name: &str) {
        match self.wait(self.store.delete(&name.into())) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!(%error, name, "an unused array stays until the next start");
            }
            _ => {}
        }
    }

    pub fn open(self: &Arc<Self>, name: &str) -> io::Result<Object> {
        let found = self.wait(self.store.get(&name.into()))?;
        let access = match found.payload {
            GetResultPayload::File(file, _) => Access::File(file),
            GetResultPayload::Stream(_) => Access::Ranges(self.clone(), name.to_owned()),
        };
        Ok(Object { size: found.meta.size, access })
    }
}

impl Drop for Objects {
    fn drop(&mut self) {
        // The last owner may be an async task, which must not block.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Object {
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        match &self.access {
            Access::File(file) => file.read_exact_at(out, offset),
            Access::Ranges(objects, name) => {
                let range = offset..offset + out.len() as u64;
                let bytes = objects.wait(objects.store.get_range(&name.as_str().into(), range))?;
                io::Read::read_exact(&mut &bytes[..], out)
            }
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
    use super::*;

    #[test]
    fn a_store_with_no_files_is_read_by_ranges() {
        let memory = Box::new(object_store::memory::InMemory::new());
        let objects = Objects::new(memory, Path::new("")).unwrap();
        objects.wait(objects.store.put(&"a".into(), "0123456789".into())).unwrap();
        let (object, mut out) = (objects.open("a").unwrap(), [0; 3]);
        object.read_at(4, &mut out).unwrap();
        assert_eq!((object.size, &out), (10, b"456"));
        assert!(object.read_at(8, &mut out).is_err());
        assert_eq!(objects.open("b").err().unwrap().kind(), io::ErrorKind::NotFound);
    }
}
