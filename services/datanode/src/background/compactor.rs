//! Decides when a replica is examined for compaction, and compacts it at a limited rate.

use std::collections::HashMap;
use std::sync::Arc;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::ids::ContainerId;
use ozone_core::telemetry::Counter;
use ozone_core::version::Feature;
use ozone_proto::Refusal;

use crate::datanode::Datanode;
use crate::replica::{Replica, io_refusal};

const HEARTBEATS_BETWEEN_PASSES: u32 = 10;
/// How many passes leave a replica out after its compaction has failed.
const PASSES_AFTER_FAILURE: u32 = 30;
/// A replica is examined again when one in this many of its blocks has been deleted.
const BLOCKS_PER_DELETED_BLOCK: u64 = 32;

/// What the worker remembers of a replica from one pass to the next.
#[derive(Clone, Copy, Default)]
struct Schedule {
    live_blocks_at_last_pass: Option<u64>,
    live_blocks_when_examined: Option<u64>,
    passes_to_skip: u32,
}

impl Schedule {
    /// Notes a pass, and returns whether the replica is to be examined in it. A replica that is losing its blocks
    /// quickly is not, because the chunks that would move may be the next to be deleted.
    fn take_turn(&mut self, live_blocks: u64) -> bool {
        let has_shrunk = |earlier: u64| earlier.saturating_sub(live_blocks) > earlier / BLOCKS_PER_DELETED_BLOCK;
        let is_calm = self.live_blocks_at_last_pass.replace(live_blocks).is_some_and(|earlier| !has_shrunk(earlier));
        self.passes_to_skip = self.passes_to_skip.saturating_sub(1);
        is_calm && self.passes_to_skip == 0 && self.live_blocks_when_examined.is_none_or(has_shrunk)
    }
}

/// Compacts the sparse closed replicas of this datanode, one at a time.
pub struct Compactor {
    datanode: Datanode,
    schedules: HashMap<ContainerId, Schedule>,
    compactions: Counter,
    freed_bytes: Counter,
}

impl Compactor {
    pub fn new(datanode: &Datanode) -> Self {
        let telemetry = &datanode.0.node.telemetry;
        Self {
            datanode: datanode.clone(),
            schedules: HashMap::new(),
            compactions: telemetry.counter("datanode_compactions", "Sparse replicas that were compacted"),
            freed_bytes: telemetry.counter("datanode_compaction_freed_bytes", "Disk space that compaction has freed"),
        }
    }

    async fn compact(&self, replica: &Arc<Replica>, progress: &Progress) -> Result<(), Refusal> {
        progress.set_cursor(replica.id.0);
        let mut freed_bytes = 0;
        for batch in replica.run_blocking(Replica::plan_compaction).await.map_err(io_refusal)? {
            let compacted = replica.run_blocking(move |replica| replica.compact(&batch)).await.map_err(io_refusal)?;
            freed_bytes += compacted.freed_bytes;
            self.freed_bytes.inc_by(compacted.freed_bytes);
            progress.add(compacted.moved_bytes);
            tokio::time::sleep(progress.delay()).await;
        }
        if freed_bytes > 0 {
            self.compactions.inc();
            tracing::info!(container = %replica.id, freed_bytes, "compacted a replica");
        }
        Ok(())
    }
}

impl Worker for Compactor {
    const NAME: &'static str = "compaction";
    const UNIT: &'static str = "bytes";

    fn rate(&self) -> Option<u64> {
        Some(self.datanode.0.node.settings.compaction_bytes_per_second).filter(|rate| *rate > 0)
    }

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        let store = self.datanode.0.store.clone();
        if self.rate().is_none() || !Feature::COMPACTION.is_on(store.version.get()) {
            return Ok(Step::Standby);
        }
        let earlier = std::mem::take(&mut self.schedules);
        // A pass can be long, and holding a replica would keep its volume from being reopened. So it holds only ids.
        let ids: Vec<_> = store.served_replicas().iter().map(|replica| replica.id).collect();
        for id in ids {
            let Some(replica) = store.get(id).ok().filter(|replica| replica.may_be_compacted()) else { continue };
            let mut schedule = earlier.get(&id).copied().unwrap_or_default();
            let live_blocks = replica.report().live_blocks;
            if schedule.take_turn(live_blocks) {
                let work = replica.volume.threads.unless_stalled(self.compact(&replica, progress));
                match replica.removed.run_until_cancelled(work).await.map(Result::flatten) {
                    Some(Err(refusal)) if !replica.removed.is_cancelled() => {
                        tracing::warn!(container = %id, %refusal, "cannot compact a replica now");
                        progress.note_failure(refusal.reason());
                        schedule.passes_to_skip = PASSES_AFTER_FAILURE;
                    }
                    Some(Ok(())) => schedule.live_blocks_when_examined = Some(live_blocks),
                    _ => continue,
                }
            }
            self.schedules.insert(id, schedule);
        }
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(self.datanode.0.node.settings.heartbeat_interval * HEARTBEATS_BETWEEN_PASSES).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_is_examined_once_its_deletes_have_slowed_and_again_only_after_enough_new_ones() {
        let mut schedule = Schedule::default();
        let passes = [1000, 800, 640, 635, 635, 625, 616, 610, 610];
        let examined = passes.map(|live_blocks| {
            let is_due = schedule.take_turn(live_blocks);
            if is_due {
                schedule.live_blocks_when_examined = Some(live_blocks);
            }
            is_due
        });
        assert_eq!(examined, [false, false, false, true, false, false, false, true, false]);
    }

    #[test]
    fn a_failed_compaction_is_tried_again_after_a_pause() {
        let mut schedule = Schedule { passes_to_skip: PASSES_AFTER_FAILURE, ..Schedule::default() };
        assert_eq!((1..100).find(|_| schedule.take_turn(10)), Some(PASSES_AFTER_FAILURE));
    }
}
