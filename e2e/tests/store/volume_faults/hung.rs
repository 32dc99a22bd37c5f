//! A volume whose filesystem is frozen.

use std::fs;

use ozone_e2e::{Disk, LocalCluster, until};
use serde_json::Value;

use super::{BUCKET, assert_all_read, await_blocks, await_problem, cluster_with_bucket, put_all};
use crate::assert_refused;

fn node<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["nodes"].as_array().unwrap().iter().find(|node| node["name"] == name).unwrap()
}

async fn ok_to_stop(cluster: &LocalCluster, node: &str) -> std::process::Output {
    cluster.try_ozone(&["admin", "ok-to-stop", node]).await
}

#[tokio::test]
async fn a_frozen_volume_is_named_keeps_other_datanodes_from_stopping_and_returns_after_the_thaw() {
    let cluster = cluster_with_bucket(3, 1, "").await;
    let disk = Disk::under(&cluster, "dn-0", 256).await;
    cluster.wait_until_healthy().await;
    put_all(&cluster, 0..10).await;
    let id = cluster.settle_all().await[0]["id"].to_string();
    put_all(&cluster, 10..20).await;

    let frozen = disk.freeze();
    put_all(&cluster, 20..30).await;
    await_problem(&cluster, "dn-0/volume-0").await;
    until("its heartbeats go on", async || cluster.status().await, |status| node(status, "dn-0")["up"] == true).await;
    assert_refused(&ok_to_stop(&cluster, "dn-1").await, 1, "a write needs 2 datanodes");
    // The replica on the frozen volume counts as neither lost nor reachable.
    assert_eq!(cluster.replica(&id, "dn-0").await["node_health"], "STALE");
    put_all(&cluster, 30..40).await;
    assert_all_read(&cluster, 0..40).await;

    drop(frozen);
    cluster.settle_all().await;
    cluster.wait_until_healthy().await;
    until("another may stop", async || ok_to_stop(&cluster, "dn-1").await, |answer| answer.status.success()).await;
    cluster.kill("dn-1").await;
    cluster.kill("dn-2").await;
    assert_all_read(&cluster, 0..40).await;
}

#[tokio::test]
async fn a_frozen_volume_still_reads_and_leaves_the_other_volume_of_its_node_working() {
    let cluster = cluster_with_bucket(1, 2, "datanode.capacity=128MiB").await;
    let disk = Disk::under(&cluster, "dn-0/volume-1", 256).await;
    cluster.wait_until_healthy().await;
    put_all(&cluster, 0..10).await;
    // Each volume needs a thread of its own in RocksDB, or one that hangs in a flush would stop the flushes of both.
    let threads = fs::read_dir(format!("/proc/{}/task", cluster.pid("dn-0").as_raw_nonzero())).unwrap().flatten();
    let names: Vec<_> = threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok()).collect();
    assert_eq!(names.iter().filter(|name| name.starts_with("rocksdb:high")).count(), 2, "{names:?}");

    let _frozen = disk.freeze();
    await_problem(&cluster, "dn-0/volume-1").await;
    put_all(&cluster, 10..40).await;
    cluster.container_job("close", &cluster.container_of(BUCKET, "39").await).await;
    put_all(&cluster, 40..50).await;
    assert_all_read(&cluster, 0..50).await;
}

#[tokio::test]
async fn a_volume_that_hangs_for_as_long_as_a_node_takes_to_die_is_written_off_and_still_returns() {
    let cluster = cluster_with_bucket(3, 1, "scm.dead-after=4s").await;
    let disk = Disk::under(&cluster, "dn-0", 256).await;
    cluster.wait_until_healthy().await;
    put_all(&cluster, 0..10).await;
    cluster.settle_all().await;

    let frozen = disk.freeze();
    await_blocks(&cluster, "dn-0", 0).await;
    let fetched = cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await;
    drop(frozen);
    await_blocks(&cluster, "dn-0", 10).await;
    cluster.wait_until_healthy().await;
    assert_eq!(cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await, fetched);
}
