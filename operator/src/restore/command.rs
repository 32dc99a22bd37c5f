//! Runs the commands of a restore, each in a pod.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::step::{Stop, fail, wait};
use crate::backup::task_pod::{self, TaskPod};
use crate::backup::task_state::{TaskState, task_state};
use crate::resources::{OzoneCluster, OzoneRestore, OzoneRestoreStatus};
use crate::runtime::context::Context;

/// A pod that runs `verb` on the restore's backup. Once one has been read, a newer one cannot take its place.
pub fn pod<'a>(
    restore: &OzoneRestore,
    status: &OzoneRestoreStatus,
    cluster: &'a OzoneCluster,
    image: &'a str,
    verb: &str,
) -> TaskPod<'a> {
    let mut pod = TaskPod::new(cluster, image, verb);
    pod.use_location("from", &restore.spec.location, &restore.spec.key_secret_name);
    if let Some(backup) = status.backup.as_ref().or(restore.spec.backup.as_ref()) {
        pod.flag("backup", backup);
    }
    pod
}

/// Creates the pod unless it exists, and returns it with its command's result. Until there is one, the restore waits
/// with this reason and message.
pub async fn run<T: DeserializeOwned>(
    context: &Context,
    restore: &OzoneRestore,
    manifest: Value,
    (reason, doing): (&'static str, &str),
) -> Result<(Pod, T), Stop> {
    let namespace = restore.namespace().unwrap_or_default();
    let name = manifest["metadata"]["name"].as_str().unwrap_or_default();
    let Some(pod) = context.api::<Pod>(&namespace).get_opt(name).await? else {
        let spec = &restore.spec;
        let missing = task_pod::missing_secret(context, &namespace, &spec.location, &spec.key_secret_name).await?;
        missing.map_or(Ok(()), |cause| Err(Stop::Wait(cause)))?;
        task_pod::create::<Pod>(context, &namespace, manifest).await.map_err(Stop::Wait)?;
        return Err(wait(reason, doing));
    };
    match task_state(&pod) {
        TaskState::Succeeded(result) => Ok((pod, result)),
        // A pod that is being deleted, as by a drain, is made again.
        _ if pod.metadata.deletion_timestamp.is_some() => {
            Err(wait(reason, format!("Waiting for the pod {name} to go")))
        }
        TaskState::UnderWay(None) => Err(wait(reason, doing)),
        TaskState::UnderWay(Some(why)) => Err(wait(reason, format!("The pod {name} has not started: {why}"))),
        TaskState::Failed(why) => Err(fail("RestoreFailed", format!("{doing} failed: {why}"))),
    }
}
