//! Fetches one piece of an object: locates its container, reads from the datanodes, and retries while they fail.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use ozone_core::ids::ContainerId;
use ozone_proto::{ChunkId, ContainerLocation, Reason, Refusal};
use tokio::time::Instant;

use super::loss::find_candidates;
use super::pieces::{CellRead, Piece};
use crate::blocks::{RETRY_PAUSE, RETRY_TIMEOUT, Shared};

impl Shared {
    /// Returns the piece's bytes, in order. Nothing else refers to their buffers, so they can be decrypted in place.
    pub(super) async fn fetch(self: &Arc<Self>, piece: &Piece) -> Result<Vec<Bytes>, Refusal> {
        let container = ContainerId(piece.chunk.container);
        if let Some(location) = self.cached_location(container)
            && let Ok(bytes) = self.fetch_at(&location, piece).await
        {
            return Ok(bytes);
        }
        let deadline = Instant::now() + RETRY_TIMEOUT;
        loop {
            let location = self.locate(container).await.map_err(|refusal| match refusal.reason() {
                // An SCM that has lost its state gives this answer too. The data is readable again once SCM is
                // recovered, so the error must not be permanent.
                Reason::NoSuchContainer => Reason::Unavailable.because(refusal),
                _ => refusal,
            })?;
            let outcome = match self.fetch_at(&location, piece).await {
                // The future is boxed so that this rare path does not enlarge the future of every read.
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

    async fn fetch_at(&self, location: &ContainerLocation, piece: &Piece) -> Result<Vec<Bytes>, Refusal> {
        if piece.code.is_coded() {
            // The future is boxed so that it does not enlarge the future of a replicated read.
            return Box::pin(self.fetch_stripe(location, piece)).await;
        }
        let Some(cell_read) = piece.cell_reads().next() else { return Ok(Vec::new()) };
        let CellRead { replica_index, keep, fetch } = cell_read;
        let mut data = self.fetch_from_holders(location, piece.chunk, replica_index, fetch.clone()).await?.data;
        data.advance(keep.start - fetch.start);
        data.truncate(keep.len());
        Ok(vec![data])
    }

    /// Looks for the piece on datanodes that `location` does not list. `lacking` is the error from those that it lists.
    /// Fails with `DataLost` only if no other datanode could hold the piece.
    async fn fetch_unlisted(
        &self,
        location: &ContainerLocation,
        piece: &Piece,
        mut lacking: Refusal,
    ) -> Result<Vec<Bytes>, Refusal> {
        let scm = self.cluster.scm();
        let answers = tokio::try_join!(scm.container_info(ContainerId(piece.chunk.container)), scm.overview());
        // An SCM that awaits its recovery locates containers of which it has no record, and cannot describe them.
        let (info, overview) = answers.map_err(|refusal| {
            Reason::Unavailable.because(format!("{lacking}; SCM cannot say who else holds a replica: {refusal}"))
        })?;
        let candidates = find_candidates(&location.nodes, &info, &overview.datanodes);
        if !candidates.nodes.is_empty() {
            let mut wider = location.clone();
            wider.nodes.extend(candidates.nodes);
            match self.fetch_at(&wider, piece).await {
                Err(refusal) if refusal.reason() == Reason::DataLost => lacking = refusal,
                outcome => return outcome,
            }
        }
        Err(match candidates.unavailable_node {
            Some(name) => Reason::Unavailable
                .because(format!("{lacking}; {name} may hold a replica, but it is down or a volume of it has failed")),
            None => lacking,
        })
    }
}
