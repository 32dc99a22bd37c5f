//! The ContainerReconcile controller. It keeps all its state in the status, so it resumes after a restart.

mod progress;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{DeleteParams, PartialObjectMeta, Preconditions};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::{Controller, watcher};
use ozone_client::Scm;
use ozone_core::ids::ContainerId;
use ozone_proto::{ContainerInfo, ContainerState, Refusal};

use self::progress::StoreAnswer;
use crate::names::Names;
use crate::resources::{COMPLETE, ContainerReconcile, OzoneCluster, Phase};
use crate::runtime::conditions;
use crate::runtime::context::{Context, PassError, Scope, is_stale_write};
use crate::store;

/// A pass lasts as long as its repair, so this also bounds the repairs that the operator asks for at once.
const CONCURRENT_PASSES: u16 = 32;
const POLL: Duration = Duration::from_secs(3);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub async fn run(context: Arc<Context>, scope: Scope) {
    let passes = Controller::new(scope.metadata_api::<ContainerReconcile>(&context), watcher::Config::default())
        .with_config(controller::Config::default().concurrency(CONCURRENT_PASSES))
        .run(|task, context| async move { pass(&task, &context).await }, Context::retry, context.clone());
    context.drive(passes).await;
}

async fn pass(task: &PartialObjectMeta<ContainerReconcile>, context: &Context) -> Result<Action, PassError> {
    let Some(task) = context.fetch(task, COMPLETE).await? else { return Ok(Action::await_change()) };
    let previous = task.status.clone().unwrap_or_default();
    if matches!(previous.phase, Phase::Complete | Phase::Failed) {
        return expire(context, &task).await;
    }

    let answer = ask_store(context, &task, previous.phase).await.map_err(PassError::Observe)?;
    let status = progress::advance(&task, answer, Timestamp::now());
    if status != previous {
        context.write_status(&task, &status).await?;
        for condition in
            conditions::transitions(&previous.conditions, &status.conditions).filter(|new| new.type_ == COMPLETE)
        {
            let type_ = if status.phase == Phase::Failed { EventType::Warning } else { EventType::Normal };
            context.publish_event(&task, type_, &condition.reason, &condition.message).await;
        }
    }
    Ok(Action::requeue(POLL))
}

/// Fetches the container's state, and closes it if it is open. If `phase` says that the repair has begun, this instead
/// runs the repair and waits for it to finish.
async fn ask_store(context: &Context, task: &ContainerReconcile, phase: Phase) -> kube::Result<StoreAnswer> {
    let namespace = task.namespace().unwrap_or_default();
    let names = Names { cluster: &task.spec.cluster, namespace: &namespace };
    if context.api::<OzoneCluster>(&namespace).get_metadata_opt(names.cluster).await?.is_none() {
        return Ok(StoreAnswer::NoCluster);
    }
    let store = match store::fetch_and_connect(context, names).await? {
        Ok(store) => store,
        Err(refusal) => return Ok(StoreAnswer::Refused(refusal)),
    };
    let id = ContainerId(task.spec.container_id.try_into().unwrap_or(0));
    let answer = match phase {
        Phase::Running => store.scm().reconcile_container(id).await.map(StoreAnswer::Outcome),
        _ => close_if_open(store.scm(), id).await.map(StoreAnswer::Container),
    };
    Ok(answer.unwrap_or_else(StoreAnswer::Refused))
}

/// Returns the container as it is now, and starts to close it if it still takes writes. Its writers move to another
/// container, so no request fails.
async fn close_if_open(scm: &Scm, id: ContainerId) -> Result<ContainerInfo, Refusal> {
    let info = scm.container_info(id).await?;
    if info.record.as_ref().is_some_and(|record| record.state() == ContainerState::Open) {
        scm.close_container(id).await?;
    }
    Ok(info)
}

/// Deletes a finished resource once its time to live has passed.
async fn expire(context: &Context, task: &ContainerReconcile) -> Result<Action, PassError> {
    let Some(left) = progress::time_to_live(task, Timestamp::now()) else { return Ok(Action::await_change()) };
    if !left.is_zero() {
        return Ok(Action::requeue(left.min(LONGEST_SLEEP)));
    }
    // The preconditions stop the delete if someone has extended the time to live since the resource was read.
    let unchanged = Preconditions { resource_version: task.resource_version(), uid: task.uid() };
    let api = context.api::<ContainerReconcile>(&task.namespace().unwrap_or_default());
    context.writes.inc();
    match api.delete(&task.name_any(), &DeleteParams::default().preconditions(unchanged)).await {
        Err(error) if !is_stale_write(&error) => Err(PassError::Expire(error)),
        _ => Ok(Action::await_change()),
    }
}
