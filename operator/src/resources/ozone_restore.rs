//! `OzoneRestore`: one restore of a store from a backup. The doc comments here are what `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::backup_location::BackupLocation;
use super::container_reconcile::COMPLETE;

/// Which store to restore, and from where.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "OzoneRestore", namespaced)]
#[kube(status = "OzoneRestoreStatus", category = "ozone")]
#[kube(doc = "Brings a store back on its datanodes' volumes, from a backup that an OzoneBackup wrote.")]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type=='Complete')].reason"))]
#[kube(printcolumn(name = "Backup", type_ = "string", json_path = ".status.backup"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
pub struct OzoneRestoreSpec {
    /// The OzoneCluster in this namespace, which need not exist yet. It must have the name that it had at the backup.
    #[schemars(length(max = 40), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneRestore"))]
    pub cluster: String,
    /// Where the backups are.
    pub location: BackupLocation,
    /// A Secret in this namespace whose entry `key` is the key that the backup was encrypted with.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub key_secret_name: String,
    /// The backup's name, as an OzoneBackup's status or a listing of the location shows it. Unset, the newest is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128), pattern(r"^[a-z0-9][-_.a-z0-9]*$"))]
    pub backup: Option<String>,
    /// The ozone-rs image that reads the backup while the OzoneCluster does not exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,
    /// Datanode claims that the backup records and that the restore must not wait for, because their volumes are gone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000), inner(length(max = 253)))]
    pub lost_claims: Vec<String>,
}

/// How far the restore has come.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OzoneRestoreStatus {
    /// `Complete`, whose message says what the restore waits for, and `Failed` if it has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The name of the backup that is restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<String>,
    /// The OzoneCluster as the backup records it, ready for `kubectl apply`. It is shown while there is no such cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded_cluster: Option<String>,
    /// What was restored. It is set once the metadata is back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored: Option<RestoredMetadata>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoredMetadata {
    /// When the operator saw that the metadata was back.
    pub time: Time,
    /// Whether OM was restored. An OM that still has its metadata is left alone.
    pub om: bool,
    /// Whether SCM was restored or recovered.
    pub scm: bool,
    /// The bytes on the datanodes that no object refers to, such as those written after the backup.
    pub orphaned_bytes: i64,
    /// The first datanodes that had not reported to a recovered SCM. Their containers are taken in when they report.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_heard_from: Vec<String>,
}

impl OzoneRestore {
    /// Whether the restore has done its work. A failed one has not: if a mistyped key let its cluster go ahead, the
    /// cluster would start empty, under a new identity.
    pub fn is_finished(&self) -> bool {
        let mut conditions = self.status.iter().flat_map(|status| &status.conditions);
        conditions.any(|condition| condition.type_ == COMPLETE && condition.status == "True")
    }
}
