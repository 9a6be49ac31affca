//! Request bodies, under limits on their size and on how slowly they may arrive.

use std::io::{self, Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use tokio::runtime::Handle;

use super::names::Query;
use crate::api::{Problem, Reply, Service};
use crate::formats::{Dialect, Format, Reader};
use crate::jobs::memory::shown;
use crate::model::Fault;
use crate::store::disk;

/// A client that averages fewer bytes a second than this runs out of time.
const SLOWEST_RATE: f64 = 4096.0;

/// How many large bodies are decoded in memory at once; the others wait.
pub(in crate::api) const LARGE_AT_ONCE: usize = 3;

const LARGE_BYTES: usize = 1 << 20;

/// Set once a request's body has been read to its end.
#[derive(Clone, Default)]
struct Finished(Arc<AtomicBool>);

/// A connection cannot be used again after a body that was left unread. This says so, lest the
/// client send its next request into the void.
pub(in crate::api) async fn close_if_unread(mut request: Request, next: Next) -> Response {
    let finished = Finished(Arc::new(request.body().is_end_stream().into()));
    request.extensions_mut().insert(finished.clone());
    let mut response = next.run(request).await;
    if !finished.0.load(Ordering::Relaxed) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// A body whose client is given a stock of time, which waiting drains and bytes refill.
pub(in crate::api) struct Paced {
    body: Body,
    /// Bytes that were looked at, and are still to be read.
    unread: Bytes,
    finished: Finished,
    limit: u64,
    received: u64,
    timeout: Duration,
    stock: Duration,
}

impl Paced {
    pub fn new(request: Request, limit: u64, service: &Service) -> Reply<Self> {
        if let Some(coding) = request.headers().get(header::CONTENT_ENCODING)
            && coding != "identity"
        {
            return Err(unsupported("send the body uncompressed, with no Content-Encoding".into()));
        }
        let timeout = service.limits.client_timeout;
        let finished = request.extensions().get().cloned().unwrap_or_default();
        let paced = Self {
            body: request.into_body(),
            unread: Bytes::new(),
            finished,
            limit,
            received: 0,
            timeout,
            stock: timeout,
        };
        paced.check_size(paced.body.size_hint().lower()).map(|()| paced)
    }

    fn check_size(&self, bytes: u64) -> Reply<()> {
        if bytes > self.limit {
            let detail = format!("the body is larger than the limit of {}", shown(self.limit));
            return Err(Problem::of(Fault::TooLarge, detail));
        }
        Ok(())
    }

    /// The next bytes, or `None` at the end.
    pub async fn next(&mut self) -> Reply<Option<Bytes>> {
        if !self.unread.is_empty() {
            return Ok(Some(std::mem::take(&mut self.unread)));
        }
        if self.finished.0.load(Ordering::Relaxed) {
            return Ok(None);
        }
        let start = Instant::now();
        let Ok(frame) = tokio::time::timeout(self.stock, self.body.frame()).await else {
            let detail = format!("the body stalled after {} bytes; send it again", self.received);
            return Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "too_slow", detail));
        };
        let Some(frame) = frame else {
            self.finished.0.store(true, Ordering::Relaxed);
            return Ok(None);
        };
        let broken = |_| Problem::of(Fault::Malformed, "the body was cut off; send it again");
        let bytes = frame.map_err(broken)?.into_data().unwrap_or_default();
        let earned = Duration::from_secs_f64(bytes.len() as f64 / SLOWEST_RATE);
        self.stock = (self.stock.saturating_sub(start.elapsed()) + earned).min(self.timeout);
        self.received += bytes.len() as u64;
        metrics::counter!("assimilo_received_bytes_total").increment(bytes.len() as u64);
        self.check_size(self.received).map(|()| Some(bytes))
    }

    /// The format that the first bytes show.
    async fn detect(&mut self) -> Reply<Format> {
        let mut start = Vec::new();
        while start.len() < Format::START_BYTES
            && let Some(bytes) = self.next().await?
        {
            start.extend_from_slice(&bytes);
        }
        self.unread = start.into();
        Ok(Format::detect(None, &self.unread[..self.unread.len().min(Format::START_BYTES)])?)
    }

    /// Hands the body to `work` on a thread that may block. If the body fails, that is the error.
    pub async fn read<T: Send + 'static>(
        self,
        service: &Arc<Service>,
        work: impl FnOnce(&Service, &mut dyn Read) -> Reply<T> + Send + 'static,
    ) -> Reply<T> {
        let mut input =
            Input { paced: self, runtime: Handle::current(), rest: Bytes::new(), failure: None };
        service
            .blocking(move |service| {
                work(service, &mut input).map_err(|problem| input.failure.unwrap_or(problem))
            })
            .await
    }
}

struct Input {
    paced: Paced,
    runtime: Handle,
    rest: Bytes,
    failure: Option<Problem>,
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty() {
            if self.failure.is_some() {
                return Err(io::Error::other("the body failed"));
            }
            match self.runtime.block_on(self.paced.next()) {
                Ok(Some(bytes)) => self.rest = bytes,
                Ok(None) => return Ok(0),
                Err(problem) => self.failure = Some(problem),
            }
        }
        let count = out.len().min(self.rest.len());
        self.rest.copy_to_slice(&mut out[..count]);
        Ok(count)
    }
}

pub(in crate::api) fn unsupported(detail: String) -> Problem {
    Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_media_type", detail)
}

pub(super) fn media_types(formats: &[Format]) -> String {
    formats.iter().map(|format| format.media_type()).collect::<Vec<_>>().join(", ")
}

/// The body's format, which must be one of `allowed`.
pub(super) fn format_of(headers: &HeaderMap, allowed: &[Format]) -> Reply<Format> {
    let stated = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    stated.and_then(Format::from_media_type).filter(|format| allowed.contains(format)).ok_or_else(
        || {
            let (stated, allowed) = (stated.unwrap_or("missing"), media_types(allowed));
            unsupported(format!("Content-Type is {stated}; this route takes {allowed}"))
        },
    )
}

/// The type of a file whose format is to be found from its content.
pub(in crate::api) const ANY_FORMAT: &str = "application/octet-stream";

/// A user's file, and what the request says about it.
pub(in crate::api) struct File {
    pub format: Format,
    dialect: Dialect,
    paced: Paced,
}

impl FromRequest<Arc<Service>> for File {
    type Rejection = Problem;

    async fn from_request(request: Request, service: &Arc<Service>) -> Reply<Self> {
        let (mut parts, body) = request.into_parts();
        let stated = parts.headers.get(header::CONTENT_TYPE);
        let stated = (stated.is_none_or(|stated| stated != ANY_FORMAT))
            .then(|| format_of(&parts.headers, &Format::ALL));
        let stated = stated.transpose()?;
        let Query::<Vec<_>>(mut options) = Query::from_request_parts(&mut parts, &()).await?;
        if !options.iter().any(|(name, _)| name == "encoding") {
            options.extend(charset(&parts.headers).map(|charset| ("encoding".into(), charset)));
        }
        let limit = service.limits.arrays.array_bytes;
        let mut paced = Paced::new(Request::from_parts(parts, body), limit, service)?;
        let dialect = Dialect::from_pairs(options)?;
        let format = match stated {
            Some(format) => format,
            None => paced.detect().await?,
        };
        Ok(Self { format, dialect, paced })
    }
}

/// The declared encoding, unless it is one that clients declare by habit and readers detect anyway.
fn charset(headers: &HeaderMap) -> Option<String> {
    let stated = headers.get(header::CONTENT_TYPE)?.to_str().ok()?.to_ascii_lowercase();
    let charset = stated.split(';').find_map(|part| part.trim().strip_prefix("charset="))?;
    Some(charset.trim_matches('"').to_owned()).filter(|charset| !charset.starts_with("utf"))
}

impl File {
    /// Streams the file through `work`, on a thread that may block.
    pub async fn stream<T: Send + 'static>(
        self,
        service: &Arc<Service>,
        work: impl FnOnce(&Service, Reader, &mut dyn Read) -> Reply<T> + Send + 'static,
    ) -> Reply<T> {
        let Self { format, dialect, paced } = self;
        let with_reader = move |service: &Service, input: &mut dyn Read| {
            let (limits, scratch) = (service.limits.arrays, service.store.scratch());
            work(service, Reader { format, dialect: &dialect, limits, scratch }, input)
        };
        paced.read(service, with_reader).await
    }

    /// As [`Self::stream`], for `work` that holds the whole file in memory. Large files take
    /// turns, and wait on the disk, so that no slow client holds up another.
    pub async fn decode<T: Send + 'static>(
        mut self,
        service: &Arc<Service>,
        work: impl FnOnce(&Service, Reader, &mut dyn Read) -> Reply<T> + Send + 'static,
    ) -> Reply<T> {
        // Only a table or a simulator's output can be much larger than what is taken from it.
        if !matches!(self.format, Format::Csv | Format::Tsv | Format::Eclipse) {
            self.paced.limit = self.paced.limit.min(service.limits.arrays.memory_bytes);
            self.paced.check_size(self.paced.body.size_hint().lower())?;
        }
        self.stream(service, move |service, reader, input| {
            let mut spool = tempfile::spooled_tempfile_in(LARGE_BYTES, reader.scratch);
            io::copy(input, &mut spool).and_then(|_| spool.rewind()).map_err(disk)?;
            let may_unfold =
                matches!(reader.format, Format::Npz | Format::Grdecl | Format::Xlsx | Format::Tar);
            let _turn = (spool.is_rolled() || may_unfold)
                .then(|| Handle::current().block_on(service.decoding.acquire()));
            work(service, reader, &mut spool)
        })
        .await
    }
}
