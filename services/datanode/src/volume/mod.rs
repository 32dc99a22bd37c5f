//! One disk of a datanode: its index, its space, and its threads.

pub mod direct;
pub mod index;
pub mod mounts;
pub mod space;
pub mod threads;

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fs, io};

use ozone_core::disk::{Folder, is_formatted, sync_dir};
use ozone_core::ids::ContainerId;
use ozone_core::node::CancellationToken;
use ozone_core::version::{Feature, Version};
use ozone_proto::{ChunkId, ChunkRecord, Counter};
use ozone_tables::{Database, Source, TableError};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use self::direct::DirectIo;
use self::index::{CHUNKS, INDEX_DIR, PROBES, chunk_key};
use self::space::{Space, disk_bytes, is_full};
use self::threads::Threads;

const CONTAINERS_DIR: &str = "containers";

/// What each volume of a datanode may use.
#[derive(Clone, Copy)]
pub struct VolumeLimits {
    pub capacity_bytes: u64,
    /// How many volumes share the process's threads.
    pub volumes: usize,
}

/// One data folder, normally on a disk of its own, with the index of the replicas in it.
pub struct Volume {
    pub database: Database,
    pub space: Space,
    pub threads: Threads,
    pub direct_io: DirectIo,
    /// A version that the volume's identity file is known to have reached.
    version: AtomicU32,
    /// Allows one full-speed scan at a time.
    pub full_scan_permit: Semaphore,
    /// Wakes the scanner when a replica on this volume needs a scan now.
    pub scan_wanted: Notify,
    /// The first damage found in the index. Once this is set, the health check has the index rebuilt.
    pub index_damage: OnceLock<String>,
    database_bytes: Mutex<u64>,
    /// Cancelled when the volume is taken out of service.
    pub out_of_service: CancellationToken,
    folder: Folder,
}

fn ensure_containers_dir(volume: &Path) -> io::Result<()> {
    match fs::create_dir(volume.join(CONTAINERS_DIR)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made.and_then(|()| sync_dir(volume)),
    }
}

/// Fails if the volume's identity file is gone. Without this check, RocksDB would go on writing to the files of a
/// removed folder, or create new ones on the disk beneath a mount point.
pub fn require_identity(volume: &Path) -> io::Result<()> {
    if is_formatted(volume)? { Ok(()) } else { Err(io::Error::other("its folder was emptied, moved or unmounted")) }
}

impl Volume {
    pub fn open(folder: Folder, limits: VolumeLimits) -> io::Result<Self> {
        let space = Space::new(folder.path(), limits.capacity_bytes);
        // RocksDB needs a little room even to open.
        space.test_quota()?;
        space.release_ballast()?;
        space.ensure_ballast()?;
        ensure_containers_dir(folder.path())?;
        let volume = Self {
            database: index::open(folder.path())?,
            space,
            threads: Threads::new(folder.path(), limits.volumes),
            direct_io: DirectIo::default(),
            version: Version::FIRST.0.into(),
            full_scan_permit: Semaphore::new(1),
            scan_wanted: Notify::new(),
            index_damage: OnceLock::new(),
            database_bytes: 0.into(),
            out_of_service: CancellationToken::new(),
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

    /// Records that the identity file has this version, so that no older software opens the volume.
    pub fn note_version(&self, version: Version) {
        self.version.fetch_max(version.0, Ordering::Release);
    }

    /// Whether the formats of this feature may be written to the volume.
    pub fn allows(&self, feature: Feature) -> bool {
        feature.is_on(Version(self.version.load(Ordering::Acquire)))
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

    /// Returns the result of an index operation unchanged. If it shows damage, this also marks the index for a rebuild.
    pub fn watch_for_damage<T>(&self, answer: Result<T, TableError>) -> Result<T, TableError> {
        if let Some(error) = answer.as_ref().err().filter(|error| error.is_damage()) {
            self.index_damage.get_or_init(|| error.to_string());
        }
        answer
    }

    pub fn chunk(&self, id: ChunkId) -> Result<Option<ChunkRecord>, TableError> {
        self.watch_for_damage(self.database.get(&CHUNKS, chunk_key(id)))
    }

    fn measure_database(&self) {
        self.space.record_size(&mut self.database_bytes.lock(), disk_bytes(&self.path().join(INDEX_DIR)));
    }

    /// Checks the volume's health by reading from its disk and writing to it.
    pub fn probe(&self) -> io::Result<()> {
        self.interpret_probe(self.read_and_write())
    }

    /// Decides whether the result of a probe is a failure. A full volume counts as healthy. This returns
    /// `QuotaExceeded` only if the quota has room again and the index still refuses writes, which means that the index
    /// must be reopened.
    pub fn interpret_probe(&self, probed: io::Result<()>) -> io::Result<()> {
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
                self.watch_for_damage(Err(TableError::NoCurrentFile(index)))?
            }
            read => drop(read?),
        }
        ensure_containers_dir(self.path())?;
        self.space.ensure_ballast()?;
        self.measure_database();
        let mut transaction = self.database.transaction();
        transaction.put(&PROBES, "last", &Counter { value: ozone_core::clock::now_ms() });
        match self.watch_for_damage(transaction.commit_and_sync()) {
            Err(error) if error.is_over_quota() => Err(io::Error::new(io::ErrorKind::QuotaExceeded, error)),
            written => Ok(written?),
        }
    }
}
