//! Compares the bytes on disk with their write-time checksums, and records what it finds.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;

use ozone_core::clock::now_ms;
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_erasure::Share;
use ozone_proto::{ChunkCondition, ChunkId, ChunkRecord, FailureCause};
use ozone_tables::number_key;
use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;

use super::frames::read_at;
use super::{DATA_FILE, Inner, Replica};
use crate::volume::index::{CHUNKS, REPLICAS, chunk_id, chunk_key};

const STEP_BYTES: u64 = 4 << 20;
const STEP_CHUNKS: usize = 1024;
/// The page cache holds a file in aligned pieces of up to this size, and drops only whole ones.
const CACHE_PIECE_BYTES: u64 = 2 << 20;

pub struct ScanStep {
    pub bytes: u64,
    /// `None` at the end of the container.
    pub next: Option<ChunkId>,
}

struct Finding {
    id: ChunkId,
    record: ChunkRecord,
    found: ChunkCondition,
}

/// Drops these chunks from the page cache, which would otherwise answer for the disk.
fn evict<'a>(file: &File, records: impl Iterator<Item = &'a ChunkRecord>) {
    // Dirty pages cannot be dropped. If they cannot be written either, the reads that follow show what is left.
    let _ = file.sync_data();
    let pieces_of = |record: &ChunkRecord| {
        let end = record.data_start.saturating_add(record.length.into());
        record.data_start / CACHE_PIECE_BYTES..end.div_ceil(CACHE_PIECE_BYTES)
    };
    for piece in records.flat_map(pieces_of).collect::<BTreeSet<_>>() {
        // A filesystem that takes no advice is read as it is.
        let _ = fadvise(file, piece * CACHE_PIECE_BYTES, NonZeroU64::new(CACHE_PIECE_BYTES), Advice::DontNeed);
    }
}

pub(super) fn condition_in(share: Share, file: Option<&File>, record: &ChunkRecord) -> ChunkCondition {
    let read = |file: &File| read_at(file, record.data_start, (record.length as usize).min(MAX_CHUNK_BYTES)).ok()?;
    match file.and_then(read) {
        Some(data) if share.matches(&data, &record.checksums) => ChunkCondition::Healthy,
        _ => ChunkCondition::Damaged,
    }
}

impl Replica {
    /// Gives nothing if the file cannot be read, but fails if the fault is this process's and not the disk's.
    fn open_for_checking(&self) -> io::Result<Option<File>> {
        match File::open(self.dir().join(DATA_FILE)) {
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => {
                Err(error)
            }
            opened => Ok(opened.ok()),
        }
    }

    /// Reads these chunks from the disk itself, and gives those whose condition is not the recorded one.
    fn examine(&self, chunks: Vec<(ChunkId, ChunkRecord)>) -> io::Result<Vec<Finding>> {
        let file = self.open_for_checking()?;
        if let Some(file) = &file {
            evict(file, chunks.iter().map(|(_, record)| record));
        }
        let judge = |(id, record): (ChunkId, ChunkRecord)| {
            let found = condition_in(self.share, file.as_ref(), &record);
            (found != record.condition()).then_some(Finding { id, record, found })
        };
        Ok(chunks.into_iter().filter_map(judge).collect())
    }

    /// Checks a few megabytes, from the chunk `from` or from the start.
    pub fn scan_step(&self, from: Option<ChunkId>) -> io::Result<ScanStep> {
        let start = from.unwrap_or(ChunkId { container: self.id.0, ..ChunkId::default() });
        let records = self.volume.database.scan(&CHUNKS, number_key(self.id.0))?.starting_at(chunk_key(start));
        let mut step = ScanStep { bytes: 0, next: None };
        let mut chunks = Vec::new();
        for (count, entry) in records.enumerate() {
            let (key, record) = self.volume.checked(entry)?;
            if count == STEP_CHUNKS || step.bytes >= STEP_BYTES {
                step.next = Some(chunk_id(&key));
                break;
            }
            if !record.checksums.is_empty() {
                step.bytes += u64::from(record.length);
                chunks.push((chunk_id(&key), record));
            }
        }
        let findings = self.examine(chunks)?;
        if !findings.is_empty() {
            self.record_findings(&mut *self.lock()?, findings)?;
        }
        Ok(step)
    }

    /// Checks one chunk that a reader could not use. If it is damaged, the whole replica is scanned next.
    pub fn recheck(&self, id: ChunkId) -> io::Result<()> {
        let Some(record) = self.volume.chunk(id)?.filter(|record| record.condition() == ChunkCondition::Healthy) else {
            return Ok(());
        };
        let findings = self.examine(vec![(id, record.clone())])?;
        if findings.is_empty() {
            return Ok(());
        }
        let mut inner = self.lock()?;
        // A chunk that was deleted since it was read is no reason for a scan.
        if self.volume.chunk(id)? != Some(record) {
            return Ok(());
        }
        inner.record.needs_scan = true;
        // SCM and the scanner hear of the damage even if it cannot be recorded.
        let recorded = self.record_findings(&mut inner, findings).inspect_err(|_| self.publish(&inner));
        self.volume.scan_wanted.notify_one();
        recorded
    }

    fn record_findings(&self, inner: &mut Inner, findings: Vec<Finding>) -> io::Result<()> {
        let (mut transaction, mut changed) = (self.volume.database.transaction(), 0);
        for Finding { id, mut record, found } in findings {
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
        self.commit_change(inner, transaction)
    }

    /// Lets the background scan go on from here after a restart.
    pub fn remember_cursor(&self, cursor: ChunkId) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.record.scan_cursor = Some(cursor);
        let mut transaction = self.volume.database.transaction();
        transaction.put(&REPLICAS, number_key(self.id.0), &inner.record);
        transaction.commit()?;
        self.published.lock().scan_cursor = Some(cursor);
        Ok(())
    }

    /// A scan that ran in one go, with no repair beside it, lifts the suspicion on a replica.
    pub fn finish_scan(&self, in_one_go: bool) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.report().scanned_at_ms = now_ms();
        inner.record.scan_cursor = None;
        inner.record.needs_scan &= !in_one_go;
        if inner.report().failure_cause() == FailureCause::UnreadableRecords {
            inner.report().set_failure_cause(FailureCause::None);
        }
        self.settle(&mut inner)
    }

    /// A replica that cannot even be scanned must not count as a good copy. This is not stored, as RocksDB is in doubt.
    pub fn mark_unreadable(&self) {
        let Ok(mut inner) = self.lock() else { return };
        inner.record.needs_scan = true;
        inner.report().set_failure_cause(FailureCause::UnreadableRecords);
        self.publish(&inner);
        self.ask_to_close();
    }
}
