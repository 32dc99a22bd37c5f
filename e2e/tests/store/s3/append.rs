//! Appends with `x-amz-write-offset-bytes`, in buckets of both layouts.

use futures::future::join_all;
use ozone_e2e::{LocalCluster, content};
use serde_json::json;

use super::decisions::{DENIED, arn, assert_outcomes, give_policy, seen_by};
use super::fixture::{Bucket, crc32, etag, new_user, ok, outcome, raw_exchange};
use super::rename::only_winner;
use crate::MIB;

const OFFSET: &str = "x-amz-write-offset-bytes";
const CRC32: &str = "x-amz-checksum-crc32";
const WRONG_OFFSET: &str = "400 InvalidWriteOffset";

#[tokio::test]
async fn an_appended_object_reads_and_copies_like_one_of_several_parts() {
    let pieces = [content(1, 10), content(2, MIB + 1), content(3, 1)];
    let body = pieces.concat();
    for bucket in Bucket::of_each_layout().await {
        let first = bucket.append("logs/a", 0, pieces[0].clone()).header("x-amz-meta-a", "1");
        let mut answer = ok(first.header("content-type", "text/plain")).await;
        assert_eq!(answer.header("etag"), Some(&*etag(&pieces[0])));
        for piece in &pieces[1..] {
            // Mountpoint takes each offset and each condition from the answer before.
            let size = answer.header("x-amz-object-size").unwrap().parse().unwrap();
            let next = bucket.append("logs/a", size, piece.clone()).header("content-type", "image/png");
            answer = ok(next.header("if-match", answer.header("etag").unwrap())).await;
        }
        assert_eq!(answer.header("x-amz-object-size"), Some(&*body.len().to_string()));
        let last_etag = answer.header("etag").unwrap();
        assert!(last_etag.ends_with("-3\""), "{last_etag}");
        assert_eq!(ok(bucket.get("")).await.all("ETag"), [last_etag]);

        let read = ok(bucket.get("logs/a")).await;
        assert!(read.body == body);
        let headers = ["etag", "content-type", "x-amz-meta-a"].map(|name| read.header(name).unwrap());
        assert_eq!(headers, [last_etag, "text/plain", "1"]);
        assert!(ok(bucket.get("logs/a").header("range", "bytes=8-12")).await.body == body[8..13]);
        assert!(ok(bucket.get("logs/a").header("range", "bytes=-3")).await.body == body[body.len() - 3..]);
        for (number, piece) in (1..).zip(&pieces) {
            assert!(ok(bucket.get("logs/a").query("partNumber", number)).await.body == piece, "part {number}");
        }
        let attributes = bucket.get("logs/a").query("attributes", "").header("x-amz-object-attributes", "ObjectParts");
        assert_eq!(ok(attributes).await.all("Size"), pieces.each_ref().map(|piece| piece.len().to_string()));

        // The copy shares the blocks, and each of the two grows by itself.
        bucket.put("copy").copy_of(&bucket.name, "logs/a").send_copy().await.unwrap();
        for key in ["copy", "logs/a"] {
            ok(bucket.append(key, body.len(), key)).await;
        }
        for key in ["copy", "logs/a"] {
            assert!(bucket.read(key).await == [&body, key.as_bytes()].concat(), "{key}");
        }

        ok(bucket.s3.upload_parts(&bucket.name, "parts", &["up".into()]).await.unwrap()).await;
        ok(bucket.append("parts", 2, "loaded")).await;
        assert_eq!(bucket.read("parts").await, "uploaded");
    }
}

#[tokio::test]
async fn the_checksum_covers_the_whole_object_as_long_as_the_pieces_have_one_crc() {
    let bucket = Bucket::new().await;
    let whole_crc = async || {
        let head = ok(bucket.head("key").header("x-amz-checksum-mode", "ENABLED")).await;
        head.header(CRC32).map(str::to_owned)
    };
    ok(bucket.put("key").header(CRC32, crc32("one")).body("one")).await;
    assert_eq!(outcome(bucket.append("key", 3, "two").header(CRC32, crc32("other"))).await, "400 BadDigest");
    let answer = ok(bucket.append("key", 3, "two").header(CRC32, crc32("two"))).await;
    assert_eq!(answer.header(CRC32), Some(&*crc32("two")));
    ok(bucket.append("key", 6, "three")).await;
    assert_eq!(whole_crc().await, Some(crc32("onetwothree")));
    ok(bucket.append("key", 11, "four").header("x-amz-checksum-algorithm", "SHA256")).await;
    assert_eq!(whole_crc().await, None);
    assert_eq!(bucket.read("key").await, "onetwothreefour");
}

#[tokio::test]
async fn a_faulty_append_gets_the_error_of_aws_and_changes_nothing() {
    for bucket in Bucket::of_each_layout().await {
        ok(bucket.put("key").body("abc")).await;
        let append = || bucket.append("key", 3, "d");
        assert_outcomes(vec![
            (bucket.append("key", 0, "d"), WRONG_OFFSET),
            (bucket.append("key", 2, "d"), WRONG_OFFSET),
            (bucket.append("key", usize::MAX, "d"), WRONG_OFFSET),
            (bucket.append("missing", 1, "d"), "404 NoSuchKey"),
            (bucket.append("key", 3, ""), "400 InvalidArgument"),
            (append().header(OFFSET, -1), "400 InvalidArgument"),
            (append().header(OFFSET, ""), "400 InvalidArgument"),
            (append().header("if-match", etag("other")), "412 PreconditionFailed"),
            (append().header("if-none-match", "*"), "412 PreconditionFailed"),
            (append().header("x-amz-meta-a", "1"), "400 InvalidRequest"),
            (append().header("x-amz-tagging", "a=1"), "400 InvalidRequest"),
            (append().header("x-amz-acl", "private"), "400 InvalidRequest"),
            (append().header("x-amz-storage-class", "STANDARD_IA"), "400 InvalidRequest"),
            (append().header("x-amz-server-side-encryption", "aws:kms"), "400 EncryptionTypeMismatch"),
            (append().body("").copy_of(&bucket.name, "key"), "501 NotImplemented"),
            (bucket.post("key").query("uploads", "").header(OFFSET, 3), "501 NotImplemented"),
            (bucket.put("key").presigned(60).unsigned_header(OFFSET, 3).body("d"), DENIED),
        ])
        .await;
        assert_eq!(bucket.read("key").await, "abc");
        assert_eq!(bucket.keys().await, ["key"]);

        // The gateway answers without asking for the body.
        let waiting = bucket.append("key", 2, "").header("content-length", MIB).header("expect", "100-continue");
        let answer = raw_exchange(&bucket.s3, &waiting.wire().0).await;
        assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("InvalidWriteOffset"), "{answer}");
    }
    let versioned = Bucket::with_keys(&["key"]).await;
    versioned.set_versioning("Enabled").await;
    let error = versioned.append("key", 3, "d").send().await.unwrap_err();
    assert!(error.code == "InvalidRequest" && error.message.contains("version"), "{error}");
}

#[tokio::test]
async fn of_appends_at_one_offset_through_two_gateways_exactly_one_wins() {
    for bucket in Bucket::of_each_layout().await {
        let gateways = [&bucket, &bucket.via_second_gateway()];
        let mut expected = String::new();
        for offset in 0..5 {
            let racers = (0..8).map(|racer| outcome(gateways[racer % 2].append("log", offset, racer.to_string())));
            expected += &only_winner(&join_all(racers).await, WRONG_OFFSET).to_string();
        }
        assert_eq!(bucket.read("log").await, expected);
    }
}

#[tokio::test]
async fn a_caller_who_may_only_write_can_append_within_the_quota() {
    let (name, s3) = new_user().await;
    for bucket in Bucket::of_each_layout().await {
        for key in ["logs/a", "other"] {
            ok(bucket.put(key).body(vec![0; 777])).await;
        }
        let statement = json!({"Effect": "Allow", "Action": "s3:PutObject", "Resource": arn(&bucket, "/logs/*")});
        give_policy(&name, json!([statement])).await;
        LocalCluster::shared().ozone(&["bucket", "quota", &bucket.name, "--bytes", "1560B"]).await;
        let user = seen_by(&bucket, &s3);
        let error = user.append("logs/a", 1, "x").send().await.unwrap_err();
        assert!(error.code == "InvalidWriteOffset" && !error.message.contains("777"), "{error}");
        assert_outcomes(vec![
            (user.get("logs/a"), DENIED),
            (user.append("other", 777, "x"), DENIED),
            (user.append("other", 1, "x"), DENIED),
            (user.append("missing", 1, "x"), DENIED),
            (user.append("logs/a", 777, "1234567"), "403 QuotaExceeded"),
            (user.append("logs/a", 777, "123456"), "200"),
        ])
        .await;
        assert_eq!(ok(bucket.get("").query("quota", "")).await.all("UsedBytes"), ["1560"]);
    }
}
