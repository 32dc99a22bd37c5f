//! Converts between a chunk's record in the index and its leaf in the Merkle tree.

use ozone_proto::{ChunkCondition, ChunkLeaf, ChunkRecord};

use crate::tree::leaf_hash;

pub(super) fn leaf(offset: u64, record: &ChunkRecord) -> ChunkLeaf {
    let hash = if record.checksums.is_empty() {
        record.hash.clone()
    } else {
        leaf_hash(offset, record.length, &record.checksums)
    };
    let length = record.length;
    let condition = record.condition();
    let absent = record.checksums.is_empty() && condition != ChunkCondition::Deleted;
    ChunkLeaf { offset, length, hash, damaged: condition == ChunkCondition::Damaged, absent }
}

/// The record of a chunk whose hash is known and whose bytes are not here.
pub(super) fn record_without_data(leaf: &ChunkLeaf, condition: ChunkCondition) -> ChunkRecord {
    ChunkRecord { length: leaf.length, hash: leaf.hash.clone(), condition: condition.into(), ..ChunkRecord::default() }
}
