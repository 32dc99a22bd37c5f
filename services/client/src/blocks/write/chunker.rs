//! Gathers a stream's bytes into chunks, in bounded memory.
//!
//! A sender that stalls would hold its unfinished chunk for as long as it likes. So a full-size chunk is gathered under
//! a reservation. If the sender is slow while other writers wait for that memory, its chunk is sent as it is, and it
//! goes on for one block with small chunks, which need no reservation.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ozone_proto::Refusal;
use tokio::time::{Instant, sleep};

use crate::blocks::budget::{Budget, Reservation, User};

/// The most chunks in a block. The scan sends 1,000 blocks in a call, and a datanode accepts at most 1,000,000 chunks
/// in a call.
pub const MAX_BLOCK_CHUNKS: u64 = 1000;
/// A small chunk is this many times smaller than a full-size one. It still holds whole checksum units and whole
/// encrypted segments, in each cell of every erasure code.
const SMALL_CHUNK_DIVISOR: usize = 16;
/// A sender is slow once it has been silent for `SLOW_SILENCE`, or has kept one chunk waiting for `SLOW_CHUNK_TIME`
/// in all.
const SLOW_SILENCE: Duration = Duration::from_millis(200);
const SLOW_CHUNK_TIME: Duration = Duration::from_secs(1);
/// How often a writer with a slow sender checks whether others want its memory.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The bytes of one chunk, or of one stripe.
pub struct Chunk {
    pub content: Bytes,
    /// The size of the chunks in its block. A chunk with less content must be the last of its block.
    pub block_chunk_bytes: usize,
}

/// Adds the time for which it exists to a total. A wait is timed in this way because it ends by being dropped.
struct Stopwatch<'a> {
    started: Instant,
    total: &'a mut Duration,
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        *self.total += self.started.elapsed();
    }
}

/// Cuts the bytes of one object or part into chunks.
pub struct Chunker {
    budget: Arc<Budget>,
    user: User,
    full_size_bytes: usize,
    small_chunks_left: u64,
    taken_bytes: u64,
    /// The likely length of the stream. A stream that is shorter than a chunk needs only this much memory.
    pub expected_bytes: u64,
    /// Bytes that do not fill a chunk yet. The first piece is kept here, so that it is sent without copying if no other
    /// follows. Otherwise the pieces are collected in `filling`.
    first_piece: Bytes,
    filling: BytesMut,
    /// The memory of the present chunk.
    reservation: Option<Reservation>,
    /// How long that memory has waited for the sender. The time that the writer itself takes does not count.
    waited: Duration,
}

impl Chunker {
    pub fn new(budget: Arc<Budget>, user: User, full_size_bytes: usize) -> Self {
        Self {
            budget,
            user,
            full_size_bytes,
            small_chunks_left: 0,
            taken_bytes: 0,
            expected_bytes: u64::MAX,
            first_piece: Bytes::new(),
            filling: BytesMut::new(),
            reservation: None,
            waited: Duration::ZERO,
        }
    }

    fn is_shrunk(&self) -> bool {
        self.small_chunks_left > 0
    }

    pub fn chunk_bytes(&self) -> usize {
        if self.is_shrunk() { self.full_size_bytes / SMALL_CHUNK_DIVISOR } else { self.full_size_bytes }
    }

    fn buffer_bytes(&self) -> usize {
        self.expected_bytes.min(self.chunk_bytes() as u64) as usize
    }

    fn has_outgrown_small_chunk(&self, stream_bytes: u64) -> bool {
        stream_bytes >= (self.full_size_bytes / SMALL_CHUNK_DIVISOR) as u64
    }

    /// Waits for the memory of the present chunk, unless it is small or the stream's bytes so far would fit a small one.
    pub async fn reserve(&mut self, stream_bytes: u64) -> Result<(), Refusal> {
        if self.reservation.is_none() && !self.is_shrunk() && self.has_outgrown_small_chunk(stream_bytes) {
            self.reservation = Some(self.budget.reserve(&self.user, self.buffer_bytes()).await?);
        }
        Ok(())
    }

    /// Call this once a chunk has been sent, and so counts against the write budget, or when sending has failed.
    pub fn release(&mut self) {
        self.reservation = None;
        self.waited = Duration::ZERO;
    }

    fn gathered_bytes(&self) -> usize {
        self.first_piece.len() + self.filling.len()
    }

    /// Takes bytes from the front of `bytes`, and returns the chunk if they complete it.
    pub async fn gather(&mut self, bytes: &mut Bytes) -> Result<Option<Chunk>, Refusal> {
        let chunk_bytes = self.chunk_bytes();
        let piece = bytes.split_to(bytes.len().min(chunk_bytes - self.gathered_bytes()));
        self.taken_bytes += piece.len() as u64;
        if self.gathered_bytes() == 0 {
            self.first_piece = piece;
        } else {
            self.reserve(self.taken_bytes).await?;
            if self.filling.capacity() < self.buffer_bytes() && self.has_outgrown_small_chunk(self.taken_bytes) {
                // Letting the buffer double would copy more, and overshoot the chunk's size.
                let mut whole = BytesMut::with_capacity(self.buffer_bytes());
                whole.extend_from_slice(&self.filling);
                self.filling = whole;
            }
            self.filling.extend_from_slice(&std::mem::take(&mut self.first_piece));
            self.filling.extend_from_slice(&piece);
        }
        Ok(if self.gathered_bytes() == chunk_bytes { self.cut() } else { None })
    }

    /// Returns the bytes that have been gathered as a chunk, if there are any.
    pub fn cut(&mut self) -> Option<Chunk> {
        let content = match self.filling.is_empty() {
            true => std::mem::take(&mut self.first_piece),
            false => std::mem::take(&mut self.filling).freeze(),
        };
        let chunk = Chunk { content, block_chunk_bytes: self.chunk_bytes() };
        self.small_chunks_left = self.small_chunks_left.saturating_sub(1);
        Some(chunk).filter(|chunk| !chunk.content.is_empty())
    }

    /// Cuts the present chunk short, and changes to small chunks. They last for a whole block, so that no sender can
    /// split an object into countless blocks.
    pub fn shrink(&mut self) -> Option<Chunk> {
        let short = self.cut();
        self.small_chunks_left = MAX_BLOCK_CHUNKS;
        short
    }

    fn allowed_silence(&self) -> Duration {
        SLOW_SILENCE.min(SLOW_CHUNK_TIME.saturating_sub(self.waited))
    }

    /// Resolves when the sender is slow and other writers wait for its memory. The time from the first poll until the
    /// future is dropped counts as a wait for the sender.
    pub async fn memory_is_wanted(&mut self) {
        if self.reservation.is_none() {
            return std::future::pending().await;
        }
        let allowed_silence = self.allowed_silence();
        let _stopwatch = Stopwatch { started: Instant::now(), total: &mut self.waited };
        sleep(allowed_silence).await;
        while !self.budget.has_waiters() {
            sleep(CHECK_INTERVAL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::time::timeout;

    use super::*;

    const FULL: usize = 160;
    const SMALL: usize = FULL / SMALL_CHUNK_DIVISOR;

    fn chunker(budget: &Arc<Budget>) -> Chunker {
        Chunker::new(budget.clone(), User::default(), FULL)
    }

    /// Feeds the bytes in pieces of seven, as a writer would, and returns the chunks.
    async fn feed(chunker: &mut Chunker, bytes: &[u8]) -> Vec<Chunk> {
        let mut chunks = Vec::new();
        for mut piece in bytes.chunks(7).map(Bytes::copy_from_slice) {
            while !piece.is_empty() {
                if let Some(chunk) = chunker.gather(&mut piece).await.unwrap() {
                    chunks.push(chunk);
                    chunker.release();
                }
            }
        }
        chunks
    }

    #[tokio::test]
    async fn a_short_chunk_is_followed_by_one_block_of_small_chunks_and_no_byte_is_lost() {
        let small_chunks = MAX_BLOCK_CHUNKS as usize;
        let bytes: Vec<_> = (0..FULL + 50 + small_chunks * SMALL + FULL + 3).map(|at| (at % 251) as u8).collect();
        let mut chunker = chunker(&Budget::new(FULL, 0));
        let mut chunks = feed(&mut chunker, &bytes[..FULL + 50]).await;
        chunks.extend(chunker.shrink());
        chunker.release();
        chunks.extend(feed(&mut chunker, &bytes[FULL + 50..]).await);
        chunks.extend(chunker.cut());
        let sizes: Vec<_> = chunks.iter().map(|chunk| (chunk.content.len(), chunk.block_chunk_bytes)).collect();
        let small = vec![(SMALL, SMALL); small_chunks];
        assert_eq!(sizes, [&[(FULL, FULL), (50, FULL)][..], &small, &[(FULL, FULL), (3, FULL)]].concat());
        assert!(chunks.iter().flat_map(|chunk| &chunk.content).eq(&bytes));
    }

    #[tokio::test]
    async fn only_a_full_size_chunk_waits_for_memory() {
        let budget = Budget::new(FULL, 0);
        let [mut holder, mut tiny, mut shrunk, mut large] = [(); 4].map(|()| chunker(&budget));
        feed(&mut holder, &[0; FULL - 1]).await;
        assert!(feed(&mut tiny, &[0; SMALL - 1]).now_or_never().is_some());
        shrunk.shrink();
        assert!(feed(&mut shrunk, &[0; 2 * FULL]).now_or_never().is_some());
        let mut waiting = Box::pin(feed(&mut large, &[0; FULL]));
        assert!(waiting.as_mut().now_or_never().is_none());
        drop(holder);
        assert_eq!(waiting.now_or_never().unwrap().len(), 1);
    }

    #[tokio::test]
    async fn a_stream_that_is_known_to_be_short_reserves_only_its_length() {
        let budget = Budget::new(FULL, 0);
        let mut chunker = chunker(&budget);
        chunker.expected_bytes = 30;
        feed(&mut chunker, &[0; 29]).await;
        assert_eq!((budget.used.get(), chunker.filling.capacity()), (30, 30));
    }

    #[tokio::test]
    async fn only_waits_for_the_sender_count_against_a_chunk() {
        let mut chunker = chunker(&Budget::new(FULL, 0));
        feed(&mut chunker, &[0; FULL - 1]).await;
        let pause = Duration::from_millis(5);
        sleep(pause).await;
        assert_eq!(chunker.waited, Duration::ZERO);

        chunker.waited = SLOW_CHUNK_TIME - pause;
        assert_eq!(chunker.allowed_silence(), pause);
        let mut wait = Box::pin(chunker.memory_is_wanted());
        assert!(wait.as_mut().now_or_never().is_none());
        sleep(pause).await;
        drop(wait);
        assert_eq!(chunker.allowed_silence(), Duration::ZERO);

        feed(&mut chunker, &[0; FULL]).await;
        assert_eq!(chunker.allowed_silence(), SLOW_SILENCE);
    }

    #[tokio::test]
    async fn a_slow_sender_keeps_its_memory_until_another_writer_waits() {
        let budget = Budget::new(FULL, 0);
        let [mut slow, mut other] = [(); 2].map(|()| chunker(&budget));
        feed(&mut slow, &[0; FULL - 1]).await;
        assert!(timeout(SLOW_SILENCE + CHECK_INTERVAL, slow.memory_is_wanted()).await.is_err());
        let mut waiting = Box::pin(feed(&mut other, &[0; FULL]));
        assert!(waiting.as_mut().now_or_never().is_none());
        timeout(Duration::from_secs(60), slow.memory_is_wanted()).await.unwrap();
    }
}
