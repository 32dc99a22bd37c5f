//! Writes objects' bytes to datanodes and reads them back, in bounded memory.

mod budget;
mod laggards;
mod read;
mod write;

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use ozone_core::settings::Settings;
use ozone_core::telemetry::{Counter, Telemetry};
use ozone_proto::{Block, ErasureCode, Refusal};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::budget::{Budget, User};
use self::read::{hedging, holds, locations, reader};
pub use self::write::replicate::LAG_LIMIT;
pub use self::write::writer::{ObjectWriter, Written};
use self::write::{leases, missed_writes};
use crate::rpc::Cluster;
use crate::rpc::datanode::Links;
pub use crate::rpc::datanode::chunks_client;

const CHUNK_BYTES: usize = 1 << 20;
/// Below this, the padding and the records of all indexes would take more disk than three copies.
const MIN_CODED_BYTES: u64 = 1024;
/// How long a read or a write keeps trying while datanodes fail.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Clones share their leases, caches and memory budget.
#[derive(Clone)]
pub struct Blocks {
    shared: Arc<Shared>,
    user: User,
}

struct Shared {
    cluster: Cluster,
    links: Links,
    leases: leases::Pools,
    locations: locations::Cache,
    holds: holds::Holds,
    failed_nodes: Recent<u64>,
    hedging: hedging::Hedging,
    laggards: laggards::Laggards,
    repairs: missed_writes::Repairs,
    keeps_three_copies: bool,
    /// The budgets are apart, so that neither slow readers nor a slow datanode can stall writers.
    write_budget: Arc<Budget>,
    read_ahead_budget: Arc<Budget>,
    laggard_budget: Arc<Budget>,
    chunk_reads: Counter,
    dropped_copies: Counter,
    stopping: CancellationToken,
    /// Work that a graceful stop waits for: late copies, reports of missed ones, and releases of leases.
    tasks: TaskTracker,
}

impl Blocks {
    /// Needs a Tokio runtime.
    pub fn new(cluster: Cluster, settings: &Settings) -> Self {
        let buffer_bytes = settings.s3g_buffer_bytes as usize;
        let shared = Arc::new(Shared {
            holds: holds::Holds::start(cluster.om().clone(), settings.hold_time()),
            links: Links::new(cluster.credential.clone()),
            cluster,
            leases: leases::Pools::default(),
            locations: locations::Cache::default(),
            failed_nodes: Recent::default(),
            hedging: hedging::Hedging::new(Instant::now()),
            laggards: laggards::Laggards::default(),
            repairs: missed_writes::Repairs::default(),
            keeps_three_copies: settings.replication_factor >= 3,
            write_budget: Budget::new(buffer_bytes / 2, 0),
            read_ahead_budget: Budget::new(buffer_bytes / 2, buffer_bytes / 8),
            laggard_budget: Budget::new(buffer_bytes / 8, 0),
            chunk_reads: Counter::default(),
            dropped_copies: Counter::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        Self { shared, user: User::default() }
    }

    /// A handle whose reads and writes count against this user's share of the buffers.
    pub fn for_user(&self, user: &str) -> Self {
        Self { shared: self.shared.clone(), user: user.into() }
    }

    pub fn export_metrics(&self, telemetry: &Telemetry) {
        let shared = &self.shared;
        for (name, help, counter) in [
            ("s3_chunk_reads", "Reads of chunks sent to datanodes", &shared.chunk_reads),
            ("s3_hedged_reads", "Overdue reads that were also sent to another datanode", &shared.hedging.hedges),
            ("s3_datanode_demotions", "Times that readers turned away from a slow datanode", &shared.hedging.demotions),
            ("s3_dropped_copies", "Copies of chunks that a lagging datanode did not get", &shared.dropped_copies),
            ("s3_write_buffer_waits", "Chunks that waited for room in the write buffers", &shared.write_budget.waits),
        ] {
            telemetry.register(name, help, counter.clone());
        }
        for (name, help, budget) in [
            ("s3_write_buffer_bytes", "Memory held by chunks on their way to datanodes", &shared.write_budget),
            ("s3_read_buffer_bytes", "Memory held by chunks that were read ahead", &shared.read_ahead_budget),
            ("s3_laggard_buffer_bytes", "Memory held by copies for lagging datanodes", &shared.laggard_budget),
        ] {
            telemetry.register(name, help, budget.used.clone());
        }
    }

    /// Starts an object or a part. If it is never committed, its blocks are reclaimed when their leases end.
    pub fn writer(&self, code: ErasureCode) -> ObjectWriter {
        ObjectWriter::new(self.shared.clone(), self.user.clone(), code)
    }

    /// How a whole object of this size is kept in a bucket with this code.
    pub fn code_for(&self, of_bucket: ErasureCode, size: u64) -> ErasureCode {
        if size < MIN_CODED_BYTES && self.shared.keeps_three_copies { ErasureCode::None } else { of_bucket }
    }

    /// Streams a range of the key with this generation and these blocks. Every byte has passed its write-time
    /// checksum. The stream ends after its first error: `DataLost`, or `Unavailable` if a datanode may yet answer.
    pub fn read(
        &self,
        generation: u64,
        blocks: Vec<Block>,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes, Refusal>> {
        reader::stream(self.shared.clone(), self.user.clone(), generation, blocks, range)
    }

    /// For when OM turns out not to know a lease, as after a restore. Then it knows none of the others.
    pub fn drop_leases(&self) {
        self.shared.leases.clear();
    }

    /// Gives the leases back, and waits briefly for copies that are still on their way.
    pub async fn close(&self) {
        self.shared.leases.clear();
        self.shared.stopping.cancel();
        self.shared.tasks.close();
        // What is left over expires by itself.
        let _ = tokio::time::timeout(Duration::from_secs(3), self.shared.tasks.wait()).await;
    }
}

/// What failed in the last few seconds.
struct Recent<T>(Mutex<HashMap<T, Instant>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Copy + Eq + Hash> Recent<T> {
    const MEMORY: Duration = Duration::from_secs(3);

    fn note(&self, item: T) {
        self.0.lock().insert(item, Instant::now());
    }

    fn list(&self) -> Vec<T> {
        let mut items = self.0.lock();
        items.retain(|_, at| at.elapsed() < Self::MEMORY);
        items.keys().copied().collect()
    }
}
