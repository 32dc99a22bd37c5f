//! Logs, traces, metrics, and the `/livez`, `/readyz` and `/metrics` endpoints of a process.
//!
//! Each node handles its part of an S3 request as a `hop`, in a span that holds the request's `origin`. A call takes
//! the origin along in its `headers`, and the `server` that receives it begins the next hop. If a `collector` is
//! configured, `export` sends it a span for each hop.

mod collector;
mod export;
mod headers;
mod hop;
mod logs;
mod origin;
mod server;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
pub use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
pub use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::{Metric, Registry};
use tokio::net::TcpListener;

pub use self::collector::CollectorUrl;
pub use self::export::{ExportError, ExportOptions, start_export, stop_export};
pub use self::headers::{with_batch_origins, with_current_origin};
pub use self::hop::{Hop, Outcome};
pub use self::logs::{start_logging, start_logging_every_call};
pub use self::origin::{Origin, S3RequestId};
pub use self::server::BatchHops;
pub(crate) use self::server::{DIRECT_CALLS, Traced};

/// Gauges that differ in one label.
pub type Gauges = Family<[(&'static str, String); 1], Gauge>;

pub fn set_gauge(gauge: &Gauge, value: u64) {
    gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
}

struct Shared {
    registry: Registry,
    not_ready: Option<String>,
}

/// A process's metrics and readiness. Clones share them.
#[derive(Clone)]
pub struct Telemetry(Arc<Mutex<Shared>>);

impl Default for Telemetry {
    fn default() -> Self {
        let shared = Shared { registry: Registry::with_prefix("ozone"), not_ready: Some("starting".to_owned()) };
        let telemetry = Self(Arc::new(Mutex::new(shared)));
        telemetry.register("direct_calls", "Calls that this process received without HTTP/2", DIRECT_CALLS.clone());
        telemetry
    }
}

impl Telemetry {
    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Exports `metric` as `ozone_<name>`, and returns it.
    pub fn register<M: Metric + Clone>(&self, name: &str, help: &str, metric: M) -> M {
        self.shared().registry.register(name, help, metric.clone());
        metric
    }

    pub fn counter(&self, name: &str, help: &str) -> Counter {
        self.register(name, help, Counter::default())
    }

    pub fn gauge(&self, name: &str, help: &str) -> Gauge {
        self.register(name, help, Gauge::default())
    }

    pub fn gauges(&self, name: &str, help: &str) -> Gauges {
        self.register(name, help, Gauges::default())
    }

    pub fn set_ready(&self) {
        self.shared().not_ready = None;
    }

    pub fn set_not_ready(&self, why: impl Into<String>) {
        self.shared().not_ready = Some(why.into());
    }

    /// The routes for `/livez`, `/readyz` and `/metrics`.
    pub fn router(&self) -> Router {
        Router::new()
            .route("/livez", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(self.clone())
    }

    /// Serves these routes, and any `extra_routes`, until the process ends.
    pub fn serve(&self, listener: TcpListener, extra_routes: Option<Router>) {
        let router = self
            .router()
            .merge(extra_routes.unwrap_or_default())
            .route("/", get(async || "ozone-rs: see /livez, /readyz and /metrics\n"));
        tokio::spawn(axum::serve(listener, router).into_future());
    }
}

async fn readiness(State(telemetry): State<Telemetry>) -> (StatusCode, String) {
    match &telemetry.shared().not_ready {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}

async fn metrics(State(telemetry): State<Telemetry>) -> impl IntoResponse {
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &telemetry.shared().registry)
        .map(|()| ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}
