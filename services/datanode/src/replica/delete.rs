//! Deletes blocks and whole replicas. Both require a decision of SCM, or a peer's tombstone that came from one.

use std::{fs, io};

use ozone_core::disk::sync_dir;
use ozone_core::ids::LocalId;
use ozone_core::limits::MAX_BLOCK_BYTES;
use ozone_proto::{BlockTree, ChunkCondition, ChunkId, ChunkLeaf, Reason, Refusal, ReplicaState};
use ozone_tables::{Transaction, number_key};

use super::records::{leaf, record_without_data};
use super::{DATA_FILE, Inner, Replica, if_present, io_refusal};
use crate::tree::leaf_hash;
use crate::volume::index::{CHUNKS, REPLICAS, chunk_id, chunk_key};

impl Replica {
    pub fn delete_blocks(&self, ids: &[LocalId]) -> io::Result<()> {
        let block = |id: &LocalId| BlockTree { local_id: id.0, deleted: true, chunks: Vec::new() };
        self.apply_tombstones(&ids.iter().map(block).collect::<Vec<_>>())
    }

    /// Leaves a tombstone for each of these blocks that is not here, so that it is deleted if it ever turns up.
    pub fn mark_absent(&self, ids: &[LocalId]) -> io::Result<()> {
        // A tombstone needs at least one leaf, so it gets one at an offset that no real chunk can have.
        let mark =
            ChunkLeaf { offset: MAX_BLOCK_BYTES, hash: leaf_hash(MAX_BLOCK_BYTES, 0, &[]), ..Default::default() };
        let mut blocks = Vec::new();
        for &id in ids {
            if self.condition_of_block(id)?.is_none() {
                blocks.push(BlockTree { local_id: id.0, deleted: true, chunks: vec![mark.clone()] });
            }
        }
        self.apply_tombstones(&blocks)
    }

    /// The condition of the block's first chunk in this replica, or `None` if the block has no record here.
    pub(super) fn condition_of_block(&self, block: LocalId) -> io::Result<Option<ChunkCondition>> {
        let mut chunks = self.volume.database.scan(&CHUNKS, [self.id.0, block.0].map(number_key).concat())?.values();
        Ok(self.volume.watch_for_damage(chunks.next().transpose())?.map(|record| record.condition()))
    }

    /// Turns the blocks' chunks into tombstones and frees their bytes. A chunk that is listed in `blocks` but has no
    /// record here gets a tombstone too.
    pub fn apply_tombstones(&self, blocks: &[BlockTree]) -> io::Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.volume.space.release_ballast()?;
        let mut inner = self.lock()?;
        let database = &self.volume.database;
        self.confirm_records(&mut inner)?;
        let mut transaction = database.transaction();
        let mut changed = inner.record.unsettled;
        let mut records = database.scan(&CHUNKS, number_key(self.id.0))?;
        for BlockTree { local_id, chunks, .. } in blocks {
            let key_at = |offset| chunk_key(ChunkId { container: self.id.0, local_id: *local_id, offset });
            for leaf in chunks {
                transaction.put(&CHUNKS, key_at(leaf.offset), &record_without_data(leaf, ChunkCondition::Deleted));
                changed = true;
            }
            records.seek(key_at(0));
            while let Some((key, record)) = self
                .volume
                .watch_for_damage(records.next().transpose())?
                .filter(|(key, _)| chunk_id(key).local_id == *local_id)
            {
                changed |= record.condition() != ChunkCondition::Deleted;
                let tombstone = record_without_data(&leaf(chunk_id(&key).offset, &record), ChunkCondition::Deleted);
                transaction.put(&CHUNKS, key, &tombstone);
            }
            if inner.state() == ReplicaState::Open {
                inner.deleted_blocks.insert(LocalId(*local_id));
            }
        }
        let update = self.smallest_tree_update(&inner);
        if changed { self.commit_change(&mut inner, transaction, update) } else { Ok(()) }
    }

    /// Erases the replica. If `if_checksum` is given, the replica must still be as SCM saw it when it decided to delete
    /// it.
    pub fn destroy(&self, if_checksum: Option<&[u8]>) -> Result<(), Refusal> {
        self.volume.space.release_ballast().map_err(io_refusal)?;
        let mut inner = self.inner.lock();
        if if_checksum
            .is_some_and(|checksum| inner.state() == ReplicaState::Open || inner.report().checksum != checksum)
        {
            return Err(Reason::PreconditionFailed.because("the replica has changed since SCM decided to delete it"));
        }
        // The folder of a replica that was already removed may belong to a newer replica by now.
        if self.removed.is_cancelled() {
            return Ok(());
        }
        self.erase(&mut inner).map_err(io_refusal)
    }

    /// A transaction that drops the records of all the container's chunks.
    pub(super) fn transaction_clearing_chunks(&self) -> Transaction<'_> {
        let mut transaction = self.volume.database.transaction();
        transaction.delete_range(&CHUNKS, number_key(self.id.0), number_key(self.id.0.saturating_add(1)));
        transaction
    }

    pub(super) fn erase(&self, inner: &mut Inner) -> io::Result<()> {
        self.removed.cancel();
        inner.report().set_state(ReplicaState::Deleted);
        self.save(inner, self.volume.database.transaction())?;
        let dir = self.dir();
        if dir.exists() {
            // The data file is removed before the tree file, because only the tree tells a rebuild which frames were
            // deleted.
            if_present(fs::remove_file(dir.join(DATA_FILE)))?;
            fs::remove_dir_all(&dir)?;
            dir.parent().map_or(Ok(()), sync_dir)?;
        }
        self.count_space(inner);
        let mut transaction = self.transaction_clearing_chunks();
        transaction.delete(&REPLICAS, number_key(self.id.0));
        Ok(transaction.commit_and_sync()?)
    }
}
