//! Feeds a parser mutations of valid inputs. The random generator has a fixed seed, so a failure is reproducible.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// Byte sequences that tend to trouble parsers of text and of protobuf.
const SPLICES: &[&[u8]] = &[
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\xff\xff\xff\xff\x0f",
    b"18446744073709551616",
    b"1e999",
    b"-",
    b"\0",
    b"\r\n",
    b"../",
    "\u{feff}".as_bytes(),
    "한".as_bytes(),
];
const MAX_CORPUS: usize = 256;
const MAX_INPUT_BYTES: usize = 64 << 10;

/// Makes one random change to `input`, which may copy in a piece of `other`.
fn mutate(random: &mut SmallRng, input: &mut Vec<u8>, other: &[u8]) {
    let mut random_range_in = |length: usize| {
        let start = random.random_range(0..=length);
        start..length.min(start + random.random_range(0..16))
    };
    let target = random_range_in(input.len());
    let source = random_range_in(other.len());
    let new = match (random.random_range(0..6), input.get_mut(target.start)) {
        (0, Some(byte)) => return *byte ^= 1 << random.random_range(0..8),
        (1, Some(byte)) => return *byte = random.random(),
        (2, _) => return input.truncate(target.start),
        (3, _) => &other[source],
        (4, _) => &[],
        _ => SPLICES.choose(random).copied().unwrap_or_default(),
    };
    let replaced = if random.random() { target } else { target.start..target.start };
    input.splice(replaced, new.iter().copied());
    input.truncate(MAX_INPUT_BYTES);
}

/// Calls `parse` on mutations of `samples`. `parse` returns whether it accepted the input, and accepted inputs are
/// mutated further. The number of runs is `cases` times the environment variable `OZONE_FUZZ_FACTOR`, which defaults to
/// 1.
///
/// # Panics
///
/// Panics if `parse` panics, rejects one of the samples, or accepts every mutation.
pub fn fuzz(cases: u64, samples: &[&[u8]], mut parse: impl FnMut(&[u8]) -> bool) {
    assert!(samples.iter().all(|sample| parse(sample)), "a sample is refused");
    let factor = std::env::var("OZONE_FUZZ_FACTOR").ok().and_then(|factor| factor.parse().ok()).unwrap_or(1);
    let mut corpus: Vec<_> = samples.iter().map(|sample| sample.to_vec()).collect();
    let mut random = SmallRng::seed_from_u64(1);
    let mut refused = 0u64;
    for case in 0..cases.saturating_mul(factor) {
        let [mut input, other] = [(); 2].map(|()| corpus.choose(&mut random).cloned().unwrap_or_default());
        (0..random.random_range(1..=3)).for_each(|_| mutate(&mut random, &mut input, &other));
        match catch_unwind(AssertUnwindSafe(|| parse(&input))) {
            Ok(false) => refused += 1,
            Ok(true) if corpus.len() < MAX_CORPUS => corpus.push(input),
            Ok(true) => corpus[random.random_range(samples.len()..MAX_CORPUS)] = input,
            Err(panic) => {
                eprintln!("case {case} had the input {}", hex::encode(input));
                resume_unwind(panic);
            }
        }
    }
    assert!(refused > 0, "no mutation was refused");
}
