//! The console: its routes, and the HTTP server under them. Pages are made on the server, and hold no script.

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
pub use self::auth::logins::Login;
use self::auth::logins::Logins;
use self::page::{Ask, Pages, Problem};
use self::pages::{buckets, containers, nodes, overview, scan};
use crate::state::Recon;

/// Later ones wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 256;
const HEAD_LIMIT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 64 << 10;
/// A connection serves one request. The longest is the download of a report.
const CONNECTION_LIMIT: Duration = Duration::from_secs(1800);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Requests that walk a long list of OM or SCM at one time.
const MAX_WALKS: usize = 2;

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

struct Console {
    recon: Arc<Recon>,
    logins: Logins,
    walks: Semaphore,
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
        .route("/scan", post(scan::request))
        .route("/api/v1/scan", post(scan::request))
        .route("/api/v1/scan/report.csv", get(scan::download))
        .route("/api/v1/scan/report.jsonl", get(scan::download))
        .route("/login", get(access::show_login).post(access::log_in))
        .route("/logout", post(access::log_out))
        .route("/console.css", asset("text/css; charset=utf-8", include_str!("../../assets/console.css")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .fallback(async |ask: Ask| ask.refuse(Problem::not_found("There is no such page.")))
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
    let (logins, https_only) = (Logins::new(&login), matches!(web, Web::Https(_)));
    let routes = routes(Arc::new(Console { recon, logins, walks: Semaphore::new(MAX_WALKS), on_loopback, https_only }));
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let service = TowerToHyperService::new(routes.clone().layer(Extension(Peer(peer.ip()))));
        let web = web.clone();
        tokio::spawn(async move {
            let Ok(Ok(stream)) = tokio::time::timeout(HEAD_LIMIT, web.open(stream)).await else { return };
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_LIMIT)
                .max_buf_size(MAX_HEAD_BYTES)
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            if let Ok(Err(error)) = tokio::time::timeout(CONNECTION_LIMIT, connection).await {
                tracing::debug!(%error, "a connection ended");
            }
            drop(place);
        });
    }
}
