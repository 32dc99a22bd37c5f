//! Punches the holes of a data file, and finds them.

use std::fs::File;
use std::io;
use std::ops::Range;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

pub const PAGE_BYTES: u64 = 4096;

/// Frees the pages that lie wholly within these bytes. Returns `false` if the filesystem cannot punch holes.
pub fn punch(file: &File, bytes: Range<u64>) -> io::Result<bool> {
    let pages = bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES;
    if pages.is_empty() {
        return Ok(true);
    }
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    match fallocate(file, mode, pages.start * PAGE_BYTES, (pages.end - pages.start) * PAGE_BYTES) {
        Err(Errno::OPNOTSUPP) => Ok(false),
        punched => Ok(punched.map(|()| true)?),
    }
}

/// Whether any page that lies wholly within these bytes holds data.
fn has_page_to_free(file: &File, bytes: &Range<u64>) -> io::Result<bool> {
    let pages = bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES;
    if pages.is_empty() {
        return Ok(false);
    }
    match seek(file, SeekFrom::Data(pages.start * PAGE_BYTES)) {
        Err(Errno::NXIO) => Ok(false),
        data => Ok(data? / PAGE_BYTES < pages.end),
    }
}

/// Frees the pages before `indexed_end` that no live frame uses. Working from the gaps also frees a page that was
/// shared by two neighbours that were deleted at different times.
pub fn punch_gaps(file: &File, mut in_use: Vec<Range<u64>>, indexed_end: u64) -> io::Result<()> {
    in_use.sort_unstable_by_key(|extent| extent.start);
    // Frames past `indexed_end` may be waiting for recovery.
    in_use.push(indexed_end..u64::MAX);
    let mut free_from = 0;
    for extent in in_use {
        let gap = free_from..extent.start.min(indexed_end);
        // Punching a hole again would free nothing, and would still write to the filesystem's journal.
        if has_page_to_free(file, &gap)? && !punch(file, gap)? {
            // On such a filesystem the space returns when the whole container is deleted.
            return Ok(());
        }
        free_from = free_from.max(extent.end);
    }
    Ok(())
}

/// Tells which ranges of a data file are allocated on the disk.
pub struct Allocation {
    pub file: File,
    /// The last range that was found to have no hole. It is cached because most chunks lie in the same one.
    allocated: Range<u64>,
}

impl Allocation {
    pub fn of(file: File) -> Self {
        Self { file, allocated: 0..0 }
    }

    pub fn covers(&mut self, wanted: Range<u64>) -> io::Result<bool> {
        if wanted.start < self.allocated.start || wanted.end > self.allocated.end {
            // This finds where the data at `wanted.start` ends. SEEK_HOLE gives the file's end if no hole follows.
            self.allocated = match seek(&self.file, SeekFrom::Hole(wanted.start)) {
                Err(Errno::NXIO) => 0..0,
                hole => wanted.start..hole?,
            };
        }
        Ok(wanted.end <= self.allocated.end)
    }
}
