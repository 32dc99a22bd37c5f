//! Reports which chunks a replica has, from their records and from where the data file has holes or ends. It normally
//! reads no chunk data.

use std::fs::File;
use std::io;

use ozone_erasure::cell_bytes;
use ozone_proto::{Block, BlockHead, ChunkCondition, ChunkId, ChunkRecord, Reason, Refusal};
use ozone_tables::number_key;

use super::holes::Allocation;
use super::scan::condition_on_disk;
use super::{DATA_FILE, Replica, if_present};
use crate::volume::index::{CHUNKS, chunk_id, chunk_key};

const MAX_BLOCKS: usize = 10_000;
const MAX_CHUNKS: u64 = 1_000_000;

fn chunk_count(block: &Block) -> u64 {
    block.length.div_ceil(block.stripe_bytes())
}

/// What a replica has of one chunk.
enum Presence {
    NoRecord,
    /// The record shows that the data is missing or too short.
    NoData,
    /// The record is healthy, and yet the data is missing.
    NewlyLost,
    Present,
}

impl Replica {
    /// Reports which chunks of each block are missing here. A newly found loss triggers a scan of the replica, which
    /// leads to its repair.
    pub fn head(&self, blocks: &[Block]) -> Result<Vec<BlockHead>, Refusal> {
        if blocks.len() > MAX_BLOCKS || blocks.iter().map(chunk_count).fold(0, u64::saturating_add) > MAX_CHUNKS {
            let limit = format!("one call takes {MAX_BLOCKS} blocks, with {MAX_CHUNKS} chunks together");
            return Err(Reason::InvalidArgument.because(limit));
        }
        if self.is_recovering() {
            return Err(Reason::Unavailable.because("the replica is still being made"));
        }
        if blocks.iter().any(|block| block.code() != self.replica_index.code()) {
            return Err(
                Reason::Unsupported.because(format!("the container holds {}", self.replica_index.code().name()))
            );
        }
        let mut allocation = None;
        let mut newly_lost = None;
        // One cursor keeps its place in the index's files, so its cost for a chunk does not grow with the index.
        let mut records = self.volume.database.scan(&CHUNKS, number_key(self.id.0))?;
        let mut head = |block: &Block| {
            let mut head = BlockHead { index: self.replica_index.index(), ..BlockHead::default() };
            for number in 0..chunk_count(block) as u32 {
                let offset = u64::from(number) * u64::from(block.chunk_size);
                let rest = block.length - u64::from(number) * block.stripe_bytes();
                let length = cell_bytes(block.code(), rest.min(block.stripe_bytes()) as usize) as u64;
                let id = ChunkId { container: self.id.0, local_id: block.local_id, offset };
                records.seek(chunk_key(id));
                let found = self.volume.watch_for_damage(records.next().transpose())?;
                let record = found.filter(|(key, _)| chunk_id(key) == id).map(|(_, record)| record);
                if matches!(self.presence(record, length, &mut allocation)?, Presence::Present) {
                    continue;
                }
                // The cursor does not see later changes, so only a fresh lookup can show a fault.
                match self.unless_relocated(|| self.presence(self.record_of(id)?, length, &mut allocation))? {
                    Presence::NoRecord => head.no_record.push(number),
                    Presence::NoData => head.no_data.push(number),
                    Presence::NewlyLost => {
                        head.no_data.push(number);
                        newly_lost = Some(id);
                    }
                    Presence::Present => {}
                }
            }
            Ok(head)
        };
        let heads = blocks.iter().map(&mut head).collect();
        if let Some(Err(error)) = newly_lost.map(|id| self.recheck(id)) {
            tracing::warn!(container = %self.id, %error, "cannot record that a chunk is lost");
        }
        heads
    }

    /// Judges a chunk that should have `length` bytes. The data file is opened into `allocation` when it is first
    /// needed.
    fn presence(
        &self,
        record: Option<ChunkRecord>,
        length: u64,
        allocation: &mut Option<Allocation>,
    ) -> Result<Presence, Refusal> {
        let Some(record) = record.filter(|record| record.condition() != ChunkCondition::Deleted) else {
            return Ok(Presence::NoRecord);
        };
        if record.condition() != ChunkCondition::Healthy || u64::from(record.length) < length {
            return Ok(Presence::NoData);
        }
        let unavailable = |error: io::Error| Reason::Unavailable.because(error);
        if allocation.is_none() {
            *allocation = if_present(File::open(self.dir().join(DATA_FILE))).map_err(unavailable)?.map(Allocation::of);
        }
        let Some(allocation) = allocation else { return Ok(Presence::NewlyLost) };
        Ok(if self.has_data(allocation, &record).map_err(unavailable)? {
            Presence::Present
        } else {
            Presence::NewlyLost
        })
    }

    pub(super) fn has_data(&self, allocation: &mut Allocation, record: &ChunkRecord) -> io::Result<bool> {
        let is_allocated =
            allocation.covers(record.data_start..record.data_start.saturating_add(record.length.into()))?;
        // Some filesystems, and tools that copy files, store real zeros as a hole. Only the checksums can tell.
        Ok(is_allocated
            || condition_on_disk(self.replica_index, Some(&allocation.file), record) == ChunkCondition::Healthy)
    }

    pub fn live_blocks(&self) -> Result<Vec<Block>, Refusal> {
        let mut blocks = Vec::<Block>::new();
        for entry in self.volume.database.scan(&CHUNKS, number_key(self.id.0))? {
            let (key, record) = self.volume.watch_for_damage(entry)?;
            let local_id = chunk_id(&key).local_id;
            let length = u64::from(record.length) * self.replica_index.code().data() as u64;
            match blocks.last_mut().filter(|block| block.local_id == local_id) {
                _ if record.condition() == ChunkCondition::Deleted => {}
                Some(block) => block.length += length,
                None => blocks.push(Block { local_id, length, ..Block::default() }),
            }
        }
        Ok(blocks)
    }
}
