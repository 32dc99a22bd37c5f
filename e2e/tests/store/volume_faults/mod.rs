//! A datanode's disks lose their index, their data or their mount, or hang.

mod holes;
mod hung;
mod index;
mod mounts;
mod writes;

use bytes::Bytes;
use futures::{StreamExt, stream};
use ozone_e2e::{LocalCluster, content, until};
use serde_json::Value;

const BUCKET: &str = "volumes";

async fn cluster_with_bucket(datanodes: u8, volumes: u8, settings: &str) -> LocalCluster {
    let settings = format!("datanode.heartbeat-interval=100ms,om.delete-after=1s,{settings}");
    let [datanodes, volumes] = [datanodes, volumes].map(|count| count.to_string());
    let arguments = ["--metadata-nodes", "1", "--datanodes", &datanodes, "--volumes", &volumes, "--set", &settings];
    let cluster = LocalCluster::start(&arguments).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster
}

/// Some objects share a page of the data file, and others span several.
fn object(number: u64) -> Bytes {
    content(number, if number.is_multiple_of(5) { 20_000 } else { 300 })
}

async fn put_all(cluster: &LocalCluster, numbers: impl IntoIterator<Item = u64>) {
    let s3 = cluster.s3();
    let put = async |number: u64| s3.put(BUCKET, &number.to_string(), object(number)).await.unwrap();
    stream::iter(numbers).for_each_concurrent(8, put).await;
}

async fn assert_all_read(cluster: &LocalCluster, numbers: impl IntoIterator<Item = u64>) {
    let s3 = cluster.s3();
    let read = async |number: u64| assert!(s3.get(BUCKET, &number.to_string()).await.unwrap() == object(number));
    stream::iter(numbers).for_each_concurrent(8, read).await;
}

/// Waits until the replicas on a datanode hold this many blocks together.
async fn await_blocks(cluster: &LocalCluster, node: &str, expected: u64) {
    let count = async || {
        let containers = cluster.containers().await;
        let replicas = containers.iter().flat_map(|container| container["replicas"].as_array().unwrap());
        replicas.filter(|replica| replica["node"] == node).map(|replica| replica["blocks"].as_u64().unwrap()).sum()
    };
    until("the datanode has that many blocks", count, |blocks: &u64| *blocks == expected).await;
}

/// Waits until the status names the volume among its problems.
async fn await_problem(cluster: &LocalCluster, volume: &str) -> Value {
    let names_it = |status: &Value| status["problems"].to_string().contains(volume);
    until("the status names the volume", async || cluster.status().await, names_it).await
}
