//! All of a datanode's volumes, and the replicas on them.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use ozone_core::disk::{Folder, FolderError, Owner};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::version::Version;
use ozone_erasure::Share;
use ozone_proto::{DiskIdentity, Reason, Refusal, ReplicaState, VolumeReport};
use parking_lot::{Mutex, RwLock};

use crate::changes::Changes;
use crate::finalization::ApparentVersion;
use crate::replica::{Replica, refusal};
use crate::volume::{REPLICAS, Volume};

const CREATE_WAIT: Duration = Duration::from_secs(10);

pub struct Store {
    pub node_id: NodeId,
    pub version: ApparentVersion,
    pub volumes: Vec<Arc<Volume>>,
    pub changes: Changes,
    /// Volumes that did not open.
    unusable: Vec<PathBuf>,
    replicas: RwLock<HashMap<ContainerId, Arc<Replica>>>,
    /// The replicas that may still grow. Heartbeats need it, so it is never held while a disk is written.
    growing: Mutex<Vec<Arc<Replica>>>,
    creating: Mutex<()>,
}

impl Store {
    /// A broken disk costs only its own replicas. A folder that is someone else's, or in use, stops the start.
    pub fn open(paths: &[PathBuf], owner: Owner<'_>, capacity_limit: u64, changes: Changes) -> anyhow::Result<Self> {
        let (mut folders, mut broken) = (Vec::new(), Vec::new());
        for path in paths {
            match Folder::lock(path).and_then(|folder| Ok((folder.identity(owner)?, folder))) {
                Ok(found) => folders.push(found),
                Err(error @ (FolderError::Io { .. } | FolderError::Damaged(_))) => {
                    broken.push((path.clone(), error.into()))
                }
                Err(error) => return Err(error.into()),
            }
        }
        let known = folders.iter().find_map(|(identity, _)| identity.clone());
        let node_id = known.as_ref().map_or_else(NodeId::generate, |identity| NodeId(identity.node_id));
        let stored = |(identity, _): &(Option<DiskIdentity>, _)| identity.as_ref().map_or(0, |it| it.apparent_version);
        let versions: Vec<_> = folders.iter().map(stored).map(Version::or_first).collect();

        let (mut volumes, mut replicas) = (Vec::new(), HashMap::new());
        for (identity, folder) in folders {
            let path = folder.path().to_owned();
            if identity.as_ref().is_some_and(|identity| identity.node_id != node_id.0) {
                bail!(
                    "the folder {} belongs to an earlier datanode of this name than the other volumes",
                    path.display()
                );
            }
            let opened = (|| {
                if identity.is_none() {
                    folder.format(owner, node_id)?;
                }
                let volume = Arc::new(Volume::open(folder, capacity_limit)?);
                anyhow::Ok((load(&volume, &changes)?, volume))
            })();
            match opened.with_context(|| format!("cannot open the volume {}", path.display())) {
                Ok((loaded, volume)) => {
                    volumes.push(volume);
                    // A volume that was away may hold a container that was copied here since. Either copy serves.
                    replicas.extend(loaded.into_iter().map(|replica| (replica.id, replica)));
                }
                Err(error) => broken.push((path, error)),
            }
        }
        if volumes.is_empty() {
            return Err(broken.pop().map_or_else(|| anyhow::anyhow!("a datanode needs a volume"), |(_, error)| error));
        }
        broken.iter().for_each(|(_, error)| tracing::error!("going on without a volume: {error:#}"));
        tracing::info!(volumes = volumes.len(), replicas = replicas.len(), id = %node_id, "opened the volumes");
        let unusable = broken.into_iter().map(|(path, _)| path).collect();
        Ok(Self {
            node_id,
            version: ApparentVersion::of(&volumes, &versions, owner.software),
            volumes,
            changes,
            unusable,
            replicas: replicas.into(),
            growing: Mutex::default(),
            creating: Mutex::default(),
        })
    }

    pub fn get(&self, id: ContainerId) -> Result<Arc<Replica>, Refusal> {
        let replica = self.replicas.read().get(&id).cloned();
        replica.ok_or_else(|| Reason::NoSuchContainer.because(format!("container {id} is not here")))
    }

    /// Whether replicas may be on a volume that cannot be read.
    pub fn has_lost_a_volume(&self) -> bool {
        !self.unusable.is_empty() || self.volumes.iter().any(|volume| volume.failed.is_cancelled())
    }

    pub fn all(&self) -> Vec<Arc<Replica>> {
        self.replicas.read().values().cloned().collect()
    }

    pub fn on(&self, volume: &Arc<Volume>) -> Vec<Arc<Replica>> {
        self.replicas.read().values().filter(|replica| Arc::ptr_eq(&replica.volume, volume)).cloned().collect()
    }

    fn reports(&self) -> Vec<VolumeReport> {
        let mut growing = self.growing.lock();
        growing.retain(|replica| replica.committed_bytes().is_some());
        let report = |volume: &Arc<Volume>| {
            let path = volume.path().display().to_string();
            let Some(usage) = volume.space.usage().ok().filter(|_| !volume.failed.is_cancelled()) else {
                return VolumeReport { path, failed: true, ..VolumeReport::default() };
            };
            let here = growing.iter().filter(|replica| Arc::ptr_eq(&replica.volume, volume));
            let committed = here.filter_map(|replica| replica.committed_bytes()).sum();
            VolumeReport {
                failure: String::new(),
                stalled: false,
                path,
                capacity: usage.capacity,
                used: usage.used,
                room: usage.room(),
                committed,
                failed: false,
            }
        };
        self.volumes.iter().map(report).collect()
    }

    pub fn volume_reports(&self) -> Vec<VolumeReport> {
        let unusable =
            |path: &PathBuf| VolumeReport { path: path.display().to_string(), failed: true, ..Default::default() };
        let mut reports = self.reports();
        reports.extend(self.unusable.iter().map(unusable));
        reports
    }

    /// Makes an OPEN or a RECOVERING replica, on the volume with the most room that is not yet promised.
    pub fn create(
        &self,
        id: ContainerId,
        share: Share,
        state: ReplicaState,
        size_limit: u64,
    ) -> Result<Arc<Replica>, Refusal> {
        let creating = self.creating.try_lock_for(CREATE_WAIT);
        let _alone = creating.ok_or_else(|| Reason::Unavailable.because("a disk is not answering"))?;
        if self.get(id).is_ok() {
            return Err(Reason::InvalidArgument.because(format!("container {id} is here already")));
        }
        // An open container closes early if the room runs out. A copy is of use only if all of it fits.
        let needed = if state == ReplicaState::Open { 1 } else { size_limit.max(1) };
        let roomy = self.volumes.iter().zip(self.reports()).filter(|(_, report)| report.room >= needed);
        let best = roomy.max_by_key(|(_, report)| i128::from(report.room) - i128::from(report.committed));
        let (volume, _) = best.ok_or_else(|| Reason::NoSpace.because("no volume has room"))?;
        let replica = Replica::create(volume, id, share, state, size_limit, &self.changes).map_err(refusal)?;
        self.replicas.write().insert(id, replica.clone());
        self.growing.lock().push(replica.clone());
        // Every SCM hears of it at once, since any of them may be the next leader.
        self.changes.note(id, true);
        Ok(replica)
    }

    /// With a checksum, only if the replica still has it.
    pub fn remove(&self, replica: &Replica, if_checksum: Option<&[u8]>) -> Result<(), Refusal> {
        let destroyed = replica.destroy(if_checksum);
        // One that is half erased is no copy either. The next start finishes the job.
        if replica.gone.is_cancelled() {
            self.forget(replica);
        }
        destroyed
    }

    fn forget(&self, replica: &Replica) {
        replica.gone.cancel();
        let mut replicas = self.replicas.write();
        if replicas.get(&replica.id).is_some_and(|listed| std::ptr::eq(&**listed, replica)) {
            replicas.remove(&replica.id);
        }
        self.changes.note(replica.id, true);
    }

    /// Stops using a volume until the next start, and leaves what is on it alone.
    pub fn fail(&self, volume: &Arc<Volume>) {
        volume.failed.cancel();
        self.on(volume).iter().for_each(|replica| self.forget(replica));
    }

    pub fn seal_all(&self) {
        for replica in self.all().iter().filter(|replica| replica.is_open()) {
            if let Err(error) = replica.seal() {
                tracing::warn!(container = %replica.id, %error, "cannot seal a replica now; the next start will");
            }
        }
    }
}

fn load(volume: &Arc<Volume>, changes: &Changes) -> io::Result<Vec<Arc<Replica>>> {
    let mut replicas = Vec::new();
    for record in volume.database.scan(&REPLICAS, [])?.values() {
        replicas.extend(Replica::load(volume, record?, changes)?);
    }
    Ok(replicas)
}
