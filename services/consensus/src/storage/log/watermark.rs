//! The file `acknowledged`, which records how far the log is known to be on disk.
//!
//! RocksDB cannot tell a write-ahead log that has lost its end from one that a power cut has torn. This file can. It is
//! written after each fsync of the log and before the answer, so it never claims too much. Its own fsync comes later: a
//! power cut only takes it back to an earlier claim, which is still true.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::UNIX_EPOCH;

use ozone_core::disk::{create_private, seal, sync_dir, unseal};
use ozone_proto::{Acknowledged, LogId, RaftVote};
use parking_lot::Mutex;

use crate::wire::recency;

const FILE: &str = "acknowledged";
/// The file is overwritten in place. It is smaller than a sector, so a power cut does not tear it.
const FILE_BYTES: usize = 128;

pub struct Watermark {
    file: File,
    birthmark: u64,
    recorded: Mutex<Acknowledged>,
    truncations: AtomicU64,
    unsynced: AtomicBool,
    is_copy: AtomicBool,
}

/// A length byte, the sealed message, and zeros.
fn encode(recorded: &Acknowledged) -> Vec<u8> {
    let mut bytes = seal(recorded);
    bytes.insert(0, bytes.len() as u8);
    bytes.resize(FILE_BYTES, 0);
    bytes
}

/// Gives nothing if the file is damaged, or missing, as it is in a folder of version 101.
pub(super) fn read(dir: &Path) -> io::Result<Option<Acknowledged>> {
    let bytes = match fs::read(dir.join(FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    Ok(bytes.split_first().and_then(|(length, rest)| unseal(rest.get(..usize::from(*length))?)))
}

/// Inode numbers are used again, so they serve only on a filesystem that keeps no time of creation. It is never zero.
fn birthmark(file: &Metadata) -> u64 {
    let created = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    created.map_or(file.ino(), |since| since.as_nanos() as u64).max(1)
}

fn create(dir: &Path) -> io::Result<Acknowledged> {
    let staged = dir.join(FILE).with_added_extension("new");
    let file = create_private(&staged)?;
    let recorded = Acknowledged { birthmark: birthmark(&file.metadata()?), ..Acknowledged::default() };
    file.write_all_at(&encode(&recorded), 0)?;
    file.sync_all()?;
    fs::rename(staged, dir.join(FILE))?;
    sync_dir(dir).map(|()| recorded)
}

impl Watermark {
    /// `vote` and `last` are what the log has on disk.
    pub(super) fn open(
        dir: &Path,
        recorded: Option<Acknowledged>,
        vote: Option<RaftVote>,
        last: Option<LogId>,
    ) -> io::Result<Self> {
        let recorded = recorded.map_or_else(|| create(dir), Ok)?;
        let file = File::options().write(true).open(dir.join(FILE))?;
        let birthmark = birthmark(&file.metadata()?);
        let watermark = Self {
            file,
            birthmark,
            is_copy: (birthmark != recorded.birthmark).into(),
            recorded: Mutex::new(recorded),
            truncations: 0.into(),
            unsynced: false.into(),
        };
        watermark.change(|recorded| *recorded = Acknowledged { vote, last, ..*recorded })?;
        Ok(watermark)
    }

    fn change(&self, change: impl FnOnce(&mut Acknowledged)) -> io::Result<()> {
        let mut recorded = self.recorded.lock();
        change(&mut recorded);
        self.file.write_all_at(&encode(&recorded), 0)?;
        self.unsynced.store(true, Ordering::Release);
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.unsynced.swap(false, Ordering::Acquire) { self.file.sync_data() } else { Ok(()) }
    }

    /// How often the log's end has been cut off since the start.
    pub(super) fn truncations(&self) -> u64 {
        self.truncations.load(Ordering::SeqCst)
    }

    /// Does nothing if the log was truncated after the entry was appended, since the entry may be gone.
    pub(super) fn raise(&self, last: LogId, truncations: u64) -> io::Result<()> {
        self.change(|recorded| {
            if truncations == self.truncations() {
                recorded.last = Some(last);
            }
        })
    }

    /// Must come before the log is truncated.
    pub(super) fn lower(&self, last: Option<LogId>) -> io::Result<()> {
        self.change(|recorded| {
            self.truncations.fetch_add(1, Ordering::SeqCst);
            recorded.last = std::cmp::min_by_key(recorded.last, last, |id| recency(*id));
        })?;
        self.file.sync_data()
    }

    pub(super) fn record_vote(&self, vote: RaftVote) -> io::Result<()> {
        self.change(|recorded| recorded.vote = Some(vote))
    }

    /// Whether the folder is a copy, which may lack entries and votes that the member has acknowledged.
    pub fn is_copy(&self) -> bool {
        self.is_copy.load(Ordering::Relaxed)
    }

    /// The setting outlasts a restart.
    pub fn set_copy(&self, is_copy: bool) -> io::Result<()> {
        self.is_copy.store(is_copy, Ordering::Relaxed);
        self.change(|recorded| recorded.birthmark = if is_copy { 0 } else { self.birthmark })?;
        self.file.sync_data()
    }
}
