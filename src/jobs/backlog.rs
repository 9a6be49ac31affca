//! The jobs that have not ended, wherever they wait: in this process, or in a cluster.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::Progress;
use super::queue::Queue;
use crate::store::{Analysis, JobId, Result, Store};

pub(super) trait Backlog: Send + Sync {
    /// Adds a job that the store has just accepted.
    fn offer(&self, job: JobId, analysis: &Analysis);

    /// Forgets a job that the store has ended, and stops it if it is running.
    fn withdraw(&self, job: &JobId);

    /// Whether at least `count` jobs wait.
    fn has_waiting(&self, count: usize) -> Result<bool>;

    /// The bytes that one job may need; `None` while that is not known.
    fn most_memory(&self) -> Option<u64>;

    /// How far a worker has come with an analysis that has not ended.
    fn progress(&self, job: &JobId, analysis: &Analysis) -> Option<Progress>;

    /// Resolves once the store holds the job's end, or has no such job.
    fn ended<'a>(&'a self, job: &'a JobId) -> BoxFuture<'a, ()>;

    /// Brings up to date the metrics that no event in this process changes.
    fn measure(&self) {}

    /// Takes no more jobs from other processes.
    fn close(&self) {}

    /// Gives other processes the jobs that the stopped workers did not end.
    fn hand_back(&self) {}
}

/// The backlog of a process that stands alone, which is its workers' own queue.
pub(super) struct Local(Arc<Queue>);

impl Local {
    /// Queues whatever an earlier process left unfinished.
    pub fn resume(store: &Store, queue: Arc<Queue>) -> Result<Self> {
        for job in store.unfinished()? {
            match store.read(&job.session, |scope| scope.analysis(&job.id)) {
                Ok(analysis) => drop(queue.push(job, &analysis)),
                Err(error) => tracing::error!(job = job.id, %error, "cannot resume an analysis"),
            }
        }
        Ok(Self(queue))
    }
}

impl Backlog for Local {
    fn offer(&self, job: JobId, analysis: &Analysis) {
        self.0.push(job, analysis);
    }

    fn withdraw(&self, job: &JobId) {
        self.0.withdraw(job);
    }

    fn has_waiting(&self, count: usize) -> Result<bool> {
        Ok(self.0.waiting() >= count)
    }

    fn most_memory(&self) -> Option<u64> {
        Some(self.0.budget)
    }

    fn progress(&self, job: &JobId, _: &Analysis) -> Option<Progress> {
        self.0.watch(job)?.current()
    }

    fn ended<'a>(&'a self, job: &'a JobId) -> BoxFuture<'a, ()> {
        Box::pin(async {
            if let Some(watch) = self.0.watch(job) {
                watch.ended().await;
            }
        })
    }
}
