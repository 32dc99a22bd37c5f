//! Translates between paths and stored names, in buckets of either layout.
//!
//! A **path** is a key as S3 clients know it. A **stored name** is what the key's rows are kept under. In a flat bucket
//! the two are the same. In a directory bucket the stored name is the id of the parent directory, followed by the last
//! part of the path. A directory is a row too, and its path and its stored name end in a slash.

use std::ops::Deref;

use ozone_consensus::Fault;
use ozone_core::limits::MAX_PATH_PARTS;
use ozone_proto::{BucketRow, DirectoryRow, Reason, Refusal, VersionRow};
use ozone_tables::{Source, TableError};

use super::history::{self, Version};
use crate::ids::{BucketId, DirectoryId};
use crate::tables::{DIRECTORIES, KEY_SUMMARIES, directory_key, name_key};

/// How many hexadecimal digits a directory's id has in a stored name.
pub const ID_DIGITS: usize = 16;

/// The name under which a key's rows are stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredName(String);

impl StoredName {
    /// The stored name of an entry of a directory.
    pub fn join(parent: DirectoryId, part: &str) -> Self {
        Self(format!("{:0ID_DIGITS$x}{part}", parent.0))
    }

    /// The stored name of a path in a flat bucket.
    pub(super) fn flat(path: &str) -> Self {
        Self(path.to_owned())
    }
}

impl Deref for StoredName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// Splits a stored name of a directory bucket into the parent's id and the last part.
pub fn split(name: &str) -> Option<(DirectoryId, &str)> {
    let (digits, part) = name.split_at_checked(ID_DIGITS)?;
    Some((DirectoryId(u64::from_str_radix(digits, 16).ok()?), part))
}

/// Splits a path into the path of its parent, which is empty for the root, and its last part.
pub fn split_path(path: &str) -> (&str, &str) {
    let last_slash = path.strip_suffix('/').unwrap_or(path).rfind('/');
    path.split_at(last_slash.map_or(0, |at| at + 1))
}

/// The parts of a path. Each part that names a directory keeps its slash.
pub fn parts(path: &str) -> impl Iterator<Item = &str> {
    path.split_inclusive('/')
}

/// Turns the name of a file into that of a directory, and the reverse.
pub(super) fn other_kind(name: &str) -> String {
    name.strip_suffix('/').map_or_else(|| format!("{name}/"), str::to_owned)
}

/// Refuses a path that a directory bucket cannot hold.
pub fn check_form(path: &str) -> Result<(), Refusal> {
    for (position, part) in parts(path).enumerate() {
        let fault = match part.strip_suffix('/').unwrap_or(part) {
            _ if position == MAX_PATH_PARTS => format!("has more than {MAX_PATH_PARTS} parts"),
            "" => "has an empty part".to_owned(),
            dots @ ("." | "..") => format!("has the part {dots:?}"),
            _ => continue,
        };
        let message = format!("the path {path:?} {fault}, which a directory bucket does not allow");
        return Err(Reason::InvalidPath.because(message));
    }
    Ok(())
}

pub fn no_such_key(path: &str) -> Refusal {
    Reason::NoSuchKey.because(format!("there is no key {path:?}"))
}

/// The refusal for a path that is taken by a file although it names a directory, or the reverse.
pub(super) fn wrong_kind(path: &str) -> Refusal {
    match path.strip_suffix('/') {
        Some(file) => Reason::NotADirectory.because(format!("{file:?} is a file, and so cannot be a directory too")),
        None => Reason::IsADirectory.because(format!("{path:?} is a directory, and so cannot be a file too")),
    }
}

/// Refuses what only a flat bucket has, such as "versioning".
pub fn require_flat(bucket: &BucketRow, feature: &str) -> Result<(), Refusal> {
    if bucket.has_directories() {
        let message = format!("{} is a directory bucket, and only a flat bucket has {feature}", bucket.name);
        return Err(Reason::NotInThisBucket.because(message));
    }
    Ok(())
}

pub(super) fn is_taken(source: &impl Source, bucket: BucketId, name: &str) -> Result<bool, TableError> {
    Ok(source.get(&KEY_SUMMARIES, name_key(bucket, name))?.is_some())
}

/// Finds the directory that is named `part` in `parent`.
pub(super) fn subdirectory(
    source: &impl Source,
    bucket: BucketId,
    parent: DirectoryId,
    part: &str,
) -> Result<Option<DirectoryId>, TableError> {
    let row = source.get(&KEY_SUMMARIES, name_key(bucket, &StoredName::join(parent, part)))?;
    Ok(row.and_then(|row| row.directory).map(DirectoryId::of))
}

/// Returns the stored name of a path, or `None` if one of its parents is missing. No row needs to have that name.
pub fn resolve(source: &impl Source, bucket: &BucketRow, path: &str) -> Result<Option<StoredName>, TableError> {
    if !bucket.has_directories() {
        return Ok(Some(StoredName::flat(path)));
    }
    let (parents, last) = split_path(path);
    let mut directory = DirectoryId::ROOT;
    for part in parts(parents) {
        let Some(next) = subdirectory(source, BucketId::of(bucket), directory, part)? else { return Ok(None) };
        directory = next;
    }
    Ok(Some(StoredName::join(directory, last)))
}

/// Finds the current row of a path, which may be an implicit directory.
pub fn entry<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    path: &str,
) -> Result<Option<(StoredName, V)>, TableError> {
    let Some(name) = resolve(source, bucket, path)? else { return Ok(None) };
    Ok(history::current(source, bucket, &name)?.map(|row| (name, row)))
}

/// Finds the version that S3 shows under a path and a version id, or the current one if the id is empty.
pub fn object<V: Version>(
    source: &impl Source,
    bucket: &BucketRow,
    path: &str,
    version_id: &str,
) -> Result<Option<V>, TableError> {
    let Some(name) = resolve(source, bucket, path)? else { return Ok(None) };
    Ok(history::named::<V>(source, bucket, &name, version_id)?.filter(|row| !row.is_implicit_directory()))
}

/// Refuses a write to a path if a file has the name of one of its directories, or a directory that of its file.
pub fn check_free(source: &impl Source, bucket: &BucketRow, path: &str) -> Result<(), Fault> {
    if !bucket.has_directories() {
        return Ok(());
    }
    let id = BucketId::of(bucket);
    let mut directory = DirectoryId::ROOT;
    let mut walked_bytes = 0;
    for part in parts(path) {
        walked_bytes += part.len();
        match subdirectory(source, id, directory, part)? {
            Some(next) => directory = next,
            None if is_taken(source, id, &other_kind(&StoredName::join(directory, part)))? => {
                return Err(wrong_kind(&path[..walked_bytes]).into());
            }
            None => break,
        }
    }
    Ok(())
}

/// The refusal for a path that names nothing. It says so if a file or a directory of the other kind is there.
pub fn missing(source: &impl Source, bucket: &BucketRow, path: &str) -> Fault {
    match entry::<VersionRow>(source, bucket, &other_kind(path)) {
        Ok(Some(_)) if bucket.has_directories() => wrong_kind(path).into(),
        Ok(_) => no_such_key(path).into(),
        Err(error) => error.into(),
    }
}

pub(super) fn directory_row(
    source: &impl Source,
    bucket: &BucketRow,
    id: DirectoryId,
) -> Result<Option<DirectoryRow>, TableError> {
    if id == DirectoryId::ROOT { Ok(None) } else { source.get(&DIRECTORIES, directory_key(BucketId::of(bucket), id)) }
}

/// Returns the stored name of a directory's own row. The root and a deleted directory have none.
pub fn directory_name(
    source: &impl Source,
    bucket: &BucketRow,
    id: DirectoryId,
) -> Result<Option<StoredName>, TableError> {
    Ok(directory_row(source, bucket, id)?.map(|row| StoredName::join(DirectoryId(row.parent), &row.name)))
}

/// Returns the path of a directory, or `None` if it or one of its parents has been deleted.
pub fn directory_path(
    source: &impl Source,
    bucket: &BucketRow,
    mut id: DirectoryId,
) -> Result<Option<String>, TableError> {
    let mut path = String::new();
    for _ in 0..=MAX_PATH_PARTS {
        if id == DirectoryId::ROOT {
            return Ok(Some(path));
        }
        let Some(row) = directory_row(source, bucket, id)? else { return Ok(None) };
        path.insert_str(0, &row.name);
        id = DirectoryId(row.parent);
    }
    Err(DIRECTORIES.lacks("a way from a directory to the root"))
}

/// Returns the path of a stored name, or `None` if it lies under a deleted directory.
pub fn path_of(source: &impl Source, bucket: &BucketRow, name: &str) -> Result<Option<String>, TableError> {
    if !bucket.has_directories() {
        return Ok(Some(name.to_owned()));
    }
    let Some((parent, part)) = split(name) else { return Ok(None) };
    Ok(directory_path(source, bucket, parent)?.map(|path| path + part))
}
