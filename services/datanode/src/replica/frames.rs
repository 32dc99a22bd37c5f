//! The format of the data file: a series of frames, each with a length, a header and a chunk's bytes as they were sent.
//!
//! A frame describes itself, so one fsync of this file makes a write durable. The chunk's record in RocksDB is not
//! synced, and is rebuilt from the frame if it is lost in a power failure.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::MetadataExt;

use ozone_core::disk::{decode_checked, encode_checked};
use ozone_core::limits::MAX_CHUNK_BYTES;
use ozone_proto::{ChunkCondition, ChunkData, ChunkId, ChunkRecord, FrameHeader, ReplicaState};
use ozone_tables::Transaction;
use rustix::buffer::spare_capacity;

use super::{Inner, Replica};
use crate::volume::index::{CHUNKS, chunk_key};

pub(super) const LENGTH_BYTES: u64 = 4;
const MAX_HEADER_BYTES: usize = 4096;

pub(super) fn record(header: FrameHeader, frame_start: u64, data_start: u64) -> ChunkRecord {
    let FrameHeader { length, checksums, .. } = header;
    ChunkRecord {
        length,
        checksums,
        frame_start,
        data_start,
        condition: ChunkCondition::Healthy.into(),
        hash: Vec::new(),
    }
}

/// Reads `length` bytes at the offset `at`. Returns `None` if the file ends first.
pub(super) fn read_at(file: &File, at: u64, length: usize) -> io::Result<Option<Vec<u8>>> {
    // Reading into spare capacity saves zeroing the buffer first.
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let next = at.saturating_add(bytes.len() as u64);
        match rustix::io::pread(file, spare_capacity(&mut bytes), next) {
            Ok(0) => return Ok(None),
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    bytes.truncate(length);
    Ok(Some(bytes))
}

/// Returns the frame header at the offset `at`, and the offset of its data. Returns `None` if no valid header is there.
pub(super) fn read_header(file: &File, at: u64) -> io::Result<Option<(FrameHeader, u64)>> {
    let length =
        read_at(file, at, LENGTH_BYTES as usize)?.and_then(|bytes| bytes.try_into().ok()).map(u32::from_le_bytes);
    let Some(length) = length.filter(|length| *length as usize <= MAX_HEADER_BYTES) else { return Ok(None) };
    let header =
        read_at(file, at + LENGTH_BYTES, length as usize)?.and_then(|bytes| decode_checked::<FrameHeader>(&bytes));
    let header = header.filter(|header| header.length as usize <= MAX_CHUNK_BYTES);
    Ok(header.map(|header| (header, at + LENGTH_BYTES + u64::from(length))))
}

impl Replica {
    /// Appends the chunks with one fsync, and puts their records into `transaction`. Returns whether the volume is now
    /// full.
    pub(super) fn write_frames(
        &self,
        inner: &mut Inner,
        transaction: &mut Transaction<'_>,
        chunks: &[(ChunkId, &ChunkData)],
    ) -> io::Result<bool> {
        let start = inner.end;
        let mut end = inner.end;
        let mut prefixes = Vec::with_capacity(chunks.len());
        for (id, content) in chunks {
            let header = FrameHeader {
                chunk: Some(*id),
                length: content.data.len() as u32,
                checksums: content.checksums.clone(),
            };
            let encoded = encode_checked(&header);
            let prefix = [&(encoded.len() as u32).to_le_bytes()[..], &encoded].concat();
            transaction.put(&CHUNKS, chunk_key(*id), &record(header, end, end + prefix.len() as u64));
            end += (prefix.len() + content.data.len()) as u64;
            prefixes.push(prefix);
        }
        let reservation = self.volume.space.reserve(end - start)?;
        let file = self.open_for_writing().inspect_err(|error| self.volume.space.note_failure(error))?;
        let before = file.metadata()?;
        if before.len() < inner.record.indexed_end {
            // The file has been truncated. Writing past its end would turn the lost part into a hole, and the file's
            // length would no longer show the loss.
            inner.record.needs_scan = true;
            if inner.state() == ReplicaState::Open {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the data file has been cut short"));
            }
        }
        let pieces = prefixes.iter().zip(chunks).flat_map(|(prefix, (_, content))| [&prefix[..], &content.data[..]]);
        inner.end = end;
        let mut slices: Vec<_> = pieces.map(IoSlice::new).collect();
        let synced = self.volume.direct_io.write_all_at(&file, &mut slices, start).and_then(|()| file.sync_data());
        let now_counted = inner.counted_bytes + file.metadata()?.blocks().saturating_sub(before.blocks()) * 512;
        self.volume.space.record_size(&mut inner.counted_bytes, now_counted);
        synced.inspect_err(|error| self.volume.space.note_failure(error))?;
        inner.record.indexed_end = end;
        Ok(reservation.fills_volume)
    }
}
