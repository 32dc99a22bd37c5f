//! Which signatures are accepted, and for what.

use std::time::{Duration, SystemTime};

use http::Method;
use ozone_e2e::{LocalCluster, S3Client, until};

use super::fixture::{Bucket, new_user, ok, outcome, raw_exchange};

const HOUR: Duration = Duration::from_secs(3600);
const WEEK_SECONDS: u64 = 7 * 24 * 3600;

#[tokio::test]
async fn a_request_without_a_valid_signature_is_refused() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::with_keys(&["key"]).await;
    let user = cluster.ozone(&["user", "create", &bucket.name]).await;
    let signed_by =
        |access_key: &str| S3Client::new(cluster.endpoint(), access_key, "wrong").request(Method::GET, "", "");
    let with_header = |value| bucket.get("key").anonymous().header("authorization", value);
    for (request, refusal) in [
        (bucket.get("key").anonymous(), "403 AccessDenied"),
        (bucket.put("new").anonymous().body("x"), "403 AccessDenied"),
        (signed_by(user["access_key"].as_str().unwrap()), "403 SignatureDoesNotMatch"),
        (signed_by("UNKNOWN"), "403 InvalidAccessKeyId"),
        (bucket.get("key").signed_at(SystemTime::now() - HOUR), "403 RequestTimeTooSkewed"),
        (with_header("Bearer token"), "400 AuthorizationHeaderMalformed"),
        (with_header("AWS KEY:c2lnbmF0dXJl").header("date", "Sat, 01 Jan 2000 00:00:00 GMT"), "400 InvalidRequest"),
    ] {
        assert_eq!(outcome(request).await, refusal);
    }
    assert_eq!(bucket.keys().await, ["key"]);
}

#[tokio::test]
async fn the_host_is_verified_as_the_client_sent_it_and_never_names_a_bucket() {
    let bucket = Bucket::with_keys(&["key"]).await;
    for host in ["store", "store:80", "store:9878", "demo-s3g.team.svc", "s3.example.com:443", "[::1]:9878"] {
        for request in [bucket.get("key"), bucket.get("key").presigned(60)] {
            assert_eq!(ok(request.header("host", host)).await.text(), "key", "{host}");
        }
    }
    let (head, _) = bucket.get("key").header("host", "store:80").header("connection", "close").wire();
    let without_port = String::from_utf8(head).unwrap().replace("store:80", "store");
    assert!(raw_exchange(&bucket.s3, without_port.as_bytes()).await.contains("SignatureDoesNotMatch"));
}

#[tokio::test]
async fn a_presigned_url_works_until_it_expires_and_for_a_week_at_most() {
    let bucket = Bucket::new().await;
    ok(bucket.put("a +b").presigned(60).body("bytes")).await;
    let an_hour_ago = bucket.get("a +b").signed_at(SystemTime::now() - HOUR);
    assert_eq!(ok(an_hour_ago.clone().presigned(WEEK_SECONDS)).await.text(), "bytes");
    assert_eq!(outcome(an_hour_ago.clone().presigned(60)).await, "403 AccessDenied");
    assert_eq!(outcome(an_hour_ago.presigned(WEEK_SECONDS + 1)).await, "400 AuthorizationQueryParametersError");
}

#[tokio::test]
async fn headers_that_a_signer_moved_into_the_url_count_as_headers() {
    let bucket = Bucket::new().await;
    let put = || bucket.put("key").presigned(60).query("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD").body("bytes");
    ok(put().query("x-amz-meta-a", "1").query("x-amz-checksum-crc32", "AAAAAA==").query("x-id", "PutObject")).await;
    assert_eq!(ok(bucket.head("key")).await.header("x-amz-meta-a"), Some("1"));
    assert_eq!(outcome(put().query("x-amz-server-side-encryption", "AES256")).await, "501 NotImplemented");
}

#[tokio::test]
async fn an_amz_header_that_the_signature_does_not_cover_is_refused() {
    let bucket = Bucket::with_keys(&["secret"]).await;
    let source = format!("{}/secret", bucket.name);
    for put in [bucket.put("key").presigned(60), bucket.put("key")] {
        assert_eq!(outcome(put.clone().unsigned_header("x-amz-copy-source", &source)).await, "403 AccessDenied");
        assert_eq!(outcome(put.unsigned_header("x-amz-meta-a", "1")).await, "403 AccessDenied");
    }
    assert_eq!(bucket.keys().await, ["secret"]);
}

#[tokio::test]
async fn a_deleted_user_is_soon_refused() {
    let (name, s3) = new_user().await;
    let list = || outcome(s3.request(Method::GET, "", ""));
    assert_eq!(list().await, "200");
    LocalCluster::shared().ozone(&["user", "delete", &name]).await;
    until("the key is refused", async || list().await, |outcome| outcome == "403 InvalidAccessKeyId").await;
}
