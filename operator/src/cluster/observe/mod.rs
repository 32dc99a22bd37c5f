//! Reads everything that a pass decides on, from the API server and from the store.

mod dry_run;
mod losses;
mod objects;
mod ops_port;
pub mod reachability;
mod replicas;

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ListParams;
use kube::core::DeserializeGuard;
use ozone_client::{Cluster, ClusterStatus};
use ozone_core::authority::CertifiedKey;
use ozone_proto::Verdict;
use tokio::time::timeout;

pub use self::dry_run::pod_refusal;
use self::ops_port::Answer;
use super::budget;
use super::chores::{effective_cluster, replacement, rotation};
use super::observed::pods::PodView;
use super::observed::{ObservedCluster, image_check};
use crate::names::Role;
use crate::resources::{ClusterUpgrade, OzoneCluster, OzoneRestore};
use crate::runtime::context::{Context, Namespaced};
use crate::runtime::platform;
use crate::store;
use crate::store::identity::{self, Identity};

/// How long a call to the store looks for a leader. It does not wait out an election, as the next pass comes soon.
const LEADER_SEARCH_TIME: Duration = Duration::from_secs(3);
const CONTAINER_LIST_TIME: Duration = Duration::from_secs(20);

/// Reads the cluster's state. Also returns a client of the store, if the identity Secret allows one to be built.
pub async fn observe(context: &Context, wanted: &OzoneCluster) -> kube::Result<(ObservedCluster, Option<Cluster>)> {
    let (mut observed, store) = read_kubernetes(context, wanted).await?;
    let cluster = effective_cluster(wanted, &observed);
    losses::find(context, &mut observed).await?;
    observed.refused_pods = dry_run::refusals_of_missing_pods(context, &cluster, &observed).await;
    observed.store = match &store {
        _ if !observed.pods(Role::Scm).any(|pod| pod.ready) => Err("no scm pod is ready".to_owned()),
        Ok(store) => Ok(store.status().await),
        Err(why) => Err(why.clone()),
    };
    let store = store.ok().map(|store| store.with_retry_timeout(LEADER_SEARCH_TIME));
    if let (Some(store), Ok(status)) = (&store, &observed.store) {
        if status.nodes.iter().any(|node| node.role == Role::Om.store_role() && node.leader) {
            observed.keyring = timeout(LEADER_SEARCH_TIME, store.om().keyring()).await.ok().and_then(Result::ok);
        }
        let neighbours = budget::datanodes_on_draining_hosts(&observed.pods, status);
        if !neighbours.is_empty() && verdict(store, &neighbours).await.ok {
            observed.evictable_neighbours = neighbours;
        }
        for (role, nodes) in replacement::nodes_to_judge(&cluster, &observed, Timestamp::now()) {
            observed.replacement_verdicts.insert(role, replacement_verdict(store, status, role, &nodes).await);
        }
    }
    observed.unreached =
        reachability::unreached(&cluster, &observed.pods, observed.store.as_ref().ok(), context.dns_cache_time).await;
    let secrets = observed.identity.as_ref().map(identity::secret_data);
    if secrets.is_some_and(|secrets| rotation::pending_generation(&secrets).is_some()) {
        observed.secrets_generations = fetch_secrets_generations(&observed.pods).await;
    }
    Ok((observed, store))
}

/// Reads the cluster's own objects. What takes further questions, to Kubernetes or to the store, is left empty.
async fn read_kubernetes(
    context: &Context,
    cluster: &OzoneCluster,
) -> kube::Result<(ObservedCluster, Result<Cluster, String>)> {
    let names = cluster.names();
    let secret = async |name: Option<String>| match name {
        Some(name) => context.api::<Secret>(names.namespace).get_opt(&name).await,
        None => Ok(None),
    };
    let (identity, authority, master_keys, objects, pods, claims, upgrades, platform) = tokio::try_join!(
        secret(Some(names.identity_secret())),
        secret(cluster.spec.tls.ca_secret_name.clone()),
        secret(cluster.spec.encryption.master_key_secret_name.clone()),
        objects::objects(context, cluster),
        async { context.api::<Pod>(names.namespace).list(&ListParams::default().labels(&names.selector())).await },
        objects::claims(context, cluster),
        list_readable::<ClusterUpgrade>(context, names.namespace),
        platform::detect(&context.client),
    )?;
    // Only a cluster without an identity waits for a restore.
    let restores = if identity.is_none() { list_readable(context, names.namespace).await? } else { Vec::new() };
    let is_pending = |restore: &&OzoneRestore| restore.spec.cluster == names.cluster && !restore.is_finished();
    let store = match identity.as_ref().map(Identity::read) {
        Some(Ok(identity)) => store::connect(&identity, &pods.items),
        _ => Err(format!("the Secret {} holds no keys to ask the store with", names.identity_secret())),
    };
    let authority = authority.as_ref().map(identity::secret_data).map(|mut data| {
        let [certificate, key] =
            [identity::CERTIFICATE, identity::PRIVATE_KEY].map(|key| data.remove(key).unwrap_or_default());
        CertifiedKey { certificate, key }
    });
    let (gated_pods, views) = pods.iter().flat_map(|pod| PodView::of(pod, Timestamp::now())).partition(|pod| pod.gated);
    let observed = ObservedCluster {
        identity,
        objects,
        pods: views,
        gated_pods,
        checks: pods.iter().filter_map(image_check::read).collect(),
        upgrades: upgrades.into_iter().filter(|upgrade| upgrade.spec.cluster == names.cluster).collect(),
        restore: restores.iter().find(is_pending).map(ResourceExt::name_any),
        claims,
        authority,
        given_master_keys: master_keys.and_then(|secret| identity::secret_data(&secret).remove(identity::MASTER_KEY)),
        platform,
        ..ObservedCluster::empty()
    };
    Ok((observed, store))
}

/// Lists a namespace's resources of one kind, and leaves out those that this operator cannot decode.
async fn list_readable<K: Namespaced>(context: &Context, namespace: &str) -> kube::Result<Vec<K>> {
    let all = context.api::<DeserializeGuard<K>>(namespace).list(&ListParams::default()).await?;
    Ok(all.into_iter().filter_map(|resource| resource.0.ok()).collect())
}

/// Asks the store whether these nodes can all stop together. No answer counts as a no.
async fn verdict(store: &Cluster, nodes: &[String]) -> Verdict {
    let answer = timeout(4 * LEADER_SEARCH_TIME, store.ok_to_stop(nodes)).await;
    answer.unwrap_or_else(|_| Verdict::no("the store does not answer"))
}

/// Asks the store whether it can do without these nodes and their volumes.
async fn replacement_verdict(store: &Cluster, status: &ClusterStatus, role: Role, nodes: &[String]) -> Verdict {
    // Datanodes that are down already stop nothing, and replacing them may be what brings the writes back.
    let must_stop = role != Role::Datanode || status.nodes.iter().any(|node| node.up && nodes.contains(&node.name));
    let stop = if must_stop { verdict(store, nodes).await } else { Verdict::yes("they are down") };
    if !stop.ok || role != Role::Datanode {
        return stop;
    }
    match timeout(CONTAINER_LIST_TIME, replicas::can_give_up(store, nodes)).await {
        Ok(Ok(verdict)) => verdict,
        Ok(Err(refusal)) => Verdict::no(format!("SCM cannot tell: {refusal}")),
        Err(_) => Verdict::no("SCM has not listed its containers in time"),
    }
}

/// Asks each pod which generation of the secrets it has loaded. Pods that do not answer in time are left out.
async fn fetch_secrets_generations(pods: &[PodView]) -> BTreeMap<String, String> {
    let answers = ops_port::ask_each(pods.iter().filter(|pod| rotation::must_reload_secrets(pod)), "/metrics").await;
    let generation = |(name, answer)| {
        let Answer::Found(metrics) = answer else { return None };
        Some((name, metrics.lines().find_map(|line| line.strip_prefix("ozone_secrets_generation "))?.to_owned()))
    };
    answers.into_iter().filter_map(generation).collect()
}
