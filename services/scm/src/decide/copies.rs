//! Which replicas a container has and lacks, where another should go, and which one is surplus.

use std::cmp::Reverse;

use ozone_core::ids::NodeId;
use ozone_proto::{FailureCause, NodeHealth, ReplicaState, coverage};

use super::{Situation, Step};
use crate::containers::layout::Layout;
use crate::fleet::spread::Crowding;
use crate::fleet::{Datanode, Holder, can_give};
use crate::placement::{self, MIN_CONTAINER_BYTES};

/// A node that is taken to hold a whole copy, or an index.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    node: &'a Datanode,
    index: u32,
}

pub fn covered(copies: &[Held<'_>]) -> usize {
    coverage(copies.iter().map(|held| held.index))
}

fn nodes<'a>(copies: &[Held<'a>]) -> impl Iterator<Item = &'a Datanode> + Clone {
    copies.iter().map(|held| held.node)
}

/// The copy that would be less crowded on `target` than where it is, and of those the most crowded.
fn mover<'a>(copies: &[Held<'a>], target: &Datanode) -> Option<Held<'a>> {
    let crowding = |node, held: &Held<'a>| Crowding::at(node, nodes(copies).filter(|it| it.id() != held.node.id()));
    let gaining = copies.iter().filter(|held| crowding(target, held) < crowding(held.node, held));
    gaining.max_by_key(|held| (crowding(held.node, held), Reverse(crowding(target, held)))).copied()
}

impl<'a> Situation<'a> {
    /// The copies that count towards the replication factor.
    pub(super) fn copies(&self) -> Vec<Held<'a>> {
        self.all_copies().into_iter().filter(|held| !held.node.is_leaving()).collect()
    }

    /// The copies, with those on leaving nodes. Leaves out a replica that cannot be repaired where it is.
    pub(super) fn all_copies(&self) -> Vec<Held<'a>> {
        let stuck = |holder: &Holder<'a>| {
            let alone = !holder.is_sound() || self.sealed().filter(|other| other.matches(holder)).count() == 1;
            matches!(holder.report.failure_cause(), FailureCause::NoSpace | FailureCause::UnreadableRecords) && alone
        };
        let known = self.holders.iter().filter(|holder| holder.counts() && !stuck(holder));
        known.map(|holder| Held { node: holder.node, index: holder.report.index }).chain(self.unreported()).collect()
    }

    /// After an SCM restart, a writer that is briefly away has not said what it holds.
    fn unreported(&self) -> impl Iterator<Item = Held<'a>> {
        let writers = self.container.writers.iter().enumerate().filter_map(|(number, id)| {
            let index = self.container.indexes.get(number).copied().unwrap_or(0);
            Some(Held { node: self.fleet.get(NodeId(*id))?, index })
        });
        writers.filter(|Held { node, .. }| node.health == NodeHealth::Stale && !node.reported && !self.is_on(node))
    }

    pub fn is_missing(&self) -> bool {
        let known = self.holders.iter().filter(|holder| holder.counts()).map(|holder| holder.report.index);
        coverage(known.chain(self.unreported().map(|held| held.index))) < self.container.code().data()
    }

    pub(super) fn all_present(&self) -> bool {
        self.all_copies().iter().all(|held| held.node.health == NodeHealth::Healthy)
    }

    pub(super) fn is_on(&self, node: &Datanode) -> bool {
        self.holders.iter().any(|holder| holder.node.id() == node.id())
    }

    /// What the next replica should hold, if the nodes that stay lack one. A lost index comes before one that leaves.
    pub(super) fn lacking_index(&self) -> Option<u32> {
        let (code, copies) = (self.container.code(), self.copies());
        if covered(&copies) >= self.factor() {
            return None;
        } else if !code.is_coded() {
            return (!self.is_missing()).then_some(0);
        }
        let (all, has) =
            (self.all_copies(), |copies: &[Held<'_>], index| copies.iter().any(|held| held.index == index));
        let lacking = Layout::new(code, 0).indexes().filter(|index| !has(&copies, *index));
        lacking.filter(|index| can_give(code, *index, self.sealed())).min_by_key(|index| has(&all, *index))
    }

    pub(super) fn is_narrow(&self, copies: &[Held<'_>]) -> bool {
        let is_crowded = |least| Crowding::of(nodes(copies)) > least;
        [copies.len(), covered(copies)] == [self.factor(); 2]
            && self.fleet.least_crowding(self.factor()).is_some_and(is_crowded)
    }

    /// The nodes that could take a copy, and where more copies are not needed, would widen the spread.
    pub fn copy_targets(&self) -> impl Iterator<Item = &'a Datanode> {
        let (copies, bytes) = (self.copies(), self.bytes().max(MIN_CONTAINER_BYTES));
        let is_short = covered(&copies) < self.factor();
        let has_room = move |node: &Datanode| node.uncommitted_room() >= bytes;
        let free = self.fleet.nodes().filter(move |node| node.is_available() && !self.is_on(node) && has_room(node));
        free.filter(move |node| is_short || mover(&copies, node).is_some())
    }

    /// Where the next replica goes, and its index.
    pub fn copy_target(&self, busy: impl Fn(NodeId) -> usize, busy_limit: usize) -> Option<(&'a Datanode, u32)> {
        let copies = self.copies();
        let target = placement::pick(self.copy_targets(), &Vec::from_iter(nodes(&copies)), &busy)?;
        let index = self.lacking_index().or_else(|| mover(&copies, target).map(|held| held.index))?;
        // A busy node that gives the best spread is waited for: a copy elsewhere would have to be moved again.
        (busy(target.id()) < busy_limit).then_some((target, index))
    }

    /// Only a replica that equals a full set of others, or another of its index, is surplus. One that differs may hold
    /// a chunk that they lack.
    pub(super) fn trim(&self) -> Option<Step> {
        let needed = if self.container.code().is_coded() { 1 } else { self.factor() };
        let is_closed = |holder: &Holder<'_>| holder.report.state() == ReplicaState::Closed;
        // A container that has lost a stripe may never close, and its twins may be on the only nodes for a lost index.
        let lacks_a_node =
            self.container.code().is_coded() && self.lacking_index().is_some() && self.copy_targets().next().is_none();
        let candidates = self
            .sealed()
            .filter(|holder| (is_closed(holder) || (lacks_a_node && holder.is_sound())) && !holder.node.is_leaving());
        let equal_to = |one: &'a Holder<'a>| {
            candidates.clone().filter(move |other| other.report.index == one.report.index && other.matches(one))
        };
        let mut equals = candidates.clone().map(equal_to).find(|group| group.clone().count() > needed)?;
        let copies = self.copies();
        let rank = |holder: &&Holder<'_>| {
            let vouches = is_closed(holder) || holder.wrote(self.container);
            (!vouches, Crowding::at(holder.node, nodes(&copies)), Reverse(holder.node.room()))
        };
        let surplus = equals.clone().max_by_key(rank)?.node.id();
        Some(Step::Trim { surplus, witness: equals.find(|holder| holder.node.id() != surplus)?.node.id() })
    }
}
