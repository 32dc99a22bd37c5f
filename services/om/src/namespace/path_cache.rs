//! Turns many stored names into paths, and reads each directory's ancestors only once.

use std::collections::HashMap;

use ozone_proto::BucketRow;
use ozone_tables::{Source, TableError};

use super::paths;
use crate::ids::DirectoryId;
use crate::tables::KEYS;

/// Splits a stored name of a directory bucket into its directory and the last part of its path.
pub fn parent_and_part(name: &str) -> Result<(DirectoryId, &str), TableError> {
    paths::split(name).ok_or_else(|| KEYS.lacks("the directory in a stored name"))
}

/// The paths of the directories that one page has met. The source must not change while this lives.
pub struct PathCache<'a, S> {
    source: &'a S,
    bucket: &'a BucketRow,
    directories: HashMap<u64, Option<String>>,
}

impl<'a, S: Source> PathCache<'a, S> {
    pub fn new(source: &'a S, bucket: &'a BucketRow) -> Self {
        Self { source, bucket, directories: HashMap::new() }
    }

    /// Returns `None` if the directory or one above it has been deleted.
    pub fn directory_path(&mut self, id: DirectoryId) -> Result<Option<String>, TableError> {
        if let Some(known) = self.directories.get(&id.0) {
            return Ok(known.clone());
        }
        let path = paths::directory_path(self.source, self.bucket, id)?;
        self.directories.insert(id.0, path.clone());
        Ok(path)
    }

    /// Returns `None` for a name under a deleted directory.
    pub fn path_of(&mut self, name: &str) -> Result<Option<String>, TableError> {
        if !self.bucket.has_directories() {
            return Ok(Some(name.to_owned()));
        }
        let (parent, part) = parent_and_part(name)?;
        Ok(self.directory_path(parent)?.map(|directory| directory + part))
    }
}
