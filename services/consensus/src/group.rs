//! One member of a Raft group, from its start to its hand-over.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::LocalBoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::ForwardToLeader;
use openraft::{Config, Instant as _, RaftMetrics, SnapshotPolicy};
use ozone_core::addresses::identity_service;
use ozone_core::clock::{millis, now_ms};
use ozone_core::disk::Folder;
use ozone_core::members::Members;
use ozone_core::node::{CancellationToken, Node, blocking};
use ozone_core::telemetry::{Counter, set_gauge};
use ozone_core::token::TokenKeys;
use ozone_core::version::Version;
use ozone_core::{guarded, transport};
use ozone_proto::group_admin_server::GroupAdminServer;
use ozone_proto::members_server::MembersServer;
use ozone_proto::raft_server::RaftServer;
use ozone_proto::{Member, Proposal, Reason, Refusal, Role};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::clock::Clock;
use crate::failover::Following;
use crate::fitness::Stalls;
use crate::log::{LOG_DIR, Log};
use crate::network::Network;
use crate::reads::Barrier;
use crate::scrub::Findings;
use crate::space::Space;
use crate::standing::Pace;
use crate::state::State;
use crate::survey::Survey;
use crate::timers::Timers;
use crate::transfer::{Receiver, Sender};
use crate::wire::Types;
use crate::{Machine, folder, version};

pub(crate) type Raft = openraft::Raft<Types, State>;

/// How long a leader waits for its majority before it sends the caller elsewhere.
pub(crate) const QUORUM_LIMIT: Duration = Duration::from_secs(5);
/// Replies are kept for one to two of these, far longer than any client retries.
const REPLY_EPOCH: Duration = Duration::from_secs(300);
const WATERMARK_PAUSE: Duration = Duration::from_secs(1);
const TIDY_PAUSE: Duration = Duration::from_secs(1);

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

fn checkpoint_interval(retain: u64) -> u64 {
    retain.clamp(16, 100_000)
}

fn raft_config(retain: u64, timers: Timers) -> anyhow::Result<Config> {
    let checkpoint_every = checkpoint_interval(retain);
    let config = Config {
        heartbeat_interval: millis(timers.heartbeat()),
        election_timeout_min: millis(timers.shortest_campaign()),
        election_timeout_max: millis(timers.longest_campaign()),
        // `watch_leader` turns elections on.
        enable_elect: false,
        // A follower that comes back with an older folder is sent the entries again.
        allow_log_reversion: Some(true),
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

/// Has the next start read the whole state, and so rebuild it if it is damaged. A lone member has no use for that.
fn suspect_folder(folder: &Folder, options: &GroupOptions) {
    if options.members.peers().len() > 1 {
        folder::mark_suspect(folder.path());
    }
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
    /// The future is boxed so that Raft is compiled in this crate, and not once more in SCM and in OM.
    pub fn open(node: &Node, options: GroupOptions) -> LocalBoxFuture<'_, anyhow::Result<Self>> {
        Box::pin(Self::open_folder(node, options))
    }

    async fn open_folder(node: &Node, mut options: GroupOptions) -> anyhow::Result<Self> {
        let listed = options.members.configured(&node.name).cloned();
        let listed =
            listed.with_context(|| format!("`{}` is not one of the members {}", node.name, options.members))?;
        let folder = Folder::lock(&options.dir)?;
        let folder::Prepared { id, was_damaged } = folder::prepare(&folder, node, &options).await?;
        options.bootstrap &= !was_damaged;
        let cannot_open = || format!("cannot open the metadata in {}", folder.path().display());
        let space = Arc::new(Space::open(folder.path()).with_context(cannot_open)?);
        let log = Log::open(&folder.path().join(LOG_DIR)).with_context(cannot_open)?;
        if log.watermark().is_copy() {
            tracing::warn!(
                "this member's folder is a copy; until it has caught up, it votes only if every member answers"
            );
        }
        let state = State::open(folder.path(), options.machine, options.software, node.settings.open_snapshots as u32)
            .with_context(cannot_open)?;
        let timers = Timers { election_timeout: node.settings.election_timeout };
        let network = Network {
            call_limit: timers.call_limit(),
            members: options.members.clone(),
            channels: node.credential.channels(),
            credential: node.credential.clone(),
            acknowledged: Arc::default(),
            state: state.clone(),
            sender: Sender::new(node, state.clone()),
        };
        let config = Arc::new(raft_config(options.log_retain_entries, timers)?);
        let raft = Raft::new(id.0, config, network.clone(), log.clone(), state.clone()).await;
        let raft = raft.inspect_err(|_| suspect_folder(&folder, &options)).with_context(cannot_open)?;
        Ok(Self(Arc::new(Shared {
            node: node.clone(),
            me: Member { id: id.0, name: node.name.clone(), address: listed.address },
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
            timers,
            pace: Mutex::default(),
            following: Mutex::default(),
            log,
            space,
            clock: Mutex::default(),
            survey: Mutex::default(),
            stalls: Mutex::default(),
            findings: Mutex::default(),
            started: Instant::now(),
            has_caught_up: false.into(),
            was_told_stale: false.into(),
            folder,
        })))
    }

    /// Serves `routes` beside the group's own, until the node stops or the member's storage fails.
    pub fn serve(&self, listener: TcpListener, routes: Routes) -> LocalBoxFuture<'_, anyhow::Result<()>> {
        Box::pin(self.serve_until_stopped(listener, routes))
    }

    async fn serve_until_stopped(&self, listener: TcpListener, routes: Routes) -> anyhow::Result<()> {
        let GroupOptions { role, keys, bootstrap, .. } = &self.0.options;
        let routes = routes
            .add_service(guarded!(RaftServer, self.clone(), keys.admit(&[*role])))
            .add_service(guarded!(MembersServer, self.clone(), keys.admit(&Role::ALL)))
            .add_service(identity_service(self.0.node.credential.addresses()))
            .add_service(guarded!(GroupAdminServer, self.clone(), keys.admit(&[Role::Admin])));
        let stop_serving = CancellationToken::new();
        let server =
            tokio::spawn(transport::serve(listener, self.0.node.certificate.clone(), routes, stop_serving.clone()));
        let wait = self.0.raft.wait(None);
        let damage = tokio::select! {
            () = self.0.node.stop.cancelled() => None,
            () = self.work(*bootstrap) => None,
            damage = self.watch_findings() => Some(damage),
            _ = wait.metrics(|metrics| metrics.running_state.is_err(), "Raft stops") => {
                suspect_folder(&self.0.folder, &self.0.options);
                self.metrics(|metrics| metrics.running_state.clone()).context("this member cannot go on")?;
                anyhow::bail!("Raft stopped unexpectedly");
            }
        };
        self.0.node.telemetry.set_not_ready("stopping");
        self.hand_over().await;
        stop_serving.cancel();
        self.0.raft.shutdown().await?;
        server.await??;
        if let Some(damage) = damage {
            suspect_folder(&self.0.folder, &self.0.options);
            anyhow::bail!(
                "the metadata is damaged ({damage}); start this member again, and it rebuilds from the others"
            );
        }
        self.0.log.watermark().sync()?;
        // Spares the next start from applying the log again.
        Ok(self.local().flush()?)
    }

    /// All that a member does in the background. It never ends.
    async fn work(&self, may_form: bool) {
        let as_voter = async {
            self.enter(may_form).await;
            tokio::join!(self.watch(), self.stay(), self.tidy(), self.review_fitness())
        };
        tokio::join!(
            as_voter,
            self.watch_leader(),
            self.keep_survey(),
            self.measure_stalls(),
            self.tend_space(),
            self.scrub(),
            self.sync_watermark()
        );
    }

    /// Bounds the entries whose damage could pass for a torn tail after a power cut.
    async fn sync_watermark(&self) {
        loop {
            tokio::time::sleep(WATERMARK_PAUSE).await;
            let watermark = self.0.log.watermark().clone();
            if let Err(error) = blocking(move || watermark.sync()).await {
                tracing::warn!(%error, "cannot sync the record of what this member has acknowledged");
            }
        }
    }

    /// Keeps readiness and metrics current, and has the leader end reply epochs.
    async fn watch(&self) {
        let telemetry = &self.0.node.telemetry;
        let leads = telemetry.gauge("raft_leader", "1 if this member leads its group");
        let term = telemetry.gauge("raft_term", "The current Raft term");
        let applied = telemetry.gauge("raft_applied_index", "The last log entry applied");
        let purged = telemetry.gauge("raft_purged_index", "The last log entry removed by compaction");
        let wall_clock = telemetry.gauge("raft_wall_clock_seconds", "This member's own time, since the Unix epoch");
        let (mut epoch_started, mut was_leader) = (Instant::now(), false);
        loop {
            let status = self.status().await;
            set_gauge(&leads, status.leader.into());
            set_gauge(&term, status.term);
            set_gauge(&applied, status.applied_index);
            set_gauge(&purged, status.purged_index);
            set_gauge(&wall_clock, now_ms() / 1000);
            if status.caught_up {
                self.note_caught_up().await;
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
            let in_touch = |id: &u64| {
                heard.get(id).copied().flatten().is_some_and(|at| at.elapsed() < self.0.timers.election_timeout)
            };
            let others = metrics.membership_config.voter_ids().filter(|id| *id != self.0.me.id).filter(in_touch);
            others.max_by_key(|id| (matched.get(id).copied(), heard.get(id).copied().flatten().map(|at| *at)))
        });
        if let Some(successor) = successor {
            self.hand_over_to(successor).await;
        }
    }

    pub(crate) async fn hand_over_to(&self, successor: u64) {
        let wait = self.0.raft.wait(Some(self.0.timers.hand_over_limit()));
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
}
