//! Keeps each served replica in sync with its spares on other volumes, so that no chunk or tombstone is known only to a
//! spare.

use std::collections::HashMap;
use std::sync::Arc;

use ozone_core::telemetry::set_gauge;
use ozone_proto::{FailureCause, Reason, Refusal};

use crate::datanode::Datanode;
use crate::reconcile::reconcile;
use crate::replica::{Replica, io_refusal};
use crate::tree;

const HEARTBEATS_BETWEEN_PASSES: u32 = 10;
/// A number of witnesses that is never reached: two replicas on one node cannot prove that a stripe was never
/// acknowledged.
const UNREACHABLE_WITNESS_COUNT: usize = usize::MAX;

/// Gives each of the two replicas the other's tombstones. The served one also gets the chunks that are intact only on
/// the spare.
pub async fn sync_with_spare(served: &Arc<Replica>, spare: &Arc<Replica>) -> Result<(), Refusal> {
    let served_blocks = served.run_blocking(Replica::blocks).await.map_err(io_refusal)?;
    let spare_blocks = spare.run_blocking(Replica::blocks).await.map_err(io_refusal)?;
    let for_spare = tree::diff(&spare_blocks, &[&served_blocks]);
    spare.run_blocking(move |spare| spare.apply_tombstones(&for_spare.tombstones)).await.map_err(io_refusal)?;
    let tree::Diff { tombstones, wanted } = tree::diff(&served_blocks, &[&spare_blocks]);
    served.run_blocking(move |served| served.apply_tombstones(&tombstones)).await.map_err(io_refusal)?;
    if served.share == spare.share && wanted.iter().any(|chunk| !chunk.sources.is_empty()) {
        let outcome = reconcile(served, std::slice::from_ref(spare), UNREACHABLE_WITNESS_COUNT).await?;
        // These failures can clear up without a change to either digest, so the pair must not count as synced.
        if matches!(outcome.cause, FailureCause::NoSpace | FailureCause::NoPeerFound) || outcome.undelivered > 0 {
            return Err(Reason::Unavailable.because(format!("the copying ended with {}", outcome.cause.name())));
        }
    }
    Ok(())
}

impl Datanode {
    /// Syncs each served replica with its spares at regular intervals. It never returns.
    pub(crate) async fn keep_spares_synced(self) {
        let node = &self.0.node;
        let gauge = node.telemetry.gauge("datanode_spare_replicas", "Replicas that another volume of the node has too");
        // The digests of each pair when it was last synced. A pair is compared again only when they change.
        let mut synced = HashMap::new();
        loop {
            let pairs = self.0.store.spares();
            set_gauge(&gauge, pairs.len() as u64);
            let earlier = std::mem::take(&mut synced);
            for (served, spare) in pairs.into_iter().filter(|(served, _)| !served.is_open() && !served.is_recovering())
            {
                let key = (spare.id, spare.volume.path().to_owned());
                let digests = [served.report(), spare.report()].map(|report| (report.checksum, report.tombstones));
                if earlier.get(&key) != Some(&digests) {
                    let work = spare.volume.threads.unless_stalled(sync_with_spare(&served, &spare));
                    if let Err(refusal) = served.volume.threads.unless_stalled(work).await.flatten().flatten() {
                        tracing::warn!(container = %spare.id, %refusal, "cannot compare a replica with its spare");
                        continue;
                    }
                }
                synced.insert(key, digests);
            }
            tokio::time::sleep(node.settings.heartbeat_interval * HEARTBEATS_BETWEEN_PASSES).await;
        }
    }
}
