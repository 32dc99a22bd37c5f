//! The OzoneBackup controller. It starts a pod for each backup, and keeps its own state in the status.

pub mod record;
mod status;
pub mod task_pod;
pub mod task_state;
mod timing;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{ListParams, PartialObjectMeta, Patch, PatchParams};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::{Controller, watcher};
use serde_json::{Value, json};

use self::record::{RECORD_FILE, RECORD_FOLDER, Record};
use self::status::Attempt;
use self::task_pod::{OWNER_LABEL, TaskPod, task_metadata, task_name};
use self::task_state::{TaskState, task_state};
use self::timing::{Timing, later};
use crate::names::MANAGER;
use crate::resources::{OzoneBackup, OzoneBackupStatus, OzoneCluster, Platform, READY};
use crate::runtime::conditions::{self, Cause};
use crate::runtime::context::{Context, PassError, Scope, api_message};
use crate::runtime::platform;
use crate::store::identity::Identity;

const CONCURRENT_PASSES: u16 = 8;
/// How often a backup that is due checks whether it can start.
const POLL: Duration = Duration::from_secs(5);
/// The longest time between passes. A pass notices a timeout, a late backup and a hold that has ended.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// The pod's annotations with the start of its attempt, and the generation of the spec that it runs with.
const STARTED: &str = "ozone-rs.dev/started";
const GENERATION: &str = "ozone-rs.dev/generation";

pub async fn run(context: Arc<Context>, scope: Scope) {
    let passes = Controller::new(scope.metadata_api::<OzoneBackup>(&context), watcher::Config::default())
        .with_config(controller::Config::default().concurrency(CONCURRENT_PASSES))
        .owns(scope.metadata_api::<Pod>(&context), watcher::Config::default().labels(OWNER_LABEL))
        .run(|backup, context| async move { pass(&backup, &context).await }, Context::retry, context.clone());
    context.drive(passes).await;
}

async fn pass(backup: &PartialObjectMeta<OzoneBackup>, context: &Context) -> Result<Action, PassError> {
    let Some(backup) = context.fetch(backup, READY).await? else { return Ok(Action::await_change()) };
    let previous = backup.status.clone().unwrap_or_default();
    let mut status = previous.clone();
    // A status holds whole seconds.
    let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or(Timestamp::MAX);
    let timing = Timing::new(&backup.spec, now);
    let pod = task_pod::pods_of(context, &backup).await.map_err(PassError::Observe)?.into_iter().next();

    let mut obstacle = timing.as_ref().err().cloned();
    let mut hindrance = None;
    if let Some(attempt) = current_attempt(&backup, &status, pod.as_ref(), timing.as_ref().ok(), now) {
        if let TaskState::UnderWay(why) = &attempt.state {
            hindrance.clone_from(why);
        }
        status::record(&mut status, attempt, now);
    } else if timing.as_ref().is_ok_and(|timing| timing.next_start(&backup, &status).is_some_and(|time| time <= now)) {
        obstacle = start(context, &backup, now).await.map_err(PassError::Observe)?.err();
        status.running_since = obstacle.is_none().then_some(Time(now));
    }
    status::conclude(&backup, &mut status, timing.as_ref().ok(), (obstacle, hindrance), now);
    report(context, &backup, &previous, &status).await?;
    // The pod goes only once the status has its outcome.
    if let Some(pod) = pod.filter(|_| status.running_since.is_none()) {
        task_pod::delete(context, &pod).await.map_err(PassError::Expire)?;
    }
    let until_next = status.next_time.map(|next| now.duration_until(next.0).try_into().unwrap_or(POLL));
    Ok(Action::requeue(until_next.unwrap_or(LONGEST_SLEEP).clamp(Duration::from_secs(1), LONGEST_SLEEP)))
}

/// The attempt that has a pod, or that had one when the status was last written.
fn current_attempt(
    backup: &OzoneBackup,
    status: &OzoneBackupStatus,
    pod: Option<&Pod>,
    timing: Option<&Timing>,
    now: Timestamp,
) -> Option<Attempt> {
    let Some(pod) = pod else {
        let state = TaskState::Failed("its pod was deleted".to_owned());
        let generation = backup.metadata.generation.unwrap_or_default();
        return status.running_since.as_ref().map(|started| Attempt { started: started.0, generation, state });
    };
    let started = pod.annotations().get(STARTED).and_then(|text| text.parse().ok()).unwrap_or(Timestamp::UNIX_EPOCH);
    let generation = pod.annotations().get(GENERATION).and_then(|text| text.parse().ok()).unwrap_or_default();
    let state = match task_state(pod) {
        TaskState::UnderWay(why) if timing.is_some_and(|timing| now > later(started, timing.timeout)) => {
            let why = why.map(|why| format!("; its pod never started: {why}")).unwrap_or_default();
            TaskState::Failed(format!("it took longer than spec.timeout, {}{why}", backup.spec.timeout))
        }
        state => state,
    };
    Some(Attempt { started, generation, state })
}

/// The time in a backup's name, and in that of its hold.
fn stamp(started: Timestamp) -> String {
    started.strftime("%Y%m%d-%H%M%S-000").to_string()
}

/// Starts a backup. The outer error comes from reading the API server. The inner one says why it cannot start.
async fn start(context: &Context, backup: &OzoneBackup, now: Timestamp) -> kube::Result<Result<(), Cause>> {
    let namespace = backup.namespace().unwrap_or_default();
    let spec = &backup.spec;
    let Some(cluster) = context.api::<OzoneCluster>(&namespace).get_opt(&spec.cluster).await? else {
        return Ok(Err(Cause::new(
            "NoCluster",
            format!("There is no OzoneCluster {} in this namespace", spec.cluster),
        )));
    };
    let identity = context.api::<Secret>(&namespace).get_opt(&cluster.names().identity_secret()).await?;
    let Some(identity) = identity.filter(|secret| Identity::read(secret).is_ok_and(|identity| !identity.bootstrap))
    else {
        return Ok(Err(Cause::new("ClusterNotReady", "The cluster has not been Ready yet, or has lost its identity")));
    };
    if let Some(cause) = task_pod::missing_secret(context, &namespace, &spec.location, &spec.key_secret_name).await? {
        return Ok(Err(cause));
    }
    let of_cluster = ListParams::default().labels(&cluster.names().selector());
    let claims = context.api::<PersistentVolumeClaim>(&namespace).list(&of_cluster).await?;

    // The record can be too large for a pod's spec, so the pod mounts it from a Secret.
    let name = task_name(&spec.cluster, "backup", backup);
    let record = ByteString(json!(Record::new(&cluster, &identity, &claims.items)).to_string().into());
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": task_metadata(backup, &name), "data": {RECORD_FILE: record}});
    context.writes.inc();
    let params = PatchParams::apply(MANAGER).force();
    if let Err(error) = context.api::<Secret>(&namespace).patch(&name, &params, &Patch::Apply(secret)).await {
        return Ok(Err(Cause::new("ApplyFailed", format!("Cannot write the Secret {name}: {}", api_message(error)))));
    }
    let pod = pod_manifest(backup, &cluster, &name, platform::detect(&context.client).await?, now);
    Ok(task_pod::create::<Pod>(context, &namespace, pod).await)
}

fn pod_manifest(
    backup: &OzoneBackup,
    cluster: &OzoneCluster,
    record_secret: &str,
    platform: Platform,
    now: Timestamp,
) -> Value {
    let spec = &backup.spec;
    let mut pod = TaskPod::new(cluster, task_pod::image_of(cluster), "backup");
    pod.use_location("to", &spec.location, &spec.key_secret_name);
    for folder in [pod.connect_to_store(), pod.mount_secret(RECORD_FOLDER, record_secret)] {
        pod.flag("attach", folder);
    }
    pod.flag("series", backup.name_any());
    pod.flag("stamp", stamp(now));
    pod.flag("hold", &spec.hold_deletions_for);
    if spec.schedule.is_some() {
        pod.flag("keep", spec.keep);
    }
    let mut metadata = task_metadata(backup, &format!("{record_secret}-{}", now.as_second()));
    let generation = backup.metadata.generation.unwrap_or_default();
    metadata["annotations"] = json!({STARTED: now.to_string(), GENERATION: generation.to_string()});
    pod.manifest(metadata, platform)
}

async fn report(
    context: &Context,
    backup: &OzoneBackup,
    previous: &OzoneBackupStatus,
    status: &OzoneBackupStatus,
) -> Result<(), PassError> {
    if status == previous {
        return Ok(());
    }
    context.write_status(backup, status).await?;
    for condition in conditions::transitions(&previous.conditions, &status.conditions) {
        if let Some(is_alarming) = status::is_alarming(condition) {
            let type_ = if is_alarming { EventType::Warning } else { EventType::Normal };
            context.publish_event(backup, type_, &condition.reason, &condition.message).await;
        }
    }
    Ok(())
}
