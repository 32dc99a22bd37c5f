//! The real containers as the `schedule` sees them: it reads their state, and starts their jobs within the limits.

use std::collections::HashMap;
use std::sync::Arc;

use ozone_consensus::{Group, apparent_version};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::version::Feature;
use ozone_proto::scm_command::Command;
use ozone_proto::{ContainerRow, ContainerState, Empty, Refusal};
use ozone_tables::{Database, Source, TableError, number_key};
use tokio::task::JoinSet;

use crate::allocation::Allocator;
use crate::containers::Containers;
use crate::datanodes::Datanodes;
use crate::decide::{Decision, Situation, Step};
use crate::fleet::Fleet;
use crate::replication::inspector::Inspector;
use crate::replication::jobs::{Job, JobRunner};
use crate::replication::reconcile::Reconciler;
use crate::schedule::{ContainerAccess, Examination, Page};
use crate::state::conversions::container_command;
use crate::state::machine::{self, CONTAINERS};
use crate::state::{self, ContainerIds};

const MAX_JOBS: usize = 512;
/// The most copies, repairs and scans that one datanode runs at a time.
const HEAVY_JOBS_PER_NODE: usize = 2;

/// The parts of SCM that examinations and jobs use.
pub struct Parts {
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub allocator: Arc<Allocator>,
    pub inspector: Arc<Inspector>,
    pub reconciler: Arc<Reconciler>,
    pub runner: JobRunner,
}

/// The result of a job, with the nodes whose load it counted towards.
pub struct FinishedJob {
    pub id: ContainerId,
    pub step: Step,
    pub outcome: Result<(), Refusal>,
    nodes: Vec<NodeId>,
}

/// The running jobs. Dropping this cancels them.
#[derive(Default)]
pub struct Jobs {
    tasks: JoinSet<FinishedJob>,
    /// The number of heavy jobs on each node.
    load: HashMap<NodeId, usize>,
}

impl Jobs {
    pub async fn next_finished(&mut self) -> Option<FinishedJob> {
        let finished = self.tasks.join_next().await?.ok()?;
        Some(self.release(finished))
    }

    pub fn take_finished(&mut self) -> Option<FinishedJob> {
        let finished = self.tasks.try_join_next()?.ok()?;
        Some(self.release(finished))
    }

    fn release(&mut self, finished: FinishedJob) -> FinishedJob {
        for node in &finished.nodes {
            self.load.entry(*node).and_modify(|load| *load = load.saturating_sub(1));
        }
        finished
    }

    fn spawn(
        &mut self,
        id: ContainerId,
        step: Step,
        nodes: Vec<NodeId>,
        work: impl Future<Output = Result<(), Refusal>> + Send + 'static,
    ) {
        nodes.iter().for_each(|node| *self.load.entry(*node).or_default() += 1);
        self.tasks.spawn(async move { FinishedJob { id, step, nodes, outcome: work.await } });
    }
}

/// The state on which one slice of the schedule works.
pub struct LiveContainers<'a> {
    pub parts: &'a Arc<Parts>,
    pub database: &'a Database,
    pub fleet: Arc<Fleet>,
    pub jobs: &'a mut Jobs,
}

impl LiveContainers<'_> {
    /// The step for replicas of a container that has no record. Empty replicas are left over from an interrupted
    /// attempt to open the container, and are deleted. A replica with data comes from a datanode that was away while
    /// SCM was recovered, so the record is rebuilt.
    fn step_without_record(&self, id: ContainerId) -> Result<Option<Step>, TableError> {
        let holders = self.parts.datanodes.holders(&self.fleet, id);
        if let Some(holder) = holders.iter().find(|holder| holder.report.live_bytes > 0) {
            let can_rebuild = Feature::SCM_RECOVERY.is_on(apparent_version(self.database)?);
            return Ok(can_rebuild.then_some(Step::Revive(holder.node.id())));
        }
        let is_left_over = !holders.is_empty() && id <= machine::last_container_id(self.database)?;
        Ok(is_left_over.then(|| Step::DeleteReplicas(Default::default())))
    }

    fn start_without_record(&mut self, id: ContainerId, step: Step) {
        let parts = self.parts.clone();
        if matches!(step, Step::Revive(_)) {
            let records = Vec::from_iter(parts.containers.rebuild_record(&self.fleet, id, None));
            return self.jobs.spawn(id, step, Vec::new(), async move { parts.containers.store_rebuilt(records).await });
        }
        let record = ContainerRow { id: id.0, state: ContainerState::Deleting.into(), ..Default::default() };
        self.jobs.spawn(id, step, Vec::new(), async move {
            // If the container is still being opened, wait until that has stored its record.
            let _not_opening = parts.allocator.pause().await;
            if parts.group.local().get(&CONTAINERS, number_key(id.0))?.is_none() {
                state::propose::<Empty>(&parts.group, Command::AddContainer(container_command(record))).await?;
            }
            Ok(())
        });
    }
}

impl ContainerAccess for LiveContainers<'_> {
    fn take_changed(&mut self) -> Vec<ContainerId> {
        let changed = std::mem::take(&mut self.parts.datanodes.lock_roster().changed);
        changed.into_iter().collect()
    }

    fn held_by(&self, node: NodeId) -> Vec<ContainerId> {
        self.parts.datanodes.lock_roster().containers_on(node)
    }

    fn page(&self, first: ContainerId, limit: usize) -> Result<Page, TableError> {
        let mut records = self.database.scan(&CONTAINERS, [])?.starting_at(number_key(first.0)).values();
        let mut ids = Vec::new();
        for record in records.by_ref().take(limit) {
            let record = record?;
            ids.extend((record.state() != ContainerState::Deleted).then_some(record.id()));
        }
        let next = records.next().transpose()?.map(|record| record.id());
        ids.extend(self.parts.datanodes.lock_roster().reported_between(first, next));
        ids.sort_unstable();
        ids.dedup();
        Ok(Page { ids, next })
    }

    fn is_busy(&self, id: ContainerId) -> bool {
        self.parts.reconciler.is_running(id)
    }

    fn examine(&mut self, id: ContainerId) -> Result<Examination, TableError> {
        Ok(match self.database.get(&CONTAINERS, number_key(id.0))? {
            Some(record) => {
                self.parts.inspector.with_situation(self.database, &self.fleet, &record, Examination::of)?
            }
            None => {
                let decision = Decision { steps: Vec::from_iter(self.step_without_record(id)?), ..Decision::default() };
                Examination { decision, ..Examination::default() }
            }
        })
    }

    fn has_room_for_a_job(&self) -> bool {
        self.jobs.tasks.len() < MAX_JOBS
    }

    fn try_start(&mut self, id: ContainerId, record: Option<&ContainerRow>, step: &Step) -> Result<bool, TableError> {
        let Some(container) = record else {
            self.start_without_record(id, step.clone());
            return Ok(true);
        };
        let load = |node| self.jobs.load.get(&node).copied().unwrap_or(0);
        let mut target = None;
        let nodes = match step {
            Step::Copy => {
                let pick = |situation: &Situation<'_>| {
                    situation.copy_target(load, HEAVY_JOBS_PER_NODE).map(|(node, index)| (node.id(), index))
                };
                target = self.parts.inspector.with_situation(self.database, &self.fleet, container, pick)?;
                let Some((node, _)) = target else { return Ok(false) };
                vec![node]
            }
            Step::Reconcile => {
                self.parts.datanodes.holders(&self.fleet, id).iter().map(|holder| holder.node.id()).collect()
            }
            Step::Trim { kept, .. } => vec![*kept],
            _ => Vec::new(),
        };
        if nodes.iter().any(|node| load(*node) >= HEAVY_JOBS_PER_NODE) {
            return Ok(false);
        }
        let parts = self.parts.clone();
        let job = Job { container: container.clone(), fleet: self.fleet.clone(), step: step.clone(), target };
        self.jobs.spawn(id, step.clone(), nodes, async move { parts.runner.perform(job).await });
        Ok(true)
    }
}
