//! Works out which bytes of which chunks hold a range of an object.

use std::ops::Range;

use ozone_core::checksum::CHECKSUM_UNIT_BYTES;
use ozone_erasure::{ReplicaIndex, cell_bytes};
use ozone_proto::{Block, ChunkId, ErasureCode};

/// How much a reader fetches at a time when the read-ahead budget is exhausted. It is small because a slow client can
/// hold this memory for long.
pub const SMALL_FETCH_BYTES: usize = 4 * CHECKSUM_UNIT_BYTES;

/// The bytes that a reader wants from one chunk, or from one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub chunk: ChunkId,
    pub code: ErasureCode,
    /// The size of the chunk, or of the stripe's cell, that each datanode stores.
    cell_bytes: usize,
    /// The wanted bytes, as offsets into the data cells laid end to end.
    wanted: Range<usize>,
}

/// The bytes that a piece needs from one cell. A replicated chunk counts as a single cell.
#[derive(Clone, Debug)]
pub struct CellRead {
    pub replica_index: ReplicaIndex,
    /// The wanted bytes, as offsets into the cell.
    pub keep: Range<usize>,
    /// `keep`, widened to whole checksum units so that it can be verified.
    pub fetch: Range<usize>,
}

impl Piece {
    pub fn bytes(&self) -> usize {
        self.wanted.len()
    }

    /// Splits off and returns about `SMALL_FETCH_BYTES` from the front. Returns `None` if the piece is already that
    /// short.
    pub fn split_front(&mut self) -> Option<Self> {
        let cut = self.wanted.start / CHECKSUM_UNIT_BYTES * CHECKSUM_UNIT_BYTES + SMALL_FETCH_BYTES;
        (cut < self.wanted.end)
            .then(|| Self { wanted: std::mem::replace(&mut self.wanted.start, cut)..cut, ..self.clone() })
    }

    pub fn cell_reads(&self) -> impl Iterator<Item = CellRead> {
        ReplicaIndex::all(self.code).take(self.code.data()).filter_map(|replica_index| {
            let in_cell =
                |at: usize| at.saturating_sub(replica_index.position() * self.cell_bytes).min(self.cell_bytes);
            let from = in_cell(self.wanted.start);
            let to = in_cell(self.wanted.end);
            let fetch = from / CHECKSUM_UNIT_BYTES * CHECKSUM_UNIT_BYTES
                ..to.next_multiple_of(CHECKSUM_UNIT_BYTES).min(self.cell_bytes);
            (from < to).then_some(CellRead { replica_index, keep: from..to, fetch })
        })
    }
}

/// Cuts a range of the object that consists of `blocks` into one piece for each chunk or stripe. A block with a
/// slice contributes only that slice to the object, but its chunks are laid out by its whole length.
pub fn pieces(blocks: Vec<Block>, range: Range<u64>) -> impl Iterator<Item = Piece> + Send {
    let placed = blocks
        .into_iter()
        .scan(0, |end: &mut u64, block| Some((std::mem::replace(end, end.saturating_add(block.used_length())), block)));
    placed.flat_map(move |(block_start, block)| {
        let used = block.used_range();
        let in_block = |position: u64| {
            position.saturating_sub(block_start).saturating_add(used.start).min(used.end).min(block.length)
        };
        let from = in_block(range.start);
        let to = in_block(range.end);
        let code = block.code();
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
    use ozone_proto::BlockSlice;

    use super::*;

    #[test]
    fn a_range_of_sliced_blocks_reads_the_same_pieces_as_those_bytes_of_the_whole_block() {
        for code in ErasureCode::ALL {
            let whole = Block { length: 1_000_003, chunk_size: 65_536, code: code.into(), ..Block::default() };
            let sliced = |offset, length| Block { slice: Some(BlockSlice { offset, length }), ..whole };
            let object = vec![sliced(999_000, 1003), sliced(70_000, 500_000), whole];
            for (range, in_block) in [
                (0..1003, vec![(999_000, 1_000_003)]),
                (1000..1010, vec![(1_000_000, 1_000_003), (70_000, 70_007)]),
                (2003..501_008, vec![(71_000, 570_000), (0, 5)]),
            ] {
                let expected = in_block.into_iter().flat_map(|(from, to)| pieces(vec![whole], from..to));
                assert_eq!(Vec::from_iter(pieces(object.clone(), range)), Vec::from_iter(expected));
            }
        }
    }

    #[test]
    fn pieces_cover_exactly_the_range_and_fetch_only_the_checksum_units_around_it() {
        const CELL: u64 = 19 * CHECKSUM_UNIT_BYTES as u64;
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
                slice: None,
            };
            let size: u64 = lengths.iter().sum();
            let edges = [
                0,
                1,
                CHECKSUM_UNIT_BYTES as u64,
                CELL - 1,
                CELL,
                stripe + 1,
                starts[1] - 9,
                starts[2],
                size - 1,
                size,
            ];
            for (from, to) in edges.iter().flat_map(|from| edges.map(|to| (*from, to))).filter(|(from, to)| from <= to)
            {
                let mut next = from;
                let whole = pieces((0..).zip(lengths).map(block).collect(), from..to);
                for piece in whole.flat_map(|mut piece| [piece.split_front(), Some(piece)]).flatten() {
                    let number = piece.chunk.local_id as usize;
                    let in_block = piece.chunk.offset / CELL * stripe;
                    let cell = cell_bytes(code, (lengths[number] - in_block).min(stripe) as usize);
                    for CellRead { replica_index, keep, fetch } in piece.cell_reads() {
                        assert!(
                            fetch.start % CHECKSUM_UNIT_BYTES == 0
                                && (fetch.end % CHECKSUM_UNIT_BYTES == 0 || fetch.end == cell)
                        );
                        assert!(fetch.end <= cell && !keep.is_empty());
                        assert!(
                            keep.start - fetch.start < CHECKSUM_UNIT_BYTES
                                && fetch.end - keep.end < CHECKSUM_UNIT_BYTES
                        );
                        assert_eq!(
                            starts[number] + in_block + (replica_index.position() * cell + keep.start) as u64,
                            next
                        );
                        next += keep.len() as u64;
                    }
                }
                assert_eq!(next, to);
            }
        }
    }
}
