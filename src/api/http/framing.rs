//! Gives a length to replies over HTTP/1.0, which many proxies still speak.
//!
//! That version has no chunks, so a reply of unknown length ends with its connection, and a broken
//! one would look whole. Such a reply is first written to a file. One that outgrows the limits here
//! goes on as a stream, and only the reset of its connection tells of a break.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{Method, Version, header};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use crate::api::{App, Problem, Reply};
use crate::model;

/// Well within the minute that nginx waits for a reply to begin.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

const MOST_BYTES: u64 = 1 << 30;

const READ_BYTES: u64 = 1 << 20;

pub(in crate::api) async fn measure(app: App, request: Request, next: Next) -> Reply {
    let has_no_chunks = request.version() < Version::HTTP_11 && request.method() != Method::HEAD;
    let response = next.run(request).await;
    let has_length = response.headers().contains_key(header::CONTENT_LENGTH)
        || response.body().size_hint().exact().is_some();
    if has_length || !has_no_chunks {
        return Ok(response);
    }
    // Downloads must still work on a full disk.
    let file = app.blocking(|service| Ok(tempfile::tempfile_in(service.store.scratch()).ok()));
    let Some(file) = file.await? else { return Ok(response) };

    let (mut head, body) = response.into_parts();
    let (mut spool, mut rest) = (Spool { file: file.into(), bytes: 0 }, body.into_data_stream());
    let deadline = Instant::now() + LONGEST_WAIT;
    let unwritten = loop {
        let Ok(next) = timeout_at(deadline, rest.next()).await else { break None };
        let Some(chunk) = next.transpose().map_err(|error| problem(&error))? else {
            head.headers.insert(header::CONTENT_LENGTH, spool.bytes.into());
            return Ok(Response::from_parts(head, Body::from_stream(spool.replay())));
        };
        let within_limits = spool.bytes < MOST_BYTES && Instant::now() < deadline;
        if !within_limits || spool.push(chunk.clone()).await.is_err() {
            break Some(Ok(chunk));
        }
    };
    let all = spool.replay().chain(stream::iter(unwritten)).chain(rest.map_err(io::Error::other));
    Ok(Response::from_parts(head, Body::from_stream(all)))
}

/// What broke a body off.
fn problem(error: &(dyn std::error::Error + 'static)) -> Problem {
    let mut chain = std::iter::successors(Some(error), |error| error.source());
    let cause = chain.find_map(|error| error.downcast_ref::<io::Error>()?.get_ref());
    let known = cause.and_then(|cause| cause.downcast_ref::<model::Error>());
    known.cloned().map_or_else(Problem::bug, Problem::from)
}

struct Spool {
    file: Arc<File>,
    bytes: u64,
}

impl Spool {
    async fn push(&mut self, chunk: Bytes) -> io::Result<()> {
        let (file, start, length) = (self.file.clone(), self.bytes, chunk.len() as u64);
        spawn_blocking(move || file.write_all_at(&chunk, start)).await??;
        self.bytes += length;
        Ok(())
    }

    fn replay(self) -> impl Stream<Item = io::Result<Bytes>> + Send {
        let Self { file, bytes } = self;
        stream::iter((0..bytes).step_by(READ_BYTES as usize)).then(move |start| {
            let (file, length) = (file.clone(), READ_BYTES.min(bytes - start) as usize);
            let read = spawn_blocking(move || {
                let mut chunk = vec![0; length];
                file.read_exact_at(&mut chunk, start).map(|()| Bytes::from(chunk))
            });
            async { read.await? }
        })
    }
}
