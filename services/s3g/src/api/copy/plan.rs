//! The decisions of a part copy, as pure functions: whether it should share its source's blocks, and whether it has
//! to read them to learn its digests.

use std::ops::Range;

use ozone_core::limits::MIB;
use ozone_proto::{Block, ChecksumAlgorithm, Content, ErasureCode, ObjectChecksum, Part};

use crate::payload::checksums;

/// A copied part may have two partly used blocks (slices) for every this many bytes of its size. A slice keeps its
/// whole block on disk, so this bounds the disk space that a small part can pin.
const BYTES_PER_PAIR_OF_SLICES: u64 = 5 * MIB;

/// Whether a part should share `blocks`, in a bucket with this erasure code.
pub fn should_share_part(blocks: &[Block], code: ErasureCode) -> bool {
    let size = blocks.iter().map(Block::used_length).fold(0, u64::saturating_add);
    let slices = blocks.iter().filter(|block| block.slice.is_some()).count() as u64;
    blocks.iter().all(|block| block.code() == code) && slices <= 2 * (size / BYTES_PER_PAIR_OF_SLICES)
}

/// Chooses the checksum algorithm of a copied part whose upload has none: the source's if that is a CRC, or else the
/// default. With the source's CRC, parts that reuse a stored checksum and parts that compute one have the same
/// algorithm, so their checksums combine into a CRC of the whole object.
pub fn part_algorithm(source: &Content) -> ChecksumAlgorithm {
    let of_source = source.checksum.as_ref().map(ObjectChecksum::algorithm);
    of_source.filter(|algorithm| checksums::is_crc(*algorithm)).unwrap_or(checksums::DEFAULT)
}

/// Finds an ETag and a checksum that are already stored for exactly this range, so that it need not be read. The range
/// must be a whole object without parts, or exactly one part, and the checksum must be of this algorithm, if any.
pub fn stored_digests<'a>(
    object: &'a Content,
    parts: &'a [Part],
    range: &Range<u64>,
    algorithm: ChecksumAlgorithm,
) -> Option<&'a Content> {
    let whole = parts.is_empty().then_some(object);
    let mut start = 0u64;
    for record in whole.into_iter().chain(parts.iter().map_while(|part| part.content.as_ref())) {
        let end = start.saturating_add(record.size);
        if *range == (start..end) {
            let stored = record.checksum.as_ref().map_or(ChecksumAlgorithm::None, ObjectChecksum::algorithm);
            return (stored == algorithm).then_some(record);
        }
        start = end;
    }
    None
}

#[cfg(test)]
mod tests {
    use ChecksumAlgorithm::{Crc32, Crc64nvme, Sha256};
    use ozone_proto::BlockSlice;

    use super::*;

    fn whole(local_id: u64, length: u64) -> Block {
        Block { local_id, length, ..Block::default() }
    }

    fn sliced(local_id: u64, length: u64, used: Range<u64>) -> Block {
        Block {
            slice: Some(BlockSlice { offset: used.start, length: used.end - used.start }),
            ..whole(local_id, length)
        }
    }

    fn record(etag: &str, size: u64, algorithm: ChecksumAlgorithm) -> Content {
        let checksum = ObjectChecksum { algorithm: algorithm.into(), ..ObjectChecksum::default() };
        Content { size, etag: etag.to_owned(), checksum: Some(checksum), ..Content::default() }
    }

    #[test]
    fn a_range_takes_whole_blocks_as_they_are_and_slices_the_others_within_their_own_slices() {
        let blocks = [whole(1, 10), sliced(2, 100, 40..60), whole(1, 10)];
        for (range, expected) in [
            (0..40, blocks.to_vec()),
            (0..10, vec![whole(1, 10)]),
            (10..30, vec![sliced(2, 100, 40..60)]),
            (15..16, vec![sliced(2, 100, 45..46)]),
            (9..31, vec![sliced(1, 10, 9..10), sliced(2, 100, 40..60), sliced(1, 10, 0..1)]),
            (29..40, vec![sliced(2, 100, 59..60), whole(1, 10)]),
            (0..0, vec![]),
        ] {
            assert_eq!(Block::of_range(&blocks, &range), expected, "{range:?}");
        }
    }

    #[test]
    fn a_part_is_moved_if_it_is_small_for_its_slices_or_is_coded_differently() {
        for (blocks, code, expected) in [
            (vec![whole(1, 10)], ErasureCode::None, true),
            (vec![whole(1, 10)], ErasureCode::Rs32, false),
            (vec![sliced(1, 9 * MIB, 0..5 * MIB)], ErasureCode::None, true),
            (vec![sliced(1, 9 * MIB, 1..5 * MIB)], ErasureCode::None, false),
            (vec![whole(1, 5 * MIB), sliced(2, 9 * MIB, 0..1)], ErasureCode::None, true),
            (vec![sliced(1, 9, 0..1), sliced(2, 9 * MIB, 0..5 * MIB), sliced(3, 9, 0..1)], ErasureCode::None, false),
        ] {
            assert_eq!(should_share_part(&blocks, code), expected, "{blocks:?}");
        }
    }

    #[test]
    fn a_part_gets_the_crc_of_its_source_or_else_the_default() {
        for (of_source, expected) in [(Crc32, Crc32), (Sha256, Crc64nvme)] {
            assert_eq!(part_algorithm(&record("", 1, of_source)), expected);
        }
    }

    #[test]
    fn digests_are_known_only_for_a_whole_plain_object_or_exactly_one_part() {
        let object = record("object", 30, Crc32);
        let parts = [record("first", 20, Crc32), record("last", 10, Crc32)]
            .map(|content| Part { content: Some(content), ..Part::default() });
        for (parts, range, algorithm, expected) in [
            (&[][..], 0..30, Crc32, Some("object")),
            (&[], 0..30, Sha256, None),
            (&[], 0..29, Crc32, None),
            (&parts, 0..30, Crc32, None),
            (&parts, 0..20, Crc32, Some("first")),
            (&parts, 20..30, Crc32, Some("last")),
            (&parts, 20..30, Crc64nvme, None),
            (&parts, 10..30, Crc32, None),
        ] {
            let found = stored_digests(&object, parts, &range, algorithm);
            assert_eq!(found.map(|record| record.etag.as_str()), expected, "{range:?}");
        }
    }
}
