//! The StatefulSets, the Deployments of the gateways and of Recon, and their disruption budgets.

use serde_json::{Value, json};

use super::{Kind, Manifest, VOLUME, selector};
use crate::names::Role;
use crate::resources::OzoneCluster;

/// The pod template as the operator rendered it, without what the API server and other managers add.
const TEMPLATE: &str = "ozone-rs.dev/template";

pub fn applied_template(workload: &Value) -> Option<Value> {
    serde_json::from_str(workload["metadata"]["annotations"][TEMPLATE].as_str()?).ok()
}

/// `paused` stops a Deployment between two pods. A StatefulSet replaces none by itself.
pub fn workload(cluster: &OzoneCluster, role: Role, template: Value, paused: bool) -> Manifest {
    let mut spec = match cluster.spec.storage(role) {
        Some(storage) => json!({
            "serviceName": cluster.names().of(role),
            // No member is ready until a majority runs.
            "podManagementPolicy": "Parallel",
            // Kubernetes cannot know when it is safe to stop a member.
            "updateStrategy": {"type": "OnDelete"},
            "persistentVolumeClaimRetentionPolicy": {"whenDeleted": cluster.spec.deletion_policy, "whenScaled": "Retain"},
            // Kubernetes lets nothing in here change. It labels the claims with the selector.
            "volumeClaimTemplates": [{
                "metadata": {"name": VOLUME},
                "spec": {
                    "accessModes": ["ReadWriteOnce"],
                    "storageClassName": storage.storage_class_name,
                    "resources": {"requests": {"storage": storage.size}},
                },
            }],
        }),
        None => json!({
            "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}},
            "paused": paused.then_some(true),
        }),
    };
    let metadata = json!({"annotations": {TEMPLATE: template.to_string()}});
    spec["replicas"] = json!(cluster.spec.replicas(role));
    spec["selector"] = json!({"matchLabels": selector(cluster, role)});
    spec["template"] = template;
    Manifest::of_role(Kind::workload(role), cluster, role, json!({"metadata": metadata, "spec": spec}))
}

/// One pod may always go, even the only one, and a broken pod at any time: no drain waits for ever.
pub fn disruption_budget(cluster: &OzoneCluster, role: Role) -> Manifest {
    let spec = json!({
        "selector": {"matchLabels": selector(cluster, role)},
        "maxUnavailable": 1,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    });
    Manifest::of_role(Kind::DisruptionBudget, cluster, role, json!({"spec": spec}))
}
