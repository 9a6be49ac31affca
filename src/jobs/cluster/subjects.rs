//! The names that the processes of a cluster share in NATS. All releases must agree on them.

use crate::store::JobId;

/// The work queue, with one message for each analysis that has not ended.
pub(super) const STREAM: &str = "assimilo-jobs";

pub(super) const ALL_JOBS: &str = "assimilo.jobs.>";

/// A job was added.
pub(super) const WAKE: &str = "assimilo.wake";

/// Each worker's memory for analyses, in bytes, every so often.
pub(super) const WORKERS: &str = "assimilo.workers";

/// Whoever holds a job answers here, once for each.
pub(super) const CENSUS: &str = "assimilo.census";

/// Jobs are sorted by memory, so that a worker is not offered what is far too large for it: class
/// k is up to 2^k GiB. The last has no bound.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Class(u32);

impl Class {
    pub fn of(memory: u64) -> Self {
        Self(memory.div_ceil(1 << 30).next_power_of_two().ilog2().min(12))
    }

    /// Those that can hold a job of at most `memory`.
    pub fn up_to(memory: u64) -> impl Iterator<Item = Self> {
        (0..=Self::of(memory).0).map(Self)
    }

    pub fn consumer(self) -> String {
        format!("class-{}", self.0)
    }

    pub fn jobs(self) -> String {
        format!("assimilo.jobs.{}.*", self.0)
    }

    pub fn job(self, job: &JobId) -> String {
        format!("assimilo.jobs.{}.{}", self.0, token(job))
    }
}

/// A hash, since what a client names may hold characters that a subject may not.
pub(super) fn token(job: &JobId) -> String {
    blake3::hash(format!("{}/{}", job.session, job.id).as_bytes()).to_hex()[..32].to_owned()
}

pub(super) fn job_in_any_class(job: &JobId) -> String {
    format!("assimilo.jobs.*.{}", token(job))
}

/// The worker that holds the job answers here, with its progress.
pub(super) fn holder(job: &JobId) -> String {
    format!("assimilo.holder.{}", token(job))
}

/// The job's record may say that it has ended.
pub(super) fn ended(job: &JobId) -> String {
    format!("assimilo.ended.{}", token(job))
}

#[cfg(test)]
mod tests {
    use super::Class;

    #[test]
    fn a_worker_asks_for_every_class_that_can_hold_a_job_that_fits() {
        let sizes = [0, 1, 1 << 30, (1 << 30) + 1, 3 << 30, 4 << 30, 1 << 50, u64::MAX];
        assert_eq!(sizes.map(|size| Class::of(size).0), [0, 0, 0, 1, 2, 2, 12, 12]);
        assert_eq!(Class::up_to(3 << 30).map(|class| class.0).collect::<Vec<_>>(), [0, 1, 2]);
    }
}
