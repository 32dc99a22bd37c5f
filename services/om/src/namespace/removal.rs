//! Deletes a file or a directory as a file system does, and purges what was under a deleted directory.
//!
//! Deleting a directory **detaches** it: its own rows go, so no path leads to its entries any more. Those stay in
//! `KEYS`, and in the bucket's counts, until purges have freed them. A purge detaches each subdirectory that it meets.

use ozone_consensus::Fault;
use ozone_proto::om_command::PurgeDirectories;
use ozone_proto::{BucketRow, Counter, DetachedRow, KeyRow, Layout, Reason, Remove};
use ozone_tables::{Source, TableError, number_at, number_key};

use super::directories::Emptied;
use super::history::Version;
use super::keys;
use super::paths::{self, StoredName};
use crate::applier::Applier;
use crate::ids::{BucketId, DirectoryId};
use crate::tables::{BUCKETS, DETACHED, DIRECTORIES, KEYS, directory_key, name_key};
use crate::tenants;

/// A purge ends once it has freed this many rows or blocks. Every member must use the same numbers, so changing them
/// requires a new version.
pub const PURGE_ROWS: u64 = 1000;
const PURGE_BLOCKS: usize = 20_000;
/// The most directories that the leader names in one purge.
const PURGE_DIRECTORIES: usize = 256;

/// Returns the purge to propose next, if any deleted directory is waiting for one.
pub fn next_purge(source: &impl Source) -> Result<Option<PurgeDirectories>, TableError> {
    let Some((first, DetachedRow { bucket, .. })) = source.scan(&DETACHED, [])?.next().transpose()? else {
        return Ok(None);
    };
    let bucket_id = number_at(&first, 0);
    let waiting = source.scan(&DETACHED, number_key(bucket_id))?.starting_at(first).take(PURGE_DIRECTORIES);
    let ids = waiting.map(|entry| Ok(number_at(&entry?.0, 1))).collect::<Result<_, TableError>>()?;
    Ok(Some(PurgeDirectories { bucket, bucket_id, ids }))
}

/// The state of one purge command.
struct Purge {
    bucket: BucketRow,
    /// The detached directories that the command may still work on, the next one last.
    pending: Vec<DirectoryId>,
    freed_rows: u64,
}

impl Applier<'_, '_> {
    pub fn remove(&mut self, mut bucket: BucketRow, path: &str, remove: Remove) -> Result<(), Fault> {
        if !bucket.has_directories() {
            let message = format!("{} is a flat bucket, and only a directory bucket removes paths", bucket.name);
            return Err(Reason::NotInThisBucket.because(message).into());
        }
        keys::check_writable(&bucket, path)?;
        let Some((name, row)) = paths::entry::<KeyRow>(self.tables, &bucket, path)? else {
            return Err(paths::missing(self.tables, &bucket, path));
        };
        if let Some(id) = row.directory() {
            if self.live_directory(&bucket, id)?.entries > 0 {
                if !remove.recursive {
                    let message = format!("the directory {path:?} is not empty");
                    return Err(Reason::DirectoryNotEmpty.because(message).into());
                }
                self.queue_purge(&bucket, id, "");
            }
            self.remove_directory(&mut bucket, id, &name, row)?;
        } else {
            self.discard(&mut bucket, &name, row, None)?;
        }
        self.unlink(&mut bucket, &name, Emptied::Keep)?;
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(())
    }

    fn queue_purge(&mut self, bucket: &BucketRow, id: DirectoryId, cursor: &str) {
        let row = DetachedRow { bucket: bucket.name.clone(), cursor: cursor.to_owned() };
        self.tables.put(&DETACHED, directory_key(BucketId::of(bucket), id), &row);
    }

    /// Frees rows under detached directories, and returns how many. It goes on after their bucket has been deleted.
    pub fn purge_directories(&mut self, command: PurgeDirectories) -> Result<Counter, TableError> {
        let PurgeDirectories { bucket: name, bucket_id: id, ids } = command;
        let before = self.tables.get(&BUCKETS, &name)?.filter(|bucket| bucket.id == id);
        let deleted = || BucketRow { id, name, layout: Layout::Directory.into(), ..BucketRow::default() };
        let pending = ids.into_iter().rev().map(DirectoryId).collect();
        let mut purge = Purge { bucket: before.clone().unwrap_or_else(deleted), pending, freed_rows: 0 };
        while self.may_go_on(&purge)
            && let Some(directory) = purge.pending.pop()
        {
            self.purge_directory(&mut purge, directory)?;
        }
        if let Some(before) = before {
            self.tables.put(&BUCKETS, before.name.as_str(), &purge.bucket);
            self.recount_tenant(tenants::of_user(self.tables, &before.owner)?, &before, &purge.bucket)?;
        }
        Ok(Counter { value: purge.freed_rows })
    }

    fn may_go_on(&self, purge: &Purge) -> bool {
        purge.freed_rows < PURGE_ROWS && self.touched_blocks < PURGE_BLOCKS
    }

    /// Frees one directory's entries from its cursor on. The cursor saves each purge from skipping the deleted rows.
    fn purge_directory(&mut self, purge: &mut Purge, id: DirectoryId) -> Result<(), TableError> {
        let bucket = BucketId::of(&purge.bucket);
        let Some(DetachedRow { cursor, .. }) = self.tables.get(&DETACHED, directory_key(bucket, id))? else {
            return Ok(());
        };
        let row_key_of = |part: &str| name_key(bucket, &StoredName::join(id, part));
        let prefix = row_key_of("");
        for entry in self.tables.scan(&KEYS, &prefix)?.starting_at(row_key_of(&cursor)) {
            let (row_key, row) = entry?;
            let part = String::from_utf8_lossy(&row_key[prefix.len()..]);
            if !self.may_go_on(purge) {
                self.queue_purge(&purge.bucket, id, &part);
                return Ok(());
            }
            if let Some(subdirectory) = row.directory() {
                self.tables.delete(&DIRECTORIES, directory_key(bucket, subdirectory));
                self.queue_purge(&purge.bucket, subdirectory, "");
                purge.pending.push(subdirectory);
            }
            self.discard(&mut purge.bucket, &StoredName::join(id, &part), row, None)?;
            purge.freed_rows += 1;
        }
        self.tables.delete(&DETACHED, directory_key(bucket, id));
        Ok(())
    }
}
