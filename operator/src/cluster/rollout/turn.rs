//! Decides which role's turn it is, and which of its pods are replaced next. Upgrades, rollbacks and changes of
//! settings all go through it.

use std::collections::BTreeMap;

use ozone_client::NodeStatus;
use ozone_proto::Verdict;

use crate::cluster::manifests::{self, Revision};
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::pods::PodView;
use crate::names::Role;
use crate::resources::{OzoneCluster, PodSet, RolloutStatus};
use crate::runtime::conditions::Cause;

pub const ROLLING_OUT: &str = "RollingOut";
pub const HALTED: &str = "Halted";
/// How many extra datanodes one pass considers for replacement, beyond the number that may stop at once.
const SPARE_CANDIDATES: usize = 16;

/// What the store and the API server have answered in this pass, when the rollout asked before it acted.
#[derive(Default)]
pub struct Answers {
    /// The store's ok-to-stop verdicts, by the set of nodes that it was asked about.
    pub verdicts: BTreeMap<Vec<String>, Verdict>,
    /// Why the API server refused the dry run of the pod that the next step would lead to.
    pub pod_refusal: Option<String>,
}

/// What the rollout does next for the role whose turn it is.
#[derive(Debug)]
pub enum RolloutStep {
    /// Give the role's workload the new template. Until then, a pod that restarts comes back as it was.
    ApplyTemplate,
    /// Ask the store whether these nodes can stop, and decide again with its verdict.
    AskOkToStop(Vec<String>),
    Replace(Replacement),
    Wait(Cause),
}

/// Pods to delete together, so that they are created again from the new template.
#[derive(Clone, Debug)]
pub struct Replacement {
    pub pods: Vec<PodView>,
    /// Why stopping these pods causes downtime, if it does.
    pub downtime: Option<String>,
    /// The image to give a container of a combined pod. With this set, the pod is not deleted.
    pub in_place_image: Option<String>,
}

/// The role that the rollout is working on, and its next step.
#[derive(Debug)]
pub struct Turn {
    pub role: Role,
    pub pool: Option<String>,
    pub workload: String,
    pub next: RolloutStep,
    /// How many of the role's pods, in all pools, are up to date and ready.
    pub done: usize,
}

/// Finds the role whose turn it is, or `None` when nothing is left to replace or to wait for. `image_is_changing` is
/// whether the target differs from the last image that was fully rolled out.
pub fn turn(
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
    record: &RolloutStatus,
    image_is_changing: bool,
    answers: &Answers,
) -> Option<Turn> {
    let mut sets: Vec<_> = cluster.pod_sets().map(|set| SetView::new(set, observed, record)).collect();
    if record.target.rollback {
        sets.reverse();
    }
    sets.sort_by_key(|set| !set.is_urgent());
    let (view, next) = sets.iter().find_map(|view| Some((view, view.next_step(image_is_changing, answers)?)))?;
    let workload = view.set.workload();
    let next = match (next, &answers.pod_refusal) {
        (RolloutStep::ApplyTemplate | RolloutStep::Replace(_), Some(why)) => RolloutStep::Wait(Cause::new(
            HALTED,
            format!("No pod of {workload} is replaced, because Kubernetes would refuse the new one: {why}"),
        )),
        (next, _) => next,
    };
    let stops_om = |replacement: &Replacement| {
        replacement.stopped(observed).any(|process| process.role == Role::Om && process.stuck.is_none())
    };
    let next = match next {
        RolloutStep::Replace(replacement) if stops_om(&replacement) => {
            observed.why_om_must_not_stop(cluster).map_or(RolloutStep::Replace(replacement), RolloutStep::Wait)
        }
        next => next,
    };
    let done = sets.iter().filter(|other| other.role == view.role).map(SetView::done).sum();
    Some(Turn { role: view.role, pool: view.set.pool_name().map(str::to_owned), workload, next, done })
}

fn wait(message: String) -> RolloutStep {
    RolloutStep::Wait(Cause::new(ROLLING_OUT, message))
}

/// One set's pods and nodes, and the revision that the pods should have.
struct SetView<'a> {
    set: PodSet<'a>,
    observed: &'a ObservedCluster,
    record: &'a RolloutStatus,
    role: Role,
    revision: Revision,
    pods: BTreeMap<&'a str, &'a PodView>,
    /// What the store knows about the role's nodes. It is empty if the store does not answer.
    nodes: BTreeMap<&'a str, &'a NodeStatus>,
}

impl<'a> SetView<'a> {
    fn new(set: PodSet<'a>, observed: &'a ObservedCluster, record: &'a RolloutStatus) -> Self {
        let role = set.role;
        let nodes = observed.store.iter().flat_map(|store| &store.nodes).filter(|node| node.role == role.store_role());
        Self {
            set,
            observed,
            record,
            role,
            revision: Revision::wanted(set, &record.target.image),
            pods: observed.pods_in(set).map(|pod| (pod.name.as_str(), pod)).collect(),
            nodes: nodes.map(|node| (node.name.as_str(), node)).collect(),
        }
    }

    fn done(&self) -> usize {
        self.pods.values().filter(|pod| pod.ready && !self.is_outdated(pod)).count()
    }

    fn wait_for(&self, name: &str, pod: Option<&PodView>) -> RolloutStep {
        let halted = |why: String| RolloutStep::Wait(Cause::new(HALTED, format!("{name} has not come back: {why}")));
        match (pod, self.observed.refused_pods.get(&self.set.workload())) {
            (Some(pod), _) if pod.stuck.is_some() || pod.loss.is_some() => halted(pod.not_ready_reason()),
            (Some(pod), _) => wait(format!("Waiting for {name} ({})", pod.not_ready_reason())),
            (None, Some(why)) => halted(why.clone()),
            (None, None) => wait(format!("Waiting for {name} (not made yet)")),
        }
    }

    /// Whether the pod's container can take the new image without a restart of the pod. A gateway never does: only the
    /// deletion of its pod takes it out of the Service before it stops.
    fn restarts_in_place(&self, pod: &PodView) -> bool {
        self.role != Role::Gateway && pod.revision.lacks_only_the_image_of(&self.revision)
    }

    /// The processes that stop when this one is replaced.
    fn stopped_with(&self, pod: &'a PodView) -> Vec<&'a PodView> {
        if self.restarts_in_place(pod) { vec![pod] } else { self.observed.views_of(&pod.pod_name).collect() }
    }

    fn replace(&self, pods: Vec<&PodView>, downtime: Option<String>) -> RolloutStep {
        let in_place = pods.iter().all(|pod| self.restarts_in_place(pod));
        let in_place_image = in_place.then(|| self.record.target.image.clone());
        RolloutStep::Replace(Replacement { pods: pods.into_iter().cloned().collect(), downtime, in_place_image })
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

    /// Whether the role goes first, out of order, because its pods are down and only the new template can fix them.
    fn is_urgent(&self) -> bool {
        let stuck = self.outdated().filter(|pod| pod.stuck.is_some() && !pod.stopping).count();
        let template = self.observed.workload(self.set).and_then(manifests::applied_template);
        let keeps_image = template.is_some_and(|kept| {
            let image = Revision::of(&kept, self.role).own_image;
            image.as_deref().or(kept["spec"]["containers"][0]["image"].as_str()) == Some(&self.record.target.image)
        });
        // In a rollback, the roles that come earlier would wait for ever on a group that has lost its majority.
        let lost_majority = self.role != Role::Datanode && 2 * stuck > self.set.replicas().into();
        self.role.is_stateful() && stuck > 0 && (keeps_image || (self.record.target.rollback && lost_majority))
    }

    fn is_restarting(&self, name: &str) -> bool {
        self.record.restarting.iter().any(|restarting| restarting == name)
    }

    /// Whether the rollout goes on without this datanode, because it is dead or never joined. A datanode that the
    /// rollout itself stopped is not skipped, unless its pod is lost.
    fn skips(&self, name: &str) -> bool {
        let pod = self.pods.get(name);
        let never_joined =
            !self.nodes.is_empty() && !self.nodes.contains_key(name) && pod.is_some_and(|pod| pod.stuck.is_some());
        self.role == Role::Datanode
            && (never_joined || self.node_is(name, |node| node.dead))
            && (!self.is_restarting(name) || pod.is_some_and(|pod| pod.lost))
    }

    /// Whether the pod serves no requests. Stopping it then costs nothing, so neither the pod nor the store is asked.
    fn serves_nothing(&self, pod: &PodView) -> bool {
        let shut_out = |node: &NodeStatus| node.fenced.is_some() || (node.dead && self.is_restarting(&pod.name));
        pod.stuck.is_some() || self.node_is(&pod.name, shut_out)
    }

    fn next_step(&self, image_is_changing: bool, answers: &Answers) -> Option<RolloutStep> {
        let is_new = |template: &serde_json::Value| Revision::of(template, self.role) == self.revision;
        let live = self.observed.workload(self.set);
        let Some(live) = live.filter(|live| manifests::applied_template(live).is_some_and(|kept| is_new(&kept))) else {
            // A Deployment starts to replace its pods as soon as it has the template.
            let replaces_pods = !self.set.is_stateful() && self.outdated().any(|pod| pod.ready);
            return Some(self.wait_until_reached(|_| replaces_pods).unwrap_or(RolloutStep::ApplyTemplate));
        };
        if !self.set.is_stateful() {
            return self.follow_deployment();
        }
        // Until the StatefulSet's controller has seen the new template, it would make the same pod again.
        let seen =
            is_new(&live["spec"]["template"]) && live["status"]["observedGeneration"] == live["metadata"]["generation"];
        if !seen && self.outdated().next().is_some() {
            return Some(wait(format!("Waiting for Kubernetes to take up the template of {}", self.role)));
        }
        let is_idle = |pod: &&'a PodView| self.stopped_with(pod).into_iter().all(|view| self.serves_nothing(view));
        if let Some(idle) = self.outdated().filter(|pod| !pod.stopping).find(is_idle) {
            return Some(self.replace(vec![idle], None));
        }

        let candidates: Vec<_> = self.outdated().filter(|pod| !self.skips(&pod.name)).collect();
        for name in self.set.active_ordinals().map(|ordinal| self.set.node(ordinal)) {
            let pod = self.pods.get(name.as_str()).copied();
            // A placeholder that is on its way out with a lowered count never comes back.
            if !self.is_restarting(&name) && self.observed.gated_pods.iter().any(|gated| gated.name == name) {
                continue;
            }
            let away = pod.is_none_or(|pod| pod.stopping || (!pod.ready && !self.is_outdated(pod)));
            // An unavailable pod holds up the rollout only if the image is changing, its role has pods left to replace,
            // or the rollout itself restarted it.
            if away && !self.skips(&name) && (image_is_changing || !candidates.is_empty() || self.is_restarting(&name))
            {
                return Some(self.wait_for(&name, pod));
            }
        }
        if let Some(step) = self.wait_for_neighbours(&candidates) {
            return Some(step);
        }
        let cut_off: Vec<_> = candidates.iter().copied().filter(|pod| self.may_be_cut_off(pod)).collect();
        if !cut_off.is_empty() {
            return self.wait_until_reached(|_| true).or_else(|| Some(self.pick(cut_off, answers)));
        }
        if candidates.is_empty() {
            return self.wait_until_reached(|pod| pod.is_in(self.set) && self.is_restarting(&pod.name));
        }
        self.wait_until_reached(|_| true).or_else(|| Some(self.pick(candidates, answers)))
    }

    /// Returns a step that waits while a pod other than the candidates is stopping, or is a combined pod that the
    /// rollout restarted and that is not wholly back. The store judges its own nodes, but it knows neither of a pod
    /// that is about to stop nor whether a gateway is in the Service.
    fn wait_for_neighbours(&self, candidates: &[&PodView]) -> Option<RolloutStep> {
        let is_candidate = |pod: &PodView| candidates.iter().any(|candidate| candidate.pod_name == pod.pod_name);
        let mut others = self.observed.pods.iter().filter(|pod| !candidates.is_empty() && !is_candidate(pod));
        let awaited = others.find(|pod| match self.set.is_combined() {
            true => pod.role == Role::Gateway && !pod.ready && self.is_restarting(&pod.name),
            false => pod.role == self.role && pod.stopping && !pod.lost && !self.skips(&pod.name),
        })?;
        Some(self.wait_for(&awaited.name, Some(awaited)))
    }

    /// Whether an earlier spec change may have cut this pod off for good: the rollout created it, the other pods do not
    /// reach it, and the user has since changed the spec again. The rollout does not wait for such a pod, and replaces
    /// it first within its role.
    fn may_be_cut_off(&self, pod: &PodView) -> bool {
        let set = self.set.cluster.find_pod_set(pod.role, pod.pool.as_deref());
        self.is_restarting(&pod.name)
            && self.observed.unreached.contains_key(&pod.name)
            && set.is_some_and(|set| {
                let wanted = Revision::wanted(set, &self.record.target.image);
                // A container that only awaits its role's turn is not of an earlier spec.
                pod.revision != wanted && !pod.revision.lacks_only_the_image_of(&wanted)
            })
    }

    /// Returns a step that waits, if the other pods cannot yet reach some pod for which `matters` is true. A ready pod
    /// is of no use to them until they reach it at its new IP address.
    fn wait_until_reached(&self, matters: impl Fn(&PodView) -> bool) -> Option<RolloutStep> {
        let mut awaited = self.observed.pods.iter().filter(|pod| matters(pod) && !self.may_be_cut_off(pod));
        awaited.find_map(|pod| self.observed.unreached.get(&pod.name)).cloned().map(wait)
    }

    /// Waits for a Deployment to replace its pods, which it does by itself. It stops an old pod only once a new one is
    /// ready.
    fn follow_deployment(&self) -> Option<RolloutStep> {
        let old = self.outdated().find(|pod| pod.stuck.is_none() && !pod.lost)?;
        Some(match self.pods.values().find(|pod| !self.is_outdated(pod) && !pod.ready) {
            Some(new) => self.wait_for(&new.name, Some(new)),
            None if old.stopping => wait(format!("Waiting for {} to finish its requests", old.name)),
            None => wait(format!("Waiting for {} to be replaced", old.name)),
        })
    }

    /// Picks the pods to replace next. The set grows while the store says that all of them can be down together.
    fn pick(&self, mut candidates: Vec<&'a PodView>, answers: &Answers) -> RolloutStep {
        let mut limit = 1;
        if self.role == Role::Datanode {
            // A datanode that runs but that SCM does not hear from will soon either be back or be declared dead.
            let is_silent = |pod: &PodView| pod.ready && !self.node_is(&pod.name, |node| node.up);
            if let Some(silent) = candidates.first().filter(|_| candidates.iter().all(|pod| is_silent(pod))) {
                return wait(format!("Waiting for SCM to hear from {}, or to call it dead", silent.name));
            }
            candidates.retain(|pod| !is_silent(pod));
            // The first datanode is replaced alone, so that a bad change takes down only one.
            if let Some(datanodes) = self.set.datanodes().filter(|_| self.done() > 0 && !self.set.is_combined()) {
                limit = datanodes.max_unavailable.into();
            }
        }
        // Datanodes of one zone or host share the fewest containers, so they are tried together.
        candidates.sort_by_key(|pod| {
            (pod.ready, self.node_is(&pod.name, |node| node.leader), pod.zone.clone(), pod.node.clone())
        });
        // In a Raft group only the first candidate is tried. The leader sorts after its followers, so it waits for them
        // to be replaced even if it could safely stop now.
        let tried = if self.role == Role::Datanode { limit + SPARE_CANDIDATES } else { 1 };

        let mut chosen = Vec::new();
        let mut refusal = None;
        for pod in candidates.into_iter().take(tried) {
            let stopped = chosen.iter().chain([&pod]).flat_map(|pod| self.stopped_with(pod));
            let servers = stopped.filter(|view| view.role.is_stateful() && view.stuck.is_none());
            let nodes: Vec<_> = servers.map(|view| view.name.clone()).collect();
            // The roles of a combined pod are judged one by one, since only the stop of one node can be unavoidable.
            let mut verdict = &Verdict::yes("nothing serves there");
            for asked in nodes.chunks(if self.set.is_combined() { 1 } else { usize::MAX }) {
                let Some(answer) = answers.verdicts.get(asked) else { return RolloutStep::AskOkToStop(asked.to_vec()) };
                if !answer.ok && (verdict.ok || verdict.unavoidable) {
                    verdict = answer;
                }
            }
            if verdict.ok {
                chosen.push(pod);
            } else if verdict.unavoidable && chosen.is_empty() {
                return self.replace(vec![pod], Some(verdict.reason.clone()));
            } else {
                refusal.get_or_insert_with(|| format!("Waiting until {} can stop: {}", pod.name, verdict.reason));
            }
            if chosen.len() >= limit {
                break;
            }
        }
        match refusal {
            Some(refusal) if chosen.is_empty() => wait(refusal),
            _ => self.replace(chosen, None),
        }
    }
}
