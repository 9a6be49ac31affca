//! One worker: takes a job, runs it on its own threads, and records how it ended.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use assimilo_numeric::memory::release_freed;
use metrics::{counter, histogram};

use super::queue::{Queue, Ticket};
use super::sink::StoreSink;
use super::{Watch, contained, no_thread, thread_pool};
use crate::analysis::diagnostics::{self, Recorder};
use crate::analysis::{self, Monitor};
use crate::model::{Fault, RowSource, fail};
use crate::store::{
    Attempt, Code, Error, JobId, Loaded, Products, Request, Result, Status, Store, refuse,
};

/// How often a job may take the process down before it is failed.
const ATTEMPTS: u32 = 3;

/// How often an outage may cost a job its attempt before it is failed.
const OUTAGES: u32 = 10;

/// A cancelled job keeps its worker for at least this long, and at most twice as long.
const CANCEL_GRACE: Duration = Duration::from_millis(250);

/// About what an analysis is estimated to need for each value of its ensemble.
const ESTIMATED_BYTES_A_VALUE: usize = 16;

pub(super) fn spawn(
    number: usize,
    threads: usize,
    store: Arc<Store>,
    queue: Arc<Queue>,
) -> Result<JoinHandle<()>> {
    // In a shared pool, a thread that waits within one job would steal the whole of another.
    let new_pool = move || thread_pool(format!("analysis-{number}"), threads);
    let mut pool = new_pool()?;
    let work = move || {
        while let Some(ticket) = queue.take() {
            let ((running, end), watch) = (mpsc::channel(), ticket.watch.clone());
            let (store, own_queue) = (store.clone(), queue.clone());
            pool.spawn(move || {
                see_through(&store, &ticket);
                // Another worker's threads cannot use what these have freed.
                release_freed(ticket.memory as usize / ESTIMATED_BYTES_A_VALUE);
                own_queue.finish(ticket);
                drop(running);
            });
            // The old threads end with the job, whose memory stays set aside until then.
            while lingers(&end, &watch, &queue) {
                if let Ok(fresh) = new_pool() {
                    pool = fresh;
                    break;
                }
            }
        }
    };
    std::thread::Builder::new().name(format!("worker-{number}")).spawn(work).map_err(no_thread)
}

/// Waits for a job to end. Returns `true` if it was cancelled and goes on, as it does within one
/// call to a library. A shutdown waits for that too, so that the attempt is taken back.
fn lingers(end: &Receiver<()>, watch: &Watch, queue: &Queue) -> bool {
    loop {
        let cancelled = watch.cancelled() && !queue.is_closed();
        match end.recv_timeout(CANCEL_GRACE) {
            Err(RecvTimeoutError::Timeout) if cancelled => return true,
            Err(RecvTimeoutError::Timeout) => {}
            _ => return false,
        }
    }
}

fn see_through(store: &Store, Ticket { job, watch, .. }: &Ticket) {
    let _span = tracing::info_span!("job", job = job.id, session = job.session).entered();
    let start = Instant::now();
    let mut begun = None;
    let status = match contained(|| attempt(store, job, watch, &mut begun)) {
        Ok(status) => status,
        Err(error) if watch.cancelled() => postpone(store, job, begun, &error),
        Err(error) if error.is_transient() => {
            match one_outage_too_many(store, job, begun, &error) {
                Some(error) => record_failure(store, job, begun, watch, &error),
                None => postpone(store, job, begun, &error),
            }
        }
        Err(error) => record_failure(store, job, begun, watch, &error),
    };
    let (status, seconds) = (status.name(), start.elapsed().as_secs_f64());
    tracing::info!(status, seconds, "worker done");
    counter!("assimilo_jobs_total", "status" => status).increment(1);
    histogram!("assimilo_job_seconds").record(seconds);
    for phase in watch.costs() {
        histogram!("assimilo_phase_seconds", "phase" => phase.name).record(phase.seconds);
    }
}

fn attempt(
    store: &Store,
    job: &JobId,
    watch: &Watch,
    begun: &mut Option<Attempt>,
) -> Result<Status> {
    let Some((analysis, inputs)) = store.begin(job)? else { return Ok(Status::Cancelled) };
    *begun = Some(analysis.attempt());
    tracing::info!(attempt = analysis.attempts, "analysis begun");
    if analysis.attempts > ATTEMPTS {
        refuse!(
            Code::Crashed,
            "its process died or was cut off {ATTEMPTS} times during this analysis, most likely for \
             lack of memory; see its log, and lower --memory or choose a cheaper method"
        );
    }
    watch.progress("read the inputs", 0.0);
    #[cfg(debug_assertions)]
    inject_fault(&analysis.request.posterior, watch)?;
    let products = compute(store, &analysis.request, inputs.load()?, watch)?;
    store.succeed(job, products, watch.costs())
}

fn compute(
    store: &Store,
    request: &Request,
    mut inputs: Loaded,
    watch: &Watch,
) -> Result<Products> {
    for parameters in &mut inputs.parameters {
        let rows = parameters.shape().0 as f64;
        parameters.gather(store, |row| {
            watch.progress("gather the members", row as f64 / rows);
            if watch.cancelled() {
                fail!(Cancelled, "the analysis was cancelled");
            }
            Ok(())
        })?;
    }
    let patience = watch.patience();
    let mut sink = StoreSink::new(store, patience.clone());
    let problem = inputs.problem();
    let mut recorder = Recorder::new(&problem, &mut sink);
    let outcome = analysis::run(&problem, &request.settings, &mut recorder, watch)?;
    watch.progress("diagnose", 0.0);
    let findings = recorder.finish(&outcome, &request.settings)?;
    let summary = serde_json::json!(findings.prior_summary(&outcome.record)).to_string();
    watch.progress("store the results", 0.0);
    // The members go first: any earlier sync would have to wait for them anyway.
    let arrays = sink.finish()?;
    let draft = |bytes: &[u8]| patience.outlast(|| store.draft(bytes));
    let attachments = vec![
        (diagnostics::FINDINGS.into(), draft(&findings.to_bytes())?),
        (diagnostics::PRIOR_SUMMARY.into(), draft(summary.as_bytes())?),
    ];
    let fitted = Some(&outcome.fitted).filter(|fitted| !fitted.vectors.is_empty());
    let fitted =
        fitted.map(|fitted| patience.outlast(|| store.draft_vectors(fitted))).transpose()?;
    Ok(Products { arrays, record: outcome.record, fitted, attachments })
}

/// Counts an outage, and returns the error that the job ends with if it has had too many. While
/// the records are out of reach too, the attempt stays counted, which also has its limit.
fn one_outage_too_many(
    store: &Store,
    job: &JobId,
    begun: Option<Attempt>,
    cause: &Error,
) -> Option<Error> {
    let outages = store.count_outage(job, begun?).ok().filter(|&outages| outages >= OUTAGES)?;
    let detail = format!(
        "outages ended {outages} attempts at this analysis; submit it again once the cluster is \
         well. The last: {cause}"
    );
    Some(Error::new(cause.code, detail))
}

/// Leaves a job that was stopped, or that lost its store, for a later attempt.
fn postpone(store: &Store, job: &JobId, begun: Option<Attempt>, cause: &Error) -> Status {
    if cause.is_transient() {
        tracing::warn!(error = cause.detail, "analysis put off");
    }
    match begun.map(|attempt| store.postpone(job, attempt)) {
        Some(Ok(status)) => status,
        _ if cause.is_transient() => Status::Queued,
        _ => Status::Cancelled,
    }
}

/// Keeps trying while the disk is full, since a job must never be left neither running nor ended.
fn record_failure(
    store: &Store,
    job: &JobId,
    begun: Option<Attempt>,
    watch: &Watch,
    error: &Error,
) -> Status {
    tracing::warn!(error = error.detail, "analysis failed");
    loop {
        match store.fail(job, begun, error, &watch.costs()) {
            Ok(status) => return status,
            Err(error) if error.code == Code::NotFound => return Status::Cancelled,
            Err(error) if error.code == Fault::StorageFull.into() && !watch.cancelled() => {
                std::thread::sleep(Duration::from_millis(500));
            }
            Err(error) => {
                tracing::error!(
                    error = error.detail,
                    "the failure cannot be stored, so the analysis stays queued"
                );
                return Status::Queued;
            }
        }
    }
}

/// Lets tests of a debug build make a job fail in ways that no input should. A stall ends on a
/// cancel unless it is deaf, and once there is a file of the name that the variable holds.
#[cfg(debug_assertions)]
fn inject_fault(posterior: &str, watch: &Watch) -> Result<()> {
    let Some(release) = std::env::var_os("ASSIMILO_TEST_FAULTS") else { return Ok(()) };
    for fault in posterior.split('-') {
        match fault {
            "panic" => panic!("an injected panic"),
            "outage" => refuse!(Fault::Unavailable, "an injected outage"),
            "exit" => std::process::exit(70),
            "stall" | "deaf" => {
                let heeds = || fault == "stall" && watch.cancelled();
                while !heeds() && !std::path::Path::new(&release).exists() {
                    std::thread::sleep(Duration::from_millis(2));
                }
            }
            _ => {}
        }
    }
    Ok(())
}
