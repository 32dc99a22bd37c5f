//! The StatefulSets, the Deployments of the gateways and of Recon, and their disruption budgets.

use serde_json::{Value, json};

use super::pod::claimed_volumes;
use super::{Kind, Manifest, role_selector, selector};
use crate::names::Role;
use crate::quantity::{is_less, parse_quantity};
use crate::resources::{PodSet, Pool};

/// The annotation that holds the pod template as the operator rendered it, without what the API server and other field
/// managers add.
const TEMPLATE: &str = "ozone-rs.dev/template";
/// The annotation that holds a pool's spec. The operator reads a removed pool's spec from it until the pool is empty.
const POOL: &str = "ozone-rs.dev/pool-spec";
/// The scheduling gate that keeps the placeholder of a retired datanode from running.
pub const RETIRED_GATE: &str = "ozone-rs.dev/retired";

fn annotation<T: serde::de::DeserializeOwned>(workload: &Value, name: &str) -> Option<T> {
    serde_json::from_str(workload["metadata"]["annotations"][name].as_str()?).ok()
}

pub fn applied_template(workload: &Value) -> Option<Value> {
    annotation(workload, TEMPLATE)
}

pub fn applied_pool(workload: &Value) -> Option<Pool> {
    annotation(workload, POOL)
}

/// What shapes a workload, beside the spec and its pod template.
#[derive(Clone, Copy, Default)]
pub struct WorkloadState<'a> {
    pub live: Option<&'a Value>,
    /// Whether a Deployment must replace no more pods. A StatefulSet ignores it, as only the operator replaces its
    /// pods.
    pub paused: bool,
    /// Whether the next pods get [`RETIRED_GATE`].
    pub gated: bool,
    /// Whether the claim templates may take a lowered size now, for which the StatefulSet must be made again.
    pub may_lower_size: bool,
}

/// Builds the set's StatefulSet or Deployment.
pub fn workload(set: PodSet<'_>, mut template: Value, state: WorkloadState<'_>) -> Manifest {
    let mut spec = match set.is_stateful() {
        true => json!({
            "serviceName": set.service(),
            // No member is ready until a majority runs, so the pods must start together.
            "podManagementPolicy": "Parallel",
            // Kubernetes cannot know when it is safe to stop a member.
            "updateStrategy": {"type": "OnDelete"},
            "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
            "volumeClaimTemplates": claim_templates(set, &template, state),
        }),
        false => json!({
            "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}},
            "paused": state.paused.then_some(true),
        }),
    };
    let pool = set.pool.map(|pool| json!(pool).to_string());
    let metadata = json!({"annotations": {TEMPLATE: template.to_string(), POOL: pool}});
    if state.gated {
        template["spec"]["schedulingGates"] = json!([{"name": RETIRED_GATE}]);
    }
    let is_autoscaled = set.role == Role::Gateway && set.cluster.spec.s3g.autoscaled;
    spec["replicas"] = json!((!is_autoscaled).then(|| set.replicas()));
    spec["selector"] = json!({"matchLabels": selector(set)});
    spec["template"] = template;
    let body = json!({"metadata": metadata, "spec": spec});
    let mut manifest = Manifest::of_role(Kind::workload(set), set.workload(), set, body);
    // An autoscaler's count is left out of the manifest's digest, so that scaling causes no write. It is still applied,
    // because a Deployment falls back to one pod when the only manager of its count drops the field.
    manifest.body["spec"]["replicas"] = json!(set.replicas());
    manifest
}

/// Claim templates are immutable. So a raised size is patched into each claim, and only a lowered one comes here.
fn claim_templates(set: PodSet<'_>, template: &Value, state: WorkloadState<'_>) -> Value {
    let claim = |(set, volume): (PodSet<'_>, String)| {
        let storage = set.storage()?;
        let live = state.live.and_then(|live| claim_sizes(live).find(|(name, _)| *name == volume));
        let is_lowered = |size: &&str| {
            let sizes = parse_quantity(&storage.size).zip(parse_quantity(size));
            state.may_lower_size && sizes.is_some_and(|(wanted, live)| is_less(wanted, live))
        };
        let size = live.map(|(_, size)| size).filter(|size| !is_lowered(size)).unwrap_or(&storage.size);
        let spec = json!({
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": storage.storage_class_name,
            "resources": {"requests": {"storage": size}},
        });
        Some(json!({"metadata": {"name": volume}, "spec": spec}))
    };
    claimed_volumes(set, template).into_iter().filter_map(claim).collect()
}

/// The name and the size of each claim template.
fn claim_sizes(workload: &Value) -> impl Iterator<Item = (&str, &str)> {
    let templates = workload["spec"]["volumeClaimTemplates"].as_array().into_iter().flatten();
    templates.filter_map(|claim| {
        claim["metadata"]["name"].as_str().zip(claim["spec"]["resources"]["requests"]["storage"].as_str())
    })
}

pub fn claim_template_size(workload: &Value, volume: &str) -> Option<f64> {
    parse_quantity(claim_sizes(workload).find(|(name, _)| *name == volume)?.1)
}

/// Whether `wanted` cannot be applied to the live StatefulSet, because it changes the claim templates.
pub fn has_other_claim_templates(live: &Value, wanted: &Manifest) -> bool {
    let class = |workload: &Value| workload.pointer("/spec/volumeClaimTemplates/0/spec/storageClassName").cloned();
    !claim_sizes(live).eq(claim_sizes(&wanted.body)) || class(live) != class(&wanted.body)
}

/// How many of a role's pods may be evicted. A pod that is not ready can always be evicted.
#[derive(Debug, PartialEq)]
pub struct Budget {
    pub max_unavailable: usize,
    /// The pods that may be evicted regardless of `max_unavailable`.
    pub exempt: Vec<String>,
}

pub fn disruption_budget(set: PodSet<'_>, budget: &Budget) -> Manifest {
    let others = json!([{"key": "statefulset.kubernetes.io/pod-name", "operator": "NotIn", "values": budget.exempt}]);
    let spec = json!({
        "selector": {"matchLabels": role_selector(set), "matchExpressions": (!budget.exempt.is_empty()).then_some(others)},
        "maxUnavailable": budget.max_unavailable,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    });
    Manifest::of_role(Kind::DisruptionBudget, set.service(), set, json!({"spec": spec}))
}
