//! Chooses the datanodes for a container's replicas. It prefers different hosts, then zones, and then racks.

use std::cmp::Reverse;

use ozone_core::ids::NodeId;
use ozone_core::limits::MIB;
use ozone_proto::{Duty, Reason, Refusal};

use crate::containers::layout::Layout;
use crate::fleet::{Datanode, Fleet, SpreadCost};

/// A node with less room than this takes no new container.
pub const MIN_CONTAINER_BYTES: u64 = MIB;
/// On a small volume, containers are made smaller so that the volume holds at least this many.
const CONTAINERS_PER_VOLUME: u64 = 8;

/// Picks the best node to add to `chosen`. A node in maintenance is the last choice. Among nodes that give the same
/// spread, the least busy wins, then the one with the most room.
pub fn pick<'a>(
    candidates: impl IntoIterator<Item = &'a Datanode>,
    chosen: &[&Datanode],
    busy: impl Fn(NodeId) -> usize,
) -> Option<&'a Datanode> {
    let unused = candidates.into_iter().filter(|node| chosen.iter().all(|other| other.id() != node.id()));
    unused.max_by_key(|node| {
        let spread_cost = SpreadCost::at(node, chosen.iter().copied());
        (Reverse((node.duty.duty() == Duty::Maintenance, spread_cost, busy(node.id()))), node.uncommitted_room())
    })
}

/// Returns the nodes that a new container may use, and the least number of replicas that it must open with.
///
/// A container may open with too few replicas while nodes are down, because they will be back. It may not when nodes
/// are full, because its data would be short of copies for good.
pub fn candidates<'a>(
    fleet: &'a Fleet,
    layout: Layout,
    left_out: &[NodeId],
) -> Result<(Vec<&'a Datanode>, usize), Refusal> {
    let up: Vec<_> = fleet.nodes().filter(|node| node.is_available() && !left_out.contains(&node.id())).collect();
    let factor = layout.replicas;
    let quorum = layout.write_quorum();
    let staying = fleet.staying().count();
    layout.code.check_fits(staying)?;
    let down = staying - up.len();
    if up.len() < quorum {
        let message = format!("a write needs {quorum} datanodes, and {} of {staying} are available", up.len());
        return Err(Reason::TooFewDatanodes.because(message));
    }
    let with_room = up.iter().filter(|node| node.room() >= MIN_CONTAINER_BYTES).count();
    let needed = factor.min(up.len()).min(factor.saturating_sub(down).max(with_room)).max(quorum);
    if with_room < needed {
        let message = format!("a write needs {needed} datanodes with room, and {with_room} have any");
        return Err(Reason::NoSpace.because(message));
    }
    let free: Vec<_> = up.into_iter().filter(|node| node.uncommitted_room() >= MIN_CONTAINER_BYTES).collect();
    if free.len() < needed {
        return Err(Reason::Unavailable.because("the last room is promised to containers that have yet to close"));
    }
    Ok((free, needed))
}

/// The size limit of a new container on these nodes: the configured size, or less if a node is small or nearly full.
pub fn container_size(nodes: &[&Datanode], configured: u64) -> u64 {
    let fitting = nodes.iter().map(|node| {
        let capacity = node.working_volumes().map(|volume| volume.capacity).max().unwrap_or(0);
        node.uncommitted_room().min(capacity / CONTAINERS_PER_VOLUME)
    });
    fitting.fold(configured, u64::min).max(MIN_CONTAINER_BYTES)
}

#[cfg(test)]
mod tests {
    use ozone_core::limits::GIB;
    use ozone_proto::NodeHealth;

    use super::*;
    use crate::containers::layout::{COPIES, RS_3_2};
    use crate::fleet::fixtures::nodes;

    fn three_of(nodes: &[Datanode]) -> Vec<u64> {
        let mut chosen = Vec::new();
        (0..3).for_each(|_| chosen.push(pick(nodes, &chosen, |_| 0).unwrap()));
        chosen.iter().map(|node| node.id().0).collect()
    }

    #[test]
    fn replicas_go_to_different_hosts_and_then_to_different_zones() {
        assert_eq!(three_of(&nodes(&["a/1", "a/2", "a/3", "b/4", "c/5"])), [0, 3, 4]);
        assert_eq!(three_of(&nodes(&["a/1", "b/2", "b/2", "a/1", "a/3"])), [0, 1, 4]);
        assert_eq!(three_of(&nodes(&["/1", "/1", "/1"])), [0, 1, 2]);
        let mut with_maintenance = nodes(&["a/1", "b/2", "c/3", "c/4"]);
        with_maintenance[0].duty.set_duty(Duty::Maintenance);
        assert_eq!(three_of(&with_maintenance), [1, 2, 3]);
    }

    #[test]
    fn replicas_go_to_different_racks_but_never_at_the_cost_of_a_zone() {
        assert_eq!(three_of(&nodes(&["/r/1", "/r/2", "/s/3", "/s/4", "/t/5"])), [0, 2, 4]);
        assert_eq!(three_of(&nodes(&["a/r/1", "a/r/2", "a/s/3", "a/t/4", "b/r/5"])), [0, 4, 2]);
    }

    #[test]
    fn a_container_opens_short_for_a_node_that_is_down_but_not_for_one_that_is_full() {
        let outcome = |nodes: &[Datanode]| {
            candidates(&Fleet::new(nodes.to_vec()), COPIES, &[])
                .map(|(_, needed)| needed)
                .map_err(|refusal| refusal.reason())
        };
        let mut fleet = nodes(&["/1", "/2", "/3"]);
        assert_eq!(outcome(&fleet), Ok(3));
        fleet[0].volumes[0].committed = 50 * GIB;
        assert_eq!(outcome(&fleet), Err(Reason::Unavailable));
        fleet[0].volumes[0].room = 0;
        assert_eq!(outcome(&fleet), Err(Reason::NoSpace));
        fleet[0].health = NodeHealth::Stale;
        assert_eq!(outcome(&fleet), Ok(2));
        fleet[1].volumes[0].failed = true;
        assert_eq!(outcome(&fleet), Err(Reason::TooFewDatanodes));
    }

    #[test]
    fn beside_a_full_node_losing_another_fails_no_write() {
        let mut fleet = nodes(&["/1", "/2", "/3", "/4"]);
        fleet[0].volumes[0].room = 0;
        assert_eq!(candidates(&Fleet::new(fleet.clone()), COPIES, &[]).unwrap().1, 3);
        fleet[1].health = NodeHealth::Stale;
        assert_eq!(candidates(&Fleet::new(fleet), COPIES, &[]).unwrap().1, 2);
    }

    #[test]
    fn an_erasure_coded_container_needs_a_node_for_each_index_and_opens_with_one_of_them_down() {
        let outcome = |nodes: &[Datanode]| {
            candidates(&Fleet::new(nodes.to_vec()), RS_3_2, &[]).map(|(_, needed)| needed).map_err(|why| why.message)
        };
        let mut fleet = nodes(&["/1", "/2", "/3", "/4", "/5"]);
        assert_eq!(outcome(&fleet), Ok(5));
        assert_eq!(outcome(&fleet[..4]), Err("rs-3-2 needs 5 datanodes, and the cluster has 4".to_owned()));
        fleet[0].health = NodeHealth::Stale;
        assert_eq!(outcome(&fleet), Ok(4));
        fleet[1].health = NodeHealth::Stale;
        assert_eq!(outcome(&fleet), Err("a write needs 4 datanodes, and 3 of 5 are available".to_owned()));
    }

    #[test]
    fn containers_shrink_on_small_volumes() {
        let mut fleet = nodes(&["/1"]);
        assert_eq!(container_size(&[&fleet[0]], 5 * GIB), 5 * GIB);
        fleet[0].volumes[0].capacity = GIB;
        assert_eq!(container_size(&[&fleet[0]], 5 * GIB), 128 * MIB);
    }
}
