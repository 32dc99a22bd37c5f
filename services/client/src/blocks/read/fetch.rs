//! Fetches one piece of an object, moving to another replica for a chunk that is missing, damaged or late.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ozone_core::ids::ContainerId;
use ozone_erasure::Share;
use ozone_proto::{ChunkData, ChunkId, ContainerLocation, DatanodeAddress, ReadChunkRequest, Reason, Refusal};
use tokio::time::{Instant, timeout};

use super::hedging::Asked;
use super::pieces::Piece;
use crate::blocks::{PATIENCE, RETRY_PAUSE, Shared};

/// The nodes that may have this share, each with its place in the location.
pub fn holders(location: &ContainerLocation, share: Share) -> impl Iterator<Item = (usize, &DatanodeAddress)> {
    let may_have = move |place: usize| location.indexes.get(place).is_none_or(|index| *index == share.index());
    location.nodes.iter().enumerate().filter(move |(place, _)| may_have(*place))
}

impl Shared {
    /// The piece's bytes, in order.
    pub(super) async fn fetch(self: &Arc<Self>, piece: &Piece) -> Result<Vec<Bytes>, Refusal> {
        let container = ContainerId(piece.chunk.container);
        if let Some(location) = self.known_location(container)
            && let Ok(bytes) = self.fetch_at(&location, piece).await
        {
            return Ok(bytes);
        }
        let deadline = Instant::now() + PATIENCE;
        loop {
            let location = self.locate(container).await.map_err(|refusal| match refusal.reason() {
                // An SCM that has lost its records says this too, and the data is back once it is recovered.
                Reason::NoSuchContainer => Reason::Unavailable.because(refusal),
                _ => refusal,
            })?;
            let outcome = match self.fetch_at(&location, piece).await {
                // Boxed, so that every read does not carry its state.
                Err(lacking) if lacking.reason() == Reason::DataLost => {
                    Box::pin(self.fetch_unlisted(&location, piece, lacking)).await
                }
                outcome => outcome,
            };
            match outcome {
                Ok(bytes) => return Ok(bytes),
                Err(refusal) if refusal.is_transient() && Instant::now() < deadline => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                Err(causes) => {
                    let ChunkId { container, local_id, offset } = piece.chunk;
                    let message =
                        format!("cannot read block {local_id} at {offset} in container {container} ({causes})");
                    return Err(causes.reason().because(message));
                }
            }
        }
    }

    pub(super) async fn fetch_at(&self, location: &ContainerLocation, piece: &Piece) -> Result<Vec<Bytes>, Refusal> {
        if piece.code.is_coded() {
            // Boxed, so that reads of copies do not carry its state.
            return Box::pin(self.fetch_stripe(location, piece)).await;
        }
        let Some(part) = piece.parts().next() else { return Ok(Vec::new()) };
        let content = self.fetch_share(location, piece.chunk, part.share, part.fetch.clone()).await?;
        Ok(vec![content.data.slice(part.keep.start - part.fetch.start..part.keep.end - part.fetch.start)])
    }

    /// Says which datanodes to ask last: those that failed or were slow a moment ago, and those that lag in writes.
    pub(super) fn shunned(&self) -> impl Fn(&DatanodeAddress) -> bool {
        let now = Instant::now();
        let listed = [self.failed_nodes.list(), self.hedging.demoted(now)].concat();
        move |node| listed.contains(&node.id) || self.laggards.includes(node.id, now)
    }

    /// Fails with `DataLost` if every holder has said that it lacks these slices, and else with `Unavailable`.
    pub(super) async fn fetch_share(
        &self,
        location: &ContainerLocation,
        chunk: ChunkId,
        share: Share,
        slices: Range<usize>,
    ) -> Result<ChunkData, Refusal> {
        let mut nodes: Vec<_> = holders(location, share).collect();
        let preferred = nodes.partition_point(|(place, _)| *place < location.preferred as usize);
        // A block is always read from the same replica, so each node caches a different part of the data.
        nodes[..preferred].rotate_left((chunk.local_id as usize).checked_rem(preferred).unwrap_or(0));
        let is_shunned = self.shunned();
        nodes.sort_by_cached_key(|(_, node)| is_shunned(node));

        let slices = &slices;
        let ask = |node| async move { (node, self.fetch_from(node, &location.read_token, chunk, share, slices).await) };
        let delay = self.hedging.delay(slices.len());
        let mut unasked = nodes.into_iter().peekable();
        let mut calls = FuturesUnordered::new();
        let mut awaited: Vec<Asked> = Vec::new();
        let mut asks_another = true;
        let (mut causes, mut reason) = (Vec::new(), Reason::DataLost);
        loop {
            if let Some((_, node)) = unasked.next_if(|_| asks_another) {
                awaited.push(Asked { node: node.id, at: Instant::now() });
                calls.push(ask(node));
            }
            let (node, refusal) = match timeout(delay, calls.next()).await {
                Ok(Some((node, Ok(content)))) => {
                    let outrun = awaited.iter().take_while(|asked| asked.node != node.id);
                    outrun.for_each(|asked| self.hedging.note_outrun(*asked, Instant::now()));
                    return Ok(content);
                }
                Ok(Some((node, Err(refusal)))) => (node, refusal),
                Ok(None) => break,
                Err(_) => {
                    let overdue = awaited.last().filter(|_| unasked.peek().is_some());
                    asks_another = overdue.is_some_and(|overdue| self.hedging.take_hedge(*overdue, Instant::now()));
                    continue;
                }
            };
            asks_another = true;
            awaited.retain(|asked| asked.node != node.id);
            if refusal.is_transient() {
                self.failed_nodes.note(node.id);
            }
            if !matches!(refusal.reason(), Reason::NoSuchChunk | Reason::NoSuchContainer | Reason::ChecksumMismatch) {
                reason = Reason::Unavailable;
            }
            causes.push(format!("{}: {refusal}", node.name));
        }
        Err(reason.because(if causes.is_empty() { "SCM knows of no replica".to_owned() } else { causes.join("; ") }))
    }

    async fn fetch_from(
        &self,
        node: &DatanodeAddress,
        token: &str,
        chunk: ChunkId,
        share: Share,
        slices: &Range<usize>,
    ) -> Result<ChunkData, Refusal> {
        let (link, start, end) = (self.links.to(&node.address)?, slices.start as u32, slices.end as u32);
        let asked = Asked { node: node.id, at: Instant::now() };
        self.chunk_reads.inc();
        let content =
            link.read(token, ReadChunkRequest { chunk: Some(chunk), start, end, index: share.index() }).await?;
        self.hedging.note_answer(asked, slices.len(), Instant::now());
        if content.data.len() == slices.len() && share.matches(&content.data, &content.checksums) {
            return Ok(content);
        }
        tracing::warn!(node = node.name, ?chunk, "a chunk failed its checksum");
        link.report_damage(token, chunk);
        Err(Reason::ChecksumMismatch.because("the chunk failed its checksum"))
    }
}
