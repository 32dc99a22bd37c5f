//! Converts between a chunk's record in the index and its leaf in the Merkle tree.

use std::ops::Range;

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

/// The bytes of the data file that a chunk's frame uses.
pub(super) fn frame_extent(record: &ChunkRecord) -> Range<u64> {
    record.frame_start..record.data_start.saturating_add(record.length.into())
}

/// The record of a chunk whose hash is known and whose bytes are not here.
pub(super) fn record_without_data(leaf: &ChunkLeaf, condition: ChunkCondition) -> ChunkRecord {
    ChunkRecord { length: leaf.length, hash: leaf.hash.clone(), condition: condition.into(), ..ChunkRecord::default() }
}
