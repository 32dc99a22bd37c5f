//! The pod template of each workload, and the pods and claims that a StatefulSet would make from its templates.

use ozone_core::settings::Settings;
use serde_json::{Value, json};

use super::container::{config_volumes, container, gateway_stop_seconds};
use super::revision::{DIGEST, Revision};
use super::{drop_nulls, merged, role_selector, selector, set_labels};
use crate::names::{REPLACE, Role, VOLUME, ZONE_LABEL};
use crate::resources::{AntiAffinity, Platform, PodSet};

/// A pod's termination grace period. A process stops within 25 s. A gateway gets the time for its requests on top.
const STOP_SECONDS: u64 = 30;

/// The template of the set's workload. `image_of` gives the image of each role that runs in the pod.
pub fn pod_template(
    set: PodSet<'_>,
    image_of: impl Fn(Role) -> String,
    settings: &Settings,
    platform: Platform,
) -> Value {
    let options = set.pod_options();
    let sets = set.in_same_pods();
    let gateway = sets.iter().find(|set| set.role == Role::Gateway);
    let request_seconds =
        gateway.map_or(0, |set| settings.s3g_drain_time.as_secs() + u64::from(gateway_stop_seconds(*set)));
    let mut volumes: Vec<_> = sets.iter().flat_map(|set| config_volumes(*set)).map(|(_, volume)| volume).collect();
    volumes.extend((set.role == Role::Recon).then(|| json!({"name": VOLUME, "emptyDir": {}})));
    volumes.extend(sets.iter().flat_map(|set| &set.options().extra_volumes).map(|volume| json!(volume)));
    let own_pods = json!({"labelSelector": {"matchLabels": selector(set)}});
    let spread: Vec<_> = options.topology_spread_constraints.iter().map(|given| merged(&own_pods, given)).collect();
    let digest = Revision::wanted(set, &image_of(set.role)).digest;
    let mut template = json!({
        "metadata": {
            "labels": merged(&options.labels, set_labels(set)),
            // In a template, the request for a replacement would wipe one pod after another.
            "annotations": merged(&options.annotations, json!({DIGEST: digest, REPLACE: null})),
        },
        "spec": {
            "containers": Value::from_iter(sets.iter().map(|set| container(*set, &image_of(set.role)))),
            "volumes": volumes,
            "priorityClassName": options.priority_class_name,
            "imagePullSecrets": set.cluster.spec.image_pull_secrets,
            "nodeSelector": options.node_selector,
            "tolerations": options.tolerations,
            "affinity": merged(json!({"podAntiAffinity": anti_affinity(set)}), &options.affinity),
            "topologySpreadConstraints": (!spread.is_empty()).then_some(spread),
            "terminationGracePeriodSeconds": STOP_SECONDS + request_seconds,
            "serviceAccountName": options.service_account_name,
            "automountServiceAccountToken": false,
            // A Service named `ozone-…` would otherwise put variables named `OZONE_…` into every pod.
            "enableServiceLinks": false,
            "securityContext": options.pod_security(platform),
        },
    });
    drop_nulls(&mut template);
    template
}

fn anti_affinity(set: PodSet<'_>) -> Value {
    let spec = &set.cluster.spec;
    let apart = |key: &str| json!({"labelSelector": {"matchLabels": role_selector(set)}, "topologyKey": key});
    let hosts = apart("kubernetes.io/hostname");
    let required = set.is_stateful() && spec.anti_affinity == AntiAffinity::Required;
    let rack_label = spec.rack_label.as_deref().filter(|_| set.role == Role::Datanode || set.is_combined());
    let preferred =
        [(100, hosts.clone()), (50, apart(ZONE_LABEL))].into_iter().chain(rack_label.map(|key| (75, apart(key))));
    json!({
        "requiredDuringSchedulingIgnoredDuringExecution": required.then_some([&hosts]),
        "preferredDuringSchedulingIgnoredDuringExecution":
            Value::from_iter(preferred.map(|(weight, term)| json!({"weight": weight, "podAffinityTerm": term}))),
    })
}

/// The pod that the set's workload would make from `template`.
pub fn pod_from_template(set: PodSet<'_>, template: &Value, name: &str) -> Value {
    let mut pod = merged(template, json!({"apiVersion": "v1", "kind": "Pod"}));
    pod["metadata"]["name"] = json!(name);
    if set.is_stateful() {
        pod["metadata"]["labels"]["statefulset.kubernetes.io/pod-name"] = json!(name);
        pod["spec"]["hostname"] = json!(name);
        pod["spec"]["subdomain"] = json!(set.service());
        let claimed = claimed_volumes(set, template).into_iter().map(
            |(_, volume)| json!({"name": volume, "persistentVolumeClaim": {"claimName": format!("{volume}-{name}")}}),
        );
        pod["spec"]["volumes"] =
            claimed.chain(template["spec"]["volumes"].as_array().into_iter().flatten().cloned()).collect();
    }
    pod
}

/// The claim that a StatefulSet would make for `pod` from one of its claim templates.
pub fn claim_from_template(set: PodSet<'_>, template: &Value, pod: &str) -> Value {
    let name = format!("{}-{pod}", template["metadata"]["name"].as_str().unwrap_or_default());
    json!({"metadata": {"name": name, "labels": selector(set)}, "spec": template["spec"]})
}

/// The volumes of `template` that need a claim, each with the set that mounts it. The template counts and not the spec,
/// because a datanode gains a volume only on its turn in a rollout.
pub fn claimed_volumes<'a>(set: PodSet<'a>, template: &Value) -> Vec<(PodSet<'a>, String)> {
    let with_storage = set.in_same_pods().into_iter().filter(|set| set.storage().is_some());
    let volumes = with_storage.flat_map(|set| {
        let count = Revision::of(template, set.role).datanode_volumes.max(1);
        (0..count).map(move |number| (set, set.volume(number)))
    });
    volumes.collect()
}
