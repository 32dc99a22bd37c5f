//! Loads a replica, and rebuilds from its files any records that were lost to a crash or to a damaged index.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ozone_core::clock::now_ms;
use ozone_core::ids::{ContainerId, LocalId};
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_erasure::ReplicaIndex;
use ozone_proto::{
    ChunkCondition, ChunkId, ChunkRecord, ContainerTree, Refusal, ReplicaRecord, ReplicaReport, ReplicaState,
    ReplicaSummary,
};
use ozone_tables::number_key;

use super::changes::ChangeTracker;
use super::compact::is_small_enough_to_move;
use super::frames::{read_at, read_header};
use super::holes::Allocation;
use super::merge::{Records, Tail, infer_replica_index, is_of_open_replica, merge};
use super::records::frame_extent;
use super::scan::condition_on_disk;
use super::search::{Frame, find_frames};
use super::{DATA_FILE, Inner, Replica, if_present, io_refusal, stored_tree};
use crate::tree;
use crate::volume::Volume;
use crate::volume::index::{CHUNKS, chunk_id, chunk_key};

fn stored_frames(dir: &Path, id: ContainerId, from: u64) -> io::Result<Vec<Frame>> {
    let Some(file) = if_present(File::open(dir.join(DATA_FILE)))? else { return Ok(Vec::new()) };
    // After a kill, the last frames may be in the page cache alone.
    file.sync_data()?;
    find_frames(&file, id, from)
}

/// Whether the record's frame no longer starts with a header that names this chunk. A read error does not count,
/// because a freed page reads as zeros.
fn has_lost_header(file: &File, id: ChunkId, record: &ChunkRecord) -> bool {
    read_header(file, record.frame_start).is_ok_and(|found| found.is_none_or(|(header, _)| header.chunk != Some(id)))
}

/// Whether two frames hold the same bytes. Equal checksums are no proof of that, because an object's content can
/// contain a forged frame.
fn are_copies(file: &File, one: &ChunkRecord, other: &ChunkRecord) -> bool {
    let read = |it: &ChunkRecord| read_at(file, it.data_start, (it.length as usize).min(MAX_CHUNK_BYTES)).ok()?;
    one.checksums == other.checksums && read(one).is_some_and(|data| read(other) == Some(data))
}

impl Replica {
    /// Loads a replica from its record, and finishes whatever a crash interrupted. A replica that was being deleted or
    /// was only partly copied is erased, and `None` is returned.
    pub fn load(volume: &Arc<Volume>, record: ReplicaRecord, changes: &ChangeTracker) -> io::Result<Option<Arc<Self>>> {
        let unnamed = || {
            io::Error::other(
                "a replica's record names no container; stop the datanode and remove the volume's folder `db` to have it rebuilt",
            )
        };
        let summary = record.report.as_ref().ok_or_else(unnamed)?;
        let state = summary.state();
        let replica_index = ReplicaIndex::new(summary.code, summary.index).map_err(io::Error::other)?;
        let replica = Self::new(volume, ContainerId(summary.container), replica_index, record, changes);
        replica.records_confirmed.store(false, Ordering::Release);
        let finished = match state {
            ReplicaState::Recovering if replica.was_copied_in_full() => {
                let mut inner = replica.inner.lock();
                inner.report().set_state(ReplicaState::QuasiClosed);
                replica.recover_and_settle(&mut inner)
            }
            ReplicaState::Deleted | ReplicaState::Recovering => {
                return replica.erase(&mut replica.inner.lock()).map(|()| None);
            }
            // An open replica is sealed, because it has missed writes while this node was down.
            ReplicaState::Open => {
                replica.inner.lock().unrecovered = true;
                replica.seal()
            }
            _ if replica.record().unsettled || replica.has_unindexed_tail() || !replica.tree_has_recorded_digests() => {
                replica.recover_and_settle(&mut replica.inner.lock())
            }
            _ => Ok(()),
        };
        replica.handle_load_outcome(finished);
        Ok(Some(replica))
    }

    /// Indexes a replica that has no record. Returns `None` if its files hold too little to tell its replica index.
    pub fn rebuild(volume: &Arc<Volume>, id: ContainerId, changes: &ChangeTracker) -> io::Result<Option<Arc<Self>>> {
        let dir = volume.container_dir(id);
        let tree = stored_tree::read(&dir, id)?;
        let frames = stored_frames(&dir, id, 0)?;
        let Some(replica_index) = infer_replica_index(tree.as_ref(), &frames) else {
            tracing::warn!(folder = %dir.display(), "leaving out a replica that has no whole chunk");
            return Ok(None);
        };
        let report = ReplicaSummary {
            container: id.0,
            state: ReplicaState::QuasiClosed.into(),
            scanned_at_ms: now_ms(),
            // Only a sealed tree lists every chunk that the replica acknowledged. The data file may have lost its last
            // frames.
            took_writes: tree.as_ref().is_some_and(|tree| tree.took_writes && !is_of_open_replica(tree)),
            code: replica_index.code().into(),
            index: replica_index.index(),
            ..Default::default()
        };
        let replica =
            Self::new(volume, id, replica_index, ReplicaRecord { report: Some(report), ..Default::default() }, changes);
        let mut inner = replica.inner.lock();
        replica.reindex(&mut inner, tree.as_ref(), &frames, Tail::Unknown)?;
        let settled = replica.settle(&mut inner);
        drop(inner);
        replica.handle_load_outcome(settled);
        Ok(Some(replica))
    }

    fn handle_load_outcome(&self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            // The replica's chunks can still be read, and SCM or the scanner will trigger another attempt.
            tracing::warn!(container = %self.id, %error, "cannot bring a replica up to date");
            self.inner.lock().refuses_writes = true;
            self.ask_to_close();
        }
    }

    /// Whether a RECOVERING replica had in fact finished its copy. The sealed tree is written before the record that
    /// ends the copy, and survives if the index loses its last writes.
    fn was_copied_in_full(&self) -> bool {
        let is_sealed = |tree: ContainerTree| matches!(tree.state(), ReplicaState::QuasiClosed | ReplicaState::Closed);
        stored_tree::read(&self.dir(), self.id).ok().flatten().is_some_and(is_sealed)
    }

    /// Whether the data file goes on past `indexed_end`. Nothing else shows at a start that the index has lost a
    /// compaction, since that changes no digest.
    fn has_unindexed_tail(&self) -> bool {
        let inner = self.inner.lock();
        inner.end > inner.record.indexed_end
    }

    /// Whether the stored tree has the same digests as the replica's record. They differ if a file is lost, or if the
    /// index has gone back in time, as when RocksDB mistakes damage for the torn end of its log.
    fn tree_has_recorded_digests(&self) -> bool {
        let ReplicaReport { container, checksum, tombstones, .. } = self.report();
        let expected = ContainerTree { container, checksum, tombstones, ..Default::default() };
        stored_tree::has_digests(&self.dir(), &expected).unwrap_or(false)
    }

    /// Updates the records of a sealed replica from its files, and then its tree from the records.
    fn recover_and_settle(&self, inner: &mut Inner) -> io::Result<()> {
        if let Err(error) = self.recover(inner) {
            tracing::warn!(container = %self.id, %error, "cannot compare a replica's records with its files");
            inner.record.needs_scan = true;
        }
        self.settle(inner)
    }

    /// Whether the tree file, or the count of bytes in the replica's own record, shows that chunk records are missing.
    /// RocksDB opens without an error when a log is gone or its manifest is truncated, and only some tables may lose
    /// rows.
    fn has_lost_records(&self, inner: &mut Inner, tree: Option<&ContainerTree>) -> io::Result<bool> {
        let blocks = self.blocks()?;
        // Until a delete has settled, the count still includes its blocks.
        let counted = blocks.iter().filter(|block| !block.deleted || inner.record.unsettled);
        let bytes: u64 = counted.flat_map(|block| &block.chunks).map(|leaf| u64::from(leaf.length)).sum();
        Ok(bytes < inner.report().live_bytes
            || tree.is_some_and(|tree| !tree::includes(&blocks, &tree.blocks))
            || (inner.state() != ReplicaState::Open && self.has_record_of_freed_frame()?))
    }

    /// Whether a record points at a frame that has been freed. That happens if the index loses the records that a
    /// compaction wrote. The tree cannot show that loss, because it does not say where the frames are.
    fn has_record_of_freed_frame(&self) -> io::Result<bool> {
        let Some(file) = self.open_for_checking()? else { return Ok(false) };
        let length = file.metadata()?.len();
        let mut allocation = Allocation::of(file);
        let mut chunks = self.chunks_with_frames()?;
        chunks.sort_unstable_by_key(|(_, record)| record.frame_start);
        // A chunk moves by being appended. So if its frame reaches the end of the file, it has not moved.
        for (id, record) in chunks.iter().filter(|(_, record)| frame_extent(record).end < length) {
            // Holes alone miss a freed frame if its data is zeros or shares a page with a live frame, or if the freed
            // pages are stored as zeros.
            if !self.has_data(&mut allocation, record)?
                || (is_small_enough_to_move(record) && has_lost_header(&allocation.file, *id, record))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Checks the recorded frame of each chunk that also has a later one. If its data is gone, the chunk is marked as
    /// damaged, and the merge then points its record at an intact frame. If only its header is gone, the record moves
    /// to the copy here, because a rebuild could not find a frame without a header.
    fn leave_freed_frames(&self, records: &mut Records, frames: &[Frame]) -> io::Result<()> {
        let file = self.open_for_checking()?;
        for frame in frames {
            if let Some(record) = records.get_mut(&(LocalId(frame.id.local_id), frame.id.offset))
                && record.condition() == ChunkCondition::Healthy
                && record.frame_start < frame.record.frame_start
            {
                record.set_condition(condition_on_disk(self.replica_index, file.as_ref(), record));
                if let Some(file) = &file
                    && record.condition() == ChunkCondition::Healthy
                    && has_lost_header(file, frame.id, record)
                    && are_copies(file, record, &frame.record)
                {
                    *record = frame.record.clone();
                }
            }
        }
        Ok(())
    }

    /// Confirms the records, and settles the replica if that has changed any.
    pub(super) fn confirm_and_settle(&self, inner: &mut Inner) -> io::Result<()> {
        self.confirm_records(inner)?;
        if inner.record.unsettled { self.settle(inner) } else { Ok(()) }
    }

    /// Checks once that no chunk records are missing, and rebuilds any that are. This must run before anything acts on
    /// the absence of a record. It is not done at start-up, because it reads all of the replica's records.
    pub(super) fn confirm_records(&self, inner: &mut Inner) -> io::Result<()> {
        if !self.records_confirmed.load(Ordering::Acquire) {
            // A tree file that cannot be read must not keep a new one from being written.
            let tree = stored_tree::read(&self.dir(), self.id).ok().flatten();
            if self.has_lost_records(inner, tree.as_ref())? {
                self.recover(inner)?;
            }
            self.records_confirmed.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Returns a chunk's record, and rebuilds it if the index has lost it. `None` means that the replica really does
    /// not have the chunk.
    pub(super) fn record_of(&self, id: ChunkId) -> Result<Option<ChunkRecord>, Refusal> {
        let is_confirmed = self.records_confirmed.load(Ordering::Acquire);
        let record = self.volume.chunk(id)?;
        if record.is_some() || is_confirmed {
            return Ok(record);
        }
        let mut inner = self.lock().map_err(io_refusal)?;
        self.confirm_records(&mut inner).map_err(io_refusal)?;
        if inner.record.unsettled
            && let Err(error) = self.settle(&mut inner)
        {
            tracing::warn!(container = %self.id, %error, "cannot bring a replica up to date");
        }
        Ok(self.volume.chunk(id)?)
    }

    /// Creates the missing records for the chunks in the tree file and for the frames past `indexed_end`. If older
    /// records are missing too, it reads all frames.
    pub(super) fn recover(&self, inner: &mut Inner) -> io::Result<()> {
        let dir = self.dir();
        let indexed_end = inner.record.indexed_end;
        let tree = stored_tree::read(&dir, self.id)?;
        let has_lost_records = self.has_lost_records(inner, tree.as_ref())?;
        if has_lost_records {
            tracing::error!(container = %self.id, "the index has lost records; making them again from the frames");
            // The records that are left may predate a repair.
            inner.record.needs_scan = true;
        }
        let (from, tail) =
            if has_lost_records { (0, Tail::Unknown) } else { (indexed_end, Tail::AfterCrash(indexed_end)) };
        let frames = stored_frames(&dir, self.id, from)?;
        let length = if_present(fs::metadata(dir.join(DATA_FILE)))?.map(|file| file.len());
        match tree.as_ref().filter(|tree| !is_of_open_replica(tree)) {
            Some(sealed) if inner.state() == ReplicaState::Open => inner.report().took_writes &= sealed.took_writes,
            // No sealed tree lists the chunks that the replica acknowledged, so a lost frame would go unnoticed.
            None if has_lost_records => inner.report().took_writes = false,
            None if inner.state() == ReplicaState::Open => {
                // If the file was truncated, chunks that were acknowledged but not yet recorded may be lost.
                let known_end = tree.as_ref().map_or(0, |tree| tree.indexed_end).max(indexed_end);
                inner.report().took_writes &= length.is_some_and(|length| length >= known_end);
            }
            _ => {}
        }
        self.reindex(inner, tree.as_ref(), &frames, tail)
    }

    /// Merges the tree and the frames into the stored chunk records, and saves those that change.
    fn reindex(&self, inner: &mut Inner, tree: Option<&ContainerTree>, frames: &[Frame], tail: Tail) -> io::Result<()> {
        let mut stored = Records::new();
        for entry in self.volume.database.scan(&CHUNKS, number_key(self.id.0))? {
            let (key, record) = self.volume.watch_for_damage(entry)?;
            let ChunkId { local_id, offset, .. } = chunk_id(&key);
            stored.insert((LocalId(local_id), offset), record);
        }
        let mut records = stored.clone();
        self.leave_freed_frames(&mut records, frames)?;
        merge(&mut records, tree, frames, self.replica_index, tail);
        let mut transaction = self.volume.database.transaction();
        for (&(LocalId(local_id), offset), record) in
            records.iter().filter(|(key, record)| stored.get(key) != Some(record))
        {
            transaction.put(&CHUNKS, chunk_key(ChunkId { container: self.id.0, local_id, offset }), record);
        }
        // Holes are punched only before `indexed_end`, so it may advance only if the new records are durable.
        let indexed_end = std::mem::replace(&mut inner.record.indexed_end, inner.end);
        inner.record.unsettled = true;
        self.save(inner, transaction).inspect_err(|_| inner.record.indexed_end = indexed_end)?;
        inner.unrecovered = false;
        self.records_confirmed.store(true, Ordering::Release);
        Ok(())
    }
}
