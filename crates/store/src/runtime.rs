//! Async clients, behind calls that block.

use std::io;

use tokio::runtime::{Builder, Handle};

/// A runtime of the client's own, since the service's threads may all be waiting for that client.
pub struct Runtime(Option<tokio::runtime::Runtime>);

impl Runtime {
    /// One with no threads, which runs only while a caller waits.
    pub(super) fn on_caller(name: &str) -> io::Result<Self> {
        Ok(Self(Some(Builder::new_current_thread().thread_name(name).build()?)))
    }

    /// One that keeps connections alive between calls.
    pub(super) fn in_background(name: &str, threads: usize) -> io::Result<Self> {
        let mut builder = Builder::new_multi_thread();
        Ok(Self(Some(builder.worker_threads(threads).thread_name(name).enable_all().build()?)))
    }

    pub fn wait<T>(&self, call: impl Future<Output = T>) -> T {
        self.inner().block_on(call)
    }

    pub fn handle(&self) -> &Handle {
        self.inner().handle()
    }

    fn inner(&self) -> &tokio::runtime::Runtime {
        self.0.as_ref().expect("it runs until it is dropped")
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // The last owner may be an async task, which must not block.
        self.0.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}
