//! Replaces a pod and its volumes by empty ones, when the user asks, or when its node or local volume has been gone for
//! `spec.replaceLostAfter`.
//!
//! The old process may still run, cut off from its kubelet only. So an SCM or an OM first leaves its group, which
//! fences it. A datanode is fenced by SCM when its successor registers.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use ozone_core::clock::parse_duration;

use super::{Chores, REPLACING, Task, members};
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::pods::PodView;
use crate::names::Role;
use crate::resources::OzoneCluster;

/// The pods to replace next. All that are due and down are judged together, as none of them can be counted on. Pods
/// that are up follow one at a time.
fn next_pods<'a>(cluster: &OzoneCluster, observed: &'a ObservedCluster, now: Timestamp) -> Vec<&'a PodView> {
    let patience = cluster.spec.replace_lost_after.as_deref().and_then(parse_duration);
    let is_due = |pod: &&PodView| match &pod.loss {
        Some(loss) => {
            let is_overdue = patience.is_some_and(|time| loss.since.checked_add(time).is_ok_and(|due| due <= now));
            // Whoever deletes the claim of a lost pod asks for a new one. Kubernetes alone would wait for ever.
            pod.replacement_asked || is_overdue || observed.claims_of(&pod.pod_name).any(|claim| claim.terminating)
        }
        None => pod.replacement_asked && (!pod.stopping || pod.lost),
    };
    let due: Vec<_> = observed.pods.iter().filter(is_due).collect();
    let is_down = |pod: &PodView| observed.views_of(&pod.pod_name).all(|view| !view.ready);
    match (due.iter().any(|pod| is_down(pod)), due.first().copied()) {
        (true, _) => due.into_iter().filter(|pod| is_down(pod)).collect(),
        (false, Some(first)) => observed.views_of(&first.pod_name).collect(),
        (false, None) => Vec::new(),
    }
}

/// The nodes of each role for which the store must be asked whether it can do without them.
pub fn nodes_to_judge(
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
    now: Timestamp,
) -> BTreeMap<Role, Vec<String>> {
    let mut nodes = BTreeMap::<_, Vec<_>>::new();
    for pod in next_pods(cluster, observed, now).into_iter().filter(|pod| pod.role.is_stateful()) {
        nodes.entry(pod.role).or_default().push(pod.name.clone());
    }
    nodes
}

/// Why the volumes of this process may not be given up now.
fn obstacle(cluster: &OzoneCluster, observed: &ObservedCluster, pod: &PodView, next: &[&PodView]) -> Option<String> {
    let Ok(store) = &observed.store else { return Some("the store does not answer".to_owned()) };
    let role = pod.role;
    if role == Role::Datanode && pod.accepts_data_loss {
        return None;
    }
    let is_next = |name: &str| next.iter().any(|pod| pod.name == name);
    // The store counts on a process until it has stopped.
    let is_stopping = |other: &&PodView| other.stopping && !other.lost && other.loss.is_none() && !is_next(&other.name);
    if let Some(other) = observed.pods(role).find(is_stopping) {
        return Some(format!("{} is stopping", other.name));
    }
    match observed.replacement_verdicts.get(&role) {
        None => return Some("the store has not been asked yet".to_owned()),
        Some(verdict) if !verdict.ok => return Some(verdict.reason.clone()),
        Some(_) => {}
    }
    let leader = members::leader(observed, role);
    let voters = || leader.into_iter().flat_map(|leader| &leader.voters).map(|voter| &voter.name);
    if role != Role::Datanode && voters().filter(|voter| !is_next(voter)).count() < 2 {
        return Some(format!("{role} needs a leader, and two members that stay"));
    }
    if !pod.ready {
        return None;
    }
    // A pod that is up holds good copies. They are not given up until all the others are whole.
    let is_whole = |name: &String| {
        observed.pods(role).any(|other| other.name == *name && other.ready)
            && members::nodes(observed, role).any(|node| node.name == *name && node.up)
            && (role == Role::Datanode || voters().any(|voter| voter == name))
    };
    let mut others = cluster.pod_sets_of(role).flat_map(|set| set.active_ordinals().map(move |at| set.node(at)));
    if let Some(other) = others.find(|name| *name != pod.name && !is_whole(name)) {
        return Some(format!("{other} is not up"));
    }
    if role == Role::Datanode && store.counts_are_outdated {
        return Some("SCM is counting the containers".to_owned());
    }
    (role == Role::Datanode && store.containers.under_replicated > 0)
        .then(|| "some containers lack a replica".to_owned())
}

impl Chores {
    /// Takes the next step of each replacement that is safe. Returns the pods that are on their way out.
    pub(super) fn replace_pods<'a>(
        &mut self,
        cluster: &OzoneCluster,
        observed: &'a ObservedCluster,
        now: Timestamp,
    ) -> Vec<&'a PodView> {
        let next = next_pods(cluster, observed, now);
        let mut leaving = Vec::new();
        for views in next.chunk_by(|one, other| one.pod_name == other.pod_name) {
            let Some(&pod) = views.first() else { continue };
            let name = &pod.pod_name;
            let servers = || views.iter().filter(|view| view.role.is_stateful());
            if let Some(why) = servers().find_map(|view| obstacle(cluster, observed, view, &next)) {
                self.wait(REPLACING, format!("{name} cannot be replaced yet: {why}"));
                continue;
            }
            leaving.extend(views);
            self.wait(REPLACING, format!("Replacing {name} by a pod with empty volumes"));
            let is_member = |view: &&&PodView| {
                members::leader(observed, view.role).is_some_and(|leader| members::has_member(leader, &view.name))
            };
            let removals: Vec<_> =
                servers().filter(is_member).map(|view| Task::RemoveMember(view.role, view.name.clone())).collect();
            if removals.is_empty() {
                let claims = observed.claims_of(name).filter(|claim| !claim.terminating).map(Into::into);
                self.tasks.push(Task::ReplacePod(pod.into(), claims.collect()));
            }
            self.tasks.extend(removals);
        }
        leaving
    }
}
