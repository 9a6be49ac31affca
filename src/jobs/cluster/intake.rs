//! Takes jobs from the shared queue for this process's workers, one for each that is free.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::{AckKind, Message};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::WorkQueue;
use super::hold::{Hold, answer};
use super::subjects::{self, Class};
use super::upkeep::ROLL_CALL;
use crate::jobs::queue::Queue;
use crate::jobs::{Capacity, Watch};
use crate::store::{Deadline, JobId, REQUEST_TIMEOUT, Result};

/// No news tells of a job whose worker died, so an idle worker also asks this often.
const POLL: Duration = Duration::from_secs(1);

/// How long a job that this worker cannot take waits, before it is offered to the next.
const PASS_ON: Duration = Duration::from_secs(2);

/// Between half of [`POLL`] and all of it. Workers that the same news woke would otherwise ask in
/// the same order for ever, and one that is too small for a job could be offered it every time.
fn poll_interval() -> Duration {
    POLL.mul_f64(0.5 + 0.5 * rand::random::<f64>())
}

pub(super) struct Intake {
    shared: Arc<WorkQueue>,
    local: Arc<Queue>,
    capacity: Capacity,
    closing: CancellationToken,
    /// Cancelled once the workers have stopped.
    stopped: CancellationToken,
    tasks: TaskTracker,
}

/// The consumer of one class, which is made again after any error.
struct Source(Class, Option<PullConsumer>);

impl Intake {
    pub fn start(shared: Arc<WorkQueue>, local: Arc<Queue>, capacity: Capacity) -> Arc<Self> {
        let (closing, stopped, tasks) = Default::default();
        let intake = Arc::new(Self { shared, local, capacity, closing, stopped, tasks });
        let own = intake.clone();
        let work = async move {
            let both = async { tokio::join!(own.take_jobs(), own.answer_roll_call()) };
            own.closing.run_until_cancelled(both).await;
        };
        intake.tasks.spawn_on(work, intake.shared.nats.runtime.handle());
        intake
    }

    /// Takes no more jobs.
    pub fn close(&self) {
        self.closing.cancel();
    }

    /// Gives the jobs that the stopped workers did not end to other processes.
    pub fn hand_back(&self) {
        self.stopped.cancel();
        self.tasks.close();
        let nats = &self.shared.nats;
        // Past that, their leases run out.
        let _ = nats.runtime.wait(async {
            let done = self.tasks.wait().then(|()| nats.client.flush());
            timeout(2 * REQUEST_TIMEOUT, done).await
        });
    }

    async fn answer_roll_call(&self) {
        loop {
            self.shared.announce(subjects::WORKERS.into(), self.capacity.memory.to_string()).await;
            sleep(ROLL_CALL).await;
        }
    }

    async fn take_jobs(&self) {
        let free = Arc::new(Semaphore::new(self.capacity.workers));
        let mut wake = self.shared.listen(subjects::WAKE.into()).await;
        let mut sources: Vec<_> =
            Class::up_to(self.capacity.memory).map(|c| Source(c, None)).collect();
        loop {
            let worker = free.clone().acquire_owned().await;
            // A job that waits for memory here is better left to another process.
            while self.local.waiting() > 0 {
                sleep(Duration::from_millis(5)).await;
            }
            let Some(message) = self.next_message(&mut sources).await else {
                let _ = timeout(poll_interval(), wake.next()).await;
                // One look at the queue answers all the news so far.
                while wake.next().now_or_never().is_some() {}
                continue;
            };
            if let Some((job, watch)) = self.admit(&message).await {
                let (shared, local) = (self.shared.clone(), self.local.clone());
                let hold = Hold { shared, local, job, watch, message, lease: self.capacity.lease };
                self.tasks.spawn(hold.keep(worker, self.stopped.clone()));
            }
        }
    }

    /// The classes take turns, so that none starves another.
    async fn next_message(&self, sources: &mut [Source]) -> Option<Message> {
        for _ in 0..sources.len() {
            sources.rotate_left(1);
            match self.fetch(&mut sources[0]).await {
                Ok(None) => {}
                Ok(message) => return message,
                Err(error) => tracing::warn!(error = error.detail, "cannot ask for a job"),
            }
        }
        None
    }

    async fn fetch(&self, Source(class, known): &mut Source) -> Result<Option<Message>> {
        let config = pull::Config {
            durable_name: Some(class.consumer()),
            filter_subject: class.jobs(),
            ack_policy: AckPolicy::Explicit,
            ack_wait: self.capacity.lease,
            // The record counts a job's attempts; NATS would count each refusal as one.
            max_deliver: -1,
            max_ack_pending: -1,
            ..pull::Config::default()
        };
        let create = || self.shared.stream.create_consumer(config.clone());
        let consumer = match known.take() {
            Some(consumer) => consumer,
            None => Deadline::now().retry(create).await?,
        };
        let fetch = || async {
            consumer.fetch().max_messages(1).messages().await?.next().await.transpose()
        };
        let message = Deadline::now().retry(fetch).await?;
        *known = Some(consumer);
        Ok(message)
    }

    /// Hands the job to a worker, or else says what is to become of its message.
    async fn admit(&self, message: &Message) -> Option<(JobId, Arc<Watch>)> {
        let Ok(job) = serde_json::from_slice::<JobId>(&message.payload) else {
            tracing::error!(subject = %message.subject, "dropping a message that names no job");
            answer(message, AckKind::Term).await;
            return None;
        };
        let verdict = match self.shared.unfinished(&job).await {
            Ok(None) => AckKind::Ack,
            Ok(Some(analysis)) if analysis.memory > self.capacity.memory => {
                AckKind::Nak(Some(PASS_ON))
            }
            Ok(Some(analysis)) => {
                // After an outage of NATS every lease has run out, though no worker has gone.
                let held = self.local.watch(&job).is_some()
                    || analysis.started.is_some() && self.shared.ask_holder(&job).await.is_some();
                return (!held).then(|| (job.clone(), self.local.push(job, &analysis)));
            }
            Err(error) => {
                tracing::warn!(job = job.id, error = error.detail, "cannot read a job");
                AckKind::Nak(Some(PASS_ON))
            }
        };
        answer(message, verdict).await;
        None
    }
}
