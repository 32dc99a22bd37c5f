//! A client that completes uploads of so many parts that OM stores their lists in pages, and reads ranges of them.
//!
//! A part has at least 5 MiB, so each is a copy of one of two sources. It shares their blocks, and takes no space.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::Method;
use ozone_core::limits::MIN_PART_BYTES;
use ozone_e2e::s3::{Request, Response, completion};
use ozone_e2e::{S3Client, content, eventually};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::clients::Client;

/// No lifecycle rule applies to this bucket. A transition would write out all the bytes of an object.
pub const BUCKET: &str = "many-parts";
const PARTS: usize = 101;
const PART_BYTES: usize = MIN_PART_BYTES as usize;
/// A read takes this many bytes from each side of the boundary between two parts.
const EDGE_BYTES: usize = 1000;
const PARALLEL_COPIES: usize = 4;
const PAUSE: Duration = Duration::from_secs(2);

/// An object whose upload was completed.
pub struct Assembled {
    key: String,
    /// The number of the source of each part.
    sources: Vec<u64>,
}

fn source_key(source: u64) -> String {
    format!("source-{source}")
}

fn source_body(source: u64) -> Bytes {
    content(!source, PART_BYTES)
}

/// Repeats a request until it succeeds, and returns `None` if the history's clock reaches `end` first.
async fn insist(client: &Client, what: &str, end: u64, request: impl Fn() -> Request) -> Option<Response> {
    while client.history.now() < end {
        if let Ok(response) = client.exchange(what, request()).await {
            assert_eq!(response.status, 200, "{what}: {}", response.text());
            return Some(response);
        }
    }
    None
}

impl Assembled {
    async fn upload(client: &Client, key: String, random: &mut SmallRng, end: u64) -> Option<Self> {
        let sources: Vec<_> = (0..PARTS).map(|_| random.random_range(0..2)).collect();
        let request = |method| client.s3.request(method, BUCKET, &key);
        let created =
            insist(client, "upload of many parts", end, || request(Method::POST).query("uploads", "")).await?;
        let id = created.first("UploadId").unwrap();
        let of_upload = &|method| request(method).query("uploadId", &id);
        let copy = |(number, source): (u32, u64)| async move {
            let part = || of_upload(Method::PUT).query("partNumber", number).copy_of(BUCKET, &source_key(source));
            Some((number, insist(client, "one of many parts", end, part).await?.first("ETag").unwrap()))
        };
        let parts: Vec<_> =
            stream::iter((1..).zip(sources.clone())).map(copy).buffered(PARALLEL_COPIES).collect().await;
        let parts: Vec<_> = parts.into_iter().collect::<Option<_>>()?;
        // The upload is given up on any failure. An attempt that got no answer may yet have replaced a part.
        let complete = of_upload(Method::POST).body(completion(&parts));
        client.exchange("completion of many parts", complete).await.ok().filter(|response| response.status == 200)?;
        Some(Self { key, sources })
    }

    /// Reads across the start of the part at this position, and panics if the answer is wrong.
    async fn read_across(&self, client: &Client, position: usize) -> Result<(), String> {
        let boundary = position * PART_BYTES;
        let range = format!("bytes={}-{}", boundary - EDGE_BYTES, boundary + EDGE_BYTES - 1);
        let request = client.s3.request(Method::GET, BUCKET, &self.key).header("range", range);
        let response = client.exchange("GET across many parts", request).await?;
        let before = source_body(self.sources[position - 1]).slice(PART_BYTES - EDGE_BYTES..);
        let after = source_body(self.sources[position]).slice(..EDGE_BYTES);
        assert_eq!(response.status, 206, "{}: {}", self.key, response.text());
        assert!(response.body == [before, after].concat(), "{} has wrong bytes at part {}", self.key, position + 1);
        Ok(())
    }

    /// Reads from the first page and from the last, once the faults have ended.
    pub async fn check(&self, client: &Client) {
        for position in [1, PARTS - 1] {
            eventually("an object of many parts can be read", async || self.read_across(client, position).await).await;
        }
    }
}

/// Uploads through one gateway, and reads through the other. Returns the objects that it has not deleted.
pub async fn work([writer, reader]: [Client; 2], mut random: SmallRng, end: u64) -> Vec<Assembled> {
    for source in 0..2 {
        let put = || writer.s3.request(Method::PUT, BUCKET, &source_key(source)).body(source_body(source));
        insist(&writer, "PUT of a source of parts", end, put).await;
    }
    let mut kept = Vec::new();
    for number in (0..).take_while(|_| writer.history.now() < end) {
        if let Some(object) = Assembled::upload(&writer, format!("object-{number}"), &mut random, end).await {
            for _ in 0..4 {
                drop(object.read_across(&reader, random.random_range(1..PARTS)).await);
            }
            if random.random() {
                kept.push(object);
            } else {
                let delete = writer.s3.request(Method::DELETE, BUCKET, &object.key);
                drop(writer.exchange("DELETE of many parts", delete).await);
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
    kept
}

pub async fn remove_all(s3: &S3Client) {
    for key in s3.list(BUCKET).await.unwrap() {
        s3.delete(BUCKET, &key).await.unwrap();
    }
}
