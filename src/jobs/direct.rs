//! Small analyses that are answered within their request, past the queue and the store.

use std::sync::Arc;

use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use super::{contained, thread_pool};
use crate::analysis::Monitor;
use crate::store::{Code, Error, Result};

pub(crate) struct Direct {
    pool: rayon::ThreadPool,
    turns: Arc<Semaphore>,
}

/// Cancels the work once nobody waits for it.
struct Caller(CancellationToken);

impl Monitor for Caller {
    fn progress(&self, _: &'static str, _: f64) {}

    fn cancelled(&self) -> bool {
        self.0.is_cancelled()
    }
}

impl Direct {
    pub fn new(threads: usize) -> Result<Self> {
        Ok(Self {
            pool: thread_pool("direct".into(), threads)?,
            turns: Semaphore::new(threads).into(),
        })
    }

    /// Runs `work` off the async threads, with at most one piece of work for each thread.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Monitor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.turns.clone().acquire_owned().await;
        let (caller, (reply, answer)) = (Caller(CancellationToken::new()), oneshot::channel());
        let _gone = caller.0.clone().drop_guard();
        self.pool.spawn(move || {
            let _ = reply.send(contained(|| work(&caller)));
            drop(turn);
        });
        answer.await.map_err(|_| Error::new(Code::Internal, "the analysis gave no answer"))?
    }
}
