//! What the gateway accepts while the store is still of version 101.

use ozone_core::version::Version;
use ozone_e2e::LocalCluster;

use super::acls::grants;
use super::bucket_encryption::{by_default, configuration};
use super::fixture::{Bucket, ok, outcome, unique_name};
use super::lifecycle::rule;
use super::object_lock::{BYPASS, HOLD, LATE};
use super::versions::{TAGS, UNKNOWN_ID};
use crate::fixtures;

#[tokio::test]
async fn what_changed_nothing_is_still_accepted_and_new_settings_wait_for_finalization() {
    let cluster = LocalCluster::unpack(&fixtures::archive(Version(101)));
    let bucket = Bucket { s3: cluster.s3(), name: unique_name() };
    let create = |ownership| bucket.put("").header("x-amz-object-ownership", ownership);
    assert_eq!(outcome(create("ObjectWriter")).await, "501 NotImplemented");
    ok(create("BucketOwnerEnforced").header("x-amz-acl", "public-read")).await;
    assert_eq!(grants(&bucket, "").await, "AllUsers:READ admin:FULL_CONTROL");
    let acl = || bucket.put("").query("acl", "");
    for request in [
        bucket.put("key").header("x-amz-acl", "private").header("x-amz-storage-class", "STANDARD"),
        bucket.put("copy").copy_of(&bucket.name, "key").header("x-amz-acl", "bucket-owner-full-control"),
        bucket.post("parts").query("uploads", "").header("x-amz-acl", "private"),
        bucket.put("key").header(HOLD, "OFF"),
        bucket.get("key").query("versionId", "null"),
        bucket.put("key").query("tagging", "").query("versionId", "null").body(TAGS),
        bucket.copy_version("copy", "key", "null"),
        bucket.remove("copy", "null").header(BYPASS, true),
        bucket.remove_many(&[("copy", "null")]).header(BYPASS, true),
        bucket.get("").query("versioning", ""),
        acl().header("x-amz-grant-read", "id=admin"),
        acl().body("<AccessControlPolicy><AccessControlList/></AccessControlPolicy>"),
    ] {
        ok(request).await;
    }
    assert_eq!(grants(&bucket, "").await, "admin:FULL_CONTROL");
    // Whatever the answer, an id that no version has must not delete the object.
    bucket.remove("key", UNKNOWN_ID).exchange().await.unwrap();
    assert_eq!(bucket.ids("").await, ["null"]);
    for name in ["encryption", "lifecycle", "object-lock"] {
        assert!(outcome(bucket.get("").query(name, "")).await.starts_with("404"), "{name}");
    }

    let locked = Bucket { s3: cluster.s3(), name: unique_name() };
    let with_directories = Bucket { s3: cluster.s3(), name: unique_name() };
    let layout = "<CreateBucketConfiguration><Bucket><Type>Directory</Type></Bucket></CreateBucketConfiguration>";
    let versioning = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    let gated = [
        bucket.put("key").header("x-amz-acl", "public-read"),
        bucket.put("key").header("x-amz-storage-class", "REDUCED_REDUNDANCY"),
        bucket.put("key").query("acl", "").header("x-amz-acl", "public-read"),
        bucket.delete("key").header("x-amz-if-match-size", 0),
        bucket.put("").query("tagging", "").body(TAGS),
        acl().header("x-amz-acl", "authenticated-read"),
        locked.put("").header("x-amz-bucket-object-lock-enabled", true),
        with_directories.put("").body(layout),
        with_directories.append("log", 0, "x"),
        with_directories.rename("log", "old"),
        with_directories.get("old").query("x-ozone-path", ""),
        with_directories.remove_path("old", ""),
        bucket.put("").query("versioning", "").body(versioning),
        bucket.configure_lock(""),
        bucket.put("key").header(HOLD, "ON"),
        bucket.put("key").header("x-amz-server-side-encryption", "AES256").body("x"),
        bucket.retain("key", "GOVERNANCE", LATE),
        bucket.hold("key", "ON"),
        bucket.put_rules(&rule("old", "", "<Expiration><Days>1</Days></Expiration>")),
        bucket.put("").query("encryption", "").body(configuration(&by_default("AES256", ""))),
    ];
    for (position, request) in gated.clone().into_iter().enumerate() {
        let error = request.send().await.unwrap_err();
        assert!(error.code == "NotImplemented" && error.message.contains("finalized"), "case {position}: {error}");
    }
    cluster.ozone(&["admin", "upgrade", "finalize", "--wait"]).await;
    for request in gated {
        ok(request).await;
    }
}
