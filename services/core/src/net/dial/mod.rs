//! Opens the connections of a gRPC channel, by the address book where it can and by DNS otherwise.

mod connection;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Either, select};
use futures::{FutureExt, TryFutureExt};
use hyper_util::rt::TokioIo;
use ozone_proto::identity_client::IdentityClient;
use ozone_proto::{Empty, Reason, Refusal};
use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};
use tonic::transport::{Channel, Endpoint};

pub(super) use self::connection::Connection;
use self::connection::Stream;
use super::address_book::Listing;
use super::credential::Credential;
use super::grpc::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, PING_INTERVAL, PING_TIMEOUT, STREAM_WINDOW_BYTES, with_timeout,
};
use crate::version::{Software, user_agent};

/// How long one connection may take to open, including the DNS lookup, TCP and TLS.
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// How long it may take to ask a node for its identity, which needs a connection of its own.
const IDENTIFY_LIMIT: Duration = Duration::from_secs(4);
/// A connection attempt that takes longer than this to fail counts as a slow failure. Its error is cached for this long
/// too, and new attempts return the cached error without connecting.
const SLOW_FAILURE: Duration = Duration::from_millis(250);
/// How long a learned IP address is tried alone, before DNS is tried in parallel.
const HEAD_START: Duration = Duration::from_millis(100);

/// Opens connections to one node.
///
/// A channel makes one attempt for each waiting call, one after the other. The IP address of a deleted pod answers
/// nothing, so ten calls would wait for ten timeouts. The dialer remembers a slow failure, so that all ten fail after
/// the first timeout.
#[derive(Clone)]
pub(crate) struct Dialer {
    credential: Credential,
    /// The node's `HOST:PORT`. Its certificate must be valid for that host, wherever the connection goes.
    address: String,
    /// A `HOST:PORT` to connect to instead of `address`.
    via: Option<String>,
    slow_failure: Arc<Mutex<Option<(Instant, String)>>>,
}

impl Dialer {
    pub fn to(credential: Credential, address: &str) -> Self {
        Self { credential, address: address.to_owned(), via: None, slow_failure: Arc::default() }
    }

    pub fn via(self, via: &str) -> Self {
        Self { via: Some(via.to_owned()), ..self }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn dial(self) -> BoxFuture<'static, io::Result<Connection>> {
        async move {
            if let Some((_, cause)) = self.slow_failure.lock().as_ref().filter(|(at, _)| at.elapsed() < SLOW_FAILURE) {
                return Err(io::Error::other(cause.clone()));
            }
            let started = Instant::now();
            self.connect_following_moves().await.inspect_err(|cause| {
                *self.slow_failure.lock() =
                    (started.elapsed() > SLOW_FAILURE).then(|| (Instant::now(), cause.to_string()));
            })
        }
        .boxed()
    }

    /// Connects, and starts over whenever the node's listing changes, since an attempt at its old IP address would only
    /// time out.
    async fn connect_following_moves(&self) -> io::Result<Connection> {
        let book = self.credential.addresses();
        let target = self.via.as_ref().unwrap_or(&self.address);
        loop {
            let listing = book.get(target);
            tokio::select! {
                opened = self.connect(target, listing) => {
                    let (stream, peer) = opened?;
                    return Ok(Connection::new(stream, peer.ip(), book.clone(), target.clone(), listing));
                }
                _ = book.changed(target, listing) => {}
            }
        }
    }

    async fn connect(&self, target: &str, listing: Option<Listing>) -> io::Result<(Stream, SocketAddr)> {
        match listing {
            None => self.open(TcpStream::connect(target)).await,
            Some(Listing::Pinned(ip)) => self.open(TcpStream::connect((ip, self.port()?))).await,
            Some(Listing::Learned { ip, .. }) => self.race_with_dns(ip).await,
        }
    }

    /// Races the learned IP address against DNS, since either can be out of date: DNS just after a move, and the book
    /// after a rollback to a release that does not advertise. An old IP address may be another node's by now, so the
    /// node at the other end is asked who it is.
    async fn race_with_dns(&self, learned: IpAddr) -> io::Result<(Stream, SocketAddr)> {
        let mut by_book = pin!(self.open_checked(TcpStream::connect((learned, self.port()?)), false));
        let by_dns = pin!(self.open_checked(self.connect_by_dns_except(learned), true));
        let finished = match timeout(HEAD_START, &mut by_book).await {
            Ok(outcome) => Either::Left((outcome, by_dns)),
            Err(_) => select(by_book, by_dns).await,
        };
        match finished {
            Either::Left((Ok(opened), _)) | Either::Right((Ok(opened), _)) => Ok(opened),
            // If both fail, report the error from the learned IP address.
            Either::Left((Err(error), by_dns)) => by_dns.await.map_err(|_| error),
            Either::Right((Err(_), by_book)) => by_book.await,
        }
    }

    /// Connects by DNS, but skips the IP address that is already being tried, so that a node that is merely busy does
    /// not get a second connection.
    async fn connect_by_dns_except(&self, tried: IpAddr) -> io::Result<TcpStream> {
        let others: Vec<_> = lookup_host(&self.address).await?.filter(|found| found.ip() != tried).collect();
        TcpStream::connect(&others[..]).await
    }

    /// Connects, and checks that the right node answers. A node that does not say who it is passes only if DNS returns
    /// its IP address. Such a node may have been rolled back and kept the IP address that it advertised, which is never
    /// removed from the book.
    async fn open_checked(
        &self,
        connecting: impl Future<Output = io::Result<TcpStream>>,
        is_from_dns: bool,
    ) -> io::Result<(Stream, SocketAddr)> {
        let (stream, peer) = self.open(connecting).await?;
        let found = self.identify(peer).await?;
        let is_the_node = match &found {
            Some(found) => *found == self.address,
            None => is_from_dns || self.resolves_to(peer.ip()).await,
        };
        if is_the_node {
            return Ok((stream, peer));
        }
        Err(io::Error::other(format!("{} now belongs to {}", peer.ip(), found.as_deref().unwrap_or("another node"))))
    }

    async fn resolves_to(&self, ip: IpAddr) -> bool {
        let Ok(Ok(mut found)) = timeout(CONNECT_LIMIT, lookup_host(&self.address)).await else { return false };
        found.any(|found| found.ip() == ip)
    }

    /// The address that the node at `peer` advertises, if it advertises one.
    async fn identify(&self, peer: SocketAddr) -> io::Result<Option<String>> {
        let dialer = Self::to(self.credential.without_addresses(), &self.address).via(&peer.to_string());
        let mut client = IdentityClient::new(channel(dialer).map_err(io::Error::other)?);
        match with_timeout(IDENTIFY_LIMIT, client.identify(Empty {})).await {
            Ok(answer) => Ok(Some(answer.address).filter(|address| !address.is_empty())),
            Err(refusal) if refusal.reason() == Reason::Unsupported => Ok(None),
            Err(refusal) => Err(io::Error::other(refusal)),
        }
    }

    fn host_and_port(&self) -> (&str, &str) {
        self.address.rsplit_once(':').unwrap_or((&self.address, ""))
    }

    fn port(&self) -> io::Result<u16> {
        let (_, port) = self.host_and_port();
        port.parse().map_err(|_| io::Error::other(format!("`{}` names no port", self.address)))
    }

    async fn open(&self, connecting: impl Future<Output = io::Result<TcpStream>>) -> io::Result<(Stream, SocketAddr)> {
        let opening = async {
            let stream = connecting.await?;
            stream.set_nodelay(true)?;
            let peer = stream.peer_addr()?;
            let (host, _) = self.host_and_port();
            match self.credential.trust() {
                Some(trust) => Ok((Stream::Right(Box::new(trust.secure(host, stream).await?)), peer)),
                None => Ok((Stream::Left(stream), peer)),
            }
        };
        let timed_out = |_| Err(io::Error::other(format!("no connection within {CONNECT_LIMIT:?}")));
        timeout(CONNECT_LIMIT, opening).await.unwrap_or_else(timed_out)
    }
}

/// A channel that connects when first used, and looks its node up again for each new connection.
pub(crate) fn channel(dialer: Dialer) -> Result<Channel, Refusal> {
    let address = dialer.address();
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .and_then(|endpoint| endpoint.user_agent(user_agent(Software::RELEASE.client)))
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
