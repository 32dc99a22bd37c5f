//! One disk of a datanode: its index, its space, and its threads.

pub mod index;
pub mod mounts;
pub mod space;
pub mod threads;

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{fs, io};

use ozone_core::disk::{Folder, is_formatted, sync_dir};
use ozone_core::ids::ContainerId;
use ozone_core::node::CancellationToken;
use ozone_proto::{ChunkId, ChunkRecord, Counter};
use ozone_tables::{Database, Source, TableError};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use self::index::{CHUNKS, INDEX_DIR, PROBES, chunk_key};
use self::space::{Space, disk_bytes, is_full};
use self::threads::Threads;

const CONTAINERS_DIR: &str = "containers";

/// What each volume of a datanode may use.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub capacity_bytes: u64,
    /// How many volumes share the process's threads.
    pub volumes: usize,
}

pub struct Volume {
    pub database: Database,
    pub space: Space,
    pub threads: Threads,
    /// One full-speed scan at a time.
    pub scan_turn: Semaphore,
    /// A replica here needs a scan now.
    pub scan_wanted: Notify,
    /// What was first found to be wrong with the index.
    pub index_damage: OnceLock<String>,
    database_bytes: Mutex<u64>,
    /// Cancelled when the volume is taken out of service.
    pub failed: CancellationToken,
    folder: Folder,
}

fn keep_containers_dir(volume: &Path) -> io::Result<()> {
    match fs::create_dir(volume.join(CONTAINERS_DIR)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made.and_then(|()| sync_dir(volume)),
    }
}

/// RocksDB would go on writing to the files of a folder that was removed, or make new ones beneath a mount point.
pub fn require_identity(volume: &Path) -> io::Result<()> {
    if is_formatted(volume)? { Ok(()) } else { Err(io::Error::other("its folder was emptied, moved or unmounted")) }
}

impl Volume {
    pub fn open(folder: Folder, allowance: Allowance) -> io::Result<Self> {
        let space = Space::new(folder.path(), allowance.capacity_bytes);
        // RocksDB needs a little room even to open.
        space.test_quota()?;
        space.spend_ballast()?;
        space.keep_ballast()?;
        keep_containers_dir(folder.path())?;
        let volume = Self {
            database: index::open(folder.path())?,
            space,
            threads: Threads::new(folder.path(), allowance.volumes),
            scan_turn: Semaphore::new(1),
            scan_wanted: Notify::new(),
            index_damage: OnceLock::new(),
            database_bytes: 0.into(),
            failed: CancellationToken::new(),
            folder,
        };
        volume.measure_database();
        Ok(volume)
    }

    /// Closes the index, and keeps the folder locked.
    pub fn close(self) -> Folder {
        self.folder
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn container_dir(&self, id: ContainerId) -> PathBuf {
        self.path().join(CONTAINERS_DIR).join(id.to_string())
    }

    /// The containers that have a folder here, whether or not the index knows of them.
    pub fn containers_on_disk(&self) -> io::Result<Vec<ContainerId>> {
        let mut ids = Vec::new();
        for entry in fs::read_dir(self.path().join(CONTAINERS_DIR))? {
            ids.extend(entry?.file_name().to_str().and_then(|name| name.parse().ok()).map(ContainerId));
        }
        Ok(ids)
    }

    /// Passes on an answer of the index. If that shows damage, the index will be rebuilt.
    pub fn checked<T>(&self, answer: Result<T, TableError>) -> Result<T, TableError> {
        if let Some(error) = answer.as_ref().err().filter(|error| error.is_damage()) {
            self.index_damage.get_or_init(|| error.to_string());
        }
        answer
    }

    pub fn chunk(&self, id: ChunkId) -> Result<Option<ChunkRecord>, TableError> {
        self.checked(self.database.get(&CHUNKS, chunk_key(id)))
    }

    fn measure_database(&self) {
        self.space.resize(&mut self.database_bytes.lock(), disk_bytes(&self.path().join(INDEX_DIR)));
    }

    /// Reads from the disk and writes to it.
    pub fn probe(&self) -> io::Result<()> {
        self.judge(self.read_and_write())
    }

    /// A full volume is a healthy one. This gives `QuotaExceeded` only if the quota has room again and the index still
    /// refuses writes, so that it has to be opened again.
    pub fn judge(&self, probed: io::Result<()>) -> io::Result<()> {
        let is_out_of_room = probed.as_ref().is_err_and(is_full);
        if is_out_of_room || self.space.is_over_quota() {
            self.space.test_quota()?;
        }
        match probed {
            Err(error) if error.kind() == io::ErrorKind::QuotaExceeded && self.space.usage().room() > 0 => Err(error),
            _ if is_out_of_room => Ok(()),
            probed => probed,
        }
    }

    fn read_and_write(&self) -> io::Result<()> {
        require_identity(self.path())?;
        let index = self.path().join(INDEX_DIR);
        match fs::read(index.join("CURRENT")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.checked(Err(TableError::NoCurrentFile(index)))?
            }
            read => drop(read?),
        }
        keep_containers_dir(self.path())?;
        self.space.keep_ballast()?;
        self.measure_database();
        let mut transaction = self.database.transaction();
        transaction.put(&PROBES, "last", &Counter { value: ozone_core::clock::now_ms() });
        match self.checked(transaction.commit_and_sync()) {
            Err(error) if error.is_over_quota() => Err(io::Error::new(io::ErrorKind::QuotaExceeded, error)),
            written => Ok(written?),
        }
    }
}
