//! Cuts a stream of bytes into chunks and blocks, and keeps several chunks in flight.
//!
//! Each chunk is acknowledged by itself. When one misses its quorum, its block ends just before it, and the stream
//! goes on in a fresh block of another container. So no more than the chunks in flight are ever held in memory.
//!
//! With an erasure code, a stripe takes the place of a chunk.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use ozone_core::ids::LocalId;
use ozone_core::limits::MAX_BLOCK_BYTES;
use ozone_erasure::{STRIPE_BYTES, cell_bytes, encode};
use ozone_proto::{Block, ChunkId, ErasureCode, Reason, Refusal};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

use super::leases::Lease;
use crate::blocks::budget::User;
use crate::blocks::{CHUNK_BYTES, RETRY_PAUSE, RETRY_TIMEOUT, Shared};

const WINDOW_CHUNKS: usize = 8;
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
    content: Bytes,
    refusal: Option<Refusal>,
}

struct OpenBlock {
    lease: Arc<Lease>,
    local_id: LocalId,
    sent: u64,
    acknowledged: u64,
    /// This resolves once every chunk sent so far is durable. Its sender is dropped if one of them fails.
    durable_so_far: Option<oneshot::Receiver<()>>,
}

/// Writes the bytes of one object or one part to the datanodes.
pub struct ObjectWriter {
    shared: Arc<Shared>,
    user: User,
    code: ErasureCode,
    /// How many of the object's bytes a full chunk or stripe holds.
    chunk_bytes: usize,
    /// Bytes that do not fill a chunk yet. The first piece is kept here, so that it is sent without copying if no other
    /// follows. Otherwise the pieces are collected in `filling`.
    first_piece: Option<Bytes>,
    filling: BytesMut,
    unsent: VecDeque<Bytes>,
    in_flight: VecDeque<oneshot::Receiver<Result<u64, FailedChunk>>>,
    open: Option<OpenBlock>,
    written: WrittenBlocks,
    /// When the current run of failures began, and how many attempts in it have failed.
    failing: Option<(Instant, u32)>,
}

impl ObjectWriter {
    pub(in crate::blocks) fn new(shared: Arc<Shared>, user: User, code: ErasureCode) -> Self {
        Self {
            shared,
            user,
            code,
            chunk_bytes: if code.is_coded() { STRIPE_BYTES } else { CHUNK_BYTES },
            first_piece: None,
            filling: BytesMut::new(),
            unsent: VecDeque::new(),
            in_flight: VecDeque::new(),
            open: None,
            written: WrittenBlocks { blocks: Vec::new(), size: 0, _leases: Vec::new() },
            failing: None,
        }
    }

    /// How many bytes make a chunk, or a stripe. A caller that writes this many at a time spares the writer a copy.
    pub fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    /// Appends bytes. This can fail with `NoSpace`, `TooFewDatanodes` or `Unavailable`, after which the writer is
    /// unusable.
    pub async fn write(&mut self, mut bytes: Bytes) -> Result<(), Refusal> {
        let starts_chunk = self.first_piece.is_none() && self.filling.is_empty();
        if starts_chunk && bytes.len() < self.chunk_bytes {
            self.first_piece = Some(bytes);
            return Ok(());
        }
        if starts_chunk && bytes.len() == self.chunk_bytes {
            self.unsent.push_back(bytes);
            return self.send_and_wait(WINDOW_CHUNKS).await;
        }
        self.filling.extend_from_slice(&self.first_piece.take().unwrap_or_default());
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(self.chunk_bytes - self.filling.len()));
            if self.filling.len() + piece.len() > self.filling.capacity() && self.filling.len() >= self.chunk_bytes / 16
            {
                // Allocate the whole chunk now. Letting the buffer double would copy more, and overshoot the chunk's
                // size.
                let mut whole = BytesMut::with_capacity(self.chunk_bytes);
                whole.extend_from_slice(&self.filling);
                self.filling = whole;
            }
            self.filling.extend_from_slice(&piece);
            if self.filling.len() == self.chunk_bytes {
                self.unsent.push_back(std::mem::take(&mut self.filling).freeze());
                self.send_and_wait(WINDOW_CHUNKS).await?;
            }
        }
        Ok(())
    }

    /// Returns once every byte is synced on a write quorum.
    pub async fn finish(mut self) -> Result<WrittenBlocks, Refusal> {
        let rest = self.first_piece.take().unwrap_or_else(|| std::mem::take(&mut self.filling).freeze());
        if !rest.is_empty() {
            self.unsent.push_back(rest);
        }
        self.send_and_wait(0).await?;
        self.end_block();
        Ok(self.written)
    }

    /// Sends what is unsent, and waits until at most `leave_in_flight` chunks are unacknowledged.
    async fn send_and_wait(&mut self, leave_in_flight: usize) -> Result<(), Refusal> {
        while !self.unsent.is_empty() || self.in_flight.len() > leave_in_flight {
            let fits = |open: &OpenBlock| open.sent + self.chunk_bytes as u64 <= MAX_BLOCK_BYTES;
            let has_room = self.open.as_ref().is_some_and(|open| fits(open) && !open.lease.is_retired());
            if has_room && !self.unsent.is_empty() && self.in_flight.len() < WINDOW_CHUNKS {
                self.send_next().await?;
            } else if self.in_flight.is_empty() {
                self.start_block().await?;
            } else {
                self.await_oldest().await?;
            }
        }
        Ok(())
    }

    async fn start_block(&mut self) -> Result<(), Refusal> {
        self.end_block();
        match self.shared.take_block_id(self.code).await {
            Ok((lease, local_id)) => {
                self.open = Some(OpenBlock { lease, local_id, sent: 0, acknowledged: 0, durable_so_far: None });
                Ok(())
            }
            Err(refusal) if refusal.reason() == Reason::TooFewDatanodes => self.note_failure(refusal).await,
            Err(refusal) => Err(refusal),
        }
    }

    fn end_block(&mut self) {
        if let Some(OpenBlock { lease, local_id, acknowledged: length @ 1.., .. }) = self.open.take() {
            let container = lease.grant.container;
            let chunk_size = cell_bytes(self.code, self.chunk_bytes) as u32;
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
        let (Some(open), Some(content)) = (&mut self.open, self.unsent.pop_front()) else { return Ok(()) };
        let code = self.code;
        let length = content.len() as u64;
        let encoded_bytes = cell_bytes(code, content.len()) * code.width();
        let budget = Arc::new(self.shared.write_budget.reserve(&self.user, encoded_bytes).await?);
        let offset = open.sent / code.data() as u64;
        let chunk = ChunkId { container: open.lease.grant.container, local_id: open.local_id.0, offset };
        open.sent += length;

        let (mark_durable, durable) = oneshot::channel();
        let earlier = open.durable_so_far.replace(durable);
        let (send_outcome, outcome) = oneshot::channel();
        self.in_flight.push_back(outcome);
        let shared = self.shared.clone();
        let lease = open.lease.clone();
        let write_chunk = async move {
            let (send_verdict, verdict) = oneshot::channel::<Result<(), Refusal>>();
            let cells = encode(code, content.clone());
            let budget_of_copies = budget.clone();
            let send = async {
                match cells {
                    Ok(cells) => shared.replicate(&lease, chunk, cells, budget_of_copies, send_verdict).await,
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
                    let _ = send_outcome.send(Err(FailedChunk { content, refusal: verdict.err() }));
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
                Err(FailedChunk { content, refusal }) => {
                    again.push_back(content);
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
    async fn note_failure(&mut self, refusal: Refusal) -> Result<(), Refusal> {
        let (since, attempts) = self.failing.get_or_insert((Instant::now(), 0));
        *attempts += 1;
        if *attempts >= MIN_ATTEMPTS {
            if since.elapsed() > RETRY_TIMEOUT {
                return Err(refusal);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }
}
