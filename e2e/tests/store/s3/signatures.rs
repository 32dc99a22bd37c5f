//! Which signatures are accepted, and for what.

use std::time::{Duration, SystemTime};

use http::Method;
use ozone_e2e::s3::{Form, Request};
use ozone_e2e::{LocalCluster, S3Client, until};
use serde_json::json;
use sha2::{Digest, Sha256};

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
        (with_header("AWS4-HMAC-SHA256 Credential=KEY"), "400 AuthorizationHeaderMalformed"),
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
    assert_eq!(outcome(put().query("x-amz-write-offset-bytes", 0)).await, "400 InvalidWriteOffset");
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

#[tokio::test]
async fn a_signature_may_name_any_region() {
    let bucket = Bucket::with_keys(&["key"]).await;
    for region in ["US", "auto", "eu_West.1", ""] {
        for request in [bucket.get("key"), bucket.get("key").presigned(60)] {
            assert_eq!(ok(request.region(region)).await.text(), "key", "{region}");
        }
    }
}

#[tokio::test]
async fn an_unknown_parameter_is_ignored_and_still_signed() {
    let bucket = Bucket::new().await;
    let put = bucket.put("key").query("Content-Type", "image/png").presigned(60).header("connection", "close");
    let changed = String::from_utf8(put.clone().wire().0).unwrap().replace("png", "gif");
    assert!(raw_exchange(&bucket.s3, changed.as_bytes()).await.contains("SignatureDoesNotMatch"));
    ok(put.body("bytes")).await;

    ok(bucket.put("").query("acl", "").header("x-amz-acl", "public-read")).await;
    for (query, status) in [("v=1&v=2", 200), ("response-content-type=text/html", 403), ("x-amz-te=a&x-amz-te=b", 400)]
    {
        let request = format!("GET /{}/key?{query} HTTP/1.1\r\nconnection: close\r\n\r\n", bucket.name);
        let answer = raw_exchange(&bucket.s3, request.as_bytes()).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
    }
}

#[tokio::test]
async fn a_temporary_key_works_only_with_its_token_which_reaches_no_log() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::owned_by(new_user().await.1).await;
    let session = ok(bucket.s3.request(Method::POST, "", "").service("sts").body("Action=GetSessionToken")).await;
    let [access_key, secret, token] =
        ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| session.first(name).unwrap());
    let temporary = S3Client::new(cluster.endpoint(), access_key, &secret);
    for (s3, expected) in [
        (temporary.clone().with_token(&token), ["200", "204"]),
        (temporary.clone().with_token("other"), ["400 InvalidToken"; 2]),
        (temporary, ["400 InvalidToken"; 2]),
        (bucket.s3.clone().with_token(&token), ["400 InvalidToken"; 2]),
    ] {
        let put = s3.request(Method::PUT, &bucket.name, "key");
        for put in [put.clone(), put.clone().presigned(60), put.version_2()] {
            assert_eq!(outcome(put).await, expected[0]);
        }
        let form = s3.request(Method::POST, &bucket.name, "").form(Form::new("key", "x"));
        for form in [form.clone(), form.version_2()] {
            assert_eq!(outcome(form).await, expected[1]);
        }
    }
    let audit = async || {
        json!(cluster.audit("s3g-0").iter().filter(|record| record["bucket"] == *bucket.name).collect::<Vec<_>>())
    };
    let audit = until("each request is in the audit log", audit, |audit| audit.as_array().unwrap().len() == 21).await;
    let logs = audit.to_string() + &cluster.log("s3g-0");
    assert!(!logs.contains(&token) && !logs.contains(&secret));
}

#[tokio::test]
async fn a_call_to_sts_needs_a_signature_that_covers_its_parameters() {
    let (_, s3) = new_user().await;
    let post = || s3.request(Method::POST, "", "").body("Action=GetCallerIdentity");
    let get = || s3.request(Method::GET, "", "").query("Action", "GetCallerIdentity");
    for (request, expected) in [
        (post().service("sts"), "200"),
        (post().sign_body(), "200"),
        (get().service("sts"), "200"),
        (get().presigned(60), "200"),
        (post(), "403 AccessDenied"),
        (post().presigned(60), "403 AccessDenied"),
        (post().version_2(), "403 AccessDenied"),
        (post().anonymous(), "403 MissingAuthenticationToken"),
        (post().body("x".repeat((64 << 10) + 1)).service("sts"), "400 MaxMessageLengthExceeded"),
        (s3.request(Method::GET, "", "").service("sts"), "403 AccessDenied"),
    ] {
        assert_eq!(outcome(request).await, expected);
    }
}

#[tokio::test]
async fn only_a_trusted_proxy_reports_the_address_and_the_transport_that_a_policy_sees() {
    let trusting = LocalCluster::quick(1, "scm.replication-factor=1,s3g.trusted-proxies=127.0.0.0/8 ::1").await;
    for (cluster, when_reported) in [(&trusting, "200"), (LocalCluster::shared(), "403 AccessDenied")] {
        let bucket = Bucket::owned_by(cluster.s3()).await;
        ok(bucket.put("key")).await;
        let policy = json!({"Version": "2012-10-17", "Statement": [{
            "Effect": "Allow",
            "Principal": "*",
            "Action": "s3:GetObject",
            "Resource": format!("arn:aws:s3:::{}/*", bucket.name),
            "Condition": {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}, "Bool": {"aws:SecureTransport": "true"}},
        }]});
        ok(bucket.put("").query("policy", "").body(policy.to_string())).await;
        let get = |addresses, scheme| -> Request {
            bucket.get("key").anonymous().header("x-forwarded-for", addresses).header("x-forwarded-proto", scheme)
        };
        assert_eq!(outcome(get("192.0.2.1", "https")).await, when_reported);
        for request in [get("192.0.2.1", "http"), get("192.0.2.1, 198.51.100.1", "https")] {
            assert_eq!(outcome(request).await, "403 AccessDenied");
        }
    }
}

#[tokio::test]
async fn an_unsigned_header_does_not_displace_the_hash_that_a_url_signs() {
    let bucket = Bucket::new().await;
    let put = bucket.put("key").query("X-Amz-Content-Sha256", hex::encode(Sha256::digest("signed"))).presigned(60);
    let put = put.unsigned_header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    assert_eq!(outcome(put.clone().body("forged")).await, "400 XAmzContentSHA256Mismatch");
    ok(put.body("signed")).await;
}

#[tokio::test]
async fn the_mark_of_an_import_is_stored_only_if_it_is_signed() {
    const MARK: &str = "x-ozone-imported";
    let bucket = Bucket::new().await;
    for (request, stored) in [
        (bucket.put("key").header(MARK, "1"), Some("1")),
        (bucket.put("key").presigned(60).unsigned_header(MARK, "1"), None),
        (bucket.put("key").header(MARK, "1").version_2(), None),
        (bucket.post("").form(Form::new("key", "").field(MARK, "1")).header(MARK, "1"), None),
    ] {
        ok(request).await;
        assert_eq!(ok(bucket.head("key")).await.header(MARK), stored);
    }
}
