//! `OzoneCluster`: one object store. The doc comments here are what `kubectl explain` shows.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::LocalObjectReference;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Https, InternalTls, PodOptions, RolloutStatus, Rotation, Storage, Tenant};
use crate::names::{Names, Role, VOLUME};

pub const READY: &str = "Ready";
pub const HEALTHY: &str = "Healthy";
pub const UP_TO_DATE: &str = "UpToDate";
pub const LOW_SPACE: &str = "LowSpace";

/// What the store should look like.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "OzoneCluster", namespaced)]
#[kube(status = "OzoneClusterStatus", category = "ozone", doc = "A replicated S3 object store.")]
// A StatefulSet's name may have 52 characters, and a Service's must be a DNS label that starts with a letter.
#[kube(validation = Rule::new("self.metadata.name.size() <= 40")
    .message("the name may have at most 40 characters, so that the names derived from it fit"))]
#[kube(validation = Rule::new("self.metadata.name.matches('^[a-z][-a-z0-9]*$')")
    .message("the name must start with a letter and hold no dot, as Services are named after it"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Status", type_ = "string", json_path = ".status.summary"))]
#[kube(printcolumn(name = "SCM", type_ = "string", json_path = ".status.readyPods.scm"))]
#[kube(printcolumn(name = "OM", type_ = "string", json_path = ".status.readyPods.om"))]
#[kube(printcolumn(name = "Datanodes", type_ = "string", json_path = ".status.readyPods.datanode"))]
#[kube(printcolumn(name = "S3G", type_ = "string", json_path = ".status.readyPods.s3g"))]
#[kube(printcolumn(name = "Full%", type_ = "integer", json_path = ".status.fullPercent"))]
#[kube(printcolumn(name = "Image", type_ = "string", json_path = ".status.image", priority = "1"))]
#[kube(printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint", priority = "1"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
pub struct OzoneClusterSpec {
    /// The ozone-rs image to start with. Changing it replaces the pods as a ClusterUpgrade does, and does not finalize.
    /// `status.image` is the image in force.
    #[schemars(length(min = 1, max = 512), pattern(r"^\S+$"))]
    pub image: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_pull_policy: Option<PullPolicy>,
    /// Secrets with which to pull the image.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// The Storage Container Managers, which keep track of datanodes and containers.
    #[serde(default)]
    pub scm: RaftGroupSpec,
    /// The Ozone Managers, which keep buckets, keys and users.
    #[serde(default)]
    pub om: RaftGroupSpec,
    /// The datanodes, which hold the objects' bytes.
    #[serde(default)]
    pub datanodes: DatanodesSpec,
    /// The S3 gateways.
    #[serde(default)]
    pub s3g: GatewaySpec,
    /// Recon, which watches the store and serves the web console.
    #[serde(default)]
    pub recon: ReconSpec,
    /// The store's settings by name, such as `scm.dead-after: 5m`. Every value is a string.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "settings")]
    pub settings: BTreeMap<String, String>,
    #[serde(default)]
    pub anti_affinity: AntiAffinity,
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    #[serde(default)]
    pub tls: InternalTls,
    #[serde(default)]
    pub rotation: Rotation,
    /// Other namespaces whose OzoneBuckets may use this cluster. `*` stands for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000), inner(length(max = 63)))]
    pub bucket_namespaces: Vec<String>,
    /// Limits on what each namespace's OzoneBuckets may use. A namespace that no entry matches has no limits.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["namespace"]))]
    pub tenants: Vec<Tenant>,
}

/// The schema of `settings`. Its pattern rejects the separators of `OZONE_SETTINGS`, and the `$` that Kubernetes would
/// expand.
fn settings(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "maxProperties": 64,
        "additionalProperties": {"type": "string", "maxLength": 128, "pattern": r"^[^,$\r\n]+$"},
    })
}

/// When a node pulls the image. Unset, Kubernetes decides by the tag.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
pub enum PullPolicy {
    Always,
    IfNotPresent,
    Never,
}

/// Whether two SCMs, two OMs or two datanodes may share a node: under `Preferred` they may if no other node fits.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum AntiAffinity {
    #[default]
    Preferred,
    Required,
}

/// What becomes of the volume claims and the Secrets when this resource is deleted. `Delete` destroys the data.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
pub struct RaftGroupSpec {
    /// 1, 3 or 5 members. One member survives no failure. They are added and removed one at a time.
    #[serde(default = "three")]
    #[x_kube(validation = Rule::new("self in [1, 3, 5]").message("must be 1, 3 or 5"))]
    #[schemars(extend("format" = "int32"))]
    pub replicas: u16,
    #[serde(default)]
    pub storage: Storage,
    #[serde(flatten)]
    pub pods: PodOptions,
}

#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DatanodesSpec {
    /// At least 3. When it is lowered, the last datanodes go once their data is safe on the others.
    #[serde(default = "three")]
    #[schemars(range(min = 3, max = 1000))]
    #[schemars(extend("format" = "int32"))]
    pub replicas: u16,
    /// How many datanodes a rollout may restart at once, where the store says that it can do without them all.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 100), extend("format" = "int32"))]
    pub max_unavailable: u16,
    /// How many volumes each datanode has, each of `storage.size`.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 32), extend("format" = "int32"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed while the cluster exists"))]
    pub volumes: u16,
    #[serde(default)]
    pub storage: Storage,
    #[serde(flatten)]
    pub pods: PodOptions,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct GatewaySpec {
    /// Gateways hold no state, so this can be changed freely.
    #[serde(default = "two")]
    #[schemars(range(min = 1, max = 1000))]
    #[schemars(extend("format" = "int32"))]
    pub replicas: u16,
    #[serde(default)]
    pub service: ServiceOptions,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub https: Option<Https>,
    #[serde(flatten)]
    pub pods: PodOptions,
}

/// The Service in front of the gateways.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
pub struct ServiceOptions {
    #[serde(default, rename = "type")]
    pub kind: ServiceType,
    /// Such as those that a load balancer reads.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, Serialize)]
pub enum ServiceType {
    #[default]
    #[serde(rename = "ClusterIP")]
    ClusterIp,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct ReconSpec {
    /// 1, or 0 to run without Recon. S3 does not depend on it.
    #[serde(default = "one")]
    #[schemars(range(min = 0, max = 1), extend("format" = "int32"))]
    pub replicas: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub https: Option<Https>,
    #[serde(flatten)]
    pub pods: PodOptions,
}

fn one() -> u16 {
    1
}

fn two() -> u16 {
    2
}

fn three() -> u16 {
    3
}

impl Default for RaftGroupSpec {
    fn default() -> Self {
        Self { replicas: three(), storage: Storage::default(), pods: PodOptions::default() }
    }
}

impl Default for DatanodesSpec {
    fn default() -> Self {
        Self {
            replicas: three(),
            max_unavailable: one(),
            volumes: one(),
            storage: Storage::default(),
            pods: PodOptions::default(),
        }
    }
}

impl Default for GatewaySpec {
    fn default() -> Self {
        Self { replicas: two(), service: ServiceOptions::default(), https: None, pods: PodOptions::default() }
    }
}

impl Default for ReconSpec {
    fn default() -> Self {
        Self { replicas: one(), https: None, pods: PodOptions::default() }
    }
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OzoneClusterStatus {
    /// `Ready`, `Healthy`, `UpToDate` and `LowSpace`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The reason of the condition that most needs attention, or `Healthy`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// The id that every volume of the store carries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    /// The image in force: the latest on which every pod has run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// The S3 endpoint, for pods in any namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// Ready and desired pods of each role, such as `2/3`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ready_pods: BTreeMap<String, String>,
    /// How much of the datanodes' volumes can no longer be written to.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "int32"))]
    pub full_percent: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<RolloutStatus>,
    /// The SCMs and OMs that are being sent a checkpoint of their group's state.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub transfers: Vec<Transfer>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Transfer {
    /// The pod that receives it.
    pub node: String,
    pub received_bytes: i64,
    /// It grows if the leader's state does.
    pub total_bytes: i64,
}

impl OzoneCluster {
    pub fn names(&self) -> Names<'_> {
        Names {
            cluster: self.metadata.name.as_deref().unwrap_or_default(),
            namespace: self.metadata.namespace.as_deref().unwrap_or_default(),
        }
    }

    pub fn s3_endpoint(&self) -> String {
        self.names().s3_endpoint(self.spec.scheme(Role::Gateway))
    }

    pub fn allows_buckets_from(&self, namespace: &str) -> bool {
        namespace == self.names().namespace
            || self.spec.bucket_namespaces.iter().any(|allowed| allowed == "*" || allowed == namespace)
    }
}

impl OzoneClusterSpec {
    pub fn replicas(&self, role: Role) -> u16 {
        match role {
            Role::Scm => self.scm.replicas,
            Role::Om => self.om.replicas,
            Role::Datanode => self.datanodes.replicas,
            Role::Gateway => self.s3g.replicas,
            Role::Recon => self.recon.replicas,
        }
    }

    pub fn pods(&self, role: Role) -> &PodOptions {
        match role {
            Role::Scm => &self.scm.pods,
            Role::Om => &self.om.pods,
            Role::Datanode => &self.datanodes.pods,
            Role::Gateway => &self.s3g.pods,
            Role::Recon => &self.recon.pods,
        }
    }

    pub fn https(&self, role: Role) -> Option<&Https> {
        match role {
            Role::Gateway => self.s3g.https.as_ref(),
            Role::Recon => self.recon.https.as_ref(),
            _ => None,
        }
    }

    pub fn scheme(&self, role: Role) -> &'static str {
        if self.https(role).is_some_and(|https| !https.allow_http || https.advertise) { "https" } else { "http" }
    }

    /// The names of a pod's data volumes. Each is mounted at `/NAME`.
    pub fn volumes(&self, role: Role) -> impl Iterator<Item = String> + use<> {
        let count = match role {
            Role::Datanode => self.datanodes.volumes,
            _ => u16::from(role != Role::Gateway),
        };
        (0..count).map(|number| if number == 0 { VOLUME.to_owned() } else { format!("{VOLUME}{number}") })
    }

    pub fn storage(&self, role: Role) -> Option<&Storage> {
        match role {
            Role::Scm => Some(&self.scm.storage),
            Role::Om => Some(&self.om.storage),
            Role::Datanode => Some(&self.datanodes.storage),
            Role::Gateway | Role::Recon => None,
        }
    }

    /// The settings in the form of `OZONE_SETTINGS`.
    pub fn settings_text(&self) -> String {
        self.settings.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(",")
    }
}
