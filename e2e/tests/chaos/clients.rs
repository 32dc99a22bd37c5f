//! Clients that contend for a few keys through both gateways, and never retry. A path here is `BUCKET/KEY`.
//!
//! A copy enters the history as two operations that are judged apart: a read of its source, and a write of its target.
//! Each copy names the ETag that it expects of its source, so that the client knows what it may have written even if no
//! answer comes.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use ozone_core::limits::MIN_PART_BYTES;
use ozone_e2e::s3::{Request, Response, completion};
use ozone_e2e::{S3Client, S3Error};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::history::{History, Outcome};
use crate::values::{ABSENT, Values};

pub const KEYS_PER_FOLDER: u64 = 4;
/// How long the clients use one folder before they all move on to the next. Moving on leaves each folder's last values
/// in place until the end, and keeps the checker's search small.
pub const FOLDER_MICROSECONDS: u64 = 4_000_000;
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
pub const MEAN_PAUSE_MS: u64 = 100;
/// The shortest range that a part copy shares as slices of blocks. The bytes of a shorter one are moved.
const MIN_SLICED_BYTES: usize = MIN_PART_BYTES as usize;

pub struct Client {
    pub s3: S3Client,
    pub history: Arc<History>,
    pub values: Arc<Values>,
    /// Whether the cluster encrypts by default. One that was upgraded does not.
    pub encrypts: bool,
}

/// The object that a copy reads, and the value that the client last saw there.
struct Source {
    path: String,
    value: u64,
}

/// Whether the response leaves the request's effect unknown. A slow copy reports its failure under the status 200.
fn is_failure(response: &Response) -> bool {
    let is_document = response.header("content-type").is_some_and(|kind| kind.contains("xml"));
    response.status >= 500 || (response.status == 200 && is_document && response.first("Error").is_some())
}

pub fn outcome_of(answer: &Result<Response, String>) -> Outcome {
    match answer {
        Ok(response) if response.status < 300 => Outcome::Done,
        Ok(_) => Outcome::Refused,
        Err(_) => Outcome::Unknown,
    }
}

impl Client {
    fn request(&self, method: Method, path: &str) -> Request {
        let (bucket, key) = path.split_once('/').unwrap();
        self.s3.request(method, bucket, key)
    }

    /// Sends a request, and counts it under `what`. Returns an error unless the response tells what the request did.
    pub async fn exchange(&self, what: &str, request: Request) -> Result<Response, String> {
        let answer = match tokio::time::timeout(REQUEST_TIMEOUT, request.exchange()).await {
            Ok(Ok(response)) if is_failure(&response) => Err(response.text().to_owned()),
            Ok(Ok(response)) => Ok(response),
            Ok(Err(S3Error { message, .. })) => Err(message),
            Err(late) => Err(late.to_string()),
        };
        self.history.count(format!("{what} {}", if answer.is_ok() { "answered" } else { "failed" }));
        if what.contains("Copy") && answer.as_ref().is_ok_and(|response| response.status == 200) {
            self.history.count(format!("{what} succeeded"));
        }
        if answer.is_err() {
            // The pause keeps failed writes few, because each one doubles the checker's search.
            tokio::time::sleep(FAILURE_PAUSE).await;
        }
        answer
    }

    /// Like [`Self::exchange`], for a request that can only succeed, fail its condition or find no key.
    async fn send(&self, what: &str, request: Request) -> Result<Response, String> {
        let response = self.exchange(what, request).await?;
        let is_absent = || response.status == 404 && response.first("Code").as_deref() == Some("NoSuchKey");
        assert!([200, 204, 412].contains(&response.status) || is_absent(), "{what}: {}", response.text());
        Ok(response)
    }

    pub async fn get(&self, path: &str) -> Result<u64, String> {
        let called = self.history.now();
        let response = self.send("GET", self.request(Method::GET, path)).await?;
        let value =
            if response.status == 404 { ABSENT } else { self.values.with_etag(response.header("etag").unwrap()) };
        self.history.record(path, called, Some(value), None, Outcome::Done);
        assert!(value == ABSENT || response.body == self.values.body(value).bytes(), "{path} has wrong bytes");
        let is_encrypted = response.header("x-amz-server-side-encryption").is_some();
        assert!(value == ABSENT || is_encrypted == self.encrypts, "{path} does not have the default encryption");
        Ok(value)
    }

    /// Lists a folder. The listing counts as a read of each key that the folder can have.
    pub async fn list(&self, folder: &str) -> Result<(), String> {
        let called = self.history.now();
        let (bucket, prefix) = folder.split_once('/').unwrap();
        let request =
            self.s3.request(Method::GET, bucket, "").query("list-type", 2).query("prefix", format!("{prefix}/"));
        let page = self.send("LIST", request).await?;
        let listed: HashMap<_, _> = page.all("Key").into_iter().zip(page.all("ETag")).collect();
        for number in 0..KEYS_PER_FOLDER {
            let value = listed.get(&format!("{prefix}/{number}")).map_or(ABSENT, |etag| self.values.with_etag(etag));
            self.history.record(&format!("{folder}/{number}"), called, Some(value), None, Outcome::Done);
        }
        Ok(())
    }

    /// Puts or deletes an object. A PUT with `expects` is conditional on the key having that value.
    pub async fn write(&self, path: &str, expects: Option<u64>, value: u64) {
        let put = || self.request(Method::PUT, path).body(self.values.body(value).bytes());
        let (what, request) = match expects {
            _ if value == ABSENT => ("DELETE", self.request(Method::DELETE, path)),
            None => ("PUT", put()),
            Some(ABSENT) => ("conditional PUT", put().header("if-none-match", "*")),
            Some(expected) => ("conditional PUT", put().header("if-match", self.values.etag(expected))),
        };
        let called = self.history.now();
        let outcome = outcome_of(&self.send(what, request).await);
        self.history.record(path, called, expects, Some(value), outcome);
    }

    /// Sends `request` as a copy of `source`, and records its read of the source. Returns the copy's ETag, or else
    /// whether it was refused or has an unknown outcome.
    async fn send_copy(&self, what: &str, request: Request, source: &Source) -> Result<String, Outcome> {
        let (bucket, key) = source.path.split_once('/').unwrap();
        let request = request.copy_of(bucket, key).header("x-amz-copy-source-if-match", self.values.etag(source.value));
        let called = self.history.now();
        let answer = self.send(what, request).await;
        let outcome = outcome_of(&answer);
        if outcome != Outcome::Unknown {
            self.history.record(&source.path, called, Some(source.value), None, outcome);
        }
        if outcome == Outcome::Done { Ok(answer.unwrap().first("ETag").unwrap()) } else { Err(outcome) }
    }

    /// Copies an object with CopyObject, and returns whether that is known to have succeeded.
    async fn copy_object(&self, source: &Source, target: &str) -> bool {
        // A copy of a multipart object keeps its ETag if it shares the blocks, and gets a plain one if it moves them.
        let possible = BTreeSet::from([source.value, self.values.of_plain_object(self.values.body(source.value))]);
        // The directive allows the target to be the source itself.
        let request = self.request(Method::PUT, target).header("x-amz-metadata-directive", "REPLACE");
        let called = self.history.now();
        let copied = self.send_copy("CopyObject", request, source).await;
        match &copied {
            Ok(etag) => {
                let value = self.values.with_etag(etag);
                assert!(possible.contains(&value), "a copy of {} has the ETag {etag} of another object", source.path);
                self.history.record(target, called, None, Some(value), Outcome::Done);
            }
            // The checker may let both of these take effect. That can hide a fault, but cannot invent one.
            Err(Outcome::Unknown) => possible
                .iter()
                .for_each(|value| self.history.record(target, called, None, Some(*value), Outcome::Unknown)),
            Err(_) => {}
        }
        copied.is_ok()
    }

    /// Copies an object, or a range of it, into the only part of a new upload. Returns the request that completes the
    /// upload, and the value that it will write. An upload that fails is left unfinished.
    async fn copy_part(&self, source: &Source, range: Option<Range<usize>>, target: &str) -> Option<(Request, u64)> {
        let created = self.send("CreateMultipartUpload", self.request(Method::POST, target).query("uploads", "")).await;
        let id = created.ok()?.first("UploadId").unwrap();
        let mut request = self.request(Method::PUT, target).query("uploadId", &id).query("partNumber", 1);
        let mut body = self.values.body(source.value);
        if let Some(range) = range {
            request = request.copy_range(range.clone());
            body = body.slice(range);
        }
        let etag = self.send_copy("UploadPartCopy", request, source).await.ok()?;
        let value = self.values.of_multipart_object(&etag, body);
        Some((self.request(Method::POST, target).query("uploadId", id).body(completion(&[(1, etag)])), value))
    }

    /// Copies the object at `path` to `target` in one of the two ways. Half of the time it then deletes the source, as
    /// a rename does, so that only the copy keeps the blocks.
    async fn copy(&self, path: String, target: &str, random: &mut SmallRng) {
        let Ok(value @ 1..) = self.get(&path).await else { return };
        let source = Source { path, value };
        let deletes_source = random.random() && source.path != target;
        let size = self.values.body(value).size();
        let can_be_sliced = size > MIN_SLICED_BYTES;
        if !can_be_sliced && random.random_bool(0.6) {
            if self.copy_object(&source, target).await && deletes_source {
                self.write(&source.path, None, ABSENT).await;
            }
            return;
        }
        let length = random.random_range(if can_be_sliced { MIN_SLICED_BYTES } else { 1 }..=size);
        let start = random.random_range(0..=size - length);
        let range = (can_be_sliced || random.random()).then_some(start..start + length);
        let Some((complete, value)) = self.copy_part(&source, range, target).await else { return };
        if deletes_source {
            self.write(&source.path, None, ABSENT).await;
        }
        let called = self.history.now();
        let outcome = outcome_of(&self.send("CompleteMultipartUpload", complete).await);
        self.history.record(target, called, None, Some(value), outcome);
    }

    /// Sends random requests until the history's clock reaches `until`. A client that only reads keeps reads going
    /// while the others wait for writes that hang.
    pub async fn work(self, buckets: &[&str], only_reads: bool, mut random: SmallRng, until: u64) {
        while self.history.now() < until {
            let folder_number = self.history.now() / FOLDER_MICROSECONDS;
            let bucket = buckets.choose(&mut random).unwrap();
            let folder = format!("{bucket}/{folder_number}");
            let path = format!("{folder}/{}", random.random_range(0..KEYS_PER_FOLDER));
            match random.random_range(if only_reads { 0..3 } else { 0..16 }) {
                0 => drop(self.list(&folder).await),
                1 | 2 => drop(self.get(&path).await),
                3 => self.write(&path, None, ABSENT).await,
                4..7 => {
                    if let Ok(seen) = self.get(&path).await {
                        self.write(&path, Some(seen), self.values.fresh()).await;
                    }
                }
                7..11 => {
                    // Most copies stay in their bucket, where they share blocks.
                    let bucket = if random.random_bool(0.7) { bucket } else { buckets.choose(&mut random).unwrap() };
                    let target = format!("{bucket}/{folder_number}/{}", random.random_range(0..KEYS_PER_FOLDER));
                    self.copy(path, &target, &mut random).await;
                }
                _ => {
                    let value = self.values.fresh();
                    self.write(&path, None, value).await;
                    // Large objects are rare, so each is copied before another client replaces it.
                    if self.values.body(value).size() > MIN_SLICED_BYTES {
                        let target = format!("{folder}/{}", random.random_range(0..KEYS_PER_FOLDER));
                        self.copy(path, &target, &mut random).await;
                    }
                }
            }
            tokio::time::sleep(Duration::from_millis(random.random_range(0..2 * MEAN_PAUSE_MS))).await;
        }
    }
}
