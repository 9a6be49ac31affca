//! Request ids, the log of requests, and metrics.

use std::sync::OnceLock;
use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing::Instrument;

const REQUEST_ID: &str = "x-request-id";

const SECONDS: &[f64] = &[0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 300.0, 1800.0, 7200.0];

/// The process's metrics, which the first call starts to record.
pub(in crate::api) fn metrics() -> &'static PrometheusHandle {
    static HANDLE: OnceLock<PrometheusHandle> = OnceLock::new();
    HANDLE.get_or_init(|| {
        let builder = PrometheusBuilder::new().set_buckets(SECONDS).expect("there are buckets");
        let recorder = builder.build_recorder();
        let handle = recorder.handle();
        // A program that embeds the service may have a recorder of its own, which then gets them.
        let _ = metrics::set_global_recorder(recorder);
        handle
    })
}

pub(in crate::api) async fn observe(request: Request, next: Next) -> Response {
    let (start, id) = (Instant::now(), request_id(&request));
    let route = request.extensions().get::<MatchedPath>().map_or("none", MatchedPath::as_str);
    // The path stays percent-encoded, so no name can forge a line of the log.
    let (route, method, path) = (route.to_owned(), request.method(), request.uri().path());
    let span = tracing::info_span!("request", request = id.to_str().ok(), %method, path);
    let mut response = next.run(request).instrument(span.clone()).await;
    let (status, seconds) = (response.status().as_u16(), start.elapsed().as_secs_f64());
    span.in_scope(|| match &*route {
        "/healthz" | "/readyz" | "/metrics" => tracing::debug!(status, seconds, "answered"),
        _ => tracing::info!(status, seconds, "answered"),
    });
    metrics::histogram!("assimilo_request_seconds", "route" => route.clone()).record(seconds);
    metrics::counter!("assimilo_requests_total", "route" => route, "status" => status.to_string())
        .increment(1);
    let headers = response.headers_mut();
    headers.insert(REQUEST_ID, id);
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    response
}

/// The client's own id if it is plain, or else a new one.
fn request_id(request: &Request) -> HeaderValue {
    let plain = |id: &&HeaderValue| {
        (1..=64).contains(&id.len())
            && id
                .as_bytes()
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte))
    };
    request.headers().get(REQUEST_ID).filter(plain).cloned().unwrap_or_else(|| {
        format!("{:016x}", rand::random::<u64>()).try_into().expect("hexadecimal digits")
    })
}
