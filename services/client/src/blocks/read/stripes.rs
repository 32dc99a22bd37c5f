//! Fetches a piece of an erasure-coded stripe: from the cells that hold it, or by decoding around those that are lost,
//! damaged or slow.

use std::ops::Range;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ozone_core::ids::NodeId;
use ozone_erasure::{ReplicaIndex, decode};
use ozone_proto::{ChunkData, ContainerLocation, Reason, Refusal};
use tokio::time::{Instant, timeout};

use super::hedging::SentRead;
use super::pieces::{CellRead, Piece};
use super::replicas::holders;
use crate::blocks::Shared;

/// The replica index of one cell, and a byte range of whole checksum units within that cell.
type CellRange = (ReplicaIndex, Range<usize>);

/// The cells of a stripe that have been fetched so far.
struct PartialStripe {
    cell_reads: Vec<CellRead>,
    /// The range that covers the `fetch` ranges of all `cell_reads`. Decoding needs this range from every source cell.
    window: Range<usize>,
    cells: Vec<(CellRange, ChunkData)>,
}

impl PartialStripe {
    fn new(piece: &Piece) -> Self {
        let cell_reads: Vec<_> = piece.cell_reads().collect();
        let window = cell_reads.iter().map(|cell_read| cell_read.fetch.clone());
        let window = window.reduce(|one, other| one.start.min(other.start)..one.end.max(other.end));
        Self { cell_reads, window: window.unwrap_or_default(), cells: Vec::new() }
    }

    /// The fetched cells that cover the whole window, and so can be used for decoding.
    fn sources(&self) -> Vec<(ReplicaIndex, &ChunkData)> {
        let wide = self.cells.iter().filter(|((_, byte_range), _)| *byte_range == self.window);
        wide.map(|((replica_index, _), content)| (*replica_index, content)).collect()
    }

    fn cell_of(&self, replica_index: ReplicaIndex) -> Option<&(CellRange, ChunkData)> {
        self.cells.iter().find(|((held, _), _)| *held == replica_index)
    }

    fn assemble(&self) -> Result<Vec<Bytes>, Refusal> {
        let bytes_of = |CellRead { replica_index, keep, .. }: &CellRead| {
            let (start, data) = match self.cell_of(*replica_index) {
                Some(((_, byte_range), content)) => (byte_range.start, content.data.clone()),
                None => (self.window.start, decode(*replica_index, &self.sources())?.data),
            };
            Ok(data.slice(keep.start - start..keep.end - start))
        };
        self.cell_reads.iter().map(bytes_of).collect()
    }
}

impl Shared {
    pub(super) async fn fetch_stripe(
        &self,
        location: &ContainerLocation,
        piece: &Piece,
    ) -> Result<Vec<Bytes>, Refusal> {
        let mut stripe = PartialStripe::new(piece);
        let code = piece.code;
        let is_deprioritized = self.deprioritized();
        let is_doubtful = |replica_index| {
            !holders(location, replica_index)
                .any(|(position, node)| position < location.preferred as usize && !is_deprioritized(node))
        };
        let mut is_decoding = stripe.cell_reads.iter().any(|cell_read| is_doubtful(cell_read.replica_index));
        let exact = stripe
            .cell_reads
            .iter()
            .filter(|_| !is_decoding)
            .map(|cell_read| (cell_read.replica_index, cell_read.fetch.clone()));
        // The reads that are in flight and not yet overdue.
        let mut awaited: Vec<CellRange> = exact.collect();
        let mut spares: Vec<_> =
            ReplicaIndex::all(code).map(|replica_index| (replica_index, stripe.window.clone())).collect();
        spares.retain(|cell_range| !awaited.contains(cell_range));
        spares.sort_by_cached_key(|(replica_index, _)| {
            (
                is_doubtful(*replica_index),
                stripe.cell_reads.iter().all(|cell_read| cell_read.replica_index != *replica_index),
            )
        });

        let ask = |cell_range: CellRange| async move {
            (self.fetch_from_holders(location, piece.chunk, cell_range.0, cell_range.1.clone()).await, cell_range)
        };
        let mut calls: FuturesUnordered<_> = awaited.iter().cloned().map(ask).collect();
        let mut causes = Vec::new();
        let mut lost = 0u32;
        let delay = self.hedging.delay(stripe.window.len());
        let mut last_asked_at = Instant::now();
        // The reads that are overdue and have been hedged.
        let mut overdue: Vec<(CellRange, SentRead)> = Vec::new();
        loop {
            let sources = stripe.sources().len();
            if sources >= code.data()
                || stripe.cell_reads.iter().all(|cell_read| stripe.cell_of(cell_read.replica_index).is_some())
            {
                overdue.iter().for_each(|(_, asked)| self.hedging.note_hedge_won(*asked, Instant::now()));
                return stripe.assemble();
            }
            if is_decoding {
                let coming = awaited.iter().filter(|(_, byte_range)| *byte_range == stripe.window).count();
                for cell_range in spares.drain(..code.data().saturating_sub(sources + coming).min(spares.len())) {
                    awaited.push(cell_range.clone());
                    calls.push(ask(cell_range));
                    last_asked_at = Instant::now();
                }
            }
            match timeout(delay, calls.next()).await {
                Ok(Some((outcome, cell_range))) => {
                    awaited.retain(|other| *other != cell_range);
                    overdue.retain(|(other, _)| *other != cell_range);
                    match outcome {
                        Ok(content) => stripe.cells.push((cell_range, content)),
                        Err(refusal) => {
                            is_decoding = true;
                            spares.retain(|(replica_index, _)| *replica_index != cell_range.0);
                            lost |= u32::from(refusal.reason() == Reason::DataLost) << cell_range.0.position();
                            causes.push(format!("index {}: {refusal}", cell_range.0.index()));
                        }
                    }
                }
                Ok(None) => {
                    let is_lost = lost.count_ones() as usize > code.parity();
                    return Err(if is_lost { Reason::DataLost } else { Reason::Unavailable }.because(causes.join("; ")));
                }
                Err(_) if spares.is_empty() => {}
                Err(_) => {
                    let hedged = awaited.extract_if(.., |cell_range| {
                        let Some((_, node)) = holders(location, cell_range.0).next() else { return false };
                        let asked = SentRead { node: NodeId(node.id), at: last_asked_at };
                        let may_hedge = self.hedging.take_hedge(asked, Instant::now());
                        overdue.extend(may_hedge.then(|| (cell_range.clone(), asked)));
                        may_hedge
                    });
                    for (replica_index, _) in hedged {
                        is_decoding = true;
                        spares.sort_by_key(|(spare, _)| *spare == replica_index);
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ozone_erasure::{STRIPE_BYTES, cell_bytes, encode};
    use ozone_proto::{Block, ErasureCode};

    use super::super::pieces::pieces;
    use super::*;

    #[test]
    fn fetched_cells_are_passed_on_in_their_own_buffers_so_that_they_can_be_decrypted_in_place() {
        let code = ErasureCode::Rs63;
        let data: Bytes = (0..STRIPE_BYTES).map(|at| (at % 251) as u8).collect();
        let chunk_size = cell_bytes(code, STRIPE_BYTES) as u32;
        let block = Block { length: STRIPE_BYTES as u64, chunk_size, code: code.into(), ..Block::default() };
        let mut stripe = PartialStripe::new(&pieces(vec![block], 5..block.length).next().unwrap());
        let mut ends = Vec::new();
        for (replica_index, cell) in ReplicaIndex::all(code).zip(encode(code, data.clone()).unwrap()).take(code.data())
        {
            let received = Bytes::copy_from_slice(&cell.data);
            ends.push(received.as_ptr_range().end);
            stripe.cells.push(((replica_index, stripe.window.clone()), ChunkData { data: received, ..cell }));
        }
        let assembled = stripe.assemble().unwrap();
        drop(stripe);
        assert!(assembled.concat() == data[5..]);
        assert!(assembled.iter().all(Bytes::is_unique));
        assert_eq!(Vec::from_iter(assembled.iter().map(|bytes| bytes.as_ptr_range().end)), ends);
    }
}
