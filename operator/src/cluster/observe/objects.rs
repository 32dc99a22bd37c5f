//! Reads the Kubernetes objects that the operator makes for a cluster, and the cluster's claims.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use kube::api::ListParams;
use serde_json::{Value, json};

use crate::cluster::manifests::{self, Kind};
use crate::cluster::observed::claims::Claim;
use crate::names::{CLUSTER_LABEL, POOL_LABEL, ROLE_LABEL, Role};
use crate::resources::OzoneCluster;
use crate::runtime::context::Context;

type Objects = BTreeMap<(Kind, String), Value>;

/// The objects whose names the spec needs, whoever made them, and the cluster's own that it no longer needs.
pub async fn objects(context: &Context, cluster: &OzoneCluster) -> kube::Result<Objects> {
    let names = cluster.names();
    let mut needed = vec![(Kind::Secret, names.admin_secret())];
    needed.extend(manifests::services(cluster).into_iter().map(|service| (service.kind, service.name)));
    needed.extend(cluster.workloads().map(|set| (Kind::workload(set), set.workload())));
    needed.extend(
        cluster.workloads().filter(|set| set.pool.is_none()).map(|set| (Kind::DisruptionBudget, set.service())),
    );
    let needed = try_join_all(needed.into_iter().map(async |(kind, name)| {
        let object = kind.api(context, names.namespace).get_opt(&name).await?;
        Ok::<_, kube::Error>(object.map(|object| ((kind, name), json!(object))))
    }));
    let of_pools = ListParams::default().labels(&format!("{},{POOL_LABEL}", names.selector()));
    let stateful_sets = Kind::StatefulSet.api(context, names.namespace);
    let (needed, pools, routes) = tokio::try_join!(needed, stateful_sets.list(&of_pools), routes(context, cluster))?;
    let pools = pools.into_iter().map(|pool| ((Kind::StatefulSet, pool.name_any()), json!(pool)));
    Ok(pools.chain(needed.into_iter().flatten()).chain(routes).collect())
}

/// Someone else's route of the same name is left out unless the spec asks for one, since users have made their own.
async fn routes(context: &Context, cluster: &OzoneCluster) -> kube::Result<Objects> {
    let names = cluster.names();
    let candidates = [Role::Gateway, Role::Recon].into_iter().flat_map(|role| Kind::ROUTES.map(|kind| (role, kind)));
    let found = try_join_all(candidates.map(async |(role, kind)| {
        let route = match kind.api(context, names.namespace).get(&names.of(role)).await {
            // The Gateway API may not be installed, and a role from an earlier chart grants nothing on routes.
            Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => return Ok(None),
            route => route?,
        };
        let is_ours = route.owner_references().iter().any(|owner| Some(&owner.uid) == cluster.metadata.uid.as_ref());
        let is_wanted = manifests::route(cluster.pod_set(role), kind).is_some();
        Ok::<_, kube::Error>((is_ours || is_wanted).then(|| ((kind, names.of(role)), json!(route))))
    }));
    Ok(found.await?.into_iter().flatten().collect())
}

/// The claims with the cluster's labels, and those that were made by hand under a name that one of its pods needs.
pub async fn claims(context: &Context, cluster: &OzoneCluster) -> kube::Result<Vec<Claim>> {
    let api = context.api::<PersistentVolumeClaim>(cluster.names().namespace);
    let labelled = ListParams::default().labels(&format!("{},{ROLE_LABEL}", cluster.names().selector()));
    let mut claims: Vec<_> = api.list(&labelled).await?.iter().map(Claim::of).collect();
    let with_storage = cluster.pod_sets().filter(|set| set.storage().is_some());
    let needed = with_storage.flat_map(|set| {
        (0..set.replicas()).flat_map(move |at| set.volumes().map(move |volume| format!("{volume}-{}", set.pod(at))))
    });
    let mut missing: BTreeSet<_> = needed.collect();
    for claim in &claims {
        missing.remove(&claim.name);
    }
    if !missing.is_empty() {
        let others = api.list(&ListParams::default().labels(&format!("!{CLUSTER_LABEL}"))).await?;
        claims.extend(others.iter().filter(|claim| missing.contains(&claim.name_any())).map(Claim::of));
    }
    Ok(claims)
}
