//! Reads a range of an object chunk by chunk, moving to another replica for a chunk that is missing or damaged.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use ozone_core::checksum::{self, SLICE_BYTES};
use ozone_core::ids::ContainerId;
use ozone_proto::{Block, ChunkId, ContainerLocation, DatanodeAddress, ReadChunkRequest, Reason, Refusal};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::holds::Hold;
use super::{PATIENCE, RETRY_PAUSE, Shared};

const READ_AHEAD_CHUNKS: usize = 4;
/// What a reader fetches at a time once the budget is spent, since a slow client holds it for long.
const THRIFTY_BYTES: usize = 8 * SLICE_BYTES;

/// The part of one chunk that a reader wants.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Piece {
    chunk: ChunkId,
    /// Whole checksum slices, within the chunk.
    fetch: Range<usize>,
    /// Within what is fetched.
    keep: Range<usize>,
}

impl Piece {
    /// Takes the front off a long piece, and leaves the rest.
    fn split_front(&mut self) -> Option<Self> {
        (self.fetch.len() > THRIFTY_BYTES).then(|| {
            let (chunk, cut) = (self.chunk, self.fetch.start + THRIFTY_BYTES);
            let front = Self { chunk, fetch: self.fetch.start..cut, keep: self.keep.start..THRIFTY_BYTES };
            *self = Self { chunk, fetch: cut..self.fetch.end, keep: 0..self.keep.end - THRIFTY_BYTES };
            front
        })
    }
}

fn pieces(blocks: Vec<Block>, range: Range<u64>) -> impl Iterator<Item = Piece> + Send {
    let placed =
        blocks.into_iter().scan(0, |end: &mut u64, block| Some((std::mem::replace(end, *end + block.length), block)));
    placed.flat_map(move |(block_start, block)| {
        let in_block = |position: u64| position.saturating_sub(block_start).min(block.length);
        let (from, to, chunk_size) = (in_block(range.start), in_block(range.end), u64::from(block.chunk_size).max(1));
        let offsets = if from < to { from / chunk_size * chunk_size..to } else { 0..0 };
        offsets.step_by(chunk_size as usize).map(move |offset| {
            let in_chunk = |position: u64| position.saturating_sub(offset).min(chunk_size) as usize;
            let (from, to) = (in_chunk(from), in_chunk(to));
            let fetch = from / SLICE_BYTES * SLICE_BYTES..to.next_multiple_of(SLICE_BYTES).min(in_chunk(block.length));
            let chunk = ChunkId { container: block.container, local_id: block.local_id, offset };
            Piece { chunk, keep: from - fetch.start..to - fetch.start, fetch }
        })
    })
}

type Fetch = AbortOnDropHandle<Result<Bytes, Refusal>>;

struct Reader<I: Iterator> {
    shared: Arc<Shared>,
    pieces: Peekable<I>,
    ahead: VecDeque<(Fetch, OwnedSemaphorePermit)>,
    _hold: Hold,
}

pub(super) fn stream(
    shared: Arc<Shared>,
    generation: u64,
    blocks: Vec<Block>,
    range: Range<u64>,
) -> BoxStream<'static, Result<Bytes, Refusal>> {
    let hold = shared.holds.hold(generation);
    let reader = Reader { shared, pieces: pieces(blocks, range).peekable(), ahead: VecDeque::new(), _hold: hold };
    stream::try_unfold(reader, |mut reader| async { Ok(reader.next().await?.map(|bytes| (bytes, reader))) }).boxed()
}

impl<I: Iterator<Item = Piece>> Reader<I> {
    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        if let Some((fetch, _budget)) = self.ahead.pop_front() {
            self.read_ahead();
            return fetch.await.map_err(|stopped| Reason::Unavailable.because(stopped))?.map(Some);
        }
        let room = self.shared.read_ahead_budget.available_permits();
        let front = self.pieces.peek_mut().filter(|piece| piece.fetch.len() > room).and_then(Piece::split_front);
        let Some(piece) = front.or_else(|| self.pieces.next()) else { return Ok(None) };
        self.read_ahead();
        self.shared.fetch(&piece).await.map(Some)
    }

    /// Only as far as the budget allows: without it a read is slower, and still goes on.
    fn read_ahead(&mut self) {
        while self.ahead.len() < READ_AHEAD_CHUNKS
            && let Some(bytes) = self.pieces.peek().map(|piece| piece.fetch.len() as u32)
            && let Ok(budget) = self.shared.read_ahead_budget.clone().try_acquire_many_owned(bytes)
            && let Some(piece) = self.pieces.next()
        {
            let shared = self.shared.clone();
            self.ahead
                .push_back((AbortOnDropHandle::new(tokio::spawn(async move { shared.fetch(&piece).await })), budget));
        }
    }
}

impl Shared {
    async fn fetch(self: &Arc<Self>, piece: &Piece) -> Result<Bytes, Refusal> {
        let container = ContainerId(piece.chunk.container);
        if let Some(location) = self.known_location(container)
            && let Ok(bytes) = self.fetch_from_any(&location, piece).await
        {
            return Ok(bytes);
        }
        let deadline = Instant::now() + PATIENCE;
        loop {
            let location = self.locate(container).await.map_err(|refusal| match refusal.reason() {
                Reason::NoSuchContainer => Reason::DataLost.because(refusal),
                _ => refusal,
            })?;
            match self.fetch_from_any(&location, piece).await {
                Err(refusal) if refusal.is_transient() && Instant::now() < deadline => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                outcome => return outcome,
            }
        }
    }

    async fn fetch_from_any(&self, location: &ContainerLocation, piece: &Piece) -> Result<Bytes, Refusal> {
        let mut nodes: Vec<_> = location.nodes.iter().collect();
        let preferred = (location.preferred as usize).min(nodes.len());
        // A block is always read from the same replica, so each node caches a different part of the data.
        nodes[..preferred].rotate_left((piece.chunk.local_id as usize).checked_rem(preferred).unwrap_or(0));
        let failed = self.failed_nodes.list();
        nodes.sort_by_key(|node| failed.contains(&node.id));

        let (mut causes, mut reason) = (Vec::new(), Reason::DataLost);
        for node in nodes {
            let refusal = match self.fetch_from(node, &location.read_token, piece).await {
                Ok(bytes) => return Ok(bytes),
                Err(refusal) => refusal,
            };
            if refusal.is_transient() {
                self.failed_nodes.note(node.id);
            }
            if !matches!(refusal.reason(), Reason::NoSuchChunk | Reason::NoSuchContainer | Reason::ChecksumMismatch) {
                reason = Reason::Unavailable;
            }
            causes.push(format!("{}: {refusal}", node.name));
        }
        let ChunkId { container, local_id, offset } = piece.chunk;
        let causes = if causes.is_empty() { "it has no replica".to_owned() } else { causes.join("; ") };
        Err(reason.because(format!("cannot read block {local_id} at {offset} in container {container} ({causes})")))
    }

    async fn fetch_from(&self, node: &DatanodeAddress, token: &str, piece: &Piece) -> Result<Bytes, Refusal> {
        let link = self.links.to(&node.address)?;
        let request =
            ReadChunkRequest { chunk: Some(piece.chunk), start: piece.fetch.start as u32, end: piece.fetch.end as u32 };
        let content = link.read(token, request).await?;
        if content.data.len() == piece.fetch.len() && checksum::matches(&content.data, &content.checksums) {
            return Ok(content.data.slice(piece.keep.clone()));
        }
        tracing::warn!(node = node.name, chunk = ?piece.chunk, "a chunk failed its checksum");
        link.report_damage(token, piece.chunk);
        Err(Reason::ChecksumMismatch.because("the chunk failed its checksum"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_cover_exactly_the_range_in_whole_slices() {
        const CHUNK: u64 = 19 * SLICE_BYTES as u64;
        let lengths = [2 * CHUNK + 5, 1, CHUNK];
        let starts = [0, lengths[0], lengths[0] + 1];
        let blocks =
            (0..3).map(|n| Block { container: 1, local_id: n, length: lengths[n as usize], chunk_size: CHUNK as u32 });
        let size: u64 = lengths.iter().sum();
        let edges = [0, 1, SLICE_BYTES as u64, CHUNK - 1, CHUNK, CHUNK + 1, starts[1], starts[2], size - 1, size];
        for (from, to) in edges.iter().flat_map(|from| edges.map(|to| (*from, to))).filter(|(from, to)| from <= to) {
            let mut next = from;
            let whole = pieces(blocks.clone().collect(), from..to);
            let split = whole.flat_map(|mut piece| [piece.split_front(), Some(piece)]).flatten();
            for Piece { chunk, fetch, keep } in split {
                let chunk_length = (lengths[chunk.local_id as usize] - chunk.offset).min(CHUNK) as usize;
                assert!(fetch.start % SLICE_BYTES == 0 && (fetch.end % SLICE_BYTES == 0 || fetch.end == chunk_length));
                assert!(fetch.end <= chunk_length && keep.end <= fetch.len() && !keep.is_empty());
                assert_eq!(starts[chunk.local_id as usize] + chunk.offset + (fetch.start + keep.start) as u64, next);
                next += keep.len() as u64;
            }
            assert_eq!(next, to);
        }
    }
}
