//! The limits that an OzoneCluster sets on the namespaces whose OzoneBuckets use it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the OzoneBuckets of one namespace may use.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    /// A namespace, or `*` for each namespace that has no entry of its own.
    #[schemars(length(min = 1, max = 63))]
    pub namespace: String,
}
