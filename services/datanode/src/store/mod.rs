//! All of a datanode's volumes, and the replicas on them. No lock here is held while a disk is used.

mod catalog;
pub mod finalization;
pub mod opening;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ozone_core::disk::Owner;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_erasure::Share;
use ozone_proto::{Reason, Refusal, ReplicaState, VolumeReport};
use parking_lot::{Mutex, RwLock};

use self::catalog::Catalog;
use self::finalization::ApparentVersion;
use self::opening::{Loaded, Opened, open_all};
use crate::replica::changes::Changes;
use crate::replica::{Replica, refusal};
use crate::tree;
use crate::volume::threads::give_rocksdb_threads;
use crate::volume::{Allowance, Volume};

#[derive(Clone)]
enum Slot {
    InService(Arc<Volume>),
    Out { failure: String, stalled: bool },
}

pub struct Store {
    pub node_id: NodeId,
    pub version: ApparentVersion,
    pub changes: Changes,
    pub allowance: Allowance,
    slots: RwLock<BTreeMap<PathBuf, Slot>>,
    catalog: RwLock<Catalog>,
    /// The replicas that may still grow.
    growing: Mutex<Vec<Arc<Replica>>>,
    creating: Mutex<HashSet<ContainerId>>,
}

/// Of two replicas of a container, the one that ranks higher is served. It then gets what only the other has.
fn rank(replica: &Replica) -> impl Ord + use<> {
    let report = replica.report();
    (report.state() != ReplicaState::Unhealthy, report.state() == ReplicaState::Closed, report.took_writes)
}

/// Gives the spare the tombstones of a replica that is about to be erased. Once the spare has taken over, its deleted
/// blocks would otherwise count as live, and there may be no other replica left to say that they are not.
fn pass_on_tombstones(served: &Replica, spare: &Replica) -> io::Result<()> {
    if spare.volume.threads.is_stalled() {
        return Err(io::Error::other("its volume does not answer"));
    }
    spare.bury(&tree::diff(&spare.blocks()?, &[&served.blocks()?]).tombstones)
}

impl Store {
    pub fn open(paths: &[PathBuf], owner: Owner<'_>, capacity_bytes: u64, changes: Changes) -> anyhow::Result<Self> {
        let allowance = Allowance { capacity_bytes, volumes: paths.len() };
        give_rocksdb_threads(paths.len())?;
        let Opened { node_id, versions, loaded, mut broken } = open_all(paths, owner, allowance, &changes)?;
        if loaded.is_empty() {
            return Err(broken.pop().map_or_else(|| anyhow::anyhow!("a datanode needs a volume"), |(_, error)| error));
        }
        let volumes: Vec<_> = loaded.iter().map(|loaded| loaded.volume.clone()).collect();
        let mut slots: BTreeMap<_, _> =
            volumes.iter().map(|volume| (volume.path().to_owned(), Slot::InService(volume.clone()))).collect();
        for (path, error) in broken {
            tracing::error!("going on without a volume: {error:#}");
            slots.insert(path, Slot::Out { failure: format!("{error:#}"), stalled: false });
        }
        let mut replicas: Vec<_> = loaded.into_iter().flat_map(|loaded| loaded.replicas).collect();
        tracing::info!(volumes = volumes.len(), replicas = replicas.len(), id = %node_id, "opened the volumes");
        replicas.sort_by_cached_key(|replica| Reverse(rank(replica)));
        let mut catalog = Catalog::default();
        replicas.into_iter().for_each(|replica| catalog.add(replica));
        Ok(Self {
            node_id,
            version: ApparentVersion::of(&volumes, &versions, owner.software),
            changes,
            allowance,
            slots: slots.into(),
            catalog: catalog.into(),
            growing: Mutex::default(),
            creating: Mutex::default(),
        })
    }

    /// The volumes that are in service, with those that are stalled.
    pub fn volumes(&self) -> Vec<Arc<Volume>> {
        let in_service = |slot: &Slot| if let Slot::InService(volume) = slot { Some(volume.clone()) } else { None };
        self.slots.read().values().filter_map(in_service).collect()
    }

    pub fn get(&self, id: ContainerId) -> Result<Arc<Replica>, Refusal> {
        let replica = self.catalog.read().get(id).cloned();
        replica.ok_or_else(|| Reason::NoSuchContainer.because(format!("container {id} is not here")))
    }

    /// Whether replicas may be on a volume that cannot be read.
    pub fn has_lost_a_volume(&self) -> bool {
        self.slots.read().values().any(|slot| matches!(slot, Slot::Out { .. }))
    }

    /// The replicas that are served.
    pub fn all(&self) -> Vec<Arc<Replica>> {
        self.catalog.read().served().cloned().collect()
    }

    /// The replicas on a volume, with its spares.
    pub fn on(&self, volume: &Arc<Volume>) -> Vec<Arc<Replica>> {
        self.catalog.read().with_spares().filter(|replica| Arc::ptr_eq(&replica.volume, volume)).cloned().collect()
    }

    /// Each spare, after the replica that is served in its place.
    pub fn spares(&self) -> Vec<(Arc<Replica>, Arc<Replica>)> {
        self.catalog.read().spares().map(|(served, spare)| (served.clone(), spare.clone())).collect()
    }

    fn report(&self, path: &Path, slot: &Slot) -> VolumeReport {
        let mut report = VolumeReport { path: path.display().to_string(), failed: true, ..VolumeReport::default() };
        match slot {
            Slot::Out { failure, stalled } => VolumeReport { failure: failure.clone(), stalled: *stalled, ..report },
            Slot::InService(volume) if volume.threads.is_stalled() => {
                VolumeReport { failure: "its disk does not answer".to_owned(), stalled: true, ..report }
            }
            Slot::InService(volume) => {
                let growing = self.growing.lock();
                let here = growing.iter().filter(|replica| Arc::ptr_eq(&replica.volume, volume));
                report.committed = here.filter_map(|replica| replica.committed_bytes()).sum();
                let usage = volume.space.usage();
                VolumeReport { capacity: usage.capacity, used: usage.used, room: usage.room(), failed: false, ..report }
            }
        }
    }

    pub fn volume_reports(&self) -> Vec<VolumeReport> {
        self.growing.lock().retain(|replica| replica.committed_bytes().is_some());
        self.slots.read().iter().map(|(path, slot)| self.report(path, slot)).collect()
    }

    /// Where an OPEN or a RECOVERING replica should go: on the volume with the most room that is not yet promised.
    pub fn volume_for(&self, state: ReplicaState, size_limit: u64) -> Result<Arc<Volume>, Refusal> {
        // An open container closes early if the room runs out. A copy is of use only if all of it fits.
        let needed = if state == ReplicaState::Open { 1 } else { size_limit.max(1) };
        let with_report = |volume: Arc<Volume>| (self.report(volume.path(), &Slot::InService(volume.clone())), volume);
        let working: Vec<_> =
            self.volumes().into_iter().map(with_report).filter(|(report, _)| !report.failed).collect();
        if working.is_empty() {
            return Err(Reason::Unavailable.because("no volume is in service"));
        }
        let roomy = working.into_iter().filter(|(report, _)| report.room >= needed);
        let best = roomy.max_by_key(|(report, _)| i128::from(report.room) - i128::from(report.committed));
        best.map(|(_, volume)| volume).ok_or_else(|| Reason::NoSpace.because("no volume has room"))
    }

    pub fn create(
        &self,
        volume: &Arc<Volume>,
        id: ContainerId,
        share: Share,
        state: ReplicaState,
        size_limit: u64,
    ) -> Result<Arc<Replica>, Refusal> {
        {
            let mut creating = self.creating.lock();
            if self.get(id).is_ok() || !creating.insert(id) {
                return Err(Reason::InvalidArgument.because(format!("container {id} is here already")));
            }
        }
        let created = Replica::create(volume, id, share, state, size_limit, &self.changes).map_err(refusal);
        if let Ok(replica) = &created {
            self.list(replica);
            self.growing.lock().push(replica.clone());
        }
        self.creating.lock().remove(&id);
        created
    }

    fn list(&self, replica: &Arc<Replica>) {
        self.catalog.write().add(replica.clone());
        // Every SCM hears of it at once, since any of them may be the next leader.
        self.changes.note(replica.id, true);
        // The volume may have been taken out of service while the replica was being made.
        if replica.volume.failed.is_cancelled() {
            self.forget(replica);
        }
    }

    /// With a checksum, only if the replica still has it.
    pub fn remove(&self, replica: &Replica, if_checksum: Option<&[u8]>) -> Result<(), Refusal> {
        let spares = self.catalog.read().spares_of(replica.id).to_vec();
        for spare in spares {
            // A failure costs only space, and the replica may be going because its records cannot be read.
            if let Err(error) = pass_on_tombstones(replica, &spare) {
                tracing::warn!(container = %replica.id, %error, "cannot give a replica's tombstones to its spare");
            }
        }
        let destroyed = replica.destroy(if_checksum);
        // One that is half erased is no copy either. The next start finishes the job.
        if replica.gone.is_cancelled() {
            self.forget(replica);
        }
        destroyed
    }

    fn forget(&self, replica: &Replica) {
        replica.gone.cancel();
        self.catalog.write().remove(replica);
        self.changes.note(replica.id, true);
    }

    /// Stops using a volume, and leaves what is on it alone. SCM is told that its replicas are gone.
    pub fn take_out(&self, volume: &Arc<Volume>, failure: String) {
        self.explain_absence(volume.path(), failure, volume.threads.is_stalled());
        volume.failed.cancel();
        self.on(volume).iter().for_each(|replica| self.forget(replica));
        self.growing.lock().retain(|replica| !Arc::ptr_eq(&replica.volume, volume));
    }

    /// Sets what the reports say about a volume that is out of service.
    pub fn explain_absence(&self, path: &Path, failure: String, stalled: bool) {
        self.slots.write().insert(path.to_owned(), Slot::Out { failure, stalled });
    }

    /// Serves a volume that was taken out, and has been opened again.
    pub fn take_back(&self, Loaded { volume, replicas }: Loaded) {
        replicas.iter().for_each(|replica| self.list(replica));
        self.slots.write().insert(volume.path().to_owned(), Slot::InService(volume));
    }
}
