//! The OzoneRestore controller. Each pass finds out from Kubernetes and the store which step is next.

mod claims;
mod command;
pub mod hand_over;
mod identity;
mod metadata;
mod step;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::PartialObjectMeta;
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::{Controller, watcher};

use self::step::{Stop, fail, wait};
use crate::backup::task_pod;
use crate::names::Names;
use crate::resources::{COMPLETE, FAILED, OzoneCluster, OzoneRestore, OzoneRestoreStatus, RestoredMetadata};
use crate::runtime::conditions::{self, Cause, ConditionBuilder};
use crate::runtime::context::{Context, PassError, Scope};
use crate::store::identity::Identity;

const CONCURRENT_PASSES: u16 = 8;
const POLL: Duration = Duration::from_secs(2);

pub async fn run(context: Arc<Context>, scope: Scope) {
    let passes = Controller::new(scope.metadata_api::<OzoneRestore>(&context), watcher::Config::default())
        .with_config(controller::Config::default().concurrency(CONCURRENT_PASSES))
        .run(|restore, context| async move { pass(&restore, &context).await }, Context::retry, context.clone());
    context.drive(passes).await;
}

async fn pass(restore: &PartialObjectMeta<OzoneRestore>, context: &Context) -> Result<Action, PassError> {
    let Some(restore) = context.fetch(restore, COMPLETE).await? else { return Ok(Action::await_change()) };
    let previous = restore.status.clone().unwrap_or_default();
    if restore.is_finished() || conditions::find(&previous.conditions, FAILED).is_some() {
        delete_pods(context, &restore, |_| true).await.map_err(PassError::Expire)?;
        return Ok(Action::await_change());
    }

    let mut status = previous.clone();
    let outcome = advance(context, &restore, &mut status).await;
    let builder = ConditionBuilder {
        previous: &previous.conditions,
        generation: restore.metadata.generation,
        now: Timestamp::now(),
    };
    status.conditions = match outcome {
        Ok(cause) => vec![builder.condition(COMPLETE, Some(true), cause)],
        Err(Stop::Wait(cause)) => vec![builder.condition(COMPLETE, Some(false), cause)],
        Err(Stop::Fail(cause)) => {
            vec![builder.condition(COMPLETE, Some(false), cause.clone()), builder.condition(FAILED, Some(true), cause)]
        }
        Err(Stop::Api(error)) => return Err(PassError::Observe(error)),
    };
    if status != previous {
        context.write_status(&restore, &status).await?;
        let has_failed = conditions::find(&status.conditions, FAILED).is_some();
        if let Some(condition) = conditions::transitions(&previous.conditions, &status.conditions).next() {
            let type_ = if has_failed { EventType::Warning } else { EventType::Normal };
            context.publish_event(&restore, type_, &condition.reason, &condition.message).await;
        }
    }
    Ok(Action::requeue(POLL))
}

async fn delete_pods(context: &Context, restore: &OzoneRestore, is_done: impl Fn(&str) -> bool) -> kube::Result<()> {
    for pod in task_pod::pods_of(context, restore).await? {
        if is_done(&pod.name_any()) {
            task_pod::delete(context, &pod).await?;
        }
    }
    Ok(())
}

/// Takes the restore as far as it can go now. Returns its outcome once it is complete.
async fn advance(context: &Context, restore: &OzoneRestore, status: &mut OzoneRestoreStatus) -> Result<Cause, Stop> {
    let namespace = restore.namespace().unwrap_or_default();
    let names = Names { cluster: &restore.spec.cluster, namespace: &namespace };
    if let Some(restored) = &status.restored {
        if restored.om {
            metadata::renew_gateways(context, names, &restored.time).await?;
        }
        return Ok(describe(restored));
    }

    let cluster = context.api::<OzoneCluster>(&namespace).get_opt(names.cluster).await?;
    let Some(secret) = context.api::<Secret>(&namespace).get_opt(&names.identity_secret()).await? else {
        identity::restore(context, restore, cluster.as_ref(), status).await?;
        return Err(wait("IdentityRestored", format!("Created the Secret {}", names.identity_secret())));
    };
    // The reading pod may hold the backups' claim, which the restoring pod needs next.
    delete_pods(context, restore, |name| name == identity::reader_name(restore)).await?;
    let Some(cluster) = cluster else {
        let hint = if status.recorded_cluster.is_some() { "; status.recordedCluster has it as it was" } else { "" };
        return Err(wait("NoCluster", format!("Apply the OzoneCluster {}{hint}", names.cluster)));
    };
    status.recorded_cluster = None;
    let cluster_id = Identity::read(&secret).map_err(|error| wait("IdentityInvalid", error.to_string()))?.cluster_id;
    status.restored = metadata::restore(context, restore, (&cluster, &cluster_id), status).await?;
    match status.restored {
        // The status must record this before the next step, or a later pass would find a live store.
        Some(_) => Err(wait("Restoring", "The metadata is back")),
        None if secret.annotations().get(identity::RESTORED_BY) == restore.metadata.uid.as_ref() => {
            Ok(Cause::new("Restored", "Restored the identity. SCM and OM still have their metadata, which is kept"))
        }
        None => Err(fail(
            "StoreIsLive",
            format!(
                "Nothing was changed: SCM and OM of the cluster `{cluster_id}` have their metadata, and a restore \
                 fills only a group whose disks are all empty"
            ),
        )),
    }
}

fn describe(restored: &RestoredMetadata) -> Cause {
    let groups = match (restored.scm, restored.om) {
        (true, true) => "SCM and OM",
        (true, false) => "SCM",
        (false, _) => "OM",
    };
    let mut message =
        format!("Restored {groups}. {} bytes on the datanodes belong to no object", restored.orphaned_bytes);
    if !restored.not_heard_from.is_empty() {
        message += &format!(". These datanodes have not reported: {}", restored.not_heard_from.join(", "));
    }
    Cause::new("Restored", message)
}
