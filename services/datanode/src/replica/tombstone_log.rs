//! The format of a replica's tombstone log, which holds the changes since its tree file was written.
//!
//! An entry is a 4-byte length, the CRC32C of that length, and a `TombstoneLogEntry` with its own CRC32C. The length
//! has a checksum so that a damaged one cannot make the entries after it look like a torn end.

use ozone_core::checksum::crc32c;
use ozone_core::disk::{decode_checked, encode_checked};
use ozone_proto::TombstoneLogEntry;

const PREFIX_BYTES: usize = 8;

/// Whether a log consists of whole entries, and if not, why.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogCondition {
    #[default]
    Whole,
    /// A crash interrupted the last append. Its delete was not confirmed, and none of its holes were punched.
    Torn,
    /// An entry that may have been confirmed cannot be read.
    Damaged,
}

/// What could be read of a log.
#[derive(Default)]
pub struct Log {
    /// The entries before the first one that cannot be read.
    pub entries: Vec<TombstoneLogEntry>,
    pub entries_after_damage: Vec<TombstoneLogEntry>,
    pub condition: LogCondition,
}

pub fn encode(entry: &TombstoneLogEntry) -> Vec<u8> {
    let body = encode_checked(entry);
    let length = (body.len() as u32).to_le_bytes();
    [&length[..], &crc32c(&length).to_le_bytes(), &body].concat()
}

/// The size of the entry that starts these bytes, if its prefix is intact.
fn entry_bytes(bytes: &[u8]) -> Option<usize> {
    let (length, rest) = bytes.split_first_chunk::<4>()?;
    let is_intact = crc32c(length).to_le_bytes() == *rest.first_chunk::<4>()?;
    is_intact.then(|| PREFIX_BYTES.saturating_add(u32::from_le_bytes(*length) as usize))
}

fn split_entry(bytes: &[u8]) -> Option<(TombstoneLogEntry, &[u8])> {
    let (entry, rest) = bytes.split_at_checked(entry_bytes(bytes)?)?;
    Some((decode_checked(&entry[PREFIX_BYTES..])?, rest))
}

/// Whether these last bytes of a log are what an interrupted append leaves: the start of an entry, or the zeros of a
/// file that grew before its content reached the disk.
fn is_torn(end: &[u8]) -> bool {
    end.len() < PREFIX_BYTES
        || entry_bytes(end).is_some_and(|bytes| bytes > end.len())
        || end.iter().all(|byte| *byte == 0)
}

pub fn decode(mut bytes: &[u8]) -> Log {
    let mut log = Log::default();
    while let Some((entry, rest)) = split_entry(bytes) {
        log.entries.push(entry);
        bytes = rest;
    }
    if bytes.is_empty() {
        return log;
    }
    if is_torn(bytes) {
        return Log { condition: LogCondition::Torn, ..log };
    }
    // An entry holds ids and hashes and nothing of an object's content, so a search cannot meet a forged one.
    while let [_, after_first @ ..] = bytes {
        bytes = match split_entry(bytes) {
            Some((entry, rest)) => {
                log.entries_after_damage.push(entry);
                rest
            }
            None => after_first,
        };
    }
    Log { condition: LogCondition::Damaged, ..log }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(tree_crc: u32) -> TombstoneLogEntry {
        TombstoneLogEntry { tree_crc, change: None }
    }

    fn three_entries() -> Vec<u8> {
        [1, 2, 3].map(|number| encode(&entry(number))).concat()
    }

    #[test]
    fn a_log_that_is_cut_anywhere_or_ends_in_zeros_is_torn_and_keeps_its_whole_entries() {
        let bytes = three_entries();
        let size = bytes.len() / 3;
        for length in 0..=bytes.len() {
            let log = decode(&bytes[..length]);
            let expected = if length % size == 0 { LogCondition::Whole } else { LogCondition::Torn };
            assert_eq!((log.condition, log.entries.len()), (expected, length / size), "at {length}");
        }
        let log = decode(&[&bytes[..], &[0; 100]].concat());
        assert_eq!((log.condition, log.entries.len()), (LogCondition::Torn, 3));
    }

    #[test]
    fn any_flipped_bit_is_damage_and_costs_only_its_own_entry() {
        let size = three_entries().len() / 3;
        for bit in 0..8 * 3 * size {
            let mut bytes = three_entries();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let damaged = (bit / 8 / size + 1) as u32;
            let log = decode(&bytes);
            assert_eq!(log.condition, LogCondition::Damaged, "bit {bit}");
            assert_eq!(log.entries, Vec::from_iter((1..damaged).map(entry)));
            assert_eq!(log.entries_after_damage, Vec::from_iter((damaged + 1..=3).map(entry)));
        }
    }
}
