//! The CRC32C checksums that travel with a chunk from its writer to every reader.

use bytes::Bytes;
use ozone_proto::ChunkData;

/// Each checksum covers this many bytes, so a small read need not fetch a whole chunk.
pub const SLICE_BYTES: usize = 16 << 10;

/// The checksum of each slice of `data`.
pub fn of_slices(data: &[u8]) -> impl Iterator<Item = u32> {
    data.chunks(SLICE_BYTES).map(crc_fast::crc32_iscsi)
}

pub fn with_checksums(data: Bytes) -> ChunkData {
    ChunkData { checksums: of_slices(&data).collect(), data }
}

pub fn matches(data: &[u8], checksums: &[u32]) -> bool {
    of_slices(data).eq(checksums.iter().copied())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(with_checksums(Bytes::from_static(b"123456789")).checksums, [0xe306_9283]);
    }

    #[test]
    fn a_flipped_bit_or_a_lost_slice_is_noticed() {
        let chunk = with_checksums(vec![7; 2 * SLICE_BYTES + 1].into());
        assert!(matches(&chunk.data, &chunk.checksums));
        assert!(!matches(&chunk.data[..2 * SLICE_BYTES], &chunk.checksums));
        assert!(!matches(&chunk.data, &chunk.checksums[..2]));
        let mut flipped = chunk.data.to_vec();
        flipped[2 * SLICE_BYTES] ^= 1;
        assert!(!matches(&flipped, &chunk.checksums));
    }
}
