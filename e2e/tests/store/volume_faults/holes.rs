//! Data that was truncated, punched out or has rotted is never taken as valid, and whatever finds it starts a repair.

use std::fs::{self, File};

use ozone_e2e::{AtRest, Disk, LocalCluster, content, until};
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::Value;

use super::{BUCKET, assert_all_read, await_blocks, cluster_with_bucket, put_all};
use crate::{DATANODES, assert_refused};

fn data_file(cluster: &LocalCluster, node: &str, id: &str) -> File {
    File::options().write(true).open(cluster.replica_dir(node, id).join("data")).unwrap()
}

async fn assert_only_missing(cluster: &LocalCluster, key: &str) {
    let output = cluster.try_ozone(&["debug", "missing-keys", "--json"]).await;
    assert_refused(&output, 3, "1 missing");
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["key"], key);
}

async fn await_repair(cluster: &LocalCluster, node: &str, id: &str, stored: &[u8]) {
    let path = cluster.dir().join(node).join("volume-0/containers").join(id).join("data");
    let has_it = async || fs::read(&path).unwrap_or_default().windows(64).any(|window| window == &stored[..64]);
    until("the data is back", has_it, |has_it| *has_it).await;
    cluster.settled(id).await;
}

#[tokio::test]
async fn a_write_does_not_cover_up_that_an_open_container_was_cut_short() {
    let cluster = cluster_with_bucket(3, 1, "").await;
    put_all(&cluster, [1]).await;
    let id = cluster.container_of(BUCKET, "1").await;
    for node in DATANODES {
        await_blocks(&cluster, node, 1).await;
        data_file(&cluster, node, &id).set_len(0).unwrap();
    }
    put_all(&cluster, [2]).await;
    until("the status shows the damage", async || cluster.status().await, |it| it["containers"]["damaged"] == 1).await;
    assert_only_missing(&cluster, "1").await;
    assert_all_read(&cluster, [2]).await;
}

#[tokio::test]
async fn the_key_scan_tells_a_hole_from_an_object_of_zeros() {
    // Only an unencrypted object of zeros is stored as zeros.
    let cluster = cluster_with_bucket(1, 1, AtRest::Plain.setting()).await;
    cluster.s3().put(BUCKET, "zeros", vec![0; 100_000].into()).await.unwrap();
    cluster.s3().put(BUCKET, "punched", content(1, 100_000)).await.unwrap();
    let file = data_file(&cluster, "dn-0", &cluster.container_of(BUCKET, "zeros").await);
    for at in [32 << 10, 128 << 10] {
        fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, at, 32 << 10).unwrap();
    }
    assert_only_missing(&cluster, "punched").await;
}

#[tokio::test]
async fn a_replica_whose_files_were_deleted_is_repaired_once_the_key_scan_or_a_start_has_seen_it() {
    let cluster = cluster_with_bucket(3, 1, "").await;
    put_all(&cluster, [0]).await;
    let id = cluster.settle_all().await[0]["id"].to_string();
    let stored = cluster.stored_form(BUCKET, "0").await;

    fs::remove_dir_all(cluster.replica_dir("dn-0", &id)).unwrap();
    assert!(cluster.try_ozone(&["debug", "missing-keys", "--partial"]).await.status.success());
    await_repair(&cluster, "dn-0", &id, &stored).await;

    cluster.kill("dn-1").await;
    fs::remove_dir_all(cluster.replica_dir("dn-1", &id)).unwrap();
    cluster.start_node("dn-1").await;
    await_repair(&cluster, "dn-1", &id, &stored).await;
}

async fn a_scan_reads_the_disk_and_not_the_page_cache(at_rest: AtRest) {
    let cluster = cluster_with_bucket(1, 1, at_rest.setting()).await;
    let disk = Disk::under(&cluster, "dn-0", 48).await;
    cluster.wait_until_healthy().await;
    put_all(&cluster, 1..4).await;
    let id = cluster.container_of(BUCKET, "2").await;
    cluster.container_job("close", &id).await;
    assert_all_read(&cluster, 1..4).await;
    disk.rot(&cluster.stored_form(BUCKET, "2").await[..16]);
    assert_eq!(cluster.container_job("scan", &id).await["replicas"][0]["damaged_chunks"], 1);
}

#[tokio::test]
async fn a_scan_finds_rot_beneath_the_page_cache_in_an_encrypted_object() {
    a_scan_reads_the_disk_and_not_the_page_cache(AtRest::Encrypted).await;
}

#[tokio::test]
async fn a_scan_finds_rot_beneath_the_page_cache_in_an_unencrypted_object() {
    a_scan_reads_the_disk_and_not_the_page_cache(AtRest::Plain).await;
}
