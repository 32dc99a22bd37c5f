//! Damage on real disks is found, and repaired from the other replicas.

use std::fs::{self, File};

use bytes::Bytes;
use ozone_e2e::{AtRest, LocalCluster, content, until};
use serde_json::{Value, json};

use crate::{DATANODES, MIB, assert_refused};

const BUCKET: &str = "damage";
const NO_AUTO_RECONCILE: &str = "scm.auto-reconcile=false";

/// A closed container that holds one object of three chunks.
struct Fixture {
    cluster: LocalCluster,
    id: String,
    body: Bytes,
    /// The bytes of those chunks.
    stored: Bytes,
    checksum: Value,
}

impl Fixture {
    async fn new(settings: &str) -> Self {
        Self::with(AtRest::Encrypted, settings).await
    }

    async fn with(at_rest: AtRest, settings: &str) -> Self {
        let cluster = LocalCluster::quick(3, &format!("{settings},{}", at_rest.setting())).await;
        let body = content(1, at_rest.body_len(3 * MIB));
        cluster.s3().create_bucket(BUCKET).await.unwrap();
        cluster.s3().put(BUCKET, "key", body.clone()).await.unwrap();
        let id = cluster.container_of(BUCKET, "key").await;
        let has_all = |container: &Value| {
            container["replicas"].as_array().unwrap().iter().all(|replica| replica["bytes"] == 3 * MIB)
        };
        until("the third copy has landed", async || cluster.container(&id).await, has_all).await;
        let checksum = cluster.settle_all().await[0]["replicas"][0]["checksum"].clone();
        let stored = cluster.stored_form(BUCKET, "key").await;
        assert_eq!(stored[..100] == body[..100], at_rest == AtRest::Plain);
        Self { cluster, id, body, stored, checksum }
    }

    fn damage(&self, node: &str, chunk: usize) {
        self.cluster.flip_bit(node, &self.id, &self.stored[chunk * MIB + 100..]);
    }

    async fn assert_readable(&self) {
        assert!(self.cluster.s3().get(BUCKET, "key").await.unwrap() == self.body);
    }

    /// Checks that every replica is CLOSED with the original checksum, and stays so after a scan.
    async fn assert_healed(&self) {
        self.cluster.settled(&self.id).await;
        for replica in self.cluster.container_job("scan", &self.id).await["replicas"].as_array().unwrap() {
            assert_eq!((&replica["state"], &replica["checksum"]), (&json!("CLOSED"), &self.checksum));
        }
    }

    async fn wait_for_reconciliation(&self, node: &str) {
        let reconciled = |replica: &Value| replica["reconciliations"].as_u64() > Some(0);
        until("the replica was reconciled", async || self.cluster.replica(&self.id, node).await, reconciled).await;
    }
}

#[tokio::test]
async fn replicas_with_10_11_and_12_blocks_all_end_with_12() {
    let cluster = LocalCluster::quick(3, NO_AUTO_RECONCILE).await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    let mut id = String::new();
    for number in 0..12 {
        s3.put(BUCKET, &number.to_string(), content(number, 1000)).await.unwrap();
        id = cluster.container_of(BUCKET, "0").await;
        let all_have_it = |container: &Value| {
            container["replicas"].as_array().unwrap().iter().all(|replica| replica["blocks"] == number + 1)
        };
        until("every copy has landed", async || cluster.container(&id).await, all_have_it).await;
        if let Some(node) = DATANODES.get((number as usize).wrapping_sub(9)).filter(|_| number < 11) {
            cluster.save_node_folder(node).await;
        }
    }
    for node in &DATANODES[..2] {
        cluster.kill(node).await;
        cluster.restore_node_folder(node);
    }
    // Restore both nodes before starting either. Otherwise SCM would seal the two complete replicas, and close the
    // container before the second is rolled back.
    for node in &DATANODES[..2] {
        cluster.start_node(node).await;
    }
    let blocks = async || {
        cluster.container(&id).await["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .map(|replica| json!([replica["state"], replica["blocks"]]))
            .collect::<Value>()
    };
    until("the replicas are sealed", blocks, |seen| {
        *seen == json!([["QUASI_CLOSED", 10], ["QUASI_CLOSED", 11], ["QUASI_CLOSED", 12]])
    })
    .await;
    until(
        "the container is quasi-closed",
        async || cluster.container(&id).await,
        |container| container["state"] == "QUASI_CLOSED",
    )
    .await;

    let outcome = cluster.container_job("reconcile", &id).await;
    assert_eq!(
        json!([outcome["converged"], outcome["bytes_fetched"]]),
        json!([true, 3 * AtRest::Encrypted.stored_len(1000)])
    );
    assert_eq!(cluster.settled(&id).await["replicas"][0]["blocks"], 12);
    cluster.kill("dn-1").await;
    cluster.kill("dn-2").await;
    assert_eq!(s3.get(BUCKET, "11").await.unwrap(), content(11, 1000));
}

async fn a_corrupt_chunk_is_reported_by_a_scan_and_repaired_by_fetching_only_that_chunk(at_rest: AtRest) {
    let fixture = Fixture::with(at_rest, NO_AUTO_RECONCILE).await;
    let Fixture { cluster, id, checksum, .. } = &fixture;
    fixture.damage("dn-0", 1);
    let replica = &cluster.container_job("scan", id).await["replicas"][0];
    assert_eq!(json!([replica["state"], replica["damaged_chunks"]]), json!(["UNHEALTHY", 1]));
    assert_ne!(replica["checksum"], *checksum);
    until("status shows the damage", async || cluster.status().await, |status| status["containers"]["damaged"] == 1)
        .await;

    // Duplicate commands share one run.
    let (first, second) = tokio::join!(cluster.container_job("reconcile", id), cluster.container_job("reconcile", id));
    assert_eq!(json!([first["converged"], second["converged"]]), json!([true, true]));
    let repairing = if first["bytes_fetched"] == 0 { second } else { first };
    let repaired = &repairing["replicas"][0];
    let fetched = &repairing["bytes_fetched"];
    assert_eq!(
        json!([repaired["checksum_before"], repaired["checksum_after"], fetched]),
        json!([replica["checksum"], checksum, MIB])
    );
    assert_eq!(cluster.metric("dn-0", "ozone_datanode_fetched_bytes").await, MIB as u64);
    fixture.assert_healed().await;
}

#[tokio::test]
async fn a_corrupt_chunk_of_an_encrypted_object_is_reported_and_repaired() {
    a_corrupt_chunk_is_reported_by_a_scan_and_repaired_by_fetching_only_that_chunk(AtRest::Encrypted).await;
}

#[tokio::test]
async fn a_corrupt_chunk_of_an_unencrypted_object_is_reported_and_repaired() {
    a_corrupt_chunk_is_reported_by_a_scan_and_repaired_by_fetching_only_that_chunk(AtRest::Plain).await;
}

#[tokio::test]
async fn the_background_scanner_finds_damage_and_scm_repairs_it_unasked() {
    let fixture = Fixture::new("datanode.scan-interval=1s").await;
    fixture.damage("dn-2", 2);
    fixture.wait_for_reconciliation("dn-2").await;
    fixture.assert_healed().await;
}

#[tokio::test]
async fn three_replicas_damaged_in_different_chunks_are_read_throughout_and_heal_after_the_reads() {
    let fixture = Fixture::new("").await;
    DATANODES.iter().enumerate().for_each(|(chunk, node)| fixture.damage(node, chunk));
    let read = async || {
        fixture.assert_readable().await;
        fixture.cluster.container(&fixture.id).await["replicas"][0]["reconciliations"].as_u64()
    };
    until("a failed read has led to a repair", read, |reconciliations| *reconciliations > Some(0)).await;
    fixture.cluster.container_job("scan", &fixture.id).await;
    fixture.assert_readable().await;
    fixture.assert_healed().await;
}

#[tokio::test]
async fn a_truncated_or_lost_data_file_is_repaired_though_one_peer_is_down() {
    let fixture = Fixture::new(NO_AUTO_RECONCILE).await;
    let Fixture { cluster, id, .. } = &fixture;
    File::options()
        .write(true)
        .open(cluster.replica_dir("dn-0", id).join("data"))
        .unwrap()
        .set_len(3 * MIB as u64 / 2)
        .unwrap();
    cluster.kill("dn-2").await;
    assert_eq!(cluster.container_job("reconcile", id).await["bytes_fetched"], 2 * MIB);

    fs::remove_dir_all(cluster.replica_dir("dn-2", id)).unwrap();
    cluster.start_node("dn-2").await;
    fixture.assert_readable().await;
    assert_eq!(cluster.container_job("reconcile", id).await["bytes_fetched"], 3 * MIB);
    fixture.assert_healed().await;
}

#[tokio::test]
async fn a_chunk_that_is_bad_everywhere_is_a_named_failure_and_nothing_is_deleted() {
    let fixture = Fixture::new(NO_AUTO_RECONCILE).await;
    let Fixture { cluster, id, body, .. } = &fixture;
    DATANODES.iter().for_each(|node| fixture.damage(node, 0));
    let output = cluster.try_ozone(&["admin", "container", "reconcile", id, "--wait"]).await;
    assert_refused(&output, 3, "NO_HEALTHY_CHUNK_FOUND_WITH_PEERS");
    for replica in cluster.container(id).await["replicas"].as_array().unwrap() {
        let shown = json!([replica["state"], replica["failure_cause"], replica["bytes"]]);
        assert_eq!(shown, json!(["UNHEALTHY", "NO_HEALTHY_CHUNK_FOUND_WITH_PEERS", 3 * MIB]));
    }
    assert_eq!(cluster.s3().get(BUCKET, "key").await.unwrap_err().status, 500);
    let lost = AtRest::Encrypted.body_len(MIB);
    let rest = cluster.s3().request(http::Method::GET, BUCKET, "key").header("range", format!("bytes={lost}-"));
    assert!(rest.send().await.unwrap().body == body[lost..]);

    // Deleting the lost object makes the cluster healthy again.
    cluster.s3().delete(BUCKET, "key").await.unwrap();
    cluster.wait_until_healthy().await;
}

#[tokio::test]
async fn the_checksum_survives_a_restart_and_a_bad_tree_file_is_rebuilt() {
    let fixture = Fixture::new(NO_AUTO_RECONCILE).await;
    let Fixture { cluster, id, checksum, .. } = &fixture;
    let tree_file = |node| cluster.replica_dir(node, id).join("tree");
    let tree = fs::read(tree_file("dn-0")).unwrap();
    cluster.kill("dn-0").await;
    fs::write(tree_file("dn-0"), b"").unwrap();
    fs::write(tree_file("dn-1"), [&tree[..40], b"xx", &tree[42..]].concat()).unwrap();
    cluster.start_node("dn-0").await;
    assert_eq!(cluster.replica(id, "dn-0").await["checksum"], *checksum);

    fixture.damage("dn-2", 0);
    assert_eq!(cluster.container_job("reconcile", id).await["bytes_fetched"], MIB);
    fixture.assert_healed().await;
    for node in DATANODES {
        assert!(
            ozone_core::disk::decode_checked::<ozone_proto::ContainerTree>(&fs::read(tree_file(node)).unwrap())
                .is_some()
        );
    }
}

#[tokio::test]
async fn matching_containers_are_reconciled_now_and_then() {
    let fixture = Fixture::new("scm.reconcile-interval=1s").await;
    fixture.wait_for_reconciliation("dn-1").await;
    assert_eq!(fixture.cluster.metric("dn-1", "ozone_datanode_fetched_bytes").await, 0);
}

#[tokio::test]
async fn a_missed_delete_is_applied_from_a_peers_tombstone_and_frees_the_bytes() {
    let cluster = LocalCluster::quick(3, "").await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster.s3().put(BUCKET, "kept", content(1, 1000)).await.unwrap();
    cluster.s3().put(BUCKET, "deleted", content(2, 4 * MIB)).await.unwrap();
    let before = cluster.settle_all().await.remove(0);
    let id = before["id"].to_string();
    let fetched = async || cluster.metric("dn-1", "ozone_datanode_fetched_bytes").await;
    let fetched_before = fetched().await;
    cluster.save_node_folder("dn-0").await;
    cluster.s3().delete(BUCKET, "deleted").await.unwrap();
    until("the block is deleted", async || cluster.replica(&id, "dn-0").await, |replica| replica["blocks"] == 1).await;
    until(
        "SCM has forgotten the delete",
        async || cluster.status().await,
        |status| status["containers"]["with_pending_deletions"] == 0,
    )
    .await;

    cluster.kill("dn-0").await;
    cluster.restore_node_folder("dn-0");
    assert!(cluster.stored_bytes("dn-0") > 4 * MIB as u64);
    cluster.start_node("dn-0").await;
    until("the bytes are freed", async || cluster.stored_bytes("dn-0"), |bytes| *bytes < 100_000).await;
    cluster.container_job("scan", &id).await;
    let after = cluster.settled(&id).await;
    assert_eq!(after["replicas"][0]["checksum"], before["replicas"][0]["checksum"]);
    assert_ne!(after["replicas"][0]["tombstones"], before["replicas"][0]["tombstones"]);
    assert_eq!(fetched().await, fetched_before);
}

#[tokio::test]
async fn scm_does_not_keep_reconciling_a_chunk_that_is_bad_everywhere() {
    let fixture = Fixture::new("").await;
    let Fixture { cluster, id, .. } = &fixture;
    DATANODES.iter().for_each(|node| fixture.damage(node, 0));
    cluster.container_job("scan", id).await;
    let given_up = |container: &Value| {
        container["replicas"].as_array().unwrap().iter().all(|replica| replica["failure_cause"].is_string())
    };
    until("the failure is recorded", async || cluster.container(id).await, given_up).await;

    // Use heartbeats, which come ten times a second, as a clock. Fifty of them are long enough for a retry loop with an
    // initial backoff of one second to run twice.
    let after_heartbeats = async |count: u64| {
        let sent = async || cluster.metric("dn-0", "ozone_datanode_heartbeats").await;
        let goal = sent().await + count;
        until("the heartbeats were sent", sent, |sent| *sent >= goal).await;
        cluster.replica(id, "dn-0").await["reconciliations"].clone()
    };
    assert_eq!(after_heartbeats(20).await, after_heartbeats(50).await);
}
