//! Accepts analyses and runs them on a bounded pool of workers.
//!
//! The store holds the truth about every job. The queue only decides who runs what and when, and
//! is filled again from the store at each start. A job can safely run twice.

mod direct;
pub(crate) mod memory;
mod queue;
mod sink;
mod watch;
mod worker;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

pub(crate) use direct::Direct;
use queue::Queue;
pub(crate) use watch::{Progress, Watch};

use crate::analysis;
use crate::store::{Analysis, Code, Error, JobId, Request, Result, Store, refuse};

/// Requests whose inputs take more than this are checked one at a time.
const LARGE_INPUTS: u64 = 1 << 26;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    /// Analyses that run at once.
    pub workers: usize,
    /// Threads for each.
    pub threads: usize,
    /// Bytes that the running analyses may need together.
    pub memory: u64,
    /// Analyses that may wait.
    pub queue: usize,
}

pub(crate) struct Jobs {
    store: Arc<Store>,
    queue: Arc<Queue>,
    capacity: Capacity,
    workers: Mutex<Vec<JoinHandle<()>>>,
    large_check: Mutex<()>,
}

impl Jobs {
    /// Starts the workers on whatever an earlier process left unfinished.
    pub fn start(store: Arc<Store>, capacity: Capacity) -> Result<Self> {
        let queue = Arc::new(Queue::new(capacity.memory));
        for job in store.unfinished()? {
            match store.read(&job.session, |scope| scope.analysis(&job.id)) {
                Ok(analysis) => queue.push(job, &analysis),
                Err(error) => tracing::error!(job = job.id, %error, "cannot resume an analysis"),
            }
        }
        let workers = (0..capacity.workers)
            .map(|number| worker::spawn(number, capacity.threads, store.clone(), queue.clone()))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self { store, queue, capacity, workers: workers.into(), large_check: Mutex::default() })
    }

    /// Checks a request and queues it, or returns the analysis that it repeats.
    pub fn submit(&self, session: &str, request: &Request) -> Result<Analysis> {
        let found = self.store.read(session, |scope| match scope.first_sent(request)? {
            Some(first) => Ok(Err(first)),
            None => {
                self.check_room()?;
                let inputs = scope.inputs(request)?;
                self.check_memory(inputs.resident_bytes())?;
                Ok(Ok((inputs.open(scope)?, inputs)))
            }
        })?;
        let (open, inputs) = match found {
            Ok(new) => new,
            Err(first) => return Ok(first),
        };
        let resident = inputs.resident_bytes();
        let memory = {
            let _turn = (resident > LARGE_INPUTS).then(|| lock(&self.large_check));
            let loaded = open.without_previous().load()?;
            analysis::check(&loaded.problem(), &request.settings)?.saturating_add(resident)
        };
        self.check_memory(memory)?;
        let (analysis, new) = self.store.accept(session, request, (&inputs, memory))?;
        if new {
            tracing::info!(job = analysis.id, session, memory, "analysis accepted");
            self.queue.push(JobId { session: session.into(), id: analysis.id.clone() }, &analysis);
        }
        Ok(analysis)
    }

    fn check_room(&self) -> Result<()> {
        let most = self.capacity.queue;
        if self.queue.waiting() >= most {
            refuse!(Code::QueueFull, "{most} analyses are waiting already; try again later");
        }
        Ok(())
    }

    fn check_memory(&self, needed: u64) -> Result<()> {
        if needed > self.capacity.memory {
            refuse!(
                Code::NotEnoughMemory,
                "the analysis needs about {} of memory, and the server has {} for analyses; use \
                 enkf, which streams the parameters, or fewer observations, or raise --memory",
                memory::shown(needed),
                memory::shown(self.capacity.memory)
            );
        }
        Ok(())
    }

    /// The live state of a job that has not ended.
    pub fn watch(&self, job: &JobId) -> Option<Arc<Watch>> {
        self.queue.watch(job)
    }

    pub fn cancel(&self, job: &JobId) -> Result<Analysis> {
        let analysis = self.store.abandon(job, None, &[])?;
        self.queue.withdraw(job);
        Ok(analysis)
    }

    pub fn delete_session(&self, session: &str) -> Result<()> {
        self.store.delete_session(session)?.iter().for_each(|job| self.queue.withdraw(job));
        Ok(())
    }

    /// Starts no more jobs and gives the running ones `grace` to end. The rest stay queued in the
    /// store for the next start.
    pub fn drain(&self, grace: Duration) {
        self.queue.close(grace);
        for worker in lock(&self.workers).drain(..) {
            // A worker catches its jobs' panics, and has none of its own to report.
            let _ = worker.join();
        }
    }
}

/// Nothing in this module panics halfway through a change, so a poisoned lock is still sound.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn thread_pool(name: String, threads: usize) -> Result<rayon::ThreadPool> {
    let builder = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(1 << 23);
    builder.thread_name(move |number| format!("{name}-{number}")).build().map_err(no_thread)
}

fn no_thread(error: impl std::fmt::Display) -> Error {
    Error::new(Code::Internal, format!("cannot start a thread: {error}"))
}

/// Turns a panic into the failure of the work that raised it.
fn contained<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        refuse!(Code::Internal, "the analysis met a bug in assimilo; please report it: {text}")
    })
}
