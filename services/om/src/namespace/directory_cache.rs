//! Remembers to which directory a path leads, so that a deep key costs no more lookups than a flat one.
//!
//! An entry counts only for the bucket's `directory_epoch` at which it was read, so it needs no invalidation, on a
//! follower either. It may come from a later view than the one that uses it, and name a directory that the earlier view
//! does not have yet. That is harmless: ids are never reused, so that view has nothing under the id.

use moka::sync::Cache;
use ozone_core::limits::{MAX_PATH_PARTS, MIB};
use ozone_proto::BucketRow;
use ozone_proto::om_command::write::KnownParent;
use ozone_tables::{Source, TableError};

use super::paths::{self, StoredName};
use crate::ids::{BucketId, DirectoryId};
use crate::tables::name_key;

/// The memory of the cache, by estimate.
const CACHE_BYTES: u64 = 16 * MIB;
/// The estimated size of an entry without its path.
const ENTRY_BYTES: usize = 256;

/// The epoch and the id of the directories that were used lately, by bucket id and path.
///
/// Each method needs a bucket's row and a source that are of the same moment, and committed. So neither a snapshot nor
/// the applying of a command may use the cache.
pub struct DirectoryCache(Cache<Vec<u8>, (u64, DirectoryId)>);

impl Default for DirectoryCache {
    fn default() -> Self {
        let weight = |key: &Vec<u8>, _: &_| u32::try_from(ENTRY_BYTES + key.len()).unwrap_or(u32::MAX);
        Self(Cache::builder().max_capacity(CACHE_BYTES).weigher(weight).build())
    }
}

impl DirectoryCache {
    /// Does what [`paths::resolve`] does.
    pub fn resolve(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        path: &str,
    ) -> Result<Option<StoredName>, TableError> {
        if !bucket.has_directories() {
            return paths::resolve(source, bucket, path);
        }
        let (parents, last) = paths::split_path(path);
        Ok(self.directory(source, bucket, parents)?.map(|parent| StoredName::join(parent, last)))
    }

    /// Finds the directory into which a write to `path` goes, for the write's log entry.
    pub fn known_parent(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        path: &str,
    ) -> Result<Option<KnownParent>, TableError> {
        if !bucket.has_directories() {
            return Ok(None);
        }
        let parent = self.directory(source, bucket, paths::split_path(path).0)?;
        Ok(parent.map(|id| KnownParent { directory_epoch: bucket.directory_epoch, id: id.0 }))
    }

    /// Walks to a directory from the nearest one on its path that is cached.
    fn directory(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        path: &str,
    ) -> Result<Option<DirectoryId>, TableError> {
        if paths::parts(path).count() > MAX_PATH_PARTS {
            return Ok(None);
        }
        let bucket_id = BucketId::of(bucket);
        let mut known = path;
        let mut directory = DirectoryId::ROOT;
        while !known.is_empty() {
            if let Some((epoch, id)) = self.0.get(&name_key(bucket_id, known))
                && epoch == bucket.directory_epoch
            {
                directory = id;
                break;
            }
            known = paths::split_path(known).0;
        }
        let mut walked_bytes = known.len();
        for part in paths::parts(&path[known.len()..]) {
            let Some(next) = paths::subdirectory(source, bucket_id, directory, part)? else { return Ok(None) };
            directory = next;
            walked_bytes += part.len();
            self.0.insert(name_key(bucket_id, &path[..walked_bytes]), (bucket.directory_epoch, directory));
        }
        Ok(Some(directory))
    }
}
