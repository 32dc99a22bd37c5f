//! Bucket snapshots: taking, finding and deleting them.
//!
//! A snapshot is read from a RocksDB checkpoint. Later changes to its keys are recorded in the live database. Those
//! records show which blocks only snapshots still hold, and how the snapshot differs from the next one.

mod changes;
mod diff;

pub use changes::kept_blocks;
pub use diff::{changes_between, diff, snapshot_deleted};
use ozone_consensus::{Fault, RETAINED_CHECKPOINTS, take_numbers};
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_proto::om_command::NamedSnapshot;
use ozone_proto::{BucketRow, Counter, Empty, Reason, Refusal, Snapshot, SnapshotPurge, SnapshotRow};
use ozone_tables::{Source, TableError, number_key};

use crate::applier::Applier;
use crate::ids::{BucketId, SnapshotId};
use crate::tables::{BUCKETS, PURGES, SNAPSHOT_NAMES, SNAPSHOTS, find_bucket, in_snapshots, name_key, snapshot_key};

/// The most snapshots that all buckets together may have.
pub const MAX_SNAPSHOTS: usize = 10_000;
const MAX_NAME_BYTES: usize = 63;

/// The prefix under which a snapshot's keys are read.
pub fn root(name: &str) -> String {
    format!("{SNAPSHOT_PREFIX}{name}/")
}

/// Splits a path `.snapshot/NAME/KEY` into `NAME` and `KEY`. Returns `None` for any other path.
pub fn split_path<'a>(bucket: &BucketRow, key: &'a str) -> Option<(&'a str, &'a str)> {
    key.strip_prefix(SNAPSHOT_PREFIX).filter(|_| in_snapshots(bucket, key))?.split_once('/')
}

/// Refuses a bucket in which `.snapshot/` holds ordinary keys, because its snapshots could not be read.
pub fn check_possible(bucket: &BucketRow) -> Result<(), Refusal> {
    if bucket.plain_snapshot_keys {
        let name = &bucket.name;
        let message =
            format!("the bucket {name} keeps ordinary objects under {SNAPSHOT_PREFIX}, so it has no snapshots");
        return Err(Reason::InvalidArgument.because(message));
    }
    Ok(())
}

fn check_name(name: &str) -> Result<(), Refusal> {
    let allowed = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-:".contains(&byte));
    if allowed && name.len() <= MAX_NAME_BYTES && name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(());
    }
    Err(Reason::InvalidArgument.because(format!(
        "a snapshot's name has 1 to {MAX_NAME_BYTES} letters, digits and the signs . _ - :, and starts with a letter or digit"
    )))
}

pub fn no_such_snapshot(bucket: &BucketRow, name: &str) -> Refusal {
    Reason::NoSuchSnapshot.because(format!("the bucket {} has no snapshot {name:?}", bucket.name))
}

pub fn find_id(source: &impl Source, bucket: &BucketRow, name: &str) -> Result<SnapshotId, Fault> {
    let id = source.get(&SNAPSHOT_NAMES, name_key(BucketId::of(bucket), name))?;
    Ok(SnapshotId(id.ok_or_else(|| no_such_snapshot(bucket, name))?.value))
}

/// Returns a bucket's snapshots, oldest first, including the deleted ones that are not purged yet.
pub fn chain(source: &impl Source, bucket: BucketId) -> Result<Vec<SnapshotRow>, TableError> {
    source.scan(&SNAPSHOTS, number_key(bucket.0))?.values().collect()
}

pub fn list(source: &impl Source, bucket: &BucketRow) -> Result<Vec<SnapshotRow>, TableError> {
    Ok(chain(source, BucketId::of(bucket))?.into_iter().filter(|snapshot| !snapshot.deleted).collect())
}

impl Applier<'_, '_> {
    pub fn create_snapshot(&mut self, request: NamedSnapshot, scheduled: bool) -> Result<Snapshot, Fault> {
        let mut bucket = find_bucket(self.tables, &request.bucket)?;
        let name = request.name;
        check_name(&name)?;
        check_possible(&bucket)?;
        if self.tables.get(&SNAPSHOT_NAMES, name_key(BucketId::of(&bucket), &name))?.is_some() {
            let message = format!("the bucket {} has a snapshot {name} already", bucket.name);
            return Err(Reason::SnapshotExists.because(message).into());
        }
        if self.tables.scan(&SNAPSHOT_NAMES, [])?.nth(MAX_SNAPSHOTS - 1).transpose()?.is_some() {
            let message = format!("a cluster may have {MAX_SNAPSHOTS} snapshots; delete one first");
            return Err(Reason::InvalidArgument.because(message).into());
        }
        let id = take_numbers(self.tables, "snapshot", 1)?;
        // A snapshot has only the current versions.
        let (key_count, used_bytes) = (bucket.key_count, bucket.used_bytes.saturating_sub(bucket.noncurrent_bytes));
        let snapshot = SnapshotRow {
            id,
            name,
            bucket: request.bucket,
            created_at_ms: self.now_ms,
            key_count,
            used_bytes,
            deleted: false,
            scheduled,
        };
        bucket.last_snapshot = id;
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        self.tables.put(&SNAPSHOTS, snapshot_key(BucketId::of(&bucket), SnapshotId(id)), &snapshot);
        self.tables.put(&SNAPSHOT_NAMES, name_key(BucketId::of(&bucket), &snapshot.name), &Counter { value: id });
        self.tables.put(&RETAINED_CHECKPOINTS, number_key(id), &Empty {});
        Ok(snapshot.into())
    }

    /// Hides a snapshot from users at once. A background purge then merges its changes into the previous snapshot's.
    pub fn delete_snapshot(&mut self, request: &NamedSnapshot) -> Result<(), Fault> {
        let bucket = find_bucket(self.tables, &request.bucket)?;
        let id = find_id(self.tables, &bucket, &request.name)?;
        let row_key = snapshot_key(BucketId::of(&bucket), id);
        let snapshot =
            self.tables.get(&SNAPSHOTS, &row_key)?.ok_or_else(|| SNAPSHOTS.lacks("a snapshot that has a name"))?;
        self.tables.put(&SNAPSHOTS, row_key.clone(), &SnapshotRow { deleted: true, ..snapshot });
        self.tables.put(&PURGES, row_key, &SnapshotPurge::default());
        self.tables.delete(&SNAPSHOT_NAMES, name_key(BucketId::of(&bucket), &request.name));
        self.tables.delete(&RETAINED_CHECKPOINTS, number_key(id.0));
        Ok(())
    }
}
