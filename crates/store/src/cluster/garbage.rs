//! Removes objects that no record names, without taking one from under another process.

use std::collections::{HashSet, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use super::Cluster;
use super::bucket::Swap;
use super::head::{self, Head};
use super::nats::Deadline;
use crate::blob;
use crate::error::{Result, disk, refuse};
use crate::objects::Objects;
use assimilo_model::Fault;

/// How long an object outlives its last record, for those who read that record just before.
const READERS_GRACE: Duration = Duration::from_secs(30);

/// An object that nothing names may be a draft that some process is about to commit. The sweep
/// leaves it alone for this long.
const ORPHAN_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

/// No older draft is committed. The margin covers clocks that differ.
pub(super) const MAX_DRAFT_AGE: Duration = Duration::from_secs(6 * 24 * 3600);

/// Objects whose last record this process has deleted.
pub(super) struct Bin {
    arrays: Arc<Objects>,
    waiting: Mutex<VecDeque<(Instant, String)>>,
}

impl Bin {
    pub fn start(arrays: Arc<Objects>) -> Result<Arc<Self>> {
        let bin = Arc::new(Self { arrays, waiting: Mutex::default() });
        let weak = Arc::downgrade(&bin);
        let empty = move || {
            while weak.upgrade().map(|bin| bin.remove_older(READERS_GRACE)).is_some() {
                std::thread::sleep(Duration::from_secs(1));
            }
        };
        std::thread::Builder::new().name("bin".into()).spawn(empty).map_err(disk)?;
        Ok(bin)
    }

    pub fn add(&self, ids: impl Iterator<Item = String>) {
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        waiting.extend(ids.map(|id| (Instant::now(), id)));
    }

    /// Stops at an outage, and keeps the rest for later.
    pub fn remove_older(&self, age: Duration) {
        let next = || {
            let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
            waiting.pop_front_if(|(since, _)| since.elapsed() >= age)
        };
        for (_, id) in std::iter::from_fn(next) {
            let Err(error) = self.arrays.try_to_remove(&id) else { continue };
            tracing::warn!(%error, id, "an unused array stays for now");
            if error.fault == Fault::Unavailable {
                return self.add(std::iter::once(id));
            }
        }
    }
}

fn is_old(written: SystemTime) -> bool {
    written.elapsed().is_ok_and(|age| age > ORPHAN_AGE)
}

impl Cluster {
    /// Removes what dead processes left behind, and the heads of deleted sessions.
    pub fn sweep(&self) -> Result<()> {
        let old =
            self.arrays.list()?.into_iter().filter(|object| is_old(object.last_modified.into()));
        let mut orphans: HashSet<_> = old
            .map(|object| String::from(object.location))
            .filter(|n| blob::is_object(n))
            .collect();
        for session in self.all_names()? {
            let (head, stack) = self.load(&session, Deadline::of_call())?;
            for id in head.sealed.iter().map(|layer| &layer.id).chain(&stack.linked()?) {
                orphans.remove(id);
            }
            if head.is_empty() {
                self.forget_if_old(&session)?;
            }
        }
        for id in orphans {
            tracing::info!(id, "sweeping an array that no record names");
            self.arrays.remove(&id);
        }
        Ok(())
    }

    /// A session left out here would lose its arrays. So the list must be one that has seen a write
    /// made just before, which no replica that lags or was deposed can give.
    fn all_names(&self) -> Result<Vec<String>> {
        const KEY: &str = "swept";
        let last =
            self.bucket.get::<()>(KEY, Deadline::of_call())?.map_or(0, |entry| entry.revision);
        let written = self.bucket.swap(KEY, last, &());
        match (written, head::names(&self.bucket)?) {
            (Swap::Done(revision), (names, seen)) if seen >= revision => Ok(names),
            _ => refuse!(Fault::Unavailable, "another sweep runs, or NATS is changing its leader"),
        }
    }

    fn forget_if_old(&self, session: &str) -> Result<()> {
        let key = head::key(session);
        match self.bucket.get::<Head>(&key, Deadline::of_call())? {
            Some(entry) if entry.value.is_empty() && is_old(entry.written) => {
                self.bucket.forget(&key, entry.revision)
            }
            _ => Ok(()),
        }
    }
}
