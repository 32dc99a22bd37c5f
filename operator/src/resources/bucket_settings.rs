//! The parts of an OzoneBucket that say how its objects are kept: versioning, the object lock, lifecycle rules and
//! encryption. The doc comments here are what `kubectl explain` shows.

use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum BucketVersioning {
    Enabled,
    Suspended,
}

/// The object lock. With no field set, it locks only the versions for which a client asks.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BucketLock {
    /// The retention of each new version whose request names none. Changing it does not affect existing versions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_retention: Option<DefaultRetention>,
}

/// How long a new version cannot be removed.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[x_kube(validation = Rule::new("has(self.days) != has(self.years)").message("set exactly one of days and years"))]
pub struct DefaultRetention {
    /// `Governance` can be bypassed by an S3 client that has the right to. `Compliance` can be ended early by nobody.
    pub mode: LockMode,
    /// The period in days.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 36500), extend("format" = "int32"))]
    pub days: Option<u16>,
    /// The period in years.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100), extend("format" = "int32"))]
    pub years: Option<u16>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
pub enum LockMode {
    Governance,
    Compliance,
}

/// The bucket's lifecycle rules.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct BucketLifecycle {
    /// These replace all rules of the bucket, including those that S3 clients have put.
    #[serde(default)]
    #[schemars(length(max = 100), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["id"]))]
    pub rules: Vec<BucketRule>,
}

/// What happens to the objects that match all of `prefix`, `tags`, `largerThan` and `smallerThan`.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[x_kube(validation = Rule::new("has(self.expiration) || has(self.transitions) || has(self.noncurrentExpiration) || \
    has(self.noncurrentTransitions) || has(self.abortUploadsAfterDays)").message("a rule needs at least one action"))]
#[serde(rename_all = "camelCase")]
pub struct BucketRule {
    /// The rule's name. S3 clients see it with `ozonebucket:` in front.
    #[schemars(length(min = 1, max = 63), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub id: String,
    /// A disabled rule is stored, and does nothing.
    #[serde(default)]
    pub disabled: bool,
    /// The start of the objects' keys, or `""` for the whole bucket.
    // The API server drops a misspelt field. If this one were optional, that would widen the rule to the whole bucket.
    #[schemars(length(max = 1024))]
    pub prefix: String,
    /// Tags that an object must all have, with these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 10, "additionalProperties" = {"type": "string", "maxLength": 256}))]
    pub tags: BTreeMap<String, String>,
    /// A size that an object must exceed, such as `128Ki`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(r"^[0-9]{1,18}(\.[0-9]{1,3})?(k|[MGTP]|[KMGTP]i)?$"))]
    pub larger_than: Option<String>,
    /// A size that an object must stay below.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(r"^[0-9]{1,18}(\.[0-9]{1,3})?(k|[MGTP]|[KMGTP]i)?$"))]
    pub smaller_than: Option<String>,
    /// When to delete current versions. In a bucket with versioning, this adds a delete marker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expiration: Option<RuleExpiration>,
    /// When to move current versions to the erasure code.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 2))]
    pub transitions: Vec<RuleTransition>,
    /// When to remove versions that have been replaced, for good.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub noncurrent_expiration: Option<NoncurrentExpiration>,
    /// When to move versions that have been replaced to the erasure code.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 2))]
    pub noncurrent_transitions: Vec<NoncurrentTransition>,
    /// How many days after its start an unfinished multipart upload is aborted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1), extend("format" = "int32"))]
    pub abort_uploads_after_days: Option<u16>,
}

#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[x_kube(validation = Rule::new(
    "(has(self.days) ? 1 : 0) + (has(self.date) ? 1 : 0) + (has(self.loneDeleteMarkers) ? 1 : 0) == 1")
    .message("set exactly one of days, date and loneDeleteMarkers"))]
#[serde(rename_all = "camelCase")]
pub struct RuleExpiration {
    /// The age of an object in days.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1), extend("format" = "int32"))]
    pub days: Option<u16>,
    /// A day in UTC, such as `2030-01-31`. From then on, every object that matches expires, however new it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 10), pattern(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"))]
    pub date: Option<String>,
    /// Whether to remove a delete marker that has no version left behind it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lone_delete_markers: Option<bool>,
}

#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[x_kube(validation = Rule::new("has(self.days) != has(self.date)").message("set exactly one of days and date"))]
#[serde(rename_all = "camelCase")]
pub struct RuleTransition {
    /// The age of an object in days.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "int32"))]
    pub days: Option<u16>,
    /// A day in UTC, such as `2030-01-31`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 10), pattern(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"))]
    pub date: Option<String>,
    /// `STANDARD_IA` or `GLACIER_IR`. Both mean the cluster's erasure code.
    #[schemars(length(max = 16), extend("enum" = ["STANDARD_IA", "GLACIER_IR"]))]
    pub storage_class: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NoncurrentExpiration {
    /// The days since the version was replaced.
    #[schemars(range(min = 1), extend("format" = "int32"))]
    pub days: u16,
    /// How many of each key's newest noncurrent versions are spared, whatever their age.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100), extend("format" = "int32"))]
    pub newer_versions: Option<u16>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NoncurrentTransition {
    /// The days since the version was replaced.
    #[schemars(extend("format" = "int32"))]
    pub days: u16,
    /// How many of each key's newest noncurrent versions are spared, whatever their age.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100), extend("format" = "int32"))]
    pub newer_versions: Option<u16>,
    /// `STANDARD_IA` or `GLACIER_IR`. Both mean the cluster's erasure code.
    #[schemars(length(max = 16), extend("enum" = ["STANDARD_IA", "GLACIER_IR"]))]
    pub storage_class: String,
}

/// How new objects are encrypted if their request does not say. With no field set, the cluster's default applies.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[x_kube(validation = Rule::new("has(self.kmsKey) == (has(self.algorithm) && self.algorithm == 'aws:kms')")
    .message("kmsKey and the algorithm aws:kms must be set together"))]
#[serde(rename_all = "camelCase")]
pub struct BucketEncryption {
    /// `AES256` for the store's own keys, or `aws:kms` for a named key in the cluster's key service.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16), extend("enum" = ["AES256", "aws:kms"]))]
    pub algorithm: Option<String>,
    /// The name of the key in the key service.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub kms_key: Option<String>,
    /// Whether to refuse writes that bring their own key (SSE-C).
    #[serde(default)]
    pub block_customer_keys: bool,
}
