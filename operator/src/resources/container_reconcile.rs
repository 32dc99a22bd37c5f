//! `ContainerReconcile`: one repair of one container. The doc comments here are what `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const COMPLETE: &str = "Complete";
pub const FAILED: &str = "Failed";

/// Which container to repair.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "ContainerReconcile", namespaced)]
#[kube(status = "ContainerReconcileStatus", category = "ozone")]
#[kube(doc = "Closes one container, scans its replicas and repairs them from each other, once.")]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Container", type_ = "integer", json_path = ".spec.containerId"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Complete')].reason"))]
#[kube(printcolumn(name = "Fetched", type_ = "integer", json_path = ".status.bytesFetched"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
pub struct ContainerReconcileSpec {
    /// An OzoneCluster in the same namespace.
    #[schemars(length(max = 40), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another ContainerReconcile"))]
    pub cluster: String,
    /// The container's id, as `ozone admin container list` shows it.
    #[schemars(range(min = 1))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another ContainerReconcile"))]
    pub container_id: i64,
    /// Delete this resource so many seconds after it completes or fails. Unset, it stays.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 31_622_400))]
    pub ttl_seconds_after_finished: Option<i32>,
}

/// How far the repair has come.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Complete,
    Failed,
}

/// What the repair found and did.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ContainerReconcileStatus {
    /// `Complete`, and `Failed` if it has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    #[serde(default)]
    pub phase: Phase,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// The bytes that all replicas fetched from their peers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_fetched: Option<i64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replicas: Vec<ReplicaStatus>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ReplicaStatus {
    /// The datanode's pod.
    pub node: String,
    /// The root of the replica's Merkle tree before the repair.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum_before: Option<String>,
    /// The root after it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum_after: Option<String>,
    /// The bytes that this replica fetched from its peers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_fetched: Option<i64>,
    /// Why this replica was not repaired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}
