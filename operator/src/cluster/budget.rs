//! Computes each role's disruption budget: how many of its pods a node drain may evict now.

use ozone_client::ClusterStatus;
use ozone_proto::{DiskLevel, Duty};

use super::manifests::{Budget, Kind};
use super::observed::ObservedCluster;
use super::observed::pods::PodView;
use super::rollout::Rollout;
use crate::names::Role;
use crate::resources::{OzoneCluster, PodSet};

/// The budget of the set's pods, and of the other pools' pods. A combined pod may go only if each of its roles may.
pub fn budget(set: PodSet<'_>, observed: &ObservedCluster, rollout: &Rollout) -> Budget {
    let allowed = set.in_same_pods().into_iter().map(|set| evictions_allowed(set, observed, rollout));
    let max_unavailable = allowed.min().unwrap_or(0);
    let has_exemptions = set.role == Role::Datanode && !set.is_combined() && max_unavailable == 0;
    Budget { max_unavailable, exempt: if has_exemptions { observed.evictable_neighbours.clone() } else { Vec::new() } }
}

fn evictions_allowed(set: PodSet<'_>, observed: &ObservedCluster, rollout: &Rollout) -> usize {
    let PodSet { cluster, role, .. } = set;
    let is_rolling = rollout.turn().is_some_and(|turn| turn.role == role) && !rollout.record.paused;
    match (role, &observed.store) {
        // No pod may be evicted during its role's rollout, or a drain and the rollout could each stop one at once.
        _ if is_rolling && set.is_stateful() && observed.pods(role).next().is_some() => 0,
        (Role::Om, _) if observed.why_om_must_not_stop(cluster).is_some() => 0,
        (Role::Gateway | Role::Recon, _) => 1,
        (Role::Scm | Role::Om, _) => spare_members(cluster, observed, role),
        // The budget is zero while a needed datanode is down. Evictions resume once the store can do without it.
        (Role::Datanode, Ok(store)) if store.overview.is_some() => {
            dispensable_datanodes(cluster, observed, store).map_or(0, |dispensable| dispensable + 1)
        }
        // While SCM does not answer, keep allowing or forbidding an eviction as before. Allowing one could be unsafe.
        // Forbidding one could block a drain that has itself evicted the only SCM.
        (Role::Datanode, _) => {
            let live = observed.objects.get(&(Kind::DisruptionBudget, set.service()));
            live.is_none_or(|live| live["spec"]["maxUnavailable"] != 0).into()
        }
    }
}

/// How many members of a Raft group may be unavailable. Lagging members need no handling here: they are not ready, so
/// Kubernetes already counts them as unavailable.
fn spare_members(cluster: &OzoneCluster, observed: &ObservedCluster, role: Role) -> usize {
    // Even a group's only member may be evicted, or a drain would never finish.
    let spare = (cluster.desired_nodes(role).saturating_sub(1) / 2).max(1);
    let nodes = observed.store.iter().flat_map(|store| &store.nodes);
    let ready = nodes.filter(|node| node.role == role.store_role() && node.caught_up);
    let disks = ready.filter_map(|node| Some(node.member.as_ref()?.health.as_ref()?.disk_level()));
    let full = disks.filter(|level| *level >= DiskLevel::Full).count();
    // Writes need a majority with free disk space. If that is already lost, an eviction makes nothing worse.
    let takes_writes = 2 * full < cluster.desired_nodes(role);
    if takes_writes { spare.saturating_sub(full) } else { spare }
}

/// Counts the datanode pods that are down and that the store does not need. Returns `None` if the store cannot afford
/// to lose another datanode.
fn dispensable_datanodes(cluster: &OzoneCluster, observed: &ObservedCluster, store: &ClusterStatus) -> Option<usize> {
    let overview = store.overview.as_ref()?;
    let counts = store.containers;
    let factor = overview.replication_factor as usize;
    // A datanode whose volumes have all failed or stalled is still up and ready.
    let has_working_volume = |name: &str| {
        let node = overview.datanodes.iter().find(|node| node.name() == name);
        node.is_some_and(|node| node.volumes.iter().any(|volume| !volume.failed))
    };
    let mut dispensable = 0;
    let mut taking_writes = 0;
    let pools = cluster.pod_sets_of(Role::Datanode);
    for name in pools.flat_map(|set| (0..set.replicas()).map(move |ordinal| set.node(ordinal))) {
        let is_ready = observed.pods(Role::Datanode).any(|pod| pod.name == name && pod.ready);
        match store.nodes.iter().find(|node| node.name == name) {
            Some(node) if node.up && is_ready => {
                taking_writes += usize::from(!node.duty.duty().is_leaving() && has_working_volume(&name))
            }
            Some(node) if !node.dead => return None,
            Some(node) if node.duty.duty() != Duty::Decommissioned && counts.under_replicated > 0 => return None,
            _ => dispensable += usize::from(!is_ready),
        }
    }
    let are_counts_known = !store.safe_mode && !store.counts_are_outdated;
    (are_counts_known && counts.fragile == 0 && taking_writes > counts.widest_code().write_quorum(factor))
        .then_some(dispensable)
}

/// The ready datanodes on hosts from which another datanode has been evicted. The drain of such a host finishes only if
/// they can be evicted too.
pub fn datanodes_on_draining_hosts(pods: &[PodView], store: &ClusterStatus) -> Vec<String> {
    let datanodes = || pods.iter().filter(|pod| pod.role == Role::Datanode);
    let has_no_node = |name: &str| !datanodes().any(|pod| pod.name == name && pod.node.is_some());
    let evicted =
        store.overview.iter().flat_map(|overview| &overview.datanodes).filter(|node| has_no_node(node.name()));
    let hosts: Vec<_> = evicted.filter_map(|node| Some(&node.datanode.as_ref()?.host)).collect();
    let beside = datanodes().filter(|pod| pod.ready && pod.node.as_ref().is_some_and(|host| hosts.contains(&host)));
    beside.map(|pod| pod.name.clone()).collect()
}
