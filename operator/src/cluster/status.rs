//! Turns what was observed into the OzoneCluster's status, as a pure function.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use ozone_client::Capacity;

use super::observe::Observed;
use super::plan::outdated;
use crate::conditions::{Baseline, Cause};
use crate::identity::Identity;
use crate::names::Role;
use crate::resources::{HEALTHY, LOW_SPACE, OzoneCluster, OzoneClusterStatus, READY, UP_TO_DATE};

/// The reason of a cluster that has never been Ready.
pub const STARTING: &str = "Starting";
const MAX_PODS_NAMED: usize = 12;

type Verdict = (Option<bool>, Cause);

/// `obstacle` is why the spec could not be acted on.
pub fn status(
    cluster: &OzoneCluster,
    observed: &Observed,
    obstacle: Option<Cause>,
    now: Timestamp,
) -> OzoneClusterStatus {
    let previous = cluster.status.clone().unwrap_or_default();
    let identity = observed.identity.as_ref().and_then(|secret| Identity::read(secret).ok());
    let new = identity.as_ref().is_none_or(|identity| identity.bootstrap);

    let ready = obstacle.map_or_else(|| ready(cluster, observed, new), |obstacle| (Some(false), obstacle));
    let current = up_to_date(cluster, observed);
    let in_force = ready.0 == Some(true) && current.0 == Some(true);
    let (healthy, low_space) = store_verdicts(observed, new && ready.0 != Some(true));

    let baseline = Baseline { previous: &previous.conditions, generation: cluster.metadata.generation, now };
    let conditions: Vec<_> = [(READY, ready), (LOW_SPACE, low_space), (HEALTHY, healthy), (UP_TO_DATE, current)]
        .map(|(kind, (holds, cause))| baseline.condition(kind, holds, cause))
        .into();
    let counts = |role: Role| format!("{}/{}", observed.ready_pods(cluster, role), cluster.spec.replicas(role));
    OzoneClusterStatus {
        summary: Some(conditions.iter().find(|held| is_bad(held)).map_or(HEALTHY, |held| &held.reason).to_owned()),
        conditions,
        observed_generation: cluster.metadata.generation,
        cluster_id: identity.map(|identity| identity.cluster_id).or(previous.cluster_id),
        image: in_force.then(|| cluster.spec.image.clone()).or(previous.image),
        endpoint: Some(cluster.names().s3_endpoint()),
        ready_pods: Role::ALL.into_iter().map(|role| (role.to_string(), counts(role))).collect(),
        full_percent: observed.store.as_ref().ok().and_then(|store| full_percent(store.capacity)),
    }
}

fn full_percent(capacity: Capacity) -> Option<u8> {
    let taken = u128::from(capacity.total_bytes.saturating_sub(capacity.free_bytes));
    (taken * 100).checked_div(capacity.total_bytes.into())?.try_into().ok()
}

pub fn is_bad(condition: &Condition) -> bool {
    condition.status == if condition.type_ == LOW_SPACE { "True" } else { "False" }
}

fn ready(cluster: &OzoneCluster, observed: &Observed, new: bool) -> Verdict {
    if observed.is_serving(cluster) {
        return (Some(true), Cause::new("Serving", "Every pod is up, and writes succeed"));
    }
    let short: Vec<_> = Role::ALL.into_iter().filter(|role| !observed.is_up(cluster, *role)).collect();
    let (reason, message) = match &observed.store {
        _ if !short.is_empty() => {
            let mut down: Vec<_> =
                short.iter().flat_map(|role| observed.pods(*role)).filter(|pod| !pod.ready).collect();
            // The gateways come last, as they may only be waiting for the servers to take a new image.
            down.sort_by_key(|pod| (pod.role == Role::Gateway, pod.stuck.is_none()));
            let example = down.first().map(|pod| format!(" ({}: {})", pod.name, pod.trouble())).unwrap_or_default();
            let roles: Vec<_> = short.into_iter().map(Role::name).collect();
            ("PodsNotReady", format!("Waiting for pods of {}{example}", roles.join(", ")))
        }
        Ok(store) => ("NotWritable", format!("Writes fail: {}", store.problems.join("; "))),
        Err(why) => ("StoreUnreachable", format!("The store does not answer: {why}")),
    };
    (Some(false), Cause::new(if new { STARTING } else { reason }, message))
}

fn up_to_date(cluster: &OzoneCluster, observed: &Observed) -> Verdict {
    let pods: Vec<_> = Role::ALL.into_iter().flat_map(|role| outdated(cluster, observed, role)).collect();
    let by_hand: Vec<_> = pods.iter().filter(|pod| pod.role != Role::Gateway).map(|pod| pod.name.as_str()).collect();
    if !by_hand.is_empty() {
        let named = by_hand.iter().take(MAX_PODS_NAMED).copied().collect::<Vec<_>>().join(", ");
        let message = format!(
            "{} pods run an older spec. Delete them one at a time, each once the cluster is Ready and Healthy again, \
             starting with: {named}",
            by_hand.len()
        );
        (Some(false), Cause::new("RestartNeeded", message))
    } else if !pods.is_empty() {
        (Some(false), Cause::new("GatewaysOutdated", "The gateways run an older spec, and are replaced last"))
    } else if observed.pods.is_empty() {
        (None, Cause::new("NoPods", "There are no pods yet"))
    } else {
        (Some(true), Cause::new("PodsMatchSpec", "Every pod runs the present spec"))
    }
}

/// The verdicts on health and on low space.
fn store_verdicts(observed: &Observed, starting: bool) -> (Verdict, Verdict) {
    let unknown = |cause: Cause| ((None, cause.clone()), (None, cause));
    let store = match &observed.store {
        _ if starting => return unknown(Cause::new(STARTING, "The cluster has not been Ready yet")),
        Err(why) => return unknown(Cause::new("StoreUnreachable", format!("The store does not answer: {why}"))),
        Ok(store) => store,
    };
    let health = match store.healthy {
        true => Cause::new("NoProblems", "The store reports no problem"),
        false => Cause::new("Degraded", store.problems.join("; ")),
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
