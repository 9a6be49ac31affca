//! The store that many processes share: records in NATS, and blobs in an object store.
//!
//! NATS changes one key at a time, and a transaction changes many records. So a session is one key,
//! its head, which holds its latest records and is replaced by compare-and-set. A transaction that
//! loses that race runs again. Since a value in NATS must be small, a head that has grown seals its
//! records into a blob, and names that instead.

mod bucket;
mod cache;
mod garbage;
mod head;
mod identity;
mod layers;
mod listing;
mod nats;

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bucket::Bucket;
use cache::Cache;
use garbage::{Bin, MAX_DRAFT_AGE};
use head::Head;
use layers::{Layer, Stack};
pub use nats::{Deadline, Nats, NatsOptions, REQUEST_TIMEOUT};

use super::analyses::QUEUE;
use super::blob::{Blob, BlobWriter, Destination, Draft};
use super::error::{Result, disk, refuse};
use super::objects::{Location, Objects, Patience};
use super::records::{Table, Txn, decode};
use super::scope::SESSIONS;
use super::{JobId, Range, Session};
use assimilo_model::Fault;

/// A head's own records are sealed once they take more than this. Every request reads them.
const TOP_BYTES: usize = 32 << 10;

/// They may take this much while the store takes no layer, so that deleting still works.
/// Escaping can double it, which is still within NATS's default payload.
const TOP_BYTES_IF_FULL: usize = 400 << 10;

/// The longest pause of a transaction that keeps losing.
const MAX_BACKOFF: Duration = Duration::from_millis(250);

/// Where a cluster keeps things.
pub struct Address {
    pub nats: NatsOptions,
    pub store: Location,
    /// Certificates to trust for the store.
    pub store_authority: Option<PathBuf>,
}

pub(super) struct Cluster {
    bucket: Bucket,
    pub arrays: Arc<Objects>,
    cache: Cache,
    bin: Arc<Bin>,
    /// This process's writers to one session take turns, since all but one would lose anyway.
    turns: ([Mutex<()>; 64], RandomState),
}

/// The head that a transaction would leave.
struct Next {
    head: Head,
    layers: Vec<Arc<Layer>>,
    /// The layer that it seals.
    draft: Option<Draft>,
}

impl Cluster {
    pub fn join(address: &Address, scratch: &Path) -> Result<Self> {
        std::fs::create_dir_all(scratch).map_err(disk)?;
        let arrays = address.store.open(address.store_authority.as_deref(), scratch)?;
        arrays.stage_scratch().map_err(disk)?;
        let deadline = Deadline::of_start();
        let bucket = Bucket::open(Nats::connect(&address.nats, deadline)?.into(), deadline)?;
        identity::establish(&bucket, &arrays, deadline)?;
        arrays.expect_mark();
        let turns = (std::array::from_fn(|_| Mutex::default()), RandomState::new());
        Ok(Self {
            bucket,
            bin: Bin::start(arrays.clone())?,
            arrays,
            cache: Cache::default(),
            turns,
        })
    }

    pub fn nats(&self) -> &Arc<Nats> {
        &self.bucket.nats
    }

    pub fn check(&self) -> Result<()> {
        self.bucket.get::<identity::Identity>(identity::NAME, Deadline::now())?;
        Ok(self.arrays.check()?)
    }

    /// Removes at once what would have gone shortly.
    pub fn close(&self) {
        self.bin.remove_older(Duration::ZERO);
    }

    pub fn view<T>(&self, session: &str, work: impl FnOnce(&Txn) -> Result<T>) -> Result<T> {
        let (_, stack) = self.load(session, Deadline::of_call())?;
        work(&Txn { table: &stack, arrays: &self.arrays })
    }

    pub fn commit(
        &self,
        session: &str,
        mut drafts: Vec<Draft>,
        work: &mut dyn FnMut(&Txn) -> Result<()>,
    ) -> Result<()> {
        if drafts.iter().any(|draft| draft.begun.elapsed().is_ok_and(|age| age > MAX_DRAFT_AGE)) {
            refuse!(Fault::Storage, "an array took over 6 days to write, and may have been swept");
        }
        let (deadline, (turns, hasher)) = (Deadline::of_call(), &self.turns);
        let turn = &turns[hasher.hash_one(session) as usize % turns.len()];
        let _turn = turn.lock().unwrap_or_else(PoisonError::into_inner);
        let mut backoff = Duration::from_millis(2);
        while !deadline.has_passed() {
            let (head, stack) = self.load(session, deadline)?;
            work(&Txn { table: &stack, arrays: &self.arrays })?;
            if *stack.top.borrow() == head.top {
                return Ok(());
            }
            let mut next = self.next(session, &head, &stack)?;
            let won = next.head.publish(&self.bucket, session, deadline);
            if won != Ok(false) {
                // Kept even after an error, since the head may have been written anyway.
                next.draft.iter_mut().for_each(Draft::keep);
                let named = |draft: &&mut Draft| stack.is_linked(&draft.blob.id) != Ok(false);
                drafts.iter_mut().filter(named).for_each(Draft::keep);
            }
            if won? {
                let merged = head.sealed.into_iter().filter(|old| !next.head.sealed.contains(old));
                self.bin.add(merged.map(|layer| layer.id).chain(stack.unused()));
                self.cache.remember(session, &next.head.sealed, next.layers);
                return Ok(());
            }
            metrics::counter!("assimilo_commit_conflicts_total").increment(1);
            std::thread::sleep(backoff.mul_f64(rand::random()));
            backoff = MAX_BACKOFF.min(2 * backoff);
        }
        refuse!(
            Fault::Unavailable,
            "session {session} is too busy, or NATS is down; try again later"
        )
    }

    fn next(&self, session: &str, head: &Head, stack: &Stack) -> Result<Next> {
        let mut next = Next { head: head.successor(), layers: Vec::new(), draft: None };
        if !stack.has_under(SESSIONS)? {
            return Ok(next);
        }
        next.head.unfinished = stack.has_under(QUEUE)?;
        (next.head.sealed, next.head.top) = (head.sealed.clone(), stack.top.borrow().clone());
        next.layers.clone_from(&stack.sealed);
        let size = layers::bytes(&next.head.top);
        if size >= TOP_BYTES_IF_FULL {
            self.seal(session, stack, &mut next, Patience::of_call())?;
        } else if size > TOP_BYTES
            && let Err(error) = self.seal(session, stack, &mut next, Patience::of_one_try())
        {
            tracing::warn!(session, error = error.detail, "the records stay in NATS for now");
        }
        Ok(next)
    }

    fn seal(
        &self,
        session: &str,
        stack: &Stack,
        next: &mut Next,
        patience: Patience,
    ) -> Result<()> {
        let (layer, left) = stack.merged();
        let mut writer = BlobWriter::new(self.arrays.clone(), Destination::Objects);
        writer.push(&serde_json::to_vec(&layer).expect("JSON into memory"))?;
        let draft = next.draft.insert(writer.with_patience(patience).finish()?);
        next.head.sealed.splice(left.., [draft.blob.clone()]);
        next.layers.splice(left.., [layer.into()]);
        // The session's own record stays too, so that listing the sessions reads no layers.
        let own = format!("{SESSIONS}{session}");
        let small = |text: &str| text.len() < TOP_BYTES / 4;
        next.head.top.retain(|key, text| *key == own && text.as_deref().is_some_and(small));
        Ok(())
    }

    fn load(&self, session: &str, deadline: Deadline) -> Result<(Head, Stack)> {
        let mut head = Head::read(&self.bucket, session, deadline)?;
        loop {
            let error = match self.cache.layers(&self.arrays, session, &head.sealed) {
                Ok(sealed) => {
                    let stack = Stack::new(sealed, head.top.clone());
                    return Ok((head, stack));
                }
                Err(error) => error,
            };
            // The layer may have been merged away since the head was read.
            let now = Head::read(&self.bucket, session, deadline)?;
            if now.sealed == head.sealed || deadline.has_passed() {
                return Err(error);
            }
            head = now;
        }
    }

    /// Gives a damaged blob the draft's bytes. If it was deleted meanwhile, the copy is swept.
    pub fn mend(&self, blob: &Blob, draft: &Draft) -> Result<()> {
        Ok(self.arrays.copy(&draft.blob.id, blob.stored_bytes(), &blob.id)?)
    }

    pub fn sessions(&self, prefix: &str, range: Range) -> Result<Vec<Session>> {
        let (names, _) = head::names(&self.bucket)?;
        let wanted =
            names.iter().filter(|name| name.starts_with(prefix) && range.after < name.as_str());
        wanted.filter_map(|name| self.session(name).transpose()).take(range.limit).collect()
    }

    fn session(&self, name: &str) -> Result<Option<Session>> {
        let head = Head::read(&self.bucket, name, Deadline::of_call())?;
        let key = format!("{SESSIONS}{name}");
        match head.top.get(&key) {
            Some(Some(text)) => decode(&key, text).map(Some),
            _ if head.is_empty() => Ok(None),
            _ => self.view(name, |txn| txn.get(&key)),
        }
    }

    pub fn unfinished(&self) -> Result<Vec<JobId>> {
        let mut jobs = Vec::new();
        for name in head::names(&self.bucket)?.0 {
            if Head::read(&self.bucket, &name, Deadline::of_call())?.unfinished {
                jobs.extend(self.view(&name, JobId::all)?);
            }
        }
        jobs.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(jobs)
    }
}
