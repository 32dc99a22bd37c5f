//! Adds and removes SCMs and OMs. A pod and its claim are deleted only once its member has left the group.

use ozone_client::NodeStatus;
use ozone_core::members::Peer;
use ozone_proto::MemberStatus;

use super::{Chores, SCALING, Task};
use crate::cluster::observed::ObservedCluster;
use crate::names::Role;
use crate::resources::PodSet;

pub(super) fn nodes(observed: &ObservedCluster, role: Role) -> impl Iterator<Item = &NodeStatus> {
    observed.store.iter().flat_map(|store| &store.nodes).filter(move |node| node.role == role.store_role())
}

/// The group as its leader sees it.
pub(super) fn leader(observed: &ObservedCluster, role: Role) -> Option<&MemberStatus> {
    nodes(observed, role).find(|node| node.leader)?.member.as_ref()
}

pub(super) fn has_member(leader: &MemberStatus, name: &str) -> bool {
    leader.voters.iter().chain(&leader.learners).any(|member| member.name == name)
}

impl Chores {
    /// Moves a Raft group one step towards `wanted` members. Returns how many pods it should have after this pass.
    pub(super) fn resize_group(
        &mut self,
        set: PodSet<'_>,
        observed: &ObservedCluster,
        wanted: u16,
        is_rolling: bool,
    ) -> u16 {
        let role = set.role;
        let pod_count = set.replicas();
        let mut wait = |what: String| match pod_count == wanted {
            true => self.wait(SCALING, format!("{role} lacks a member: {what}")),
            false => self.wait(SCALING, format!("{role} has {pod_count} pods, and should have {wanted}: {what}")),
        };
        let Some(leader) = leader(observed, role) else {
            if pod_count != wanted {
                wait("waiting for a leader".to_owned());
            }
            return pod_count;
        };
        let last = set.node(pod_count.saturating_sub(1));
        if let Some(new) = (0..pod_count.min(wanted)).find(|ordinal| !has_member(leader, &set.node(*ordinal))) {
            let name = set.node(new);
            wait(format!("adding {name}"));
            // Until the new pod runs, only the process that it replaces could answer at its address.
            if observed.pods_in(set).any(|pod| pod.name == name && pod.address.is_some() && !pod.stopping) {
                self.tasks.push(Task::AddMember(role, Peer { name, address: set.address(&set.pod(new)) }));
            }
        } else if pod_count > wanted && !has_member(leader, &last) {
            wait(format!("deleting {last}"));
            self.delete_claims(set, observed, pod_count - 1);
            return pod_count - 1;
        } else if pod_count > wanted && (!is_rolling || nodes(observed, role).any(|node| node.name == last && !node.up))
        {
            // A member that is down is removed even during a rollout, which would otherwise wait for it for ever.
            wait(format!("removing {last}"));
            self.tasks.push(Task::RemoveMember(role, last));
        } else if let Some(behind) =
            nodes(observed, role).find(|node| !node.caught_up && (pod_count != wanted || !leader.learners.is_empty()))
        {
            wait(format!("waiting for {} to catch up", behind.name));
        } else if pod_count != wanted && is_rolling {
            wait("waiting for the rollout".to_owned());
        } else if pod_count < wanted {
            wait(format!("starting {}", set.node(pod_count)));
            return pod_count + 1;
        }
        pod_count
    }
}
