//! OM's tables, and the layout of their keys.

use ozone_proto::{AccessKey, Bucket, Garbage, Key, KeySummary, LeaseRecord, Part, Upload, User};
use ozone_tables::{Table, number_key};

pub const USERS: Table<User> = Table::new("users");
pub const ACCESS_KEYS: Table<AccessKey> = Table::new("access-keys");
pub const BUCKETS: Table<Bucket> = Table::new("buckets");
pub const KEYS: Table<Key> = Table::new("keys");
/// The same records as `KEYS`, read without their lists.
pub const KEY_SUMMARIES: Table<KeySummary> = Table::new(KEYS.name);
pub const UPLOADS: Table<Upload> = Table::new("uploads");
pub const PARTS: Table<Part> = Table::new("parts");
/// By first local id.
pub const LEASES: Table<LeaseRecord> = Table::new("leases");
/// By a sequence number.
pub const GARBAGE: Table<Garbage> = Table::new("garbage");

pub const NAMES: &[&str] = &[
    USERS.name,
    ACCESS_KEYS.name,
    BUCKETS.name,
    KEYS.name,
    UPLOADS.name,
    PARTS.name,
    LEASES.name,
    GARBAGE.name,
    #[cfg(feature = "next-version")]
    crate::next_version::CREDENTIALS.name,
];

pub fn key_key(bucket_id: u64, name: &str) -> Vec<u8> {
    [&number_key(bucket_id), name.as_bytes()].concat()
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
