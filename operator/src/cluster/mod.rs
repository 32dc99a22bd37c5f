//! The OzoneCluster controller. Each pass observes, plans, applies and reports, and remembers nothing.

mod apply;
mod drift;
mod guard;
mod manifests;
mod observe;
mod plan;
mod pods;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::PartialObjectMeta;
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, watcher};
use tokio::time::timeout;

use self::apply::ApplyError;
use crate::conditions::{self, Cause};
use crate::context::{Context, PassError, Scope};
use crate::names::CLUSTER_LABEL;
use crate::resources::{OzoneCluster, OzoneClusterStatus, READY};

const CONCURRENT_PASSES: u16 = 16;
/// Pods change in bursts.
const DEBOUNCE: Duration = Duration::from_millis(250);
const PASS_TIMEOUT: Duration = Duration::from_secs(60);
/// No watch tells of the store's own state, so it is polled.
const POLL_WHEN_READY: Duration = Duration::from_secs(10);
const POLL_OTHERWISE: Duration = Duration::from_secs(2);

pub async fn run(context: Arc<Context>, scope: Scope) {
    let ours = || watcher::Config::default().labels(CLUSTER_LABEL);
    let passes = Controller::new(scope.api::<OzoneCluster>(&context), watcher::Config::default())
        .with_config(controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENT_PASSES))
        .owns(scope.api::<StatefulSet>(&context), ours())
        .owns(scope.api::<Deployment>(&context), ours())
        .owns(scope.api::<Service>(&context), ours())
        .owns(scope.api::<PodDisruptionBudget>(&context), ours())
        .watches(scope.api::<Pod>(&context), ours(), |pod| {
            Some(ObjectRef::new(pod.labels().get(CLUSTER_LABEL)?).within(&pod.namespace()?))
        })
        .run(
            |cluster, context| async move {
                timeout(PASS_TIMEOUT, pass(&cluster, &context)).await.map_err(|_| PassError::Overdue(PASS_TIMEOUT))?
            },
            Context::retry,
            context.clone(),
        );
    context.drive(passes).await;
}

async fn pass(cluster: &PartialObjectMeta<OzoneCluster>, context: &Context) -> Result<Action, PassError> {
    let Some(cluster) = context.fetch(cluster, READY).await? else { return Ok(Action::await_change()) };
    let observed = observe::observe(context, &cluster).await.map_err(PassError::Observe)?;
    let obstacle = match plan::plan(&cluster, &observed) {
        Ok(steps) => match apply::apply(context, &cluster, steps).await {
            Ok(()) => None,
            Err(ApplyError::Overtaken) => return Ok(Action::requeue(POLL_OTHERWISE)),
            Err(error) => Some(Cause::new("ApplyFailed", error.to_string())),
        },
        Err(obstacle) => Some(obstacle),
    };
    let status = status::status(&cluster, &observed, obstacle, Timestamp::now());
    report(context, &cluster, &status).await?;
    Ok(Action::requeue(if conditions::is_true(&status.conditions, READY) { POLL_WHEN_READY } else { POLL_OTHERWISE }))
}

async fn report(context: &Context, cluster: &OzoneCluster, status: &OzoneClusterStatus) -> Result<(), PassError> {
    let previous = cluster.status.clone().unwrap_or_default();
    if previous == *status {
        return Ok(());
    }
    context.write_status(cluster, status).await?;
    for condition in conditions::news(&previous.conditions, &status.conditions) {
        let bad = status::is_bad(condition) && condition.reason != status::STARTING;
        let type_ = if bad { EventType::Warning } else { EventType::Normal };
        context.announce(cluster, type_, &condition.reason, &condition.message).await;
    }
    Ok(())
}
