//! Takes datanodes out of a pool: the last ones when it shrinks or is removed, and any that is retired. A pod and its
//! claims are deleted only once the store no longer needs them.

use std::collections::BTreeMap;

use ozone_proto::{DatanodeStatus, Duty};

use super::{Chores, SCALING, Task};
use crate::cluster::manifests::{Kind, RETIRED_GATE};
use crate::cluster::observed::ObservedCluster;
use crate::resources::PodSet;
use crate::runtime::conditions::Cause;

/// One pool's pods, and its datanodes as SCM knows them.
struct PoolView<'a> {
    set: PodSet<'a>,
    observed: &'a ObservedCluster,
    known: BTreeMap<u16, &'a DatanodeStatus>,
}

impl PoolView<'_> {
    /// Whether the store needs nothing of this datanode.
    fn is_spare(&self, ordinal: u16) -> bool {
        let pod_name = self.set.pod(ordinal);
        match (self.known.get(&ordinal), self.observed.any_pod(&pod_name)) {
            (Some(node), _) => duty_of(node) == Duty::Decommissioned,
            // A datanode that never registered has no data. But one that is starting may get some at any moment.
            (None, Some(pod)) => pod.gated || pod.stuck.is_some(),
            (None, None) => {
                self.observed.claims_of(&pod_name).all(|claim| claim.terminating || claim.capacity_bytes.is_none())
            }
        }
    }
}

fn duty_of(node: &DatanodeStatus) -> Duty {
    node.duty.unwrap_or_default().duty()
}

impl Chores {
    /// Moves a pool towards `wanted` datanodes. That is `None` for a pool that has been removed from the spec.
    pub(super) fn resize_pool(&mut self, set: PodSet<'_>, observed: &ObservedCluster, wanted: Option<u16>) {
        let is_removed = wanted.is_none();
        let wanted = wanted.unwrap_or(0);
        for pod in observed.gated_pods.iter().filter(|pod| pod.is_in(set)) {
            if set.ordinal_of_pod(&pod.pod_name).is_some_and(|ordinal| ordinal < wanted && !set.is_retired(ordinal)) {
                self.tasks.push(Task::UngatePod(pod.pod_name.clone()));
            }
        }
        let store = observed.store.as_ref().ok().filter(|store| !store.safe_mode);
        let Some((store, overview)) = store.and_then(|store| Some((store, store.overview.as_ref()?))) else {
            if set.replicas() > wanted || is_removed {
                self.wait(SCALING, "Waiting for SCM, before any datanode can go");
            }
            return;
        };
        let known = overview.datanodes.iter().filter_map(|node| Some((set.ordinal_of_node(node.name())?, node)));
        let pool = PoolView { set, observed, known: known.collect() };
        self.set_duties(&pool, wanted);
        let mut active = (0..wanted).filter(|ordinal| !set.is_retired(*ordinal));
        if let Some(new) = active.find(|ordinal| !pool.known.contains_key(ordinal)) {
            self.wait(SCALING, format!("Waiting for {} to register", set.node(new)));
        }
        let retiring = (0..wanted).filter(|ordinal| set.is_retired(*ordinal) && !has_retired(&pool, *ordinal));
        let retiring: Vec<_> = retiring.collect();
        let is_shrinking = set.replicas() > wanted || !retiring.is_empty();
        if is_shrinking && store.counts_are_outdated {
            self.wait(SCALING, "Waiting for SCM to count the containers, before any datanode can go");
            return;
        }
        if is_shrinking && store.containers.missing > 0 {
            self.unfinished = Some(Cause::new(SCALING, "No datanode's claim is deleted while a container is missing"));
            return;
        }
        retiring.into_iter().for_each(|ordinal| self.retire(&pool, ordinal));
        // A StatefulSet can only shrink from its highest ordinal down.
        for ordinal in (wanted..set.replicas()).rev() {
            self.wait(SCALING, format!("Removing {}", set.node(ordinal)));
            if !pool.is_spare(ordinal) {
                break;
            }
            self.delete_claims(set, observed, ordinal);
        }
        if is_removed {
            self.wait(SCALING, format!("Removing {}", set.workload()));
            if set.replicas() == 0 && pool.known.is_empty() && observed.pods_in(set).next().is_none() {
                self.tasks.push(Task::Delete(Kind::StatefulSet, set.workload()));
            }
        }
    }

    /// Decommissions the datanodes that are not wanted, and puts back into service those that are wanted again.
    fn set_duties(&mut self, pool: &PoolView<'_>, wanted: u16) {
        let PoolView { set, observed, .. } = *pool;
        for (&ordinal, node) in pool.known.iter().rev() {
            let name = node.name().to_owned();
            let pod_name = set.pod(ordinal);
            let pod = observed.pods_in(set).find(|pod| pod.name == name);
            if ordinal < wanted && !set.is_retired(ordinal) {
                let record = node.duty.unwrap_or_default();
                // If the count was raised again just after the claim was deleted, the pod must restart with a new
                // claim.
                let task = match observed.claims_of(&pod_name).any(|claim| claim.terminating) {
                    true => pod.map(|pod| Task::DeletePod(pod.into())),
                    false => Some(Task::SetDuty(name, Duty::InService)),
                };
                self.tasks.extend(task.filter(|_| record.by_operator && record.duty().is_leaving()));
                continue;
            }
            self.wait(SCALING, describe_progress(node));
            match (duty_of(node), pod) {
                (Duty::InService | Duty::Maintenance, _) => self.tasks.push(Task::SetDuty(name, Duty::Decommissioning)),
                (Duty::Decommissioned, None) if ordinal >= set.replicas() => {
                    self.tasks.push(Task::ForgetDatanode(name))
                }
                // No kubelet is left to confirm that this pod has stopped.
                (Duty::Decommissioned, Some(pod)) if ordinal >= set.replicas() && pod.lost => {
                    self.tasks.push(Task::DeletePod(pod.into()));
                }
                (Duty::Decommissioning | Duty::Decommissioned, _) => {}
            }
        }
    }

    /// Takes the next step in retiring a datanode.
    ///
    /// A StatefulSet has a pod for every ordinal, so the datanode's pod gives way to a placeholder that is never
    /// scheduled. For that, the pod template has a scheduling gate until the placeholder exists.
    fn retire(&mut self, pool: &PoolView<'_>, ordinal: u16) {
        let PoolView { set, observed, .. } = *pool;
        let pod_name = set.pod(ordinal);
        self.wait(SCALING, format!("Retiring {pod_name}"));
        if !pool.is_spare(ordinal) {
            return;
        }
        let pod = observed.any_pod(&pod_name);
        let Some(placeholder) = pod.filter(|_| has_placeholder(pool, ordinal)) else {
            self.gated_workloads.insert(set.workload());
            let is_gate_in_force = observed.workload(set).is_some_and(|live| {
                live["spec"]["template"]["spec"]["schedulingGates"][0]["name"] == RETIRED_GATE
                    && live["status"]["observedGeneration"] == live["metadata"]["generation"]
            });
            let pod = pod.filter(|pod| is_gate_in_force && (!pod.stopping || pod.lost));
            self.tasks.extend(pod.map(|pod| Task::DeletePod(pod.into())));
            return;
        };
        // The StatefulSet makes the claims again, for the placeholder. Those are younger than it, and stay.
        let used = observed.claims_of(&pod_name).filter(|claim| claim.created_at < placeholder.created_at);
        let used: Vec<_> = used.collect();
        if used.is_empty() {
            self.tasks.push(Task::ForgetDatanode(set.node(ordinal)));
        }
        self.tasks
            .extend(used.into_iter().filter(|claim| !claim.terminating).map(|claim| Task::DeleteClaim(claim.into())));
    }
}

/// Whether a placeholder has this ordinal. One that lacks a volume does not count, since it would stall its
/// StatefulSet.
fn has_placeholder(pool: &PoolView<'_>, ordinal: u16) -> bool {
    let volumes = super::volumes::in_template(pool.set, pool.observed);
    pool.observed
        .any_pod(&pool.set.pod(ordinal))
        .is_some_and(|pod| pod.gated && pod.revision.datanode_volumes >= volumes)
}

fn has_retired(pool: &PoolView<'_>, ordinal: u16) -> bool {
    has_placeholder(pool, ordinal) && !pool.known.contains_key(&ordinal)
}

fn describe_progress(node: &DatanodeStatus) -> String {
    match &node.drain {
        Some(drain) if !drain.obstacle.is_empty() => format!("{} cannot go yet: {}", node.name(), drain.obstacle),
        Some(drain) => format!("Decommissioning {}: {} containers still need it", node.name(), drain.containers_left),
        None => format!("Removing {}", node.name()),
    }
}
