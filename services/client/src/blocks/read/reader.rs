//! Streams a range of an object piece by piece, and reads ahead as far as the memory budget allows.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use ozone_proto::{Block, Reason, Refusal};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::holds::Hold;
use super::pieces::{Piece, SMALL_FETCH_BYTES, pieces};
use crate::blocks::Shared;
use crate::blocks::budget::{Reservation, User};

/// This limit applies only to small chunks, such as those of a slow upload.
const READ_AHEAD_PIECES: usize = 16;
/// This is four full chunks, or two full stripes. A stripe takes a call for each cell, so more of them would only queue.
const READ_AHEAD_BYTES: usize = 4 << 20;

/// A piece that a task of its own is fetching, or has fetched.
struct Ahead {
    fetch: AbortOnDropHandle<Result<Vec<Bytes>, Refusal>>,
    bytes: usize,
    _budget: Reservation,
}

struct Reader<I: Iterator> {
    shared: Arc<Shared>,
    user: User,
    pieces: Peekable<I>,
    /// The bytes of the current piece that have not been returned yet.
    fetched: std::vec::IntoIter<Bytes>,
    ahead: VecDeque<Ahead>,
    _hold: Hold,
}

pub(in crate::blocks) fn stream(
    shared: Arc<Shared>,
    user: User,
    generation: u64,
    blocks: Vec<Block>,
    range: Range<u64>,
) -> BoxStream<'static, Result<Bytes, Refusal>> {
    let hold = shared.holds.hold(generation);
    let pieces = pieces(blocks, range).peekable();
    let reader = Reader { shared, user, pieces, fetched: Default::default(), ahead: VecDeque::new(), _hold: hold };
    stream::try_unfold(reader, |mut reader| async { Ok(reader.next().await?.map(|bytes| (bytes, reader))) }).boxed()
}

impl<I: Iterator<Item = Piece>> Reader<I> {
    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        if self.fetched.len() == 0 {
            self.fetched = self.next_piece().await?.into_iter();
        }
        Ok(self.fetched.next())
    }

    async fn next_piece(&mut self) -> Result<Vec<Bytes>, Refusal> {
        if let Some(Ahead { fetch, _budget, .. }) = self.ahead.pop_front() {
            self.read_ahead();
            return fetch.await.map_err(|stopped| Reason::Unavailable.because(stopped))?;
        }
        let has_room = |piece: &Piece| {
            piece.bytes() <= SMALL_FETCH_BYTES || self.shared.read_ahead_budget.has_room(&self.user, piece.bytes())
        };
        let front = self.pieces.peek_mut().filter(|piece| !has_room(piece)).and_then(Piece::split_front);
        let Some(piece) = front.or_else(|| self.pieces.next()) else { return Ok(Vec::new()) };
        self.read_ahead();
        self.shared.fetch(&piece).await
    }

    /// Starts fetching the next pieces, as far as the budget allows. With no budget left, a read is slower but
    /// continues.
    fn read_ahead(&mut self) {
        while self.ahead.len() < READ_AHEAD_PIECES
            && let Some(bytes) = self.pieces.peek().map(Piece::bytes)
            && self.ahead.iter().map(|ahead| ahead.bytes).sum::<usize>() + bytes <= READ_AHEAD_BYTES
            && let Some(budget) = self.shared.read_ahead_budget.try_reserve(&self.user, bytes)
            && let Some(piece) = self.pieces.next()
        {
            let shared = self.shared.clone();
            let fetch = async move { shared.fetch(&piece).await }.in_current_span();
            self.ahead.push_back(Ahead { fetch: AbortOnDropHandle::new(tokio::spawn(fetch)), bytes, _budget: budget });
        }
    }
}
