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
mod reads;
mod service;
mod startup;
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
use self::health::scrub::Findings;
use self::health::status::Pace;
use self::health::survey::Survey;
use self::leadership::failover::Following;
use self::leadership::fitness::Stalls;
use self::reads::Barrier;
use self::timers::Timers;
use crate::machine::Machine;
use crate::network::Network;
use crate::storage::log::Log;
use crate::storage::space::Space;
use crate::storage::state::State;
use crate::transfer::Receiver;
use crate::wire::Types;

pub(crate) type Raft = openraft::Raft<Types, State>;

pub struct GroupOptions {
    pub role: Role,
    pub members: Members,
    pub dir: PathBuf,
    pub keys: TokenKeys,
    /// Allows forming a new group, if every member is empty.
    pub bootstrap: bool,
    pub log_retain_entries: u64,
    pub machine: Machine,
    pub software: Version,
}

#[derive(Clone)]
pub struct Group(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub node: Node,
    pub me: Member,
    pub raft: Raft,
    pub state: State,
    pub network: Network,
    pub barrier: Barrier,
    pub admitting: tokio::sync::Mutex<()>,
    pub receiver: Receiver,
    pub checkpoints_received: Counter,
    pub options: GroupOptions,
    pub timers: Timers,
    pub pace: Mutex<Pace>,
    pub following: Mutex<Following>,
    pub log: Log,
    pub space: Arc<Space>,
    pub clock: Mutex<Clock>,
    pub survey: Mutex<Survey>,
    pub stalls: Mutex<Stalls>,
    pub findings: Mutex<Findings>,
    pub started: Instant,
    pub has_caught_up: AtomicBool,
    /// A leader has said that this member lacks entries that it acknowledged.
    pub was_told_stale: AtomicBool,
    /// This comes last, so that its lock is held until the databases are closed.
    pub folder: Folder,
}

impl Group {
    pub(crate) fn metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.0.raft.metrics().borrow_watched())
    }
}
