//! Copying objects.

use ozone_e2e::content;
use ozone_e2e::s3::Request;

use super::fixture::{Bucket, crc32, etag, ok, outcome};
use crate::MIB;

fn copy(from: &Bucket, source: &str, to: &Bucket, key: &str) -> Request {
    to.put(key).header("x-amz-copy-source", format!("/{}/{source}", from.name))
}

#[tokio::test]
async fn a_copy_has_the_bytes_and_attributes_of_its_source_and_outlives_it() {
    let from = Bucket::new().await;
    let to = Bucket::new().await;
    let data = content(3, 2 * MIB + 1);
    let put =
        from.put("a +%b").header("x-amz-meta-a", "1").header("x-amz-tagging", "t=1").header("content-type", "a/b");
    ok(put.header("x-amz-checksum-crc32", crc32(&data)).body(data.clone())).await;
    let result = ok(copy(&from, "a%20%2B%25b", &to, "copy").header("x-amz-meta-a", "not asked to replace")).await;
    assert_eq!([result.all("ETag"), result.all("ChecksumCRC32")].concat(), [etag(&data), crc32(&data)]);
    ok(from.delete("a +%b")).await;

    let read = ok(to.get("copy")).await;
    assert!(read.body == data);
    assert_eq!(
        ["x-amz-meta-a", "content-type", "x-amz-tagging-count"].map(|name| read.header(name).unwrap()),
        ["1", "a/b", "1"]
    );
}

#[tokio::test]
async fn a_plus_in_the_source_is_a_space_unless_it_is_escaped() {
    let bucket = Bucket::with_keys(&["a b", "a+b"]).await;
    for (source, key) in [("a+b", "a b"), ("a%2Bb", "a+b")] {
        ok(copy(&bucket, source, &bucket, "copy")).await;
        assert_eq!(bucket.read("copy").await, key);
    }
}

#[tokio::test]
async fn a_copy_onto_itself_must_replace_something() {
    let bucket = Bucket::new().await;
    ok(bucket.put("key").header("x-amz-meta-old", "1").header("x-amz-tagging", "t=1").body("bytes")).await;
    let onto_itself = || copy(&bucket, "key", &bucket, "key");
    assert_eq!(outcome(onto_itself()).await, "400 InvalidRequest");
    ok(onto_itself().header("x-amz-metadata-directive", "REPLACE").header("x-amz-meta-new", "2")).await;
    let read = ok(bucket.get("key")).await;
    let headers = ["x-amz-meta-old", "x-amz-meta-new", "x-amz-tagging-count"].map(|name| read.header(name));
    assert_eq!((read.text(), headers), ("bytes", [None, Some("2"), Some("1")]));
    ok(onto_itself().header("x-amz-tagging-directive", "REPLACE")).await;
    assert_eq!(ok(bucket.get("key")).await.header("x-amz-tagging-count"), None);
}

#[tokio::test]
async fn a_copy_obeys_conditions_on_its_source_and_on_its_target() {
    let bucket = Bucket::with_keys(&["source", "target"]).await;
    let request = || copy(&bucket, "source", &bucket, "target");
    for (name, value) in [
        ("x-amz-copy-source-if-match", etag("other")),
        ("x-amz-copy-source-if-none-match", etag("source")),
        ("x-amz-copy-source-if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT".into()),
        ("if-none-match", "*".into()),
    ] {
        assert_eq!(outcome(request().header(name, value)).await, "412 PreconditionFailed", "{name}");
    }
    assert_eq!(bucket.read("target").await, "target");
    ok(request().header("x-amz-copy-source-if-match", etag("source")).header("if-match", etag("target"))).await;
    assert_eq!(bucket.read("target").await, "source");
}

#[tokio::test]
async fn a_copy_from_nowhere_writes_nothing() {
    let bucket = Bucket::new().await;
    assert_eq!(outcome(copy(&bucket, "absent", &bucket, "key")).await, "404 NoSuchKey");
    for source in ["", "no-key", "no-key/"] {
        assert_eq!(outcome(bucket.put("key").header("x-amz-copy-source", source)).await, "400 InvalidArgument");
    }
    bucket.assert_empty().await;
}
