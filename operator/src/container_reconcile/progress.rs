//! Computes a ContainerReconcile's next status, as a pure function of the store's answer.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use ozone_proto::{ContainerInfo, ContainerState, Reason, Reconciliation, Refusal};

use crate::resources::{COMPLETE, ContainerReconcile, ContainerReconcileStatus, FAILED, Phase, ReplicaStatus};
use crate::runtime::conditions::{Cause, ConditionBuilder};

/// What a pass learned when it tried to look at the container or to repair it.
pub enum StoreAnswer {
    NoCluster,
    Refused(Refusal),
    Container(ContainerInfo),
    Outcome(Reconciliation),
}

pub fn advance(task: &ContainerReconcile, answer: StoreAnswer, now: Timestamp) -> ContainerReconcileStatus {
    let previous = task.status.clone().unwrap_or_default();
    let (phase, cause) = next_phase(task, previous.phase, &answer);
    let builder = ConditionBuilder { previous: &previous.conditions, generation: task.metadata.generation, now };
    let mut conditions = vec![builder.condition(COMPLETE, Some(phase == Phase::Complete), cause.clone())];
    conditions.extend((phase == Phase::Failed).then(|| builder.condition(FAILED, Some(true), cause)));

    let mut status = ContainerReconcileStatus { conditions, phase, ..previous };
    match phase {
        Phase::Pending => {}
        Phase::Running => status.start_time = status.start_time.or(Some(Time(now))),
        Phase::Complete | Phase::Failed => status.completion_time = Some(Time(now)),
    }
    match answer {
        StoreAnswer::Container(info) => status.replicas = replicas_before(info),
        StoreAnswer::Outcome(outcome) => {
            status.bytes_fetched = outcome.bytes_fetched.try_into().ok();
            status.replicas = replicas_after(&status.replicas, outcome);
        }
        StoreAnswer::NoCluster | StoreAnswer::Refused(_) => {}
    }
    status
}

fn next_phase(task: &ContainerReconcile, phase: Phase, answer: &StoreAnswer) -> (Phase, Cause) {
    let cluster = &task.spec.cluster;
    let id = task.spec.container_id;
    let failed = |reason, message| (Phase::Failed, Cause::new(reason, message));
    let unknown = || failed("ContainerNotFound", format!("The cluster {cluster} has no container {id}"));
    let closing = || (phase, Cause::new("ContainerClosing", format!("Waiting for container {id} to close")));
    match answer {
        StoreAnswer::NoCluster => {
            failed("ClusterNotFound", format!("There is no OzoneCluster {cluster} in this namespace"))
        }
        StoreAnswer::Refused(refusal) => match refusal.reason() {
            _ if refusal.is_transient() => (phase, Cause::new("ClusterUnavailable", refusal.to_string())),
            Reason::NoSuchContainer => unknown(),
            Reason::ContainerOpen => closing(),
            _ => failed("Refused", refusal.to_string()),
        },
        StoreAnswer::Container(info) => match info.record.as_ref().map(|record| record.state()) {
            Some(ContainerState::Open | ContainerState::Closing) => closing(),
            Some(ContainerState::QuasiClosed | ContainerState::Closed) => {
                (Phase::Running, Cause::new("Reconciling", format!("Scanning and repairing container {id}")))
            }
            Some(ContainerState::Deleting | ContainerState::Deleted | ContainerState::Unspecified) | None => unknown(),
        },
        StoreAnswer::Outcome(outcome) if outcome.converged => {
            let message = format!("The replicas agree, after fetching {} bytes", outcome.bytes_fetched);
            (Phase::Complete, Cause::new("Converged", message))
        }
        StoreAnswer::Outcome(outcome) => failed("NotConverged", outcome.cause.clone()),
    }
}

fn checksum(bytes: &[u8]) -> Option<String> {
    (!bytes.is_empty()).then(|| hex::encode(bytes))
}

fn replicas_before(info: ContainerInfo) -> Vec<ReplicaStatus> {
    let replicas = info.replicas.into_iter().map(|replica| ReplicaStatus {
        checksum_before: replica.report.and_then(|report| checksum(&report.checksum)),
        node: replica.node,
        ..ReplicaStatus::default()
    });
    replicas.collect()
}

fn replicas_after(recorded: &[ReplicaStatus], outcome: Reconciliation) -> Vec<ReplicaStatus> {
    let replicas = outcome.replicas.into_iter().map(|replica| {
        // If the repair finished while the operator was down, repeating it changed nothing, so its "before" checksum is
        // already the repaired one. Use the checksum that the status recorded earlier instead.
        let untouched = replica.checksum_before == replica.checksum_after;
        let recorded = recorded.iter().find(|recorded| untouched && recorded.node == replica.node);
        ReplicaStatus {
            checksum_before: recorded
                .and_then(|old| old.checksum_before.clone())
                .or(checksum(&replica.checksum_before)),
            checksum_after: checksum(&replica.checksum_after),
            bytes_fetched: replica.bytes_fetched.try_into().ok(),
            error: Some(replica.error).filter(|error| !error.is_empty()),
            node: replica.node,
        }
    });
    replicas.collect()
}

/// How long until a finished resource is deleted, or `None` if it is unfinished or has no time to live.
pub fn time_to_live(task: &ContainerReconcile, now: Timestamp) -> Option<Duration> {
    let finished = task.status.as_ref()?.completion_time.as_ref()?.0;
    let life = Duration::from_secs(task.spec.ttl_seconds_after_finished?.try_into().ok()?);
    Some(life.saturating_sub(now.duration_since(finished).try_into().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use ozone_proto::{ContainerRecord, ReplicaInfo, ReplicaReport, reconciliation};

    use super::*;
    use crate::resources::ContainerReconcileSpec;

    fn after(answers: impl IntoIterator<Item = StoreAnswer>) -> ContainerReconcile {
        let spec =
            ContainerReconcileSpec { cluster: "demo".into(), container_id: 7, ttl_seconds_after_finished: Some(9) };
        let mut task = ContainerReconcile::new("repair", spec);
        for answer in answers {
            task.status = Some(advance(&task, answer, Timestamp::UNIX_EPOCH));
        }
        task
    }

    fn container(state: ContainerState) -> StoreAnswer {
        let report = Some(ReplicaReport { checksum: vec![0xaa], ..ReplicaReport::default() });
        StoreAnswer::Container(ContainerInfo {
            may_hold_orphans: false,
            record: Some(ContainerRecord { state: state.into(), ..ContainerRecord::default() }),
            replicas: vec![ReplicaInfo { node: "dn".into(), report, ..ReplicaInfo::default() }],
        })
    }

    fn outcome(converged: bool, before: u8, after: u8) -> StoreAnswer {
        let checksum_before = vec![before];
        let checksum_after = vec![after];
        let replica =
            reconciliation::Replica { node: "dn".into(), checksum_before, checksum_after, ..Default::default() };
        StoreAnswer::Outcome(Reconciliation { converged, replicas: vec![replica], ..Reconciliation::default() })
    }

    #[test]
    fn each_answer_of_the_store_has_its_phase_and_reason() {
        let refused = |reason: Reason| StoreAnswer::Refused(reason.because("no"));
        let closed = || container(ContainerState::Closed);
        for (answers, phase, reason) in [
            (vec![StoreAnswer::NoCluster], Phase::Failed, "ClusterNotFound"),
            (vec![refused(Reason::NoSuchContainer)], Phase::Failed, "ContainerNotFound"),
            (vec![container(ContainerState::Deleted)], Phase::Failed, "ContainerNotFound"),
            (vec![container(ContainerState::Open)], Phase::Pending, "ContainerClosing"),
            (vec![container(ContainerState::Closing)], Phase::Pending, "ContainerClosing"),
            (vec![refused(Reason::Unavailable)], Phase::Pending, "ClusterUnavailable"),
            (vec![closed(), refused(Reason::Unavailable)], Phase::Running, "ClusterUnavailable"),
            (vec![closed(), outcome(false, 1, 1)], Phase::Failed, "NotConverged"),
            (vec![closed(), outcome(true, 1, 2)], Phase::Complete, "Converged"),
        ] {
            let status = after(answers).status.unwrap();
            assert_eq!((status.phase, status.conditions[0].reason.as_str()), (phase, reason));
            assert_eq!(crate::runtime::conditions::is_true(&status.conditions, FAILED), phase == Phase::Failed);
            assert_eq!(crate::runtime::conditions::is_true(&status.conditions, COMPLETE), phase == Phase::Complete);
        }
    }

    #[test]
    fn the_checksum_before_survives_a_repair_that_ended_unseen() {
        let before = |last| after([container(ContainerState::Closed), last]).status.unwrap().replicas.remove(0);
        assert_eq!(before(outcome(true, 0xbb, 0xcc)).checksum_before.unwrap(), "bb");
        assert_eq!(before(outcome(true, 0xcc, 0xcc)).checksum_before.unwrap(), "aa");
    }

    #[test]
    fn only_a_finished_resource_expires() {
        let left = |task, second| time_to_live(&task, Timestamp::from_second(second).unwrap());
        assert_eq!(left(after([container(ContainerState::Closed)]), 100), None);
        assert_eq!(left(after([StoreAnswer::NoCluster]), 4), Some(Duration::from_secs(5)));
        assert_eq!(left(after([StoreAnswer::NoCluster]), 100), Some(Duration::ZERO));
    }
}
