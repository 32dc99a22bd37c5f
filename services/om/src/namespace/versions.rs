//! Adds versions to the history of a key, and removes them. Every change of `KEYS` and `VERSIONS` is made here.
//!
//! Each method takes a stored name, updates the counts in `bucket`, and leaves it to the caller to store that row.

use ozone_consensus::{replicated_ms, take_numbers};
use ozone_proto::{BucketRow, Content, Counter, KeyRow, Moment, RenamedRow, VersionMark, Versioning, version_id};
use ozone_tables::TableError;

use super::history::{self, Version};
use crate::applier::Applier;
use crate::ids::{BucketId, Generation};
use crate::tables::{HasContent, KEYS, NULL_VERSIONS, RENAMED, VERSIONS, name_key, version_key};

/// The row of a delete marker, for [`Applier::add_version`].
pub fn delete_marker() -> KeyRow {
    let mark = VersionMark { is_delete_marker: true, ..VersionMark::default() };
    KeyRow { content: Some(Content::default()), mark: Some(mark), ..KeyRow::default() }
}

/// Returns a row's mark, and first gives one to a row from before version 102. That row's history is unknown, so
/// a rewind must not take it for its key's first version.
pub(super) fn mark_of(row: &mut KeyRow) -> &mut VersionMark {
    row.mark.get_or_insert_with(|| VersionMark { had_predecessor: true, ..VersionMark::default() })
}

/// Adds a version to the bucket's usage, or takes it out, as `change` does with each count.
fn count(bucket: &mut BucketRow, row: &KeyRow, change: fn(u64, u64) -> u64) -> Result<(), TableError> {
    if row.is_implicit_directory() {
        return Ok(());
    }
    let size = row.content()?.size;
    bucket.used_bytes = change(bucket.used_bytes, size);
    if row.is_marker() {
        bucket.delete_markers = change(bucket.delete_markers, 1);
    } else if row.is_latest() {
        bucket.key_count = change(bucket.key_count, 1);
    } else {
        bucket.noncurrent_versions = change(bucket.noncurrent_versions, 1);
        bucket.noncurrent_bytes = change(bucket.noncurrent_bytes, size);
    }
    Ok(())
}

/// The row key in `RENAMED` of a version that has been renamed.
fn renamed_key(bucket: &BucketRow, row: &KeyRow) -> Option<Vec<u8>> {
    let first_name = &row.mark.as_ref()?.first_name;
    (!first_name.is_empty()).then(|| version_key(BucketId::of(bucket), first_name, row.rank()))
}

/// The generation of a row that is current.
fn current_generation(row: &KeyRow) -> Option<Generation> {
    row.is_current().then(|| Generation::of(row))
}

impl Applier<'_, '_> {
    /// Writes a row to the table in which it belongs, and leaves the bucket's counts alone.
    pub fn write_version(&mut self, bucket: &BucketRow, name: &str, row: &KeyRow) -> Result<(), TableError> {
        let id = BucketId::of(bucket);
        if row.is_current() {
            self.tables.put(&KEYS, name_key(id, name), row);
        } else {
            self.tables.put(&VERSIONS, version_key(id, name, row.rank()), row);
            if row.is_null() {
                self.tables.put(&NULL_VERSIONS, name_key(id, name), &Counter { value: row.rank() });
            }
        }
        self.write_pages(bucket, name, row)
    }

    pub(super) fn insert(&mut self, bucket: &mut BucketRow, name: &str, row: &KeyRow) -> Result<(), TableError> {
        self.write_version(bucket, name, row)?;
        if let Some(row_key) = renamed_key(bucket, row) {
            self.tables.put(&RENAMED, row_key, &RenamedRow { name: name.to_owned() });
        }
        count(bucket, row, u64::saturating_add)
    }

    /// Takes a row out of its table. Its blocks are still the caller's to pass on.
    pub(super) fn extract(&mut self, bucket: &mut BucketRow, name: &str, row: &KeyRow) -> Result<(), TableError> {
        let id = BucketId::of(bucket);
        self.touched_blocks += row.content()?.blocks.len();
        if row.is_current() {
            self.tables.delete(&KEYS, name_key(id, name));
        } else {
            self.tables.delete(&VERSIONS, version_key(id, name, row.rank()));
            if row.is_null() {
                self.tables.delete(&NULL_VERSIONS, name_key(id, name));
            }
        }
        if let Some(row_key) = renamed_key(bucket, row) {
            self.tables.delete(&RENAMED, row_key);
        }
        self.remove_pages(bucket, name, row)?;
        count(bucket, row, u64::saturating_sub)
    }

    /// Removes a row for good, and passes its blocks to a snapshot or to the garbage queue. If the row is the key's
    /// latest, `successor` is the generation that is current after it.
    pub(super) fn discard(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        row: KeyRow,
        successor: Option<Generation>,
    ) -> Result<(), TableError> {
        self.extract(bucket, name, &row)?;
        let generation = Generation::of(&row);
        let was_current = row.is_current();
        let mut blocks = row.into_content()?.blocks;
        if was_current {
            blocks = self.offer_to_snapshots(bucket, name, generation, successor, blocks)?;
        }
        self.release_blocks(Some(generation), &blocks)
    }

    /// Takes out a row whose blocks live on in another. A snapshot that has the row gets references of its own, since
    /// either can outlive the other. `successor` is the generation that the name has next.
    pub(super) fn vacate(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        row: &KeyRow,
        successor: Option<Generation>,
    ) -> Result<(), TableError> {
        self.extract(bucket, name, row)?;
        if row.is_current() && bucket.last_snapshot != 0 {
            let blocks = &row.content()?.blocks;
            if self.offer_to_snapshots(bucket, name, Generation::of(row), successor, blocks.clone())?.is_empty() {
                self.add_references(blocks)?;
            }
        }
        Ok(())
    }

    /// Keeps the key's latest version as a noncurrent one.
    fn supersede(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        mut row: KeyRow,
        successor: Option<Generation>,
    ) -> Result<(), TableError> {
        self.vacate(bucket, name, &row, successor)?;
        mark_of(&mut row).replaced_at = Some(Moment { wall_ms: self.now_ms, clock_ms: self.clock_ms()? });
        self.insert(bucket, name, &row)
    }

    /// Makes `new` the key's latest version, with a new generation, time and id, and returns it. `latest` is the one
    /// that it follows. The caller hands over one reference to each of its blocks.
    ///
    /// Unless versioning is enabled, this replaces the `null` version. That one is never locked, because a bucket
    /// with an object lock stays enabled.
    pub fn add_version(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        latest: Option<KeyRow>,
        mut new: KeyRow,
    ) -> Result<KeyRow, TableError> {
        let is_enabled = bucket.versioning() == Versioning::Enabled;
        new.generation = take_numbers(self.tables, "generation", 1)?;
        new.modified_at_ms = self.now_ms;
        // Before version 102 there is no replicated clock, and a row has no mark.
        new.mark =
            replicated_ms(self.tables)?.or((bucket.versioning() != Versioning::Off).then_some(0)).map(|clock_ms| {
                VersionMark {
                    id: if is_enabled { version_id(new.generation, self.stamp.nonce) } else { String::new() },
                    is_delete_marker: new.is_marker(),
                    written_clock_ms: clock_ms,
                    had_predecessor: latest.is_some(),
                    ..VersionMark::default()
                }
            });
        let successor = current_generation(&new);
        if successor.is_some() && !latest.as_ref().is_some_and(Version::is_current) {
            self.record_change(bucket, name, None, successor)?;
        }
        match latest {
            Some(latest) if is_enabled || !latest.is_null() => self.supersede(bucket, name, latest, successor)?,
            Some(latest) => self.discard(bucket, name, latest, successor)?,
            None => {}
        }
        if bucket.versioning() == Versioning::Suspended
            && let Some(null) = history::stored_null(self.tables, bucket, name)?
        {
            self.discard(bucket, name, null, None)?;
        }
        self.insert(bucket, name, &new)?;
        Ok(new)
    }

    /// Removes a version for good, unless it is locked, and returns whether it did. If it was the key's latest, the one
    /// before it takes its place.
    pub fn remove_version(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        row: KeyRow,
        bypass_governance: bool,
    ) -> Result<bool, TableError> {
        if self.is_locked(&row, bypass_governance)? {
            self.touched_blocks += row.content()?.blocks.len();
            return Ok(false);
        }
        let heir: Option<KeyRow> =
            if row.is_latest() { history::older(self.tables, bucket, name, row.rank())? } else { None };
        let Some(mut heir) = heir else { return self.discard(bucket, name, row, None).map(|()| true) };
        self.extract(bucket, name, &heir)?;
        let mark = mark_of(&mut heir);
        if let Some(replaced) = mark.replaced_at.take().filter(|_| mark.displaced_until_ms == 0) {
            mark.displaced_from_ms = replaced.wall_ms;
        }
        mark.displaced_until_ms = self.now_ms;
        let successor = current_generation(&heir);
        if successor.is_some() && row.is_marker() {
            self.record_change(bucket, name, None, successor)?;
        }
        self.discard(bucket, name, row, successor)?;
        self.insert(bucket, name, &heir).map(|()| true)
    }

    /// Puts `new` in the place of `old`. It is the same version with other blocks, so only its generation changes.
    /// The caller hands over one reference to each of its blocks.
    pub fn replace_version(
        &mut self,
        bucket: &mut BucketRow,
        name: &str,
        old: KeyRow,
        mut new: KeyRow,
    ) -> Result<(), TableError> {
        new.generation = take_numbers(self.tables, "generation", 1)?;
        mark_of(&mut new).rank = old.rank();
        self.discard(bucket, name, old, current_generation(&new))?;
        self.insert(bucket, name, &new)
    }
}
