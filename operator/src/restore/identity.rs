//! The first stage of a restore whose cluster has no identity Secret: it reads the backup, claims the datanodes'
//! volumes, and creates that Secret. The cluster's controller then starts the pods.

use k8s_openapi::ByteString;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::ListParams;
use serde::Deserialize;
use serde_json::{Value, json};

use super::hand_over::{self, Files};
use super::step::{Stop, fail, wait};
use super::{claims, command};
use crate::backup::record::{IDENTITY_FOLDER, RECORD_FILE, RECORD_FOLDER, Record};
use crate::backup::task_pod::{self, KEY_ENTRY, MOUNTS, task_metadata, task_name};
use crate::names::{Names, OPS_PORT};
use crate::resources::{OzoneCluster, OzoneRestore, OzoneRestoreStatus, Platform};
use crate::runtime::context::Context;
use crate::runtime::platform;
use crate::store::identity::{BOOTSTRAP, CERTIFICATE, Identity, PRIVATE_KEY};

/// The annotation of the identity Secret that has the uid of the OzoneRestore which created it.
pub const RESTORED_BY: &str = "ozone-rs.dev/restored-by";
const READING: &str = "ReadingBackup";
const UNPACKED: &str = "unpacked";
const HAND_OVER: &str = "hand-over";

/// What `ozone admin metadata verify` reports.
#[derive(Deserialize)]
struct Verified {
    name: String,
}

/// The name of the pod that reads the backup, and of the Secret with the key for its answer.
pub fn reader_name(restore: &OzoneRestore) -> String {
    task_name(&restore.spec.cluster, "read", restore)
}

pub async fn restore(
    context: &Context,
    restore: &OzoneRestore,
    cluster: Option<&OzoneCluster>,
    status: &mut OzoneRestoreStatus,
) -> Result<(), Stop> {
    let namespace = restore.namespace().unwrap_or_default();
    let mut files = read_backup(context, restore, cluster, status).await?;
    let record = files.get(RECORD_FOLDER).and_then(|folder| folder.get(RECORD_FILE));
    let record = record.and_then(|file| serde_json::from_slice::<Record>(&file.0).ok());
    let Some((record, entries)) = record.zip(files.remove(IDENTITY_FOLDER)) else {
        return Err(fail("NoIdentity", "The backup holds no identity Secret, as no OzoneBackup wrote it"));
    };
    if record.name != restore.spec.cluster {
        let message =
            format!("The backup is of the OzoneCluster {}, and its volumes work under no other name", record.name);
        return Err(fail("DifferentCluster", message));
    }
    let secret = identity_secret(restore, &record, entries);
    Identity::read(&secret).map_err(|error| fail("NoIdentity", format!("In the backup, {error}")))?;
    status.recorded_cluster = serde_yaml::to_string(&record.cluster).ok();
    // A cluster that has lost only its Secret knows its claims better than a backup does.
    let own = ListParams::default().labels(&Names { cluster: &record.name, namespace: &namespace }.selector());
    if context.api::<StatefulSet>(&namespace).list(&own).await?.items.is_empty() {
        claims::restore(context, restore, &record.claims).await?;
    }
    task_pod::create::<Secret>(context, &namespace, json!(secret)).await.map_err(Stop::Wait)
}

fn identity_secret(
    restore: &OzoneRestore,
    record: &Record,
    mut entries: std::collections::BTreeMap<String, ByteString>,
) -> Secret {
    let namespace = restore.namespace().unwrap_or_default();
    // Members with empty disks must wait for the backup, and not form a new, empty group.
    entries.insert(BOOTSTRAP.to_owned(), ByteString(b"false".into()));
    if record.namespace != namespace {
        // The certificate has the namespace in its names. The cluster's controller issues one that is missing.
        entries.retain(|key, _| ![CERTIFICATE, PRIVATE_KEY].contains(&key.as_str()));
    }
    let mut secret = Secret { data: Some(entries), ..Secret::default() };
    secret.metadata.name = Some(Names { cluster: &record.name, namespace: &namespace }.identity_secret());
    secret.labels_mut().clone_from(&record.identity_labels);
    secret.annotations_mut().clone_from(&record.identity_annotations);
    secret.annotations_mut().insert(RESTORED_BY.to_owned(), restore.uid().unwrap_or_default());
    secret
}

/// Has a pod check the whole backup, and fetches the attached files from it.
async fn read_backup(
    context: &Context,
    restore: &OzoneRestore,
    cluster: Option<&OzoneCluster>,
    status: &mut OzoneRestoreStatus,
) -> Result<Files, Stop> {
    let namespace = restore.namespace().unwrap_or_default();
    let name = reader_name(restore);
    let Some(secret) = context.api::<Secret>(&namespace).get_opt(&name).await? else {
        let key = ByteString(rand::random::<[u8; hand_over::KEY_BYTES]>().into());
        let secret = json!({"metadata": task_metadata(restore, &name), "data": {KEY_ENTRY: key}});
        task_pod::create::<Secret>(context, &namespace, secret).await.map_err(Stop::Wait)?;
        return Err(wait(READING, "Reading the backup"));
    };
    let manifest = reader_pod(restore, cluster, status, platform::detect(&context.client).await?)?;
    let (pod, Verified { name: backup }) =
        command::run(context, restore, manifest, (READING, "Reading the backup")).await?;
    status.backup = Some(backup);

    let pod_status = pod.status.clone().unwrap_or_default();
    if matches!(pod_status.phase.as_deref(), Some("Failed" | "Succeeded")) {
        task_pod::delete(context, &pod).await?;
    }
    let ip = pod_status.pod_ip.filter(|_| pod_status.phase.as_deref() == Some("Running"));
    let ip: std::net::IpAddr = ip.and_then(|ip| ip.parse().ok()).ok_or_else(|| wait(READING, "Reading the backup"))?;
    let key = secret.data.and_then(|mut data| data.remove(KEY_ENTRY)).unwrap_or_default();
    let files = hand_over::fetch((ip, OPS_PORT).into(), &key.0).await;
    files.map_err(|error| wait(READING, format!("Waiting for port {OPS_PORT} of the pod {name}: {error}")))
}

/// A pod whose first container unpacks the attached files into memory, and whose second hands them over.
fn reader_pod(
    restore: &OzoneRestore,
    cluster: Option<&OzoneCluster>,
    status: &OzoneRestoreStatus,
    platform: Platform,
) -> Result<Value, Stop> {
    let no_image = || {
        let message =
            format!("Apply the OzoneCluster {}, or name an ozone-rs image in spec.image", restore.spec.cluster);
        wait("NoCluster", message)
    };
    let image = restore.spec.image.as_deref().or(cluster.map(task_pod::image_of)).ok_or_else(no_image)?;
    let with_defaults = json!({"metadata": {"name": restore.spec.cluster}, "spec": {"image": image}});
    let place = cluster.cloned().or_else(|| serde_json::from_value(with_defaults).ok()).ok_or_else(no_image)?;

    let name = reader_name(restore);
    let mut pod = command::pod(restore, status, &place, image, "verify");
    // A cluster that has lost only its Secret still knows its id, and must not be given another.
    if let Some(id) = place.status.as_ref().and_then(|status| status.cluster_id.as_ref()) {
        pod.flag("cluster-id", id);
    }
    let unpacked = pod.mount(UNPACKED, json!({"emptyDir": {"medium": "Memory", "sizeLimit": "16Mi"}}));
    pod.flag("unpack", &unpacked);
    pod.mount_secret(HAND_OVER, &name);

    let mut manifest = pod.manifest(task_metadata(restore, &name), platform);
    manifest["spec"]["initContainers"] = manifest["spec"]["containers"].clone();
    let server = &mut manifest["spec"]["containers"][0];
    server["name"] = json!(HAND_OVER);
    server["command"] = json!(["ozone-operator", HAND_OVER, unpacked, format!("{MOUNTS}/{HAND_OVER}/{KEY_ENTRY}")]);
    server["env"] = json!([]);
    server["volumeMounts"] =
        [UNPACKED, HAND_OVER].map(|name| json!({"name": name, "mountPath": format!("{MOUNTS}/{name}")})).into();
    Ok(manifest)
}
