//! The geometry of a block.

use std::ops::Range;

use crate::{Block, BlockSlice, Content};

impl Block {
    /// How many bytes of the block one stripe holds. A stripe is one chunk on each replica.
    pub fn stripe_bytes(&self) -> u64 {
        u64::from(self.chunk_size.max(1)) * self.code().data() as u64
    }

    /// The bytes of the block that belong to the object: its slice, or all of it.
    pub fn used_range(&self) -> Range<u64> {
        self.slice.map_or(0..self.length, |slice| slice.offset..slice.offset.saturating_add(slice.length))
    }

    /// How many bytes the block adds to its object.
    pub fn used_length(&self) -> u64 {
        self.slice.map_or(self.length, |slice| slice.length)
    }

    /// How many bytes the blocks together add to their objects.
    pub fn total_used_length(blocks: &[Self]) -> u64 {
        blocks.iter().map(Self::used_length).fold(0, u64::saturating_add)
    }

    /// Returns the blocks that hold a range of an object's stored bytes, each cut down to the bytes within that range.
    pub fn of_range(blocks: &[Self], range: &Range<u64>) -> Vec<Self> {
        let mut within = Vec::new();
        let mut block_start = 0u64;
        for block in blocks {
            let used = block.used_range();
            let in_block =
                |position: u64| used.start.saturating_add(position.saturating_sub(block_start)).min(used.end);
            let offset = in_block(range.start);
            let length = in_block(range.end) - offset;
            if length > 0 {
                within.push(Self { slice: (length < block.length).then_some(BlockSlice { offset, length }), ..*block });
            }
            block_start = block_start.saturating_add(block.used_length());
        }
        within
    }
}

impl Content {
    /// Whether the used bytes of the blocks are together exactly what the content needs.
    pub fn blocks_add_up(&self) -> bool {
        let held = self.blocks.iter().try_fold(0u64, |total, block| total.checked_add(block.used_length()));
        held.is_some() && held == self.stored_size()
    }
}
