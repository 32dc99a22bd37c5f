//! Lists every readable version of a bucket's keys, with its blocks. The bucket's own versions come first, in the order
//! of their first stored names, which no rename changes. Then come those that snapshots hold after they were replaced,
//! newest snapshot first, each under the newest snapshot that has it.
//!
//! A version only ever moves later in this order: from the bucket to a snapshot, and on to older snapshots. So the
//! listing never misses a version that exists from its start to its end.

use std::cmp::{Ordering, Reverse};

use ozone_consensus::Fault;
use ozone_proto::{Block, BucketRow, KeyBlocks, KeyBlocksPage, KeyBlocksRequest, KeyPlace, KeyRow, SnapshotRow};
use ozone_tables::{Source, TableError, number_key};

use super::history::{Version, Walk};
use super::path_cache::PathCache;
use super::snapshot_search::Sought;
use super::{paths, renamed};
use crate::ids::{BucketId, Generation, SnapshotId};
use crate::snapshots;
use crate::tables::{CHANGE_SUMMARIES, CHANGES, HasContent, change_key, find_bucket, name_in_change_key, snapshot_key};

/// A page ends once its keys have at least this many blocks.
const PAGE_BLOCKS: usize = 20_000;
/// The listing has one section for the bucket's own versions, and one for each snapshot. This is the number of the first;
/// the others use the snapshot's id. A cursor is a section's number followed by a stored name.
const CURRENT: u64 = u64::MAX;
/// A cursor that points at a noncurrent or a renamed version has this number, and then the version's rank before the name.
const RANKED: u64 = u64::MAX - 1;

/// One page of the listing.
#[derive(Default)]
pub struct Listing {
    pub page: KeyBlocksPage,
    /// The versions of a directory bucket that only snapshots can show. Each belongs in the page if a search of the
    /// snapshots finds a path for it.
    pub pathless: Vec<(Sought, KeyBlocks)>,
}

/// A page that is being filled, with the counts that limit its size.
struct PageBuilder<'a, S> {
    source: &'a S,
    bucket: &'a BucketRow,
    paths: PathCache<'a, S>,
    listing: Listing,
    keys_left: usize,
    blocks: usize,
}

pub fn page(source: &impl Source, request: &KeyBlocksRequest, limit: usize) -> Result<Listing, Fault> {
    let bucket = &find_bucket(source, &request.bucket)?;
    let cursor = request.cursor.split_first_chunk();
    let (section, from) = cursor.map_or((CURRENT, &[][..]), |(section, from)| (u64::from_be_bytes(*section), from));
    let paths = PathCache::new(source, bucket);
    let mut builder = PageBuilder { source, bucket, paths, listing: Listing::default(), keys_left: limit, blocks: 0 };
    if section >= RANKED {
        let ranked = from.split_first_chunk().filter(|_| section == RANKED);
        let (rank, name) = ranked.map_or((u64::MAX, from), |(rank, name)| (u64::from_be_bytes(*rank), name));
        builder.read_bucket(&String::from_utf8_lossy(name), rank)?;
    }
    if builder.listing.page.next.is_empty() {
        builder.read_snapshots(section, from)?;
    }
    Ok(builder.listing)
}

impl<S: Source> PageBuilder<'_, S> {
    /// If the page is full, points its cursor at this key and returns true. Otherwise counts the key against the limit.
    fn end_if_full(&mut self, section: u64, name: &[u8]) -> bool {
        if self.keys_left == 0 || self.blocks >= PAGE_BLOCKS {
            self.listing.page.next = [&number_key(section), name].concat();
            return true;
        }
        self.keys_left -= 1;
        false
    }

    fn end_if_full_at_rank(&mut self, name: &str, rank: u64) -> bool {
        self.end_if_full(RANKED, &[&number_key(rank), name.as_bytes()].concat())
    }

    /// Merges the versions that were never renamed with those that were, starting at this first name and rank.
    fn read_bucket(&mut self, first_name: &str, rank: u64) -> Result<(), TableError> {
        let mut stored = Walk::<KeyRow>::new(self.source, self.bucket, "")?;
        stored.seek_past(first_name, rank.saturating_add(1))?;
        let mut moved = renamed::walk(self.source, self.bucket, first_name, rank)?;
        let mut next_stored = stored.take()?;
        let mut next_moved = moved.next().transpose()?;
        loop {
            let order = match (&next_moved, &next_stored) {
                (Some(object), Some((name, row))) => {
                    (&object.first_name, Reverse(object.rank)).cmp(&(name, Reverse(row.rank())))
                }
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            if let Some(object) = next_moved.take_if(|_| order.is_le()) {
                if self.end_if_full_at_rank(&object.first_name, object.rank) {
                    return Ok(());
                }
                self.add_version(&object.name, object.row(self.source, self.bucket)?)?;
                next_moved = moved.next().transpose()?;
                // An object that is back at its first name is at this place in both walks.
                if order.is_eq() {
                    next_stored = stored.take()?;
                }
                continue;
            }
            let Some((name, row)) = next_stored else { return Ok(()) };
            let is_renamed = renamed::former_name(&row).is_some();
            let is_full = match row.is_latest() && !is_renamed {
                true => self.end_if_full(CURRENT, name.as_bytes()),
                false => self.end_if_full_at_rank(&name, row.rank()),
            };
            if is_full {
                return Ok(());
            }
            if !is_renamed && !row.is_marker() && !row.is_implicit_directory() {
                self.add_version(&name, row)?;
            }
            next_stored = stored.take()?;
        }
    }

    fn add_version(&mut self, name: &str, row: KeyRow) -> Result<(), TableError> {
        let place = KeyPlace {
            stored_name: if self.bucket.has_directories() { name.to_owned() } else { String::new() },
            first_name: renamed::former_name(&row).unwrap_or_default().to_owned(),
            rank: row.rank(),
        };
        let (generation, version_id, is_noncurrent) = (row.generation, row.id_in(self.bucket), !row.is_latest());
        let content = row.into_content()?;
        let (size, blocks) = (content.size, content.blocks);
        self.blocks += blocks.len();
        let version =
            KeyBlocks { key: String::new(), generation, size, blocks, version_id, is_noncurrent, place: Some(place) };
        match (self.paths.path_of(name)?, SnapshotId::newest_of(self.bucket)) {
            (Some(key), _) => self.listing.page.keys.push(KeyBlocks { key, ..version }),
            // The version's directory has been deleted, and the purge has not yet offered its blocks to the snapshots.
            (None, Some(newest)) if !version.blocks.is_empty() => self.add_pathless(name, newest, version),
            (None, _) => {}
        }
        Ok(())
    }

    fn add_pathless(&mut self, name: &str, newest: SnapshotId, version: KeyBlocks) {
        let sought = Sought { stored_name: name.to_owned(), generation: Generation(version.generation), newest };
        let place = Some(KeyPlace { stored_name: name.to_owned(), ..KeyPlace::default() });
        self.listing.pathless.push((sought, KeyBlocks { place, ..version }));
    }

    /// Lists the versions that snapshots hold, starting at this section, and within it at this name.
    fn read_snapshots(&mut self, section: u64, from: &[u8]) -> Result<(), TableError> {
        let source = self.source;
        let bucket_id = BucketId::of(self.bucket);
        let chain = snapshots::chain(source, bucket_id)?;
        for (at, snapshot) in chain.iter().enumerate().rev().filter(|(_, snapshot)| snapshot.id <= section) {
            // A version recorded under a deleted snapshot may also be in an older snapshot, so it is listed under the
            // nearest older one that is not deleted. The caller finds out whether it is really there when it checks the
            // generation with `GetGenerations`.
            let Some(holder) = chain[..=at].iter().rfind(|snapshot| !snapshot.deleted) else { break };
            let id = SnapshotId::of(snapshot);
            let start = change_key(bucket_id, id, if snapshot.id == section { from } else { &[] });
            for entry in source.scan(&CHANGES, snapshot_key(bucket_id, id))?.starting_at(start) {
                let (row_key, change) = entry?;
                if self.end_if_full(snapshot.id, name_in_change_key(&row_key)) {
                    return Ok(());
                }
                if change.blocks.is_empty() {
                    continue;
                }
                self.blocks += change.blocks.len();
                let name = String::from_utf8_lossy(name_in_change_key(&row_key));
                let size = Block::total_used_length(&change.blocks);
                let version =
                    KeyBlocks { generation: change.before, size, blocks: change.blocks, ..KeyBlocks::default() };
                if self.bucket.has_directories() {
                    self.add_pathless(&name, id, version);
                } else {
                    self.listing.page.keys.push(KeyBlocks { key: snapshots::root(&holder.name) + &name, ..version });
                }
            }
        }
        Ok(())
    }
}

/// A version as an earlier page has listed it.
#[derive(Clone)]
pub struct Listed {
    pub path: String,
    pub generation: Generation,
    pub version_id: String,
    /// This is empty if the caller is older than version 102.
    pub place: KeyPlace,
    /// The local id of the block that the caller has found fault with.
    pub faulty_block: Option<u64>,
}

/// What a listed version of the bucket itself is now.
#[derive(Debug, PartialEq, Eq)]
pub enum Present {
    /// It still has the blocks in question, under this path.
    Unchanged(String),
    /// It is gone, or has other blocks. If its row is still there, this is the row's stored name.
    Changed(Option<String>),
}

impl Listed {
    fn stored_name<'a>(&'a self, bucket: &BucketRow) -> &'a str {
        match &self.place.stored_name[..] {
            "" => snapshots::split_path(bucket, &self.path).map_or(&self.path[..], |(_, name)| name),
            name => name,
        }
    }

    /// Looks up a version that was listed in the bucket itself, and follows its renames.
    pub fn present(&self, source: &impl Source, bucket: &BucketRow) -> Result<Present, TableError> {
        let KeyPlace { first_name, rank, .. } = &self.place;
        if *rank == 0 {
            let row = paths::object::<KeyRow>(source, bucket, &self.path, &self.version_id)?;
            let is_unchanged = row.is_some_and(|row| Generation::of(&row) == self.generation);
            return Ok(if is_unchanged { Present::Unchanged(self.path.clone()) } else { Present::Changed(None) });
        }
        let first_name = if first_name.is_empty() { self.stored_name(bucket) } else { first_name };
        let Some((name, row)) = renamed::locate::<KeyRow>(source, bucket, first_name, *rank)? else {
            return Ok(Present::Changed(None));
        };
        // An append gives the version another generation, and leaves it its blocks.
        let has_blocks = Generation::of(&row) == self.generation
            || row.content()?.blocks.iter().any(|block| Some(block.local_id) == self.faulty_block);
        let path = paths::path_of(source, bucket, &name)?.filter(|_| has_blocks);
        Ok(path.map_or(Present::Changed(Some(name)), Present::Unchanged))
    }

    /// Says where the snapshots may still have a version that is no longer where it was listed. `present_name` is the
    /// stored name of its row, if it has one.
    pub fn in_snapshots(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        chain: &[SnapshotRow],
        present_name: Option<&str>,
    ) -> Result<Option<Sought>, TableError> {
        let sought = |name: &str, newest| Sought { stored_name: name.to_owned(), generation: self.generation, newest };
        let listed_name = self.stored_name(bucket);
        for id in chain.iter().rev().map(SnapshotId::of) {
            for name in [listed_name].into_iter().chain(present_name) {
                let change = source.get(&CHANGE_SUMMARIES, change_key(BucketId::of(bucket), id, name.as_bytes()))?;
                if change.is_some_and(|change| Generation(change.before) == self.generation) {
                    return Ok(Some(sought(name, id)));
                }
            }
        }
        // No change is recorded for a version under a deleted directory until the purge reaches it.
        let newest = SnapshotId::newest_of(bucket).filter(|_| bucket.has_directories());
        Ok(newest.map(|newest| sought(present_name.unwrap_or(listed_name), newest)))
    }
}
