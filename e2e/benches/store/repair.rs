//! Compares repairing one flipped bit in a container of 1 GiB with copying the whole container.

use std::time::{Duration, Instant};

use futures::stream;
use ozone_e2e::{LocalCluster, content, until};
use serde_json::Value;

use crate::{MIB, median_and_range, rounds};

const CONTAINER_MIB: u64 = 1024;

/// Returns the time from the start of `cause` until dn-0's replica is whole and verified again, and the bytes that dn-0
/// fetched meanwhile. `cause` returns the baseline of dn-0's counter of fetched bytes.
async fn heal(cluster: &LocalCluster, id: &str, cause: impl Future<Output = u64>) -> (Duration, u64) {
    let started = Instant::now();
    let fetched = async || cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await;
    let before = cause.await;
    until("dn-0 has fetched something", fetched, |bytes| *bytes > before).await;
    until(
        "its replica is whole",
        async || cluster.replica(id, "dn-0").await,
        |replica: &Value| replica["state"] == "CLOSED",
    )
    .await;
    (started.elapsed(), fetched().await - before)
}

pub async fn run() {
    let cluster = LocalCluster::quick(3, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("repair").await.unwrap();
    let pieces = stream::iter((0..CONTAINER_MIB).map(|number| content(number, MIB)));
    s3.put_stream("repair", "key", CONTAINER_MIB << 20, pieces).await.unwrap();
    let containers = cluster.settle_all().await;
    assert_eq!(containers.len(), 1, "the object should be in one container; is the disk nearly full?");
    let id = containers[0]["id"].to_string();
    let blocks = cluster.ozone(&["key", "info", "repair/key"]).await["blocks"].as_array().unwrap().len() as u64;
    let stored = cluster.stored_form("repair", "key").await[..32].to_vec();

    let mut repairs = Vec::new();
    let mut copies = Vec::new();
    for _ in 0..rounds() {
        cluster.flip_bit("dn-0", &id, &stored);
        let before = cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await;
        let scan = async {
            cluster.ozone(&["admin", "container", "reconcile", &id]).await;
            before
        };
        repairs.push(heal(&cluster, &id, scan).await);

        cluster.ozone(&["local", "stop", "dn-0"]).await;
        cluster.empty_folder("dn-0");
        let rejoin = async {
            cluster.start_node("dn-0").await;
            0
        };
        copies.push(heal(&cluster, &id, rejoin).await);
    }
    println!("| A container of 1 GiB in {blocks} blocks | Bytes fetched | Time |\n|---|---|---|");
    for (what, rounds) in [("Find and repair one flipped bit", repairs), ("Copy it to an empty datanode", copies)] {
        let (times, bytes): (Vec<_>, Vec<_>) = rounds.into_iter().unzip();
        println!("| {what} | {} | {} |", bytes.iter().max().unwrap(), median_and_range(times));
    }
}
