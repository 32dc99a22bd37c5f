//! Reads from a pod's status how its `ozone admin metadata` command stands.

use k8s_openapi::api::core::v1::{ContainerStateTerminated, Pod};
use serde::de::DeserializeOwned;

use super::task_pod::CONTAINER;

/// How a command stands. `T` is its JSON result.
#[derive(Debug, PartialEq)]
pub enum TaskState<T> {
    /// It has not ended. The text says why it has not started, if Kubernetes gives a reason.
    UnderWay(Option<String>),
    Succeeded(T),
    Failed(String),
}

/// This goes by the container, and not by the pod, which a sidecar or a later container may keep running.
pub fn task_state<T: DeserializeOwned>(pod: &Pod) -> TaskState<T> {
    let status = pod.status.clone().unwrap_or_default();
    let containers = [&status.init_container_statuses, &status.container_statuses];
    let container = containers.into_iter().flatten().flatten().find(|container| container.name == CONTAINER);
    let state = container.and_then(|container| container.state.clone()).unwrap_or_default();
    match state.terminated {
        Some(ended) if ended.exit_code == 0 => serde_json::from_str(&ended.message.unwrap_or_default())
            .map_or_else(|_| TaskState::Failed("the command left no result".to_owned()), TaskState::Succeeded),
        Some(ended) => TaskState::Failed(status.message.unwrap_or_else(|| exit_cause(&ended))),
        None if status.phase.as_deref() == Some("Failed") => {
            TaskState::Failed(status.message.unwrap_or_else(|| "its pod has failed".to_owned()))
        }
        None => {
            let mut conditions = status.conditions.into_iter().flatten();
            let unscheduled = conditions.find(|found| found.type_ == "PodScheduled" && found.status == "False");
            let waiting = state.waiting.and_then(|waiting| waiting.message);
            TaskState::UnderWay(unscheduled.and_then(|condition| condition.message).or(waiting))
        }
    }
}

/// The command's error, from the end of its log.
fn exit_cause(ended: &ContainerStateTerminated) -> String {
    let log = ended.message.as_deref().unwrap_or_default();
    match log.lines().rev().find_map(|line| line.strip_prefix("error: ")) {
        Some(error) if error.starts_with("unexpected argument") || error.starts_with("unrecognized subcommand") => {
            "the image is of a release that has no encrypted backups; upgrade the cluster first".to_owned()
        }
        Some(error) => error.to_owned(),
        None => format!(
            "the command ended with status {} ({})",
            ended.exit_code,
            ended.reason.as_deref().unwrap_or("Error")
        ),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_pod_gives_the_result_or_the_reason_why_not() {
        let state = |state: Value| {
            let container = json!({"name": CONTAINER, "image": "", "imageID": "", "ready": false, "restartCount": 0, "state": state});
            json!({"containerStatuses": [container]})
        };
        let ended = |code: i32, message: &str| {
            state(json!({"terminated": {"exitCode": code, "message": message, "reason": "OOMKilled"}}))
        };
        let unscheduled = json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no claim"}]});
        for (status, expected) in [
            (json!({}), "UnderWay(None)"),
            (unscheduled, "UnderWay(Some(\"no claim"),
            (state(json!({"waiting": {"message": "no image"}})), "UnderWay(Some(\"no image"),
            (ended(0, "7"), "Succeeded(7)"),
            (ended(0, ""), "Failed(\"the command left no result"),
            (ended(1, "warning: a\nerror: it is cut short\n"), "Failed(\"it is cut short"),
            (ended(2, "error: unexpected argument '--to' found\n\nUsage"), "Failed(\"the image is of a release"),
            (ended(137, ""), "Failed(\"the command ended with status 137 (OOMKilled)"),
            (json!({"phase": "Failed", "message": "evicted"}), "Failed(\"evicted"),
        ] {
            let found = format!("{:?}", task_state::<u8>(&serde_json::from_value(json!({"status": status})).unwrap()));
            assert!(found.starts_with(expected), "{found}");
        }
    }
}
