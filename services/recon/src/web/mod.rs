//! The web console's routes and HTTP server. Pages are rendered on the server, and contain no JavaScript.

mod auth;
mod page;
mod pages;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header::{self, HeaderName, HeaderValue};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use ozone_core::tls::Web;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::auth::access;
use self::auth::logins::Authenticator;
pub use self::auth::logins::Login;
use self::page::{PageRequest, PageRouter, Problem};
use self::pages::{buckets, containers, nodes, overview, scan};
use crate::state::Recon;

/// How many connections are served at once. Further ones wait in the kernel's accept queue.
const MAX_CONNECTIONS: usize = 256;
/// The time allowed for the TLS handshake, and again for the request's headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 64 << 10;
/// How long a connection may stay open. It serves one request, and the slowest is the download of a report.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(1800);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
/// How many requests may search through SCM's containers or OM's keys at the same time.
const MAX_CONCURRENT_SEARCHES: usize = 2;

const HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    // With `no-referrer`, a browser would hide the origin of the console's own forms.
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

/// The state that all request handlers share.
struct Console {
    recon: Arc<Recon>,
    authenticator: Authenticator,
    search_permits: Semaphore,
    /// Whether only this machine can reach the console.
    on_loopback: bool,
    https_only: bool,
}

/// The client's address.
#[derive(Clone, Copy)]
struct Peer(IpAddr);

fn routes(console: Arc<Console>) -> Router {
    let asset = |kind, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    Router::new()
        .page("/", overview::show)
        .page("/nodes", nodes::show)
        .page("/containers", containers::list)
        .page("/containers/{id}", containers::show)
        .page("/containers/{id}/keys", containers::keys)
        .page("/buckets", buckets::list)
        .page("/buckets/{name}", buckets::show)
        .page("/scan", scan::show)
        .route("/scan", post(scan::request_scan))
        .route("/api/v1/scan", post(scan::request_scan))
        .route("/api/v1/scan/report.csv", get(scan::download))
        .route("/api/v1/scan/report.jsonl", get(scan::download))
        .route("/login", get(access::show_login).post(access::log_in))
        .route("/logout", post(access::log_out))
        .route("/console.css", asset("text/css; charset=utf-8", include_str!("../../assets/console.css")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .fallback(async |request: PageRequest| {
            request.respond_with_problem(Problem::not_found("There is no such page."))
        })
        .with_state(console.clone())
        .merge(console.recon.node.telemetry.router())
        .layer(from_fn_with_state(console, access::guard))
        .layer(map_response(async |mut response: Response| {
            response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
            response
        }))
}

pub async fn serve(recon: Arc<Recon>, login: Login, listener: TcpListener, web: Web) {
    let address = listener.local_addr().inspect(|address| tracing::info!(%address, "serving the console"));
    let on_loopback = address.is_ok_and(|address| address.ip().is_loopback());
    let authenticator = Authenticator::new(&login);
    let https_only = matches!(web, Web::Https(_));
    let routes = routes(Arc::new(Console {
        recon,
        authenticator,
        search_permits: Semaphore::new(MAX_CONCURRENT_SEARCHES),
        on_loopback,
        https_only,
    }));
    let connection_permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = connection_permits.clone().acquire_owned().await {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };
        let service = TowerToHyperService::new(routes.clone().layer(Extension(Peer(peer.ip()))));
        let web = web.clone();
        tokio::spawn(async move {
            let Ok(Ok(stream)) = tokio::time::timeout(HEADER_TIMEOUT, web.open(stream)).await else { return };
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(MAX_HEADER_BYTES)
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            if let Ok(Err(error)) = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await {
                tracing::debug!(%error, "a connection ended");
            }
            drop(permit);
        });
    }
}
