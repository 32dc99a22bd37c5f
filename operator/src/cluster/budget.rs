//! Decides how many of a role's pods a drain may evict now.

use ozone_client::ClusterStatus;
use ozone_proto::{DiskLevel, Duty};

use super::manifests::{Budget, Kind};
use super::observed::Observed;
use super::observed::pods::PodView;
use super::rollout::Rollout;
use crate::names::Role;
use crate::resources::OzoneCluster;

pub fn budget(cluster: &OzoneCluster, observed: &Observed, rollout: &Rollout, role: Role) -> Budget {
    let is_rolling = rollout.turn().is_some_and(|turn| turn.role == role) && !rollout.record.paused;
    let max_unavailable = match (role, &observed.store) {
        (Role::Gateway | Role::Recon, _) => 1,
        // Or a drain and the rollout could each stop a pod at the same moment.
        _ if is_rolling && observed.pods(role).next().is_some() => 0,
        (Role::Scm | Role::Om, _) => spare_members(cluster, observed, role),
        // Zero while one is down, so that it counts again only once the store has taken stock.
        (Role::Datanode, Ok(store)) if store.overview.is_some() => {
            datanodes_not_missed(cluster, observed, store).map_or(0, |not_missed| not_missed + 1)
        }
        // SCM's silence neither opens the budget nor, if the drain took the only SCM, closes it.
        (Role::Datanode, _) => {
            let live = observed.objects.get(&(Kind::DisruptionBudget, cluster.names().of(role)));
            live.is_none_or(|live| live["spec"]["maxUnavailable"] != 0).into()
        }
    };
    let exempt = if role == Role::Datanode && max_unavailable == 0 { observed.may_follow.clone() } else { Vec::new() };
    Budget { max_unavailable, exempt }
}

/// A member is ready only while it is caught up, so Kubernetes itself counts those that are behind.
fn spare_members(cluster: &OzoneCluster, observed: &Observed, role: Role) -> usize {
    // Even the only member may go, or a drain would never end.
    let spare = (usize::from(cluster.spec.replicas(role)).saturating_sub(1) / 2).max(1);
    let nodes = observed.store.iter().flat_map(|store| &store.nodes);
    let ready = nodes.filter(|node| node.role == role.in_store() && node.caught_up);
    let disks = ready.filter_map(|node| Some(node.member.as_ref()?.health.as_ref()?.disk_level()));
    let full = disks.filter(|level| *level >= DiskLevel::Full).count();
    // Writes need a majority with room. If there is none, an eviction makes nothing worse.
    let takes_writes = 2 * full < cluster.spec.replicas(role).into();
    if takes_writes { spare.saturating_sub(full) } else { spare }
}

/// How many datanodes' pods are down at no cost. `None` if the store cannot do without one more.
fn datanodes_not_missed(cluster: &OzoneCluster, observed: &Observed, store: &ClusterStatus) -> Option<usize> {
    let overview = store.overview.as_ref()?;
    let (counts, factor) = (store.containers, overview.replication_factor as usize);
    // A datanode whose volumes have all failed or stalled is still up and ready.
    let has_working_volume = |name: &str| {
        let node = overview.datanodes.iter().find(|node| node.name() == name);
        node.is_some_and(|node| node.volumes.iter().any(|volume| !volume.failed))
    };
    let (mut not_missed, mut taking_writes) = (0, 0);
    for ordinal in 0..cluster.spec.datanodes.replicas {
        let name = cluster.names().pod(Role::Datanode, ordinal);
        let is_ready = observed.pods(Role::Datanode).any(|pod| pod.name == name && pod.ready);
        match store.nodes.iter().find(|node| node.name == name) {
            Some(node) if node.up && is_ready => {
                taking_writes += usize::from(!node.duty.duty().is_leaving() && has_working_volume(&name))
            }
            Some(node) if !node.dead => return None,
            Some(node) if node.duty.duty() != Duty::Decommissioned && counts.under_replicated > 0 => return None,
            _ => not_missed += usize::from(!is_ready),
        }
    }
    (!store.safe_mode && counts.fragile == 0 && taking_writes > counts.widest_code().write_quorum(factor))
        .then_some(not_missed)
}

/// The datanodes on the hosts from which others have been evicted. A drain ends only if these can go too.
pub fn neighbours(pods: &[PodView], store: &ClusterStatus) -> Vec<String> {
    let datanodes = || pods.iter().filter(|pod| pod.role == Role::Datanode);
    let has_no_node = |name: &str| !datanodes().any(|pod| pod.name == name && pod.place.1.is_some());
    let evicted =
        store.overview.iter().flat_map(|overview| &overview.datanodes).filter(|node| has_no_node(node.name()));
    let hosts: Vec<_> = evicted.filter_map(|node| Some(&node.datanode.as_ref()?.host)).collect();
    let beside = datanodes().filter(|pod| pod.ready && pod.place.1.as_ref().is_some_and(|host| hosts.contains(&host)));
    beside.map(|pod| pod.name.clone()).collect()
}
