//! The state of a running datanode, which its services, its heartbeats and its background tasks share.

use std::sync::Arc;
use std::time::Instant;

use ozone_core::disk::Owner;
use ozone_core::ids::ContainerId;
use ozone_core::live::Live;
use ozone_core::node::{CancellationToken, Node, blocking};
use ozone_core::telemetry::{Counter, Telemetry};
use ozone_core::token::TokenKeys;
use ozone_core::transport::Channels;
use ozone_core::version::{Feature, Version};
use ozone_erasure::ReplicaIndex;
use ozone_proto::{DatanodeRecord, Refusal, ReplicaState, Role};

use crate::permit::MovePermit;
use crate::replica::Replica;
use crate::store::Store;
use crate::store::finalization::{FINALIZE_TIMEOUT, still_finalizing};
use crate::volume::Volume;

/// A handle to the running datanode. It is cheap to clone.
#[derive(Clone)]
pub struct Datanode(pub Arc<Shared>);

pub struct Shared {
    pub node: Node,
    /// How this datanode describes itself to SCM. The zone and the rack can change, so they are left empty here and
    /// filled in for each heartbeat.
    pub record: DatanodeRecord,
    pub zone: Live<String>,
    pub rack: Live<String>,
    /// When the volumes had been opened.
    pub started: Instant,
    /// Cancelled when SCM says that another datanode has taken this one's name.
    pub replaced: CancellationToken,
    pub move_permit: MovePermit,
    pub keys: TokenKeys,
    pub store: Arc<Store>,
    pub channels: Channels,
    pub metrics: Metrics,
}

pub struct Metrics {
    pub written_bytes: Counter,
    pub direct_written_bytes: Counter,
    pub read_bytes: Counter,
    pub fetched_bytes: Counter,
}

impl Metrics {
    pub fn register(telemetry: &Telemetry) -> Self {
        Self {
            written_bytes: telemetry.counter("datanode_written_bytes", "Bytes that writers stored"),
            direct_written_bytes: telemetry
                .counter("datanode_direct_written_bytes", "Bytes written past the page cache"),
            read_bytes: telemetry.counter("datanode_read_bytes", "Bytes served to gateways and peers"),
            fetched_bytes: telemetry.counter("datanode_fetched_bytes", "Bytes fetched from peers, to repair or copy"),
        }
    }
}

/// The owner that this node writes into the identity file of each volume, and expects to find there.
pub fn owner_of(node: &Node) -> Owner<'_> {
    Owner { cluster_id: &node.cluster_id, role: Role::Datanode, name: &node.name, software: node.software.hdds }
}

impl Datanode {
    /// Validates the code and index of a new replica. Refuses an erasure code until the apparent version allows erasure
    /// coding.
    pub(crate) fn allowed_replica_index(&self, code: i32, index: u32) -> Result<ReplicaIndex, Refusal> {
        let replica_index = ReplicaIndex::new(code, index)?;
        if replica_index.code().is_coded() {
            Feature::ERASURE_CODING.require(self.0.store.version.get())?;
        }
        Ok(replica_index)
    }

    /// Raises the apparent version to `to`. Call this only at the request of SCM, or of a peer that has a container
    /// token.
    pub(crate) async fn finalize(&self, to: Version) -> Result<(), Refusal> {
        if to <= self.0.store.version.get() {
            return Ok(());
        }
        let datanode = self.clone();
        let raising = blocking(move || {
            datanode.0.store.version.raise(&datanode.0.store.volumes(), to).inspect(|()| datanode.enable_direct_io())
        });
        tokio::time::timeout(FINALIZE_TIMEOUT, raising).await.map_err(|_| still_finalizing())?
    }

    /// Turns direct I/O on for the volumes whose version allows it, if the settings ask for it.
    pub(crate) fn enable_direct_io(&self) {
        for volume in self.0.store.volumes() {
            if self.0.node.settings.direct_io && volume.allows(Feature::DIRECT_IO) {
                volume.direct_io.enable(&self.0.metrics.direct_written_bytes);
            }
        }
    }

    pub(crate) async fn create_on(
        &self,
        volume: &Arc<Volume>,
        id: ContainerId,
        replica_index: ReplicaIndex,
        state: ReplicaState,
        size_limit: u64,
    ) -> Result<Arc<Replica>, Refusal> {
        let datanode = self.clone();
        let target = volume.clone();
        volume.threads.run(move || datanode.0.store.create(&target, id, replica_index, state, size_limit)).await
    }
}
