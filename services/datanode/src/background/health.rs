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

/// A volume has failed when this many probes in a row did.
const FAILED_PROBES: u32 = 3;
const HEARTBEATS_BETWEEN_PROBES: u32 = 5;
const LONGEST_PROBE_PAUSE: Duration = Duration::from_secs(3);
/// A volume is stalled while a probe has been out for this long.
const STALLED_AFTER: Duration = Duration::from_secs(8);
const TICK: Duration = Duration::from_millis(250);
/// A disk that damages one index after another is not worth reading in full again.
const MAX_REBUILDS: u32 = 3;

/// Why a volume leaves service.
enum Outage {
    Broken(io::Error),
    DamagedIndex(String),
    /// A disk quota has refused a write of the index, which takes no more until it is opened again.
    StoppedIndex,
    /// It has been stalled for as long as it takes a silent datanode to count as dead.
    Hung,
}

/// Waits for `work` for at most `limit`. Time is counted in ticks, so that a process which was paused or starved of
/// processor time does not blame its disk.
async fn within<F: Future + Unpin>(limit: Duration, work: &mut F) -> Option<F::Output> {
    for _ in 0..limit.as_millis().div_ceil(TICK.as_millis()) {
        if let Ok(done) = tokio::time::timeout(TICK, &mut *work).await {
            return Some(done);
        }
    }
    None
}

/// Waits until all work on a volume that was taken out has ended. On a hung disk, that is when it answers again.
async fn when_unused(mut volume: Arc<Volume>) -> Volume {
    loop {
        match Arc::try_unwrap(volume) {
            Ok(unused) => return unused,
            Err(shared) => volume = shared,
        }
        tokio::time::sleep(TICK / 5).await;
    }
}

impl Datanode {
    /// Scans and probes a volume, until it has failed for good.
    pub(crate) async fn tend(self, mut volume: Arc<Volume>) {
        let path = volume.path().to_owned();
        let mut rebuilds = 0;
        loop {
            let outage = tokio::select! {
                outage = self.watch(&volume) => outage,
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
                // A replica that is sealed from its records can still vouch for its writes after the rebuild.
                self.seal_all_on(&volume).await;
            }
            self.0.store.take_out(&volume, failure);
            let unused = when_unused(volume).await;
            if !may_return {
                return blocking(move || drop(unused)).await;
            }
            match self.reopen(unused, must_rebuild, &path).await {
                Ok(reopened) => volume = reopened,
                Err(error) => {
                    tracing::error!(volume = %path.display(), "a volume has failed: {error:#}");
                    return self.0.store.explain_absence(&path, format!("{error:#}"), false);
                }
            }
            tracing::info!(volume = %path.display(), "a volume is back in service");
        }
    }

    /// Lack of room is no fault of the disk, so this tries again until there is some.
    async fn reopen(&self, volume: Volume, must_rebuild: bool, path: &Path) -> anyhow::Result<Arc<Volume>> {
        let datanode = self.clone();
        let mut opened = blocking(move || datanode.serve(volume.close(), must_rebuild)).await;
        let lacks_room = |error: &&anyhow::Error| error.chain().filter_map(|cause| cause.downcast_ref()).any(is_full);
        while let Some(failure) = opened.as_ref().err().filter(lacks_room).map(|error| format!("{error:#}")) {
            self.0.store.explain_absence(path, failure, false);
            tokio::time::sleep(LONGEST_PROBE_PAUSE).await;
            let datanode = self.clone();
            let path = path.to_owned();
            opened = blocking(move || datanode.serve(datanode.lock_again(path)?, false)).await;
        }
        opened
    }

    /// An opening that fails gives up the folder, and another disk may have been mounted there since.
    fn lock_again(&self, path: PathBuf) -> anyhow::Result<Folder> {
        require_identity(&path)?;
        let folder = Folder::lock(&path)?;
        let identity = folder.identity(owner_of(&self.0.node))?;
        let is_ours = identity.is_some_and(|identity| identity.node_id == self.0.store.node_id.0);
        ensure!(is_ours, "its folder now belongs to another datanode");
        Ok(folder)
    }

    fn serve(&self, folder: Folder, must_rebuild: bool) -> anyhow::Result<Arc<Volume>> {
        let store = &self.0.store;
        require_identity(folder.path())?;
        if must_rebuild {
            index::set_aside(folder.path())?;
        }
        let loaded = load(folder, store.allowance, &store.changes)?;
        let volume = loaded.volume.clone();
        store.version.catch_up(&volume)?;
        store.take_back(loaded);
        Ok(volume)
    }

    async fn watch(&self, volume: &Arc<Volume>) -> Outage {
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

    /// Marks the volume as stalled while the probe is overdue. Gives nothing if the probe seems never to return.
    async fn probe(&self, volume: &Arc<Volume>) -> Option<io::Result<()>> {
        let probed = volume.clone();
        let mut probe = pin!(blocking(move || probed.probe()));
        if let Some(outcome) = within(STALLED_AFTER, &mut probe).await {
            return Some(outcome);
        }
        tracing::warn!(volume = %volume.path().display(), "a volume does not answer");
        self.set_stalled(volume, true);
        let outcome = within(self.0.node.settings.dead_after, &mut probe).await?;
        tracing::info!(volume = %volume.path().display(), "a volume answers again");
        self.set_stalled(volume, false);
        Some(outcome)
    }

    fn set_stalled(&self, volume: &Arc<Volume>, stalled: bool) {
        volume.threads.set_stalled(stalled);
        for replica in self.0.store.on(volume) {
            // An open replica misses the writes that are refused during the stall.
            replica.ask_to_close();
            self.0.store.changes.note(replica.id, true);
        }
    }

    /// Seals the open replicas, unless the disk hangs. The next opening of the volume seals those that are left.
    pub(crate) async fn seal_all_on(&self, volume: &Arc<Volume>) {
        for replica in self.0.store.on(volume).iter().filter(|replica| replica.is_open()) {
            let sealed = within(STALLED_AFTER, &mut pin!(replica.on_disk(Replica::seal))).await;
            match sealed {
                Some(Ok(())) => {}
                Some(Err(error)) => tracing::warn!(container = %replica.id, %error, "cannot seal a replica now"),
                None => return tracing::warn!(volume = %volume.path().display(), "a volume does not answer"),
            }
        }
    }
}
