//! SCM evens out the datanodes, and a datanode its volumes, with no command given.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

use ozone_e2e::{AtRest, Disk, ExtraDatanode, Load, LocalCluster, content, until};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{MIB, assert_refused};

const BUCKET: &str = "even";
/// Each object is stored as exactly one MiB, so that it fills the containers evenly.
const OBJECT_BYTES: usize = AtRest::Encrypted.body_len(MIB);
const TIMES: &str = "datanode.heartbeat-interval=100ms,om.delete-after=1s,scm.stale-after=5s";

async fn put_all(cluster: &LocalCluster, numbers: Range<u64>) {
    for number in numbers {
        cluster.s3().put(BUCKET, &number.to_string(), content(number, OBJECT_BYTES)).await.unwrap();
    }
}

async fn assert_all_read(cluster: &LocalCluster, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        assert!(
            cluster.s3().get(BUCKET, &number.to_string()).await.unwrap() == content(number, OBJECT_BYTES),
            "{number}"
        );
    }
}

async fn balance(cluster: &LocalCluster) -> Value {
    cluster.ozone(&["admin", "balance", "status"]).await
}

async fn await_reason(cluster: &LocalCluster, state: &str, words: &str) -> Value {
    let has_reason = |status: &Value| status["state"] == state && status["reason"].to_string().contains(words);
    until(&format!("the balancer is {state}: {words}"), async || balance(cluster).await, has_reason).await
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

async fn join(cluster: &LocalCluster, name: &str, flags: &[&str]) -> ExtraDatanode {
    let datanode = cluster.add_datanode(name, &cluster.scratch().join(name), None, flags);
    let is_listed = |status: &Value| list(&status["nodes"]).iter().any(|node| node["name"] == name);
    until("the new datanode has joined", async || balance(cluster).await, is_listed).await;
    datanode
}

/// Waits until the cluster is balanced, and checks meanwhile that no closed container ever lacks a replica.
async fn await_balance(cluster: &LocalCluster, replicas: usize) -> Value {
    let observe = async || {
        let status = balance(cluster).await;
        for container in cluster.containers().await.iter().filter(|container| container["state"] == "CLOSED") {
            let finished = list(&container["replicas"]).iter().filter(|replica| replica["state"] != "RECOVERING");
            assert!(finished.count() >= replicas, "{container}");
        }
        status
    };
    until("the cluster is balanced", observe, |status| status["balanced"] == true).await
}

/// Waits until a move's copy has begun, and returns that move.
async fn await_copy(cluster: &LocalCluster) -> Value {
    let copying = async || {
        let moving = list(&balance(cluster).await["moves"]).last()?.clone();
        let copy = cluster.replica(&moving["container"].to_string(), moving["to"].as_str().unwrap()).await;
        (copy["state"] == "RECOVERING").then_some(moving)
    };
    until("a replica is being copied", copying, Option::is_some).await.unwrap()
}

/// Waits until dn-0 has sent this many more heartbeats, in which the balancer would have acted.
async fn await_heartbeats(cluster: &LocalCluster, count: u64) {
    let sent = async || cluster.metric("dn-0", "ozone_datanode_heartbeats").await;
    let goal = sent().await + count;
    until("the heartbeats have been sent", sent, |sent| *sent >= goal).await;
}

#[tokio::test]
async fn a_fourth_datanode_joins_three_that_are_half_full_and_all_even_out_under_load_though_the_leader_dies() {
    let settings = format!("{TIMES},datanode.capacity=192MiB,scm.container-size=12MiB,scm.balance-rate=8MiB");
    let cluster = LocalCluster::start(&["--set", &settings]).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    let (load, ()) =
        tokio::join!(Load::start_paced(cluster.s3(), Duration::from_millis(500)), put_all(&cluster, 0..86));
    let before = balance(&cluster).await;
    assert!(before["balanced"] == true && before["used_percent"].as_f64().unwrap() >= 48.0, "{before}");

    let _fourth = join(&cluster, "dn-3", &[]).await;
    await_copy(&cluster).await;
    cluster.kill(&cluster.leader("scm").await).await;
    await_balance(&cluster, 3).await;
    let outcome = load.finish_without_failure().await;

    await_balance(&cluster, 3).await;
    let datanodes = cluster.ozone(&["admin", "datanode", "list"]).await;
    let percent = |node: &Value| 100.0 * node["used_bytes"].as_f64().unwrap() / node["total_bytes"].as_f64().unwrap();
    let percents: Vec<_> = list(&datanodes).iter().map(percent).collect();
    let mean = percents.iter().sum::<f64>() / 4.0;
    // The indexes grow a little between the two commands.
    assert!(percents.len() == 4 && percents.iter().all(|used| (used - mean).abs() < 10.1), "{percents:?}");
    cluster.settle_all().await;
    cluster.kill("dn-0").await;
    cluster.kill("dn-1").await;
    assert_all_read(&cluster, 0..86).await;
    outcome.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn a_new_leader_finishes_the_move_of_an_index_and_blocks_deleted_meanwhile_stay_deleted() {
    let settings = format!("{TIMES},datanode.capacity=64MiB,scm.container-size=6MiB,scm.balance-rate=1MiB");
    let cluster = LocalCluster::start(&["--datanodes", "5", "--set", &settings]).await;
    cluster.ozone(&["bucket", "create", BUCKET, "--replication", "rs-3-2"]).await;
    put_all(&cluster, 0..36).await;
    cluster.settle_all().await;
    let mut containers = Vec::new();
    for number in 0..36 {
        containers.push(cluster.container_of(BUCKET, &number.to_string()).await);
    }
    // The sixth has the least room, so it would lose its new replica to a trim that did not know of the move.
    let _sixth = join(&cluster, "dn-5", &["--set", "datanode.capacity=48MiB"]).await;
    let moving = await_copy(&cluster).await;
    let id = moving["container"].to_string();
    cluster.kill(&cluster.leader("scm").await).await;
    let (here, mut kept): (Vec<u64>, Vec<u64>) = (0..36).partition(|number| containers[*number as usize] == id);
    for number in &here[1..3] {
        cluster.s3().delete(BUCKET, &number.to_string()).await.unwrap();
    }
    kept.extend(here[..1].iter().chain(&here[3..]));

    let has_moved = |container: &Value| {
        let nodes = list(&container["nodes"]);
        let has_lost_two = list(&container["replicas"]).iter().all(|replica| replica["blocks"] == here.len() - 2);
        nodes.contains(&moving["to"]) && !nodes.contains(&moving["from"]) && has_lost_two
    };
    until("the index has moved, without the deleted blocks", async || cluster.container(&id).await, has_moved).await;
    await_balance(&cluster, 5).await;
    cluster.settle_all().await;
    let others = ["dn-0", "dn-1", "dn-2"].into_iter().filter(|name| moving["from"] != *name);
    for name in others.take(2) {
        cluster.kill(name).await;
    }
    assert_all_read(&cluster, kept).await;
}

#[tokio::test]
async fn moves_wait_for_a_pause_and_for_a_datanode_that_is_down_and_then_keep_to_their_rate() {
    let settings = "datanode.capacity=128MiB,scm.container-size=4MiB,scm.balance-threshold=4,scm.balance-rate=4MiB";
    let cluster = LocalCluster::quick(3, &format!("{settings},scm.stale-after=3s")).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    let pause = async |time| cluster.try_ozone(&["admin", "balance", "pause", "--for", time]).await;
    assert_refused(&pause("61m").await, 1, "at most an hour");
    assert!(pause("1h").await.status.success());
    put_all(&cluster, 0..24).await;
    let _fourth = join(&cluster, "dn-3", &[]).await;
    let stays_put = async |words| {
        await_reason(&cluster, "paused", words).await;
        await_heartbeats(&cluster, 40).await;
        let status = await_reason(&cluster, "paused", words).await;
        assert!(status["balanced"] == false && status["moves"] == json!([]), "{status}");
        assert!(cluster.containers().await.iter().all(|container| !container["nodes"].to_string().contains("dn-3")));
    };
    stays_put("a pause was asked for").await;
    cluster.ozone(&["local", "stop", "dn-2"]).await;
    assert!(pause("0s").await.status.success());
    stays_put("dn-2 is down").await;

    let started = Instant::now();
    cluster.start_node("dn-2").await;
    await_balance(&cluster, 3).await;
    let moved = async || cluster.metric("scm-0", "ozone_scm_moved_bytes").await;
    let moved = until("the moves are counted", moved, |bytes| *bytes >= 12 * MIB as u64).await;
    assert!(moved as f64 / started.elapsed().as_secs_f64() <= 4.0 * MIB as f64, "{moved} in {:?}", started.elapsed());
}

#[tokio::test]
async fn an_open_container_is_closed_for_a_move_and_a_cluster_that_cannot_be_evened_out_says_so() {
    let settings = "datanode.capacity=128MiB,scm.balance-threshold=3,scm.stale-after=3s,scm.replication-factor=1";
    let cluster = LocalCluster::quick(1, settings).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    put_all(&cluster, 0..12).await;
    assert_eq!(cluster.containers().await.iter().map(|container| &container["state"]).collect::<Vec<_>>(), ["OPEN"]);

    // On a datanode of the same size, the one container would be just as much in the way.
    let _same = join(&cluster, "dn-1", &[]).await;
    await_reason(&cluster, "stuck", "no move would help").await;
    assert_eq!(cluster.containers().await[0]["state"], "OPEN");
    let _large = join(&cluster, "dn-2", &["--set", "datanode.capacity=1GiB"]).await;
    await_balance(&cluster, 1).await;
    assert_eq!(cluster.containers().await[0]["nodes"], json!(["dn-2"]));
    assert_all_read(&cluster, 0..12).await;
}

#[tokio::test]
async fn a_volume_that_is_added_is_filled_through_power_cuts_and_with_reads_going_on() {
    let settings = "datanode.capacity=128MiB,scm.container-size=4MiB,scm.balance-rate=8MiB,scm.stale-after=3s";
    let mut cluster = LocalCluster::quick(1, &format!("{settings},scm.balance-threshold=3")).await;
    let disk = Disk::under(&cluster, "dn-0", 256).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    put_all(&cluster, 0..80).await;
    let on_volume = |cluster: &LocalCluster, volume: usize| -> BTreeSet<_> {
        let folder = cluster.dir().join(format!("dn-0/volume-{volume}/containers"));
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name()).collect()
    };

    cluster.stop(Signal::TERM);
    cluster.resume(&["--volumes", "2", "--set", "scm.auto-balance=false"]);
    await_heartbeats(&cluster, 60).await;
    let status = await_reason(&cluster, "off", "scm.auto-balance").await;
    assert!(status["nodes"][0]["volumes_balanced"] == false && on_volume(&cluster, 1).is_empty(), "{status}");

    cluster.stop(Signal::TERM);
    cluster.resume(&["--set", "scm.auto-balance=true"]);
    for count in 1..=3 {
        until("a replica is arriving", async || on_volume(&cluster, 1).len(), |found| *found > count).await;
        cluster.signal("dn-0", Signal::STOP);
        disk.cut_power();
        cluster.kill("dn-0").await;
        disk.remount();
        cluster.start_node("dn-0").await;
    }
    // There is one copy of each object, so a read that missed it during a move would fail.
    let observe = async || {
        assert_all_read(&cluster, 0..80).await;
        let is_even = balance(&cluster).await["nodes"][0]["volumes_balanced"] == true;
        (is_even, on_volume(&cluster, 0).intersection(&on_volume(&cluster, 1)).count())
    };
    until("the volumes are even, and no replica is on both", observe, |seen| *seen == (true, 0)).await;
    assert_all_read(&cluster, 0..80).await;
    assert!(cluster.metric("dn-0", "ozone_datanode_moved_bytes").await > 0);
    assert_eq!(cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await, 0);
    cluster.wait_until_healthy().await;
}
