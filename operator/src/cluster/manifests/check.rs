//! The image check pod, which runs an image once to learn its versions. It has no volume and no secret.

use kube::Resource;
use serde_json::{Value, json};

use super::{CONTAINER, digest, drop_nulls, labels};
use crate::names::Role;
use crate::resources::{OzoneCluster, Platform};

pub const CHECK_LABEL: &str = "ozone-rs.dev/image-check";

/// The check pod's name, which includes a digest of every input of the check. A pod of this name therefore serves as a
/// cached result, and a change to any input starts a new check.
pub fn check_pod_name(cluster: &OzoneCluster, image: &str) -> String {
    let spec = &cluster.spec;
    let place = cluster.pod_set(Role::Scm).pod_options();
    let inputs = (image, spec.image_pull_policy, &spec.image_pull_secrets, &place.node_selector, &place.tolerations);
    format!("{}-check-{}", cluster.names().cluster, digest(&inputs))
}

pub fn check_pod(cluster: &OzoneCluster, image: &str, platform: Platform) -> Value {
    let scm = cluster.pod_set(Role::Scm);
    let mut labels = labels(cluster);
    labels[CHECK_LABEL] = json!("true");
    let mut pod = json!({
        "metadata": {
            "name": check_pod_name(cluster, image),
            "labels": labels,
            // Istio's proxy would outlive the check, and has nothing to carry.
            "annotations": {"sidecar.istio.io/inject": "false"},
            "ownerReferences": Vec::from_iter(cluster.controller_owner_ref(&())),
        },
        "spec": {
            "restartPolicy": "OnFailure",
            "containers": [{
                "name": CONTAINER,
                "image": image,
                "imagePullPolicy": cluster.spec.image_pull_policy,
                "command": ["ozone", "version", "--json", "--write-to", "/dev/termination-log"],
                // Resources are stated because a namespace with a quota refuses a pod without them.
                "resources": {
                    "requests": {"cpu": "100m", "memory": "128Mi"},
                    "limits": {"cpu": "500m", "memory": "128Mi"},
                },
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "securityContext": scm.options().container_security(),
            }],
            "imagePullSecrets": cluster.spec.image_pull_secrets,
            "nodeSelector": scm.pod_options().node_selector,
            "tolerations": scm.pod_options().tolerations,
            "terminationGracePeriodSeconds": 1,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "serviceAccountName": scm.pod_options().service_account_name,
            "securityContext": scm.pod_options().pod_security(platform),
        },
    });
    drop_nulls(&mut pod);
    pod
}
