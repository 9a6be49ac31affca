//! Accepts analyses and runs them on a bounded pool of workers.
//!
//! The store holds the truth about every job. The queue only decides who runs what and when, and
//! is filled again from the store at each start; in a cluster, from the queue that all processes
//! share. A job can safely run twice.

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

use cluster::{Intake, Upkeep, WorkQueue};
pub(crate) use direct::Direct;
use queue::{Queue, Reservation};
pub(crate) use watch::Progress;
use watch::Watch;

use crate::analysis;
use crate::model::{Sparse, sparse};
use crate::store::{
    Analysis, Code, Deadline, Error, JobId, Request, Result, Status, Store, refuse,
};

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
    /// How long a cluster leaves a job with a worker that has fallen silent.
    pub lease: Duration,
}

/// Which analyses a process accepts.
#[derive(Clone, Copy, Debug, Default)]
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
    admission: Admission,
    cluster: Option<Cluster>,
    workers: Mutex<Vec<JoinHandle<()>>>,
    large_check: Mutex<()>,
}

/// This process's part in a cluster.
struct Cluster {
    shared: Arc<WorkQueue>,
    /// If it has workers.
    intake: Option<Arc<Intake>>,
    /// If it is a front end.
    upkeep: Option<Arc<Upkeep>>,
}

impl Jobs {
    /// Starts the workers on whatever is unfinished. With no `admission`, nothing is accepted.
    pub fn start(
        store: Arc<Store>,
        capacity: Capacity,
        admission: Option<Admission>,
    ) -> Result<Self> {
        let queue = Arc::new(Queue::new(capacity.memory));
        let cluster = match store.nats() {
            Some(nats) => {
                let shared = WorkQueue::open(store.clone(), nats.clone())?;
                let upkeep = admission.map(|_| Upkeep::start(&shared)).transpose()?;
                let intake = || Intake::start(shared.clone(), queue.clone(), capacity);
                Some(Cluster { intake: (capacity.workers > 0).then(intake), upkeep, shared })
            }
            None => resume(&store, &queue).map(|()| None)?,
        };
        let workers = (0..capacity.workers)
            .map(|number| worker::spawn(number, capacity.threads, store.clone(), queue.clone()))
            .collect::<Result<Vec<_>>>()?;
        let (admission, workers) = (admission.unwrap_or_default(), workers.into());
        Ok(Self {
            store,
            queue,
            capacity,
            admission,
            cluster,
            workers,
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
        self.most_memory().map_or(Ok(()), |most| check_memory(memory, most))?;
        let (analysis, new) = self.store.accept(session, request, (&inputs, memory))?;
        if new {
            tracing::info!(job = analysis.id, session, memory, "analysis accepted");
            let job = JobId { session: session.into(), id: analysis.id.clone() };
            match &self.cluster {
                Some(cluster) => cluster.shared.offer(&job, memory),
                None => drop(self.queue.push(job, &analysis)),
            }
        }
        Ok(analysis)
    }

    fn check_room(&self) -> Result<()> {
        let most = self.admission.queue;
        let waiting = match &self.cluster {
            Some(cluster) => cluster.shared.waiting(most, Deadline::of_call())?,
            None => self.queue.waiting(),
        };
        if waiting >= most {
            refuse!(Code::QueueFull, "{most} analyses are waiting already; try again later");
        }
        Ok(())
    }

    /// `None` in a cluster whose workers are not known yet. The job then waits for one that fits.
    fn most_memory(&self) -> Option<u64> {
        let Some(cluster) = &self.cluster else { return Some(self.capacity.memory) };
        self.admission.memory.or_else(|| cluster.upkeep.as_ref()?.largest_worker())
    }

    /// Waits for the memory that checking a precision or a covariance takes, unless that is little.
    pub fn room_to_check(&self, matrix: &Sparse) -> Result<Option<Reservation<'_>>> {
        let (needed, most) = (sparse::memory_to_check(matrix), self.capacity.memory);
        if needed <= LARGE_INPUTS {
            return Ok(None);
        }
        if needed > most {
            let (needed, most) = (memory::shown(needed), memory::shown(most));
            refuse!(
                Code::NotEnoughMemory,
                "checking that the matrix is positive definite needs about {needed} of memory, and \
                 the server has {most}; send a sparser one, or raise --memory"
            );
        }
        Ok(Some(self.queue.reserve(needed)))
    }

    /// How far its worker has come, if the analysis is running.
    pub fn progress(&self, job: &JobId, analysis: &Analysis) -> Option<Progress> {
        match &self.cluster {
            _ if analysis.status != Status::Queued => None,
            Some(cluster) => analysis.started.and_then(|_| cluster.shared.progress(job)),
            None => self.queue.watch(job)?.current(),
        }
    }

    /// Resolves once the store holds the job's end, or has no such job.
    pub async fn ended(&self, job: &JobId) {
        if let Some(cluster) = &self.cluster {
            cluster.shared.ended(job).await;
        } else if let Some(watch) = self.queue.watch(job) {
            watch.ended().await;
        }
    }

    /// Brings up to date the metrics that only NATS knows.
    pub fn measure(&self) {
        if let Some(Cluster { shared, upkeep: Some(_), .. }) = &self.cluster {
            let waiting = shared.waiting(0, Deadline::now()).map_or(f64::NAN, |count| count as f64);
            metrics::gauge!("assimilo_jobs_queued").set(waiting);
        }
    }

    pub fn cancel(&self, job: &JobId) -> Result<Analysis> {
        self.store.cancel(job).inspect(|_| self.withdraw(job))
    }

    pub fn delete_session(&self, session: &str) -> Result<()> {
        self.store.delete_session(session)?.iter().for_each(|job| self.withdraw(job));
        Ok(())
    }

    fn withdraw(&self, job: &JobId) {
        match &self.cluster {
            Some(cluster) => cluster.shared.withdraw(job),
            None => self.queue.withdraw(job),
        }
    }

    /// Starts no more jobs and gives the running ones `grace` to end. The rest stay queued in the
    /// store, for the next start or another process.
    pub fn drain(&self, grace: Duration) {
        let intake = self.cluster.as_ref().and_then(|cluster| cluster.intake.as_deref());
        intake.into_iter().for_each(Intake::close);
        self.queue.close(grace);
        for worker in lock(&self.workers).drain(..) {
            // A worker catches its jobs' panics, and has none of its own to report.
            let _ = worker.join();
        }
        intake.into_iter().for_each(Intake::hand_back);
    }
}

/// Queues whatever an earlier process left unfinished.
fn resume(store: &Store, queue: &Queue) -> Result<()> {
    for job in store.unfinished()? {
        match store.read(&job.session, |scope| scope.analysis(&job.id)) {
            Ok(analysis) => drop(queue.push(job, &analysis)),
            Err(error) => tracing::error!(job = job.id, %error, "cannot resume an analysis"),
        }
    }
    Ok(())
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
