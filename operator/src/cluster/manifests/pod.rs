//! The pod template of each role, and the revision that says which spec a pod was made from.

use ozone_core::settings::Settings;
use serde_json::{Value, json};

use super::{digest, drop_nulls, labels, selector};
use crate::identity;
use crate::names::{CONSOLE_PORT, GRPC_PORT, OPS_PORT, Role, S3_PORT};
use crate::resources::{AntiAffinity, OzoneCluster};

pub const REVISION: &str = "ozone-rs.dev/revision";
pub const CONTAINER: &str = "ozone";
pub const VOLUME: &str = "data";

const DATA_DIR: &str = "/data";
const TOKEN_DIR: &str = "/etc/ozone";
const USER: u32 = 65532;
/// A process stops within 25 s, and a gateway drains before that.
const STOP_SECONDS: u64 = 30;
/// Recovery after a crash may take this long before the process answers at all.
const START_SECONDS: u32 = 3600;

/// A digest of the parts of the spec that shape the role's pods. It must come out the same in every later version.
pub fn revision(cluster: &OzoneCluster, role: Role, image: &str) -> String {
    let spec = &cluster.spec;
    let image = (image, spec.image_pull_policy, &spec.image_pull_secrets);
    let anti_affinity = role.is_stateful().then_some(spec.anti_affinity);
    digest(&(image, &spec.settings, anti_affinity, spec.pods(role)))
}

pub fn pod_template(cluster: &OzoneCluster, role: Role, image: &str, settings: &Settings) -> Value {
    let options = cluster.spec.pods(role);
    // A gateway and Recon hold their own tokens, and never the key that makes tokens.
    let (token, drain_seconds) = match role {
        Role::Gateway => (identity::GATEWAY_TOKEN, settings.s3g_drain_time.as_secs()),
        Role::Recon => (identity::RECON_TOKEN, 0),
        _ => (identity::TOKEN_KEY, 0),
    };
    let mut volumes = vec![json!({"name": "token", "secret": {
        "secretName": cluster.names().identity_secret(),
        "items": [{"key": token, "path": token}],
        "defaultMode": 0o440,
    }})];
    volumes.extend((role == Role::Recon).then(|| json!({"name": VOLUME, "emptyDir": {}})));
    let annotations = json!({REVISION: revision(cluster, role, image)});
    let mut template = json!({
        "metadata": {"labels": labels(cluster, Some(role)), "annotations": annotations},
        "spec": {
            "containers": [container(cluster, role, image, token)],
            "volumes": volumes,
            "imagePullSecrets": cluster.spec.image_pull_secrets,
            "nodeSelector": options.node_selector,
            "tolerations": options.tolerations,
            "affinity": {"podAntiAffinity": anti_affinity(cluster, role)},
            "terminationGracePeriodSeconds": STOP_SECONDS + drain_seconds,
            "automountServiceAccountToken": false,
            // A Service named `ozone-…` would otherwise put variables named `OZONE_…` into every pod.
            "enableServiceLinks": false,
            "securityContext": pod_security(),
        },
    });
    drop_nulls(&mut template);
    template
}

pub fn pod_security() -> Value {
    json!({
        "runAsNonRoot": true,
        "runAsUser": USER,
        "runAsGroup": USER,
        "fsGroup": USER,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

pub fn container_security() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}

fn container(cluster: &OzoneCluster, role: Role, image: &str, token: &str) -> Value {
    let mut mounts = vec![json!({"name": "token", "mountPath": TOKEN_DIR, "readOnly": true})];
    mounts.extend((role != Role::Gateway).then(|| json!({"name": VOLUME, "mountPath": DATA_DIR})));
    let (port_name, port) = match role {
        Role::Gateway => ("s3", S3_PORT),
        Role::Recon => ("console", CONSOLE_PORT),
        _ => ("grpc", GRPC_PORT),
    };
    let probe = |path: &str, period: u32, failures: u32| {
        let get = json!({"path": path, "port": "ops"});
        json!({"httpGet": get, "periodSeconds": period, "failureThreshold": failures, "timeoutSeconds": 5})
    };
    json!({
        "name": CONTAINER,
        "image": image,
        "imagePullPolicy": cluster.spec.image_pull_policy,
        "command": ["ozone", role.name()],
        "env": environment(cluster, role, &format!("{TOKEN_DIR}/{token}")),
        "ports": [{"name": port_name, "containerPort": port}, {"name": "ops", "containerPort": OPS_PORT}],
        "volumeMounts": mounts,
        "resources": cluster.spec.pods(role).resources,
        "startupProbe": probe("/livez", 1, START_SECONDS),
        "livenessProbe": probe("/livez", 10, 6),
        "readinessProbe": probe("/readyz", 2, 3),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": container_security(),
    })
}

fn environment(cluster: &OzoneCluster, role: Role, token_file: &str) -> Vec<Value> {
    let names = cluster.names();
    let text = |name: &str, value: &str| json!({"name": name, "value": value});
    let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let secret = |name: &str, key: &str| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": names.identity_secret(), "key": key}}});
    let mut environment = vec![
        field("OZONE_NODE_NAME", "metadata.name"),
        secret("OZONE_CLUSTER_ID", identity::CLUSTER_ID),
        text("OZONE_SCM", &names.members(Role::Scm, cluster.spec.scm.replicas)),
        text("OZONE_OM", &names.members(Role::Om, cluster.spec.om.replicas)),
        text("OZONE_SETTINGS", &cluster.spec.settings_text()),
        text(if role.is_stateful() { "OZONE_TOKEN_KEY_FILE" } else { "OZONE_TOKEN_FILE" }, token_file),
    ];
    let member = [text("OZONE_DIR", DATA_DIR), secret("OZONE_BOOTSTRAP", identity::BOOTSTRAP)];
    let admin = [
        secret("OZONE_ADMIN_ACCESS_KEY", identity::ADMIN_ACCESS_KEY),
        secret("OZONE_ADMIN_SECRET_KEY", identity::ADMIN_SECRET_KEY),
    ];
    match role {
        Role::Scm => environment.extend(member),
        Role::Om => environment.extend(member.into_iter().chain(admin)),
        Role::Recon => environment.extend([text("OZONE_DIR", DATA_DIR)].into_iter().chain(admin)),
        Role::Datanode => environment.extend([
            text("OZONE_VOLUMES", DATA_DIR),
            text("OZONE_ADVERTISE", &names.pod_address(role, "$(OZONE_NODE_NAME)")),
            field("OZONE_HOST", "spec.nodeName"),
            // Empty where Kubernetes does not copy the node's zone to its pods.
            field("OZONE_ZONE", "metadata.labels['topology.kubernetes.io/zone']"),
        ]),
        Role::Gateway => {}
    }
    environment
}

fn anti_affinity(cluster: &OzoneCluster, role: Role) -> Value {
    let apart = |key: &str| json!({"labelSelector": {"matchLabels": selector(cluster, role)}, "topologyKey": key});
    let (hosts, zones) = (apart("kubernetes.io/hostname"), apart("topology.kubernetes.io/zone"));
    let required = role.is_stateful() && cluster.spec.anti_affinity == AntiAffinity::Required;
    json!({
        "requiredDuringSchedulingIgnoredDuringExecution": required.then_some([&hosts]),
        "preferredDuringSchedulingIgnoredDuringExecution": [
            {"weight": 100, "podAffinityTerm": hosts},
            {"weight": 50, "podAffinityTerm": zones},
        ],
    })
}
