//! The queue that the processes of a cluster share: a work queue in JetStream.
//!
//! A message only says that a job may need a worker; the job's record is the truth. So a message
//! that comes twice or late does no harm, and one that is lost is made again from the records.

mod census;
mod hold;
mod intake;
mod member;
mod subjects;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, RetentionPolicy, Stream};
use async_nats::{Request, Subscriber};
use futures_util::StreamExt;
pub(super) use member::Member;
use subjects::Class;
use tokio::time::timeout;

use super::Progress;
use crate::store::{Analysis, Code, Deadline, Error, JobId, Nats, Result, Store};

/// News of a job's end can be lost with a connection, so its record is also read this often.
const RECHECK: Duration = Duration::from_secs(2);

/// A worker that takes longer to answer is taken to be gone.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct WorkQueue {
    store: Arc<Store>,
    nats: Arc<Nats>,
    stream: Stream,
}

impl WorkQueue {
    pub fn open(store: Arc<Store>, nats: Arc<Nats>) -> Result<Arc<Self>> {
        let open = || nats.jetstream.get_or_create_stream(Self::config(&nats));
        let stream = nats.runtime.wait(Deadline::of_start().retry(open))?;
        Ok(Arc::new(Self { store, nats, stream }))
    }

    fn config(nats: &Nats) -> stream::Config {
        stream::Config {
            name: subjects::STREAM.into(),
            subjects: vec![subjects::ALL_JOBS.into()],
            retention: RetentionPolicy::WorkQueue,
            num_replicas: nats.replicas,
            ..stream::Config::default()
        }
    }

    /// Adds a job, unless it is there already.
    fn offer(&self, job: &JobId, memory: u64) {
        let publish = || async {
            let payload = serde_json::json!(job).to_string().into();
            let message =
                PublishMessage::build().payload(payload).expected_last_subject_sequence(0);
            let subject = Class::of(memory).job(job);
            match self.nats.jetstream.send_publish(subject, message).await?.await {
                Err(error) if error.kind() != PublishErrorKind::WrongLastSequence => Err(error),
                _ => Ok(()),
            }
        };
        self.nats.runtime.wait(async {
            match Deadline::of_call().retry(publish).await {
                Ok(()) => self.announce(subjects::WAKE.into(), String::new()).await,
                Err(error) => tracing::warn!(job = job.id, %error, "the job will be offered later"),
            }
        });
    }

    /// Forgets a job that the store has ended, and tells its worker and those who wait for it.
    fn withdraw(&self, job: &JobId) {
        self.nats.runtime.wait(async {
            self.announce(subjects::ended(job), String::new()).await;
            // If this fails, the worker that gets the message drops it.
            let purge =
                || self.stream.purge().filter(subjects::job_in_any_class(job)).into_future();
            let _ = Deadline::now().retry(purge).await;
        });
    }

    /// `None` if no worker answers for the job, and `Some(None)` if its worker has not begun.
    async fn ask_holder(&self, job: &JobId) -> Option<Option<Progress>> {
        let request = self.nats.client.send_request(subjects::holder(job), Request::new());
        let reply = timeout(HOLDER_TIMEOUT, request).await.ok()?.ok()?;
        serde_json::from_slice(&reply.payload).ok()
    }

    /// Resolves once the job's record has ended, or is gone.
    async fn ended(&self, job: &JobId) {
        let mut news = self.listen(subjects::ended(job)).await;
        // After an error the job may still be running.
        while !matches!(self.unfinished(job).await, Ok(None)) {
            let _ = timeout(RECHECK, news.next()).await;
        }
    }

    /// The job's record, unless it has ended or is gone.
    async fn unfinished(&self, job: &JobId) -> Result<Option<Analysis>> {
        let (store, job) = (self.store.clone(), job.clone());
        let read = move || store.read(&job.session, |scope| scope.analysis(&job.id));
        match tokio::task::spawn_blocking(read).await {
            Ok(Err(error)) if error.code == Code::NotFound => Ok(None),
            Ok(analysis) => Ok(Some(analysis?).filter(|analysis| !analysis.status.has_ended())),
            Err(error) => Err(Error::new(Code::Internal, error.to_string())),
        }
    }

    /// Sends news that may get lost.
    async fn announce(&self, subject: String, text: String) {
        let _ = timeout(HOLDER_TIMEOUT, self.nats.client.publish(subject, text.into())).await;
    }

    async fn listen(&self, subject: String) -> Inbox {
        Inbox(self.nats.client.subscribe(subject).await.ok())
    }
}

/// A subscription that falls silent once the client has closed, so that no loop over it spins.
struct Inbox(Option<Subscriber>);

impl Inbox {
    async fn next(&mut self) -> async_nats::Message {
        if let Some(subscriber) = &mut self.0
            && let Some(message) = subscriber.next().await
        {
            return message;
        }
        std::future::pending().await
    }

    /// Returns once the order to stop is on its way to NATS, ahead of whatever is sent next.
    async fn close(self) {
        if let Some(mut subscriber) = self.0 {
            let _ = timeout(HOLDER_TIMEOUT, subscriber.unsubscribe()).await;
        }
    }
}
