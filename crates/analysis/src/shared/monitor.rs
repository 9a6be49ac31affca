//! Progress out, cancellation in.

use std::sync::atomic::{AtomicUsize, Ordering};

use assimilo_model::{Result, fail};

/// Watches an analysis. Both methods are called often, from any thread, and must be quick.
pub trait Monitor: Sync {
    /// The named phase is now `fraction` of the way through.
    fn progress(&self, phase: &'static str, fraction: f64);

    /// Whether the analysis should stop.
    fn cancelled(&self) -> bool;
}

/// The monitor that ignores progress and never cancels.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unwatched;

impl Monitor for Unwatched {
    fn progress(&self, _: &'static str, _: f64) {}

    fn cancelled(&self) -> bool {
        false
    }
}

/// A named stretch of work that threads tick off together.
pub(crate) struct Phase<'a> {
    monitor: &'a dyn Monitor,
    name: &'static str,
    total: usize,
    done: AtomicUsize,
}

impl<'a> Phase<'a> {
    pub fn start(monitor: &'a dyn Monitor, name: &'static str, total: usize) -> Self {
        monitor.progress(name, 0.0);
        Self { monitor, name, total: total.max(1), done: AtomicUsize::new(0) }
    }

    /// Counts work as done, and fails if the analysis was cancelled. Call it at least every
    /// second of work; `advance(0)` only checks.
    pub fn advance(&self, work: usize) -> Result<()> {
        let done = self.done.fetch_add(work, Ordering::Relaxed) + work;
        self.monitor.progress(self.name, (done as f64 / self.total as f64).min(1.0));
        check_cancelled(self.monitor)
    }
}

pub(crate) fn check_cancelled(monitor: &dyn Monitor) -> Result<()> {
    if monitor.cancelled() {
        fail!(Cancelled, "the analysis was cancelled");
    }
    Ok(())
}
