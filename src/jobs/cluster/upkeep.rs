//! What a front end does besides answering: it learns the workers' sizes, offers again the jobs
//! whose messages were lost, and sweeps the store.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{WorkQueue, subjects};
use crate::jobs::{lock, no_thread};
use crate::store::{Deadline, Result};

/// How often a worker tells its memory.
pub(super) const ROLL_CALL: Duration = Duration::from_secs(2);

/// A worker's size counts for this long after it was heard, so that its restart refuses nothing.
const REMEMBERED: Duration = Duration::from_secs(600);

const REOFFER_INTERVAL: Duration = Duration::from_secs(30);

const SWEEP_INTERVAL: Duration = Duration::from_secs(6 * 3600);

pub(super) struct Upkeep {
    /// When a worker of each size was last heard.
    heard: Mutex<BTreeMap<u64, Instant>>,
    began: Instant,
}

impl Upkeep {
    pub fn start(shared: &Arc<WorkQueue>) -> Result<Arc<Self>> {
        let upkeep = Arc::new(Self { heard: Mutex::default(), began: Instant::now() });
        shared.nats.runtime.handle().spawn(upkeep.clone().hear_workers(shared.clone()));
        repeat("reoffer", REOFFER_INTERVAL, shared.clone(), WorkQueue::offer_lost_jobs)?;
        repeat("sweep", SWEEP_INTERVAL, shared.clone(), |shared| shared.store.sweep())?;
        Ok(upkeep)
    }

    /// `None` while there is no worker, or not all can have been heard.
    pub fn largest_worker(&self) -> Option<u64> {
        let mut heard = lock(&self.heard);
        heard.retain(|_, when| when.elapsed() < REMEMBERED);
        heard.keys().next_back().copied().filter(|_| self.began.elapsed() > 2 * ROLL_CALL)
    }

    async fn hear_workers(self: Arc<Self>, shared: Arc<WorkQueue>) {
        let mut sizes = shared.listen(subjects::WORKERS.into()).await;
        loop {
            if let Ok(memory) = serde_json::from_slice(&sizes.next().await.payload) {
                lock(&self.heard).insert(memory, Instant::now());
            }
        }
    }
}

/// Does a chore now and after each interval, for as long as the process lives.
fn repeat(
    name: &'static str,
    interval: Duration,
    shared: Arc<WorkQueue>,
    chore: fn(&WorkQueue) -> Result<()>,
) -> Result<()> {
    let work = move || {
        loop {
            if let Err(error) = chore(&shared) {
                tracing::warn!(chore = name, error = error.detail, "put off until the next round");
            }
            std::thread::sleep(interval);
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop).map_err(no_thread)
}

impl WorkQueue {
    /// A front end can die between storing a job and offering it, and the queue itself can be lost.
    fn offer_lost_jobs(&self) -> Result<()> {
        let (nats, deadline) = (&self.nats, Deadline::of_call());
        let offered = nats.runtime.wait(async {
            deadline.retry(|| nats.jetstream.get_or_create_stream(Self::config(nats))).await?;
            nats.subjects(subjects::STREAM, subjects::ALL_JOBS, deadline).await
        })?;
        let offered: HashSet<_> =
            offered.subjects.iter().filter_map(|s| s.rsplit('.').next()).collect();
        for job in self.store.unfinished()? {
            if !offered.contains(&*subjects::token(&job))
                && let Some(analysis) = nats.runtime.wait(self.unfinished(&job))?
            {
                self.offer(&job, analysis.memory);
            }
        }
        Ok(())
    }
}
