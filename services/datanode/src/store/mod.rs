//! All of a datanode's volumes, and the replicas on them. No lock of this module is held during disk I/O.

mod catalog;
pub mod finalization;
pub mod moving;
pub mod opening;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ozone_core::disk::Owner;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_erasure::ReplicaIndex;
use ozone_proto::{Reason, Refusal, ReplicaState, VolumeReport};
use parking_lot::{Mutex, RwLock};
use tokio::sync::OwnedRwLockReadGuard;

use self::catalog::Catalog;
use self::finalization::ApparentVersion;
use self::opening::{LoadedVolume, OpenedVolumes, open_all};
use crate::replica::changes::ChangeTracker;
use crate::replica::{Replica, io_refusal};
use crate::tree;
use crate::volume::threads::size_rocksdb_thread_pools;
use crate::volume::{Volume, VolumeLimits};

/// Whether a volume is in service, and if not, why.
#[derive(Clone)]
enum VolumeStatus {
    InService(Arc<Volume>),
    OutOfService { failure: String, stalled: bool },
}

/// The datanode's volumes, and the catalog of the replicas on them.
pub struct Store {
    pub node_id: NodeId,
    pub version: ApparentVersion,
    pub changes: ChangeTracker,
    pub limits: VolumeLimits,
    statuses: RwLock<BTreeMap<PathBuf, VolumeStatus>>,
    catalog: RwLock<Catalog>,
    /// The replicas that may still grow.
    growing: Mutex<Vec<Arc<Replica>>>,
    /// The containers whose replicas are being created. This keeps two calls from creating the same one.
    creating: Mutex<HashSet<ContainerId>>,
}

/// Ranks the replicas of one container on this node. The highest is served, and later gets the chunks that only a spare
/// has.
fn rank(replica: &Replica) -> impl Ord + use<> {
    let report = replica.report();
    (report.state() != ReplicaState::Unhealthy, report.state() == ReplicaState::Closed, report.took_writes)
}

/// Gives the spare the tombstones of a replica that is about to be erased. Otherwise the deleted blocks would count as
/// live once the spare takes over, and no other replica may be left that knows of the deletes.
fn pass_on_tombstones(served: &Replica, spare: &Replica) -> io::Result<()> {
    if spare.volume.threads.is_stalled() {
        return Err(io::Error::other("its volume does not answer"));
    }
    spare.apply_tombstones(&tree::diff(&spare.blocks()?, &[&served.blocks()?]).tombstones)
}

impl Store {
    pub fn open(
        paths: &[PathBuf],
        owner: Owner<'_>,
        capacity_bytes: u64,
        changes: ChangeTracker,
    ) -> anyhow::Result<Self> {
        let limits = VolumeLimits { capacity_bytes, volumes: paths.len() };
        size_rocksdb_thread_pools(paths.len())?;
        let OpenedVolumes { node_id, versions, loaded, mut broken } = open_all(paths, owner, limits, &changes)?;
        if loaded.is_empty() {
            return Err(broken.pop().map_or_else(|| anyhow::anyhow!("a datanode needs a volume"), |(_, error)| error));
        }
        let volumes: Vec<_> = loaded.iter().map(|loaded| loaded.volume.clone()).collect();
        let mut statuses: BTreeMap<_, _> =
            volumes.iter().map(|volume| (volume.path().to_owned(), VolumeStatus::InService(volume.clone()))).collect();
        for (path, error) in broken {
            tracing::error!("going on without a volume: {error:#}");
            statuses.insert(path, VolumeStatus::OutOfService { failure: format!("{error:#}"), stalled: false });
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
            limits,
            statuses: statuses.into(),
            catalog: catalog.into(),
            growing: Mutex::default(),
            creating: Mutex::default(),
        })
    }

    /// The volumes that are in service, including those that are stalled.
    pub fn volumes(&self) -> Vec<Arc<Volume>> {
        let in_service = |status: &VolumeStatus| {
            if let VolumeStatus::InService(volume) = status { Some(volume.clone()) } else { None }
        };
        self.statuses.read().values().filter_map(in_service).collect()
    }

    pub fn get(&self, id: ContainerId) -> Result<Arc<Replica>, Refusal> {
        let replica = self.catalog.read().get(id).cloned();
        replica.ok_or_else(|| Reason::NoSuchContainer.because(format!("container {id} is not here")))
    }

    /// Returns the served replica, with a guard that keeps a move to another volume from replacing it.
    pub async fn get_for_command(&self, id: ContainerId) -> Result<(Arc<Replica>, OwnedRwLockReadGuard<()>), Refusal> {
        loop {
            let replica = self.get(id)?;
            let guard = replica.commands.clone().read_owned().await;
            if Arc::ptr_eq(&replica, &self.get(id)?) {
                return Ok((replica, guard));
            }
        }
    }

    /// Whether this replica is served, and has no spare.
    pub fn is_only_replica(&self, replica: &Arc<Replica>) -> bool {
        matches!(self.catalog.read().replicas_of(replica.id), [only] if Arc::ptr_eq(only, replica))
    }

    fn is_listed(&self, replica: &Arc<Replica>) -> bool {
        self.catalog.read().replicas_of(replica.id).iter().any(|listed| Arc::ptr_eq(listed, replica))
    }

    /// Whether replicas may be on a volume that cannot be read.
    pub fn has_lost_a_volume(&self) -> bool {
        self.statuses.read().values().any(|status| matches!(status, VolumeStatus::OutOfService { .. }))
    }

    /// The replicas that are served, which excludes the spares.
    pub fn served_replicas(&self) -> Vec<Arc<Replica>> {
        self.catalog.read().served().cloned().collect()
    }

    /// The replicas on a volume, including spares.
    pub fn replicas_on(&self, volume: &Arc<Volume>) -> Vec<Arc<Replica>> {
        self.catalog.read().with_spares().filter(|replica| Arc::ptr_eq(&replica.volume, volume)).cloned().collect()
    }

    /// Returns a `(served, spare)` pair for each spare.
    pub fn spares(&self) -> Vec<(Arc<Replica>, Arc<Replica>)> {
        self.catalog.read().spares().map(|(served, spare)| (served.clone(), spare.clone())).collect()
    }

    fn report(&self, path: &Path, status: &VolumeStatus) -> VolumeReport {
        let mut report = VolumeReport { path: path.display().to_string(), failed: true, ..VolumeReport::default() };
        match status {
            VolumeStatus::OutOfService { failure, stalled } => {
                VolumeReport { failure: failure.clone(), stalled: *stalled, ..report }
            }
            VolumeStatus::InService(volume) if volume.threads.is_stalled() => {
                VolumeReport { failure: "its disk does not answer".to_owned(), stalled: true, ..report }
            }
            VolumeStatus::InService(volume) => {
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
        self.statuses.read().iter().map(|(path, status)| self.report(path, status)).collect()
    }

    /// The volumes that are in service and answer, each with its report.
    pub fn working_volumes(&self) -> Vec<(VolumeReport, Arc<Volume>)> {
        let with_report =
            |volume: Arc<Volume>| (self.report(volume.path(), &VolumeStatus::InService(volume.clone())), volume);
        self.volumes().into_iter().map(with_report).filter(|(report, _)| !report.failed).collect()
    }

    /// Chooses the volume for a new OPEN or RECOVERING replica: the one with the largest share of room that is not
    /// committed to growing replicas. Volumes of different sizes so fill evenly, and need no moves later.
    pub fn volume_for(&self, state: ReplicaState, size_limit: u64) -> Result<Arc<Volume>, Refusal> {
        // An open container closes early if the room runs out, so any room will do. A copy is useful only if all of it
        // fits.
        let needed = if state == ReplicaState::Open { 1 } else { size_limit.max(1) };
        let working = self.working_volumes();
        if working.is_empty() {
            return Err(Reason::Unavailable.because("no volume is in service"));
        }
        let with_room = working.into_iter().filter(|(report, _)| report.room >= needed);
        let share = |report: &VolumeReport| (report.room as f64 - report.committed as f64) / report.capacity as f64;
        let best = with_room.max_by(|(one, _), (other, _)| share(one).total_cmp(&share(other)));
        best.map(|(_, volume)| volume).ok_or_else(|| Reason::NoSpace.because("no volume has room"))
    }

    pub fn create(
        &self,
        volume: &Arc<Volume>,
        id: ContainerId,
        replica_index: ReplicaIndex,
        state: ReplicaState,
        size_limit: u64,
    ) -> Result<Arc<Replica>, Refusal> {
        {
            let mut creating = self.creating.lock();
            if self.get(id).is_ok() || !creating.insert(id) {
                return Err(Reason::InvalidArgument.because(format!("container {id} is here already")));
            }
        }
        let created = Replica::create(volume, id, replica_index, state, size_limit, &self.changes).map_err(io_refusal);
        if let Ok(replica) = &created {
            self.register(replica);
            self.growing.lock().push(replica.clone());
        }
        self.creating.lock().remove(&id);
        created
    }

    fn register(&self, replica: &Arc<Replica>) {
        self.catalog.write().add(replica.clone());
        self.announce(replica);
    }

    /// Serves a replica in place of the one that is served now, which becomes its spare.
    fn serve_first(&self, replica: &Arc<Replica>) {
        self.catalog.write().add_first(replica.clone());
        self.announce(replica);
    }

    fn announce(&self, replica: &Replica) {
        // The new replica is reported to every SCM at once, since any of them may be the next leader.
        self.changes.mark_changed(replica.id, true);
        // The volume may have been taken out of service while the replica was being made.
        if replica.volume.out_of_service.is_cancelled() {
            self.unregister(replica);
        }
    }

    /// Erases a replica and stops serving it. If `if_checksum` is given, the replica must still have that checksum.
    pub fn remove(&self, replica: &Replica, if_checksum: Option<&[u8]>) -> Result<(), Refusal> {
        let spares = self.catalog.read().spares_of(replica.id).to_vec();
        for spare in spares {
            // A failure here only wastes space, so the removal goes on. The replica may be getting removed precisely
            // because its records cannot be read.
            if let Err(error) = pass_on_tombstones(replica, &spare) {
                tracing::warn!(container = %replica.id, %error, "cannot give a replica's tombstones to its spare");
            }
        }
        self.erase(replica, if_checksum)
    }

    fn erase(&self, replica: &Replica, if_checksum: Option<&[u8]>) -> Result<(), Refusal> {
        let destroyed = replica.destroy(if_checksum);
        // A half-erased replica must not count as a copy either. The next start finishes erasing it.
        if replica.removed.is_cancelled() {
            self.unregister(replica);
        }
        destroyed
    }

    fn unregister(&self, replica: &Replica) {
        replica.removed.cancel();
        self.catalog.write().remove(replica);
        self.changes.mark_changed(replica.id, true);
    }

    /// Stops using a volume, and leaves what is on it alone. SCM is told that its replicas are gone.
    pub fn take_out_of_service(&self, volume: &Arc<Volume>, failure: String) {
        self.set_failure_report(volume.path(), failure, volume.threads.is_stalled());
        volume.out_of_service.cancel();
        self.replicas_on(volume).iter().for_each(|replica| self.unregister(replica));
        self.growing.lock().retain(|replica| !Arc::ptr_eq(&replica.volume, volume));
    }

    /// Sets what the reports say about a volume that is out of service.
    pub fn set_failure_report(&self, path: &Path, failure: String, stalled: bool) {
        self.statuses.write().insert(path.to_owned(), VolumeStatus::OutOfService { failure, stalled });
    }

    /// Returns a volume to service after it has been reopened.
    pub fn return_to_service(&self, LoadedVolume { volume, replicas }: LoadedVolume) {
        replicas.iter().for_each(|replica| self.register(replica));
        self.statuses.write().insert(volume.path().to_owned(), VolumeStatus::InService(volume));
    }
}
