//! OM's tables, and the layout of their row keys.

use ozone_consensus::Fault;
use ozone_proto::{
    AccessKey, Bucket, BucketAccess, Cors, Counter, DatanodeList, Garbage, Key, KeyChange, KeyChangeSummary,
    KeySummary, LeaseRecord, Part, Reason, Snapshot, SnapshotPurge, Upload, User,
};
use ozone_tables::{Source, Table, number_key};

pub const USERS: Table<User> = Table::new("users");
pub const ACCESS_KEYS: Table<AccessKey> = Table::new("access-keys");
pub const BUCKETS: Table<Bucket> = Table::new("buckets");
/// Each bucket's grants, by bucket id. Grants and CORS rules are kept out of the bucket's row, because every write to
/// the bucket stores that row again.
pub const ACCESS: Table<BucketAccess> = Table::new("bucket-access");
/// Each bucket's CORS rules, by bucket id.
pub const CORS: Table<Cors> = Table::new("bucket-cors");
/// The current version of each object, by bucket id and name.
pub const KEYS: Table<Key> = Table::new("keys");
/// The same rows as `KEYS`, decoded without their blocks, parts and attributes.
pub const KEY_SUMMARIES: Table<KeySummary> = Table::new(KEYS.name);
/// Unfinished multipart uploads, by bucket id, object name and upload id.
pub const UPLOADS: Table<Upload> = Table::new("uploads");
/// The parts of unfinished uploads, by upload id and part number.
pub const PARTS: Table<Part> = Table::new("parts");
/// Block leases, by their first local id.
pub const LEASES: Table<LeaseRecord> = Table::new("leases");
/// The queue of blocks to delete, by sequence number.
pub const GARBAGE: Table<Garbage> = Table::new("garbage");
/// Each bucket's chain of snapshots, by bucket id and snapshot id.
pub const SNAPSHOTS: Table<Snapshot> = Table::new("snapshots");
/// The id of each snapshot that is not deleted, by bucket id and snapshot name.
pub const SNAPSHOT_NAMES: Table<Counter> = Table::new("snapshot-names");
/// How far the purge of each deleted snapshot has come, by bucket id and snapshot id.
pub const PURGES: Table<SnapshotPurge> = Table::new("snapshot-purges");
/// What happened to each key after a snapshot, by bucket id, that snapshot's id and the object's name.
pub const CHANGES: Table<KeyChange> = Table::new("changes");
/// The same rows as `CHANGES`, decoded without their blocks.
pub const CHANGE_SUMMARIES: Table<KeyChangeSummary> = Table::new(CHANGES.name);
/// A single row with a copy of SCM's list of datanodes, for recovering an SCM that has lost its own.
pub const DATANODES: Table<DatanodeList> = Table::new("datanodes");

pub const NAMES: &[&str] = &[
    USERS.name,
    ACCESS_KEYS.name,
    BUCKETS.name,
    ACCESS.name,
    CORS.name,
    KEYS.name,
    UPLOADS.name,
    PARTS.name,
    LEASES.name,
    GARBAGE.name,
    SNAPSHOTS.name,
    SNAPSHOT_NAMES.name,
    PURGES.name,
    CHANGES.name,
    DATANODES.name,
];

/// Finds a bucket without checking access. To act for a user, call `access::authorize` instead.
pub fn find_bucket(source: &impl Source, name: &str) -> Result<Bucket, Fault> {
    let bucket = source.get(&BUCKETS, name)?;
    Ok(bucket.ok_or_else(|| Reason::NoSuchBucket.because(format!("there is no bucket {name:?}")))?)
}

/// The row key of a name within a bucket: an object's in `KEYS`, or a snapshot's in `SNAPSHOT_NAMES`.
pub fn name_key(bucket_id: u64, name: &str) -> Vec<u8> {
    [&number_key(bucket_id), name.as_bytes()].concat()
}

pub fn snapshot_key(bucket_id: u64, id: u64) -> Vec<u8> {
    [bucket_id, id].map(number_key).concat()
}

pub fn change_key(bucket_id: u64, snapshot: u64, name: &[u8]) -> Vec<u8> {
    [&snapshot_key(bucket_id, snapshot), name].concat()
}

/// Extracts the object's name from a row key of `CHANGES`.
pub fn changed_name(key: &[u8]) -> &[u8] {
    key.get(2 * size_of::<u64>()..).unwrap_or_default()
}

/// The row key prefix of all uploads whose object names start with `name`.
pub fn upload_prefix(bucket_id: u64, name: &str) -> Vec<u8> {
    // `upload_key` ends the name with two NULs. Escaping each NUL in the name keeps that ending unambiguous, and makes
    // a name sort before every longer name that starts with it.
    name_key(bucket_id, &name.replace('\0', "\0\x01"))
}

pub fn upload_key(bucket_id: u64, name: &str, upload_id: &str) -> Vec<u8> {
    [&upload_prefix(bucket_id, name), &b"\0\0"[..], upload_id.as_bytes()].concat()
}

/// The row key of a part. All upload ids have the same length, so a scan for one id finds only that upload's parts.
pub fn part_key(upload_id: &str, number: u32) -> Vec<u8> {
    [upload_id.as_bytes(), &number.to_be_bytes()].concat()
}
