//! The second stage of a restore: it fills the Raft groups whose disks are empty, and then renews the gateways.

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ListParams;
use ozone_proto::{MemberStatus, Refusal};
use serde::Deserialize;

use super::command;
use super::step::{Stop, wait};
use crate::backup::task_pod::{self, task_metadata, task_name};
use crate::names::{COMBINED, Names, ROLE_LABEL, Role};
use crate::resources::{OzoneCluster, OzoneRestore, OzoneRestoreStatus, RestoredMetadata};
use crate::runtime::context::Context;
use crate::runtime::platform;
use crate::store;

const AWAITING_PODS: &str = "AwaitingPods";
const NAMES_SHOWN: usize = 20;

/// What `ozone admin metadata restore` reports.
#[derive(Deserialize)]
struct RestoreResult {
    name: String,
    restored_om: bool,
    written_after: Orphans,
    scm: Option<Recovery>,
}

#[derive(Deserialize)]
struct Orphans {
    bytes: i64,
}

#[derive(Deserialize)]
struct Recovery {
    not_heard_from: Vec<String>,
}

/// Whether a group has lost its metadata, or why that is not known yet. A silent member may be the one that has it.
fn is_empty(answers: &[(String, Result<MemberStatus, Refusal>)]) -> Result<bool, String> {
    let statuses = || answers.iter().filter_map(|(name, answer)| Some((name, answer.as_ref().ok()?)));
    if statuses().any(|(_, status)| status.leader) {
        return Ok(false);
    }
    if let Some((name, _)) = statuses().find(|(_, status)| status.initialized) {
        return Err(format!("{name} has metadata, and its group has no leader"));
    }
    answers
        .iter()
        .find(|(_, answer)| answer.is_err())
        .map_or(Ok(true), |(name, _)| Err(format!("{name} does not answer")))
}

/// Whether there is anything to restore.
async fn has_lost_metadata(context: &Context, names: Names<'_>) -> Result<bool, Stop> {
    let waiting = |why: String| wait(AWAITING_PODS, format!("Waiting for SCM and OM: {why}"));
    let store = store::fetch_and_connect(context, names).await?.map_err(|refusal| waiting(refusal.to_string()))?;
    let (scm, om) = tokio::join!(store.scm().members(), store.om().members());
    if [is_empty(&scm).map_err(waiting)?, is_empty(&om).map_err(waiting)?].contains(&true) {
        return Ok(true);
    }
    // An earlier restore may have stopped between SCM's backup and its recovery.
    Ok(!store.scm().overview().await.map_err(|refusal| waiting(refusal.to_string()))?.recovery_cause.is_empty())
}

/// Returns what was restored, or `None` if both groups have their metadata.
pub async fn restore(
    context: &Context,
    restore: &OzoneRestore,
    (cluster, cluster_id): (&OzoneCluster, &str),
    status: &mut OzoneRestoreStatus,
) -> Result<Option<RestoredMetadata>, Stop> {
    let names = cluster.names();
    let name = task_name(names.cluster, "restore", restore);
    let has_begun = context.api::<Pod>(names.namespace).get_metadata_opt(&name).await?.is_some();
    if !has_begun && !has_lost_metadata(context, names).await? {
        return Ok(None);
    }
    let mut pod = command::pod(restore, status, cluster, task_pod::image_of(cluster), "restore");
    pod.connect_to_store();
    pod.flag("cluster-id", cluster_id);
    let manifest = pod.manifest(task_metadata(restore, &name), platform::detect(&context.client).await?);
    let (_, result): (_, RestoreResult) =
        command::run(context, restore, manifest, ("Restoring", "Restoring the metadata")).await?;
    status.backup = Some(result.name);
    Ok(Some(RestoredMetadata {
        time: Time(Timestamp::from_second(Timestamp::now().as_second()).unwrap_or(Timestamp::MAX)),
        om: result.restored_om,
        scm: result.scm.is_some(),
        orphaned_bytes: result.written_after.bytes,
        not_heard_from: result.scm.into_iter().flat_map(|scm| scm.not_heard_from).take(NAMES_SHOWN).collect(),
    }))
}

/// Replaces the gateways from before `restored`, and returns once a new one is ready. The old ones hold block leases
/// and cached keys that the restored OM does not know.
pub async fn renew_gateways(context: &Context, names: Names<'_>, restored: &Time) -> Result<(), Stop> {
    let selector = format!("{},{ROLE_LABEL} in ({},{COMBINED})", names.selector(), Role::Gateway);
    let pods = context.api::<Pod>(names.namespace).list(&ListParams::default().labels(&selector)).await?.items;
    let is_ready = |pod: &&Pod| {
        let mut conditions = pod.status.iter().flat_map(|status| &status.conditions).flatten();
        pod.metadata.deletion_timestamp.is_none()
            && conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
    };
    let is_old = |pod: &&Pod| {
        pod.metadata.deletion_timestamp.is_none() && pod.creation_timestamp().is_some_and(|created| created < *restored)
    };
    let ready = pods.iter().filter(is_ready).count();
    // Combined pods hold the servers too, so they go one at a time, and only while all three are ready.
    let is_combined = pods.iter().any(|pod| pod.labels().get(ROLE_LABEL).is_some_and(|role| role == COMBINED));
    let at_once = if is_combined { usize::from(ready == 3) } else { usize::MAX };
    for pod in pods.iter().filter(is_old).take(at_once) {
        task_pod::delete(context, pod).await?;
    }
    let is_serving = ready > 0;
    let has_old_ones = pods.iter().any(|pod| is_old(&pod));
    match is_serving && !has_old_ones {
        true => Ok(()),
        false => Err(wait("RestartingGateways", "The metadata is back; waiting for a new gateway")),
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::Reason;

    use super::*;

    #[test]
    fn a_group_counts_as_empty_only_if_every_member_says_so() {
        // Each letter is a member: `e`mpty, `l`eading, `f`ollowing or `d`own.
        for (group, expected) in [
            ("eee", Some(true)),
            ("eed", None),
            ("eef", None),
            ("ddd", None),
            ("lfd", Some(false)),
            ("elf", Some(false)),
        ] {
            let answer = |state: char| match state {
                'd' => Err(Reason::Unavailable.because("down")),
                _ => Ok(MemberStatus { initialized: state != 'e', leader: state == 'l', ..MemberStatus::default() }),
            };
            let answers: Vec<_> = group.chars().map(|state| (state.to_string(), answer(state))).collect();
            assert_eq!(is_empty(&answers).ok(), expected, "{group}");
        }
    }
}
