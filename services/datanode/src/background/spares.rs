//! Keeps each served replica in sync with its spares: extra replicas of the same container on this node's other
//! volumes. This ensures that no chunk or tombstone is known only to a spare.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::ids::ContainerId;
use ozone_core::telemetry::{Gauge, set_gauge};
use ozone_proto::{FailureCause, Reason, Refusal};

use crate::datanode::Datanode;
use crate::reconcile::{NO_WITNESSES_SUFFICE, reconcile};
use crate::replica::{Replica, io_refusal};
use crate::tree;

const HEARTBEATS_BETWEEN_PASSES: u32 = 10;

/// Gives each of the two replicas the other's tombstones. The served one also gets the chunks that are intact only on
/// the spare.
pub async fn sync_with_spare(served: &Arc<Replica>, spare: &Arc<Replica>) -> Result<(), Refusal> {
    let served_blocks = served.run_blocking(Replica::blocks).await.map_err(io_refusal)?;
    let spare_blocks = spare.run_blocking(Replica::blocks).await.map_err(io_refusal)?;
    let for_spare = tree::diff(&spare_blocks, &[&served_blocks]);
    spare.run_blocking(move |spare| spare.apply_tombstones(&for_spare.tombstones)).await.map_err(io_refusal)?;
    let tree::Diff { tombstones, wanted } = tree::diff(&served_blocks, &[&spare_blocks]);
    served.run_blocking(move |served| served.apply_tombstones(&tombstones)).await.map_err(io_refusal)?;
    if served.replica_index == spare.replica_index && wanted.iter().any(|chunk| !chunk.sources.is_empty()) {
        let outcome = reconcile(served, std::slice::from_ref(spare), NO_WITNESSES_SUFFICE).await?;
        // These failures can clear up without a change to either digest, so the pair must not count as synced.
        if matches!(outcome.cause, FailureCause::NoSpace | FailureCause::NoPeerFound) || outcome.undelivered > 0 {
            return Err(Reason::Unavailable.because(format!("the copying ended with {}", outcome.cause.name())));
        }
    }
    Ok(())
}

/// The checksum and the digest of the tombstones, of a served replica and then of its spare.
type Digests = [(Vec<u8>, Vec<u8>); 2];

/// Syncs each served replica with its spares at regular intervals.
pub struct SpareSyncer {
    datanode: Datanode,
    spares: Gauge,
    /// The digests of each pair when it was last synced, by the spare's container and volume. A pair is compared again
    /// only when they change.
    synced: HashMap<(ContainerId, PathBuf), Digests>,
}

impl SpareSyncer {
    pub fn new(datanode: &Datanode) -> Self {
        let telemetry = &datanode.0.node.telemetry;
        let spares = telemetry.gauge("datanode_spare_replicas", "Replicas that another volume of the node has too");
        Self { datanode: datanode.clone(), spares, synced: HashMap::new() }
    }
}

impl Worker for SpareSyncer {
    const NAME: &'static str = "spare-sync";
    const UNIT: &'static str = "replicas";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        let pairs = self.datanode.0.store.spares();
        set_gauge(&self.spares, pairs.len() as u64);
        let earlier = std::mem::take(&mut self.synced);
        for (served, spare) in pairs {
            if served.is_open() || served.is_recovering() {
                continue;
            }
            let key = (spare.id, spare.volume.path().to_owned());
            let digests = [served.report(), spare.report()].map(|report| (report.checksum, report.tombstones));
            if earlier.get(&key) != Some(&digests) {
                progress.set_cursor(spare.id.0);
                let work = spare.volume.threads.unless_stalled(sync_with_spare(&served, &spare));
                if let Err(refusal) = served.volume.threads.unless_stalled(work).await.flatten().flatten() {
                    tracing::warn!(container = %spare.id, %refusal, "cannot compare a replica with its spare");
                    progress.note_failure(refusal.reason());
                    continue;
                }
                progress.add(1);
            }
            self.synced.insert(key, digests);
        }
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(self.datanode.0.node.settings.heartbeat_interval * HEARTBEATS_BETWEEN_PASSES).await;
    }
}
