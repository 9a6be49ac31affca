//! JSON documents under ordered keys, in SQLite. No other file holds any SQL.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::blob::{self, Blob, BlobReader};
use super::error::{Code, Error, Result, refuse};
use super::objects::Objects;
use crate::model::Fault;

/// Entry k takes the records from format k to k + 1. Add entries; never change one.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE links (key TEXT, blob TEXT, PRIMARY KEY (key, blob)) WITHOUT ROWID;
    CREATE INDEX links_by_blob ON links (blob);
    CREATE TABLE blobs (id TEXT PRIMARY KEY, bytes BLOB NOT NULL);
"];

/// The format that this release writes.
pub(super) const FORMAT: usize = MIGRATIONS.len();

pub(super) struct Records(Connection, Durability);

/// Whether a commit must outlive a power cut, or only the process.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    Synced,
    Unsynced,
}

impl Records {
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
        arrays: &Arc<Objects>,
        durability: Durability,
        work: impl FnOnce(&Txn) -> Result<T>,
    ) -> Result<(T, Vec<String>)> {
        if durability != self.1 {
            let level = if durability == Durability::Synced { "FULL" } else { "NORMAL" };
            self.0.pragma_update(None, "synchronous", level)?;
            self.1 = durability;
        }
        let txn = Txn { sql: self.0.transaction()?, arrays, unlinked: RefCell::default() };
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

/// A consistent view of the records, whose changes all happen or none.
pub(super) struct Txn<'a> {
    sql: rusqlite::Transaction<'a>,
    arrays: &'a Arc<Objects>,
    unlinked: RefCell<BTreeSet<String>>,
}

/// Which of the keys under a prefix to list.
#[derive(Clone, Copy)]
pub(crate) struct Range<'a> {
    /// Only those after this one.
    pub after: &'a str,
    pub limit: usize,
}

impl Range<'_> {
    pub const ALL: Self = Self { after: "", limit: u32::MAX as usize };
    pub const FIRST: Self = Self { after: "", limit: 1 };
}

impl Txn<'_> {
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let mut query =
            self.sql.prepare_cached("SELECT value, checksum FROM records WHERE key = ?1")?;
        let found = query.query_row([key], |row| Ok((row.get(0)?, row.get(1)?))).optional()?;
        found.map(|(text, checksum): (String, u32)| decode(key, &text, checksum)).transpose()
    }

    /// The records under `prefix`, in order, each with the rest of its key.
    pub fn list<T: DeserializeOwned>(
        &self,
        prefix: &str,
        range: Range,
    ) -> Result<Vec<(String, T)>> {
        let mut query = self.sql.prepare_cached(
            "SELECT key, value, checksum FROM records WHERE key > ?1 AND key < ?2
             ORDER BY key LIMIT ?3",
        )?;
        let bounds = params![format!("{prefix}{}", range.after), end(prefix), range.limit as i64];
        let rows = query.query_map(bounds, |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?;
        rows.map(|row| {
            let (key, text, checksum): (String, String, u32) = row?;
            Ok((key[prefix.len()..].to_owned(), decode(&key, &text, checksum)?))
        })
        .collect()
    }

    pub fn put(&self, key: &str, record: &impl Serialize) -> Result<()> {
        let mut value = serde_json::to_value(record)
            .map_err(|error| Error::new(Code::Internal, format!("record {key}: {error}")))?;
        self.delete(key)?;
        let text = value.to_string();
        let row = params![key, text, crc32fast::hash(text.as_bytes())];
        self.run("INSERT INTO records VALUES (?1, ?2, ?3)", row)?;
        for_each_blob(&mut value, &mut |blob| {
            let id = blob[blob::ID_FIELD].as_str();
            self.run("INSERT OR IGNORE INTO links VALUES (?1, ?2)", params![key, id]).map(drop)
        })
    }

    pub fn delete(&self, key: &str) -> Result<()> {
        self.delete_between(key, &format!("{key}\u{1}"))
    }

    pub fn delete_under(&self, prefix: &str) -> Result<()> {
        self.delete_between(prefix, &end(prefix))
    }

    fn delete_between(&self, start: &str, end: &str) -> Result<()> {
        let mut unlink = (self.sql)
            .prepare_cached("DELETE FROM links WHERE key >= ?1 AND key < ?2 RETURNING blob")?;
        for id in unlink.query_map([start, end], |row| row.get(0))? {
            self.unlinked.borrow_mut().insert(id?);
        }
        self.run("DELETE FROM records WHERE key >= ?1 AND key < ?2", [start, end]).map(drop)
    }

    pub fn open(&self, blob: &Blob) -> Result<BlobReader> {
        if !blob::is_id(&blob.id) {
            refuse!(Fault::Damaged, "a record names an array by an id that cannot be one");
        }
        let mut query = self.sql.prepare_cached("SELECT bytes FROM blobs WHERE id = ?1")?;
        Ok(match query.query_row([&blob.id], |row| row.get(0)).optional()? {
            Some(bytes) => BlobReader::inline(blob, bytes),
            None => BlobReader::object(blob, self.arrays, &blob.id)?,
        })
    }

    pub fn is_linked(&self, id: &str) -> Result<bool> {
        Ok(self.sql.prepare_cached("SELECT 1 FROM links WHERE blob = ?1")?.exists([id])?)
    }

    pub fn put_inline(&self, id: &str, bytes: &[u8]) -> Result<()> {
        self.run("INSERT OR REPLACE INTO blobs VALUES (?1, ?2)", params![id, bytes]).map(drop)
    }

    fn run(&self, statement: &str, values: impl rusqlite::Params) -> Result<usize> {
        Ok(self.sql.prepare_cached(statement)?.execute(values)?)
    }
}

/// The first key after all that start with `prefix`, which ends in a slash.
fn end(prefix: &str) -> String {
    format!("{}0", prefix.strip_suffix('/').expect("a prefix ends in a slash"))
}

fn decode<T: DeserializeOwned>(key: &str, text: &str, checksum: u32) -> Result<T> {
    if crc32fast::hash(text.as_bytes()) != checksum {
        refuse!(Fault::Damaged, "record {key} does not match its checksum; restore a backup");
    }
    serde_json::from_str(text)
        .map_err(|error| Error::new(Fault::Damaged, format!("record {key} is unreadable: {error}")))
}

/// Visits each [`Blob`] in a serialised record.
pub(super) fn for_each_blob(
    value: &mut Value,
    visit: &mut impl FnMut(&mut Value) -> Result<()>,
) -> Result<()> {
    match value {
        Value::Object(fields) if fields.contains_key(blob::ID_FIELD) => visit(value),
        Value::Object(fields) => fields.values_mut().try_for_each(|v| for_each_blob(v, visit)),
        Value::Array(items) => items.iter_mut().try_for_each(|item| for_each_blob(item, visit)),
        _ => Ok(()),
    }
}
