//! What SSE-C refuses.

use http::Method;
use ozone_e2e::{LocalCluster, content};
use serde_json::json;

use super::{BUCKET, SSE, Sse, Store, md5_etag, ok, put_rule, refusal};

const RIGHT: Sse = Sse::Customer(1);
const WRONG: Sse = Sse::Customer(2);
/// What a request gets with no key, and with another one.
const REFUSALS: [(Sse, &str); 2] = [(Sse::Unasked, "400 InvalidRequest"), (WRONG, "400 InvalidArgument")];

#[tokio::test]
async fn only_the_right_key_opens_an_object_or_adds_to_an_upload() {
    let store = Store::start(1, "").await;
    let body = content(1, 100);
    let put = ok(store.put(RIGHT, "key", &body)).await;
    let etag = put.header("etag").unwrap();
    assert!(etag.len() == 34 && etag != md5_etag(&body) && put.header("x-amz-checksum-crc64nvme").is_none(), "{put:?}");
    assert_eq!(ok(store.request(Method::GET, "")).await.all("ETag"), [etag]);
    ok(store.put(RIGHT, "empty", &content(0, 0))).await;
    let mut upload = store.create_upload(RIGHT, "parts").await;
    upload.add(|request| request.header("x-amz-checksum-algorithm", "CRC32").body("part")).await;
    let attributes =
        store.request(Method::GET, "key").query("attributes", "").header("x-amz-object-attributes", "ETag");
    for (sse, expected) in REFUSALS {
        for request in [
            store.get(sse, "key"),
            store.get(sse, "empty"),
            store.get(sse, "key").header("if-none-match", etag),
            sse.using(attributes.clone()),
            store.copy(sse, "key", RIGHT, "copy"),
            sse.using(upload.request(Method::PUT)).query("partNumber", 2).body("part"),
            sse.using(upload.completion()),
        ] {
            assert_eq!(refusal(request).await, expected, "{sse:?}");
        }
        assert_eq!(refusal(sse.using(store.request(Method::HEAD, "key"))).await, "400");
    }
    upload.complete().await;
    for (sse, expected) in REFUSALS {
        assert_eq!(refusal(sse.using(upload.completion())).await, expected, "a repeated completion with {sse:?}");
    }
    upload.complete().await;
    ok(RIGHT.using(attributes)).await;

    // Without checksums, a completion shows nothing of the plaintext, and older clients send no key with it.
    let mut upload = store.create_upload(RIGHT, "parts").await;
    upload.add(|request| request.body("part")).await;
    assert_eq!(refusal(WRONG.using(upload.completion())).await, "400 InvalidArgument");
    ok(upload.completion()).await;
    ok(upload.completion()).await;
    store.assert_object(RIGHT, "parts", b"part").await;

    ok(store.put(Sse::Store, "other", &body)).await;
    assert_eq!(refusal(store.get(RIGHT, "other")).await, "400 InvalidRequest");
    ok(store.request(Method::GET, "key").query("tagging", "")).await;
    ok(store.request(Method::DELETE, "key")).await;

    // A policy may demand a customer's key, and its denial comes before the check of the headers.
    let condition = json!({"StringNotEquals": {format!("s3:{SSE}-customer-algorithm"): "AES256"}});
    let statement = json!({"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Condition": condition,
        "Resource": format!("arn:aws:s3:::{BUCKET}/guarded/*")});
    let policy = json!({"Version": "2012-10-17", "Statement": [statement]});
    ok(store.request(Method::PUT, "").query("policy", "").body(policy.to_string())).await;
    let other_algorithm = store.put(RIGHT, "guarded/a", &body).header(&format!("{SSE}-customer-algorithm"), "AES192");
    for request in [store.put(Sse::Store, "guarded/a", &body), other_algorithm] {
        assert_eq!(refusal(request).await, "403 AccessDenied");
    }
    store.upload(RIGHT, "guarded/a", std::slice::from_ref(&body)).await;

    let blocking = "<BlockedEncryptionTypes><EncryptionType>SSE-C</EncryptionType></BlockedEncryptionTypes>";
    ok(put_rule(&store.s3, BUCKET, blocking)).await;
    for request in [
        store.put(RIGHT, "blocked", &body),
        store.copy(RIGHT, "parts", RIGHT, "blocked"),
        RIGHT.creating(store.request(Method::POST, "blocked").query("uploads", "")),
    ] {
        assert_eq!(refusal(request).await, "403 AccessDenied");
    }
    store.assert_object(RIGHT, "parts", b"part").await;
}

#[tokio::test]
async fn a_key_is_taken_over_http_only_from_a_trusted_proxy_that_ended_tls() {
    let cluster = LocalCluster::quick(1, "s3g.trusted-proxies=127.0.0.1").await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    let put = RIGHT.creating(s3.request(Method::PUT, BUCKET, "key")).body("bytes");
    let get = RIGHT.using(s3.request(Method::GET, BUCKET, "key"));
    for request in [put.clone(), get] {
        ok(request.clone().unsigned_header("x-forwarded-proto", "https")).await;
        let error = request.send().await.unwrap_err();
        assert!(error.status == 400 && error.message.contains("HTTPS"), "{error}");
    }

    let untrusting = LocalCluster::shared().s3();
    untrusting.create_bucket("untrusted-proxy").await.unwrap();
    let put = RIGHT.creating(untrusting.request(Method::PUT, "untrusted-proxy", "key"));
    assert_eq!(refusal(put.unsigned_header("x-forwarded-proto", "https")).await, "400 InvalidArgument");
}
