//! Carries out a plan's steps, and stops at the first that fails.

use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::EventType;

use super::manifests::{self, Kind};
use super::plan::Step;
use crate::conditions::Cause;
use crate::context::{Context, is_overtaken};
use crate::names::MANAGER;
use crate::resources::OzoneCluster;

#[derive(Debug, thiserror::Error)]
pub enum ApplyError {
    #[error("an object changed after it was read")]
    Overtaken,
    #[error("cannot write the {object}: {cause}")]
    Write { object: String, cause: String },
}

pub async fn apply(context: &Context, cluster: &OzoneCluster, steps: Vec<Step>) -> Result<(), ApplyError> {
    for step in steps {
        context.writes.inc();
        take(context, cluster, &step).await.map_err(|error| {
            let object = match &step {
                Step::CreateIdentity | Step::AmendIdentity(_) => {
                    format!("Secret {}", cluster.names().identity_secret())
                }
                Step::Apply(manifest) => format!("{} {}", manifest.kind, manifest.name),
                Step::Replace(pod) => format!("Pod {}", pod.name),
            };
            match error {
                error if is_overtaken(&error) => ApplyError::Overtaken,
                kube::Error::Api(status) => ApplyError::Write { object, cause: status.message },
                error => ApplyError::Write { object, cause: error.to_string() },
            }
        })?;
    }
    Ok(())
}

async fn take(context: &Context, cluster: &OzoneCluster, step: &Step) -> kube::Result<()> {
    let names = cluster.names();
    let secrets = Kind::Secret.api(context, names.namespace);
    match step {
        // Created and not applied, so that no race can overwrite keys that are in use.
        Step::CreateIdentity => {
            let params = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
            let secret = serde_json::from_value(manifests::new_identity(cluster)).map_err(kube::Error::SerdeError)?;
            secrets.create(&params, &secret).await?;
        }
        Step::AmendIdentity(patch) => {
            let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
            secrets.patch(&names.identity_secret(), &params, &Patch::Merge(patch)).await?;
        }
        Step::Apply(manifest) => {
            tracing::info!(namespace = names.namespace, kind = %manifest.kind, name = manifest.name, "applying");
            let params = PatchParams::apply(MANAGER).force().validation_strict();
            let api = manifest.kind.api(context, names.namespace);
            api.patch(&manifest.name, &params, &Patch::Apply(&manifest.body)).await?;
        }
        Step::Replace(pod) => {
            // A pod that has started since it was judged has another resource version.
            let unchanged = Preconditions { resource_version: Some(pod.resource_version.clone()), uid: None };
            let params = DeleteParams::default().preconditions(unchanged);
            context.api::<Pod>(names.namespace).delete(&pod.name, &params).await?;
            let note = format!("Replaced {}, which was of an older spec and down ({})", pod.name, pod.trouble());
            let cause = Cause::new("PodReplaced", note);
            context.announce(cluster, EventType::Normal, cause.reason, &cause.message).await;
        }
    }
    Ok(())
}
