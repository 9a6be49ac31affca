//! The HTTP interface. It knows the protocol, and nothing of numerics or of how things are stored.

mod access;
mod contract;
mod http;
mod pages;
mod problem;
mod routes;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use access::Access;
use axum::extract::State;
use axum::{Router, middleware};
use contract::{Content, Operation, Routes, schema};
pub(crate) use http::server::{listen, serve};
pub(crate) use http::tls::Tls;
use problem::{Problem, Reply};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tower_http::catch_panic::CatchPanicLayer;

use crate::formats;
use crate::jobs::{Admission, Capacity, Direct, Jobs};
use crate::store::{self, Scope, Store};

/// How much a client may ask for.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub arrays: formats::Limits,
    pub request_bytes: u64,
    pub groups: usize,
    pub connections: usize,
    pub client_timeout: Duration,
}

/// What every request shares.
pub(crate) struct Service {
    pub store: Arc<Store>,
    /// A worker's process has the routes for health and metrics alone.
    has_api: bool,
    pub jobs: Jobs,
    direct: Direct,
    capacity: Capacity,
    limits: Limits,
    access: Access,
    /// Turns for large bodies that are decoded in memory.
    decoding: Semaphore,
    /// The kilobytes of large JSON requests that may be held at once.
    documents: Arc<Semaphore>,
    /// Cancelled when the service is to take no more connections.
    pub stopping: CancellationToken,
}

/// A handler's way to the service.
type App = State<Arc<Service>>;

impl Service {
    /// With no `admission`, the process only works for a cluster.
    pub fn open(
        store: Store,
        capacity: Capacity,
        admission: Option<Admission>,
        limits: Limits,
        access: Access,
    ) -> store::Result<Self> {
        http::telemetry::metrics();
        let store = Arc::new(store);
        let (direct, jobs) =
            (Direct::new(capacity.threads)?, Jobs::start(store.clone(), capacity, admission)?);
        let decoding = Semaphore::new(http::body::LARGE_AT_ONCE);
        let documents = Arc::new(Semaphore::new(http::json::budget(limits.request_bytes)));
        let stopping = CancellationToken::new();
        Ok(Self {
            store,
            has_api: admission.is_some(),
            jobs,
            direct,
            capacity,
            limits,
            access,
            decoding,
            documents,
            stopping,
        })
    }

    /// Runs work that blocks, as all of the store's does, off the async threads.
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Reply<T> + Send + 'static,
    ) -> Reply<T> {
        let (service, span) = (self.clone(), tracing::Span::current());
        let task = tokio::task::spawn_blocking(move || span.in_scope(|| work(&service)));
        task.await.map_err(|_| Problem::bug())?
    }

    /// Reads a session at one moment.
    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        session: &str,
        work: impl FnOnce(&Scope) -> store::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let session = session.to_owned();
        self.blocking(move |service| Ok(service.store.read(&session, work)?)).await
    }
}

fn all_routes() -> Routes {
    let mut all = Routes::default();
    routes::add(&mut all);
    pages::add(&mut all);
    all
}

/// The OpenAPI document, as the repository keeps it.
pub(crate) fn openapi() -> &'static str {
    static TEXT: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    TEXT.get_or_init(|| all_routes().document().to_pretty_json().expect("plain data") + "\n")
}

fn router(service: Arc<Service>) -> Router {
    let routes = if service.has_api {
        all_routes().router.merge(routes::system::docs())
    } else {
        let mut own = Routes::default();
        routes::system::add(&mut own);
        own.router
    };
    routes
        .fallback(async || Problem::no_route())
        .method_not_allowed_fallback(async || Problem::wrong_method())
        .layer(middleware::from_fn_with_state(service.clone(), http::framing::measure))
        .layer(middleware::from_fn_with_state(service.clone(), access::guard))
        .layer(CatchPanicLayer::custom(|_| {
            axum::response::IntoResponse::into_response(Problem::bug())
        }))
        .layer(middleware::from_fn(http::body::close_if_unread))
        .layer(middleware::from_fn(http::telemetry::observe))
        .with_state(service)
}
