//! Decides whether a replica may move to another datanode, and takes a recorded move through its steps: copy, compare
//! the roots, and only then remove the source.

use ozone_core::ids::NodeId;
use ozone_proto::{ContainerState, NodeHealth, ReplicaState};

use super::{Diagnosis, Situation, Step};
use crate::fleet::{Datanode, Holder, SpreadCost, count_distinct};

/// A move that is not copying is given up after this long, so that it cannot hold back other moves for ever.
const GIVE_UP_AFTER_MS: u64 = 24 * 3_600_000;

impl<'a> Situation<'a> {
    fn counted(&self) -> impl Iterator<Item = &'a Holder<'a>> + Clone + use<'a> {
        self.holders.iter().filter(|holder| holder.is_counted())
    }

    fn holder_on(&self, node: &Datanode) -> Option<&'a Holder<'a>> {
        self.holders.iter().find(|holder| holder.node.id() == node.id())
    }

    /// Whether the container is closed, and all of its replicas are closed and equal.
    pub fn is_ready_to_move(&self) -> bool {
        self.container.state() == ContainerState::Closed
            && self.reachable().all(|holder| holder.report.state() == ReplicaState::Closed)
            && !self.differ(Holder::matches)
    }

    /// Whether the replica on `from` may move to `to`. The container must have exactly a full set of replicas, all
    /// within reach, and no more of them may share a host, a rack or a zone afterwards.
    pub fn allows_move(&self, from: &Datanode, to: &Datanode) -> bool {
        let others = || self.counted().map(|holder| holder.node).filter(|node| node.id() != from.id());
        [self.counted().count(), count_distinct(self.counted()), others().count() + 1] == [self.factor(); 3]
            && self.counted().all(|holder| holder.is_reachable() && !holder.node.is_leaving())
            && to.is_available()
            && !self.has_replica_on(to)
            && SpreadCost::at(to, others()).is_nowhere_above(SpreadCost::at(from, others()))
    }

    /// The next step of the container's recorded move, if it has one and need not wait.
    pub(super) fn move_step(&self, diagnosis: Diagnosis) -> Option<Step> {
        let moving = self.moving?;
        let staying = |id| self.fleet.get(NodeId(id)).filter(|it| it.health != NodeHealth::Dead && !it.is_leaving());
        let (Some(from), Some(to)) = (staying(moving.from), staying(moving.to)) else { return Some(Step::EndMove) };
        let copy = self.holder_on(to);
        let is_copying = copy.is_some_and(|copy| copy.report.state() == ReplicaState::Recovering);
        let is_overdue = !is_copying && self.now_ms.abs_diff(moving.started_at_ms) > GIVE_UP_AFTER_MS;
        let cannot_agree = self.roots_differ() && !self.auto_reconcile;
        // Repair goes first. Ending a move removes nothing: a copy that was made is one more replica.
        if diagnosis.needs_copy || diagnosis.damaged || cannot_agree || is_overdue {
            return Some(Step::EndMove);
        }
        if is_copying || !self.all_copies_reachable() || [from, to].iter().any(|it| it.health != NodeHealth::Healthy) {
            return None;
        }
        match (self.holder_on(from), copy) {
            (Some(_), None) if self.allows_move(from, to) => self.is_ready_to_move().then_some(Step::CopyForMove),
            (Some(_), Some(_)) if self.counted().count() > self.factor() => self.trim(),
            _ => Some(Step::EndMove),
        }
    }
}
