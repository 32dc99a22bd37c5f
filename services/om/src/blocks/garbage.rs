//! The garbage queue: a durable queue of block references that have been released. An entry waits here until the
//! deletion delay has passed, no gateway is reading its object and no deletion hold covers it. Its blocks stay on the
//! datanodes meanwhile.
//!
//! When an entry is due, the blocks that have other references are removed from it, and their reference counts are
//! decremented. The blocks that remain have no other reference, and the leader passes them to SCM for deletion.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ozone_consensus::{COUNTERS, Fault, apparent_version, take_numbers};
use ozone_core::ids::ContainerId;
use ozone_core::version::Feature;
use ozone_proto::{Block, BlockDeletion, Garbage};
use ozone_tables::{Database, Source, TableError, View, number_at, number_key};

use super::deletion_holds::Coverage;
use super::sharing::is_shared;
use crate::applier::Applier;
use crate::ids::{BlockId, Generation};
use crate::tables::{GARBAGE, GARBAGE_SEQUENCE};

/// A batch ends once it has at least this many blocks.
const BATCH_BLOCKS: usize = 20_000;
/// A batch also ends once it has added this many entries to the [`HeldPrefix`].
const BATCH_HELD_ENTRIES: usize = 100_000;

fn by_container(blocks: impl IntoIterator<Item = BlockId>) -> Vec<BlockDeletion> {
    let mut grouped = BTreeMap::<u64, Vec<u64>>::new();
    for BlockId { container, local_id } in blocks {
        grouped.entry(container.0).or_default().push(local_id);
    }
    grouped.into_iter().map(|(container, local_ids)| BlockDeletion { container, local_ids }).collect()
}

/// The blocks of an entry. A block appears once for each reference that the entry has to it.
pub fn queued_blocks(garbage: &Garbage) -> impl Iterator<Item = BlockId> {
    garbage.blocks.iter().flat_map(|deletion| {
        let container = ContainerId(deletion.container);
        deletion.local_ids.iter().map(move |&local_id| BlockId { container, local_id })
    })
}

/// Entries of the queue that are due.
#[derive(Default)]
pub struct Batch {
    /// The sequence numbers of the entries whose blocks have no other reference, and so can be deleted.
    pub entries: Vec<u64>,
    /// The blocks of `entries`, grouped by container.
    pub deletions: Vec<BlockDeletion>,
    /// The sequence numbers of the entries that refer to a shared block. None of their blocks may be deleted yet.
    pub sharing_entries: Vec<u64>,
    /// Whether more entries may be due.
    pub is_full: bool,
    /// The size of the entries that would be due but for a deletion hold. It is complete only if the batch is not full.
    pub held_bytes: u64,
}

/// The front of the queue, which a pass does not have to read. A leader reads it again only when the deletion holds have
/// changed.
#[derive(Default)]
pub struct HeldPrefix {
    coverage: Coverage,
    /// A pass starts after this sequence number. That skips the entries that the holds cover, which can be many. It also
    /// skips the entries that have been drained, whose RocksDB tombstones would slow the scan.
    resume_after: u64,
    /// The size of the skipped entries that the holds cover.
    bytes: u64,
}

/// Tracks, on this leader's monotonic clock, which entries have been queued for the whole deletion delay. Without it,
/// an entry stamped by a clock that was far ahead would block the queue until that date.
#[derive(Default)]
pub struct WaitTracker {
    waited_through: u64,
    /// A sample that is waiting out the delay: the queue's newest sequence number, and when it was read. That number
    /// becomes `waited_through` once the delay has passed.
    pending: Option<(u64, Instant)>,
}

impl WaitTracker {
    /// Returns a sequence number up to which every entry has been in the queue for at least `delay`.
    pub fn advance(&mut self, database: &Database, now: Instant, delay: Duration) -> Result<u64, Fault> {
        if let Some((last, _)) = self.pending.take_if(|(_, since)| now.duration_since(*since) >= delay) {
            self.waited_through = last;
        }
        self.pending
            .get_or_insert((database.get(&COUNTERS, GARBAGE_SEQUENCE)?.map_or(0, |counter| counter.value), now));
        Ok(self.waited_through)
    }
}

/// Returns the oldest entries whose delay is over: those queued by `queued_by_ms`, or numbered up to `waited_through`.
/// An entry is skipped while a gateway is still reading its key generation, or while a deletion hold covers it.
///
/// An entry and the reference counts of its blocks must come from the same view. Otherwise a reference that was just
/// dropped could be mistaken for the block's last one. An old view is safe, even on a deposed leader: no copy can share
/// a block that only the queue refers to, and a hold that the view lacks covers none of the view's entries.
pub fn due_entries(
    view: &View<'_>,
    queued_by_ms: u64,
    waited_through: u64,
    held: &mut HeldPrefix,
    is_being_read: impl Fn(Generation) -> bool,
) -> Result<Batch, Fault> {
    let coverage = Coverage::read(view)?;
    if held.coverage != coverage {
        *held = HeldPrefix { coverage, ..HeldPrefix::default() };
    }
    let mut batch = Batch { held_bytes: held.bytes, ..Batch::default() };
    let mut last_references = Vec::new();
    let mut references = 0;
    let mut is_in_prefix = true;
    for (position, record) in view.scan(&GARBAGE, [])?.starting_at(number_key(held.resume_after + 1)).enumerate() {
        let (key, garbage) = record?;
        let sequence = number_at(&key, 0);
        if position == 0 {
            // Sequence numbers only rise, so the next pass can skip the tombstones of the entries before this one.
            held.resume_after = sequence.saturating_sub(1);
        }
        batch.is_full = references >= BATCH_BLOCKS || (is_in_prefix && position >= BATCH_HELD_ENTRIES);
        if (garbage.since_ms > queued_by_ms && sequence > waited_through) || batch.is_full {
            break;
        }
        let lowest_block = queued_blocks(&garbage).map(|block| block.local_id).min();
        if lowest_block.is_some_and(|block| held.coverage.covers(sequence, block)) {
            batch.held_bytes = batch.held_bytes.saturating_add(garbage.bytes);
            if is_in_prefix {
                held.resume_after = sequence;
                held.bytes = batch.held_bytes;
            }
            continue;
        }
        is_in_prefix = false;
        if Generation::from_field(garbage.generation).is_some_and(&is_being_read) {
            continue;
        }
        references += queued_blocks(&garbage).count();
        if has_shared_block(view, &garbage)? {
            batch.sharing_entries.push(sequence);
        } else {
            batch.entries.push(sequence);
            last_references.extend(queued_blocks(&garbage));
        }
    }
    Ok(Batch { deletions: by_container(last_references), ..batch })
}

fn has_shared_block(view: &View<'_>, garbage: &Garbage) -> Result<bool, TableError> {
    for block in queued_blocks(garbage) {
        if is_shared(view, block)? {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Applier<'_, '_> {
    /// Releases one reference to each block, by putting it in the garbage queue. `generation` is the generation of the
    /// key that had the blocks, or `None` if no key did.
    pub fn release_blocks(&mut self, generation: Option<Generation>, blocks: &[Block]) -> Result<(), TableError> {
        self.queue_garbage(generation, blocks.iter().map(BlockId::of), Block::total_used_length(blocks))
    }

    pub(super) fn queue_garbage(
        &mut self,
        generation: Option<Generation>,
        blocks: impl IntoIterator<Item = BlockId>,
        bytes: u64,
    ) -> Result<(), TableError> {
        let blocks = by_container(blocks);
        if !blocks.is_empty() {
            let sequence = take_numbers(self.tables, GARBAGE_SEQUENCE, 1)?;
            let bytes = if Feature::DELETION_HOLDS.is_on(apparent_version(self.tables)?) { bytes } else { 0 };
            let generation = Generation::to_field(generation);
            let garbage = Garbage { since_ms: self.clock_ms()?, generation, blocks, bytes };
            self.tables.put(&GARBAGE, number_key(sequence), &garbage);
        }
        Ok(())
    }

    /// Removes from these entries the blocks that have other references, and decrements their reference counts. The
    /// count and the entry change in one transaction, so repeating the command does no harm.
    pub fn drop_shared_references(&mut self, entries: &[u64]) -> Result<(), TableError> {
        for row_key in entries.iter().copied().map(number_key) {
            let Some(garbage) = self.tables.get(&GARBAGE, row_key)? else { continue };
            let mut last_references = Vec::new();
            for block in queued_blocks(&garbage) {
                if !self.drop_reference_unless_last(block)? {
                    last_references.push(block);
                }
            }
            if last_references.is_empty() {
                self.tables.delete(&GARBAGE, row_key);
            } else {
                self.tables.put(&GARBAGE, row_key, &Garbage { blocks: by_container(last_references), ..garbage });
            }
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
