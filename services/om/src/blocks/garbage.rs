//! The durable queue of blocks that no key names any more.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ozone_consensus::{COUNTERS, Fault, take_numbers};
use ozone_proto::{Block, BlockDeletion, Garbage};
use ozone_tables::{Database, Source, number_in, number_key};

use crate::applier::Step;
use crate::tables::GARBAGE;

pub const BATCH_BLOCKS: usize = 20_000;
const SEQUENCE: &str = "garbage";

fn by_container(blocks: impl IntoIterator<Item = (u64, u64)>) -> Vec<BlockDeletion> {
    let mut grouped = BTreeMap::<u64, Vec<u64>>::new();
    for (container, local_id) in blocks {
        grouped.entry(container).or_default().push(local_id);
    }
    grouped.into_iter().map(|(container, local_ids)| BlockDeletion { container, local_ids }).collect()
}

/// Entries of the queue, and their blocks.
pub struct Batch {
    pub entries: Vec<u64>,
    pub deletions: Vec<BlockDeletion>,
}

/// Which entries this leader has itself seen wait. One that was stamped by a clock far ahead would else hold up the
/// whole queue until that date.
#[derive(Default)]
pub struct Stopwatch {
    waited_through: u64,
    /// The last entry at some moment.
    lap: Option<(u64, Instant)>,
}

impl Stopwatch {
    /// An entry up to which all have been in the queue for `delay`.
    pub fn read(&mut self, database: &Database, now: Instant, delay: Duration) -> Result<u64, Fault> {
        if let Some((last, _)) = self.lap.take_if(|(_, since)| now.duration_since(*since) >= delay) {
            self.waited_through = last;
        }
        self.lap.get_or_insert((database.get(&COUNTERS, SEQUENCE)?.unwrap_or_default().value, now));
        Ok(self.waited_through)
    }
}

/// The oldest entries that were queued by `queued_by_ms` or are numbered up to `waited_through`, leaving out those of
/// keys that are still being read.
pub fn due(
    database: &Database,
    queued_by_ms: u64,
    waited_through: u64,
    is_held: impl Fn(u64) -> bool,
) -> Result<Batch, Fault> {
    let (mut entries, mut blocks) = (Vec::new(), Vec::new());
    for record in database.scan(&GARBAGE, [])? {
        let (key, garbage) = record?;
        if (garbage.since_ms > queued_by_ms && number_in(&key, 0) > waited_through) || blocks.len() >= BATCH_BLOCKS {
            break;
        }
        if !is_held(garbage.generation) {
            entries.push(number_in(&key, 0));
            for BlockDeletion { container, local_ids } in garbage.blocks {
                blocks.extend(local_ids.into_iter().map(|local_id| (container, local_id)));
            }
        }
    }
    Ok(Batch { entries, deletions: by_container(blocks) })
}

impl Step<'_, '_> {
    pub fn discard_blocks(&mut self, generation: u64, blocks: &[Block]) -> Result<(), Fault> {
        if !blocks.is_empty() {
            let blocks = by_container(blocks.iter().map(|block| (block.container, block.local_id)));
            let sequence = take_numbers(self.tables, SEQUENCE, 1)?;
            let since_ms = self.clock_ms()?;
            self.tables.put(&GARBAGE, number_key(sequence), &Garbage { since_ms, generation, blocks });
        }
        Ok(())
    }

    /// SCM has taken these entries into its own queue.
    pub fn forget_garbage(&mut self, entries: &[u64]) {
        for sequence in entries {
            self.tables.delete(&GARBAGE, number_key(*sequence));
        }
    }
}
