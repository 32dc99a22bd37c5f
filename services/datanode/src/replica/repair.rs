//! Stores what reconciliation has fetched from peers.

use std::io;

use ozone_proto::{ChunkCondition, ChunkData, ChunkId, FailureCause, ReplicaState};
use ozone_tables::Source;

use super::Replica;
use super::records::without_data;
use crate::tree::Wanted;
use crate::volume::index::{CHUNKS, chunk_key};

impl Replica {
    pub fn chunk_of(&self, wanted: &Wanted) -> ChunkId {
        ChunkId { container: self.id.0, local_id: wanted.local_id, offset: wanted.leaf.offset }
    }

    /// Each chunk comes with its verified content, or without if no peer has it whole. Such a chunk is recorded as
    /// damaged, so that no replica looks complete without it, unless it is void.
    pub fn store_fetched(&self, fetched: &[(Wanted, Option<ChunkData>)]) -> io::Result<()> {
        let mut inner = self.lock()?;
        self.confirm_records(&mut inner)?;
        let (mut transaction, mut chunks, mut repairs) = (self.volume.database.transaction(), Vec::new(), false);
        for (wanted, content) in fetched {
            let id = self.chunk_of(wanted);
            // SCM may have deleted the block during the fetch.
            if self.condition_of_block(id.local_id)? == Some(ChunkCondition::Deleted) {
                continue;
            }
            match (transaction.get(&CHUNKS, chunk_key(id))?.map(|record| record.condition()), content) {
                (None | Some(ChunkCondition::Damaged), None) if wanted.is_void => {
                    transaction.put(&CHUNKS, chunk_key(id), &without_data(&wanted.leaf, ChunkCondition::Void))
                }
                (None, None) => {
                    transaction.put(&CHUNKS, chunk_key(id), &without_data(&wanted.leaf, ChunkCondition::Damaged))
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
        self.settle(&mut inner)
    }

    /// The copy is complete, and may be read and counted.
    pub fn finish_recovering(&self) -> io::Result<()> {
        let mut inner = self.lock()?;
        inner.report().set_state(ReplicaState::QuasiClosed);
        inner.report().reconciliations = 0;
        self.settle(&mut inner)
    }
}
