//! Chooses the next move between datanodes.

use ozone_core::balance::{Balance, Usage};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::limits::MIB;
use ozone_proto::{ContainerState, MoveRow, NodeHealth};

use crate::decide::Situation;
use crate::fleet::{Datanode, Fleet};

/// The rate that one copy can be relied on to reach. A higher rate is shared among several copies.
const BYTES_PER_SECOND_OF_ONE_COPY: u64 = 128 * MIB;
const MAX_COPIES: u64 = 8;
/// A move stays recorded for a while after its copy, until the source is removed. This many may be recorded for each
/// copy that may run.
const MOVES_PER_COPY: usize = 4;
/// An open container is closed for a move only if it takes this share of its datanode. Closing smaller ones would
/// achieve little, and a cluster that cannot be evened out would close each new container at once.
const CLOSE_FROM_PERCENT: u64 = 1;

/// How many copies may run at a time under this rate.
pub fn concurrent_copies(bytes_per_second: u64) -> u64 {
    bytes_per_second.div_ceil(BYTES_PER_SECOND_OF_ONE_COPY).clamp(1, MAX_COPIES)
}

/// A recorded move, and whether its target has reported a finished copy.
#[derive(Clone, Copy, Debug)]
pub struct RecordedMove {
    pub row: MoveRow,
    pub is_copied: bool,
}

/// Whether the rate leaves room for one more move.
pub fn may_start_another(moves: &[RecordedMove], bytes_per_second: u64) -> bool {
    let limit = concurrent_copies(bytes_per_second) as usize;
    moves.iter().filter(|it| !it.is_copied).count() < limit && moves.len() < limit * MOVES_PER_COPY
}

/// The datanodes that are to be equally full: those that stay, are not dead, and have reported a working volume.
pub fn weighed_nodes(fleet: &Fleet) -> Vec<(&Datanode, Usage)> {
    let live = fleet.staying().filter(|node| node.health != NodeHealth::Dead);
    live.map(|node| (node, Usage::of(&node.volumes))).filter(|(_, usage)| usage.capacity > 0).collect()
}

/// What the planner needs to know about the replicas.
pub trait Inventory {
    /// The node's containers, each with the size of its replica there.
    fn replicas_on(&self, node: NodeId) -> Vec<(ContainerId, u64)>;

    /// Calls `inspect` with the container's situation. Returns `None` for a container that is to be left alone.
    fn inspect(&self, id: ContainerId, inspect: &dyn Fn(&Situation<'_>) -> Option<usize>) -> Option<usize>;
}

#[derive(Debug, PartialEq)]
pub enum Plan {
    /// Every datanode is within the threshold, or will be once the recorded moves have ended.
    Nothing,
    Move(MoveRow),
    /// Only this open container could be moved, so it has to close first.
    Close(ContainerId),
    /// A datanode is beyond the threshold, and no move would help.
    Stuck,
}

/// A node's usage once the recorded moves have ended. A copy or a removal that the node's report shows already may be
/// counted twice. That can only make a source look emptier and a target fuller, and so never causes a needless move.
fn projected(node: NodeId, usage: Usage, moves: &[RecordedMove]) -> Usage {
    moves.iter().fold(usage, |usage, RecordedMove { row, is_copied }| match node.0 {
        id if id == row.from => usage.without(row.bytes),
        id if id == row.to && !is_copied => usage.with(row.bytes),
        _ => usage,
    })
}

pub fn plan(fleet: &Fleet, moves: &[RecordedMove], threshold_percent: u64, inventory: &impl Inventory) -> Plan {
    let nodes = weighed_nodes(fleet);
    let usages = nodes.iter().map(|(node, usage)| projected(node.id(), *usage, moves));
    let balance = Balance::new(usages.collect(), threshold_percent);
    if balance.outliers().next().is_none() {
        return Plan::Nothing;
    }
    // The projection errs in one direction for each node, so no node is a source and a target at the same time.
    let is_source = |at: usize| moves.iter().any(|it| it.row.from == nodes[at].0.id().0);
    let is_target = |at: usize| moves.iter().any(|it| it.row.to == nodes[at].0.id().0);
    let choose = |least_percent: u64, is_fit: fn(&Situation<'_>) -> bool| {
        let replicas_on = |at: usize| {
            let (node, usage) = nodes[at];
            let mut replicas = if is_target(at) { Vec::new() } else { inventory.replicas_on(node.id()) };
            replicas.retain(|(_, bytes)| *bytes >= usage.capacity / 100 * least_percent);
            replicas
        };
        balance.choose(replicas_on, |id, from, targets| {
            inventory.inspect(*id, &|situation| {
                let is_allowed = |to: &usize| !is_source(*to) && situation.allows_move(nodes[from].0, nodes[*to].0);
                (situation.moving.is_none() && is_fit(situation)).then(|| targets.iter().copied().find(is_allowed))?
            })
        })
    };
    if let Some(choice) = choose(0, |situation| situation.is_ready_to_move()) {
        let [from, to] = [choice.from, choice.to].map(|at| nodes[at].0.id().0);
        return Plan::Move(MoveRow { container: choice.replica.0, from, to, bytes: choice.bytes, started_at_ms: 0 });
    }
    let open = choose(CLOSE_FROM_PERCENT, |situation| situation.container.state() == ContainerState::Open);
    open.map_or(Plan::Stuck, |choice| Plan::Close(choice.replica))
}

#[cfg(test)]
mod tests {
    use ozone_core::limits::GIB;
    use ozone_core::version::Version;
    use ozone_proto::{ContainerRow, ReplicaReport, ReplicaState};

    use super::*;
    use crate::fleet::fixtures::nodes;

    /// Equal containers, each with a replica on nodes 0, 1 and 2.
    struct Containers<'a> {
        fleet: &'a Fleet,
        count: u64,
        bytes: u64,
        state: ContainerState,
    }

    impl Inventory for Containers<'_> {
        fn replicas_on(&self, node: NodeId) -> Vec<(ContainerId, u64)> {
            (0..self.count).filter(|_| node.0 < 3).map(|id| (ContainerId(id), self.bytes)).collect()
        }

        fn inspect(&self, _: ContainerId, inspect: &dyn Fn(&Situation<'_>) -> Option<usize>) -> Option<usize> {
            let state = if self.state == ContainerState::Open { ReplicaState::Open } else { ReplicaState::Closed };
            let report = ReplicaReport { state: state.into(), ..ReplicaReport::default() };
            inspect(&Situation {
                container: &ContainerRow { state: self.state.into(), replication_factor: 3, ..Default::default() },
                holders: &self.fleet.holders((0..3).map(|node| (NodeId(node), report.clone())).collect()),
                fleet: self.fleet,
                moving: None,
                now_ms: 0,
                apparent: Version(102),
                auto_reconcile: true,
                has_deletions: false,
            })
        }
    }

    /// Nodes 0, 1 and 2 are about half full, with node 0 the fullest. Node 3 is empty.
    fn plan_for(places: &[&str], state: ContainerState, bytes: u64, moves: &[RecordedMove]) -> Plan {
        let mut datanodes = nodes(places);
        (0..3).for_each(|at| datanodes[at].volumes[0].used = 50 * GIB - at as u64);
        let fleet = Fleet::new(datanodes);
        plan(&fleet, moves, 10, &Containers { fleet: &fleet, count: 1, bytes, state })
    }

    fn row(from: u64, bytes: u64) -> MoveRow {
        MoveRow { container: 0, from, to: 3, bytes, started_at_ms: 0 }
    }

    const APART: [&str; 4] = ["/0", "/1", "/2", "/3"];

    #[test]
    fn the_fullest_node_gives_up_a_replica_unless_that_would_worsen_the_spread() {
        let closed = |places: &[&str]| plan_for(places, ContainerState::Closed, GIB, &[]);
        assert_eq!(closed(&APART), Plan::Move(row(0, GIB)));
        assert_eq!(closed(&["a/0", "b/1", "c/2", "c/3"]), Plan::Move(row(2, GIB)));
        assert_eq!(closed(&["/r/0", "/s/1", "/t/2", "/s/3"]), Plan::Move(row(1, GIB)));
        assert_eq!(closed(&["/0", "/1", "/2", "/1"]), Plan::Move(row(1, GIB)));
        assert_eq!(plan_for(&APART, ContainerState::Closed, 48 * GIB, &[]), Plan::Stuck);
    }

    #[test]
    fn an_open_container_is_closed_only_if_it_holds_a_noticeable_share() {
        assert_eq!(plan_for(&APART, ContainerState::Open, 5 * GIB, &[]), Plan::Close(ContainerId(0)));
        assert_eq!(plan_for(&APART, ContainerState::Open, GIB / 2, &[]), Plan::Stuck);
    }

    #[test]
    fn recorded_moves_count_as_done() {
        let moves = [0, 1, 2].map(|from| RecordedMove { row: row(from, 10 * GIB), is_copied: false });
        assert_eq!(plan_for(&APART, ContainerState::Closed, GIB, &moves[..1]), Plan::Move(row(1, GIB)));
        assert_eq!(plan_for(&APART, ContainerState::Closed, GIB, &moves), Plan::Nothing);
    }

    #[test]
    fn one_copy_runs_at_a_time_unless_the_rate_needs_more() {
        let [copying, copied] = [false, true].map(|is_copied| RecordedMove { row: row(0, 1), is_copied });
        assert!(may_start_another(&[copied; 3], MIB) && may_start_another(&[copying], GIB));
        assert!(!may_start_another(&[copying], MIB) && !may_start_another(&[copied; 4], MIB));
    }
}
