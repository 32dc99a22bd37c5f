//! Lists every readable version of a bucket's keys, with its blocks. The bucket's own versions come first. Then come
//! those that snapshots hold after they were replaced, newest snapshot first, each under the newest snapshot that has it.
//!
//! A version only ever moves later in this order: from the bucket to a snapshot, and on to older snapshots. So the
//! listing never misses a version that exists from its start to its end.

use ozone_consensus::Fault;
use ozone_proto::{Block, BucketRow, KeyBlocks, KeyBlocksPage, KeyBlocksRequest, KeyRow, SnapshotRow};
use ozone_tables::{Source, number_key};

use super::history::{Version, Walk};
use crate::ids::{BucketId, Generation, SnapshotId};
use crate::snapshots;
use crate::tables::{CHANGE_SUMMARIES, CHANGES, HasContent, change_key, find_bucket, name_in_change_key, snapshot_key};

/// A page ends once its keys have at least this many blocks.
const PAGE_BLOCKS: usize = 20_000;
/// The listing has one section for the bucket's own versions, and one for each snapshot. This is the number of the first;
/// the others use the snapshot's id. A cursor is a section's number followed by an object's name.
const CURRENT: u64 = u64::MAX;
/// A cursor that points at a noncurrent version has this number, and then the version's rank before the name.
const NONCURRENT: u64 = u64::MAX - 1;

/// A page that is being filled, with the counts that limit its size.
struct PageBuilder {
    page: KeyBlocksPage,
    keys_left: usize,
    blocks: usize,
}

impl PageBuilder {
    /// If the page is full, points its cursor at this key and returns true. Otherwise counts the key against the limit.
    fn end_if_full(&mut self, section: u64, name: &[u8]) -> bool {
        if self.keys_left == 0 || self.blocks >= PAGE_BLOCKS {
            self.page.next = [&number_key(section), name].concat();
            return true;
        }
        self.keys_left -= 1;
        false
    }

    fn add(&mut self, key: KeyBlocks) {
        self.blocks += key.blocks.len();
        self.page.keys.push(key);
    }
}

pub fn page(source: &impl Source, request: &KeyBlocksRequest, limit: usize) -> Result<KeyBlocksPage, Fault> {
    let bucket = find_bucket(source, &request.bucket)?;
    let bucket_id = BucketId::of(&bucket);
    let cursor = request.cursor.split_first_chunk();
    let (section, from) = cursor.map_or((CURRENT, &[][..]), |(section, from)| (u64::from_be_bytes(*section), from));
    let mut builder = PageBuilder { page: KeyBlocksPage::default(), keys_left: limit, blocks: 0 };
    if section >= NONCURRENT {
        let mut walk = Walk::<KeyRow>::new(source, &bucket, "")?;
        match from.split_first_chunk().filter(|_| section == NONCURRENT) {
            Some((rank, name)) => {
                walk.seek_past(&String::from_utf8_lossy(name), u64::from_be_bytes(*rank).saturating_add(1))?
            }
            None => walk.seek_key(&String::from_utf8_lossy(from)),
        }
        while let Some((key, row)) = walk.take()? {
            let is_full = match row.is_latest() {
                true => builder.end_if_full(CURRENT, key.as_bytes()),
                false => builder.end_if_full(NONCURRENT, &[&number_key(row.rank()), key.as_bytes()].concat()),
            };
            if is_full {
                return Ok(builder.page);
            }
            if !row.is_marker() {
                let (generation, version_id, is_noncurrent) = (row.generation, row.id_in(&bucket), !row.is_latest());
                let content = row.into_content()?;
                let (size, blocks) = (content.size, content.blocks);
                builder.add(KeyBlocks { key, generation, size, blocks, version_id, is_noncurrent });
            }
        }
    }
    let chain = snapshots::chain(source, bucket_id)?;
    for (at, snapshot) in chain.iter().enumerate().rev().filter(|(_, snapshot)| snapshot.id <= section) {
        // A version recorded under a deleted snapshot may also be in an older snapshot, so it is listed under the
        // nearest older one that is not deleted. The caller finds out whether it is really there when it checks the
        // generation with `GetGenerations`.
        let Some(holder) = chain[..=at].iter().rfind(|snapshot| !snapshot.deleted) else { break };
        let start = change_key(bucket_id, SnapshotId::of(snapshot), if snapshot.id == section { from } else { &[] });
        for entry in source.scan(&CHANGES, snapshot_key(bucket_id, SnapshotId::of(snapshot)))?.starting_at(start) {
            let (row_key, change) = entry?;
            if builder.end_if_full(snapshot.id, name_in_change_key(&row_key)) {
                return Ok(builder.page);
            }
            if !change.blocks.is_empty() {
                let key = snapshots::root(&holder.name) + &String::from_utf8_lossy(name_in_change_key(&row_key));
                let size = Block::total_used_length(&change.blocks);
                builder.add(KeyBlocks {
                    key,
                    generation: change.before,
                    size,
                    blocks: change.blocks,
                    ..KeyBlocks::default()
                });
            }
        }
    }
    Ok(builder.page)
}

/// Looks for a generation that is no longer at the path where it was `listed`. Returns the path in a snapshot that may
/// still hold it.
pub fn find_moved_version(
    source: &impl Source,
    bucket: &BucketRow,
    chain: &[SnapshotRow],
    listed: &str,
    generation: Generation,
) -> Result<Option<String>, Fault> {
    let bucket_id = BucketId::of(bucket);
    let name = snapshots::split_path(bucket, listed).map_or(listed, |(_, name)| name);
    for (at, snapshot) in chain.iter().enumerate().rev() {
        let change = source.get(&CHANGE_SUMMARIES, change_key(bucket_id, SnapshotId::of(snapshot), name.as_bytes()))?;
        if change.is_some_and(|change| Generation(change.before) == generation) {
            let holder = chain[..=at].iter().rfind(|snapshot| !snapshot.deleted);
            return Ok(holder.map(|holder| snapshots::root(&holder.name) + name).filter(|found| found != listed));
        }
    }
    Ok(None)
}
