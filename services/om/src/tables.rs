//! OM's tables, and the layout of their keys.

use ozone_consensus::Fault;
use ozone_proto::{
    AccessKey, Bucket, BucketAccess, Cors, Counter, DatanodeList, Garbage, Key, KeyChange, KeyChangeSummary,
    KeySummary, LeaseRecord, Part, Reason, Snapshot, SnapshotPurge, Upload, User,
};
use ozone_tables::{Source, Table, number_key};

pub const USERS: Table<User> = Table::new("users");
pub const ACCESS_KEYS: Table<AccessKey> = Table::new("access-keys");
pub const BUCKETS: Table<Bucket> = Table::new("buckets");
/// By bucket id. These two are apart from the bucket, which every write stores again.
pub const ACCESS: Table<BucketAccess> = Table::new("bucket-access");
pub const CORS: Table<Cors> = Table::new("bucket-cors");
pub const KEYS: Table<Key> = Table::new("keys");
/// The same records as `KEYS`, read without their lists.
pub const KEY_SUMMARIES: Table<KeySummary> = Table::new(KEYS.name);
pub const UPLOADS: Table<Upload> = Table::new("uploads");
pub const PARTS: Table<Part> = Table::new("parts");
/// By first local id.
pub const LEASES: Table<LeaseRecord> = Table::new("leases");
/// By a sequence number.
pub const GARBAGE: Table<Garbage> = Table::new("garbage");
/// Each bucket's chain, by bucket id and snapshot id.
pub const SNAPSHOTS: Table<Snapshot> = Table::new("snapshots");
/// The ids of those that are not deleted, by bucket id and name.
pub const SNAPSHOT_NAMES: Table<Counter> = Table::new("snapshot-names");
/// By bucket id and snapshot id.
pub const PURGES: Table<SnapshotPurge> = Table::new("snapshot-purges");
/// By bucket id, the id of the snapshot that came before the change, and the key.
pub const CHANGES: Table<KeyChange> = Table::new("changes");
pub const CHANGE_SUMMARIES: Table<KeyChangeSummary> = Table::new(CHANGES.name);
/// One row: a copy of SCM's list, for when SCM has lost its own.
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

/// Without asking who wants it. For a user, there is `access::authorize`.
pub fn find_bucket(source: &impl Source, name: &str) -> Result<Bucket, Fault> {
    let bucket = source.get(&BUCKETS, name)?;
    Ok(bucket.ok_or_else(|| Reason::NoSuchBucket.because(format!("there is no bucket {name:?}")))?)
}

pub fn key_key(bucket_id: u64, name: &str) -> Vec<u8> {
    [&number_key(bucket_id), name.as_bytes()].concat()
}

pub fn snapshot_key(bucket_id: u64, id: u64) -> Vec<u8> {
    [bucket_id, id].map(number_key).concat()
}

pub fn change_key(bucket_id: u64, snapshot: u64, name: &[u8]) -> Vec<u8> {
    [&snapshot_key(bucket_id, snapshot), name].concat()
}

/// The object's name in a key of `CHANGES`.
pub fn changed_name(key: &[u8]) -> &[u8] {
    key.get(2 * size_of::<u64>()..).unwrap_or_default()
}

/// The start of the keys of all uploads whose object names start with `name`.
pub fn upload_prefix(bucket_id: u64, name: &str) -> Vec<u8> {
    // With NUL escaped, two NULs can end the name and still sort it before every longer one.
    key_key(bucket_id, &name.replace('\0', "\0\x01"))
}

pub fn upload_key(bucket_id: u64, name: &str, upload_id: &str) -> Vec<u8> {
    [&upload_prefix(bucket_id, name), &b"\0\0"[..], upload_id.as_bytes()].concat()
}

/// Upload ids all have one length, so an id is the prefix of its own parts alone.
pub fn part_key(upload_id: &str, number: u32) -> Vec<u8> {
    [upload_id.as_bytes(), &number.to_be_bytes()].concat()
}
