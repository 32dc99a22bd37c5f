//! SCM's real schedule in the simulation. Its routine full pass never comes due, so only the changes lead it to a
//! container, and each round checks its findings against a look at every container.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::settings::Settings;
use ozone_core::version::Software;
use ozone_proto::ContainerRow;
use ozone_tables::TableError;

use super::scm::Scm;
use crate::decide::{Decision, Step};
use crate::fleet::Fleet;
use crate::schedule::{ContainerAccess, Examination, Moment, Page, Schedule};

/// The schedule of the leader's term.
pub struct Scheduling {
    schedule: Schedule,
    /// The schedule's clock stands still.
    now: Instant,
    /// The jobs that the schedule has started, and whose end it has not been told.
    running: BTreeMap<ContainerId, Step>,
}

impl Scheduling {
    /// Fails unless the schedule knows what a fresh decision about a container without a job shows.
    pub fn check(&self, id: ContainerId, fresh: &Decision) -> Result<(), String> {
        let known = self.schedule.diagnosis_of(id);
        if known == fresh.diagnosis && self.running.contains_key(&id) != fresh.steps.is_empty() {
            return Ok(());
        }
        Err(format!("the schedule has {known:?} for container {id}, and a full pass finds {fresh:?}"))
    }

    pub fn total(&self) -> Option<u64> {
        self.schedule.counts().map(|counts| counts.total)
    }
}

struct ModelContainers<'a> {
    scm: &'a mut Scm,
    fleet: &'a Fleet,
    round: u32,
    started: BTreeMap<ContainerId, Step>,
}

impl ContainerAccess for ModelContainers<'_> {
    fn take_changed(&mut self) -> Vec<ContainerId> {
        std::mem::take(&mut self.scm.members[self.scm.leader].roster.changed).into_iter().collect()
    }

    fn held_by(&self, node: NodeId) -> Vec<ContainerId> {
        self.scm.members[self.scm.leader].roster.containers_on(node)
    }

    fn page(&self, _: ContainerId, _: usize) -> Result<Page, TableError> {
        Ok(Page { ids: self.scm.all_containers().into_iter().collect(), next: None })
    }

    fn is_busy(&self, _: ContainerId) -> bool {
        false
    }

    fn examine(&mut self, id: ContainerId) -> Result<Examination, TableError> {
        let holders = self.fleet.holders(self.scm.members[self.scm.leader].roster.replicas_of(id));
        Ok(match self.scm.records.get(&id.0) {
            Some(record) => Examination::of(&self.scm.situation(record, &holders, self.fleet, self.round)),
            None => {
                let steps = Vec::from_iter(holders.first().map(|holder| Step::Revive(holder.node.id())));
                Examination { decision: Decision { steps, ..Decision::default() }, ..Examination::default() }
            }
        })
    }

    fn has_room_for_a_job(&self) -> bool {
        true
    }

    fn try_start(&mut self, id: ContainerId, _: Option<&ContainerRow>, step: &Step) -> Result<bool, TableError> {
        self.started.insert(id, step.clone());
        Ok(true)
    }
}

impl Scm {
    /// Runs one slice of the schedule, and returns the containers for which it starts a job.
    pub fn run_schedule(&mut self, fleet: &Arc<Fleet>, round: u32) -> BTreeSet<ContainerId> {
        let earlier = self.scheduling.take();
        let now = earlier.as_ref().map_or_else(Instant::now, |scheduling| scheduling.now);
        let moment = Moment { now, now_ms: 0, fleet: fleet.clone(), apparent: Software::RELEASE.hdds };
        let mut containers = ModelContainers { scm: self, fleet, round, started: BTreeMap::new() };
        let Scheduling { mut schedule, mut running, .. } = earlier.unwrap_or_else(|| {
            let settings = Settings { heartbeat_interval: Duration::ZERO, ..Settings::default() };
            Scheduling {
                schedule: Schedule::new(&settings, &mut containers, moment.clone()),
                now,
                running: BTreeMap::new(),
            }
        });
        // The model has its own, random back-off, so the schedule is told of no failure.
        for (id, step) in running.extract_if(.., |id, _| !containers.scm.has_job(*id)) {
            schedule.finish_job(id, &step, false, now);
        }
        schedule.run_slice(&mut containers, moment, true).unwrap();
        let started = containers.started.keys().copied().collect();
        running.append(&mut containers.started);
        self.scheduling = Some(Scheduling { schedule, now, running });
        started
    }
}
