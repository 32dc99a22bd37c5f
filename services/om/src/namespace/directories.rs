//! Keeps a bucket's directories in step with its rows: makes the missing parents, and removes the emptied ones.
//!
//! An implicit directory is never empty, so a listing may show one without looking into it. The methods here do nothing
//! to a flat bucket. Each updates `bucket`, and leaves it to the caller to store that row.

use ozone_consensus::{Fault, take_numbers};
use ozone_core::limits::{MAX_KEY_BYTES, MAX_PATH_PARTS};
use ozone_proto::{Attributes, BucketRow, Content, DirectoryMark, DirectoryRow, KeyRow, Reason, Refusal};
use ozone_tables::TableError;

use super::history::{self, Version};
use super::paths::{self, StoredName};
use crate::applier::Applier;
use crate::ids::{BucketId, DirectoryId};
use crate::tables::{DIRECTORIES, KEYS, directory_key};

/// The MD5 of no bytes, which is the ETag of an empty object.
pub const EMPTY_ETAG: &str = "d41d8cd98f00b204e9800998ecf8427e";

/// Removing a directory costs about as much as releasing this many blocks. One delete may prune a whole path of them.
const BLOCKS_PER_DIRECTORY: usize = 16;

/// What becomes of an implicit directory that loses its last entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emptied {
    /// It goes, as a prefix does in S3.
    Prune,
    /// It becomes explicit, and stays as in a file system.
    Keep,
}

/// The size of the longest and of the deepest path below some directory.
#[derive(Clone, Copy, Default)]
struct Reach {
    bytes: u32,
    parts: u32,
}

impl Reach {
    fn of_path(path: &str) -> Self {
        Self::default().below(path)
    }

    fn of(directory: &DirectoryRow) -> Self {
        Self { bytes: directory.longest_bytes, parts: directory.deepest_parts }
    }

    /// The same paths with `start` in front of them.
    fn below(self, start: &str) -> Self {
        Self { bytes: self.bytes + start.len() as u32, parts: self.parts + paths::parts(start).count() as u32 }
    }

    /// Refuses to move a directory of this reach to a path below which some entry could not be named.
    fn check_fits(self, path: &str) -> Result<(), Refusal> {
        let Self { bytes, parts } = self.below(path);
        let (size, limit, unit) = match (bytes as usize, parts as usize) {
            (bytes, _) if bytes > MAX_KEY_BYTES => (bytes, MAX_KEY_BYTES, "bytes"),
            (_, parts) if parts > MAX_PATH_PARTS => (parts, MAX_PATH_PARTS, "parts"),
            _ => return Ok(()),
        };
        Err(Reason::InvalidPath.because(format!(
            "under {path:?}, a path that the directory holds or has held would have {size} {unit}, and may have {limit}"
        )))
    }
}

/// The row of a directory that no PUT has given attributes.
fn bare_row(id: DirectoryId, is_implicit: bool) -> KeyRow {
    KeyRow {
        content: Some(Content { etag: EMPTY_ETAG.to_owned(), ..Content::default() }),
        attributes: Some(Attributes::default()),
        directory: Some(DirectoryMark { id: id.0, is_implicit }),
        ..KeyRow::default()
    }
}

fn split(name: &str) -> Result<(DirectoryId, &str), TableError> {
    paths::split(name).ok_or_else(|| KEYS.lacks("the directory of a stored name"))
}

impl Applier<'_, '_> {
    /// Makes the missing parents of a path, and returns its stored name.
    pub fn make_place(&mut self, bucket: &mut BucketRow, path: &str) -> Result<StoredName, Fault> {
        if !bucket.has_directories() {
            return Ok(StoredName::flat(path));
        }
        let (parents, last) = paths::split_path(path);
        if let Some((known_path, known)) = &self.known_parent
            && (known_path.as_str(), known.directory_epoch) == (parents, bucket.directory_epoch)
        {
            return Ok(StoredName::join(DirectoryId(known.id), last));
        }
        let mut directory = DirectoryId::ROOT;
        let mut walked_bytes = 0;
        for part in paths::parts(parents) {
            walked_bytes += part.len();
            directory = match paths::subdirectory(self.tables, BucketId::of(bucket), directory, part)? {
                Some(existing) => existing,
                None => {
                    let name = StoredName::join(directory, part);
                    self.make_implicit(bucket, &name, Reach::of_path(&path[walked_bytes..]))?
                }
            };
        }
        Ok(StoredName::join(directory, last))
    }

    /// Makes an implicit directory. It gets its `reach` at once, so that a deep path updates its parents only once.
    fn make_implicit(&mut self, bucket: &mut BucketRow, name: &StoredName, reach: Reach) -> Result<DirectoryId, Fault> {
        self.check_other_kind(bucket, name)?;
        let id = self.new_directory_id()?;
        self.add_version(bucket, name, None, bare_row(id, true))?;
        let row = DirectoryRow { longest_bytes: reach.bytes, deepest_parts: reach.parts, ..DirectoryRow::default() };
        self.place_directory(bucket, id, name, row)?;
        Ok(id)
    }

    fn new_directory_id(&mut self) -> Result<DirectoryId, TableError> {
        take_numbers(self.tables, "directory", 1).map(DirectoryId)
    }

    /// The mark for a row that a client writes under `name` in place of `old`, if that name is a directory's.
    pub(super) fn explicit_mark(
        &mut self,
        bucket: &BucketRow,
        name: &StoredName,
        old: Option<&KeyRow>,
    ) -> Result<Option<DirectoryMark>, TableError> {
        if !bucket.has_directories() || !name.ends_with('/') {
            return Ok(None);
        }
        let id = old.and_then(Version::directory).map_or_else(|| self.new_directory_id(), Ok)?;
        Ok(Some(DirectoryMark { id: id.0, is_implicit: false }))
    }

    fn path_of(&self, bucket: &BucketRow, name: &str) -> Result<String, TableError> {
        paths::path_of(self.tables, bucket, name)?.ok_or_else(|| DIRECTORIES.lacks("a parent of a new entry"))
    }

    fn check_other_kind(&self, bucket: &BucketRow, name: &StoredName) -> Result<(), Fault> {
        if paths::is_taken(self.tables, BucketId::of(bucket), &paths::other_kind(name))? {
            return Err(paths::wrong_kind(&self.path_of(bucket, name)?).into());
        }
        Ok(())
    }

    /// Enters a row in its directory, after it was stored under a name that had none. The row may be a directory's
    /// that had another name before.
    pub fn link(&mut self, bucket: &mut BucketRow, name: &StoredName, row: &KeyRow) -> Result<(), Fault> {
        if !bucket.has_directories() {
            return Ok(());
        }
        self.check_other_kind(bucket, name)?;
        let Some(id) = row.directory() else { return Ok(self.count_entry(bucket, name, Reach::default())?) };
        let moved = paths::directory_row(self.tables, bucket, id)?;
        if let Some(moved) = &moved {
            Reach::of(moved).check_fits(&self.path_of(bucket, name)?)?;
            bucket.directory_epoch += 1;
        }
        // A directory without a row is new, and so is empty.
        Ok(self.place_directory(bucket, id, name, moved.unwrap_or_default())?)
    }

    fn place_directory(
        &mut self,
        bucket: &BucketRow,
        id: DirectoryId,
        name: &StoredName,
        row: DirectoryRow,
    ) -> Result<(), TableError> {
        let (parent, part) = split(name)?;
        let row = DirectoryRow { parent: parent.0, name: part.to_owned(), ..row };
        self.tables.put(&DIRECTORIES, directory_key(BucketId::of(bucket), id), &row);
        self.count_entry(bucket, name, Reach::of(&row))
    }

    /// Counts a new entry in its directory, and widens the reach of each parent that it exceeds.
    fn count_entry(&mut self, bucket: &BucketRow, name: &StoredName, of_entry: Reach) -> Result<(), TableError> {
        let (mut id, part) = split(name)?;
        let mut reach = of_entry.below(part);
        let mut new_entries = 1;
        while id != DirectoryId::ROOT {
            let mut row = self.live_directory(bucket, id)?;
            let is_wider = reach.bytes > row.longest_bytes || reach.parts > row.deepest_parts;
            row.entries += std::mem::take(&mut new_entries);
            row.longest_bytes = row.longest_bytes.max(reach.bytes);
            row.deepest_parts = row.deepest_parts.max(reach.parts);
            self.tables.put(&DIRECTORIES, directory_key(BucketId::of(bucket), id), &row);
            if !is_wider {
                break;
            }
            reach = reach.below(&row.name);
            id = DirectoryId(row.parent);
        }
        Ok(())
    }

    pub(super) fn live_directory(&self, bucket: &BucketRow, id: DirectoryId) -> Result<DirectoryRow, TableError> {
        paths::directory_row(self.tables, bucket, id)?.ok_or_else(|| DIRECTORIES.lacks("a directory that has a name"))
    }

    /// Takes an entry out of its directory, after its row was removed. A rename links its target first, so that a parent
    /// of both names stays.
    pub fn unlink(&mut self, bucket: &mut BucketRow, name: &str, emptied: Emptied) -> Result<(), TableError> {
        if !bucket.has_directories() {
            return Ok(());
        }
        let (mut id, _) = split(name)?;
        // The root and a deleted directory have no row, and keep no count.
        while let Some(mut directory) = paths::directory_row(self.tables, bucket, id)? {
            directory.entries = directory.entries.saturating_sub(1);
            self.tables.put(&DIRECTORIES, directory_key(BucketId::of(bucket), id), &directory);
            if directory.entries > 0 {
                break;
            }
            let parent = DirectoryId(directory.parent);
            let name = StoredName::join(parent, &directory.name);
            let row: KeyRow =
                history::current(self.tables, bucket, &name)?.ok_or_else(|| KEYS.lacks("the row of a directory"))?;
            if !row.is_implicit_directory() {
                break;
            }
            if emptied == Emptied::Keep {
                return self.add_version(bucket, &name, Some(row), bare_row(id, false)).map(drop);
            }
            self.remove_directory(bucket, id, &name, row)?;
            id = parent;
        }
        Ok(())
    }

    /// Removes a directory's own two rows. Its entries and its parent are the caller's to look after.
    pub(super) fn remove_directory(
        &mut self,
        bucket: &mut BucketRow,
        id: DirectoryId,
        name: &str,
        row: KeyRow,
    ) -> Result<(), TableError> {
        bucket.directory_epoch += 1;
        self.touched_blocks += BLOCKS_PER_DIRECTORY;
        self.tables.delete(&DIRECTORIES, directory_key(BucketId::of(bucket), id));
        self.discard(bucket, name, row, None)
    }

    /// Removes a version as an S3 delete does, and returns false if it is locked. A directory that has entries stays as
    /// an implicit one.
    pub fn delete_entry(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        row: KeyRow,
        bypass_governance: bool,
    ) -> Result<bool, TableError> {
        let is_gone = match row.directory() {
            None => self.remove_version(bucket, name, row, bypass_governance)?,
            Some(_) if row.is_implicit_directory() => return Ok(true),
            Some(id) if self.live_directory(bucket, id)?.entries > 0 => {
                return self.add_version(bucket, name, Some(row), bare_row(id, true)).map(|_| true);
            }
            Some(id) => self.remove_directory(bucket, id, name, row).map(|()| true)?,
        };
        if is_gone {
            self.unlink(bucket, name, Emptied::Prune)?;
        }
        Ok(is_gone)
    }
}
