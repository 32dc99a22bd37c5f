//! Writes objects' bytes to datanodes and reads them back, in bounded memory.

mod budget;
mod laggards;
mod read;
mod recent_failures;
mod write;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use ozone_core::ids::NodeId;
use ozone_core::settings::Settings;
use ozone_core::telemetry::{Counter, Telemetry};
use ozone_proto::{Block, ErasureCode, Refusal};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::budget::{Budget, User};
pub use self::read::holds::Hold;
use self::read::{hedging, holds, locations, reader};
use self::recent_failures::RecentFailures;
use self::write::budgets::WriteBudgets;
pub use self::write::replicate::MAX_REPLICA_LAG;
pub use self::write::writer::{ObjectWriter, WrittenBlocks};
use self::write::{leases, missed_writes};
use crate::rpc::Cluster;
use crate::rpc::datanode::DatanodeClients;
pub use crate::rpc::datanode::chunks_client;

const CHUNK_BYTES: usize = 1 << 20;
/// The smallest object that is erasure-coded. For a smaller one, the padding and the records on all of the code's
/// datanodes would take more disk than three copies.
const MIN_CODED_BYTES: u64 = 1024;
/// How long a read or a write keeps trying while datanodes fail.
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The block client, which writes and reads the bytes of objects. Clones share their leases, caches and memory budgets.
#[derive(Clone)]
pub struct BlockClient {
    shared: Arc<Shared>,
    user: User,
}

/// The state that all readers and writers of one block client share.
struct Shared {
    cluster: Cluster,
    datanodes: DatanodeClients,
    leases: leases::Pools,
    locations: locations::LocationCache,
    holds: holds::Holds,
    failed_nodes: RecentFailures<NodeId>,
    hedging: hedging::Hedging,
    laggards: laggards::Laggards,
    missed_writes: missed_writes::MissedWrites,
    keeps_three_copies: bool,
    upload_budgets: WriteBudgets,
    copy_gather_budget: Arc<Budget>,
    background_budgets: WriteBudgets,
    read_ahead_budget: Arc<Budget>,
    laggard_budget: Arc<Budget>,
    chunk_reads: Counter,
    dropped_copies: Counter,
    shrunk_writes: Counter,
    stopping: CancellationToken,
    /// Work that a graceful stop waits for: late copies, reports of missed ones, and releases of leases.
    tasks: TaskTracker,
}

impl BlockClient {
    /// Creates a block client. This must be called inside a Tokio runtime.
    pub fn new(cluster: Cluster, settings: &Settings) -> Self {
        let buffer_bytes = settings.s3g_buffer_bytes as usize;
        let shared = Arc::new(Shared {
            holds: holds::Holds::start(cluster.om().clone(), settings.hold_time()),
            datanodes: DatanodeClients::new(cluster.credential.clone()),
            cluster,
            leases: leases::Pools::default(),
            locations: locations::LocationCache::default(),
            failed_nodes: RecentFailures::default(),
            hedging: hedging::Hedging::new(Instant::now()),
            laggards: laggards::Laggards::default(),
            missed_writes: missed_writes::MissedWrites::default(),
            keeps_three_copies: settings.replication_factor >= 3,
            upload_budgets: WriteBudgets::new(buffer_bytes),
            copy_gather_budget: Budget::new(buffer_bytes / 2, 0),
            background_budgets: WriteBudgets::new(buffer_bytes / 2),
            read_ahead_budget: Budget::new(buffer_bytes / 2, buffer_bytes / 8),
            laggard_budget: Budget::new(buffer_bytes / 8, 0),
            chunk_reads: Counter::default(),
            dropped_copies: Counter::default(),
            shrunk_writes: Counter::default(),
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
        let uploads = &shared.upload_budgets;
        for (name, help, counter) in [
            ("s3_chunk_reads", "Reads of chunks sent to datanodes", &shared.chunk_reads),
            ("s3_hedged_reads", "Overdue reads that were also sent to another datanode", &shared.hedging.hedges),
            ("s3_datanode_demotions", "Times that readers turned away from a slow datanode", &shared.hedging.demotions),
            ("s3_dropped_copies", "Copies of chunks that a lagging datanode did not get", &shared.dropped_copies),
            ("s3_shrunk_uploads", "Times that a slow upload changed to small chunks", &shared.shrunk_writes),
            ("s3_gather_buffer_waits", "Chunks that waited for room to be gathered in", &uploads.gather.waits),
            ("s3_write_buffer_waits", "Chunks that waited for room in the write buffers", &uploads.in_flight.waits),
        ] {
            telemetry.register(name, help, counter.clone());
        }
        for (name, help, budget) in [
            ("s3_gather_buffer_bytes", "Memory reserved for chunks that are being received", &uploads.gather),
            ("s3_write_buffer_bytes", "Memory held by chunks on their way to datanodes", &uploads.in_flight),
            ("s3_read_buffer_bytes", "Memory held by chunks that were read ahead", &shared.read_ahead_budget),
            ("s3_laggard_buffer_bytes", "Memory held by copies for lagging datanodes", &shared.laggard_budget),
        ] {
            telemetry.register(name, help, budget.used.clone());
        }
    }

    /// Starts an object or a part. If it is never committed, its blocks are reclaimed when their leases end.
    pub fn writer(&self, code: ErasureCode) -> ObjectWriter {
        ObjectWriter::new(self.shared.clone(), self.shared.upload_budgets.clone(), self.user.clone(), code)
    }

    /// Like [`Self::writer`], for bytes that are read from the datanodes. They are gathered in memory of their own, so
    /// a slow source neither delays uploads nor has to change to small chunks.
    pub fn copy_writer(&self, code: ErasureCode) -> ObjectWriter {
        let gather = self.shared.copy_gather_budget.clone();
        let budgets = WriteBudgets { gather, ..self.shared.upload_budgets.clone() };
        ObjectWriter::new(self.shared.clone(), budgets, self.user.clone(), code)
    }

    /// Like [`Self::writer`], for work that may pause at any point. It uses no memory that a client could wait for.
    pub fn background_writer(&self, code: ErasureCode) -> ObjectWriter {
        ObjectWriter::new(self.shared.clone(), self.shared.background_budgets.clone(), self.user.clone(), code)
    }

    /// Chooses the code for a whole object of this size, given its bucket's code. A tiny object is replicated instead,
    /// if the cluster keeps three copies or more.
    pub fn code_for(&self, of_bucket: ErasureCode, size: u64) -> ErasureCode {
        if size < MIN_CODED_BYTES && self.shared.keeps_three_copies { ErasureCode::None } else { of_bucket }
    }

    /// Keeps the blocks of the key with this generation on the datanodes until the result is dropped.
    pub fn hold(&self, generation: u64) -> Hold {
        self.shared.holds.hold(generation)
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

    /// Drops all pooled leases. Call this when OM does not know one of them, as after a restore: it then knows none of
    /// the others either.
    pub fn drop_leases(&self) {
        self.shared.leases.clear();
    }

    /// Gives the leases back, and waits briefly for copies that are still on their way.
    pub async fn close(&self) {
        self.shared.leases.clear();
        self.shared.stopping.cancel();
        self.shared.tasks.close();
        // A lease that is not released in time expires by itself.
        let _ = tokio::time::timeout(Duration::from_secs(3), self.shared.tasks.wait()).await;
    }
}
