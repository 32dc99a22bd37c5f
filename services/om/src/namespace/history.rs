//! Reads the versions of keys, by their stored names.
//!
//! A key's current version is in `KEYS`, so that plain reads and listings take no notice of versions. Its noncurrent
//! versions and all its delete markers are in `VERSIONS`. A version moves between the two, but keeps its name and rank.

use ozone_proto::{
    BucketRow, DirectoryMark, KeyRow, Moment, NULL_VERSION, VersionMark, VersionRow, Versioning, rank_in,
};
use ozone_tables::{Scan, Source, Table, TableError, after_prefix};
use prost::Message;

use crate::ids::{BucketId, DirectoryId};
use crate::tables::{
    KEYS, NULL_VERSIONS, VERSIONS, escaped_key, name_in_version_key, name_key, version_key, versions_prefix,
};

/// How many rows are read to count a key's newer versions. Past this many delete markers the count is too low, so
/// a version may be kept that could expire.
const MAX_COUNTED_ROWS: usize = 1000;

/// A row of `KEYS` or `VERSIONS`, decoded whole or in part.
pub trait Version: Message + Default {
    fn generation(&self) -> u64;
    fn mark(&self) -> Option<&VersionMark>;
    fn directory_mark(&self) -> Option<DirectoryMark>;

    /// The directory's id, if the row is a directory's.
    fn directory(&self) -> Option<DirectoryId> {
        self.directory_mark().map(DirectoryId::of)
    }

    /// Whether this is a directory that S3 does not show as an object.
    fn is_implicit_directory(&self) -> bool {
        self.directory_mark().is_some_and(|mark| mark.is_implicit)
    }

    fn rank(&self) -> u64 {
        self.mark().map(|mark| mark.rank).filter(|rank| *rank != 0).unwrap_or(self.generation())
    }

    fn id(&self) -> &str {
        self.mark().map(|mark| &mark.id[..]).filter(|id| !id.is_empty()).unwrap_or(NULL_VERSION)
    }

    /// The id as callers see it, which is empty in a bucket that has never had versions.
    fn id_in(&self, bucket: &BucketRow) -> String {
        if bucket.versioning() == Versioning::Off { String::new() } else { self.id().to_owned() }
    }

    fn is_null(&self) -> bool {
        self.id() == NULL_VERSION
    }

    fn is_marker(&self) -> bool {
        self.mark().is_some_and(|mark| mark.is_delete_marker)
    }

    fn replaced_at(&self) -> Option<Moment> {
        self.mark()?.replaced_at
    }

    fn is_latest(&self) -> bool {
        self.replaced_at().is_none()
    }

    /// Whether this is the object that a plain read returns, and so lies in `KEYS`.
    fn is_current(&self) -> bool {
        self.is_latest() && !self.is_marker()
    }
}

impl Version for KeyRow {
    fn directory_mark(&self) -> Option<DirectoryMark> {
        self.directory
    }

    fn generation(&self) -> u64 {
        self.generation
    }

    fn mark(&self) -> Option<&VersionMark> {
        self.mark.as_ref()
    }
}

impl Version for VersionRow {
    fn directory_mark(&self) -> Option<DirectoryMark> {
        self.directory
    }

    fn generation(&self) -> u64 {
        self.generation
    }

    fn mark(&self) -> Option<&VersionMark> {
        self.mark.as_ref()
    }
}

pub fn current<V: Version>(source: &impl Source, bucket: &BucketRow, name: &str) -> Result<Option<V>, TableError> {
    source.get(&Table::new(KEYS.name), name_key(BucketId::of(bucket), name))
}

/// Scans a key's rows in `VERSIONS`, newest first.
fn stored<'a, V: Version>(source: &'a impl Source, bucket: &BucketRow, name: &str) -> Result<Scan<'a, V>, TableError> {
    source.scan(&Table::new(VERSIONS.name), versions_prefix(BucketId::of(bucket), name))
}

/// Returns the delete marker that hides a key. The caller must know that the key has no current version.
pub fn hiding_marker<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    name: &str,
) -> Result<Option<V>, TableError> {
    if bucket.delete_markers == 0 {
        return Ok(None);
    }
    stored(source, bucket, name)?.values().next().transpose()
}

/// Returns the key's newest version, which may be a delete marker.
pub fn latest<V: Version>(source: &impl Source, bucket: &BucketRow, name: &str) -> Result<Option<V>, TableError> {
    current(source, bucket, name)?.map_or_else(|| hiding_marker(source, bucket, name), |row| Ok(Some(row)))
}

/// Returns the version that comes before the one of this rank.
pub fn older<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    name: &str,
    rank: u64,
) -> Result<Option<V>, TableError> {
    if bucket.versioning() == Versioning::Off {
        return Ok(None);
    }
    let start = version_key(BucketId::of(bucket), name, rank.saturating_sub(1));
    stored(source, bucket, name)?.starting_at(start).values().next().transpose()
}

pub fn by_rank<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    name: &str,
    rank: u64,
) -> Result<Option<V>, TableError> {
    match current::<V>(source, bucket, name)?.filter(|row| row.rank() == rank) {
        None => source.get(&Table::new(VERSIONS.name), version_key(BucketId::of(bucket), name, rank)),
        found => Ok(found),
    }
}

/// Returns the key's `null` version, if that is not current.
pub fn stored_null<V: Version>(source: &impl Source, bucket: &BucketRow, name: &str) -> Result<Option<V>, TableError> {
    let id = BucketId::of(bucket);
    let Some(rank) = source.get(&NULL_VERSIONS, name_key(id, name))? else { return Ok(None) };
    source.get(&Table::new(VERSIONS.name), version_key(id, name, rank.value))
}

/// Returns the version with this id, or the current one if the id is empty.
pub fn named<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    name: &str,
    id: &str,
) -> Result<Option<V>, TableError> {
    let found: Option<V> = match rank_in(id) {
        Some(rank) => by_rank(source, bucket, name, rank)?,
        None => match current::<V>(source, bucket, name)? {
            row if id != NULL_VERSION || row.as_ref().is_some_and(V::is_null) => row,
            _ => stored_null(source, bucket, name)?,
        },
    };
    Ok(found.filter(|row| id.is_empty() || row.id() == id))
}

/// Counts the key's noncurrent objects that are newer than the version of this rank, up to `limit`.
pub fn count_newer(
    source: &impl Source,
    bucket: &BucketRow,
    name: &str,
    rank: u64,
    limit: u32,
) -> Result<u32, TableError> {
    let mut count = 0;
    for row in stored::<VersionRow>(source, bucket, name)?.values().take(MAX_COUNTED_ROWS) {
        let row = row?;
        if count == limit || row.rank() <= rank {
            break;
        }
        count += u32::from(!row.is_marker());
    }
    Ok(count)
}

/// One table's part of a [`Walk`].
struct Lane<'a, V> {
    scan: Scan<'a, V>,
    name_of: fn(&[u8]) -> String,
    /// The next version, once it has been read.
    head: Option<(String, V)>,
}

impl<V: Version> Lane<'_, V> {
    fn peek(&mut self) -> Result<Option<&(String, V)>, TableError> {
        if self.head.is_none() {
            self.head = self.scan.next().transpose()?.map(|(row_key, row)| ((self.name_of)(&row_key), row));
        }
        Ok(self.head.as_ref())
    }

    fn seek(&mut self, row_key: Vec<u8>) {
        self.head = None;
        self.scan.seek(row_key);
    }
}

/// Walks through the versions of a bucket's keys, in order of name and from the newest to the oldest.
pub struct Walk<'a, V> {
    bucket: BucketId,
    current: Lane<'a, V>,
    stored: Lane<'a, V>,
}

impl<'a, V: Version> Walk<'a, V> {
    /// Starts at the first key that has this prefix, and ends after the last.
    pub fn new(source: &'a impl Source, bucket: &BucketRow, prefix: &str) -> Result<Self, TableError> {
        let bucket = BucketId::of(bucket);
        let current = source.scan(&Table::new(KEYS.name), name_key(bucket, prefix))?;
        let stored = source.scan(&Table::new(VERSIONS.name), escaped_key(bucket, prefix))?;
        let name_of = |row_key: &[u8]| String::from_utf8_lossy(row_key.get(8..).unwrap_or_default()).into_owned();
        Ok(Self {
            bucket,
            current: Lane { scan: current, name_of, head: None },
            stored: Lane { scan: stored, name_of: name_in_version_key, head: None },
        })
    }

    /// Goes on with the newest version of the first key at or after `name`.
    pub fn seek_key(&mut self, name: &str) {
        self.current.seek(name_key(self.bucket, name));
        self.stored.seek(escaped_key(self.bucket, name));
    }

    /// Goes on after the version of this rank, which need not exist any more. The rank zero skips the whole key.
    pub fn seek_past(&mut self, name: &str, rank: u64) -> Result<(), TableError> {
        let Some(next_rank) = rank.checked_sub(1) else {
            self.seek_key(&format!("{name}\0"));
            return Ok(());
        };
        self.stored.seek(version_key(self.bucket, name, next_rank));
        self.current.seek(name_key(self.bucket, name));
        self.current.peek()?;
        self.current.head.take_if(|(found, row)| found == name && row.rank() >= rank);
        Ok(())
    }

    /// Goes on after every key that has this prefix.
    pub fn skip_prefix(&mut self, prefix: &str) {
        // UTF-8 never contains the byte 0xff, so `after_prefix` always finds a row key.
        self.current.seek(after_prefix(&name_key(self.bucket, prefix)).unwrap_or_default());
        self.stored.seek(after_prefix(&escaped_key(self.bucket, prefix)).unwrap_or_default());
    }

    fn next_lane(&mut self) -> Result<&mut Lane<'a, V>, TableError> {
        let is_current_first = match (self.current.peek()?, self.stored.peek()?) {
            (Some((current, _)), Some((stored, _))) => current <= stored,
            (current, _) => current.is_some(),
        };
        Ok(if is_current_first { &mut self.current } else { &mut self.stored })
    }

    /// Returns the next version, with the name of its key.
    pub fn take(&mut self) -> Result<Option<(String, V)>, TableError> {
        Ok(self.next_lane()?.head.take())
    }

    /// Whether the next version is one of this key.
    pub fn has_more_of(&mut self, name: &str) -> Result<bool, TableError> {
        Ok(self.next_lane()?.head.as_ref().is_some_and(|(next, _)| next == name))
    }
}
