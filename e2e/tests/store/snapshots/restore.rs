//! `ozone snapshot restore`.

use std::process::Output;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use md5::{Digest, Md5};
use ozone_core::limits::{ADMIN_USER, MAX_KEY_BYTES};
use ozone_core::version::Version;
use ozone_e2e::s3::{Request, completion};
use ozone_e2e::{AtRest, LocalCluster, S3Client, content, eventually, ids_of, until};
use ozone_proto::{Attributes, Content, ErasureCode, Role, Target};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::bucket_with;
use crate::commands::fields;
use crate::{DATANODES, MIB, assert_refused, fixtures};

/// The keys that [`put_samples`] writes.
const SAMPLES: [&str; 4] = ["sample/empty", "sample/a b+한", "sample/chunks", "sample/parts"];

fn with_attributes(request: Request) -> Request {
    let request = request.header("content-type", "image/png").header("cache-control", "no-store");
    request.header("x-amz-meta-camera", "old").header("x-amz-tagging", "year=1999&place=home")
}

/// Writes objects of each shape, all with headers, metadata and tags.
async fn put_samples(s3: &S3Client, bucket: &str) {
    for (key, size) in SAMPLES.into_iter().zip([0, 10, 2 * MIB + 1]) {
        with_attributes(s3.request(Method::PUT, bucket, key)).body(content(1, size)).send().await.unwrap();
    }
    let request = |method| s3.request(method, bucket, SAMPLES[3]);
    let create = with_attributes(request(Method::POST)).header("x-amz-checksum-algorithm", "SHA256");
    let id = create.query("uploads", "").send().await.unwrap().first("UploadId").unwrap();
    let mut parts = Vec::new();
    // The first part ends within a chunk, and the numbers have a gap.
    for (number, size) in [(1, 5 * MIB + 3), (4, 70_000)] {
        let put = request(Method::PUT).query("uploadId", &id).query("partNumber", number);
        let stored = put.body(content(number.into(), size)).send().await.unwrap();
        parts.push((number, stored.header("etag").unwrap().to_owned()));
    }
    request(Method::POST).query("uploadId", id).body(completion(&parts)).send().await.unwrap();
}

/// All that a restore must keep of an object.
#[derive(Debug, PartialEq)]
struct Description {
    /// The size, ETag and checksum, without the blocks.
    content: Content,
    attributes: Attributes,
    parts: Vec<(u32, Content)>,
}

async fn describe(cluster: &LocalCluster, bucket: &str, key: &str) -> (Description, Bytes) {
    let target = Target::new(ADMIN_USER, bucket, key);
    let stored = cluster.client(Role::Admin).om().key(target).await.unwrap();
    let description = Description {
        content: Content { blocks: Vec::new(), ..stored.content.unwrap() },
        attributes: stored.attributes.unwrap(),
        parts: stored.parts.into_iter().map(|part| (part.number, part.content.unwrap())).collect(),
    };
    (description, cluster.s3().get(bucket, key).await.unwrap())
}

/// Asserts that `target` has the samples as the snapshot `saved` of `bucket` has them, and says whether they share its
/// blocks.
async fn assert_samples_restored(cluster: &LocalCluster, bucket: &str, target: &str, shared: bool) {
    for key in SAMPLES {
        let path = format!(".snapshot/saved/{key}");
        let (saved, saved_body) = describe(cluster, bucket, &path).await;
        let (restored, restored_body) = describe(cluster, target, key).await;
        assert_eq!(restored, saved);
        assert!(restored_body == saved_body && restored.attributes.tags.len() == 2, "{key}");
        let saved_blocks = ids_of(&cluster.blocks_of(bucket, &path).await);
        let blocks = ids_of(&cluster.blocks_of(target, key).await);
        assert!(if shared { blocks == saved_blocks } else { blocks.is_disjoint(&saved_blocks) }, "{key}");
    }
}

async fn try_restore(cluster: &LocalCluster, arguments: &[&str]) -> Output {
    cluster.try_ozone(&[&["snapshot", "restore"], arguments].concat()).await
}

/// Runs a restore that must succeed, and returns how many objects were restored and how many were unchanged.
async fn restore(cluster: &LocalCluster, arguments: &[&str]) -> [u64; 2] {
    let totals = cluster.ozone(&[&["snapshot", "restore"], arguments].concat()).await;
    assert_eq!([&totals["failed"], &totals["failures"]], [&json!(0), &json!([])]);
    ["restored", "unchanged"].map(|field| totals[field].as_u64().unwrap())
}

#[tokio::test]
async fn a_restore_shares_blocks_keeps_every_attribute_leaves_later_objects_and_skips_what_is_unchanged() {
    let longest_key = "k".repeat(MAX_KEY_BYTES);
    let (cluster, s3) = bucket_with("undone", &["same", &longest_key]).await;
    put_samples(&s3, "undone").await;
    cluster.ozone(&["snapshot", "create", "undone", "saved"]).await;
    for key in [SAMPLES[0], SAMPLES[3], &longest_key] {
        s3.delete("undone", key).await.unwrap();
    }
    s3.put("undone", SAMPLES[1], "second".into()).await.unwrap();
    s3.request(Method::DELETE, "undone", SAMPLES[2]).query("tagging", "").send().await.unwrap();
    s3.put("undone", "later", "later".into()).await.unwrap();

    assert_eq!(restore(cluster, &["undone", "saved"]).await, [5, 1]);
    assert_samples_restored(cluster, "undone", "undone", true).await;
    assert_eq!(s3.get("undone", &longest_key).await.unwrap(), format!("first {longest_key}"));
    assert_eq!(s3.get("undone", "later").await.unwrap(), "later");
    assert_eq!(restore(cluster, &["undone", "saved"]).await, [0, 6]);
    let text = String::from_utf8(try_restore(cluster, &["undone", "saved"]).await.stdout).unwrap();
    assert!(text.contains("Objects in undone that the snapshot does not have were left"), "{text}");

    s3.create_bucket("undone-aside").await.unwrap();
    assert_eq!(restore(cluster, &["undone", "saved", "--prefix", "sample/", "--to", "undone-aside"]).await, [4, 0]);
    assert_samples_restored(cluster, "undone", "undone-aside", true).await;
    assert_eq!(s3.list("undone-aside").await.unwrap().len(), SAMPLES.len());

    assert_refused(&try_restore(cluster, &["no-such-bucket", "saved"]).await, 1, "there is no bucket");
    assert_refused(&try_restore(cluster, &["undone", "other"]).await, 1, "has no snapshot \"other\"");
    assert_refused(&try_restore(cluster, &["undone", "saved", "--to", "no-such-target"]).await, 1, "no-such-target");
}

#[tokio::test]
async fn of_two_equal_objects_in_different_blocks_a_restore_leaves_the_one_that_can_be_read() {
    let cluster = LocalCluster::quick(3, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("twins").await.unwrap();
    let objects = [("lost-in-the-snapshot", content(1, 5000)), ("lost-in-the-bucket", content(2, 5000))];
    let mut containers = Vec::new();
    for (lost_key, _) in &objects {
        for (key, body) in &objects {
            s3.put("twins", key, body.clone()).await.unwrap();
        }
        cluster.ozone(&["snapshot", "create", "twins", lost_key]).await;
        // The next round's objects go into another container.
        cluster.settle_all().await;
        containers.push((cluster.container_of("twins", lost_key).await, cluster.stored_form("twins", lost_key).await));
    }
    for (container, lost_body) in &containers {
        for node in DATANODES {
            cluster.flip_bit(node, container, lost_body);
        }
    }

    assert_eq!(restore(&cluster, &["twins", objects[0].0]).await, [1, 1]);
    for (key, body) in objects {
        assert!(s3.get("twins", key).await.unwrap() == body, "{key}");
    }
}

#[tokio::test]
async fn a_restore_that_meets_a_quota_names_the_first_failures_and_a_second_run_does_the_rest() {
    let (cluster, s3) = bucket_with("many", &[]).await;
    // This is more than one page of a listing.
    cluster.add_metadata("many", 0..1050, 0).await;
    cluster.ozone(&["snapshot", "create", "many", "saved"]).await;
    s3.create_bucket("many-aside").await.unwrap();
    cluster.ozone(&["bucket", "quota", "many-aside", "--keys", "1020"]).await;

    let refused = try_restore(cluster, &["many", "saved", "--to", "many-aside", "--json"]).await;
    assert_refused(&refused, 1, "30 of 1050 objects could not be restored");
    let totals: Value = serde_json::from_slice(&refused.stdout).unwrap();
    assert_eq!([&totals["restored"], &totals["unchanged"], &totals["failed"]], [1020, 0, 30]);
    assert_eq!(totals["failures"].as_array().unwrap().len(), 10);
    let first = totals["failures"][0]["key"].as_str().unwrap();
    assert_refused(&refused, 1, &format!("{first}: the bucket many-aside may hold 1020 keys"));

    cluster.ozone(&["bucket", "quota", "many-aside", "--keys", "0"]).await;
    assert_eq!(restore(cluster, &["many", "saved", "--to", "many-aside"]).await, [30, 1020]);
}

#[tokio::test]
async fn a_restore_into_another_replication_moves_the_bytes_and_leaves_no_upload_behind_if_it_fails() {
    let cluster = LocalCluster::quick(5, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("plain").await.unwrap();
    put_samples(&s3, "plain").await;
    cluster.ozone(&["snapshot", "create", "plain", "saved"]).await;
    cluster.ozone(&["bucket", "create", "coded", "--replication", "rs-3-2"]).await;
    let arguments = ["plain", "saved", "--to", "coded"];

    cluster.ozone(&["bucket", "quota", "coded", "--bytes", "3MiB"]).await;
    assert_refused(&try_restore(&cluster, &arguments).await, 1, "sample/parts: the bucket coded may hold");
    let uploads = s3.request(Method::GET, "coded", "").query("uploads", "").send().await.unwrap();
    assert_eq!(uploads.all("Key"), [""; 0]);

    cluster.ozone(&["bucket", "quota", "coded", "--bytes", "0"]).await;
    assert_eq!(restore(&cluster, &arguments).await, [1, 3]);
    assert_samples_restored(&cluster, "plain", "coded", false).await;
    for (key, code) in SAMPLES[1..].iter().zip([ErasureCode::None, ErasureCode::Rs32, ErasureCode::Rs32]) {
        assert_eq!(cluster.blocks_of("coded", key).await[0].code(), code, "{key}");
    }
    assert_eq!(restore(&cluster, &arguments).await, [0, 4]);
}

#[tokio::test]
async fn a_restore_adds_versions_without_their_old_locks() {
    const BUCKET: &str = "undone-locked";
    let (cluster, s3) = bucket_with(BUCKET, &[]).await;
    s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    s3.enable_object_lock(BUCKET).await.unwrap();
    for key in ["deleted", "replaced", "same"] {
        let put = (s3.request(Method::PUT, BUCKET, key).header("x-amz-object-lock-legal-hold", "ON"))
            .header("x-amz-object-lock-mode", "COMPLIANCE")
            .header("x-amz-object-lock-retain-until-date", "2100-01-01T00:00:00Z");
        put.body("first").with_md5().send().await.unwrap();
    }
    cluster.ozone(&["snapshot", "create", BUCKET, "saved"]).await;
    s3.delete(BUCKET, "deleted").await.unwrap();
    s3.put(BUCKET, "replaced", "second".into()).await.unwrap();

    assert_eq!(restore(cluster, &[BUCKET, "saved"]).await, [2, 1]);
    assert_eq!(restore(cluster, &[BUCKET, "saved"]).await, [0, 3]);
    assert_eq!(s3.list_versions(BUCKET, "").await.unwrap().len(), 7);
    for key in ["deleted", "replaced"] {
        assert_eq!(s3.get(BUCKET, key).await.unwrap(), "first");
        let info = cluster.ozone(&["key", "info", &format!("{BUCKET}/{key}")]).await;
        assert_eq!(fields(&info, "retention_mode legal_hold"), json!([null, null]));
    }
    s3.create_bucket("undone-unlocked").await.unwrap();
    assert_eq!(restore(cluster, &[BUCKET, "saved", "--to", "undone-unlocked"]).await, [3, 0]);
}

#[tokio::test]
async fn a_restore_needs_no_key_keeps_a_cold_class_and_takes_a_rewritten_object_for_the_same() {
    let cluster = LocalCluster::quick(5, &format!("s3g.proxy-ends-tls=true,{}", AtRest::Plain.setting())).await;
    let s3 = cluster.s3();
    let with_key = |request: Request| {
        let name = "x-amz-server-side-encryption-customer";
        (request.header(&format!("{name}-algorithm"), "AES256"))
            .header(&format!("{name}-key"), BASE64_STANDARD.encode([7; 32]))
            .header(&format!("{name}-key-md5"), BASE64_STANDARD.encode(Md5::digest([7; 32])))
    };
    let body = content(1, 300_000);
    s3.create_bucket("plain").await.unwrap();
    put_samples(&s3, "plain").await;
    let (_, of_parts) = describe(&cluster, "plain", SAMPLES[3]).await;
    // The multipart object gets a run that spans its parts.
    assert_eq!(cluster.ozone(&["bucket", "encrypt", "plain", "--wait"]).await["failed"], 0);
    with_key(s3.request(Method::PUT, "plain", "customer")).body(body.clone()).send().await.unwrap();
    let cold = s3.request(Method::PUT, "plain", "cold").header("x-amz-storage-class", "GLACIER_IR");
    cold.body(body.clone()).send().await.unwrap();
    cluster.ozone(&["snapshot", "create", "plain", "saved"]).await;

    for (target, replication, code) in [("shared", "copies", ErasureCode::None), ("moved", "rs-3-2", ErasureCode::Rs32)]
    {
        cluster.ozone(&["bucket", "create", target, "--replication", replication]).await;
        assert_eq!(restore(&cluster, &["plain", "saved", "--to", target]).await, [6, 0]);
        assert_eq!(restore(&cluster, &["plain", "saved", "--to", target]).await, [0, 6]);
        assert!(with_key(s3.request(Method::GET, target, "customer")).send().await.unwrap().body == body);
        assert_eq!(s3.get(target, "customer").await.unwrap_err().status, 400);
        assert!(s3.get(target, SAMPLES[3]).await.unwrap() == of_parts && s3.get(target, "cold").await.unwrap() == body);
        assert_eq!(cluster.blocks_of(target, SAMPLES[3]).await[0].code(), code);
    }
    // Only its class makes this object erasure-coded in a bucket with copies.
    cluster.ozone(&["snapshot", "create", "moved", "saved"]).await;
    s3.delete("shared", "cold").await.unwrap();
    assert_eq!(restore(&cluster, &["moved", "saved", "--to", "shared", "--prefix", "cold"]).await, [1, 0]);
    assert_eq!(cluster.blocks_of("shared", "cold").await[0].code(), ErasureCode::Rs32);

    s3.create_bucket("clear").await.unwrap();
    s3.put("clear", "key", body.clone()).await.unwrap();
    cluster.ozone(&["snapshot", "create", "clear", "saved"]).await;
    let totals = cluster.ozone(&["snapshot", "restore", "clear", "saved", "--to", "plain"]).await;
    assert_eq!(fields(&totals, "restored unencrypted"), json!([1, 1]));
    assert_eq!(cluster.ozone(&["bucket", "encrypt", "plain", "--wait"]).await["rewritten"], 1);
    let rule = "<Rule><Status>Enabled</Status><Filter><Prefix>key</Prefix></Filter>\
                <Transition><Date>2020-01-01T00:00:00Z</Date><StorageClass>GLACIER_IR</StorageClass></Transition></Rule>";
    s3.put_lifecycle("plain", rule).await.unwrap();
    let info = async || fields(&cluster.ozone(&["key", "info", "plain/key"]).await, "storage_class encryption");
    until("the object is cold", info, |info| *info == json!(["GLACIER_IR", "AES256"])).await;
    assert_eq!(restore(&cluster, &["clear", "saved", "--to", "plain"]).await, [0, 1]);
}

#[tokio::test]
async fn a_restore_before_finalization_moves_the_bytes() {
    let cluster = LocalCluster::unpack(&fixtures::archive(Version(101)));
    let s3 = cluster.s3();
    s3.create_bucket("early").await.unwrap();
    put_samples(&s3, "early").await;
    cluster.ozone(&["snapshot", "create", "early", "saved"]).await;
    for key in SAMPLES {
        s3.delete("early", key).await.unwrap();
    }
    assert_eq!(restore(&cluster, &["early", "saved"]).await, [4, 0]);
    assert_samples_restored(&cluster, "early", "early", false).await;
}

#[tokio::test]
async fn a_restore_fails_if_its_snapshot_is_deleted_or_replaced_midway() {
    let cluster = LocalCluster::quick(5, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("plain").await.unwrap();
    s3.put("plain", "a-empty", Bytes::new()).await.unwrap();
    s3.put("plain", "b-stored", content(1, 5000)).await.unwrap();
    cluster.add_metadata("plain", 0..100, 0).await;
    let signal_datanodes = |signal| (0..5).for_each(|number| cluster.signal(&format!("dn-{number}"), signal));

    for (target, is_replaced) in [("deleted", false), ("replaced", true)] {
        cluster.ozone(&["bucket", "create", target, "--replication", "rs-3-2"]).await;
        cluster.ozone(&["snapshot", "create", "plain", "saved"]).await;
        // With the datanodes stopped, the restore writes the empty object, and waits for the bytes of the next.
        signal_datanodes(Signal::STOP);
        let interfere = async {
            eventually("the restore has begun", async || s3.get(target, "a-empty").await).await;
            cluster.ozone(&["snapshot", "delete", "plain", "saved"]).await;
            if is_replaced {
                cluster.ozone(&["snapshot", "create", "plain", "saved"]).await;
            }
            signal_datanodes(Signal::CONT);
        };
        let arguments = ["plain", "saved", "--to", target];
        let (refused, ()) = tokio::join!(try_restore(&cluster, &arguments), interfere);
        let words = if is_replaced { "another has taken its name" } else { "the snapshot saved was deleted meanwhile" };
        assert_refused(&refused, 1, words);
        assert_eq!(s3.get(target, "m000000099").await.unwrap_err().code, "NoSuchKey");
    }
}
