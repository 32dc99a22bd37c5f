//! The objects that make up a cluster, as manifests for server-side apply. Building them needs no client.

mod check;
mod container;
mod pod;
mod revision;
mod routes;
mod secrets;
mod services;
mod workloads;

use std::fmt;

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{Secret, Service};
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams};
use kube::{Api, Resource};
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub use self::check::{CHECK_LABEL, check_pod, check_pod_name};
pub use self::container::{ADVERTISE_IP, CONTAINER, container_name};
pub use self::pod::{claim_from_template, pod_from_template, pod_template};
pub use self::revision::Revision;
pub use self::routes::route;
pub use self::secrets::{TARGET, admin_secret, new_identity, owners_of_data};
pub use self::services::services;
pub use self::workloads::{
    Budget, RETIRED_GATE, WorkloadState, applied_pool, applied_template, claim_template_size, disruption_budget,
    has_other_claim_templates, workload,
};
use crate::names::{CLUSTER_LABEL, MANAGER, POOL_LABEL, ROLE_LABEL};
use crate::resources::{OzoneCluster, PodSet};
use crate::runtime::context::Context;

/// The annotation that holds a digest of the manifest. Drift detection ignores extra fields in the live object, so
/// without the digest it would not notice that a field was removed from the manifest.
const APPLIED: &str = "ozone-rs.dev/applied";

/// A kind of Kubernetes object that the operator applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Secret,
    Service,
    StatefulSet,
    Deployment,
    DisruptionBudget,
    Ingress,
    HttpRoute,
}

impl Kind {
    /// The kinds that lead clients from outside to a Service. A cluster has them only if its spec asks for them.
    pub const ROUTES: [Self; 2] = [Self::Ingress, Self::HttpRoute];

    pub fn workload(set: PodSet<'_>) -> Self {
        if set.is_stateful() { Self::StatefulSet } else { Self::Deployment }
    }

    fn resource(self) -> ApiResource {
        match self {
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Self::Deployment => ApiResource::erase::<Deployment>(&()),
            Self::DisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::Ingress => ApiResource::erase::<Ingress>(&()),
            Self::HttpRoute => {
                ApiResource::from_gvk(&GroupVersionKind::gvk("gateway.networking.k8s.io", "v1", "HTTPRoute"))
            }
        }
    }

    pub fn api(self, context: &Context, namespace: &str) -> Api<DynamicObject> {
        Api::namespaced_with(context.client.clone(), namespace, &self.resource())
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.resource().kind)
    }
}

/// The desired state of one Kubernetes object.
#[derive(PartialEq)]
pub struct Manifest {
    pub kind: Kind,
    pub name: String,
    pub body: Value,
}

/// Leaves out the body, which may hold a secret.
impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

impl Manifest {
    fn new(kind: Kind, name: String, labels: Value, owner: Option<OwnerReference>, mut body: Value) -> Self {
        let resource = kind.resource();
        body["apiVersion"] = json!(resource.api_version);
        body["kind"] = json!(resource.kind);
        body["metadata"]["name"] = json!(name);
        body["metadata"]["labels"] = labels;
        body["metadata"]["ownerReferences"] = json!(Vec::from_iter(owner));
        drop_nulls(&mut body);
        body.sort_all_objects();
        body["metadata"]["annotations"][APPLIED] = json!(digest(&body));
        Self { kind, name, body }
    }

    pub async fn apply(&self, context: &Context, namespace: &str) -> kube::Result<()> {
        tracing::info!(namespace, kind = %self.kind, name = self.name, "applying");
        let params = PatchParams::apply(MANAGER).force().validation_strict();
        self.kind.api(context, namespace).patch(&self.name, &params, &Patch::Apply(&self.body)).await.map(drop)
    }

    /// The manifest of an object that belongs to one role, and is deleted with the OzoneCluster.
    fn of_role(kind: Kind, name: String, set: PodSet<'_>, body: Value) -> Self {
        Self::new(kind, name, set_labels(set), set.cluster.controller_owner_ref(&()), body)
    }
}

/// Removes null fields at every depth, so that a manifest can leave a field out by setting it to `None`.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn digest(value: &impl Serialize) -> String {
    let mut text = hex::encode(Sha256::digest(serde_json::to_vec(value).unwrap_or_default()));
    text.truncate(16);
    text
}

/// Merges two JSON objects. Where both have a key, the second object's value wins.
fn merged(first: impl Serialize, second: impl Serialize) -> Value {
    let entries = |object: Value| if let Value::Object(entries) = object { entries } else { Default::default() };
    entries(json!(first)).into_iter().chain(entries(json!(second))).collect()
}

/// Selects the pods of the set's role, in every pool.
fn role_selector(set: PodSet<'_>) -> Value {
    json!({CLUSTER_LABEL: set.cluster.names().cluster, ROLE_LABEL: set.role_label()})
}

/// The selector of the set's workload, and the labels of its claims.
///
/// The first pool's selector matches the other pools' pods too, since it is older than they are and cannot change. That
/// is harmless: a StatefulSet takes only the pods that are named after it.
pub fn selector(set: PodSet<'_>) -> Value {
    let mut selector = role_selector(set);
    if let Some(pool) = set.pool_name() {
        selector[POOL_LABEL] = json!(pool);
    }
    selector
}

/// The labels of the cluster's objects. They include neither the OzoneCluster's own labels nor
/// `app.kubernetes.io/instance`, because GitOps tools prune objects that carry those.
fn labels(cluster: &OzoneCluster) -> Value {
    json!({
        "app.kubernetes.io/name": "ozone-rs",
        "app.kubernetes.io/managed-by": MANAGER,
        CLUSTER_LABEL: cluster.names().cluster,
    })
}

fn set_labels(set: PodSet<'_>) -> Value {
    merged(labels(set.cluster), selector(set))
}
