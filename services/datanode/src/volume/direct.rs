//! Writes large appends past the page cache. Filling that cache costs more processor time than the rest of a write.
//!
//! The file gets the same bytes either way, and still needs its fsync. Only whole disk blocks can be written directly,
//! so the partial blocks at both ends of an append go through the cache.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use ozone_core::telemetry::Counter;
use parking_lot::Mutex;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;

/// The alignment of a direct write's offset, length and memory. Disks with smaller blocks accept it too.
const BLOCK_BYTES: usize = 4096;
/// A smaller append is as cheap through the cache, because a direct one takes three writes.
const MIN_DIRECT_BYTES: usize = 128 << 10;
/// The most bytes in one direct write.
const BUFFER_BYTES: usize = 2 << 20;
const MAX_SPARE_BUFFERS: usize = 4;

/// Writes the data files of one volume.
#[derive(Default)]
pub struct DirectIo {
    /// Counts the bytes that went past the cache. Direct I/O is off until this is set.
    direct_bytes: OnceLock<Counter>,
    /// Buffers are used again, because a new one costs a page fault for every block.
    spare_buffers: Mutex<Vec<Vec<u8>>>,
}

/// The bytes that are still to be written, and their place in the file.
struct Unwritten<'a, 'b> {
    slices: &'a mut [IoSlice<'b>],
    at: u64,
}

impl Unwritten<'_, '_> {
    /// Replaces the contents of `buffer` with padding and the next `length` bytes. Returns those bytes, which are
    /// aligned if the buffer's capacity was enough.
    fn copy_aligned<'c>(&self, length: usize, buffer: &'c mut Vec<u8>) -> &'c [u8] {
        let padding = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        buffer.clear();
        buffer.resize(padding, 0);
        for slice in self.slices.iter() {
            let missing = padding + length - buffer.len();
            buffer.extend_from_slice(&slice[..slice.len().min(missing)]);
        }
        &buffer[padding..]
    }

    fn advance(&mut self, bytes: usize) {
        IoSlice::advance_slices(&mut self.slices, bytes);
        self.at += bytes as u64;
    }

    fn write_through_cache(&mut self, file: &File) -> io::Result<()> {
        while !self.slices.is_empty() {
            match rustix::io::pwritev(file, self.slices, self.at) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => self.advance(written),
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Writes up to `length` bytes to a file in direct mode. It stops early if the filesystem refuses the alignment, as
    /// it may after a short write. The write through the cache then does the rest, or meets the real error.
    fn write_directly(&mut self, file: &File, length: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let end = self.at + length as u64;
        while self.at < end {
            let blocks = self.copy_aligned(BUFFER_BYTES.min((end - self.at) as usize), buffer);
            match rustix::io::pwrite(file, blocks, self.at) {
                Ok(0) | Err(Errno::INVAL) => break,
                Ok(written) => self.advance(written),
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

impl DirectIo {
    pub fn enable(&self, direct_bytes: &Counter) {
        self.direct_bytes.get_or_init(|| direct_bytes.clone());
    }

    /// Writes all of `slices` at the offset `at`, in order. This changes the mode of `file` while it runs, so no other
    /// thread may use that handle.
    pub fn write_all_at(&self, file: &File, slices: &mut [IoSlice<'_>], at: u64) -> io::Result<()> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        let mut unwritten = Unwritten { slices, at };
        if length >= MIN_DIRECT_BYTES
            && let Some(direct_bytes) = self.direct_bytes.get()
        {
            let spare = self.spare_buffers.lock().pop();
            let mut buffer = spare.unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES + BLOCK_BYTES));
            direct_bytes.inc_by(write_whole_blocks(file, &mut unwritten, length, &mut buffer)?);
            let mut spares = self.spare_buffers.lock();
            if spares.len() < MAX_SPARE_BUFFERS {
                spares.push(buffer);
            }
        }
        unwritten.write_through_cache(file)
    }
}

/// Fills the first block through the cache, and then writes the whole blocks directly. Returns the bytes of those.
fn write_whole_blocks(
    file: &File,
    unwritten: &mut Unwritten<'_, '_>,
    length: usize,
    buffer: &mut Vec<u8>,
) -> io::Result<u64> {
    let head_bytes = (unwritten.at.wrapping_neg() % BLOCK_BYTES as u64) as usize;
    file.write_all_at(unwritten.copy_aligned(head_bytes, buffer), unwritten.at)?;
    unwritten.advance(head_bytes);

    let start = unwritten.at;
    let whole_bytes = (length - head_bytes) / BLOCK_BYTES * BLOCK_BYTES;
    in_direct_mode(file, || unwritten.write_directly(file, whole_bytes, buffer))?;
    Ok(unwritten.at - start)
}

/// Runs `write` with the file in direct mode. It does nothing if the filesystem has no such mode.
fn in_direct_mode(file: &File, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let flags = fcntl_getfl(file)?;
    if fcntl_setfl(file, flags | OFlags::DIRECT).is_err() {
        return Ok(());
    }
    let written = write();
    fcntl_setfl(file, flags)?;
    written
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn enabled(direct_bytes: &Counter) -> DirectIo {
        let direct_io = DirectIo::default();
        direct_io.enable(direct_bytes);
        direct_io
    }

    /// Whether the filesystem of the temporary folder has direct I/O. An old tmpfs has none.
    fn takes_direct_writes(file: &File) -> bool {
        let flags = fcntl_getfl(file).unwrap();
        fcntl_setfl(file, flags | OFlags::DIRECT).and_then(|()| fcntl_setfl(file, flags)).is_ok()
    }

    #[test]
    fn appends_of_any_length_read_back_and_only_the_whole_blocks_of_large_ones_are_direct() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let counter = Counter::default();
        let direct_io = enabled(&counter);
        let source: Vec<_> = (0..BUFFER_BYTES + (1 << 20)).map(|at| (at % 251) as u8).collect();
        let mut expected = Vec::new();
        let least = MIN_DIRECT_BYTES;
        for length in [least, least + 1, 300, least - 1, least + 3796, source.len(), 70_001, 1 << 20] {
            let (header, data) = source[..length].split_at(277);
            let (first, second) = data.split_at(data.len() / 3);
            let start = expected.len();
            let slices = &mut [header, first, &[], second].map(IoSlice::new);
            let counted_before = counter.get();
            direct_io.write_all_at(file.as_file(), slices, start as u64).unwrap();
            let direct_bytes = counter.get() - counted_before;
            expected.extend_from_slice(&source[..length]);
            let blocks = (expected.len() / BLOCK_BYTES).saturating_sub(start.div_ceil(BLOCK_BYTES));
            let is_direct = length >= least && takes_direct_writes(file.as_file());
            assert_eq!(direct_bytes as usize, if is_direct { blocks * BLOCK_BYTES } else { 0 }, "{length}");
            // Reading after each append also shows that the cache keeps no stale page.
            assert!(fs::read(file.path()).unwrap() == expected, "{length}");
        }
    }

    #[test]
    fn nothing_is_direct_until_it_is_enabled() {
        let file = tempfile::tempfile().unwrap();
        let direct_io = DirectIo::default();
        direct_io.write_all_at(&file, &mut [IoSlice::new(&vec![7; 1 << 20])], 0).unwrap();
        // A direct write would have left its buffer behind.
        assert_eq!((direct_io.spare_buffers.lock().len(), file.metadata().unwrap().len()), (0, 1 << 20));
    }

    /// A short write can leave an offset like this one, which most filesystems refuse in direct mode.
    #[test]
    fn what_is_refused_in_direct_mode_goes_through_the_cache() {
        let named = tempfile::NamedTempFile::new().unwrap();
        let file = named.as_file();
        let bytes = [7; 2 * BLOCK_BYTES];
        let mut unwritten = Unwritten { slices: &mut [IoSlice::new(&bytes)], at: 1 };
        let mut buffer = Vec::with_capacity(3 * BLOCK_BYTES);
        in_direct_mode(file, || unwritten.write_directly(file, bytes.len(), &mut buffer)).unwrap();
        unwritten.write_through_cache(file).unwrap();
        assert!(fs::read(named.path()).unwrap()[1..] == bytes);
    }

    #[test]
    fn a_failed_write_is_reported_and_leaves_the_handle_in_its_usual_mode() {
        let named = tempfile::NamedTempFile::new().unwrap();
        let read_only = File::open(named.path()).unwrap();
        let error = enabled(&Counter::default())
            .write_all_at(&read_only, &mut [IoSlice::new(&vec![7; 1 << 20])], 0)
            .unwrap_err();
        assert_eq!(Errno::from_io_error(&error), Some(Errno::BADF));
        assert!(!fcntl_getfl(&read_only).unwrap().contains(OFlags::DIRECT));
    }
}
