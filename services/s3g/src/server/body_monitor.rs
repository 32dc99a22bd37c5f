//! Watches a request's body as it arrives: gives up on a client that is too slow, and records how the body ended.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use tokio::time::{Instant, timeout};

use crate::connection::min_rate::{MIN_BYTES_PER_SECOND, MinRate};
use crate::protocol::error::{Code, Error, Result};
use crate::request::context::BodyOutcome;
use crate::signature::BodyCheck;

struct BodyMonitor<S> {
    source: S,
    min_rate: MinRate,
    /// The longest pause, which is the allowance that `min_rate` starts with.
    stall_timeout: Duration,
    check: BodyCheck,
    /// The bytes that have arrived, and that `check` has not taken yet.
    input: Bytes,
}

/// Wraps a body so that it must arrive at the minimum rate and pass `check`. How it ends is recorded in `body_outcome`.
pub fn watch<E: std::error::Error>(
    source: impl Stream<Item = Result<Bytes, E>> + Unpin,
    min_rate: MinRate,
    check: BodyCheck,
    body_outcome: Arc<BodyOutcome>,
) -> impl Stream<Item = Result<Bytes>> {
    let watch = BodyMonitor { source, stall_timeout: min_rate.allowance(), min_rate, check, input: Bytes::new() };
    let pieces = stream::try_unfold((watch, body_outcome), |(mut watch, body_outcome)| async {
        let next = watch.next().await;
        if !matches!(next, Ok(Some(_))) {
            body_outcome.record(|| next.clone().map(drop));
        }
        Ok(next?.map(|piece| (piece, (watch, body_outcome))))
    });
    pieces.fuse()
}

impl<E: std::error::Error, S: Stream<Item = Result<Bytes, E>> + Unpin> BodyMonitor<S> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            if let Some(piece) = self.check.next(&mut self.input)? {
                return Ok(Some(piece));
            }
            let asked = Instant::now();
            let input = timeout(self.min_rate.allowance(), self.source.next())
                .await
                .map_err(|_| too_slow(self.stall_timeout))?
                .transpose()
                .map_err(|cause| Code::IncompleteBody.because(format!("the body was cut short: {cause}")))?;
            let Some(input) = input else { return std::mem::take(&mut self.check).finish().map(|()| None) };
            self.min_rate.record(asked.elapsed(), input.len());
            self.input = input;
        }
    }
}

fn too_slow(stall_timeout: Duration) -> Error {
    let seconds = stall_timeout.as_secs();
    Code::RequestTimeout.because(format!(
        "the body must come at {MIN_BYTES_PER_SECOND} bytes a second or more, with no pause of {seconds} seconds"
    ))
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn a_body_that_stops_coming_times_out() {
        let source = stream::iter([Ok::<_, Error>(Bytes::from("start"))]).chain(stream::pending());
        let body_outcome = Arc::new(BodyOutcome::default());
        let body = watch(source, MinRate::new(Duration::from_millis(1)), BodyCheck::Nothing, body_outcome.clone());
        body.try_collect::<Vec<_>>().await.unwrap_err();
        assert_eq!(body_outcome.fault().unwrap().code, Code::RequestTimeout);
    }
}
