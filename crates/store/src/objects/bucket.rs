//! Requests to a bucket, repeated for as long as that may help.
//!
//! object_store's own retries are off: they would repeat what a full store refuses, and pass over
//! some timeouts and broken replies. Every request here is safe to repeat.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use super::answer::Answer;
use super::{MARK, Patience};
use assimilo_model::{Result, fail};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A store that serves reads for this long, while it fails a write with 500, counts as full.
const FULL_AFTER: Duration = Duration::from_secs(15);

pub(super) struct Bucket {
    pub objects: Arc<dyn ObjectStore>,
    pub parts: Arc<dyn MultipartStore>,
    /// The same bucket, through a client that waits minutes for a reply.
    pub completions: Arc<dyn MultipartStore>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Room {
    Needed,
    NotNeeded,
}

impl Bucket {
    pub async fn retry<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        patience: &Patience,
        room: Room,
        request: impl Fn() -> F,
    ) -> Result<T> {
        let tries = self.try_until(patience.length, room, request);
        match patience.stop.run_until_cancelled(tries).await {
            Some(outcome) => outcome,
            None => fail!(Cancelled, "the wait for the store of arrays was cancelled"),
        }
    }

    async fn try_until<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        patience: Duration,
        room: Room,
        request: impl Fn() -> F,
    ) -> Result<T> {
        let (mut failing_since, mut erring_since, mut pause) = (None, None, FIRST_PAUSE);
        loop {
            let cause = match request().await {
                Ok(reply) => return Ok(reply),
                Err(cause) => cause,
            };
            let (now, answer) = (Instant::now(), Answer::of(&cause));
            let first = *failing_since.get_or_insert(now);
            // A store that fails a write before it has read all of it may also just hang up.
            let suspect = answer == Answer::InternalError
                || answer == Answer::Outage && erring_since.is_some();
            let reads_alone = suspect && room == Room::Needed && self.is_readable().await;
            erring_since = reads_alone.then(|| erring_since.unwrap_or(now));
            if answer == Answer::InternalError
                && erring_since.is_some_and(|since| now - since >= FULL_AFTER)
            {
                fail!(
                    StorageFull,
                    "the store of arrays serves reads but keeps failing to write, so it is most \
                     likely full; make room in it, and try again. It said: {cause}"
                );
            }
            if matches!(answer, Answer::Full | Answer::Refusal) || now - first >= patience {
                return Err(answer.error(&cause));
            }
            if now == first {
                tracing::warn!(error = %cause, "waiting for the store of arrays");
            }
            tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    async fn is_readable(&self) -> bool {
        matches!(whole(&*self.objects, &MARK.into()).await, Ok(Some(_)))
    }
}

pub(super) async fn whole(
    store: &dyn ObjectStore,
    name: &Path,
) -> object_store::Result<Option<Bytes>> {
    if_found(async { store.get(name).await?.bytes().await }).await
}

pub(super) async fn if_found<T>(
    request: impl Future<Output = object_store::Result<T>>,
) -> object_store::Result<Option<T>> {
    match request.await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}
