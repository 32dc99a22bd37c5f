//! `OzoneBackup`: backups of a store's metadata and identity. The doc comments here are what `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::backup_location::BackupLocation;

/// Which store to back up, where to, and when.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "OzoneBackup", namespaced)]
#[kube(status = "OzoneBackupStatus", category = "ozone")]
#[kube(doc = "Writes a store's metadata and identity, encrypted, to another S3 store or a claim. It holds no objects.")]
#[kube(validation = Rule::new("self.metadata.name.size() <= 63")
    .message("the name may have at most 63 characters, as the backups are named after it"))]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Schedule", type_ = "string", json_path = ".spec.schedule"))]
#[kube(printcolumn(name = "Status", type_ = "string", json_path = ".status.summary"))]
#[kube(printcolumn(name = "Last", type_ = "date", json_path = ".status.lastBackup.time"))]
#[kube(printcolumn(name = "Kept", type_ = "integer", json_path = ".status.kept"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.schedule) == has(oldSelf.schedule)")
    .message("a schedule cannot be added or removed; create another OzoneBackup"))]
pub struct OzoneBackupSpec {
    /// An OzoneCluster in the same namespace.
    #[schemars(length(max = 40), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneBackup"))]
    pub cluster: String,
    /// Where to write the backups.
    pub location: BackupLocation,
    /// A Secret in this namespace whose entry `key`, of at least 16 characters, encrypts the backups. Keep a copy
    /// outside Kubernetes: no backup can be restored without it.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub key_secret_name: String,
    /// Five cron fields, in UTC, such as `0 3 * * *`. The first backup is taken at once. Unset, it is the only one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    #[x_kube(validation = Rule::new("self.matches('^[^ ]+( +[^ ]+){4}$')")
        .message("must have five fields: minute, hour, day of the month, month and day of the week"))]
    pub schedule: Option<String>,
    /// Start no more backups, until this is false again.
    #[serde(default)]
    pub suspend: bool,
    /// How many backups of a schedule are kept. Older ones are deleted once a new one is complete.
    #[serde(default = "default_keep")]
    #[schemars(range(min = 1, max = 100), extend("format" = "int32"))]
    pub keep: u16,
    /// For how long after each backup the store keeps the data of its objects, even if they are deleted. That takes
    /// space on the datanodes. A number and `s`, `m`, `h` or `d`; `0s` holds nothing back.
    #[serde(default = "default_hold")]
    #[schemars(length(max = 8), pattern(r"^[0-9]{1,7}[smhd]$"))]
    pub hold_deletions_for: String,
    /// How long one backup may take before it fails. A number and `s`, `m` or `h`.
    #[serde(default = "default_timeout")]
    #[schemars(length(max = 8), pattern(r"^[1-9][0-9]{0,4}[smh]$"))]
    pub timeout: String,
}

fn default_keep() -> u16 {
    7
}

fn default_hold() -> String {
    "48h".to_owned()
}

fn default_timeout() -> String {
    "1h".to_owned()
}

/// The backups so far.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OzoneBackupStatus {
    /// `Complete` for a single backup, or `Ready` and `Late` for a schedule; and `Failed` and `DeletionsHeld` for both.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The reason of `Complete` or `Ready`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// When the backup that is under way was started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub running_since: Option<Time>,
    /// When the next backup is due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_time: Option<Time>,
    /// The newest complete backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup: Option<CompleteBackup>,
    /// The latest attempt, if it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<BackupFailure>,
    /// How many of this resource's backups were in the location after the newest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept: Option<i32>,
    /// The names of the newest 20 of those, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub backups: Vec<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CompleteBackup {
    /// The name by which an OzoneRestore asks for it.
    pub name: String,
    /// When it was started.
    pub time: Time,
    /// Its size.
    pub bytes: i64,
    /// Whether it holds SCM's metadata. Without that, a restore rebuilds SCM from OM and the datanodes.
    pub holds_scm: bool,
    /// Until about when the store keeps the data of all its objects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_until: Option<Time>,
    /// Why deletions are not held back, although the spec asks for that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold_refusal: Option<String>,
    /// Why older backups could not be deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pruning_error: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BackupFailure {
    /// When the operator saw it fail.
    pub time: Time,
    /// The cause.
    pub message: String,
    /// The generation of the spec that it ran with. A schedule tries again at once when its spec is edited.
    pub generation: i64,
}
