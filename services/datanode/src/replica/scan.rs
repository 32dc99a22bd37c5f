//! Compares the bytes on disk with their write-time checksums, and records what it finds.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;

use ozone_core::clock::now_ms;
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_erasure::Share;
use ozone_proto::{ChunkCondition, ChunkId, ChunkRecord, FailureCause};
use ozone_tables::{Source, number_key};
use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;

use super::frames::read_at;
use super::{DATA_FILE, Inner, Replica};
use crate::volume::{CHUNKS, REPLICAS, chunk_id, chunk_key};

const STEP_BYTES: u64 = 4 << 20;
const STEP_CHUNKS: usize = 1024;

pub struct ScanStep {
    pub bytes: u64,
    /// `None` at the end of the container.
    pub next: Option<ChunkId>,
}

fn condition_on_disk(share: Share, file: Option<&File>, record: &ChunkRecord) -> ChunkCondition {
    let read = |file: &File| {
        // Otherwise the page cache would answer for the disk. It is only advice, so it may fail.
        let _ = fadvise(file, record.data_start, NonZeroU64::new(record.length.into()), Advice::DontNeed);
        read_at(file, record.data_start, (record.length as usize).min(MAX_CHUNK_BYTES)).ok()?
    };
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

    /// Checks a few megabytes, from the chunk `from` or from the start.
    pub fn scan_step(&self, from: Option<ChunkId>) -> io::Result<ScanStep> {
        let file = self.open_for_checking()?;
        let start = from.unwrap_or(ChunkId { container: self.id.0, ..ChunkId::default() });
        let records = self.volume.database.scan(&CHUNKS, number_key(self.id.0))?.starting_at(chunk_key(start));
        let (mut step, mut findings) = (ScanStep { bytes: 0, next: None }, Vec::new());
        for (count, entry) in records.enumerate() {
            let (key, record) = entry?;
            if count == STEP_CHUNKS || step.bytes >= STEP_BYTES {
                step.next = Some(chunk_id(&key));
                break;
            }
            if !record.checksums.is_empty() {
                step.bytes += u64::from(record.length);
                let found = condition_on_disk(self.share, file.as_ref(), &record);
                findings.extend((found != record.condition()).then_some((key, record, found)));
            }
        }
        if !findings.is_empty() {
            self.record_findings(&mut *self.lock()?, findings)?;
        }
        Ok(step)
    }

    /// Checks one chunk that a reader could not use. If it is damaged, the whole replica is scanned next.
    pub fn recheck(&self, id: ChunkId) -> io::Result<()> {
        let (mut inner, key) = (self.lock()?, chunk_key(id));
        if let Some(record) = self.volume.database.get(&CHUNKS, &key)?
            && record.condition() == ChunkCondition::Healthy
            && condition_on_disk(self.share, self.open_for_checking()?.as_ref(), &record) == ChunkCondition::Damaged
        {
            inner.record.needs_scan = true;
            self.record_findings(&mut inner, vec![(key, record, ChunkCondition::Damaged)])?;
            self.volume.scan_wanted.notify_one();
        }
        Ok(())
    }

    fn record_findings(
        &self,
        inner: &mut Inner,
        findings: Vec<(Vec<u8>, ChunkRecord, ChunkCondition)>,
    ) -> io::Result<()> {
        let (mut transaction, mut changed) = (self.volume.database.transaction(), 0);
        for (key, mut record, found) in findings {
            // The chunk may have been deleted or repaired since it was read.
            if transaction.get(&CHUNKS, &key)?.as_ref() == Some(&record) {
                record.set_condition(found);
                transaction.put(&CHUNKS, key, &record);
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
