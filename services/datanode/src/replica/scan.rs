//! Compares the bytes on disk with their write-time checksums, and records what it finds.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;

use ozone_core::clock::now_ms;
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_erasure::ReplicaIndex;
use ozone_proto::{ChunkCondition, ChunkId, ChunkRecord, FailureCause};
use ozone_tables::number_key;
use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;

use super::frames::read_at;
use super::settle::TreeUpdate;
use super::{DATA_FILE, Inner, Replica};
use crate::volume::index::{CHUNKS, REPLICAS, chunk_id, chunk_key};

const STEP_BYTES: u64 = 4 << 20;
const STEP_CHUNKS: usize = 1024;
/// The page cache holds a file in aligned pieces of up to this size, and drops only whole ones.
const CACHE_PIECE_BYTES: u64 = 2 << 20;

pub struct ScanStep {
    /// How many bytes of chunk data this step checked.
    pub bytes: u64,
    /// The chunk at which the next step starts, or `None` at the end of the container.
    pub next: Option<ChunkId>,
}

/// A chunk whose condition on disk differs from the one in its record.
pub(super) struct Mismatch {
    id: ChunkId,
    record: ChunkRecord,
    found: ChunkCondition,
}

/// Drops these chunks from the page cache, so that the reads that follow come from the disk.
fn evict<'a>(file: &File, records: impl Iterator<Item = &'a ChunkRecord>) {
    // Dirty pages cannot be dropped, so they are synced first. If that fails, the reads that follow show what is left.
    let _ = file.sync_data();
    let pieces_of = |record: &ChunkRecord| {
        let end = record.data_start.saturating_add(record.length.into());
        record.data_start / CACHE_PIECE_BYTES..end.div_ceil(CACHE_PIECE_BYTES)
    };
    for piece in records.flat_map(pieces_of).collect::<BTreeSet<_>>() {
        // If the filesystem does not support this advice, the chunks may be read from the cache.
        let _ = fadvise(file, piece * CACHE_PIECE_BYTES, NonZeroU64::new(CACHE_PIECE_BYTES), Advice::DontNeed);
    }
}

/// Reads a chunk and compares it with its checksums. A chunk that cannot be read counts as damaged.
pub(super) fn condition_on_disk(
    replica_index: ReplicaIndex,
    file: Option<&File>,
    record: &ChunkRecord,
) -> ChunkCondition {
    let read = |file: &File| read_at(file, record.data_start, (record.length as usize).min(MAX_CHUNK_BYTES)).ok()?;
    match file.and_then(read) {
        Some(data) if replica_index.matches(&data, &record.checksums) => ChunkCondition::Healthy,
        _ => ChunkCondition::Damaged,
    }
}

impl Replica {
    /// Opens the data file, or returns `None` if it cannot be opened. Fails if this process is out of file descriptors
    /// or memory, because that says nothing about the disk.
    pub(super) fn open_for_checking(&self) -> io::Result<Option<File>> {
        match File::open(self.dir().join(DATA_FILE)) {
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => {
                Err(error)
            }
            opened => Ok(opened.ok()),
        }
    }

    /// Reads these chunks from the disk itself, and returns those whose condition differs from their record.
    pub(super) fn find_mismatches(&self, chunks: Vec<(ChunkId, ChunkRecord)>) -> io::Result<Vec<Mismatch>> {
        let file = self.open_for_checking()?;
        if let Some(file) = &file {
            evict(file, chunks.iter().map(|(_, record)| record));
        }
        let compare = |(id, record): (ChunkId, ChunkRecord)| {
            let found = condition_on_disk(self.replica_index, file.as_ref(), &record);
            (found != record.condition()).then_some(Mismatch { id, record, found })
        };
        Ok(chunks.into_iter().filter_map(compare).collect())
    }

    /// Checks a few megabytes, from the chunk `from` or from the start.
    pub fn scan_step(&self, from: Option<ChunkId>) -> io::Result<ScanStep> {
        let start = from.unwrap_or(ChunkId { container: self.id.0, ..ChunkId::default() });
        let records = self.volume.database.scan(&CHUNKS, number_key(self.id.0))?.starting_at(chunk_key(start));
        let mut step = ScanStep { bytes: 0, next: None };
        let mut chunks = Vec::new();
        for (count, entry) in records.enumerate() {
            let (key, record) = self.volume.watch_for_damage(entry)?;
            if count == STEP_CHUNKS || step.bytes >= STEP_BYTES {
                step.next = Some(chunk_id(&key));
                break;
            }
            if !record.checksums.is_empty() {
                step.bytes += u64::from(record.length);
                chunks.push((chunk_id(&key), record));
            }
        }
        let mismatches = self.find_mismatches(chunks)?;
        if !mismatches.is_empty() {
            self.record_mismatches(&mut *self.lock()?, mismatches)?;
        }
        Ok(step)
    }

    /// Checks one chunk that a reader could not use. If it is damaged, the whole replica is scanned next.
    pub fn recheck(&self, id: ChunkId) -> io::Result<()> {
        let Some(record) = self.volume.chunk(id)?.filter(|record| record.condition() == ChunkCondition::Healthy) else {
            return Ok(());
        };
        let mismatches = self.find_mismatches(vec![(id, record.clone())])?;
        if mismatches.is_empty() {
            return Ok(());
        }
        let mut inner = self.lock()?;
        // A chunk that was deleted since it was read is no reason for a scan.
        if self.volume.chunk(id)? != Some(record) {
            return Ok(());
        }
        inner.record.needs_scan = true;
        // SCM and the scanner hear of the damage even if it cannot be recorded.
        let recorded = self.record_mismatches(&mut inner, mismatches).inspect_err(|_| self.publish(&inner));
        self.volume.scan_wanted.notify_one();
        recorded
    }

    fn record_mismatches(&self, inner: &mut Inner, mismatches: Vec<Mismatch>) -> io::Result<()> {
        let mut transaction = self.volume.database.transaction();
        let mut changed = 0;
        for Mismatch { id, mut record, found } in mismatches {
            // The chunk may have been deleted or repaired since it was read.
            if self.volume.chunk(id)?.as_ref() == Some(&record) {
                record.set_condition(found);
                transaction.put(&CHUNKS, chunk_key(id), &record);
                changed += 1;
            }
        }
        if changed == 0 {
            return Ok(());
        }
        tracing::warn!(container = %self.id, chunks = changed, "chunks on disk differ from what was recorded");
        self.stop_writes(inner)?;
        self.commit_change(inner, transaction, TreeUpdate::Rewrite)
    }

    /// Saves the position of the scheduled scan, so that it resumes there after a restart.
    pub fn save_scan_cursor(&self, cursor: ChunkId) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.record.scan_cursor = Some(cursor);
        let mut transaction = self.volume.database.transaction();
        transaction.put(&REPLICAS, number_key(self.id.0), &inner.record);
        transaction.commit()?;
        self.published.lock().scan_cursor = Some(cursor);
        Ok(())
    }

    /// Records the end of a scan. Only an `exclusive` scan, which ran from start to end with no repair running at the
    /// same time, clears `needs_scan`.
    pub fn finish_scan(&self, exclusive: bool) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.report().scanned_at_ms = now_ms();
        inner.record.scan_cursor = None;
        inner.record.needs_scan &= !exclusive;
        if inner.report().failure_cause() == FailureCause::UnreadableRecords {
            inner.report().set_failure_cause(FailureCause::None);
        }
        self.settle(&mut inner)
    }

    /// Marks a replica whose records cannot be read, so that it does not count as a good copy. The mark is not saved,
    /// because RocksDB itself may be at fault.
    pub fn mark_unreadable(&self) {
        let Ok(mut inner) = self.lock() else { return };
        inner.record.needs_scan = true;
        inner.report().set_failure_cause(FailureCause::UnreadableRecords);
        self.publish(&inner);
        self.ask_to_close();
    }
}
