//! Counts the use of the paths that a client cannot see, to show that the campaign reaches them.

use std::fs;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::cluster::{Cluster, DATANODES, NODES};
use crate::history::History;
use crate::network;

const OPS_PORT: u16 = 9870;
const TIMEOUT: Duration = Duration::from_secs(3);
/// What is counted, and the metric that counts it. A node's restart resets its metrics, so the counts are too low.
const METRICS: &[(&str, &str)] = &[
    ("reads that a follower served", "ozone_raft_follower_reads_total"),
    ("calls on direct connections", "ozone_direct_calls_total"),
    ("bytes written past the page cache", "ozone_datanode_direct_written_bytes_total"),
    ("uploads that changed to small chunks", "ozone_s3_shrunk_uploads_total"),
];

async fn metrics_of(node: usize) -> io::Result<String> {
    let mut stream = TcpStream::connect((network::address(node), OPS_PORT)).await?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await.map(|_| response)
}

/// Call this as the faults end. A node that does not answer yet is left out.
pub async fn count(cluster: &Cluster, history: &History) {
    let compactions = DATANODES.map(|node| cluster.log(node).matches("compacted a replica").count() as u64).sum();
    history.set_count("replicas compacted during the faults", compactions);
    let replicas = DATANODES.flat_map(|node| fs::read_dir(cluster.data_dir(node).join("containers"))).flatten();
    let logs = replicas.flatten().filter(|replica| replica.path().join("tombstones").exists()).count();
    history.set_count("tombstone logs after the faults", logs as u64);

    let mut metrics = String::new();
    for node in NODES {
        metrics.extend(tokio::time::timeout(TIMEOUT, metrics_of(node)).await.ok().and_then(Result::ok));
    }
    for (what, name) in METRICS {
        let series = metrics.lines().filter(|line| line.starts_with(name));
        history.set_count(what, series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum());
    }
}
