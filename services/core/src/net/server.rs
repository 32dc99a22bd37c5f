//! Listening sockets, and the gRPC servers on them.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use futures::future::{BoxFuture, Either, join, ready};
use futures::{FutureExt, StreamExt, stream};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;

use super::accept::Acceptor;
use super::grpc::{CONNECTION_WINDOW_BYTES, FRAME_BYTES, PING_INTERVAL, PING_TIMEOUT, STREAM_WINDOW_BYTES};
use crate::security::tls::{Certificate, WebStream};
use crate::telemetry::Traced;

const MAX_STREAMS: u32 = 4096;
/// How long calls in flight may take to finish once a server stops.
const STOP_GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("`{0}` is not an address to listen on: write IP:PORT, or :PORT for every address")]
    Malformed(String),
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: SocketAddr, cause: io::Error },
}

/// Where a server listens, written as `IP:PORT` or `:PORT`.
#[derive(Clone, Copy, Debug)]
pub enum ListenAddress {
    /// This port on every IPv6 and IPv4 address, or on IPv4 alone if the host has no IPv6.
    Everywhere(u16),
    At(SocketAddr),
}

impl FromStr for ListenAddress {
    type Err = ListenError;

    fn from_str(text: &str) -> Result<Self, ListenError> {
        let parsed = match text.strip_prefix(':') {
            Some(port) => port.parse().ok().map(Self::Everywhere),
            None => text.parse().ok().map(Self::At),
        };
        parsed.ok_or_else(|| ListenError::Malformed(text.to_owned()))
    }
}

impl ListenAddress {
    pub fn bind(self) -> Result<TcpListener, ListenError> {
        let at = |address| listen(address).map_err(|cause| ListenError::Bind { address, cause });
        match self {
            Self::At(address) => at(address),
            Self::Everywhere(port) => match at((Ipv6Addr::UNSPECIFIED, port).into()) {
                Err(ListenError::Bind { cause, .. }) if cause.kind() != io::ErrorKind::AddrInUse => {
                    at((Ipv4Addr::UNSPECIFIED, port).into())
                }
                result => result,
            },
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

/// Serves gRPC, by HTTP/2 and by direct calls, until `stop`, then lets the calls in flight finish.
pub fn serve(
    listener: TcpListener,
    certificate: Option<Certificate>,
    routes: Routes,
    stop: CancellationToken,
) -> BoxFuture<'static, Result<(), tonic::transport::Error>> {
    // An async function is compiled in each crate that awaits it. Boxed, the whole server is compiled here, once.
    serve_until_stopped(listener, certificate, routes, stop).boxed()
}

async fn serve_until_stopped(
    listener: TcpListener,
    certificate: Option<Certificate>,
    routes: Routes,
    stop: CancellationToken,
) -> Result<(), tonic::transport::Error> {
    // Unprepared routes would be built anew for each direct call.
    let routes = routes.prepare();
    let server = Server::builder()
        .http2_keepalive_interval(Some(5 * PING_INTERVAL))
        .http2_keepalive_timeout(Some(5 * PING_TIMEOUT))
        // A leader cancels many calls at once when it loses the lead. That is no reason to drop the connection.
        .http2_max_pending_accept_reset_streams(Some(MAX_STREAMS as usize))
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .layer(tower::layer::layer_fn(Traced))
        .add_routes(routes.clone());
    let (http2, mut accepted) = mpsc::channel(1);
    let is_encrypted = certificate.is_some();
    let accepting = Acceptor::new(certificate, routes, http2, stop.clone()).run(listener);
    let accepted = stream::poll_fn(move |context| accepted.poll_recv(context));
    // tonic tells a service its caller's address only if it knows the type of the connection.
    let plain = |stream| ready(if let WebStream::Left(it) = stream { Some(io::Result::Ok(it)) } else { None });
    let secured = |stream| ready(if let WebStream::Right(it) = stream { Some(io::Result::Ok(*it)) } else { None });
    let server = match is_encrypted {
        true => Either::Left(server.serve_with_incoming_shutdown(accepted.filter_map(secured), stop.cancelled())),
        false => Either::Right(server.serve_with_incoming_shutdown(accepted.filter_map(plain), stop.cancelled())),
    };
    tokio::select! {
        (result, ()) = join(server, accepting) => result,
        () = async { stop.cancelled().await; tokio::time::sleep(STOP_GRACE).await } => Ok(()),
    }
}

/// Builds a gRPC service with our limit on message size, behind an interceptor that checks tokens.
#[macro_export]
macro_rules! guarded {
    ($server:ident, $service:expr, $guard:expr) => {
        tonic::service::interceptor::InterceptedService::new(
            $server::new($service).max_decoding_message_size($crate::limits::MAX_MESSAGE_BYTES),
            $guard,
        )
    };
}
