//! Finding, putting and tagging keys by their paths, with their `If-Match` and `If-None-Match` conditions.

use ozone_consensus::Fault;
use ozone_core::limits::{MAX_ATTRIBUTE_BYTES, MAX_KEY_BYTES, SNAPSHOT_PREFIX};
use ozone_proto::om_command::write::PutKey;
use ozone_proto::{
    Acl, Attributes, BucketRow, Condition, Content, DeleteMarker, KeyRow, Pair, Reason, Refusal, Versioning, required,
};
use ozone_tables::{Source, TableError};
use prost::Message;

use super::history::{self, Version};
pub use super::paths::no_such_key;
use super::paths::{self, StoredName};
use crate::applier::Applier;
use crate::ids::Generation;
use crate::tables::{BUCKETS, HasContent, in_snapshots};

pub(super) fn check_name(name: &str) -> Result<(), Refusal> {
    match name.len() {
        0 => Err(Reason::InvalidArgument.because("a key needs a name")),
        1..=MAX_KEY_BYTES => Ok(()),
        length => Err(Reason::KeyTooLong.because(format!("the key has {length} bytes, and may have {MAX_KEY_BYTES}"))),
    }
}

/// Checks that an object may be written under this name.
pub fn check_writable(bucket: &BucketRow, name: &str) -> Result<(), Refusal> {
    if in_snapshots(bucket, name) {
        return Err(Reason::AccessDenied.because(format!("keys under {SNAPSHOT_PREFIX} are read-only")));
    }
    check_name(name)?;
    if bucket.has_directories() { paths::check_form(name) } else { Ok(()) }
}

/// Refuses to store bytes under a path that names a directory.
pub fn check_takes_bytes(bucket: &BucketRow, path: &str) -> Result<(), Refusal> {
    if bucket.has_directories() && path.ends_with('/') {
        let message = format!("{path:?} ends in a slash, so it names a directory, which cannot hold bytes");
        return Err(Reason::InvalidPath.because(message));
    }
    Ok(())
}

fn check_attributes(attributes: Option<&Attributes>) -> Result<(), Refusal> {
    if attributes.is_some_and(|attributes| attributes.encoded_len() > MAX_ATTRIBUTE_BYTES) {
        let message = format!("an object's headers, metadata and tags may take {MAX_ATTRIBUTE_BYTES} bytes");
        return Err(Reason::InvalidArgument.because(message));
    }
    Ok(())
}

pub fn no_such_version(name: &str) -> Refusal {
    Reason::NoSuchVersion.because(format!("the key {name:?} has no such version"))
}

/// Whether a refusal says that what was asked for does not exist.
pub fn is_missing(refusal: &Refusal) -> bool {
    matches!(
        refusal.reason(),
        Reason::NoSuchKey | Reason::NoSuchVersion | Reason::DeleteMarker | Reason::NoSuchSnapshot
    )
}

/// Refuses content that is not encrypted as its object or upload says.
pub fn check_encryption(attributes: Option<&Attributes>, content: &Content) -> Result<(), Refusal> {
    let is_encrypted = attributes.is_some_and(|attributes| attributes.encryption.is_some());
    if content.runs.is_empty() == (is_encrypted && content.size > 0) {
        return Err(Reason::InvalidArgument.because("the bytes are not encrypted in the way that their object is"));
    }
    Ok(())
}

/// Finds a key's current version, and reads no table but `KEYS`. A snapshot has no other versions.
pub fn find_current(source: &impl Source, bucket: &BucketRow, path: &str) -> Result<KeyRow, Fault> {
    check_name(path)?;
    Ok(paths::object(source, bucket, path, "")?.ok_or_else(|| no_such_key(path))?)
}

/// Finds the object with this version id, or the current one if the id is empty.
pub fn find(source: &impl Source, bucket: &BucketRow, path: &str, version_id: &str) -> Result<KeyRow, Fault> {
    find_stored(source, bucket, path, &stored_name(source, bucket, path)?, version_id)
}

fn stored_name(source: &impl Source, bucket: &BucketRow, path: &str) -> Result<StoredName, Fault> {
    check_name(path)?;
    Ok(paths::resolve(source, bucket, path)?.ok_or_else(|| no_such_key(path))?)
}

/// Does what [`find`] does, for a path that has been resolved to `name`.
pub(super) fn find_stored(
    source: &impl Source,
    bucket: &BucketRow,
    path: &str,
    name: &StoredName,
    version_id: &str,
) -> Result<KeyRow, Fault> {
    let (found, refusal): (Option<KeyRow>, fn(&str) -> Refusal) = match version_id {
        "" => (history::latest(source, bucket, name)?, no_such_key),
        id => (history::named(source, bucket, name, id)?, |_| {
            Reason::DeleteMarker.because("the version is a delete marker")
        }),
    };
    match found.filter(|row| !row.is_implicit_directory()) {
        Some(row) if row.is_marker() => {
            let marker = DeleteMarker { version_id: row.id().to_owned(), modified_at_ms: row.modified_at_ms };
            Err(Refusal { marker: Some(Box::new(marker)), ..refusal(path) }.into())
        }
        Some(row) => Ok(row),
        None if version_id.is_empty() || bucket.versioning() == Versioning::Off => Err(no_such_key(path).into()),
        None => Err(no_such_version(path).into()),
    }
}

/// Whether the list of an `If-Match` or `If-None-Match` covers this ETag.
pub(super) fn names_etag(list: &[String], etag: &str) -> bool {
    list.iter().any(|named| named == "*" || named == etag)
}

pub(super) fn meets_condition(condition: &Condition, key: &KeyRow) -> Result<bool, TableError> {
    let Content { etag, size, .. } = key.content()?;
    Ok((condition.if_match.is_empty() || names_etag(&condition.if_match, etag))
        && !names_etag(&condition.if_none_match, etag)
        && condition.size.is_none_or(|wanted| wanted == *size)
        && condition.modified_at_seconds.is_none_or(|wanted| u64::try_from(wanted) == Ok(key.modified_at_ms / 1000)))
}

/// Each method that writes an object returns its version id, which is empty in a bucket that has never had versions.
impl Applier<'_, '_> {
    /// Checks the name and the attributes of a new object or upload.
    pub(super) fn check_new(
        &self,
        bucket: &BucketRow,
        name: &str,
        attributes: Option<&Attributes>,
    ) -> Result<(), Fault> {
        check_writable(bucket, name)?;
        check_attributes(attributes)?;
        self.check_requested_lock(bucket, attributes)
    }

    pub fn put_key(&mut self, bucket: BucketRow, name: &str, put: PutKey) -> Result<String, Fault> {
        self.check_new(&bucket, name, put.attributes.as_ref())?;
        let content = required(put.content, "content")?;
        self.commit_blocks(&content)?;
        let key = KeyRow { content: Some(content), attributes: put.attributes, ..KeyRow::default() };
        self.store_key(bucket, name, key, &put.condition.unwrap_or_default())
    }

    /// Stores `key` as the current version of its path. The caller hands over one reference to each of its blocks.
    pub fn store_key(
        &mut self,
        mut bucket: BucketRow,
        path: &str,
        mut key: KeyRow,
        condition: &Condition,
    ) -> Result<String, Fault> {
        check_encryption(key.attributes.as_ref(), key.content()?)?;
        if key.content()?.size > 0 {
            check_takes_bytes(&bucket, path)?;
        }
        let name = self.make_place(&mut bucket, path)?;
        let latest: Option<KeyRow> = history::latest(self.tables, &bucket, &name)?;
        match latest.as_ref().filter(|latest| latest.is_current() && !latest.is_implicit_directory()) {
            Some(old) if !meets_condition(condition, old)? => {
                return Err(Reason::PreconditionFailed.because("the key does not meet the condition").into());
            }
            None if !condition.if_match.is_empty() => return Err(no_such_key(path).into()),
            _ => {}
        }
        self.start_retention(&bucket, &mut key)?;
        key.directory = self.explicit_mark(&bucket, &name, latest.as_ref())?;
        let is_new = latest.is_none();
        let stored = self.add_version(&mut bucket, &name, latest, key)?;
        if is_new {
            self.link(&mut bucket, &name, &stored)?;
        }
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(stored.id_in(&bucket))
    }

    pub fn set_tags(
        &mut self,
        bucket: &BucketRow,
        name: &str,
        version_id: &str,
        tags: Vec<Pair>,
    ) -> Result<String, Fault> {
        self.change_attributes(bucket, name, version_id, |attributes| {
            attributes.tags = tags;
            Ok(())
        })
    }

    pub fn set_object_acl(
        &mut self,
        bucket: &BucketRow,
        name: &str,
        version_id: &str,
        acl: Acl,
    ) -> Result<String, Fault> {
        self.change_attributes(bucket, name, version_id, |attributes| {
            attributes.acl = Some(acl);
            Ok(())
        })
    }

    /// Changes a version's tags, its ACL or its lock.
    pub(super) fn change_attributes(
        &mut self,
        bucket: &BucketRow,
        path: &str,
        version_id: &str,
        change: impl FnOnce(&mut Attributes) -> Result<(), Refusal>,
    ) -> Result<String, Fault> {
        let name = stored_name(self.tables, bucket, path)?;
        let mut key = find_stored(self.tables, bucket, path, &name, version_id)?;
        change(key.attributes.get_or_insert_default())?;
        check_attributes(key.attributes.as_ref())?;
        self.store_attributes(bucket, &name, &key)?;
        Ok(key.id_in(bucket))
    }

    /// Stores a version whose attributes have changed, under its stored name. It keeps its generation and its
    /// modification time.
    pub fn store_attributes(&mut self, bucket: &BucketRow, name: &str, key: &KeyRow) -> Result<(), TableError> {
        self.write_version(bucket, name, key)?;
        let generation = Some(Generation::of(key));
        if key.is_current() { self.record_change(bucket, name, generation, generation) } else { Ok(()) }
    }
}
