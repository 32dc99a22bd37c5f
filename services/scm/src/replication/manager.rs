//! The replication manager's loop, which runs on the leader. It paces the slices of the `schedule`, and publishes what
//! they have found.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_consensus::{Group, apparent_version};
use ozone_core::clock::now_ms;
use ozone_core::node::{Node, blocking};
use ozone_core::telemetry::{Counter, Gauge, Gauges, set_gauge};
use ozone_proto::ContainerCounts;
use ozone_tables::TableError;

use crate::containers::staleness;
use crate::replication::live_containers::{FinishedJob, Jobs, LiveContainers, Parts};
use crate::replication::status::{Counted, Repairs, ReplicationStatus};
use crate::schedule::{Moment, Schedule};

/// The least time between two slices of routine work. It is also how soon a node's silence is noticed.
const ROUTINE_PAUSE: Duration = Duration::from_millis(250);
/// The manager rests this many times as long as it has worked, which keeps it to a fifth of a core.
const REST_FACTOR: u32 = 4;
/// The shortest rest lets changes gather. The longest bounds the time for which a change waits.
const SHORTEST_REST: Duration = Duration::from_millis(5);
const LONGEST_REST: Duration = Duration::from_millis(100);
/// How often a follower drops the changes that it has been told of.
const FOLLOWER_PAUSE: Duration = Duration::from_secs(1);
/// How often an elected member looks whether a majority has acknowledged it.
const ELECTED_PAUSE: Duration = Duration::from_millis(20);

struct Metrics {
    containers: Gauges,
    full_pass_time: Gauge,
    unexamined: Gauge,
    examined_for_changes: Counter,
}

/// The manager's state during one term as leader. Dropping it cancels its jobs.
struct TermState {
    manager: Arc<ReplicationManager>,
    jobs: Jobs,
    /// `None` while SCM waits for the datanodes' reports, or for its recovery.
    schedule: Option<Schedule>,
    routine_due: Instant,
}

/// Runs the jobs that the containers need. What it remembers during a term is in `TermState`.
pub struct ReplicationManager {
    node: Node,
    group: Group,
    parts: Arc<Parts>,
    status: Arc<ReplicationStatus>,
    metrics: Metrics,
}

impl ReplicationManager {
    pub fn new(node: Node, group: Group, parts: Parts, status: Arc<ReplicationStatus>) -> Self {
        let telemetry = &node.telemetry;
        let metrics = Metrics {
            containers: telemetry.gauges("scm_containers", "Containers by condition, on the leader"),
            full_pass_time: telemetry
                .gauge("scm_full_pass_microseconds", "The time of the last look at every container at full speed"),
            unexamined: telemetry
                .gauge("scm_unexamined_containers", "Containers that have changed, and wait to be examined"),
            examined_for_changes: telemetry
                .counter("scm_examined_containers", "Examinations of containers that a change has caused"),
        };
        Self { node, group, parts: Arc::new(parts), status, metrics }
    }

    /// Runs for ever, and works whenever this member is the leader.
    pub async fn run(self: Arc<Self>) {
        loop {
            // The read makes sure that this member has applied what earlier leaders decided.
            if let Some(term) = self.group.leader_term()
                && self.group.read().await.is_ok()
            {
                self.lead(term).await;
            }
            self.publish(None);
            // A new leader starts with a full pass.
            self.parts.datanodes.lock_roster().changed.clear();
            self.group.wait_until_elected(FOLLOWER_PAUSE).await;
            tokio::time::sleep(ELECTED_PAUSE).await;
        }
    }

    async fn lead(self: &Arc<Self>, term: u64) {
        let mut state =
            TermState { manager: self.clone(), jobs: Jobs::default(), schedule: None, routine_due: Instant::now() };
        while self.group.leader_term() == Some(term) {
            let started = Instant::now();
            let outcome;
            (outcome, state) = blocking(move || (state.run_slice(), state)).await;
            let rest = REST_FACTOR * started.elapsed();
            match (outcome, &state.schedule) {
                (Ok(()), Some(schedule)) if schedule.is_behind() => continue,
                (Ok(()), Some(_)) => tokio::time::sleep(rest.clamp(SHORTEST_REST, LONGEST_REST)).await,
                (Ok(()), None) => tokio::time::sleep(rest).await,
                (Err(error), _) => {
                    tracing::error!(%error, "cannot look at the containers");
                    tokio::time::sleep(rest.max(ROUTINE_PAUSE)).await;
                }
            }
            tokio::select! {
                Some(finished) = state.jobs.next_finished() => state.finish_job(finished),
                () = self.parts.datanodes.wait_for_change() => {}
                () = tokio::time::sleep(ROUTINE_PAUSE) => {}
            }
        }
    }

    /// Tells the other parts and the metrics what the schedule has found. Without one, SCM is in safe mode.
    fn publish(&self, schedule: Option<&Schedule>) {
        let counts = schedule.and_then(Schedule::counts);
        if let Some(schedule) = schedule {
            *self.status.repairs.lock() = Repairs {
                copies: schedule.copies(),
                reconciliations: schedule.reconciliations(),
                is_incomplete: schedule.is_behind(),
            };
            set_gauge(&self.metrics.full_pass_time, schedule.full_pass_time().as_micros() as u64);
        }
        set_gauge(&self.metrics.unexamined, schedule.map_or(0, Schedule::unexamined) as u64);
        if counts.is_none() {
            self.metrics.containers.clear();
        }
        for (condition, count) in counts.iter().flat_map(ContainerCounts::by_name) {
            set_gauge(&self.metrics.containers.get_or_create(&[("condition", condition.to_owned())]), count);
        }
        let fleet = schedule.and_then(Schedule::counted_fleet);
        *self.status.counted.lock() = counts.map(|counts| Counted { counts, fleet });
    }
}

impl TermState {
    fn run_slice(&mut self) -> Result<(), TableError> {
        while let Some(finished) = self.jobs.take_finished() {
            self.finish_job(finished);
        }
        let ReplicationManager { node, group, parts, status, metrics } = &*self.manager;
        let database = group.local();
        if staleness::recovery_cause(&parts.datanodes, &database)?.is_some() {
            self.schedule = None;
            self.jobs = Jobs::default();
            self.manager.publish(None);
            return Ok(());
        }
        let fleet = parts.datanodes.fleet(&database)?;
        if self.schedule.is_none() && status.safe_mode_reason(&database, &fleet)?.is_some() {
            return Ok(());
        }
        let now = Instant::now();
        let moment = Moment { now, now_ms: now_ms(), fleet: fleet.clone(), apparent: apparent_version(&*database)? };
        let mut containers = LiveContainers { parts, database: &database, fleet, jobs: &mut self.jobs };
        let schedule =
            self.schedule.get_or_insert_with(|| Schedule::new(&node.settings, &mut containers, moment.clone()));
        let with_routine = now >= self.routine_due;
        let examined_before = schedule.examined_for_changes;
        schedule.run_slice(&mut containers, moment, with_routine)?;
        if with_routine {
            self.routine_due = Instant::now() + ROUTINE_PAUSE.max(REST_FACTOR * now.elapsed());
        }
        metrics.examined_for_changes.inc_by(schedule.examined_for_changes - examined_before);
        self.manager.publish(Some(schedule));
        Ok(())
    }

    fn finish_job(&mut self, FinishedJob { id, step, outcome, .. }: FinishedJob) {
        let Some(schedule) = &mut self.schedule else { return };
        let retry_in = schedule.finish_job(id, &step, outcome.is_err(), Instant::now());
        if let Some((refusal, retry_in)) = outcome.err().zip(retry_in) {
            tracing::warn!(container = %id, %refusal, ?retry_in, "a step failed");
        }
    }
}
