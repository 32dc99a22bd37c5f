//! The replication manager's decisions: a pure function from one container's state to what should be done about it.

#[cfg(test)]
mod tests;

use ozone_core::ids::NodeId;
use ozone_proto::{ContainerRecord, ContainerState, Duty, FailureCause, NodeHealth, ReplicaState};

use crate::fleet::{Datanode, Fleet, Holder, spread};
use crate::placement::{self, MIN_CONTAINER_BYTES};
use crate::stopping::stays_readable;

/// A container that opened short of replicas or zones is closed to gain them, but not so soon that a node which only
/// SCM can reach would have containers opened and closed without end.
const SHORT_OPEN_FOR_MS: u64 = 5000;
/// Replicas are compared only once they are sealed, so none stays open for longer.
const MAX_OPEN_FOR_MS: u64 = 24 * 3_600_000;

pub struct Situation<'a> {
    pub container: &'a ContainerRecord,
    pub holders: &'a [Holder<'a>],
    pub fleet: &'a Fleet,
    pub now_ms: u64,
    pub auto_reconcile: bool,
    pub has_deletions: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Advance(ContainerState, Vec<u8>),
    Seal(Vec<NodeId>),
    /// Tells the replicas with this root that they are CLOSED.
    Close(Vec<NodeId>, Vec<u8>),
    Copy,
    Reconcile,
    DeleteBlocks,
    /// Removes a surplus replica, once a scan has shown that one which stays is whole.
    Trim {
        surplus: NodeId,
        witness: NodeId,
    },
    DeleteReplicas(Vec<NodeId>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Diagnosis {
    pub missing: bool,
    pub under_replicated: bool,
    /// Too few of its copies are on nodes that stay.
    pub needs_copy: bool,
    pub fragile: bool,
    pub over_replicated: bool,
    pub mis_replicated: bool,
    pub diverged: bool,
    pub damaged: bool,
    pub has_deletions: bool,
}

#[derive(Debug, Default)]
pub struct Decision {
    pub diagnosis: Diagnosis,
    /// The most pressing first. A later one may be taken while an earlier one has to wait.
    pub steps: Vec<Step>,
    /// Undamaged copies within reach. The fewer, the sooner the container gets its turn.
    pub safe_copies: usize,
}

pub fn decide(situation: &Situation<'_>) -> Decision {
    let mut steps = Vec::new();
    let (state, diagnosis) = (situation.container.state(), situation.diagnose());
    if state != ContainerState::Open {
        steps.extend(some_of(situation.reachable().filter(|holder| holder.is_open())).map(Step::Seal));
    }
    match state {
        ContainerState::Open | ContainerState::Unspecified => {
            steps.extend(situation.must_close().then(|| Step::Advance(ContainerState::Closing, Vec::new())));
            steps.extend(situation.delete_blocks());
        }
        ContainerState::Deleting | ContainerState::Deleted => {
            steps.extend(some_of(situation.sealed()).map(Step::DeleteReplicas));
            if state == ContainerState::Deleting && !situation.holders.iter().any(Holder::counts) {
                steps.push(Step::Advance(ContainerState::Deleted, Vec::new()));
            }
        }
        ContainerState::Closed if situation.is_empty() => {
            steps.push(Step::Advance(ContainerState::Deleting, Vec::new()))
        }
        ContainerState::Closing | ContainerState::QuasiClosed | ContainerState::Closed => {
            steps.extend(situation.settle_state());
            steps.extend(situation.heal(diagnosis));
        }
    }
    let safe_copies = situation.reachable().filter(|holder| holder.is_sound() || holder.is_open()).count();
    Decision { diagnosis, steps, safe_copies }
}

fn some_of<'a>(holders: impl Iterator<Item = &'a Holder<'a>>) -> Option<Vec<NodeId>> {
    Some(holders.map(|holder| holder.node.id()).collect::<Vec<_>>()).filter(|nodes| !nodes.is_empty())
}

impl<'a> Situation<'a> {
    fn factor(&self) -> usize {
        self.container.replication_factor as usize
    }

    fn reachable(&self) -> impl Iterator<Item = &'a Holder<'a>> + Clone + use<'a> {
        self.holders.iter().filter(|holder| holder.is_reachable())
    }

    fn sealed(&self) -> impl Iterator<Item = &'a Holder<'a>> + Clone + use<'a> {
        self.reachable().filter(|holder| holder.is_sealed())
    }

    fn differ(&self, same: impl Fn(&Holder<'a>, &Holder<'a>) -> bool) -> bool {
        self.sealed().zip(self.sealed().skip(1)).any(|(one, next)| !same(one, next))
    }

    /// The copies that count towards the replication factor.
    fn copies(&self) -> Vec<&'a Datanode> {
        self.all_copies().into_iter().filter(|node| !node.is_leaving()).collect()
    }

    /// The nodes that are taken to hold a copy. A replica that cannot be repaired where it is is not one.
    fn all_copies(&self) -> Vec<&'a Datanode> {
        let stuck = |holder: &Holder<'a>| {
            let alone = !holder.is_sound() || self.sealed().filter(|other| other.matches(holder)).count() == 1;
            matches!(holder.report.failure_cause(), FailureCause::NoSpace | FailureCause::UnreadableRecords) && alone
        };
        let known = self.holders.iter().filter(|holder| holder.counts() && !stuck(holder)).map(|holder| holder.node);
        // After an SCM restart, a writer that is briefly away has not said what it holds.
        let writers = self.container.writers.iter().filter_map(|id| self.fleet.get(NodeId(*id)));
        let silent = writers.filter(|node| node.health == NodeHealth::Stale && !node.reported && !self.is_on(node));
        known.chain(silent).collect()
    }

    fn all_present(&self) -> bool {
        self.all_copies().iter().all(|node| node.health == NodeHealth::Healthy)
    }

    fn is_on(&self, node: &Datanode) -> bool {
        self.holders.iter().any(|holder| holder.node.id() == node.id())
    }

    /// The nodes that could take a copy, and where more copies are not needed, would widen the spread.
    pub fn copy_targets(&self) -> impl Iterator<Item = &'a Datanode> {
        let (copies, bytes) = (self.copies(), self.bytes().max(MIN_CONTAINER_BYTES));
        let (factor, now) = (self.factor(), spread(copies.iter().copied(), self.factor()));
        let free = self
            .fleet
            .nodes()
            .filter(move |node| node.is_available() && !self.is_on(node) && node.uncommitted_room() >= bytes);
        free.filter(move |node| copies.len() < factor || spread(copies.iter().copied().chain([*node]), factor) > now)
    }

    pub fn copy_target(&self, busy: impl Fn(NodeId) -> usize, busy_limit: usize) -> Option<&'a Datanode> {
        // A busy node that gives the best spread is waited for: a copy elsewhere would have to be moved again.
        placement::pick(self.copy_targets(), &self.copies(), &busy).filter(|node| busy(node.id()) < busy_limit)
    }

    pub fn bytes(&self) -> u64 {
        self.holders.iter().map(|holder| holder.report.live_bytes).max().unwrap_or(0)
    }

    fn diagnose(&self) -> Diagnosis {
        if self.container.state() >= ContainerState::Deleting {
            return Diagnosis::default();
        }
        let (copies, factor) = (self.copies(), self.factor());
        let count = self.all_copies().len();
        let missing = count == 0 && !self.holders.iter().any(Holder::counts);
        Diagnosis {
            missing,
            under_replicated: !missing && count < factor,
            needs_copy: !missing && copies.len() < factor,
            fragile: factor > 1 && self.is_fragile(),
            over_replicated: copies.len() > factor,
            mis_replicated: self.is_narrow(&copies) && self.copy_targets().next().is_some(),
            diverged: self.differ(Holder::matches),
            damaged: self
                .holders
                .iter()
                .any(|holder| holder.counts() && holder.report.state() == ReplicaState::Unhealthy),
            has_deletions: self.has_deletions,
        }
    }

    fn is_narrow(&self, copies: &[&Datanode]) -> bool {
        let factor = self.factor();
        copies.len() == factor && spread(copies.iter().copied(), factor) < self.fleet.widest_spread(factor)
    }

    fn is_fragile(&self) -> bool {
        self.reachable().filter(|holder| holder.report.state() == ReplicaState::Closed).count() < 2
            && self.reachable().any(|holder| !stays_readable(self.container, self.holders, &[holder.node.id()]))
    }

    fn must_close(&self) -> bool {
        let open = self.reachable().filter(|holder| holder.report.state() == ReplicaState::Open);
        let taking_writes = open.filter(|holder| !holder.node.is_leaving()).count();
        let open_for = self.now_ms.abs_diff(self.container.created_at_ms);
        let short = self.container.writers.len() < self.factor();
        // A node in maintenance would not get the next container either.
        let can_improve = || match short {
            true => self.copy_targets().next().is_some(),
            false => self.is_narrow(&self.copies()) && self.copy_targets().any(|it| it.duty.duty() == Duty::InService),
        };
        taking_writes < self.container.writers.len()
            || (open_for >= SHORT_OPEN_FOR_MS && can_improve())
            || (open_for >= MAX_OPEN_FOR_MS && self.bytes() > 0)
    }

    /// Any N - W + 1 of the N writers include one of the W that acknowledged each chunk. If that many are sealed and
    /// agree, each of them has every acknowledged chunk, and no further chunk can be acknowledged.
    ///
    /// A writer that is known to have lost its replica is not waited for. A dead one is, as it may come back.
    fn covering_root(&self) -> Option<&'a Vec<u8>> {
        let needed = (self.container.writers.len() + 1).saturating_sub(self.container.write_quorum as usize);
        let writers = self.holders.iter().filter(|holder| holder.report.took_writes);
        let mut registered = self.container.writers.iter().filter_map(|id| self.fleet.get(NodeId(*id)));
        if writers.clone().count() < needed && registered.all(|node| node.reported) {
            let first = self.holders.first()?;
            return self
                .holders
                .iter()
                .all(|holder| holder.is_sound() && holder.matches(first))
                .then_some(&first.report.checksum);
        }
        let roots = writers.filter(|holder| holder.is_sound()).map(|holder| &holder.report.checksum);
        roots.clone().find(|root| roots.clone().filter(|other| other == root).count() >= needed)
    }

    fn settle_state(&self) -> Option<Step> {
        let state = self.container.state();
        if state == ContainerState::Closed {
            // Records are only ever added, so a CLOSED replica covers every acknowledged chunk whatever its root is now.
            let closed = self.holders.iter().filter(|holder| holder.report.state() == ReplicaState::Closed);
            let mut covering = closed
                .map(|holder| &holder.report.checksum)
                .chain([&self.container.checksum])
                .chain(self.covering_root());
            let waiting = self.sealed().filter(|holder| holder.report.state() == ReplicaState::QuasiClosed);
            return covering.find_map(|root| {
                some_of(waiting.clone().filter(|holder| holder.report.checksum == *root))
                    .map(|nodes| Step::Close(nodes, root.clone()))
            });
        }
        match self.covering_root() {
            Some(root) => Some(Step::Advance(ContainerState::Closed, root.clone())),
            None if state == ContainerState::Closing && self.holders.iter().any(Holder::is_sealed) => {
                Some(Step::Advance(ContainerState::QuasiClosed, Vec::new()))
            }
            None => None,
        }
    }

    /// Takes the word of a CLOSED replica with the recorded root, or of two, and needs every known copy to concur.
    fn is_empty(&self) -> bool {
        let closed = self.sealed().filter(|holder| holder.report.state() == ReplicaState::Closed);
        let vouched = closed.clone().count() >= 2
            || closed.clone().any(|holder| holder.report.checksum == self.container.checksum);
        vouched
            && self.all_present()
            && self.reachable().all(|holder| holder.is_sound() && holder.report.live_blocks == 0)
    }

    fn delete_blocks(&self) -> Option<Step> {
        (self.has_deletions && self.reachable().any(Holder::counts)).then_some(Step::DeleteBlocks)
    }

    fn heal(&self, diagnosis: Diagnosis) -> Vec<Step> {
        if self.sealed().next().is_none() {
            return Vec::new();
        }
        let roots_differ = self.differ(|one, other| one.report.checksum == other.report.checksum);
        // Replicas that are damaged alike cannot help each other. One run records that, and there is no second.
        let untried = self
            .sealed()
            .any(|holder| holder.report.damaged_chunks > 0 && holder.report.failure_cause() == FailureCause::None);
        let needs_data = self.auto_reconcile && (roots_differ || untried);
        let needs_tombstones = self.auto_reconcile && diagnosis.diverged && !needs_data && !self.has_deletions;
        let copying = self.reachable().any(|holder| holder.report.state() == ReplicaState::Recovering);
        let can_copy = !copying && !self.reachable().any(Holder::is_open);
        [
            (can_copy && diagnosis.needs_copy && self.copy_targets().next().is_some()).then_some(Step::Copy),
            needs_data.then_some(Step::Reconcile),
            self.delete_blocks(),
            needs_tombstones.then_some(Step::Reconcile),
            (can_copy && self.all_present() && diagnosis.mis_replicated).then_some(Step::Copy),
            self.trim(),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    /// Only a replica that equals a full set of others is surplus. One that differs may hold a chunk that they lack.
    fn trim(&self) -> Option<Step> {
        let closed =
            self.sealed().filter(|holder| holder.report.state() == ReplicaState::Closed && !holder.node.is_leaving());
        let mut groups = closed
            .clone()
            .map(|one| closed.clone().filter(|other| other.matches(one)).map(|holder| holder.node).collect());
        let equals: Vec<&Datanode> = groups.find(|group: &Vec<_>| group.len() > self.factor())?;
        let others = |surplus: NodeId| equals.iter().copied().filter(move |node| node.id() != surplus);
        let surplus = equals
            .iter()
            .max_by_key(|node| (spread(others(node.id()), self.factor()), std::cmp::Reverse(node.room())))?
            .id();
        Some(Step::Trim { surplus, witness: others(surplus).next()?.id() })
    }
}
