//! The MD5 of a stream so far. It takes bytes in pieces of any length, alone or together with other streams.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use super::lanes::{self, BLOCK_BYTES, Block, Lane};

pub struct State {
    words: [u32; 4],
    length: u64,
    /// The bytes after the last whole block.
    partial: Block,
}

impl Default for State {
    fn default() -> Self {
        Self { words: [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476], length: 0, partial: [0; BLOCK_BYTES] }
    }
}

impl State {
    pub fn length(&self) -> u64 {
        self.length
    }

    fn partial_bytes(&self) -> usize {
        (self.length % BLOCK_BYTES as u64) as usize
    }

    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = &bytes[self.fill_partial_block(bytes)..];
            let (blocks, rest) = bytes.as_chunks();
            md5::block_api::compress(&mut self.words, blocks);
            self.length += (bytes.len() - rest.len()) as u64;
            bytes = rest;
        }
    }

    /// Takes the first of `bytes` unless they make a whole block by themselves. Returns how many it took.
    fn fill_partial_block(&mut self, bytes: &[u8]) -> usize {
        let start = self.partial_bytes();
        if start == 0 && bytes.len() >= BLOCK_BYTES {
            return 0;
        }
        let taken = bytes.len().min(BLOCK_BYTES - start);
        self.partial[start..start + taken].copy_from_slice(&bytes[..taken]);
        self.length += taken as u64;
        if start + taken == BLOCK_BYTES {
            md5::block_api::compress(&mut self.words, &[self.partial]);
        }
        taken
    }

    pub fn finish(mut self) -> [u8; 16] {
        let bits = self.length.wrapping_mul(8).to_le_bytes();
        self.update(&[0x80]);
        let zeros = (2 * BLOCK_BYTES - bits.len() - self.partial_bytes()) % BLOCK_BYTES;
        self.update(&[0; BLOCK_BYTES][..zeros]);
        self.update(&bits);
        std::array::from_fn(|at| self.words[at / 4].to_le_bytes()[at % 4])
    }
}

/// A stream's state, with the pieces that a worker is to add to it.
pub struct Work {
    pub stream: u64,
    pub state: State,
    pub pieces: VecDeque<Bytes>,
}

impl Work {
    /// Hashes up to the next whole block that lies within one piece. Returns how many such blocks follow in a row, or
    /// `None` if the pieces are used up.
    fn reach_whole_blocks(&mut self) -> Option<usize> {
        loop {
            let piece = self.pieces.front_mut()?;
            match self.state.fill_partial_block(piece) {
                0 if piece.is_empty() => drop(self.pieces.pop_front()),
                0 => return Some(piece.len() / BLOCK_BYTES),
                taken => piece.advance(taken),
            }
        }
    }
}

/// How much was hashed in lanes. `bytes` divided by `pass_bytes` is the mean number of lanes in use.
#[derive(Debug, Default, PartialEq)]
pub struct Effort {
    pub bytes: u64,
    /// This counts the bytes of only one lane of each pass.
    pub pass_bytes: u64,
}

/// Hashes all the pieces of up to `MAX_LANES` streams.
pub fn hash_together(round: &mut [Work]) -> Effort {
    let mut effort = Effort::default();
    while let Some(blocks) = round.iter_mut().filter_map(Work::reach_whole_blocks).min() {
        let bytes = blocks * BLOCK_BYTES;
        let lanes = round.iter_mut().filter_map(|Work { state, pieces, .. }| {
            Some(Lane { words: &mut state.words, blocks: pieces.front()?[..bytes].as_chunks().0 })
        });
        lanes::compress(&mut lanes.collect::<Vec<_>>());
        effort.pass_bytes += bytes as u64;
        for Work { state, pieces, .. } in round.iter_mut() {
            if let Some(piece) = pieces.front_mut() {
                piece.advance(bytes);
                state.length += bytes as u64;
                effort.bytes += bytes as u64;
            }
        }
    }
    effort
}
