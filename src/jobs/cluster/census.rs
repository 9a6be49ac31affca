//! Counts the jobs that wait.
//!
//! NATS cannot: it has a job as pending an ack from its first delivery on, also once it has been
//! handed back or its worker has died. So the workers are asked which jobs they run.

use std::collections::HashSet;

use async_nats::jetstream::consumer;
use futures_util::TryStreamExt;
use tokio::time::timeout;

use super::{HOLDER_TIMEOUT, WorkQueue, subjects};
use crate::store::{Deadline, Result};

impl WorkQueue {
    pub(super) async fn waiting(&self, deadline: Deadline) -> Result<usize> {
        let (all, delivered) = (self.messages(deadline).await?, self.delivered(deadline).await?);
        Ok(all.saturating_sub(self.running(delivered).await))
    }

    /// Whether at least `count` jobs wait. It asks no further than it must.
    pub(super) async fn has_waiting(&self, count: usize, deadline: Deadline) -> Result<bool> {
        let Some(spare) = self.messages(deadline).await?.checked_sub(count) else {
            return Ok(false);
        };
        let delivered = self.delivered(deadline).await?;
        Ok(delivered <= spare || self.running(delivered).await <= spare)
    }

    async fn messages(&self, deadline: Deadline) -> Result<usize> {
        Ok(deadline.retry(|| self.stream.get_info()).await?.state.messages as usize)
    }

    async fn delivered(&self, deadline: Deadline) -> Result<usize> {
        let add = async |sum: usize, class: consumer::Info| Ok(sum + class.num_ack_pending);
        deadline.retry(|| self.stream.consumers().try_fold(0, add)).await
    }

    /// Waits for the holder of each `delivered` job, or until the silent ones count as gone.
    async fn running(&self, delivered: usize) -> usize {
        if delivered == 0 {
            return 0;
        }
        let (client, mut holders) = (&self.nats.client, HashSet::new());
        let ask = async {
            let inbox = client.new_inbox();
            let mut replies = self.listen(inbox.clone()).await;
            client.publish_with_reply(subjects::CENSUS, inbox, "".into()).await.ok()?;
            while holders.len() < delivered {
                // With no holder at all, NATS itself answers, and with nothing.
                let reply = serde_json::from_slice::<Holder>(&replies.next().await.payload);
                holders.insert(reply.ok()?);
            }
            Some(())
        };
        let _ = timeout(HOLDER_TIMEOUT, ask).await;
        holders.iter().filter(|holder| holder.running).count()
    }
}

/// A worker's answer for one job.
#[derive(PartialEq, Eq, Hash, serde::Deserialize, serde::Serialize)]
pub(super) struct Holder {
    pub token: String,
    /// It may still be waiting for memory.
    pub running: bool,
}
