//! The checks of a submission, for a client that has yet to spend hours on the members' runs.

use super::{Jobs, check_memory, lock};
use crate::analysis;
use crate::store::{Request, Result};

impl Jobs {
    /// In a cluster whose workers are not known yet, a job waits for one that fits.
    pub(super) fn check_workers(&self, memory: u64) -> Result<()> {
        self.backlog.most_memory().map_or(Ok(()), |most| check_memory(memory, most))
    }

    /// Refuses what [`Self::submit`] would, whatever the responses. Gives the memory needed.
    pub fn check(&self, session: &str, request: &Request) -> Result<u64> {
        let (open, resident) = self.store.read(session, |scope| {
            scope.first_sent(request)?;
            let inputs = scope.inputs(request)?;
            check_memory(inputs.resident_bytes(), self.capacity.memory)?;
            Ok((inputs.open(scope)?, inputs.resident_bytes()))
        })?;
        let _turn = lock(&self.large_check);
        let mut loaded = open.without_previous().load()?;
        let resident = resident.saturating_add(loaded.absent_response_bytes());
        check_memory(resident, self.capacity.memory)?;
        loaded.assume_responses();
        let memory =
            analysis::check(&loaded.problem(), &request.settings)?.saturating_add(resident);
        self.check_workers(memory).map(|()| memory)
    }
}
