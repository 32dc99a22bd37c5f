//! The limits that an OzoneCluster sets on the namespaces whose OzoneBuckets use it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the OzoneBuckets of one namespace may use together. What is left out has no limit. Buckets that were kept after
/// the deletion of their resource count too. Lowering a limit deletes nothing.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    /// A namespace, or `*` for each namespace that has no entry of its own. The entry does not admit the namespace:
    /// `bucketNamespaces` does that.
    #[schemars(length(min = 1, max = 63), pattern(r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$"))]
    pub namespace: String,
    /// The most bytes of objects, unfinished uploads and what only snapshots hold, such as `1Ti`. Copies and parity are
    /// not counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(r"^[0-9]{1,18}(\.[0-9]{1,3})?(k|[MGTP]|[KMGTP]i)?$"))]
    pub size: Option<String>,
    /// The most objects.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub keys: Option<i64>,
    /// The most buckets.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub buckets: Option<i64>,
    /// The most snapshots that the buckets' schedules may keep together. 0 allows no schedule.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub snapshots: Option<i64>,
    /// The kinds of replication that a new bucket may have: `copies`, `rs-3-2` or `rs-6-3`. A bucket that asks for none
    /// gets the cluster's default, and is refused if that is not listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 3), inner(length(max = 16), pattern(r"^(copies|rs-3-2|rs-6-3)$")))]
    pub replication: Vec<String>,
    /// Whether a bucket may be open to public reads. `false` also ends the public reads of buckets that allow them now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_public_read: Option<bool>,
}
