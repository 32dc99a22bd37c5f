//! Whether a container stays readable when some of its datanodes stop.

use ozone_core::ids::NodeId;
use ozone_proto::{ContainerRow, ContainerState, MoveRow, ReplicaState};

use crate::containers::layout::max_writers_missing_chunk;
use crate::fleet::{Fleet, Holder, can_make_replica, count_distinct, has_lost_a_stripe};

/// Whether everything that can be read from a container now can still be read without the nodes in `stopping`.
pub fn stays_readable(container: &ContainerRow, holders: &[Holder<'_>], stopping: &[NodeId]) -> bool {
    let code = container.code();
    let counted = holders.iter().filter(|holder| holder.is_counted());
    let (leaving, mut staying): (Vec<_>, Vec<_>) =
        counted.clone().partition(|holder| stopping.contains(&holder.node.id()));
    staying.retain(|holder| holder.is_reachable());
    let staying = || staying.iter().copied();
    // If a stripe is lost for good, the indexes that lack it can never be repaired, so they count as whole.
    let is_past_repair = has_lost_a_stripe(code, holders);
    let is_whole = |holder: &&Holder<'_>| {
        holder.report.state() == ReplicaState::Closed || (is_past_repair && holder.has_unrepairable_chunk())
    };
    let may_be_behind =
        |holder: &&Holder<'_>| holder.is_writer_of(container) && (holder.is_open() || holder.is_cleanly_sealed());
    let whole = count_distinct(staying().filter(is_whole));
    let behind = count_distinct(staying().filter(|holder| is_whole(holder) || may_be_behind(holder))) - whole;
    let is_replaceable = |one: &&Holder<'_>| {
        one.is_sealed() && can_make_replica(code, one.report.index, staying().filter(|other| other.can_replace(one)))
    };
    container.state() >= ContainerState::Deleting
        || whole + behind.saturating_sub(max_writers_missing_chunk(container)) >= code.data()
        || leaving.iter().all(is_replaceable)
        || count_distinct(counted) < code.data()
}

/// The replicas as they will be once this move has ended.
pub fn after_move<'a>(mut holders: Vec<Holder<'a>>, moving: MoveRow, fleet: &'a Fleet) -> Vec<Holder<'a>> {
    let source = holders.iter().find(|holder| holder.node.id().0 == moving.from);
    if let Some((source, target)) = source.zip(fleet.get(NodeId(moving.to))) {
        let copy = Holder { node: target, report: source.report.clone() };
        holders.retain(|holder| ![moving.from, moving.to].contains(&holder.node.id().0));
        holders.push(copy);
    }
    holders
}

#[cfg(test)]
mod tests {
    use ozone_proto::{NodeHealth, ReplicaReport};

    use super::*;
    use crate::fleet::fixtures::nodes;

    #[test]
    fn the_source_of_a_move_cannot_be_relied_on_to_stay() {
        let fleet = Fleet::new(nodes(&["/0", "/1", "/2", "/3"]));
        let closed = ReplicaReport { state: ReplicaState::Closed.into(), ..Default::default() };
        let moving = MoveRow { from: 0, to: 3, ..Default::default() };
        let container = ContainerRow::default();
        for replicas in [3, 4] {
            let now = fleet.holders((0..replicas).map(|node| (NodeId(node), closed.clone())).collect());
            let later = after_move(now.clone(), moving, &fleet);
            let all_but_source = [1, 2, 3].map(NodeId);
            assert!(stays_readable(&container, &now, &all_but_source));
            assert!(!stays_readable(&container, &later, &all_but_source));
            assert!(stays_readable(&container, &later, &all_but_source[..2]));
        }
    }

    #[test]
    fn a_container_must_keep_a_whole_replica_or_enough_of_its_writers() {
        // Each word is a replica's state and root, and a dash marks a node that is down. The first node is the one to
        // stop.
        for (writers, replicas, expected) in [
            (3, "O0 O0 O0", true),
            (3, "O0 O0 -O0", false),
            (2, "O0 O0", true),
            (3, "C1 C1 -C1", true),
            (3, "C1 -C1 -C1", false),
            (3, "C1 Q2 -C1", false),
            (3, "C1 U2 U3", false),
            (3, "C1 U1", false),
            (3, "C1 R0", false),
            (3, "Q1 Q1", true),
            (3, "U1 U1 U1", true),
            (3, "U1 U2 U3", false),
            (3, "R0 -C1", true),
        ] {
            let mut fleet = nodes(&["/1", "/2", "/3"]);
            let mut reports = Vec::new();
            for (node, replica) in fleet.iter_mut().zip(replicas.split(' ')) {
                node.health = if replica.starts_with('-') { NodeHealth::Stale } else { NodeHealth::Healthy };
                let &[state, root] = replica.trim_start_matches('-').as_bytes() else { panic!("{replica}") };
                let state = match state {
                    b'O' => ReplicaState::Open,
                    b'Q' => ReplicaState::QuasiClosed,
                    b'C' => ReplicaState::Closed,
                    b'U' => ReplicaState::Unhealthy,
                    _ => ReplicaState::Recovering,
                };
                let report = ReplicaReport {
                    state: state.into(),
                    checksum: vec![root],
                    took_writes: true,
                    ..Default::default()
                };
                reports.push((node.id(), report));
            }
            let container = ContainerRow { writers: (0..writers).collect(), write_quorum: 2, ..Default::default() };
            let fleet = Fleet::new(fleet);
            assert_eq!(stays_readable(&container, &fleet.holders(reports), &[NodeId(0)]), expected, "{replicas}");
        }
    }
}
