//! What the last examination of each container has found. The counts and the queues change with each finding, so that
//! reading them needs no look at every container.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ozone_core::ids::{ContainerId, NodeId};
use ozone_proto::{ContainerCounts, ErasureCode};

use crate::decide::Diagnosis;

/// A container's redundancy and its id. The most endangered container has the lowest rank.
pub type Rank = (usize, ContainerId);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Repair {
    Copy,
    Reconciliation,
}

/// Where a container waits until one of its due steps can start. If it has several, it is in the first queue that fits.
///
/// Only the head of each queue is retried. The heavy jobs need different datanodes to be idle, so each kind has its own
/// queue, and a backlog of one kind does not hold up the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    /// These steps need only a place among the running jobs.
    LightJobs,
    Reconciliations,
    Trims,
    Copies,
}

impl Queue {
    pub const ALL: [Self; 4] = [Self::LightJobs, Self::Reconciliations, Self::Trims, Self::Copies];
}

/// The outcome of one examination. The default is that of a closed container that needs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Finding {
    pub diagnosis: Diagnosis,
    /// The repair that is running or due.
    pub repair: Option<Repair>,
    pub queue: Option<Queue>,
    /// The next decision may differ merely because time has passed, or because some other datanode can take a copy.
    pub is_watched: bool,
}

/// The findings of one term.
#[derive(Default)]
pub struct Findings {
    /// The findings other than the default, each with its container's redundancy.
    unusual: HashMap<ContainerId, (Finding, usize)>,
    /// How many of those have each diagnosis and repair.
    tally: HashMap<(Diagnosis, Option<Repair>), u64>,
    queued: BTreeSet<(Queue, Rank)>,
    watched: BTreeSet<Rank>,
    /// The containers that are not deleted, by their code.
    live: BTreeMap<ErasureCode, BTreeSet<ContainerId>>,
    /// For each datanode, the containers that it wrote and has no known replica of. Their decisions depend on that
    /// node, and the roster does not list them under it.
    written_by: HashMap<NodeId, BTreeSet<ContainerId>>,
}

impl Findings {
    pub fn of(&self, id: ContainerId) -> Finding {
        self.unusual.get(&id).map_or_else(Finding::default, |(finding, _)| *finding)
    }

    pub fn record(&mut self, id: ContainerId, finding: Finding, redundancy: usize) {
        if let Some((earlier, redundancy)) = self.unusual.remove(&id) {
            self.tally.entry((earlier.diagnosis, earlier.repair)).and_modify(|count| *count -= 1);
            self.watched.remove(&(redundancy, id));
            if let Some(queue) = earlier.queue {
                self.queued.remove(&(queue, (redundancy, id)));
            }
        }
        if finding != Finding::default() {
            self.unusual.insert(id, (finding, redundancy));
            *self.tally.entry((finding.diagnosis, finding.repair)).or_default() += 1;
            self.watched.extend(finding.is_watched.then_some((redundancy, id)));
            self.queued.extend(finding.queue.map(|queue| (queue, (redundancy, id))));
        }
    }

    /// Takes a container out of its queue, because a job for it has started.
    pub fn dequeue(&mut self, (redundancy, id): Rank) {
        self.record(id, Finding { queue: None, ..self.of(id) }, redundancy);
    }

    /// Counts a container under its code, or under none if it is deleted.
    pub fn set_live(&mut self, id: ContainerId, code: Option<ErasureCode>) {
        if code.is_none_or(|code| self.live.entry(code).or_default().insert(id)) {
            for (_, ids) in self.live.iter_mut().filter(|(other, _)| Some(**other) != code) {
                ids.remove(&id);
            }
        }
    }

    pub fn set_writer_without_replica(&mut self, id: ContainerId, writer: NodeId, is_without: bool) {
        if is_without {
            self.written_by.entry(writer).or_default().insert(id);
        } else if let Some(ids) = self.written_by.get_mut(&writer) {
            ids.remove(&id);
        }
    }

    /// The containers that this datanode wrote, and has no known replica of.
    pub fn written_by(&self, node: NodeId) -> impl Iterator<Item = ContainerId> {
        self.written_by.get(&node).into_iter().flatten().copied()
    }

    /// The containers in a queue, the most endangered first.
    pub fn queued(&self, queue: Queue) -> impl Iterator<Item = ContainerId> {
        let from_its_start = self.queued.range((queue, (0, ContainerId(0)))..);
        from_its_start.take_while(move |(other, _)| *other == queue).map(|(_, (_, id))| *id)
    }

    /// The watched containers from this rank on.
    pub fn watched_from(&self, first: Rank) -> impl Iterator<Item = Rank> {
        self.watched.range(first..).copied()
    }

    pub fn count_repairs(&self, repair: Repair) -> usize {
        self.tally.iter().filter(|((_, other), _)| *other == Some(repair)).map(|(_, count)| *count as usize).sum()
    }

    pub fn counts(&self) -> ContainerCounts {
        let with = |fault: fn(&Diagnosis) -> bool| {
            self.tally.iter().filter(|((diagnosis, _), _)| fault(diagnosis)).map(|(_, count)| count).sum()
        };
        let widest = self.live.iter().rfind(|(_, ids)| !ids.is_empty());
        ContainerCounts {
            widest_code: widest.map_or(ErasureCode::None, |(code, _)| *code).into(),
            total: self.live.values().map(|ids| ids.len() as u64).sum(),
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
