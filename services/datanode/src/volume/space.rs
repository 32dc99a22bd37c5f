//! Accounts for a volume's space, and holds some of it in reserve.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ozone_core::limits::{GIB, MIB};
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate, statvfs};

const BALLAST_FILE: &str = "ballast";
const TRIAL_FILE: &str = "quota-trial";

/// Whether the filesystem has run out of space, or a quota has.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The levels of free space at which a volume changes its behaviour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Margins {
    /// With less free space than this, the volume is full: its open containers ask to be closed.
    pub full: u64,
    /// With less free space than this, writes of data are refused. The remaining space is kept for RocksDB, trees and
    /// tombstones.
    pub hard: u64,
    /// The size of the ballast: a preallocated file that reserves part of the hard margin, in case another program
    /// fills the filesystem.
    ballast: u64,
}

impl Margins {
    pub fn for_capacity(capacity: u64) -> Self {
        let hard = (capacity / 100).clamp((capacity / 8).min(64 * MIB), 50 * GIB);
        Self { full: hard + hard / 2, hard, ballast: (hard / 2).min(32 * MIB) }
    }
}

/// The datanode's own count of a volume's space, in bytes.
#[derive(Default)]
struct Ledger {
    used: u64,
    /// The space reserved for writes in progress.
    reserved: u64,
    ballast: u64,
    /// Whether a disk quota refuses writes. The filesystem's figures do not show a quota, so no space counts as free
    /// while this is set.
    over_quota: bool,
}

/// The space accounting of one volume.
pub struct Space {
    root: PathBuf,
    limit: u64,
    /// This lock is held during calls to the filesystem, so taking it hangs when the disk does.
    ledger: Mutex<Ledger>,
    latest: Mutex<Usage>,
}

/// One measurement of a volume's space, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub capacity: u64,
    pub used: u64,
    available: u64,
    margins: Margins,
}

impl Usage {
    /// How many more bytes can be written before the volume is full.
    pub fn room(&self) -> u64 {
        self.available.saturating_sub(self.margins.full)
    }
}

/// Space reserved for one write. Drop it after [`Space::record_size`] has recorded what the write used.
pub struct Reservation<'a> {
    space: &'a Space,
    bytes: u64,
    /// Whether the volume will be full after this write.
    pub fills_volume: bool,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let mut ledger = self.space.ledger.lock();
        ledger.reserved -= self.bytes;
        // The latest figures are short by this reservation, unless they stopped at zero. So they need no new measuring.
        if self.space.usage().available > 0 {
            self.space.latest.lock().available += self.bytes;
        } else {
            let _ = self.space.measure(&ledger);
        }
    }
}

/// The disk space used by the files directly in a folder. Holes do not count.
pub fn disk_bytes(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.blocks() * 512).sum()
}

impl Space {
    pub fn new(root: &Path, limit: u64) -> Self {
        Self { root: root.to_owned(), limit, ledger: Mutex::default(), latest: Mutex::default() }
    }

    fn measure(&self, ledger: &Ledger) -> io::Result<Usage> {
        let filesystem = statvfs(&self.root)?;
        let capacity = filesystem.f_blocks.saturating_mul(filesystem.f_frsize).min(self.limit);
        let free = filesystem.f_bavail.saturating_mul(filesystem.f_frsize);
        let on_disk = if ledger.over_quota { 0 } else { free.saturating_add(ledger.ballast) };
        let available = on_disk.min(capacity.saturating_sub(ledger.used)).saturating_sub(ledger.reserved);
        let usage = Usage { capacity, used: ledger.used, available, margins: Margins::for_capacity(capacity) };
        *self.latest.lock() = usage;
        Ok(usage)
    }

    fn update(&self, change: impl FnOnce(&mut Ledger)) {
        let mut ledger = self.ledger.lock();
        change(&mut ledger);
        // If the filesystem cannot be measured, the last figures stay until the probe fails the volume.
        let _ = self.measure(&ledger);
    }

    /// The figures as of the last write, delete or probe. This never waits for the disk.
    pub fn usage(&self) -> Usage {
        *self.latest.lock()
    }

    /// Records the error of a write. After EDQUOT, the volume counts as full until [`Self::test_quota`] finds room.
    pub fn note_failure(&self, error: &io::Error) {
        if error.kind() == io::ErrorKind::QuotaExceeded {
            self.update(|ledger| ledger.over_quota = true);
        }
    }

    pub fn is_over_quota(&self) -> bool {
        self.ledger.lock().over_quota
    }

    /// Tests whether a disk quota leaves room, by allocating a file as large as the ballast and removing it again.
    pub fn test_quota(&self) -> io::Result<()> {
        let mut ledger = self.ledger.lock();
        let bytes = self.measure(&ledger)?.margins.ballast.max(1);
        let path = self.root.join(TRIAL_FILE);
        let taken = File::create(&path).and_then(|file| Ok(fallocate(file, FallocateFlags::empty(), 0, bytes)?));
        ledger.over_quota = taken.is_err_and(|error| error.kind() == io::ErrorKind::QuotaExceeded);
        // The file may not have been created. If it cannot be removed, the next test reuses it.
        let _ = fs::remove_file(path);
        self.measure(&ledger).map(drop)
    }

    /// Checks for space and reserves it in one step. Every path that writes data goes through here.
    pub fn reserve(&self, bytes: u64) -> io::Result<Reservation<'_>> {
        let mut ledger = self.ledger.lock();
        let usage = self.measure(&ledger)?;
        if usage.available < usage.margins.hard.saturating_add(bytes) {
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                format!("the volume {} is full", self.root.display()),
            ));
        }
        ledger.reserved += bytes;
        Ok(Reservation { space: self, bytes, fills_volume: usage.room() <= bytes })
    }

    /// Records the new size of a replica or of the index. `counted` is the size that was last recorded for it, and is
    /// set to `actual`.
    pub fn record_size(&self, counted: &mut u64, actual: u64) {
        let before = std::mem::replace(counted, actual);
        self.update(|ledger| ledger.used = ledger.used.saturating_sub(before).saturating_add(actual));
    }

    /// Updates the ballast's size in the ledger. Returns the margins, and the filesystem's free space without the
    /// ballast.
    fn measure_ballast(&self, ledger: &mut Ledger) -> io::Result<(Margins, u64)> {
        ledger.ballast = fs::metadata(self.root.join(BALLAST_FILE)).map_or(0, |ballast| ballast.blocks() * 512);
        let filesystem = statvfs(&self.root)?;
        let free = if ledger.over_quota { 0 } else { filesystem.f_bavail.saturating_mul(filesystem.f_frsize) };
        Ok((self.measure(ledger)?.margins, free))
    }

    /// Allocates the ballast file at its full size, if there is room.
    pub fn ensure_ballast(&self) -> io::Result<()> {
        let mut ledger = self.ledger.lock();
        let (margins, free) = self.measure_ballast(&mut ledger)?;
        if ledger.ballast < margins.ballast && free > margins.full {
            let ballast = File::create(self.root.join(BALLAST_FILE))?;
            // On a filesystem that cannot preallocate, the volume has no ballast.
            ledger.ballast =
                fallocate(ballast, FallocateFlags::empty(), 0, margins.ballast).map_or(0, |()| margins.ballast);
        }
        Ok(())
    }

    /// Frees half of the ballast if the filesystem has run out of space. Only a start or a delete calls this. It never
    /// frees the whole ballast at once, because the program that filled the filesystem may take that space too.
    pub fn release_ballast(&self) -> io::Result<()> {
        let mut ledger = self.ledger.lock();
        let (margins, free) = self.measure_ballast(&mut ledger)?;
        if ledger.ballast > 0 && free < margins.ballast / 2 {
            tracing::warn!(volume = %self.root.display(), "something else has filled the filesystem; freeing ballast");
            let ballast = File::options().write(true).open(self.root.join(BALLAST_FILE))?;
            ledger.ballast = ballast.metadata()?.len() / 2;
            ballast.set_len(ledger.ballast)?;
            // Freed blocks may not be reusable until the filesystem's journal has committed the change.
            ballast.sync_all()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margins_suit_small_and_large_volumes() {
        let kept = |capacity| (Margins::for_capacity(capacity).hard, Margins::for_capacity(capacity).full);
        assert_eq!(kept(64 * MIB), (8 * MIB, 12 * MIB));
        assert_eq!(kept(GIB), (64 * MIB, 96 * MIB));
        assert_eq!(kept(20_000_000_000_000), (50 * GIB, 75 * GIB));
    }

    #[test]
    fn concurrent_reservations_never_pass_the_hard_limit() {
        let dir = tempfile::tempdir().unwrap();
        let space = Space::new(dir.path(), 64 * MIB);
        let granted: Vec<_> = std::thread::scope(|scope| {
            let tries: Vec<_> = (0..100).map(|_| scope.spawn(|| space.reserve(MIB).ok())).collect();
            tries.into_iter().filter_map(|thread| thread.join().unwrap()).collect()
        });
        assert_eq!(granted.len(), 56);
        assert_eq!(granted.iter().filter(|reservation| reservation.fills_volume).count(), 5);
        drop(granted);
        assert_eq!(space.usage().room(), 52 * MIB);
    }
}
