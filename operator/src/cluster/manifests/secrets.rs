//! The identity Secret, and the admin's Secret that is derived from it.

use k8s_openapi::ByteString;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::Resource;
use serde_json::{Value, json};

use super::{Kind, Manifest, labels};
use crate::resources::{DeletionPolicy, OzoneCluster};
use crate::store::client_env::client_variables;
use crate::store::identity::Identity;

/// The annotation on the identity Secret that holds a copy of the rollout's target, in case the OzoneCluster loses its
/// status.
pub const TARGET: &str = "ozone-rs.dev/target";

/// The owner of the Secrets and the claims. Under the policy `Retain` there is none, so they outlive the OzoneCluster.
fn owner_of_data(cluster: &OzoneCluster) -> Option<OwnerReference> {
    cluster.owner_ref(&()).filter(|_| cluster.spec.deletion_policy == DeletionPolicy::Delete)
}

/// The owner references that the identity Secret or a claim should have. References to other owners are kept.
pub fn owners_of_data(cluster: &OzoneCluster, current: &[OwnerReference]) -> Vec<OwnerReference> {
    let others = current.iter().filter(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref());
    others.cloned().chain(owner_of_data(cluster)).collect()
}

fn secret(cluster: &OzoneCluster, name: String, data: impl IntoIterator<Item = (&'static str, String)>) -> Manifest {
    let data: Value = data.into_iter().map(|(key, text)| (key, json!(ByteString(text.into_bytes())))).collect();
    Manifest::new(Kind::Secret, name, labels(cluster), owner_of_data(cluster), json!({"data": data}))
}

/// The manifest of a new identity Secret. Each call generates a new cluster id and new keys.
pub fn new_identity(cluster: &OzoneCluster) -> Value {
    let data = Identity::generate(cluster.spec.scm.replicas, cluster.spec.om.replicas);
    secret(cluster, cluster.names().identity_secret(), data).body
}

pub fn admin_secret(cluster: &OzoneCluster, identity: &Identity) -> Manifest {
    let data = client_variables(cluster, &identity.admin_access_key, &identity.admin_secret_key);
    secret(cluster, cluster.names().admin_secret(), data)
}
