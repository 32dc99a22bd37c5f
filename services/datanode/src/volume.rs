//! One disk of a datanode: its RocksDB, its space, and its health.

use std::path::{Path, PathBuf};
use std::{fs, io};

use ozone_core::disk::{Folder, sync_dir};
use ozone_core::ids::ContainerId;
use ozone_core::node::CancellationToken;
use ozone_proto::{ChunkId, ChunkRecord, Counter, ReplicaRecord};
use ozone_tables::{Database, Table, Tuning, number_in, number_key};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use crate::space::{Space, disk_bytes};

/// By container id.
pub const REPLICAS: Table<ReplicaRecord> = Table::new("replicas");
/// By container id, local id and offset.
pub const CHUNKS: Table<ChunkRecord> = Table::new("chunks");
const PROBES: Table<Counter> = Table::new("probes");
const DATABASE_DIR: &str = "db";
const CONTAINERS_DIR: &str = "containers";

pub fn chunk_key(chunk: ChunkId) -> Vec<u8> {
    [chunk.container, chunk.local_id, chunk.offset].map(number_key).concat()
}

pub fn chunk_id(key: &[u8]) -> ChunkId {
    ChunkId { container: number_in(key, 0), local_id: number_in(key, 1), offset: number_in(key, 2) }
}

pub struct Volume {
    pub database: Database,
    pub space: Space,
    /// One full-speed scan at a time.
    pub scan_turn: Semaphore,
    /// A replica here needs a scan now.
    pub scan_wanted: Notify,
    database_bytes: Mutex<u64>,
    /// Cancelled when the volume is given up.
    pub failed: CancellationToken,
    folder: Folder,
}

impl Volume {
    pub fn open(folder: Folder, capacity_limit: u64) -> io::Result<Self> {
        let space = Space::new(folder.path(), capacity_limit);
        // RocksDB needs a little room even to open.
        space.spend_ballast()?;
        space.keep_ballast()?;
        fs::create_dir_all(folder.path().join(CONTAINERS_DIR))?;
        let tables = [REPLICAS.name, CHUNKS.name, PROBES.name];
        let database = Database::open(&folder.path().join(DATABASE_DIR), &tables, Tuning::VOLUME)?;
        sync_dir(folder.path())?;
        let (scan_turn, scan_wanted) = (Semaphore::new(1), Notify::new());
        let volume = Self {
            database,
            space,
            scan_turn,
            scan_wanted,
            database_bytes: 0.into(),
            failed: CancellationToken::new(),
            folder,
        };
        volume.measure_database();
        Ok(volume)
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn container_dir(&self, id: ContainerId) -> PathBuf {
        self.path().join(CONTAINERS_DIR).join(id.to_string())
    }

    fn measure_database(&self) {
        self.space.resize(&mut self.database_bytes.lock(), disk_bytes(&self.path().join(DATABASE_DIR)));
    }

    /// Reads from the disk and writes to it. A full volume is a healthy one.
    pub fn probe(&self) -> io::Result<()> {
        let probe = || {
            // RocksDB would go on writing to the files of a folder that was removed.
            fs::read(self.path().join(DATABASE_DIR).join("CURRENT"))?;
            self.space.keep_ballast()?;
            self.measure_database();
            let mut transaction = self.database.transaction();
            transaction.put(&PROBES, "last", &Counter { value: ozone_core::clock::now_ms() });
            Ok(transaction.commit_and_sync()?)
        };
        probe().or_else(|error: io::Error| if error.kind() == io::ErrorKind::StorageFull { Ok(()) } else { Err(error) })
    }
}
