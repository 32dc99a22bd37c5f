//! Finds objects that have been renamed.
//!
//! An object's first stored name and its rank identify it for life: a rename, an append and a rewrite keep both.
//! `RENAMED` leads from that pair to the present name. Whatever must remember an object, or must meet each one once
//! while they are being renamed, goes by the pair.

use ozone_proto::{BucketRow, RenamedRow};
use ozone_tables::{Source, TableError, number_key};

use super::history::{self, Version};
use crate::ids::BucketId;
use crate::tables::{RENAMED, name_in_version_key, version_key};

/// The stored name that an object had before its first rename, if it has had one.
pub fn former_name(row: &impl Version) -> Option<&str> {
    row.mark().map(|mark| &mark.first_name[..]).filter(|name| !name.is_empty())
}

/// The stored name that the object has now, if it still exists.
pub fn present_name(
    source: &impl Source,
    bucket: &BucketRow,
    first_name: &str,
    rank: u64,
) -> Result<String, TableError> {
    let row_key = version_key(BucketId::of(bucket), first_name, rank);
    let renamed = if bucket.has_renames { source.get(&RENAMED, row_key)? } else { None };
    Ok(renamed.map_or_else(|| first_name.to_owned(), |renamed| renamed.name))
}

/// Returns a version with its present stored name, whether or not it has been renamed.
pub fn locate<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    first_name: &str,
    rank: u64,
) -> Result<Option<(String, V)>, TableError> {
    let name = present_name(source, bucket, first_name, rank)?;
    Ok(history::by_rank(source, bucket, &name, rank)?.map(|row| (name, row)))
}

/// An object that has been renamed.
pub struct Renamed {
    pub first_name: String,
    pub rank: u64,
    /// The present stored name.
    pub name: String,
}

impl Renamed {
    pub fn row<V: Version>(&self, source: &impl Source, bucket: &BucketRow) -> Result<V, TableError> {
        history::by_rank(source, bucket, &self.name, self.rank)?
            .ok_or_else(|| RENAMED.lacks("the object that it names"))
    }
}

/// Walks through a bucket's renamed objects by first name and falling rank, starting at this pair.
pub fn walk<'a, S: Source>(
    source: &'a S,
    bucket: &BucketRow,
    first_name: &str,
    rank: u64,
) -> Result<impl Iterator<Item = Result<Renamed, TableError>> + use<'a, S>, TableError> {
    let start = version_key(BucketId::of(bucket), first_name, rank);
    Ok(source.scan(&RENAMED, number_key(bucket.id))?.starting_at(start).map(|entry| {
        let (row_key, RenamedRow { name }) = entry?;
        let inverted_rank = row_key.last_chunk().ok_or_else(|| RENAMED.lacks("the rank in a row key"))?;
        Ok(Renamed { first_name: name_in_version_key(&row_key), rank: !u64::from_be_bytes(*inverted_rank), name })
    }))
}
