//! Turns what was observed into the OzoneCluster's status, as a pure function.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use ozone_client::Capacity;
use ozone_proto::TransferProgress;

use super::chores::{EXPANDING, MARKING, REPLACING, ROTATING, SCALING};
use super::guard::AWAITING_RESTORE;
use super::manifests::Revision;
use super::observed::ObservedCluster;
use super::rollout::{CHECKING_IMAGE, PAUSED, QUEUED, ROLLING_OUT, Rollout, Stage, Turn};
use crate::names::Role;
use crate::resources::{HEALTHY, LOW_SPACE, OzoneCluster, OzoneClusterStatus, READY, Transfer, UP_TO_DATE};
use crate::runtime::conditions::{Cause, ConditionBuilder};
use crate::store::identity::Identity;

/// The condition reason for a cluster that has never been Ready.
const STARTING: &str = "Starting";
/// The condition reason for a store that is healthy, but will not stay so unless someone acts.
const WARNING: &str = "Warning";
/// The condition reason for a cluster with `paused: true`.
pub const RECONCILING_PAUSED: &str = "ReconcilingPaused";
const MAX_PODS_NAMED: usize = 12;

/// A condition's status, where `None` means `Unknown`, and its cause.
type ConditionValue = (Option<bool>, Cause);

/// What kept this pass from making its changes, if anything did.
#[derive(Clone, Copy)]
pub enum Blocker<'a> {
    None,
    /// Why the spec could not be acted on.
    ClusterBlocked(&'a Cause),
    /// Why the rollout could not take its step.
    RolloutBlocked(&'a Cause),
    /// The user has paused the reconciling.
    Paused(&'a Cause),
}

impl<'a> Blocker<'a> {
    pub fn cause(self) -> Option<&'a Cause> {
        match self {
            Self::None => None,
            Self::ClusterBlocked(cause) | Self::RolloutBlocked(cause) | Self::Paused(cause) => Some(cause),
        }
    }
}

pub fn status(
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
    rollout: &Rollout,
    blocker: Blocker<'_>,
    chore: Option<&Cause>,
    now: Timestamp,
) -> OzoneClusterStatus {
    let previous = cluster.status.clone().unwrap_or_default();
    let identity = observed.identity.as_ref().and_then(|secret| Identity::read(secret).ok());
    let new = identity.as_ref().is_none_or(|identity| identity.bootstrap);

    let (ready, image, record) = match blocker {
        // The rollout's decision was not acted on, so it is not recorded either.
        Blocker::ClusterBlocked(cause) => ((Some(false), cause.clone()), previous.image, previous.rollout),
        Blocker::Paused(_) => (ready(cluster, observed, new), previous.image, previous.rollout),
        _ => (ready(cluster, observed, new), rollout.in_force.clone(), Some(rollout.record.clone())),
    };
    let current = match (up_to_date(cluster, observed, rollout, blocker), chore) {
        // A rollout may be waiting for the very pod that is being replaced.
        (_, Some(chore)) if chore.reason == REPLACING => (Some(false), chore.clone()),
        ((Some(true), _), Some(chore)) => (Some(false), chore.clone()),
        (value, _) => value,
    };
    // This is more urgent than anything that a rollout or a chore waits for.
    let current = observed.why_om_must_not_stop(cluster).map_or(current, |cause| (Some(false), cause));
    let (healthy, low_space) = store_conditions(observed, new && ready.0 != Some(true));

    let builder = ConditionBuilder { previous: &previous.conditions, generation: cluster.metadata.generation, now };
    let conditions: Vec<_> = [(READY, ready), (LOW_SPACE, low_space), (HEALTHY, healthy), (UP_TO_DATE, current)]
        .map(|(kind, (holds, cause))| builder.condition(kind, holds, cause))
        .into();
    let counts = |role: Role| format!("{}/{}", observed.ready_pods(cluster, role), cluster.desired_nodes(role));
    let worst = conditions
        .iter()
        .find(|condition| is_bad(condition))
        .or(conditions.iter().find(|condition| condition.reason == WARNING));
    OzoneClusterStatus {
        summary: Some(worst.map_or(HEALTHY, |condition| &condition.reason).to_owned()),
        conditions,
        observed_generation: cluster.metadata.generation,
        cluster_id: identity.map(|identity| identity.cluster_id).or(previous.cluster_id),
        master_key_id: observed.master_key_id(cluster).cloned(),
        image,
        rollout: record,
        transfers: transfers(observed),
        endpoint: Some(cluster.s3_endpoint()),
        ready_pods: Role::ALL.into_iter().map(|role| (role.to_string(), counts(role))).collect(),
        full_percent: observed.store.as_ref().ok().and_then(|store| full_percent(store.capacity)),
    }
}

fn transfers(observed: &ObservedCluster) -> Vec<Transfer> {
    let nodes = observed.store.iter().flat_map(|store| &store.nodes);
    let bytes = |count: u64| count.try_into().unwrap_or(i64::MAX);
    let transfers = nodes.filter_map(|node| {
        let TransferProgress { received_bytes, total_bytes } = node.transfer?;
        Some(Transfer {
            node: node.name.clone(),
            received_bytes: bytes(received_bytes),
            total_bytes: bytes(total_bytes),
        })
    });
    transfers.collect()
}

fn full_percent(capacity: Capacity) -> Option<u8> {
    let taken = u128::from(capacity.total_bytes.saturating_sub(capacity.free_bytes));
    (taken * 100).checked_div(capacity.total_bytes.into())?.try_into().ok()
}

/// Whether the condition's Event should be a Warning. Routine work, such as a rollout, is not alarming.
pub fn is_alarming(condition: &Condition) -> bool {
    let routine = [
        STARTING,
        ROLLING_OUT,
        PAUSED,
        CHECKING_IMAGE,
        QUEUED,
        SCALING,
        EXPANDING,
        MARKING,
        ROTATING,
        RECONCILING_PAUSED,
        AWAITING_RESTORE,
    ];
    condition.reason == WARNING || (is_bad(condition) && !routine.contains(&condition.reason.as_str()))
}

fn is_bad(condition: &Condition) -> bool {
    condition.status == if condition.type_ == LOW_SPACE { "True" } else { "False" }
}

fn ready(cluster: &OzoneCluster, observed: &ObservedCluster, new: bool) -> ConditionValue {
    if observed.is_serving(cluster) {
        return (Some(true), Cause::new("Serving", "Every pod is up, and writes succeed"));
    }
    let short_roles: Vec<_> = Role::SERVING.into_iter().filter(|role| !observed.is_up(cluster, *role)).collect();
    let (reason, message) = match &observed.store {
        _ if !short_roles.is_empty() => {
            let mut down: Vec<_> =
                short_roles.iter().flat_map(|role| observed.pods(*role)).filter(|pod| !pod.ready).collect();
            // List the gateways last, because they may be down only until the servers run the new image.
            down.sort_by_key(|pod| (pod.role == Role::Gateway, pod.loss.is_none(), pod.stuck.is_none()));
            let transfer =
                transfers(observed).into_iter().next().map(|Transfer { node, received_bytes, total_bytes }| {
                    format!(" ({node}: has {} of {} MiB of a checkpoint)", received_bytes >> 20, total_bytes >> 20)
                });
            let example = down.first().map(|pod| format!(" ({}: {})", pod.name, pod.not_ready_reason()));
            let refusal = observed.refused_pods.iter().next().map(|(workload, why)| format!(" ({workload}: {why})"));
            let example = refusal.or(transfer).or(example).unwrap_or_default();
            let roles: Vec<_> = short_roles.into_iter().map(Role::name).collect();
            ("PodsNotReady", format!("Waiting for pods of {}{example}", roles.join(", ")))
        }
        Ok(store) => ("NotWritable", format!("Writes fail: {}", store.problems_text())),
        Err(why) => ("StoreUnreachable", format!("The store does not answer: {why}")),
    };
    (Some(false), Cause::new(if new { STARTING } else { reason }, message))
}

fn up_to_date(
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
    rollout: &Rollout,
    blocker: Blocker<'_>,
) -> ConditionValue {
    if let Blocker::Paused(cause) = blocker {
        return (Some(false), cause.clone());
    }
    if observed.pods.is_empty() {
        return (None, Cause::new("NoPods", "There are no pods yet"));
    }
    let unfinished = rollout.request(None).map(|request| request.cause.clone()).or(rollout.turn().map(Turn::cause));
    if let Some(cause) = unfinished {
        return (Some(false), blocker.cause().cloned().unwrap_or(cause));
    }
    let image = &rollout.record.target.image;
    let behind = cluster.pod_sets().flat_map(|set| {
        let revision = Revision::wanted(set, image);
        observed.pods_in(set).filter(move |pod| pod.revision != revision).map(|pod| pod.name.as_str())
    });
    let behind: Vec<_> = behind.take(MAX_PODS_NAMED).collect();
    if !behind.is_empty() {
        let message = format!("These pods are down, and are replaced when they are back: {}", behind.join(", "));
        return (Some(false), Cause::new("PodsLeftBehind", message));
    }
    let mut versions = observed.store.iter().flat_map(|store| &store.nodes).filter_map(|node| node.versions);
    if matches!(rollout.stage, Stage::AwaitingFinalization)
        && versions.any(|versions| versions.apparent < versions.software)
    {
        let message = format!("Every pod runs {image}, and the store is not finalized: a ClusterUpgrade does that");
        return (Some(true), Cause::new("AwaitingFinalization", message));
    }
    (Some(true), Cause::new("PodsMatchSpec", format!("Every pod runs {image}, with the present spec")))
}

/// The values of the `Healthy` and `LowSpace` conditions, in that order.
fn store_conditions(observed: &ObservedCluster, starting: bool) -> (ConditionValue, ConditionValue) {
    let unknown = |cause: Cause| ((None, cause.clone()), (None, cause));
    let store = match &observed.store {
        _ if starting => return unknown(Cause::new(STARTING, "The cluster has not been Ready yet")),
        Err(why) => return unknown(Cause::new("StoreUnreachable", format!("The store does not answer: {why}"))),
        Ok(store) => store,
    };
    let health = match store.healthy {
        true if store.warnings.is_empty() => Cause::new("NoProblems", "The store reports no problem"),
        true => Cause::new(WARNING, Vec::from_iter(store.warnings.iter().map(|warning| &*warning.text)).join("; ")),
        false => Cause::new("Degraded", store.problems_text()),
    };
    let space = match store.capacity.low_space {
        _ if store.capacity.total_bytes == 0 => (None, Cause::new("NoDatanodes", "No datanode reports its volumes")),
        true => {
            (Some(true), Cause::new("NearlyFull", "Little room is left for writes: add datanodes, or delete objects"))
        }
        false => (Some(false), Cause::new("EnoughSpace", "The datanodes have room")),
    };
    ((Some(store.healthy), health), space)
}
