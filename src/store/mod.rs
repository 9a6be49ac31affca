//! Everything that outlives a request: records, and the blobs that they name.
//!
//! A blob is durable before a record names it, and a request's records change in one transaction.
//! So a crash leaves at worst a file that nothing names, which the next start sweeps away. Every
//! call blocks.

mod analyses;
mod archive;
mod array;
mod blob;
mod bundle;
mod directory;
mod ensembles;
mod error;
mod groups;
mod inputs;
mod objects;
mod observations;
mod records;
mod scope;
mod sessions;
mod uploads;
mod uses;

use std::path::Path;
use std::sync::{Mutex, PoisonError};

pub(crate) use analyses::{Analysis, JobId, PhaseCost, Products, Request, Status};
pub(crate) use array::{ArrayReader, ArrayWriter, NewArray};
use blob::DraftBody;
pub(crate) use blob::{Blob, BlobReader, BlobWriter, Draft};
use directory::Directory;
pub(crate) use ensembles::{Ensemble, Kind, Slot};
pub(crate) use error::{Code, Error, Result, disk, refuse};
pub(crate) use groups::{Geometry, Part};
pub(crate) use inputs::{Inputs, Loaded};
pub(crate) use observations::SetPart;
pub(crate) use records::Range;
use records::{Durability, Records, Txn};
pub(crate) use scope::Scope;
pub(crate) use sessions::{GridSpec, GroupSpec, Session, check_name};
pub(crate) use uploads::Upload;

use crate::model::Fault;

pub(crate) struct Store {
    records: Mutex<Records>,
    directory: Directory,
}

/// What sending something did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// The same thing was there already.
    Unchanged,
    Replaced,
    Created,
}

impl Store {
    /// Opens the data directory, making or migrating it as needed.
    pub fn open(root: &Path) -> Result<Self> {
        let directory = Directory::claim(root)?;
        let records = Mutex::new(Records::open(&directory.records())?);
        let store = Self { records, directory };
        store.sweep()?;
        Ok(store)
    }

    fn sweep(&self) -> Result<()> {
        let files = self.directory.blob_files()?;
        self.view(|txn| {
            for id in &files {
                if !txn.is_linked(id)? {
                    tracing::info!(id, "sweeping an array that no record names");
                    self.directory.arrays.remove(id);
                }
            }
            Ok(())
        })
    }

    /// Starts a blob for a record to name.
    pub fn blob_writer(&self) -> BlobWriter {
        BlobWriter::new(self.directory.arrays.clone(), true)
    }

    /// Starts a blob that will only be read back, and so is never synced.
    pub fn scratch_writer(&self) -> BlobWriter {
        BlobWriter::new(self.directory.arrays.clone(), false)
    }

    /// Where to make files with no name, for what is too large to hold in memory.
    pub fn scratch(&self) -> &Path {
        &self.directory.arrays.staging
    }

    pub fn draft(&self, bytes: &[u8]) -> crate::model::Result<Draft> {
        let mut writer = self.blob_writer();
        writer.push(bytes)?;
        writer.finish()
    }

    /// Reads a session at one moment. Every other request waits, so open blobs here and read them
    /// afterwards.
    pub fn read<T>(&self, session: &str, work: impl FnOnce(&Scope) -> Result<T>) -> Result<T> {
        self.view(|txn| work(&Scope::of(txn, session)?))
    }

    /// Changes a session, durably and all at once. Drafts that no record then names are deleted.
    fn write<T>(
        &self,
        session: &str,
        drafts: Vec<Draft>,
        work: impl FnOnce(&Scope) -> Result<T>,
    ) -> Result<T> {
        self.commit(Durability::Synced, drafts, |txn| work(&Scope::of(txn, session)?))
    }

    /// As [`Self::write`], for a change that must go through on a full disk.
    fn write_even_if_full<T>(
        &self,
        session: &str,
        work: impl Fn(&Scope) -> Result<T>,
    ) -> Result<T> {
        let result = match self.write(session, Vec::new(), &work) {
            Err(error)
                if error.code == Fault::StorageFull.into() && self.directory.release_reserve() =>
            {
                self.write(session, Vec::new(), &work)
            }
            result => result,
        };
        self.directory.hold_reserve();
        result
    }

    fn view<T>(&self, work: impl FnOnce(&Txn) -> Result<T>) -> Result<T> {
        // It writes nothing, so it syncs nothing.
        self.commit(Durability::Synced, Vec::new(), work)
    }

    fn commit<T>(
        &self,
        durability: Durability,
        mut drafts: Vec<Draft>,
        work: impl FnOnce(&Txn) -> Result<T>,
    ) -> Result<T> {
        // A panic in `work` rolls its transaction back, so the records are sound after one.
        let mut records = self.records.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = records.transact(&self.directory.arrays, durability, |txn| {
            let result = work(txn)?;
            for draft in &mut drafts {
                match (txn.is_linked(&draft.blob.id)?, &mut draft.body) {
                    (true, DraftBody::Inline(bytes)) => txn.put_inline(&draft.blob.id, bytes)?,
                    // Kept even if the commit fails, since it may have reached the disk anyway.
                    (true, DraftBody::File(file)) => file.kept = true,
                    (false, _) => {}
                }
            }
            Ok(result)
        });
        drop(records);
        if outcome.as_ref().is_err_and(|error| error.code == Fault::StorageFull.into()) {
            for draft in &drafts {
                self.directory.arrays.remove(&draft.blob.id);
            }
        }
        let (result, unused_files) = outcome?;
        unused_files.iter().for_each(|id| self.directory.arrays.remove(id));
        Ok(result)
    }
}
