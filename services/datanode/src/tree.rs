//! A container's Merkle tree, and the comparison of trees that says what a replica has to fetch or delete.

use std::collections::BTreeMap;

use ozone_core::disk::decode_checked;
use ozone_core::ids::{ContainerId, LocalId};
use ozone_proto::{BlockTree, ChunkLeaf, ContainerTree};
use sha2::{Digest, Sha256};

pub fn leaf_hash(offset: u64, length: u32, checksums: &[u32]) -> Vec<u8> {
    let mut hash = Sha256::new().chain_update(offset.to_be_bytes()).chain_update(length.to_be_bytes());
    checksums.iter().for_each(|checksum| hash.update(checksum.to_be_bytes()));
    hash.finalize().to_vec()
}

/// Hashes a block's id and its leaves. Deleting the block does not change the hash, but damage does.
fn block_hash(block: &BlockTree) -> impl AsRef<[u8]> {
    let mut hash = Sha256::new().chain_update(block.local_id.to_be_bytes());
    for leaf in &block.chunks {
        hash.update(&leaf.hash);
        hash.update([u8::from(leaf.damaged)]);
    }
    hash.finalize()
}

/// Returns the Merkle root, and the digest of the deleted blocks' ids.
pub fn digests(blocks: &[BlockTree]) -> (Vec<u8>, Vec<u8>) {
    let mut root = Sha256::new();
    let mut tombstones = Sha256::new();
    for block in blocks {
        root.update(block_hash(block));
        if block.deleted {
            tombstones.update(block.local_id.to_be_bytes());
        }
    }
    (root.finalize().to_vec(), tombstones.finalize().to_vec())
}

/// Decodes a tree file from a disk or a peer. Returns `None` if it is damaged, belongs to another container, or does
/// not match its own digests.
pub fn read(file: &[u8], container: ContainerId) -> Option<ContainerTree> {
    decode_checked(file).filter(|tree| is_consistent(tree, container))
}

/// Whether the tree belongs to this container, and matches its own digests.
pub fn is_consistent(tree: &ContainerTree, container: ContainerId) -> bool {
    let (checksum, tombstones) = digests(&tree.blocks);
    tree.container == container.0 && tree.checksum == checksum && tree.tombstones == tombstones
}

/// A chunk that a replica lacks, or holds damaged.
#[derive(Clone, Debug, PartialEq)]
pub struct WantedChunk {
    pub block: LocalId,
    pub leaf: ChunkLeaf,
    /// The peers that have a healthy copy of the chunk, as positions in the list of peers.
    pub sources: Vec<usize>,
    /// Whether the chunk belongs to a stripe that was never acknowledged. See [`was_never_acknowledged`].
    pub was_never_acknowledged: bool,
}

/// What a replica must delete and fetch to catch up with its peers.
#[derive(Debug, Default, PartialEq)]
pub struct Diff {
    /// The blocks to delete. Each has every leaf that any replica knows, so that all replicas end up with the same
    /// tombstone.
    pub tombstones: Vec<BlockTree>,
    pub wanted: Vec<WantedChunk>,
}

/// Compares a replica's blocks with those of its peers.
///
/// A chunk's states are ordered absent, damaged, healthy, deleted, and each chunk moves up to the highest state that
/// any replica has. This makes merging commutative, associative and idempotent, and keeps the longest version of a
/// block.
pub fn diff(own: &[BlockTree], peers: &[&[BlockTree]]) -> Diff {
    #[derive(Default)]
    struct Views<'a> {
        own: Option<&'a BlockTree>,
        peers: Vec<(usize, &'a BlockTree)>,
    }
    let mut blocks = BTreeMap::<LocalId, Views<'_>>::new();
    own.iter().for_each(|block| blocks.entry(LocalId(block.local_id)).or_default().own = Some(block));
    for (peer, tree) in peers.iter().enumerate() {
        tree.iter().for_each(|block| blocks.entry(LocalId(block.local_id)).or_default().peers.push((peer, block)));
    }

    let mut diff = Diff::default();
    for (id, views) in blocks {
        let all = || views.own.into_iter().chain(views.peers.iter().map(|(_, block)| *block));
        // Our own record of a chunk comes first: write-time checksums are never replaced.
        let mut leaves = BTreeMap::new();
        for leaf in all().flat_map(|block| &block.chunks) {
            leaves.entry(leaf.offset).or_insert_with(|| ChunkLeaf { damaged: false, absent: false, ..leaf.clone() });
        }
        if all().any(|block| block.deleted) {
            let merged = BlockTree { local_id: id.0, deleted: true, chunks: leaves.into_values().collect() };
            diff.tombstones.extend((views.own != Some(&merged)).then_some(merged));
            continue;
        }
        let is_healthy_here = |leaf: &ChunkLeaf| {
            let own = views.own.and_then(|block| leaf_at(block, leaf.offset));
            own.is_some_and(|own| !own.damaged && !own.absent && own.hash == leaf.hash)
        };
        for leaf in leaves.into_values().filter(|leaf| !is_healthy_here(leaf)) {
            let holding = views.peers.iter().filter(|(_, block)| leaf_at(block, leaf.offset) == Some(&leaf));
            let sources = holding.map(|(peer, _)| *peer).collect();
            diff.wanted.push(WantedChunk { block: id, leaf, sources, was_never_acknowledged: false });
        }
    }
    diff
}

fn leaf_at(block: &BlockTree, offset: u64) -> Option<&ChunkLeaf> {
    block.chunks.binary_search_by_key(&offset, |leaf| leaf.offset).ok().map(|at| &block.chunks[at])
}

pub fn find_block(blocks: &[BlockTree], id: LocalId) -> Option<&BlockTree> {
    blocks.binary_search_by_key(&id.0, |block| block.local_id).ok().map(|at| &blocks[at])
}

pub fn find_leaf(blocks: &[BlockTree], id: LocalId, offset: u64) -> Option<&ChunkLeaf> {
    leaf_at(find_block(blocks, id)?, offset)
}

/// Whether `later` has every chunk and every tombstone of `earlier`. That must hold for two trees of the same replica.
pub fn includes(later: &[BlockTree], earlier: &[BlockTree]) -> bool {
    earlier.iter().all(|old| {
        find_block(later, LocalId(old.local_id)).is_some_and(|new| {
            (new.deleted || !old.deleted) && old.chunks.iter().all(|leaf| leaf_at(new, leaf.offset).is_some())
        })
    })
}

/// Whether a stripe is known never to have been acknowledged to its writer. Such a stripe is called void.
///
/// It is void if a replica has already recorded it as void. It is also void if at least `witnesses` of the replicas
/// that took writes never got it, and it lacks too many cells to be decoded (`lacks_too_many`).
pub fn was_never_acknowledged<'a>(
    trees: impl Iterator<Item = &'a ContainerTree>,
    wanted: &WantedChunk,
    witnesses: usize,
    lacks_too_many: bool,
) -> bool {
    let mut missed = 0;
    for tree in trees {
        match find_leaf(&tree.blocks, wanted.block, wanted.leaf.offset) {
            Some(ChunkLeaf { absent: true, damaged: false, .. }) => return true,
            Some(ChunkLeaf { absent: false, .. }) => {}
            _ => missed += usize::from(tree.took_writes),
        }
    }
    lacks_too_many && missed >= witnesses.max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds a block from one letter per chunk: `h` healthy, `d` damaged, `-` absent.
    fn block(local_id: u64, chunks: &str) -> BlockTree {
        let leaf = |(offset, kind)| ChunkLeaf {
            offset,
            length: 1,
            hash: leaf_hash(offset, 1, &[7]),
            damaged: kind == 'd',
            absent: false,
        };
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
        let whole = digests(&[block(1, "hhh")]);
        let gone = digests(&[deleted(block(1, "hhh"))]);
        assert!(whole.0 == gone.0 && whole.1 != gone.1);
        assert_ne!(whole.0, digests(&[block(1, "hdh")]).0);
        assert_ne!(whole.0, digests(&[block(1, "h-h")]).0);
    }

    #[test]
    fn sources_are_chosen_for_each_chunk_and_the_longest_block_is_kept() {
        let diff = diff(&[block(1, "dh-d")], &[&[block(1, "hddd")], &[block(1, "ddh-h")]]);
        let wanted: Vec<_> = diff.wanted.into_iter().map(|wanted| (wanted.leaf.offset, wanted.sources)).collect();
        assert_eq!(wanted, [(0, vec![0]), (2, vec![1]), (3, vec![]), (4, vec![1])]);
    }

    #[test]
    fn deleted_wins_and_is_never_fetched_back() {
        let tombstone = deleted(block(1, "hh"));
        let expected = Diff { tombstones: vec![tombstone.clone()], wanted: vec![] };
        assert_eq!(diff(&[block(1, "hd")], &[&[deleted(block(1, "h"))]]), expected);
        assert_eq!(diff(&[], &[&[block(1, "hh")], &[deleted(block(1, "h"))]]), expected);
        assert_eq!(diff(&[tombstone], &[&[block(1, "hh")]]), Diff::default());
    }
}
