//! Replies that are written as the client takes them, in the format that it asks for.

use std::io::{self, Write};

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

use super::body::{ANY_FORMAT, media_types};
use crate::api::{Problem, Reply};
use crate::formats::{self, Format, Labels};
use crate::model::{self, RowSource, Sparse};

/// For any array.
pub(in crate::api) const TABLES: &[Format] = FIELD.split_at(5).0;
/// For one column.
pub(in crate::api) const VECTOR: &[Format] = FIELD.split_at(6).0;
/// For one member's parameters.
pub(in crate::api) const FIELD: &[Format] = &[
    Format::Json,
    Format::Npy,
    Format::Csv,
    Format::Tsv,
    Format::Xlsx,
    Format::Grdecl,
    Format::Eclipse,
    Format::Roff,
    Format::Irap,
];

/// The `Accept` header.
pub(in crate::api) struct Accept(String);

impl<S: Send + Sync> FromRequestParts<S> for Accept {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        let stated = parts.headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
        Ok(Self(stated.filter(|text| !text.is_empty()).unwrap_or("*/*").to_ascii_lowercase()))
    }
}

impl Accept {
    /// Whether the client asks for whichever format the thing was sent in.
    pub fn is_as_sent(&self) -> bool {
        self.0 == ANY_FORMAT
    }

    /// The offered format that the client likes best; among equals, the first.
    pub fn choose(&self, offered: &[Format]) -> Reply<Format> {
        let rated = offered.iter().rev().filter_map(|&format| Some((self.rate(format)?, format)));
        rated.max_by_key(|&(rating, _)| rating).map(|(_, format)| format).ok_or_else(|| {
            let detail = format!("this can be had as {}; change Accept", media_types(offered));
            Problem::new(StatusCode::NOT_ACCEPTABLE, "not_acceptable", detail)
        })
    }

    /// The quality in thousandths of the most specific range that matches, and how specific it is.
    fn rate(&self, format: Format) -> Option<(u32, usize)> {
        let own = format.media_type();
        let ranges = self.0.split(',').filter_map(|entry| {
            let mut parts = entry.split(';').map(str::trim);
            let range = parts.next()?;
            let start = if range == "*/*" { Some("") } else { range.strip_suffix('*') };
            let quality = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok());
            let matches = range == own || start.is_some_and(|start| own.starts_with(start));
            let specific = if range == own { 2 } else { usize::from(range != "*/*") };
            matches.then_some(((1000.0 * quality.unwrap_or(1.0_f64)) as u32, specific))
        });
        ranges.max_by_key(|&(_, specific)| specific).filter(|&(quality, _)| quality > 0)
    }

    /// Replies with a sparse matrix.
    pub async fn sparse(&self, matrix: Sparse) -> Reply {
        let format = self.choose(&[Format::Json, Format::Npz])?;
        send(format.media_type(), None, move |out| formats::write_sparse(format, &matrix, out))
            .await
    }

    /// Replies with an array; `vector` names a single column, which is written with one axis.
    pub async fn dense(
        &self,
        array: impl RowSource + Send + 'static,
        vector: Option<&'static str>,
    ) -> Reply {
        let format = self.choose(if vector.is_some() { VECTOR } else { TABLES })?;
        send(format.media_type(), None, move |out| {
            let (name, vector) = (vector.unwrap_or_default(), vector.is_some());
            formats::write_array(format, &array, &Labels { name, vector, ..Labels::default() }, out)
        })
        .await
    }
}

struct Pipe(mpsc::Sender<Bytes>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(1 << 20)];
        let sent = self.0.blocking_send(Bytes::copy_from_slice(bytes));
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Replies with what `write` writes, on a thread that may block. A failure before the first bytes
/// is a problem; one after them breaks the connection, so that no client takes a part for the whole.
pub(in crate::api) async fn send(
    media_type: &'static str,
    length: Option<u64>,
    write: impl FnOnce(&mut dyn Write) -> model::Result<()> + Send + 'static,
) -> Reply {
    let (sender, mut receiver) = mpsc::channel(4);
    let writing = tokio::task::spawn_blocking(move || write(&mut Pipe(sender)));
    let Some(first) = receiver.recv().await else {
        writing.await.map_err(|_| Problem::bug())??;
        return Ok(([(header::CONTENT_TYPE, media_type)], Body::empty()).into_response());
    };
    let end =
        stream::once(async { writing.await?.map(|()| Bytes::new()).map_err(io::Error::other) });
    let rest = stream::poll_fn(move |context| receiver.poll_recv(context));
    let body = Body::from_stream(stream::iter([first]).chain(rest).map(Ok).chain(end));
    let mut response = ([(header::CONTENT_TYPE, media_type)], body).into_response();
    if let Some(length) = length {
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    Ok(response)
}
