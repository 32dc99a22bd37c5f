//! The gateway refuses unsupported requests, and never mistakes one for an operation that it supports.

use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, until};

use super::fixture::{Bucket, ok, outcome, raw_exchange};

#[tokio::test]
async fn a_header_that_would_be_ignored_is_refused_by_name() {
    let bucket = Bucket::with_keys(&["source"]).await;
    for (name, value) in [
        ("x-amz-server-side-encryption-unheard-of", "1"),
        ("x-amz-object-lock-event-hold", "ON"),
        ("x-amz-storage-class", "GLACIER"),
        ("x-amz-meta-snowball-auto-extract", "true"),
        ("x-amz-rename-source", "source"),
        ("x-amz-checksum-sha512", "AAAA"),
        ("content-range", "bytes 0-0/9"),
        ("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT"),
    ] {
        for request in [
            bucket.put("key").body("x"),
            bucket.put("key").header("x-amz-copy-source", format!("{}/source", bucket.name)),
            bucket.post("key").query("uploads", ""),
        ] {
            let error = request.header(name, value).send().await.unwrap_err();
            assert!(
                error.code == "NotImplemented" && error.status == 501 && error.message.contains(name),
                "{name}: {error}"
            );
        }
    }
    assert_eq!(bucket.keys().await, ["source"]);
}

#[tokio::test]
async fn an_unknown_operation_does_not_fall_through_to_a_put_or_a_delete() {
    let bucket = Bucket::with_keys(&["key"]).await;
    let empty = Bucket::new().await;
    for name in ["accelerate", "events", "replication", "select", "website"] {
        for request in [empty.put(""), empty.delete(""), bucket.put("key"), bucket.post("key"), bucket.delete("key")] {
            assert_eq!(outcome(request.query(name, "")).await, "501 NotImplemented", "{name}");
        }
    }
    for request in [
        empty.delete("").query("retention", ""),
        bucket.put("key").query("encryption", ""),
        bucket.put("key").query("versioning", ""),
        empty.get("").query("events", "s3:ObjectCreated:*"),
        bucket.delete("key").query("lifecycle", ""),
        bucket.delete("key").query("policy", ""),
        bucket.put("key").query("partNumber", 1),
        bucket.delete("key").header("x-minio-force-delete", true),
    ] {
        assert_eq!(outcome(request).await, "501 NotImplemented");
    }
    assert_eq!(outcome(bucket.put("key").query("uploadId", "1")).await, "400 InvalidArgument");
    assert_eq!(outcome(bucket.delete("key").query("versionId", "7")).await, "400 InvalidArgument");
    assert_eq!(bucket.read("key").await, "key");
    ok(empty.head("")).await;
}

#[tokio::test]
async fn defaults_that_change_nothing_are_accepted() {
    let bucket = Bucket::new().await;
    ok(bucket.put("key").header("x-amz-acl", "private").header("x-amz-storage-class", "STANDARD").body("x")).await;
    ok(bucket.put("key").header("x-amz-object-lock-legal-hold", "OFF").body("x")).await;
    ok(bucket.put("key").header("x-amz-unheard-of", "1").body("x")).await;
    assert_eq!(
        ok(bucket.get("key").query("versionId", "null").query("x-id", "GetObject").region("auto")).await.text(),
        "x"
    );
    ok(bucket.delete("key").query("versionId", "null")).await;
    bucket.assert_empty().await;
}

#[tokio::test]
async fn a_method_that_a_resource_does_not_take_gets_405_with_those_that_it_does() {
    let bucket = Bucket::with_keys(&["key"]).await;
    for (request, allowed) in [
        (bucket.post("key"), "GET, HEAD, PUT, DELETE"),
        (bucket.s3.request(Method::PATCH, &bucket.name, "key"), "GET, HEAD, PUT, DELETE"),
        (bucket.delete("key").query("acl", ""), "GET, PUT"),
        (bucket.delete("key").query("legal-hold", ""), "GET, PUT"),
        (bucket.delete("").query("object-lock", ""), "GET, PUT"),
        (bucket.delete("").query("location", ""), "GET"),
    ] {
        let answer = request.exchange().await.unwrap();
        assert_eq!((answer.status, answer.header("allow")), (405, Some(allowed)));
        assert_eq!(answer.all("Code"), ["MethodNotAllowed"]);
    }
    assert_eq!(bucket.read("key").await, "key");
}

#[tokio::test]
async fn a_refused_operation_has_its_own_name_in_the_audit_log_and_the_metrics() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::new().await;
    for (request, name) in [
        (bucket.put("").query("website", ""), "PutBucketWebsite"),
        (bucket.get("").query("policy", ""), "GetBucketPolicy"),
        (bucket.put("key").query("encryption", ""), "UpdateObjectEncryption"),
        (bucket.delete("").query("renameObject", ""), "Other"),
    ] {
        let answer = request.exchange().await.unwrap();
        let id = answer.header("x-amz-request-id").unwrap();
        let find = async || cluster.audit("s3g-0").into_iter().find(|record| record["request_id"] == id);
        assert_eq!(until("the record is written", find, Option::is_some).await.unwrap()["operation"], name);
        let series = format!("ozone_s3_requests_total{{operation=\"{name}\",status=\"{}\"}}", answer.status);
        assert!(cluster.metric("s3g-0", &series).await > 0);
    }
}

#[tokio::test]
async fn an_unknown_parameter_is_ignored_but_still_signed() {
    let bucket = Bucket::new().await;
    let upload = || bucket.put("site.css").query("Content-Type", "image/png").presigned(60).body("x");
    ok(upload()).await;
    ok(bucket.put("").query("acl", "").header("x-amz-acl", "public-read")).await;
    let read = ok(bucket.get("site.css").query("v", "4.6.9").header("x-amz-cf-id", "1").anonymous()).await;
    assert_eq!((read.text(), read.header("content-type")), ("x", Some("binary/octet-stream")));
    assert_eq!(
        ok(bucket.get("").query("allow-unordered", true).header("if-none-match", "*")).await.all("Key").len(),
        1
    );

    let closing = |request: Request| String::from_utf8(request.header("connection", "close").wire().0).unwrap();
    let altered = closing(upload().body("")).replace("image%2Fpng", "text%2Fhtml");
    assert!(raw_exchange(&bucket.s3, altered.as_bytes()).await.contains("SignatureDoesNotMatch"));
    for (query, status) in [("v=1&v=2", 200), ("prefix=a&prefix=b", 400)] {
        let repeated = closing(bucket.get("").query("q", "").anonymous()).replace("?q=", &format!("?{query}"));
        assert!(raw_exchange(&bucket.s3, repeated.as_bytes()).await.starts_with(&format!("HTTP/1.1 {status}")));
    }
}
