//! The store in one directory, for one process: SQLite, and a file for each large blob.

mod directory;
mod sqlite;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use directory::Directory;
use sqlite::{Database, Transaction};

use super::blob::{Blob, Draft, DraftBody};
use super::error::Result;
use super::objects::Objects;
use super::records::{Durability, Table, Txn};
use assimilo_model::Fault;

pub(super) struct Embedded {
    database: Mutex<Database>,
    directory: Directory,
}

impl Embedded {
    /// Opens the data directory, making or migrating it as needed.
    pub fn open(root: &Path) -> Result<Self> {
        let directory = Directory::claim(root)?;
        let database = Mutex::new(Database::open(&directory.records())?);
        let embedded = Self { database, directory };
        embedded.sweep().map(|()| embedded)
    }

    pub fn arrays(&self) -> &Arc<Objects> {
        &self.directory.arrays
    }

    fn sweep(&self) -> Result<()> {
        let files = self.directory.blob_files()?;
        self.view(|txn| {
            for id in &files {
                if !txn.table.is_linked(id)? {
                    tracing::info!(id, "sweeping an array that no record names");
                    self.arrays().remove(id);
                }
            }
            Ok(())
        })
    }

    /// Sees every session. All other requests wait meanwhile.
    pub fn view<T>(&self, work: impl FnOnce(&Txn) -> Result<T>) -> Result<T> {
        // It writes nothing, so it syncs nothing.
        self.transact(Durability::Synced, |table| work(&Txn { table, arrays: self.arrays() }))
    }

    pub fn commit(
        &self,
        durability: Durability,
        mut drafts: Vec<Draft>,
        work: &mut dyn FnMut(&Txn) -> Result<()>,
    ) -> Result<()> {
        let outcome = self.transact(durability, |table| {
            work(&Txn { table, arrays: self.arrays() })?;
            for draft in &mut drafts {
                match (table.is_linked(&draft.blob.id)?, &draft.body) {
                    (true, DraftBody::Inline(bytes)) => table.put_inline(&draft.blob.id, bytes)?,
                    // Kept even if the commit fails, since it may have reached the disk anyway.
                    (true, _) => draft.keep(),
                    (false, _) => {}
                }
            }
            Ok(())
        });
        if outcome.as_ref().is_err_and(|error| error.code == Fault::StorageFull.into()) {
            drafts.iter().for_each(|draft| self.arrays().remove(&draft.blob.id));
        }
        outcome
    }

    /// Runs a change that must go through on a full disk.
    pub fn even_if_full<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        let result = match change() {
            Err(error)
                if error.code == Fault::StorageFull.into() && self.directory.release_reserve() =>
            {
                change()
            }
            result => result,
        };
        self.directory.hold_reserve();
        result
    }

    /// Gives a damaged blob the draft's bytes.
    pub fn mend(&self, blob: &Blob, draft: &Draft) -> Result<()> {
        self.transact(Durability::Synced, |table| match &draft.body {
            _ if !table.is_linked(&blob.id)? => Ok(()),
            DraftBody::Inline(bytes) => table.put_inline(&blob.id, bytes),
            _ => Ok(self.arrays().copy(&draft.blob.id, blob.stored_bytes(), &blob.id)?),
        })
    }

    fn transact<T>(
        &self,
        durability: Durability,
        work: impl FnOnce(&Transaction) -> Result<T>,
    ) -> Result<T> {
        // A panic in `work` rolls its transaction back, so the records are sound after one.
        let mut database = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let (result, unused_files) = database.transact(durability, work)?;
        drop(database);
        unused_files.iter().for_each(|id| self.arrays().remove(id));
        Ok(result)
    }
}
