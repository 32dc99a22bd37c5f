//! Carries out the steps of a plan and the pod replacements of a rollout, and stops at the first failure.

use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::EventType;
use ozone_client::Cluster;
use serde_json::json;

use super::manifests::{self, Kind};
use super::observed::pods::OUTGOING_CONTAINER;
use super::plan::Step;
use super::rollout::Replacement;
use crate::names::MANAGER;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::runtime::context::{Context, api_message, is_stale_write};

/// Why a pass could not make its changes.
pub enum ApplyError {
    /// An object changed after it was read.
    StaleWrite,
    /// The cluster's own objects could not be brought in line with the spec.
    ClusterBlocked(Cause),
    /// Only the rollout is held up.
    RolloutBlocked(Cause),
}

fn to_apply_error(error: kube::Error, attempt: &str, kind: fn(Cause) -> ApplyError) -> ApplyError {
    if is_stale_write(&error) {
        return ApplyError::StaleWrite;
    }
    kind(Cause::new("ApplyFailed", format!("cannot {attempt}: {}", api_message(error))))
}

pub async fn apply(
    context: &Context,
    cluster: &OzoneCluster,
    store: Option<&Cluster>,
    steps: Vec<Step>,
) -> Result<(), ApplyError> {
    for step in steps {
        execute(context, cluster, store, &step).await.map_err(|error| match &step {
            Step::CreateIdentity | Step::PatchIdentity(_) => to_apply_error(
                error,
                &format!("write the Secret {}", cluster.names().identity_secret()),
                ApplyError::ClusterBlocked,
            ),
            Step::Apply(manifest) => {
                to_apply_error(error, &format!("write the {manifest:?}"), ApplyError::ClusterBlocked)
            }
            Step::OrphanPods(name) => {
                to_apply_error(error, &format!("make the StatefulSet {name} again"), ApplyError::ClusterBlocked)
            }
            Step::CreateCheckPod(..) | Step::DeleteCheckPod(_) | Step::Finalize => {
                to_apply_error(error, "manage the pod that checks an image", ApplyError::RolloutBlocked)
            }
        })?;
    }
    Ok(())
}

async fn execute(context: &Context, cluster: &OzoneCluster, store: Option<&Cluster>, step: &Step) -> kube::Result<()> {
    let names = cluster.names();
    let secrets = Kind::Secret.api(context, names.namespace);
    let pods = context.api::<Pod>(names.namespace);
    let create = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    context.writes.inc_by((!matches!(step, Step::Finalize)).into());
    match step {
        // The Secret is created rather than applied, so that a race cannot overwrite keys that are in use.
        Step::CreateIdentity => {
            let secret = serde_json::from_value(manifests::new_identity(cluster)).map_err(kube::Error::SerdeError)?;
            secrets.create(&create, &secret).await?;
        }
        Step::PatchIdentity(patch) => {
            let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
            secrets.patch(&names.identity_secret(), &params, &Patch::Merge(&patch.0)).await?;
        }
        Step::Apply(manifest) => manifest.apply(context, names.namespace).await?,
        Step::OrphanPods(name) => {
            tracing::info!(namespace = names.namespace, name, "making a StatefulSet again, with other claim templates");
            Kind::StatefulSet.api(context, names.namespace).delete(name, &DeleteParams::orphan()).await?;
        }
        Step::CreateCheckPod(image, platform) => {
            let pod = manifests::check_pod(cluster, image, *platform);
            let pod = serde_json::from_value(pod).map_err(kube::Error::SerdeError)?;
            pods.create(&create, &pod).await?;
        }
        Step::DeleteCheckPod(name) => drop(pods.delete(name, &DeleteParams::default()).await?),
        // A refusal is only logged: the status shows what the store is waiting for, and the next pass asks again.
        Step::Finalize => {
            if let Some(store) = store
                && let Err(refusal) = store.scm().finalize().await
            {
                tracing::info!(namespace = names.namespace, name = names.cluster, %refusal, "cannot finalize yet");
            }
        }
    }
    Ok(())
}

/// Deletes the pods, so that their StatefulSet creates them again from its current template. In a combined pod, a new
/// image alone is given to the container, which restarts without the others.
pub async fn replace(context: &Context, cluster: &OzoneCluster, replacement: &Replacement) -> Result<(), ApplyError> {
    let pods = context.api::<Pod>(cluster.names().namespace);
    for pod in &replacement.pods {
        context.writes.inc();
        // A pod that has started or failed since it was observed has a new resource version, and is left alone.
        let outcome = match &replacement.in_place_image {
            Some(image) => {
                let annotations = json!({OUTGOING_CONTAINER: pod.container_id});
                let patch = json!({
                    "metadata": {"resourceVersion": pod.resource_version, "annotations": annotations},
                    "spec": {"containers": [{"name": manifests::container_name(pod.role, true), "image": image}]},
                });
                pods.patch(&pod.pod_name, &PatchParams::default(), &Patch::Strategic(patch)).await.map(drop)
            }
            None => {
                let unchanged = Preconditions { resource_version: Some(pod.resource_version.clone()), uid: None };
                pods.delete(&pod.pod_name, &DeleteParams::default().preconditions(unchanged)).await.map(drop)
            }
        };
        outcome.map_err(|error| {
            to_apply_error(error, &format!("replace the Pod {}", pod.pod_name), ApplyError::RolloutBlocked)
        })?;
        let state = if pod.ready { String::new() } else { format!(" and down ({})", pod.not_ready_reason()) };
        let cause = Cause::new("PodReplaced", format!("Replaced {}, which was of an older spec{state}", pod.name));
        context.publish_event(cluster, EventType::Normal, cause.reason, &cause.message).await;
    }
    if let Some(warning) = replacement.warning() {
        context.publish_event(cluster, EventType::Warning, warning.reason, &warning.message).await;
    }
    Ok(())
}
