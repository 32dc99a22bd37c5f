//! One member of a Raft group, from its start to its hand-over.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::ForwardToLeader;
use openraft::{Config, Instant as _, RaftMetrics, ServerState, SnapshotPolicy};
use ozone_core::disk::{Folder, Owner};
use ozone_core::ids::NodeId;
use ozone_core::members::Members;
use ozone_core::node::{CancellationToken, Node, blocking};
use ozone_core::telemetry::{Counter, set_gauge};
use ozone_core::token::TokenKeys;
use ozone_core::version::Version;
use ozone_core::{clock, guarded, transport};
use ozone_proto::group_admin_server::GroupAdminServer;
use ozone_proto::members_server::MembersServer;
use ozone_proto::raft_server::RaftServer;
use ozone_proto::reply::Outcome;
use ozone_proto::{Member, MemberStatus, Proposal, Reason, Refusal, Role};
use ozone_tables::Database;
use parking_lot::Mutex;
use prost::Message;
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::log::Log;
use crate::network::Network;
use crate::reads::Barrier;
use crate::state::State;
use crate::transfer::{Receiver, Sender};
use crate::wire::{self, Types};
use crate::{Fault, Machine, version};

pub(crate) type Raft = openraft::Raft<Types, State>;

/// How long a leader waits for its majority before it sends the caller elsewhere.
pub(crate) const QUORUM_LIMIT: Duration = Duration::from_secs(5);
/// A member that has been out of touch for this long is not caught up, and a leader no longer counts as one.
pub(crate) const CONTACT_LIMIT: Duration = Duration::from_secs(3);
/// Replies are kept for one to two of these, far longer than any client retries.
const REPLY_EPOCH: Duration = Duration::from_secs(300);
/// After this long the followers elect a leader anyway.
const HAND_OVER_LIMIT: Duration = Duration::from_millis(1500);
const TIDY_PAUSE: Duration = Duration::from_secs(1);
const MAX_COMMAND_BYTES: usize = 8 << 20;
const MAX_REQUEST_ID_BYTES: usize = 32;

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
    pace: Mutex<Pace>,
    _folder: Folder,
}

/// A follower is caught up if it has applied what the leader had committed a moment ago.
#[derive(Default)]
struct Pace {
    chasing: Option<(u64, Instant)>,
    level_as_of: Option<Instant>,
}

fn checkpoint_interval(retain: u64) -> u64 {
    retain.clamp(16, 100_000)
}

fn raft_config(retain: u64) -> anyhow::Result<Config> {
    let checkpoint_every = checkpoint_interval(retain);
    let config = Config {
        heartbeat_interval: 250,
        election_timeout_min: 800,
        election_timeout_max: 1400,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        snapshot_policy: SnapshotPolicy::LogsSinceLast(checkpoint_every),
        replication_lag_threshold: 2 * checkpoint_every,
        max_in_snapshot_log_to_keep: retain,
        backoff: "50ms 100ms 200ms ...500ms".to_owned(),
        ..Config::default()
    };
    Ok(config.validate()?)
}

pub(crate) fn no_quorum() -> Refusal {
    Reason::Unavailable.because("the leader cannot reach a majority")
}

pub(crate) fn not_leader(forward: Option<&ForwardToLeader<Types>>, error: &impl std::fmt::Display) -> Refusal {
    let Some(forward) = forward else { return Reason::Unavailable.because(error) };
    let leader = forward.leader_node.as_ref().map(|contact| contact.name.clone()).unwrap_or_default();
    Refusal { leader, ..Reason::NotLeader.because("not the leader") }
}

impl Group {
    pub async fn open(node: &Node, options: GroupOptions) -> anyhow::Result<Self> {
        let listed = options.members.configured(&node.name);
        let listed =
            listed.with_context(|| format!("`{}` is not one of the members {}", node.name, options.members))?;
        let folder = Folder::lock(&options.dir)?;
        let owner =
            Owner { cluster_id: &node.cluster_id, role: options.role, name: &node.name, software: options.software };
        let identity = match folder.identity(owner)? {
            Some(identity) => identity,
            None => folder.format(owner, NodeId::generate())?,
        };
        let cannot_open = || format!("cannot open the metadata in {}", folder.path().display());
        let log_dir = folder.path().join("log");
        // Under its old id, it would have forgotten its vote and entries that it acknowledged.
        anyhow::ensure!(
            log_dir.join("CURRENT").exists() || !State::exists_in(folder.path())?,
            "the Raft log in {} is gone; empty the folder to let the member rejoin as a new one",
            folder.path().display()
        );
        let log = Log::open(&log_dir).with_context(cannot_open)?;
        let state = State::open(folder.path(), options.machine, options.software, node.settings.open_snapshots as u32)
            .with_context(cannot_open)?;
        let network = Network {
            members: options.members.clone(),
            channels: node.credential.channels(),
            credential: node.credential.clone(),
            state: state.clone(),
            sender: Sender::new(node, state.clone()),
        };
        let config = Arc::new(raft_config(options.log_retain_entries)?);
        let raft =
            Raft::new(identity.node_id, config, network.clone(), log, state.clone()).await.with_context(cannot_open)?;
        Ok(Self(Arc::new(Shared {
            node: node.clone(),
            me: Member { id: identity.node_id, name: node.name.clone(), address: listed.address.clone() },
            barrier: Barrier::start(raft.clone()),
            receiver: Receiver::new(state.clone(), folder.path().to_owned()),
            raft,
            state,
            network,
            admitting: tokio::sync::Mutex::default(),
            checkpoints_received: node
                .telemetry
                .counter("raft_checkpoints_received", "Checkpoints received from a leader"),
            options,
            pace: Mutex::default(),
            _folder: folder,
        })))
    }

    /// Serves `routes` beside the group's own, until the node stops or the member's storage fails.
    pub async fn serve(&self, listener: TcpListener, routes: Routes) -> anyhow::Result<()> {
        let GroupOptions { role, keys, bootstrap, .. } = &self.0.options;
        let anyone = [Role::Scm, Role::Om, Role::Datanode, Role::Gateway, Role::Recon, Role::Admin];
        let routes = routes
            .add_service(guarded!(RaftServer, self.clone(), keys.admit(&[*role])))
            .add_service(guarded!(MembersServer, self.clone(), keys.admit(&anyone)))
            .add_service(guarded!(GroupAdminServer, self.clone(), keys.admit(&[Role::Admin])));
        let stop_serving = CancellationToken::new();
        let server =
            tokio::spawn(transport::serve(listener, self.0.node.certificate.clone(), routes, stop_serving.clone()));
        let wait = self.0.raft.wait(None);
        tokio::select! {
            () = self.0.node.stop.cancelled() => {}
            _ = async { self.enter(*bootstrap).await; tokio::join!(self.watch(), self.stay(), self.tidy()) } => {}
            _ = wait.metrics(|metrics| metrics.running_state.is_err(), "Raft stops") => {
                self.metrics(|metrics| metrics.running_state.clone()).context("this member cannot go on")?;
                anyhow::bail!("Raft stopped unexpectedly");
            }
        }
        self.0.node.telemetry.set_not_ready("stopping");
        self.hand_over().await;
        stop_serving.cancel();
        self.0.raft.shutdown().await?;
        server.await??;
        // Spares the next start from applying the log again.
        Ok(self.local().flush()?)
    }

    /// Keeps readiness and metrics current, and has the leader end reply epochs.
    async fn watch(&self) {
        let telemetry = &self.0.node.telemetry;
        let leads = telemetry.gauge("raft_leader", "1 if this member leads its group");
        let term = telemetry.gauge("raft_term", "The current Raft term");
        let applied = telemetry.gauge("raft_applied_index", "The last log entry applied");
        let purged = telemetry.gauge("raft_purged_index", "The last log entry removed by compaction");
        let (mut epoch_started, mut was_leader) = (Instant::now(), false);
        loop {
            let status = self.status().await;
            set_gauge(&leads, status.leader.into());
            set_gauge(&term, status.term);
            set_gauge(&applied, status.applied_index);
            set_gauge(&purged, status.purged_index);
            if status.caught_up {
                telemetry.set_ready()
            } else {
                telemetry.set_not_ready("not caught up with a leader")
            }
            if status.leader != was_leader {
                tracing::info!(term = status.term, leader = status.leader, "leadership changed");
                (epoch_started, was_leader) = (Instant::now(), status.leader);
            }
            if status.leader && self.apparent_version().is_none() {
                // The next turn tries again.
                let _ = self.record_first_version().await;
            }
            let checkpointed = self.metrics(|metrics| metrics.snapshot.map_or(0, |id| id.index));
            let overdue = checkpointed + 2 * checkpoint_interval(self.0.options.log_retain_entries);
            if status.applied_index > overdue && !self.0.state.log_is_kept() {
                // openraft asks too seldom to find the gaps between transfers that keep failing.
                let _ = self.0.raft.trigger().snapshot().await;
            }
            if status.leader && epoch_started.elapsed() > REPLY_EPOCH {
                epoch_started = Instant::now();
                // If this fails, replies are only kept for longer.
                let _ = self.submit(Proposal { forget_old_replies: true, ..Proposal::default() }).await;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// Removes the folders that have lost their use.
    async fn tidy(&self) {
        loop {
            let mut tidied = self.0.state.tidy().await;
            if self.status().await.caught_up {
                tidied = tidied.and(self.0.receiver.discard().await);
            }
            if let Err(error) = tidied {
                tracing::warn!(%error, "cannot remove a folder that is no longer needed");
            }
            tokio::time::sleep(TIDY_PAUSE).await;
        }
    }

    /// A new group has nothing to be rolled back to, so it starts finalized.
    async fn record_first_version(&self) -> Result<(), Refusal> {
        match version::recorded_version(&*self.read().await?)? {
            None => self.finalize(self.0.options.software).await,
            Some(_) => Ok(()),
        }
    }

    /// As of this member's state, which may be behind. Nothing in the first moments of a group or of a member.
    pub fn apparent_version(&self) -> Option<Version> {
        version::recorded_version(&*self.local()).ok()?
    }

    /// Raises the apparent version of every member. One whose software is below it stops.
    pub async fn finalize(&self, to: Version) -> Result<(), Refusal> {
        self.submit(Proposal { finalize_to: to.0, ..Proposal::default() }).await.map(drop)
    }

    /// Passes the lead to the best follower, so that clients need not wait for an election timeout.
    pub(crate) async fn hand_over(&self) {
        let successor = self.metrics(|metrics| {
            let (matched, heard) = (metrics.replication.as_ref()?, metrics.heartbeat.as_ref()?);
            let in_touch = |id: &u64| heard.get(id).copied().flatten().is_some_and(|at| at.elapsed() < CONTACT_LIMIT);
            let others = metrics.membership_config.voter_ids().filter(|id| *id != self.0.me.id).filter(in_touch);
            others.max_by_key(|id| (matched.get(id).copied(), heard.get(id).copied().flatten().map(|at| *at)))
        });
        let Some(successor) = successor else { return };
        let wait = self.0.raft.wait(Some(HAND_OVER_LIMIT));
        let succeeded =
            |metrics: &RaftMetrics<Types>| metrics.current_leader.is_some_and(|leader| leader != self.0.me.id);
        if self.0.raft.trigger().transfer_leader(successor).await.is_ok()
            && wait.metrics(succeeded, "hand-over").await.is_ok()
        {
            tracing::info!("handed the lead over");
        } else {
            tracing::warn!("could not hand the lead over");
        }
    }

    pub(crate) fn metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.0.raft.metrics().borrow_watched())
    }

    pub(crate) fn heard_commit(&self, committed: u64) {
        let applied = self.metrics(|metrics| metrics.last_applied.map_or(0, |id| id.index));
        let mut pace = self.0.pace.lock();
        let (index, heard) = *pace.chasing.get_or_insert((committed, Instant::now()));
        if applied >= index {
            *pace = Pace { chasing: Some((committed, Instant::now())), level_as_of: Some(heard) };
        }
    }

    /// The term in which this member leads, if it does as far as it knows. Only `read` and `propose` prove it.
    pub fn leader_term(&self) -> Option<u64> {
        self.metrics(|metrics| {
            // A sole voter sends no heartbeats, so it gets no acknowledgements.
            let alone = metrics.membership_config.voter_ids().all(|voter| voter == self.0.me.id);
            let acknowledged = alone || metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < CONTACT_LIMIT);
            (metrics.state == ServerState::Leader && acknowledged).then_some(metrics.current_term)
        })
    }

    pub(crate) async fn status(&self) -> MemberStatus {
        let initialized = self.0.raft.is_initialized().await.unwrap_or(true);
        let leader = self.leader_term().is_some();
        let level = self.0.pace.lock().level_as_of.is_some_and(|at| at.elapsed() < CONTACT_LIMIT);
        let (apparent, stopping) = (self.apparent_version(), self.0.node.stop.is_cancelled());
        self.metrics(|metrics| {
            let membership = &metrics.membership_config;
            let members = membership.nodes().map(|(id, contact)| contact.member(*id));
            let (voters, learners): (Vec<_>, Vec<_>) =
                members.partition(|member| membership.voter_ids().any(|voter| voter == member.id));
            // Halfway through its joining, the group cannot do without any of its old majority.
            let sets = membership.get_joint_config();
            let votes = !sets.is_empty() && sets.iter().all(|set| set.contains(&self.0.me.id));
            MemberStatus {
                member: Some(self.0.me.clone()),
                initialized,
                leader,
                caught_up: apparent.is_some() && !stopping && (leader || (level && votes)),
                applied_index: metrics.last_applied.map_or(0, |id| id.index),
                purged_index: metrics.purged.map_or(0, |id| id.index),
                term: metrics.current_term,
                versions: Some(self.0.options.software.acting_as(apparent.unwrap_or(Version::FIRST))),
                voters,
                learners,
                role: self.0.options.role.into(),
                transfer: self.0.receiver.progress(),
            }
        })
    }

    /// The state, with every write that was acknowledged before this call. Only the leader has it.
    pub async fn read(&self) -> Result<Arc<Database>, Refusal> {
        self.0.barrier.pass().await?;
        Ok(self.local())
    }

    /// Ask before proposing a snapshot. Members whose disks fill up stop, and they all fill at the same pace.
    pub async fn check_room_for_snapshot(&self) -> Result<(), Refusal> {
        let state = self.0.state.clone();
        blocking(move || state.check_room_for_snapshot()).await
    }

    /// Runs a query on the checkpoint of a row of [`crate::CHECKPOINTS`]. Gives nothing if that has been removed.
    pub async fn read_snapshot<T: Send + 'static>(
        &self,
        id: u64,
        query: impl FnOnce(&Database) -> T + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        Ok(self.0.state.read_snapshot(id, query).await?)
    }

    /// Runs a query on one moment of these tables, however long it takes.
    pub async fn read_frozen<T: Send + 'static>(
        &self,
        tables: &'static [&'static str],
        query: impl FnOnce(&Database) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.0.barrier.pass().await?;
        let state = self.0.state.clone();
        blocking(move || {
            let checkpoint = state.link_database().map_err(|error| Reason::Internal.because(error))?;
            let database = Database::open_read_only(&checkpoint.path(), tables)?;
            Ok(query(&database)?)
        })
        .await
    }

    /// This member's copy of the state, which may be behind.
    pub fn local(&self) -> Arc<Database> {
        self.0.state.database()
    }

    /// Commits and applies a command. With a request id, a repeat of it only returns the first reply.
    pub async fn propose<R: Message + Default>(
        &self,
        request_id: Vec<u8>,
        command: &impl Message,
    ) -> Result<R, Refusal> {
        if command.encoded_len() > MAX_COMMAND_BYTES || request_id.len() > MAX_REQUEST_ID_BYTES {
            return Err(Reason::InvalidArgument.because(format!("a command may take {MAX_COMMAND_BYTES} bytes")));
        }
        let command = command.encode_to_vec();
        let value =
            self.submit(Proposal { request_id, now_ms: clock::now_ms(), command, ..Proposal::default() }).await?;
        R::decode(&value[..]).map_err(|error| Reason::Internal.because(error))
    }

    async fn submit(&self, proposal: Proposal) -> Result<Vec<u8>, Refusal> {
        let written = tokio::time::timeout(QUORUM_LIMIT, self.0.raft.client_write(wire::Proposal(proposal))).await;
        let written =
            written.map_err(|_| no_quorum())?.map_err(|error| not_leader(error.forward_to_leader(), &error))?;
        match written.data.outcome {
            Some(Outcome::Refusal(refusal)) => Err(refusal),
            Some(Outcome::Value(value)) => Ok(value),
            None => Ok(Vec::new()),
        }
    }
}
