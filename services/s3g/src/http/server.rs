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
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::STALL_LIMIT;
use super::front::{Admission, Front};
use super::socket::{Socket, tune};
use crate::gateway::Gateway;

/// Until the next request's head is complete. Proxies close theirs after a minute, and must be the first to.
const IDLE_LIMIT: Duration = Duration::from_secs(75);
/// So many connections past the limit are told to slow down. Later ones wait in the kernel's queue.
const MAX_SURPLUS_CONNECTIONS: usize = 64;
const SURPLUS_IDLE_LIMIT: Duration = Duration::from_secs(2);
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
        let sockets = Arc::new(Semaphore::new(max_connections + MAX_SURPLUS_CONNECTIONS));
        let places = Arc::new(Semaphore::new(max_connections));
        while let Ok(socket) = sockets.clone().acquire_owned().await {
            let (stream, client) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let (server, place) = (self.clone(), places.clone().try_acquire_owned().ok());
            self.connections.spawn(async move {
                let open = &server.front.gateway.metrics.connections;
                open.inc();
                server
                    .converse(stream, client, if place.is_some() { Admission::Served } else { Admission::Surplus })
                    .await;
                drop((place, socket));
                open.dec();
            });
        }
    }

    async fn converse(&self, stream: TcpStream, client: SocketAddr, admission: Admission) {
        tune(&stream);
        let idle_limit = if admission == Admission::Served { IDLE_LIMIT } else { SURPLUS_IDLE_LIMIT };
        let opened = self.closing.run_until_cancelled(timeout(idle_limit, self.web.open(stream))).await;
        let Some(Ok(Ok(stream))) = opened else { return };
        let mut socket = Socket::new(stream, STALL_LIMIT);
        let left_unread = AtomicBool::new(false);
        let service = service_fn(|request| async {
            let (mut reply, body_was_read) = self.front.answer(request, client, admission).await;
            left_unread.store(!body_was_read, Ordering::Relaxed);
            if !body_was_read || admission == Admission::Surplus || self.draining.is_cancelled() {
                reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(reply)
        });
        let outcome = {
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(idle_limit)
                    .max_buf_size(BUFFER_BYTES)
                    .max_headers(MAX_HEADERS)
                    .serve_connection(TokioIo::new(&mut socket), service)
            );
            match self.closing.run_until_cancelled(connection.as_mut()).await {
                Some(outcome) => outcome,
                None => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        if let Err(error) = &outcome {
            tracing::debug!(%error, "a connection ended");
        }
        if left_unread.load(Ordering::Relaxed) || outcome.is_err_and(|error| error.is_parse()) {
            socket.linger().await;
        }
    }
}
