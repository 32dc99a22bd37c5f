//! Copying objects and parts, by sharing their blocks or by moving their bytes.

use std::ops::Range;

use bytes::Bytes;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::s3::Request;
use ozone_e2e::{AtRest, LocalCluster, content, until};
use ozone_proto::ErasureCode::{self, Rs32};
use ozone_proto::{Block, Role, Target};
use rustix::process::Signal;

use super::fixture::{Bucket, crc32, crc64, etag, new_user, ok, outcome};
use super::multipart::Upload;
use crate::MIB;

fn copy(from: &Bucket, source: &str, to: &Bucket, key: &str) -> Request {
    to.put(key).header("x-amz-copy-source", format!("/{}/{source}", from.name))
}

fn range_header(range: &Range<usize>) -> String {
    format!("bytes={}-{}", range.start, range.end - 1)
}

fn copy_part(upload: &Upload<'_>, number: u32, from: &Bucket, source: &str, range: Range<usize>) -> Request {
    let part = upload.part(number).header("x-amz-copy-source", format!("/{}/{source}", from.name));
    part.header("x-amz-copy-source-range", range_header(&range))
}

async fn blocks(cluster: &LocalCluster, bucket: &Bucket, key: &str) -> Vec<Block> {
    let target = Target::new(ADMIN_USER, &bucket.name, key);
    cluster.client(Role::Gateway).om().key(target).await.unwrap().content.unwrap().blocks
}

/// How many copies the gateway has made by this method, and their bytes.
async fn copies(cluster: &LocalCluster, method: &str) -> [usize; 2] {
    let count = async |name| cluster.metric("s3g-0", &format!("{name}{{method=\"{method}\"}}")).await as usize;
    [count("ozone_s3_copies_total").await, count("ozone_s3_copied_bytes_total").await]
}

async fn chunk_reads(cluster: &LocalCluster) -> u64 {
    cluster.metric("s3g-0", "ozone_s3_chunk_reads_total").await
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

#[tokio::test]
async fn a_copy_takes_no_space_and_the_space_returns_only_with_the_last_key() {
    let cluster = LocalCluster::quick(1, "").await;
    let from = Bucket::owned_by(cluster.s3()).await;
    let to = Bucket::owned_by(cluster.s3()).await;
    let data = content(1, 3 * MIB);
    ok(from.put("source").body(data.clone())).await;
    ok(from.put("witness").body(content(2, 2 * MIB))).await;
    let stored = async || cluster.stored_bytes_in_all() as usize;
    let before = stored().await;

    ok(copy(&from, "source", &from, "beside")).await;
    ok(copy(&from, "beside", &to, "copy")).await;
    ok(copy(&to, "copy", &to, "copy").header("x-amz-metadata-directive", "REPLACE")).await;
    assert!(stored().await < before + MIB / 4);
    assert_eq!(copies(&cluster, "shared").await, [3, 9 * MIB]);
    assert_eq!(copies(&cluster, "moved").await, [0, 0]);
    assert_eq!(chunk_reads(&cluster).await, 0);

    for key in ["source", "beside", "witness"] {
        ok(from.delete(key)).await;
    }
    // Once the last of these deletes has reached the disk, the earlier ones would have too.
    until("the witness is gone", stored, |bytes| *bytes < 4 * MIB).await;
    assert!(to.read("copy").await == data);
    ok(to.delete("copy")).await;
    until("the space is free", stored, |bytes| *bytes < MIB / 4).await;
}

#[tokio::test]
async fn a_copy_of_a_multipart_object_keeps_its_etag_checksum_and_parts() {
    let bucket = Bucket::new().await;
    let upload = Upload::create(&bucket, "source", &[("x-amz-checksum-algorithm", "CRC32")]).await;
    let [first, last] = upload.fill().await;
    let source = ok(upload.complete(&[(1, &first), (2, &last)])).await;
    let result = ok(copy(&bucket, "source", &bucket, "copy")).await;
    for element in ["ETag", "ChecksumCRC32"] {
        assert!(result.first(element).unwrap().contains("-2"), "{}", result.text());
        assert_eq!(result.all(element), source.all(element));
    }
    let part = ok(bucket.get("copy").query("partNumber", 2).header("x-amz-checksum-mode", "ENABLED")).await;
    assert_eq!(part.body, last);
    assert_eq!(part.header("x-amz-checksum-crc32"), Some(&*crc32(&last)));
    assert_eq!(part.header("x-amz-mp-parts-count"), Some("2"));
}

#[tokio::test]
async fn a_copy_computes_a_checksum_that_its_source_lacks_and_still_shares() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::new().await;
    let data = content(1, MIB + 1);
    ok(bucket.put("source").body(data.clone())).await;
    let result = ok(copy(&bucket, "source", &bucket, "copy").header("x-amz-checksum-algorithm", "CRC32")).await;
    assert_eq!([result.all("ETag"), result.all("ChecksumCRC32")].concat(), [etag(&data), crc32(&data)]);
    let head = ok(bucket.head("copy").header("x-amz-checksum-mode", "ENABLED")).await;
    assert_eq!(head.header("x-amz-checksum-crc32"), Some(&*crc32(&data)));
    assert_eq!(blocks(cluster, &bucket, "copy").await, blocks(cluster, &bucket, "source").await);
}

#[tokio::test]
async fn a_copy_that_asks_for_a_checksum_gets_that_of_the_whole_object_and_not_of_its_parts() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::new().await;
    let data = content(1, MIB);
    let upload = Upload::create(&bucket, "source", &[("x-amz-checksum-algorithm", "CRC32")]).await;
    ok(upload.part(1).body(data.clone())).await;
    assert!(ok(upload.complete(&[(1, &data)])).await.first("ChecksumCRC32").unwrap().ends_with("-1"));
    let result = ok(copy(&bucket, "source", &bucket, "copy").header("x-amz-checksum-algorithm", "CRC32")).await;
    assert_eq!([result.all("ETag"), result.all("ChecksumCRC32")].concat(), [etag(&data), crc32(&data)]);
    assert_eq!(ok(bucket.head("copy").query("partNumber", 1)).await.header("x-amz-mp-parts-count"), None);
    assert_eq!(blocks(cluster, &bucket, "copy").await, blocks(cluster, &bucket, "source").await);
}

#[tokio::test]
async fn a_part_copy_reads_its_source_only_for_digests_that_are_not_stored() {
    let cluster = LocalCluster::quick(1, "").await;
    let bucket = Bucket::owned_by(cluster.s3()).await;
    let source = Upload::create(&bucket, "parts", &[]).await;
    let [first, last] = source.fill().await;
    ok(source.complete(&[(1, &first), (2, &last)])).await;
    let plain = content(3, 5 * MIB);
    ok(bucket.put("plain").body(plain.clone())).await;

    let upload = Upload::create(&bucket, "known", &[]).await;
    ok(copy_part(&upload, 1, &bucket, "plain", 0..plain.len())).await;
    ok(copy_part(&upload, 2, &bucket, "parts", 0..5 * MIB)).await;
    ok(copy_part(&upload, 3, &bucket, "parts", 5 * MIB..5 * MIB + last.len())).await;
    let completed = ok(upload.complete(&[(1, &plain), (2, &first), (3, &last)])).await;
    assert_eq!(chunk_reads(&cluster).await, 0);
    let known = [plain.clone(), first.clone(), last.clone()].concat();
    assert_eq!(completed.all("ChecksumCRC64NVME"), [crc64(&known)]);

    // The ETag of a multipart object is not its MD5, and `plain` has no CRC32.
    let both = Bytes::from([first, last].concat());
    let upload = Upload::create(&bucket, "hashed", &[("x-amz-checksum-algorithm", "CRC32")]).await;
    for (number, key, data) in [(1, "parts", &both), (2, "plain", &plain)] {
        let result = ok(copy_part(&upload, number, &bucket, key, 0..data.len())).await;
        assert_eq!([result.all("ETag"), result.all("ChecksumCRC32")].concat(), [etag(data), crc32(data)]);
    }
    ok(upload.complete(&[(1, &both), (2, &plain)])).await;
    assert_eq!(copies(&cluster, "moved").await, [0, 0]);
    assert!(bucket.read("known").await == known && bucket.read("hashed").await == [both, plain].concat());
}

/// Builds an object from overlapping ranges of another, and a third from a range of the second. Then deletes them one
/// by one, and reads what is left.
async fn check_slices(cluster: &LocalCluster, bucket: &Bucket) {
    let data = content(1, 8 * MIB + 3);
    ok(bucket.put("source").body(data.clone())).await;
    ok(bucket.put("witness").body(content(2, 4 * MIB))).await;
    let ranges = [3 * MIB - 7..data.len(), 1..5 * MIB + 1, 100..200];
    let [first, second, small] = ranges.clone().map(|range| data.slice(range));
    let upload = Upload::create(bucket, "sliced", &[]).await;
    for (number, range) in (1..).zip(ranges) {
        ok(copy_part(&upload, number, bucket, "source", range)).await;
    }
    ok(upload.complete(&[(1, &first), (2, &second), (3, &small)])).await;
    assert_eq!(copies(cluster, "shared").await, [2, first.len() + second.len()]);
    assert_eq!(copies(cluster, "moved").await, [1, small.len()]);

    let sliced = Bytes::from([first.clone(), second.clone(), small].concat());
    assert!(bucket.read("sliced").await == sliced);
    assert!(ok(bucket.get("sliced").query("partNumber", 2)).await.body == second);
    for range in [0..1, first.len() - 1..first.len() + 1, 7 * MIB..sliced.len() - 50] {
        let read = ok(bucket.get("sliced").header("range", range_header(&range))).await;
        assert!(read.body == sliced.slice(range.clone()), "{range:?}");
    }

    let across = 2 * MIB + 5..8 * MIB;
    let upload = Upload::create(bucket, "resliced", &[]).await;
    ok(copy_part(&upload, 1, bucket, "sliced", across.clone())).await;
    ok(upload.complete(&[(1, &sliced.slice(across.clone()))])).await;
    ok(copy(bucket, "resliced", bucket, "last")).await;
    assert_eq!(copies(cluster, "shared").await[0], 4);

    let stored = async || cluster.stored_bytes_in_all() as usize;
    let before = stored().await;
    for key in ["source", "sliced", "resliced", "witness"] {
        ok(bucket.delete(key)).await;
    }
    until("the witness is gone", stored, |bytes| *bytes < before - 3 * MIB).await;
    assert!(bucket.read("last").await == sliced.slice(across));
    ok(bucket.delete("last")).await;
    until("the space is free", stored, |bytes| *bytes < MIB / 4).await;
}

#[tokio::test]
async fn large_ranges_share_slices_of_a_block_and_a_small_range_is_moved() {
    for at_rest in [AtRest::Encrypted, AtRest::Plain] {
        let cluster = LocalCluster::quick(1, at_rest.setting()).await;
        check_slices(&cluster, &Bucket::owned_by(cluster.s3()).await).await;
    }
}

#[tokio::test]
async fn slices_of_an_erasure_coded_block_are_shared_too() {
    let cluster = LocalCluster::quick(5, "om.default-replication=rs-3-2").await;
    check_slices(&cluster, &Bucket::owned_by(cluster.s3()).await).await;
}

#[tokio::test]
async fn a_copy_to_another_replication_moves_the_bytes() {
    let cluster = LocalCluster::quick(5, "").await;
    let plain = Bucket::owned_by(cluster.s3()).await;
    let coded = Bucket { s3: cluster.s3(), name: "coded".to_owned() };
    cluster.ozone(&["bucket", "create", &coded.name, "--replication", "rs-3-2"]).await;
    let data = content(1, 70_000);
    ok(plain.put("large").body(data.clone())).await;
    ok(plain.put("tiny").body("tiny")).await;

    ok(copy(&plain, "large", &coded, "large")).await;
    ok(copy(&coded, "large", &plain, "back")).await;
    // A tiny object is replicated in either bucket, so only OM can tell that these buckets differ.
    ok(copy(&plain, "tiny", &coded, "tiny")).await;
    let upload = Upload::create(&coded, "part", &[]).await;
    ok(copy_part(&upload, 1, &plain, "large", 0..data.len())).await;
    ok(upload.complete(&[(1, &data)])).await;
    assert_eq!(copies(&cluster, "moved").await, [4, 3 * data.len() + 4]);
    for (bucket, key, code) in [(&coded, "large", Rs32), (&coded, "part", Rs32), (&plain, "back", ErasureCode::None)] {
        assert_eq!(blocks(&cluster, bucket, key).await[0].code(), code, "{key}");
        assert!(bucket.read(key).await == data, "{key}");
    }

    for key in ["large", "tiny"] {
        ok(copy(&coded, key, &coded, "shared")).await;
        assert_eq!(blocks(&cluster, &coded, "shared").await, blocks(&cluster, &coded, key).await);
    }
}

#[tokio::test]
async fn a_copy_whose_source_is_replaced_meanwhile_moves_the_bytes_that_it_found() {
    let cluster = LocalCluster::quick(1, "").await;
    let bucket = Bucket::owned_by(cluster.s3()).await;
    let data = content(1, 70_000);
    ok(bucket.put("source").body(data.clone())).await;
    // The copy has to read its source for the checksum, so it waits for the datanode before it commits.
    cluster.signal("dn-0", Signal::STOP);
    let copying = ok(copy(&bucket, "source", &bucket, "copy").header("x-amz-checksum-algorithm", "CRC32"));
    let replace = async {
        until("the copy reads its source", async || chunk_reads(&cluster).await, |reads| *reads > 0).await;
        ok(bucket.put("source").body("")).await;
        cluster.signal("dn-0", Signal::CONT);
    };
    tokio::join!(copying, replace);
    assert!(bucket.read("copy").await == data);
    assert_eq!(copies(&cluster, "moved").await, [1, data.len()]);
}

#[tokio::test]
async fn a_copy_from_a_snapshot_shares_its_blocks_and_outlives_the_snapshot() {
    let cluster = LocalCluster::quick(1, "").await;
    let bucket = Bucket::owned_by(cluster.s3()).await;
    let data = content(1, MIB);
    ok(bucket.put("key").body(data.clone())).await;
    ok(bucket.put("witness").body(content(2, 2 * MIB))).await;
    let original = blocks(&cluster, &bucket, "key").await;
    cluster.ozone(&["snapshot", "create", &bucket.name, "monday"]).await;
    ok(bucket.put("key").body("replaced")).await;
    ok(bucket.delete("witness")).await;

    ok(copy(&bucket, ".snapshot/monday/key", &bucket, "key")).await;
    assert_eq!(blocks(&cluster, &bucket, "key").await, original);
    cluster.ozone(&["snapshot", "delete", &bucket.name, "monday"]).await;
    let stored = async || cluster.stored_bytes_in_all() as usize;
    until("the snapshot's witness is gone", stored, |bytes| *bytes < 2 * MIB).await;
    assert!(bucket.read("key").await == data);
    ok(bucket.delete("key")).await;
    until("the space is free", stored, |bytes| *bytes < MIB / 4).await;
}

#[tokio::test]
async fn a_quota_counts_every_key_and_part_that_shares_a_block() {
    let bucket = Bucket::owned_by(new_user().await.1).await;
    ok(bucket.put("").query("quota", "").query("bytes", 350)).await;
    ok(bucket.put("source").body(content(1, 100))).await;
    let upload = Upload::create(&bucket, "parts", &[]).await;
    ok(copy(&bucket, "source", &bucket, "copy")).await;
    ok(copy_part(&upload, 1, &bucket, "source", 0..100)).await;
    assert_eq!(ok(bucket.get("").query("quota", "")).await.all("UsedBytes"), ["300"]);
    assert_eq!(outcome(copy(&bucket, "source", &bucket, "over")).await, "403 QuotaExceeded");
    assert_eq!(outcome(copy_part(&upload, 2, &bucket, "source", 0..100)).await, "403 QuotaExceeded");
    assert_eq!(bucket.keys().await, ["copy", "source"]);
}

#[tokio::test]
async fn a_user_can_copy_only_what_it_may_read_and_keeps_the_copy_when_that_right_ends() {
    let cluster = LocalCluster::shared();
    let from = Bucket::with_keys(&["secret"]).await;
    let (user, s3) = new_user().await;
    let to = Bucket::owned_by(s3).await;
    let upload = Upload::create(&to, "parts", &[]).await;
    let both = async |key| {
        [outcome(copy(&from, "secret", &to, key)).await, outcome(copy_part(&upload, 1, &from, "secret", 0..6)).await]
    };
    assert_eq!(both("early").await, ["403 AccessDenied"; 2]);
    cluster.ozone(&["bucket", "grant", &from.name, &user, "read"]).await;
    assert_eq!(both("granted").await, ["200"; 2]);
    assert_eq!(blocks(cluster, &to, "granted").await, blocks(cluster, &from, "secret").await);
    cluster.ozone(&["bucket", "grant", &from.name, &user, "none"]).await;
    assert_eq!(both("late").await, ["403 AccessDenied"; 2]);
    assert_eq!(to.keys().await, ["granted"]);
    assert_eq!(to.read("granted").await, "secret");
}
