//! The replication manager's loop on the leader: it looks at containers, and starts what `decide` asks for, the most
//! endangered first, within limits, and with back-off after a failure.

use std::collections::{BTreeSet, HashMap};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_consensus::apparent_version;
use ozone_core::clock::{millis, now_ms};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::blocking;
use ozone_core::telemetry::{Gauges, set_gauge};
use ozone_core::version::Feature;
use ozone_proto::scm_command::Command;
use ozone_proto::{ContainerCounts, ContainerRecord, ContainerState, Empty, ErasureCode, NodeHealth, Refusal};
use ozone_tables::{Database, Source, TableError, number_key};
use tokio::task::JoinSet;

use crate::Scm;
use crate::decide::{Decision, Diagnosis, Step, decide};
use crate::fleet::Fleet;
use crate::replication::jobs::Job;
use crate::state::machine::{self, CONTAINERS};

const PASS_PAUSE: Duration = Duration::from_millis(250);
const FULL_PASS_PAUSE: Duration = Duration::from_secs(60);
const MAX_JOBS: usize = 512;
/// Copies, repairs and scans that one datanode runs at a time.
const HEAVY_JOBS_A_NODE: usize = 2;
/// Bounds the placement work of one pass.
const MAX_PLACEMENTS: usize = 4096;
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);

/// A container with something wrong, or something to do.
#[derive(Default)]
struct Concern {
    diagnosis: Diagnosis,
    busy: bool,
    periodic_check_due: bool,
    /// For each kind of step that failed: the last delay, and when it ends.
    backoff: HashMap<Discriminant<Step>, (Duration, Instant)>,
}

struct Finished {
    id: ContainerId,
    kind: Discriminant<Step>,
    nodes: Vec<NodeId>,
    outcome: Result<(), Refusal>,
}

/// Lives for one term. Dropping it cancels its jobs.
struct Manager {
    scm: Scm,
    concerns: HashMap<ContainerId, Concern>,
    jobs: JoinSet<Finished>,
    load: HashMap<NodeId, usize>,
    /// As of the last full pass.
    health: Vec<(NodeId, NodeHealth, bool)>,
    full_pass: Option<(Instant, u64)>,
    /// The widest code comes last.
    live: BTreeSet<(ErasureCode, ContainerId)>,
}

pub async fn run(scm: Scm) {
    let gauges = scm.0.node.telemetry.gauges("scm_containers", "Containers by condition, on the leader");
    let full_pass_time =
        scm.0.node.telemetry.gauge("scm_full_pass_microseconds", "The time of the last look at every container");
    loop {
        let term = scm.0.group.leader_term();
        let (concerns, jobs, load, health, full_pass, live) = Default::default();
        let mut manager = Manager { scm: scm.clone(), concerns, jobs, load, health, full_pass, live };
        // The read makes sure that this member has applied what earlier leaders decided.
        let leading = term.is_some() && scm.0.group.read().await.is_ok();
        while leading && scm.0.group.leader_term() == term {
            let started = Instant::now();
            manager = blocking(move || {
                manager.pass().unwrap_or_else(|error| tracing::error!(%error, "cannot look at the containers"));
                manager
            })
            .await;
            if manager.full_pass.is_some_and(|(at, _)| at >= started) {
                set_gauge(&full_pass_time, started.elapsed().as_micros() as u64);
            }
            export(&gauges, *scm.0.counts.lock());
            // Passes take at most a fifth of a core.
            tokio::time::sleep(4 * started.elapsed()).await;
            tokio::select! {
                Some(Ok(finished)) = manager.jobs.join_next() => manager.note(finished),
                () = scm.0.wake.notified() => {}
                () = tokio::time::sleep(PASS_PAUSE) => {}
            }
        }
        *scm.0.counts.lock() = None;
        gauges.clear();
        // A new leader starts with a full pass.
        scm.0.roster.lock().changed.clear();
        tokio::time::sleep(PASS_PAUSE / 4).await;
    }
}

fn export(gauges: &Gauges, counts: Option<ContainerCounts>) {
    for (condition, count) in counts.iter().flat_map(ContainerCounts::by_name) {
        set_gauge(&gauges.get_or_create(&[("condition", condition.to_owned())]), count);
    }
}

impl Manager {
    fn pass(&mut self) -> Result<(), TableError> {
        while let Some(Ok(finished)) = self.jobs.try_join_next() {
            self.note(finished);
        }
        let database = self.scm.0.group.local();
        if self.scm.recovery_cause(&database)?.is_some() {
            (self.full_pass, *self.scm.0.counts.lock()) = (None, None);
            return Ok(());
        }
        let fleet = Arc::new(self.scm.fleet(&database)?);
        if self.full_pass.is_none() && self.scm.safe_mode(&database, &fleet)?.is_some() {
            return Ok(());
        }
        let mut ids = std::mem::take(&mut self.scm.0.roster.lock().changed);
        let health: Vec<_> = fleet.nodes().map(|node| (node.id(), node.health, node.is_leaving())).collect();
        if health != self.health {
            // What failed for a node's absence may work now.
            self.concerns.values_mut().for_each(|concern| concern.backoff.clear());
        }
        let full_pause = FULL_PASS_PAUSE.min(self.scm.0.node.settings.reconcile_interval / 4);
        if health != self.health || self.full_pass.is_none_or(|(at, _)| at.elapsed() > full_pause) {
            self.list_all(&database, &mut ids)?;
            self.health = health;
        }
        ids.extend(self.concerns.keys());

        let mut waiting = Vec::new();
        for id in ids {
            waiting.extend(self.examine(&database, &fleet, id)?);
        }
        waiting.sort_by_key(|(container, decision)| (decision.safe_copies, container.id));
        for (rank, (container, mut decision)) in waiting.into_iter().enumerate() {
            decision.steps.retain(|step| rank < MAX_PLACEMENTS || *step != Step::Copy);
            self.start_first_possible(&database, &fleet, container, decision.steps)?;
        }
        *self.scm.0.counts.lock() = Some(self.count());
        Ok(())
    }

    /// Also marks the containers whose periodic reconciliation came due since the last full pass.
    fn list_all(&mut self, database: &Database, ids: &mut BTreeSet<ContainerId>) -> Result<(), TableError> {
        let (settings, now) = (&self.scm.0.node.settings, now_ms());
        let since = self.full_pass.replace((Instant::now(), now)).map_or(now, |(_, since)| since);
        let (interval, counts) = (millis(settings.reconcile_interval), self.count());
        let calm = settings.auto_reconcile && counts.diverged + counts.under_replicated == 0;
        for record in database.scan(&CONTAINERS, [])?.values() {
            let record = record?;
            // Each container has its own moment in the interval, which needs no stored state.
            let phase = record.id.wrapping_mul(0x9e37_79b9_7f4a_7c15) % interval;
            if calm
                && record.state() == ContainerState::Closed
                && (since + phase) / interval != (now + phase) / interval
            {
                self.concerns.entry(ContainerId(record.id)).or_default().periodic_check_due = true;
            }
            ids.extend((record.state() != ContainerState::Deleted).then_some(ContainerId(record.id)));
        }
        ids.extend(self.scm.0.roster.lock().reported_containers());
        Ok(())
    }

    /// Updates the container's concern, and gives the steps that are not waiting out a back-off.
    fn examine(
        &mut self,
        database: &Database,
        fleet: &Fleet,
        id: ContainerId,
    ) -> Result<Option<(ContainerRecord, Decision)>, TableError> {
        if self.concerns.get(&id).is_some_and(|concern| concern.busy) || self.scm.0.reconciliations.includes(id) {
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
        let mut decision = self.scm.judge(database, fleet, &container, decide)?;
        let mut concern = Concern { diagnosis: decision.diagnosis, ..self.concerns.remove(&id).unwrap_or_default() };
        if concern.periodic_check_due && container.state() == ContainerState::Closed {
            decision.steps.push(Step::Reconcile);
        }
        if decision.steps.is_empty()
            && decision.diagnosis == Diagnosis::default()
            && container.state() >= ContainerState::Closed
        {
            return Ok(None);
        }
        concern.backoff.retain(|kind, _| decision.steps.iter().any(|step| discriminant(step) == *kind));
        decision
            .steps
            .retain(|step| concern.backoff.get(&discriminant(step)).is_none_or(|(_, until)| *until <= Instant::now()));
        self.concerns.insert(id, concern);
        Ok((!decision.steps.is_empty()).then_some((container, decision)))
    }

    /// Empty replicas without a record are left by an opening that stopped halfway. Those with data are of a datanode
    /// that was away while SCM was recovered.
    fn examine_unrecorded(&mut self, database: &Database, fleet: &Fleet, id: ContainerId) -> Result<(), TableError> {
        self.concerns.remove(&id);
        let holders = self.scm.holders(fleet, id);
        let scm = self.scm.clone();
        if let Some(holder) = holders.iter().find(|holder| holder.report.live_bytes > 0) {
            if Feature::SCM_RECOVERY.is_on(apparent_version(database)?) {
                let records = Vec::from_iter(scm.rebuild_record(fleet, id, None));
                self.spawn(
                    id,
                    &Step::Revive(holder.node.id()),
                    Vec::new(),
                    async move { scm.store_rebuilt(records).await },
                );
            }
            return Ok(());
        }
        if holders.is_empty() || id.0 > machine::last_container_id(database)? {
            return Ok(());
        }
        let record = ContainerRecord { id: id.0, state: ContainerState::Deleting.into(), ..Default::default() };
        self.spawn(id, &Step::DeleteReplicas(Default::default()), Vec::new(), async move {
            // If the opening is still under way, it gets its record in first.
            let _not_opening = scm.0.allocating.lock().await;
            if scm.0.group.local().get(&CONTAINERS, number_key(id.0))?.is_none() {
                scm.propose::<Empty>(Command::AddContainer(record)).await?;
            }
            Ok(())
        });
        Ok(())
    }

    fn start_first_possible(
        &mut self,
        database: &Database,
        fleet: &Arc<Fleet>,
        container: ContainerRecord,
        steps: Vec<Step>,
    ) -> Result<(), TableError> {
        let (id, load) = (ContainerId(container.id), |node| self.load.get(&node).copied().unwrap_or(0));
        for step in steps.into_iter().take_while(|_| self.jobs.len() < MAX_JOBS) {
            let mut target = None;
            let nodes = match &step {
                Step::Copy => {
                    let pick = |situation: &crate::decide::Situation<'_>| {
                        situation.copy_target(load, HEAVY_JOBS_A_NODE).map(|(node, index)| (node.id(), index))
                    };
                    target = self.scm.judge(database, fleet, &container, pick)?;
                    let Some((node, _)) = target else { continue };
                    vec![node]
                }
                Step::Reconcile => self.scm.holders(fleet, id).iter().map(|holder| holder.node.id()).collect(),
                Step::Trim { witness, .. } => vec![*witness],
                _ => Vec::new(),
            };
            if nodes.iter().all(|node| load(*node) < HEAVY_JOBS_A_NODE) {
                let (scm, job) =
                    (self.scm.clone(), Job { container, fleet: fleet.clone(), step: step.clone(), target });
                self.spawn(id, &step, nodes, async move { scm.perform(job).await });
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
        let (concern, kind) = (self.concerns.entry(id).or_default(), discriminant(step));
        concern.busy = true;
        concern.periodic_check_due &= *step != Step::Reconcile;
        nodes.iter().for_each(|node| *self.load.entry(*node).or_default() += 1);
        self.jobs.spawn(async move { Finished { id, kind, nodes, outcome: work.await } });
    }

    fn note(&mut self, Finished { id, kind, nodes, outcome }: Finished) {
        for node in nodes {
            self.load.entry(node).and_modify(|load| *load = load.saturating_sub(1));
        }
        let concern = self.concerns.entry(id).or_default();
        concern.busy = false;
        let earlier = concern.backoff.remove(&kind);
        if let Err(refusal) = outcome {
            let delay = earlier.map_or(FIRST_BACKOFF, |(delay, _)| LONGEST_BACKOFF.min(2 * delay));
            tracing::warn!(container = %id, %refusal, retry_in = ?delay, "a step failed");
            concern.backoff.insert(kind, (delay, Instant::now() + delay));
        }
    }

    fn count(&self) -> ContainerCounts {
        let with = |fault: fn(&Diagnosis) -> bool| {
            self.concerns.values().filter(|concern| fault(&concern.diagnosis)).count() as u64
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
