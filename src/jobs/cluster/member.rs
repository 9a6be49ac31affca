//! This process's part in a cluster, as a front end, a worker or both.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::WorkQueue;
use super::intake::Intake;
use super::upkeep::Upkeep;
use crate::jobs::backlog::Backlog;
use crate::jobs::queue::Queue;
use crate::jobs::{Admission, Capacity, Progress};
use crate::store::{Analysis, Deadline, JobId, Result};

pub(in crate::jobs) struct Member {
    shared: Arc<WorkQueue>,
    /// If it has workers.
    intake: Option<Arc<Intake>>,
    /// If it is a front end.
    upkeep: Option<Arc<Upkeep>>,
    /// What one job may need, if not as much as the largest worker has.
    most_memory: Option<u64>,
}

impl Member {
    pub fn join(
        shared: Arc<WorkQueue>,
        local: Arc<Queue>,
        capacity: Capacity,
        admission: Option<Admission>,
    ) -> Result<Self> {
        let upkeep = admission.map(|_| Upkeep::start(&shared)).transpose()?;
        let intake = (capacity.workers > 0).then(|| Intake::start(shared.clone(), local, capacity));
        Ok(Self { shared, intake, upkeep, most_memory: admission.and_then(|own| own.memory) })
    }
}

impl Backlog for Member {
    fn offer(&self, job: JobId, analysis: &Analysis) {
        self.shared.offer(&job, analysis.memory);
    }

    fn withdraw(&self, job: &JobId) {
        self.shared.withdraw(job);
    }

    fn has_waiting(&self, count: usize) -> Result<bool> {
        self.shared.nats.runtime.wait(self.shared.has_waiting(count, Deadline::of_call()))
    }

    fn most_memory(&self) -> Option<u64> {
        self.most_memory.or_else(|| self.upkeep.as_ref()?.largest_worker())
    }

    fn progress(&self, job: &JobId, analysis: &Analysis) -> Option<Progress> {
        analysis.started?;
        self.shared.nats.runtime.wait(self.shared.ask_holder(job)).flatten()
    }

    fn ended<'a>(&'a self, job: &'a JobId) -> BoxFuture<'a, ()> {
        Box::pin(self.shared.ended(job))
    }

    fn measure(&self) {
        if self.upkeep.is_some() {
            let waiting = self.shared.nats.runtime.wait(self.shared.waiting(Deadline::now()));
            metrics::gauge!("assimilo_jobs_queued").set(waiting.map_or(f64::NAN, |n| n as f64));
        }
    }

    fn close(&self) {
        self.intake.iter().for_each(|intake| intake.close());
    }

    fn hand_back(&self) {
        self.intake.iter().for_each(|intake| intake.hand_back());
    }
}
