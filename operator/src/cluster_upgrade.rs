//! Answers a ClusterUpgrade that no OzoneCluster's pass will: one that names no cluster, or cannot be read.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::PartialObjectMeta;
use kube::runtime::controller::Action;
use kube::runtime::events::EventType;
use kube::runtime::{Controller, watcher};

use crate::cluster::upgrade_status;
use crate::conditions::{self, Cause};
use crate::context::{Context, PassError, Scope};
use crate::resources::{COMPLETE, ClusterUpgrade, ClusterUpgradeStatus, OzoneCluster, UpgradePhase};

/// How soon it shows that the cluster was deleted.
const POLL: Duration = Duration::from_secs(30);

pub async fn run(context: Arc<Context>, scope: Scope) {
    let passes = Controller::new(scope.api::<ClusterUpgrade>(&context), watcher::Config::default()).run(
        |upgrade, context| async move { pass(&upgrade, &context).await },
        Context::retry,
        context.clone(),
    );
    context.drive(passes).await;
}

async fn pass(upgrade: &PartialObjectMeta<ClusterUpgrade>, context: &Context) -> Result<Action, PassError> {
    let Some(upgrade) = context.fetch(upgrade, COMPLETE).await? else { return Ok(Action::await_change()) };
    let clusters = context.api::<OzoneCluster>(&upgrade.namespace().unwrap_or_default());
    if clusters.get_metadata_opt(&upgrade.spec.cluster).await.map_err(PassError::Observe)?.is_none() {
        let message = format!("There is no OzoneCluster {} in this namespace", upgrade.spec.cluster);
        let cause = Cause::new("ClusterNotFound", message);
        report(context, &upgrade, &upgrade_status::in_phase(&upgrade, UpgradePhase::Pending, cause, Timestamp::now()))
            .await?;
    }
    Ok(Action::requeue(POLL))
}

pub async fn report(
    context: &Context,
    upgrade: &ClusterUpgrade,
    status: &ClusterUpgradeStatus,
) -> Result<(), PassError> {
    let previous = upgrade.status.clone().unwrap_or_default();
    if previous == *status {
        return Ok(());
    }
    context.write_status(upgrade, status).await?;
    for condition in conditions::news(&previous.conditions, &status.conditions).filter(|new| new.type_ == COMPLETE) {
        let bad = matches!(status.phase, UpgradePhase::Refused | UpgradePhase::Halted);
        let type_ = if bad { EventType::Warning } else { EventType::Normal };
        context.announce(upgrade, type_, &condition.reason, &condition.message).await;
    }
    Ok(())
}
