//! Builds the HTTPS clients with which the gateway calls identity providers and the key service.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use ozone_core::node::blocking;
use rustls::RootCertStore;

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A client that follows no redirect.
pub type HttpClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

/// Builds a client that trusts the authorities in `ca_pem`, or the system's if that is empty.
pub async fn client(ca_pem: &str, max_idle_connections: usize) -> anyhow::Result<HttpClient> {
    let roots = match ca_pem.is_empty() {
        true => blocking(system_roots).await,
        false => ozone_core::tls::roots(ca_pem)?,
    };
    let tls = ozone_core::tls::client_config(roots)?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
    Ok(Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(max_idle_connections)
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(connector))
}
