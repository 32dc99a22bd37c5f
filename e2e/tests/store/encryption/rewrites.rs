//! The gateway's worker that moves versions to an erasure code, or encrypts them.

use std::fs;

use http::Method;
use ozone_e2e::s3::Response;
use ozone_e2e::{content, ids_of, until};
use ozone_proto::ErasureCode;

use super::transit::Health;
use super::{BUCKET, KINDS, NO_DEFAULT, SEGMENT, Sse, Store, kms_rule, ok, put_rule};
use crate::{MIB, assert_refused};

const TRANSITION: &str = "<Rule><Status>Enabled</Status><Filter/>\
    <Transition><Days>1</Days><StorageClass>STANDARD_IA</StorageClass></Transition></Rule>";

async fn rewrites(store: &Store, outcome: &str) -> u64 {
    store.cluster.metric("s3g-0", &format!("ozone_s3_rewrites_total{{outcome=\"{outcome}\"}}")).await
}

/// The headers that a rewrite must not change.
fn identity(response: &Response) -> [Option<String>; 3] {
    ["etag", "last-modified", "x-amz-version-id"].map(|name| response.header(name).map(str::to_owned))
}

#[tokio::test]
async fn a_transition_needs_no_key_and_its_objects_survive_damage_and_repair() {
    let store = Store::start(5, &format!("{NO_DEFAULT},om.lifecycle-day=1s,scm.auto-reconcile=false")).await;
    let cluster = &store.cluster;
    store.s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    // The first part ends within a segment, so the segments of the second straddle the cells of the new block.
    let parts = [content(1, 5 * MIB + 1), content(2, MIB)];
    let body = parts.concat();
    let mut objects = Vec::new();
    for (number, sse) in KINDS.into_iter().enumerate() {
        let key = number.to_string();
        store.upload(sse, &key, &parts).await;
        let head = sse.using(store.request(Method::HEAD, &key));
        objects.push((sse, identity(&ok(head).await), cluster.stored_form(BUCKET, &key).await, key));
    }
    let mut upload = store.create_upload(Sse::Store, "slice").await;
    let slice = SEGMENT + 1..body.len() - SEGMENT;
    upload.add(|request| request.copy_of(BUCKET, "1").copy_range(slice.clone())).await;
    upload.complete().await;

    store.transit.state().health = Health::Sealed;
    store.s3.put_lifecycle(BUCKET, TRANSITION).await.unwrap();
    until("every object has moved", async || rewrites(&store, "rewritten").await, |count| *count == 5).await;
    store.transit.state().health = Health::Up;
    store.assert_object(Sse::Store, "slice", &body[slice]).await;
    for (sse, before, stored, key) in &objects {
        assert!(cluster.blocks_of(BUCKET, key).await.iter().all(|block| block.code() == ErasureCode::Rs32));
        assert!(cluster.stored_form(BUCKET, key).await == stored, "{sse:?}");
        let last_part = ok(store.get(*sse, key).query("partNumber", 2)).await;
        assert!(last_part.body == parts[1] && identity(&last_part) == *before, "{sse:?}");
        assert_eq!(last_part.header("x-amz-storage-class"), Some("STANDARD_IA"));
    }

    // Unlike a transition, encryption leaves a tiny object replicated.
    cluster.ozone(&["bucket", "create", "coded", "--replication", "rs-3-2"]).await;
    let codes = [("tiny", 100, ErasureCode::None), ("large", SEGMENT, ErasureCode::Rs32)];
    for (key, size, _) in codes {
        store.s3.put("coded", key, content(3, size)).await.unwrap();
    }
    assert_eq!(cluster.ozone(&["bucket", "encrypt", "coded", "--wait"]).await["rewritten"], 2);
    for (key, _, code) in codes {
        assert_eq!(cluster.blocks_of("coded", key).await[0].code(), code, "{key}");
    }

    let (sse, _, stored, key) = &objects[3];
    let id = cluster.container_of(BUCKET, key).await;
    cluster.settle_all().await;
    let data_file = async |index| cluster.replica_dir(&cluster.holder(&id, index).await, &id).join("data");
    cluster.flip_bit(&cluster.holder(&id, 1).await, &id, stored);
    store.assert_object(*sse, key, &body).await;
    cluster.container_job("scan", &id).await;
    cluster.container_job("reconcile", &id).await;
    cluster.settled(&id).await;
    // Without two other indexes, the read depends on the repaired one.
    for index in [2, 3] {
        fs::rename(data_file(index).await, cluster.scratch().join(index.to_string())).unwrap();
    }
    store.assert_object(*sse, key, &body).await;
}

#[tokio::test]
async fn bucket_encrypt_rewrites_what_no_snapshot_or_lock_holds_and_reports_its_failures() {
    let store = Store::start(1, NO_DEFAULT).await;
    let cluster = &store.cluster;
    store.s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    store.s3.enable_object_lock(BUCKET).await.unwrap();
    let body = content(1, MIB + 1);
    ok(store.put(Sse::Unasked, "in-snapshot", &body)).await;
    cluster.ozone(&["snapshot", "create", BUCKET, "old"]).await;
    ok(store.put(Sse::Unasked, "locked", &body).with_md5().header("x-amz-object-lock-legal-hold", "ON")).await;
    ok(store.put(Sse::Customer(1), "customer", &body)).await;
    let older = store.s3.put_version(BUCKET, "key", content(2, 100)).await.unwrap();
    ok(store.put(Sse::Unasked, "key", &body)).await;
    ok(store.put(Sse::Unasked, "empty", &content(0, 0))).await;
    let parts = [content(3, 5 * MIB), content(4, 100)];
    store.upload(Sse::Unasked, "parts", &parts).await;
    let before = identity(&ok(store.get(Sse::Unasked, "key")).await);
    let unencrypted = ids_of(&cluster.blocks_of(BUCKET, "key").await);

    ok(put_rule(&store.s3, BUCKET, &kms_rule("later"))).await;
    assert_refused(&cluster.try_ozone(&["bucket", "encrypt", BUCKET, "--wait"]).await, 1, "cannot use the key later");
    assert_eq!(rewrites(&store, "failed").await, 4);
    store.assert_object(Sse::Unasked, "key", &body).await;

    store.transit.create_key("later");
    let sse = Sse::Kms("later");
    let result = cluster.ozone(&["bucket", "encrypt", BUCKET, "--wait"]).await;
    let counts = ["rewritten", "failed", "held_by_snapshots", "held_by_locks"].map(|field| result[field].clone());
    assert_eq!(counts, [4, 0, 1, 1]);
    store.assert_object(sse, "key", &body).await;
    store.assert_object(sse, "empty", &[]).await;
    store.assert_object(Sse::Customer(1), "customer", &body).await;
    store.assert_object(Sse::Unasked, "locked", &body).await;
    store.assert_object(Sse::Unasked, "in-snapshot", &body).await;
    assert_eq!(identity(&ok(store.get(sse, "key")).await), before);
    assert_eq!(ok(store.get(sse, "parts").query("partNumber", 2)).await.body, parts[1]);
    let read = ok(store.get(sse, "key").query("versionId", older)).await;
    sse.assert_reported(&read);
    assert_eq!(read.body, content(2, 100));
    until("the unencrypted bytes are deleted", async || cluster.live_blocks().await, |it| it.is_disjoint(&unencrypted))
        .await;

    // An outage of the key service fails no rewrite, and leaves it in the queue.
    cluster.ozone(&["snapshot", "delete", BUCKET, "old"]).await;
    store.transit.state().health = Health::Sealed;
    cluster.ozone(&["bucket", "encrypt", BUCKET]).await;
    until("the rewrite is postponed", async || rewrites(&store, "postponed").await, |count| *count > 0).await;
    let progress = cluster.ozone(&["bucket", "lifecycle", BUCKET]).await;
    assert_eq!(["pending_rewrites", "failed_rewrites"].map(|field| progress[field].clone()), [1, 4]);
}

#[tokio::test]
async fn a_rewrite_keeps_to_its_rate_and_a_write_that_races_it_wins() {
    let store = Store::start(1, &format!("{NO_DEFAULT},s3g.rewrite-rate=256KiB")).await;
    let moved_bytes = async || store.cluster.metric("s3g-0", r#"ozone_worker_items_total{worker="rewrites"}"#).await;
    ok(store.put(Sse::Unasked, "key", &content(1, 2 * MIB))).await;
    store.cluster.ozone(&["bucket", "encrypt", BUCKET]).await;
    // At this rate, the rewrite takes another eight seconds.
    until("the rewrite has begun", moved_bytes, |bytes| *bytes > 0).await;
    let newer = content(2, 100);
    ok(store.put(Sse::Customer(1), "key", &newer)).await;
    until("the rewrite has ended", async || rewrites(&store, "overtaken").await, |count| *count == 1).await;
    assert_eq!([moved_bytes().await, rewrites(&store, "rewritten").await], [2 * MIB as u64, 0]);
    store.assert_object(Sse::Customer(1), "key", &newer).await;
}

#[tokio::test]
async fn a_large_rewrite_does_not_keep_later_ones_waiting() {
    // At this rate, the large object takes over a minute.
    let store = Store::start(1, &format!("{NO_DEFAULT},s3g.rewrite-rate=512KiB")).await;
    ok(store.put(Sse::Unasked, "large", &content(1, 40 * MIB))).await;
    store.s3.create_bucket("later").await.unwrap();
    store.s3.put("later", "small", content(2, 100)).await.unwrap();
    store.cluster.ozone(&["bucket", "encrypt", BUCKET]).await;
    let moved_bytes = async || store.cluster.metric("s3g-0", r#"ozone_worker_items_total{worker="rewrites"}"#).await;
    until("the large rewrite has begun", moved_bytes, |bytes| *bytes > 0).await;
    assert_eq!(store.cluster.ozone(&["bucket", "encrypt", "later", "--wait"]).await["rewritten"], 1);
    Sse::Unasked.assert_reported(&ok(store.request(Method::HEAD, "large")).await);
}
