//! Turns a rollout into the status of a ClusterUpgrade, as a pure function.

use k8s_openapi::jiff::Timestamp;

use super::rollout::{HALTED, PAUSED, RequestState, Rollout, Stage};
use crate::cluster_upgrade::status_in_phase;
use crate::resources::{ClusterUpgrade, ClusterUpgradeStatus, OzoneCluster, UpgradePhase};
use crate::runtime::conditions::Cause;

/// Computes the upgrade's status. `blocker` is why the operator could not do what the rollout called for.
pub fn status(
    upgrade: &ClusterUpgrade,
    cluster: &OzoneCluster,
    rollout: &Rollout,
    blocker: Option<&Cause>,
    now: Timestamp,
) -> ClusterUpgradeStatus {
    let (phase, cause) = phase(upgrade, rollout);
    let (phase, cause) = match (phase, blocker) {
        (UpgradePhase::Complete | UpgradePhase::Superseded, _) | (_, None) => (phase, cause),
        (_, Some(blocker)) => (UpgradePhase::Halted, blocker.clone()),
    };
    let mut status = status_in_phase(upgrade, phase, cause, now);
    let owns_target =
        upgrade.metadata.uid == rollout.record.target.upgrade && upgrade.spec.image == rollout.record.target.image;
    if let Some(turn) = rollout.turn().filter(|_| owns_target && phase != UpgradePhase::Complete) {
        status.role = Some(turn.role.to_string());
        status.progress = Some(format!("{}/{}", turn.done, cluster.desired_nodes(turn.role)));
        let warning = rollout.replacement().and_then(|replacement| replacement.warning());
        status.downtime = status.downtime.or(warning.map(|warning| warning.message));
    }
    status
}

fn phase(upgrade: &ClusterUpgrade, rollout: &Rollout) -> (UpgradePhase, Cause) {
    let target = &rollout.record.target;
    let image = &upgrade.spec.image;
    if let Some(request) = rollout.request(upgrade.metadata.uid.as_deref()) {
        let phase = match request.state {
            RequestState::Queued => UpgradePhase::Pending,
            RequestState::Checking => UpgradePhase::Checking,
            RequestState::Refused => UpgradePhase::Refused,
        };
        return (phase, request.cause.clone());
    }
    // The target passes from one ClusterUpgrade to the next only once the first is complete.
    if upgrade.metadata.uid != target.upgrade {
        let message = format!("This upgrade completed, and {} was asked for since", target.image);
        return (UpgradePhase::Superseded, Cause::new("Superseded", message));
    }
    let rolling = if target.rollback { UpgradePhase::RollingBack } else { UpgradePhase::Upgrading };
    match &rollout.stage {
        Stage::Rolling(turn) if !rollout.record.finalized => match turn.cause() {
            cause if cause.reason == PAUSED => (UpgradePhase::Paused, cause),
            cause if cause.reason == HALTED => (UpgradePhase::Halted, cause),
            cause => (rolling, cause),
        },
        Stage::Starting if !rollout.record.finalized => {
            (rolling, Cause::new("Starting", "Waiting for the gateways to be ready, and for writes to succeed"))
        }
        Stage::AwaitingFinalization => {
            let edit = if upgrade.spec.paused { "paused: false" } else { "finalize: Automatic" };
            let message = format!("The pods run {image}. Set `{edit}` to finalize, or the old image to roll back");
            (UpgradePhase::AwaitingFinalization, Cause::new("AwaitingFinalization", message))
        }
        Stage::Finalizing { waiting_for, .. } => {
            (UpgradePhase::Finalizing, Cause::new("Finalizing", format!("Waiting: {}", waiting_for.join("; "))))
        }
        _ => (UpgradePhase::Complete, Cause::new("Finalized", format!("The store runs {image}, and is finalized"))),
    }
}
