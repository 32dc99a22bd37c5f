//! Reads and writes a replica's Merkle tree, which is its tree file together with its tombstone log.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ozone_core::disk::{decode_checked, encode_checked, sync_dir, write_atomically};
use ozone_core::ids::{ContainerId, LocalId};
use ozone_proto::{ContainerTree, TombstoneLogEntry};
use prost::Message;

use super::if_present;
use super::tombstone_log::{self, Log, LogCondition};
use crate::tree::{self, digests, find_block};

const TREE_FILE: &str = "tree";
const LOG_FILE: &str = "tombstones";
/// The tree file must be at least this many times as large as the log. When the log would grow past that, the tree file
/// is rewritten instead. So rewrites cost about this many bytes for each logged byte, however large the tree is.
const TREE_BYTES_PER_LOG_BYTE: usize = 4;

fn read_log(dir: &Path) -> io::Result<Vec<u8>> {
    Ok(if_present(fs::read(dir.join(LOG_FILE)))?.unwrap_or_default())
}

/// The checksum with which a tree file ends. A log entry names it, because a crash during a fold can leave the old log
/// beside the new tree file.
fn crc_of(tree_file: &[u8]) -> Option<u32> {
    tree_file.last_chunk().copied().map(u32::from_le_bytes)
}

/// Whether the log is whole, and all of it belongs to the tree file with this checksum.
fn continues(log: &Log, tree_crc: u32) -> bool {
    log.condition == LogCondition::Whole && log.entries.iter().all(|entry| entry.tree_crc == tree_crc)
}

fn apply(log: Log, mut tree: ContainerTree, tree_crc: u32) -> ContainerTree {
    if log.entries.is_empty() && log.entries_after_damage.is_empty() {
        return tree;
    }
    let changes = |entries: Vec<TombstoneLogEntry>| {
        entries.into_iter().filter(|entry| entry.tree_crc == tree_crc).filter_map(|entry| entry.change)
    };
    let mut blocks: BTreeMap<_, _> = tree.blocks.drain(..).map(|block| (block.local_id, block)).collect();
    for change in changes(log.entries) {
        tree = change;
        blocks.extend(tree.blocks.drain(..).map(|block| (block.local_id, block)));
    }
    // Past the damage only the tombstones count. The `indexed_end` there would claim that the tree lists the chunks of
    // the lost entry, and a rebuild would not look for their frames.
    let later_blocks = changes(log.entries_after_damage).flat_map(|change| change.blocks);
    blocks.extend(later_blocks.filter(|block| block.deleted).map(|block| (block.local_id, block)));
    tree.blocks = blocks.into_values().collect();
    if log.condition == LogCondition::Damaged {
        (tree.checksum, tree.tombstones) = digests(&tree.blocks);
    }
    tree
}

/// Returns the stored tree, or `None` if the tree file is missing or damaged.
pub fn read(dir: &Path, id: ContainerId) -> io::Result<Option<ContainerTree>> {
    let file = if_present(fs::read(dir.join(TREE_FILE)))?.unwrap_or_default();
    let Some((tree, tree_crc)) = decode_checked(&file).zip(crc_of(&file)) else { return Ok(None) };
    let log = tombstone_log::decode(&read_log(dir)?);
    if log.condition == LogCondition::Damaged {
        tracing::error!(container = %id, "the tombstone log is damaged; the index or a peer must supply what it lost");
    }
    Ok(Some(apply(log, tree, tree_crc)).filter(|tree| tree::is_consistent(tree, id)))
}

/// Whether the stored tree has the container id and the digests of `expected`, in which no other field is set. These
/// come first in the tree file, so only a few bytes of that are read.
pub fn has_digests(dir: &Path, expected: &ContainerTree) -> io::Result<bool> {
    let file = File::open(dir.join(TREE_FILE))?;
    let mut crc = [0; 4];
    file.read_exact_at(&mut crc, file.metadata()?.len().saturating_sub(4))?;
    let mut log = tombstone_log::decode(&read_log(dir)?);
    if !continues(&log, u32::from_le_bytes(crc)) {
        return Ok(false);
    }
    if let Some(last) = log.entries.pop().and_then(|entry| entry.change) {
        return Ok(last.checksum == expected.checksum && last.tombstones == expected.tombstones);
    }
    let expected = expected.encode_to_vec();
    let mut found = vec![0; expected.len()];
    file.read_exact_at(&mut found, 0).map(|()| found == expected)
}

/// Writes the whole tree to the tree file, and drops the log.
pub fn rewrite(dir: &Path, tree: &ContainerTree) -> io::Result<()> {
    write_atomically(&dir.join(TREE_FILE), &encode_checked(tree))?;
    if_present(fs::remove_file(dir.join(LOG_FILE))).map(drop)
}

/// Returns the log's length, and the entry that turns the stored tree into `tree`. Returns `None` if the tree file has
/// to be rewritten, because one of the two files is not sound or the log is long enough.
fn next_entry(dir: &Path, tree: &ContainerTree) -> Option<(u64, Vec<u8>)> {
    let file = fs::read(dir.join(TREE_FILE)).ok()?;
    let tree_crc = crc_of(&file)?;
    let log_file = read_log(dir).ok()?;
    let log = Some(tombstone_log::decode(&log_file)).filter(|log| continues(log, tree_crc))?;
    let stored = apply(log, decode_checked(&file)?, tree_crc);
    // An entry can add or replace a block, but cannot remove one.
    if !tree::includes(&tree.blocks, &stored.blocks) {
        return None;
    }
    let changed = tree.blocks.iter().filter(|block| find_block(&stored.blocks, LocalId(block.local_id)) != Some(block));
    let change = ContainerTree {
        blocks: changed.cloned().collect(),
        checksum: tree.checksum.clone(),
        tombstones: tree.tombstones.clone(),
        ..*tree
    };
    let entry = tombstone_log::encode(&TombstoneLogEntry { tree_crc, change: Some(change) });
    ((log_file.len() + entry.len()) * TREE_BYTES_PER_LOG_BYTE <= file.len()).then_some((log_file.len() as u64, entry))
}

/// Stores the tree durably. It appends the changed blocks to the log if it can, and otherwise rewrites the tree file.
///
/// A new entry builds on the tree file and the log, so both must be durable already. After a failed write they may not
/// be, and the caller must use [`rewrite`] instead.
pub fn append(dir: &Path, tree: &ContainerTree) -> io::Result<()> {
    let Some((log_bytes, entry)) = next_entry(dir, tree) else { return rewrite(dir, tree) };
    let log = File::options().write(true).create(true).truncate(false).open(dir.join(LOG_FILE))?;
    log.write_all_at(&entry, log_bytes)?;
    log.sync_data()?;
    if log_bytes == 0 { sync_dir(dir) } else { Ok(()) }
}
