//! `OzoneBucket`: a bucket, and a Secret with its access key. The doc comments here are what `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema, ResourceExt};
use ozone_proto::Layout;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bucket_settings::{BucketEncryption, BucketLifecycle, BucketLock, BucketVersioning};
use super::tenants::TenantResource;

/// Which bucket to make, and where.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(group = "ozone-rs.dev", version = "v1alpha1", kind = "OzoneBucket", namespaced)]
#[kube(status = "OzoneBucketStatus", category = "ozone")]
#[kube(doc = "An S3 bucket, and a Secret of the same name that is ready for envFrom.")]
// The name must fit into a user name, together with the namespace and the suffix.
#[kube(validation = Rule::new("self.metadata.name.size() <= 52").message("the name may have at most 52 characters"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"))]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Bucket", type_ = "string", json_path = ".status.bucketName"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[x_kube(validation = Rule::new("has(self.versioning) || !has(oldSelf.versioning)")
    .message("versioning cannot be turned off again; set it to Suspended"))]
#[x_kube(validation = Rule::new("has(self.objectLock) || !has(oldSelf.objectLock)")
    .message("the object lock cannot be removed; remove its defaultRetention to stop locking new versions"))]
#[x_kube(validation = Rule::new("!has(self.objectLock) || (has(self.versioning) && self.versioning == 'Enabled')")
    .message("objectLock needs versioning to be Enabled"))]
#[x_kube(validation = Rule::new("self.layout != 'directory' || !(has(self.versioning) || has(self.objectLock))")
    .message("a bucket with the layout directory can have neither versioning nor objectLock"))]
#[serde(rename_all = "camelCase")]
pub struct OzoneBucketSpec {
    /// The name of an OzoneCluster.
    #[schemars(length(max = 40), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneBucket"))]
    pub cluster: String,
    /// Empty means this one. A cluster elsewhere must list this namespace in `spec.bucketNamespaces`.
    #[serde(default)]
    #[schemars(length(max = 63), pattern(r"^[-a-z0-9]*$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneBucket"))]
    pub cluster_namespace: String,
    /// Empty means the name of this resource. It must be unique in the cluster.
    #[serde(default)]
    #[schemars(length(max = 63), pattern(r"^([a-z0-9][-.a-z0-9]+[a-z0-9])?$"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneBucket"))]
    pub bucket_name: String,
    /// `flat`, or `directory` for a bucket that renames or deletes a directory in one step. Empty means `flat` for a new
    /// bucket, and accepts an existing one of either layout.
    #[serde(default)]
    #[schemars(length(max = 16), extend("enum" = ["", "flat", "directory"]))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneBucket"))]
    pub layout: String,
    /// `copies`, or the erasure code `rs-3-2` or `rs-6-3`. Empty means the cluster's default.
    #[serde(default)]
    #[schemars(length(max = 16), extend("enum" = ["", "copies", "rs-3-2", "rs-6-3"]))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed; create another OzoneBucket"))]
    pub replication: String,
    /// Unset, the bucket's quota is left as it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<BucketQuota>,
    /// Whether anyone may list and read it. Unset, that is left to its ACL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_read: Option<bool>,
    /// Snapshots that the store takes on a schedule. Removing this stops the schedule, and keeps its snapshots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshots: Option<BucketSnapshots>,
    /// `Enabled` keeps each version that a write or a delete replaces. Versioning can be `Suspended`, but never turned
    /// off, so this field cannot be removed. Unset, it is left to S3 clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versioning: Option<BucketVersioning>,
    /// Lets versions be locked against removal. It needs `versioning: Enabled`, and cannot be removed. Unset, it is left
    /// to S3 clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_lock: Option<BucketLock>,
    /// Rules that expire objects, or move them to the erasure code. Removing this removes these rules from the bucket.
    /// Unset, the rules that S3 clients put are left as they are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lifecycle: Option<BucketLifecycle>,
    /// How new objects are encrypted if their request does not say. `{}` means the cluster's default. Unset, the
    /// bucket's default is left as it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<BucketEncryption>,
    /// Raising it puts a new key into the Secret. The old one works for another 24 hours.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub key_rotation: u16,
    #[serde(default)]
    pub deletion_policy: BucketDeletionPolicy,
}

/// What is left out has no limit.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct BucketQuota {
    /// The most bytes of objects, of their older versions and of unfinished uploads, such as `100Gi`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(r"^[0-9]{1,18}(\.[0-9]{1,3})?(k|[MGTP]|[KMGTP]i)?$"))]
    pub size: Option<String>,
    /// The most objects.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub keys: Option<i64>,
}

/// When to take a snapshot, and how many to keep. S3 clients read them under `.snapshot/`.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct BucketSnapshots {
    /// Five cron fields in UTC, such as `0 3 * * *`, or a word such as `@daily`.
    #[schemars(length(max = 128), pattern(r"^(@[a-z]+|[^ ]+( +[^ ]+){4})$"))]
    pub schedule: String,
    /// How many of the schedule's snapshots to keep. Each new one deletes the oldest beyond this number. Snapshots that
    /// an admin took are never deleted.
    #[schemars(range(min = 1, max = 1000))]
    pub keep: i32,
}

/// What becomes of the bucket when this resource is deleted. `Delete` destroys its objects, their versions, and the
/// snapshots of the schedule in `snapshots`. A locked version stays, and the bucket with it. Under `Retain`, the
/// rules in `lifecycle` go on expiring objects. Its keys end either way.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum BucketDeletionPolicy {
    #[default]
    Retain,
    Delete,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OzoneBucketStatus {
    /// `Ready`, and `WithinLimits` if the cluster limits the size or the keys of this namespace.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The bucket's name in the store.
    #[serde(default)]
    pub bucket_name: String,
    /// The bucket's owner in the store. Grants in other buckets are made to this name.
    #[serde(default)]
    pub user: String,
    /// How far the deletion of the bucket's objects has come, if that takes more than one pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion: Option<BucketSweep>,
}

/// The place of one sweep through a bucket that is being deleted.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BucketSweep {
    /// The key at which the sweep goes on.
    pub last_key: String,
    /// The version of that key after which it goes on.
    pub last_version_id: String,
    /// How many versions it has left so far because they are locked.
    pub locked_versions: i64,
    /// An earlier sweep found no locked version, so this one also removes the delete markers that would hide one.
    pub is_final: bool,
}

impl OzoneBucketSpec {
    pub fn layout(&self) -> Option<Layout> {
        [Layout::Flat, Layout::Directory].into_iter().find(|layout| layout.name().eq_ignore_ascii_case(&self.layout))
    }
}

impl OzoneBucket {
    pub fn bucket_name(&self) -> String {
        if self.spec.bucket_name.is_empty() { self.name_any() } else { self.spec.bucket_name.clone() }
    }
}

impl TenantResource for OzoneBucket {
    const USER_PREFIX: &str = "";

    fn cluster_reference(&self) -> (&str, &str) {
        (&self.spec.cluster, &self.spec.cluster_namespace)
    }

    fn key_rotation(&self) -> u16 {
        self.spec.key_rotation
    }

    fn own_variable(&self) -> (&'static str, String) {
        ("BUCKET_NAME", self.bucket_name())
    }
}
