//! The replication manager's decisions: a pure function from one container's state to what should be done about it.

mod copies;
mod deletion;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use deletion::plan_block_deletion;
use ozone_core::ids::NodeId;
use ozone_core::version::Version;
use ozone_proto::{ContainerRecord, ContainerState, Duty, FailureCause, ReplicaState};

use crate::containers::layout::may_have_missed;
use crate::containers::rebuild::may_have_written;
use crate::decommission::stop_check::stays_readable;
use crate::fleet::{Fleet, Holder, covered, has_lost_a_stripe};

/// A container that opened short of replicas or zones is closed to gain them, but not so soon that a node which only
/// SCM can reach would have containers opened and closed without end.
const SHORT_OPEN_FOR_MS: u64 = 5000;
/// Replicas are compared only once they are sealed, so none stays open for longer. Nor does an empty
/// erasure-coded one, which would keep the cluster from shrinking.
const MAX_OPEN_FOR_MS: u64 = 24 * 3_600_000;

pub struct Situation<'a> {
    pub container: &'a ContainerRecord,
    pub holders: &'a [Holder<'a>],
    pub fleet: &'a Fleet,
    pub now_ms: u64,
    pub apparent: Version,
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
    /// Erases the replica on each node, if it still has the root that was found to hold only deleted blocks.
    DeleteReplicas(BTreeMap<NodeId, Vec<u8>>),
    /// Takes a deleted container back, because this node has a replica with blocks that may be alive.
    Revive(NodeId),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Diagnosis {
    pub missing: bool,
    pub under_replicated: bool,
    /// The nodes that stay lack a copy, or an index that can be made.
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
    /// How many undamaged replicas within reach it would take to lose it. The fewer, the sooner the container gets its turn.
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
        ContainerState::Deleting | ContainerState::Deleted => steps.extend(situation.finish_deleting()),
        ContainerState::Closing | ContainerState::QuasiClosed | ContainerState::Closed => {
            match (state == ContainerState::Closed).then(|| situation.start_deleting()).flatten() {
                Some(step) => steps.push(step),
                None => steps.extend(situation.settle_state().into_iter().chain(situation.heal(diagnosis))),
            }
        }
    }
    let safe = covered(situation.reachable().filter(|holder| holder.is_sound() || holder.is_open()));
    Decision { diagnosis, steps, safe_copies: (safe + 1).saturating_sub(situation.container.code().data()) }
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

    pub fn bytes(&self) -> u64 {
        self.holders.iter().map(|holder| holder.report.live_bytes).max().unwrap_or(0)
    }

    fn diagnose(&self) -> Diagnosis {
        if self.container.state() >= ContainerState::Deleting {
            return Diagnosis::default();
        }
        let (copies, factor, missing) = (self.copies(), self.factor(), self.is_missing());
        Diagnosis {
            missing,
            under_replicated: !missing && copies::covered(&self.all_copies()) < factor,
            needs_copy: self.lacking_index().is_some(),
            fragile: factor > 1 && self.is_fragile(),
            over_replicated: copies.len() > copies::covered(&copies).min(factor),
            mis_replicated: self.is_narrow(&copies) && self.copy_targets().next().is_some(),
            diverged: self.differ(Holder::matches) && !has_lost_a_stripe(self.container.code(), self.holders),
            damaged: self
                .holders
                .iter()
                .any(|holder| holder.counts() && holder.report.state() == ReplicaState::Unhealthy),
            has_deletions: self.has_deletions,
        }
    }

    fn is_fragile(&self) -> bool {
        let closed = self.reachable().filter(|holder| holder.report.state() == ReplicaState::Closed);
        covered(closed) <= self.container.code().data()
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
            || (open_for >= MAX_OPEN_FOR_MS && (self.bytes() > 0 || self.container.code().is_coded()))
    }

    /// Any N - W + 1 of the N writers include one of the W that acknowledged each chunk. If that many are sealed and
    /// agree, each of them has its part of every acknowledged chunk, and no further chunk can be acknowledged.
    fn covering_root(&self) -> Option<&'a Vec<u8>> {
        let needed = may_have_missed(self.container) + 1;
        let writers = self.holders.iter().filter(|holder| holder.wrote(self.container) && holder.is_sound());
        let roots = writers.map(|holder| &holder.report.checksum);
        roots.clone().find(|root| roots.clone().filter(|other| other == root).count() >= needed)
    }

    /// The root of all that is left, if too many writers have lost their replicas for a covering root ever to be found.
    /// A dead writer is waited for, as it may come back.
    fn remaining_root(&self) -> Option<&'a Vec<u8>> {
        let left = self.holders.iter().filter(|holder| holder.wrote(self.container)).count();
        let is_awaited = self.fleet.nodes().any(|node| !node.reported && may_have_written(self.container, node));
        let first = self.holders.first()?;
        let agree = self.holders.iter().all(|holder| holder.is_sound() && holder.matches(first));
        (left <= may_have_missed(self.container) && !is_awaited && agree).then_some(&first.report.checksum)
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
        match self.covering_root().or_else(|| self.remaining_root()) {
            Some(root) => Some(Step::Advance(ContainerState::Closed, root.clone())),
            None if state == ContainerState::Closing && self.holders.iter().any(Holder::is_sealed) => {
                Some(Step::Advance(ContainerState::QuasiClosed, Vec::new()))
            }
            None => None,
        }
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
}
