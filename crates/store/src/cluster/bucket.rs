//! The key-value bucket in NATS: JSON values, read from the leader and changed by compare-and-set.

use std::sync::Arc;

use async_nats::jetstream::kv::{self, UpdateErrorKind};
use async_nats::jetstream::stream::LastRawMessageErrorKind;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::listing::Listing;
use super::nats::{Deadline, Nats};
use crate::error::{Result, refuse};
use crate::records::{FORMAT, decode};
use assimilo_model::Fault;

const NAME: &str = "assimilo";

/// NATS's default `max_payload`. No value comes near it.
const LEAST_PAYLOAD: usize = 1 << 20;

pub(super) struct Bucket {
    pub nats: Arc<Nats>,
    store: kv::Store,
}

pub(super) struct Entry<T> {
    pub value: T,
    pub revision: u64,
    pub written: std::time::SystemTime,
}

/// What came of a compare-and-set.
pub(super) enum Swap {
    Done(u64),
    /// The key had another revision, and nothing changed.
    Refused,
    /// The value may have been written, and may yet be.
    Unknown(String),
}

/// Every value says what wrote it, so that no release changes what it cannot read whole.
#[derive(serde::Deserialize, Serialize)]
struct Stamped<T> {
    format: usize,
    value: T,
}

impl Bucket {
    pub fn open(nats: Arc<Nats>, deadline: Deadline) -> Result<Self> {
        let payload = nats.client.max_payload();
        if payload < LEAST_PAYLOAD {
            refuse!(Fault::InvalidOption, "NATS has a max_payload of {payload}; set at least 1MB");
        }
        if !nats.client.server_info().jetstream {
            refuse!(Fault::InvalidOption, "NATS runs without JetStream; start it with --jetstream");
        }
        let config = kv::Config {
            bucket: NAME.into(),
            history: 1,
            num_replicas: nats.replicas,
            ..kv::Config::default()
        };
        let store = nats.runtime.wait(deadline.retry(|| async {
            match nats.jetstream.get_key_value(NAME).await {
                Ok(store) => Ok(store),
                Err(_) => nats.jetstream.create_key_value(config.clone()).await,
            }
        }))?;
        if !store.stream.cached_info().config.max_age.is_zero() {
            refuse!(
                Fault::InvalidOption,
                "the NATS bucket {NAME} expires its keys; remove its TTL"
            );
        }
        Ok(Self { nats, store })
    }

    /// The client's own `get` may be answered by a follower, which can lack a change just made.
    pub fn get<T: DeserializeOwned>(
        &self,
        key: &str,
        deadline: Deadline,
    ) -> Result<Option<Entry<T>>> {
        let subject = self.subject(key);
        let found = self.nats.runtime.wait(deadline.retry(|| async {
            match self.store.stream.get_last_raw_message_by_subject(&subject).await {
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
                found => found.map(Some),
            }
        }))?;
        let Some(message) = found else { return Ok(None) };
        let text = String::from_utf8_lossy(&message.payload);
        let Stamped { format, value } =
            decode::<Stamped<&serde_json::value::RawValue>>(key, &text)?;
        if format > FORMAT {
            refuse!(
                Fault::Storage,
                "the cluster has format {format}, newer than this release's {FORMAT}; upgrade \
                 assimilo"
            );
        }
        let (value, written) = (decode(key, value.get())?, message.time.into());
        Ok(Some(Entry { value, revision: message.sequence, written }))
    }

    /// Writes a value if the key still has `revision`, which is 0 for a key with no value.
    pub fn swap(&self, key: &str, revision: u64, value: &impl Serialize) -> Swap {
        let update =
            || async { Ok::<_, String>(self.store.update(key, encode(value), revision).await) };
        match self.nats.runtime.wait(Deadline::now().retry(update)) {
            Ok(Ok(revision)) => Swap::Done(revision),
            Ok(Err(error)) if error.kind() == UpdateErrorKind::WrongLastRevision => Swap::Refused,
            Ok(Err(error)) => Swap::Unknown(error.to_string()),
            Err(_) => Swap::Unknown("there is no connection".into()),
        }
    }

    /// The rest of each key under `prefix`, and the bucket's latest revision as the listing saw it.
    pub fn keys(&self, prefix: &str) -> Result<(Vec<String>, u64)> {
        let (prefix, stream) = (self.subject(prefix), &self.store.stream_name);
        let filter = format!("{prefix}*");
        let Listing { subjects, revision } =
            self.nats.runtime.wait(self.nats.subjects(stream, &filter, Deadline::of_call()))?;
        let keys = subjects.iter().filter_map(|subject| subject.strip_prefix(&prefix));
        Ok((keys.map(str::to_owned).collect(), revision))
    }

    /// Removes a key without trace, unless it has changed since `revision`.
    pub fn forget(&self, key: &str, revision: u64) -> Result<()> {
        let purge = || self.store.stream.purge().filter(self.subject(key)).sequence(revision + 1);
        self.nats.runtime.wait(Deadline::of_call().retry(|| purge().into_future())).map(drop)
    }

    fn subject(&self, key: &str) -> String {
        format!("{}{key}", self.store.prefix)
    }
}

fn encode(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(&Stamped { format: FORMAT, value }).expect("JSON into memory").into()
}
