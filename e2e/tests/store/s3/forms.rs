//! Uploads from a browser's form.

use std::time::{Duration, SystemTime};

use http::Method;
use ozone_e2e::s3::{Form, Request};
use ozone_e2e::{LocalCluster, S3Client, content};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::fixture::{Bucket, base64, crc32, etag, md5, new_user, ok, outcome, raw_exchange, read_to_close};
use crate::MIB;

fn post(bucket: &Bucket, form: Form) -> Request {
    bucket.post("").form(form)
}

fn sized(form: Form, min_bytes: usize, max_bytes: usize) -> Form {
    form.condition(json!(["content-length-range", min_bytes, max_bytes]))
}

#[tokio::test]
async fn a_form_stores_its_file_with_the_attributes_in_its_fields() {
    let bucket = Bucket::new().await;
    for data in [content(1, 0), content(1, 3 * MIB + 1)] {
        let form = Form::of_file(r"C:\photos\한 +.png", data.clone())
            .bare_field("KEY", "user/${filename}")
            .condition(json!(["starts-with", "$key", "user/"]))
            .field("Content-Type", "image/png")
            .field("x-amz-meta-Owner", "me")
            .field("tagging", "<Tagging><TagSet><Tag><Key>a b</Key><Value>1+1</Value></Tag></TagSet></Tagging>")
            .bare_field("x-amz-checksum-crc32", &crc32(&data))
            .bare_field("x-ignore-note", "anything");
        // The form was signed an hour ago, which only a form may be.
        let request = post(&bucket, form).signed_at(SystemTime::now() - Duration::from_hours(1));
        for request in [request.clone(), request.version_2()] {
            let stored = ok(request).await;
            assert_eq!((stored.status, stored.header("etag")), (204, Some(&*etag(&data))));
            let read = ok(bucket.get("user/한 +.png").header("x-amz-checksum-mode", "ENABLED")).await;
            assert!(read.body == data);
            let headers = ["content-type", "x-amz-meta-owner", "x-amz-checksum-crc32"].map(|name| read.header(name));
            assert_eq!(headers, ["image/png", "me", &crc32(&data)].map(Some));
            let tags = ok(bucket.get("user/한 +.png").query("tagging", "")).await;
            assert_eq!([tags.all("Key"), tags.all("Value")], [["a b"], ["1+1"]]);
            ok(bucket.delete("user/한 +.png")).await;
        }
    }
}

#[tokio::test]
async fn a_form_chooses_its_response() {
    let bucket = Bucket::new().await;
    let send = async |name, value| post(&bucket, Form::new("a b", "x").field(name, value)).exchange().await.unwrap();
    let url = format!("http://{}/{}/a%20b", bucket.s3.authority(), bucket.name);
    for (asked, status) in [("200", 200), ("201", 201), ("204", 204), ("404", 204)] {
        let response = send("success_action_status", asked).await;
        assert_eq!((response.status, response.header("location")), (status, Some(&*url)));
        assert_eq!(response.first("Location"), (status == 201).then(|| url.clone()));
    }
    let page =
        format!("https://app.example/done?bucket={}&key=a+b&etag={}", bucket.name, etag("x").replace('"', "%22"));
    for name in ["success_action_redirect", "redirect"] {
        let response = send(name, "https://app.example/done").await;
        assert_eq!((response.status, response.header("location")), (303, Some(&*page)));
    }
    // The part's own Content-Type is not covered by the policy, so it must not count.
    assert_eq!(ok(bucket.head("a b")).await.header("content-type"), Some("binary/octet-stream"));
}

#[tokio::test]
async fn a_form_that_breaks_a_rule_stores_nothing() {
    let bucket = Bucket::new().await;
    let form = || Form::new("key", "12345");
    let large = || Form::new("key", content(2, 2 * MIB));
    for (fault, form, refusal) in [
        ("no key", Form::of_file("a", "x"), "400 InvalidArgument"),
        ("expired", form().expiring_at(SystemTime::now() - Duration::from_secs(1)), "403 AccessDenied"),
        ("a failed condition", form().condition(json!(["starts-with", "$key", "user/"])), "403 AccessDenied"),
        ("another bucket", form().condition(json!({"bucket": "other"})), "403 AccessDenied"),
        ("a field without a condition", form().bare_field("acl", "private"), "403 AccessDenied"),
        ("an unknown operator", form().condition(json!(["ne", "$key", "a"])), "400 InvalidPolicyDocument"),
        ("too small", sized(form(), 6, 9), "400 EntityTooSmall"),
        ("too large", sized(form(), 0, 4), "400 EntityTooLarge"),
        ("too large by its last byte", sized(large(), 0, 2 * MIB - 1), "400 EntityTooLarge"),
        ("a false checksum", large().field("x-amz-checksum-crc32", &crc32("other")), "400 BadDigest"),
        ("a false MD5", form().field("Content-MD5", &base64(md5("other"))), "400 BadDigest"),
        ("an unknown encryption", form().field("x-amz-server-side-encryption", "DES"), "400 InvalidArgument"),
        ("a lock in a bucket without one", form().field("x-amz-object-lock-legal-hold", "ON"), "400 InvalidRequest"),
        ("a copy", form().field("x-amz-copy-source", "other/key"), "501 NotImplemented"),
        ("a large field", form().bare_field("a", &"x".repeat(64 << 10)), "400 MaxPostPreDataLengthExceededError"),
        ("a snapshot's key", Form::new(".snapshot/a/b", "x"), "403 AccessDenied"),
    ] {
        assert_eq!(outcome(post(&bucket, form)).await, refusal, "{fault}");
    }
    assert_eq!(outcome(bucket.post("").anonymous().body("key=a")).await, "412 PreconditionFailed");
    assert_eq!(outcome(bucket.post("").body("key=a")).await, "400 InvalidArgument");
    bucket.assert_empty().await;
    ok(post(&bucket, sized(form(), 5, 5))).await;
}

#[tokio::test]
async fn a_form_is_refused_before_its_file_arrives() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::new().await;
    let (_, stranger) = new_user().await;
    let forger = S3Client::new(cluster.endpoint(), cluster.summary()["access_key"].as_str().unwrap(), "wrong");
    let form = || Form::new("key", content(3, MIB));
    let sent_by = |s3: &S3Client| s3.request(Method::POST, &bucket.name, "").form(form());
    for (request, code) in [
        (sent_by(&forger), "SignatureDoesNotMatch"),
        (sent_by(&forger).version_2(), "SignatureDoesNotMatch"),
        (sent_by(&stranger), "AccessDenied"),
        (post(&bucket, form()).anonymous(), "AccessDenied"),
        (post(&bucket, form().bare_field("acl", "private")), "AccessDenied"),
        (post(&bucket, sized(form(), 0, 100)), "EntityTooLarge"),
    ] {
        let (head, body) = request.wire();
        let answer = raw_exchange(&bucket.s3, &[&head, &body[..body.len() - MIB]].concat()).await;
        assert!(answer.contains(&format!("<Code>{code}</Code>")), "{answer}");
    }
}

#[tokio::test]
async fn an_anonymous_form_needs_a_bucket_that_anyone_may_write_to() {
    let bucket = Bucket::new().await;
    let upload = || outcome(post(&bucket, Form::new("key", "x").bare_field("acl", "public-read")).anonymous());
    assert_eq!(upload().await, "403 AccessDenied");
    ok(bucket.put("").query("acl", "").header("x-amz-acl", "public-read-write")).await;
    assert_eq!(upload().await, "204");
    ok(bucket.put("").query("acl", "").header("x-amz-acl", "private")).await;
    assert_eq!(upload().await, "403 AccessDenied");
    assert_eq!(ok(bucket.get("key").anonymous()).await.text(), "x");
}

#[tokio::test]
async fn a_form_that_is_cut_short_leaves_the_old_object() {
    let bucket = Bucket::with_keys(&["key"]).await;
    let request = post(&bucket, Form::new("key", content(4, 2 * MIB))).header("connection", "close");
    let (head, body) = request.clone().wire();
    for length in [body.len() - MIB, body.len() - 10] {
        let mut socket = TcpStream::connect(bucket.s3.authority()).await.unwrap();
        socket.write_all(&[&head, &body[..length]].concat()).await.unwrap();
        socket.shutdown().await.unwrap();
        let answer = read_to_close(&mut socket).await;
        assert!(answer.contains("<Code>IncompleteBody</Code>"), "{answer}");

        // Here the request is whole, and only the form in it is not.
        let (head, _) = request.clone().header("content-length", length).wire();
        let answer = raw_exchange(&bucket.s3, &[&head, &body[..length]].concat()).await;
        assert!(answer.contains("<Code>MalformedPOSTRequest</Code>"), "{answer}");
    }
    assert_eq!(bucket.read("key").await, "key");
}

#[tokio::test]
async fn a_page_of_an_allowed_origin_can_read_a_success_and_a_refusal() {
    let bucket = Bucket::new().await;
    let rule = "<AllowedOrigin>https://app.example</AllowedOrigin><AllowedMethod>POST</AllowedMethod>";
    let rules = format!("<CORSConfiguration><CORSRule>{rule}</CORSRule></CORSConfiguration>");
    ok(bucket.put("").query("cors", "").body(rules)).await;
    for (max_bytes, status) in [(1, 204), (0, 400)] {
        let request = post(&bucket, sized(Form::new("key", "x"), 0, max_bytes)).header("origin", "https://app.example");
        let response = request.exchange().await.unwrap();
        assert_eq!(
            (response.status, response.header("access-control-allow-origin")),
            (status, Some("https://app.example"))
        );
    }
}

#[tokio::test]
async fn the_headers_of_a_form_are_honoured_or_refused() {
    let bucket = Bucket::with_keys(&["key"]).await;
    for (name, value, refusal) in [
        ("if-none-match", "*", "412 PreconditionFailed"),
        ("x-amz-expected-bucket-owner", "other", "403 AccessDenied"),
        ("x-amz-acl", "public-read", "400 InvalidArgument"),
        ("x-amz-checksum-crc32", "AAAAAA==", "400 InvalidArgument"),
        ("x-amz-server-side-encryption", "AES256", "400 InvalidArgument"),
    ] {
        assert_eq!(outcome(post(&bucket, Form::new("key", "new")).header(name, value)).await, refusal, "{name}");
    }
    assert_eq!(bucket.read("key").await, "key");
}
