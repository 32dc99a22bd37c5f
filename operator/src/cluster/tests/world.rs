//! Simulates Kubernetes and the store. An image's tag is its version, with an optional suffix such as `-crashes-ROLE`.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use ozone_client::{Capacity, ClusterStatus, NodeStatus};
use ozone_proto::{Finalization, Verdict, Versions};
use serde_json::{Value, json};

use crate::cluster::chores::{self, Chores};
use crate::cluster::manifests::{self, Kind, Revision};
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::claims::Claim;
use crate::cluster::observed::image_check::CheckResult;
use crate::cluster::observed::pods::PodView;
use crate::cluster::plan::{IdentityPatch, Step, plan};
use crate::cluster::rollout::{self, Answers, Rollout, RolloutStep, Turn};
use crate::cluster::status::{Blocker, status};
use crate::cluster::upgrade_status;
use crate::names::Role;
use crate::resources::{
    ClusterUpgrade, ClusterUpgradeStatus, FormatVersions, OzoneCluster, OzoneClusterStatus, PodSet,
};
use crate::runtime::conditions::{self, Cause};

const NOW: Timestamp = Timestamp::UNIX_EPOCH;

/// A simulated cluster, on which the tests run the operator's decisions pass by pass.
pub struct World {
    pub cluster: OzoneCluster,
    pub observed: ObservedCluster,
    /// The image of each pod.
    pub images: BTreeMap<String, String>,
    pub apparent: u32,
    pub now: Timestamp,
    pub dead: Vec<&'static str>,
    pub verdict: fn(&[String]) -> Verdict,
    /// Why the API server refuses every new pod.
    pub pod_refusal: Option<String>,
}

fn version(image: &str) -> Option<u32> {
    image.strip_prefix("ozone-rs:")?.get(..3)?.parse().ok()
}

impl World {
    pub fn new() -> Self {
        let metadata = json!({"name": "demo", "namespace": "apps", "uid": "first", "generation": 1});
        let cluster = json!({"metadata": metadata, "spec": {"image": "ozone-rs:100"}});
        let observed = ObservedCluster::empty();
        let cluster = serde_json::from_value(cluster).unwrap();
        let verdict = |_: &[String]| Verdict::yes("");
        Self {
            cluster,
            observed,
            images: [].into(),
            apparent: 100,
            now: Timestamp::now(),
            dead: vec![],
            verdict,
            pod_refusal: None,
        }
    }

    /// A cluster whose pods have all just come up, before the operator's next pass has seen them.
    pub fn just_started() -> Self {
        let mut world = Self::new();
        world.pass();
        world.pass();
        world.tick();
        world
    }

    pub fn settled() -> Self {
        let mut world = Self::just_started();
        world.pass();
        world
    }

    /// A settled cluster whose spec has these fields.
    pub fn settled_with(spec: Value) -> Self {
        let mut world = Self::new();
        world.edit(spec);
        world.pass();
        world.run();
        world
    }

    /// Sets these fields of the spec.
    pub fn edit(&mut self, fields: Value) {
        let mut spec = json!(self.cluster.spec);
        spec.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.cluster.spec = serde_json::from_value(spec).unwrap();
    }

    pub fn workload(&mut self, role: Role) -> &mut Value {
        let set = self.cluster.pod_set(role);
        self.observed.objects.get_mut(&(Kind::workload(set), set.workload())).unwrap()
    }

    pub fn pod(&mut self, name: &str) -> &mut PodView {
        self.observed.pods.iter_mut().find(|pod| pod.name == format!("demo-{name}")).unwrap()
    }

    pub fn remove(&mut self, name: &str) {
        self.observed.pods.retain(|pod| pod.name != format!("demo-{name}"));
    }

    /// Creates missing pods from their templates, rolls the Deployments, and refreshes the store's status. Returns the
    /// pods that the Deployments replaced.
    pub fn tick(&mut self) -> Vec<String> {
        let mut rolled = Vec::new();
        for set in self.effective_cluster().workloads() {
            let Some(spec) = self.observed.workload(set).map(|live| live["spec"].clone()) else { continue };
            let revision = Revision::of(&spec["template"], set.role);
            let old = self.observed.pods.iter().position(|pod| pod.is_in(set) && pod.revision != revision);
            if let Some(old) = old.filter(|_| !set.is_stateful() && spec["paused"] != true) {
                rolled.push(self.observed.pods.remove(old).name.replace("demo-", ""));
            }
            (0..set.replicas()).for_each(|ordinal| self.start(set, &set.pod(ordinal), &spec));
        }
        self.observed.pods.sort_by_key(|pod| pod.name.clone());
        self.ask_store();
        rolled
    }

    fn start(&mut self, set: PodSet<'_>, name: &str, workload: &Value) {
        if self.observed.any_pod(name).is_some() {
            return;
        }
        for template in workload["volumeClaimTemplates"].as_array().into_iter().flatten() {
            let name = format!("{}-{name}", template["metadata"]["name"].as_str().unwrap());
            if self.observed.claims.iter().all(|claim| claim.name != name) {
                self.observed.claims.push(Claim { name, ..Claim::default() });
            }
        }
        let pod = manifests::pod_from_template(set, &workload["template"], name);
        for mut view in PodView::of(&serde_json::from_value(pod.clone()).unwrap(), self.now) {
            let first_image = pod["spec"]["containers"][0]["image"].as_str().unwrap();
            let image = view.revision.own_image.clone().unwrap_or(first_image.to_owned());
            self.run_image(&mut view, image);
            if view.gated { &mut self.observed.gated_pods } else { &mut self.observed.pods }.push(view);
        }
    }

    fn run_image(&mut self, view: &mut PodView, image: String) {
        let crashes = version(&image).is_none() || image.ends_with(&format!("-crashes-{}", view.role));
        view.ready = !crashes;
        view.stuck = crashes.then(|| "keeps exiting".to_owned());
        view.revision.own_image = view.revision.own_image.as_ref().map(|_| image.clone());
        self.images.insert(view.name.clone(), image);
    }

    /// Derives the store's status from the pods. The SCM and the OM with ordinal 1 are the leaders.
    fn ask_store(&mut self) {
        let node = |pod: &PodView| {
            let dead = self.dead.iter().any(|dead| pod.name.ends_with(dead));
            let software = version(&self.images[&pod.name]).unwrap_or(0);
            let fenced = (pod.role == Role::Datanode && !dead && software < self.apparent).then(|| "old".to_owned());
            let up = pod.ready && !dead && fenced.is_none();
            let versions = up.then_some(Versions { software, apparent: self.apparent });
            let name = pod.name.clone();
            let role = pod.role.store_role();
            let leader = pod.pod_name.ends_with("-1") && matches!(pod.role, Role::Scm | Role::Om);
            NodeStatus { name, role, up, leader, dead, fenced, versions, ..NodeStatus::default() }
        };
        self.observed.store = Ok(ClusterStatus {
            healthy: true,
            writable: true,
            capacity: Capacity { total_bytes: 1000, used_bytes: 100, free_bytes: 800, low_space: false },
            nodes: self.observed.pods.iter().map(node).collect(),
            finalization: Some(Finalization::default()),
            ..ClusterStatus::default()
        });
    }

    pub fn effective_cluster(&self) -> OzoneCluster {
        chores::effective_cluster(&self.cluster, &self.observed)
    }

    pub fn chores(&self) -> Chores {
        chores::decide(&self.cluster, &self.observed, &self.decide(), self.now)
    }

    pub fn decide(&self) -> Rollout {
        let mut answers = Answers { pod_refusal: self.pod_refusal.clone(), ..Answers::default() };
        loop {
            let rollout = rollout::decide(&self.effective_cluster(), &self.observed, &answers);
            let Some(Turn { next: RolloutStep::AskOkToStop(nodes), .. }) = rollout.turn() else { return rollout };
            answers.verdicts.insert(nodes.clone(), (self.verdict)(nodes));
        }
    }

    /// Runs one pass, and returns a short description of each step that it took.
    pub fn pass(&mut self) -> Vec<String> {
        let rollout = self.decide();
        let steps = plan(&self.effective_cluster(), &self.observed, &rollout, &self.chores()).unwrap();
        self.cluster.status = Some(self.status());
        for upgrade in &mut self.observed.upgrades {
            upgrade.status = Some(upgrade_status::status(upgrade, &self.cluster, &rollout, None, NOW));
        }
        let mut lines: Vec<_> = steps.into_iter().map(|step| self.take(step)).collect();
        if let Some(replacement) = rollout.replacement() {
            match &replacement.in_place_image {
                Some(image) => {
                    let mut view = replacement.pods[0].clone();
                    self.run_image(&mut view, image.clone());
                    self.observed.pods.retain(|pod| pod.name != view.name);
                    lines.push(format!("replace {}", view.name));
                    self.observed.pods.push(view);
                }
                None => {
                    let names: Vec<_> = replacement.pods.iter().map(|pod| pod.pod_name.as_str()).collect();
                    self.observed.pods.retain(|pod| !names.contains(&pod.pod_name.as_str()));
                    lines.push(format!("replace {}", names.join(", ")));
                }
            }
        }
        lines
    }

    /// Runs passes until `enough` holds or nothing more happens. Returns the restarts and the finalization, in order.
    pub fn run_until(&mut self, enough: impl Fn(&[String]) -> bool) -> String {
        let mut log = Vec::new();
        let mut idle_passes = 0;
        for _ in 0..50 {
            let before = json!([self.cluster.status, self.observed.upgrades]);
            let lines = self.pass();
            let rolled = self.tick();
            let is_at_rest =
                lines.is_empty() && rolled.is_empty() && before == json!([self.cluster.status, self.observed.upgrades]);
            let lines = lines.into_iter().filter(|line| line.starts_with("replace") || line == "finalize");
            log.extend(lines.map(|line| line.replace("replace ", "").replace("demo-", "").replace(", ", "+")));
            log.extend(rolled);
            idle_passes = if is_at_rest { idle_passes + 1 } else { 0 };
            // It takes two idle passes to stop, because the store's status may change after the first.
            if enough(&log) || idle_passes == 2 {
                break;
            }
        }
        log.join(" ").replace("datanode", "dn")
    }

    pub fn run(&mut self) -> String {
        self.run_until(|_| false)
    }

    pub fn take(&mut self, step: Step) -> String {
        match step {
            Step::CreateIdentity => {
                self.observed.identity = serde_json::from_value(manifests::new_identity(&self.cluster)).unwrap();
                "create identity".to_owned()
            }
            Step::PatchIdentity(IdentityPatch(patch)) => {
                let mut secret = json!(self.observed.identity);
                secret["metadata"] = patch["metadata"].clone();
                for (key, value) in patch["data"].as_object().unwrap() {
                    secret["data"][key] = value.clone();
                }
                secret["data"].as_object_mut().unwrap().retain(|_, value| !value.is_null());
                self.observed.identity = serde_json::from_value(secret).unwrap();
                "amend identity".to_owned()
            }
            Step::Apply(mut manifest) => {
                let line = format!("apply {manifest:?}");
                manifest.body["status"] = json!({"readyReplicas": manifest.body["spec"]["replicas"]});
                self.observed.objects.insert((manifest.kind, manifest.name), manifest.body);
                line
            }
            Step::OrphanPods(name) => {
                self.observed.objects.remove(&(Kind::StatefulSet, name.clone()));
                format!("orphan the pods of {name}")
            }
            Step::CreateCheckPod(image, _) => {
                let found =
                    version(&image).map(|version| CheckResult::Versions(FormatVersions { hdds: version, om: version }));
                let found = found.unwrap_or(CheckResult::Failed(Cause::new("ImageUnavailable", "cannot be pulled")));
                self.observed.checks.insert(manifests::check_pod_name(&self.cluster, &image), found);
                format!("check {image}")
            }
            Step::DeleteCheckPod(name) => {
                self.observed.checks.remove(&name);
                "drop check".to_owned()
            }
            Step::Finalize => {
                self.apparent = version(&self.images[&self.cluster.pod_set(Role::Scm).node(0)]).unwrap();
                "finalize".to_owned()
            }
        }
    }

    /// Creates the ClusterUpgrade, or sets these fields of its spec.
    pub fn upgrade(&mut self, name: &str, fields: Value) {
        let upgrades = &mut self.observed.upgrades;
        let existing = upgrades.iter().position(|upgrade| upgrade.name_any() == name).map(|at| upgrades.remove(at));
        let new = || json!({"metadata": {"name": name, "uid": name}, "spec": {"cluster": "demo"}});
        let mut upgrade = existing.map_or_else(new, |existing| json!(existing));
        upgrade["spec"].as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        upgrades.push(serde_json::from_value::<ClusterUpgrade>(upgrade).unwrap());
    }

    pub fn upgrade_status(&self, name: &str) -> ClusterUpgradeStatus {
        self.observed.upgrades.iter().find(|upgrade| upgrade.name_any() == name).unwrap().status.clone().unwrap()
    }

    /// The phase, the reason of `Complete`, and the role and progress if there are any.
    pub fn phase(&self, name: &str) -> String {
        let status = self.upgrade_status(name);
        let words = [format!("{:?}", status.phase), status.conditions[0].reason.clone()];
        words.into_iter().chain(status.role).chain(status.progress).collect::<Vec<_>>().join(" ")
    }

    pub fn refusal(&self) -> &'static str {
        plan(&self.effective_cluster(), &self.observed, &self.decide(), &self.chores()).unwrap_err().reason
    }

    pub fn status(&self) -> OzoneClusterStatus {
        status(
            &self.effective_cluster(),
            &self.observed,
            &self.decide(),
            Blocker::None,
            self.chores().unfinished.as_ref(),
            NOW,
        )
    }

    pub fn condition(&self, kind: &str) -> String {
        let status = self.status();
        let condition = conditions::find(&status.conditions, kind).unwrap();
        format!("{} {}", condition.status, condition.reason)
    }

    pub fn bootstrap(&self) -> bool {
        crate::store::identity::Identity::read(self.observed.identity.as_ref().unwrap()).unwrap().bootstrap
    }

    pub fn store(&mut self) -> &mut ClusterStatus {
        self.observed.store.as_mut().unwrap()
    }
}
