//! Finds the stored bytes of an object's parts, so that they can be moved without being decrypted.

use std::ops::Range;

use ozone_proto::{Content, EncryptedRun};

/// What one part needs of its object's blocks.
#[derive(Debug, PartialEq)]
pub struct StoredPart {
    pub range: Range<u64>,
    pub runs: Vec<EncryptedRun>,
}

/// Cuts the content into parts with these sizes of plaintext. Returns `None` if the sizes and the runs do not add up.
///
/// A part usually has whole runs. An object that was encrypted after its upload has runs that span parts, and the segment
/// in which two parts meet then belongs to both.
pub fn cut(content: &Content, sizes: impl IntoIterator<Item = u64>) -> Option<Vec<StoredPart>> {
    content.stored_size()?;
    let mut runs = content.runs.iter().cloned();
    let mut run = runs.next();
    // Where the next part's bytes start, in the plaintext and in the blocks.
    let mut plain_at = 0u64;
    let mut stored_at = 0;
    let mut parts = Vec::new();
    for size in sizes {
        let start = plain_at;
        plain_at = start.checked_add(size)?;
        if content.runs.is_empty() {
            parts.push(StoredPart { range: start..plain_at, runs: Vec::new() });
            continue;
        }
        let mut part = StoredPart { range: stored_at..stored_at, runs: Vec::new() };
        let mut left = size;
        while left > 0 {
            let whole = run.take()?;
            let taken = EncryptedRun { used_length: whole.used_length.min(left), ..whole.clone() };
            let segments = taken.stored_range()?;
            part.range.end = stored_at + (segments.end - segments.start);
            left -= taken.used_length;
            if taken.used_length == whole.used_length {
                stored_at = part.range.end;
                run = runs.next();
            } else {
                let used_offset = whole.used_offset + taken.used_length;
                let rest = EncryptedRun { used_offset, used_length: whole.used_length - taken.used_length, ..whole };
                stored_at += rest.stored_range()?.start - segments.start;
                run = Some(rest);
            }
            part.runs.push(taken);
        }
        parts.push(part);
    }
    (plain_at == content.size).then_some(parts)
}

#[cfg(test)]
mod tests {
    use ozone_proto::{SEGMENT_BYTES, SEGMENT_TAG_BYTES};

    use super::*;

    const PLAIN: u64 = SEGMENT_BYTES;
    const TAG: u64 = SEGMENT_TAG_BYTES;
    const STORED: u64 = PLAIN + TAG;

    fn run(length: u64, used: Range<u64>) -> EncryptedRun {
        EncryptedRun { length, used_offset: used.start, used_length: used.end - used.start, ..Default::default() }
    }

    fn parts(runs: &[EncryptedRun], sizes: &[u64]) -> Option<Vec<(Range<u64>, Vec<EncryptedRun>)>> {
        let size = if runs.is_empty() { 30 } else { runs.iter().map(|run| run.used_length).sum() };
        let parts = cut(&Content { size, runs: runs.to_vec(), ..Content::default() }, sizes.iter().copied())?;
        Some(parts.into_iter().map(|part| (part.range, part.runs)).collect())
    }

    #[test]
    fn each_part_gets_its_runs_and_the_segments_that_cover_them() {
        assert_eq!(parts(&[], &[10, 20]), Some(vec![(0..10, vec![]), (10..30, vec![])]));

        let [small, slice] = [run(10, 0..10), run(3 * PLAIN, PLAIN + 1..PLAIN + 6)];
        let end = 2 * (10 + TAG) + STORED;
        assert_eq!(
            parts(&[small.clone(), slice.clone(), small.clone()], &[10, 15, 0]),
            Some(vec![(0..10 + TAG, vec![small.clone()]), (10 + TAG..end, vec![slice, small]), (end..end, vec![])])
        );

        let length = 2 * PLAIN + 5;
        assert_eq!(
            parts(&[run(length, 0..length)], &[PLAIN, 7, PLAIN - 2]),
            Some(vec![
                (0..STORED, vec![run(length, 0..PLAIN)]),
                (STORED..2 * STORED, vec![run(length, PLAIN..PLAIN + 7)]),
                (STORED..2 * STORED + 5 + TAG, vec![run(length, PLAIN + 7..length)]),
            ])
        );
    }

    #[test]
    fn sizes_that_do_not_add_up_are_refused() {
        for runs in [&[][..], &[run(30, 0..30)]] {
            for sizes in [&[29][..], &[10, 21], &[1, u64::MAX]] {
                assert_eq!(parts(runs, sizes), None, "{sizes:?}");
            }
        }
    }
}
