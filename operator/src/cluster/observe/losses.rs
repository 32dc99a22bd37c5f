//! Finds the pods whose Kubernetes node or local volume is gone.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::{Node, NodeSelectorTerm, PersistentVolume};
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, ResourceExt};

use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::pods::{Loss, PodView};
use crate::runtime::context::Context;

/// The most unready pods that one pass looks into.
const MAX_PODS: usize = 64;

/// Fills in the `loss` of each unready pod.
pub async fn find(context: &Context, observed: &mut ObservedCluster) -> kube::Result<()> {
    let unready: BTreeSet<_> = observed.pods.iter().filter(|pod| !pod.ready).map(|pod| &pod.pod_name).collect();
    let mut losses = BTreeMap::new();
    for pod in unready.into_iter().take(MAX_PODS).filter_map(|name| observed.any_pod(name)) {
        let loss = match loss_of(context, observed, pod).await {
            // An operator that is confined to namespaces cannot read nodes. It goes by Kubernetes' eviction of the
            // pod, which no kubelet confirms.
            Err(kube::Error::Api(status)) if status.is_forbidden() => {
                pod.lost.then(|| Loss { since: unready_since(pod), what: "its node does not answer".to_owned() })
            }
            loss => loss?,
        };
        losses.extend(loss.map(|loss| (pod.pod_name.clone(), loss)));
    }
    for pod in &mut observed.pods {
        pod.loss = losses.get(&pod.pod_name).cloned();
    }
    Ok(())
}

fn unready_since(pod: &PodView) -> Timestamp {
    pod.readiness_changed_at.or(pod.created_at).unwrap_or_else(Timestamp::now)
}

async fn loss_of(context: &Context, observed: &ObservedCluster, pod: &PodView) -> kube::Result<Option<Loss>> {
    let nodes = Api::<Node>::all(context.client.clone());
    let gone = |what: String| Some(Loss { since: unready_since(pod), what });
    if let Some(name) = &pod.node {
        return Ok(match nodes.get_opt(name).await? {
            Some(node) => down_since(&node).map(|since| Loss { since, what: format!("its node {name} is not ready") }),
            None => gone(format!("its node {name} is gone")),
        });
    }
    // The pod is not scheduled, which may be because no node has its volume any more.
    let volumes = Api::<PersistentVolume>::all(context.client.clone());
    for name in observed.claims_of(&pod.pod_name).filter_map(|claim| claim.volume.as_ref()) {
        let Some(volume) = volumes.get_opt(name).await? else { return Ok(gone(format!("its volume {name} is gone"))) };
        let affinity = volume.spec.and_then(|spec| spec.node_affinity?.required);
        let terms = affinity.map(|affinity| affinity.node_selector_terms).unwrap_or_default();
        let [term] = &terms[..] else { continue };
        let Some(selector) = label_selector(term) else { continue };
        let hosts = nodes.list(&ListParams::default().labels(&selector)).await?.items;
        let Some(times) = hosts.iter().map(down_since).collect::<Option<Vec<_>>>() else { continue };
        return Ok(match hosts.first().zip(times.into_iter().max()) {
            Some((node, since)) => {
                Some(Loss { since, what: format!("its volume {name} is on {}, which is not ready", node.name_any()) })
            }
            None => gone(format!("no node has its volume {name}")),
        });
    }
    Ok(None)
}

/// Since when the node has not been ready, or `None` if it is ready.
fn down_since(node: &Node) -> Option<Timestamp> {
    let mut conditions = node.status.as_ref()?.conditions.iter().flatten();
    let ready = conditions.find(|condition| condition.type_ == "Ready" && condition.status != "True")?;
    Some(ready.last_transition_time.as_ref()?.0)
}

/// The term as a label selector, or `None` if it is of a form that storage drivers do not write.
fn label_selector(term: &NodeSelectorTerm) -> Option<String> {
    let expressions = term.match_expressions.as_ref().filter(|all| !all.is_empty() && term.match_fields.is_none())?;
    let parts = expressions.iter().map(|expression| {
        let values = expression.values.as_ref().filter(|_| expression.operator == "In")?;
        Some(format!("{} in ({})", expression.key, values.join(",")))
    });
    Some(parts.collect::<Option<Vec<_>>>()?.join(","))
}
