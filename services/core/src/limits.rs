//! The sizes that services agree on.

use std::time::Duration;

use ozone_proto::{Reason, Refusal};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// The largest chunk that a datanode takes.
pub const MAX_CHUNK_BYTES: usize = 4 << 20;
pub const MAX_BLOCK_BYTES: u64 = 256 * MIB;
/// The number of block ids in a lease. A lease starts at a multiple of this, so a block's id identifies its lease.
pub const LEASE_IDS: u32 = 1024;
/// The largest gRPC message. A key with 10,000 parts takes about a sixteenth of it.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;

pub const MAX_KEY_BYTES: usize = 1024;
/// The most parts of a path in a directory bucket.
pub const MAX_PATH_PARTS: usize = 128;
pub const MAX_PARTS: u32 = 10_000;
pub const MIN_PART_BYTES: u64 = 5 * MIB;
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
/// The most entries in one page of a listing, and the most keys in one DeleteObjects call.
pub const MAX_PAGE_ENTRIES: u32 = 1000;
/// OM deletes this many keys in one write, however many blocks they have.
pub const SMALL_DELETE_KEYS: usize = 8;
/// The largest total size of an object's headers, metadata and tags.
pub const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

/// The most lifecycle rules of one bucket.
pub const MAX_LIFECYCLE_RULES: usize = 1000;
/// The longest default retention of a bucket, as on AWS.
pub const MAX_RETENTION_YEARS: u32 = 100;

/// S3 clients read an object of a bucket snapshot as `.snapshot/NAME/KEY`.
pub const SNAPSHOT_PREFIX: &str = ".snapshot/";
/// `ozone import` marks its copies with this stored header, to tell them from what applications have written.
pub const IMPORT_MARK: &str = "x-ozone-imported";
/// The longest client token of a rename. Applying checks it, so changing it requires a new version.
pub const MAX_CLIENT_TOKEN_BYTES: usize = 64;

/// The most snapshots that one schedule may keep.
pub const MAX_SCHEDULED_SNAPSHOTS: u32 = 1000;

/// The most deletion holds that a cluster may have, and the longest that one may last.
pub const MAX_DELETION_HOLDS: usize = 1000;
pub const MAX_DELETION_HOLD: Duration = Duration::from_hours(366 * 24);

/// The longest that temporary keys last. This is also the limit of a presigned URL.
pub const MAX_SESSION_DURATION: Duration = Duration::from_hours(7 * 24);

/// The user that every cluster starts with. It may use every bucket.
pub const ADMIN_USER: &str = "admin";

/// The most calls that one batched message may hold.
pub const MAX_BATCH_CALLS: usize = 64;
/// The largest chunk write or read that is batched with others. A larger one gets a message of its own.
pub const SMALL_CHUNK_BYTES: usize = 32 << 10;

pub fn check_batch<T>(calls: &[T]) -> Result<(), Refusal> {
    match calls.len() {
        0..=MAX_BATCH_CALLS => Ok(()),
        _ => Err(Reason::InvalidArgument.because(format!("a message may hold {MAX_BATCH_CALLS} calls"))),
    }
}
