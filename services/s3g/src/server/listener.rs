//! Accepts connections up to a limit, and drains them when the node stops.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::HeaderValue;
use http::header::CONNECTION;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use ozone_core::node::{CancellationToken, Node};
use ozone_core::tls::{Web, WebStream};
use rustls::ProtocolVersion;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::pipeline::Pipeline;
use super::proxies::Peer;
use super::stopping::next_signal;
use super::webhdfs_route;
use crate::connection::min_rate::{MinRate, STALL_TIMEOUT};
use crate::connection::slots::{Admission, ConnectionSlots};
use crate::connection::socket::{Socket, set_tcp_options};
use crate::gateway::Gateway;
use crate::webhdfs;

/// How long a connection may wait for the complete head of its next request. This is longer than the minute after which
/// proxies close idle connections, so that a proxy never sends a request on one that the gateway is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// A connection that has lost its slot gets this long to send its last response.
const DISPLACED_TIMEOUT: Duration = Duration::from_secs(1);
const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEADERS: usize = 256;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The gateway's ports. Their connections share one limit.
pub struct Listeners {
    pub s3: TcpListener,
    pub webhdfs: Option<TcpListener>,
}

/// What a connection speaks, which its port decides.
#[derive(Clone, Copy)]
enum Api {
    S3,
    WebHdfs,
}

impl Listeners {
    async fn accept(&self) -> (Api, io::Result<(TcpStream, SocketAddr)>) {
        let Some(webhdfs) = &self.webhdfs else { return (Api::S3, self.s3.accept().await) };
        tokio::select! {
            accepted = self.s3.accept() => (Api::S3, accepted),
            accepted = webhdfs.accept() => (Api::WebHdfs, accepted),
        }
    }
}

struct Server {
    pipeline: Pipeline,
    web: Web,
    /// Once this is cancelled, each response asks its client to close the connection.
    draining: CancellationToken,
    /// Once this is cancelled, idle connections are closed.
    closing: CancellationToken,
    /// Once this is cancelled, every connection is closed, even in the middle of a request.
    cutting: CancellationToken,
    connections: TaskTracker,
}

/// Serves until the node stops and the requests in flight have finished. It cuts them after `finish_timeout`, or at a
/// second signal.
pub async fn serve(node: &Node, listeners: Listeners, web: Web, gateway: Arc<Gateway>, finish_timeout: Duration) {
    let server = Arc::new(Server {
        pipeline: Pipeline::new(node, gateway),
        web,
        draining: node.stop.clone(),
        closing: CancellationToken::new(),
        cutting: CancellationToken::new(),
        connections: TaskTracker::new(),
    });
    node.telemetry.set_ready();
    let drained = async {
        node.stop.cancelled().await;
        node.telemetry.set_not_ready("stopping");
        // Keep accepting for a while, because load balancers send connections until they notice that the gateway is not
        // ready.
        sleep(node.settings.s3g_drain_time).await;
    };
    let finished = async {
        tokio::select! {
            () = server.accept(listeners, node.settings.s3g_max_connections as usize) => {}
            () = drained => {}
        }
        server.closing.cancel();
        server.connections.close();
        timeout(finish_timeout, server.connections.wait()).await.ok();
    };
    let signalled_again = async {
        node.stop.cancelled().await;
        next_signal().await;
    };
    tokio::select! {
        // This order has the gateway listen for a second signal before it shows that it is stopping.
        biased;
        () = signalled_again => {}
        () = finished => {}
    }
    if !server.connections.is_empty() {
        tracing::warn!(connections = server.connections.len(), "stopping with requests unfinished");
        server.cutting.cancel();
    }
}

impl Server {
    async fn accept(self: &Arc<Self>, listeners: Listeners, max_connections: usize) {
        let slots = ConnectionSlots::new(max_connections, self.pipeline.gateway.metrics.displaced_connections.clone());
        loop {
            let (api, accepted) = listeners.accept().await;
            let (stream, client) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let admission = Arc::new(slots.admit().await);
            let server = self.clone();
            self.connections.spawn(async move {
                let open = &server.pipeline.gateway.metrics.connections;
                open.inc();
                let serving = server.serve_connection(api, stream, client, &admission);
                server.cutting.run_until_cancelled(admission.connection.aborted.run_until_cancelled(serving)).await;
                drop(admission);
                open.dec();
            });
        }
    }

    async fn serve_connection(&self, api: Api, stream: TcpStream, client: SocketAddr, admission: &Arc<Admission>) {
        set_tcp_options(&stream);
        let displaced = &admission.connection.displaced;
        let opening = displaced.run_until_cancelled(timeout(IDLE_TIMEOUT, self.web.open(stream)));
        let Some(Some(Ok(Ok(stream)))) = self.closing.run_until_cancelled(opening).await else { return };
        let peer = Peer { address: client, tls_version: tls_version(&stream) };
        let stall_timeout = match api {
            Api::S3 => STALL_TIMEOUT,
            Api::WebHdfs => webhdfs::STALL_TIMEOUT,
        };
        let mut socket = Socket::new(stream, MinRate::new(stall_timeout), admission.connection.clone());
        let left_unread = AtomicBool::new(false);
        let service = service_fn(|request| async {
            let (mut reply, body_was_read) = match api {
                Api::S3 => self.pipeline.answer(request, peer, admission).await,
                // The future is boxed so that it does not enlarge that of every S3 request.
                Api::WebHdfs => Box::pin(webhdfs_route::answer(&self.pipeline, request, peer, admission)).await,
            };
            left_unread.store(!body_was_read, Ordering::Relaxed);
            if !body_was_read || !admission.has_slot() || self.draining.is_cancelled() {
                reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(reply)
        });
        let outcome = {
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(IDLE_TIMEOUT)
                    .max_buf_size(BUFFER_BYTES)
                    .max_headers(MAX_HEADERS)
                    .serve_connection(TokioIo::new(&mut socket), service)
            );
            let serving = async {
                if let Some(outcome) = self.closing.run_until_cancelled(connection.as_mut()).await {
                    return outcome;
                }
                connection.as_mut().graceful_shutdown();
                connection.as_mut().await
            };
            let served = displaced.run_until_cancelled(serving).await;
            match served {
                Some(outcome) => outcome,
                None => {
                    connection.as_mut().graceful_shutdown();
                    let Ok(outcome) = timeout(DISPLACED_TIMEOUT, connection).await else { return };
                    outcome
                }
            }
        };
        if socket.was_too_slow() {
            self.pipeline.gateway.metrics.slow_clients.inc();
        }
        if let Err(error) = &outcome {
            tracing::debug!(%error, "a connection ended");
        }
        if left_unread.load(Ordering::Relaxed) || outcome.is_err_and(|error| error.is_parse()) {
            socket.linger().await;
        }
    }
}

/// The connection's version of TLS, as the condition key `s3:TlsVersion` writes it. The gateway accepts only two.
fn tls_version(stream: &WebStream) -> Option<&'static str> {
    let WebStream::Right(stream) = stream else { return None };
    Some(if stream.get_ref().1.protocol_version() == Some(ProtocolVersion::TLSv1_3) { "1.3" } else { "1.2" })
}
