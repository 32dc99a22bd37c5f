//! `ClusterUpgrade`: moves a store to another image. The doc comments here are what `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const ROLLED_OUT: &str = "RolledOut";

/// Which image a store should run.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "ClusterUpgrade", namespaced)]
#[kube(status = "ClusterUpgradeStatus", category = "ozone")]
#[kube(doc = "Upgrades an OzoneCluster, or rolls it back, while it keeps serving.")]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Image", type_ = "string", json_path = ".spec.image"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Role", type_ = "string", json_path = ".status.role"))]
#[kube(printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message"))]
#[serde(rename_all = "camelCase")]
pub struct ClusterUpgradeSpec {
    /// An OzoneCluster in the same namespace.
    #[schemars(length(max = 40), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another ClusterUpgrade"))]
    pub cluster: String,
    /// Editing it starts the next upgrade or, before finalization, a rollback.
    #[schemars(length(min = 1, max = 512), pattern(r"^\S+$"))]
    pub image: String,
    #[serde(default)]
    pub finalize: Finalize,
    /// While true, no further pod is replaced, and the store is not finalized.
    #[serde(default)]
    pub paused: bool,
}

/// Finalizing turns on the new version's features, and ends the chance of a rollback. `Manual` waits until it is
/// edited to `Automatic`.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Finalize {
    #[default]
    Automatic,
    Manual,
}

/// How far the upgrade has come.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum UpgradePhase {
    #[default]
    Pending,
    Checking,
    Refused,
    Upgrading,
    RollingBack,
    Paused,
    Halted,
    AwaitingFinalization,
    Finalizing,
    Complete,
    Superseded,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterUpgradeStatus {
    /// `Complete` and `RolledOut`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The image of that spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    #[serde(default)]
    pub phase: UpgradePhase,
    /// The role whose turn it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// How many of that role's pods are new and ready, such as `2/3`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub progress: Option<String>,
    /// What the upgrade is doing, or waits for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Set once a pod had to be stopped that the store cannot do without, and says why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub downtime: Option<String>,
}
