//! What a pass needs to know about a pod.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodStatus};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;

use crate::cluster::manifests::{ADVERTISE_IP, CONTAINER, REVISION};
use crate::names::{ROLE_LABEL, Role, ZONE_LABEL};

/// A kubelet refreshes a mounted Secret when the pod changes, and otherwise only after a minute or more.
pub const REMINDER: &str = "ozone-rs.dev/secrets-generation";
/// With this annotation, a user lets a rollout go on although some pod does not reach this one.
const ASSUME_REACHED: &str = "ozone-rs.dev/assume-reached";
/// How long after its grace period a pod may take to go.
const LOST_AFTER: SignedDuration = SignedDuration::from_secs(60);

#[derive(Clone, Debug)]
pub struct PodView {
    pub name: String,
    pub resource_version: String,
    pub role: Role,
    pub revision: String,
    pub ready: bool,
    /// When it last turned ready or not ready.
    pub readiness_changed_at: Option<Timestamp>,
    pub stopping: bool,
    /// It should have stopped long ago, so its node is out of reach.
    pub lost: bool,
    /// Its zone and node, where known.
    pub place: (Option<String>, Option<String>),
    pub address: Option<IpAddr>,
    /// When it got that address, or a little later.
    pub addressed_at: Option<Timestamp>,
    /// Whether its template has it tell the store that address.
    pub advertises: bool,
    pub assumed_reached: bool,
    /// The generation of the secrets of which its kubelet has been reminded.
    pub reminded_of: Option<String>,
    /// Why it runs no process and is not about to.
    pub stuck: Option<String>,
}

impl PodView {
    /// `None` for a pod of no role, and for one that has ended and is only left for inspection.
    pub fn of(pod: &Pod, now: Timestamp) -> Option<Self> {
        let role = pod.labels().get(ROLE_LABEL)?;
        let status = pod.status.clone().unwrap_or_default();
        if matches!(status.phase.as_deref(), Some("Failed" | "Succeeded")) {
            return None;
        }
        let stopping = pod.metadata.deletion_timestamp.is_some();
        let readiness = status.conditions.iter().flatten().find(|held| held.type_ == "Ready");
        Some(Self {
            name: pod.name_any(),
            resource_version: pod.resource_version()?,
            role: Role::ALL.into_iter().find(|known| known.name() == role)?,
            revision: pod.annotations().get(REVISION).cloned().unwrap_or_default(),
            ready: readiness.is_some_and(|held| held.status == "True") && !stopping,
            readiness_changed_at: readiness.and_then(|held| Some(held.last_transition_time.as_ref()?.0)),
            stopping,
            lost: pod.metadata.deletion_timestamp.as_ref().is_some_and(|due| now.duration_since(due.0) > LOST_AFTER),
            place: (pod.labels().get(ZONE_LABEL).cloned(), pod.spec.as_ref().and_then(|spec| spec.node_name.clone())),
            address: status.pod_ip.as_ref().and_then(|address| address.parse().ok()),
            addressed_at: addressed_at(pod, &status),
            advertises: advertises(pod),
            assumed_reached: pod
                .annotations()
                .get(ASSUME_REACHED)
                .is_some_and(|value| value.eq_ignore_ascii_case("true")),
            reminded_of: pod.annotations().get(REMINDER).cloned(),
            stuck: unscheduled(&status).or_else(|| status.container_statuses.iter().flatten().find_map(not_starting)),
        })
    }

    pub fn trouble(&self) -> &str {
        self.stuck.as_deref().unwrap_or(if self.stopping { "stopping" } else { "not ready" })
    }
}

/// The kubelet may report the address only when the container has started. A restarted container keeps the address.
fn addressed_at(pod: &Pod, status: &PodStatus) -> Option<Timestamp> {
    let sandbox = status.conditions.iter().flatten().find(|held| held.type_ == "PodReadyToStartContainers");
    let sandbox_made = sandbox.and_then(|held| held.last_transition_time.as_ref());
    let first_runs = status.container_statuses.iter().flatten().filter(|container| container.restart_count == 0);
    let starts = first_runs.filter_map(|container| container.state.as_ref()?.running.as_ref()?.started_at.as_ref());
    starts.chain(sandbox_made).chain(&pod.metadata.creation_timestamp).map(|time| time.0).max()
}

fn advertises(pod: &Pod) -> bool {
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    containers.flat_map(|container| container.env.iter().flatten()).any(|variable| variable.name == ADVERTISE_IP)
}

pub fn unscheduled(status: &PodStatus) -> Option<String> {
    let refusal =
        status.conditions.iter().flatten().find(|held| held.type_ == "PodScheduled" && held.status == "False")?;
    Some(format!("cannot be scheduled: {}", refusal.message.as_deref().unwrap_or("no node fits")))
}

fn not_starting(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref().filter(|_| container.name == CONTAINER)?;
    let waiting = state.waiting.as_ref().and_then(|waiting| waiting.reason.as_deref());
    let ended = match waiting {
        Some("ContainerCreating" | "PodInitializing") => return None,
        Some("ErrImagePull" | "ImagePullBackOff") => return Some(format!("cannot pull {}", container.image)),
        Some("CrashLoopBackOff") => container.last_state.as_ref()?.terminated.as_ref()?,
        Some(other) => return Some(format!("{other}: {}", state.waiting.as_ref()?.message.as_deref().unwrap_or(""))),
        None => state.terminated.as_ref().filter(|_| container.restart_count > 0)?,
    };
    Some(format!("keeps exiting with status {}: {}", ended.exit_code, last_words(ended)))
}

/// The last line of a process that gives up names the cause.
pub fn last_words(ended: &ContainerStateTerminated) -> &str {
    let last_line = ended.message.as_deref().and_then(|log| log.trim_end().lines().next_back());
    ended.reason.as_deref().filter(|reason| *reason == "OOMKilled").or(last_line).unwrap_or("no message")
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn stuck(container: Value) -> Option<String> {
        let metadata = json!({"name": "demo-om-0", "resourceVersion": "1", "labels": {ROLE_LABEL: "om"}});
        let mut status = json!({"name": "ozone", "image": "typo:1", "imageID": "", "ready": false, "restartCount": 2});
        status.as_object_mut().unwrap().extend(container.as_object().unwrap().clone());
        let pod = json!({"metadata": metadata, "status": {"containerStatuses": [status]}});
        PodView::of(&serde_json::from_value(pod).unwrap(), Timestamp::UNIX_EPOCH).unwrap().stuck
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
