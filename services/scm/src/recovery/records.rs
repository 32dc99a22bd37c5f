//! Makes a container's record from its replicas, for one whose record was lost or says that it is deleted.

use ozone_core::ids::ContainerId;
use ozone_proto::{ContainerRecord, ContainerState, ReplicaState};

use crate::fleet::Holder;
use crate::layout::Layout;

/// Stands for a writer whose replica has not turned up. Without it, too few writers would seem to be all of them.
pub const UNKNOWN_WRITER: u64 = u64::MAX;

/// The container takes no more writes. It counts as CLOSED only if an earlier SCM has told a replica so.
pub fn rebuilt_record(id: ContainerId, layout: Layout, holders: &[Holder<'_>]) -> ContainerRecord {
    let closed = holders.iter().find(|holder| holder.report.state() == ReplicaState::Closed);
    let known = holders.iter().filter(|holder| holder.report.took_writes);
    let (mut writers, mut indexes): (Vec<_>, Vec<_>) =
        known.map(|holder| (holder.node.address.id, holder.report.index)).unzip();
    writers.resize(writers.len().max(layout.replicas), UNKNOWN_WRITER);
    indexes.resize(if layout.code.is_coded() { writers.len() } else { 0 }, 0);
    ContainerRecord {
        id: id.0,
        state: if closed.is_some() { ContainerState::Closed } else { ContainerState::QuasiClosed }.into(),
        replication_factor: layout.replicas as u32,
        write_quorum: layout.write_quorum() as u32,
        writers,
        indexes,
        checksum: closed.map(|holder| holder.report.checksum.clone()).unwrap_or_default(),
        code: layout.code.into(),
        rebuilt: true,
        ..ContainerRecord::default()
    }
}
