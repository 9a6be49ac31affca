//! A job's live state: progress and costs out, the order to stop in.

use std::borrow::Cow;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::lock;
use super::memory::Usage;
use crate::analysis::Monitor;
use crate::store::{Patience, PhaseCost};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// How far an analysis has come.
#[derive(Clone, Debug, Deserialize, Serialize, ToSchema)]
pub(crate) struct Progress {
    /// What it is doing now.
    #[schema(value_type = String)]
    pub phase: Cow<'static, str>,
    /// The share of that phase that is done, from 0 to 1.
    pub fraction: f64,
}

#[derive(Default)]
pub(crate) struct Watch {
    stop: CancellationToken,
    ended: CancellationToken,
    timeline: Mutex<Timeline>,
}

#[derive(Default)]
struct Timeline {
    current: Option<Current>,
    costs: Vec<PhaseCost>,
}

struct Current {
    progress: Progress,
    sampled: Instant,
    /// The place of this phase among the costs. A phase that comes again adds to its first.
    cost: usize,
    high_water: u64,
}

impl Watch {
    /// `None` until a worker has begun.
    pub fn current(&self) -> Option<Progress> {
        lock(&self.timeline).current.as_ref().map(|current| current.progress.clone())
    }

    /// Resolves once the store holds the job's end.
    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }

    pub(super) fn end(&self) {
        self.ended.cancel();
    }

    pub(super) fn stop(&self) {
        self.stop.cancel();
    }

    /// How long the job's results wait for the store.
    pub(super) fn patience(&self) -> Patience {
        Patience::of_results(self.stop.clone())
    }

    /// What each phase has cost so far.
    pub(super) fn costs(&self) -> Vec<PhaseCost> {
        let mut timeline = lock(&self.timeline);
        timeline.sample();
        timeline.costs.clone()
    }
}

impl Timeline {
    fn sample(&mut self) -> (Instant, Usage) {
        let (now, usage) = (Instant::now(), Usage::now());
        if let Some(current) = &mut self.current {
            // A new high-water mark is exact, wherever it fell between two samples.
            let peak = if usage.peak > current.high_water { usage.peak } else { usage.resident };
            let cost = &mut self.costs[current.cost];
            cost.seconds += (now - current.sampled).as_secs_f64();
            cost.peak_memory_bytes = cost.peak_memory_bytes.max(peak);
            (current.sampled, current.high_water) = (now, usage.peak);
        }
        (now, usage)
    }

    fn start(&mut self, progress: Progress) {
        let (sampled, usage) = self.sample();
        let name = &*progress.phase;
        let cost = self.costs.iter().position(|cost| cost.name == name).unwrap_or_else(|| {
            let peak_memory_bytes = usage.resident;
            self.costs.push(PhaseCost { name: name.into(), seconds: 0.0, peak_memory_bytes });
            self.costs.len() - 1
        });
        self.current = Some(Current { progress, sampled, cost, high_water: usage.peak });
    }
}

impl Monitor for Watch {
    fn progress(&self, phase: &'static str, fraction: f64) {
        let mut timeline = lock(&self.timeline);
        match &mut timeline.current {
            Some(current) if current.progress.phase == phase => {
                current.progress.fraction = fraction;
                if current.sampled.elapsed() > SAMPLE_INTERVAL {
                    timeline.sample();
                }
            }
            _ => timeline.start(Progress { phase: phase.into(), fraction }),
        }
    }

    fn cancelled(&self) -> bool {
        self.stop.is_cancelled()
    }
}
