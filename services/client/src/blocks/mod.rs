//! Writes objects' bytes to datanodes and reads them back, in bounded memory.

mod chunks;
mod fetch;
mod holds;
mod leases;
mod locations;
mod pieces;
mod reader;
mod replicate;
mod stripes;
mod writer;

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub use chunks::chunks_client;
use futures::stream::BoxStream;
use ozone_core::settings::Settings;
use ozone_proto::{Block, ErasureCode, Refusal};
use parking_lot::Mutex;
pub use replicate::LAG_LIMIT;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
pub use writer::{ObjectWriter, Written};

use crate::Cluster;

const CHUNK_BYTES: usize = 1 << 20;
/// Below this, the padding and the records of all indexes would take more disk than three copies.
const MIN_CODED_BYTES: u64 = 1024;
/// How long a read or a write keeps trying while datanodes fail.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Clones share their leases, caches and memory budget.
#[derive(Clone)]
pub struct Blocks(Arc<Shared>);

struct Shared {
    cluster: Cluster,
    links: chunks::Links,
    leases: leases::Pools,
    locations: locations::Cache,
    holds: holds::Holds,
    failed_nodes: Recent<u64>,
    /// Those that a reader of cells has stopped waiting for.
    slow_nodes: Recent<u64>,
    keeps_three_copies: bool,
    /// In bytes. Reads have their own, so that slow readers cannot stall writers.
    write_budget: Arc<Semaphore>,
    read_ahead_budget: Arc<Semaphore>,
    /// Work that a graceful stop waits for: late copies, and releases of leases.
    tasks: TaskTracker,
}

impl Blocks {
    /// Needs a Tokio runtime.
    pub fn new(cluster: Cluster, settings: &Settings) -> Self {
        let budget = || Arc::new(Semaphore::new(settings.s3g_buffer_bytes as usize / 2));
        Self(Arc::new(Shared {
            holds: holds::Holds::start(cluster.om().clone(), settings.hold_time()),
            links: chunks::Links::new(cluster.credential.clone()),
            cluster,
            leases: leases::Pools::default(),
            locations: locations::Cache::default(),
            failed_nodes: Recent::default(),
            slow_nodes: Recent::default(),
            keeps_three_copies: settings.replication_factor >= 3,
            write_budget: budget(),
            read_ahead_budget: budget(),
            tasks: TaskTracker::new(),
        }))
    }

    /// Starts an object or a part. If it is never committed, its blocks are reclaimed when their leases end.
    pub fn writer(&self, code: ErasureCode) -> ObjectWriter {
        ObjectWriter::new(self.0.clone(), code)
    }

    /// How a whole object of this size is kept in a bucket with this code.
    pub fn code_for(&self, of_bucket: ErasureCode, size: u64) -> ErasureCode {
        if size < MIN_CODED_BYTES && self.0.keeps_three_copies { ErasureCode::None } else { of_bucket }
    }

    /// Streams a range of the key with this generation and these blocks. Every byte has passed its write-time
    /// checksum. The stream ends after its first error: `DataLost`, or `Unavailable` if a datanode may yet answer.
    pub fn read(
        &self,
        generation: u64,
        blocks: Vec<Block>,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes, Refusal>> {
        reader::stream(self.0.clone(), generation, blocks, range)
    }

    /// For when OM turns out not to know a lease, as after a restore. Then it knows none of the others.
    pub fn drop_leases(&self) {
        self.0.leases.clear();
    }

    /// Gives the leases back, and waits briefly for copies that are still on their way.
    pub async fn close(&self) {
        self.0.leases.clear();
        self.0.tasks.close();
        // What is left over expires by itself.
        let _ = tokio::time::timeout(Duration::from_secs(3), self.0.tasks.wait()).await;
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
