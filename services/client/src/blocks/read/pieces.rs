//! Works out which slices of which chunks hold a range of an object.

use std::ops::Range;

use ozone_core::checksum::SLICE_BYTES;
use ozone_erasure::{Share, cell_bytes};
use ozone_proto::{Block, ChunkId, ErasureCode};

/// What a reader fetches at a time once the budget is spent, since a slow client holds it for long.
const THRIFTY_BYTES: usize = 8 * SLICE_BYTES;

/// What a reader wants of one chunk, or of one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub chunk: ChunkId,
    pub code: ErasureCode,
    /// Of the chunk on each datanode.
    cell_bytes: usize,
    /// Within the data of all its cells.
    wanted: Range<usize>,
}

/// What a piece needs of one cell.
#[derive(Clone, Debug)]
pub struct Part {
    pub share: Share,
    /// Within the cell.
    pub keep: Range<usize>,
    /// The whole checksum slices around that.
    pub fetch: Range<usize>,
}

impl Piece {
    pub fn bytes(&self) -> usize {
        self.wanted.len()
    }

    /// Takes the front off a long piece, and leaves the rest.
    pub fn split_front(&mut self) -> Option<Self> {
        let cut = self.wanted.start / SLICE_BYTES * SLICE_BYTES + THRIFTY_BYTES;
        (cut < self.wanted.end)
            .then(|| Self { wanted: std::mem::replace(&mut self.wanted.start, cut)..cut, ..self.clone() })
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        Share::all(self.code).take(self.code.data()).filter_map(|share| {
            let in_cell = |at: usize| at.saturating_sub(share.position() * self.cell_bytes).min(self.cell_bytes);
            let (from, to) = (in_cell(self.wanted.start), in_cell(self.wanted.end));
            let fetch = from / SLICE_BYTES * SLICE_BYTES..to.next_multiple_of(SLICE_BYTES).min(self.cell_bytes);
            (from < to).then_some(Part { share, keep: from..to, fetch })
        })
    }
}

pub fn pieces(blocks: Vec<Block>, range: Range<u64>) -> impl Iterator<Item = Piece> + Send {
    let placed =
        blocks.into_iter().scan(0, |end: &mut u64, block| Some((std::mem::replace(end, *end + block.length), block)));
    placed.flat_map(move |(block_start, block)| {
        let in_block = |position: u64| position.saturating_sub(block_start).min(block.length);
        let (from, to, code) = (in_block(range.start), in_block(range.end), block.code());
        let stripe_bytes = block.stripe_bytes();
        let starts = if from < to { from / stripe_bytes * stripe_bytes..to } else { 0..0 };
        starts.step_by(stripe_bytes as usize).map(move |start| {
            let in_stripe = |position: u64| position.saturating_sub(start).min(stripe_bytes) as usize;
            Piece {
                chunk: ChunkId {
                    container: block.container,
                    local_id: block.local_id,
                    offset: start / code.data() as u64,
                },
                code,
                cell_bytes: cell_bytes(code, in_stripe(block.length)),
                wanted: in_stripe(from)..in_stripe(to),
            }
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_cover_exactly_the_range_and_fetch_only_the_slices_around_it() {
        const CELL: u64 = 19 * SLICE_BYTES as u64;
        for code in ErasureCode::ALL {
            let stripe = CELL * code.data() as u64;
            let lengths = [2 * stripe + 50_005, 1, stripe];
            let starts = [0, lengths[0], lengths[0] + 1];
            let block = |(local_id, length)| Block {
                container: 1,
                local_id,
                length,
                chunk_size: CELL as u32,
                code: code.into(),
            };
            let size: u64 = lengths.iter().sum();
            let edges =
                [0, 1, SLICE_BYTES as u64, CELL - 1, CELL, stripe + 1, starts[1] - 9, starts[2], size - 1, size];
            for (from, to) in edges.iter().flat_map(|from| edges.map(|to| (*from, to))).filter(|(from, to)| from <= to)
            {
                let mut next = from;
                let whole = pieces((0..).zip(lengths).map(block).collect(), from..to);
                for piece in whole.flat_map(|mut piece| [piece.split_front(), Some(piece)]).flatten() {
                    let (number, in_block) = (piece.chunk.local_id as usize, piece.chunk.offset / CELL * stripe);
                    let cell = cell_bytes(code, (lengths[number] - in_block).min(stripe) as usize);
                    for Part { share, keep, fetch } in piece.parts() {
                        assert!(fetch.start % SLICE_BYTES == 0 && (fetch.end % SLICE_BYTES == 0 || fetch.end == cell));
                        assert!(fetch.end <= cell && !keep.is_empty());
                        assert!(keep.start - fetch.start < SLICE_BYTES && fetch.end - keep.end < SLICE_BYTES);
                        assert_eq!(starts[number] + in_block + (share.position() * cell + keep.start) as u64, next);
                        next += keep.len() as u64;
                    }
                }
                assert_eq!(next, to);
            }
        }
    }
}
