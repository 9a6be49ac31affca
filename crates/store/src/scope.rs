//! One session's records within a transaction.
//!
//! Keys under `data/{session}/`:
//!
//! | key | record |
//! | --- | --- |
//! | `part/{group}/{part}` | a group's mask, graph, coordinates, regions, precision or names |
//! | `form/{group}/{format}` | what its last file of that format was like; `last` names the last format |
//! | `set/{set}` | an observation set |
//! | `matrix/{set}/covariance`, `matrix/{set}/operator/{group}` | its matrices |
//! | `ensemble/{ensemble}` | member ids and origin |
//! | `array/{ensemble}/{kind}/{name}` | an array |
//! | `member/{ensemble}/{kind}/{name}/{id}` | one member of it that was sent by itself |
//! | `forecast/{ensemble}/{name}/{all or id}` | a forecast of all members, or of one |
//! | `analysis/{id}`, `inputs/{id}` | an analysis, and what it reads |
//! | `claim/{ensemble}` | the analysis that makes or made that ensemble |
//! | `use/{key}//{id}` | that the analysis reads the record with that key |

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Code, Result, refuse};
use super::records::{Range, Txn};
use super::{Blob, BlobReader, Session};

pub struct Scope<'a> {
    pub(super) txn: &'a Txn<'a>,
    pub session: Session,
}

pub(super) const SESSIONS: &str = "session/";

impl<'a> Scope<'a> {
    pub(super) fn of(txn: &'a Txn<'a>, name: &str) -> Result<Self> {
        match txn.get(&format!("{SESSIONS}{name}"))? {
            Some(session) => Ok(Self { txn, session }),
            None => refuse!(Code::NotFound, "there is no session {name}"),
        }
    }

    fn key(&self, key: &str) -> String {
        format!("data/{}/{key}", self.session.name)
    }

    pub(super) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.txn.get(&self.key(key))
    }

    pub(super) fn has(&self, key: &str) -> Result<bool> {
        Ok(self.get::<serde::de::IgnoredAny>(key)?.is_some())
    }

    /// The record, or an error that calls it `what`.
    pub(super) fn need<T: DeserializeOwned>(&self, key: &str, what: &str) -> Result<T> {
        match self.get(key)? {
            Some(record) => Ok(record),
            None => refuse!(Code::NotFound, "session {} has no {what}", self.session.name),
        }
    }

    pub(super) fn list<T: DeserializeOwned>(
        &self,
        prefix: &str,
        range: Range,
    ) -> Result<Vec<(String, T)>> {
        self.txn.list(&self.key(prefix), range)
    }

    /// The rest of each key under `prefix`.
    pub(super) fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        let records = self.list::<serde::de::IgnoredAny>(prefix, Range::ALL)?;
        Ok(records.into_iter().map(|(key, _)| key).collect())
    }

    pub(super) fn put(&self, key: &str, record: &impl Serialize) -> Result<()> {
        self.txn.put(&self.key(key), record)
    }

    pub(super) fn delete(&self, key: &str) -> Result<()> {
        self.txn.delete(&self.key(key))
    }

    pub(super) fn delete_under(&self, prefix: &str) -> Result<()> {
        self.txn.delete_under(&self.key(prefix))
    }

    pub fn open(&self, blob: &Blob) -> Result<BlobReader> {
        self.txn.open(blob)
    }
}
