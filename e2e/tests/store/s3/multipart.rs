//! Multipart uploads.

use bytes::Bytes;
use http::Method;
use ozone_e2e::s3::{Request, completion};
use ozone_e2e::{LocalCluster, content};
use sha2::{Digest, Sha256};

use super::fixture::{Bucket, base64, crc32, crc64, etag, http_date, md5, ok, outcome};
use crate::MIB;

pub struct Upload<'a> {
    bucket: &'a Bucket,
    key: &'a str,
    id: String,
}

impl<'a> Upload<'a> {
    pub async fn create(bucket: &'a Bucket, key: &'a str, headers: &[(&str, &str)]) -> Self {
        let create = bucket.post(key).query("uploads", "");
        let created = ok(headers.iter().fold(create, |create, (name, value)| create.header(name, value))).await;
        Self { bucket, key, id: created.first("UploadId").unwrap() }
    }

    pub fn part(&self, number: u32) -> Request {
        self.bucket.put(self.key).query("uploadId", &self.id).query("partNumber", number)
    }

    /// Uploads two parts. The first has the minimum size.
    pub async fn fill(&self) -> [Bytes; 2] {
        let parts = [content(1, 5 * MIB), content(2, 100)];
        for (number, part) in (1..).zip(&parts) {
            assert_eq!(ok(self.part(number).body(part.clone())).await.header("etag"), Some(&*etag(part)));
        }
        parts
    }

    pub fn list(&self) -> Request {
        self.bucket.get(self.key).query("uploadId", &self.id)
    }

    pub fn complete(&self, parts: &[(u32, &Bytes)]) -> Request {
        let part = |(number, data): &(u32, &Bytes)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", etag(data))
        };
        self.complete_with(&parts.iter().map(part).collect::<String>())
    }

    fn complete_with(&self, parts: &str) -> Request {
        let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.bucket.post(self.key).query("uploadId", &self.id).body(document)
    }
}

#[tokio::test]
async fn completion_gives_the_md5_of_the_parts_md5s_and_can_be_repeated() {
    let bucket = Bucket::new().await;
    let upload = Upload::create(&bucket, "key", &[("content-type", "a/b"), ("x-amz-meta-a", "1")]).await;
    ok(upload.part(2).body("replaced by fill")).await;
    ok(upload.part(3).body("never chosen")).await;
    let [first, last] = upload.fill().await;
    bucket.assert_empty().await;

    let expected = format!("\"{}-2\"", hex::encode(md5([md5(&first), md5(&last)].concat())));
    for _ in 0..2 {
        assert_eq!(ok(upload.complete(&[(1, &first), (2, &last)])).await.all("ETag"), [&*expected]);
    }
    assert_eq!(outcome(upload.complete(&[(1, &first)])).await, "404 NoSuchUpload");
    let read = ok(bucket.get("key")).await;
    assert!(read.body == [first, last].concat());
    assert_eq!(
        ["etag", "content-type", "x-amz-meta-a"].map(|name| read.header(name).unwrap()),
        [&*expected, "a/b", "1"]
    );
}

#[tokio::test]
async fn a_faulty_completion_is_refused_and_leaves_the_upload_usable() {
    let bucket = Bucket::with_keys(&["key"]).await;
    let upload = Upload::create(&bucket, "key", &[]).await;
    let [first, last] = upload.fill().await;
    ok(upload.part(3).body(last.clone())).await;
    let good = || upload.complete(&[(1, &first), (2, &last)]);
    let false_checksum = format!(
        "<Part><PartNumber>2</PartNumber><ETag>{}</ETag><ChecksumCRC64NVME>{}</ChecksumCRC64NVME></Part>",
        etag(&last),
        crc64("x")
    );
    for (request, refusal) in [
        (upload.complete(&[(1, &first), (2, &first)]), "400 InvalidPart"),
        (upload.complete(&[(1, &first), (9, &last)]), "400 InvalidPart"),
        (upload.complete_with(&false_checksum), "400 InvalidPart"),
        (upload.complete(&[(2, &last), (1, &first)]), "400 InvalidPartOrder"),
        (upload.complete(&[(1, &first), (1, &first)]), "400 InvalidPartOrder"),
        (upload.complete(&[(2, &last), (3, &last)]), "400 EntityTooSmall"),
        (upload.complete(&[]), "400 MalformedXML"),
        (good().header("x-amz-mp-object-size", 7), "400 InvalidRequest"),
        (good().header("if-none-match", "*"), "412 PreconditionFailed"),
    ] {
        assert_eq!(outcome(request).await, refusal);
    }
    assert_eq!(bucket.read("key").await, "key");
    ok(good().header("if-match", etag("key")).header("x-amz-mp-object-size", 5 * MIB + 100)).await;
}

#[tokio::test]
async fn a_crc64_upload_completed_with_etags_only_gets_the_crc_of_the_whole_object() {
    let bucket = Bucket::new().await;
    let upload = Upload::create(&bucket, "key", &[("x-amz-checksum-algorithm", "CRC64NVME")]).await;
    let [first, last] = upload.fill().await;
    let whole = crc64([first.clone(), last.clone()].concat());
    let complete = || upload.complete(&[(1, &first), (2, &last)]);
    assert_eq!(outcome(complete().header("x-amz-checksum-crc64nvme", crc64("other"))).await, "400 BadDigest");
    for _ in 0..2 {
        let completed = ok(complete()).await;
        assert_eq!(
            [completed.all("ChecksumCRC64NVME"), completed.all("ChecksumType")].concat(),
            [&*whole, "FULL_OBJECT"]
        );
    }
    let head = ok(bucket.head("key").header("x-amz-checksum-mode", "ENABLED")).await;
    assert_eq!(head.header("x-amz-checksum-crc64nvme"), Some(&*whole));
}

#[tokio::test]
async fn a_sha256_upload_gets_the_checksum_of_its_parts_checksums() {
    let bucket = Bucket::new().await;
    let upload = Upload::create(&bucket, "key", &[("x-amz-checksum-algorithm", "SHA256")]).await;
    let other_algorithm = upload.part(1).header("x-amz-checksum-crc32", crc32("x")).body("x");
    assert_eq!(outcome(other_algorithm).await, "400 InvalidRequest");
    let [first, last] = upload.fill().await;
    let digests = [&first, &last].map(Sha256::digest);
    let composite = base64(Sha256::digest(digests.concat()));
    assert_eq!(ok(upload.complete(&[(1, &first), (2, &last)])).await.all("ChecksumSHA256"), [format!("{composite}-2")]);

    let wanted = "ETag, Checksum,ObjectParts,ObjectSize";
    let attributes = ok(bucket.get("key").query("attributes", "").header("x-amz-object-attributes", wanted)).await;
    assert_eq!(attributes.all("ChecksumSHA256"), [composite, base64(digests[0]), base64(digests[1])]);
    assert_eq!([attributes.all("Size"), attributes.all("ObjectSize")].concat(), ["5242880", "100", "5242980"]);
    assert!(attributes.first("ETag").unwrap().ends_with("-2"));
}

#[tokio::test]
async fn a_checksum_type_that_its_algorithm_cannot_have_is_refused() {
    let bucket = Bucket::new().await;
    for (algorithm, kind) in [("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE"), ("CRC32", "OTHER")] {
        let create = bucket.post("key").query("uploads", "").header("x-amz-checksum-algorithm", algorithm);
        assert_eq!(outcome(create.header("x-amz-checksum-type", kind)).await, "400 InvalidRequest");
    }
}

#[tokio::test]
async fn a_part_of_a_complete_object_is_read_by_its_number() {
    let bucket = Bucket::with_keys(&["plain"]).await;
    let upload = Upload::create(&bucket, "key", &[]).await;
    let [first, last] = upload.fill().await;
    ok(upload.complete(&[(1, &first), (2, &last)])).await;
    let read = ok(bucket.get("key").query("partNumber", 2)).await;
    assert_eq!((read.status, &read.body), (206, &last));
    assert_eq!(read.header("content-range"), Some("bytes 5242880-5242979/5242980"));
    assert_eq!(read.header("x-amz-mp-parts-count"), Some("2"));
    assert_eq!(outcome(bucket.get("key").query("partNumber", 3)).await, "416 InvalidPartNumber");
    assert_eq!(ok(bucket.get("plain").query("partNumber", 1)).await.text(), "plain");
}

#[tokio::test]
async fn an_object_of_many_parts_is_read_by_range_and_by_part_as_current_as_noncurrent_and_in_a_snapshot() {
    const PARTS: usize = 130;
    const PART_BYTES: usize = 5 * MIB + 3;
    const SIZE: usize = PARTS * PART_BYTES;
    let bucket = Bucket::new().await;
    bucket.s3.set_versioning(&bucket.name, "Enabled").await.unwrap();
    let sources = [1, 2, 3].map(|seed| content(seed, PART_BYTES));
    let mut etags = Vec::new();
    for (name, source) in sources.iter().enumerate() {
        ok(bucket.put(&name.to_string()).body(source.clone())).await;
    }
    let upload = Upload::create(&bucket, "key", &[]).await;
    for (position, number) in (0..PARTS).zip(1..) {
        let copy = upload.part(number).copy_of(&bucket.name, &(position % sources.len()).to_string());
        etags.push((number, copy.send_copy().await.unwrap()));
    }
    let completed = ok(bucket.post("key").query("uploadId", &upload.id).body(completion(&etags))).await;
    let whole_etag = completed.first("ETag").unwrap();
    let byte_at = |position: usize| sources[position / PART_BYTES % sources.len()][position % PART_BYTES];

    let check = async |request: &dyn Fn(Method) -> Request| {
        let get = || request(Method::GET);
        for range in [0..1, 64 * PART_BYTES - 20_000..64 * PART_BYTES + 20_000, SIZE - PART_BYTES - 1..SIZE] {
            let read = ok(get().header("range", format!("bytes={}-{}", range.start, range.end - 1))).await;
            assert!(read.body.iter().copied().eq(range.clone().map(byte_at)), "{range:?}");
        }
        let footer = ok(get().header("range", "bytes=-8").header("if-range", &whole_etag)).await;
        assert!(footer.body.iter().copied().eq((SIZE - 8..SIZE).map(byte_at)));
        let changed = get().header("range", "bytes=-8").header("if-range", "\"other\"").start().await.unwrap();
        assert_eq!(changed.status(), 200);
        assert_eq!(changed.headers()["content-length"], SIZE.to_string());
        drop(changed);
        assert_eq!(outcome(get().header("range", format!("bytes={SIZE}-"))).await, "416 InvalidRange");

        let range = format!("bytes {}-{}/{SIZE}", 65 * PART_BYTES, 66 * PART_BYTES - 1);
        for method in [Method::HEAD, Method::GET] {
            let part =
                ok(request(method.clone()).query("partNumber", 66).header("x-amz-checksum-mode", "ENABLED")).await;
            assert_eq!(
                ["content-range", "x-amz-mp-parts-count", "x-amz-checksum-crc64nvme"].map(|name| part.header(name)),
                [Some(&*range), Some("130"), Some(&*crc64(&sources[2]))]
            );
            assert!(method == Method::HEAD || part.body == sources[2]);
        }
        let beyond = get().query("partNumber", 131).exchange().await.unwrap();
        assert_eq!([beyond.all("Code"), beyond.all("ActualPartCount")].concat(), ["InvalidPartNumber", "130"]);
        let attributes = get().query("attributes", "").header("x-amz-object-attributes", "ObjectParts");
        let page = ok(attributes.header("x-amz-part-number-marker", 63).header("x-amz-max-parts", 2)).await;
        assert_eq!(
            ["PartNumber", "PartsCount", "IsTruncated"].map(|element| page.all(element)).concat(),
            ["64", "65", "130", "true"]
        );
    };
    check(&|method| bucket.s3.request(method, &bucket.name, "key")).await;
    LocalCluster::shared().ozone(&["snapshot", "create", &bucket.name, "before"]).await;
    ok(bucket.put("key").body("newer")).await;
    assert_eq!(bucket.read("key").await, "newer");
    let version_id = completed.version_id().unwrap();
    check(&|method| bucket.s3.request(method, &bucket.name, "key").query("versionId", version_id)).await;
    check(&|method| bucket.s3.request(method, &bucket.name, ".snapshot/before/key")).await;
}

#[tokio::test]
async fn a_part_can_be_copied_from_a_range_of_an_object() {
    let bucket = Bucket::new().await;
    let data = content(4, 6 * MIB);
    ok(bucket.put("source").body(data.clone())).await;
    let upload = Upload::create(&bucket, "key", &[]).await;
    let copy = |number| upload.part(number).header("x-amz-copy-source", format!("{}/source", bucket.name));
    let ranged = |range: &str| copy(2).header("x-amz-copy-source-range", range);
    assert_eq!(outcome(ranged("bytes=5-")).await, "400 InvalidArgument");
    assert_eq!(outcome(ranged(&format!("bytes=0-{}", 6 * MIB))).await, "416 InvalidRange");

    let slice = data.slice(10..20);
    ok(copy(1)).await;
    assert_eq!(ok(ranged("bytes=10-19")).await.all("ETag"), [etag(&slice)]);
    ok(upload.complete(&[(1, &data), (2, &slice)])).await;
    assert!(bucket.read("key").await == [data, slice].concat());
}

#[tokio::test]
async fn parts_are_numbered_from_1_to_10000_and_listed_page_by_page() {
    let bucket = Bucket::new().await;
    let upload = Upload::create(&bucket, "key", &[]).await;
    for (number, expected) in
        [(10_000, "200"), (2, "200"), (10, "200"), (0, "400 InvalidArgument"), (10_001, "400 InvalidArgument")]
    {
        assert_eq!(outcome(upload.part(number).body("x")).await, expected);
    }
    let first = ok(upload.list().query("max-parts", 2)).await;
    assert_eq!([first.all("PartNumber"), first.all("IsTruncated")].concat(), ["2", "10", "true"]);
    let rest = ok(upload.list().query("part-number-marker", first.first("NextPartNumberMarker").unwrap())).await;
    assert_eq!(
        [rest.all("PartNumber"), rest.all("ETag"), rest.all("IsTruncated")].concat(),
        ["10000", &etag("x"), "false"]
    );
}

#[tokio::test]
async fn uploads_are_listed_page_by_page_until_they_are_aborted() {
    let bucket = Bucket::new().await;
    let mut uploads = Vec::new();
    for key in ["a", "a", "dir/b"] {
        uploads.push(Upload::create(&bucket, key, &[]).await);
    }
    let list = || bucket.get("").query("uploads", "");
    let first = ok(list().query("max-uploads", 1)).await;
    let resume = list().query("key-marker", first.first("NextKeyMarker").unwrap());
    let rest = ok(resume.query("upload-id-marker", first.first("NextUploadIdMarker").unwrap())).await;
    let ids: Vec<_> = uploads.iter().map(|upload| upload.id.clone()).collect();
    assert_eq!([first.all("UploadId"), rest.all("UploadId")].concat(), ids);
    assert!(ok(list().query("delimiter", "/")).await.all("Prefix").contains(&"dir/".into()));

    let aborted = &uploads[0];
    let abort = || bucket.delete("a").query("uploadId", &aborted.id);
    assert_eq!(outcome(abort()).await, "204");
    for request in [abort(), aborted.list(), aborted.part(1).body("x"), aborted.complete(&[(1, &"x".into())])] {
        assert_eq!(outcome(request).await, "404 NoSuchUpload");
    }
    assert_eq!(ok(list()).await.all("UploadId"), ids[1..]);
}

#[tokio::test]
async fn the_location_of_a_completed_upload_is_its_url_as_the_client_would_write_it() {
    let bucket = Bucket::new().await;
    let complete = bucket.s3.upload_parts(&bucket.name, "a b/c", &["x".into()]).await.unwrap();
    let completed = ok(complete.header("host", "files.example:8443")).await;
    assert_eq!(completed.all("Location"), [format!("http://files.example:8443/{}/a%20b/c", bucket.name)]);
}

#[tokio::test]
async fn an_abort_can_depend_on_when_its_upload_began() {
    let bucket = Bucket::new().await;
    let upload = Upload::create(&bucket, "key", &[]).await;
    let began = http_date(&ok(bucket.get("").query("uploads", "")).await.first("Initiated").unwrap());
    let abort = |time| bucket.delete("key").query("uploadId", &upload.id).header("x-amz-if-match-initiated-time", time);
    assert_eq!(outcome(abort("Sat, 01 Jan 2000 00:00:00 GMT")).await, "412 PreconditionFailed");
    assert_eq!(outcome(upload.list()).await, "200");
    for _ in 0..2 {
        assert_eq!(outcome(abort(&began)).await, "204");
    }
    assert_eq!(outcome(upload.list()).await, "404 NoSuchUpload");
}
