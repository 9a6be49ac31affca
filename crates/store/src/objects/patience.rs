//! How long a caller waits for a bucket that fails.

use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use assimilo_model::{Fault, Result};

#[derive(Clone)]
pub struct Patience {
    /// Counted from the first failure, so that a request that timed out is sent again too.
    pub(super) length: Duration,
    pub(super) stop: CancellationToken,
}

impl Patience {
    /// For what can as well be done later, or not at all.
    pub fn of_one_try() -> Self {
        Self { length: Duration::ZERO, stop: CancellationToken::new() }
    }

    /// For a client that is waiting.
    pub fn of_call() -> Self {
        Self { length: Duration::from_secs(20), stop: CancellationToken::new() }
    }

    /// For results that would have to be computed again. It ends early on `stop`.
    pub fn of_results(stop: CancellationToken) -> Self {
        Self { length: Duration::from_secs(600), stop }
    }

    /// Repeats a whole write, each try of which waits as a client's would.
    pub fn outlast<T>(&self, write: impl Fn() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            let outcome = write();
            let outage = outcome.as_ref().is_err_and(|error| error.fault == Fault::Unavailable);
            if !outage || self.stop.is_cancelled() || start.elapsed() >= self.length {
                return outcome;
            }
        }
    }
}
