//! The difference between two snapshots of a bucket that has directories or renamed objects.
//!
//! The recorded changes say at which stored names to look, and the two checkpoints say what was there. So the result
//! does not depend on the bucket's present state, nor on how far the purge of a deleted directory had come. The cost is
//! that of the changes, and of the entries of deleted directories.

use ozone_consensus::Fault;
use ozone_proto::{BucketRow, Change, DiffEntry, DiffPage, DiffRequest, KeyRow};
use ozone_tables::{Database, Scan, Source, TableError};

use super::history::{self, Version};
use super::path_cache::{PathCache, parent_and_part};
use super::paths::{self, StoredName};
use super::renamed;
use crate::ids::{BucketId, DirectoryId};
use crate::snapshots::changes_between;
use crate::tables::{DIRECTORIES, KEYS, RENAMED, name_key};

/// Whether the recorded changes alone cannot give the bucket's diffs.
pub fn needs_comparison(bucket: &BucketRow) -> bool {
    bucket.has_directories() || bucket.has_renames
}

/// What one page of a diff looks at.
///
/// A page's `next` is the last stored name that it looked at. If that is a deleted directory, it is followed by the
/// path within the directory that the page had reached.
pub struct Comparison {
    bucket: BucketRow,
    from_is_older: bool,
    /// The directory in which the previous page ended, and the path within it.
    unfinished: Option<(String, String)>,
    names: Vec<String>,
    has_more_names: bool,
    limit: usize,
}

impl Comparison {
    /// Reads the recorded changes for a page that examines up to `limit` names.
    pub fn plan(source: &impl Source, bucket: BucketRow, request: &DiffRequest, limit: usize) -> Result<Self, Fault> {
        let in_directory = request.after.split_once('/').filter(|_| bucket.has_directories());
        let unfinished = in_directory.map(|(name, within)| (format!("{name}/"), within.to_owned()));
        let after = unfinished.as_ref().map_or(&request.after, |(name, _)| name);
        let (changes, has_more_names) = changes_between(source, BucketId::of(&bucket), request, after, limit)?;
        let names = changes.keys().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        Ok(Self { bucket, from_is_older: request.from < request.to, unfinished, names, has_more_names, limit })
    }

    pub fn run(&self, from: &Database, to: &Database) -> Result<DiffPage, TableError> {
        let (older, newer) = if self.from_is_older { (from, to) } else { (to, from) };
        let mut builder = PageBuilder {
            older: Side::new(older, &self.bucket),
            newer: Side::new(newer, &self.bucket),
            from_is_older: self.from_is_older,
            names_left: self.limit,
            page: DiffPage::default(),
        };
        if let Some((name, within)) = &self.unfinished {
            builder.walk_if_deleted(name, within)?;
        }
        for name in &self.names {
            if builder.is_full() {
                break;
            }
            builder.examine(name)?;
        }
        if !builder.is_full() && !self.has_more_names {
            builder.page.next.clear();
        }
        Ok(builder.page)
    }
}

/// An object or a directory that a path leads to in one snapshot.
struct Entry {
    name: String,
    path: String,
    row: KeyRow,
}

impl Entry {
    /// Whether S3 shows this as an object.
    fn is_object(&self) -> bool {
        !self.row.is_implicit_directory()
    }

    fn directory(&self) -> Option<DirectoryId> {
        self.row.directory.as_ref().map(|directory| DirectoryId(directory.id))
    }

    fn listed_as(&self, change: Change) -> DiffEntry {
        DiffEntry { key: self.path.clone(), change: change.into(), renamed_from: String::new() }
    }
}

/// One of the two snapshots.
struct Side<'a> {
    checkpoint: &'a Database,
    bucket: &'a BucketRow,
    paths: PathCache<'a, Database>,
}

impl<'a> Side<'a> {
    fn new(checkpoint: &'a Database, bucket: &'a BucketRow) -> Self {
        Self { checkpoint, bucket, paths: PathCache::new(checkpoint, bucket) }
    }

    fn at(&mut self, name: &str) -> Result<Option<Entry>, TableError> {
        let Some(row) = history::current(self.checkpoint, self.bucket, name)? else { return Ok(None) };
        Ok(self.paths.path_of(name)?.map(|path| Entry { name: name.to_owned(), path, row }))
    }

    fn has_directory(&mut self, id: DirectoryId) -> Result<bool, TableError> {
        Ok(self.paths.directory_path(id)?.is_some())
    }

    /// Finds the object or the directory that `entry` is in the other snapshot, under whatever name it has here.
    fn counterpart(&mut self, entry: &Entry) -> Result<Option<Entry>, TableError> {
        if let Some(id) = entry.directory() {
            return paths::directory_name(self.checkpoint, self.bucket, id)?.map_or(Ok(None), |name| self.at(&name));
        }
        let first_name = renamed::former_name(&entry.row).unwrap_or(&entry.name);
        let rank = entry.row.rank();
        // A checkpoint from before version 102 lacks the table.
        let name = match self.checkpoint.has_table(RENAMED.name) {
            true => renamed::present_name(self.checkpoint, self.bucket, first_name, rank)?,
            false => first_name.to_owned(),
        };
        Ok(self.at(&name)?.filter(|found| found.row.rank() == rank))
    }

    /// The path that an entry of this snapshot would have in `other`, had it moved only with the directories above it.
    fn carried_path(&self, entry: &Entry, other: &mut Self) -> Result<String, TableError> {
        if !self.bucket.has_directories() {
            return Ok(entry.path.clone());
        }
        let mut name = entry.name.clone();
        let mut below = String::new();
        loop {
            let (parent, part) = parent_and_part(&name)?;
            below.insert_str(0, part);
            if let Some(directory) = other.paths.directory_path(parent)? {
                return Ok(directory + &below);
            }
            let parent_name = paths::directory_name(self.checkpoint, self.bucket, parent)?;
            name = (*parent_name.ok_or_else(|| DIRECTORIES.lacks("a directory that has a path"))?).to_owned();
        }
    }

    /// Whether `other` has, in the place of an object that only this snapshot has, one that only it has. The pair is
    /// one modified key.
    fn is_exchanged(&mut self, entry: &Entry, other: &mut Self) -> Result<bool, TableError> {
        let path = self.carried_path(entry, other)?;
        let Some((name, row)) = paths::entry(other.checkpoint, other.bucket, &path)? else { return Ok(false) };
        let found = Entry { name: (*name).to_owned(), path, row };
        Ok(found.is_object() && self.counterpart(&found)?.is_none() && other.carried_path(&found, self)? == entry.path)
    }

    /// Scans a directory's entries that come after this one.
    fn entries_after(&self, directory: DirectoryId, part: &str) -> Result<Scan<'a, KeyRow>, TableError> {
        let row_key = |part: &str| name_key(BucketId::of(self.bucket), &StoredName::join(directory, part));
        Ok(self.checkpoint.scan(&KEYS, row_key(""))?.starting_at([&row_key(part)[..], b"\0"].concat()))
    }
}

/// Says what has become of an entry of the snapshot `from`, if `to` does not have it.
fn describe_source<'a>(entry: &Entry, from: &mut Side<'a>, to: &mut Side<'a>) -> Result<Vec<DiffEntry>, TableError> {
    let is_deleted = entry.is_object() && to.counterpart(entry)?.is_none() && !from.is_exchanged(entry, to)?;
    Ok(Vec::from_iter(is_deleted.then(|| entry.listed_as(Change::Deleted))))
}

/// Says how an entry of the snapshot `to` came about.
fn describe_target<'a>(entry: &Entry, from: &mut Side<'a>, to: &mut Side<'a>) -> Result<Vec<DiffEntry>, TableError> {
    let Some(source) = from.counterpart(entry)? else {
        if !entry.is_object() {
            return Ok(Vec::new());
        }
        let change = if to.is_exchanged(entry, from)? { Change::Modified } else { Change::Created };
        return Ok(vec![entry.listed_as(change)]);
    };
    let mut changes = Vec::new();
    if from.carried_path(&source, to)? != entry.path {
        changes.push(DiffEntry { renamed_from: source.path.clone(), ..entry.listed_as(Change::Renamed) });
    }
    let is_modified = source.row.generation != entry.row.generation || source.row.attributes != entry.row.attributes;
    match (source.is_object(), entry.is_object()) {
        (true, true) if is_modified => changes.push(entry.listed_as(Change::Modified)),
        (true, false) => changes.push(source.listed_as(Change::Deleted)),
        (false, true) => changes.push(entry.listed_as(Change::Created)),
        _ => {}
    }
    Ok(changes)
}

/// A page that is being filled. Its `next` always says how far it has come.
struct PageBuilder<'a> {
    older: Side<'a>,
    newer: Side<'a>,
    from_is_older: bool,
    names_left: usize,
    page: DiffPage,
}

impl PageBuilder<'_> {
    fn is_full(&self) -> bool {
        self.names_left == 0
    }

    fn advance_to(&mut self, cursor: String) {
        self.names_left -= 1;
        self.page.next = cursor;
    }

    fn add_older(&mut self, entry: &Entry) -> Result<(), TableError> {
        self.page.entries.extend(match self.from_is_older {
            true => describe_source(entry, &mut self.older, &mut self.newer)?,
            false => describe_target(entry, &mut self.newer, &mut self.older)?,
        });
        Ok(())
    }

    fn add_newer(&mut self, entry: &Entry) -> Result<(), TableError> {
        self.page.entries.extend(match self.from_is_older {
            true => describe_target(entry, &mut self.older, &mut self.newer)?,
            false => describe_source(entry, &mut self.newer, &mut self.older)?,
        });
        Ok(())
    }

    /// The older snapshot's entry of this name, unless its directory has been deleted. Only the walk through that
    /// directory describes such an entry, because its purge may or may not have recorded a change.
    fn older_in_lasting_directory(&mut self, name: &str) -> Result<Option<Entry>, TableError> {
        if self.newer.paths.path_of(name)?.is_some() { self.older.at(name) } else { Ok(None) }
    }

    /// Returns the id of an entry of the older snapshot, if it is a directory that the newer one does not have.
    fn deleted_directory(&mut self, entry: Option<&Entry>) -> Result<Option<DirectoryId>, TableError> {
        let Some(id) = entry.and_then(Entry::directory) else { return Ok(None) };
        Ok((!self.newer.has_directory(id)?).then_some(id))
    }

    /// Describes what the two snapshots have at a stored name for which a change is recorded.
    fn examine(&mut self, name: &str) -> Result<(), TableError> {
        self.advance_to(name.to_owned());
        if let Some(entry) = self.older_in_lasting_directory(name)? {
            self.add_older(&entry)?;
        }
        if let Some(entry) = self.newer.at(name)? {
            self.add_newer(&entry)?;
        }
        if name.ends_with('/') { self.walk_if_deleted(name, "") } else { Ok(()) }
    }

    /// If the older snapshot has a directory at `name` that has been deleted, describes what it held, depth first. The
    /// walk starts after the path `within`, and ends when the page is full.
    fn walk_if_deleted(&mut self, name: &str, within: &str) -> Result<(), TableError> {
        let top = self.older_in_lasting_directory(name)?;
        let mut directory = self.deleted_directory(top.as_ref())?;
        // Each level has the cursor of a directory, and the rest of its entries.
        let mut levels = Vec::new();
        let mut cursor = name.to_owned();
        for part in within.split_inclusive('/').chain([""]) {
            let Some(id) = directory else { break };
            levels.push((cursor.clone(), self.older.entries_after(id, part)?));
            cursor.push_str(part);
            let entry = self.older.at(&StoredName::join(id, part))?;
            directory = self.deleted_directory(entry.as_ref())?;
        }
        while !self.is_full()
            && let Some((directory_cursor, entries)) = levels.last_mut()
        {
            let Some((row_key, row)) = entries.next().transpose()? else {
                levels.pop();
                continue;
            };
            let name = String::from_utf8_lossy(row_key.get(size_of::<u64>()..).unwrap_or_default()).into_owned();
            let cursor = format!("{directory_cursor}{}", parent_and_part(&name)?.1);
            let path =
                self.older.paths.path_of(&name)?.ok_or_else(|| DIRECTORIES.lacks("a directory that has a row"))?;
            let entry = Entry { name, path, row };
            self.add_older(&entry)?;
            if let Some(id) = self.deleted_directory(Some(&entry))? {
                levels.push((cursor.clone(), self.older.entries_after(id, "")?));
            }
            self.advance_to(cursor);
        }
        Ok(())
    }
}
