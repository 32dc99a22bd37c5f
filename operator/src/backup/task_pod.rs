//! The pod in which an `ozone admin metadata` command runs for a backup or a restore. Secrets reach it by name only.

use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams, PostParams};
use serde_json::{Value, json};

use super::record::IDENTITY_FOLDER;
use crate::names::{MANAGER, ROLE_LABEL, Role};
use crate::resources::{BackupLocation, OzoneCluster, Platform};
use crate::runtime::conditions::Cause;
use crate::runtime::context::{Context, Namespaced, api_message, is_stale_write};
use crate::store::identity;

/// The container that runs the command.
pub const CONTAINER: &str = "ozone";
/// The folder under which every volume is mounted, by its name.
pub const MOUNTS: &str = "/run/ozone";
/// The label that holds the uid of the OzoneBackup or OzoneRestore.
pub const OWNER_LABEL: &str = "ozone-rs.dev/task-of";
/// The entry of the user's Secret that holds the key.
pub const KEY_ENTRY: &str = "key";
const CA_ENTRY: &str = "ca.crt";
const ACCESS_ENTRIES: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];

/// The parts of a pod that is being put together.
pub struct TaskPod<'a> {
    cluster: &'a OzoneCluster,
    image: &'a str,
    command: Vec<String>,
    environment: Vec<Value>,
    volumes: Vec<Value>,
}

/// The image in force, or for a cluster that has not run yet, the one that it starts on.
pub fn image_of(cluster: &OzoneCluster) -> &str {
    let status = cluster.status.as_ref();
    let target = status.and_then(|status| status.rollout.as_ref()).map(|rollout| &rollout.target.image);
    status.and_then(|status| status.image.as_ref()).or(target).unwrap_or(&cluster.spec.image)
}

/// A name for the pods and Secrets of `owner`. Part of its uid keeps them apart from any other resource's.
pub fn task_name<K: Namespaced>(cluster: &str, task: &str, owner: &K) -> String {
    format!("{cluster}-{task}-{:.8}", owner.uid().unwrap_or_default())
}

/// The metadata of a pod or Secret that goes with its owner. It lacks the cluster's label, or the cluster's controller
/// would take it for one of its own. The chart's NetworkPolicy admits any pod with a role to the store.
pub fn task_metadata<K: Namespaced>(owner: &K, name: &str) -> Value {
    let labels = json!({"app.kubernetes.io/managed-by": MANAGER, ROLE_LABEL: "backup", OWNER_LABEL: owner.uid()});
    json!({"name": name, "labels": labels, "ownerReferences": Vec::from_iter(owner.controller_owner_ref(&()))})
}

impl<'a> TaskPod<'a> {
    pub fn new(cluster: &'a OzoneCluster, image: &'a str, verb: &str) -> Self {
        let command = ["ozone", "admin", "metadata", verb, "--write-to=/dev/termination-log"].map(String::from).into();
        Self { cluster, image, command, environment: Vec::new(), volumes: Vec::new() }
    }

    pub fn flag(&mut self, name: &str, value: impl std::fmt::Display) {
        self.command.push(format!("--{name}={value}"));
    }

    /// Mounts a volume, and returns its path.
    pub fn mount(&mut self, name: &str, mut volume: Value) -> String {
        volume["name"] = json!(name);
        self.volumes.push(volume);
        format!("{MOUNTS}/{name}")
    }

    pub fn mount_secret(&mut self, name: &str, secret: &str) -> String {
        self.mount(name, json!({"secret": {"secretName": secret, "defaultMode": 0o440}}))
    }

    fn set(&mut self, variable: &str, value: String) {
        self.environment.push(json!({"name": variable, "value": value}));
    }

    fn set_from_secret(&mut self, variable: &str, secret: &str, key: &str) {
        self.environment.push(json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}}));
    }

    /// Gives the command the location, as the flag `direction`, and the key.
    pub fn use_location(&mut self, direction: &str, location: &BackupLocation, key_secret: &str) {
        let key = self.mount_secret("key", key_secret);
        self.flag("key-file", format!("{key}/{KEY_ENTRY}"));
        if let Some(claim) = &location.claim_name {
            let folder = self.mount("backups", json!({"persistentVolumeClaim": {"claimName": claim}}));
            self.flag(direction, folder);
        }
        let Some(s3) = &location.s3 else { return };
        let endpoint = s3.endpoint.trim_end_matches('/');
        self.flag(direction, format!("{endpoint}/{}/{}", s3.bucket, s3.prefix.as_deref().unwrap_or_default()));
        if let Some(region) = &s3.region {
            self.flag("region", region);
        }
        if let Some(secret) = &s3.ca_secret_name {
            // Only the certificate is mounted, since such a Secret often has a private key too.
            let items = json!([{"key": CA_ENTRY, "path": CA_ENTRY}]);
            let folder = self.mount("ca", json!({"secret": {"secretName": secret, "items": items}}));
            self.flag("ca-file", format!("{folder}/{CA_ENTRY}"));
        }
        for entry in ACCESS_ENTRIES {
            self.set_from_secret(entry, &s3.credentials_secret_name, entry);
        }
    }

    /// Lets the command call the store as its admin. Returns the folder with the identity Secret's entries.
    pub fn connect_to_store(&mut self) -> String {
        let names = self.cluster.names();
        let folder = self.mount_secret(IDENTITY_FOLDER, &names.identity_secret());
        self.set_from_secret("OZONE_SCM", &names.identity_secret(), Role::Scm.name());
        self.set_from_secret("OZONE_OM", &names.identity_secret(), Role::Om.name());
        self.set("OZONE_SCM_SEED", names.seed_address());
        self.set("OZONE_TOKEN_KEY_FILE", format!("{folder}/{}", identity::TOKEN_KEY));
        if self.cluster.spec.tls.enabled {
            self.set("OZONE_TLS_CA_FILE", format!("{folder}/{}", identity::TRUSTED));
        }
        folder
    }

    /// The pod's manifest. It runs where SCM may run, and as SCM's user.
    pub fn manifest(&self, metadata: Value, platform: Platform) -> Value {
        let spec = &self.cluster.spec;
        let scm = self.cluster.pod_set(Role::Scm);
        let options = scm.pod_options();
        let mount = |volume: &Value| json!({"name": volume["name"], "mountPath": format!("{MOUNTS}/{}", volume["name"].as_str().unwrap_or_default())});
        let container = json!({
            "name": CONTAINER,
            "image": self.image,
            "imagePullPolicy": spec.image_pull_policy,
            "command": self.command,
            "env": self.environment,
            "volumeMounts": Value::from_iter(self.volumes.iter().map(mount)),
            // Resources are stated because a namespace with a quota refuses a pod without them.
            "resources": {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"cpu": "1", "memory": "256Mi"}},
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": scm.options().container_security(),
        });
        json!({
            "metadata": metadata,
            "spec": {
                "restartPolicy": "Never",
                "containers": [container],
                "volumes": self.volumes,
                "imagePullSecrets": spec.image_pull_secrets,
                "nodeSelector": options.node_selector,
                "tolerations": options.tolerations,
                "automountServiceAccountToken": false,
                "enableServiceLinks": false,
                "serviceAccountName": options.service_account_name,
                "securityContext": options.pod_security(platform),
            },
        })
    }
}

/// The first of the user's Secrets, or of their entries, that is missing. A pod would wait for it without saying so.
pub async fn missing_secret(
    context: &Context,
    namespace: &str,
    location: &BackupLocation,
    key_secret: &str,
) -> kube::Result<Option<Cause>> {
    let mut needed = vec![(key_secret, &[KEY_ENTRY][..])];
    if let Some(s3) = &location.s3 {
        needed.push((&s3.credentials_secret_name, &ACCESS_ENTRIES));
        needed.extend(s3.ca_secret_name.as_deref().map(|name| (name, &[CA_ENTRY][..])));
    }
    for (name, entries) in needed {
        let Some(secret) = context.api::<Secret>(namespace).get_opt(name).await? else {
            return Ok(Some(Cause::new("SecretMissing", format!("There is no Secret {name}"))));
        };
        let data = secret.data.unwrap_or_default();
        if let Some(entry) = entries.iter().find(|entry| !data.contains_key(**entry)) {
            return Ok(Some(Cause::new("SecretMissing", format!("The Secret {name} has no entry `{entry}`"))));
        }
    }
    Ok(None)
}

/// The pods of `owner` that are not being deleted.
pub async fn pods_of<K: Namespaced>(context: &Context, owner: &K) -> kube::Result<Vec<Pod>> {
    let owned = ListParams::default().labels(&format!("{OWNER_LABEL}={}", owner.uid().unwrap_or_default()));
    let pods = context.api::<Pod>(&owner.namespace().unwrap_or_default()).list(&owned).await?;
    Ok(pods.into_iter().filter(|pod| pod.metadata.deletion_timestamp.is_none()).collect())
}

/// Creates an object, unless it exists. A refusal comes back in the API server's words.
pub async fn create<K: Namespaced + serde::Serialize>(
    context: &Context,
    namespace: &str,
    manifest: Value,
) -> Result<(), Cause> {
    let refused = |why: String| Cause::new("ApplyFailed", format!("Cannot create a {}: {why}", K::kind(&())));
    let object: K = serde_json::from_value(manifest).map_err(|_| refused("its manifest is malformed".to_owned()))?;
    context.writes.inc();
    let params = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    match context.api::<K>(namespace).create(&params, &object).await {
        Err(error) if !is_stale_write(&error) => Err(refused(api_message(error))),
        _ => Ok(()),
    }
}

/// Deletes a pod, unless it is gone.
pub async fn delete(context: &Context, pod: &Pod) -> kube::Result<()> {
    context.writes.inc();
    let api = context.api::<Pod>(&pod.namespace().unwrap_or_default());
    match api.delete(&pod.name_any(), &DeleteParams::default()).await {
        Err(error) if !is_stale_write(&error) => Err(error),
        _ => Ok(()),
    }
}
