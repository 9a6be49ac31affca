//! Accepts analyses and runs them on a bounded pool of workers.
//!
//! The store holds the truth about every job. The queue only decides who runs what and when, and
//! is filled again from the store at each start; in a cluster, from the queue that all processes
//! share. A job can safely run twice.

mod backlog;
mod check;
mod cluster;
mod direct;
pub(crate) mod memory;
mod queue;
mod sink;
mod watch;
mod worker;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use backlog::{Backlog, Local};
use cluster::{Member, WorkQueue};
pub(crate) use direct::Direct;
use queue::Queue;
pub(crate) use queue::Reservation;
pub(crate) use watch::Progress;
use watch::Watch;

use crate::analysis;
use crate::model::{Sparse, sparse};
use crate::store::{Analysis, Code, Error, JobId, Request, Result, Status, Store, refuse};

/// Requests whose inputs take more than this are checked one at a time.
const LARGE_INPUTS: u64 = 1 << 26;

/// A forecast that takes no more than this is conditioned at once, whatever else is running.
const SMALL_FORECAST: u64 = 1 << 25;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    /// Analyses that run at once.
    pub workers: usize,
    /// Threads for each.
    pub threads: usize,
    /// Bytes that the running analyses may need together.
    pub memory: u64,
    /// How long a cluster leaves a job with a worker that has fallen silent.
    pub lease: Duration,
}

/// Which analyses a process accepts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Admission {
    /// Analyses that may wait.
    pub queue: usize,
    /// Bytes that one may need, if not as many as the largest worker has.
    pub memory: Option<u64>,
}

pub(crate) struct Jobs {
    store: Arc<Store>,
    queue: Arc<Queue>,
    capacity: Capacity,
    most_waiting: usize,
    backlog: Box<dyn Backlog>,
    workers: Mutex<Vec<JoinHandle<()>>>,
    large_check: Mutex<()>,
}

impl Jobs {
    /// Starts the workers on whatever is unfinished. With no `admission`, nothing is accepted.
    pub fn start(
        store: Arc<Store>,
        capacity: Capacity,
        admission: Option<Admission>,
    ) -> Result<Self> {
        let queue = Arc::new(Queue::new(capacity.memory));
        let backlog: Box<dyn Backlog> = match store.nats() {
            Some(nats) => {
                let shared = WorkQueue::open(store.clone(), nats.clone())?;
                Box::new(Member::join(shared, queue.clone(), capacity, admission)?)
            }
            None => Box::new(Local::resume(&store, queue.clone())?),
        };
        let workers = (0..capacity.workers)
            .map(|number| worker::spawn(number, capacity.threads, store.clone(), queue.clone()))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self {
            store,
            queue,
            capacity,
            most_waiting: admission.map_or(0, |admission| admission.queue),
            backlog,
            workers: workers.into(),
            large_check: Mutex::default(),
        })
    }

    /// Checks a request and queues it, or returns the analysis that it repeats.
    pub fn submit(&self, session: &str, request: &Request) -> Result<Analysis> {
        let found = self.store.read(session, |scope| match scope.first_sent(request)? {
            Some(first) => Ok(Err(first)),
            None => {
                self.check_room()?;
                let inputs = scope.inputs(request)?;
                check_memory(inputs.resident_bytes(), self.capacity.memory)?;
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
        self.check_workers(memory)?;
        let (analysis, new) = self.store.accept(session, request, (&inputs, memory))?;
        if new {
            tracing::info!(job = analysis.id, session, memory, "analysis accepted");
            let job = JobId { session: session.into(), id: analysis.id.clone() };
            self.backlog.offer(job, &analysis);
        }
        Ok(analysis)
    }

    fn check_room(&self) -> Result<()> {
        let most = self.most_waiting;
        if self.backlog.has_waiting(most)? {
            refuse!(Code::QueueFull, "{most} analyses are waiting already; try again later");
        }
        Ok(())
    }

    /// Finishes the check of a precision or a covariance once its memory is free, unless that is
    /// little.
    pub fn finish_check(&self, check: sparse::Check) -> Result<Sparse> {
        let (needed, most) = (check.memory(), self.capacity.memory);
        if needed <= LARGE_INPUTS {
            return Ok(check.finish()?);
        }
        if needed > most {
            let (needed, most) = (memory::shown(needed), memory::shown(most));
            refuse!(
                Code::NotEnoughMemory,
                "checking that the matrix is positive definite needs about {needed} of memory, and \
                 the server has {most}; send a sparser one, or raise --memory"
            );
        }
        let _room = self.queue.reserve(needed);
        Ok(check.finish()?)
    }

    /// Waits until the memory to condition a forecast is free, unless that is little, and sets it
    /// aside.
    pub fn admit_forecast(&self, needed: u64) -> Result<Option<Reservation>> {
        if needed <= SMALL_FORECAST {
            return Ok(None);
        }
        if needed > self.capacity.memory {
            let (needed, most) = (memory::shown(needed), memory::shown(self.capacity.memory));
            refuse!(
                Code::NotEnoughMemory,
                "conditioning the forecast needs about {needed} of memory, and the server has \
                 {most}; send it as several smaller forecasts, or raise --memory"
            );
        }
        Ok(Some(self.queue.reserve(needed)))
    }

    /// How far its worker has come, if the analysis is running.
    pub fn progress(&self, job: &JobId, analysis: &Analysis) -> Option<Progress> {
        (analysis.status == Status::Queued).then(|| self.backlog.progress(job, analysis))?
    }

    /// Resolves once the store holds the job's end, or has no such job.
    pub async fn ended(&self, job: &JobId) {
        self.backlog.ended(job).await;
    }

    /// Brings up to date the metrics that only a cluster knows.
    pub fn measure(&self) {
        self.backlog.measure();
    }

    pub fn cancel(&self, job: &JobId) -> Result<Analysis> {
        self.store.cancel(job).inspect(|_| self.backlog.withdraw(job))
    }

    pub fn delete_session(&self, session: &str) -> Result<()> {
        self.store.delete_session(session)?.iter().for_each(|job| self.backlog.withdraw(job));
        Ok(())
    }

    /// Starts no more jobs and gives the running ones `grace` to end. The rest stay queued in the
    /// store, for the next start or another process.
    pub fn drain(&self, grace: Duration) {
        self.backlog.close();
        self.queue.close(grace);
        for worker in lock(&self.workers).drain(..) {
            // A worker catches its jobs' panics, and has none of its own to report.
            let _ = worker.join();
        }
        self.backlog.hand_back();
    }
}

fn check_memory(needed: u64, most: u64) -> Result<()> {
    if needed > most {
        refuse!(
            Code::NotEnoughMemory,
            "the analysis needs about {} of memory, and the server has {} for analyses; use enkf, \
             which streams the parameters, or fewer observations, or raise --memory",
            memory::shown(needed),
            memory::shown(most)
        );
    }
    Ok(())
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
