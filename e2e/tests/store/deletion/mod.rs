//! Deleted data leaves the disks, but not while it is being read.

mod model;

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use ozone_core::checksum::with_checksums;
use ozone_core::token::request_with;
use ozone_e2e::{AtRest, LocalCluster, content, until};
use ozone_proto::chunks_client::ChunksClient;
use ozone_proto::{BlockDeletion, ChunkId, LeaseRequest, Reason, Role, WriteChunkRequest};

use crate::tokens::connect;
use crate::{DATANODES, MIB};

const BUCKET: &str = "space";

async fn wait_until_stored_is(cluster: &LocalCluster, wanted: impl Fn(u64) -> bool) {
    let stored = async || DATANODES.map(|node| cluster.stored_bytes(node));
    until("the datanodes store what is expected", stored, |stored| stored.iter().copied().all(&wanted)).await;
}

async fn start(settings: &str) -> LocalCluster {
    let cluster = LocalCluster::quick(3, settings).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster
}

#[tokio::test]
async fn deletes_overwrites_and_aborted_uploads_give_their_space_back_and_empty_containers_go() {
    let cluster = start("").await;
    let s3 = cluster.s3();
    s3.put(BUCKET, "overwritten", content(1, 3 * MIB)).await.unwrap();
    for number in 0..300 {
        s3.put(BUCKET, &format!("small-{number}"), content(number, 1500)).await.unwrap();
    }
    let upload =
        s3.request(Method::POST, BUCKET, "parts").query("uploads", "").send().await.unwrap().first("UploadId").unwrap();
    let of_upload = |method| s3.request(method, BUCKET, "parts").query("uploadId", &upload);
    of_upload(Method::PUT).query("partNumber", 1).body(content(2, 3 * MIB)).send().await.unwrap();
    wait_until_stored_is(&cluster, |bytes| bytes > 6 * MIB as u64).await;

    s3.put(BUCKET, "overwritten", "new".into()).await.unwrap();
    of_upload(Method::DELETE).send().await.unwrap();
    // Each object is smaller than a page, so space returns only if the holes of neighbours that were deleted at
    // different times are merged.
    for number in (0..300).step_by(2).chain((1..300).step_by(2)) {
        s3.delete(BUCKET, &format!("small-{number}")).await.unwrap();
    }
    wait_until_stored_is(&cluster, |bytes| bytes < 50_000).await;
    assert_eq!(s3.get(BUCKET, "overwritten").await.unwrap(), "new");
    let used = async || cluster.status().await["capacity"]["used_bytes"].as_u64().unwrap();
    until("the reported use has gone down", used, |used| *used < 3 * MIB as u64).await;

    let id = cluster.settle_all().await[0]["id"].to_string();
    s3.delete(BUCKET, "overwritten").await.unwrap();
    until("the container is gone", async || cluster.containers().await, Vec::is_empty).await;
    assert_eq!(cluster.container(&id).await["state"], "DELETED");
    wait_until_stored_is(&cluster, |bytes| bytes == 0).await;
}

#[tokio::test]
async fn what_a_killed_gateway_left_uncommitted_is_reclaimed_when_its_lease_expires() {
    let cluster = start("om.lease-duration=4s").await;
    let s3 = cluster.s3();
    s3.put(BUCKET, "kept", "value".into()).await.unwrap();
    let upload =
        s3.put_stream(BUCKET, "cut", 16 * MIB as u64, stream::iter([content(1, 8 * MIB)]).chain(stream::pending()));
    let kill = async {
        wait_until_stored_is(&cluster, |bytes| bytes > 4 * MIB as u64).await;
        cluster.kill("s3g-0").await;
    };
    assert!(tokio::join!(upload, kill).0.is_err());
    wait_until_stored_is(&cluster, |bytes| bytes < 50_000).await;
    cluster.start_node("s3g-0").await;
    assert_eq!(cluster.s3().get(BUCKET, "kept").await.unwrap(), "value");
}

#[tokio::test]
async fn an_upload_that_outlasts_its_lease_renews_it() {
    let cluster = start("om.lease-duration=4s").await;
    let body = content(1, 4 * MIB);
    let (mut sender, pieces) = futures::channel::mpsc::channel(2);
    let send = async {
        sender.try_send(body.slice(..2 * MIB)).unwrap();
        // The only writes to OM meanwhile are lease renewals, one a second, so their count measures the time.
        until(
            "the lease has outlived its duration",
            async || cluster.metric("om-0", "ozone_om_writes").await,
            |writes| *writes > 10,
        )
        .await;
        sender.try_send(body.slice(2 * MIB..)).unwrap();
        sender.close_channel();
    };
    let s3 = cluster.s3();
    tokio::join!(s3.put_stream(BUCKET, "slow", body.len() as u64, pieces), send).0.unwrap();
    assert!(s3.get(BUCKET, "slow").await.unwrap() == body);
}

#[tokio::test]
async fn a_read_in_progress_outlives_the_deletion_of_its_key() {
    let cluster = start("om.delete-after=2s").await;
    let s3 = cluster.s3();
    let body = content(1, 48 * MIB);
    s3.put(BUCKET, "read", body.clone()).await.unwrap();
    s3.put(BUCKET, "witness", content(2, 8 * MIB)).await.unwrap();
    wait_until_stored_is(&cluster, |bytes| bytes > 56 * MIB as u64).await;

    let reading = s3.get_stream(BUCKET, "read").await.unwrap();
    s3.delete(BUCKET, "read").await.unwrap();
    s3.delete(BUCKET, "witness").await.unwrap();
    // Once the later delete has reached the disks, the earlier one would have too.
    wait_until_stored_is(&cluster, |bytes| bytes < 50 * MIB as u64).await;
    assert!(reading.try_collect::<Vec<_>>().await.unwrap().concat() == body);
    wait_until_stored_is(&cluster, |bytes| bytes < 50_000).await;
}

#[tokio::test]
async fn a_deletion_hold_outlasts_a_restart_and_keeps_deleted_data_until_its_time_is_over() {
    let cluster = start("").await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    let metric_is = async |name, wanted| {
        until(name, async || cluster.metric("om-0", name).await, |value| *value == wanted).await;
    };
    s3.put(BUCKET, "held", content(1, 2 * MIB)).await.unwrap();
    wait_until_stored_is(&cluster, |bytes| bytes > 2 * MIB as u64).await;
    om.hold_deletions("backup", Duration::from_hours(1)).await.unwrap();
    s3.delete(BUCKET, "held").await.unwrap();
    cluster.kill("om-0").await;
    cluster.start_node("om-0").await;
    // Data counts as held once its deletion is due.
    metric_is("ozone_om_held_bytes", AtRest::Encrypted.stored_len(2 * MIB) as u64).await;
    metric_is("ozone_om_deletion_holds", 1).await;
    wait_until_stored_is(&cluster, |bytes| bytes > 2 * MIB as u64).await;
    let holds = om.deletion_holds().await.unwrap();
    assert!(holds[0].name == "backup" && (3_000_000..3_600_000).contains(&holds[0].left_ms), "{holds:?}");
    assert_eq!(om.orphans(true).await.unwrap_err().reason(), Reason::NotSafe);

    om.hold_deletions("other", Duration::from_hours(1)).await.unwrap();
    om.release_deletions("other").await.unwrap();
    om.release_deletions("other").await.unwrap();
    om.hold_deletions("backup", Duration::from_secs(1)).await.unwrap();
    wait_until_stored_is(&cluster, |bytes| bytes < 50_000).await;
    metric_is("ozone_om_held_bytes", 0).await;
    assert_eq!(om.deletion_holds().await.unwrap(), []);
    om.orphans(true).await.unwrap();
}

#[tokio::test]
async fn a_block_that_only_a_dead_datanode_had_is_deleted_when_that_comes_back() {
    /// The start of the SHA-256 of empty input, which is the tombstone digest of a replica without tombstones.
    const NO_TOMBSTONES: &str = "e3b0c442";
    let cluster = LocalCluster::quick(3, "scm.dead-after=2s").await;
    cluster.s3().create_bucket("kept").await.unwrap();
    cluster.s3().put("kept", "key", content(1, 100)).await.unwrap();
    let lease = cluster.client(Role::Gateway).om().acquire_lease(LeaseRequest::default()).await.unwrap();
    let container = lease.container;
    let local_id = lease.first_local_id;
    let id = lease.container.to_string();
    let chunk = Some(ChunkId { container, local_id, offset: 0 });
    let write = WriteChunkRequest { chunk, content: Some(with_checksums(content(2, 100))), write_version: 0 };
    ChunksClient::new(connect(&cluster, "dn-0")).write_chunk(request_with(&lease.token, write)).await.unwrap();
    cluster.kill("dn-0").await;
    until("it is dead", async || cluster.container(&id).await, |it| it["dead_nodes"][0] == "dn-0").await;
    cluster
        .client(Role::Om)
        .scm()
        .delete_blocks(vec![BlockDeletion { container, local_ids: vec![local_id] }])
        .await
        .unwrap();
    let replicas = async || cluster.container(&id).await["replicas"].as_array().unwrap().clone();
    let is_marked =
        |replica: &serde_json::Value| replica["tombstones"].as_str().is_some_and(|it| !it.starts_with(NO_TOMBSTONES));
    until("the others have a tombstone", replicas, |replicas| replicas.iter().all(is_marked)).await;
    let pending = async || cluster.status().await["containers"]["with_pending_deletions"].clone();
    until("SCM has done with the deletion", pending, |count| *count == 0).await;

    cluster.start_node("dn-0").await;
    assert_eq!(cluster.settled(&id).await["bytes"], AtRest::Encrypted.stored_len(100));
}
