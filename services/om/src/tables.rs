//! OM's tables, and the layout of their row keys.

use ozone_consensus::Fault;
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_proto::{
    AccessKeyRow, BucketRow, ClusterKeyRow, Content, CorsRow, Counter, DatanodesRow, DeletionHoldRow, DetachedRow,
    DirectoryRow, Garbage, GrantsRow, GroupRow, IssuerRow, KeyChange, KeyChangeSummary, KeyHeadRow, KeyPageRow, KeyRow,
    KeySummaryRow, KeyringRow, LeaseRecord, LifecycleProgressRow, PartRow, Reason, RenameSlotRow, RenameTokenRow,
    RenamedRow, Rewrite, SessionRow, SnapshotPurge, SnapshotRow, TenantRow, UploadRow, UserRightsRow, UserRow,
    UserSessionRow,
};
use ozone_tables::{Source, Table, TableError, number_key};

use crate::ids::{BlockId, BucketId, DirectoryId, SnapshotId};

pub const USERS: Table<UserRow> = Table::new("users");
pub const ACCESS_KEYS: Table<AccessKeyRow> = Table::new("access-keys");
/// Each user's policy, groups and trusts, by the user's name.
pub const USER_RIGHTS: Table<UserRightsRow> = Table::new("user-rights");
pub const GROUPS: Table<GroupRow> = Table::new("groups");
/// The issuers of tokens, by the value of their claim `iss`.
pub const ISSUERS: Table<IssuerRow> = Table::new("issuers");
/// Temporary access keys, by their id.
pub const SESSIONS: Table<SessionRow> = Table::new("sessions");
/// An index of `SESSIONS`, by user, end and id.
pub const USER_SESSIONS: Table<UserSessionRow> = Table::new("user-sessions");
/// How many rows of `SESSIONS` each user has, by the user's name.
pub const SESSION_COUNTS: Table<Counter> = Table::new("session-counts");
/// The limits and the usage of each tenant that has limits, by name.
pub const TENANTS: Table<TenantRow> = Table::new("tenants");
/// A single row that names the master key.
pub const KEYRING: Table<KeyringRow> = Table::new("keyring");
/// The wrapped cluster keys, by number.
pub const CLUSTER_KEYS: Table<ClusterKeyRow> = Table::new("cluster-keys");
pub const BUCKETS: Table<BucketRow> = Table::new("buckets");
/// The table of each bucket's configurations, by bucket id and kind. Each kind has a row type of its own.
pub const CONFIGS: &str = "bucket-configs";
/// The grants that were last set before version 102, by bucket id.
pub const LEGACY_GRANTS: Table<GrantsRow> = Table::new("bucket-access");
/// The CORS rules that were last set before version 102, by bucket id.
pub const LEGACY_CORS: Table<CorsRow> = Table::new("bucket-cors");
/// The current version of each object, and each directory, by bucket id and stored name.
pub const KEYS: Table<KeyRow> = Table::new("keys");
/// The same rows as `KEYS`, decoded without their blocks, parts and attributes.
pub const KEY_SUMMARIES: Table<KeySummaryRow> = Table::new(KEYS.name);
/// The parent, the name and the counts of each directory, by bucket id and directory id.
pub const DIRECTORIES: Table<DirectoryRow> = Table::new("directories");
/// The deleted directories that wait for a purge, by bucket id and directory id.
pub const DETACHED: Table<DetachedRow> = Table::new("detached-directories");
/// Where each renamed object is now, by bucket id, its first stored name and its rank.
pub const RENAMED: Table<RenamedRow> = Table::new("renamed");
/// The client tokens of recent renames, by a digest of the bucket's id, the user and the token.
pub const RENAME_TOKENS: Table<RenameTokenRow> = Table::new("rename-tokens");
/// A ring of the rows of `RENAME_TOKENS`, which bounds their number, by slot.
pub const RENAME_SLOTS: Table<RenameSlotRow> = Table::new("rename-slots");
/// The noncurrent versions and all delete markers, by bucket id, object name and falling rank.
pub const VERSIONS: Table<KeyRow> = Table::new("versions");
/// The heads of large versions, by bucket id and object name, and for a noncurrent one by falling rank too.
pub const KEY_HEADS: Table<KeyHeadRow> = Table::new("key-heads");
/// The pages of large versions, by generation, list and the position at which each ends.
pub const KEY_PAGES: Table<KeyPageRow> = Table::new("key-pages");
/// The rank of each `null` version that is in `VERSIONS`, by bucket id and object name.
pub const NULL_VERSIONS: Table<Counter> = Table::new("null-versions");
/// How far the passes over each bucket have come, by bucket id.
pub const LIFECYCLE_PROGRESS: Table<LifecycleProgressRow> = Table::new("lifecycle-progress");
/// The versions that wait to be rewritten, under the row keys that they would have in `VERSIONS`.
pub const REWRITES: Table<Rewrite> = Table::new("rewrites");
/// Unfinished multipart uploads, by bucket id, object name and upload id.
pub const UPLOADS: Table<UploadRow> = Table::new("uploads");
/// The parts of unfinished uploads, by upload id and part number.
pub const PARTS: Table<PartRow> = Table::new("parts");
/// Block leases, by their first local id.
pub const LEASES: Table<LeaseRecord> = Table::new("leases");
/// How many references a block has beyond its first, by container id and local id.
pub const EXTRA_REFERENCES: Table<Counter> = Table::new("extra-references");
/// The garbage queue of released block references, by sequence number.
pub const GARBAGE: Table<Garbage> = Table::new("garbage");
/// The holds that keep entries in the garbage queue, by name.
pub const DELETION_HOLDS: Table<DeletionHoldRow> = Table::new("deletion-holds");
/// Each bucket's chain of snapshots, by bucket id and snapshot id.
pub const SNAPSHOTS: Table<SnapshotRow> = Table::new("snapshots");
/// The id of each snapshot that is not deleted, by bucket id and snapshot name.
pub const SNAPSHOT_NAMES: Table<Counter> = Table::new("snapshot-names");
/// How far the purge of each deleted snapshot has come, by bucket id and snapshot id.
pub const PURGES: Table<SnapshotPurge> = Table::new("snapshot-purges");
/// What happened to each key after a snapshot, by bucket id, that snapshot's id and the object's name.
pub const CHANGES: Table<KeyChange> = Table::new("changes");
/// The same rows as `CHANGES`, decoded without their blocks.
pub const CHANGE_SUMMARIES: Table<KeyChangeSummary> = Table::new(CHANGES.name);
/// A single row with a copy of SCM's list of datanodes, for recovering an SCM that has lost its own.
pub const DATANODES: Table<DatanodesRow> = Table::new("datanodes");

/// The counter that holds the sequence number of the newest entry of `GARBAGE`.
pub const GARBAGE_SEQUENCE: &str = "garbage";

pub const NAMES: &[&str] = &[
    USERS.name,
    ACCESS_KEYS.name,
    USER_RIGHTS.name,
    GROUPS.name,
    ISSUERS.name,
    SESSIONS.name,
    USER_SESSIONS.name,
    SESSION_COUNTS.name,
    TENANTS.name,
    KEYRING.name,
    CLUSTER_KEYS.name,
    BUCKETS.name,
    CONFIGS,
    LEGACY_GRANTS.name,
    LEGACY_CORS.name,
    KEYS.name,
    DIRECTORIES.name,
    DETACHED.name,
    RENAMED.name,
    RENAME_TOKENS.name,
    RENAME_SLOTS.name,
    VERSIONS.name,
    KEY_HEADS.name,
    KEY_PAGES.name,
    NULL_VERSIONS.name,
    LIFECYCLE_PROGRESS.name,
    REWRITES.name,
    UPLOADS.name,
    PARTS.name,
    LEASES.name,
    EXTRA_REFERENCES.name,
    GARBAGE.name,
    DELETION_HOLDS.name,
    SNAPSHOTS.name,
    SNAPSHOT_NAMES.name,
    PURGES.name,
    CHANGES.name,
    DATANODES.name,
];

/// A row with a `Content`: a key or a part. Protobuf makes the field optional, but a row without it is damaged.
pub trait HasContent {
    fn content(&self) -> Result<&Content, TableError>;
    fn into_content(self) -> Result<Content, TableError>;
}

impl HasContent for KeyRow {
    fn content(&self) -> Result<&Content, TableError> {
        self.content.as_ref().ok_or_else(|| KEYS.lacks("the content of a key"))
    }

    fn into_content(self) -> Result<Content, TableError> {
        self.content.ok_or_else(|| KEYS.lacks("the content of a key"))
    }
}

impl HasContent for PartRow {
    fn content(&self) -> Result<&Content, TableError> {
        self.content.as_ref().ok_or_else(|| PARTS.lacks("the content of a part"))
    }

    fn into_content(self) -> Result<Content, TableError> {
        self.content.ok_or_else(|| PARTS.lacks("the content of a part"))
    }
}

/// Finds a bucket without checking access. To act for a user, go through `authorization`.
pub fn find_bucket(source: &impl Source, name: &str) -> Result<BucketRow, Fault> {
    let bucket = source.get(&BUCKETS, name)?;
    Ok(bucket.ok_or_else(|| Reason::NoSuchBucket.because(format!("there is no bucket {name:?}")))?)
}

/// Whether a key or a prefix leads into the bucket's snapshots.
pub fn in_snapshots(bucket: &BucketRow, path: &str) -> bool {
    !bucket.plain_snapshot_keys && path.starts_with(SNAPSHOT_PREFIX)
}

/// The row key of a name within a bucket. It is used for objects in `KEYS`, for snapshots in `SNAPSHOT_NAMES`, and for
/// kinds of configuration in `CONFIGS`.
pub fn name_key(bucket: BucketId, name: &str) -> Vec<u8> {
    [&number_key(bucket.0), name.as_bytes()].concat()
}

pub fn directory_key(bucket: BucketId, directory: DirectoryId) -> Vec<u8> {
    [bucket.0, directory.0].map(number_key).concat()
}

pub fn snapshot_key(bucket: BucketId, snapshot: SnapshotId) -> Vec<u8> {
    [bucket.0, snapshot.0].map(number_key).concat()
}

pub fn change_key(bucket: BucketId, snapshot: SnapshotId, name: &[u8]) -> Vec<u8> {
    [&snapshot_key(bucket, snapshot), name].concat()
}

/// Extracts the object's name from a row key of `CHANGES`.
pub fn name_in_change_key(key: &[u8]) -> &[u8] {
    key.get(2 * size_of::<u64>()..).unwrap_or_default()
}

/// The row key prefix of all uploads, or of all versions, whose object names start with `name`.
pub fn escaped_key(bucket: BucketId, name: &str) -> Vec<u8> {
    // The name is followed by `NAME_END`. Escaping each NUL in the name keeps that ending unambiguous, and makes a name
    // sort before every longer name that starts with it.
    name_key(bucket, &name.replace('\0', "\0\x01"))
}

const NAME_END: &[u8] = b"\0\0";

pub fn upload_key(bucket: BucketId, name: &str, upload_id: &str) -> Vec<u8> {
    [&escaped_key(bucket, name), NAME_END, upload_id.as_bytes()].concat()
}

/// The row key prefix of one key's rows in `VERSIONS`.
pub fn versions_prefix(bucket: BucketId, name: &str) -> Vec<u8> {
    [&escaped_key(bucket, name), NAME_END].concat()
}

pub fn version_key(bucket: BucketId, name: &str, rank: u64) -> Vec<u8> {
    [&escaped_key(bucket, name), NAME_END, &number_key(!rank)].concat()
}

/// Extracts the object's name from a row key of `VERSIONS`.
pub fn name_in_version_key(key: &[u8]) -> String {
    let escaped = key.get(size_of::<u64>()..key.len().saturating_sub(NAME_END.len() + size_of::<u64>()));
    String::from_utf8_lossy(escaped.unwrap_or_default()).replace("\0\x01", "\0")
}

/// The row key of a part. All upload ids have the same length, so a scan for one id finds only that upload's parts.
pub fn part_key(upload_id: &str, number: u32) -> Vec<u8> {
    [upload_id.as_bytes(), &number.to_be_bytes()].concat()
}

pub fn block_key(block: BlockId) -> Vec<u8> {
    [block.container.0, block.local_id].map(number_key).concat()
}
