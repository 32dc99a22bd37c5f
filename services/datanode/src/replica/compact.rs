//! Compacts a closed replica. A hole frees only whole pages, so small chunks keep the space of their deleted neighbours
//! in use. Compaction appends such chunks to the data file again, close together, and punches out their old pages.
//!
//! A chunk's record points to a verified, durable frame at every moment. The tree and the tombstones do not change,
//! since they say nothing of where a frame is.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering;

use ozone_core::limits::SMALL_CHUNK_BYTES;
use ozone_proto::{ChunkCondition, ChunkData, ChunkId, ChunkRecord, ReplicaState};
use ozone_tables::{Source, Transaction};

use super::frames::read_at;
use super::holes::{self, PAGE_BYTES};
use super::records::frame_extent;
use super::sparse::{Extent, MIN_GAIN_BYTES, frames_to_move};
use super::{DATA_FILE, Inner, Replica};
use crate::volume::index::{CHUNKS, chunk_key};
use crate::volume::space::is_full;

/// The most that one batch moves. This is all the free space that a compaction needs.
const BATCH_BYTES: u64 = 2 << 20;
const BATCH_CHUNKS: usize = 4096;
/// A replica's records are read only if its data file takes up more than its chunks by one part in this many.
const BYTES_PER_SUSPECT_BYTE: u64 = 64;

/// Chunks that move with one fsync, each with its record as of the plan.
pub type Batch = Vec<(ChunkId, ChunkRecord)>;

/// What the compaction of one batch did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compacted {
    pub moved_bytes: u64,
    pub freed_bytes: u64,
}

/// A large chunk wastes little, and never moves. So its bytes can be sent straight from the file.
pub(super) fn is_small_enough_to_move(record: &ChunkRecord) -> bool {
    record.length as usize <= SMALL_CHUNK_BYTES
}

fn is_movable(record: &ChunkRecord) -> bool {
    is_small_enough_to_move(record) && record.condition() == ChunkCondition::Healthy
}

fn in_batches(chunks: impl Iterator<Item = (ChunkId, ChunkRecord)>) -> Vec<Batch> {
    let mut batches = Vec::<Batch>::new();
    let mut bytes = 0;
    for (id, record) in chunks {
        bytes += u64::from(record.length);
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_CHUNKS && bytes <= BATCH_BYTES => batch.push((id, record)),
            _ => {
                bytes = record.length.into();
                batches.push(vec![(id, record)]);
            }
        }
    }
    batches
}

impl Replica {
    /// Whether the replica is CLOSED, with no damage and no scan pending.
    pub fn may_be_compacted(&self) -> bool {
        self.report().state() == ReplicaState::Closed
    }

    /// Returns the chunks that are worth moving, in the order of the file.
    pub fn plan_compaction(&self) -> io::Result<Vec<Batch>> {
        let mut inner = self.lock()?;
        let file = File::options().write(true).open(self.dir().join(DATA_FILE))?;
        let allocated = file.metadata()?.blocks() * 512;
        let unused = allocated.saturating_sub(inner.report().live_bytes);
        if unused < MIN_GAIN_BYTES.max(allocated / BYTES_PER_SUSPECT_BYTE) {
            return Ok(Vec::new());
        }
        // Compaction frees nothing on a filesystem that cannot punch holes. To find out whether this one can, punch a
        // hole beyond the end of the file, where there is no data.
        let end = inner.end.max(file.metadata()?.len());
        if !holes::punch(&file, end..end.saturating_add(2 * PAGE_BYTES))? {
            return Ok(Vec::new());
        }
        self.confirm_and_settle(&mut inner)?;
        drop(inner);
        let mut chunks = self.chunks_with_frames()?;
        chunks.sort_unstable_by_key(|(_, record)| record.frame_start);
        let extent = |(_, record): &(_, _)| Extent { bytes: frame_extent(record), is_movable: is_movable(record) };
        let chosen = frames_to_move(&chunks.iter().map(extent).collect::<Vec<_>>());
        Ok(in_batches(chosen.into_iter().map(|position| std::mem::take(&mut chunks[position]))))
    }

    /// Moves the chunks of a batch, apart from those that have changed since the plan. If one is damaged, this records
    /// the damage, moves nothing, and fails. A failure to move them triggers a scan, unless the volume was just full.
    pub fn compact(&self, batch: &[(ChunkId, ChunkRecord)]) -> io::Result<Compacted> {
        let contents = self.read_verified(batch)?;
        let mut inner = self.lock()?;
        // A reconciliation or a failed change sets these flags without publishing them.
        if !self.may_be_compacted() || inner.record.unsettled || inner.record.needs_scan {
            return Err(io::Error::other("the replica has to be scanned or repaired first"));
        }
        let mut chunks = Vec::new();
        for ((id, planned), content) in batch.iter().zip(&contents) {
            if self.volume.chunk(*id)?.as_ref() != Some(planned) {
                continue;
            }
            let Some(content) = content else {
                drop(inner);
                self.recheck(*id)?;
                return Err(io::Error::other(format!("a chunk of block {} is damaged", id.local_id)));
            };
            chunks.push((*id, content));
        }
        if chunks.is_empty() {
            return Ok(Compacted::default());
        }
        let bytes_before = inner.counted_bytes;
        let moved = self.append_copies(&mut inner, &chunks).and_then(|records| self.switch_to(&mut inner, records));
        inner.record.needs_scan |= moved.as_ref().is_err_and(|error| !is_full(error));
        self.count_space(&mut inner);
        self.publish(&inner);
        if inner.record.needs_scan {
            self.volume.scan_wanted.notify_one();
        }
        let moved_bytes = chunks.iter().map(|(_, content)| content.data.len() as u64).sum();
        moved.map(|()| Compacted { moved_bytes, freed_bytes: bytes_before.saturating_sub(inner.counted_bytes) })
    }

    /// Reads each chunk. One that cannot be read, or fails its write-time checksums, is `None`.
    fn read_verified(&self, batch: &[(ChunkId, ChunkRecord)]) -> io::Result<Vec<Option<ChunkData>>> {
        let file = File::open(self.dir().join(DATA_FILE))?;
        let read = |(_, record): &(ChunkId, ChunkRecord)| {
            let data = read_at(&file, record.data_start, record.length as usize).ok()??;
            let is_intact = self.replica_index.matches(&data, &record.checksums);
            is_intact.then(|| ChunkData { data: data.into(), checksums: record.checksums.clone() })
        };
        Ok(batch.iter().map(read).collect())
    }

    /// Appends the chunks durably, and reads them back from the disk. Returns the transaction with their new records.
    fn append_copies(&self, inner: &mut Inner, chunks: &[(ChunkId, &ChunkData)]) -> io::Result<Transaction<'_>> {
        let start = inner.end;
        let mut transaction = self.volume.database.transaction();
        let verified = self.write_frames(inner, &mut transaction, chunks).and_then(|_| {
            let mut copies = Vec::new();
            for (id, _) in chunks {
                copies.extend(transaction.get(&CHUNKS, chunk_key(*id))?.map(|record| (*id, record)));
            }
            let are_intact = self.find_mismatches(copies)?.is_empty();
            if are_intact { Ok(()) } else { Err(io::Error::other("the disk does not return what was written to it")) }
        });
        // After a failure no record points to the copies, and on a full disk their space is needed.
        if verified.is_err()
            && let Err(error) = self.open_for_writing().and_then(|file| holes::punch(&file, start..inner.end))
        {
            tracing::warn!(container = %self.id, %error, "cannot free the copies of a failed compaction");
        }
        verified.map(|()| transaction)
    }

    /// Commits the new records, and then frees the old pages. The replica is stored as unsettled in between, so that
    /// the next start frees them after a crash.
    fn switch_to(&self, inner: &mut Inner, records: Transaction<'_>) -> io::Result<()> {
        inner.record.unsettled = true;
        let saved = self.save(inner, records);
        // A commit whose sync has failed may be visible all the same.
        self.relocations.fetch_add(1, Ordering::SeqCst);
        saved?;
        let in_use = self.chunks_with_frames()?.iter().map(|(_, record)| frame_extent(record)).collect();
        holes::punch_gaps(&self.open_for_writing()?, in_use, inner.record.indexed_end)?;
        inner.record.unsettled = false;
        self.save(inner, self.volume.database.transaction()).inspect_err(|_| inner.record.unsettled = true)
    }
}
