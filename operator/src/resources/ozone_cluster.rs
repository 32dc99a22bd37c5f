//! `OzoneCluster`: one object store. The doc comments here are what `kubectl explain` shows.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::LocalObjectReference;
use kube::{CustomResource, KubeSchema};
use ozone_core::settings::Settings;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    DatanodesSpec, EncryptionSpec, Https, InternalTls, KeyService, OzoneClusterStatus, PodOptions, Pool, Rotation,
    Routes, ServiceOptions, Storage, Tenant, settings,
};
use crate::names::{Names, Role};

/// What the store should look like.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "OzoneCluster", namespaced)]
#[kube(status = "OzoneClusterStatus", category = "ozone", doc = "A replicated S3 object store.")]
// A StatefulSet's name may have 52 characters, and a Service's must be a DNS label that starts with a letter.
#[kube(validation = Rule::new("self.metadata.name.size() <= 40")
    .message("the name may have at most 40 characters, so that the names derived from it fit"))]
#[kube(validation = Rule::new("self.metadata.name.matches('^[a-z][-a-z0-9]*$')")
    .message("the name must start with a letter and hold no dot, as Services are named after it"))]
#[kube(validation = Rule::new("!has(self.spec.pools) || \
    self.spec.pools.all(pool, self.metadata.name.size() + pool.name.size() <= 42)")
    .message("the names of the cluster and of a pool may have at most 42 characters together"))]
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
#[x_kube(validation = Rule::new("self.datanodes.replicas - self.datanodes.retired.size() + \
    (has(self.pools) ? self.pools.map(pool, pool.replicas - pool.retired.size()).sum() : 0) >= 3")
    .message("the number of datanodes in all pools, less the retired ones, must be greater than or equal to 3"))]
#[x_kube(validation = Rule::new("self.layout != 'Combined' || (self.scm.replicas == 3 && self.om.replicas == 3 && \
    self.datanodes.replicas == 3 && !has(self.pools) && !self.s3g.autoscaled)")
    .message("the layout Combined has three SCMs, three OMs and three datanodes, no pools and no autoscaler"))]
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
    #[serde(default)]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed while the cluster exists"))]
    pub layout: Layout,
    /// The Storage Container Managers, which keep track of datanodes and containers.
    #[serde(default)]
    pub scm: RaftGroupSpec,
    /// The Ozone Managers, which keep buckets, keys and users.
    #[serde(default)]
    pub om: RaftGroupSpec,
    /// The first pool of datanodes, which hold the objects' bytes.
    #[serde(default)]
    pub datanodes: DatanodesSpec,
    /// Further pools of datanodes, each with its own hardware. Removing a pool moves its data to the others, and then
    /// deletes its pods and claims.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub pools: Vec<Pool>,
    /// The node label that names a node's rack. Datanodes, and the replicas of each container, spread over the racks.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 317), pattern(r"^([a-z0-9][-.a-z0-9]*/)?[A-Za-z0-9]([-_.A-Za-z0-9]{0,61}[A-Za-z0-9])?$"))]
    pub rack_label: Option<String>,
    /// How long a pod's node or local volume may be gone, such as `30m`, before the pod is replaced by one with empty
    /// volumes. That waits until the store can do without the old volumes. Unset, a pod is replaced only if it has the
    /// annotation `ozone-rs.dev/replace=true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 8), pattern(r"^[1-9][0-9]{0,4}[smhd]$"))]
    pub replace_lost_after: Option<String>,
    /// While this is true, the operator changes nothing of this cluster, and only reports its status.
    #[serde(default)]
    pub paused: bool,
    /// The S3 gateways.
    #[serde(default)]
    pub s3g: GatewaySpec,
    /// Recon, which watches the store and serves the web console.
    #[serde(default)]
    pub recon: ReconSpec,
    /// The store's settings by name, such as `scm.dead-after: 5m`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "settings::deserialize")]
    #[schemars(schema_with = "settings::schema")]
    pub settings: BTreeMap<String, String>,
    #[serde(default)]
    pub anti_affinity: AntiAffinity,
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    #[serde(default)]
    pub tls: InternalTls,
    #[serde(default, skip_serializing_if = "EncryptionSpec::is_unset")]
    pub encryption: EncryptionSpec,
    #[serde(default)]
    pub rotation: Rotation,
    /// Other namespaces whose OzoneBuckets and OzoneUsers may use this cluster. `*` stands for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000), inner(length(max = 63)))]
    pub bucket_namespaces: Vec<String>,
    /// Limits on what each namespace's OzoneBuckets may use. A namespace that no entry matches has no limits,
    /// except that of 100 OzoneUsers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["namespace"]))]
    pub tenants: Vec<Tenant>,
}

/// How the roles are put into pods. Under `Separate`, each process has its own pod. Under `Combined`, three pods each
/// run an SCM, an OM, a datanode and a gateway, and are placed as `datanodes` says.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Layout {
    #[default]
    Separate,
    Combined,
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

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct GatewaySpec {
    /// Gateways hold no state, so this can be changed freely.
    #[serde(default = "two")]
    #[schemars(range(min = 1, max = 1000))]
    #[schemars(extend("format" = "int32"))]
    pub replicas: u16,
    /// Whether an autoscaler sets the size of the gateways' Deployment. `replicas` is then only its first size.
    #[serde(default)]
    pub autoscaled: bool,
    /// How many seconds a stopping gateway waits for its running requests. Unset, it waits up to 120.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 86_400), extend("format" = "int32"))]
    pub stop_seconds: Option<u32>,
    #[serde(default)]
    pub service: ServiceOptions,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub https: Option<Https>,
    #[serde(flatten)]
    pub routes: Routes,
    #[serde(flatten)]
    pub pods: PodOptions,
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
    pub routes: Routes,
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

impl Default for GatewaySpec {
    fn default() -> Self {
        Self {
            replicas: two(),
            autoscaled: false,
            stop_seconds: None,
            service: ServiceOptions::default(),
            https: None,
            routes: Routes::default(),
            pods: PodOptions::default(),
        }
    }
}

impl Default for ReconSpec {
    fn default() -> Self {
        Self { replicas: one(), https: None, routes: Routes::default(), pods: PodOptions::default() }
    }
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
    pub fn routes(&self, role: Role) -> Option<&Routes> {
        match role {
            Role::Gateway => Some(&self.s3g.routes),
            Role::Recon => Some(&self.recon.routes),
            _ => None,
        }
    }

    pub fn https(&self, role: Role) -> Option<&Https> {
        match role {
            Role::Gateway => self.s3g.https.as_ref(),
            Role::Recon => self.recon.https.as_ref(),
            _ => None,
        }
    }

    pub fn key_service(&self, role: Role) -> Option<&KeyService> {
        self.encryption.key_service.as_ref().filter(|_| role == Role::Gateway)
    }

    pub fn scheme(&self, role: Role) -> &'static str {
        if self.https(role).is_some_and(|https| !https.allow_http || https.advertise) { "https" } else { "http" }
    }

    /// Whether the role's pods serve WebHDFS, which a setting turns on.
    pub fn serves_webhdfs(&self, role: Role) -> bool {
        role == Role::Gateway && Settings::parse(&self.settings_text()).is_ok_and(|settings| settings.s3g_webhdfs)
    }

    /// The settings in the form of `OZONE_SETTINGS`.
    pub fn settings_text(&self) -> String {
        self.settings.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(",")
    }
}
