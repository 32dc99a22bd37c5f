//! Carries out a plan's steps and a rollout's replacement, and stops at the first that fails.

use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::EventType;
use ozone_client::Cluster;

use super::manifests::{self, Kind};
use super::plan::Step;
use super::rollout::Replacement;
use crate::names::MANAGER;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::runtime::context::{Context, complaint, is_overtaken};

pub enum ApplyError {
    /// An object changed after it was read.
    Overtaken,
    /// The cluster's own objects are not as the spec says.
    Obstacle(Cause),
    /// Only the rollout is held up.
    Snag(Cause),
}

fn failure(error: kube::Error, attempt: &str, kind: fn(Cause) -> ApplyError) -> ApplyError {
    if is_overtaken(&error) {
        return ApplyError::Overtaken;
    }
    kind(Cause::new("ApplyFailed", format!("cannot {attempt}: {}", complaint(error))))
}

pub async fn apply(
    context: &Context,
    cluster: &OzoneCluster,
    store: Option<&Cluster>,
    steps: Vec<Step>,
) -> Result<(), ApplyError> {
    for step in steps {
        take(context, cluster, store, &step).await.map_err(|error| match &step {
            Step::CreateIdentity | Step::AmendIdentity(_) => {
                failure(error, &format!("write the Secret {}", cluster.names().identity_secret()), ApplyError::Obstacle)
            }
            Step::Apply(manifest) => failure(error, &format!("write the {manifest:?}"), ApplyError::Obstacle),
            Step::Check(_) | Step::DropCheck(_) | Step::Finalize => {
                failure(error, "manage the pod that checks an image", ApplyError::Snag)
            }
        })?;
    }
    Ok(())
}

async fn take(context: &Context, cluster: &OzoneCluster, store: Option<&Cluster>, step: &Step) -> kube::Result<()> {
    let names = cluster.names();
    let (secrets, pods) = (Kind::Secret.api(context, names.namespace), context.api::<Pod>(names.namespace));
    let create = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    context.writes.inc_by((!matches!(step, Step::Finalize)).into());
    match step {
        // Created and not applied, so that no race can overwrite keys that are in use.
        Step::CreateIdentity => {
            let secret = serde_json::from_value(manifests::new_identity(cluster)).map_err(kube::Error::SerdeError)?;
            secrets.create(&create, &secret).await?;
        }
        Step::AmendIdentity(patch) => {
            let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
            secrets.patch(&names.identity_secret(), &params, &Patch::Merge(&patch.0)).await?;
        }
        Step::Apply(manifest) => {
            tracing::info!(namespace = names.namespace, kind = %manifest.kind, name = manifest.name, "applying");
            let params = PatchParams::apply(MANAGER).force().validation_strict();
            let api = manifest.kind.api(context, names.namespace);
            api.patch(&manifest.name, &params, &Patch::Apply(&manifest.body)).await?;
        }
        Step::Check(image) => {
            let pod = serde_json::from_value(manifests::check_pod(cluster, image)).map_err(kube::Error::SerdeError)?;
            pods.create(&create, &pod).await?;
        }
        Step::DropCheck(name) => drop(pods.delete(name, &DeleteParams::default()).await?),
        // The status shows what the store waits for, and the next pass asks again.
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

/// Deletes the pods, so that their StatefulSet makes them again from its present template.
pub async fn replace(context: &Context, cluster: &OzoneCluster, replacement: &Replacement) -> Result<(), ApplyError> {
    for pod in &replacement.pods {
        // A pod that has started or failed since it was judged has another resource version.
        let unchanged = Preconditions { resource_version: Some(pod.resource_version.clone()), uid: None };
        let params = DeleteParams::default().preconditions(unchanged);
        context.writes.inc();
        let deleted = context.api::<Pod>(cluster.names().namespace).delete(&pod.name, &params).await;
        deleted.map_err(|error| failure(error, &format!("delete the Pod {}", pod.name), ApplyError::Snag))?;
        let state = if pod.ready { String::new() } else { format!(" and down ({})", pod.trouble()) };
        let cause = Cause::new("PodReplaced", format!("Replaced {}, which was of an older spec{state}", pod.name));
        context.announce(cluster, EventType::Normal, cause.reason, &cause.message).await;
    }
    if let Some(warning) = replacement.warning() {
        context.announce(cluster, EventType::Warning, warning.reason, &warning.message).await;
    }
    Ok(())
}
