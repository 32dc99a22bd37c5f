//! Sockets, and the gRPC channels and servers on them.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::future::{BoxFuture, Either};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt};
use hyper_util::rt::TokioIo;
use ozone_proto::{Reason, Refusal};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};

use crate::dial::Dialer;
use crate::tls::Certificate;
use crate::token::Credential;

/// Pings find a peer that vanished without closing its connection.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(6);
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 256 << 10;
const MAX_STREAMS: u32 = 4096;
const MAX_HANDSHAKES: usize = 1024;
const MAX_CHANNELS: usize = 8192;
/// How long calls in flight may take to finish once a server stops.
const STOP_GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("`{0}` is not an address to listen on: write IP:PORT, or :PORT for every address")]
    Malformed(String),
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: SocketAddr, cause: io::Error },
}

#[derive(Clone, Copy, Debug)]
pub enum ListenAddress {
    /// IPv6 and IPv4, or IPv4 alone on a host without IPv6.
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

/// A channel that connects when first used, and looks its node up again for each new connection.
pub(crate) fn channel(dialer: Dialer) -> Result<Channel, Refusal> {
    let address = dialer.address();
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|_| Reason::InvalidArgument.because(format!("`{address}` is not an address")))?;
    let endpoint = endpoint
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .keep_alive_while_idle(true)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES);
    Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| dialer.clone().dial().map_ok(TokioIo::new))))
}

/// One shared channel for each address.
#[derive(Clone)]
pub struct Channels {
    known: Arc<Mutex<HashMap<String, Channel>>>,
    credential: Credential,
}

impl Channels {
    pub(crate) fn new(credential: Credential) -> Self {
        Self { known: Arc::default(), credential }
    }

    pub fn to(&self, address: &str) -> Result<Channel, Refusal> {
        let mut channels = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = channels.get(address) {
            return Ok(known.clone());
        }
        if channels.len() >= MAX_CHANNELS {
            channels.clear();
        }
        let made = channel(Dialer::to(self.credential.clone(), address))?;
        channels.insert(address.to_owned(), made.clone());
        Ok(made)
    }

    /// A new channel to `via`, whose server must have a certificate for the host of `certified_as`.
    pub fn via(&self, via: &str, certified_as: &str) -> Result<Channel, Refusal> {
        channel(Dialer::to(self.credential.clone(), certified_as).via(via))
    }
}

/// Waits for a call's answer, for at most `limit`.
pub async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
) -> Result<T, Refusal> {
    match tokio::time::timeout(limit, call).await {
        Ok(answer) => Ok(answer?.into_inner()),
        Err(_) => Err(Reason::Unavailable.because(format!("no answer within {limit:.1?}"))),
    }
}

/// Handshakes run side by side, so that a silent client holds up no other.
fn secured(incoming: TcpIncoming, certificate: Certificate) -> impl Stream<Item = io::Result<TlsStream<TcpStream>>> {
    let handshakes = incoming.map(move |accepted| {
        let certificate = certificate.clone();
        async move {
            let Ok(stream) = accepted else { return accepted.err().map(Err) };
            let shaken = certificate.accept(stream).await;
            shaken.inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed")).ok().map(Ok)
        }
    });
    handshakes.buffer_unordered(MAX_HANDSHAKES).filter_map(std::future::ready)
}

/// Serves gRPC until `stop`, then lets the calls in flight finish.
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
    let server = Server::builder()
        .http2_keepalive_interval(Some(5 * PING_INTERVAL))
        .http2_keepalive_timeout(Some(5 * PING_TIMEOUT))
        // A leader cancels many calls at once when it loses its place. That is no reason to drop the connection.
        .http2_max_pending_accept_reset_streams(Some(MAX_STREAMS as usize))
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .add_routes(routes);
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let server = match certificate {
        Some(certificate) => {
            Either::Left(server.serve_with_incoming_shutdown(secured(incoming, certificate), stop.cancelled()))
        }
        None => Either::Right(server.serve_with_incoming_shutdown(incoming, stop.cancelled())),
    };
    tokio::select! {
        result = server => result,
        () = async { stop.cancelled().await; tokio::time::sleep(STOP_GRACE).await } => Ok(()),
    }
}

/// Builds a gRPC service with our message limit, behind a guard.
#[macro_export]
macro_rules! guarded {
    ($server:ident, $service:expr, $guard:expr) => {
        tonic::service::interceptor::InterceptedService::new(
            $server::new($service).max_decoding_message_size($crate::limits::MAX_MESSAGE_BYTES),
            $guard,
        )
    };
}
