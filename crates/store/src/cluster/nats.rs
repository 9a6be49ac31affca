//! The connection to NATS, and how long its failures are waited out.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use async_nats::jetstream::{self, Context};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use percent_encoding::percent_decode_str;

use crate::error::{Error, Result, disk, refuse};
use crate::runtime::Runtime;
use assimilo_model::Fault;

/// A request with no reply by then is sent again, perhaps to a new leader.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a call waits for NATS. That outlasts a lost connection and an election together.
const PATIENCE: Duration = Duration::from_secs(30);

/// The processes of a cluster may be started in any order.
const PATIENCE_AT_START: Duration = Duration::from_secs(120);

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Three pings with no answer end a connection.
const PING_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct NatsOptions {
    /// With commas between. The first that holds a user and password, or a token, gives them.
    pub urls: String,
    pub credentials: Option<PathBuf>,
    pub authority: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub replicas: Option<usize>,
}

pub struct Nats {
    pub client: Client,
    pub jetstream: Context,
    /// Of each stream that this process has to create.
    pub replicas: usize,
    pub runtime: Runtime,
}

impl Nats {
    pub(super) fn connect(options: &NatsOptions, deadline: Deadline) -> Result<Self> {
        let runtime = Runtime::in_background("nats", 1).map_err(disk)?;
        let (client, jetstream) = runtime.wait(async {
            let client = connect(options, deadline).await?;
            let mut jetstream = jetstream::new(client.clone());
            jetstream.set_timeout(REQUEST_TIMEOUT);
            Ok::<_, Error>((client, jetstream))
        })?;
        let clustered = client.server_info().cluster.is_some();
        let replicas = options.replicas.unwrap_or(if clustered { 3 } else { 1 });
        Ok(Self { client, jetstream, replicas, runtime })
    }
}

async fn connect(options: &NatsOptions, deadline: Deadline) -> Result<Client> {
    // No message quotes a URL, since it may hold a password.
    let servers = options.urls.split(',').map(|url| url.trim().parse());
    let Ok(servers) = servers.collect::<Result<Vec<ServerAddr>, _>>() else {
        refuse!(
            Fault::InvalidOption,
            "write --nats as nats://HOST:PORT, with commas between several"
        );
    };
    loop {
        use ConnectErrorKind::{Dns, Io, TimedOut};
        match settings(options, &servers).await?.connect(&servers).await {
            Ok(client) => return Ok(client),
            Err(error) if matches!(error.kind(), Dns | Io | TimedOut) && !is_tls(&error) => {
                tracing::warn!(%error, "waiting for NATS");
                deadline.pause(Duration::from_secs(1), error).await?;
            }
            Err(error) => refuse!(Fault::InvalidOption, "cannot connect to NATS: {error}"),
        }
    }
}

/// A failed handshake comes as an error of the socket, though no waiting would mend it.
fn is_tls(error: &async_nats::ConnectError) -> bool {
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref());
    let inner = cause.and_then(std::io::Error::get_ref);
    inner.is_some_and(|inner| inner.is::<tokio_rustls::rustls::Error>())
}

async fn settings(options: &NatsOptions, servers: &[ServerAddr]) -> Result<ConnectOptions> {
    let mut settings = ConnectOptions::new()
        .name("assimilo")
        .request_timeout(Some(REQUEST_TIMEOUT))
        .connection_timeout(REQUEST_TIMEOUT)
        .ping_interval(PING_INTERVAL)
        .event_callback(async |event| match event {
            Event::Connected => tracing::info!("connected to NATS"),
            event => tracing::warn!(%event, "NATS"),
        });
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    settings = match servers.iter().find_map(|server| Some((server.username()?, server.password())))
    {
        Some((user, Some(password))) => {
            settings.user_and_password(decoded(user), decoded(password))
        }
        Some((token, None)) => settings.token(decoded(token)),
        None => settings,
    };
    if let Some(path) = &options.credentials {
        settings = settings.credentials_file(path).await.map_err(|error| {
            Error::new(Fault::InvalidOption, format!("{}: {error}", path.display()))
        })?;
    }
    if let Some(path) = &options.authority {
        settings = settings.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((certificate, key)) = options.identity.clone() {
        settings = settings.add_client_certificate(certificate, key).require_tls(true);
    }
    Ok(settings)
}

/// When to stop trying, and say that the cluster is unavailable.
#[derive(Clone, Copy)]
pub struct Deadline(Instant);

impl Deadline {
    pub fn of_call() -> Self {
        Self(Instant::now() + PATIENCE)
    }

    pub fn of_start() -> Self {
        Self(Instant::now() + PATIENCE_AT_START)
    }

    /// For one try alone.
    pub fn now() -> Self {
        Self(Instant::now())
    }

    pub fn has_passed(self) -> bool {
        Instant::now() >= self.0
    }

    /// Waits before another try, or gives up with `cause`.
    pub async fn pause(self, pause: Duration, cause: impl Display) -> Result<()> {
        if self.has_passed() {
            refuse!(Fault::Unavailable, "NATS failed: {cause}; try again later");
        }
        tokio::time::sleep(pause).await;
        Ok(())
    }

    /// Repeats a call that is safe to repeat, until it succeeds.
    pub async fn retry<T, E: Display, F: Future<Output = Result<T, E>>>(
        self,
        mut call: impl FnMut() -> F,
    ) -> Result<T> {
        loop {
            // With no connection, a call can wait for room in the client's queue without end.
            let cause = match tokio::time::timeout(2 * REQUEST_TIMEOUT, call()).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => error.to_string(),
                Err(_) => "there is no connection".into(),
            };
            self.pause(RETRY_PAUSE, cause).await?;
        }
    }
}
