//! Uploads one file or one stream. Each request carries a CRC of its bytes, and the gateway stores nothing that fails it.

use std::cell::{Cell, RefCell};
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use backon::Retryable;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use ozone_core::limits::{MAX_OBJECT_BYTES, MAX_PARTS};
use ozone_core::node::blocking;
use ozone_s3_client::{Answer, MultipartUpload, Request, bare_etag};
use tokio::sync::mpsc;

use super::path::StorePath;
use super::store::{condition, is_transient, was_written};
use super::transfer::{PIECE_BYTES, Transfers};

/// How many parts of a stream are sent at once. Each is held in memory, because a stream cannot be read again.
const STREAM_PARTS_AT_ONCE: usize = 3;
const ABORT_TIMEOUT: Duration = Duration::from_secs(10);
const CHANGED: &str = "it has changed while it was being read";

/// The bytes of one request.
enum Body {
    Memory(Bytes),
    File(Arc<OpenFile>, Range<u64>),
}

struct OpenFile {
    file: File,
    opened_as: Metadata,
}

impl OpenFile {
    /// Reads a range, and fails if the file is no longer as it was opened.
    fn read(&self, range: Range<u64>) -> anyhow::Result<Bytes> {
        let mut piece = vec![0; usize::try_from(range.end - range.start)?];
        let read = self.file.read_exact_at(&mut piece, range.start);
        let now = self.file.metadata()?;
        ensure!(now.len() == self.opened_as.len() && now.modified()? == self.opened_as.modified()?, CHANGED);
        Ok(read.map(|()| piece.into())?)
    }
}

impl Body {
    fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    async fn piece(&self, offset: u64) -> anyhow::Result<Bytes> {
        let end = self.len().min(offset + PIECE_BYTES as u64);
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(usize::try_from(offset)?..usize::try_from(end)?)),
            Self::File(file, range) => {
                let file = file.clone();
                let range = range.start + offset..range.start + end;
                blocking(move || file.read(range)).await
            }
        }
    }
}

/// Cuts a stream into parts, of which only the last is short. It gets a thread of its own, because a read that waits
/// for a terminal would keep the runtime from shutting down.
fn parts_of<R: Read>(
    open: impl FnOnce() -> io::Result<R> + Send + 'static,
    part_bytes: u64,
) -> mpsc::Receiver<io::Result<Bytes>> {
    let (parts, receiver) = mpsc::channel(1);
    std::thread::spawn(move || {
        let read_all = || {
            let mut reader = open()?;
            loop {
                let mut part = Vec::with_capacity(usize::try_from(part_bytes).map_err(io::Error::other)?);
                let is_last = (reader.by_ref().take(part_bytes).read_to_end(&mut part)? as u64) < part_bytes;
                if part.is_empty() || parts.blocking_send(Ok(part.into())).is_err() || is_last {
                    return Ok(());
                }
            }
        };
        if let Err(error) = read_all() {
            drop(parts.blocking_send(Err(error)));
        }
    });
    receiver
}

pub struct Uploader<'a> {
    pub transfers: Transfers<'a>,
    keeps_target: bool,
    unfinished: RefCell<Vec<Rc<MultipartUpload>>>,
}

impl<'a> Uploader<'a> {
    pub fn new(transfers: Transfers<'a>, keeps_target: bool) -> Self {
        Self { transfers, keeps_target, unfinished: RefCell::default() }
    }

    pub async fn file(&self, source: PathBuf, target: &StorePath) -> anyhow::Result<()> {
        let open = move || {
            let file = File::open(source)?;
            let opened_as = file.metadata()?;
            // The files in /proc have bytes, although their size is zero.
            let hides_size = opened_as.len() == 0 && file.read_at(&mut [0], 0)? > 0;
            io::Result::Ok((OpenFile { file, opened_as }, hides_size))
        };
        let (file, hides_size) = blocking(open).await?;
        if hides_size {
            return self.stream(|| Ok(file.file), target).await;
        }
        let file = Arc::new(file);
        let size = file.opened_as.len();
        ensure!(size <= MAX_OBJECT_BYTES, "it is larger than 5 TiB");
        if self.passes_over(target, size).await? {
            return Ok(());
        }
        if size <= self.transfers.part_bytes {
            return self.whole(Body::File(file, 0..size), target).await;
        }
        let parts = self.transfers.ranges(size).map(|range| Ok(Body::File(file.clone(), range)));
        self.in_parts(stream::iter(parts), self.transfers.jobs, target).await
    }

    /// Uploads bytes whose length is not known, such as those of standard input.
    pub async fn stream<R: Read>(
        &self,
        open: impl FnOnce() -> io::Result<R> + Send + 'static,
        target: &StorePath,
    ) -> anyhow::Result<()> {
        if self.passes_over(target, 0).await? {
            return Ok(());
        }
        let mut rest = parts_of(open, self.transfers.part_bytes);
        let first = rest.recv().await.transpose()?.unwrap_or_default();
        if (first.len() as u64) < self.transfers.part_bytes {
            return self.whole(Body::Memory(first), target).await;
        }
        let parts = stream::once(future::ok(first)).chain(stream::poll_fn(|context| rest.poll_recv(context)));
        let parts = parts.map(|part| Ok(Body::Memory(part?)));
        self.in_parts(parts, STREAM_PARTS_AT_ONCE.min(self.transfers.jobs), target).await
    }

    /// The write is conditional too. This check only spares sending the bytes.
    async fn passes_over(&self, target: &StorePath, size: u64) -> anyhow::Result<bool> {
        let passes_over = self.keeps_target && self.transfers.store.existing(target).await?.is_some();
        if passes_over {
            self.transfers.report.skipped(size);
        }
        Ok(passes_over)
    }

    fn count(&self, is_written: bool, bytes: u64) {
        if is_written { self.transfers.report.copied(bytes) } else { self.transfers.report.skipped(0) }
    }

    async fn whole(&self, body: Body, target: &StorePath) -> anyhow::Result<()> {
        let request = Request::put(&target.bucket, &target.key).headers(condition(self.keeps_target));
        self.count(was_written(self.send(&request, &body).await)?, body.len());
        Ok(())
    }

    async fn in_parts(
        &self,
        parts: impl Stream<Item = anyhow::Result<Body>>,
        at_once: usize,
        target: &StorePath,
    ) -> anyhow::Result<()> {
        let upload = Rc::new(self.transfers.store.s3.start_upload(&target.bucket, &target.key, []).await?);
        self.unfinished.borrow_mut().push(upload.clone());
        let bytes = Cell::new(0);
        let send_part = async |index: usize, body: anyhow::Result<Body>| {
            ensure!(index < MAX_PARTS as usize, "it has over {MAX_PARTS} parts; give a larger --part-size");
            let body = body?;
            let answer = self.send(&upload.put_part(index + 1), &body).await?;
            bytes.set(bytes.get() + body.len());
            Ok(bare_etag(answer.headers().get("etag").context("a part has got no ETag")?.to_str()?))
        };
        let fill = async {
            let sent = parts.enumerate().map(|(index, body)| send_part(index, body));
            let etags: Vec<_> = sent.buffered(at_once).try_collect().await?;
            was_written(upload.complete(&etags, condition(self.keeps_target)).await)
        };
        let written = fill.await;
        // An upload that cannot be aborted now stays on the list, and is tried again as the command ends.
        if matches!(written, Ok(true)) || !written.as_ref().is_err_and(is_transient) && upload.abort().await.is_ok() {
            self.unfinished.borrow_mut().retain(|other| !Rc::ptr_eq(other, &upload));
        }
        self.count(written?, bytes.get());
        Ok(())
    }

    /// Aborts the multipart uploads that a signal or a failure has left, so that their parts take no space.
    pub async fn abort_unfinished(&self) {
        let abort = async |upload: Rc<MultipartUpload>| match tokio::time::timeout(ABORT_TIMEOUT, upload.abort()).await
        {
            Ok(Ok(())) => {}
            Ok(Err(error)) if error.status() == Some(404) => {}
            _ => self.transfers.report.note(&format!("note: the unfinished upload of {} stays", upload.key)),
        };
        future::join_all(self.unfinished.take().into_iter().map(abort)).await;
    }

    async fn send(&self, request: &Request, body: &Body) -> anyhow::Result<Answer> {
        let Transfers { store, report, permits, .. } = &self.transfers;
        let _permit = permits.acquire().await?;
        let sent = Cell::new(0);
        let attempt = || async {
            report.retreat(sent.take());
            let mut upload = store.s3.upload(request, body.len());
            while sent.get() < body.len() {
                let piece = body.piece(sent.get()).await?;
                let length = piece.len() as u64;
                upload = upload.write(piece).await?;
                sent.set(sent.get() + length);
                report.advance(length);
            }
            anyhow::Ok(upload.finish().await?)
        };
        attempt.retry(store.s3.backoff()).when(is_transient).await
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_stream_is_cut_into_full_parts_and_a_rest() {
        for (text, expected) in [("", &[][..]), ("abcdef", &["abc", "def"]), ("abcd", &["abc", "d"])] {
            let mut parts = parts_of(move || Ok(text.as_bytes()), 3);
            assert_eq!(std::iter::from_fn(|| parts.blocking_recv()).map(Result::unwrap).collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn a_file_that_changes_is_not_read_on() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"abcdef").unwrap();
        let open = OpenFile { file: file.try_clone().unwrap(), opened_as: file.metadata().unwrap() };
        assert_eq!(open.read(1..3).unwrap(), "bc");
        file.write_all(b"g").unwrap();
        assert_eq!(open.read(3..6).unwrap_err().to_string(), CHANGED);
    }
}
