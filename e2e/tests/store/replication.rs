//! Lost nodes and volumes: every container returns to three replicas, and no more.

use std::time::Duration;

use ozone_e2e::{ExtraDatanode, Load, LocalCluster, content, until};
use serde_json::{Value, json};

use crate::MIB;

fn is_on(container: &Value, node: &str) -> bool {
    container["nodes"].as_array().unwrap().contains(&json!(node))
}

#[tokio::test]
async fn with_four_datanodes_one_is_lost_and_every_container_returns_to_three_replicas() {
    let cluster = LocalCluster::quick(4, "scm.dead-after=4s,scm.container-size=8MiB").await;
    let load = Load::start(cluster.s3()).await;
    let at_stake = async || cluster.containers().await.iter().filter(|container| is_on(container, "dn-1")).count();
    until("dn-1 holds several containers", at_stake, |count| *count >= 3).await;
    cluster.kill("dn-1").await;
    load.advance().await;
    let outcome = load.finish_without_failure().await;
    assert!(!cluster.settle_all().await.iter().any(|container| is_on(container, "dn-1")));

    // The dead node comes back, and the surplus replicas are deleted.
    cluster.start_node("dn-1").await;
    cluster.settle_all().await;
    cluster.wait_until_healthy().await;
    cluster.kill("dn-0").await;
    cluster.kill("dn-2").await;
    outcome.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn an_emptied_datanode_rejoins_and_is_filled_again() {
    let cluster = LocalCluster::quick(3, "").await;
    let outcome = Load::start(cluster.s3()).await.finish_without_failure().await;
    let checksum = |containers: Vec<Value>| containers[0]["replicas"][0]["checksum"].clone();
    let before = checksum(cluster.settle_all().await);
    cluster.kill("dn-0").await;
    cluster.empty_folder("dn-0");
    cluster.start_node("dn-0").await;
    assert_eq!(checksum(cluster.settle_all().await), before);
    cluster.kill("dn-1").await;
    cluster.kill("dn-2").await;
    outcome.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn a_datanode_that_was_removed_by_force_rejoins_empty_under_its_name() {
    let cluster = LocalCluster::quick(3, "scm.dead-after=3s").await;
    let outcome = Load::start(cluster.s3()).await.finish_without_failure().await;
    cluster.settle_all().await;
    cluster.kill("dn-0").await;
    let remove = async || cluster.try_ozone(&["admin", "datanode", "remove", "dn-0", "--force"]).await;
    until("dn-0 is dead, and removed", remove, |output| output.status.success()).await;
    cluster.empty_folder("dn-0");
    cluster.start_node("dn-0").await;
    cluster.settle_all().await;
    cluster.kill("dn-1").await;
    cluster.kill("dn-2").await;
    outcome.verify(&cluster.s3()).await;
}

async fn await_readiness(datanode: &ExtraDatanode, words: &str) {
    until(&format!("/readyz says {words}"), async || datanode.readiness().await, |said| said.contains(words)).await;
}

#[tokio::test]
async fn a_datanode_that_still_runs_is_fenced_by_its_replacement_and_cannot_take_back_its_name_or_address() {
    let settings = "datanode.heartbeat-interval=300ms,scm.replication-factor=3";
    let cluster = LocalCluster::start(&["--datanodes", "2", "--set", settings]).await;
    let start = |volume: &str, address| cluster.add_datanode("dn-2", &cluster.scratch().join(volume), address, &[]);
    let old = start("old", None);
    let address = old.listen_address().to_string();
    await_readiness(&old, "200 OK").await;
    let load = Load::start_paced(cluster.s3(), Duration::from_millis(20)).await;

    // A datanode that is given the name by mistake has another address, and does not displace the one that runs.
    let mistaken = start("mistaken", None);
    until("the other datanode is refused", async || mistaken.log(), |log| log.contains("a heartbeat failed")).await;
    load.advance().await;
    assert!(old.readiness().await.contains("200 OK") && mistaken.readiness().await.contains("not registered"));
    drop(mistaken);

    let new = start("new", Some(&address));
    await_readiness(&new, "200 OK").await;
    let await_fence = async |old: &ExtraDatanode| {
        await_readiness(old, "has taken this one's name").await;
        let connects = async || std::net::TcpStream::connect(old.listen_address()).is_ok();
        until("the old process no longer listens", connects, |connects| !connects).await;
        let reach = async || cluster.ops("s3g-0", &format!("/reach/{address}")).await;
        until("the gateway calls the new process", reach, |answer| answer.contains(&format!("\"{}\"", new.ip))).await;
        load.advance().await;
    };
    await_fence(&old).await;

    // A restart makes the old datanode the later process, with the later claim to the address.
    drop(old);
    let old = start("old", Some(&address));
    await_fence(&old).await;
    for scm in ["scm-0", "scm-1", "scm-2"] {
        assert_eq!(cluster.metric(scm, "ozone_address_changes").await, 1, "{scm}");
    }
    let outcome = load.finish_without_failure().await;
    for container in cluster.settle_all().await {
        assert!(cluster.scratch().join(format!("new/containers/{}", container["id"])).exists(), "{container}");
    }

    // The old volumes may come back once their successor has ended.
    drop((new, old));
    let old = start("old", Some(&address));
    await_readiness(&old, "200 OK").await;
    cluster.settle_all().await;
    cluster.kill("dn-0").await;
    cluster.kill("dn-1").await;
    outcome.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn a_replica_goes_to_another_rack_once_a_datanodes_rack_file_is_filled() {
    let cluster = LocalCluster::quick(3, "").await;
    cluster.s3().create_bucket("racks").await.unwrap();
    cluster.s3().put("racks", "key", content(1, 1000)).await.unwrap();
    let id = cluster.container_of("racks", "key").await;
    cluster.settle_all().await;
    let file = cluster.scratch().join("rack");
    std::fs::write(&file, "").unwrap();
    let flags = ["--rack-file", file.to_str().unwrap()];
    let fourth = cluster.add_datanode("dn-3", &cluster.scratch().join("dn-3"), None, &flags);
    await_readiness(&fourth, "200 OK").await;
    assert!(!is_on(&cluster.settled(&id).await, "dn-3"));

    std::fs::write(&file, "row-2\n").unwrap();
    until("a replica is in the other rack", async || cluster.settled(&id).await, |it| is_on(it, "dn-3")).await;
    let datanodes = cluster.ozone(&["admin", "datanode", "list"]).await;
    assert_eq!([&datanodes[0]["rack"], &datanodes[3]["rack"]], ["", "row-2"]);
}

#[tokio::test]
async fn a_container_written_on_two_nodes_gains_its_third_replica_unasked() {
    let cluster = LocalCluster::quick(3, "").await;
    cluster.s3().create_bucket("short").await.unwrap();
    cluster.kill("dn-2").await;
    cluster.s3().put("short", "key", content(1, 1000)).await.unwrap();
    let id = cluster.container_of("short", "key").await;
    assert_eq!(cluster.container(&id).await["nodes"], json!(["dn-0", "dn-1"]));
    cluster.start_node("dn-2").await;
    cluster.settled(&id).await;
}

#[tokio::test]
async fn a_failed_volume_loses_only_its_own_replicas() {
    let settings = "datanode.heartbeat-interval=100ms,scm.container-size=4MiB";
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--volumes", "2", "--set", settings]).await;
    cluster.s3().create_bucket("volumes").await.unwrap();
    for number in 0..12 {
        cluster.s3().put("volumes", &number.to_string(), content(number, 2 * MIB)).await.unwrap();
    }
    let containers = cluster.settle_all().await;
    let failing = cluster.dir().join("dn-0/volume-1");
    let on_failing = |container: &&Value| failing.join("containers").join(container["id"].to_string()).exists();
    let lost: u64 = containers.iter().filter(on_failing).map(|container| container["bytes"].as_u64().unwrap()).sum();
    assert!(0 < lost && lost < 24 * MIB as u64, "both volumes should be in use, and one holds {lost}");
    let fetched = async || cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await;
    let fetched_before = fetched().await;

    std::fs::rename(&failing, cluster.scratch().join("unplugged")).unwrap();
    until(
        "the volume has failed",
        async || cluster.status().await,
        |status| status["problems"].to_string().contains("volume-1 failed"),
    )
    .await;
    until("its replicas are copied", fetched, |bytes| *bytes >= fetched_before + lost).await;
    cluster.settle_all().await;
    assert_eq!(fetched().await, fetched_before + lost);
}
