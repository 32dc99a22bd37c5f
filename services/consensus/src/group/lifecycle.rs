//! Starts a member, runs its background tasks, and stops it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::LocalBoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, SnapshotPolicy};
use ozone_core::addresses::identity_service;
use ozone_core::clock::{millis, now_ms};
use ozone_core::disk::Folder;
use ozone_core::node::{CancellationToken, Node, blocking};
use ozone_core::telemetry::set_gauge;
use ozone_core::{guarded, transport};
use ozone_proto::group_admin_server::GroupAdminServer;
use ozone_proto::members_server::MembersServer;
use ozone_proto::raft_server::RaftServer;
use ozone_proto::{Member, Proposal, Role};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::service::Routes;

use super::health::scrub::Scrubber;
use super::read_index::Reads;
use super::timers::Timers;
use super::{Group, GroupOptions, Raft, Shared, startup};
use crate::network::Network;
use crate::pacing::FollowerReads;
use crate::storage::folder;
use crate::storage::log::{LOG_DIR, Log};
use crate::storage::space::DiskSpace;
use crate::storage::state::State;
use crate::transfer::{Receiver, Sender};

/// Replies to commands are stored in periods of this length, called epochs, so that a retry gets the first reply. Each
/// is kept for one to two epochs, far longer than any client retries.
const REPLY_EPOCH: Duration = Duration::from_secs(300);
const WATERMARK_PAUSE: Duration = Duration::from_secs(1);
const CLEANUP_PAUSE: Duration = Duration::from_secs(1);

/// The number of log entries between checkpoints. openraft compacts the log only after a checkpoint.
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

/// Makes the next start read the whole state, and rebuild it if it is damaged. A group of one skips this, because it
/// has no peer to rebuild from.
fn mark_folder_suspect(folder: &Folder, options: &GroupOptions) {
    if options.members.peers().len() > 1 {
        folder::mark_suspect(folder.path());
    }
}

impl Group {
    /// Opens the member's folder and starts Raft.
    ///
    /// The future is boxed so that Raft is compiled in this crate, and not again in each crate that calls this.
    pub fn open(node: &Node, options: GroupOptions) -> LocalBoxFuture<'_, anyhow::Result<Self>> {
        Box::pin(Self::open_folder(node, options))
    }

    async fn open_folder(node: &Node, mut options: GroupOptions) -> anyhow::Result<Self> {
        let listed = options.members.configured(&node.name).cloned();
        let listed =
            listed.with_context(|| format!("`{}` is not one of the members {}", node.name, options.members))?;
        let folder = Folder::lock(&options.dir)?;
        let startup::Prepared { id, was_damaged } = startup::prepare(&folder, node, &options).await?;
        options.bootstrap &= !was_damaged;
        let cannot_open = || format!("cannot open the metadata in {}", folder.path().display());
        let space = Arc::new(DiskSpace::open(folder.path()).with_context(cannot_open)?);
        let log = Log::open(&folder.path().join(LOG_DIR)).with_context(cannot_open)?;
        if log.watermark().is_copied_folder() {
            tracing::warn!(
                "this member's folder is a copy; until it has caught up, it votes only if every member answers"
            );
        }
        let state = State::open(folder.path(), options.machine, options.software, options.max_open_checkpoints)
            .with_context(cannot_open)?;
        let timers = Timers { election_timeout: node.settings.election_timeout };
        let network = Network {
            call_limit: timers.call_limit(),
            members: options.members.clone(),
            channels: node.credential.channels(),
            credential: node.credential.clone(),
            acknowledged: Arc::default(),
            log: log.clone(),
            state: state.clone(),
            follower_reads: FollowerReads::default(),
            sender: Sender::new(node, state.clone()),
        };
        let config = Arc::new(raft_config(options.log_retain_entries, timers)?);
        let raft = Raft::new(id.0, config, network.clone(), log.clone(), state.clone()).await;
        let raft = raft.inspect_err(|_| mark_folder_suspect(&folder, &options)).with_context(cannot_open)?;
        Ok(Self(Arc::new(Shared {
            node: node.clone(),
            me: Member { id: id.0, name: node.name.clone(), address: listed.address },
            reads: Reads::new(&node.telemetry),
            receiver: Receiver::new(state.clone(), folder.path().to_owned()),
            raft,
            state,
            network,
            membership_lock: tokio::sync::Mutex::default(),
            checkpoints_received: node
                .telemetry
                .counter("raft_checkpoints_received", "Checkpoints received from a leader"),
            appends_received: node.telemetry.counter("raft_appends_received", "Appends and heartbeats from a leader"),
            options,
            timers,
            catch_up: Mutex::default(),
            failure_detector: Mutex::default(),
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

    /// Serves `routes` and the group's own services, until the node stops, its storage fails, or it is fenced.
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
        let mut fenced = None;
        let damage = tokio::select! {
            () = self.0.node.stop.cancelled() => None,
            () = self.run_background_tasks(*bootstrap) => None,
            why = self.watch_for_fencing() => {
                fenced = Some(why);
                None
            }
            damage = self.watch_findings() => Some(damage),
            () = self.raft_stopped() => {
                mark_folder_suspect(&self.0.folder, &self.0.options);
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
            mark_folder_suspect(&self.0.folder, &self.0.options);
            anyhow::bail!(
                "the metadata is damaged ({damage}); start this member again, and it rebuilds from the others"
            );
        }
        self.0.log.watermark().sync()?;
        // Flushing the state spares the next start from replaying the log.
        self.local().flush()?;
        fenced.map_or(Ok(()), |why| Err(anyhow::Error::msg(why)))
    }

    /// Returns once Raft's task has ended. It watches the metrics that seldom change, because the others would wake this
    /// thread several times for each read and write.
    async fn raft_stopped(&self) {
        let mut metrics = self.0.raft.server_metrics();
        while metrics.changed().await.is_ok() {}
    }

    /// Runs all of the member's background tasks. It never returns.
    async fn run_background_tasks(&self, may_form: bool) {
        let as_voter = async {
            self.join_or_form(may_form).await;
            tokio::join!(self.monitor(), self.reconfirm_membership(), self.clean_up(), self.review_fitness())
        };
        tokio::join!(
            as_voter,
            self.watch_leader(),
            self.refresh_survey(),
            self.measure_stalls(),
            self.maintain_space(),
            self.0.node.workers.run(Scrubber::new(self)),
            self.sync_watermark()
        );
    }

    /// Regularly syncs the watermark, the file that records the last acknowledged entry. After a power cut, damage to
    /// any later entry would be mistaken for a torn write, so syncing keeps the number of such entries small.
    async fn sync_watermark(&self) {
        loop {
            tokio::time::sleep(WATERMARK_PAUSE).await;
            let log = self.0.log.clone();
            if let Err(error) = blocking(move || log.watermark().sync()).await {
                tracing::warn!(%error, "cannot sync the record of what this member has acknowledged");
            }
        }
    }

    /// Updates readiness and metrics, and triggers an overdue checkpoint. On the leader, it also records a new group's
    /// version and ends reply epochs.
    async fn monitor(&self) {
        let telemetry = &self.0.node.telemetry;
        let leads = telemetry.gauge("raft_leader", "1 if this member leads its group");
        let term = telemetry.gauge("raft_term", "The current Raft term");
        let applied = telemetry.gauge("raft_applied_index", "The last log entry applied");
        let purged = telemetry.gauge("raft_purged_index", "The last log entry removed by compaction");
        let wall_clock = telemetry.gauge("raft_wall_clock_seconds", "This member's own time, since the Unix epoch");
        let mut epoch_started = Instant::now();
        let mut was_leader = false;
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
                epoch_started = Instant::now();
                was_leader = status.leader;
            }
            if status.leader && self.apparent_version().is_none() {
                // If this fails, the next iteration tries again.
                let _ = self.record_first_version().await;
            }
            let checkpointed = self.metrics(|metrics| metrics.snapshot.map_or(0, |id| id.index));
            let overdue = checkpointed + 2 * checkpoint_interval(self.0.options.log_retain_entries);
            if status.applied_index > overdue && !self.0.state.log_is_kept() {
                // The log cannot be compacted during a transfer. If transfers keep failing and restarting, openraft's
                // own rare attempts would miss the gaps between them, so compaction is also triggered from here.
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

    /// Removes the folders of released checkpoints, replaced databases and finished transfers.
    async fn clean_up(&self) {
        loop {
            let mut cleaned = self.0.state.clean_up().await;
            if self.status().await.caught_up {
                cleaned = cleaned.and(self.0.receiver.discard().await);
            }
            if let Err(error) = cleaned {
                tracing::warn!(%error, "cannot remove a folder that is no longer needed");
            }
            tokio::time::sleep(CLEANUP_PAUSE).await;
        }
    }
}
