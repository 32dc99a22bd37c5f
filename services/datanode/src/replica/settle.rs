//! Settles a replica: brings everything that is derived from its chunk records up to date. That is its counts, its
//! stored tree, and the holes in its data file.

use std::io;
use std::ops::Range;

use ozone_core::disk::encode_checked;
use ozone_core::version::Feature;
use ozone_proto::{
    BlockTree, ChunkCondition, ChunkId, ChunkRecord, ContainerTree, Reason, Refusal, ReplicaState, ReplicaSummary,
    UsedIds,
};
use ozone_tables::{Transaction, number_key};

use super::holes::punch_gaps;
use super::records::{frame_extent, leaf};
use super::{Inner, Replica, io_refusal, stored_tree};
use crate::tree::digests;
use crate::volume::index::{CHUNKS, chunk_id};
use crate::volume::space::is_full;

/// How a replica's tree is stored as it settles.
#[derive(Clone, Copy)]
pub(super) enum TreeUpdate {
    Rewrite,
    /// The blocks that have changed go to the tombstone log.
    Append,
}

/// Updates the replica's counts from its blocks, and returns its tree.
fn count_and_build_tree(inner: &mut Inner, blocks: Vec<BlockTree>) -> ContainerTree {
    let indexed_end = inner.record.indexed_end;
    let live = || blocks.iter().filter(|block| !block.deleted);
    let report = inner.report();
    report.live_blocks = live().count() as u64;
    report.live_bytes = live().flat_map(|block| &block.chunks).map(|leaf| u64::from(leaf.length)).sum();
    report.damaged_chunks = live().flat_map(|block| &block.chunks).filter(|leaf| leaf.damaged).count() as u64;
    let (checksum, tombstones) = digests(&blocks);
    let ReplicaSummary { container, reconciliations, failure_cause, index, took_writes, state, code, .. } = *report;
    ContainerTree {
        container,
        checksum,
        tombstones,
        blocks,
        reconciliations,
        failure_cause,
        index,
        took_writes,
        state,
        code,
        indexed_end,
    }
}

impl Replica {
    /// Returns the blocks according to the chunk records, and the ranges of the data file that they use.
    fn blocks_and_extents(&self) -> io::Result<(Vec<BlockTree>, Vec<Range<u64>>)> {
        let mut blocks = Vec::<BlockTree>::new();
        let mut in_use = Vec::new();
        for entry in self.volume.database.scan(&CHUNKS, number_key(self.id.0))? {
            let (key, record) = self.volume.watch_for_damage(entry)?;
            let id = chunk_id(&key);
            let deleted = record.condition() == ChunkCondition::Deleted;
            match blocks.last_mut() {
                Some(block) if block.local_id == id.local_id => block.chunks.push(leaf(id.offset, &record)),
                _ => blocks.push(BlockTree { local_id: id.local_id, deleted, chunks: vec![leaf(id.offset, &record)] }),
            }
            if !record.checksums.is_empty() {
                in_use.push(frame_extent(&record));
            }
        }
        Ok((blocks, in_use))
    }

    pub fn blocks(&self) -> io::Result<Vec<BlockTree>> {
        Ok(self.blocks_and_extents()?.0)
    }

    /// The records of the chunks whose bytes are in the data file.
    pub(super) fn chunks_with_frames(&self) -> io::Result<Vec<(ChunkId, ChunkRecord)>> {
        let mut chunks = Vec::new();
        for entry in self.volume.database.scan(&CHUNKS, number_key(self.id.0))? {
            let (key, record) = self.volume.watch_for_damage(entry)?;
            if !record.checksums.is_empty() {
                chunks.push((chunk_id(&key), record));
            }
        }
        Ok(chunks)
    }

    pub fn used_ids(&self) -> io::Result<UsedIds> {
        let last = self.volume.database.scan(&CHUNKS, number_key(self.id.0))?.last_key()?;
        Ok(UsedIds { container: self.id.0, block: last.map_or(0, |key| chunk_id(&key).local_id) })
    }

    /// The update that writes the least. The log can continue only a tree that is known to be durable, as that of a
    /// settled replica is.
    pub(super) fn smallest_tree_update(&self, inner: &Inner) -> TreeUpdate {
        let may_append = self.volume.allows(Feature::TOMBSTONE_LOG) && !inner.record.unsettled;
        if may_append { TreeUpdate::Append } else { TreeUpdate::Rewrite }
    }

    /// Commits a change of chunk records, and then settles the replica. The commit marks the replica as unsettled, so
    /// that the next start settles it if a crash comes in between.
    pub(super) fn commit_change(
        &self,
        inner: &mut Inner,
        transaction: Transaction<'_>,
        update: TreeUpdate,
    ) -> io::Result<()> {
        inner.record.unsettled = true;
        self.save(inner, transaction)?;
        self.settle_with(inner, update)
    }

    /// Updates the counts, writes the tree file and punches holes. If this fails, the replica is reported as UNHEALTHY
    /// and the scanner tries again.
    pub(super) fn settle(&self, inner: &mut Inner) -> io::Result<()> {
        self.settle_with(inner, TreeUpdate::Rewrite)
    }

    pub(super) fn settle_with(&self, inner: &mut Inner, update: TreeUpdate) -> io::Result<()> {
        let settled = self.confirm_records(inner).and_then(|()| {
            let (blocks, in_use) = self.blocks_and_extents()?;
            // This also makes the folder again if it was lost, so that there is a place for the tree.
            let file = self.open_for_writing()?;
            let indexed_end = inner.record.indexed_end;
            let tree = count_and_build_tree(inner, blocks);
            // The tree is stored before the holes are punched, because a rebuild needs it to tell a deleted chunk from
            // a lost one. On a full disk the order is reversed, to make room for the tree.
            match self.store_tree(inner, &tree, update) {
                Err(error) if is_full(&error) => {
                    punch_gaps(&file, in_use, indexed_end)?;
                    self.store_tree(inner, &tree, TreeUpdate::Rewrite)?;
                }
                stored => stored.and_then(|()| punch_gaps(&file, in_use, indexed_end))?,
            }
            inner.record.unsettled = false;
            self.save(inner, self.volume.database.transaction())
        });
        inner.record.unsettled = settled.is_err();
        self.count_space(inner);
        self.publish(inner);
        settled
    }

    /// Stores the tree, and then puts its digests in the report. An open replica stores a tree too, so that its
    /// tombstones survive a loss of the index, but that tree is never sent to peers.
    fn store_tree(&self, inner: &mut Inner, tree: &ContainerTree, update: TreeUpdate) -> io::Result<()> {
        match update {
            TreeUpdate::Rewrite => stored_tree::rewrite(&self.dir(), tree),
            TreeUpdate::Append => stored_tree::append(&self.dir(), tree),
        }?;
        let report = inner.report();
        if report.state() != ReplicaState::Open {
            report.checksum.clone_from(&tree.checksum);
            report.tombstones.clone_from(&tree.tombstones);
        }
        Ok(())
    }

    /// Returns the whole tree in the format of a tree file. If the stored tree is missing, damaged or out of date, it
    /// is rebuilt first.
    pub fn tree_file(&self) -> Result<Vec<u8>, Refusal> {
        let mut inner = self.lock().map_err(io_refusal)?;
        if !matches!(inner.state(), ReplicaState::QuasiClosed | ReplicaState::Closed) {
            return Err(Reason::ContainerOpen.because(format!("container {} is not sealed here", self.id)));
        }
        let read = || stored_tree::read(&self.dir(), self.id);
        if !inner.record.unsettled
            && let Ok(Some(tree)) = read()
            && tree.checksum == inner.report().checksum
            && tree.tombstones == inner.report().tombstones
        {
            return Ok(encode_checked(&tree));
        }
        let tree = self.settle(&mut inner).and_then(|()| read()).map_err(io_refusal)?;
        let unreadable = || Reason::Internal.because(format!("the new tree of container {} is damaged", self.id));
        tree.as_ref().map(encode_checked).ok_or_else(unreadable)
    }
}
