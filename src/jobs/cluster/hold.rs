//! Holds one job for this process: renews its lease, tells its progress, and hears of its end.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::{AckKind, Message};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::census::Holder;
use super::{Inbox, RECHECK, WorkQueue, subjects};
use crate::jobs::Watch;
use crate::jobs::queue::Queue;
use crate::store::{Analysis, JobId, REQUEST_TIMEOUT, Result};

/// So that a lease outlasts several lost heartbeats.
const BEATS_PER_LEASE: u32 = 6;

/// The wait of a job that an outage has interrupted for the first time. It doubles each time.
const FIRST_DELAY: Duration = Duration::from_secs(2);

const LONGEST_DELAY: Duration = Duration::from_secs(300);

fn delay_after(outages: u32) -> Duration {
    LONGEST_DELAY.min(FIRST_DELAY * 2_u32.saturating_pow(outages.saturating_sub(1)))
}

pub(super) struct Hold {
    pub shared: Arc<WorkQueue>,
    pub local: Arc<Queue>,
    pub job: JobId,
    pub watch: Arc<Watch>,
    pub message: Message,
    pub lease: Duration,
}

/// An answer that is lost only has the message come again.
pub(super) async fn answer(message: &Message, kind: AckKind) {
    let _ = timeout(REQUEST_TIMEOUT, message.ack_with(kind)).await;
}

impl Hold {
    /// Holds the job until it or the process stops, and then lets go of `worker`.
    pub async fn keep(self, worker: impl Send, stopped: CancellationToken) {
        let Self { shared, job, message, .. } = &self;
        let mut questions = shared.listen(subjects::holder(job)).await;
        let mut census = shared.listen(subjects::CENSUS.into()).await;
        let record = tokio::select! {
            record = self.see_out(worker, &mut questions, &stopped) => record,
            never = self.answer_census(&mut census) => match never {},
        };
        census.close().await;
        // NATS honours a late answer too, so only the record may say that the job is over.
        if matches!(record, Ok(None)) {
            answer(message, AckKind::Ack).await;
            shared.announce(subjects::ended(job), String::new()).await;
            // Whoever read the record just before its end must not take the job for queued again.
            stopped.run_until_cancelled(timeout(RECHECK, self.tell_progress(&mut questions))).await;
        } else {
            questions.close().await;
            let delay = delay_after(record.ok().flatten().map_or(0, |analysis| analysis.outages));
            answer(message, AckKind::Nak(Some(delay).filter(|_| !self.local.is_closed()))).await;
        }
    }

    /// Waits until this process is done with the job. Returns its record, unless it has ended.
    async fn see_out(
        &self,
        worker: impl Send,
        questions: &mut Inbox,
        stopped: &CancellationToken,
    ) -> Result<Option<Analysis>> {
        tokio::select! {
            () = self.watch.ended() => {}
            () = stopped.cancelled() => {}
            // It was cancelled or deleted, or another worker was first.
            () = self.shared.ended(&self.job) => self.local.withdraw(&self.job),
            () = self.beat() => {}
            () = self.tell_progress(questions) => {}
        }
        drop(worker);
        self.shared.unfinished(&self.job).await
    }

    async fn answer_census(&self, census: &mut Inbox) -> Infallible {
        loop {
            if let Some(asker) = census.next().await.reply {
                let (token, running) = (subjects::token(&self.job), self.watch.current().is_some());
                let answer = serde_json::json!(Holder { token, running }).to_string();
                self.shared.announce(asker.into_string(), answer).await;
            }
        }
    }

    async fn beat(&self) {
        loop {
            sleep(self.lease / BEATS_PER_LEASE).await;
            answer(&self.message, AckKind::Progress).await;
        }
    }

    async fn tell_progress(&self, questions: &mut Inbox) {
        loop {
            if let Some(asker) = questions.next().await.reply {
                let progress = serde_json::json!(self.watch.current()).to_string();
                self.shared.announce(asker.into_string(), progress).await;
            }
        }
    }
}
