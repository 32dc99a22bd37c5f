//! Walks through the rows of a directory bucket in the byte order of their paths.
//!
//! That order is depth first. A directory's name ends in a slash, so it sorts among its siblings where its entries do.

use ozone_proto::{BucketRow, KeySummaryRow};
use ozone_tables::{Scan, Source, TableError};

use super::paths::{self, ID_DIGITS, StoredName};
use crate::ids::{BucketId, DirectoryId};
use crate::tables::{KEY_SUMMARIES, name_key};

/// A directory that the walk is in. Each has a scan of its own, whose bounds keep it from stepping over the deleted rows
/// of other directories.
struct Level<'a> {
    path: String,
    id: DirectoryId,
    scan: Scan<'a, KeySummaryRow>,
}

/// A walk through the paths that start with a prefix. It returns a directory before its entries.
pub struct TreeWalk<'a, S> {
    source: &'a S,
    bucket: BucketId,
    prefix: &'a str,
    levels: Vec<Level<'a>>,
    /// The directory that was returned last. Entering it is put off, because most listings skip it.
    unentered: Option<(String, DirectoryId)>,
}

impl<'a, S: Source> TreeWalk<'a, S> {
    pub fn new(source: &'a S, bucket: &BucketRow, prefix: &'a str) -> Result<Self, TableError> {
        let mut walk = Self { source, bucket: BucketId::of(bucket), prefix, levels: Vec::new(), unentered: None };
        let name = paths::resolve(source, bucket, prefix)?;
        if let Some((parent, start)) = name.as_deref().and_then(paths::split) {
            walk.enter(paths::split_path(prefix).0.to_owned(), parent, start)?;
        }
        Ok(walk)
    }

    /// Goes on with those entries of a directory whose names begin with `start`.
    fn enter(&mut self, path: String, id: DirectoryId, start: &str) -> Result<(), TableError> {
        let scan = self.source.scan(&KEY_SUMMARIES, name_key(self.bucket, &StoredName::join(id, start)))?;
        self.levels.push(Level { path, id, scan });
        Ok(())
    }

    /// Returns the next row, with its path.
    pub fn take(&mut self) -> Result<Option<(String, KeySummaryRow)>, TableError> {
        if let Some((path, id)) = self.unentered.take() {
            self.enter(path, id, "")?;
        }
        while let Some(level) = self.levels.last_mut() {
            if let Some((row_key, row)) = level.scan.next_borrowed().transpose()? {
                let part = String::from_utf8_lossy(&row_key[size_of::<u64>() + ID_DIGITS..]);
                let path = [level.path.as_str(), &part].concat();
                self.unentered = row.directory.map(|mark| (path.clone(), DirectoryId::of(mark)));
                return Ok(Some((path, row)));
            }
            self.levels.pop();
        }
        Ok(None)
    }

    /// Goes on with the first path at or after `from`, which must lie after every path that was returned.
    pub fn seek(&mut self, from: &[u8]) -> Result<(), TableError> {
        let from = from.max(self.prefix.as_bytes());
        self.unentered = None;
        if !from.starts_with(self.prefix.as_bytes()) {
            self.levels.clear();
        }
        self.levels.retain(|level| from.starts_with(level.path.as_bytes()));
        while let Some(level) = self.levels.last_mut() {
            let rest = &from[level.path.len()..];
            level.scan.seek([&name_key(self.bucket, &StoredName::join(level.id, "")), rest].concat());
            // If `from` lies within a subdirectory, the scan is now past that, and the walk must start inside it.
            let Some(slash) = rest.iter().position(|byte| *byte == b'/').filter(|at| at + 1 < rest.len()) else {
                break;
            };
            let part = String::from_utf8_lossy(&rest[..=slash]);
            let Some(id) = paths::subdirectory(self.source, self.bucket, level.id, &part)? else { break };
            let path = [level.path.as_str(), &part].concat();
            self.enter(path, id, "")?;
        }
        Ok(())
    }
}
