//! One Raft group over RocksDB: the log, the apply loop, membership and checkpoint transfer.
//!
//! A service supplies a [`Machine`] and gets a [`Group`].
//!
//! A *checkpoint* is a hard-linked copy of the state's database. A *retained checkpoint* is one that the state
//! machine has asked to keep, through [`RETAINED_CHECKPOINTS`]. openraft's own types and methods say "snapshot" for any
//! checkpoint.

mod group;
mod machine;
mod network;
mod pacing;
mod storage;
mod transfer;
mod wire;

pub use group::{Group, GroupOptions};
pub use machine::{
    Action, Apply, COUNTERS, Fault, Machine, RETAINED_CHECKPOINTS, Restore, Retention, WithoutBackup, take_numbers,
};
pub use storage::state::clock::replicated_ms;
pub use storage::state::version::apparent_version;
