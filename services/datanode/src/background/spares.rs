//! Keeps the replica that is served level with a spare on another volume, so that the spare hides nothing.

use std::collections::HashMap;
use std::sync::Arc;

use ozone_core::telemetry::set_gauge;
use ozone_proto::{FailureCause, Reason, Refusal};

use crate::datanode::Datanode;
use crate::reconcile::reconcile;
use crate::replica::{Replica, refusal};
use crate::tree;

const HEARTBEATS_BETWEEN_PASSES: u32 = 10;
/// Two replicas on one node cannot show that a stripe was never acknowledged.
const NO_WITNESSES_SUFFICE: usize = usize::MAX;

/// Each of the two gets the other's tombstones, and the served one gets the chunks that only the spare has whole.
pub async fn level(served: &Arc<Replica>, spare: &Arc<Replica>) -> Result<(), Refusal> {
    let served_blocks = served.on_disk(Replica::blocks).await.map_err(refusal)?;
    let spare_blocks = spare.on_disk(Replica::blocks).await.map_err(refusal)?;
    let for_spare = tree::diff(&spare_blocks, &[&served_blocks]);
    spare.on_disk(move |spare| spare.bury(&for_spare.tombstones)).await.map_err(refusal)?;
    let tree::Diff { tombstones, wanted } = tree::diff(&served_blocks, &[&spare_blocks]);
    served.on_disk(move |served| served.bury(&tombstones)).await.map_err(refusal)?;
    if served.share == spare.share && wanted.iter().any(|chunk| !chunk.sources.is_empty()) {
        let outcome = reconcile(served, std::slice::from_ref(spare), NO_WITNESSES_SUFFICE).await?;
        // These failures can pass without a change of either digest, so the pair must not count as level.
        if matches!(outcome.cause, FailureCause::NoSpace | FailureCause::NoPeerFound) || outcome.undelivered > 0 {
            return Err(Reason::Unavailable.because(format!("the copying ended with {}", outcome.cause.name())));
        }
    }
    Ok(())
}

impl Datanode {
    /// Never ends by itself.
    pub(crate) async fn keep_spares_level(self) {
        let node = &self.0.node;
        let gauge = node.telemetry.gauge("datanode_spare_replicas", "Replicas that another volume of the node has too");
        // A pair is looked at again only when a digest of either has changed.
        let mut levelled = HashMap::new();
        loop {
            let pairs = self.0.store.spares();
            set_gauge(&gauge, pairs.len() as u64);
            let earlier = std::mem::take(&mut levelled);
            for (served, spare) in pairs.into_iter().filter(|(served, _)| !served.is_open() && !served.is_recovering())
            {
                let key = (spare.id, spare.volume.path().to_owned());
                let digests = [served.report(), spare.report()].map(|report| (report.checksum, report.tombstones));
                if earlier.get(&key) != Some(&digests) {
                    let work = spare.volume.threads.unless_stalled(level(&served, &spare));
                    if let Err(refusal) = served.volume.threads.unless_stalled(work).await.flatten().flatten() {
                        tracing::warn!(container = %spare.id, %refusal, "cannot compare a replica with its spare");
                        continue;
                    }
                }
                levelled.insert(key, digests);
            }
            tokio::time::sleep(node.settings.heartbeat_interval * HEARTBEATS_BETWEEN_PASSES).await;
        }
    }
}
