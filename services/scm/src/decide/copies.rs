//! Which replicas a container has and lacks, where another should go, and which one is surplus.

use std::cmp::Reverse;

use ozone_core::ids::NodeId;
use ozone_proto::{FailureCause, NodeHealth, ReplicaState, coverage};

use super::{Situation, Step};
use crate::containers::layout::Layout;
use crate::fleet::SpreadCost;
use crate::fleet::{Datanode, Holder, can_make_replica};
use crate::placement::{self, MIN_CONTAINER_BYTES};
use crate::state::ContainerIds;

/// A whole copy or an index that a node is known or assumed to hold.
#[derive(Clone, Copy)]
pub struct PlacedReplica<'a> {
    node: &'a Datanode,
    index: u32,
}

pub fn count_distinct(copies: &[PlacedReplica<'_>]) -> usize {
    coverage(copies.iter().map(|held| held.index))
}

fn nodes<'a>(copies: &[PlacedReplica<'a>]) -> impl Iterator<Item = &'a Datanode> + Clone {
    copies.iter().map(|held| held.node)
}

/// Chooses the replica to move to `target`: the worst placed one among those whose move would improve the spread.
fn replica_to_move<'a>(copies: &[PlacedReplica<'a>], target: &Datanode) -> Option<PlacedReplica<'a>> {
    let cost =
        |node, held: &PlacedReplica<'a>| SpreadCost::at(node, nodes(copies).filter(|it| it.id() != held.node.id()));
    let improvable = copies.iter().filter(|held| cost(target, held) < cost(held.node, held));
    improvable.max_by_key(|held| (cost(held.node, held), Reverse(cost(target, held)))).copied()
}

impl<'a> Situation<'a> {
    /// The copies that count towards the replication factor.
    pub(super) fn copies(&self) -> Vec<PlacedReplica<'a>> {
        self.all_copies().into_iter().filter(|held| !held.node.is_leaving()).collect()
    }

    /// The copies, including those on leaving nodes. A replica that cannot be repaired where it is does not count.
    pub(super) fn all_copies(&self) -> Vec<PlacedReplica<'a>> {
        let stuck = |holder: &Holder<'a>| {
            let alone = !holder.is_cleanly_sealed() || self.sealed().filter(|other| other.matches(holder)).count() == 1;
            matches!(holder.report.failure_cause(), FailureCause::NoSpace | FailureCause::UnreadableRecords) && alone
        };
        let known = self.holders.iter().filter(|holder| holder.is_counted() && !stuck(holder));
        known
            .map(|holder| PlacedReplica { node: holder.node, index: holder.report.index })
            .chain(self.unreported())
            .collect()
    }

    /// The replicas assumed to be on writers that have not reported. After SCM restarts, a writer that is briefly away
    /// has not said what it holds.
    fn unreported(&self) -> impl Iterator<Item = PlacedReplica<'a>> {
        let writers = self.container.writers().enumerate().filter_map(|(number, id)| {
            let index = self.container.indexes.get(number).copied().unwrap_or(0);
            Some(PlacedReplica { node: self.fleet.get(id)?, index })
        });
        writers.filter(|PlacedReplica { node, .. }| {
            node.health == NodeHealth::Stale && !node.reported && !self.has_replica_on(node)
        })
    }

    /// Whether too few replicas are left to read the container.
    pub fn is_missing(&self) -> bool {
        let known = self.holders.iter().filter(|holder| holder.is_counted()).map(|holder| holder.report.index);
        coverage(known.chain(self.unreported().map(|held| held.index))) < self.container.code().data()
    }

    pub(super) fn all_copies_reachable(&self) -> bool {
        self.all_copies().iter().all(|held| held.node.health == NodeHealth::Healthy)
    }

    pub(super) fn has_replica_on(&self, node: &Datanode) -> bool {
        self.holders.iter().any(|holder| holder.node.id() == node.id())
    }

    /// The erasure-coding index that the next replica should have (zero for a whole copy), if the nodes that stay lack
    /// one. An index that is lost is made before one that is still on a leaving node.
    pub(super) fn lacking_index(&self) -> Option<u32> {
        let code = self.container.code();
        let copies = self.copies();
        if count_distinct(&copies) >= self.factor() {
            return None;
        } else if !code.is_coded() {
            return (!self.is_missing()).then_some(0);
        }
        let all = self.all_copies();
        let has = |copies: &[PlacedReplica<'_>], index| copies.iter().any(|held| held.index == index);
        let lacking = Layout::new(code, 0).indexes().filter(|index| !has(&copies, *index));
        lacking.filter(|index| can_make_replica(code, *index, self.sealed())).min_by_key(|index| has(&all, *index))
    }

    /// Whether the container has exactly a full set of replicas, and the fleet would allow them a better spread.
    pub(super) fn is_poorly_spread(&self, copies: &[PlacedReplica<'_>]) -> bool {
        let costs_more_than = |least| SpreadCost::of(nodes(copies)) > least;
        [copies.len(), count_distinct(copies)] == [self.factor(); 2]
            && self.fleet.least_spread_cost(self.factor()).is_some_and(costs_more_than)
    }

    /// The nodes that could take a copy. If the container has enough replicas, only those that would improve the
    /// spread.
    pub fn copy_targets(&self) -> impl Iterator<Item = &'a Datanode> {
        let copies = self.copies();
        let bytes = self.bytes().max(MIN_CONTAINER_BYTES);
        let is_short = count_distinct(&copies) < self.factor();
        let has_room = move |node: &Datanode| node.uncommitted_room() >= bytes;
        let free =
            self.fleet.nodes().filter(move |node| node.is_available() && !self.has_replica_on(node) && has_room(node));
        free.filter(move |node| is_short || replica_to_move(&copies, node).is_some())
    }

    /// Where the next replica goes, and its index.
    pub fn copy_target(&self, busy: impl Fn(NodeId) -> usize, busy_limit: usize) -> Option<(&'a Datanode, u32)> {
        let copies = self.copies();
        let target = placement::pick(self.copy_targets(), &Vec::from_iter(nodes(&copies)), &busy)?;
        let index = self.lacking_index().or_else(|| replica_to_move(&copies, target).map(|held| held.index))?;
        // If the best node is busy, wait for it. A copy on another node would have to be moved again.
        (busy(target.id()) < busy_limit).then_some((target, index))
    }

    /// The step that removes a surplus replica, if there is one. A whole copy is surplus only if a full set of other
    /// copies is identical to it, and an index only if it has an identical duplicate. A replica that differs is kept,
    /// because it may hold a chunk that the others lack. The source of a move goes first.
    pub(super) fn trim(&self) -> Option<Step> {
        self.trim_preferring(self.moving.map(|moving| NodeId(moving.from)))
    }

    /// Whether the replica on `node`, which an earlier decision chose to remove, is still surplus. Free space is
    /// ignored this time, because it changes constantly and could shift the choice to another node.
    pub fn is_still_surplus(&self, node: NodeId) -> bool {
        matches!(self.trim_preferring(Some(node)), Some(Step::Trim { surplus, .. }) if surplus == node)
    }

    fn trim_preferring(&self, preferred: Option<NodeId>) -> Option<Step> {
        let needed = if self.container.code().is_coded() { 1 } else { self.factor() };
        let is_closed = |holder: &Holder<'_>| holder.report.state() == ReplicaState::Closed;
        // A container that has lost a stripe may never close, and its duplicate indexes may occupy the only nodes that
        // could take a lost index. In that case a duplicate is trimmed even though it is not closed.
        let lacks_a_node =
            self.container.code().is_coded() && self.lacking_index().is_some() && self.copy_targets().next().is_none();
        let candidates = self.sealed().filter(|holder| {
            (is_closed(holder) || (lacks_a_node && holder.is_cleanly_sealed())) && !holder.node.is_leaving()
        });
        let equal_to = |one: &'a Holder<'a>| {
            candidates.clone().filter(move |other| other.report.index == one.report.index && other.matches(one))
        };
        let equals = candidates.clone().map(equal_to).find(|group| group.clone().count() > needed)?;
        let copies = self.copies();
        let rank = |holder: &&Holder<'_>| {
            let is_authoritative = is_closed(holder) || holder.is_writer_of(self.container);
            let is_preferred = preferred == Some(holder.node.id());
            (!is_authoritative, SpreadCost::at(holder.node, nodes(&copies)), is_preferred, Reverse(holder.node.room()))
        };
        let surplus = equals.clone().max_by_key(rank)?.node.id();
        // In a move, the replica to scan is the new one, because it takes the place of the one that is removed.
        let is_new = |node: &NodeId| self.moving.is_some_and(|moving| moving.to == node.0);
        let others = equals.map(|holder| holder.node.id()).filter(|node| *node != surplus);
        Some(Step::Trim { surplus, kept: others.min_by_key(|node| !is_new(node))? })
    }
}
