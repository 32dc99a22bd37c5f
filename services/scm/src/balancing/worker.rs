//! The worker that records the next move whenever one is needed and allowed. It acts only on the leader.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::blocking;
use ozone_proto::scm_command::Command;
use ozone_proto::{ContainerState, Empty, MovePolicy, MoveRow, Refusal, ReplicaState};
use ozone_tables::{Database, Source, number_key};

use super::metrics::Metrics;
use super::plan::{Inventory, Plan, RecordedMove, may_start_another, plan};
use super::{Balancer, Findings};
use crate::containers::Containers;
use crate::decide::Situation;
use crate::fleet::Fleet;
use crate::replication::inspector::Inspector;
use crate::state::conversions::move_command;
use crate::state::{self, machine};

const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How long a container is left alone after its move was abandoned.
const HEARTBEATS_AFTER_FAILURE: u32 = 30;
/// How long a container is given to close, before the worker closes another or calls itself stuck.
const HEARTBEATS_TO_CLOSE: u32 = 10;
const NO_MOVE_HELPS: &str = "no move would help: each replica of the fuller datanodes is too large, or the emptier \
    ones have its container already, lack room, or would worsen its spread";
const MOVES_FAILED: &str = "the last moves were abandoned, and will be tried again; SCM's log has the causes";

/// The replicas as the roster and the stored state have them.
struct LiveInventory {
    inspector: Arc<Inspector>,
    database: Arc<Database>,
    fleet: Arc<Fleet>,
    avoided: HashSet<ContainerId>,
}

impl Inventory for LiveInventory {
    fn replicas_on(&self, node: NodeId) -> Vec<(ContainerId, u64)> {
        self.inspector.datanodes.lock_roster().replica_sizes_on(node)
    }

    fn inspect(&self, id: ContainerId, inspect: &dyn Fn(&Situation<'_>) -> Option<usize>) -> Option<usize> {
        // A row that cannot be read is left alone. The replication manager reports the error.
        let container = self.database.get(&machine::CONTAINERS, number_key(id.0)).ok()?;
        let container = container.filter(|_| !self.avoided.contains(&id))?;
        self.inspector.with_situation(&self.database, &self.fleet, &container, inspect).ok()?
    }
}

/// Starts the moves between datanodes, and counts them when they end.
pub struct BalanceWorker {
    balancer: Arc<Balancer>,
    containers: Arc<Containers>,
    inspector: Arc<Inspector>,
    metrics: Metrics,
    /// The moves that were recorded when the last step ended.
    watched: Vec<MoveRow>,
    /// The containers whose moves were abandoned, and until when each is left alone.
    avoided: HashMap<ContainerId, Instant>,
    closing_until: Instant,
    next_search: Instant,
}

impl BalanceWorker {
    pub fn new(balancer: Arc<Balancer>, containers: Arc<Containers>, inspector: Arc<Inspector>) -> Self {
        Self {
            metrics: Metrics::register(&balancer.node.telemetry),
            balancer,
            containers,
            inspector,
            watched: Vec::new(),
            avoided: HashMap::new(),
            closing_until: Instant::now(),
            next_search: Instant::now(),
        }
    }

    fn heartbeats_from_now(&self, count: u32) -> Instant {
        Instant::now() + self.balancer.node.settings.heartbeat_interval * count
    }

    fn update_findings(&self, update: impl FnOnce(&mut Findings)) {
        self.balancer.findings.lock().as_mut().map(update);
    }

    fn has_finished_replica(&self, node: u64, container: u64) -> bool {
        let replicas = self.balancer.datanodes.lock_roster().replicas_of(ContainerId(container));
        replicas.iter().any(|(holder, report)| holder.0 == node && report.state() != ReplicaState::Recovering)
    }

    fn count_ended_moves(&mut self, recorded: &[MoveRow], progress: &Progress) {
        self.avoided.retain(|_, until| Instant::now() < *until);
        for row in std::mem::replace(&mut self.watched, recorded.to_vec()) {
            if recorded.iter().any(|other| other.container == row.container) {
                continue;
            }
            if self.has_finished_replica(row.from, row.container) {
                self.metrics.abandoned_moves.inc();
                self.avoided.insert(ContainerId(row.container), self.heartbeats_from_now(HEARTBEATS_AFTER_FAILURE));
            } else if self.has_finished_replica(row.to, row.container) {
                self.metrics.moved_bytes.inc_by(row.bytes);
                progress.add(1);
            }
        }
    }

    async fn search(&mut self, database: Arc<Database>, fleet: Arc<Fleet>, moves: Vec<RecordedMove>) -> Plan {
        let threshold_percent = self.balancer.node.settings.balance_threshold_percent;
        let avoided = self.avoided.keys().copied().collect();
        let inventory = LiveInventory { inspector: self.inspector.clone(), database, fleet, avoided };
        let started = Instant::now();
        let found = blocking(move || plan(&inventory.fleet, &moves, threshold_percent, &inventory)).await;
        // This pause keeps the searches to a tenth of a core.
        self.next_search = Instant::now() + 10 * started.elapsed();
        found
    }

    async fn carry_out(&mut self, plan: Plan, progress: &Progress) -> Result<(), Refusal> {
        let is_closing = Instant::now() < self.closing_until;
        let obstacle = if self.avoided.is_empty() { NO_MOVE_HELPS } else { MOVES_FAILED };
        self.update_findings(|it| it.obstacle = (plan == Plan::Stuck && !is_closing).then(|| obstacle.to_owned()));
        match plan {
            // A pause may have been asked for during the search.
            _ if self.balancer.policy() != MovePolicy::Allow => {}
            Plan::Move(row) => {
                state::propose::<Empty>(&self.balancer.group, Command::StartMove(move_command(row))).await?;
                self.balancer.datanodes.mark_changed([ContainerId(row.container)]);
                self.watched.push(row);
                progress.set_cursor(row.container);
            }
            Plan::Close(id) if !is_closing => {
                tracing::info!(container = %id, "closing a container, so that it can be moved");
                self.containers.advance(id, ContainerState::Closing, Vec::new()).await?;
                self.closing_until = self.heartbeats_from_now(HEARTBEATS_TO_CLOSE);
            }
            Plan::Close(_) | Plan::Nothing | Plan::Stuck => {}
        }
        Ok(())
    }
}

impl Worker for BalanceWorker {
    const NAME: &'static str = "balancer";
    const UNIT: &'static str = "replicas";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        let balancer = self.balancer.clone();
        let settings = &balancer.node.settings;
        let Some(term) = balancer.group.leader_term() else {
            self.watched.clear();
            self.metrics.export(None);
            return Ok(Step::Standby);
        };
        if balancer.found(|_| ()).is_none() {
            let policy = MovePolicy::StartNone;
            *balancer.findings.lock() = Some(Findings { term, leading_since: Instant::now(), policy, obstacle: None });
        }
        // The moves are read before the fleet, so that the fleet shows the effect of each one that has been copied or
        // has ended.
        let database = balancer.group.local();
        let rows = machine::moves(&database)?;
        let with_progress =
            |row: &MoveRow| RecordedMove { row: *row, is_copied: self.has_finished_replica(row.to, row.container) };
        let moves: Vec<_> = rows.iter().map(with_progress).collect();
        let fleet = balancer.datanodes.fleet(&database)?;
        self.count_ended_moves(&rows, progress);
        self.metrics.export(Some(&balancer.status(&database, &fleet, &rows)?));

        let unless_held = if settings.auto_balance { MovePolicy::Allow } else { MovePolicy::StartNone };
        let policy = balancer.hold(&database, &fleet)?.map_or(unless_held, |hold| hold.policy);
        self.update_findings(|findings| findings.policy = policy);
        if policy != MovePolicy::Allow {
            self.update_findings(|findings| findings.obstacle = None);
            return Ok(Step::Standby);
        }
        if may_start_another(&moves, settings.balance_bytes_per_second) && Instant::now() >= self.next_search {
            let plan = self.search(database, fleet, moves).await;
            self.carry_out(plan, progress).await?;
        }
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(self.balancer.node.settings.heartbeat_interval.min(LONGEST_PAUSE)).await;
    }
}
