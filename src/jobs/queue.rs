//! Who runs next in this process: the oldest job, as soon as its memory is free.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use metrics::gauge;

use super::{Watch, lock};
use crate::store::{Analysis, JobId};

/// A job's turn, which its worker hands back with [`Queue::finish`].
pub(super) struct Ticket {
    pub job: JobId,
    pub watch: Arc<Watch>,
    pub memory: u64,
}

/// Memory that is set aside until this is dropped.
pub(crate) struct Reservation {
    queue: Arc<Queue>,
    memory: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.queue.change(|state| state.reserved -= self.memory);
    }
}

pub(super) struct Queue {
    pub budget: u64,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Ticket>,
    watches: HashMap<JobId, Arc<Watch>>,
    running: usize,
    reserved: u64,
    closed: bool,
}

impl Queue {
    pub fn new(budget: u64) -> Self {
        let queue = Self { budget, state: Mutex::default(), changed: Condvar::new() };
        gauge!("assimilo_memory_budget_bytes").set(budget as f64);
        queue.change(|_| ());
        queue
    }

    pub fn push(&self, job: JobId, analysis: &Analysis) -> Arc<Watch> {
        // A job that was running when the process died runs alone, so that it can take no other
        // down with it, nor be blamed for another's fault.
        let memory = if analysis.attempts > 0 { u64::MAX } else { analysis.memory };
        let ticket = Ticket { job, watch: Arc::default(), memory: memory.min(self.budget) };
        let watch = ticket.watch.clone();
        self.change(|state| {
            state.watches.insert(ticket.job.clone(), watch.clone());
            state.waiting.push_back(ticket);
        });
        watch
    }

    /// Waits for a job; `None` once the queue is closed.
    pub fn take(&self) -> Option<Ticket> {
        let fits = |state: &State| {
            state.waiting.front().is_some_and(|next| next.memory <= self.budget - state.reserved)
        };
        let waited = self.changed.wait_while(lock(&self.state), |s| !s.closed && !fits(s));
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        if state.closed {
            return None;
        }
        let ticket = state.waiting.pop_front()?;
        (state.running, state.reserved) = (state.running + 1, state.reserved + ticket.memory);
        state.publish();
        Some(ticket)
    }

    pub fn finish(&self, ticket: Ticket) {
        self.change(|state| {
            (state.running, state.reserved) = (state.running - 1, state.reserved - ticket.memory);
            state.watches.remove(&ticket.job);
        });
        ticket.watch.end();
    }

    /// Waits until `memory` is free, and sets it aside for work that is no job.
    pub fn reserve(self: &Arc<Self>, memory: u64) -> Reservation {
        let full = |state: &mut State| memory > self.budget - state.reserved;
        let waited = self.changed.wait_while(lock(&self.state), full);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.reserved += memory;
        state.publish();
        Reservation { queue: self.clone(), memory }
    }

    /// Forgets a job that the store has ended, and stops it if it is running.
    pub fn withdraw(&self, job: &JobId) {
        self.change(|state| {
            state.waiting.retain(|ticket| ticket.job != *job);
            if let Some(watch) = state.watches.remove(job) {
                watch.stop();
                watch.end();
            }
        });
    }

    /// Hands out no more jobs, and stops those that still run after `grace`.
    pub fn close(&self, grace: Duration) {
        self.change(|state| state.closed = true);
        let waited = self.changed.wait_timeout_while(lock(&self.state), grace, |s| s.running > 0);
        let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.watches.values().for_each(|watch| watch.stop());
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).closed
    }

    pub fn watch(&self, job: &JobId) -> Option<Arc<Watch>> {
        lock(&self.state).watches.get(job).cloned()
    }

    pub fn waiting(&self) -> usize {
        lock(&self.state).waiting.len()
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        state.publish();
        self.changed.notify_all();
    }
}

impl State {
    fn publish(&self) {
        gauge!("assimilo_jobs_queued").set(self.waiting.len() as f64);
        gauge!("assimilo_jobs_running").set(self.running as f64);
        gauge!("assimilo_memory_reserved_bytes").set(self.reserved as f64);
    }
}
