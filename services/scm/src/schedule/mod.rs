//! Chooses which containers the replication manager examines, and in which order their steps start. It does no I/O
//! itself, so the simulation runs the same code.
//!
//! A container is examined as soon as an input of its decision changes: its record, a report of it, or a datanode that
//! holds or wrote it. Some decisions also depend on the time and on the room of any datanode, so those containers are
//! *watched*: they are examined again in turns. A full pass is the safety net. Both go on in slices, between changes.

mod backoffs;
mod findings;
mod full_pass;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::settings::Settings;
use ozone_core::version::Version;
use ozone_proto::{ContainerCounts, ContainerRow, ContainerState};
use ozone_tables::TableError;

use self::backoffs::Backoffs;
use self::findings::{Finding, Findings, Queue, Rank, Repair};
use self::full_pass::FullPass;
use crate::decide::{Decision, Situation, Step, decide};
use crate::fleet::Fleet;
use crate::state::ContainerIds;

/// How many containers one slice of urgent work examines. This bounds the time until the first jobs start.
const URGENT_SLICE: usize = 16_384;
/// How many containers one routine slice takes from the full pass, and how many from those that are watched.
const ROUTINE_SLICE: usize = 512;
/// How many containers of each queue one slice tries to start. This bounds its placement work.
const MAX_TRIES: usize = 1024;
const LONGEST_WATCH_PAUSE: Duration = Duration::from_secs(1);
const FIRST_RANK: Rank = (0, ContainerId(0));

/// What one look at a container shows.
#[derive(Default)]
pub struct Examination {
    /// The container's record, if it has one.
    pub record: Option<ContainerRow>,
    pub decision: Decision,
    pub holders: Vec<NodeId>,
}

impl Examination {
    pub fn of(situation: &Situation<'_>) -> Self {
        Self {
            record: Some(situation.container.clone()),
            decision: decide(situation),
            holders: situation.holders.iter().map(|holder| holder.node.id()).collect(),
        }
    }
}

/// Some consecutive containers of a full pass.
pub struct Page {
    pub ids: Vec<ContainerId>,
    /// Where the next page starts, if there is one.
    pub next: Option<ContainerId>,
}

/// The containers, as the schedule sees and changes them.
pub trait ContainerAccess {
    /// Takes the containers whose record or reports have changed since the last call.
    fn take_changed(&mut self) -> Vec<ContainerId>;

    fn held_by(&self, node: NodeId) -> Vec<ContainerId>;

    /// Lists about `limit` containers from `first` on, among those that are reported or not deleted.
    fn page(&self, first: ContainerId, limit: usize) -> Result<Page, TableError>;

    /// Whether work that the schedule did not start runs on the container. The end of that work must count as a change.
    fn is_busy(&self, id: ContainerId) -> bool;

    fn examine(&mut self, id: ContainerId) -> Result<Examination, TableError>;

    fn has_room_for_a_job(&self) -> bool;

    /// Starts a job for the step, unless its datanodes are busy. Its end is told to [`Schedule::finish_job`].
    fn try_start(&mut self, id: ContainerId, record: Option<&ContainerRow>, step: &Step) -> Result<bool, TableError>;
}

/// The moment at which a slice of work is done.
#[derive(Clone)]
pub struct Moment {
    pub now: Instant,
    pub now_ms: u64,
    pub fleet: Arc<Fleet>,
    pub apparent: Version,
}

/// The containers with steps that are due, as one slice has found them.
type Candidates = BTreeMap<ContainerId, Examination>;

/// The schedule of one term as leader.
pub struct Schedule {
    auto_reconcile: bool,
    watch_pause: Duration,
    /// The moment of the latest slice.
    moment: Moment,
    /// The containers that have changed and are yet to be examined, the earliest change first.
    changed: VecDeque<ContainerId>,
    is_changed: HashSet<ContainerId>,
    findings: Findings,
    backoffs: Backoffs,
    full_pass: FullPass,
    /// Where the round over the watched containers goes on, and when it began.
    next_watched: Option<Rank>,
    watch_began: Instant,
    running: HashSet<ContainerId>,
    /// A queued container may be able to start now, although it has not changed.
    should_try_queues: bool,
    periodic_checks: HashSet<ContainerId>,
    has_examined_all: bool,
    /// A datanode has changed, and some of the containers that this affects are yet to be examined.
    is_recounting: bool,
    /// How many examinations changes have caused.
    pub examined_for_changes: u64,
}

fn queue_of(step: &Step) -> Queue {
    match step {
        Step::Copy => Queue::Copies,
        Step::Reconcile => Queue::Reconciliations,
        Step::Trim { .. } => Queue::Trims,
        _ => Queue::LightJobs,
    }
}

impl Schedule {
    /// Begins with a full pass. No job starts until that has ended.
    pub fn new(settings: &Settings, containers: &mut impl ContainerAccess, moment: Moment) -> Self {
        // The full pass covers whatever has changed so far.
        containers.take_changed();
        Self {
            auto_reconcile: settings.auto_reconcile,
            watch_pause: settings.heartbeat_interval.min(LONGEST_WATCH_PAUSE),
            changed: VecDeque::new(),
            is_changed: HashSet::new(),
            findings: Findings::default(),
            backoffs: Backoffs::default(),
            full_pass: FullPass::first(settings.reconcile_interval, moment.now, moment.now_ms),
            next_watched: None,
            watch_began: moment.now,
            running: HashSet::new(),
            should_try_queues: true,
            periodic_checks: HashSet::new(),
            has_examined_all: false,
            is_recounting: false,
            examined_for_changes: 0,
            moment,
        }
    }

    /// The containers by condition, or `None` until every one has been examined.
    pub fn counts(&self) -> Option<ContainerCounts> {
        self.has_examined_all.then(|| self.findings.counts())
    }

    /// The fleet that the counts reflect, or `None` while they are catching up with a change of it.
    pub fn counted_fleet(&self) -> Option<Arc<Fleet>> {
        (!self.is_recounting).then(|| self.moment.fleet.clone())
    }

    #[cfg(test)]
    pub fn diagnosis_of(&self, id: ContainerId) -> crate::decide::Diagnosis {
        self.findings.of(id).diagnosis
    }

    /// How many copies are running or due.
    pub fn copies(&self) -> usize {
        self.findings.count_repairs(Repair::Copy)
    }

    /// How many reconciliations that repair something are running or due.
    pub fn reconciliations(&self) -> usize {
        self.findings.count_repairs(Repair::Reconciliation)
    }

    /// How many containers have changed since they were examined.
    pub fn unexamined(&self) -> usize {
        self.changed.len()
    }

    /// Whether the next slice should follow at once.
    pub fn is_behind(&self) -> bool {
        !self.changed.is_empty() || self.full_pass.is_urgent()
    }

    /// How long the last full pass took that ran at full speed.
    pub fn full_pass_time(&self) -> Duration {
        self.full_pass.urgent_time
    }

    /// Records the end of a job. After a failure, returns the delay until its step is tried again.
    pub fn finish_job(&mut self, id: ContainerId, step: &Step, has_failed: bool, now: Instant) -> Option<Duration> {
        self.running.remove(&id);
        self.should_try_queues = true;
        self.note_changed([id]);
        if has_failed {
            return Some(self.backoffs.note_failure(id, step, now));
        }
        self.backoffs.note_success(id, step);
        None
    }

    /// Does one slice of work: examines what has changed, and starts the steps that are due, the most endangered
    /// container first. `with_routine` adds a slice of the watched containers and of the full pass.
    pub fn run_slice(
        &mut self,
        containers: &mut impl ContainerAccess,
        moment: Moment,
        with_routine: bool,
    ) -> Result<(), TableError> {
        self.follow(containers, moment);
        let mut candidates = Candidates::new();
        for _ in 0..URGENT_SLICE {
            let Some(&id) = self.changed.front() else { break };
            self.examine(containers, id, &mut candidates)?;
            self.changed.pop_front();
            self.is_changed.remove(&id);
            self.examined_for_changes += 1;
        }
        if self.full_pass.is_urgent() {
            self.continue_full_pass(containers, URGENT_SLICE, &mut candidates)?;
        } else if with_routine && self.changed.is_empty() {
            self.continue_watching(containers, &mut candidates)?;
            self.full_pass.begin_if_due(self.moment.now, self.moment.now_ms);
            self.continue_full_pass(containers, ROUTINE_SLICE, &mut candidates)?;
            self.should_try_queues = true;
        }
        self.has_examined_all |= !self.is_behind();
        self.is_recounting &= self.is_behind();
        if self.has_examined_all { self.start_jobs(containers, candidates) } else { Ok(()) }
    }

    fn note_changed(&mut self, ids: impl IntoIterator<Item = ContainerId>) {
        self.changed.extend(ids.into_iter().filter(|id| self.is_changed.insert(*id)));
    }

    /// Notes the containers that are affected by what has happened since the last slice.
    fn follow(&mut self, containers: &mut impl ContainerAccess, moment: Moment) {
        let earlier = std::mem::replace(&mut self.moment, moment.clone());
        self.note_changed(containers.take_changed());
        let ended = self.backoffs.take_ended(moment.now);
        self.note_changed(ended);
        let nodes = moment.fleet.nodes_changed_since(&earlier.fleet);
        for node in &nodes {
            self.note_changed(containers.held_by(*node));
            self.note_changed(Vec::from_iter(self.findings.written_by(*node)));
        }
        if !nodes.is_empty() {
            self.is_recounting = true;
            // A step that failed because a node was down may work now, and a copy may have a target.
            let failed = self.backoffs.clear();
            self.note_changed(failed);
            self.next_watched = Some(FIRST_RANK);
            self.should_try_queues = true;
        }
        let has_new_spread = !nodes.is_empty() && !moment.fleet.allows_same_spread_as(&earlier.fleet);
        if has_new_spread || moment.apparent != earlier.apparent {
            self.full_pass.begin_urgently(moment.now, moment.now_ms);
        }
    }

    fn continue_watching(
        &mut self,
        containers: &mut impl ContainerAccess,
        candidates: &mut Candidates,
    ) -> Result<(), TableError> {
        if self.next_watched.is_none() && self.moment.now - self.watch_began >= self.watch_pause {
            self.next_watched = Some(FIRST_RANK);
            self.watch_began = self.moment.now;
        }
        let Some(first) = self.next_watched else { return Ok(()) };
        let watched: Vec<_> = self.findings.watched_from(first).take(ROUTINE_SLICE + 1).collect();
        watched.iter().take(ROUTINE_SLICE).try_for_each(|(_, id)| self.examine(containers, *id, candidates))?;
        self.next_watched = watched.get(ROUTINE_SLICE).copied();
        Ok(())
    }

    fn continue_full_pass(
        &mut self,
        containers: &mut impl ContainerAccess,
        limit: usize,
        candidates: &mut Candidates,
    ) -> Result<(), TableError> {
        let Some(first) = self.full_pass.next() else { return Ok(()) };
        let started = Instant::now();
        let counts = self.findings.counts();
        let may_check_periodically = self.auto_reconcile && counts.diverged + counts.under_replicated == 0;
        let Page { ids, next } = containers.page(first, limit)?;
        for id in ids {
            self.periodic_checks.extend((may_check_periodically && self.full_pass.is_check_due(id)).then_some(id));
            self.examine(containers, id, candidates)?;
        }
        self.full_pass.advance(next, self.moment.now + started.elapsed());
        Ok(())
    }

    /// Examines a container, and adds it to `candidates` if it has steps that are due and no running job.
    fn examine(
        &mut self,
        containers: &mut impl ContainerAccess,
        id: ContainerId,
        candidates: &mut Candidates,
    ) -> Result<(), TableError> {
        candidates.remove(&id);
        if self.running.contains(&id) || containers.is_busy(id) {
            // Replicas may differ in the middle of a job, so the diagnosis usually waits for its end. But a job can take
            // minutes, and the loss of a datanode must show in the counts before that.
            if self.is_recounting {
                let Decision { diagnosis, redundancy, .. } = containers.examine(id)?.decision;
                self.findings.record(id, Finding { diagnosis, ..self.findings.of(id) }, redundancy);
            }
            return Ok(());
        }
        let mut examination = containers.examine(id)?;
        let Examination { record, decision, holders } = &mut examination;
        let state = record.as_ref().map(ContainerRow::state);
        let is_live = state.is_some_and(|state| state != ContainerState::Deleted);
        self.findings.set_live(id, record.as_ref().filter(|_| is_live).map(ContainerRow::code));
        for writer in record.iter().flat_map(ContainerIds::writers) {
            self.findings.set_writer_without_replica(id, writer, is_live && !holders.contains(&writer));
        }

        let Decision { diagnosis, steps, redundancy } = decision;
        let now = self.moment.now;
        let repair = [(Step::Copy, Repair::Copy), (Step::Reconcile, Repair::Reconciliation)].into_iter().find_map(
            |(step, repair)| (steps.contains(&step) && self.backoffs.is_due(id, &step, now)).then_some(repair),
        );
        if state != Some(ContainerState::Closed) {
            self.periodic_checks.remove(&id);
        } else if self.periodic_checks.contains(&id) {
            steps.push(Step::Reconcile);
        }
        self.backoffs.keep_only(id, steps);
        steps.retain(|step| self.backoffs.is_due(id, step, now));
        let is_unclosed = state.is_some_and(|state| state < ContainerState::Closed);
        let finding = Finding {
            diagnosis: *diagnosis,
            repair,
            queue: steps.iter().map(queue_of).min(),
            is_watched: is_unclosed || diagnosis.needs_copy || diagnosis.is_poorly_spread || diagnosis.is_moving,
        };
        self.findings.record(id, finding, *redundancy);
        if finding.queue.is_some() {
            candidates.insert(id, examination);
        }
        Ok(())
    }

    /// Starts the first possible step of each candidate. Those that cannot start stay in their queues.
    fn start_jobs(
        &mut self,
        containers: &mut impl ContainerAccess,
        mut candidates: Candidates,
    ) -> Result<(), TableError> {
        if containers.has_room_for_a_job() && std::mem::take(&mut self.should_try_queues) {
            let heads = Queue::ALL.into_iter().flat_map(|queue| self.findings.queued(queue).take(MAX_TRIES));
            for id in Vec::from_iter(heads.filter(|id| !candidates.contains_key(id))) {
                self.examine(containers, id, &mut candidates)?;
            }
        }
        let mut candidates = Vec::from_iter(candidates);
        candidates.sort_by_key(|(id, examination)| (examination.decision.redundancy, *id));
        let mut placements = 0;
        for (id, Examination { record, decision, .. }) in candidates {
            for step in decision.steps {
                if !containers.has_room_for_a_job() {
                    return Ok(());
                }
                placements += usize::from(step == Step::Copy);
                if (step != Step::Copy || placements <= MAX_TRIES)
                    && containers.try_start(id, record.as_ref(), &step)?
                {
                    self.running.insert(id);
                    self.findings.dequeue((decision.redundancy, id));
                    if step == Step::Reconcile {
                        self.periodic_checks.remove(&id);
                    }
                    break;
                }
            }
        }
        Ok(())
    }
}
