//! How often an outage has cost an analysis its attempt.

use super::error::Result;
use super::{Attempt, JobId, Store};

impl Store {
    /// Counts one more, unless the attempt is no longer the latest. Returns the count.
    pub fn count_outage(&self, job: &JobId, attempt: Attempt) -> Result<u32> {
        self.write(&job.session, Vec::new(), |scope| {
            let mut analysis = scope.analysis(&job.id)?;
            if !analysis.status.has_ended() && analysis.attempt() == attempt {
                analysis.outages += 1;
                scope.save(&analysis)?;
            }
            Ok(analysis.outages)
        })
    }
}
