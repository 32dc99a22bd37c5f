//! The replication manager's loop, which runs on the leader. It examines containers and starts the steps that `decide`
//! asks for, the most endangered container first. It limits the running jobs, and backs off after a failure.

use std::collections::{BTreeSet, HashMap};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use ozone_consensus::{Group, apparent_version};
use ozone_core::clock::{millis, now_ms};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::{Node, blocking};
use ozone_core::telemetry::{Gauges, set_gauge};
use ozone_core::version::Feature;
use ozone_proto::scm_command::Command;
use ozone_proto::{ContainerCounts, ContainerRow, ContainerState, Empty, ErasureCode, NodeHealth, Refusal};
use ozone_tables::{Database, Source, TableError, number_key};
use tokio::task::JoinSet;

use crate::allocation::Allocator;
use crate::containers::{Containers, staleness};
use crate::datanodes::Datanodes;
use crate::decide::{Decision, Diagnosis, Situation, Step, decide};
use crate::fleet::Fleet;
use crate::replication::inspector::Inspector;
use crate::replication::jobs::{Job, JobRunner};
use crate::replication::reconcile::Reconciler;
use crate::replication::status::{Repairs, ReplicationStatus};
use crate::state::conversions::container_command;
use crate::state::machine::{self, CONTAINERS};
use crate::state::{self, ContainerIds};

const PASS_PAUSE: Duration = Duration::from_millis(250);
const FULL_PASS_PAUSE: Duration = Duration::from_secs(60);
const MAX_JOBS: usize = 512;
/// The most copies, repairs and scans that one datanode runs at a time.
const HEAVY_JOBS_PER_NODE: usize = 2;
/// How many waiting containers one pass considers for a copy. This bounds its placement work.
const MAX_PLACEMENTS: usize = 4096;
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// The delays after the failures of one step. Each is twice the one before.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_secs(1))
    .with_max_delay(LONGEST_BACKOFF)
    .without_max_times();

/// The manager's state for a container that is not closed yet, has a fault, or has work pending.
#[derive(Default)]
struct TrackedContainer {
    diagnosis: Diagnosis,
    /// A job for this container is running.
    busy: bool,
    periodic_check_due: bool,
    /// The repair that is running or due, which is `Copy` or `Reconcile`.
    repair: Option<Step>,
    /// For each kind of step that failed: the delays for its next failures, and when it may be tried again.
    backoff: HashMap<Discriminant<Step>, (ExponentialBackoff, Instant)>,
}

impl TrackedContainer {
    /// Whether the step is not waiting out a back-off.
    fn is_due(&self, step: &Step) -> bool {
        self.backoff.get(&discriminant(step)).is_none_or(|(_, until)| *until <= Instant::now())
    }
}

/// The result of a job, with the nodes whose load it counted towards.
struct FinishedJob {
    id: ContainerId,
    kind: Discriminant<Step>,
    nodes: Vec<NodeId>,
    outcome: Result<(), Refusal>,
}

/// The manager's state during one term as leader. Dropping it cancels its jobs.
struct TermState {
    manager: Arc<ReplicationManager>,
    tracked: HashMap<ContainerId, TrackedContainer>,
    jobs: JoinSet<FinishedJob>,
    /// The number of heavy jobs on each node.
    load: HashMap<NodeId, usize>,
    /// Each node's health, and whether it is leaving, as of the last full pass.
    health: Vec<(NodeId, NodeHealth, bool)>,
    /// When the last full pass began, by the monotonic clock and in Unix milliseconds.
    full_pass: Option<(Instant, u64)>,
    /// The containers that are not deleted, ordered so that the widest code comes last.
    live: BTreeSet<(ErasureCode, ContainerId)>,
}

/// Decides which jobs to run on which containers, and when. What it remembers during a term is in `TermState`.
pub struct ReplicationManager {
    pub node: Node,
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub allocator: Arc<Allocator>,
    pub status: Arc<ReplicationStatus>,
    pub inspector: Arc<Inspector>,
    pub reconciler: Arc<Reconciler>,
    pub runner: Arc<JobRunner>,
}

impl ReplicationManager {
    /// Runs for ever, and makes passes whenever this member is the leader.
    pub async fn run(self: Arc<Self>) {
        let gauges = self.node.telemetry.gauges("scm_containers", "Containers by condition, on the leader");
        let full_pass_time =
            self.node.telemetry.gauge("scm_full_pass_microseconds", "The time of the last look at every container");
        loop {
            let term = self.group.leader_term();
            let mut term_state = TermState::new(self.clone());
            // The read makes sure that this member has applied what earlier leaders decided.
            let leading = term.is_some() && self.group.read().await.is_ok();
            while leading && self.group.leader_term() == term {
                let started = Instant::now();
                term_state = blocking(move || {
                    term_state.pass().unwrap_or_else(|error| tracing::error!(%error, "cannot look at the containers"));
                    term_state
                })
                .await;
                if term_state.full_pass.is_some_and(|(at, _)| at >= started) {
                    set_gauge(&full_pass_time, started.elapsed().as_micros() as u64);
                }
                export_counts(&gauges, *self.status.counts.lock());
                // This pause keeps the passes to a fifth of a core.
                tokio::time::sleep(4 * started.elapsed()).await;
                tokio::select! {
                    Some(Ok(finished)) = term_state.jobs.join_next() => term_state.finish_job(finished),
                    () = self.datanodes.wait_for_change() => {}
                    () = tokio::time::sleep(PASS_PAUSE) => {}
                }
            }
            *self.status.counts.lock() = None;
            gauges.clear();
            // A new leader starts with a full pass.
            self.datanodes.lock_roster().changed.clear();
            tokio::time::sleep(PASS_PAUSE / 4).await;
        }
    }
}

fn export_counts(gauges: &Gauges, counts: Option<ContainerCounts>) {
    for (condition, count) in counts.iter().flat_map(ContainerCounts::by_name) {
        set_gauge(&gauges.get_or_create(&[("condition", condition.to_owned())]), count);
    }
}

impl TermState {
    fn new(manager: Arc<ReplicationManager>) -> Self {
        Self {
            manager,
            tracked: HashMap::new(),
            jobs: JoinSet::new(),
            load: HashMap::new(),
            health: Vec::new(),
            full_pass: None,
            live: BTreeSet::new(),
        }
    }

    /// Examines the containers that are tracked or have changed, or all of them in a full pass, and starts their jobs.
    fn pass(&mut self) -> Result<(), TableError> {
        while let Some(Ok(finished)) = self.jobs.try_join_next() {
            self.finish_job(finished);
        }
        let database = self.manager.group.local();
        if staleness::recovery_cause(&self.manager.datanodes, &database)?.is_some() {
            self.full_pass = None;
            *self.manager.status.counts.lock() = None;
            return Ok(());
        }
        let fleet = Arc::new(self.manager.datanodes.fleet(&database)?);
        if self.full_pass.is_none() && self.manager.status.safe_mode_reason(&database, &fleet)?.is_some() {
            return Ok(());
        }
        let mut ids = std::mem::take(&mut self.manager.datanodes.lock_roster().changed);
        let health: Vec<_> = fleet.nodes().map(|node| (node.id(), node.health, node.is_leaving())).collect();
        if health != self.health {
            // A step that failed because a node was down may work now.
            self.tracked.values_mut().for_each(|tracking| tracking.backoff.clear());
        }
        let full_pause = FULL_PASS_PAUSE.min(self.manager.node.settings.reconcile_interval / 4);
        if health != self.health || self.full_pass.is_none_or(|(at, _)| at.elapsed() > full_pause) {
            self.begin_full_pass(&database, &mut ids)?;
            self.health = health;
        }
        ids.extend(self.tracked.keys());

        let mut waiting = Vec::new();
        for id in ids {
            waiting.extend(self.examine(&database, &fleet, id)?);
        }
        waiting.sort_by_key(|(container, decision)| (decision.redundancy, container.id()));
        for (rank, (container, mut decision)) in waiting.into_iter().enumerate() {
            decision.steps.retain(|step| rank < MAX_PLACEMENTS || *step != Step::Copy);
            self.start_first_possible(&database, &fleet, container, decision.steps)?;
        }
        *self.manager.status.repairs.lock() = self.count_repairs();
        *self.manager.status.counts.lock() = Some(self.count());
        Ok(())
    }

    /// Begins a full pass: adds to `ids` every container that is reported or not deleted. Also marks those whose
    /// periodic reconciliation came due since the last full pass.
    fn begin_full_pass(&mut self, database: &Database, ids: &mut BTreeSet<ContainerId>) -> Result<(), TableError> {
        let settings = &self.manager.node.settings;
        let now = now_ms();
        let since = self.full_pass.replace((Instant::now(), now)).map_or(now, |(_, since)| since);
        let interval = millis(settings.reconcile_interval);
        let counts = self.count();
        let may_check_periodically = settings.auto_reconcile && counts.diverged + counts.under_replicated == 0;
        for record in database.scan(&CONTAINERS, [])?.values() {
            let record = record?;
            // A hash of the id gives each container its own moment in the interval, so no schedule has to be stored.
            let phase = record.id.wrapping_mul(0x9e37_79b9_7f4a_7c15) % interval;
            if may_check_periodically
                && record.state() == ContainerState::Closed
                && (since + phase) / interval != (now + phase) / interval
            {
                self.tracked.entry(record.id()).or_default().periodic_check_due = true;
            }
            ids.extend((record.state() != ContainerState::Deleted).then_some(record.id()));
        }
        ids.extend(self.manager.datanodes.lock_roster().reported_containers());
        Ok(())
    }

    /// Diagnoses a container, updates its tracked state, and returns the steps that are not waiting out a back-off.
    fn examine(
        &mut self,
        database: &Database,
        fleet: &Fleet,
        id: ContainerId,
    ) -> Result<Option<(ContainerRow, Decision)>, TableError> {
        if self.tracked.get(&id).is_some_and(|tracking| tracking.busy) || self.manager.reconciler.is_running(id) {
            return Ok(None);
        }
        let Some(container) = database.get(&CONTAINERS, number_key(id.0))? else {
            return self.examine_unrecorded(database, fleet, id).map(|()| None);
        };
        if container.state() == ContainerState::Deleted {
            self.live.remove(&(container.code(), id))
        } else {
            self.live.insert((container.code(), id))
        };
        let mut decision = self.manager.inspector.with_situation(database, fleet, &container, decide)?;
        let mut tracking =
            TrackedContainer { diagnosis: decision.diagnosis, ..self.tracked.remove(&id).unwrap_or_default() };
        tracking.repair =
            [Step::Copy, Step::Reconcile].into_iter().find(|it| decision.steps.contains(it) && tracking.is_due(it));
        if tracking.periodic_check_due && container.state() == ContainerState::Closed {
            decision.steps.push(Step::Reconcile);
        }
        if decision.steps.is_empty()
            && decision.diagnosis == Diagnosis::default()
            && container.state() >= ContainerState::Closed
        {
            return Ok(None);
        }
        tracking.backoff.retain(|kind, _| decision.steps.iter().any(|step| discriminant(step) == *kind));
        decision.steps.retain(|step| tracking.is_due(step));
        self.tracked.insert(id, tracking);
        Ok((!decision.steps.is_empty()).then_some((container, decision)))
    }

    /// Handles replicas of a container that has no record. Empty replicas are left over from an interrupted attempt to
    /// open the container, and are deleted. A replica with data comes from a datanode that was away while SCM was
    /// recovered, so the record is rebuilt.
    fn examine_unrecorded(&mut self, database: &Database, fleet: &Fleet, id: ContainerId) -> Result<(), TableError> {
        self.tracked.remove(&id);
        let holders = self.manager.datanodes.holders(fleet, id);
        let manager = self.manager.clone();
        if let Some(holder) = holders.iter().find(|holder| holder.report.live_bytes > 0) {
            if Feature::SCM_RECOVERY.is_on(apparent_version(database)?) {
                let records = Vec::from_iter(manager.containers.rebuild_record(fleet, id, None));
                self.spawn(id, &Step::Revive(holder.node.id()), Vec::new(), async move {
                    manager.containers.store_rebuilt(records).await
                });
            }
            return Ok(());
        }
        if holders.is_empty() || id > machine::last_container_id(database)? {
            return Ok(());
        }
        let record = ContainerRow { id: id.0, state: ContainerState::Deleting.into(), ..Default::default() };
        self.spawn(id, &Step::DeleteReplicas(Default::default()), Vec::new(), async move {
            // If the container is still being opened, wait until that has stored its record.
            let _not_opening = manager.allocator.pause().await;
            if manager.group.local().get(&CONTAINERS, number_key(id.0))?.is_none() {
                state::propose::<Empty>(&manager.group, Command::AddContainer(container_command(record))).await?;
            }
            Ok(())
        });
        Ok(())
    }

    fn start_first_possible(
        &mut self,
        database: &Database,
        fleet: &Arc<Fleet>,
        container: ContainerRow,
        steps: Vec<Step>,
    ) -> Result<(), TableError> {
        let id = container.id();
        let load = |node| self.load.get(&node).copied().unwrap_or(0);
        for step in steps.into_iter().take_while(|_| self.jobs.len() < MAX_JOBS) {
            let mut target = None;
            let nodes = match &step {
                Step::Copy => {
                    let pick = |situation: &Situation<'_>| {
                        situation.copy_target(load, HEAVY_JOBS_PER_NODE).map(|(node, index)| (node.id(), index))
                    };
                    target = self.manager.inspector.with_situation(database, fleet, &container, pick)?;
                    let Some((node, _)) = target else { continue };
                    vec![node]
                }
                Step::Reconcile => {
                    self.manager.datanodes.holders(fleet, id).iter().map(|holder| holder.node.id()).collect()
                }
                Step::Trim { kept, .. } => vec![*kept],
                _ => Vec::new(),
            };
            if nodes.iter().all(|node| load(*node) < HEAVY_JOBS_PER_NODE) {
                let manager = self.manager.clone();
                let job = Job { container, fleet: fleet.clone(), step: step.clone(), target };
                self.spawn(id, &step, nodes, async move { manager.runner.perform(job).await });
                break;
            }
        }
        Ok(())
    }

    fn spawn(
        &mut self,
        id: ContainerId,
        step: &Step,
        nodes: Vec<NodeId>,
        work: impl Future<Output = Result<(), Refusal>> + Send + 'static,
    ) {
        let tracking = self.tracked.entry(id).or_default();
        let kind = discriminant(step);
        tracking.busy = true;
        tracking.periodic_check_due &= *step != Step::Reconcile;
        nodes.iter().for_each(|node| *self.load.entry(*node).or_default() += 1);
        self.jobs.spawn(async move { FinishedJob { id, kind, nodes, outcome: work.await } });
    }

    fn finish_job(&mut self, FinishedJob { id, kind, nodes, outcome }: FinishedJob) {
        for node in nodes {
            self.load.entry(node).and_modify(|load| *load = load.saturating_sub(1));
        }
        let tracking = self.tracked.entry(id).or_default();
        tracking.busy = false;
        let earlier = tracking.backoff.remove(&kind);
        if let Err(refusal) = outcome {
            let mut delays = earlier.map_or_else(|| BACKOFF.build(), |(delays, _)| delays);
            let delay = delays.next().unwrap_or(LONGEST_BACKOFF);
            tracing::warn!(container = %id, %refusal, retry_in = ?delay, "a step failed");
            tracking.backoff.insert(kind, (delays, Instant::now() + delay));
        }
    }

    fn count_repairs(&self) -> Repairs {
        let due = |step: Step| self.tracked.values().filter(|it| it.repair.as_ref() == Some(&step)).count();
        Repairs { copies: due(Step::Copy), reconciliations: due(Step::Reconcile) }
    }

    fn count(&self) -> ContainerCounts {
        let with = |fault: fn(&Diagnosis) -> bool| {
            self.tracked.values().filter(|tracking| fault(&tracking.diagnosis)).count() as u64
        };
        ContainerCounts {
            widest_code: self.live.last().map_or(ErasureCode::None, |(code, _)| *code).into(),
            total: self.live.len() as u64,
            missing: with(|found| found.missing),
            under_replicated: with(|found| found.under_replicated),
            over_replicated: with(|found| found.over_replicated),
            mis_replicated: with(|found| found.mis_replicated),
            diverged: with(|found| found.diverged),
            damaged: with(|found| found.damaged),
            fragile: with(|found| found.fragile),
            with_pending_deletions: with(|found| found.has_deletions),
        }
    }
}
