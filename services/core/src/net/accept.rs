//! Accepts connections, takes them through TLS, and sorts them into those for HTTP/2 and those for direct calls.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncBufReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;

use super::direct::{GREETING, serve_connection};
use crate::security::tls::{Certificate, WebStream};

/// No connection is accepted while this many TLS handshakes are under way.
const MAX_HANDSHAKES: usize = 1024;
/// How long a client may be silent after it has connected.
const FIRST_BYTE_LIMIT: Duration = Duration::from_secs(30);
/// Accepting fails when the process has no file descriptor left, and would fail again at once.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub struct Acceptor {
    certificate: Option<Certificate>,
    routes: Routes,
    http2: mpsc::Sender<WebStream>,
    stop: CancellationToken,
}

impl Acceptor {
    /// The connections for HTTP/2 are sent to `http2`.
    pub fn new(
        certificate: Option<Certificate>,
        routes: Routes,
        http2: mpsc::Sender<WebStream>,
        stop: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self { certificate, routes, http2, stop })
    }

    /// Accepts connections until the server stops, and then waits for the direct calls in flight. Each connection has
    /// its own task, so a silent client holds up no other.
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let connections = TaskTracker::new();
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        let next = || async { (handshakes.clone().acquire_owned().await.ok(), listener.accept().await) };
        while let Some((turn, accepted)) = self.stop.run_until_cancelled(next()).await {
            match accepted {
                Ok((stream, _)) => drop(connections.spawn(self.clone().take(stream, turn))),
                Err(error) => {
                    tracing::debug!(%error, "cannot accept a connection");
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    async fn take(self: Arc<Self>, stream: TcpStream, turn: Option<OwnedSemaphorePermit>) {
        let opening = async { timeout(FIRST_BYTE_LIMIT, self.open(stream, turn)).await? };
        match self.stop.run_until_cancelled(opening).await {
            Some(Ok((stream, first_byte))) if first_byte == GREETING[0] => {
                serve_connection(stream, self.routes.clone(), self.stop.clone()).await;
            }
            // A server that has stopped takes no more connections.
            Some(Ok((stream, _))) => drop(self.stop.run_until_cancelled(self.http2.send(stream)).await),
            Some(Err(error)) => tracing::debug!(%error, "a connection ended before its first call"),
            None => {}
        }
    }

    /// Makes the TLS handshake if there is a certificate, which ends the connection's `turn`. Then it looks at the first
    /// byte without taking it.
    async fn open(&self, stream: TcpStream, turn: Option<OwnedSemaphorePermit>) -> io::Result<(WebStream, u8)> {
        stream.set_nodelay(true)?;
        let Some(certificate) = &self.certificate else {
            drop(turn);
            let mut first = [0];
            return match stream.peek(&mut first).await? {
                0 => Err(io::ErrorKind::UnexpectedEof.into()),
                _ => Ok((Either::Left(stream), first[0])),
            };
        };
        let mut stream = Box::new(certificate.accept(stream).await?);
        drop(turn);
        let first = *stream.fill_buf().await?.first().ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((Either::Right(stream), first))
    }
}
