//! The master key: what it keeps off the disks, its rotation, its loss, and how an upgraded cluster gets its first one.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_core::master_key::MasterKeys;
use ozone_e2e::{Load, LocalCluster, S3Client, content, ozone_binary, previous_binary, until};
use ozone_proto::{Caller, Role, Target};
use ozone_tables::Database;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{MIB, assert_refused};

const OMS: [&str; 3] = ["om-0", "om-1", "om-2"];
const SSE: &str = "x-amz-server-side-encryption";

fn key_file(cluster: &LocalCluster) -> PathBuf {
    cluster.dir().join("secrets/master-key")
}

/// Replaces the file in one step, as Kubernetes does.
fn put_keys(cluster: &LocalCluster, text: &str) {
    ozone_core::disk::write_atomically(&key_file(cluster), text.as_bytes()).unwrap();
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

async fn status(cluster: &LocalCluster) -> Value {
    cluster.ozone(&["admin", "encryption", "status"]).await
}

async fn await_status(cluster: &LocalCluster, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
    until(what, async || status(cluster).await, wanted).await
}

/// The name and the content of each file below `path`. A running node may delete one at any time.
fn files_under(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().flat_map(|entry| files_under(&entry.path())).collect(),
        // The room that a member keeps in reserve is large, and has only zeros.
        Err(_) if path.ends_with("ballast") => Vec::new(),
        Err(_) => Vec::from_iter(fs::read(path).ok().map(|bytes| (path.to_owned(), bytes))),
    }
}

fn holds(bytes: &[u8], wanted: &[u8]) -> bool {
    memchr::memmem::find(bytes, wanted).is_some()
}

/// The runs' keys that OM gives to a gateway for this action.
async fn data_keys(cluster: &LocalCluster, key: &str, action: &str) -> Vec<Vec<u8>> {
    let caller = Some(Caller { action: action.to_owned(), ..Caller::default() });
    let target = Target { caller, ..Target::new(ADMIN_USER, "kept", key) };
    let found = cluster.client(Role::Gateway).om().key(target).await.unwrap();
    found.content.unwrap().runs.into_iter().map(|run| run.key).collect()
}

#[tokio::test]
async fn no_folder_log_or_backup_of_a_new_cluster_holds_an_objects_bytes_or_any_key() {
    let mut cluster = LocalCluster::quick(1, "tracing.log-calls=true").await;
    let first = status(&cluster).await;
    assert_eq!(json!([first["default_encryption"], first["secret_keys_wrapped"]]), json!(["AES256", true]));
    let s3 = cluster.s3();
    let bodies = [content(1, 100), content(2, 5 * MIB), content(3, 1000)];
    s3.create_bucket("kept").await.unwrap();
    s3.put("kept", "small", bodies[0].clone()).await.unwrap();
    cluster.ozone(&["snapshot", "create", "kept", "early"]).await;
    cluster.ozone(&["admin", "encryption", "rotate", "--wait"]).await;
    s3.upload_parts("kept", "parts", &bodies[1..]).await.unwrap().send().await.unwrap();
    s3.request(Method::PUT, "kept", "copy").copy_of("kept", "parts").send_copy().await.unwrap();
    let created = cluster.ozone(&["user", "create", "team"]).await;
    let rotated = cluster.ozone(&["user", "rotate", "team"]).await;
    let sts =
        s3.request(Method::POST, "", "").service("sts").header("content-type", "application/x-www-form-urlencoded");
    let session = sts.body("Action=AssumeRole&Version=2011-06-15").sign_body().send().await.unwrap();
    let [id, secret, token] = ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|it| session.first(it).unwrap());
    assert_eq!(
        S3Client::new(cluster.endpoint(), &id, &secret).with_token(token).get("kept", "small").await.unwrap(),
        bodies[0]
    );
    cluster.s3_as(&rotated, 0).create_bucket("theirs").await.unwrap();

    let mut hidden: Vec<(String, Vec<u8>)> = vec![("a session's secret key".to_owned(), secret.into())];
    for keys in [&cluster.summary(), &created, &rotated] {
        hidden.push((format!("the secret key of {}", keys["access_key"]), text(&keys["secret_key"]).into()));
    }
    hidden.extend(bodies.iter().map(|body| ("an object's bytes".to_owned(), body[..32].to_vec())));
    let mut raw: Vec<_> =
        MasterKeys::read(&key_file(&cluster)).unwrap().iter().map(|it| it.secret().to_vec()).collect();
    for key in ["small", "parts", "copy"] {
        raw.extend(data_keys(&cluster, key, "s3:GetObject").await);
    }
    assert_eq!(Vec::from_iter(raw.iter().map(Vec::len)), [32; 7]);
    hidden.extend(raw.into_iter().flat_map(|key| [hex::encode(&key).into(), key]).map(|key| ("a key".to_owned(), key)));
    assert_eq!(data_keys(&cluster, "small", "s3:GetObjectTagging").await, [[0u8; 0]]);

    let backup = cluster.scratch().join("backup");
    cluster.ozone(&["admin", "metadata", "backup", backup.to_str().unwrap()]).await;
    let folders = cluster.names().into_iter().chain(["logs".to_owned()]).map(|name| cluster.dir().join(name));
    let places: Vec<_> = folders.chain([backup]).collect();
    let search = || {
        let files: Vec<_> = places.iter().flat_map(|place| files_under(place)).collect();
        // The search does find what is stored in the clear beside the secrets.
        assert!(files.iter().any(|(path, bytes)| path.starts_with(&places[1]) && holds(bytes, id.as_bytes())));
        for ((path, bytes), (what, wanted)) in files.iter().flat_map(|file| hidden.iter().map(move |it| (file, it))) {
            assert!(!holds(bytes, wanted), "{} holds {what}", path.display());
        }
    };
    search();
    // A node writes its tables when it stops.
    cluster.stop(Signal::TERM);
    search();
}

async fn empty_every_om(cluster: &LocalCluster) {
    for om in OMS {
        cluster.kill(om).await;
        cluster.empty_folder(om);
    }
    tokio::join!(cluster.start_node(OMS[0]), cluster.start_node(OMS[1]), cluster.start_node(OMS[2]));
}

#[tokio::test]
async fn a_rotation_waits_for_every_om_fails_no_request_and_leaves_the_old_key_only_to_old_backups() {
    let mut cluster = LocalCluster::start(&["--datanodes", "1", "--set", "om.delete-after=1h"]).await;
    let s3 = cluster.s3();
    s3.create_bucket("kept").await.unwrap();
    s3.put("kept", "key", content(0, 1000)).await.unwrap();
    cluster.ozone(&["snapshot", "create", "kept", "early"]).await;
    s3.put("kept", "key", content(1, 1000)).await.unwrap();
    let verify = async |s3: &S3Client| {
        assert_eq!(s3.get("kept", ".snapshot/early/key").await.unwrap(), content(0, 1000));
        assert_eq!(s3.get("kept", "key").await.unwrap(), content(1, 1000));
    };
    let old_id = status(&cluster).await["key_id"].clone();
    let old_key = fs::read_to_string(key_file(&cluster)).unwrap();
    let backup = cluster.scratch().join("backup").to_str().unwrap().to_owned();
    assert_eq!(cluster.ozone(&["admin", "metadata", "backup", &backup]).await["master_key_id"], old_id);

    let absent = cluster.followers("om").await.remove(0);
    cluster.save_node_folder(&absent).await;
    let load = Load::start(s3.clone()).await;
    cluster.kill(&absent).await;
    let next_id = cluster.ozone(&["admin", "encryption", "rotate"]).await["key_id"].clone();
    let names_it = |status: &Value| status["waiting_for"].as_str().is_some_and(|why| why.contains(&absent));
    let waiting = await_status(&cluster, "the rotation waits", names_it).await;
    assert_eq!([&waiting["key_id"], &waiting["next_key_id"]], [&old_id, &next_id]);
    cluster.start_node(&absent).await;
    // Another leader finishes the rotation, unless this one just has.
    let leader = cluster.leader("om").await;
    cluster.kill(&leader).await;
    cluster.start_node(&leader).await;
    await_status(&cluster, "the next key is in use", |status| status["key_id"] == next_id).await;
    load.advance().await;
    let rotate = async || cluster.ozone(&["admin", "encryption", "rotate", "--wait"]).await;
    let rotations = tokio::join!(rotate(), rotate());
    let keys = MasterKeys::read(&key_file(&cluster)).unwrap();
    assert!([rotations.0, rotations.1].iter().all(|rotation| keys.find(text(&rotation["key_id"])).is_some()));
    let last_id = json!(keys.last().unwrap().id());
    assert_eq!(status(&cluster).await["key_id"], last_id);
    assert_eq!(fs::metadata(key_file(&cluster)).unwrap().permissions().mode() & 0o777, 0o600);
    load.advance().await;
    let outcome = load.finish_without_failure().await;

    // A member whose own copy of the keyring is under a key that was deleted can still catch up.
    let last_key = keys.to_text().lines().last().unwrap().to_owned() + "\n";
    put_keys(&cluster, &last_key);
    cluster.kill(&absent).await;
    cluster.restore_node_folder(&absent);
    cluster.start_node(&absent).await;
    cluster.wait_until_healthy().await;

    // An old key at the end of the file does not undo the rotation.
    put_keys(&cluster, &format!("{last_key}{old_key}"));
    let is_refused = |status: &Value| status["waiting_for"].as_str().is_some_and(|why| why.contains("was replaced"));
    assert_eq!(await_status(&cluster, "the old key is turned down", is_refused).await["key_id"], last_id);

    // An empty member learns only from the others that its key is wrong.
    cluster.kill(&absent).await;
    cluster.empty_folder(&absent);
    put_keys(&cluster, &old_key);
    cluster.try_ozone(&["local", "start", &absent]).await;
    until("the member stops", async || cluster.node(&absent), |node| node["pid"].is_null()).await;
    assert!(cluster.log(&absent).lines().last().unwrap().contains(&format!("needs the master key {}", text(&last_id))));

    put_keys(&cluster, &last_key);
    cluster.start_node(&absent).await;
    cluster.wait_until_healthy().await;
    cluster.stop(Signal::TERM);
    cluster.resume(&[]);
    verify(&cluster.s3()).await;
    outcome.verify(&cluster.s3()).await;

    empty_every_om(&cluster).await;
    let restore = async || cluster.try_ozone(&["admin", "metadata", "restore", &backup]).await;
    assert_refused(&restore().await, 1, &format!("needs the master key {}", text(&old_id)));
    put_keys(&cluster, &format!("{old_key}{last_key}"));
    let restored = restore().await;
    assert!(restored.status.success(), "{restored:?}");
    await_status(&cluster, "the restored keyring is under the last key", |status| status["key_id"] == last_id).await;
    verify(&cluster.s3()).await;
}

async fn try_to_resume(cluster: &LocalCluster) -> Output {
    let mut command = Command::new(ozone_binary());
    command.args(["local", "up", "--dir"]).arg(cluster.dir()).kill_on_drop(true);
    tokio::time::timeout(std::time::Duration::from_secs(120), command.output()).await.expect("it started").unwrap()
}

#[tokio::test]
async fn a_wrong_or_missing_master_key_is_named_and_is_replaced_only_when_the_admin_says_so() {
    let mut cluster = LocalCluster::quick(1, "").await;
    cluster.s3().create_bucket("kept").await.unwrap();
    cluster.s3().put("kept", "key", content(0, 1000)).await.unwrap();
    let right_id = text(&status(&cluster).await["key_id"]).to_owned();
    let right = fs::read_to_string(key_file(&cluster)).unwrap();
    let other = MasterKeys::generate();
    let other_id = other.last().unwrap().id();

    cluster.stop(Signal::TERM);
    fs::remove_file(key_file(&cluster)).unwrap();
    assert_refused(&try_to_resume(&cluster).await, 1, "secrets/master-key is missing");
    assert!(!key_file(&cluster).exists());
    let needs_it = format!("needs the master key {right_id}");
    for (keys, words) in [("", "holds no master key"), (&right[1..], "line 1 is not"), (&other.to_text(), &needs_it)] {
        put_keys(&cluster, keys);
        assert_refused(&try_to_resume(&cluster).await, 1, words);
        assert_eq!(fs::read_to_string(key_file(&cluster)).unwrap(), keys);
    }
    put_keys(&cluster, &right);
    cluster.resume(&[]);

    // A running OM goes on serving when its file is replaced, and does not take the stranger's key for a rotation.
    let is_missing = async || cluster.metric("om-0", "ozone_om_master_key_missing").await;
    assert_eq!(is_missing().await, 0);
    put_keys(&cluster, &other.to_text());
    until("the loss is reported", is_missing, |missing| *missing == 1).await;
    let has_noticed = |status: &Value| status["waiting_for"].as_str().is_some_and(|why| why.contains("has lost"));
    let lost = await_status(&cluster, "the leader has looked", has_noticed).await;
    assert_eq!(json!([lost["key_id"], lost["members"][0]["has_key"]]), json!([right_id, false]));
    assert_eq!(cluster.s3().get("kept", "key").await.unwrap(), content(0, 1000));
    let lacks_it = format!("lacks the master key {right_id}");
    assert_refused(&cluster.try_ozone(&["admin", "encryption", "rotate"]).await, 1, &lacks_it);
    let [backups, backup_key, secrets] =
        [cluster.scratch().to_owned(), cluster.scratch().join("key"), cluster.dir().join("secrets")];
    fs::write(&backup_key, "correct horse battery staple").unwrap();
    let [backups, backup_key, secrets] = [&backups, &backup_key, &secrets].map(|path| path.to_str().unwrap());
    let back_up = ["admin", "metadata", "backup", "--to", backups, "--key-file", backup_key, "--attach", secrets];
    assert_refused(&cluster.try_ozone(&back_up).await, 1, &lacks_it);

    let replace = ["admin", "encryption", "replace-lost-key"];
    assert_refused(&cluster.try_ozone(&[&replace[..], &[&right_id]].concat()).await, 1, "not the id of the last");
    assert_eq!(cluster.ozone(&[&replace[..], &[other_id]].concat()).await["key_id"], other_id);
    until("the alarm is over", is_missing, |missing| *missing == 0).await;
    cluster.kill("om-0").await;
    cluster.start_node("om-0").await;
    assert_eq!(cluster.s3().get("kept", "key").await.unwrap(), content(0, 1000));
}

/// Whether a row of a stopped OM has these bytes.
fn has_row_with(cluster: &LocalCluster, wanted: &str) -> bool {
    let mut is_found = false;
    Database::read_all(&cluster.state_dir("om-0"), |table, _, value| {
        // A stored reply is forgotten within ten minutes.
        is_found |= table != "replies" && holds(value, wanted.as_bytes());
    })
    .unwrap();
    is_found
}

#[tokio::test]
async fn an_upgraded_cluster_runs_without_a_master_key_and_wraps_its_secret_keys_once_it_has_one() {
    let arguments = ["--metadata-nodes", "1", "--datanodes", "1", "--gateways", "2"];
    let cluster = LocalCluster::start_with_binary(&previous_binary(), &arguments).await;
    let team = cluster.ozone(&["user", "create", "team"]).await;
    let s3 = cluster.s3_as(&team, 0);
    s3.create_bucket("kept").await.unwrap();
    s3.put("kept", "old", content(0, 1000)).await.unwrap();
    assert_eq!(status(&cluster).await["key_id"], json!(null));
    let environment = fs::read_to_string(format!("/proc/{}/environ", cluster.pid("om-0").as_raw_nonzero())).unwrap();
    let restart = async |node: &str, binary: PathBuf| {
        cluster.ozone(&["local", "stop", node]).await;
        cluster.ozone(&["local", "start", node, "--binary", binary.to_str().unwrap()]).await;
    };

    // The key is made at once, and is not used while the old software may come back.
    restart("om-0", ozone_binary()).await;
    let first_id = json!(MasterKeys::read(&key_file(&cluster)).unwrap().last().unwrap().id());
    assert_refused(&cluster.try_ozone(&["admin", "encryption", "rotate"]).await, 1, "`encryption` needs version 102");
    let late = cluster.ozone(&["user", "create", "late"]).await;
    restart("om-0", previous_binary()).await;
    cluster.s3_as(&late, 0).create_bucket("late").await.unwrap();

    for node in ["scm-0", "dn-0", "om-0", "s3g-0"] {
        restart(node, ozone_binary()).await;
    }
    cluster.ozone(&["local", "stop", "om-0"]).await;
    let by_hand = |flags: &[&str]| {
        let mut command = Command::new(ozone_binary());
        command.args(["om", "--name", "om-0", "--dir"]).arg(cluster.dir().join("om-0")).args(flags);
        command.env_clear().envs(environment.split('\0').filter_map(|pair| pair.split_once('=')));
        command.stdout(Stdio::null()).kill_on_drop(true);
        command
    };
    let insisting = by_hand(&["--set", "om.default-encryption=AES256"]).output().await.unwrap();
    assert_refused(&insisting, 1, "needs a master key");
    let mut keyless = by_hand(&[]).stderr(Stdio::null()).spawn().unwrap();
    cluster.wait_until_healthy().await;
    cluster.ozone(&["admin", "upgrade", "finalize", "--wait"]).await;
    let put_encrypted =
        async || s3.request(Method::PUT, "kept", "new").header(SSE, "AES256").body("secret").send().await;
    let refused = put_encrypted().await.unwrap_err();
    assert!(refused.status == 400 && refused.message.contains("--master-key-file"), "{refused}");
    s3.put("kept", "plain", content(1, 1000)).await.unwrap();
    keyless.kill().await.unwrap();
    assert!(has_row_with(&cluster, text(&team["secret_key"])));

    cluster.start_node("om-0").await;
    put_encrypted().await.unwrap();
    let wrapped =
        await_status(&cluster, "the secrets are wrapped", |status| status["secret_keys_wrapped"] == true).await;
    assert_eq!([&wrapped["key_id"], &wrapped["default_encryption"]], [&first_id, &json!("none")]);
    // The second gateway is of the old version, and has not seen this user's key before.
    let old_gateway = cluster.s3_as(&team, 1);
    assert_eq!(old_gateway.get("kept", "old").await.unwrap(), content(0, 1000));
    assert!(old_gateway.get("kept", "new").await.unwrap_err().message.contains("upgrade the gateway"));
    s3.put("kept", "still-plain", content(2, 1000)).await.unwrap();
    assert_eq!(old_gateway.get("kept", "still-plain").await.unwrap(), content(2, 1000));

    cluster.ozone(&["local", "stop", "om-0"]).await;
    for keys in [&team, &late, &cluster.summary()] {
        assert!(!has_row_with(&cluster, text(&keys["secret_key"])), "{}", keys["name"]);
    }
    assert_refused(&by_hand(&[]).output().await.unwrap(), 1, "this OM was given no --master-key-file");
}
