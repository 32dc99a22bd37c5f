//! The container that runs one role, with its environment and its configuration volumes.

use serde_json::{Value, json};

use crate::names::{CONSOLE_PORT, RACK_LABEL, Role, S3_PORT, WEBHDFS_PORT, ZONE_LABEL};
use crate::resources::PodSet;
use crate::store::identity;

pub const CONTAINER: &str = "ozone";
/// The environment variable that makes a node advertise its IP address to the store.
pub const ADVERTISE_IP: &str = "OZONE_ADVERTISE_IP";
pub const VOLUMES_VARIABLE: &str = "OZONE_VOLUMES";

const SECRETS_DIR: &str = "/etc/ozone";
const HTTPS_DIR: &str = "/etc/ozone-https";
const KMS_TOKEN_DIR: &str = "/etc/ozone-kms-token";
const KMS_CA_DIR: &str = "/etc/ozone-kms-ca";
const TOPOLOGY_DIR: &str = "/etc/ozone-place";
const CERTIFICATE_FILES: [(&str, &str); 2] =
    [("OZONE_TLS_CERT_FILE", identity::CERTIFICATE), ("OZONE_TLS_KEY_FILE", identity::PRIVATE_KEY)];
/// How long the startup probe waits. Recovery after a crash may take this long before the process answers at all.
const START_SECONDS: u32 = 3600;
/// This is shorter than the gateway's own default, because Kubernetes delays the deletion of a namespace by half of its
/// longest grace period, even if every pod stops at once.
const DEFAULT_GATEWAY_STOP_SECONDS: u32 = 120;

pub fn container_name(role: Role, is_combined: bool) -> &'static str {
    if is_combined { role.name() } else { CONTAINER }
}

/// How long a stopping gateway waits for its running requests.
pub fn gateway_stop_seconds(set: PodSet<'_>) -> u32 {
    set.cluster.spec.s3g.stop_seconds.unwrap_or(DEFAULT_GATEWAY_STOP_SECONDS)
}

/// The keys of the identity Secret that a role gets, each with the variable that names its file.
fn secret_files(set: PodSet<'_>) -> Vec<(&'static str, &'static str)> {
    // Gateways and Recon get only their own tokens, never the key that signs tokens or the servers' TLS key.
    let token = match set.role {
        Role::Gateway => ("OZONE_TOKEN_FILE", identity::GATEWAY_TOKEN),
        Role::Recon => ("OZONE_TOKEN_FILE", identity::RECON_TOKEN),
        _ => ("OZONE_TOKEN_KEY_FILE", identity::TOKEN_KEY),
    };
    let mut files = vec![token, ("OZONE_GENERATION_FILE", identity::GENERATION)];
    files.extend((set.role == Role::Om).then_some(("OZONE_MASTER_KEY_FILE", identity::MASTER_KEY)));
    if set.cluster.spec.tls.enabled {
        files.push(("OZONE_TLS_CA_FILE", identity::TRUSTED));
        files.extend(CERTIFICATE_FILES.into_iter().filter(|_| set.role.is_stateful()));
    }
    files
}

/// One file that a gateway needs for the key service.
struct KeyServiceFile<'a> {
    variable: &'static str,
    volume: &'static str,
    folder: &'static str,
    secret: &'a str,
    entry: &'static str,
}

fn key_service_files(set: PodSet<'_>) -> Vec<KeyServiceFile<'_>> {
    let Some(service) = set.cluster.spec.key_service(set.role) else { return Vec::new() };
    let token = KeyServiceFile {
        variable: "OZONE_KMS_TOKEN_FILE",
        volume: "kms-token",
        folder: KMS_TOKEN_DIR,
        secret: &service.token_secret_name,
        entry: "token",
    };
    let authority = service.ca_secret_name.as_deref().map(|secret| KeyServiceFile {
        variable: "OZONE_KMS_CA_FILE",
        volume: "kms-ca",
        folder: KMS_CA_DIR,
        secret,
        entry: "ca.crt",
    });
    [token].into_iter().chain(authority).collect()
}

/// The files that tell a datanode where it runs: the variable that names each, its name, and the pod label it shows.
/// They are files because the labels may be added after the pod has started.
fn topology_files(set: PodSet<'_>) -> Vec<(&'static str, &'static str, &'static str)> {
    let rack = set.cluster.spec.rack_label.as_ref().map(|_| ("OZONE_RACK_FILE", "rack", RACK_LABEL));
    [("OZONE_ZONE_FILE", "zone", ZONE_LABEL)].into_iter().chain(rack).collect()
}

/// The container's read-only configuration volumes, each with its mount path.
pub fn config_volumes(set: PodSet<'_>) -> Vec<(&'static str, Value)> {
    let secret = |name: &str, secret: &str, files: &[(&str, &str)]| {
        let items = Value::from_iter(files.iter().map(|(_, key)| json!({"key": key, "path": key})));
        json!({"name": name, "secret": {"secretName": secret, "items": items, "defaultMode": 0o440}})
    };
    let token = if set.is_combined() { format!("token-{}", set.role) } else { "token".to_owned() };
    let mut volumes = vec![(SECRETS_DIR, secret(&token, &set.cluster.names().identity_secret(), &secret_files(set)))];
    if let Some(https) = set.cluster.spec.https(set.role) {
        volumes.push((HTTPS_DIR, secret("https", &https.secret_name, &CERTIFICATE_FILES)));
    }
    for file in key_service_files(set) {
        let mut volume = secret(file.volume, file.secret, &[(file.variable, file.entry)]);
        // Without the Secret, only the objects that need the key service are unavailable.
        volume["secret"]["optional"] = json!(true);
        volumes.push((file.folder, volume));
    }
    if set.role == Role::Datanode {
        let file =
            |(_, path, label)| json!({"path": path, "fieldRef": {"fieldPath": format!("metadata.labels['{label}']")}});
        let items = Value::from_iter(topology_files(set).into_iter().map(file));
        volumes.push((TOPOLOGY_DIR, json!({"name": "place", "downwardAPI": {"items": items}})));
    }
    volumes
}

pub fn container(set: PodSet<'_>, image: &str) -> Value {
    let options = set.options();
    let config_mounts = config_volumes(set).into_iter();
    let config_mounts =
        config_mounts.map(|(path, volume)| json!({"name": volume["name"], "mountPath": path, "readOnly": true}));
    let data_mounts = set.volumes().map(|name| json!({"name": name, "mountPath": format!("/{name}")}));
    let extra_mounts = options.extra_volume_mounts.iter().map(|mount| json!(mount));
    let main_port = match set.role {
        Role::Gateway => ("s3", S3_PORT),
        Role::Recon => ("console", CONSOLE_PORT),
        _ => ("grpc", set.grpc_port()),
    };
    let webhdfs_port = set.cluster.spec.serves_webhdfs(set.role).then_some(("webhdfs", WEBHDFS_PORT));
    let ports = [main_port, ("ops", set.ops_port())].into_iter().chain(webhdfs_port);
    let probe = |path: &str, period: u32, failures: u32| {
        let get = json!({"path": path, "port": "ops"});
        json!({"httpGet": get, "periodSeconds": period, "failureThreshold": failures, "timeoutSeconds": 5})
    };
    json!({
        "name": container_name(set.role, set.is_combined()),
        "image": image,
        "imagePullPolicy": set.cluster.spec.image_pull_policy,
        "command": ["ozone", set.role.name()],
        "env": environment(set),
        "ports": Value::from_iter(ports.map(|(name, port)| json!({"name": name, "containerPort": port}))),
        "volumeMounts": Value::from_iter(config_mounts.chain(data_mounts).chain(extra_mounts)),
        "resources": options.resources,
        "startupProbe": probe("/livez", 1, START_SECONDS),
        "livenessProbe": probe("/livez", 10, 6),
        "readinessProbe": probe("/readyz", 2, 3),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": options.container_security(),
    })
}

fn environment(set: PodSet<'_>) -> Vec<Value> {
    let PodSet { cluster, role, .. } = set;
    let names = cluster.names();
    let text = |name: &str, value: &str| json!({"name": name, "value": value});
    let field = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let secret = |name: &str, key: &str| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": names.identity_secret(), "key": key}}});
    let mut environment = vec![
        field("OZONE_POD_NAME", "metadata.name"),
        text("OZONE_NODE_NAME", &set.node_in("$(OZONE_POD_NAME)")),
        secret("OZONE_CLUSTER_ID", identity::CLUSTER_ID),
        // The member lists come from the Secret, so that they can change without a change to the template.
        secret("OZONE_SCM", Role::Scm.name()),
        secret("OZONE_OM", Role::Om.name()),
        text("OZONE_SCM_SEED", &names.seed_address()),
        text("OZONE_SETTINGS", &cluster.spec.settings_text()),
    ];
    if set.is_combined() {
        environment.extend(role.is_stateful().then(|| text("OZONE_LISTEN", &format!(":{}", set.grpc_port()))));
        environment.push(text("OZONE_OPS_LISTEN", &format!(":{}", set.ops_port())));
    }
    environment.extend(role.is_stateful().then(|| field(ADVERTISE_IP, "status.podIP")));
    environment.extend(secret_files(set).into_iter().map(|(name, key)| text(name, &format!("{SECRETS_DIR}/{key}"))));
    if let Some(https) = cluster.spec.https(role) {
        environment.extend(CERTIFICATE_FILES.map(|(name, key)| text(name, &format!("{HTTPS_DIR}/{key}"))));
        environment.push(text("OZONE_ALLOW_HTTP", &https.allow_http.to_string()));
    }
    if let Some(service) = cluster.spec.key_service(role) {
        let options = [
            ("OZONE_KMS_ADDRESS", Some(&service.address)),
            ("OZONE_KMS_MOUNT", service.mount.as_ref()),
            ("OZONE_KMS_NAMESPACE", service.namespace.as_ref()),
            ("OZONE_KMS_DEFAULT_KEY", service.default_key.as_ref()),
        ];
        environment.extend(options.into_iter().filter_map(|(name, value)| Some(text(name, value?))));
    }
    let files = key_service_files(set).into_iter();
    environment.extend(files.map(|file| text(file.variable, &format!("{}/{}", file.folder, file.entry))));
    let folders = set.volumes().map(|name| format!("/{name}")).collect::<Vec<_>>().join(",");
    let member = [text("OZONE_DIR", &folders), secret("OZONE_BOOTSTRAP", identity::BOOTSTRAP)];
    let admin = [
        secret("OZONE_ADMIN_ACCESS_KEY", identity::ADMIN_ACCESS_KEY),
        secret("OZONE_ADMIN_SECRET_KEY", identity::ADMIN_SECRET_KEY),
    ];
    match role {
        Role::Scm => environment.extend(member),
        Role::Om => environment.extend(member.into_iter().chain(admin)),
        Role::Recon => environment.extend([text("OZONE_DIR", &folders)].into_iter().chain(admin)),
        Role::Datanode => {
            environment.extend([
                text(VOLUMES_VARIABLE, &folders),
                text("OZONE_ADVERTISE", &set.address("$(OZONE_POD_NAME)")),
                field("OZONE_HOST", "spec.nodeName"),
            ]);
            let files = topology_files(set).into_iter();
            environment.extend(files.map(|(name, file, _)| text(name, &format!("{TOPOLOGY_DIR}/{file}"))));
        }
        Role::Gateway => environment.push(text("OZONE_STOP_SECONDS", &gateway_stop_seconds(set).to_string())),
    }
    environment.extend(set.options().extra_env.iter().map(|variable| json!(variable)));
    environment
}
