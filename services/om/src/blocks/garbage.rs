//! The durable queue of blocks that nothing refers to any more. Entries wait here for the deletion delay, and the
//! leader then passes them to SCM.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ozone_consensus::{COUNTERS, Fault, take_numbers};
use ozone_proto::{Block, BlockDeletion, Garbage};
use ozone_tables::{Database, Source, number_at, number_key};

use crate::applier::Applier;
use crate::tables::GARBAGE;

/// A batch ends once it has at least this many blocks.
pub const BATCH_BLOCKS: usize = 20_000;
const SEQUENCE: &str = "garbage";

/// Groups pairs of a container id and a local block id by container.
fn by_container(blocks: impl IntoIterator<Item = (u64, u64)>) -> Vec<BlockDeletion> {
    let mut grouped = BTreeMap::<u64, Vec<u64>>::new();
    for (container, local_id) in blocks {
        grouped.entry(container).or_default().push(local_id);
    }
    grouped.into_iter().map(|(container, local_ids)| BlockDeletion { container, local_ids }).collect()
}

/// Entries of the queue that are ready to be passed to SCM.
pub struct Batch {
    /// The entries' sequence numbers.
    pub entries: Vec<u64>,
    /// The entries' blocks, grouped by container.
    pub deletions: Vec<BlockDeletion>,
}

/// Tracks, on this leader's monotonic clock, which entries have been queued for the whole deletion delay. Without it,
/// an entry stamped by a clock that was far ahead would block the queue until that date.
#[derive(Default)]
pub struct WaitTracker {
    waited_through: u64,
    /// The newest sequence number at some instant, and that instant. It becomes `waited_through` once the delay has
    /// passed.
    pending: Option<(u64, Instant)>,
}

impl WaitTracker {
    /// Returns a sequence number up to which every entry has been in the queue for at least `delay`.
    pub fn advance(&mut self, database: &Database, now: Instant, delay: Duration) -> Result<u64, Fault> {
        if let Some((last, _)) = self.pending.take_if(|(_, since)| now.duration_since(*since) >= delay) {
            self.waited_through = last;
        }
        self.pending.get_or_insert((database.get(&COUNTERS, SEQUENCE)?.unwrap_or_default().value, now));
        Ok(self.waited_through)
    }
}

/// Returns the oldest entries whose delay is over: those queued by `queued_by_ms`, or numbered up to `waited_through`.
/// An entry is skipped while a gateway is still reading its key generation.
pub fn due(
    database: &Database,
    queued_by_ms: u64,
    waited_through: u64,
    is_held: impl Fn(u64) -> bool,
) -> Result<Batch, Fault> {
    let mut entries = Vec::new();
    let mut blocks = Vec::new();
    for record in database.scan(&GARBAGE, [])? {
        let (key, garbage) = record?;
        if (garbage.since_ms > queued_by_ms && number_at(&key, 0) > waited_through) || blocks.len() >= BATCH_BLOCKS {
            break;
        }
        if !is_held(garbage.generation) {
            entries.push(number_at(&key, 0));
            for BlockDeletion { container, local_ids } in garbage.blocks {
                blocks.extend(local_ids.into_iter().map(|local_id| (container, local_id)));
            }
        }
    }
    Ok(Batch { entries, deletions: by_container(blocks) })
}

impl Applier<'_, '_> {
    /// Queues blocks for deletion. `generation` is that of the key that held them, or zero if no key did.
    pub fn queue_garbage(&mut self, generation: u64, blocks: &[Block]) -> Result<(), Fault> {
        if !blocks.is_empty() {
            let blocks = by_container(blocks.iter().map(|block| (block.container, block.local_id)));
            let sequence = take_numbers(self.tables, SEQUENCE, 1)?;
            let since_ms = self.clock_ms()?;
            self.tables.put(&GARBAGE, number_key(sequence), &Garbage { since_ms, generation, blocks });
        }
        Ok(())
    }

    /// Removes entries that SCM has taken into its own deletion queue.
    pub fn dequeue_garbage(&mut self, entries: &[u64]) {
        for sequence in entries {
            self.tables.delete(&GARBAGE, number_key(*sequence));
        }
    }
}
