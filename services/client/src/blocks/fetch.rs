//! Fetches one piece of an object, moving to another replica for a chunk that is missing or damaged.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ozone_core::ids::ContainerId;
use ozone_erasure::Share;
use ozone_proto::{ChunkData, ChunkId, ContainerLocation, DatanodeAddress, ReadChunkRequest, Reason, Refusal};
use tokio::time::Instant;

use super::pieces::Piece;
use super::{PATIENCE, RETRY_PAUSE, Shared};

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
                Reason::NoSuchContainer => Reason::DataLost.because(refusal),
                _ => refusal,
            })?;
            match self.fetch_at(&location, piece).await {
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

    async fn fetch_at(&self, location: &ContainerLocation, piece: &Piece) -> Result<Vec<Bytes>, Refusal> {
        if piece.code.is_coded() {
            // Boxed, so that reads of copies do not carry its state.
            return Box::pin(self.fetch_stripe(location, piece)).await;
        }
        let Some(part) = piece.parts().next() else { return Ok(Vec::new()) };
        let content = self.fetch_share(location, piece.chunk, part.share, part.fetch.clone()).await?;
        Ok(vec![content.data.slice(part.keep.start - part.fetch.start..part.keep.end - part.fetch.start)])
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
        let failed = self.failed_nodes.list();
        nodes.sort_by_key(|(_, node)| failed.contains(&node.id));

        let (mut causes, mut reason) = (Vec::new(), Reason::DataLost);
        for (_, node) in nodes {
            let refusal = match self.fetch_from(node, &location.read_token, chunk, share, &slices).await {
                Ok(content) => return Ok(content),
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
        Err(reason.because(if causes.is_empty() { "it has no replica".to_owned() } else { causes.join("; ") }))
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
        let content =
            link.read(token, ReadChunkRequest { chunk: Some(chunk), start, end, index: share.index() }).await?;
        if content.data.len() == slices.len() && share.matches(&content.data, &content.checksums) {
            return Ok(content);
        }
        tracing::warn!(node = node.name, ?chunk, "a chunk failed its checksum");
        link.report_damage(token, chunk);
        Err(Reason::ChecksumMismatch.because("the chunk failed its checksum"))
    }
}
