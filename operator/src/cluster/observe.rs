//! Reads everything that a pass decides on, from the API server and from the store.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret};
use kube::ResourceExt;
use kube::api::ListParams;
use ozone_client::ClusterStatus;
use serde_json::{Value, json};

use super::manifests::Kind;
use super::pods::PodView;
use crate::context::Context;
use crate::identity::Identity;
use crate::names::Role;
use crate::resources::OzoneCluster;
use crate::store;

pub struct Observed {
    pub identity: Option<Secret>,
    /// Whatever exists under the names that the cluster needs.
    pub objects: BTreeMap<(Kind, String), Value>,
    pub pods: Vec<PodView>,
    /// The names of the cluster's volume claims.
    pub claims: Vec<String>,
    /// What the store says of itself, or why it does not.
    pub store: Result<ClusterStatus, String>,
}

impl Observed {
    pub fn workload(&self, cluster: &OzoneCluster, role: Role) -> Option<&Value> {
        self.objects.get(&(Kind::workload(role), cluster.names().of(role)))
    }

    pub fn pods(&self, role: Role) -> impl Iterator<Item = &PodView> {
        self.pods.iter().filter(move |pod| pod.role == role)
    }

    /// The workload's count is slower than the pods', but leaves out pods of an earlier cluster of this name.
    pub fn ready_pods(&self, cluster: &OzoneCluster, role: Role) -> u64 {
        let counted = self.workload(cluster, role).and_then(|workload| workload["status"]["readyReplicas"].as_u64());
        counted.unwrap_or(0).min(self.pods(role).filter(|pod| pod.ready).count() as u64)
    }

    pub fn is_up(&self, cluster: &OzoneCluster, role: Role) -> bool {
        self.ready_pods(cluster, role) >= cluster.spec.replicas(role).into()
    }

    /// Every desired pod is up, and a write can succeed.
    pub fn is_serving(&self, cluster: &OzoneCluster) -> bool {
        Role::ALL.iter().all(|role| self.is_up(cluster, *role)) && self.store.as_ref().is_ok_and(|store| store.writable)
    }
}

pub async fn observe(context: &Context, cluster: &OzoneCluster) -> kube::Result<Observed> {
    let names = cluster.names();
    let ours = ListParams::default().labels(&names.selector());
    let by_role = Role::ALL.into_iter().flat_map(|role| {
        [Kind::Service, Kind::workload(role), Kind::DisruptionBudget].map(|kind| (kind, names.of(role)))
    });
    let objects = by_role.chain([(Kind::Secret, names.admin_secret())]).map(|(kind, name)| async move {
        let object = kind.api(context, names.namespace).get_opt(&name).await?;
        Ok::<_, kube::Error>(object.map(|object| ((kind, name), json!(object))))
    });
    let (identity, objects, pods, claims) = tokio::try_join!(
        async { context.api::<Secret>(names.namespace).get_opt(&names.identity_secret()).await },
        try_join_all(objects),
        async { context.api::<Pod>(names.namespace).list(&ours).await },
        async { context.api::<PersistentVolumeClaim>(names.namespace).list_metadata(&ours).await },
    )?;

    let pods: Vec<_> = pods.iter().filter_map(PodView::of).collect();
    let silent = [Role::Scm, Role::Om].into_iter().find(|role| !pods.iter().any(|pod| pod.role == *role && pod.ready));
    let store = match (identity.as_ref().map(Identity::read), silent) {
        (Some(Ok(identity)), None) => match store::connect(names, &identity) {
            Ok(store) => Ok(store.status().await),
            Err(error) => Err(error.to_string()),
        },
        (_, Some(role)) => Err(format!("no {role} pod is ready")),
        (_, None) => Err(format!("the Secret {} holds no keys to ask the store with", names.identity_secret())),
    };
    let claims = claims.iter().map(ResourceExt::name_any).collect();
    Ok(Observed { identity, objects: objects.into_iter().flatten().collect(), pods, claims, store })
}
