//! The balancer in the simulation: a fleet of unequal datanodes, SCM's real planner, and what a move must never cost.

use std::collections::{BTreeMap, BTreeSet};

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::limits::{GIB, MIB};
use ozone_proto::{ContainerState, MoveRow, ReplicaState, coverage};
use rand::RngExt;

use super::node::Node;
use super::scm::Scm;
use super::world::World;
use crate::balancing::plan::{Inventory, Plan, RecordedMove, may_start_another, plan};
use crate::decide::Situation;
use crate::fleet::Fleet;

const THRESHOLD_PERCENT: u64 = 5;
/// This rate lets several moves run at a time.
const BYTES_PER_SECOND: u64 = GIB / 2;

/// A datanode's zone and rack.
pub type Place = [String; 2];

/// The balancer's part of SCM.
#[derive(Default)]
pub struct Balancing {
    /// By the datanode's name.
    pub places: BTreeMap<String, Place>,
    /// The recorded moves, by container. Like the containers' records, they outlast a leader.
    pub moves: BTreeMap<u64, MoveRow>,
    /// Whether the last pass found nothing to do.
    pub is_at_rest: bool,
    pub finished_moves: u64,
}

struct ModelInventory<'a> {
    scm: &'a Scm,
    fleet: &'a Fleet,
    round: u32,
}

impl Inventory for ModelInventory<'_> {
    fn replicas_on(&self, node: NodeId) -> Vec<(ContainerId, u64)> {
        let mut replicas = self.scm.members[self.scm.leader].roster.replica_sizes_on(node);
        // The roster's order differs between runs, and a seed must not.
        replicas.sort_unstable();
        replicas
    }

    fn inspect(&self, id: ContainerId, inspect: &dyn Fn(&Situation<'_>) -> Option<usize>) -> Option<usize> {
        let holders = self.fleet.holders(self.scm.members[self.scm.leader].roster.replicas_of(id));
        inspect(&self.scm.situation(self.scm.records.get(&id.0)?, &holders, self.fleet, self.round))
    }
}

impl Scm {
    /// Runs one step of the balancer. The real one also waits for repairs and for nodes that are down, but its moves
    /// must be safe without that.
    pub fn balance(&mut self, fleet: &Fleet, round: u32) {
        let Some(balancing) = &self.balancing else { return };
        let is_copied = |row: &MoveRow| {
            let replicas = self.members[self.leader].roster.replicas_of(ContainerId(row.container));
            replicas.iter().any(|(node, report)| node.0 == row.to && report.state() != ReplicaState::Recovering)
        };
        let moves = balancing.moves.values().map(|row| RecordedMove { row: *row, is_copied: is_copied(row) });
        let moves: Vec<_> = moves.collect();
        let next = may_start_another(&moves, BYTES_PER_SECOND)
            .then(|| plan(fleet, &moves, THRESHOLD_PERCENT, &ModelInventory { scm: self, fleet, round }));
        let balancing = self.balancing.as_mut().unwrap();
        balancing.is_at_rest = moves.is_empty() && matches!(next, Some(Plan::Nothing | Plan::Stuck));
        match next {
            Some(Plan::Move(row)) => {
                assert!(balancing.moves.insert(row.container, row).is_none());
                self.mark_changed(row.container);
            }
            Some(Plan::Close(id)) => self.advance(id.0, ContainerState::Closing, Vec::new()),
            _ => {}
        }
    }

    pub fn move_of(&self, container: u64) -> Option<MoveRow> {
        self.balancing.as_ref()?.moves.get(&container).copied()
    }

    pub fn end_move(&mut self, container: u64) {
        self.balancing.as_mut().map(|balancing| balancing.moves.remove(&container));
    }
}

impl World {
    /// Turns the balancer on, gives the datanodes unequal capacities and places, and adds one that is down at first.
    pub fn with_balancing(mut self) -> Self {
        let disk = self.new_disk();
        self.nodes.push(Node { name: format!("dn-{}", self.nodes.len()), disk, ..Node::default() });
        let counts = [(); 2].map(|()| self.random.random_range(1..=3));
        let mut balancing = Balancing::default();
        for node in &mut self.nodes {
            node.capacity = self.random.random_range(20..80) * MIB;
            let place = counts.map(|count| self.random.random_range(0..count).to_string());
            balancing.places.insert(node.name.clone(), place);
        }
        self.scm.balancing = Some(balancing);
        self
    }

    /// Checks a trim that is about to remove the replica on this node. It must leave a full set of replicas. At the end
    /// of a move, the copy must also have every needed block of the source, and be in as good a place.
    pub fn check_trim(&self, number: usize, container: u64, moving: Option<MoveRow>) -> Result<(), String> {
        let Some((balancing, contents)) = self.scm.balancing.as_ref().zip(self.contents.get(&container)) else {
            return Ok(());
        };
        let removed = self.nodes[number].disk.node_id;
        let holders_without = |left_out: u64| {
            let nodes = self.nodes.iter().filter(move |node| node.disk.node_id != left_out);
            nodes.filter_map(|node| Some((node, node.finished_replica(container)?)))
        };
        let redundancy = |left_out| {
            let replicas = coverage(holders_without(left_out).map(|(_, replica)| replica.index));
            replicas.min(contents.lease.replication_factor as usize)
        };
        if contents.needed != 0 && redundancy(removed) < redundancy(0) {
            return Err(format!("a trim left container {container} with too few replicas"));
        }
        let Some(moving) = moving.filter(|moving| moving.from == removed) else { return Ok(()) };
        let good_on = |id: u64| {
            let found = holders_without(0).find(|(node, _)| node.disk.node_id == id);
            found.map_or(0, |(_, replica)| replica.good() & contents.needed)
        };
        if good_on(moving.from) & !good_on(moving.to) != 0 {
            return Err(format!("a move cost container {container} a good copy of a block"));
        }
        // One level is the zones, and two are the racks.
        let spread = |left_out, levels: usize| {
            let places = holders_without(left_out).map(|(node, _)| &balancing.places[&node.name][..levels]);
            places.collect::<BTreeSet<_>>().len()
        };
        if (1..=2).any(|levels| spread(moving.from, levels) < spread(moving.to, levels)) {
            return Err(format!("a move left container {container} in fewer zones or racks"));
        }
        Ok(())
    }
}
