//! The status of an OzoneCluster.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::RolloutStatus;

pub const READY: &str = "Ready";
pub const HEALTHY: &str = "Healthy";
pub const UP_TO_DATE: &str = "UpToDate";
pub const LOW_SPACE: &str = "LowSpace";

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
    /// The id of the master key in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub master_key_id: Option<String>,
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
