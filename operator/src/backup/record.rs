//! What a backup records of Kubernetes beside the identity Secret's entries: enough to find the datanodes' volumes
//! again, and to show the user the OzoneCluster. Later operators read it, so fields may only be added.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::{Resource, ResourceExt};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::names::{ROLE_LABEL, Role, VOLUME};
use crate::resources::OzoneCluster;

/// The folder of a backup's attached files that holds the entries of the identity Secret.
pub const IDENTITY_FOLDER: &str = "identity";
/// The folder and the file that hold the [`Record`].
pub const RECORD_FOLDER: &str = "kubernetes";
pub const RECORD_FILE: &str = "record.json";

#[derive(Deserialize, Serialize)]
pub struct Record {
    pub namespace: String,
    pub name: String,
    /// The OzoneCluster's manifest.
    pub cluster: Value,
    pub identity_labels: BTreeMap<String, String>,
    /// These include the image of the last ClusterUpgrade, which the OzoneCluster's spec does not have.
    pub identity_annotations: BTreeMap<String, String>,
    pub claims: Vec<RecordedClaim>,
}

/// A claim that holds a datanode's data.
#[derive(Deserialize, Serialize)]
pub struct RecordedClaim {
    pub name: String,
    pub labels: BTreeMap<String, String>,
    pub volume: String,
}

/// The labels or annotations that the operator has set. Those of other tools would mislead them after a restore.
fn own_entries(entries: &BTreeMap<String, String>) -> BTreeMap<String, String> {
    let is_own = |key: &str| {
        key.starts_with("ozone-rs.dev/") || ["app.kubernetes.io/name", "app.kubernetes.io/managed-by"].contains(&key)
    };
    entries.iter().filter(|(key, _)| is_own(key)).map(|(key, value)| (key.clone(), value.clone())).collect()
}

impl Record {
    pub fn new(cluster: &OzoneCluster, identity: &Secret, claims: &[PersistentVolumeClaim]) -> Self {
        let record_claim = |claim: &PersistentVolumeClaim| {
            let role = claim.labels().get(ROLE_LABEL)?;
            // A combined pod's claims share one label, and only their names tell them apart.
            let holds_data =
                ![Role::Scm.name(), Role::Om.name()].contains(&role.as_str()) && claim.name_any().starts_with(VOLUME);
            let volume = claim.spec.as_ref()?.volume_name.clone()?;
            let recorded = RecordedClaim { name: claim.name_any(), labels: own_entries(claim.labels()), volume };
            (holds_data && claim.metadata.deletion_timestamp.is_none()).then_some(recorded)
        };
        Self {
            namespace: cluster.names().namespace.to_owned(),
            name: cluster.name_any(),
            cluster: json!({
                "apiVersion": OzoneCluster::api_version(&()),
                "kind": OzoneCluster::kind(&()),
                "metadata": {"name": cluster.name_any()},
                "spec": cluster.spec,
            }),
            identity_labels: own_entries(identity.labels()),
            identity_annotations: own_entries(identity.annotations()),
            claims: claims.iter().filter_map(record_claim).collect(),
        }
    }
}
