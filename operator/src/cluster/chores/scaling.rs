//! Adds and removes SCMs, OMs and datanodes. A pod and its claims go only once the store no longer needs them.

use ozone_proto::{DatanodeStatus, Duty};

use super::{Chores, SCALING, Task};
use crate::cluster::observed::Observed;
use crate::names::Role;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;

impl Chores {
    /// Without its claims the pod no longer counts, and its StatefulSet shrinks.
    fn retire(&mut self, cluster: &OzoneCluster, observed: &Observed, role: Role, ordinal: u16) {
        let claims = observed.claims.iter().filter(|claim| claim.ordinal(cluster.names(), role) == Some(ordinal));
        self.tasks.extend(claims.map(|claim| Task::DeleteClaim(claim.name.clone())));
    }

    /// Gives how many pods the group should have after this pass.
    pub(super) fn resize_group(
        &mut self,
        cluster: &OzoneCluster,
        observed: &Observed,
        role: Role,
        wanted: u16,
        is_rolling: bool,
    ) -> u16 {
        let (seats, pod) = (cluster.spec.replicas(role), |ordinal| cluster.names().pod(role, ordinal));
        let nodes = || observed.store.iter().flat_map(|store| &store.nodes).filter(|node| node.role == role.in_store());
        let mut wait =
            |what: String| self.wait(SCALING, format!("{role} has {seats} pods, and should have {wanted}: {what}"));
        let Some(leader) = nodes().find(|node| node.leader).and_then(|node| node.member.as_ref()) else {
            if seats != wanted {
                wait("waiting for a leader".to_owned());
            }
            return seats;
        };
        let is_in = |name: &String| leader.voters.iter().chain(&leader.learners).any(|member| member.name == *name);
        let last = pod(seats.saturating_sub(1));
        if let Some(new) = (0..seats.min(wanted)).map(pod).find(|name| !is_in(name)) {
            wait(format!("adding {new}"));
            self.tasks.push(Task::AddMember(role, new));
        } else if seats > wanted && !is_in(&last) {
            wait(format!("deleting {last}"));
            self.retire(cluster, observed, role, seats - 1);
            return seats - 1;
        } else if seats > wanted && (!is_rolling || nodes().any(|node| node.name == last && !node.up)) {
            // A rollout would wait for ever on one that is down.
            wait(format!("removing {last}"));
            self.tasks.push(Task::RemoveMember(role, last));
        } else if let Some(behind) =
            nodes().find(|node| !node.caught_up && (seats != wanted || !leader.learners.is_empty()))
        {
            wait(format!("waiting for {} to catch up", behind.name));
        } else if seats != wanted && is_rolling {
            wait("waiting for the rollout".to_owned());
        } else if seats < wanted {
            wait(format!("starting {}", pod(seats)));
            return seats + 1;
        }
        seats
    }

    pub(super) fn resize_datanodes(&mut self, cluster: &OzoneCluster, observed: &Observed, wanted: u16) {
        let (names, count) = (cluster.names(), cluster.spec.datanodes.replicas);
        let store = observed.store.as_ref().ok().filter(|store| !store.safe_mode);
        let Some(known) = store.and_then(|store| Some(&store.overview.as_ref()?.datanodes)) else {
            if count > wanted {
                self.wait(SCALING, "Waiting for SCM, before any datanode can go");
            }
            return;
        };
        let pod = |name: &str| observed.pods(Role::Datanode).find(|pod| pod.name == name);
        let is_bound = |ordinal| {
            let mut bound = observed.claims.iter().filter(|claim| claim.capacity_bytes.is_some());
            bound.any(|claim| claim.ordinal(names, Role::Datanode) == Some(ordinal))
        };
        let mut numbered: Vec<_> =
            known.iter().filter_map(|node| Some((names.ordinal(Role::Datanode, node.name())?, node))).collect();
        numbered.sort_by_key(|(ordinal, _)| std::cmp::Reverse(*ordinal));
        for (ordinal, node) in &numbered {
            let (name, record) = (node.name().to_owned(), node.duty.unwrap_or_default());
            if *ordinal < wanted {
                let is_ours = record.by_operator && record.duty().is_leaving();
                // Its claim went just before the count was raised again, so it must start on a new one.
                let is_too_late =
                    observed.claims.iter().any(|claim| claim.going && claim.name.ends_with(&format!("-{name}")));
                let task = if is_too_late { Task::DeletePod(name) } else { Task::SetDuty(name, Duty::InService) };
                self.tasks.extend(is_ours.then_some(task));
                continue;
            }
            self.wait(SCALING, progress(node));
            match record.duty() {
                Duty::InService | Duty::Maintenance => self.tasks.push(Task::SetDuty(name, Duty::Decommissioning)),
                Duty::Decommissioned if *ordinal >= count && pod(&name).is_none_or(|pod| pod.lost) => {
                    self.tasks.push(Task::ForgetDatanode(name))
                }
                Duty::Decommissioning | Duty::Decommissioned => {}
            }
        }
        if let Some(new) = (0..wanted).find(|ordinal| numbered.iter().all(|(known, _)| known != ordinal)) {
            self.wait(SCALING, format!("Waiting for {} to register", names.pod(Role::Datanode, new)));
        }
        if count > wanted && store.is_some_and(|store| store.containers.missing > 0) {
            self.unfinished = Some(Cause::new(SCALING, "No datanode's claim is deleted while a container is missing"));
            return;
        }
        // A StatefulSet loses its pods from the end.
        for ordinal in (wanted..count).rev() {
            let name = names.pod(Role::Datanode, ordinal);
            let is_spare = match numbered.iter().find(|(known, _)| *known == ordinal) {
                Some((_, node)) => node.duty.unwrap_or_default().duty() == Duty::Decommissioned,
                // It never registered, so it was given no data. One that is starting may be given some at any moment.
                None => pod(&name).map_or_else(|| !is_bound(ordinal), |pod| pod.stuck.is_some()),
            };
            self.wait(SCALING, format!("Removing {name}"));
            if !is_spare {
                break;
            }
            self.retire(cluster, observed, Role::Datanode, ordinal);
        }
    }
}

fn progress(node: &DatanodeStatus) -> String {
    match &node.drain {
        Some(drain) if !drain.obstacle.is_empty() => format!("{} cannot go yet: {}", node.name(), drain.obstacle),
        Some(drain) => format!("Decommissioning {}: {} containers still need it", node.name(), drain.containers_left),
        None => format!("Removing {}", node.name()),
    }
}
