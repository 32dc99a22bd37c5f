//! Lost nodes and volumes: every container returns to three replicas, and no more.

use ozone_e2e::{Load, LocalCluster, content, until};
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
