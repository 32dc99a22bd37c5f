//! The geometry of a block.

use std::ops::Range;

use crate::{Block, Content};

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
}

impl Content {
    /// Whether the used bytes of the blocks are together exactly what the content needs.
    pub fn blocks_add_up(&self) -> bool {
        let held = self.blocks.iter().try_fold(0u64, |total, block| total.checked_add(block.used_length()));
        held.is_some() && held == self.stored_size()
    }
}
