//! Carries out the chores' tasks. A failed task does not hold up the others, and the next pass tries it again.

use std::time::Duration;

use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim, Pod, Secret};
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::runtime::events::EventType;
use kube::{Api, ResourceExt};
use ozone_client::Cluster;
use ozone_core::limits::ADMIN_USER;
use ozone_core::members::Peer;
use ozone_proto::{DutyRequest, Refusal};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::rotation::ADMIN_KEY_ROTATED;
use super::{ROTATING, SCALING, Task};
use crate::cluster::observed::pods::REFRESH_SECRETS;
use crate::names::{MANAGER, ZONE_LABEL};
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
pub async fn perform(context: &Context, cluster: &OzoneCluster, store: &Cluster, tasks: &[Task]) -> Option<Cause> {
    let deadline = Instant::now() + TIME_LIMIT;
    let mut failure = None;
    for task in tasks {
        let Ok(outcome) = timeout_at(deadline, execute(context, cluster, store, task)).await else { break };
        let cause = match outcome {
            Ok(()) => continue,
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

async fn execute(context: &Context, cluster: &OzoneCluster, store: &Cluster, task: &Task) -> Result<(), TaskError> {
    let names = cluster.names();
    match task {
        Task::AddMember(role, name) => {
            let peer = Peer { name: name.clone(), address: names.pod_address(*role, name) };
            store.add_member(role.store_role(), peer).await?;
        }
        Task::RemoveMember(role, name) => store.remove_member(role.store_role(), name).await?,
        Task::SetDuty(name, duty) => {
            let request =
                DutyRequest { datanode: name.clone(), duty: (*duty).into(), duration_ms: 0, by_operator: true };
            store.scm().set_duty(request).await?;
        }
        Task::ForgetDatanode(name) => store.scm().remove_datanode(name, false).await?,
        Task::DeleteClaim(name) => {
            context.writes.inc();
            context.api::<PersistentVolumeClaim>(names.namespace).delete(name, &DeleteParams::default()).await?;
            let note = format!("Deleted the claim {name}, which the store no longer needs");
            context.publish_event(cluster, EventType::Normal, "ClaimDeleted", &note).await;
        }
        Task::DeletePod(name) => {
            context.writes.inc();
            context.api::<Pod>(names.namespace).delete(name, &DeleteParams::default()).await?;
        }
        Task::SetClaimOwners(name, owners) => {
            merge::<PersistentVolumeClaim>(context, cluster, name, json!({"metadata": {"ownerReferences": owners}}))
                .await?
        }
        Task::ExpandClaim(name, size) => {
            let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
            merge::<PersistentVolumeClaim>(context, cluster, name, patch).await?;
        }
        Task::LabelZone { pod, node } => {
            // An unknown zone is recorded as an empty label, so that the node is not looked up again.
            let zone = match Api::<Node>::all(context.client.clone()).get_metadata(node).await {
                Err(kube::Error::Api(status)) if status.is_forbidden() => String::new(),
                found => found?.labels().get(ZONE_LABEL).cloned().unwrap_or_default(),
            };
            merge::<Pod>(context, cluster, pod, json!({"metadata": {"labels": {ZONE_LABEL: zone}}})).await?;
        }
        Task::RefreshSecrets(pod, generation) => {
            merge::<Pod>(context, cluster, pod, json!({"metadata": {"annotations": {REFRESH_SECRETS: generation}}}))
                .await?
        }
        // If the new key is lost before it is written to the Secret, the next pass creates another.
        Task::RotateAdminKey(number) => {
            let key = store.om().rotate_key(ADMIN_USER, KEY_OVERLAP).await?;
            let data =
                json!({ADMIN_ACCESS_KEY: key.id, ADMIN_SECRET_KEY: key.secret, ADMIN_KEY_ROTATED: number.to_string()});
            merge::<Secret>(context, cluster, &names.identity_secret(), json!({"stringData": data})).await?;
        }
    }
    Ok(())
}
