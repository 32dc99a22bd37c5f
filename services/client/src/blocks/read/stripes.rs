//! Fetches a piece of an erasure-coded stripe: from the cells that hold it, or by decoding around those that are lost,
//! damaged or slow.

use std::ops::Range;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ozone_erasure::{Share, decode};
use ozone_proto::{ChunkData, ContainerLocation, Reason, Refusal};
use tokio::time::{Instant, timeout};

use super::fetch::holders;
use super::hedging::Asked;
use super::pieces::{Part, Piece};
use crate::blocks::Shared;

/// Some slices of one index's cell.
type Cut = (Share, Range<usize>);

/// What has arrived of a stripe.
struct Gathered {
    parts: Vec<Part>,
    /// The slices that any of the parts needs. Decoding takes these of each source.
    window: Range<usize>,
    cells: Vec<(Cut, ChunkData)>,
}

impl Gathered {
    fn new(piece: &Piece) -> Self {
        let parts: Vec<_> = piece.parts().collect();
        let window = parts.iter().map(|part| part.fetch.clone());
        let window = window.reduce(|one, other| one.start.min(other.start)..one.end.max(other.end));
        Self { parts, window: window.unwrap_or_default(), cells: Vec::new() }
    }

    fn sources(&self) -> Vec<(Share, &ChunkData)> {
        let wide = self.cells.iter().filter(|((_, slices), _)| *slices == self.window);
        wide.map(|((share, _), content)| (*share, content)).collect()
    }

    fn cell_of(&self, share: Share) -> Option<&(Cut, ChunkData)> {
        self.cells.iter().find(|((held, _), _)| *held == share)
    }

    fn assemble(&self) -> Result<Vec<Bytes>, Refusal> {
        let bytes_of = |Part { share, keep, .. }: &Part| {
            let (start, data) = match self.cell_of(*share) {
                Some(((_, slices), content)) => (slices.start, content.data.clone()),
                None => (self.window.start, decode(*share, &self.sources())?.data),
            };
            Ok(data.slice(keep.start - start..keep.end - start))
        };
        self.parts.iter().map(bytes_of).collect()
    }
}

impl Shared {
    pub(super) async fn fetch_stripe(
        &self,
        location: &ContainerLocation,
        piece: &Piece,
    ) -> Result<Vec<Bytes>, Refusal> {
        let (mut gathered, code) = (Gathered::new(piece), piece.code);
        let is_shunned = self.shunned();
        let is_doubtful = |share| {
            !holders(location, share).any(|(place, node)| place < location.preferred as usize && !is_shunned(node))
        };
        let mut is_decoding = gathered.parts.iter().any(|part| is_doubtful(part.share));
        let exact = gathered.parts.iter().filter(|_| !is_decoding).map(|part| (part.share, part.fetch.clone()));
        // What is on its way, and not late yet.
        let mut awaited: Vec<Cut> = exact.collect();
        let mut spares: Vec<_> = Share::all(code).map(|share| (share, gathered.window.clone())).collect();
        spares.retain(|cut| !awaited.contains(cut));
        spares.sort_by_cached_key(|(share, _)| {
            (is_doubtful(*share), gathered.parts.iter().all(|part| part.share != *share))
        });

        let ask = |cut: Cut| async move { (self.fetch_share(location, piece.chunk, cut.0, cut.1.clone()).await, cut) };
        let mut calls: FuturesUnordered<_> = awaited.iter().cloned().map(ask).collect();
        let (mut causes, mut lost) = (Vec::new(), 0u32);
        let delay = self.hedging.delay(gathered.window.len());
        let mut last_asked_at = Instant::now();
        // What is late, and has been hedged.
        let mut overdue: Vec<(Cut, Asked)> = Vec::new();
        loop {
            let sources = gathered.sources().len();
            if sources >= code.data() || gathered.parts.iter().all(|part| gathered.cell_of(part.share).is_some()) {
                overdue.iter().for_each(|(_, asked)| self.hedging.note_outrun(*asked, Instant::now()));
                return gathered.assemble();
            }
            if is_decoding {
                let coming = awaited.iter().filter(|(_, slices)| *slices == gathered.window).count();
                for cut in spares.drain(..code.data().saturating_sub(sources + coming).min(spares.len())) {
                    awaited.push(cut.clone());
                    calls.push(ask(cut));
                    last_asked_at = Instant::now();
                }
            }
            match timeout(delay, calls.next()).await {
                Ok(Some((outcome, cut))) => {
                    awaited.retain(|other| *other != cut);
                    overdue.retain(|(other, _)| *other != cut);
                    match outcome {
                        Ok(content) => gathered.cells.push((cut, content)),
                        Err(refusal) => {
                            is_decoding = true;
                            spares.retain(|(share, _)| *share != cut.0);
                            lost |= u32::from(refusal.reason() == Reason::DataLost) << cut.0.position();
                            causes.push(format!("index {}: {refusal}", cut.0.index()));
                        }
                    }
                }
                Ok(None) => {
                    let is_lost = lost.count_ones() as usize > code.parity();
                    return Err(if is_lost { Reason::DataLost } else { Reason::Unavailable }.because(causes.join("; ")));
                }
                Err(_) if spares.is_empty() => {}
                Err(_) => {
                    let hedged = awaited.extract_if(.., |cut| {
                        let Some((_, node)) = holders(location, cut.0).next() else { return false };
                        let asked = Asked { node: node.id, at: last_asked_at };
                        let may_hedge = self.hedging.take_hedge(asked, Instant::now());
                        overdue.extend(may_hedge.then(|| (cut.clone(), asked)));
                        may_hedge
                    });
                    for (share, _) in hedged {
                        is_decoding = true;
                        spares.sort_by_key(|(spare, _)| *spare == share);
                    }
                }
            }
        }
    }
}
