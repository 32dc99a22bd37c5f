//! Decides whether a chunk is lost, once every datanode that SCM listed has said that it lacks it.
//!
//! Those answers alone do not prove a loss. SCM's list comes from the datanodes' reports, so it is empty or incomplete
//! while the container is new, or while an SCM that has just started has not heard from them.

use ozone_proto::{ContainerInfo, ContainerState, DatanodeAddress, DatanodeStatus, NodeHealth, ReplicaState};

/// The most unlisted datanodes that a read tries. No container has this many replicas.
const MAX_CANDIDATES: usize = 16;

/// The datanodes that SCM's list missed, but that could hold a replica.
#[derive(Debug, Default, PartialEq)]
pub struct Candidates {
    /// The datanodes that can be asked for the chunk.
    pub nodes: Vec<DatanodeAddress>,
    /// The name of a datanode that cannot say what it holds, because it is down or has lost a volume.
    pub unavailable_node: Option<String>,
}

pub fn find_candidates(listed: &[DatanodeAddress], info: &ContainerInfo, datanodes: &[DatanodeStatus]) -> Candidates {
    let writers = info.record.as_ref().map_or(&[][..], |record| &record.writers);
    let is_whole = |state| state != ReplicaState::Recovering;
    let replicas = info.replicas.iter().filter(|it| it.report.as_ref().is_some_and(|it| is_whole(it.state())));
    let holders: Vec<_> = replicas.map(|replica| &replica.node).collect();
    let is_short = info.record.as_ref().is_none_or(|record| holders.len() < record.replication_factor as usize);
    // Until a container is closed, its replicas may all be copies of a writer that missed the chunk.
    let is_closed = info.record.as_ref().is_some_and(|record| record.state() >= ContainerState::Closed);
    let mut candidates = Candidates::default();
    for status in datanodes {
        let Some(node) = status.datanode.as_ref().and_then(|record| record.node.as_ref()) else { continue };
        let is_listed = listed.iter().any(|listed| listed.id == node.id);
        let is_up = status.health() == NodeHealth::Healthy;
        let is_holder = holders.contains(&&node.name);
        let may_hold = is_short || (!is_closed && writers.contains(&node.id));
        if !is_listed && (is_holder || (is_up && writers.contains(&node.id))) {
            candidates.nodes.push(node.clone());
        } else if may_hold && !is_holder && ((!is_listed && !is_up) || status.volumes.iter().any(|it| it.failed)) {
            candidates.unavailable_node = Some(node.name.clone());
        }
    }
    candidates.nodes.truncate(MAX_CANDIDATES);
    candidates
}

#[cfg(test)]
mod tests {
    use ozone_proto::{ContainerRecord, DatanodeRecord, ReplicaInfo, ReplicaReport, VolumeReport};

    use super::*;

    fn node(id: u64) -> DatanodeAddress {
        DatanodeAddress { id, name: format!("dn-{id}"), address: String::new() }
    }

    /// Nodes 0 to 2 wrote the container. `fleet` has one letter for each node: `u`p, `d`own, with a `f`ailed volume, or
    /// `-` for a node that is no longer in the cluster.
    fn candidates_in(
        state: ContainerState,
        listed: &[u64],
        reported: &[u64],
        fleet: &str,
    ) -> (Vec<u64>, Option<String>) {
        let writers = vec![0, 1, 2];
        let record = ContainerRecord { state: state.into(), writers, replication_factor: 3, ..Default::default() };
        let replica =
            |id: &u64| ReplicaInfo { node: node(*id).name, report: Some(ReplicaReport::default()), node_health: 0 };
        let info = ContainerInfo {
            record: Some(record),
            replicas: reported.iter().map(replica).collect(),
            ..Default::default()
        };
        let status = |(id, letter)| DatanodeStatus {
            datanode: Some(DatanodeRecord { node: Some(node(id)), ..Default::default() }),
            health: if letter == 'd' { NodeHealth::Dead } else { NodeHealth::Healthy }.into(),
            volumes: vec![VolumeReport { failed: letter == 'f', ..Default::default() }],
            ..Default::default()
        };
        let datanodes: Vec<_> = (0..).zip(fleet.chars()).filter(|(_, letter)| *letter != '-').map(status).collect();
        let candidates = find_candidates(&Vec::from_iter(listed.iter().copied().map(node)), &info, &datanodes);
        (candidates.nodes.iter().map(|node| node.id).collect(), candidates.unavailable_node)
    }

    #[test]
    fn loss_is_proven_only_when_no_datanode_is_left_that_could_hold_a_replica() {
        let candidates = |listed, reported, fleet| candidates_in(ContainerState::Closed, listed, reported, fleet);
        let unavailable_node = |name: &str| (vec![], Some(name.to_owned()));
        // The container is too new for the reports, or it has moved since it was listed.
        assert_eq!(candidates(&[], &[], "uuuu"), (vec![0, 1, 2], None));
        assert_eq!(candidates(&[2], &[2], "uuuu"), (vec![0, 1], None));
        assert_eq!(candidates(&[0, 1, 2], &[0, 1, 3], "uuuu"), (vec![3], None));
        // A replica is not accounted for.
        assert_eq!(candidates(&[0, 1], &[0, 1], "uud"), unavailable_node("dn-2"));
        assert_eq!(candidates(&[0, 1, 2], &[0, 1], "uuud"), unavailable_node("dn-3"));
        assert_eq!(candidates(&[0, 1, 2], &[0, 1], "uuf"), unavailable_node("dn-2"));
        // Every replica has answered, or the writers have been replaced by empty datanodes.
        assert_eq!(candidates(&[0, 1, 2], &[0, 1, 2], "uuud"), (vec![], None));
        assert_eq!(candidates(&[], &[], "---uuu"), (vec![], None));
    }

    #[test]
    fn a_writer_that_is_down_may_hold_what_the_full_set_of_replicas_of_an_unclosed_container_lacks() {
        let unavailable_node = |state| candidates_in(state, &[2, 3, 4], &[2, 3, 4], "duuuu").1;
        assert_eq!(unavailable_node(ContainerState::QuasiClosed).as_deref(), Some("dn-0"));
        assert_eq!(unavailable_node(ContainerState::Closed), None);
    }
}
