//! Deletes blocks and whole replicas. Both take a decision of SCM, or a peer's tombstone that came from one.

use std::{fs, io};

use ozone_core::disk::sync_dir;
use ozone_core::limits::MAX_BLOCK_BYTES;
use ozone_proto::{BlockTree, ChunkCondition, ChunkId, ChunkLeaf, Reason, Refusal, ReplicaState};
use ozone_tables::{Transaction, number_key};

use super::records::{leaf, without_data};
use super::{DATA_FILE, Inner, Replica, refusal};
use crate::tree::leaf_hash;
use crate::volume::index::{CHUNKS, REPLICAS, chunk_id, chunk_key};

impl Replica {
    pub fn delete_blocks(&self, local_ids: &[u64]) -> io::Result<()> {
        let block = |local_id: &u64| BlockTree { local_id: *local_id, deleted: true, chunks: Vec::new() };
        self.bury(&local_ids.iter().map(block).collect::<Vec<_>>())
    }

    /// Leaves a tombstone for each of these blocks that is not here, so that it is deleted if it ever turns up.
    pub fn mark_absent(&self, local_ids: &[u64]) -> io::Result<()> {
        // A tombstone needs a leaf, and no chunk is at this offset.
        let mark =
            ChunkLeaf { offset: MAX_BLOCK_BYTES, hash: leaf_hash(MAX_BLOCK_BYTES, 0, &[]), ..Default::default() };
        let mut blocks = Vec::new();
        for &local_id in local_ids {
            if self.condition_of_block(local_id)?.is_none() {
                blocks.push(BlockTree { local_id, deleted: true, chunks: vec![mark.clone()] });
            }
        }
        self.bury(&blocks)
    }

    /// That of its first chunk here.
    pub(super) fn condition_of_block(&self, local_id: u64) -> io::Result<Option<ChunkCondition>> {
        let mut chunks = self.volume.database.scan(&CHUNKS, [self.id.0, local_id].map(number_key).concat())?.values();
        Ok(self.volume.checked(chunks.next().transpose())?.map(|record| record.condition()))
    }

    /// Turns the blocks' chunks into tombstones, adds those that only the given leaves name, and frees the bytes.
    pub fn bury(&self, blocks: &[BlockTree]) -> io::Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.volume.space.spend_ballast()?;
        let (mut inner, database) = (self.lock()?, &self.volume.database);
        self.confirm_records(&mut inner)?;
        let (mut transaction, mut changed) = (database.transaction(), inner.record.unsettled);
        let mut records = database.scan(&CHUNKS, number_key(self.id.0))?;
        for BlockTree { local_id, chunks, .. } in blocks {
            let key_at = |offset| chunk_key(ChunkId { container: self.id.0, local_id: *local_id, offset });
            for leaf in chunks {
                transaction.put(&CHUNKS, key_at(leaf.offset), &without_data(leaf, ChunkCondition::Deleted));
                changed = true;
            }
            records.seek(key_at(0));
            while let Some((key, record)) =
                self.volume.checked(records.next().transpose())?.filter(|(key, _)| chunk_id(key).local_id == *local_id)
            {
                changed |= record.condition() != ChunkCondition::Deleted;
                let tombstone = without_data(&leaf(chunk_id(&key).offset, &record), ChunkCondition::Deleted);
                transaction.put(&CHUNKS, key, &tombstone);
            }
            if inner.state() == ReplicaState::Open {
                inner.deleted_blocks.insert(*local_id);
            }
        }
        if changed { self.commit_change(&mut inner, transaction) } else { Ok(()) }
    }

    /// With a checksum, only if the replica is as SCM saw it when it decided.
    pub fn destroy(&self, if_checksum: Option<&[u8]>) -> Result<(), Refusal> {
        self.volume.space.spend_ballast().map_err(refusal)?;
        let mut inner = self.inner.lock();
        if if_checksum
            .is_some_and(|checksum| inner.state() == ReplicaState::Open || inner.report().checksum != checksum)
        {
            return Err(Reason::PreconditionFailed.because("the replica has changed since SCM decided to delete it"));
        }
        // Its folder may belong to a newer replica by now.
        if self.gone.is_cancelled() {
            return Ok(());
        }
        self.erase(&mut inner).map_err(refusal)
    }

    /// A transaction that drops the records of all the container's chunks.
    pub(super) fn without_chunks(&self) -> Transaction<'_> {
        let mut transaction = self.volume.database.transaction();
        transaction.clear(&CHUNKS, number_key(self.id.0), number_key(self.id.0.saturating_add(1)));
        transaction
    }

    pub(super) fn erase(&self, inner: &mut Inner) -> io::Result<()> {
        self.gone.cancel();
        inner.report().set_state(ReplicaState::Deleted);
        self.save(inner, self.volume.database.transaction())?;
        let dir = self.dir();
        if dir.exists() {
            // The frames go before the tree, since it alone tells a rebuild which of them were deleted.
            fs::remove_file(dir.join(DATA_FILE))
                .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
            fs::remove_dir_all(&dir)?;
            dir.parent().map_or(Ok(()), sync_dir)?;
        }
        self.count_space(inner);
        let mut transaction = self.without_chunks();
        transaction.delete(&REPLICAS, number_key(self.id.0));
        Ok(transaction.commit_and_sync()?)
    }
}
