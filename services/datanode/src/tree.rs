//! A container's Merkle tree, and the comparison of trees that says what a replica has to fetch or delete.

use std::collections::BTreeMap;

use ozone_proto::{BlockTree, ChunkLeaf, ContainerTree};
use sha2::{Digest, Sha256};

pub fn leaf_hash(offset: u64, length: u32, checksums: &[u32]) -> Vec<u8> {
    let mut hash = Sha256::new().chain_update(offset.to_be_bytes()).chain_update(length.to_be_bytes());
    checksums.iter().for_each(|checksum| hash.update(checksum.to_be_bytes()));
    hash.finalize().to_vec()
}

/// Deletion leaves this alone, and damage changes it.
fn block_hash(block: &BlockTree) -> impl AsRef<[u8]> {
    let mut hash = Sha256::new().chain_update(block.local_id.to_be_bytes());
    for leaf in &block.chunks {
        hash.update(&leaf.hash);
        hash.update([u8::from(leaf.damaged)]);
    }
    hash.finalize()
}

/// The root, and the digest of the deleted blocks' ids.
pub fn digests(blocks: &[BlockTree]) -> (Vec<u8>, Vec<u8>) {
    let (mut root, mut tombstones) = (Sha256::new(), Sha256::new());
    for block in blocks {
        root.update(block_hash(block));
        if block.deleted {
            tombstones.update(block.local_id.to_be_bytes());
        }
    }
    (root.finalize().to_vec(), tombstones.finalize().to_vec())
}

/// Whether a tree from a disk or a peer is the one that its digests claim.
pub fn is_sound(tree: &ContainerTree, container: u64) -> bool {
    let (checksum, tombstones) = digests(&tree.blocks);
    tree.container == container && tree.checksum == checksum && tree.tombstones == tombstones
}

/// A chunk that a replica lacks, or holds damaged.
#[derive(Clone, Debug, PartialEq)]
pub struct Wanted {
    pub local_id: u64,
    pub leaf: ChunkLeaf,
    /// The positions of the peers that hold it healthy.
    pub sources: Vec<usize>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Diff {
    /// Blocks to delete, with every leaf that any replica knows, so that all tombstones end alike.
    pub tombstones: Vec<BlockTree>,
    pub wanted: Vec<Wanted>,
}

/// Each chunk moves up the order absent, damaged, healthy, deleted, to the highest that any replica has. That is why
/// merging is commutative, associative and idempotent, and why the longest block is kept.
pub fn diff(own: &[BlockTree], peers: &[Vec<BlockTree>]) -> Diff {
    #[derive(Default)]
    struct Views<'a> {
        own: Option<&'a BlockTree>,
        peers: Vec<(usize, &'a BlockTree)>,
    }
    let mut blocks = BTreeMap::<u64, Views<'_>>::new();
    own.iter().for_each(|block| blocks.entry(block.local_id).or_default().own = Some(block));
    for (peer, tree) in peers.iter().enumerate() {
        tree.iter().for_each(|block| blocks.entry(block.local_id).or_default().peers.push((peer, block)));
    }

    let mut diff = Diff::default();
    for (local_id, views) in blocks {
        let all = || views.own.into_iter().chain(views.peers.iter().map(|(_, block)| *block));
        // Our own record of a chunk comes first: write-time checksums are never replaced.
        let mut leaves = BTreeMap::new();
        for leaf in all().flat_map(|block| &block.chunks) {
            leaves.entry(leaf.offset).or_insert_with(|| ChunkLeaf { damaged: false, ..leaf.clone() });
        }
        if all().any(|block| block.deleted) {
            let merged = BlockTree { local_id, deleted: true, chunks: leaves.into_values().collect() };
            diff.tombstones.extend((views.own != Some(&merged)).then_some(merged));
            continue;
        }
        for leaf in leaves.into_values().filter(|leaf| !views.own.is_some_and(|block| holds(block, leaf))) {
            let sources = views.peers.iter().filter(|(_, block)| holds(block, &leaf)).map(|(peer, _)| *peer).collect();
            diff.wanted.push(Wanted { local_id, leaf, sources });
        }
    }
    diff
}

fn holds(block: &BlockTree, healthy: &ChunkLeaf) -> bool {
    block.chunks.binary_search_by_key(&healthy.offset, |leaf| leaf.offset).is_ok_and(|at| block.chunks[at] == *healthy)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One letter a chunk: `h` healthy, `d` damaged, `-` absent.
    fn block(local_id: u64, chunks: &str) -> BlockTree {
        let leaf =
            |(offset, kind)| ChunkLeaf { offset, length: 1, hash: leaf_hash(offset, 1, &[7]), damaged: kind == 'd' };
        BlockTree {
            local_id,
            deleted: false,
            chunks: (0..).zip(chunks.chars()).filter(|(_, kind)| *kind != '-').map(leaf).collect(),
        }
    }

    fn deleted(block: BlockTree) -> BlockTree {
        BlockTree { deleted: true, ..block }
    }

    #[test]
    fn replicas_that_lack_different_blocks_of_equal_content_have_different_roots() {
        assert_ne!(digests(&[block(1, "h"), block(2, "h")]).0, digests(&[block(1, "h"), block(3, "h")]).0);
    }

    #[test]
    fn a_delete_changes_only_the_tombstone_digest_and_damage_or_a_hole_changes_the_root() {
        let (whole, gone) = (digests(&[block(1, "hhh")]), digests(&[deleted(block(1, "hhh"))]));
        assert!(whole.0 == gone.0 && whole.1 != gone.1);
        assert_ne!(whole.0, digests(&[block(1, "hdh")]).0);
        assert_ne!(whole.0, digests(&[block(1, "h-h")]).0);
    }

    #[test]
    fn sources_are_chosen_for_each_chunk_and_the_longest_block_is_kept() {
        let diff = diff(&[block(1, "dh-d")], &[vec![block(1, "hddd")], vec![block(1, "ddh-h")]]);
        let wanted: Vec<_> = diff.wanted.into_iter().map(|wanted| (wanted.leaf.offset, wanted.sources)).collect();
        assert_eq!(wanted, [(0, vec![0]), (2, vec![1]), (3, vec![]), (4, vec![1])]);
    }

    #[test]
    fn deleted_wins_and_is_never_fetched_back() {
        let tombstone = deleted(block(1, "hh"));
        let expected = Diff { tombstones: vec![tombstone.clone()], wanted: vec![] };
        assert_eq!(diff(&[block(1, "hd")], &[vec![deleted(block(1, "h"))]]), expected);
        assert_eq!(diff(&[], &[vec![block(1, "hh")], vec![deleted(block(1, "h"))]]), expected);
        assert_eq!(diff(&[tombstone], &[vec![block(1, "hh")]]), Diff::default());
    }
}
