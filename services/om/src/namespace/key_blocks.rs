//! Lists every version of a bucket's keys that can be read, with its blocks: the current ones, then those that only
//! snapshots hold, each under the newest snapshot that has it.
//!
//! A version only ever moves in that direction, so one that lives through a whole listing is never passed over.

use ozone_consensus::Fault;
use ozone_proto::{KeyBlocks, KeyBlocksPage, KeyBlocksRequest, Snapshot};
use ozone_tables::{Database, Source, number_key};

use crate::snapshots;
use crate::tables::{CHANGE_SUMMARIES, CHANGES, KEYS, change_key, changed_name, find_bucket, snapshot_key};

/// A page ends after the key that takes it past this.
const PAGE_BLOCKS: usize = 20_000;
/// A cursor is a snapshot's id, or this, and then a key.
const CURRENT: u64 = u64::MAX;

struct Filling {
    page: KeyBlocksPage,
    room: usize,
    blocks: usize,
}

impl Filling {
    /// Ends the page before this key, if it is full.
    fn ends_at(&mut self, place: u64, name: &[u8]) -> bool {
        if self.room == 0 || self.blocks >= PAGE_BLOCKS {
            self.page.next = [&number_key(place), name].concat();
            return true;
        }
        self.room -= 1;
        false
    }

    fn add(&mut self, key: KeyBlocks) {
        self.blocks += key.blocks.len();
        self.page.keys.push(key);
    }
}

pub fn page(database: &Database, request: &KeyBlocksRequest, limit: usize) -> Result<KeyBlocksPage, Fault> {
    let bucket = find_bucket(database, &request.bucket)?;
    let cursor = request.cursor.split_first_chunk();
    let (place, from) = cursor.map_or((CURRENT, &[][..]), |(place, from)| (u64::from_be_bytes(*place), from));
    let mut filling = Filling { page: KeyBlocksPage::default(), room: limit, blocks: 0 };
    if place == CURRENT {
        let prefix = number_key(bucket.id);
        for entry in database.scan(&KEYS, prefix)?.starting_at([&prefix, from].concat()) {
            let (stored, key) = entry?;
            let name = stored.get(prefix.len()..).unwrap_or_default();
            if filling.ends_at(CURRENT, name) {
                return Ok(filling.page);
            }
            let (generation, content) = (key.generation, key.content.unwrap_or_default());
            let key = String::from_utf8_lossy(name).into_owned();
            filling.add(KeyBlocks { key, generation, size: content.size, blocks: content.blocks });
        }
    }
    let chain = snapshots::chain(database, bucket.id)?;
    for (at, snapshot) in chain.iter().enumerate().rev().filter(|(_, snapshot)| snapshot.id <= place) {
        // What a deleted one holds may be in the one before it. The caller's last check of the generation settles that.
        let Some(holder) = chain[..=at].iter().rfind(|snapshot| !snapshot.deleted) else { break };
        let start = change_key(bucket.id, snapshot.id, if snapshot.id == place { from } else { &[] });
        for entry in database.scan(&CHANGES, snapshot_key(bucket.id, snapshot.id))?.starting_at(start) {
            let (stored, change) = entry?;
            if filling.ends_at(snapshot.id, changed_name(&stored)) {
                return Ok(filling.page);
            }
            if !change.blocks.is_empty() {
                let key = snapshots::root(&holder.name) + &String::from_utf8_lossy(changed_name(&stored));
                let size = change.blocks.iter().map(|block| block.length).fold(0, u64::saturating_add);
                filling.add(KeyBlocks { key, generation: change.before, size, blocks: change.blocks });
            }
        }
    }
    Ok(filling.page)
}

/// The name under which a snapshot may still hold a generation that is no longer where it was `listed`.
pub fn follow(
    database: &Database,
    bucket_id: u64,
    chain: &[Snapshot],
    listed: &str,
    generation: u64,
) -> Result<Option<String>, Fault> {
    let name = snapshots::split(listed).map_or(listed, |(_, name)| name);
    for (at, snapshot) in chain.iter().enumerate().rev() {
        let change = database.get(&CHANGE_SUMMARIES, change_key(bucket_id, snapshot.id, name.as_bytes()))?;
        if change.is_some_and(|change| change.before == generation) {
            let holder = chain[..=at].iter().rfind(|snapshot| !snapshot.deleted);
            return Ok(holder.map(|holder| snapshots::root(&holder.name) + name).filter(|found| found != listed));
        }
    }
    Ok(None)
}
