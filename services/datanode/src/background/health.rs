//! Probes each volume, takes it out of service when it must, and brings it back when it can.

use std::io;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use ozone_core::disk::Folder;
use ozone_core::node::blocking;

use crate::datanode::{Datanode, owner_of};
use crate::replica::Replica;
use crate::store::opening::load;
use crate::volume::index;
use crate::volume::space::is_full;
use crate::volume::{Volume, require_identity};

/// A volume counts as failed after this many failed probes in a row.
const FAILED_PROBES: u32 = 3;
const HEARTBEATS_BETWEEN_PROBES: u32 = 5;
const LONGEST_PROBE_PAUSE: Duration = Duration::from_secs(3);
/// A volume counts as stalled once a probe has been running for this long.
const STALLED_AFTER: Duration = Duration::from_secs(8);
const TICK: Duration = Duration::from_millis(250);
/// How many times a volume's index is rebuilt before the volume fails for good. A disk that keeps damaging its index is
/// not worth reading in full again.
const MAX_REBUILDS: u32 = 3;

/// Why a volume leaves service.
enum Outage {
    Broken(io::Error),
    DamagedIndex(String),
    /// A disk quota refused a write to the index. RocksDB accepts no more writes until it is reopened.
    StoppedIndex,
    /// The volume has been stalled for as long as a silent datanode takes to count as dead.
    Hung,
}

/// Waits for `work` for at most `limit`. Time is counted in ticks, so that a process which was paused or starved of
/// processor time does not blame its disk.
async fn timeout_in_ticks<F: Future + Unpin>(limit: Duration, work: &mut F) -> Option<F::Output> {
    for _ in 0..limit.as_millis().div_ceil(TICK.as_millis()) {
        if let Ok(done) = tokio::time::timeout(TICK, &mut *work).await {
            return Some(done);
        }
    }
    None
}

/// Waits until all work has ended on a volume that was taken out of service. If the disk hangs, this waits until it
/// responds again.
async fn wait_until_unused(mut volume: Arc<Volume>) -> Volume {
    loop {
        match Arc::try_unwrap(volume) {
            Ok(unused) => return unused,
            Err(shared) => volume = shared,
        }
        tokio::time::sleep(TICK / 5).await;
    }
}

impl Datanode {
    /// Scans and probes a volume, and reopens it after each outage that it can recover from. Returns when the volume
    /// has failed for good.
    pub(crate) async fn manage_volume(self, mut volume: Arc<Volume>) {
        let path = volume.path().to_owned();
        let mut rebuilds = 0;
        loop {
            let outage = tokio::select! {
                outage = self.probe_until_outage(&volume) => outage,
                () = self.keep_scanning(&volume) => return,
            };
            let must_rebuild = matches!(outage, Outage::DamagedIndex(_));
            rebuilds += u32::from(must_rebuild);
            let (failure, may_return) = match outage {
                Outage::Broken(error) => (error.to_string(), false),
                Outage::DamagedIndex(why) if rebuilds > MAX_REBUILDS => {
                    (format!("its index is damaged again: {why}"), false)
                }
                Outage::DamagedIndex(why) => (format!("its index is being rebuilt, because {why}"), true),
                Outage::StoppedIndex => ("its index is being opened again after a quota stopped it".to_owned(), true),
                Outage::Hung => {
                    ("its disk has not answered for so long that its replicas count as lost".to_owned(), true)
                }
            };
            tracing::error!(volume = %path.display(), "a volume is out of service: {failure}");
            if must_rebuild {
                // Seal the replicas while their records are still there. A sealed tree lists every acknowledged chunk,
                // so after the rebuild the replica still counts as evidence of what was written (`took_writes`).
                self.seal_all_on(&volume).await;
            }
            self.0.store.take_out_of_service(&volume, failure);
            let unused = wait_until_unused(volume).await;
            if !may_return {
                return blocking(move || drop(unused)).await;
            }
            match self.reopen(unused, must_rebuild, &path).await {
                Ok(reopened) => volume = reopened,
                Err(error) => {
                    tracing::error!(volume = %path.display(), "a volume has failed: {error:#}");
                    return self.0.store.set_failure_report(&path, format!("{error:#}"), false);
                }
            }
            tracing::info!(volume = %path.display(), "a volume is back in service");
        }
    }

    /// Closes the volume and opens it again. Lack of space is not a fault of the disk, so this retries until there is
    /// enough.
    async fn reopen(&self, volume: Volume, must_rebuild: bool, path: &Path) -> anyhow::Result<Arc<Volume>> {
        let datanode = self.clone();
        let mut opened = blocking(move || datanode.load_and_serve(volume.close(), must_rebuild)).await;
        let is_out_of_space =
            |error: &&anyhow::Error| error.chain().filter_map(|cause| cause.downcast_ref()).any(is_full);
        while let Some(failure) = opened.as_ref().err().filter(is_out_of_space).map(|error| format!("{error:#}")) {
            self.0.store.set_failure_report(path, failure, false);
            tokio::time::sleep(LONGEST_PROBE_PAUSE).await;
            let datanode = self.clone();
            let path = path.to_owned();
            opened = blocking(move || datanode.load_and_serve(datanode.lock_again(path)?, false)).await;
        }
        opened
    }

    /// Locks the volume's folder again, since a failed open releases the lock. The identity is checked again too,
    /// because another disk may have been mounted there in between.
    fn lock_again(&self, path: PathBuf) -> anyhow::Result<Folder> {
        require_identity(&path)?;
        let folder = Folder::lock(&path)?;
        let identity = folder.identity(owner_of(&self.0.node))?;
        let is_ours = identity.is_some_and(|identity| identity.node_id == self.0.store.node_id.0);
        ensure!(is_ours, "its folder now belongs to another datanode");
        Ok(folder)
    }

    fn load_and_serve(&self, folder: Folder, must_rebuild: bool) -> anyhow::Result<Arc<Volume>> {
        let store = &self.0.store;
        require_identity(folder.path())?;
        if must_rebuild {
            index::set_aside(folder.path())?;
        }
        let loaded = load(folder, store.limits, &store.changes)?;
        let volume = loaded.volume.clone();
        store.version.raise_reopened_volume(&volume)?;
        store.return_to_service(loaded);
        self.enable_direct_io();
        Ok(volume)
    }

    async fn probe_until_outage(&self, volume: &Arc<Volume>) -> Outage {
        let heartbeat = self.0.node.settings.heartbeat_interval;
        let mut failures = 0;
        loop {
            let pause = if failures == 0 { heartbeat * HEARTBEATS_BETWEEN_PROBES } else { heartbeat };
            tokio::time::sleep(pause.min(LONGEST_PROBE_PAUSE)).await;
            let Some(probed) = self.probe(volume).await else { return Outage::Hung };
            if let Some(why) = volume.index_damage.get() {
                return Outage::DamagedIndex(why.clone());
            }
            match probed {
                Ok(()) => failures = 0,
                Err(_) if failures + 1 < FAILED_PROBES => failures += 1,
                Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => return Outage::StoppedIndex,
                Err(error) => return Outage::Broken(error),
            }
        }
    }

    /// Probes the volume, and marks it as stalled while the probe is overdue. Returns `None` if the probe stays overdue
    /// for `dead_after`.
    async fn probe(&self, volume: &Arc<Volume>) -> Option<io::Result<()>> {
        let probed = volume.clone();
        let mut probe = pin!(blocking(move || probed.probe()));
        if let Some(outcome) = timeout_in_ticks(STALLED_AFTER, &mut probe).await {
            return Some(outcome);
        }
        tracing::warn!(volume = %volume.path().display(), "a volume does not answer");
        self.set_stalled(volume, true);
        let outcome = timeout_in_ticks(self.0.node.settings.dead_after, &mut probe).await?;
        tracing::info!(volume = %volume.path().display(), "a volume answers again");
        self.set_stalled(volume, false);
        Some(outcome)
    }

    fn set_stalled(&self, volume: &Arc<Volume>, stalled: bool) {
        volume.threads.set_stalled(stalled);
        for replica in self.0.store.replicas_on(volume) {
            // An open replica misses the writes that are refused during the stall.
            replica.ask_to_close();
            self.0.store.changes.mark_changed(replica.id, true);
        }
    }

    /// Seals the volume's open replicas, and gives up if the disk hangs. Any that are left are sealed when the volume
    /// is next opened.
    pub(crate) async fn seal_all_on(&self, volume: &Arc<Volume>) {
        for replica in self.0.store.replicas_on(volume).iter().filter(|replica| replica.is_open()) {
            let sealed = timeout_in_ticks(STALLED_AFTER, &mut pin!(replica.run_blocking(Replica::seal))).await;
            match sealed {
                Some(Ok(())) => {}
                Some(Err(error)) => tracing::warn!(container = %replica.id, %error, "cannot seal a replica now"),
                None => return tracing::warn!(volume = %volume.path().display(), "a volume does not answer"),
            }
        }
    }
}
