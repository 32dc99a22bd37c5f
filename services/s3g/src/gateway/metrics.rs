//! What the gateway exports to Prometheus.

use std::time::Duration;

use http::StatusCode;
use ozone_core::telemetry::{Counter, Gauge, Telemetry};
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Outcome {
    operation: &'static str,
    status: u16,
}

type Histograms = Family<[(&'static str, &'static str); 1], Histogram>;
type Counters = Family<[(&'static str, &'static str); 1], Counter>;

/// How a copy got its bytes.
#[derive(Clone, Copy)]
pub enum CopyMethod {
    /// The copy refers to the blocks of its source.
    Shared,
    /// The bytes were written into new blocks.
    Moved,
}

impl CopyMethod {
    fn label(self) -> [(&'static str, &'static str); 1] {
        match self {
            Self::Shared => [("method", "shared")],
            Self::Moved => [("method", "moved")],
        }
    }
}

/// How a rewrite in the background ended.
#[derive(Clone, Copy)]
pub enum RewriteOutcome {
    Rewritten,
    /// A write or a delete came first, so the new blocks were not needed.
    Overtaken,
    /// Something that it needs is unavailable, so it stays in OM's queue.
    Postponed,
    Failed,
}

impl RewriteOutcome {
    fn label(self) -> [(&'static str, &'static str); 1] {
        match self {
            Self::Rewritten => [("outcome", "rewritten")],
            Self::Overtaken => [("outcome", "overtaken")],
            Self::Postponed => [("outcome", "postponed")],
            Self::Failed => [("outcome", "failed")],
        }
    }
}

/// Creates a counter for each label, so that all are exported before anything is counted.
fn counters(labels: &[[(&'static str, &'static str); 1]]) -> Counters {
    let counters = Counters::default();
    for label in labels {
        counters.get_or_create(label).inc_by(0);
    }
    counters
}

pub struct Metrics {
    requests: Family<Outcome, Counter>,
    seconds: Histograms,
    copies: Counters,
    copied_bytes: Counters,
    rewrites: Counters,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub broken_reads: Counter,
    pub undecryptable_reads: Counter,
    pub connections: Gauge,
    pub displaced_connections: Counter,
    pub slow_clients: Counter,
}

impl Metrics {
    pub fn register(telemetry: &Telemetry) -> Self {
        let seconds = Histograms::new_with_constructor(|| Histogram::new(exponential_buckets(0.0005, 2.0, 18)));
        let methods = [CopyMethod::Shared, CopyMethod::Moved].map(CopyMethod::label);
        let outcomes =
            [RewriteOutcome::Rewritten, RewriteOutcome::Overtaken, RewriteOutcome::Postponed, RewriteOutcome::Failed]
                .map(RewriteOutcome::label);
        Self {
            requests: telemetry.register("s3_requests", "S3 requests answered", Family::default()),
            seconds: telemetry.register("s3_request_seconds", "Time until the head of the response", seconds),
            copies: telemetry.register("s3_copies", "Objects and parts copied", counters(&methods)),
            copied_bytes: telemetry.register(
                "s3_copied_bytes",
                "Bytes of objects and parts copied",
                counters(&methods),
            ),
            rewrites: telemetry.register("s3_rewrites", "Versions rewritten in the background", counters(&outcomes)),
            received_bytes: telemetry.counter("s3_received_bytes", "Bytes of objects and parts taken from clients"),
            sent_bytes: telemetry.counter("s3_sent_bytes", "Bytes of objects sent to clients"),
            broken_reads: telemetry.counter("s3_broken_reads", "Reads that failed after the head of the response"),
            undecryptable_reads: telemetry
                .counter("s3_undecryptable_reads", "Reads whose bytes could not be decrypted"),
            connections: telemetry.gauge("s3_connections", "Open client connections"),
            displaced_connections: telemetry
                .counter("s3_displaced_connections", "Connections closed to give another user its share"),
            slow_clients: telemetry.counter("s3_slow_clients", "Uploads and downloads ended for being too slow"),
        }
    }

    pub fn copied(&self, method: CopyMethod, bytes: u64) {
        self.copies.get_or_create(&method.label()).inc();
        self.copied_bytes.get_or_create(&method.label()).inc_by(bytes);
    }

    pub fn rewrote(&self, outcome: RewriteOutcome) {
        self.rewrites.get_or_create(&outcome.label()).inc();
    }

    pub fn answered(&self, operation: &'static str, status: StatusCode, took: Duration) {
        self.requests.get_or_create(&Outcome { operation, status: status.as_u16() }).inc();
        self.seconds.get_or_create(&[("operation", operation)]).observe(took.as_secs_f64());
    }
}
