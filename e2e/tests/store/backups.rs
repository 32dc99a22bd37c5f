//! Backups of the metadata, plain and encrypted: restoring, pruning, and holding back deletions.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Output, Stdio};

use http::Method;
use ozone_e2e::{AtRest, LocalCluster, content, eventually, ozone_binary, previous_binary, until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{MIB, assert_refused};

const OMS: [&str; 3] = ["om-0", "om-1", "om-2"];

async fn live_blocks(cluster: &LocalCluster) -> u64 {
    let most = |container: &Value| {
        container["replicas"].as_array().unwrap().iter().filter_map(|it| it["blocks"].as_u64()).max()
    };
    cluster.containers().await.iter().filter_map(most).sum()
}

#[tokio::test]
async fn a_restore_after_emptying_every_om_serves_the_backup_and_keeps_what_came_later_until_asked() {
    let settings = "datanode.heartbeat-interval=100ms,om.delete-after=1s,om.lease-duration=4s";
    let cluster = LocalCluster::start(&["--set", settings]).await;
    let s3 = cluster.s3_as(&cluster.ozone(&["user", "create", "team"]).await, 0);
    let object = |number: u64| content(number, if number == 7 { 3 * MIB } else { 1000 });
    s3.create_bucket("kept").await.unwrap();
    s3.put("kept", "0", content(99, 10)).await.unwrap();
    cluster.ozone(&["snapshot", "create", "kept", "early"]).await;
    for number in 0..50 {
        s3.put("kept", &number.to_string(), object(number)).await.unwrap();
    }
    let file = cluster.scratch().join("backup");
    let metadata = async |verb| cluster.try_ozone(&["--json", "admin", "metadata", verb, file.to_str().unwrap()]).await;
    assert!(metadata("backup").await.status.success());
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o077, 0);
    for number in 0..5 {
        s3.put("kept", &format!("later-{number}"), object(number)).await.unwrap();
    }
    assert_refused(&metadata("restore").await, 1, "om-0 has metadata");

    cluster.save_node_folder("om-2").await;
    for om in OMS {
        cluster.kill(om).await;
        cluster.empty_folder(om);
    }
    // An emptied OM never becomes ready, so each start waits until it times out. Start them concurrently to save time.
    tokio::join!(cluster.start_node(OMS[0]), cluster.start_node(OMS[1]), cluster.start_node(OMS[2]));
    let whole = fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.windows(4).position(|window| window == b"team").unwrap()] ^= 1;
    for (bytes, words) in
        [(&b"hello"[..], "not a metadata backup"), (&whole[..whole.len() / 2], "cannot use"), (&flipped, "damaged")]
    {
        fs::write(&file, bytes).unwrap();
        assert_refused(&metadata("restore").await, 1, words);
    }
    fs::write(&file, whole).unwrap();
    let restored = metadata("restore").await;
    assert!(restored.status.success(), "{restored:?}");
    let later = &serde_json::from_slice::<Value>(&restored.stdout).unwrap()["written_after"];
    assert_eq!([&later["blocks"], &later["bytes"]], [5, 5 * AtRest::Encrypted.stored_len(1000)]);

    // An OM whose disk is from before the restore, and has the later keys, must adopt the restored state.
    cluster.kill("om-2").await;
    cluster.restore_node_folder("om-2");
    cluster.start_node("om-2").await;
    cluster.make_om_leader("om-2").await;
    let verify = async || {
        assert_eq!(s3.list("kept").await.unwrap().len(), 50);
        for number in 0..50 {
            assert!(s3.get("kept", &number.to_string()).await.unwrap() == object(number));
        }
        assert_eq!(s3.get("kept", ".snapshot/early/0").await.unwrap(), content(99, 10));
    };
    verify().await;

    // By the time that this new block is freed, the leases in the backup would have expired. That must not free the
    // blocks that were written after the backup.
    eventually("a write succeeds", async || s3.put("kept", "new", object(1)).await).await;
    until("the block is counted", async || live_blocks(&cluster).await, |blocks| *blocks >= 57).await;
    until("the leases' time is over", async || cluster.ozone(&["admin", "metadata", "orphans"]).await, {
        let started = std::time::Instant::now();
        move |orphans: &Value| {
            assert_eq!(orphans["blocks"], json!(5));
            started.elapsed().as_secs() > 4
        }
    })
    .await;
    s3.delete("kept", "new").await.unwrap();
    until("only the deleted key's block is freed", async || live_blocks(&cluster).await, |blocks| *blocks == 56).await;
    cluster.ozone(&["admin", "metadata", "orphans", "--delete"]).await;
    until("the orphans are freed", async || live_blocks(&cluster).await, |blocks| *blocks == 51).await;
    verify().await;
}

/// Runs `ozone admin metadata` in a cluster's scratch folder, which has the files `key` and `wrong` and the folder
/// `backups`.
struct Admin<'a> {
    cluster: &'a LocalCluster,
    s3_keys: [String; 2],
}

impl<'a> Admin<'a> {
    fn new(cluster: &'a LocalCluster, vault: Option<&LocalCluster>) -> Self {
        fs::write(cluster.scratch().join("key"), "correct horse battery staple\n").unwrap();
        fs::write(cluster.scratch().join("wrong"), "this is not the right key").unwrap();
        fs::create_dir_all(cluster.scratch().join("backups")).unwrap();
        let summary = vault.unwrap_or(cluster).summary();
        Self { cluster, s3_keys: ["access_key", "secret_key"].map(|key| summary[key].as_str().unwrap().to_owned()) }
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(ozone_binary());
        command.env_clear().envs(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].into_iter().zip(&self.s3_keys));
        // These two must work when the cluster is gone.
        if !words.starts_with("list") && !words.starts_with("verify") {
            command.args(["--cluster", "cluster"]);
        }
        command.args(["--json", "admin", "metadata"]).args(words.split_whitespace());
        command.current_dir(self.cluster.scratch()).kill_on_drop(true);
        command
    }

    async fn attempt(&self, words: &str) -> Output {
        self.command(words).output().await.unwrap()
    }

    async fn run(&self, words: &str) -> Value {
        let output = self.attempt(words).await;
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{words}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        serde_json::from_slice(&output.stdout).unwrap()
    }

    async fn names(&self, words: &str) -> Vec<Value> {
        self.run(words).await.as_array().unwrap().iter().map(|entry| entry["name"].clone()).collect()
    }
}

#[tokio::test]
async fn an_encrypted_backup_in_another_store_restores_om_and_scm_with_the_objects_that_were_deleted_since() {
    let vault = LocalCluster::start(&["--tls", "--metadata-nodes", "1", "--datanodes", "1"]).await;
    vault.s3().create_bucket("vault").await.unwrap();
    let cluster = LocalCluster::quick(3, "").await;
    let admin = Admin::new(&cluster, Some(&vault));
    let s3 = cluster.s3();
    s3.create_bucket("kept").await.unwrap();
    for number in 0..10 {
        s3.put("kept", &number.to_string(), content(number, 100_000)).await.unwrap();
    }
    // This makes the backup larger than one part of an upload, and than one range of a download.
    cluster.add_metadata("kept", 0..400, 32 << 10).await;
    let url = format!("{}/vault/of/demo", vault.endpoint().replace("http:", "https:"));
    let location = format!("{url} --ca-file {}", vault.dir().join("secrets/ca.crt").display());
    let back_up = format!("backup --to {location} --key-file key --hold 1h --keep 1 --attach cluster/secrets");

    let first = admin.run(&back_up).await;
    // This stands for the upload of a backup that was killed.
    let unfinished = format!("of/demo/{}.backup", first["name"].as_str().unwrap());
    let _unsent_completion = vault.s3().upload_parts("vault", &unfinished, &[content(0, 10)]).await.unwrap();
    let backup = admin.run(&back_up).await;
    assert!(backup["bytes"].as_u64().unwrap() > 8 << 20, "{backup}");
    assert_eq!(backup["holds_master_key"], true);
    assert_eq!(admin.names(&format!("list {location}")).await, [backup["name"].clone()]);
    let uploads = vault.s3().request(Method::GET, "vault", "").query("uploads", "").send().await.unwrap();
    assert_eq!(uploads.all("UploadId"), [""; 0]);
    let stored = vault.s3().get("vault", &vault.s3().list("vault").await.unwrap()[0]).await.unwrap();
    assert!(!stored.windows(7).any(|window| window == b"padding"));

    assert_refused(&admin.attempt(&format!("list {url}")).await, 1, "certificate");
    assert_refused(&admin.attempt(&back_up.replace("/vault/", "/absent/")).await, 1, "404 NoSuchBucket");
    assert_refused(&Admin::new(&cluster, None).attempt(&back_up).await, 1, "403 InvalidAccessKeyId");
    assert_eq!(admin.names("holds").await, [backup["hold"].clone()]);

    for number in 0..10 {
        s3.delete("kept", &number.to_string()).await.unwrap();
    }
    let held = async || cluster.metric("om-0", "ozone_om_held_bytes").await;
    until("only the hold keeps the data", held, |bytes| *bytes == 10 * AtRest::Encrypted.stored_len(100_000) as u64)
        .await;
    for node in ["scm-0", "om-0", "s3g-0"] {
        cluster.kill(node).await;
    }
    ["scm-0", "om-0"].into_iter().for_each(|node| cluster.empty_folder(node));
    admin.run(&format!("verify --from {location} --key-file key --unpack unpacked")).await;
    for file in ["secrets/token-key", "secrets/master-key"] {
        let read = |folder: &str| fs::read(cluster.scratch().join(folder).join(file)).unwrap();
        assert_eq!(read("unpacked"), read("cluster"));
    }
    tokio::join!(cluster.start_node("scm-0"), cluster.start_node("om-0"));

    // The last byte comes long after SCM's archive, which must not be restored by then.
    let mut flipped = stored.to_vec();
    *flipped.last_mut().unwrap() ^= 1;
    for (bytes, flags, words) in [
        (&stored[..stored.len() - 1], "--key-file key", "cannot use the backup copy: it is cut short"),
        (&flipped, "--key-file key", "has been changed"),
        (&stored, "--key-file wrong", "encrypted with another key"),
        (&stored, "", "give its key with --key-file"),
        (&stored, "--key-file key --cluster-id other", "not `other`"),
    ] {
        fs::write(cluster.scratch().join("copy"), bytes).unwrap();
        assert_refused(&admin.attempt(&format!("restore copy {flags}")).await, 1, words);
    }
    assert!(cluster.client(ozone_proto::Role::Admin).has_lost_state(ozone_proto::Role::Scm).await);

    let restored = admin.attempt(&format!("restore --from {location} --key-file key")).await;
    assert!(restored.status.success(), "{restored:?}");
    cluster.start_node("s3g-0").await;
    let s3 = cluster.s3();
    for number in 0..10 {
        assert!(s3.get("kept", &number.to_string()).await.unwrap() == content(number, 100_000));
    }
    assert_eq!(s3.list("kept").await.unwrap().len(), 410);
}

fn files_in(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[tokio::test]
async fn a_series_prunes_only_its_own_backups_and_holds_and_a_stopped_backup_leaves_nothing() {
    let cluster = LocalCluster::quick(1, "metadata.transfer-rate=1MiB").await;
    let admin = Admin::new(&cluster, None);
    let folder = cluster.scratch().join("backups");
    let foreign = ["nightly_00000000_20200101-000000-000.backup", "notes.txt"];
    foreign.iter().for_each(|file| fs::write(folder.join(file), "not ours").unwrap());
    cluster.s3().create_bucket("kept").await.unwrap();
    cluster.s3().put("kept", "key", content(0, 1000)).await.unwrap();
    let back_up = |series: &str| format!("backup --to backups --key-file key --hold 1h --keep 2 --series {series}");
    let mut backups = Vec::new();
    for series in ["weekly", "nightly", "nightly", "nightly"] {
        backups.push(admin.run(&back_up(series)).await);
    }
    assert_eq!([&backups[3]["kept"], &backups[3]["pruned"]], [2, 1]);
    let kept = [&backups[2], &backups[3], &backups[0]];
    let [second, third, weekly] = kept.map(|backup| format!("{}.backup", backup["name"].as_str().unwrap()));
    let files = [foreign[0], &second, &third, foreign[1], &weekly];
    let holds = kept.map(|backup| backup["hold"].clone());
    assert_eq!(files_in(&folder), files);
    assert_eq!(admin.names("holds").await, holds);
    assert_refused(&admin.attempt("verify --from backups --key-file key").await, 1, "backups of 2 clusters");

    // At the transfer rate, this backup would take over ten seconds.
    cluster.add_metadata("kept", 0..400, 32 << 10).await;
    let slow = admin.command(&back_up("nightly")).stderr(Stdio::piped()).spawn().unwrap();
    until("it has its hold", async || admin.names("holds").await, |names| names.len() == 4).await;
    kill_process(Pid::from_raw(slow.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    assert_refused(&slow.wait_with_output().await.unwrap(), 1, "stopped by a signal");
    assert_eq!(files_in(&folder), files);
    assert_eq!(admin.names("holds").await, holds);

    cluster.s3().delete("kept", "key").await.unwrap();
    until("the data is held", async || cluster.metric("om-0", "ozone_om_held_bytes").await, |bytes| *bytes > 0).await;
    assert_eq!(live_blocks(&cluster).await, 1);
    for hold in &holds {
        admin.run(&format!("release {}", hold.as_str().unwrap())).await;
    }
    until("the data is freed", async || live_blocks(&cluster).await, |blocks| *blocks == 0).await;

    fs::write(cluster.scratch().join("short"), "too short").unwrap();
    for (words, code, complaint) in [
        ("release other", 1, "no hold \"other\""),
        ("backup --to backups", 2, "--key-file"),
        ("backup file --key-file key", 2, "cannot be used with"),
        ("backup --to backups --key-file short", 1, "16 to 4,096 characters"),
        ("backup --to absent --key-file key", 1, "neither a folder nor"),
        ("backup --to backups --key-file key --attach absent", 1, "cannot attach absent"),
        ("backup --to backups --key-file key --hold 400d", 1, "at most 366 days"),
        ("list s3://bucket", 2, "https://HOST/BUCKET/PREFIX"),
        ("verify file", 2, "--key-file"),
    ] {
        assert_refused(&admin.attempt(words).await, code, complaint);
    }
    assert_eq!(files_in(&folder), files);
}

#[tokio::test]
async fn a_cluster_of_the_previous_version_is_backed_up_without_a_hold_and_its_own_backup_restores() {
    let cluster = LocalCluster::quick_with_binary(&previous_binary(), 1, "").await;
    let admin = Admin::new(&cluster, None);
    cluster.s3().create_bucket("kept").await.unwrap();
    cluster.s3().put("kept", "key", content(0, 1000)).await.unwrap();
    let back_up = "backup --to backups --key-file key --hold 1h --keep 1";
    admin.attempt(back_up).await;
    let backup: Value = serde_json::from_slice(&admin.attempt(back_up).await.stdout).unwrap();
    assert!(backup["hold_refusal"].as_str().unwrap().contains("version 102"), "{backup}");
    assert_eq!(json!([backup["held_until"], backup["holds_scm"], backup["pruned"]]), json!([null, false, 1]));
    let file = cluster.scratch().join("old");
    let written = cluster.try_with(&previous_binary(), &["admin", "metadata", "backup", file.to_str().unwrap()]).await;
    assert!(written.status.success(), "{written:?}");

    for source in ["old", "--from backups --key-file key"] {
        cluster.kill("om-0").await;
        cluster.empty_folder("om-0");
        cluster.start_node("om-0").await;
        assert!(admin.attempt(&format!("restore {source}")).await.status.success());
        assert_eq!(cluster.s3().get("kept", "key").await.unwrap(), content(0, 1000));
    }
}
