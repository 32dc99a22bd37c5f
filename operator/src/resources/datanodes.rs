//! What a spec may say about the pools of datanodes.

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::{PodOptions, Storage};

#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("self.retired.all(ordinal, ordinal < self.replicas)")
    .message("each retired ordinal must be below replicas"))]
pub struct DatanodesSpec {
    /// How many datanodes the pool has, including retired ones. When it is lowered, the last datanodes go once their
    /// data is safe on the others.
    #[serde(default = "three")]
    #[schemars(range(min = 0, max = 1000), extend("format" = "int32"))]
    pub replicas: u16,
    /// The ordinals of the datanodes to take out of the pool. Each one's data moves to the others, and its claims are
    /// deleted. A placeholder pod that is never scheduled keeps its name.
    #[serde(default)]
    #[schemars(length(max = 100), extend("x-kubernetes-list-type" = "set"))]
    #[schemars(extend("items" = {"type": "integer", "format": "int32", "minimum": 0, "maximum": 999}))]
    pub retired: Vec<u16>,
    /// How many datanodes a rollout may restart at once, where the store says that it can do without them all.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 100), extend("format" = "int32"))]
    pub max_unavailable: u16,
    /// How many volumes each datanode has, each of `storage.size`. Raising it restarts the datanodes in a rollout.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 32), extend("format" = "int32"))]
    #[x_kube(validation = Rule::new("self >= oldSelf")
        .message("cannot be lowered; add a pool with fewer volumes, and remove this one"))]
    pub volumes: u16,
    #[serde(default)]
    pub storage: Storage,
    #[serde(flatten)]
    pub pods: PodOptions,
}

/// A named group of datanodes that are alike.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[x_kube(validation = Rule::new("self.retired.all(ordinal, ordinal < self.replicas)")
    .message("each retired ordinal must be below replicas"))]
pub struct Pool {
    /// The pool's name. Its pods are named `CLUSTER-datanode-NAME-ORDINAL`.
    #[schemars(length(max = 32), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    #[serde(flatten)]
    pub datanodes: DatanodesSpec,
}

fn one() -> u16 {
    1
}

fn three() -> u16 {
    3
}

impl Default for DatanodesSpec {
    fn default() -> Self {
        Self {
            replicas: three(),
            retired: Vec::new(),
            max_unavailable: one(),
            volumes: one(),
            storage: Storage::default(),
            pods: PodOptions::default(),
        }
    }
}
