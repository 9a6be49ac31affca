//! Connections: how many, how slow, and how they end.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::http::{Request, Version};
use hyper::body::Incoming;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::telemetry;
use crate::api::{Service, Tls, router};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Binds with a backlog that a whole ensemble's jobs can connect to at once.
pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// Serves until the service is stopping and the requests in flight have been answered.
pub(crate) async fn serve(listener: TcpListener, tls: Option<Tls>, service: Arc<Service>) {
    tokio::spawn(async {
        loop {
            // Histograms keep every sample until this is called.
            telemetry::metrics().run_upkeep();
            sleep(UPKEEP_INTERVAL).await;
        }
    });
    let (router, connections) = (router(service.clone()), TaskTracker::new());
    let places = Arc::new(Semaphore::new(service.limits.connections.min(Semaphore::MAX_PERMITS)));
    let accept = async || (places.clone().acquire_owned().await, listener.accept().await);
    while let Some((place, accepted)) = service.stopping.run_until_cancelled(accept()).await {
        match accepted {
            Ok((socket, _)) => {
                let connection = connect(socket, tls.clone(), router.clone(), service.clone());
                connections.spawn(async move { (connection.await, place) });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn connect(
    socket: TcpStream,
    tls: Option<Tls>,
    router: Router,
    service: Arc<Service>,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let (patience, has_no_chunks) = (service.limits.client_timeout, Arc::<AtomicBool>::default());
    let socket = Socket {
        socket,
        patience,
        stalled: None,
        has_no_chunks: has_no_chunks.clone(),
        resets: false,
    };
    let Some(tls) = tls else { return converse(socket, router, &service, &has_no_chunks).await };
    let handshake = timeout(service.limits.client_timeout, tls.0.accept(socket));
    match service.stopping.run_until_cancelled(handshake).await {
        Some(stream) => converse(stream??, router, &service, &has_no_chunks).await,
        None => Ok(()),
    }
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    service: &Service,
    has_no_chunks: &AtomicBool,
) -> io::Result<()> {
    let patience = service.limits.client_timeout;
    let outcome = {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(patience);
        let router = TowerToHyperService::new(router);
        let handler = service_fn(move |request: Request<Incoming>| {
            has_no_chunks.fetch_or(request.version() < Version::HTTP_11, Ordering::Relaxed);
            router.call(request)
        });
        let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), handler));
        match service.stopping.run_until_cancelled(connection.as_mut()).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                return connection.await.map_err(io::Error::other);
            }
        }
    };
    outcome.map_err(io::Error::other)?;
    // Closing on unread bytes resets the connection, and a client that is still sending a refused
    // body would never see why it was refused.
    let linger = timeout(patience, async {
        let _ = stream.shutdown().await;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    });
    service.stopping.run_until_cancelled(linger).await;
    Ok(())
}

/// A socket whose writes fail once the client has taken nothing for too long.
struct Socket {
    socket: TcpStream,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
    /// Over HTTP/1.0 an orderly close may mark a reply as whole. So from the first write until the
    /// shutdown, closing resets the connection, even if it is the kernel that closes it.
    has_no_chunks: Arc<AtomicBool>,
    resets: bool,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let Self { socket, patience, stalled, has_no_chunks, resets } = &mut *self;
        if !*resets && has_no_chunks.load(Ordering::Relaxed) {
            socket.set_zero_linger()?;
            *resets = true;
        }
        let Poll::Ready(written) = Pin::new(socket).poll_write_vectored(context, slices) else {
            ready!(
                stalled.get_or_insert_with(|| Box::pin(sleep(*patience))).as_mut().poll(context)
            );
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        };
        *stalled = None;
        let count = *written.as_ref().unwrap_or(&0);
        metrics::counter!("assimilo_sent_bytes_total").increment(count as u64);
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.resets) {
            #[allow(deprecated, reason = "only a linger of some length blocks")]
            self.socket.set_linger(None)?;
        }
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
