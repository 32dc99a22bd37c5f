//! Erasure-coded buckets: reads around losses, rebuilds, repairs, and the life of their keys.

use std::fs;
use std::ops::Range;

use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::{AtRest, Load, LocalCluster, S3Client, content, until};
use ozone_proto::ErasureCode::{self, Rs32, Rs63};
use rustix::process::Signal;
use serde_json::Value;

use crate::console::client::Console;
use crate::{MIB, assert_refused};

/// The bucket that [`Load`] uses.
const BUCKET: &str = "load";
const STRIPE: usize = 3 * MIB / 2;
const NO_AUTO_RECONCILE: &str = "scm.auto-reconcile=false";

async fn cluster_with(code: ErasureCode, datanodes: usize, settings: &str) -> LocalCluster {
    let cluster = LocalCluster::quick(datanodes as u8, settings).await;
    cluster.ozone(&["bucket", "create", BUCKET, "--replication", code.name()]).await;
    cluster
}

async fn range(s3: &S3Client, key: &str, range: &Range<usize>) -> bytes::Bytes {
    let header = format!("bytes={}-{}", range.start, range.end - 1);
    s3.request(Method::GET, BUCKET, key).header("range", header).send().await.unwrap().body
}

async fn missing_keys(cluster: &LocalCluster, flags: &[&str]) -> Vec<String> {
    let output = cluster.try_ozone(&[&["debug", "missing-keys", "--json"], flags].concat()).await;
    let row = |line| serde_json::from_str::<Value>(line).map(|row| format!("{} {}", row["key"], row["verdict"]));
    std::str::from_utf8(&output.stdout).unwrap().lines().map(|line| row(line).unwrap().replace('"', "")).collect()
}

async fn survives_each_loss_up_to_its_parity_and_names_the_keys_after_one_more(code: ErasureCode, at_rest: AtRest) {
    let cluster = cluster_with(code, code.width(), &format!("{NO_AUTO_RECONCILE},{}", at_rest.setting())).await;
    // These are the lengths of the bodies that fill a cell and a stripe.
    let [cell, stripe] = [STRIPE / code.data(), STRIPE].map(|stored| at_rest.body_len(stored));
    let sizes = [1024, 1025, cell - 1, cell, cell + 1, stripe - 1, stripe, stripe + 1, 2 * stripe + cell + 7];
    let s3 = cluster.s3();
    let objects = sizes.map(|size| (format!("{size:08}"), content(size as u64, size)));
    for (key, body) in &objects {
        s3.put(BUCKET, key, body.clone()).await.unwrap();
    }
    let containers = cluster.settle_all().await;
    let id = containers[0]["id"].to_string();
    let mut files = Vec::new();
    assert_eq!((containers.len(), &containers[0]["replication"]), (1, &code.name().into()));
    for index in 1..=code.width() {
        let file = cluster.replica_dir(&cluster.holder(&id, index).await, &id).join("data");
        files.push((file, cluster.scratch().join(index.to_string())));
    }
    let chosen = |lost: u32| files.iter().enumerate().filter(move |(at, _)| lost & 1 << at != 0).map(|(_, it)| it);
    let lose = |lost| chosen(lost).for_each(|(file, aside)| fs::rename(file, aside).unwrap());
    let restore = |lost| chosen(lost).for_each(|(file, aside)| fs::rename(aside, file).unwrap());

    let (longest, body) = &objects[sizes.len() - 1];
    let ranges = [0..1, cell - 1..cell + 1, cell + 5..3 * cell - 5, stripe - 1..stripe + 1, body.len() - 9..body.len()];
    for lost in (0..1u32 << code.width()).filter(|lost| lost.count_ones() as usize == code.parity()) {
        lose(lost);
        for (key, body) in &objects {
            assert!(s3.get(BUCKET, key).await.unwrap() == body, "{key} without {lost:b}");
        }
        for wanted in &ranges {
            assert!(range(&s3, longest, wanted).await == body[wanted.clone()], "{wanted:?} without {lost:b}");
        }
        restore(lost);
    }

    cluster.container_job("scan", &id).await;
    let parity = (1u32 << code.parity()) - 1;
    lose(parity);
    assert_eq!(missing_keys(&cluster, &[]).await, [""; 0]);
    let all = |verdict| objects.iter().map(|(key, _)| format!("{key} {verdict}")).collect::<Vec<_>>();
    assert_eq!(missing_keys(&cluster, &["--partial"]).await, all("degraded"));
    lose(1 << (code.width() - 1));
    for (key, _) in &objects {
        assert_eq!(s3.get(BUCKET, key).await.unwrap_err().status, 500, "{key}");
    }
    assert_eq!(missing_keys(&cluster, &[]).await, all("missing"));
    let reconciled = cluster.try_ozone(&["admin", "container", "reconcile", &id, "--wait"]).await;
    assert_refused(&reconciled, 3, "NO_HEALTHY_CHUNK_FOUND_WITH_PEERS");
    let seen = Console::of(&cluster).json(&format!("/containers/{id}")).await;
    assert!(seen["conditions"][0] == "unrepairable" && seen["erasure_code"] == code.name(), "{seen}");
}

#[tokio::test]
async fn rs_3_2_survives_every_pair_of_lost_indexes() {
    survives_each_loss_up_to_its_parity_and_names_the_keys_after_one_more(Rs32, AtRest::Encrypted).await;
}

#[tokio::test]
async fn rs_3_2_survives_every_pair_of_lost_indexes_without_encryption() {
    survives_each_loss_up_to_its_parity_and_names_the_keys_after_one_more(Rs32, AtRest::Plain).await;
}

#[tokio::test]
async fn rs_6_3_survives_every_triple_of_lost_indexes() {
    survives_each_loss_up_to_its_parity_and_names_the_keys_after_one_more(Rs63, AtRest::Encrypted).await;
}

#[tokio::test]
async fn a_datanode_killed_in_an_upload_fails_no_request_and_a_spare_gets_its_index() {
    let cluster = cluster_with(Rs32, 6, "scm.dead-after=4s").await;
    let s3 = cluster.s3();
    let load = Load::start_paced(cluster.s3(), std::time::Duration::from_millis(20)).await;
    let (go_on, halfway) = tokio::sync::oneshot::channel::<()>();
    let piece = |number| content(number, MIB);
    let pause = stream::once(halfway).filter_map(|_| std::future::ready(None));
    let body = stream::iter(0..20).map(piece).chain(pause).chain(stream::iter(20..40).map(piece));
    let before = cluster.containers().await;
    let kill = async {
        let grown = |now: &Value| {
            let earlier = before.iter().find(|earlier| earlier["id"] == now["id"]);
            now["bytes"].as_u64() > Some(earlier.and_then(|it| it["bytes"].as_u64()).unwrap_or(0) + 18 * MIB as u64)
        };
        let containers =
            until("the upload is under way", async || cluster.containers().await, |all| all.iter().any(grown));
        let container = containers.await.into_iter().find(grown).unwrap();
        let victim = cluster.holder(&container["id"].to_string(), 2).await;
        go_on.send(()).unwrap();
        cluster.kill(&victim).await;
        (container, victim)
    };
    let (put, (container, victim)) = tokio::join!(s3.put_stream(BUCKET, "large", 40 << 20, body), kill);
    put.unwrap();
    load.advance().await;
    let outcome = load.finish_without_failure().await;

    assert!(!cluster.settle_all().await.iter().any(|container| container["nodes"].to_string().contains(&victim)));
    let id = container["id"].to_string();
    assert!(!container["nodes"].to_string().contains(&cluster.holder(&id, 2).await));
    // With two more indexes lost, reads need the rebuilt one.
    for index in [1, 3] {
        cluster.kill(&cluster.holder(&id, index).await).await;
    }
    assert!(s3.get(BUCKET, "large").await.unwrap() == (0..40).map(piece).collect::<Vec<_>>().concat());
    outcome.verify(&s3).await;
}

#[tokio::test]
async fn exactly_five_datanodes_take_writes_through_a_rolling_restart_and_refuse_what_needs_more() {
    let cluster = cluster_with(Rs32, 5, "").await;
    let too_wide = cluster.try_ozone(&["bucket", "create", "wide", "--replication", "RS-6-3"]).await;
    assert_refused(&too_wide, 1, "rs-6-3 needs 9 datanodes, and the cluster has 5");
    let ask = async |nodes: &[&str]| cluster.try_ozone(&[&["admin", "ok-to-stop"], nodes].concat()).await;
    // Check this before the load starts. The load's smallest objects are stored as copies, and the refusal could name
    // their container instead.
    cluster.s3().put(BUCKET, "coded", content(0, MIB)).await.unwrap();
    let replicas = async || cluster.containers().await[0]["replicas"].as_array().unwrap().len();
    until("every index is reported", replicas, |count| *count == 5).await;
    assert_refused(&ask(&["dn-0", "dn-1"]).await, 1, "would have too few indexes");
    let load = Load::start_paced(cluster.s3(), std::time::Duration::from_millis(20)).await;
    assert_refused(&cluster.try_ozone(&["admin", "datanode", "decommission", "dn-0"]).await, 1, "needs 5 datanodes");
    for node in ["dn-0", "dn-1", "dn-2", "dn-3", "dn-4"] {
        until("the node may stop", async || ask(&[node]).await, |answer| answer.status.success()).await;
        cluster.ozone(&["local", "stop", node]).await;
        load.advance().await;
        cluster.start_node(node).await;
    }
    let outcome = load.finish_without_failure().await;
    cluster.settle_all().await;
    cluster.wait_until_healthy().await;
    outcome.verify(&cluster.s3()).await;

    // Three datanodes could store a readable object, but it would not survive one more loss. So the write is refused.
    cluster.kill("dn-0").await;
    cluster.kill("dn-1").await;
    assert_eq!(cluster.s3().put(BUCKET, "unsafe", content(1, MIB)).await.unwrap_err().status, 503);
    let says_so = |status: &Value| status["problems"].to_string().contains("in rs-3-2 buckets, a write needs 4");
    until("status says so", async || cluster.status().await, says_so).await;
    // The partial stripes that the refused write left behind must not count as damage.
    cluster.start_node("dn-0").await;
    cluster.start_node("dn-1").await;
    cluster.wait_until_healthy().await;
}

async fn a_range_touches_only_its_cells_and_a_bad_one_is_read_around_and_repaired_from_its_stripe(at_rest: AtRest) {
    const CELL: usize = STRIPE / 3;
    let settings = format!("{NO_AUTO_RECONCILE},scm.stale-after=1h,scm.dead-after=2h,{}", at_rest.setting());
    let cluster = cluster_with(Rs32, 5, &settings).await;
    let s3 = cluster.s3();
    let body = content(1, at_rest.body_len(4 * STRIPE));
    s3.put(BUCKET, "key", body.clone()).await.unwrap();
    let id = cluster.settle_all().await[0]["id"].to_string();
    let mut holders = Vec::new();
    for index in 1..=5 {
        holders.push(cluster.holder(&id, index).await);
    }
    let edge = at_rest.body_len(STRIPE + 2 * CELL);
    let wanted = edge - 10..edge + 10;
    assert!(range(&s3, "key", &wanted).await == body[wanted]);
    let read = stream::iter(&holders).then(|node| cluster.metric(node, "ozone_datanode_read_bytes"));
    assert_eq!(read.collect::<Vec<_>>().await, [0, 16 << 10, 16 << 10, 0, 0]);

    cluster.flip_bit(&holders[1], &id, &cluster.stored_form(BUCKET, "key").await[2 * STRIPE + CELL + 99..]);
    cluster.signal(&holders[0], Signal::STOP);
    let read = s3.get(BUCKET, "key").await;
    cluster.signal(&holders[0], Signal::CONT);
    assert!(read.unwrap() == body);
    until(
        "the reader's report has arrived",
        async || cluster.replica(&id, &holders[1]).await,
        |it| it["damaged_chunks"] == 1,
    )
    .await;
    assert_eq!(cluster.container_job("reconcile", &id).await["bytes_fetched"], STRIPE);
    cluster.kill(&holders[3]).await;
    cluster.kill(&holders[4]).await;
    assert!(s3.get(BUCKET, "key").await.unwrap() == body);
}

#[tokio::test]
async fn a_damaged_or_frozen_cell_of_an_encrypted_object_is_read_around_and_repaired() {
    a_range_touches_only_its_cells_and_a_bad_one_is_read_around_and_repaired_from_its_stripe(AtRest::Encrypted).await;
}

#[tokio::test]
async fn a_damaged_or_frozen_cell_of_an_unencrypted_object_is_read_around_and_repaired() {
    a_range_touches_only_its_cells_and_a_bad_one_is_read_around_and_repaired_from_its_stripe(AtRest::Plain).await;
}

async fn small_objects_take_no_more_disk_than_copies_and_large_ones_half(at_rest: AtRest) {
    let cluster = cluster_with(Rs63, 9, at_rest.setting()).await;
    cluster.s3().create_bucket("copies").await.unwrap();
    let file_bytes = async || {
        let mut total = 0;
        // Skip empty containers, which are about to be deleted.
        for container in cluster.settle_all().await.iter().filter(|container| container["bytes"] != 0) {
            for node in container["nodes"].as_array().unwrap() {
                let dir = cluster.replica_dir(node.as_str().unwrap(), &container["id"].to_string());
                total += ["data", "tree"].iter().map(|file| fs::metadata(dir.join(file)).unwrap().len()).sum::<u64>();
            }
        }
        total
    };
    // A stripe of 1,153 bytes has the most padding.
    let padded = at_rest.body_len(1153);
    for (size, count, most_percent) in
        [(1, 40, 101), (1023, 40, 101), (1024, 40, 100), (padded, 40, 100), (2 * MIB, 2, 51)]
    {
        let mut used = vec![file_bytes().await];
        for bucket in ["copies", BUCKET] {
            for number in 0..count {
                cluster.s3().put(bucket, &format!("{size}-{number}"), content(number, size)).await.unwrap();
            }
            used.push(file_bytes().await);
        }
        // Small objects are copies in both buckets. Their sizes on disk still differ a little, as their ids differ in
        // length.
        let slack = if size < 1024 { 6 * count } else { 0 };
        assert!((used[2] - used[1] - slack) * 100 <= (used[1] - used[0]) * most_percent, "{size}: {used:?}");
    }
}

#[tokio::test]
async fn encrypted_objects_take_no_more_disk_than_copies_and_large_ones_half() {
    small_objects_take_no_more_disk_than_copies_and_large_ones_half(AtRest::Encrypted).await;
}

#[tokio::test]
async fn unencrypted_objects_take_no_more_disk_than_copies_and_large_ones_half() {
    small_objects_take_no_more_disk_than_copies_and_large_ones_half(AtRest::Plain).await;
}

#[tokio::test]
async fn parts_copies_and_snapshots_are_coded_outlive_a_decommission_and_give_their_space_back() {
    let cluster = cluster_with(Rs32, 6, "om.lease-duration=2s").await;
    let s3 = cluster.s3();
    let parts = [content(1, 5 * MIB), content(2, 3)];
    s3.upload_parts(BUCKET, "parts", &parts).await.unwrap().send().await.unwrap();
    s3.request(Method::PUT, BUCKET, "copy").header("x-amz-copy-source", "load/parts").send().await.unwrap();
    for key in ["load/parts", "load/copy"] {
        let info = cluster.ozone(&["key", "info", key]).await;
        assert!(info["blocks"].as_array().unwrap().iter().all(|block| block["replication"] == "rs-3-2"), "{info}");
    }
    let id = cluster.container_of(BUCKET, "parts").await;
    let copy = s3.get(BUCKET, "copy").await.unwrap();
    s3.delete(BUCKET, "copy").await.unwrap();
    cluster.ozone(&["snapshot", "create", BUCKET, "kept"]).await;
    s3.delete(BUCKET, "parts").await.unwrap();
    let stored = async || cluster.stored_bytes_in_all() as usize;
    until("only the snapshot's object is left", stored, |bytes| *bytes < 9 * MIB).await;

    let leaving = cluster.holder(&id, 1).await;
    cluster.ozone(&["admin", "datanode", "decommission", &leaving, "--wait"]).await;
    cluster.ozone(&["local", "stop", &leaving]).await;
    cluster.empty_folder(&leaving);
    fs::create_dir(cluster.dir().join(&leaving)).unwrap();
    let parity = [cluster.holder(&id, 4).await, cluster.holder(&id, 5).await];
    for node in &parity {
        cluster.kill(node).await;
    }
    assert!(copy == parts.concat() && s3.get(BUCKET, ".snapshot/kept/parts").await.unwrap() == copy);
    for node in &parity {
        cluster.start_node(node).await;
    }
    cluster.ozone(&["snapshot", "delete", BUCKET, "kept"]).await;
    until("the space is free", stored, |bytes| *bytes < MIB / 4).await;
}
