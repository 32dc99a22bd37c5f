//! Decides whose turn it is, and which pods go next. It serves upgrades, rollbacks and changes of settings alike.

use std::collections::BTreeMap;

use ozone_client::NodeStatus;
use ozone_proto::Verdict;

use crate::cluster::manifests::{self, REVISION};
use crate::cluster::observed::Observed;
use crate::cluster::observed::pods::PodView;
use crate::names::Role;
use crate::resources::{OzoneCluster, RolloutStatus};
use crate::runtime::conditions::Cause;

pub const ROLLING_OUT: &str = "RollingOut";
pub const HALTED: &str = "Halted";
/// The store is asked about this many pods more than may go at once.
const SPARE_CANDIDATES: usize = 16;

/// What the store has said, in this pass, of stopping each set of nodes.
pub type Verdicts = BTreeMap<Vec<String>, Verdict>;

#[derive(Debug)]
pub enum Move {
    /// Give the role's workload the new template. Until then, a pod that restarts comes back as it was.
    Template,
    /// Decide again, with the verdict on these nodes.
    Ask(Vec<String>),
    Replace(Replacement),
    Wait(Cause),
}

#[derive(Clone, Debug)]
pub struct Replacement {
    pub pods: Vec<PodView>,
    /// Why the store cannot do without them, if it cannot.
    pub downtime: Option<String>,
}

#[derive(Debug)]
pub struct Turn {
    pub role: Role,
    pub next: Move,
    /// The role's pods that are new and ready.
    pub done: usize,
}

/// `None` when nothing is left to replace or to wait for. `moving` is whether the image in force is not the target.
pub fn turn(
    cluster: &OzoneCluster,
    observed: &Observed,
    record: &RolloutStatus,
    moving: bool,
    verdicts: &Verdicts,
) -> Option<Turn> {
    let mut roles = Role::ALL.map(|role| RoleView::new(cluster, observed, record, role));
    if record.target.rollback {
        roles.reverse();
    }
    roles.sort_by_key(|role| !role.is_urgent());
    roles.iter().find_map(|view| {
        let done = view.pods.values().filter(|pod| pod.ready && !view.is_outdated(pod)).count();
        Some(Turn { role: view.role, next: view.next(moving, verdicts)?, done })
    })
}

fn wait(message: String) -> Move {
    Move::Wait(Cause::new(ROLLING_OUT, message))
}

fn wait_for(name: &str, pod: Option<&PodView>) -> Move {
    match pod.and_then(|pod| pod.stuck.as_ref()) {
        Some(why) => Move::Wait(Cause::new(HALTED, format!("{name} has not come back: {why}"))),
        None => wait(format!("Waiting for {name} ({})", pod.map_or("not made yet", PodView::trouble))),
    }
}

struct RoleView<'a> {
    cluster: &'a OzoneCluster,
    observed: &'a Observed,
    record: &'a RolloutStatus,
    role: Role,
    revision: String,
    pods: BTreeMap<&'a str, &'a PodView>,
    /// What the store knows of the role's nodes. Empty if it does not answer.
    nodes: BTreeMap<&'a str, &'a NodeStatus>,
}

impl<'a> RoleView<'a> {
    fn new(cluster: &'a OzoneCluster, observed: &'a Observed, record: &'a RolloutStatus, role: Role) -> Self {
        let nodes = observed.store.iter().flat_map(|store| &store.nodes).filter(|node| node.role == role.in_store());
        Self {
            cluster,
            observed,
            record,
            role,
            revision: manifests::revision(cluster, role, &record.target.image),
            pods: observed.pods(role).map(|pod| (pod.name.as_str(), pod)).collect(),
            nodes: nodes.map(|node| (node.name.as_str(), node)).collect(),
        }
    }

    fn is_outdated(&self, pod: &PodView) -> bool {
        pod.revision != self.revision
    }

    fn outdated(&self) -> impl Iterator<Item = &'a PodView> {
        self.pods.values().copied().filter(|pod| self.is_outdated(pod))
    }

    fn node_is(&self, name: &str, test: impl Fn(&NodeStatus) -> bool) -> bool {
        self.nodes.get(name).is_some_and(|node| test(node))
    }

    /// Whether the role goes out of turn, because its pods are down and only the new template can mend them.
    fn is_urgent(&self) -> bool {
        let stuck = self.outdated().filter(|pod| pod.stuck.is_some() && !pod.stopping).count();
        let template = self.observed.workload(self.cluster, self.role).and_then(manifests::applied_template);
        let keeps_image =
            template.is_some_and(|kept| kept["spec"]["containers"][0]["image"] == self.record.target.image);
        // The roles before it in a rollback would wait for ever on a group that has lost its majority.
        let lost_majority = self.role != Role::Datanode && 2 * stuck > self.cluster.spec.replicas(self.role).into();
        self.role.is_stateful() && stuck > 0 && (keeps_image || (self.record.target.rollback && lost_majority))
    }

    fn is_restarting(&self, name: &str) -> bool {
        self.record.restarting.iter().any(|restarting| restarting == name)
    }

    /// Whether the rollout goes on without this datanode. One that the rollout itself brought down never counts.
    fn passes_over(&self, name: &str) -> bool {
        let pod = self.pods.get(name);
        let never_joined =
            !self.nodes.is_empty() && !self.nodes.contains_key(name) && pod.is_some_and(|pod| pod.stuck.is_some());
        self.role == Role::Datanode
            && (never_joined || self.node_is(name, |node| node.dead))
            && (!self.is_restarting(name) || pod.is_some_and(|pod| pod.lost))
    }

    /// Stopping such a pod costs nothing, so it needs no answer: neither from the pod nor from the store.
    fn serves_nothing(&self, pod: &PodView) -> bool {
        let shut_out = |node: &NodeStatus| node.fenced.is_some() || (node.dead && self.is_restarting(&pod.name));
        pod.stuck.is_some() || self.node_is(&pod.name, shut_out)
    }

    fn next(&self, moving: bool, verdicts: &Verdicts) -> Option<Move> {
        let is_new = |template: &serde_json::Value| template["metadata"]["annotations"][REVISION] == self.revision;
        let live = self.observed.workload(self.cluster, self.role);
        let Some(live) = live.filter(|live| manifests::applied_template(live).is_some_and(|kept| is_new(&kept))) else {
            // A Deployment starts to replace its pods as soon as it has the template.
            let replaces_pods = !self.role.is_stateful() && self.outdated().any(|pod| pod.ready);
            return Some(self.wait_until_reached(|_| replaces_pods).unwrap_or(Move::Template));
        };
        if !self.role.is_stateful() {
            return self.follow_deployment();
        }
        // Until the StatefulSet's controller has seen the new template, it would make the same pod again.
        let seen =
            is_new(&live["spec"]["template"]) && live["status"]["observedGeneration"] == live["metadata"]["generation"];
        if !seen && self.outdated().next().is_some() {
            return Some(wait(format!("Waiting for Kubernetes to take up the template of {}", self.role)));
        }
        if let Some(idle) = self.outdated().find(|pod| !pod.stopping && self.serves_nothing(pod)) {
            return Some(Move::Replace(Replacement { pods: vec![idle.clone()], downtime: None }));
        }

        let candidates: Vec<_> = self.outdated().filter(|pod| !self.passes_over(&pod.name)).collect();
        let names =
            (0..self.cluster.spec.replicas(self.role)).map(|ordinal| self.cluster.names().pod(self.role, ordinal));
        for name in names {
            let pod = self.pods.get(name.as_str()).copied();
            let away = pod.is_none_or(|pod| pod.stopping || (!pod.ready && !self.is_outdated(pod)));
            // A role that has no part in a change of settings holds none up.
            if away && !self.passes_over(&name) && (moving || !candidates.is_empty() || self.is_restarting(&name)) {
                return Some(wait_for(&name, pod));
            }
        }
        let suspects: Vec<_> = candidates.iter().copied().filter(|pod| self.is_suspect(pod)).collect();
        if !suspects.is_empty() {
            return self.wait_until_reached(|_| true).or_else(|| Some(self.pick(suspects, verdicts)));
        }
        if candidates.is_empty() {
            return self.wait_until_reached(|pod| pod.role == self.role && self.is_restarting(&pod.name));
        }
        self.wait_until_reached(|_| true).or_else(|| Some(self.pick(candidates, verdicts)))
    }

    /// Whether the rollout made this pod, the pod is not reached, and the user has since asked for something else. The
    /// change may have cut it off for good, so nothing waits for it, and it is the first of its role to be replaced.
    fn is_suspect(&self, pod: &PodView) -> bool {
        self.is_restarting(&pod.name)
            && self.observed.unreached.contains_key(&pod.name)
            && pod.revision != manifests::revision(self.cluster, pod.role, &self.record.target.image)
    }

    /// A pod that is ready is of no use to the others until they reach it at its new IP address.
    fn wait_until_reached(&self, matters: impl Fn(&PodView) -> bool) -> Option<Move> {
        let mut awaited = self.observed.pods.iter().filter(|pod| matters(pod) && !self.is_suspect(pod));
        awaited.find_map(|pod| self.observed.unreached.get(&pod.name)).cloned().map(wait)
    }

    /// A Deployment stops an old pod only once a new one is ready.
    fn follow_deployment(&self) -> Option<Move> {
        let old = self.outdated().find(|pod| pod.stuck.is_none() && !pod.lost)?;
        Some(match self.pods.values().find(|pod| !self.is_outdated(pod) && !pod.ready) {
            Some(new) => wait_for(&new.name, Some(new)),
            None => wait(format!("Waiting for {} to be replaced", old.name)),
        })
    }

    /// Grows a set of pods for as long as the store says that all of them can be down together.
    fn pick(&self, mut candidates: Vec<&PodView>, verdicts: &Verdicts) -> Move {
        let mut limit = 1;
        if self.role == Role::Datanode {
            // One that runs and is not heard from is about to be back, or to be dead.
            let is_silent = |pod: &PodView| pod.ready && !self.node_is(&pod.name, |node| node.up);
            if let Some(silent) = candidates.first().filter(|_| candidates.iter().all(|pod| is_silent(pod))) {
                return wait(format!("Waiting for SCM to hear from {}, or to call it dead", silent.name));
            }
            candidates.retain(|pod| !is_silent(pod));
            // The first goes alone, so that a bad change takes down only one.
            if self.pods.values().any(|pod| pod.ready && !self.is_outdated(pod)) {
                limit = self.cluster.spec.datanodes.max_unavailable.into();
            }
        }
        // Datanodes of one zone or host share the fewest containers, so they are tried together.
        candidates.sort_by_key(|pod| (pod.ready, self.node_is(&pod.name, |node| node.leader), pod.place.clone()));
        // A leader waits for its followers even if it alone could go.
        let tried = if self.role == Role::Datanode { limit + SPARE_CANDIDATES } else { 1 };

        let (mut chosen, mut refusal) = (Vec::new(), None);
        for pod in candidates.into_iter().take(tried) {
            let set: Vec<_> = chosen.iter().chain([pod]).map(|pod: &PodView| pod.name.clone()).collect();
            let Some(verdict) = verdicts.get(&set) else { return Move::Ask(set) };
            if verdict.ok {
                chosen.push(pod.clone());
            } else if verdict.unavoidable && chosen.is_empty() {
                return Move::Replace(Replacement { pods: vec![pod.clone()], downtime: Some(verdict.reason.clone()) });
            } else {
                refusal.get_or_insert_with(|| format!("Waiting until {} can stop: {}", pod.name, verdict.reason));
            }
            if chosen.len() >= limit {
                break;
            }
        }
        match refusal {
            Some(refusal) if chosen.is_empty() => wait(refusal),
            _ => Move::Replace(Replacement { pods: chosen, downtime: None }),
        }
    }
}
