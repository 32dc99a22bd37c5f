//! Reads chunks. The caller verifies them, so that the writer's checksums protect the data end to end.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::sync::LazyLock;

use ozone_core::checksum::CHECKSUM_UNIT_BYTES;
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_core::transport::FileRange;
use ozone_proto::{ChunkData, ChunkId, ChunkRecord, Reason, Refusal};
use ozone_tables::Cached;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::ReadWriteFlags;

use super::compact::is_small_enough_to_move;
use super::frames::read_at;
use super::{DATA_FILE, Replica, io_refusal};
use crate::volume::index::{CHUNKS, chunk_key};

/// Sending a range here loads it into the page cache and reports its errors, and copies no byte.
static DISCARD: LazyLock<Option<File>> = LazyLock::new(|| File::options().write(true).open("/dev/null").ok());

/// Where a range of a chunk starts in the data file, and the checksums of its units.
struct Located {
    start: u64,
    checksums: Vec<u32>,
}

fn absent(why: &str) -> Refusal {
    Reason::NoSuchChunk.because(why)
}

impl Replica {
    fn locate(&self, record: Option<ChunkRecord>, range: &Range<usize>) -> Result<Located, Refusal> {
        let record = record.filter(|record| !record.checksums.is_empty() && !self.is_recovering());
        let record = record.ok_or_else(|| absent("the chunk is not here"))?;
        let length = (record.length as usize).min(MAX_CHUNK_BYTES);
        let aligned = range.start.is_multiple_of(CHECKSUM_UNIT_BYTES)
            && (range.end.is_multiple_of(CHECKSUM_UNIT_BYTES) || range.end == length);
        let units = range.start / CHECKSUM_UNIT_BYTES..range.end.div_ceil(CHECKSUM_UNIT_BYTES);
        let of_each_index = record.checksums.chunks(length.div_ceil(CHECKSUM_UNIT_BYTES).max(1));
        let checksums = of_each_index.map(|of_index| of_index.get(units.clone())).collect::<Option<Vec<_>>>();
        let Some(checksums) = checksums.filter(|_| aligned && !range.is_empty() && range.end <= length) else {
            return Err(
                Reason::InvalidArgument.because(format!("{range:?} is not whole slices of a chunk of {length} bytes"))
            );
        };
        Ok(Located { start: record.data_start.saturating_add(range.start as u64), checksums: checksums.concat() })
    }

    /// Reads a range of whole checksum units from a chunk. A chunk that is marked as damaged is served too, because the
    /// requested units may be intact.
    pub fn read(&self, id: ChunkId, range: Range<usize>) -> Result<ChunkData, Refusal> {
        self.unless_relocated(|| {
            let Located { start, checksums } = self.locate(self.record_of(id)?, &range)?;
            let read = File::open(self.dir().join(DATA_FILE)).and_then(|file| read_at(&file, start, range.len()));
            let failure = match read {
                Ok(Some(data)) => return Ok(ChunkData { data: data.into(), checksums }),
                Err(error) if error.kind() != io::ErrorKind::NotFound => io_refusal(error),
                _ => absent("the chunk has a record but no data"),
            };
            self.recheck(id).map_err(io_refusal)?;
            Err(failure)
        })
    }

    /// Reads a range without waiting for the disk, so an async thread may call this. It gives `None` unless the
    /// record, the file's path and the bytes are all cached. [`Self::read`] then reads them, or names what is wrong.
    pub fn read_cached(&self, id: ChunkId, range: Range<usize>) -> Option<ChunkData> {
        self.unless_relocated(|| {
            let Ok(Cached::Found(record)) = self.volume.database.get_cached(&CHUNKS, chunk_key(id)) else {
                return None;
            };
            let Located { start, checksums } = self.locate(Some(record), &range).ok()?;
            let path = self.dir().join(DATA_FILE);
            let file = rustix::fs::openat2(CWD, path, OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok()?;
            let mut data = vec![0; range.len()];
            let read = rustix::io::preadv2(file, &mut [IoSliceMut::new(&mut data)], start, ReadWriteFlags::NOWAIT);
            (read == Ok(range.len())).then(|| ChunkData { data: data.into(), checksums })
        })
    }

    /// Loads a range into the page cache, for the kernel to send from there, and returns it with its checksums. It
    /// gives `None` on any failure, which [`Self::read`] then names.
    pub fn load_range(&self, id: ChunkId, range: Range<usize>) -> Option<(FileRange, Vec<u32>)> {
        // Compaction could move a small chunk before it has been sent.
        let record = self.record_of(id).ok()?.filter(|record| !is_small_enough_to_move(record));
        let Located { start, checksums } = self.locate(record, &range).ok()?;
        let file = File::open(self.dir().join(DATA_FILE)).ok()?;
        let loaded = rustix::fs::sendfile(DISCARD.as_ref()?, &file, Some(&mut { start }), range.len());
        (loaded == Ok(range.len())).then(|| (FileRange { file: file.into(), start, length: range.len() }, checksums))
    }
}
