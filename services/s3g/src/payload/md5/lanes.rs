//! MD5's compression function (RFC 1321) for several streams at once, with one stream in each lane of a vector.
//!
//! Each step of MD5 needs the result of the one before, so one stream leaves most of a core idle. The vectors have 128
//! bits, which every x86-64 and arm64 processor supports. Two of them take turns, and so fill each other's waits.

use std::array::from_fn;

use wide::u32x4;

pub const BLOCK_BYTES: usize = 64;
pub const VECTOR_LANES: usize = 4;
pub const MAX_LANES: usize = 2 * VECTOR_LANES;

pub type Block = [u8; BLOCK_BYTES];

/// The constant of each step, which is 2³² times the absolute sine of the step's number.
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501, 0x698098d8,
    0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821, 0xf61e2562, 0xc040b340,
    0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8, 0x21e1cde6, 0xc33707d6, 0xf4d50d87,
    0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a, 0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c,
    0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70, 0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039,
    0xe6db99e5, 0x1fa27cf8, 0xc4ac5665, 0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92,
    0xffeff47d, 0x85845dd1, 0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb,
    0xeb86d391,
];
const ROTATIONS: [[u32; 4]; 4] = [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];

/// The state of one stream, and the blocks to add to it.
pub struct Lane<'a> {
    pub words: &'a mut [u32; 4],
    pub blocks: &'a [Block],
}

/// Adds each lane's blocks to its state. There may be up to `MAX_LANES` lanes, with the same number of blocks in each.
pub fn compress(lanes: &mut [Lane<'_>]) {
    match lanes {
        [] => {}
        [alone] => md5::block_api::compress(alone.words, alone.blocks),
        _ if lanes.len() <= VECTOR_LANES => compress_in_vectors::<1>(lanes),
        _ => compress_in_vectors::<2>(lanes),
    }
}

fn compress_in_vectors<const VECTORS: usize>(lanes: &mut [Lane<'_>]) {
    // A lane without a stream repeats the last one, and its result is dropped.
    let lane = |vector: usize, place: usize| &lanes[(vector * VECTOR_LANES + place).min(lanes.len() - 1)];
    let inputs: [[&[Block]; VECTOR_LANES]; VECTORS] = from_fn(|vector| from_fn(|place| lane(vector, place).blocks));
    let mut states: [[u32x4; 4]; VECTORS] =
        from_fn(|vector| u32x4::transpose(from_fn(|place| u32x4::from(*lane(vector, place).words))));
    let mut messages = [[u32x4::splat(0); 16]; VECTORS];
    // If the compiler knows the constants, it adds each one last, where the next step has to wait for it.
    let sines = std::hint::black_box(SINES.map(u32x4::splat));
    for number in 0..lanes[0].blocks.len() {
        for (message, input) in messages.iter_mut().zip(&inputs) {
            load(message, [&input[0][number], &input[1][number], &input[2][number], &input[3][number]]);
        }
        let mut mixed = states;
        macro_rules! steps {
            ($($index:literal)*) => {$(
                for (state, message) in mixed.iter_mut().zip(&messages) {
                    *state = step($index, *state, message, sines[$index]);
                }
            )*};
        }
        steps!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
        steps!(32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63);
        for (word, mixed) in states.as_flattened_mut().iter_mut().zip(mixed.as_flattened()) {
            *word += *mixed;
        }
    }
    for (lane, words) in lanes.iter_mut().zip(states.into_iter().flat_map(u32x4::transpose)) {
        *lane.words = words.to_array();
    }
}

/// Arranges four blocks so that each vector of `message` holds the same word of every block.
#[inline(always)]
fn load(message: &mut [u32x4; 16], [first, second, third, fourth]: [&Block; VECTOR_LANES]) {
    for (quarter, words) in message.as_chunks_mut().0.iter_mut().enumerate() {
        let row = |block: &Block| {
            let word = |index: usize| u32::from_le_bytes(block.as_chunks().0[4 * quarter + index]);
            u32x4::from([word(0), word(1), word(2), word(3)])
        };
        *words = u32x4::transpose([row(first), row(second), row(third), row(fourth)]);
    }
}

/// One of the 64 steps. `b` is the result of the step before, so each formula uses it as late as it can.
#[inline(always)]
fn step(index: usize, [a, b, c, d]: [u32x4; 4], message: &[u32x4; 16], sine: u32x4) -> [u32x4; 4] {
    let start = |word: usize| a + (sine + message[word % 16]);
    let sum = match index / 16 {
        0 => start(index) + (d ^ (b & (c ^ d))),
        1 => start(5 * index + 1) + (c & !d) + (b & d),
        2 => start(3 * index + 5) + (b ^ (c ^ d)),
        _ => start(7 * index) + (c ^ (b | !d)),
    };
    let bits = ROTATIONS[index / 16][index % 4];
    [d, b + ((sum << bits) | (sum >> (32 - bits))), b, c]
}
