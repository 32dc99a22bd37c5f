//! One running member of a Raft group. This file defines its state, and each submodule adds one kind of work.
//!
//! Read `lifecycle` first, which starts all of that work, and then `writes` and `reads`.

mod clock;
mod finalization;
mod health;
mod leadership;
mod lifecycle;
mod membership;
mod quorum;
mod read_index;
mod reads;
mod rounds;
mod service;
mod startup;
#[cfg(test)]
mod tests;
mod timers;
mod writes;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use openraft::RaftMetrics;
use openraft::async_runtime::WatchReceiver;
use ozone_core::disk::Folder;
use ozone_core::members::Members;
use ozone_core::node::Node;
use ozone_core::telemetry::Counter;
use ozone_core::token::TokenKeys;
use ozone_core::version::Version;
use ozone_proto::{Member, Role};
use parking_lot::Mutex;

use self::clock::Clock;
use self::health::scrub::ScrubFindings;
use self::health::status::CatchUp;
use self::health::survey::Survey;
use self::leadership::failover::FailureDetector;
use self::leadership::fitness::Stalls;
use self::read_index::Reads;
use self::timers::Timers;
use crate::machine::Machine;
use crate::network::Network;
use crate::storage::log::Log;
use crate::storage::space::DiskSpace;
use crate::storage::state::State;
use crate::transfer::Receiver;
use crate::wire::Types;

pub(crate) type Raft = openraft::Raft<Types, State>;

/// What a service passes to [`Group::open`].
pub struct GroupOptions {
    pub role: Role,
    pub members: Members,
    pub dir: PathBuf,
    pub keys: TokenKeys,
    /// Allows forming a new group, if every member is empty.
    pub bootstrap: bool,
    pub log_retain_entries: u64,
    /// How many of the machine's retained checkpoints may be open at a time.
    pub max_open_checkpoints: u32,
    pub machine: Machine,
    pub software: Version,
}

/// A handle to this process's member of a Raft group. Clones refer to the same member.
#[derive(Clone)]
pub struct Group(pub(crate) Arc<Shared>);

/// The state of a member, shared by its request handlers and its background tasks.
pub(crate) struct Shared {
    pub node: Node,
    pub me: Member,
    pub raft: Raft,
    pub state: State,
    pub network: Network,
    pub reads: Reads,
    /// Held while the group is formed, restored or changes its members, so that only one of these runs at a time.
    pub membership_lock: tokio::sync::Mutex<()>,
    pub receiver: Receiver,
    pub checkpoints_received: Counter,
    pub appends_received: Counter,
    pub options: GroupOptions,
    pub timers: Timers,
    pub catch_up: Mutex<CatchUp>,
    pub failure_detector: Mutex<FailureDetector>,
    pub log: Log,
    pub space: Arc<DiskSpace>,
    pub clock: Mutex<Clock>,
    pub survey: Mutex<Survey>,
    pub stalls: Mutex<Stalls>,
    pub findings: Mutex<ScrubFindings>,
    pub started: Instant,
    /// Whether this member has been caught up at any time since it started.
    pub has_caught_up: AtomicBool,
    /// Whether a leader has reported that this member lacks entries that it had acknowledged.
    pub was_told_stale: AtomicBool,
    /// The locked data folder. It is the last field, so that its lock is held until the databases are closed.
    pub folder: Folder,
}

impl Group {
    /// Reads a value from openraft's latest view of this member.
    pub(crate) fn metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.0.raft.metrics().borrow_watched())
    }
}
