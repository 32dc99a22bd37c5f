//! Deletes go to the tombstone log, and sparse containers are compacted.

use std::fs;

use futures::{StreamExt, stream};
use ozone_e2e::{LocalCluster, content, ozone_binary, previous_binary, until};

use crate::DATANODES;

const BUCKET: &str = "sparse";
const OBJECT_BYTES: usize = 4096;
const PARALLEL_REQUESTS: usize = 16;
const FREED_BYTES: &str = "ozone_datanode_compaction_freed_bytes_total";

/// Writes this many objects, closes their containers, and returns the space that they take on dn-0.
async fn fill(cluster: &LocalCluster, objects: u64) -> u64 {
    let s3 = &cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    let put = async |number: u64| s3.put(BUCKET, &number.to_string(), content(number, OBJECT_BYTES)).await.unwrap();
    stream::iter(0..objects).for_each_concurrent(PARALLEL_REQUESTS, put).await;
    cluster.settle_all().await;
    cluster.stored_bytes("dn-0")
}

async fn live_bytes(cluster: &LocalCluster) -> u64 {
    cluster.containers().await.iter().map(|container| container["bytes"].as_u64().unwrap()).sum()
}

/// Deletes the objects with even numbers, and waits until all replicas have their tombstones.
async fn delete_every_other(cluster: &LocalCluster, objects: u64) {
    let s3 = &cluster.s3();
    let before = live_bytes(cluster).await;
    let delete = async |number: u64| s3.delete(BUCKET, &number.to_string()).await.unwrap();
    stream::iter((0..objects).step_by(2)).for_each_concurrent(PARALLEL_REQUESTS, delete).await;
    until("half of the bytes are deleted", async || live_bytes(cluster).await, |bytes| *bytes == before / 2).await;
    cluster.settle_all().await;
}

async fn read_the_rest(cluster: &LocalCluster, objects: u64) {
    let s3 = &cluster.s3();
    let read = async |number: u64| {
        assert!(s3.get(BUCKET, &number.to_string()).await.unwrap() == content(number, OBJECT_BYTES), "{number}");
    };
    stream::iter((1..objects).step_by(2)).for_each_concurrent(PARALLEL_REQUESTS, read).await;
}

/// The tombstones stay in the tree, so a little less than half of the space returns.
async fn wait_until_halved(cluster: &LocalCluster, before: u64) {
    let percent = async || DATANODES.map(|node| cluster.stored_bytes(node) * 100 / before);
    until("half of the space is free", percent, |percent| percent.iter().all(|percent| *percent <= 54)).await;
}

/// Kills dn-0, and starts it again without its index. Its replicas must come back whole with nothing from its peers.
async fn rebuild_without_peers(cluster: &LocalCluster) {
    let before = cluster.settle_all().await;
    for node in DATANODES {
        cluster.kill(node).await;
    }
    fs::remove_dir_all(cluster.dir().join("dn-0/volume-0/db")).unwrap();
    cluster.start_node("dn-0").await;
    assert!(cluster.log("dn-0").contains("indexing a replica from its files"));
    for container in before {
        let rebuilt = cluster.replica(&container["id"].to_string(), "dn-0").await;
        for digest in ["checksum", "tombstones"] {
            assert_eq!(rebuilt[digest], container["replicas"][0][digest]);
        }
    }
}

#[tokio::test]
async fn deleting_every_other_small_object_frees_half_of_the_space_while_the_rest_are_read() {
    let cluster = LocalCluster::quick(3, "").await;
    let before = fill(&cluster, 1000).await;
    delete_every_other(&cluster, 1000).await;
    tokio::select! {
        () = wait_until_halved(&cluster, before) => {}
        () = async { loop { read_the_rest(&cluster, 1000).await } } => {}
    }
    let compactions = async || cluster.metric("dn-0", "ozone_datanode_compactions_total").await;
    until("the compaction is counted", compactions, |count| *count > 0).await;
    assert!(cluster.metric("dn-0", FREED_BYTES).await > before / 20);
    rebuild_without_peers(&cluster).await;
    read_the_rest(&cluster, 1000).await;
}

#[tokio::test]
async fn a_datanode_that_is_killed_between_two_batches_finishes_the_compaction_and_needs_no_repair() {
    // The first batch has 2 MiB, so the second follows eight seconds later.
    let cluster = LocalCluster::quick(3, "datanode.compaction-rate=256KiB").await;
    let before = fill(&cluster, 2000).await;
    let kill = async {
        until("a batch has moved", async || cluster.metric("dn-0", FREED_BYTES).await, |bytes| *bytes > 0).await;
        cluster.kill("dn-0").await;
        cluster.start_node("dn-0").await;
    };
    tokio::join!(delete_every_other(&cluster, 2000), kill);
    wait_until_halved(&cluster, before).await;
    for container in cluster.settle_all().await {
        cluster.container_job("scan", &container["id"].to_string()).await;
    }
    cluster.settle_all().await;
    assert_eq!(cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await, 0);
    read_the_rest(&cluster, 2000).await;
}

async fn assert_compaction_is_on_standby(cluster: &LocalCluster) {
    let standby = async || cluster.metric("dn-0", r#"ozone_worker_state{worker="compaction",state="standby"}"#).await;
    until("the worker is on standby", standby, |is_on_standby| *is_on_standby == 1).await;
    assert_eq!(cluster.metric("dn-0", FREED_BYTES).await, 0);
}

#[tokio::test]
async fn a_delete_leaves_the_tree_file_alone_and_survives_the_loss_of_the_index() {
    let cluster = LocalCluster::quick(3, "datanode.compaction-rate=0").await;
    fill(&cluster, 300).await;
    let dir = cluster.replica_dir("dn-0", &cluster.container_of(BUCKET, "7").await);
    let tree = fs::read(dir.join("tree")).unwrap();
    let before = live_bytes(&cluster).await;
    cluster.s3().delete(BUCKET, "7").await.unwrap();
    until("the block is deleted", async || live_bytes(&cluster).await, |bytes| *bytes < before).await;
    cluster.settle_all().await;
    assert!(fs::read(dir.join("tree")).unwrap() == tree && dir.join("tombstones").exists());
    assert_compaction_is_on_standby(&cluster).await;
    rebuild_without_peers(&cluster).await;
}

#[tokio::test]
async fn the_log_and_compaction_wait_for_finalization() {
    let cluster = LocalCluster::quick_with_binary(&previous_binary(), 3, "").await;
    for node in ["scm-0", "dn-0", "dn-1", "dn-2", "om-0", "s3g-0"] {
        cluster.ozone(&["local", "stop", node]).await;
        cluster.ozone(&["local", "start", node, "--binary", ozone_binary().to_str().unwrap()]).await;
    }
    cluster.wait_until_healthy().await;
    let before = fill(&cluster, 1000).await;
    delete_every_other(&cluster, 1000).await;
    let dir = cluster.replica_dir("dn-0", &cluster.container_of(BUCKET, "7").await);
    assert!(!dir.join("tombstones").exists());
    assert_compaction_is_on_standby(&cluster).await;

    cluster.ozone(&["admin", "upgrade", "finalize", "--wait"]).await;
    wait_until_halved(&cluster, before).await;
    read_the_rest(&cluster, 1000).await;
}
