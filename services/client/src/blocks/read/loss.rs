//! Decides whether a chunk is lost, once every datanode that SCM listed has said that it lacks it.
//!
//! That alone proves nothing. SCM's list comes from the datanodes' reports, so it is empty or short while the container
//! is new, or while an SCM that has just started has not heard from them.

use bytes::Bytes;
use ozone_core::ids::ContainerId;
use ozone_proto::{
    ContainerInfo, ContainerLocation, ContainerState, DatanodeAddress, DatanodeStatus, NodeHealth, Reason, Refusal,
    ReplicaState,
};

use super::pieces::Piece;
use crate::blocks::Shared;

/// This is more than the widest container has replicas.
const MAX_FURTHER_NODES: usize = 16;

/// Where a replica could be that SCM did not list.
#[derive(Debug, Default, PartialEq)]
struct Leads {
    /// These can be asked.
    nodes: Vec<DatanodeAddress>,
    /// This is the name of a datanode that cannot say what it holds, because it is down or has lost a volume.
    out_of_reach: Option<String>,
}

fn find_leads(listed: &[DatanodeAddress], info: &ContainerInfo, datanodes: &[DatanodeStatus]) -> Leads {
    let writers = info.record.as_ref().map_or(&[][..], |record| &record.writers);
    let is_whole = |state| state != ReplicaState::Recovering;
    let replicas = info.replicas.iter().filter(|it| it.report.as_ref().is_some_and(|it| is_whole(it.state())));
    let holders: Vec<_> = replicas.map(|replica| &replica.node).collect();
    let is_short = info.record.as_ref().is_none_or(|record| holders.len() < record.replication_factor as usize);
    // Until a container is closed, its replicas may all be copies of a writer that missed the chunk.
    let is_closed = info.record.as_ref().is_some_and(|record| record.state() >= ContainerState::Closed);
    let mut leads = Leads::default();
    for status in datanodes {
        let Some(node) = status.datanode.as_ref().and_then(|record| record.node.as_ref()) else { continue };
        let is_listed = listed.iter().any(|listed| listed.id == node.id);
        let is_up = status.health() == NodeHealth::Healthy;
        let is_holder = holders.contains(&&node.name);
        let may_hold = is_short || (!is_closed && writers.contains(&node.id));
        if !is_listed && (is_holder || (is_up && writers.contains(&node.id))) {
            leads.nodes.push(node.clone());
        } else if may_hold && !is_holder && ((!is_listed && !is_up) || status.volumes.iter().any(|it| it.failed)) {
            leads.out_of_reach = Some(node.name.clone());
        }
    }
    leads.nodes.truncate(MAX_FURTHER_NODES);
    leads
}

impl Shared {
    /// Looks for the piece beyond `location`, where it was `lacking`. Fails with `DataLost` only if no place is left.
    pub(super) async fn fetch_unlisted(
        &self,
        location: &ContainerLocation,
        piece: &Piece,
        mut lacking: Refusal,
    ) -> Result<Vec<Bytes>, Refusal> {
        let scm = self.cluster.scm();
        let answers = tokio::try_join!(scm.container_info(ContainerId(piece.chunk.container)), scm.overview());
        // An SCM that awaits its recovery locates containers of which it has no record, and cannot describe them.
        let (info, overview) = answers.map_err(|refusal| {
            Reason::Unavailable.because(format!("{lacking}; SCM cannot say who else holds a replica: {refusal}"))
        })?;
        let leads = find_leads(&location.nodes, &info, &overview.datanodes);
        if !leads.nodes.is_empty() {
            let mut wider = location.clone();
            wider.nodes.extend(leads.nodes);
            match self.fetch_at(&wider, piece).await {
                Err(refusal) if refusal.reason() == Reason::DataLost => lacking = refusal,
                outcome => return outcome,
            }
        }
        Err(match leads.out_of_reach {
            Some(name) => Reason::Unavailable
                .because(format!("{lacking}; {name} may hold a replica, but it is down or a volume of it has failed")),
            None => lacking,
        })
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::{ContainerRecord, DatanodeRecord, ReplicaInfo, ReplicaReport, VolumeReport};

    use super::*;

    fn node(id: u64) -> DatanodeAddress {
        DatanodeAddress { id, name: format!("dn-{id}"), address: String::new() }
    }

    /// Nodes 0 to 2 wrote the container. `fleet` has a letter a node: `u`p, `d`own, with a `f`ailed volume, or `-`.
    fn leads_in(state: ContainerState, listed: &[u64], reported: &[u64], fleet: &str) -> (Vec<u64>, Option<String>) {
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
        let leads = find_leads(&Vec::from_iter(listed.iter().copied().map(node)), &info, &datanodes);
        (leads.nodes.iter().map(|node| node.id).collect(), leads.out_of_reach)
    }

    #[test]
    fn loss_is_proven_only_when_no_datanode_is_left_that_could_hold_a_replica() {
        let leads = |listed, reported, fleet| leads_in(ContainerState::Closed, listed, reported, fleet);
        let out_of_reach = |name: &str| (vec![], Some(name.to_owned()));
        // The container is too new for the reports, or it has moved since it was listed.
        assert_eq!(leads(&[], &[], "uuuu"), (vec![0, 1, 2], None));
        assert_eq!(leads(&[2], &[2], "uuuu"), (vec![0, 1], None));
        assert_eq!(leads(&[0, 1, 2], &[0, 1, 3], "uuuu"), (vec![3], None));
        // A replica is not accounted for.
        assert_eq!(leads(&[0, 1], &[0, 1], "uud"), out_of_reach("dn-2"));
        assert_eq!(leads(&[0, 1, 2], &[0, 1], "uuud"), out_of_reach("dn-3"));
        assert_eq!(leads(&[0, 1, 2], &[0, 1], "uuf"), out_of_reach("dn-2"));
        // Every replica has answered, or the writers have been replaced by empty datanodes.
        assert_eq!(leads(&[0, 1, 2], &[0, 1, 2], "uuud"), (vec![], None));
        assert_eq!(leads(&[], &[], "---uuu"), (vec![], None));
    }

    #[test]
    fn a_writer_that_is_down_may_hold_what_the_full_set_of_replicas_of_an_unclosed_container_lacks() {
        let out_of_reach = |state| leads_in(state, &[2, 3, 4], &[2, 3, 4], "duuuu").1;
        assert_eq!(out_of_reach(ContainerState::QuasiClosed).as_deref(), Some("dn-0"));
        assert_eq!(out_of_reach(ContainerState::Closed), None);
    }
}
