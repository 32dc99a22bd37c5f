//! Arranges the chunks of a stream into blocks, and keeps several chunks in flight.
//!
//! Each chunk is acknowledged by itself. When one misses its quorum, its block ends just before it, and the stream
//! goes on in a fresh block of another container. So no more than the chunks in flight are ever held in memory.
//!
//! With an erasure code, a stripe takes the place of a chunk.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use ozone_core::ids::LocalId;
use ozone_core::limits::MAX_BLOCK_BYTES;
use ozone_erasure::{STRIPE_BYTES, cell_bytes, encode};
use ozone_proto::{Block, ChunkId, ErasureCode, Reason, Refusal};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

use super::budgets::WriteBudgets;
use super::chunker::{Chunk, Chunker, MAX_BLOCK_CHUNKS};
use super::leases::Lease;
use crate::blocks::budget::{Reservation, User};
use crate::blocks::{CHUNK_BYTES, RETRY_PAUSE, RETRY_TIMEOUT, Shared};

const WINDOW_CHUNKS: usize = 8;
const WINDOW_SMALL_CHUNKS: usize = 32;
/// A write makes at least this many attempts, even if one slow attempt has used up `RETRY_TIMEOUT`.
const MIN_ATTEMPTS: u32 = 3;

/// The durable blocks of an object or a part. Keep this value until OM has answered the commit, because dropping it
/// lets the blocks' leases end.
pub struct WrittenBlocks {
    pub blocks: Vec<Block>,
    pub size: u64,
    _leases: Vec<Arc<Lease>>,
}

/// A chunk that has to be sent again, because it failed or an earlier chunk of its block did.
struct FailedChunk {
    chunk: Chunk,
    refusal: Option<Refusal>,
}

struct OpenBlock {
    lease: Arc<Lease>,
    local_id: LocalId,
    /// How many of the object's bytes each chunk or stripe holds, except the last.
    chunk_bytes: u64,
    sent: u64,
    acknowledged: u64,
    /// This resolves once every chunk sent so far is durable. Its sender is dropped if one of them fails.
    durable_so_far: Option<oneshot::Receiver<()>>,
}

impl OpenBlock {
    fn takes(&self, chunk: &Chunk) -> bool {
        chunk.block_chunk_bytes as u64 == self.chunk_bytes
            && self.sent.is_multiple_of(self.chunk_bytes)
            && self.sent + self.chunk_bytes <= MAX_BLOCK_BYTES.min(MAX_BLOCK_CHUNKS * self.chunk_bytes)
            && !self.lease.is_retired()
    }
}

/// Writes the bytes of one object or one part to the datanodes.
pub struct ObjectWriter {
    shared: Arc<Shared>,
    budgets: WriteBudgets,
    user: User,
    code: ErasureCode,
    chunker: Chunker,
    unsent: VecDeque<Chunk>,
    in_flight: VecDeque<oneshot::Receiver<Result<u64, FailedChunk>>>,
    open: Option<OpenBlock>,
    written: WrittenBlocks,
    /// When the current run of failures began, and how many attempts in it have failed.
    failing: Option<(Instant, u32)>,
    /// The writer holds this from its first pause between attempts until it has sent its chunks again.
    retry_memory: Option<Reservation>,
}

impl ObjectWriter {
    pub(in crate::blocks) fn new(shared: Arc<Shared>, budgets: WriteBudgets, user: User, code: ErasureCode) -> Self {
        let chunk_bytes = if code.is_coded() { STRIPE_BYTES } else { CHUNK_BYTES };
        Self {
            chunker: Chunker::new(budgets.gather.clone(), user.clone(), chunk_bytes),
            shared,
            budgets,
            user,
            code,
            unsent: VecDeque::new(),
            in_flight: VecDeque::new(),
            open: None,
            written: WrittenBlocks { blocks: Vec::new(), size: 0, _leases: Vec::new() },
            failing: None,
            retry_memory: None,
        }
    }

    /// How many bytes make the next chunk, or stripe. A caller that writes this many at a time spares the writer a copy.
    pub fn chunk_bytes(&self) -> usize {
        self.chunker.chunk_bytes()
    }

    /// Tells the writer how long the stream will be, so that a short one reserves less memory.
    pub fn expect_bytes(&mut self, length: u64) {
        self.chunker.expected_bytes = length;
    }

    /// Waits for the memory of the next chunk, for a caller that gathers the chunk itself. `stream_bytes` is how many
    /// bytes that caller has received in all.
    pub async fn reserve_chunk(&mut self, stream_bytes: u64) -> Result<(), Refusal> {
        self.chunker.reserve(stream_bytes).await
    }

    /// Appends bytes. This can fail with `NoSpace`, `TooFewDatanodes` or `Unavailable`, after which the writer is
    /// unusable.
    pub async fn write(&mut self, mut bytes: Bytes) -> Result<(), Refusal> {
        while !bytes.is_empty() {
            if let Some(chunk) = self.chunker.gather(&mut bytes).await? {
                self.send(Some(chunk)).await?;
            }
        }
        Ok(())
    }

    /// Resolves when the bytes come slowly and other writers wait for the memory of the unfinished chunk. A caller whose
    /// source can stall must await this beside each piece, and then call [`Self::shrink`].
    pub async fn memory_is_wanted(&mut self) {
        self.chunker.memory_is_wanted().await
    }

    /// Sends the unfinished chunk as the last of its block, and goes on with small chunks.
    pub async fn shrink(&mut self) -> Result<(), Refusal> {
        self.shared.shrunk_writes.inc();
        let short = self.chunker.shrink();
        self.send(short).await
    }

    /// Returns once every byte is synced on a write quorum.
    pub async fn finish(mut self) -> Result<WrittenBlocks, Refusal> {
        let last = self.chunker.cut();
        self.send(last).await?;
        while !self.in_flight.is_empty() {
            self.await_oldest().await?;
            self.send_unsent().await?;
        }
        self.end_block();
        Ok(self.written)
    }

    /// Sends the chunk, if there is one, and gives back the memory in which it was gathered.
    async fn send(&mut self, chunk: Option<Chunk>) -> Result<(), Refusal> {
        self.unsent.extend(chunk);
        self.send_unsent().await?;
        self.chunker.release();
        Ok(())
    }

    async fn send_unsent(&mut self) -> Result<(), Refusal> {
        while let Some(next) = self.unsent.front() {
            let is_small = next.block_chunk_bytes < CHUNK_BYTES;
            let window = if is_small { WINDOW_SMALL_CHUNKS } else { WINDOW_CHUNKS };
            if self.in_flight.len() < window && self.open.as_ref().is_some_and(|open| open.takes(next)) {
                self.send_next().await?;
            } else if self.in_flight.is_empty() {
                self.start_block(next.block_chunk_bytes as u64).await?;
            } else {
                self.await_oldest().await?;
            }
        }
        self.retry_memory = None;
        Ok(())
    }

    async fn start_block(&mut self, chunk_bytes: u64) -> Result<(), Refusal> {
        self.end_block();
        match self.shared.take_block_id(self.code).await {
            Ok((lease, local_id)) => {
                let block = OpenBlock { lease, local_id, chunk_bytes, sent: 0, acknowledged: 0, durable_so_far: None };
                self.open = Some(block);
                Ok(())
            }
            Err(refusal) if refusal.reason() == Reason::TooFewDatanodes => self.note_failure(refusal).await,
            Err(refusal) => Err(refusal),
        }
    }

    fn end_block(&mut self) {
        if let Some(OpenBlock { lease, local_id, chunk_bytes, acknowledged: length @ 1.., .. }) = self.open.take() {
            let container = lease.grant.container;
            let chunk_size = cell_bytes(self.code, chunk_bytes as usize) as u32;
            self.written.blocks.push(Block {
                container,
                local_id: local_id.0,
                length,
                chunk_size,
                code: self.code.into(),
                slice: None,
            });
            self.written.size += length;
            self.written._leases.push(lease);
        }
    }

    async fn send_next(&mut self) -> Result<(), Refusal> {
        let (Some(open), Some(chunk)) = (&mut self.open, self.unsent.pop_front()) else { return Ok(()) };
        let code = self.code;
        let length = chunk.content.len() as u64;
        let encoded_bytes = cell_bytes(code, chunk.content.len()) * code.width();
        let budget = Arc::new(self.budgets.in_flight.reserve(&self.user, encoded_bytes).await?);
        let offset = open.sent / code.data() as u64;
        let id = ChunkId { container: open.lease.grant.container, local_id: open.local_id.0, offset };
        open.sent += length;

        let (mark_durable, durable) = oneshot::channel();
        let earlier = open.durable_so_far.replace(durable);
        let (send_outcome, outcome) = oneshot::channel();
        self.in_flight.push_back(outcome);
        let shared = self.shared.clone();
        let lease = open.lease.clone();
        let write_chunk = async move {
            let (send_verdict, verdict) = oneshot::channel::<Result<(), Refusal>>();
            let cells = encode(code, chunk.content.clone());
            let budget_of_copies = budget.clone();
            let send = async {
                match cells {
                    Ok(cells) => shared.replicate(&lease, id, cells, budget_of_copies, send_verdict).await,
                    Err(refusal) => drop(send_verdict.send(Err(refusal))),
                }
            };
            let decide = async {
                // The chunk is kept until it is known that it need not be sent again.
                let _budget = budget;
                let Ok(verdict) = verdict.await else { return };
                let after_durable = match earlier {
                    Some(earlier) => earlier.await.is_ok(),
                    None => true,
                };
                // These sends fail only if the upload was abandoned.
                if after_durable && verdict.is_ok() {
                    let _ = (mark_durable.send(()), send_outcome.send(Ok(length)));
                } else {
                    let _ = send_outcome.send(Err(FailedChunk { chunk, refusal: verdict.err() }));
                }
            };
            tokio::join!(send, decide);
        };
        // The task frees the chunk by itself, so a client that stalls holds none of the budget.
        self.shared.tasks.spawn(write_chunk.in_current_span());
        Ok(())
    }

    /// Waits for the outcome of the oldest chunk in flight. If it failed, this waits for all later chunks too, ends the
    /// block, and queues them all to be sent again.
    async fn await_oldest(&mut self) -> Result<(), Refusal> {
        let mut again = VecDeque::new();
        let mut cause = None;
        while let Some(outcome) = self.in_flight.pop_front() {
            match outcome.await.map_err(|_| Reason::Unavailable.because("the process is stopping"))? {
                Ok(length) => {
                    if let Some(open) = &mut self.open {
                        open.acknowledged += length;
                    }
                    self.failing = None;
                    return Ok(());
                }
                Err(FailedChunk { chunk, refusal }) => {
                    // The later chunks may take long to fail too.
                    self.chunker.release();
                    again.push_back(chunk);
                    cause = cause.or(refusal);
                }
            }
        }
        again.append(&mut self.unsent);
        self.unsent = again;
        self.end_block();
        let cause = cause.unwrap_or_default();
        let reason = if cause.reason() == Reason::NoSpace { Reason::NoSpace } else { Reason::Unavailable };
        self.note_failure(reason.because(format!("a chunk missed its write quorum ({cause})"))).await
    }

    /// Counts a failed attempt. Returns the refusal if it is time to give up, and `Ok` if the caller should retry.
    ///
    /// A failing writer leaves the gather budget, so that healthy ones do not wait for it. To bound the memory of
    /// failing writers, one that finds no room in the retry budget gives up after `MIN_ATTEMPTS`.
    async fn note_failure(&mut self, refusal: Refusal) -> Result<(), Refusal> {
        self.chunker.release();
        let (since, attempts) = self.failing.get_or_insert((Instant::now(), 0));
        *attempts += 1;
        if *attempts >= MIN_ATTEMPTS {
            if since.elapsed() > RETRY_TIMEOUT || !self.reserve_for_retry() {
                return Err(refusal);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    fn reserve_for_retry(&mut self) -> bool {
        if self.retry_memory.is_none() {
            let chunk_bytes = self.unsent.front().map_or(0, |chunk| chunk.content.len());
            self.retry_memory = self.budgets.retry.try_reserve(&self.user, chunk_bytes);
        }
        self.retry_memory.is_some()
    }
}
