//! The replication manager's decisions: a pure function from one container's state to what should be done about it.
//!
//! A replica's *root* is the root hash of its Merkle tree, which is the `checksum` in its report. A container's
//! *writers* are the datanodes that it was opened on.

mod copies;
mod deletion;
mod drain;
mod moves;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use deletion::plan_block_deletion;
pub use drain::{can_spare, drain_obstacle};
use ozone_core::ids::NodeId;
use ozone_core::version::Version;
use ozone_proto::{ContainerRow, ContainerState, Duty, FailureCause, MoveRow, ReplicaState};

use crate::containers::layout::max_writers_missing_chunk;
use crate::containers::readability::stays_readable;
use crate::containers::rebuild::may_have_written;
use crate::fleet::{Fleet, Holder, count_distinct, has_lost_a_stripe};

/// A container with too few replicas or zones is closed, so that it can be copied to more, only after it has been open
/// for this long. Without this delay, a node that only SCM can reach would make containers open and close endlessly.
const CLOSE_TO_IMPROVE_AFTER_MS: u64 = 5000;
/// A container with data is closed after this long, because replicas are compared only once they are sealed. So is an
/// empty erasure-coded container, which would otherwise keep the cluster from shrinking.
const MAX_OPEN_FOR_MS: u64 = 24 * 3_600_000;

/// Everything that a decision about one container depends on.
pub struct Situation<'a> {
    pub container: &'a ContainerRow,
    pub holders: &'a [Holder<'a>],
    pub fleet: &'a Fleet,
    /// The container's recorded move, if it has one.
    pub moving: Option<MoveRow>,
    pub now_ms: u64,
    pub apparent: Version,
    pub auto_reconcile: bool,
    pub has_deletions: bool,
}

/// One action that the replication manager can take on a container.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Moves the container's record to this state. The bytes are the root to record with CLOSED or DELETING.
    Advance(ContainerState, Vec<u8>),
    Seal(Vec<NodeId>),
    /// Tells the replicas with this root that they are CLOSED.
    Close(Vec<NodeId>, Vec<u8>),
    Copy,
    /// Copies the replica that the recorded move names to its target, at the balancer's rate.
    CopyForMove,
    /// Drops the record of a move that is done or has to be given up.
    EndMove,
    Reconcile,
    DeleteBlocks,
    /// Removes the replica on `surplus`, once a scan has shown that the equal replica on `kept` is whole.
    Trim {
        surplus: NodeId,
        kept: NodeId,
    },
    /// Erases replicas that hold only deleted blocks. Each node is paired with the root that its replica had when this
    /// was decided, and keeps the replica if the root has changed since.
    DeleteReplicas(BTreeMap<NodeId, Vec<u8>>),
    /// Restores a deleted container, because this node has a replica with blocks that may be live.
    Revive(NodeId),
}

/// What is wrong with a container, or pending for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Diagnosis {
    pub missing: bool,
    pub under_replicated: bool,
    /// A new replica is needed and can be made: the nodes that are not leaving lack a copy or an index.
    pub needs_copy: bool,
    /// Stopping one more of the container's datanodes could make it unreadable.
    pub fragile: bool,
    pub over_replicated: bool,
    /// The fleet allows a better spread. The container is `mis_replicated` if a node can also take the copy now.
    pub is_poorly_spread: bool,
    pub mis_replicated: bool,
    pub diverged: bool,
    pub damaged: bool,
    pub has_deletions: bool,
    pub is_moving: bool,
}

/// A container's diagnosis, and what to do about it.
#[derive(Debug, Default)]
pub struct Decision {
    pub diagnosis: Diagnosis,
    /// The steps, the most urgent first. A later one may be taken while an earlier one has to wait.
    pub steps: Vec<Step>,
    /// How many reachable, undamaged replicas would have to be lost to make the container unreadable. Containers with
    /// the fewest are handled first.
    pub redundancy: usize,
}

pub fn decide(situation: &Situation<'_>) -> Decision {
    let mut steps = Vec::new();
    let state = situation.container.state();
    let diagnosis = situation.diagnose();
    if state != ContainerState::Open {
        steps.extend(node_ids_if_any(situation.reachable().filter(|holder| holder.is_open())).map(Step::Seal));
    }
    match state {
        ContainerState::Open | ContainerState::Unspecified => {
            steps.extend(situation.must_close().then(|| Step::Advance(ContainerState::Closing, Vec::new())));
            steps.extend(situation.delete_blocks());
        }
        ContainerState::Deleting | ContainerState::Deleted => steps.extend(situation.finish_deleting()),
        ContainerState::Closing | ContainerState::QuasiClosed | ContainerState::Closed => {
            match (state == ContainerState::Closed).then(|| situation.start_deleting()).flatten() {
                Some(step) => steps.push(step),
                None => steps.extend(situation.closing_step().into_iter().chain(situation.heal(diagnosis))),
            }
        }
    }
    let safe = count_distinct(situation.reachable().filter(|holder| holder.is_cleanly_sealed() || holder.is_open()));
    Decision { diagnosis, steps, redundancy: (safe + 1).saturating_sub(situation.container.code().data()) }
}

fn node_ids_if_any<'a>(holders: impl Iterator<Item = &'a Holder<'a>>) -> Option<Vec<NodeId>> {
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

    fn roots_differ(&self) -> bool {
        self.differ(|one, other| one.report.checksum == other.report.checksum)
    }

    pub fn bytes(&self) -> u64 {
        self.holders.iter().map(|holder| holder.report.live_bytes).max().unwrap_or(0)
    }

    fn diagnose(&self) -> Diagnosis {
        if self.container.state() >= ContainerState::Deleting {
            return Diagnosis::default();
        }
        let copies = self.copies();
        let factor = self.factor();
        let missing = self.is_missing();
        let is_moving = self.moving.is_some();
        let is_poorly_spread = self.is_poorly_spread(&copies);
        // A lost stripe explains different roots, but not different tombstones under one root. The replicas may even have
        // deleted that stripe since they failed to repair it.
        let is_past_repair = self.roots_differ() && has_lost_a_stripe(self.container.code(), self.holders);
        Diagnosis {
            missing,
            under_replicated: !missing && copies::count_distinct(&self.all_copies()) < factor,
            needs_copy: self.lacking_index().is_some(),
            fragile: factor > 1 && self.one_loss_makes_unreadable(),
            over_replicated: copies.len() > copies::count_distinct(&copies).min(factor) + usize::from(is_moving),
            is_poorly_spread,
            mis_replicated: is_poorly_spread && self.copy_targets().next().is_some(),
            diverged: self.differ(Holder::matches) && !is_past_repair,
            damaged: self
                .holders
                .iter()
                .any(|holder| holder.is_counted() && holder.report.state() == ReplicaState::Unhealthy),
            has_deletions: self.has_deletions,
            is_moving,
        }
    }

    fn one_loss_makes_unreadable(&self) -> bool {
        let closed = self.reachable().filter(|holder| holder.report.state() == ReplicaState::Closed);
        count_distinct(closed) <= self.container.code().data()
            && self.reachable().any(|holder| !stays_readable(self.container, self.holders, &[holder.node.id()]))
    }

    fn must_close(&self) -> bool {
        let open = self.reachable().filter(|holder| holder.report.state() == ReplicaState::Open);
        let taking_writes = open.filter(|holder| !holder.node.is_leaving()).count();
        let open_for = self.now_ms.abs_diff(self.container.created_at_ms);
        let is_short = self.container.writers.len() < self.factor();
        // Closing for a better spread is pointless if the better node is in maintenance, because the next container
        // would avoid that node too.
        let can_improve = || match is_short {
            true => self.copy_targets().next().is_some(),
            false => {
                self.is_poorly_spread(&self.copies()) && self.copy_targets().any(|it| it.duty.duty() == Duty::InService)
            }
        };
        taking_writes < self.container.writers.len()
            || (open_for >= CLOSE_TO_IMPROVE_AFTER_MS && can_improve())
            || (open_for >= MAX_OPEN_FOR_MS && (self.bytes() > 0 || self.container.code().is_coded()))
    }

    /// Finds a root whose replicas are proven to hold every acknowledged chunk. Each chunk was acknowledged by W of the
    /// N writers, so any N - W + 1 writers include one that has it. If that many are sealed with the same root, each of
    /// them has its part of every acknowledged chunk, and no further chunk can be acknowledged.
    fn covering_root(&self) -> Option<&'a Vec<u8>> {
        let needed = max_writers_missing_chunk(self.container) + 1;
        let writers =
            self.holders.iter().filter(|holder| holder.is_writer_of(self.container) && holder.is_cleanly_sealed());
        let roots = writers.map(|holder| &holder.report.checksum);
        roots.clone().find(|root| roots.clone().filter(|other| other == root).count() >= needed)
    }

    /// The fallback for when so many writers have lost their replicas that `covering_root` can never succeed: the root
    /// on which all remaining replicas agree. SCM waits for a dead writer first, because it may come back.
    fn remaining_root(&self) -> Option<&'a Vec<u8>> {
        let left = self.holders.iter().filter(|holder| holder.is_writer_of(self.container)).count();
        let is_awaited = self.fleet.nodes().any(|node| !node.reported && may_have_written(self.container, node));
        let first = self.holders.first()?;
        let agree = self.holders.iter().all(|holder| holder.is_cleanly_sealed() && holder.matches(first));
        (left <= max_writers_missing_chunk(self.container) && !is_awaited && agree).then_some(&first.report.checksum)
    }

    /// The step that moves the container, or its quasi-closed replicas, towards CLOSED.
    fn closing_step(&self) -> Option<Step> {
        let state = self.container.state();
        if state == ContainerState::Closed {
            // A replica only ever gains chunk records, so a CLOSED one covers every acknowledged chunk whatever its
            // root is now.
            let closed = self.holders.iter().filter(|holder| holder.report.state() == ReplicaState::Closed);
            let mut covering = closed
                .map(|holder| &holder.report.checksum)
                .chain([&self.container.checksum])
                .chain(self.covering_root());
            let waiting = self.sealed().filter(|holder| holder.report.state() == ReplicaState::QuasiClosed);
            return covering.find_map(|root| {
                node_ids_if_any(waiting.clone().filter(|holder| holder.report.checksum == *root))
                    .map(|nodes| Step::Close(nodes, root.clone()))
            });
        }
        match self.covering_root().or_else(|| self.remaining_root()) {
            Some(root) => Some(Step::Advance(ContainerState::Closed, root.clone())),
            None if state == ContainerState::Closing && self.holders.iter().any(Holder::is_sealed) => {
                Some(Step::Advance(ContainerState::QuasiClosed, Vec::new()))
            }
            None => None,
        }
    }

    fn delete_blocks(&self) -> Option<Step> {
        (self.has_deletions && self.reachable().any(Holder::is_counted)).then_some(Step::DeleteBlocks)
    }

    fn heal(&self, diagnosis: Diagnosis) -> Vec<Step> {
        if self.sealed().next().is_none() {
            return Vec::from_iter(self.move_step(diagnosis));
        }
        // Replicas with the same damage cannot repair each other, so reconciliation is tried only once. It records a
        // failure cause on the replica, which stops further attempts.
        let untried = self
            .sealed()
            .any(|holder| holder.report.damaged_chunks > 0 && holder.report.failure_cause() == FailureCause::None);
        let needs_data = self.auto_reconcile && (self.roots_differ() || untried);
        // The copy of a move may have missed a deletion. It gets the tombstones even if repairs are left to the admin.
        let passes_tombstones = self.auto_reconcile || (diagnosis.is_moving && !self.roots_differ());
        let needs_tombstones = passes_tombstones && diagnosis.diverged && !needs_data && !self.has_deletions;
        let copying = self.reachable().any(|holder| holder.report.state() == ReplicaState::Recovering);
        let can_copy = !copying && !self.reachable().any(Holder::is_open);
        [
            (can_copy && diagnosis.needs_copy && self.copy_targets().next().is_some()).then_some(Step::Copy),
            needs_data.then_some(Step::Reconcile),
            // A move comes before deletions, because a steady stream of those would otherwise hold it back for ever.
            self.move_step(diagnosis),
            self.delete_blocks(),
            needs_tombstones.then_some(Step::Reconcile),
            (can_copy && self.all_copies_reachable() && diagnosis.mis_replicated).then_some(Step::Copy),
            self.trim().filter(|_| !diagnosis.is_moving),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}
