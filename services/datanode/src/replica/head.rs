//! Says which chunks are here and which are not, from their records and the length of the data file. It changes nothing.

use std::{fs, io};

use ozone_erasure::cell_bytes;
use ozone_proto::{Block, BlockHead, ChunkCondition, ChunkId, Reason, Refusal};
use ozone_tables::{Source, number_key};

use super::{DATA_FILE, Replica};
use crate::volume::{CHUNKS, chunk_id, chunk_key};

const MAX_BLOCKS: usize = 10_000;
const MAX_CHUNKS: u64 = 1_000_000;

fn chunk_count(block: &Block) -> u64 {
    block.length.div_ceil(block.stripe_bytes())
}

impl Replica {
    pub fn head(&self, blocks: &[Block]) -> Result<Vec<BlockHead>, Refusal> {
        if blocks.len() > MAX_BLOCKS || blocks.iter().map(chunk_count).fold(0, u64::saturating_add) > MAX_CHUNKS {
            let limit = format!("one call takes {MAX_BLOCKS} blocks, with {MAX_CHUNKS} chunks together");
            return Err(Reason::InvalidArgument.because(limit));
        }
        if self.is_recovering() {
            return Err(Reason::Unavailable.because("the replica is still being made"));
        }
        if blocks.iter().any(|block| block.code() != self.share.code()) {
            return Err(Reason::Unsupported.because(format!("the container holds {}", self.share.code().name())));
        }
        let mut file_length = self.data_length()?;
        let mut head = |block: &Block| {
            let mut head = BlockHead { index: self.share.index(), ..BlockHead::default() };
            for number in 0..chunk_count(block) as u32 {
                let offset = u64::from(number) * u64::from(block.chunk_size);
                let rest = block.length - u64::from(number) * block.stripe_bytes();
                let length = cell_bytes(block.code(), rest.min(block.stripe_bytes()) as usize) as u64;
                let id = ChunkId { container: self.id.0, local_id: block.local_id, offset };
                let record = self.volume.database.get(&CHUNKS, chunk_key(id))?;
                let Some(record) = record.filter(|record| record.condition() != ChunkCondition::Deleted) else {
                    head.no_record.push(number);
                    continue;
                };
                let end = record.data_start.saturating_add(length);
                if end > file_length {
                    // A repair may have appended it since.
                    file_length = self.data_length()?;
                }
                let whole = record.condition() == ChunkCondition::Healthy && u64::from(record.length) >= length;
                if !whole || end > file_length {
                    head.no_data.push(number);
                }
            }
            Ok(head)
        };
        blocks.iter().map(&mut head).collect()
    }

    pub fn live_blocks(&self) -> Result<Vec<Block>, Refusal> {
        let mut blocks = Vec::<Block>::new();
        for entry in self.volume.database.scan(&CHUNKS, number_key(self.id.0))? {
            let (key, record) = entry?;
            let (local_id, length) =
                (chunk_id(&key).local_id, u64::from(record.length) * self.share.code().data() as u64);
            match blocks.last_mut().filter(|block| block.local_id == local_id) {
                _ if record.condition() == ChunkCondition::Deleted => {}
                Some(block) => block.length += length,
                None => blocks.push(Block { local_id, length, ..Block::default() }),
            }
        }
        Ok(blocks)
    }

    fn data_length(&self) -> Result<u64, Refusal> {
        match fs::metadata(self.dir().join(DATA_FILE)) {
            Ok(file) => Ok(file.len()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
            Err(error) => Err(Reason::Unavailable.because(error)),
        }
    }
}
