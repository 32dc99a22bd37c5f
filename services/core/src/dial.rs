//! Opens the connections of a gRPC channel.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::tls::{Trust, connect_plain};

const CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// A failure that took longer than this also answers the calls of the next period of this length.
const SLOW: Duration = Duration::from_millis(250);

pub(crate) type Connection = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// A channel makes one attempt for each waiting call, one after the other. The address of a deleted pod answers
/// nothing, so ten calls would wait for ten timeouts. Here they share the first.
#[derive(Clone)]
pub(crate) struct Dialer {
    trust: Option<Trust>,
    slow_failure: Arc<Mutex<Option<(Instant, String)>>>,
}

impl Dialer {
    pub fn new(trust: Option<Trust>) -> Self {
        Self { trust, slow_failure: Arc::default() }
    }

    pub async fn dial(self, uri: http::Uri) -> io::Result<Connection> {
        let slow_failure = || self.slow_failure.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, cause)) = slow_failure().as_ref().filter(|(at, _)| at.elapsed() < SLOW) {
            return Err(io::Error::other(cause.clone()));
        }
        let started = Instant::now();
        let attempt = timeout(CONNECT_LIMIT, self.connect(uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(0)));
        let silence = |_| Err(io::Error::other(format!("no connection within {CONNECT_LIMIT:?}")));
        attempt.await.unwrap_or_else(silence).inspect_err(|cause| {
            *slow_failure() = (started.elapsed() > SLOW).then(|| (Instant::now(), cause.to_string()));
        })
    }

    async fn connect(&self, host: &str, port: u16) -> io::Result<Connection> {
        match &self.trust {
            Some(trust) => Ok(Either::Right(Box::new(trust.connect(host, port).await?))),
            None => connect_plain(host, port).await.map(Either::Left),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use ozone_proto::Empty;
    use ozone_proto::members_client::MembersClient;

    use super::*;
    use crate::transport::Channels;

    #[tokio::test]
    async fn calls_to_a_silent_address_share_one_attempt() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        silent.set_nonblocking(true).unwrap();
        let authority = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let channels = Channels::new(Some(Trust::parse(&authority.cert.pem()).unwrap()));
        let client = MembersClient::new(channels.to(&silent.local_addr().unwrap().to_string()).unwrap());
        let calls = (0..5).map(|_| async { client.clone().describe(Empty {}).await.unwrap_err().code() });
        assert_eq!(join_all(calls).await, [tonic::Code::Unavailable; 5]);
        assert_eq!(silent.incoming().map_while(Result::ok).count(), 1);
    }
}
