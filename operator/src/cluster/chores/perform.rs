//! Carries out the chores' tasks. A failed task does not hold up the others, and the next pass tries it again.

use std::time::Duration;

use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim, Pod, Secret};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::EventType;
use kube::{Api, ResourceExt};
use ozone_client::Cluster;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::{DutyRequest, Reason, Refusal};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::rotation::ADMIN_KEY_ROTATED;
use super::{Instance, PodRemoval, ROTATING, SCALING, Task};
use crate::cluster::manifests::Kind;
use crate::cluster::observed::claims::{ADOPTED, EXPANDED};
use crate::cluster::observed::pods::REFRESH_SECRETS;
use crate::names::{MANAGER, REPLACE};
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::runtime::context::{Context, Namespaced, api_message, is_stale_write};
use crate::store::KEY_OVERLAP;
use crate::store::identity::{ADMIN_ACCESS_KEY, ADMIN_SECRET_KEY};

/// The time limit for all the tasks of one pass. It leaves the pass time to write its status.
const TIME_LIMIT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
enum TaskError {
    #[error(transparent)]
    Api(#[from] kube::Error),
    #[error(transparent)]
    Store(#[from] Refusal),
}

/// Runs the tasks in order, and returns the first failure.
pub async fn perform(
    context: &Context,
    cluster: &OzoneCluster,
    store: Option<&Cluster>,
    tasks: &[Task],
) -> Option<Cause> {
    let deadline = Instant::now() + TIME_LIMIT;
    let mut failure = None;
    for task in tasks {
        let Ok(outcome) = timeout_at(deadline, execute(context, cluster, store, task)).await else { break };
        let cause = match outcome {
            Ok(()) => continue,
            Err(TaskError::Api(kube::Error::Api(status)))
                if status.code == 404 && matches!(task, Task::Apply(manifest) if manifest.kind == Kind::HttpRoute) =>
            {
                Cause::new("ApplyFailed", "httpRoute needs the Gateway API, whose definitions are not installed")
            }
            Err(TaskError::Api(error)) if is_stale_write(&error) => continue,
            Err(TaskError::Api(error)) => Cause::new("ApplyFailed", api_message(error)),
            Err(TaskError::Store(refusal)) => {
                let reason = if matches!(task, Task::RotateAdminKey(_)) { ROTATING } else { SCALING };
                Cause::new(reason, format!("Waiting: {refusal}"))
            }
        };
        failure.get_or_insert(cause);
    }
    failure
}

async fn merge<K: Namespaced>(context: &Context, cluster: &OzoneCluster, name: &str, patch: Value) -> kube::Result<()> {
    let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
    context.writes.inc();
    context.api::<K>(cluster.names().namespace).patch(name, &params, &Patch::Merge(patch)).await.map(drop)
}

async fn create<K: Namespaced + serde::Serialize>(
    context: &Context,
    cluster: &OzoneCluster,
    body: &Value,
) -> kube::Result<()> {
    let params = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    let object: K = serde_json::from_value(body.clone()).map_err(kube::Error::SerdeError)?;
    context.writes.inc();
    context.api::<K>(cluster.names().namespace).create(&params, &object).await.map(drop)
}

fn only(instance: &Instance) -> DeleteParams {
    DeleteParams::default().preconditions(Preconditions { uid: Some(instance.uid.clone()), resource_version: None })
}

async fn delete_claim(context: &Context, cluster: &OzoneCluster, claim: &Instance) -> kube::Result<()> {
    context.writes.inc();
    context.api::<PersistentVolumeClaim>(cluster.names().namespace).delete(&claim.name, &only(claim)).await?;
    let note = format!("Deleted the claim {}, which the store no longer needs", claim.name);
    context.publish_event(cluster, EventType::Normal, "ClaimDeleted", &note).await;
    Ok(())
}

async fn delete_pod(context: &Context, cluster: &OzoneCluster, removal: &PodRemoval) -> kube::Result<()> {
    let params = DeleteParams { grace_period_seconds: removal.force.then_some(0), ..only(&removal.pod) };
    context.writes.inc();
    context.api::<Pod>(cluster.names().namespace).delete(&removal.pod.name, &params).await.map(drop)
}

async fn execute(
    context: &Context,
    cluster: &OzoneCluster,
    store: Option<&Cluster>,
    task: &Task,
) -> Result<(), TaskError> {
    let names = cluster.names();
    let store = || store.ok_or_else(|| Reason::Unavailable.because("the store has not started yet"));
    let size = |size: &str| json!({"resources": {"requests": {"storage": size}}});
    match task {
        Task::AddMember(role, peer) => store()?.add_member(role.store_role(), peer.clone()).await?,
        Task::RemoveMember(role, name) => store()?.remove_member(role.store_role(), name).await?,
        Task::SetDuty(name, duty) => {
            let request =
                DutyRequest { datanode: name.clone(), duty: (*duty).into(), duration_ms: 0, by_operator: true };
            store()?.scm().set_duty(request).await?;
        }
        Task::ForgetDatanode(name) => store()?.scm().remove_datanode(name, false).await?,
        Task::DeleteClaim(claim) => delete_claim(context, cluster, claim).await?,
        Task::DeletePod(removal) => delete_pod(context, cluster, removal).await?,
        Task::ReplacePod(removal, claims) => {
            // With the annotation, a later pass finishes a replacement that is cut short, even if the node is back.
            let mark = json!({"metadata": {"uid": removal.pod.uid, "annotations": {REPLACE: "true"}}});
            if !removal.is_marked {
                merge::<Pod>(context, cluster, &removal.pod.name, mark).await?;
            }
            for claim in claims {
                delete_claim(context, cluster, claim).await?;
            }
            delete_pod(context, cluster, removal).await?;
            let note = format!("Deleted {}, so that a pod with empty volumes takes its place", removal.pod.name);
            context.publish_event(cluster, EventType::Warning, "MemberReplaced", &note).await;
        }
        Task::CreatePod(pod, claims) => {
            for claim in claims {
                create::<PersistentVolumeClaim>(context, cluster, claim).await?;
            }
            create::<Pod>(context, cluster, pod).await?;
        }
        Task::UngatePod(name) => {
            merge::<Pod>(context, cluster, name, json!({"spec": {"schedulingGates": null}})).await?
        }
        Task::LabelClaim(name, labels) => {
            let patch = json!({"metadata": {"labels": labels, "annotations": {ADOPTED: "true"}}});
            merge::<PersistentVolumeClaim>(context, cluster, name, patch).await?;
        }
        Task::SetClaimOwners(name, owners) => {
            merge::<PersistentVolumeClaim>(context, cluster, name, json!({"metadata": {"ownerReferences": owners}}))
                .await?
        }
        Task::ExpandClaim(name, raised) => {
            let patch = json!({"metadata": {"annotations": {EXPANDED: "true"}}, "spec": size(raised)});
            merge::<PersistentVolumeClaim>(context, cluster, name, patch).await?;
        }
        Task::CancelExpansion(name, lowered) => {
            let unmarked = json!({"annotations": {EXPANDED: null}});
            let patch = json!({"metadata": unmarked, "spec": size(lowered)});
            match merge::<PersistentVolumeClaim>(context, cluster, name, patch).await {
                // Kubernetes before 1.32 lets no request be lowered. That is reported once.
                Err(kube::Error::Api(status)) if status.code == 422 => {
                    let note = format!("The claim {name} keeps its raised request: {}", status.message);
                    context.publish_event(cluster, EventType::Warning, "ExpansionKept", &note).await;
                    merge::<PersistentVolumeClaim>(context, cluster, name, json!({"metadata": unmarked})).await?;
                }
                outcome => outcome?,
            }
        }
        Task::CopyNodeLabels { pod, node, labels } => {
            let found = match Api::<Node>::all(context.client.clone()).get_metadata(node).await {
                Err(kube::Error::Api(status)) if status.is_forbidden() => Default::default(),
                found => found?.labels().clone(),
            };
            // An unknown value is recorded as an empty label, so that the node is not looked up again.
            let copied: Value =
                labels.iter().map(|(from, to)| (*to, found.get(from).map_or("", String::as_str))).collect();
            merge::<Pod>(context, cluster, pod, json!({"metadata": {"labels": copied}})).await?;
        }
        Task::Apply(manifest) => {
            context.writes.inc();
            manifest.apply(context, names.namespace).await?;
        }
        Task::Delete(kind, name) => {
            context.writes.inc();
            kind.api(context, names.namespace).delete(name, &DeleteParams::default()).await?;
        }
        Task::RefreshSecrets(pod, generation) => {
            merge::<Pod>(context, cluster, pod, json!({"metadata": {"annotations": {REFRESH_SECRETS: generation}}}))
                .await?
        }
        // If the new key is lost before it is written to the Secret, the next pass creates another.
        Task::RotateAdminKey(number) => {
            let key = store()?.om().rotate_key(ADMIN_USER, KEY_OVERLAP).await?;
            let data =
                json!({ADMIN_ACCESS_KEY: key.id, ADMIN_SECRET_KEY: key.secret, ADMIN_KEY_ROTATED: number.to_string()});
            merge::<Secret>(context, cluster, &names.identity_secret(), json!({"stringData": data})).await?;
        }
    }
    Ok(())
}
