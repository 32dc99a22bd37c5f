//! A cluster's folder as each format version wrote it, which every later build must open whole.
//!
//! With `OZONE_RECORD=1`, the folder of this build's version is recorded anew. Never record a released version again.

use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use http::Method;
use ozone_core::version::{Feature, Software, Version};
use ozone_e2e::s3::completion;
use ozone_e2e::{AtRest, LocalCluster, S3Client, ids_of, until};
use ozone_proto::{DiffRequest, Role};
use rustix::process::Signal;
use serde_json::Value;
use tokio::process::Command;

use crate::MIB;

pub fn archive(version: Version) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/version-{version}.tar.gz"))
}

/// A body that compresses well, but in which no two stretches of 16 KiB are alike.
fn body(length: usize) -> Bytes {
    (0..length).map(|at| (at / 4099 + length) as u8).collect()
}

fn buckets(version: Version) -> &'static [&'static str] {
    if Feature::ERASURE_CODING.is_on(version) { &["copies", "rs-3-2", "rs-6-3"] } else { &["copies"] }
}

/// The objects' sizes. The first four objects are in a closed container, and the last in one that was still open.
const SIZES: [usize; 5] = [0, 10, 70_001, 1_600_000, 3000];

/// The size of the object `source`, whose blocks the objects `copy` and `slice` share.
const SOURCE_BYTES: usize = 5 * MIB + 90_001;
/// The bytes of `source` that make the only part of `slice`. A part of less than 5 MiB would get new blocks.
const SLICE: Range<usize> = 5000..5 * MIB + 80_000;

async fn record_shared_blocks(s3: &S3Client, bucket: &str) {
    s3.put(bucket, "source", body(SOURCE_BYTES)).await.unwrap();
    s3.request(Method::PUT, bucket, "copy").copy_of(bucket, "source").send_copy().await.unwrap();
    let request = |method| s3.request(method, bucket, "slice");
    let id = request(Method::POST).query("uploads", "").send().await.unwrap().first("UploadId").unwrap();
    let part = request(Method::PUT).query("uploadId", &id).query("partNumber", 1);
    let etag = part.copy_of(bucket, "source").copy_range(SLICE).send_copy().await.unwrap();
    request(Method::POST).query("uploadId", id).body(completion(&[(1, etag)])).send().await.unwrap();
}

/// Deletes the objects that share blocks one after another. The blocks must stay until the last of them is gone.
async fn check_shared_blocks(cluster: &LocalCluster, version: Version) {
    let s3 = cluster.s3();
    let buckets = buckets(version);
    let mut shared = Vec::new();
    for bucket in buckets {
        let blocks = cluster.blocks_of(bucket, "source").await;
        assert_eq!(cluster.blocks_of(bucket, "copy").await, blocks);
        assert!(cluster.blocks_of(bucket, "slice").await[0].slice.is_some());
        shared.extend(blocks);
    }
    let recount = cluster.ozone(&["admin", "metadata", "orphans"]).await;
    // The first piece of the directory bucket's log is shared with its snapshot.
    assert_eq!([&recount["shared_blocks"], &recount["miscounted_blocks"]], [shared.len() + 1, 0]);

    let whole = body(SOURCE_BYTES);
    for (deleted, kept, expected) in [("source", "copy", whole.clone()), ("copy", "slice", whole.slice(SLICE))] {
        for bucket in buckets {
            s3.delete(bucket, deleted).await.unwrap();
        }
        cluster.drain_garbage(buckets[0]).await;
        for bucket in buckets {
            assert!(s3.get(bucket, kept).await.unwrap() == expected, "{bucket}/{kept} of {version}");
        }
    }
    for bucket in buckets {
        s3.delete(bucket, "slice").await.unwrap();
    }
    let shared = ids_of(&shared);
    until("the shared blocks are freed", async || cluster.live_blocks().await, |live| live.is_disjoint(&shared)).await;
}

/// The bucket with the configurations that version 102 brought. Its objects are empty.
const RULED: &str = "ruled";
const BUCKET_POLICY: &str = r#"{"Version":"2012-10-17","Statement":[{"Effect":"Deny","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::ruled/secret"}]}"#;
const GROUP_POLICY: &str = r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"s3:GetObject","Resource":"arn:aws:s3:::ruled/*"}]}"#;

async fn record_rules(cluster: &LocalCluster) {
    let s3 = cluster.s3();
    let file = cluster.scratch().join("policy.json");
    std::fs::write(&file, GROUP_POLICY).unwrap();
    for words in
        ["user create member@team", "user limit team --buckets 3", "group create ops", "group add ops member@team"]
    {
        cluster.ozone(&words.split(' ').collect::<Vec<_>>()).await;
    }
    cluster.ozone(&["group", "policy", "ops", "--file", file.to_str().unwrap()]).await;
    let put = |key| s3.request(Method::PUT, RULED, key);
    for request in [
        put("").header("x-amz-object-ownership", "ObjectWriter").header("x-amz-grant-read-acp", "id=reader"),
        put("").query("policy", "").body(BUCKET_POLICY),
        put("")
            .query("tagging", "")
            .body("<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>"),
        put("public").header("x-amz-acl", "public-read").header("x-amz-storage-class", "REDUCED_REDUNDANCY"),
        put("secret"),
    ] {
        request.send().await.unwrap();
    }
}

async fn check_rules(cluster: &LocalCluster) {
    for (user, action, key, reason) in [
        ("member@team", "GetObject", "public", "Statement 1 in the policy of the group ops allows it."),
        ("member@team", "GetObject", "secret", "Statement 1 in the policy of the bucket denies it."),
        ("reader", "GetBucketAcl", "", "The bucket's ACL grants it to the user."),
    ] {
        assert_eq!(cluster.ozone(&["user", "can", user, action, &format!("{RULED}/{key}")]).await["reason"], reason);
    }
    assert_eq!(cluster.ozone(&["user", "tenants"]).await[0]["max_buckets"], 3);
    let get = |key| cluster.s3().request(Method::GET, RULED, key);
    let public = get("public").anonymous().send().await.unwrap();
    assert_eq!(public.header("x-amz-storage-class"), Some("REDUCED_REDUNDANCY"));
    for (config, element, expected) in
        [("tagging", "Value", "b"), ("ownershipControls", "ObjectOwnership", "ObjectWriter")]
    {
        assert_eq!(get("").query(config, "").send().await.unwrap().all(element), [expected]);
    }
}

/// The bucket with versions, a lock, a lifecycle rule and default encryption. Its one key has, from the oldest on, an
/// unencrypted `null` version, an encrypted version under a legal hold and a retention, and a delete marker.
const VERSIONED: &str = "versioned";
/// The encrypted version has three segments.
const ENCRYPTED_BYTES: usize = 40_000;
const RETAINED_UNTIL: &str = "2099-01-01T00:00:00";

async fn record_versions(s3: &S3Client) {
    s3.create_bucket(VERSIONED).await.unwrap();
    s3.put(VERSIONED, "key", body(2002)).await.unwrap();
    s3.set_versioning(VERSIONED, "Enabled").await.unwrap();
    s3.enable_object_lock(VERSIONED).await.unwrap();
    let rule = "<Rule><ID>logs</ID><Filter><Prefix>logs/</Prefix></Filter><Status>Enabled</Status>\
        <Expiration><Days>30</Days></Expiration></Rule>";
    s3.put_lifecycle(VERSIONED, rule).await.unwrap();
    let locked = (s3.request(Method::PUT, VERSIONED, "key").header("x-amz-server-side-encryption", "AES256"))
        .header("x-amz-object-lock-legal-hold", "ON")
        .header("x-amz-object-lock-mode", "COMPLIANCE")
        .header("x-amz-object-lock-retain-until-date", format!("{RETAINED_UNTIL}Z"));
    locked.body(body(ENCRYPTED_BYTES)).with_md5().send().await.unwrap();
    s3.delete(VERSIONED, "key").await.unwrap();
    s3.encrypt_by_default(VERSIONED).await.unwrap();
}

async fn check_versions(s3: &S3Client) {
    let versions = s3.list_versions(VERSIONED, "").await.unwrap();
    let [marker, locked, null] = &versions[..] else { panic!("{versions:?}") };
    assert!(marker.is_marker && marker.is_latest && null.id == "null", "{versions:?}");
    assert!(s3.get_version(VERSIONED, "key", "null").await.unwrap() == body(2002));
    assert_eq!(s3.delete_version(VERSIONED, "key", &locked.id).await.unwrap_err().status, 403);
    let read = s3.request(Method::GET, VERSIONED, "key").query("versionId", &locked.id).send().await.unwrap();
    assert!(read.body == body(ENCRYPTED_BYTES));
    for (name, start) in [
        ("x-amz-server-side-encryption", "AES256"),
        ("x-amz-object-lock-legal-hold", "ON"),
        ("x-amz-object-lock-retain-until-date", RETAINED_UNTIL),
    ] {
        assert!(read.header(name).unwrap().starts_with(start), "{name}");
    }
    for (config, element, expected) in [("lifecycle", "Days", "30"), ("encryption", "SSEAlgorithm", "AES256")] {
        let document = s3.request(Method::GET, VERSIONED, "").query(config, "").send().await.unwrap();
        assert_eq!(document.all(element), [expected]);
    }
}

/// The directory bucket. After its snapshot, a directory and a file were renamed, and that file was appended to.
const TREE: &str = "tree";
const APPEND_BYTES: usize = 100;
/// A file with this many parts has their list in pages.
const APPENDS: usize = 70;
const SPARSE_FILES: usize = 40;

async fn append_pieces(s3: &S3Client, key: &str, pieces: Range<usize>) {
    for start in pieces.map(|piece| piece * APPEND_BYTES) {
        let piece = body((APPENDS + 1) * APPEND_BYTES).slice(start..start + APPEND_BYTES);
        s3.append(TREE, key, start as u64, piece).await.unwrap();
    }
}

async fn record_directories(cluster: &LocalCluster) {
    let s3 = cluster.s3();
    s3.create_directory_bucket(TREE).await.unwrap();
    s3.put(TREE, "empty/", Bytes::new()).await.unwrap();
    s3.put(TREE, "staging/day/part", body(3001)).await.unwrap();
    append_pieces(&s3, "log", 0..1).await;
    cluster.ozone(&["snapshot", "create", TREE, "first"]).await;
    s3.rename(TREE, "staging/", "table/").await.unwrap();
    s3.rename(TREE, "log", "table/log").await.unwrap();
    append_pieces(&s3, "table/log", 1..APPENDS).await;
    for number in 0..SPARSE_FILES {
        s3.put(TREE, &format!("table/sparse/{number}"), body(10 + number)).await.unwrap();
    }
}

/// Deletes one file from a closed container. Its replicas have so many others that they log the delete, and leave their
/// tree files as they are.
async fn record_tombstone_log(cluster: &LocalCluster) {
    const KEY: &str = "table/sparse/0";
    let id = cluster.container_of(TREE, KEY).await;
    cluster.s3().delete(TREE, KEY).await.unwrap();
    let logs = async || {
        let replicas = cluster.container(&id).await["replicas"].as_array().unwrap().clone();
        let has_log =
            |replica: &&Value| cluster.replica_dir(replica["node"].as_str().unwrap(), &id).join("tombstones").exists();
        replicas.iter().filter(has_log).count()
    };
    until("every replica has a tombstone log", logs, |count| *count == 3).await;
    cluster.settled(&id).await;
}

async fn check_directories(cluster: &LocalCluster) {
    let s3 = cluster.s3();
    let log = body((APPENDS + 1) * APPEND_BYTES);
    let mut expected = Vec::from(["empty/", "table/day/part", "table/log"].map(String::from));
    expected.extend((1..SPARSE_FILES).map(|number| format!("table/sparse/{number}")));
    expected.sort();
    assert_eq!(s3.list(TREE).await.unwrap(), expected);
    assert!(s3.get(TREE, ".snapshot/first/staging/day/part").await.unwrap() == body(3001));
    assert!(s3.get(TREE, ".snapshot/first/log").await.unwrap() == log[..APPEND_BYTES]);
    let tail = s3.request(Method::GET, TREE, "table/log").header("range", "bytes=6350-6549").send().await.unwrap();
    assert!(tail.body == log[6350..6550]);

    let om = cluster.client(Role::Admin).om().clone();
    let from = om.snapshots(TREE).await.unwrap()[0].id;
    let to = om.create_snapshot(TREE, "second").await.unwrap().id;
    let diff = om.diff_snapshots(DiffRequest { bucket: TREE.into(), from, to, after: String::new() }).await.unwrap();
    for renamed in [["staging/", "table/"], ["log", "table/log"]] {
        assert!(diff.entries.iter().any(|entry| [&entry.renamed_from, &entry.key] == renamed), "{diff:?}");
    }

    append_pieces(&s3, "table/log", APPENDS..APPENDS + 1).await;
    s3.rename(TREE, "table/", "empty/new/table/").await.unwrap();
    assert!(s3.get(TREE, "empty/new/table/log").await.unwrap() == log);
    assert!(s3.get(TREE, "empty/new/table/day/part").await.unwrap() == body(3001));
}

async fn record() {
    let version = Software::RELEASE.hdds;
    // Ciphertext does not compress, so only one small object in the archive is encrypted.
    let mut cluster = LocalCluster::quick(9, &format!("datanode.capacity=256MiB,{}", AtRest::Plain.setting())).await;
    let s3 = cluster.s3();
    cluster.ozone(&["user", "create", "reader"]).await;
    for bucket in buckets(version) {
        cluster.ozone(&["bucket", "create", bucket, "--replication", bucket]).await;
        cluster.ozone(&["bucket", "grant", bucket, "reader", "read"]).await;
        cluster.ozone(&["bucket", "quota", bucket, "--keys", "50"]).await;
        for size in &SIZES[..4] {
            s3.put(bucket, &size.to_string(), body(*size)).await.unwrap();
        }
        s3.request(Method::PUT, bucket, "replaced")
            .header("x-amz-meta-age", "old")
            .body(body(2000))
            .send()
            .await
            .unwrap();
        s3.upload_parts(bucket, "parts", &[body(5 * MIB), body(7)]).await.unwrap().send().await.unwrap();
        drop(s3.upload_parts(bucket, "unfinished", &[body(5000)]).await.unwrap());
        cluster.ozone(&["snapshot", "create", bucket, "first"]).await;
        s3.put(bucket, "replaced", body(2001)).await.unwrap();
        // These come after the snapshot, which would otherwise keep their blocks whatever their counts say.
        record_shared_blocks(&s3, bucket).await;
    }
    record_rules(&cluster).await;
    record_versions(&s3).await;
    record_directories(&cluster).await;
    cluster.settle_all().await;
    record_tombstone_log(&cluster).await;
    for bucket in buckets(version) {
        s3.put(bucket, &SIZES[4].to_string(), body(SIZES[4])).await.unwrap();
    }
    assert!(cluster.stop(Signal::TERM).success());
    let left_out = ["logs", "ballast", "LOG*", "control"].map(|name| format!("--exclude={name}"));
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "--numeric-owner", "--sparse"]).args(left_out).arg("-czf");
    assert!(tar.arg(archive(version)).arg("cluster").current_dir(cluster.scratch()).status().await.unwrap().success());
}

async fn check(cluster: &LocalCluster, version: Version) {
    let s3 = cluster.s3();
    for bucket in buckets(version) {
        for size in SIZES {
            assert!(s3.get(bucket, &size.to_string()).await.unwrap() == body(size), "{bucket}/{size} of {version}");
        }
        assert!(s3.get(bucket, "parts").await.unwrap() == [body(5 * MIB), body(7)].concat());
        let old = s3.request(Method::GET, bucket, ".snapshot/first/replaced").send().await.unwrap();
        assert!(old.header("x-amz-meta-age") == Some("old") && old.body == body(2000));
        assert!(s3.get(bucket, "replaced").await.unwrap() == body(2001));
        let uploads = s3.request(Method::GET, bucket, "").query("uploads", "").send().await.unwrap();
        assert_eq!(uploads.all("Key"), ["unfinished"]);
        let info = cluster.ozone(&["bucket", "info", bucket]).await;
        assert!(info["replication"] == *bucket && info["readers"][0] == "reader" && info["quota_keys"] == 50, "{info}");
        s3.put(bucket, "new", body(4000)).await.unwrap();
    }
}

#[tokio::test]
async fn the_folder_of_every_version_opens_whole_and_can_be_finalized_and_repaired() {
    if std::env::var_os("OZONE_RECORD").is_some() {
        record().await;
    }
    for version in (Version::FIRST.0..=Software::RELEASE.hdds.0).map(Version) {
        let cluster = LocalCluster::unpack(&archive(version));
        assert_eq!(cluster.status().await["nodes"][0]["apparent_version"], version.0);
        check(&cluster, version).await;
        cluster.ozone(&["admin", "upgrade", "finalize", "--wait"]).await;
        // A container that was opened and never written to is deleted as soon as it has closed.
        for container in cluster.settle_all().await.iter().filter(|container| container["bytes"] != 0) {
            assert_eq!(cluster.container_job("reconcile", &container["id"].to_string()).await["bytes_fetched"], 0);
        }
        // Have this build rebuild a datanode from the old data. The new replicas must match those that the old build
        // wrote.
        cluster.ozone(&["local", "stop", "dn-0"]).await;
        cluster.empty_folder("dn-0");
        cluster.start_node("dn-0").await;
        cluster.settle_all().await;
        check(&cluster, version).await;
        if Feature::POLICIES.is_on(version) {
            check_rules(&cluster).await;
        }
        if Feature::VERSIONING.is_on(version) {
            check_versions(&cluster.s3()).await;
        }
        if Feature::SHARED_BLOCKS.is_on(version) {
            check_shared_blocks(&cluster, version).await;
        }
        if Feature::DIRECTORIES.is_on(version) {
            check_directories(&cluster).await;
        }
    }
}
