//! Backups as the objects under one prefix of an S3 bucket. They are written in parts and read in ranges, so memory
//! does not grow with their size.

use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::{Method, Uri};
use serde::Deserialize;

use super::s3_client::{Call, MAX_ANSWER_BYTES, S3Client, parse, refusal};
use super::{Location, Source, Upload};
use crate::exit::ExitError;

const MAX_PARTS: usize = 10_000;
/// The most pages of a listing that are read. A page has up to a thousand objects.
const MAX_PAGES: usize = 100;

/// The size of the next part. Parts grow, so that small backups take little memory and 570 GiB fit in [`MAX_PARTS`].
fn part_bytes(parts_sent: usize) -> usize {
    if parts_sent < 1000 { 8 << 20 } else { 64 << 20 }
}

pub struct Bucket {
    client: Arc<S3Client>,
    url: String,
    /// `/BUCKET`.
    path: String,
    /// The prefix is empty, or ends in a slash.
    prefix: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listing {
    #[serde(default)]
    contents: Vec<ListedObject>,
    is_truncated: bool,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedObject {
    key: String,
    size: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedUploads {
    #[serde(default)]
    upload: Vec<StartedUpload>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StartedUpload {
    key: String,
    upload_id: String,
}

#[derive(Deserialize)]
struct CompletedUpload {
    #[serde(rename = "ETag")]
    _etag: String,
}

impl Bucket {
    pub fn open(url: &str, region: &str, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        // The error does not repeat the URL, which may have a password in it.
        let malformed =
            || ExitError::Usage("an S3 location has the form https://HOST/BUCKET/PREFIX, with no user or query".into());
        let uri: Uri = url.parse().ok().filter(|_| !url.contains(['@', '?', '#', '%'])).ok_or_else(malformed)?;
        let scheme = uri.scheme_str().filter(|scheme| ["http", "https"].contains(scheme)).ok_or_else(malformed)?;
        let host = uri.authority().ok_or_else(malformed)?;
        let mut parts = uri.path().split('/').filter(|part| !part.is_empty());
        let path = format!("/{}", parts.next().ok_or_else(malformed)?);
        let prefix = parts.map(|part| format!("{part}/")).collect();
        let client = Arc::new(S3Client::new(scheme, host.as_str(), region, ca_file)?);
        Ok(Self { client, url: url.to_owned(), path, prefix })
    }

    fn path_of(&self, file: &str) -> String {
        format!("{}/{}{file}", self.path, self.prefix)
    }
}

impl std::fmt::Display for Bucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

fn abort(client: &S3Client, path: &str, upload_id: &str) -> io::Result<()> {
    client.send(&Call { method: Method::DELETE, path, query: &[("uploadId", upload_id)], ..Call::default() }).map(drop)
}

impl Location for Bucket {
    fn list(&self, found: &mut dyn FnMut(&str, u64)) -> io::Result<()> {
        let mut token = None::<String>;
        for _ in 0..MAX_PAGES {
            let mut query = vec![("list-type", "2"), ("delimiter", "/"), ("prefix", &self.prefix)];
            query.extend(token.as_deref().map(|token| ("continuation-token", token)));
            let page: Listing =
                parse(&self.client.send(&Call { path: &self.path, query: &query, ..Call::default() })?)?;
            for object in &page.contents {
                object.key.strip_prefix(&self.prefix).inspect(|file| found(file, object.size));
            }
            if !page.is_truncated {
                return Ok(());
            }
            token = page.next_continuation_token;
        }
        Err(io::Error::other(format!("its listing has over {MAX_PAGES} pages; give the backups a prefix of their own")))
    }

    fn create(&self, file: &str) -> io::Result<Box<dyn Upload>> {
        let path = self.path_of(file);
        let call = Call { method: Method::POST, path: &path, query: &[("uploads", "")], ..Call::default() };
        let StartedUpload { upload_id, .. } = parse(&self.client.send(&call)?)?;
        let client = self.client.clone();
        Ok(Box::new(PartWriter { client, path, upload_id, part: Vec::new(), etags: Vec::new(), bytes: 0, done: false }))
    }

    fn read(&self, file: &str, bytes: u64) -> io::Result<Source> {
        let client = self.client.clone();
        Ok(Box::new(RangeReader { client, path: self.path_of(file), unfetched: 0..bytes, fetched: Bytes::new() }))
    }

    fn delete(&self, file: &str) -> io::Result<()> {
        self.client.send(&Call { method: Method::DELETE, path: &self.path_of(file), ..Call::default() }).map(drop)
    }

    /// This looks at the first page of uploads only. Any others are left for later backups.
    fn discard_uploads(&self, is_abandoned: &dyn Fn(&str) -> bool) -> io::Result<()> {
        let query = [("uploads", ""), ("prefix", &self.prefix)];
        let listed: ListedUploads =
            parse(&self.client.send(&Call { path: &self.path, query: &query, ..Call::default() })?)?;
        for upload in listed.upload {
            if let Some(file) = upload.key.strip_prefix(&self.prefix).filter(|file| is_abandoned(file)) {
                abort(&self.client, &self.path_of(file), &upload.upload_id)?;
            }
        }
        Ok(())
    }
}

/// Writes an object as a multipart upload.
struct PartWriter {
    client: Arc<S3Client>,
    path: String,
    upload_id: String,
    part: Vec<u8>,
    etags: Vec<String>,
    bytes: u64,
    done: bool,
}

impl PartWriter {
    fn send_part(&mut self) -> io::Result<()> {
        if self.etags.len() == MAX_PARTS {
            return Err(io::Error::other(format!("it does not fit in {MAX_PARTS} parts")));
        }
        let number = (self.etags.len() + 1).to_string();
        let query = [("partNumber", &*number), ("uploadId", &self.upload_id)];
        let body = std::mem::take(&mut self.part).into();
        let answer =
            self.client.send(&Call { method: Method::PUT, path: &self.path, query: &query, body, range: None })?;
        let etag = answer.headers().get("etag").and_then(|etag| etag.to_str().ok()).filter(|etag| etag.len() <= 256);
        self.etags.push(etag.ok_or_else(|| io::Error::other("the S3 store gives a part no ETag"))?.to_owned());
        Ok(())
    }
}

impl Write for PartWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.part.len() == part_bytes(self.etags.len()) {
            self.send_part()?;
        }
        let room = part_bytes(self.etags.len()) - self.part.len();
        let count = bytes.len().min(room);
        self.part.reserve_exact(room);
        self.part.extend_from_slice(&bytes[..count]);
        self.bytes += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Upload for PartWriter {
    fn finish(mut self: Box<Self>) -> io::Result<u64> {
        self.send_part()?;
        let part = |(etag, number): (&String, usize)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", quick_xml::escape::escape(etag))
        };
        let parts: String = self.etags.iter().zip(1..).map(part).collect();
        let body = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>").into();
        let query = [("uploadId", &*self.upload_id)];
        let answer =
            self.client.send(&Call { method: Method::POST, path: &self.path, query: &query, body, range: None })?;
        // S3 may answer 200, and then report an error in the body.
        parse::<CompletedUpload>(&answer).map_err(|_| refusal(&answer))?;
        self.done = true;
        Ok(self.bytes)
    }
}

impl Drop for PartWriter {
    fn drop(&mut self) {
        if !self.done {
            // If this fails too, the next backup discards the upload.
            let _ = abort(&self.client, &self.path, &self.upload_id);
        }
    }
}

/// Reads an object range by range, so that a broken connection costs only one range.
struct RangeReader {
    client: Arc<S3Client>,
    path: String,
    unfetched: std::ops::Range<u64>,
    fetched: Bytes,
}

impl Read for RangeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.fetched.is_empty() && !self.unfetched.is_empty() {
            let start = self.unfetched.start;
            let end = self.unfetched.end.min(start.saturating_add(MAX_ANSWER_BYTES as u64));
            let range = Some(format!("bytes={start}-{}", end - 1));
            self.fetched = self.client.send(&Call { path: &self.path, range, ..Call::default() })?.into_body();
            if self.fetched.len() as u64 != end - start {
                return Err(io::Error::other("the S3 store sends another range than was asked for"));
            }
            self.unfetched.start = end;
        }
        (&mut self.fetched).reader().read(buffer)
    }
}
