//! Accepts connections up to a limit, and lets them end in order when the node stops.

use std::convert::Infallible;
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
use ozone_core::tls::Web;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::pipeline::Front;
use crate::connection::min_rate::{Pace, STALL_LIMIT};
use crate::connection::slots::{Places, Ticket};
use crate::connection::socket::{Socket, tune};
use crate::gateway::Gateway;

/// Until the next request's head is complete. Proxies close theirs after a minute, and must be the first to.
const IDLE_LIMIT: Duration = Duration::from_secs(75);
/// A connection that has lost its place gets this long to send its last response.
const DISPLACED_LIMIT: Duration = Duration::from_secs(1);
const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEADERS: usize = 256;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// For requests in flight, once no more are accepted.
const FINISH_LIMIT: Duration = Duration::from_secs(20);

struct Server {
    front: Front,
    web: Web,
    /// From now on, each response asks its client to close the connection.
    draining: CancellationToken,
    /// From now on, idle connections are closed.
    closing: CancellationToken,
    connections: TaskTracker,
}

pub async fn serve(node: &Node, listener: TcpListener, web: Web, gateway: Arc<Gateway>) {
    let server = Arc::new(Server {
        front: Front::new(node, gateway),
        web,
        draining: node.stop.clone(),
        closing: CancellationToken::new(),
        connections: TaskTracker::new(),
    });
    node.telemetry.set_ready();
    let drained = async {
        node.stop.cancelled().await;
        node.telemetry.set_not_ready("stopping");
        // Load balancers go on sending connections until they notice.
        sleep(node.settings.s3g_drain_time).await;
    };
    tokio::select! {
        () = server.accept(listener, node.settings.s3g_max_connections as usize) => {}
        () = drained => {}
    }
    server.closing.cancel();
    server.connections.close();
    if timeout(FINISH_LIMIT, server.connections.wait()).await.is_err() {
        tracing::warn!(connections = server.connections.len(), "stopping with requests unfinished");
    }
}

impl Server {
    async fn accept(self: &Arc<Self>, listener: TcpListener, max_connections: usize) {
        let places = Places::new(max_connections, self.front.gateway.metrics.displaced_connections.clone());
        loop {
            let (stream, client) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let ticket = Arc::new(places.admit().await);
            let server = self.clone();
            self.connections.spawn(async move {
                let open = &server.front.gateway.metrics.connections;
                open.inc();
                ticket.connection.expelled.run_until_cancelled(server.converse(stream, client, &ticket)).await;
                drop(ticket);
                open.dec();
            });
        }
    }

    async fn converse(&self, stream: TcpStream, client: SocketAddr, ticket: &Arc<Ticket>) {
        tune(&stream);
        let displaced = &ticket.connection.displaced;
        let opening = displaced.run_until_cancelled(timeout(IDLE_LIMIT, self.web.open(stream)));
        let Some(Some(Ok(Ok(stream)))) = self.closing.run_until_cancelled(opening).await else { return };
        let mut socket = Socket::new(stream, Pace::new(STALL_LIMIT), ticket.connection.clone());
        let left_unread = AtomicBool::new(false);
        let service = service_fn(|request| async {
            let (mut reply, body_was_read) = self.front.answer(request, client, ticket).await;
            left_unread.store(!body_was_read, Ordering::Relaxed);
            if !body_was_read || !ticket.has_place() || self.draining.is_cancelled() {
                reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(reply)
        });
        let outcome = {
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(IDLE_LIMIT)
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
                    let Ok(outcome) = timeout(DISPLACED_LIMIT, connection).await else { return };
                    outcome
                }
            }
        };
        if socket.was_too_slow() {
            self.front.gateway.metrics.slow_clients.inc();
        }
        if let Err(error) = &outcome {
            tracing::debug!(%error, "a connection ended");
        }
        if left_unread.load(Ordering::Relaxed) || outcome.is_err_and(|error| error.is_parse()) {
            socket.linger().await;
        }
    }
}
