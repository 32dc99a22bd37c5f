//! What a pass needs to know about a pod.

use std::collections::BTreeMap;
use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodStatus};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use serde_json::json;

use crate::cluster::manifests::{ADVERTISE_IP, RETIRED_GATE, Revision, container_name};
use crate::names::{COMBINED, OPS_PORT, POOL_LABEL, RACK_LABEL, REPLACE, ROLE_LABEL, Role, ZONE_LABEL};
use crate::quantity::parse_quantity;
use crate::resources::{PodSet, combined_node_name};

/// The annotation that the operator sets to make a kubelet refresh a pod's mounted Secret. A kubelet does so when the
/// pod changes, and otherwise only after a minute or more.
pub const REFRESH_SECRETS: &str = "ozone-rs.dev/secrets-generation";
/// A user sets this annotation on a pod to let a rollout continue even though other pods cannot reach it.
const ASSUME_REACHED: &str = "ozone-rs.dev/assume-reached";
/// The annotation that names the container which a change of its image is about to stop.
pub const OUTGOING_CONTAINER: &str = "ozone-rs.dev/outgoing-container";
const ACCEPT_DATA_LOSS: &str = "accept-data-loss";
/// A pod that still exists this long after the end of its grace period counts as lost.
const LOST_AFTER: SignedDuration = SignedDuration::from_secs(60);

/// What became of a pod's Kubernetes node or of its local volume.
#[derive(Clone, Debug, PartialEq)]
pub struct Loss {
    pub since: Timestamp,
    /// What is gone, as a clause such as "its node a is not ready".
    pub what: String,
}

/// A summary of a Pod. A pod of the combined layout has one view for each of its containers.
#[derive(Clone, Debug)]
pub struct PodView {
    /// The name by which the store knows the process. Outside the combined layout, it is the pod's name.
    pub name: String,
    pub pod_name: String,
    pub uid: String,
    pub resource_version: String,
    pub created_at: Option<Timestamp>,
    pub role: Role,
    pub pool: Option<String>,
    pub revision: Revision,
    pub container_id: Option<String>,
    pub ops_port: u16,
    /// Whether the pod has the scheduling gate of a retired datanode's placeholder.
    pub gated: bool,
    /// Whether the pod has the annotation [`REPLACE`].
    pub replacement_asked: bool,
    /// Whether that annotation says to replace a datanode even if data is lost with its volumes.
    pub accepts_data_loss: bool,
    /// This is filled in from the pod's node and volumes.
    pub loss: Option<Loss>,
    /// The pod's rack label, if it has one yet.
    pub rack: Option<String>,
    /// What the pod's containers add up to, by names such as `limits.memory`.
    pub resources: BTreeMap<String, f64>,
    pub ready: bool,
    /// When the pod last turned ready or not ready.
    pub readiness_changed_at: Option<Timestamp>,
    pub stopping: bool,
    /// Whether the pod should have stopped long ago, which means that its node is unreachable.
    pub lost: bool,
    /// The pod's zone label, if it has one yet.
    pub zone: Option<String>,
    /// The Kubernetes node that the pod is scheduled on, if it is scheduled.
    pub node: Option<String>,
    pub address: Option<IpAddr>,
    /// When the pod got its IP address, or a little later.
    pub ip_assigned_at: Option<Timestamp>,
    /// Whether the pod's template makes it advertise its IP address to the store.
    pub advertises_ip: bool,
    pub assumed_reached: bool,
    /// The generation of the secrets for which the operator last triggered a refresh of this pod's mounts.
    pub refreshed_generation: Option<String>,
    /// Why the pod runs no process and is not about to start one, if that is the case.
    pub stuck: Option<String>,
}

impl PodView {
    /// Returns no view for a pod without a role, and for one that has ended and is only kept for inspection.
    pub fn of(pod: &Pod, now: Timestamp) -> Vec<Self> {
        let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
        let label = pod.labels().get(ROLE_LABEL).filter(|_| !matches!(phase, Some("Failed" | "Succeeded")));
        match label.map(String::as_str) {
            Some(COMBINED) => Role::SERVING.map(|role| Self::of_container(pod, role, true, now)).into(),
            label => {
                let role = Role::ALL.into_iter().find(|role| Some(role.name()) == label);
                Vec::from_iter(role.map(|role| Self::of_container(pod, role, false, now)))
            }
        }
    }

    fn of_container(pod: &Pod, role: Role, is_combined: bool, now: Timestamp) -> Self {
        let status = pod.status.clone().unwrap_or_default();
        let mut containers = status.container_statuses.iter().flatten();
        let container = containers.find(|container| container.name == container_name(role, is_combined));
        let container_id = container.and_then(|container| container.container_id.clone());
        let is_running = container.and_then(|container| container.state.as_ref()?.running.as_ref()).is_some();
        let is_outgoing = is_running && pod.annotations().get(OUTGOING_CONTAINER) == container_id.as_ref();
        let stopping = pod.metadata.deletion_timestamp.is_some() || (is_combined && is_outgoing);
        let condition = |kind: &str| status.conditions.iter().flatten().find(|condition| condition.type_ == kind);
        let holds = |kind: &str| condition(kind).is_some_and(|condition| condition.status == "True");
        // When a node falls silent, Kubernetes marks its pods as not ready and leaves their containers as they were.
        let is_ready_alone = is_combined && !holds("ContainersReady") && container.is_some_and(|found| found.ready);
        let is_set =
            |name| pod.annotations().get(name).is_some_and(|value: &String| value.eq_ignore_ascii_case("true"));
        let accepts_data_loss = pod.annotations().get(REPLACE).is_some_and(|value| value == ACCEPT_DATA_LOSS);
        let mut gates = pod.spec.iter().flat_map(|spec| spec.scheduling_gates.iter().flatten());
        Self {
            name: if is_combined { combined_node_name(&pod.name_any(), role) } else { pod.name_any() },
            pod_name: pod.name_any(),
            uid: pod.uid().unwrap_or_default(),
            resource_version: pod.resource_version().unwrap_or_default(),
            created_at: pod.creation_timestamp().map(|time| time.0),
            role,
            pool: pod.labels().get(POOL_LABEL).filter(|_| role == Role::Datanode).cloned(),
            revision: Revision::of(&json!(pod), role),
            container_id,
            ops_port: OPS_PORT + if is_combined { role.combined_port_offset() } else { 0 },
            gated: gates.any(|gate| gate.name == RETIRED_GATE),
            replacement_asked: is_set(REPLACE) || accepts_data_loss,
            accepts_data_loss,
            loss: None,
            resources: resources(pod),
            rack: pod.labels().get(RACK_LABEL).cloned(),
            ready: (holds("Ready") || is_ready_alone) && !stopping,
            readiness_changed_at: condition("Ready").and_then(|ready| Some(ready.last_transition_time.as_ref()?.0)),
            stopping,
            lost: pod.metadata.deletion_timestamp.as_ref().is_some_and(|due| now.duration_since(due.0) > LOST_AFTER),
            zone: pod.labels().get(ZONE_LABEL).cloned(),
            node: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
            address: status.pod_ip.as_ref().and_then(|address| address.parse().ok()),
            ip_assigned_at: ip_assigned_at(pod, &status),
            advertises_ip: advertises_ip(pod),
            assumed_reached: is_set(ASSUME_REACHED),
            refreshed_generation: pod.annotations().get(REFRESH_SECRETS).cloned(),
            stuck: unscheduled_reason(&status).or_else(|| not_starting_reason(container?)),
        }
    }

    pub fn is_in(&self, set: PodSet<'_>) -> bool {
        self.role == set.role && self.pool.as_deref() == set.pool_name()
    }

    pub fn not_ready_reason(&self) -> String {
        match (&self.loss, &self.stuck) {
            (Some(loss), _) => format!(
                "{}; if that is for good, run `kubectl annotate pod {} {REPLACE}=true`",
                loss.what, self.pod_name
            ),
            (None, Some(why)) => why.clone(),
            (None, None) => if self.stopping { "stopping" } else { "not ready" }.to_owned(),
        }
    }
}

/// Estimates when the pod got its IP address. The kubelet may not report the address until the container has started,
/// so the first start counts. Restarts do not, because a restarted container keeps its address.
fn ip_assigned_at(pod: &Pod, status: &PodStatus) -> Option<Timestamp> {
    let sandbox = status.conditions.iter().flatten().find(|condition| condition.type_ == "PodReadyToStartContainers");
    let sandbox_made = sandbox.and_then(|condition| condition.last_transition_time.as_ref());
    let first_runs = status.container_statuses.iter().flatten().filter(|container| container.restart_count == 0);
    let starts = first_runs.filter_map(|container| container.state.as_ref()?.running.as_ref()?.started_at.as_ref());
    starts.chain(sandbox_made).chain(&pod.metadata.creation_timestamp).map(|time| time.0).max()
}

fn resources(pod: &Pod) -> BTreeMap<String, f64> {
    let mut totals = BTreeMap::new();
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    for resources in containers.filter_map(|container| container.resources.as_ref()) {
        for (kind, amounts) in [("requests", &resources.requests), ("limits", &resources.limits)] {
            for (name, amount) in amounts.iter().flatten() {
                *totals.entry(format!("{kind}.{name}")).or_default() += parse_quantity(&amount.0).unwrap_or(0.0);
            }
        }
    }
    totals
}

fn advertises_ip(pod: &Pod) -> bool {
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    containers.flat_map(|container| container.env.iter().flatten()).any(|variable| variable.name == ADVERTISE_IP)
}

pub fn unscheduled_reason(status: &PodStatus) -> Option<String> {
    let refusal = status
        .conditions
        .iter()
        .flatten()
        .find(|condition| condition.type_ == "PodScheduled" && condition.status == "False")?;
    Some(format!("cannot be scheduled: {}", refusal.message.as_deref().unwrap_or("no node fits")))
}

fn not_starting_reason(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    let waiting = state.waiting.as_ref().and_then(|waiting| waiting.reason.as_deref());
    let ended = match waiting {
        Some("ContainerCreating" | "PodInitializing") => return None,
        Some("ErrImagePull" | "ImagePullBackOff") => return Some(format!("cannot pull {}", container.image)),
        Some("CrashLoopBackOff") => container.last_state.as_ref()?.terminated.as_ref()?,
        Some(other) => return Some(format!("{other}: {}", state.waiting.as_ref()?.message.as_deref().unwrap_or(""))),
        None => state.terminated.as_ref().filter(|_| container.restart_count > 0)?,
    };
    Some(format!("keeps exiting with status {}: {}", ended.exit_code, exit_cause(ended)))
}

/// Why a container exited: `OOMKilled`, or else the last line of its output, where a failing process names the cause.
pub fn exit_cause(ended: &ContainerStateTerminated) -> &str {
    let last_line = ended.message.as_deref().and_then(|log| log.trim_end().lines().next_back());
    ended.reason.as_deref().filter(|reason| *reason == "OOMKilled").or(last_line).unwrap_or("no message")
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn stuck(container: Value) -> Option<String> {
        let metadata = json!({"name": "demo-om-0", "resourceVersion": "1", "labels": {ROLE_LABEL: "om"}});
        let mut status = json!({"name": "ozone", "image": "typo:1", "imageID": "", "ready": false, "restartCount": 2});
        status.as_object_mut().unwrap().extend(container.as_object().unwrap().clone());
        let pod = json!({"metadata": metadata, "status": {"containerStatuses": [status]}});
        PodView::of(&serde_json::from_value(pod).unwrap(), Timestamp::UNIX_EPOCH).remove(0).stuck
    }

    #[test]
    fn a_pod_is_stuck_only_while_it_runs_no_process() {
        let crashed = json!({"terminated": {"exitCode": 1, "message": "starting\n/data is of another cluster\n"}});
        assert_eq!(stuck(json!({"state": {"running": {}}, "lastState": crashed})), None);
        assert_eq!(stuck(json!({"state": {"waiting": {"reason": "ContainerCreating"}}})), None);
        assert_eq!(stuck(json!({"state": {"waiting": {"reason": "ErrImagePull"}}})).unwrap(), "cannot pull typo:1");
        assert_eq!(
            stuck(json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": crashed})).unwrap(),
            "keeps exiting with status 1: /data is of another cluster"
        );
    }
}
