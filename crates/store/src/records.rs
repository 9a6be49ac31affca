//! JSON documents under ordered keys, in transactions, wherever they are kept.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::blob::{self, Blob, BlobReader};
use super::error::{Code, Error, Result, refuse};
use super::objects::Objects;
use assimilo_model::Fault;

/// The format that this release writes.
pub(super) const FORMAT: usize = 1;

/// Whether a commit must outlive a power cut, or only the process.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    Synced,
    Unsynced,
}

pub(super) type Keys<'a> = std::ops::Range<&'a str>;

/// The records as text, within one transaction of a backend.
pub(super) trait Table {
    /// The first `limit` of these records, in order.
    fn scan(&self, keys: Keys, limit: usize) -> Result<Vec<(String, String)>>;

    /// Adds a record that names these blobs, under a key that is free.
    fn insert(&self, key: &str, text: String, blobs: &BTreeSet<String>) -> Result<()>;

    fn delete(&self, keys: Keys) -> Result<()>;

    /// Whether any record names the blob.
    fn is_linked(&self, id: &str) -> Result<bool>;

    /// The blob's bytes, if they are kept among the records.
    fn inline(&self, id: &str) -> Result<Option<Vec<u8>>>;
}

/// A consistent view of one session's records, whose changes all happen or none.
pub(super) struct Txn<'a> {
    pub table: &'a dyn Table,
    pub arrays: &'a Arc<Objects>,
}

/// Which of the keys under a prefix to list.
#[derive(Clone, Copy)]
pub struct Range<'a> {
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
        self.table.scan(key..&next(key), 1)?.pop().map(|(_, text)| decode(key, &text)).transpose()
    }

    /// The records under `prefix`, in order, each with the rest of its key.
    pub fn list<T: DeserializeOwned>(
        &self,
        prefix: &str,
        range: Range,
    ) -> Result<Vec<(String, T)>> {
        let start = next(&format!("{prefix}{}", range.after));
        let found = self.table.scan(&start..&end(prefix), range.limit)?.into_iter();
        found
            .map(|(key, text)| Ok((key[prefix.len()..].to_owned(), decode(&key, &text)?)))
            .collect()
    }

    pub fn put(&self, key: &str, record: &impl Serialize) -> Result<()> {
        let mut value = serde_json::to_value(record)
            .map_err(|error| Error::new(Code::Internal, format!("record {key}: {error}")))?;
        self.delete(key)?;
        self.table.insert(key, value.to_string(), &blob_ids(&mut value)?)
    }

    pub fn delete(&self, key: &str) -> Result<()> {
        self.table.delete(key..&next(key))
    }

    pub fn delete_under(&self, prefix: &str) -> Result<()> {
        self.table.delete(prefix..&end(prefix))
    }

    pub fn open(&self, blob: &Blob) -> Result<BlobReader> {
        if !blob::is_id(&blob.id) {
            refuse!(Fault::Damaged, "a record names an array by an id that cannot be one");
        }
        Ok(match self.table.inline(&blob.id)? {
            Some(bytes) => BlobReader::inline(blob, bytes),
            None => BlobReader::object(blob, self.arrays)?,
        })
    }
}

/// The first key after this one, since no key holds a control character.
fn next(key: &str) -> String {
    format!("{key}\u{1}")
}

/// The first key after all that start with `prefix`, which ends in a slash.
pub(super) fn end(prefix: &str) -> String {
    format!("{}0", prefix.strip_suffix('/').expect("a prefix ends in a slash"))
}

pub(super) fn decode<'a, T: Deserialize<'a>>(key: &str, text: &'a str) -> Result<T> {
    serde_json::from_str(text)
        .map_err(|error| Error::new(Fault::Damaged, format!("record {key} is unreadable: {error}")))
}

/// The blobs that a serialised record names.
pub(super) fn blob_ids(record: &mut Value) -> Result<BTreeSet<String>> {
    let mut ids = BTreeSet::new();
    for_each_blob(record, &mut |blob| {
        ids.extend(blob[blob::ID_FIELD].as_str().map(str::to_owned));
        Ok(())
    })?;
    Ok(ids)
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
