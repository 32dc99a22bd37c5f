//! `ozone debug missing-keys` names exactly the keys that cannot be read, and says so when it cannot tell.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::process::{Output, Stdio};

use futures::future::join_all;
use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::{AtRest, LocalCluster, content, ozone_binary, until};
use ozone_proto::Role;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use crate::console::client::Console;
use crate::{DATANODES, MIB, assert_refused};

const BUCKET: &str = "scanned";
const NO_AUTO_RECONCILE: &str = "scm.auto-reconcile=false";
const NOTHING: [&str; 0] = [];

async fn cluster_with_bucket(datanodes: u8, settings: &str) -> LocalCluster {
    let cluster = LocalCluster::quick(datanodes, settings).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster
}

/// Writes the keys one after another, closes their container, and returns its id. The replicas end up equal.
async fn container_with(cluster: &LocalCluster, keys: &[&str]) -> String {
    for key in keys {
        cluster.s3().put(BUCKET, key, content(1, 1000)).await.unwrap();
    }
    let id = cluster.container_of(BUCKET, keys[0]).await;
    cluster.container_job("close", &id).await;
    id
}

fn cut_data(cluster: &LocalCluster, node: &str, id: &str, left: impl Fn(u64) -> u64) {
    let file = File::options().write(true).open(cluster.replica_dir(node, id).join("data")).unwrap();
    file.set_len(left(file.metadata().unwrap().len())).unwrap();
}

fn start_scan(cluster: &LocalCluster, flags: &[&str]) -> Child {
    let mut command = Command::new(ozone_binary());
    command.arg("--cluster").arg(cluster.dir()).args(["debug", "missing-keys"]).args(flags);
    command.current_dir(cluster.scratch()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command.spawn().unwrap()
}

async fn scan(cluster: &LocalCluster, flags: &[&str]) -> Output {
    start_scan(cluster, flags).wait_with_output().await.unwrap()
}

/// Turns each JSON line into the values of these fields, joined by spaces, and sorts the results.
fn rows(lines: &[u8], fields: &[&str]) -> Vec<String> {
    let row = |line| {
        let row: Value = serde_json::from_str(line).unwrap();
        fields.iter().map(|field| row[field].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    let mut rows: Vec<_> = std::str::from_utf8(lines).unwrap().lines().map(row).collect();
    rows.sort();
    rows
}

#[track_caller]
fn assert_reports(output: &Output, code: i32, expected: &[&str]) {
    assert_eq!(rows(&output.stdout, &["key", "verdict", "cause"]), expected, "{output:?}");
    assert_refused(output, code, "Checked ");
}

/// Checks that the scan reports `expected`, and that a fresh gateway fails to read exactly those keys.
async fn assert_missing(cluster: &LocalCluster, expected: &[&str]) {
    let output = scan(cluster, &["--json"]).await;
    assert_reports(&output, if expected.is_empty() { 0 } else { 3 }, expected);
    cluster.kill("s3g-0").await;
    cluster.start_node("s3g-0").await;
    let s3 = cluster.s3();
    let keys = ozone_e2e::eventually("the gateway is back", async || s3.list(BUCKET).await).await;
    let reads = join_all(keys.iter().map(|key| s3.get(BUCKET, key))).await;
    let unreadable = keys.into_iter().zip(reads).filter_map(|(key, read)| read.is_err().then_some(key));
    assert_eq!(unreadable.collect::<Vec<_>>(), rows(&output.stdout, &["key"]));
}

/// Writes `key` as a multipart object whose parts are copies of these ranges of `source`.
async fn copy_ranges(cluster: &LocalCluster, source: &str, key: &str, ranges: &[Range<usize>]) {
    let s3 = cluster.s3();
    let upload = s3.request(Method::POST, BUCKET, key).query("uploads", "").send().await.unwrap();
    let on_upload = |method| s3.request(method, BUCKET, key).query("uploadId", upload.first("UploadId").unwrap());
    let mut parts = String::new();
    for (number, range) in (1..).zip(ranges) {
        let copy = on_upload(Method::PUT)
            .query("partNumber", number)
            .header("x-amz-copy-source", format!("{BUCKET}/{source}"))
            .header("x-amz-copy-source-range", format!("bytes={}-{}", range.start, range.end - 1));
        let etag = copy.send().await.unwrap().first("ETag").unwrap();
        parts += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
    }
    let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    on_upload(Method::POST).body(document).send().await.unwrap();
}

async fn restore(cluster: &LocalCluster, node: &str) {
    cluster.kill(node).await;
    cluster.restore_node_folder(node);
    cluster.start_node(node).await;
}

/// Deletes the key, waits until `has_effect` holds for its container, and then restores OM to before the delete.
async fn resurrect(cluster: &LocalCluster, key: &str, has_effect: impl Fn(&Value) -> bool) {
    let id = cluster.container_of(BUCKET, key).await;
    cluster.save_node_folder("om-0").await;
    cluster.s3().delete(BUCKET, key).await.unwrap();
    until("the block is deleted", async || cluster.container(&id).await, has_effect).await;
    restore(cluster, "om-0").await;
}

/// Recovers SCM while OM runs on the saved copy of its folder, and then puts OM's current folder back. As a result, SCM
/// does not learn of the containers that OM started to use after the copy was saved.
async fn recover_scm_with_the_image_of_om(cluster: &LocalCluster) {
    let folder = cluster.dir().join("om-0");
    let aside = cluster.scratch().join("present-om");
    cluster.kill("om-0").await;
    fs::rename(&folder, &aside).unwrap();
    fs::create_dir(&folder).unwrap();
    cluster.restore_node_folder("om-0");
    cluster.start_node("om-0").await;
    cluster.ozone(&["admin", "scm", "recover", "--wait"]).await;
    cluster.kill("om-0").await;
    cluster.empty_folder("om-0");
    fs::rename(&aside, &folder).unwrap();
    cluster.start_node("om-0").await;
}

#[tokio::test]
async fn the_missing_keys_are_those_whose_get_fails_for_each_cause_and_their_mixes() {
    let cluster = cluster_with_bucket(3, "").await;
    let s3 = cluster.s3();
    let upload = s3.request(Method::POST, BUCKET, "parts").query("uploads", "").send().await.unwrap();
    let on_upload = |method| s3.request(method, BUCKET, "parts").query("uploadId", upload.first("UploadId").unwrap());
    let put_part = async |number, size| {
        let part = on_upload(Method::PUT).query("partNumber", number).body(content(number, size)).send().await.unwrap();
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", part.header("etag").unwrap())
    };
    s3.put(BUCKET, "empty", content(0, 0)).await.unwrap();
    let first_part = put_part(1, 5 * MIB).await;
    container_with(&cluster, &["beside-record", "record"]).await;
    container_with(&cluster, &["deleted"]).await;
    let cut = container_with(&cluster, &["beside-data", "data"]).await;
    cluster.settle_all().await;
    assert_missing(&cluster, &NOTHING).await;

    let mut expected = vec!["record missing block_record_missing"];
    let has_two_blocks = |replica: &Value| replica["blocks"] == 2;
    resurrect(&cluster, "record", |seen| seen["replicas"].as_array().unwrap().iter().all(has_two_blocks)).await;
    assert_missing(&cluster, &expected).await;

    resurrect(&cluster, "deleted", |seen| seen["state"] == "DELETED").await;
    expected.insert(0, "deleted missing container_deleted");
    assert_missing(&cluster, &expected).await;

    DATANODES.iter().for_each(|node| cut_data(&cluster, node, &cut, |length| length - 1));
    expected.insert(0, "data missing block_data_missing");
    assert_missing(&cluster, &expected).await;

    // Only the last block of `parts` is in the container that SCM and the datanodes forget.
    for node in DATANODES.into_iter().chain(["scm-0", "om-0"]) {
        cluster.save_node_folder(node).await;
    }
    let parts = format!("<CompleteMultipartUpload>{first_part}{}</CompleteMultipartUpload>", put_part(2, 100).await);
    on_upload(Method::POST).body(parts).send().await.unwrap();
    s3.put(BUCKET, "unknown", content(1, 1000)).await.unwrap();
    assert_missing(&cluster, &expected).await;
    cluster.kill("scm-0").await;
    for node in DATANODES {
        cluster.kill(node).await;
        cluster.restore_node_folder(node);
    }
    cluster.restore_node_folder("scm-0");
    for node in ["scm-0"].into_iter().chain(DATANODES) {
        cluster.start_node(node).await;
    }
    let is_noticed = |status: &Value| status["problems"].to_string().contains("out of date");
    until("SCM knows that it is out of date", async || cluster.status().await, is_noticed).await;
    let before_recovery = scan(&cluster, &["--json", "--patience=1s"]).await;
    assert_eq!(rows(&before_recovery.stdout, &["verdict", "cause"]), ["unknown safe_mode"; 7]);

    recover_scm_with_the_image_of_om(&cluster).await;
    expected.extend(["parts missing container_unknown", "unknown missing container_unknown"]);
    expected.sort();
    assert_missing(&cluster, &expected).await;
}

#[tokio::test]
async fn a_container_is_lost_with_its_last_replica_whether_emptied_or_dead() {
    let cluster = cluster_with_bucket(3, "scm.dead-after=5s").await;
    let id = container_with(&cluster, &["key"]).await;
    cluster.settled(&id).await;
    let dead = async |nodes: usize| {
        let count = |seen: &Value| seen["dead_nodes"].as_array().unwrap().len() == nodes;
        until("SCM has written them off", async || cluster.container(&id).await, count).await
    };
    cluster.kill("dn-0").await;
    dead(1).await;
    assert_missing(&cluster, &NOTHING).await;
    assert_reports(&scan(&cluster, &["--json", "--partial"]).await, 0, &["key degraded replica_missing"]);

    cluster.kill("dn-1").await;
    cluster.kill("dn-2").await;
    dead(3).await;
    cluster.empty_folder("dn-2");
    cluster.start_node("dn-2").await;
    assert_missing(&cluster, &["key missing container_lost"]).await;
    cluster.start_node("dn-0").await;
    assert_missing(&cluster, &NOTHING).await;
}

#[tokio::test]
async fn a_key_is_readable_while_each_chunk_is_on_some_replica() {
    let cluster = cluster_with_bucket(3, NO_AUTO_RECONCILE).await;
    let body = content(7, AtRest::Encrypted.body_len(3 * MIB));
    cluster.s3().put(BUCKET, "key", body).await.unwrap();
    let id = cluster.container_of(BUCKET, "key").await;
    let has_all = |seen: &Value| seen["replicas"].as_array().unwrap().iter().all(|replica| replica["bytes"] == 3 * MIB);
    until("the third copy has landed", async || cluster.container(&id).await, has_all).await;
    assert_reports(&scan(&cluster, &["--json", "--partial"]).await, 0, &NOTHING);
    cluster.settle_all().await;

    let stored = cluster.stored_form(BUCKET, "key").await;
    let damage = async |chunks: &[(&str, usize)]| {
        chunks.iter().for_each(|(node, chunk)| cluster.flip_bit(node, &id, &stored[chunk * MIB..]));
        cluster.container_job("scan", &id).await;
    };
    damage(&[("dn-0", 0), ("dn-0", 1), ("dn-1", 1), ("dn-1", 2), ("dn-2", 2), ("dn-2", 0)]).await;
    assert_missing(&cluster, &NOTHING).await;
    assert_reports(&scan(&cluster, &["--json", "--partial"]).await, 0, &["key degraded block_data_missing"]);
    damage(&[("dn-2", 1)]).await;
    assert_missing(&cluster, &["key missing block_data_missing"]).await;
}

#[tokio::test]
async fn every_key_that_uses_a_lost_chunk_is_named_once_also_in_the_console() {
    for at_rest in [AtRest::Encrypted, AtRest::Plain] {
        lose_a_shared_chunk(at_rest).await;
    }
}

async fn lose_a_shared_chunk(at_rest: AtRest) {
    let cluster = cluster_with_bucket(1, &format!("{NO_AUTO_RECONCILE},{}", at_rest.setting())).await;
    let s3 = cluster.s3();
    let chunk = at_rest.body_len(MIB);
    s3.put(BUCKET, "source", content(1, 7 * chunk)).await.unwrap();
    let copy_to = async |bucket| {
        let copy = s3.request(Method::PUT, bucket, "copy").header("x-amz-copy-source", format!("{BUCKET}/source"));
        copy.send().await.unwrap();
    };
    copy_to(BUCKET).await;
    // Only the last of the block's seven chunks will be lost.
    copy_ranges(&cluster, "source", "spared", &[0..6 * chunk, chunk..6 * chunk]).await;
    copy_ranges(&cluster, "source", "second-slice", &[0..5 * MIB, chunk..6 * chunk + 1]).await;
    copy_ranges(&cluster, "source", "twice", &[0..7 * chunk, 0..7 * chunk]).await;
    let id = cluster.container_of(BUCKET, "source").await;
    cluster.container_job("close", &id).await;
    assert_missing(&cluster, &NOTHING).await;

    cluster.flip_bit("dn-0", &id, &cluster.stored_form(BUCKET, "source").await[6 * MIB..]);
    cluster.container_job("scan", &id).await;
    let lost = ["copy", "second-slice", "source", "twice"].map(|key| format!("{key} missing block_data_missing"));
    assert_missing(&cluster, &lost.each_ref().map(String::as_str)).await;

    s3.create_bucket("other").await.unwrap();
    copy_to("other").await;
    let console = Console::of(&cluster);
    let scan_anew = async || {
        console.ask("POST", "/api/v1/scan").await;
        console.json("/scan").await
    };
    until("the console has the report", scan_anew, |scan| scan["last"]["missing"] == 5).await;
    let report = console.ask("GET", "/api/v1/scan/report.jsonl").await;
    assert_eq!(
        rows(&report.body, &["bucket", "key"]),
        ["other copy", "scanned copy", "scanned second-slice", "scanned source", "scanned twice"]
    );
    assert_eq!(
        console.paged(&format!("/containers/{id}/keys"), "keys", "key").await,
        json!(["copy", "copy", "second-slice", "source", "spared", "twice"])
    );
}

#[tokio::test]
async fn a_version_that_only_snapshots_hold_is_reported_once_under_the_newest() {
    let cluster = cluster_with_bucket(1, "").await;
    let s3 = cluster.s3();
    let id = container_with(&cluster, &["current", "deleted", "overwritten"]).await;
    cluster.ozone(&["snapshot", "create", BUCKET, "old"]).await;
    s3.delete(BUCKET, "deleted").await.unwrap();
    cluster.ozone(&["snapshot", "create", BUCKET, "new"]).await;
    s3.put(BUCKET, "overwritten", content(2, 10)).await.unwrap();
    assert_missing(&cluster, &NOTHING).await;

    cut_data(&cluster, "dn-0", &id, |_| 0);
    let assert_lost = async |keys: [&str; 3]| {
        let output = scan(&cluster, &["--json"]).await;
        assert_eq!(rows(&output.stdout, &["key", "verdict"]), keys.map(|key| format!("{key} missing")));
        for key in keys {
            assert_eq!(cluster.s3().get(BUCKET, key).await.unwrap_err().status, 500, "{key}");
        }
    };
    assert_lost([".snapshot/new/overwritten", ".snapshot/old/deleted", "current"]).await;
    assert!(cluster.try_ozone(&["snapshot", "delete", BUCKET, "new"]).await.status.success());
    assert_lost([".snapshot/old/deleted", ".snapshot/old/overwritten", "current"]).await;
}

#[tokio::test]
async fn each_lost_version_is_named_by_its_id_in_every_form_of_the_report() {
    let cluster = cluster_with_bucket(1, NO_AUTO_RECONCILE).await;
    let s3 = cluster.s3();
    s3.put(BUCKET, "key", content(1, 1000)).await.unwrap();
    s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    let mut ids = Vec::new();
    for key in ["current", "deleted", "key", "key"] {
        ids.push(s3.put_version(BUCKET, key, content(1, 1000)).await.unwrap());
    }
    let id = cluster.container_of(BUCKET, "key").await;
    cluster.container_job("close", &id).await;
    s3.delete(BUCKET, "deleted").await.unwrap();
    s3.put(BUCKET, "key", content(2, 10)).await.unwrap();
    assert_refused(&scan(&cluster, &[]).await, 0, "Checked 6 keys");
    cut_data(&cluster, "dn-0", &id, |_| 0);

    let lost = [("current", &*ids[0]), ("deleted", &ids[1]), ("key", &ids[2]), ("key", &ids[3]), ("key", "null")];
    let output = scan(&cluster, &["--json"]).await;
    assert_eq!(rows(&output.stdout, &["key", "version_id"]), lost.map(|(key, id)| format!("{key} {id}")));
    let console = Console::of(&cluster);
    let scan_anew = async || {
        console.ask("POST", "/api/v1/scan").await;
        console.json("/scan").await
    };
    until("the console has the report", scan_anew, |scan| scan["last"]["missing"] == 5).await;
    let table = String::from_utf8(scan(&cluster, &[]).await.stdout).unwrap();
    let csv = String::from_utf8(scan(&cluster, &["--format=csv"]).await.stdout).unwrap();
    let pages = [console.ask("GET", "/scan").await, console.ask("GET", &format!("/containers/{id}/keys")).await];
    for (key, version) in lost {
        assert_eq!(s3.get_version(BUCKET, key, version).await.unwrap_err().status, 500);
        let is_noncurrent = key != "current";
        let state = if is_noncurrent { "noncurrent" } else { "current" };
        assert!(table.contains(&format!("scanned/{key} ({state} version {version})\n")), "{table}");
        assert!(csv.contains(&format!(",{version},{is_noncurrent}\n")), "{csv}");
        let words = format!("{state} version <code>{version}<");
        assert!(pages.iter().all(|page| page.text().to_lowercase().contains(&words)), "{words}");
    }
    // Pages of two rows end between two versions of one key.
    let paged = console.paged(&format!("/containers/{id}/keys"), "keys", "version_id").await;
    let mut paged: Vec<_> = paged.as_array().unwrap().iter().map(|id| id.as_str().unwrap()).collect();
    paged.sort_unstable();
    assert_eq!(paged, lost.map(|(_, id)| id));
}

#[tokio::test]
async fn a_timeout_and_safe_mode_give_unknown_and_never_missing_or_fine() {
    let cluster = cluster_with_bucket(3, "scm.stale-after=5m").await;
    let id = container_with(&cluster, &["whole", "last-copy"]).await;
    cluster.settled(&id).await;
    DATANODES[1..].iter().for_each(|node| cut_data(&cluster, node, &id, |length| length - 1));
    cluster.signal("dn-0", Signal::STOP);
    let (plain, partial) = tokio::join!(
        scan(&cluster, &["--json", "--patience=0s"]),
        scan(&cluster, &["--json", "--patience=0s", "--partial"])
    );
    assert_reports(&plain, 1, &["last-copy unknown datanode_unreachable"]);
    assert_reports(&partial, 1, &["last-copy unknown datanode_unreachable", "whole unknown datanode_unreachable"]);

    // The new SCM knows nothing of the replica on dn-0.
    cluster.kill("scm-0").await;
    assert_refused(&scan(&cluster, &["--patience=0s"]).await, 1, "the list is incomplete: no SCM leader answers");
    cluster.start_node("scm-0").await;
    cluster.leader("scm").await;
    let in_safe_mode = scan(&cluster, &["--json", "--patience=1s"]).await;
    assert_reports(&in_safe_mode, 1, &["last-copy unknown safe_mode", "whole unknown safe_mode"]);
    cluster.signal("dn-0", Signal::CONT);
    assert_reports(&scan(&cluster, &["--json", "--patience=2m"]).await, 0, &NOTHING);
}

#[tokio::test]
async fn a_scan_waits_for_a_restarting_datanode_and_leaves_out_the_keys_that_changed_meanwhile() {
    let cluster = cluster_with_bucket(1, "").await;
    let id = container_with(&cluster, &["whole", "lost", "deleted", "overwritten"]).await;
    let address = cluster.node("dn-0")["address"].as_str().unwrap().to_owned();
    cluster.kill("dn-0").await;
    cut_data(&cluster, "dn-0", &id, |length| length / 3);

    // The scan calls the datanode only after it has listed the keys, so wait for a connection to the datanode's port.
    let port = tokio::net::TcpListener::bind(address).await.unwrap();
    let running = start_scan(&cluster, &["--json", "--patience=2m"]);
    drop((tokio::time::timeout(std::time::Duration::from_secs(120), port.accept()).await.unwrap(), port));
    cluster.s3().delete(BUCKET, "deleted").await.unwrap();
    cluster.s3().put(BUCKET, "overwritten", content(0, 0)).await.unwrap();
    cluster.start_node("dn-0").await;
    let output = running.wait_with_output().await.unwrap();
    assert_reports(&output, 3, &["lost missing block_data_missing"]);
    assert_refused(&output, 3, "Checked 4 keys in 1 bucket: 1 missing, 0 unknown.");
}

#[tokio::test]
async fn scans_under_heavy_overwrites_and_deletes_report_nothing() {
    const KEYS: u64 = 64;
    let cluster = cluster_with_bucket(3, "").await;
    let s3 = cluster.s3();
    let change = async |number: u64| match (number % KEYS).to_string() {
        key if number % 7 == 3 => s3.delete(BUCKET, &key).await.unwrap(),
        key => s3.put(BUCKET, &key, content(number, 2000)).await.unwrap(),
    };
    stream::iter(0..KEYS).for_each_concurrent(8, &change).await;
    let scans = async {
        for _ in 0..2 {
            // At these low rates, the listed blocks are already deleted by the time that the scan looks for them.
            let flags = [&["--json", "--rate=12"][..], &["--json", "--rate=16", "--partial"]];
            let hurried = async {
                for _ in 0..10 {
                    assert_reports(&scan(&cluster, &["--json", "--partial"]).await, 0, &NOTHING);
                }
            };
            let (outputs, ()) = tokio::join!(join_all(flags.map(|flags| scan(&cluster, flags))), hurried);
            outputs.iter().for_each(|output| assert_reports(output, 0, &NOTHING));
            // Close the open containers, so that emptied containers are deleted during the scans too.
            for container in cluster.containers().await.iter().filter(|container| container["state"] == "OPEN") {
                cluster.ozone(&["admin", "container", "close", &container["id"].to_string()]).await;
            }
        }
    };
    stream::iter(KEYS..1_000_000).take_until(scans).for_each_concurrent(8, &change).await;
}

#[tokio::test]
async fn a_killed_scan_resumes_with_no_row_lost_or_doubled() {
    let cluster = cluster_with_bucket(1, "").await;
    let s3 = cluster.s3();
    let mut expected = BTreeSet::new();
    for (bucket, keys) in [("first", 3), (BUCKET, 3100), ("later", 2100), ("zero", 0), ("zzz", 5)] {
        if bucket != BUCKET {
            s3.create_bucket(bucket).await.unwrap();
        }
        let put = async |key: u64| s3.put(bucket, &key.to_string(), content(key, 10)).await.unwrap();
        stream::iter(0..keys).for_each_concurrent(32, put).await;
        expected.extend((0..keys).map(|key| format!("{bucket} {key}")));
    }
    for container in cluster.containers().await {
        cluster.container_job("close", &container["id"].to_string()).await;
        cut_data(&cluster, "dn-0", &container["id"].to_string(), |_| 0);
    }
    let expected = Vec::from_iter(expected);

    let checkpoint = cluster.scratch().join("saved");
    let report = cluster.scratch().join("report");
    for (destination, rows_file) in [("--output=report", report.clone()), ("--json", checkpoint.with_extension("rows"))]
    {
        let flags = [destination, "--checkpoint=saved"];
        let mut first = start_scan(&cluster, &[&flags[..], &["--rate=800", "--parallel=4"]].concat());
        let saved_keys = async || {
            let saved: Value = serde_json::from_slice(&fs::read(&checkpoint).ok()?).unwrap();
            saved["content"]["progress"]["position"]["totals"]["keys"].as_u64()
        };
        until("it is in the middle of a bucket", saved_keys, |keys| *keys > Some(1008)).await;
        first.start_kill().unwrap();
        assert_eq!(first.wait_with_output().await.unwrap().stdout, b"");
        // Append a partial copy of the rows. This simulates a scan killed between writing rows and its next checkpoint.
        let torn = fs::read(&rows_file).unwrap();
        File::options().append(true).open(&rows_file).unwrap().write_all(&torn[..1000]).unwrap();

        let other = scan(&cluster, &[&flags[..], &["--partial"]].concat()).await;
        assert_refused(&other, 1, "saved is from another scan: it ran without --partial");
        for start in ["Resuming after", "Checked"] {
            let output = scan(&cluster, &[&flags[..], &["--parallel=1"]].concat()).await;
            assert!(output.stderr.starts_with(start.as_bytes()), "{output:?}");
            assert_refused(&output, 3, "Checked 5208 keys in 5 buckets: 5208 missing");
            let lines = if rows_file == report { fs::read(&report).unwrap() } else { output.stdout };
            assert!(rows(&lines, &["bucket", "key"]) == expected);
        }
        fs::write(&checkpoint, &fs::read(&checkpoint).unwrap()[..50]).unwrap();
        assert_refused(&scan(&cluster, &flags).await, 1, "saved is damaged");
        fs::remove_file(&checkpoint).unwrap();
    }
}

#[tokio::test]
async fn a_report_keeps_keys_as_text_and_a_mistyped_command_leaves_it_alone() {
    let cluster = cluster_with_bucket(1, NO_AUTO_RECONCILE).await;
    cluster.s3().create_bucket("other").await.unwrap();
    let id = container_with(&cluster, &["<script>", "=1+1", "a,\"b\"\n\u{1b}[2J"]).await;
    cut_data(&cluster, "dn-0", &id, |_| 0);

    assert_refused(&scan(&cluster, &["--output=report.CSV"]).await, 3, "3 keys cannot be read");
    let csv = || fs::read_to_string(cluster.scratch().join("report.CSV")).unwrap();
    let starts: Vec<_> = csv()
        .split(",missing,block_data_missing,1000,")
        .map(|row| row.split_once('\n').unwrap().1.to_owned())
        .collect();
    assert_eq!(starts, ["scanned,<script>", "scanned,'=1+1", "scanned,\"a,\"\"b\"\"\n\u{1b}[2J\"", ""]);
    let table = String::from_utf8(scan(&cluster, &[]).await.stdout).unwrap();
    assert!(table.starts_with("VERDICT") && table.ends_with("  scanned/a,\"b\"\\n\\u{1b}[2J\n"), "{table}");

    assert_reports(&scan(&cluster, &["--json", "--bucket=other", "--bucket=other"]).await, 0, &NOTHING);
    let mistyped = scan(&cluster, &["--bucket=other", "--bucket=typo", "--output=report.CSV"]).await;
    assert_refused(&mistyped, 1, "there is no bucket \"typo\"");
    assert!(csv().contains("<script>"));
    assert_refused(&scan(&cluster, &["--output=same", "--checkpoint=./same"]).await, 2, "must be different files");
    assert_refused(&scan(&cluster, &["--output=no/such/folder"]).await, 1, "cannot write no/such/folder");
}

#[tokio::test]
async fn the_keys_of_a_container_are_listed_in_pages_across_buckets() {
    let cluster = cluster_with_bucket(1, "").await;
    container_with(&cluster, &["b"]).await;
    for bucket in ["early", "vacant", "zzz"] {
        cluster.s3().create_bucket(bucket).await.unwrap();
    }
    for bucket in ["early", "zzz"] {
        cluster.s3().put(bucket, "key", content(1, 10)).await.unwrap();
    }
    let id = container_with(&cluster, &["a", "c", "d"]).await.parse().unwrap();
    let recon = cluster.client(Role::Recon);
    let mut pages = Vec::new();
    let mut next = Some(String::new());
    while let Some(after) = next.filter(|_| pages.len() < 10) {
        let page = ozone_scan::keys_in_container(&recon, id, &after, 2).await.unwrap();
        pages.push(page.keys.iter().map(|key| format!("{}/{}", key.bucket, key.key)).collect::<Vec<_>>().join(" "));
        next = page.next;
    }
    assert_eq!(pages, ["early/key scanned/a", "scanned/c scanned/d", "zzz/key"]);
}

#[tokio::test]
async fn a_lost_key_that_moves_into_a_snapshot_while_it_is_checked_is_reported_there() {
    let cluster = cluster_with_bucket(1, NO_AUTO_RECONCILE).await;
    let id = container_with(&cluster, &["moves"]).await;
    cut_data(&cluster, "dn-0", &id, |_| 0);
    cluster.ozone(&["snapshot", "create", BUCKET, "kept"]).await;
    cluster.kill("recon-0").await;
    // The scan lists the key, and then waits for the datanode.
    cluster.kill("dn-0").await;
    let reads = async || cluster.metric("om-0", "ozone_om_reads_total").await;
    let before = reads().await;
    let waiting = start_scan(&cluster, &["--json"]);
    until("the key has been looked at again and again", reads, |now| *now > before + 5).await;
    cluster.s3().delete(BUCKET, "moves").await.unwrap();
    cluster.start_node("dn-0").await;
    let output = waiting.wait_with_output().await.unwrap();
    assert_reports(&output, 3, &[".snapshot/kept/moves missing block_data_missing"]);
}
