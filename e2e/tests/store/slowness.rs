//! A datanode that is stopped or slow, and a cluster that is only busy.

use std::time::Instant;

use bytes::Bytes;
use futures::{StreamExt, stream};
use ozone_e2e::{AtRest, LocalCluster, content, eventually, until};
use ozone_proto::ErasureCode::{self, Rs32};
use rustix::process::Signal;
use serde_json::Value;

use crate::{DATANODES, MIB};

const BUCKET: &str = "slow";
const COPIES: ErasureCode = ErasureCode::None;
/// With these settings SCM does not notice a silent datanode, so the gateway must cope alone. The gateway's write
/// buffers hold eight chunks.
const SETTINGS: &str = "scm.stale-after=1h,scm.dead-after=2h,s3g.buffer-memory=16MiB";

/// Starts a cluster with one open container, which is on every datanode. Returns the cluster and the container's id.
async fn cluster_with(code: ErasureCode) -> (LocalCluster, String) {
    let datanodes = code.width().max(3);
    let cluster = LocalCluster::quick(datanodes as u8, SETTINGS).await;
    cluster.ozone(&["bucket", "create", BUCKET, "--replication", code.name()]).await;
    cluster.s3().put(BUCKET, "first", content(0, 2000)).await.unwrap();
    let id = cluster.container_of(BUCKET, "first").await;
    let replicas = async || cluster.container(&id).await["replicas"].as_array().unwrap().len();
    until("every replica is reported", replicas, |count| *count == datanodes).await;
    (cluster, id)
}

/// The datanodes of a container. With an erasure code, those that hold data indexes come first.
async fn holders(cluster: &LocalCluster, id: &str, code: ErasureCode) -> Vec<String> {
    match code.is_coded() {
        true => stream::iter(1..=code.width()).then(|index| cluster.holder(id, index)).collect().await,
        false => DATANODES.map(String::from).into(),
    }
}

async fn metric(cluster: &LocalCluster, name: &str) -> u64 {
    cluster.metric("s3g-0", &format!("ozone_s3_{name}")).await
}

/// Keys and bodies for objects that are each stored as this many bytes.
fn objects(count: u64, stored_len: usize) -> Vec<(String, Bytes)> {
    let length = AtRest::Encrypted.body_len(stored_len);
    (0..count).map(|number| (format!("{length}-{number}"), content(number, length))).collect()
}

async fn put_all(cluster: &LocalCluster, objects: &[(String, Bytes)], at_once: usize) {
    let s3 = cluster.s3();
    let put = async |(key, body): &(String, Bytes)| s3.put(BUCKET, key, body.clone()).await.unwrap();
    stream::iter(objects).for_each_concurrent(at_once, put).await;
}

async fn check_all(cluster: &LocalCluster, objects: &[(String, Bytes)], at_once: usize) {
    let s3 = cluster.s3();
    let check = async |(key, body): &(String, Bytes)| assert!(s3.get(BUCKET, key).await.unwrap() == body, "{key}");
    stream::iter(objects).for_each_concurrent(at_once, check).await;
}

async fn reads_are_hedged_around_a_stopped_datanode(code: ErasureCode) {
    let (cluster, id) = cluster_with(code).await;
    let sizes = [objects(9, 4000), objects(6, 2 * MIB)];
    put_all(&cluster, &sizes.concat(), 1).await;
    cluster.settle_all().await;
    // The gateway demotes a datanode that it finds stopped, so stop a different one for each object size.
    for (objects, stopped) in sizes.iter().zip(holders(&cluster, &id, code).await) {
        let hedges = metric(&cluster, "hedged_reads").await;
        cluster.signal(&stopped, Signal::STOP);
        let read = async || {
            check_all(&cluster, objects, 4).await;
            metric(&cluster, "hedged_reads").await
        };
        until("a read has been hedged", read, |now| *now > hedges).await;
        cluster.signal(&stopped, Signal::CONT);
    }
    assert!(metric(&cluster, "datanode_demotions").await > 0);
    until("the buffers are free", async || metric(&cluster, "read_buffer_bytes").await, |bytes| *bytes == 0).await;
}

#[tokio::test]
async fn reads_of_copies_are_hedged_around_a_stopped_datanode() {
    reads_are_hedged_around_a_stopped_datanode(COPIES).await;
}

#[tokio::test]
async fn reads_of_stripes_are_hedged_around_a_stopped_datanode() {
    reads_are_hedged_around_a_stopped_datanode(Rs32).await;
}

async fn writes_leave_a_stopped_datanode_behind_and_it_is_repaired(code: ErasureCode) {
    let (cluster, id) = cluster_with(code).await;
    let holders = holders(&cluster, &id, code).await;
    let objects = [objects(2, 10 * MIB), objects(20, 4000)].concat();
    cluster.signal(&holders[0], Signal::STOP);
    put_all(&cluster, &objects, 4).await;
    assert!(metric(&cluster, "dropped_copies").await > 0);
    assert!(metric(&cluster, "laggard_buffer_bytes").await <= 2 * MIB as u64);
    until("the buffers are free", async || metric(&cluster, "write_buffer_bytes").await, |bytes| *bytes == 0).await;
    cluster.signal(&holders[0], Signal::CONT);

    // Only the gateway's report can have closed the container.
    cluster.settled(&id).await;
    cluster.settle_all().await;
    let held = async || metric(&cluster, "laggard_buffer_bytes").await;
    until("the laggard holds no buffers", held, |bytes| *bytes == 0).await;
    for node in &holders[1..3] {
        cluster.kill(node).await;
    }
    check_all(&cluster, &objects, 4).await;
}

#[tokio::test]
async fn writes_of_copies_leave_a_stopped_datanode_behind_and_it_is_repaired() {
    writes_leave_a_stopped_datanode_behind_and_it_is_repaired(COPIES).await;
}

#[tokio::test]
async fn writes_of_stripes_leave_a_stopped_datanode_behind_and_it_is_repaired() {
    writes_leave_a_stopped_datanode_behind_and_it_is_repaired(Rs32).await;
}

#[tokio::test]
async fn a_gateway_that_stops_reports_the_copies_that_are_still_on_their_way() {
    let (cluster, id) = cluster_with(COPIES).await;
    cluster.signal("dn-2", Signal::STOP);
    put_all(&cluster, &objects(1, MIB), 1).await;
    cluster.signal("s3g-0", Signal::TERM);
    until("the gateway has stopped", async || cluster.node("s3g-0"), |node| node["pid"].is_null()).await;
    cluster.signal("dn-2", Signal::CONT);
    cluster.settled(&id).await;
}

#[tokio::test]
async fn a_missed_write_is_reported_after_an_outage_of_scm() {
    let (cluster, id) = cluster_with(COPIES).await;
    cluster.kill("scm-0").await;
    cluster.signal("dn-2", Signal::STOP);
    put_all(&cluster, &objects(1, MIB), 1).await;
    let has_failed = async || cluster.log("s3g-0").contains("cannot report the missed write");
    until("the first report has failed", has_failed, |has_failed| *has_failed).await;
    cluster.signal("dn-2", Signal::CONT);
    cluster.start_node("scm-0").await;
    cluster.settled(&id).await;
}

#[tokio::test]
async fn a_lasting_laggard_closes_few_containers() {
    let (cluster, id) = cluster_with(COPIES).await;
    let objects = objects(4, 4 * MIB);
    let started = Instant::now();
    let stutter = cluster.stutter("dn-2");
    let write = async || {
        put_all(&cluster, &objects, 4).await;
        metric(&cluster, "dropped_copies").await
    };
    until("the laggard has missed many chunks", write, |dropped| *dropped >= 30).await;
    drop(stutter);
    let containers = cluster.containers().await.len() as u64;
    assert!(containers <= 2 + started.elapsed().as_secs() / 5, "{containers} containers");
    cluster.settled(&id).await;
}

#[tokio::test]
async fn a_busy_cluster_closes_no_container_and_gets_few_extra_reads() {
    let (cluster, _) = cluster_with(COPIES).await;
    let objects = [objects(48, MIB), objects(400, 4000)].concat();
    put_all(&cluster, &objects, 48).await;
    for _ in 0..3 {
        check_all(&cluster, &objects, 48).await;
    }
    assert_eq!(metric(&cluster, "dropped_copies").await, 0);
    let states: Vec<_> = cluster.containers().await.iter().map(|container| container["state"].clone()).collect();
    assert_eq!(states, ["OPEN"]);
    let hedges = metric(&cluster, "hedged_reads").await;
    let reads = metric(&cluster, "chunk_reads").await;
    assert!(hedges < reads / 3, "{hedges} of {reads} reads were hedges");
}

#[tokio::test]
async fn a_container_whose_datanodes_scm_has_not_heard_from_is_unavailable_and_not_lost() {
    let cluster = LocalCluster::quick(3, "scm.dead-after=2s").await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    s3.put(BUCKET, "key", content(1, 1000)).await.unwrap();
    for node in DATANODES.into_iter().chain(["scm-0"]) {
        cluster.kill(node).await;
    }
    cluster.start_node("scm-0").await;
    let refusal = s3.get(BUCKET, "key").await.unwrap_err();
    assert_eq!(refusal.status, 503, "{refusal}");
    for node in DATANODES {
        cluster.start_node(node).await;
    }
    assert!(s3.get(BUCKET, "key").await.unwrap() == content(1, 1000));
}

#[tokio::test]
async fn a_chunk_that_one_replica_lacks_is_unavailable_and_not_lost_while_scm_has_no_record_of_its_container() {
    let cluster = LocalCluster::quick(3, "scm.dead-after=2s").await;
    cluster.save_node_folder("scm-0").await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster.s3().put(BUCKET, "first", content(0, 1000)).await.unwrap();
    let id = cluster.container_of(BUCKET, "first").await;
    let has_it = |replica: &Value| replica["node"] == "dn-2" && replica["blocks"] == 1;
    let is_on_dn_2 = |container: &Value| container["replicas"].as_array().unwrap().iter().any(has_it);
    until("dn-2 has the first object", async || cluster.container(&id).await, is_on_dn_2).await;
    cluster.kill("dn-2").await;
    cluster.s3().put(BUCKET, "missed", content(1, 1000)).await.unwrap();
    for node in ["scm-0", "dn-0", "dn-1"] {
        cluster.kill(node).await;
    }
    cluster.restore_node_folder("scm-0");
    for node in ["scm-0", "dn-2"] {
        cluster.start_node(node).await;
    }
    eventually("dn-2 serves what it has", async || cluster.s3().get(BUCKET, "first").await).await;
    let refusal = cluster.s3().get(BUCKET, "missed").await.unwrap_err();
    assert_eq!(refusal.status, 503, "{refusal}");
}
