//! An immutable view of the datanodes at one moment. Decisions are made on this view, so that their input cannot change
//! while they run.

mod datanode;
#[cfg(test)]
pub mod fixtures;
mod holder;
mod spread;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use ozone_core::ids::NodeId;
use ozone_proto::{ErasureCode, NodeHealth, ReplicaReport};

pub use self::datanode::{Datanode, common_version};
pub use self::holder::{Holder, can_make_replica, count_distinct, has_lost_a_stripe};
pub use self::spread::SpreadCost;

const MAX_UNREPORTED: usize = 8;

#[derive(Debug)]
struct Member {
    node: Datanode,
    /// A copy of the node that is at best stale. A replica on a stalled volume is paired with this copy, so that it
    /// counts as unreachable.
    as_stale: OnceLock<Datanode>,
}

/// All registered datanodes. A clone shares them with its original.
#[derive(Clone, Debug, Default)]
pub struct Fleet {
    members: BTreeMap<NodeId, Arc<Member>>,
    /// The lowest possible spread cost for each number of replicas. It is cached, so that checking a well-spread
    /// container needs no pass over the nodes.
    least_spread_costs: OnceLock<Vec<SpreadCost>>,
}

impl Fleet {
    pub fn new(nodes: Vec<Datanode>) -> Self {
        let mut fleet = Self::default();
        nodes.into_iter().for_each(|node| fleet.insert(node));
        fleet
    }

    /// Adds a node, or replaces the one with its id.
    pub fn insert(&mut self, node: Datanode) {
        if self.get(node.id()).is_none_or(|earlier| !earlier.has_same_place_as(&node)) {
            self.least_spread_costs.take();
        }
        self.members.insert(node.id(), Arc::new(Member { node, as_stale: OnceLock::new() }));
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Datanode> + Clone {
        self.members.values().map(|member| &member.node)
    }

    /// The nodes that have come, have gone, or differ from `earlier` in their health, duty, place or failed volumes.
    pub fn nodes_changed_since(&self, earlier: &Self) -> Vec<NodeId> {
        if std::ptr::eq(self, earlier) {
            return Vec::new();
        }
        let is_same = |node: &Datanode| {
            earlier.get(node.id()).is_some_and(|before| std::ptr::eq(before, node) || before.has_same_state_as(node))
        };
        let gone = earlier.members.keys().copied().filter(|id| !self.members.contains_key(id));
        self.nodes().filter(|node| !is_same(node)).map(Datanode::id).chain(gone).collect()
    }

    /// Whether the best possible spread of any container is the same in both fleets.
    pub fn allows_same_spread_as(&self, other: &Self) -> bool {
        self.least_spread_costs() == other.least_spread_costs()
    }

    /// The nodes that are neither being decommissioned nor decommissioned.
    pub fn staying(&self) -> impl Iterator<Item = &Datanode> + Clone {
        self.nodes().filter(|node| !node.is_leaving())
    }

    /// Up to `MAX_UNREPORTED` nodes that are not dead and have not reported yet. They might hold any container.
    pub fn unreported(&self) -> impl Iterator<Item = &Datanode> {
        self.nodes().filter(|node| !node.reported && node.health != NodeHealth::Dead).take(MAX_UNREPORTED)
    }

    pub fn get(&self, id: NodeId) -> Option<&Datanode> {
        self.members.get(&id).map(|member| &member.node)
    }

    /// The lowest spread cost that this many replicas can have, or `None` if too few nodes are staying.
    pub fn least_spread_cost(&self, replicas: usize) -> Option<SpreadCost> {
        self.least_spread_costs().get(replicas.checked_sub(1)?).copied()
    }

    fn least_spread_costs(&self) -> &[SpreadCost] {
        self.least_spread_costs.get_or_init(|| {
            let most = ErasureCode::ALL.into_iter().map(ErasureCode::width).max().unwrap_or(0);
            SpreadCost::least(self.staying(), most)
        })
    }

    fn node_holding(&self, id: NodeId, report: &ReplicaReport) -> Option<&Datanode> {
        let Member { node, as_stale } = &**self.members.get(&id)?;
        let stale = || Datanode { health: node.health.max(NodeHealth::Stale), ..node.clone() };
        Some(if report.stalled { as_stale.get_or_init(stale) } else { node })
    }

    /// Pairs each report with its node, in the order of the nodes' names. Reports of unregistered nodes are left out.
    pub fn holders(&self, reports: Vec<(NodeId, ReplicaReport)>) -> Vec<Holder<'_>> {
        let holder = |(id, report)| Some(Holder { node: self.node_holding(id, &report)?, report });
        let mut holders: Vec<_> = reports.into_iter().filter_map(holder).collect();
        holders.sort_by_key(|holder| &holder.node.address.name);
        holders
    }
}
