//! Decides when a batch of keys is large enough.
//!
//! Each container of a batch costs a call to a datanode. If names are unrelated to the order of writing, a batch of a
//! fixed size meets more containers as the bucket grows, and each call asks about fewer blocks. So the batch grows too.

use std::collections::HashSet;

use ozone_proto::KeyBlocks;

const LEAST_BLOCKS: u64 = 4000;
/// With this many blocks in a call, the lookups cost about as much as the call itself.
const BLOCKS_PER_CONTAINER: u64 = 250;
const MAX_BYTES: usize = 16 << 20;

/// The size of the keys that a batch has so far.
#[derive(Default)]
pub struct BatchSize {
    /// An object without blocks counts as one.
    blocks: u64,
    bytes: usize,
    containers: HashSet<u64>,
}

impl BatchSize {
    pub fn add(&mut self, key: &KeyBlocks) {
        self.blocks += key.blocks.len().max(1) as u64;
        self.bytes += key.place.as_ref().map_or(0, |place| place.stored_name.len() + place.first_name.len());
        // The check keeps a second copy of each block, under its container.
        self.bytes += size_of::<KeyBlocks>() + key.key.len() + 2 * size_of_val(&key.blocks[..]);
        self.containers.extend(key.blocks.iter().map(|block| block.container));
    }

    /// Whether the batch should take no further page. It ends at `most_blocks` at the latest.
    pub fn is_enough(&self, most_blocks: u64) -> bool {
        let wanted = LEAST_BLOCKS.max(self.containers.len() as u64 * BLOCKS_PER_CONTAINER);
        self.blocks >= wanted.min(most_blocks) || self.bytes >= MAX_BYTES
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::Block;

    use super::*;

    /// How many keys make a batch, if they take turns among this many containers.
    fn keys_in_batch(containers: u64, name_bytes: usize, most_blocks: u64) -> u64 {
        let mut size = BatchSize::default();
        let ends_batch = |number: &u64| {
            let blocks = vec![Block { container: number % containers, ..Block::default() }];
            size.add(&KeyBlocks { key: "k".repeat(name_bytes), blocks, ..KeyBlocks::default() });
            size.is_enough(most_blocks)
        };
        (1..).find(ends_batch).unwrap()
    }

    #[test]
    fn a_batch_grows_with_its_containers_until_its_memory_or_the_rate_limits_it() {
        assert_eq!(keys_in_batch(2, 20, u64::MAX), 4000);
        assert_eq!(keys_in_batch(160, 20, u64::MAX), 40_000);
        assert_eq!(keys_in_batch(160, 20, 500), 500);
        assert!((10_000..16_384).contains(&keys_in_batch(100_000, 1024, u64::MAX)));
    }
}
