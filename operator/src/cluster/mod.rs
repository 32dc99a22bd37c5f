//! The OzoneCluster controller. Each pass observes, plans, applies and reports, and remembers nothing.

mod apply;
mod budget;
mod chores;
mod drift;
mod guard;
mod manifests;
mod observe;
mod observed;
mod plan;
mod rollout;
mod status;
#[cfg(test)]
mod tests;
mod upgrade_status;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::PartialObjectMeta;
use kube::core::DeserializeGuard;
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, watcher};
use ozone_client::Cluster;
use ozone_proto::Verdict;
use tokio::time::{Instant, timeout, timeout_at};

use self::apply::ApplyError;
use self::observed::Observed;
use self::rollout::{Move, Rollout, Turn, Verdicts};
use self::status::Trouble;
use crate::names::{CLUSTER_LABEL, Role};
use crate::resources::{ClusterUpgrade, OzoneCluster, READY};
use crate::runtime::conditions::{self, Cause};
use crate::runtime::context::{Context, PassError, Scope};
use crate::{bucket, cluster_upgrade};

const CONCURRENT_PASSES: u16 = 16;
/// Pods change in bursts.
const DEBOUNCE: Duration = Duration::from_millis(250);
const PASS_TIMEOUT: Duration = Duration::from_secs(60);
/// No watch tells of the store's own state, so it is polled.
const POLL_WHEN_READY: Duration = Duration::from_secs(10);
const POLL_OTHERWISE: Duration = Duration::from_secs(2);
/// For all the verdicts of one pass, so that none is old when it is acted on.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(10);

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
        .watches(scope.whole::<DeserializeGuard<ClusterUpgrade>>(&context), watcher::Config::default(), |upgrade| {
            let upgrade = upgrade.0.ok()?;
            Some(ObjectRef::new(&upgrade.spec.cluster).within(&upgrade.namespace()?))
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
    let Some(wanted) = context.fetch(cluster, READY).await? else { return Ok(Action::await_change()) };
    let (observed, store) = observe::observe(context, &wanted).await.map_err(PassError::Observe)?;
    let cluster = chores::present(&wanted, &observed);
    let rollout = decide(&cluster, &observed, store.as_ref()).await;
    let chores = chores::decide(&wanted, &observed, &rollout, Timestamp::now());
    let mut outcome = match plan::plan(&cluster, &observed, &rollout, &chores) {
        Ok(steps) => apply::apply(context, &cluster, store.as_ref(), steps).await,
        Err(obstacle) => Err(ApplyError::Obstacle(obstacle)),
    };
    if let (Ok(()), Some(replacement)) = (&outcome, rollout.replacement()) {
        // Recorded first, so that an operator that dies in between still waits for these pods.
        report(context, &cluster, &observed, &rollout, Trouble::None, chores.unfinished.as_ref()).await?;
        outcome = apply::replace(context, &cluster, replacement).await;
        if outcome.is_ok() {
            return Ok(Action::requeue(POLL_OTHERWISE));
        }
    }
    let trouble = match &outcome {
        Ok(()) => Trouble::None,
        Err(ApplyError::Overtaken) => return Ok(Action::requeue(POLL_OTHERWISE)),
        Err(ApplyError::Obstacle(cause)) => Trouble::Obstacle(cause),
        Err(ApplyError::Snag(cause)) => Trouble::Snag(cause),
    };
    let failure = match store.as_ref().filter(|_| outcome.is_ok()) {
        Some(store) => chores::perform(context, &cluster, store, &chores.tasks).await,
        None => None,
    };
    let chore = failure.or(chores.unfinished);
    report(context, &cluster, &observed, &rollout, trouble, chore.as_ref()).await?;
    if let Some(store) = store.filter(|_| observed.store.as_ref().is_ok_and(|store| store.writable)) {
        bucket::revoke_abandoned_keys(context, &cluster, &store).await;
    }
    let holds_drains = budget::budget(&cluster, &observed, &rollout, Role::Datanode).max_unavailable == 0;
    let calm =
        outcome.is_ok() && observed.is_serving(&cluster) && !rollout.is_busy() && chore.is_none() && !holds_drains;
    Ok(Action::requeue(if calm { POLL_WHEN_READY } else { POLL_OTHERWISE }))
}

/// Gets the rollout each verdict that it asks for. No answer is a no.
async fn decide(cluster: &OzoneCluster, observed: &Observed, store: Option<&Cluster>) -> Rollout {
    let (mut verdicts, deadline) = (Verdicts::new(), Instant::now() + VERDICT_TIMEOUT);
    loop {
        let rollout = rollout::decide(cluster, observed, &verdicts);
        let Some(Turn { next: Move::Ask(nodes), .. }) = rollout.turn() else { return rollout };
        let answer = match store.filter(|_| Instant::now() < deadline) {
            Some(store) => timeout_at(deadline, store.ok_to_stop(nodes)).await.ok(),
            None => None,
        };
        verdicts.insert(nodes.clone(), answer.unwrap_or_else(|| Verdict::no("the store does not answer")));
    }
}

async fn report(
    context: &Context,
    cluster: &OzoneCluster,
    observed: &Observed,
    rollout: &Rollout,
    trouble: Trouble<'_>,
    chore: Option<&Cause>,
) -> Result<(), PassError> {
    let (previous, now) = (cluster.status.clone().unwrap_or_default(), Timestamp::now());
    let status = status::status(cluster, observed, rollout, trouble, chore, now);
    if previous != status {
        context.write_status(cluster, &status).await?;
        for condition in conditions::news(&previous.conditions, &status.conditions) {
            let type_ = if status::is_alarming(condition) { EventType::Warning } else { EventType::Normal };
            context.announce(cluster, type_, &condition.reason, &condition.message).await;
        }
    }
    for upgrade in &observed.upgrades {
        let status = upgrade_status::status(upgrade, cluster, rollout, trouble.cause(), now);
        cluster_upgrade::report(context, upgrade, &status).await?;
    }
    Ok(())
}
