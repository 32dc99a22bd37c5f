//! Stores what reconciliation has fetched from peers.

use std::io;

use ozone_proto::{ChunkCondition, ChunkData, ChunkId, FailureCause, ReplicaReport, ReplicaState};
use ozone_tables::Source;

use super::Replica;
use super::records::record_without_data;
use crate::tree::WantedChunk;
use crate::volume::index::{CHUNKS, chunk_key};

impl Replica {
    pub fn chunk_of(&self, wanted: &WantedChunk) -> ChunkId {
        ChunkId { container: self.id.0, local_id: wanted.block.0, offset: wanted.leaf.offset }
    }

    /// Stores fetched chunks. Each comes with its verified content, or with `None` if no peer has it intact. A chunk
    /// without content is recorded as damaged, so that the replica does not look complete, unless its stripe was never
    /// acknowledged.
    pub fn store_fetched(&self, fetched: &[(WantedChunk, Option<ChunkData>)]) -> io::Result<()> {
        let mut inner = self.lock()?;
        self.confirm_records(&mut inner)?;
        let mut transaction = self.volume.database.transaction();
        let mut chunks = Vec::new();
        let mut repairs = false;
        for (wanted, content) in fetched {
            let id = self.chunk_of(wanted);
            // SCM may have deleted the block during the fetch.
            if self.condition_of_block(wanted.block)? == Some(ChunkCondition::Deleted) {
                continue;
            }
            match (transaction.get(&CHUNKS, chunk_key(id))?.map(|record| record.condition()), content) {
                (None | Some(ChunkCondition::Damaged), None) if wanted.was_never_acknowledged => {
                    transaction.put(&CHUNKS, chunk_key(id), &record_without_data(&wanted.leaf, ChunkCondition::Void))
                }
                (None, None) => {
                    transaction.put(&CHUNKS, chunk_key(id), &record_without_data(&wanted.leaf, ChunkCondition::Damaged))
                }
                (None | Some(ChunkCondition::Void), Some(content)) => chunks.push((id, content)),
                (Some(ChunkCondition::Damaged), Some(content)) => {
                    repairs = true;
                    chunks.push((id, content));
                }
                _ => {}
            }
        }
        if !chunks.is_empty() {
            self.write_frames(&mut inner, &mut transaction, &chunks)?;
        }
        inner.record.needs_scan |= repairs;
        inner.record.unsettled = true;
        self.save(&inner, transaction)
    }

    pub fn finish_reconciling(&self, cause: FailureCause) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.report().reconciliations += 1;
        inner.report().set_failure_cause(cause);
        let update = self.smallest_tree_update(&inner);
        self.settle_with(&mut inner, update)
    }

    /// Marks a copy as the successor of a replica on another volume. The two must have the same digests, so the copy is
    /// as closed as the original, and the same evidence of what was written.
    pub fn finish_move(&self, original: &ReplicaReport) -> io::Result<()> {
        let mut inner = self.lock()?;
        // This is saved first, because a sealed tree is enough for the next start to keep the copy.
        inner.record.made_by_move = true;
        self.save(&inner, self.volume.database.transaction())?;
        let report = inner.report();
        report.state = original.state;
        report.took_writes = original.took_writes;
        report.reconciliations = original.reconciliations;
        report.failure_cause = original.failure_cause;
        self.settle(&mut inner)
    }

    /// Marks a copy as complete, so that it can be read and counts as a replica.
    pub fn finish_recovering(&self) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.report().set_state(ReplicaState::QuasiClosed);
        inner.report().reconciliations = 0;
        self.settle(&mut inner)
    }
}
