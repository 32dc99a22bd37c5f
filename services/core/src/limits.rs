//! The sizes that services agree on.

use ozone_proto::{Reason, Refusal};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// The largest chunk that a datanode takes.
pub const MAX_CHUNK_BYTES: usize = 4 << 20;
pub const MAX_BLOCK_BYTES: u64 = 256 * MIB;
/// A lease starts at a multiple of this and has this many block ids, so a block's id names its lease.
pub const LEASE_IDS: u32 = 1024;
/// The largest gRPC message. A key with 10,000 parts takes about a sixteenth of it.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;

pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_PARTS: u32 = 10_000;
pub const MIN_PART_BYTES: u64 = 5 * MIB;
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
/// Of a listing, and of one DeleteObjects call.
pub const MAX_PAGE_ENTRIES: u32 = 1000;
/// Of an object's headers, metadata and tags together.
pub const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

/// S3 clients read a snapshot under this prefix, then its name and a slash.
pub const SNAPSHOT_PREFIX: &str = ".snapshot/";

/// The user that every cluster starts with. It may use every bucket.
pub const ADMIN_USER: &str = "admin";

/// Of the calls that share one message.
pub const MAX_BATCH_CALLS: usize = 64;
/// Larger writes and reads of chunks get a message of their own.
pub const SMALL_CHUNK_BYTES: usize = 32 << 10;

pub fn check_batch<T>(calls: &[T]) -> Result<(), Refusal> {
    match calls.len() {
        0..=MAX_BATCH_CALLS => Ok(()),
        _ => Err(Reason::InvalidArgument.because(format!("a message may hold {MAX_BATCH_CALLS} calls"))),
    }
}
