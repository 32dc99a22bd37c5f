//! Watches a request's body as it arrives: gives up on a stalled client, and records how the body ended.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};

use super::chunks::Chunks;
use crate::error::{Code, Error, Result};

/// s3s hides the errors that pass through it, so they are kept here too.
#[derive(Default)]
pub struct Progress(OnceLock<Result>);

impl Progress {
    pub fn is_complete(&self) -> bool {
        matches!(self.0.get(), Some(Ok(())))
    }

    pub fn fault(&self) -> Option<Error> {
        self.0.get()?.clone().err()
    }
}

struct Watch<S> {
    source: S,
    stall_limit: Duration,
    chunks: Option<Chunks>,
    ready: VecDeque<Bytes>,
}

pub fn watch<E: std::error::Error>(
    source: impl Stream<Item = Result<Bytes, E>> + Unpin,
    stall_limit: Duration,
    chunks: Option<Chunks>,
    progress: Arc<Progress>,
) -> impl Stream<Item = Result<Bytes>> {
    let watch = Watch { source, stall_limit, chunks, ready: VecDeque::new() };
    let pieces = stream::try_unfold((watch, progress), |(mut watch, progress)| async {
        let next = watch.next().await;
        if !matches!(next, Ok(Some(_))) {
            progress.0.get_or_init(|| next.clone().map(drop));
        }
        Ok(next?.map(|piece| (piece, (watch, progress))))
    });
    pieces.fuse()
}

impl<E: std::error::Error, S: Stream<Item = Result<Bytes, E>> + Unpin> Watch<S> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.ready.is_empty() {
            let limit = self.stall_limit;
            let piece = tokio::time::timeout(limit, self.source.next())
                .await
                .map_err(|_| Code::RequestTimeout.because(format!("no byte of the body came for {limit:?}")))?
                .transpose()
                .map_err(|cause| Code::IncompleteBody.because(format!("the body was cut short: {cause}")))?;
            match (&mut self.chunks, piece) {
                (None, piece) => return Ok(piece),
                (Some(chunks), None) => return chunks.finish().map(|()| None),
                (Some(chunks), Some(piece)) => chunks.feed(piece, &mut self.ready)?,
            }
        }
        Ok(self.ready.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn a_body_that_stops_coming_times_out() {
        let source = stream::iter([Ok::<_, Error>(Bytes::from("start"))]).chain(stream::pending());
        let progress = Arc::new(Progress::default());
        let body = watch(source, Duration::from_millis(1), None, progress.clone());
        body.try_collect::<Vec<_>>().await.unwrap_err();
        assert_eq!(progress.fault().unwrap().code, Code::RequestTimeout);
    }
}
