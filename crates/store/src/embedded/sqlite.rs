//! The records in SQLite. No other file holds any SQL.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use rusqlite::ffi::SQLITE_IOERR_WRITE;
use rusqlite::{Connection, OptionalExtension, params};

use crate::error::{Error, Result, disk, refuse};
use crate::records::{Durability, FORMAT, Keys, Table};
use assimilo_model::Fault;

/// Entry k takes the records from format k to k + 1. Add entries; never change one.
const MIGRATIONS: [&str; FORMAT] = ["
    CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE links (key TEXT, blob TEXT, PRIMARY KEY (key, blob)) WITHOUT ROWID;
    CREATE INDEX links_by_blob ON links (blob);
    CREATE TABLE blobs (id TEXT PRIMARY KEY, bytes BLOB NOT NULL);
"];

pub(super) struct Database(Connection, Durability);

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let mut connection = Connection::open(path)?;
        connection.set_prepared_statement_cache_capacity(32);
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;
             PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;
             PRAGMA journal_size_limit = 8388608;",
        )?;
        let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        let Some(pending) = MIGRATIONS.get(format as usize..) else {
            refuse!(Fault::Storage, "the records have format {format}; upgrade assimilo");
        };
        if !pending.is_empty() {
            let migration = connection.transaction()?;
            pending.iter().try_for_each(|step| migration.execute_batch(step))?;
            migration.pragma_update(None, "user_version", FORMAT as u32)?;
            migration.commit()?;
        }
        // What a killed process wrote may not be on the disk yet. If that is full, it has to wait.
        let _ = connection.execute_batch("PRAGMA wal_checkpoint");
        Ok(Self(connection, Durability::Synced))
    }

    /// Runs `work` as one transaction. Also returns the blob files that no record names any more.
    pub fn transact<T>(
        &mut self,
        durability: Durability,
        work: impl FnOnce(&Transaction) -> Result<T>,
    ) -> Result<(T, Vec<String>)> {
        if durability != self.1 {
            let level = if durability == Durability::Synced { "FULL" } else { "NORMAL" };
            self.0.pragma_update(None, "synchronous", level)?;
            self.1 = durability;
        }
        let txn = Transaction { sql: self.0.transaction()?, unlinked: RefCell::default() };
        let result = work(&txn)?;
        let mut unused_files = Vec::new();
        for id in txn.unlinked.take() {
            if !txn.is_linked(&id)? && txn.run("DELETE FROM blobs WHERE id = ?1", [&id])? == 0 {
                unused_files.push(id);
            }
        }
        txn.sql.commit()?;
        Ok((result, unused_files))
    }
}

pub(super) struct Transaction<'a> {
    sql: rusqlite::Transaction<'a>,
    unlinked: RefCell<BTreeSet<String>>,
}

impl Table for Transaction<'_> {
    fn scan(&self, keys: Keys, limit: usize) -> Result<Vec<(String, String)>> {
        let mut query = self.sql.prepare_cached(
            "SELECT key, value, checksum FROM records WHERE key >= ?1 AND key < ?2
             ORDER BY key LIMIT ?3",
        )?;
        let bounds = params![keys.start, keys.end, limit as i64];
        let rows = query.query_map(bounds, |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?;
        rows.map(|row| {
            let (key, text, checksum): (String, String, u32) = row?;
            if crc32fast::hash(text.as_bytes()) != checksum {
                refuse!(
                    Fault::Damaged,
                    "record {key} does not match its checksum; restore a backup"
                );
            }
            Ok((key, text))
        })
        .collect()
    }

    fn insert(&self, key: &str, text: String, blobs: &BTreeSet<String>) -> Result<()> {
        let row = params![key, text, crc32fast::hash(text.as_bytes())];
        self.run("INSERT INTO records VALUES (?1, ?2, ?3)", row)?;
        let link = |id| self.run("INSERT INTO links VALUES (?1, ?2)", params![key, id]).map(drop);
        blobs.iter().try_for_each(link)
    }

    fn delete(&self, Keys { start, end }: Keys) -> Result<()> {
        let mut unlink = (self.sql)
            .prepare_cached("DELETE FROM links WHERE key >= ?1 AND key < ?2 RETURNING blob")?;
        for id in unlink.query_map([start, end], |row| row.get(0))? {
            self.unlinked.borrow_mut().insert(id?);
        }
        self.run("DELETE FROM records WHERE key >= ?1 AND key < ?2", [start, end]).map(drop)
    }

    fn is_linked(&self, id: &str) -> Result<bool> {
        Ok(self.sql.prepare_cached("SELECT 1 FROM links WHERE blob = ?1")?.exists([id])?)
    }

    fn inline(&self, id: &str) -> Result<Option<Vec<u8>>> {
        let mut query = self.sql.prepare_cached("SELECT bytes FROM blobs WHERE id = ?1")?;
        Ok(query.query_row([id], |row| row.get(0)).optional()?)
    }
}

impl Transaction<'_> {
    pub fn put_inline(&self, id: &str, bytes: &[u8]) -> Result<()> {
        self.run("INSERT OR REPLACE INTO blobs VALUES (?1, ?2)", params![id, bytes]).map(drop)
    }

    fn run(&self, statement: &str, values: impl rusqlite::Params) -> Result<usize> {
        Ok(self.sql.prepare_cached(statement)?.execute(values)?)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseCorrupt, DiskFull, NotADatabase};
        // SQLite calls a full quota a failed write, and leaves the cause in `errno`.
        let cause = disk(io::Error::last_os_error());
        let write = error.sqlite_extended_error_code() == Some(SQLITE_IOERR_WRITE);
        match error.sqlite_error_code() {
            _ if write && cause.fault == Fault::StorageFull => cause.into(),
            Some(DiskFull) => disk(io::ErrorKind::StorageFull.into()).into(),
            Some(DatabaseCorrupt | NotADatabase) => {
                Self::new(Fault::Damaged, format!("the records are damaged: {error}"))
            }
            _ => Self::new(Fault::Storage, format!("the records cannot be used: {error}")),
        }
    }
}
