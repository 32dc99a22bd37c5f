//! The identity Secret, and the admin's Secret that is derived from it.

use k8s_openapi::ByteString;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::Resource;
use serde_json::{Value, json};

use super::{Kind, Manifest, labels};
use crate::resources::{DeletionPolicy, OzoneCluster};
use crate::store::client_env::for_env_from;
use crate::store::identity::Identity;

/// On the identity Secret: a copy of the rollout's target, for an OzoneCluster that has lost its status.
pub const TARGET: &str = "ozone-rs.dev/target";

/// Without an owner, the Secrets outlive the OzoneCluster, as its volumes do.
fn owner_of_data(cluster: &OzoneCluster) -> Option<OwnerReference> {
    cluster.owner_ref(&()).filter(|_| cluster.spec.deletion_policy == DeletionPolicy::Delete)
}

/// What the owners of the identity, or of a claim, should be. Those of others stay.
pub fn owners_of_data(cluster: &OzoneCluster, now: &[OwnerReference]) -> Vec<OwnerReference> {
    let others = now.iter().filter(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref());
    others.cloned().chain(owner_of_data(cluster)).collect()
}

fn secret(cluster: &OzoneCluster, name: String, data: impl IntoIterator<Item = (&'static str, String)>) -> Manifest {
    let data: Value = data.into_iter().map(|(key, text)| (key, json!(ByteString(text.into_bytes())))).collect();
    Manifest::new(Kind::Secret, name, labels(cluster, None), owner_of_data(cluster), json!({"data": data}))
}

/// With a new id and new keys at each call.
pub fn new_identity(cluster: &OzoneCluster) -> Value {
    let data = Identity::generate(cluster.spec.scm.replicas, cluster.spec.om.replicas);
    secret(cluster, cluster.names().identity_secret(), data).body
}

pub fn admin_secret(cluster: &OzoneCluster, identity: &Identity) -> Manifest {
    let data = for_env_from(cluster, &identity.admin_access_key, &identity.admin_secret_key);
    secret(cluster, cluster.names().admin_secret(), data)
}
