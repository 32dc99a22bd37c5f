//! The geometry of encrypted bytes.

use std::fmt;
use std::ops::Range;

use crate::{Content, EncryptedRun};

/// The plaintext in one segment. With its tag, a segment is as long as a slice that has a checksum on a datanode.
pub const SEGMENT_BYTES: u64 = 16_368;
pub const SEGMENT_TAG_BYTES: u64 = 16;

impl EncryptedRun {
    /// The bytes of the run's whole ciphertext that its object stores: the segments that cover its used range. This is
    /// `None` if that range is empty, or does not lie within the run.
    pub fn stored_range(&self) -> Option<Range<u64>> {
        let used_end = self.used_offset.checked_add(self.used_length)?;
        if self.used_length == 0 || used_end > self.length {
            return None;
        }
        let start = (self.used_offset / SEGMENT_BYTES).checked_mul(SEGMENT_BYTES + SEGMENT_TAG_BYTES)?;
        let segments = used_end.div_ceil(SEGMENT_BYTES);
        let plaintext = segments.checked_mul(SEGMENT_BYTES)?.min(self.length);
        Some(start..plaintext.checked_add(segments * SEGMENT_TAG_BYTES)?)
    }
}

/// The key is left out, so that it cannot end up in a log.
impl fmt::Debug for EncryptedRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EncryptedRun")
            .field("length", &self.length)
            .field("used_offset", &self.used_offset)
            .field("used_length", &self.used_length)
            .finish_non_exhaustive()
    }
}

impl Content {
    /// How many bytes the blocks must hold. This is `None` if the runs do not add up to the content's size.
    pub fn stored_size(&self) -> Option<u64> {
        if self.runs.is_empty() {
            return Some(self.size);
        }
        let (plain, stored) = self.runs.iter().try_fold((0u64, 0u64), |(plain, stored), run| {
            let range = run.stored_range()?;
            Some((plain.checked_add(run.used_length)?, stored.checked_add(range.end - range.start)?))
        })?;
        (plain == self.size).then_some(stored)
    }
}
