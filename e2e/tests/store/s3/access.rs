//! Who may run each operation, and how owners and the admin grant access.

use std::collections::BTreeSet;

use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client, until};
use ozone_s3g::Operation;

use super::fixture::{Bucket, etag, new_user, ok, outcome, unique_name};

const CORS: &str = "<CORSConfiguration><CORSRule><AllowedMethod>GET</AllowedMethod><AllowedOrigin>*</AllowedOrigin>\
                    </CORSRule></CORSConfiguration>";

/// The buckets, uploads and client that one request of `TABLE` uses.
struct Setup<'a> {
    /// The bucket under test. It has the object `key`, a snapshot `old`, and an upload of `parts` with one part.
    bucket: &'a str,
    upload: String,
    /// The caller's own bucket, with the same object and upload. The caller may write to it, unless anonymous.
    home: &'a str,
    home_upload: String,
    s3: &'a S3Client,
}

impl Setup<'_> {
    fn on(&self, method: Method, key: &str) -> Request {
        self.s3.request(method, self.bucket, key)
    }

    fn sub(&self, method: Method, key: &str, resource: &str) -> Request {
        self.on(method, key).query(resource, "")
    }

    fn in_upload(&self, method: Method) -> Request {
        self.on(method, "parts").query("uploadId", &self.upload)
    }

    fn copy_home(&self, key: &str, source: &str) -> Request {
        self.s3.request(Method::PUT, self.home, key).header("x-amz-copy-source", format!("{}/{source}", self.bucket))
    }
}

/// An operation, who may run it, and a request for it. The letters are `o` for the owner, `r` for a read grantee, `w`
/// for a write grantee, `s` for a stranger and `a` for an anonymous caller. Those after the slash may run it only once
/// the bucket is public.
type Row = (Operation, &'static str, fn(&Setup<'_>) -> Request);

const TABLE: &[Row] = {
    use Operation::*;
    const GET: Method = Method::GET;
    const PUT: Method = Method::PUT;
    &[
        (ListBuckets, "orws/", |it| it.s3.request(GET, "", "")),
        (CreateBucket, "orws/", |it| it.s3.request(PUT, &unique_name(), "")),
        (HeadBucket, "orw/sa", |it| it.on(Method::HEAD, "")),
        (DeleteBucket, "o/", |it| it.on(Method::DELETE, "")),
        (GetBucketLocation, "orw/sa", |it| it.sub(GET, "", "location")),
        (GetBucketVersioning, "orw/sa", |it| it.sub(GET, "", "versioning")),
        (GetBucketAcl, "o/", |it| it.sub(GET, "", "acl")),
        (PutBucketAcl, "o/", |it| it.sub(PUT, "", "acl").header("x-amz-acl", "private")),
        (PutBucketCors, "o/", |it| it.sub(PUT, "", "cors").body(CORS)),
        (GetBucketCors, "o/", |it| it.sub(GET, "", "cors")),
        (DeleteBucketCors, "o/", |it| it.sub(Method::DELETE, "", "cors")),
        (GetBucketQuota, "o/", |it| it.sub(GET, "", "quota")),
        (PutBucketQuota, "o/", |it| it.sub(PUT, "", "quota").query("keys", 1000)),
        (ListObjects, "or/wsa", |it| it.on(GET, "")),
        (ListObjects, "or/", |it| it.on(GET, "").query("prefix", ".snapshot/")),
        (ListObjectsV2, "or/wsa", |it| it.on(GET, "").query("list-type", 2)),
        (ListObjectsV2, "or/", |it| it.on(GET, "").query("list-type", 2).query("prefix", ".snapshot/old/")),
        (ListObjectVersions, "or/wsa", |it| it.sub(GET, "", "versions")),
        (ListObjectVersions, "or/", |it| it.sub(GET, "", "versions").query("prefix", ".snapshot/old/")),
        (GetObject, "or/wsa", |it| it.on(GET, "key")),
        (GetObject, "or/ws", |it| it.on(GET, "key").query("response-content-type", "text/html")),
        (GetObject, "or/", |it| it.on(GET, ".snapshot/old/key")),
        (HeadObject, "or/wsa", |it| it.on(Method::HEAD, "key")),
        (HeadObject, "or/", |it| it.on(Method::HEAD, ".snapshot/old/key")),
        (GetObjectAttributes, "or/wsa", |it| {
            it.sub(GET, "key", "attributes").header("x-amz-object-attributes", "ETag")
        }),
        (GetObjectTagging, "or/wsa", |it| it.sub(GET, "key", "tagging")),
        (GetObjectTagging, "or/", |it| it.sub(GET, ".snapshot/old/key", "tagging")),
        (PutObjectTagging, "ow/", |it| it.sub(PUT, "key", "tagging").body("<Tagging><TagSet/></Tagging>")),
        (DeleteObjectTagging, "ow/", |it| it.sub(Method::DELETE, "key", "tagging")),
        (PutObject, "ow/", |it| it.on(PUT, "new").body("x")),
        (PutObject, "/", |it| it.on(PUT, ".snapshot/old/key").body("x")),
        (CopyObject, "ow/", |it| it.on(PUT, "new").header("x-amz-copy-source", format!("{}/key", it.home))),
        (CopyObject, "or/ws", |it| it.copy_home("new", "key")),
        (CopyObject, "or/", |it| it.copy_home("new", ".snapshot/old/key")),
        (DeleteObject, "ow/", |it| it.on(Method::DELETE, "new")),
        (DeleteObjects, "ow/", |it| {
            it.sub(Method::POST, "", "delete").body("<Delete><Object><Key>new</Key></Object></Delete>")
        }),
        (CreateMultipartUpload, "ow/", |it| it.sub(Method::POST, "parts", "uploads")),
        (ListMultipartUploads, "ow/", |it| it.sub(GET, "", "uploads")),
        (ListParts, "ow/", |it| it.in_upload(GET)),
        (UploadPart, "ow/", |it| it.in_upload(PUT).query("partNumber", 2).body("x")),
        (UploadPartCopy, "ow/", |it| {
            it.in_upload(PUT).query("partNumber", 2).header("x-amz-copy-source", format!("{}/key", it.home))
        }),
        (UploadPartCopy, "or/ws", |it| {
            it.copy_home("parts", "key").query("uploadId", &it.home_upload).query("partNumber", 2)
        }),
        (UploadPartCopy, "or/", |it| {
            it.copy_home("parts", ".snapshot/old/key").query("uploadId", &it.home_upload).query("partNumber", 2)
        }),
        (CompleteMultipartUpload, "ow/", |it| {
            let part = format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", etag("x"));
            it.in_upload(Method::POST).body(format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>"))
        }),
        (AbortMultipartUpload, "ow/", |it| it.in_upload(Method::DELETE)),
    ]
};

async fn start_upload(bucket: &Bucket) -> String {
    let id = ok(bucket.post("parts").query("uploads", "")).await.first("UploadId").unwrap();
    ok(bucket.put("parts").query("uploadId", &id).query("partNumber", 1).body("x")).await;
    id
}

async fn bucket_with_object(s3: &S3Client) -> Bucket {
    let bucket = Bucket::owned_by(s3.clone()).await;
    ok(bucket.put("key").body("x")).await;
    bucket
}

#[test]
fn every_operation_has_a_row() {
    let listed: BTreeSet<_> = TABLE.iter().map(|(operation, ..)| operation.name()).collect();
    assert_eq!(listed, Operation::ALL.iter().map(|operation| operation.name()).collect());
}

#[tokio::test]
async fn each_operation_is_allowed_to_exactly_those_whom_the_table_names() {
    let cluster = LocalCluster::shared();
    let mut users = Vec::new();
    let mut ran = Vec::new();
    for letter in "orwsa".chars() {
        let (name, s3) = new_user().await;
        let home = bucket_with_object(&s3).await;
        users.push((letter, name, start_upload(&home).await, home));
    }
    let bucket = bucket_with_object(&users[0].3.s3).await;
    cluster.ozone(&["snapshot", "create", &bucket.name, "old"]).await;
    for is_public in [false, true] {
        let everyone = if is_public { ", uri=\"http://acs.amazonaws.com/groups/global/AllUsers\"" } else { "" };
        let acl = bucket.put("").query("acl", "").header("x-amz-grant-read", format!("id={}{everyone}", users[1].1));
        let acl = acl.header("x-amz-grant-write", format!("id=\"{}\"", users[2].1));
        for (operation, who, request) in TABLE {
            // The owner goes last, so that no other user is refused merely because of what the owner has changed.
            ok(acl.clone()).await;
            let mut upload = None;
            for (letter, _, home_upload, home) in users.iter().rev() {
                if upload.is_none() && (operation.name().contains("Part") || operation.name().contains("Multi")) {
                    upload = Some(start_upload(&bucket).await);
                }
                let name = &bucket.name;
                let home_upload = home_upload.clone();
                let setup = Setup {
                    bucket: name,
                    upload: upload.clone().unwrap_or_default(),
                    home: &home.name,
                    home_upload,
                    s3: &home.s3,
                };
                let answer = if *letter == 'a' { request(&setup).anonymous() } else { request(&setup) }
                    .exchange()
                    .await
                    .unwrap();
                let (private, public) = who.split_once('/').unwrap();
                let is_allowed = private.contains(*letter) || (is_public && public.contains(*letter));
                let is_done = answer.status < 300 || (*operation == Operation::DeleteBucket && answer.status == 409);
                let context = format!("{operation:?} {who} as {letter}, public: {is_public}: {answer:?}");
                assert!(if is_allowed { is_done } else { answer.status == 403 }, "{context}");
                upload.take_if(|_| is_done);
                ran.push((answer.header("x-amz-request-id").unwrap().to_owned(), operation.name()));
            }
        }
    }
    let last = &ran.last().unwrap().0;
    let audit = until(
        "the log is written",
        async || cluster.audit("s3g-0"),
        |log| log.iter().any(|it| it["request_id"] == *last),
    )
    .await;
    for (id, operation) in ran {
        assert_eq!(audit.iter().find(|record| record["request_id"] == id).unwrap()["operation"], operation);
    }
}

#[tokio::test]
async fn an_acl_comes_back_as_it_was_put_and_a_grant_does_not_outlive_its_user() {
    let cluster = LocalCluster::shared();
    let (guest, guest_s3) = new_user().await;
    let bucket = bucket_with_object(&new_user().await.1).await;
    let acl = || bucket.put("").query("acl", "");
    cluster.ozone(&["bucket", "grant", &bucket.name, &guest, "read-write"]).await;
    cluster.ozone(&["bucket", "public", &bucket.name, "on"]).await;
    let saved = ok(bucket.get("").query("acl", "")).await;
    assert_eq!(saved.all("Permission"), ["READ", "READ", "WRITE", "FULL_CONTROL"]);
    ok(acl().header("x-amz-acl", "private")).await;
    assert_eq!(guest_s3.get(&bucket.name, "key").await.unwrap_err().status, 403);
    ok(acl().body(saved.body.clone())).await;
    assert_eq!(ok(bucket.get("").query("acl", "")).await.body, saved.body);

    for (request, expected) in [
        (acl().header("x-amz-acl", "public-read-write"), "501 NotImplemented"),
        (acl().header("x-amz-grant-full-control", format!("id={guest}")), "501 NotImplemented"),
        (acl().header("x-amz-grant-read", "id=nobody"), "400 InvalidArgument"),
        (acl(), "400 InvalidRequest"),
    ] {
        assert_eq!(outcome(request).await, expected);
    }
    cluster.ozone(&["user", "delete", &guest]).await;
    let namesake = cluster.s3_as(&cluster.ozone(&["user", "create", &guest, "--confined"]).await, 0);
    assert_eq!(namesake.put(&bucket.name, "key", "y".into()).await.unwrap_err().status, 403);
    assert_eq!(namesake.create_bucket(&unique_name()).await.unwrap_err().status, 403);
}

#[tokio::test]
async fn rotated_keys_overlap_and_an_ended_key_stops_working_on_every_gateway() {
    let cluster = LocalCluster::shared();
    let name = unique_name();
    let works = async |keys| {
        let ask = async |gateway| cluster.s3_as(keys, gateway).request(Method::GET, "", "").send().await.is_ok();
        [ask(0).await, ask(1).await]
    };
    let first = cluster.ozone(&["user", "create", &name]).await;
    let second = cluster.ozone(&["user", "rotate", &name]).await;
    let third = cluster.ozone(&["user", "rotate", &name, "--overlap", "1h"]).await;
    assert_eq!([works(&first).await, works(&second).await, works(&third).await], [[true; 2]; 3]);

    cluster.ozone(&["user", "revoke", &name, first["access_key"].as_str().unwrap()]).await;
    until("the revoked key is refused", async || works(&first).await, |seen| *seen == [false; 2]).await;
    assert_eq!(works(&second).await, [true; 2]);
    let last = cluster.ozone(&["user", "rotate", &name, "--overlap", "1s"]).await;
    until(
        "the overlap has ended",
        async || [works(&second).await, works(&third).await],
        |seen| *seen == [[false; 2]; 2],
    )
    .await;
    assert_eq!(works(&last).await, [true; 2]);
    assert_eq!(
        cluster.ozone(&["user", "keys", &name]).await,
        serde_json::json!([{"access_key": last["access_key"], "expires": null}])
    );
}
