//! Downloads one object, and checks its bytes against the checksum that was stored with it.
//!
//! A CRC of the whole object lets any ranges be read at once. An object with a checksum of its parts' checksums is read
//! part by part. Any other is read in one request.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use backon::{BackoffBuilder, Retryable};
use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use ozone_core::limits::MAX_PARTS;
use ozone_core::node::blocking;
use ozone_s3_client::{Checksum, Download, Error, Hasher, Request};

use super::report::write_out;
use super::transfer::{PIECE_BYTES, Transfers};

const DAMAGED: &str = "the bytes that came do not match its checksum";
const CHANGED: &str = "it has changed while it was being read";

/// Where an object's bytes go.
#[derive(Clone)]
pub enum Sink {
    /// A file, which takes its ranges in any order.
    File(Arc<File>),
    /// A pipe or a device.
    Stream(Arc<File>),
    Stdout,
}

impl Sink {
    async fn write(&self, offset: u64, bytes: Vec<u8>) -> anyhow::Result<()> {
        let sink = self.clone();
        blocking(move || match sink {
            Self::File(file) => Ok(file.write_all_at(&bytes, offset)?),
            Self::Stream(file) => Ok((&*file).write_all(&bytes)?),
            Self::Stdout => write_out(&bytes),
        })
        .await
    }
}

/// An object as it was listed. It may have been replaced since.
pub struct Object<'a> {
    pub bucket: &'a str,
    pub key: &'a str,
    pub size: u64,
    pub etag: &'a str,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> anyhow::Result<&'a str> {
    headers.get(name).and_then(|value| value.to_str().ok()).with_context(|| format!("the answer has no {name}"))
}

/// The range of the object that an answer's body has.
fn range_in(headers: &HeaderMap) -> anyhow::Result<Range<u64>> {
    let start: u64 = match text(headers, "content-range") {
        Ok(range) => range.trim_start_matches("bytes ").split('-').next().unwrap_or(range).parse()?,
        Err(_) => 0,
    };
    Ok(start..start.saturating_add(text(headers, "content-length")?.parse()?))
}

fn explain(error: Error) -> anyhow::Error {
    if error.status() == Some(412) { anyhow::Error::msg(CHANGED) } else { error.into() }
}

fn with_checksum(request: Request) -> Request {
    request.header("x-amz-checksum-mode", "ENABLED")
}

pub struct Downloader<'a> {
    pub transfers: &'a Transfers<'a>,
    pub object: Object<'a>,
    pub sink: Sink,
}

impl Downloader<'_> {
    /// Returns the object's size.
    pub async fn run(&self) -> anyhow::Result<u64> {
        let Object { bucket, key, size, etag } = self.object;
        let is_file = matches!(self.sink, Sink::File(_));
        let is_worth_cutting = is_file && size > self.transfers.part_bytes;
        if !is_worth_cutting && !etag.contains('-') {
            return self.read_verified(self.get()).await;
        }
        let store = self.transfers.store;
        let head = store.send(&with_checksum(Request::head(bucket, key))).await?;
        let size = range_in(head.headers())?.end;
        let etag = text(head.headers(), "etag")?;
        let same_object = self.get().header("if-match", etag);
        let at_once = if is_file { self.transfers.jobs } else { 1 };
        match Checksum::in_headers(head.headers()) {
            Some(whole) if is_worth_cutting && whole.is_divisible() => {
                let ranges = self.transfers.ranges(size).map(|range| self.read_range(&same_object, range, &whole));
                let hashers: Vec<_> = stream::iter(ranges).buffered(at_once).try_collect().await?;
                ensure!(whole.matches_ranges(hashers), DAMAGED);
            }
            None if let Some(count) = part_count(etag) => {
                let parts =
                    (1..=count).map(|number| self.read_verified(same_object.clone().query("partNumber", number)));
                let lengths: Vec<_> = stream::iter(parts).buffered(at_once).try_collect().await?;
                ensure!(lengths.iter().sum::<u64>() == size, "its parts do not add up to its size");
            }
            _ => return self.read_verified(same_object).await,
        }
        Ok(size)
    }

    fn get(&self) -> Request {
        Request::get(self.object.bucket, self.object.key)
    }

    async fn start(&self, request: &Request) -> anyhow::Result<Download> {
        let s3 = &self.transfers.store.s3;
        (|| s3.download(request)).retry(s3.backoff()).when(Error::is_transient).await.map_err(explain)
    }

    async fn start_range(&self, same_object: &Request, range: Range<u64>) -> anyhow::Result<Download> {
        let request = same_object.clone().header("range", format!("bytes={}-{}", range.start, range.end - 1));
        let download = self.start(&request).await?;
        ensure!(range_in(&download.headers)? == range, "the answer has another range than was asked for");
        Ok(download)
    }

    async fn read_range(&self, same_object: &Request, range: Range<u64>, whole: &Checksum) -> anyhow::Result<Hasher> {
        let _permit = self.transfers.permits.acquire().await?;
        let mut hasher = whole.hasher();
        self.receive(self.start_range(same_object, range).await?, |bytes| hasher.update(bytes)).await?;
        Ok(hasher)
    }

    /// Reads a whole object or a whole part, which comes with its own checksum. Returns its length.
    async fn read_verified(&self, request: Request) -> anyhow::Result<u64> {
        let _permit = self.transfers.permits.acquire().await?;
        let download = self.start(&with_checksum(request)).await?;
        let etag = text(&download.headers, "etag")?;
        let checksum = Checksum::in_headers(&download.headers).or_else(|| Checksum::in_etag(etag));
        let mut hasher = checksum.as_ref().map(Checksum::hasher);
        let length = self.receive(download, |bytes| hasher.iter_mut().for_each(|hasher| hasher.update(bytes))).await?;
        match checksum.zip(hasher) {
            Some((checksum, hasher)) => ensure!(checksum.matches(hasher), DAMAGED),
            None => {
                let Object { bucket, key, .. } = self.object;
                self.transfers.report.note(&format!("note: the store has no checksum for bytes of {bucket}/{key}"));
            }
        }
        Ok(length)
    }

    /// Passes a body to `hash` and to the sink, and returns its length. If the body breaks off, the rest is asked for.
    async fn receive(&self, mut download: Download, mut hash: impl FnMut(&[u8])) -> anyhow::Result<u64> {
        let Transfers { store, report, .. } = self.transfers;
        let range = range_in(&download.headers)?;
        let same_object = self.get().header("if-match", text(&download.headers, "etag")?);
        let mut pauses = store.s3.backoff().build();
        let mut received = range.start;
        let mut pending = Vec::new();
        while received < range.end {
            match download.read().await {
                Ok(Some(piece)) => {
                    hash(&piece);
                    pending.extend_from_slice(&piece);
                    received += piece.len() as u64;
                    report.advance(piece.len() as u64);
                }
                Ok(None) => bail!("the answer is shorter than it says"),
                Err(error) => {
                    let Some(pause) = pauses.next() else { return Err(error.into()) };
                    tokio::time::sleep(pause).await;
                    download = self.start_range(&same_object, received..range.end).await?;
                }
            }
            if pending.len() >= PIECE_BYTES || received >= range.end {
                self.sink.write(received - pending.len() as u64, std::mem::take(&mut pending)).await?;
                pauses = store.s3.backoff().build();
            }
        }
        Ok(range.end - range.start)
    }
}

/// The number of parts that an ETag such as `"HEX-3"` names.
fn part_count(etag: &str) -> Option<u32> {
    etag.trim_end_matches('"').rsplit_once('-')?.1.parse().ok().filter(|count| (1..=MAX_PARTS).contains(count))
}
