//! One replica of a container: a folder with an append-only data file and a Merkle tree, and records in RocksDB.
//!
//! The methods that are not async do their disk work on the calling thread.

mod append;
pub mod changes;
mod compact;
mod delete;
mod frames;
pub mod full_scan;
mod head;
mod holes;
mod merge;
mod read;
mod records;
mod recover;
mod repair;
mod scan;
mod search;
mod settle;
mod sparse;
mod stored_tree;
mod tombstone_log;

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ozone_core::clock::now_ms;
use ozone_core::disk::sync_dir;
use ozone_core::ids::{ContainerId, LocalId};
use ozone_core::node::CancellationToken;
use ozone_erasure::ReplicaIndex;
use ozone_proto::{Reason, Refusal, ReplicaRecord, ReplicaReport, ReplicaState, ReplicaSummary};
use ozone_tables::{Transaction, number_key};
use parking_lot::{Mutex, MutexGuard};

use self::changes::ChangeTracker;
use crate::volume::Volume;
use crate::volume::index::REPLICAS;
use crate::volume::space::{disk_bytes, is_full};

const DATA_FILE: &str = "data";

/// Turns an I/O error into the refusal that a caller gets.
pub fn io_refusal(error: io::Error) -> Refusal {
    if is_full(&error) { Reason::NoSpace } else { Reason::Internal }.because(error)
}

fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// This datanode's replica of one container, on one volume.
pub struct Replica {
    pub id: ContainerId,
    pub replica_index: ReplicaIndex,
    pub volume: Arc<Volume>,
    /// Held by a repair or a full-speed scan, so that only one of them runs at a time.
    pub maintenance: tokio::sync::Mutex<()>,
    /// Each command of SCM holds this for reading. A move to another volume holds it for writing while its copy takes
    /// this replica's place, so that no command changes a replica that is no longer served.
    pub commands: Arc<tokio::sync::RwLock<()>>,
    /// Cancelled when the replica is deleted or its volume fails, which interrupts work on it.
    pub removed: CancellationToken,
    /// This lock is held for the whole of every change on disk.
    inner: Mutex<Inner>,
    /// A copy of the record in `inner`, for readers that must not wait for the disk.
    published: Mutex<ReplicaRecord>,
    queue: Mutex<append::Queue>,
    wants_close: AtomicBool,
    /// Whether the chunk records are known to be complete. It is false from the loading of a replica until they have
    /// been checked.
    records_confirmed: AtomicBool,
    /// Compaction raises this after it has committed the new records of some chunks, and before it frees their old
    /// frames.
    relocations: AtomicU64,
    changes: ChangeTracker,
}

/// The mutable state of a replica.
#[derive(Default)]
struct Inner {
    record: ReplicaRecord,
    /// The offset in the data file for the next frame. Bytes before it are never written again.
    end: u64,
    /// The bytes that the volume's space accounting counts for this replica.
    counted_bytes: u64,
    /// How many chunks writers have appended. This field and those below are not stored: they matter only while the
    /// replica is open, and a restart seals it.
    chunks_appended: u64,
    deleted_blocks: HashSet<LocalId>,
    /// Set when a write or the loading failed. No more writes are accepted, because recovery would not find frames
    /// beyond the gap that a failed write leaves.
    refuses_writes: bool,
    /// Whether the files may hold writes that the records lack, as after a crash.
    unrecovered: bool,
}

impl Inner {
    fn report(&mut self) -> &mut ReplicaSummary {
        self.record.report.get_or_insert_default()
    }

    fn state(&self) -> ReplicaState {
        stored_state(&self.record)
    }
}

fn stored_state(record: &ReplicaRecord) -> ReplicaState {
    record.report.as_ref().map_or(ReplicaState::Unspecified, ReplicaSummary::state)
}

/// Turns the stored summary into SCM's message. It names every field, so that adding one to either type fails to
/// compile until it is handled here.
fn report_of(summary: ReplicaSummary, stalled: bool) -> ReplicaReport {
    let ReplicaSummary {
        container,
        state,
        checksum,
        tombstones,
        live_bytes,
        live_blocks,
        damaged_chunks,
        reconciliations,
        failure_cause,
        scanned_at_ms,
        took_writes,
        code,
        index,
    } = summary;
    ReplicaReport {
        container,
        state,
        checksum,
        tombstones,
        live_bytes,
        live_blocks,
        damaged_chunks,
        reconciliations,
        failure_cause,
        scanned_at_ms,
        took_writes,
        code,
        index,
        stalled,
    }
}

impl Replica {
    fn new(
        volume: &Arc<Volume>,
        id: ContainerId,
        replica_index: ReplicaIndex,
        mut record: ReplicaRecord,
        changes: &ChangeTracker,
    ) -> Arc<Self> {
        let file_length = fs::metadata(volume.container_dir(id).join(DATA_FILE)).map_or(0, |file| file.len());
        // A data file never shrinks by itself.
        record.needs_scan |= file_length < record.indexed_end;
        let replica = Self {
            id,
            replica_index,
            volume: volume.clone(),
            maintenance: tokio::sync::Mutex::default(),
            commands: Arc::default(),
            removed: CancellationToken::new(),
            inner: Mutex::new(Inner {
                end: file_length.max(record.indexed_end),
                record: record.clone(),
                ..Inner::default()
            }),
            published: Mutex::new(record),
            queue: Mutex::default(),
            wants_close: false.into(),
            records_confirmed: true.into(),
            relocations: 0.into(),
            changes: changes.clone(),
        };
        replica.count_space(&mut replica.inner.lock());
        Arc::new(replica)
    }

    pub fn create(
        volume: &Arc<Volume>,
        id: ContainerId,
        replica_index: ReplicaIndex,
        state: ReplicaState,
        size_limit: u64,
        changes: &ChangeTracker,
    ) -> io::Result<Arc<Self>> {
        let report = ReplicaSummary {
            container: id.0,
            state: state.into(),
            scanned_at_ms: now_ms(),
            took_writes: state == ReplicaState::Open,
            code: replica_index.code().into(),
            index: replica_index.index(),
            ..Default::default()
        };
        let record = ReplicaRecord { report: Some(report), size_limit, ..Default::default() };
        let replica = Self::new(volume, id, replica_index, record, changes);
        let mut inner = replica.inner.lock();
        inner.record.indexed_end = inner.end;
        // The record is written first, so that a crash cannot leave a folder without a record.
        replica.save(&inner, replica.transaction_clearing_chunks())?;
        replica.open_for_writing()?;
        drop(inner);
        Ok(replica)
    }

    /// Runs blocking work on the replica, on one of its volume's threads.
    pub async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let replica = self.clone();
        self.volume.threads.run(move || work(&replica)).await
    }

    /// Runs `read`, which looks up a chunk's record and then reads its frame. If compaction may have freed the frame
    /// between the two, `read` runs again. This takes no lock.
    pub fn unless_relocated<T>(&self, mut read: impl FnMut() -> T) -> T {
        loop {
            let relocations = self.relocations.load(Ordering::SeqCst);
            let outcome = read();
            if self.relocations.load(Ordering::SeqCst) == relocations {
                return outcome;
            }
        }
    }

    fn dir(&self) -> PathBuf {
        self.volume.container_dir(self.id)
    }

    /// Opens the data file. If it is new or was lost, this creates it durably.
    fn open_for_writing(&self) -> io::Result<File> {
        let dir = self.dir();
        let mut options = OpenOptions::new();
        match options.write(true).open(dir.join(DATA_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // `create_dir_all` would be wrong here: if the volume is unmounted, it would write to the disk beneath
                // the mount point.
                fs::create_dir(&dir).or_else(|error| if dir.is_dir() { Ok(()) } else { Err(error) })?;
                let file = options.create(true).open(dir.join(DATA_FILE))?;
                dir.ancestors().take(2).try_for_each(sync_dir)?;
                Ok(file)
            }
            opened => opened,
        }
    }

    /// Locks the replica's state. Fails if the replica has been removed.
    fn lock(&self) -> io::Result<MutexGuard<'_, Inner>> {
        let inner = self.inner.lock();
        if self.removed.is_cancelled() {
            Err(io::Error::other(format!("container {} is no longer here", self.id)))
        } else {
            Ok(inner)
        }
    }

    fn count_space(&self, inner: &mut Inner) {
        self.volume.space.record_size(&mut inner.counted_bytes, disk_bytes(&self.dir()));
    }

    /// Adds the replica's record to `transaction`, and commits it durably.
    fn save(&self, inner: &Inner, mut transaction: Transaction<'_>) -> io::Result<()> {
        transaction.put(&REPLICAS, number_key(self.id.0), &inner.record);
        Ok(transaction.commit_and_sync()?)
    }

    /// Makes the record visible to readers, and queues a report to SCM. A change of state is reported at once.
    fn publish(&self, inner: &Inner) {
        let before = self.report().state;
        *self.published.lock() = inner.record.clone();
        self.changes.mark_changed(self.id, self.report().state != before);
    }

    pub fn record(&self) -> ReplicaRecord {
        self.published.lock().clone()
    }

    pub fn report(&self) -> ReplicaReport {
        let ReplicaRecord { report, needs_scan, unsettled, .. } = self.record();
        // The summary is always there: `load` refuses a record without one.
        let mut report = report_of(report.unwrap_or_default(), self.volume.threads.is_stalled());
        report.set_state(match report.state() {
            ReplicaState::Open if self.wants_close.load(Ordering::Relaxed) => ReplicaState::Closing,
            ReplicaState::QuasiClosed | ReplicaState::Closed
                if needs_scan || unsettled || report.damaged_chunks > 0 =>
            {
                ReplicaState::Unhealthy
            }
            state => state,
        });
        report
    }

    pub fn is_open(&self) -> bool {
        stored_state(&self.published.lock()) == ReplicaState::Open
    }

    pub fn is_recovering(&self) -> bool {
        stored_state(&self.published.lock()) == ReplicaState::Recovering
    }

    /// How many more bytes the replica may grow by, or `None` if it is no longer growing.
    pub fn committed_bytes(&self) -> Option<u64> {
        let record = self.published.lock();
        let growing = matches!(stored_state(&record), ReplicaState::Open | ReplicaState::Recovering);
        (growing && !self.removed.is_cancelled()).then(|| record.size_limit.saturating_sub(record.indexed_end))
    }

    /// Asks SCM to close the container. The first call triggers an immediate heartbeat. If that is lost, the regular
    /// heartbeats carry the request.
    pub fn ask_to_close(&self) {
        if self.is_open() && !self.wants_close.swap(true, Ordering::Relaxed) {
            self.changes.mark_changed(self.id, true);
        }
    }

    /// Stops taking writes, and builds the tree.
    pub fn seal(&self) -> io::Result<()> {
        let mut inner = self.lock()?;
        self.stop_writes(&mut inner)?;
        if inner.record.unsettled { self.settle(&mut inner) } else { Ok(()) }
    }

    fn stop_writes(&self, inner: &mut Inner) -> io::Result<()> {
        if inner.state() != ReplicaState::Open {
            return Ok(());
        }
        match if inner.unrecovered { self.recover(inner) } else { Ok(()) } {
            Err(error) if is_full(&error) => return Err(error),
            Err(error) => {
                // The replica may lack chunks that it acknowledged, so it is no evidence of what the container holds.
                tracing::warn!(container = %self.id, %error, "cannot recover the last writes");
                inner.report().took_writes = false;
                inner.record.needs_scan = true;
            }
            Ok(()) => {}
        }
        inner.report().set_state(ReplicaState::QuasiClosed);
        inner.record.unsettled = true;
        inner.deleted_blocks = HashSet::new();
        Ok(())
    }

    /// Marks the replica as CLOSED if its Merkle root is `checksum`. SCM has found that a replica with this root holds
    /// every acknowledged block.
    pub fn close(&self, checksum: &[u8]) -> io::Result<()> {
        let mut inner = self.lock()?;
        if inner.state() == ReplicaState::QuasiClosed && inner.report().checksum == checksum {
            inner.report().set_state(ReplicaState::Closed);
            self.save(&inner, self.volume.database.transaction())?;
            self.publish(&inner);
        }
        Ok(())
    }
}
