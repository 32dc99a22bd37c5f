//! Moves one version of an object, or a range of it, from the source to the target, and checks its bytes on the way.
//!
//! The target checks a CRC of what it receives. What the source sends is checked against its ETag. Where the ETag does
//! not confirm the bytes, and encryption does not explain that, a second read must give the same ones.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use backon::Retryable;
use md5::{Digest, Md5};
use ozone_s3_client::{Download, Error, Request, Upload, bare_etag};
use tokio_util::task::AbortOnDropHandle;

use super::description::{Description, header_text};
use crate::import::fault::Fault;
use crate::import::run::Run;

pub struct Transfer<'a> {
    pub run: &'a Run,
    pub bucket: &'a str,
    pub key: &'a str,
    /// The id of the source's version. Without one, its current version is copied.
    pub version: Option<&'a str>,
    pub source: &'a Description,
    /// The headers that the copy gets.
    pub headers: Vec<(String, String)>,
    /// The header on which the copy's commit is conditional.
    pub condition: (String, String),
}

/// Passes a download on to the upload, if there is one, and returns its MD5 in hex with the unfinished upload.
async fn relay(
    mut download: Option<Download>,
    mut upload: Option<Upload>,
    length: u64,
    read_bytes: Arc<AtomicU64>,
) -> Result<(String, Option<Upload>), Fault> {
    let wrong_length = || Fault::Source(Error::NoAnswer("it sends another length than was asked for".to_owned()));
    let mut md5 = Md5::new();
    let mut left = length;
    while let Some(download) = &mut download
        && let Some(piece) = download.read().await.map_err(Fault::Source)?
    {
        left = left.checked_sub(piece.len() as u64).ok_or_else(wrong_length)?;
        read_bytes.fetch_add(piece.len() as u64, Ordering::Relaxed);
        md5.update(&piece);
        if let Some(open) = upload {
            upload = Some(open.write(piece).await.map_err(Fault::of_target_object)?);
        }
    }
    if left == 0 { Ok((hex::encode(md5.finalize()), upload)) } else { Err(wrong_length()) }
}

impl Transfer<'_> {
    pub fn put_request(&self) -> Request {
        Request::put(self.bucket, self.key).headers(self.headers.clone()).headers([self.condition.clone()])
    }

    /// Makes a request to the source apply only to the version that is being copied.
    pub fn of_this_version(&self, request: Request) -> Request {
        request.version(self.version).header("if-match", format!("\"{}\"", self.source.etag))
    }

    /// Copies the object with one PUT, and returns its new ETag.
    pub async fn copy_whole(&self) -> Result<String, Fault> {
        let request = self.put_request();
        let range = 0..self.source.size;
        let expected = (!self.source.has_random_etag).then(|| self.source.etag.to_ascii_lowercase());
        let first = self.pass(&range, Some(&request), expected.as_deref()).await?;
        if expected.is_none_or(|expected| expected == first) {
            return Ok(first);
        }
        // Either the first read was damaged on its way and the second matches the ETag, or the ETag is no MD5.
        let second = self.pass(&range, None, None).await?;
        if second != first && second != self.source.etag {
            return Err(Fault::Inconsistent);
        }
        let third = self.pass(&range, Some(&request), Some(&second)).await?;
        if third == second { Ok(third) } else { Err(Fault::Inconsistent) }
    }

    /// Reads a range from the source, and returns its MD5 in hex. With `put`, it also stores the range in the target,
    /// unless the MD5 is another than `expected`.
    pub async fn pass(
        &self,
        range: &Range<u64>,
        put: Option<&Request>,
        expected: Option<&str>,
    ) -> Result<String, Fault> {
        let _permit = self.run.transfers.acquire().await;
        (|| self.pass_once(range, put, expected)).retry(self.run.source.backoff()).when(Fault::is_transient).await
    }

    async fn pass_once(
        &self,
        range: &Range<u64>,
        put: Option<&Request>,
        expected: Option<&str>,
    ) -> Result<String, Fault> {
        let length = range.end - range.start;
        let download = self.download(range).await?;
        let upload = put.map(|request| self.run.target.upload(request, length));
        // Each relay is a task, so that the digests of several use several cores.
        let relay = AbortOnDropHandle::new(tokio::spawn(relay(download, upload, length, self.run.read_bytes.clone())));
        let (md5, upload) = relay.await.map_err(|error| Fault::Other(error.to_string()))??;
        if let Some(upload) = upload.filter(|_| expected.is_none_or(|expected| expected == md5)) {
            let answer = upload.finish().await.map_err(Fault::of_target_object)?;
            if header_text(answer.headers(), "etag").is_none_or(|etag| bare_etag(&etag) != md5) {
                return Err(Fault::Other("the target gives it an ETag that is not the MD5 of its bytes".to_owned()));
            }
        }
        Ok(md5)
    }

    /// Returns `None` for an empty last part, which no range can express.
    async fn download(&self, range: &Range<u64>) -> Result<Option<Download>, Fault> {
        let Description { etag, size, modified, .. } = self.source;
        let is_whole = *range == (0..*size);
        if range.is_empty() && !is_whole {
            return Ok(None);
        }
        let span = (!is_whole).then(|| format!("{}-{}", range.start, range.end - 1));
        let request = self.of_this_version(Request::get(self.bucket, self.key));
        let request = request.headers(span.iter().map(|span| ("range".to_owned(), format!("bytes={span}"))));
        let download = self.run.source.download(&request).await.map_err(Fault::of_source_object)?;
        let header = |name| header_text(&download.headers, name).unwrap_or_default();
        // A store may ignore If-Match, and an object that is written again with the same bytes keeps its ETag.
        if bare_etag(&header("etag")) != *etag || header("last-modified") != *modified {
            return Err(Fault::Changed);
        }
        if span.is_some_and(|span| header("content-range") != format!("bytes {span}/{size}")) {
            return Err(Fault::Source(Error::Malformed("it has another range than was asked for")));
        }
        Ok(Some(download))
    }
}
