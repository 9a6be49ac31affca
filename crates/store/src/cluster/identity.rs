//! Ties one NATS to one store of arrays.
//!
//! With another's store, a process would miss arrays, and sweep away those that it does not know.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::bucket::{Bucket, Entry, Swap};
use super::nats::Deadline;
use crate::blob;
use crate::error::{Result, refuse};
use crate::objects::{MARK, Objects};
use assimilo_model::Fault;

/// The name of both the key and the object.
pub(super) const NAME: &str = MARK;

#[derive(Deserialize, Serialize)]
pub(super) struct Identity {
    id: String,
    /// Whether a store has been given the id.
    paired: bool,
}

/// Pairs the two if both are new, and refuses them if either belongs to another.
pub(super) fn establish(bucket: &Bucket, arrays: &Objects, deadline: Deadline) -> Result<()> {
    loop {
        let cause = match step(bucket, arrays, deadline) {
            Ok(true) => return Ok(()),
            Ok(false) if !deadline.has_passed() => continue,
            Ok(false) => refuse!(Fault::Unavailable, "NATS takes no writes; see its log"),
            Err(error) if error.is_transient() && !deadline.has_passed() => error,
            Err(error) => return Err(error),
        };
        tracing::warn!(error = cause.detail, "waiting for the cluster");
        std::thread::sleep(Duration::from_secs(1));
    }
}

/// Takes the next of three steps, which many processes may take at once: an id in NATS, the same
/// in the store, and a note in NATS that it is there. Returns whether all are done.
fn step(bucket: &Bucket, arrays: &Objects, deadline: Deadline) -> Result<bool> {
    let read = || bucket.get::<Identity>(NAME, deadline);
    let write = |revision, id, paired| {
        if let Swap::Unknown(cause) = bucket.swap(NAME, revision, &Identity { id, paired }) {
            refuse!(Fault::Unavailable, "NATS failed: {cause}");
        }
        Ok(false)
    };
    let (before, mark, after) = (read()?, arrays.get(NAME)?, read()?);
    if before.map(|entry| entry.revision) != after.as_ref().map(|entry| entry.revision) {
        return Ok(false);
    }
    match (after, mark) {
        (Some(Entry { value, revision, .. }), Some(mark)) if mark == value.id.as_bytes() => {
            if value.paired { Ok(true) } else { write(revision, value.id, true) }
        }
        (_, Some(_)) => refuse!(
            Fault::InvalidOption,
            "the store belongs to another NATS; check --nats and --store, or restore NATS's data"
        ),
        (Some(Entry { value: Identity { paired: true, .. }, .. }), None) => refuse!(
            Fault::InvalidOption,
            "this NATS belongs to another store; check --nats and --store, or restore the store"
        ),
        (Some(Entry { value, .. }), None) => {
            let in_use =
                arrays.list()?.iter().any(|object| blob::is_object(object.location.as_ref()));
            if in_use && arrays.get(NAME)?.is_none() {
                refuse!(Fault::InvalidOption, "the store holds arrays already; give an empty one");
            }
            arrays.put_if_absent(NAME, value.id.into()).map(|()| false).map_err(Into::into)
        }
        (None, None) => write(0, uuid::Uuid::new_v4().to_string(), false),
    }
}
