//! The ContainerReconcile controller. Its only memory is the status, so a restart picks up where it left off.

mod progress;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{DeleteParams, PartialObjectMeta, Preconditions};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::{Controller, watcher};
use ozone_core::ids::ContainerId;

use self::progress::Finding;
use crate::names::Names;
use crate::resources::{COMPLETE, ContainerReconcile, OzoneCluster, Phase};
use crate::runtime::conditions;
use crate::runtime::context::{Context, PassError, Scope, is_overtaken};
use crate::store;

/// A pass lasts as long as its repair, so this also bounds the repairs that the operator asks for at once.
const CONCURRENT_PASSES: u16 = 32;
const POLL: Duration = Duration::from_secs(3);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub async fn run(context: Arc<Context>, scope: Scope) {
    let passes = Controller::new(scope.api::<ContainerReconcile>(&context), watcher::Config::default())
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

    let finding = ask_store(context, &task, previous.phase).await.map_err(PassError::Observe)?;
    let status = progress::advance(&task, finding, Timestamp::now());
    if status != previous {
        context.write_status(&task, &status).await?;
        for condition in conditions::news(&previous.conditions, &status.conditions).filter(|new| new.type_ == COMPLETE)
        {
            let type_ = if status.phase == Phase::Failed { EventType::Warning } else { EventType::Normal };
            context.announce(&task, type_, &condition.reason, &condition.message).await;
        }
    }
    Ok(Action::requeue(POLL))
}

/// Looks at the container, or, once the status records that the repair has begun, runs the repair to its end.
async fn ask_store(context: &Context, task: &ContainerReconcile, phase: Phase) -> kube::Result<Finding> {
    let namespace = task.namespace().unwrap_or_default();
    let names = Names { cluster: &task.spec.cluster, namespace: &namespace };
    if context.api::<OzoneCluster>(&namespace).get_metadata_opt(names.cluster).await?.is_none() {
        return Ok(Finding::NoCluster);
    }
    let store = match store::reach(context, names).await? {
        Ok(store) => store,
        Err(refusal) => return Ok(Finding::Refused(refusal)),
    };
    let id = ContainerId(task.spec.container_id.try_into().unwrap_or(0));
    let finding = match phase {
        Phase::Running => store.scm().reconcile_container(id).await.map(Finding::Outcome),
        _ => store.scm().container_info(id).await.map(Finding::Container),
    };
    Ok(finding.unwrap_or_else(Finding::Refused))
}

async fn expire(context: &Context, task: &ContainerReconcile) -> Result<Action, PassError> {
    let Some(left) = progress::time_to_live(task, Timestamp::now()) else { return Ok(Action::await_change()) };
    if !left.is_zero() {
        return Ok(Action::requeue(left.min(LONGEST_SLEEP)));
    }
    // Someone may have lengthened its life since it was read.
    let unchanged = Preconditions { resource_version: task.resource_version(), uid: task.uid() };
    let api = context.api::<ContainerReconcile>(&task.namespace().unwrap_or_default());
    context.writes.inc();
    match api.delete(&task.name_any(), &DeleteParams::default().preconditions(unchanged)).await {
        Err(error) if !is_overtaken(&error) => Err(PassError::Expire(error)),
        _ => Ok(Action::await_change()),
    }
}
