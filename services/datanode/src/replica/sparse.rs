//! Decides which frames of a data file are worth moving, so that the pages that they keep in use can be freed.

use std::ops::Range;

use super::holes::PAGE_BYTES;

/// A run of frames moves only if at least one in this many bytes of its pages is unused. So compaction writes at most
/// seven bytes to free one.
const MAX_BYTES_PER_GAINED_BYTE: u64 = 8;
/// A replica is left alone if less than this would be freed.
pub const MIN_GAIN_BYTES: u64 = 32 << 10;

/// The bytes of the data file that one live frame uses.
pub struct Extent {
    pub bytes: Range<u64>,
    pub is_movable: bool,
}

fn share_a_page(earlier: &Extent, later: &Extent) -> bool {
    later.bytes.start / PAGE_BYTES < earlier.bytes.end.div_ceil(PAGE_BYTES)
}

/// How many bytes of whole pages become free if the frames at these positions move away and their neighbours stay.
fn freed_bytes(extents: &[Extent], run: &Range<usize>) -> u64 {
    let mut first_page = extents[run.start].bytes.start / PAGE_BYTES;
    let mut end_page = extents[run.end - 1].bytes.end.div_ceil(PAGE_BYTES);
    if let Some(before) = extents[..run.start].last() {
        first_page = first_page.max(before.bytes.end.div_ceil(PAGE_BYTES));
    }
    if let Some(after) = extents.get(run.end) {
        end_page = end_page.min(after.bytes.start / PAGE_BYTES);
    }
    end_page.saturating_sub(first_page).saturating_mul(PAGE_BYTES)
}

/// Returns the positions of the frames to move. `extents` must be in the order of the file.
///
/// Frames that are linked by shared pages form a run, which moves as a whole or not at all.
pub fn frames_to_move(extents: &[Extent]) -> Vec<usize> {
    let mut chosen = Vec::new();
    let mut total_gain = 0u64;
    let mut positions = 0..0;
    for run in extents.chunk_by(|one, next| one.is_movable && next.is_movable && share_a_page(one, next)) {
        positions = positions.end..positions.end + run.len();
        let freed = freed_bytes(extents, &positions);
        let gain = run.iter().fold(freed, |left, it| left.saturating_sub(it.bytes.end.saturating_sub(it.bytes.start)));
        if run[0].is_movable && gain > 0 && gain >= freed / MAX_BYTES_PER_GAINED_BYTE {
            total_gain = total_gain.saturating_add(gain);
            chosen.extend(positions.clone());
        }
    }
    if total_gain >= MIN_GAIN_BYTES { chosen } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lays out 100 repeats of a pattern, with one letter for each frame: `m` is movable, `p` must stay in place, and
    /// `-` is deleted. Returns how many frames are to move.
    fn moved(pattern: &str, frame_bytes: u64) -> usize {
        let pattern = pattern.repeat(100);
        let live = (0..).zip(pattern.chars()).filter(|(_, kind)| *kind != '-');
        let extent = |(at, kind)| Extent { bytes: at * frame_bytes..(at + 1) * frame_bytes, is_movable: kind == 'm' };
        frames_to_move(&live.map(extent).collect::<Vec<_>>()).len()
    }

    #[test]
    fn frames_move_only_if_that_frees_enough() {
        for (pattern, frame_bytes, expected, why) in [
            ("m-", 4150, 100, "each frame keeps two pages in use"),
            ("m---------", 100, 100, "the pages are nine tenths unused"),
            ("m", 4150, 0, "nothing is deleted"),
            ("m-", 4096, 0, "the holes have freed everything"),
            ("m-", 100, 0, "the gain is below the minimum"),
            ("mmmmmmmmmmmmmmmmmmmm-", 4150, 0, "the runs are dense"),
            ("p-", 4150, 0, "the frames must stay"),
            ("pm-", 1000, 0, "frames that stay keep every page in use"),
        ] {
            assert_eq!(moved(pattern, frame_bytes), expected, "{why}");
        }
    }
}
