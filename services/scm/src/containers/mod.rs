//! Containers and their records: finding them, advancing their states, rebuilding them, and the rules of their layouts.

pub mod layout;
pub mod readability;
pub mod rebuild;
pub mod staleness;

use std::sync::Arc;

use ozone_consensus::Group;
use ozone_core::ids::ContainerId;
use ozone_core::telemetry::Counter;
use ozone_proto::scm_command::{Advance, Command, RebuiltContainers};
use ozone_proto::{ContainerRow, ContainerState, Empty, ErasureCode, Refusal, ReplicaState};

use crate::containers::layout::Layout;
use crate::containers::rebuild::rebuilt_record;
use crate::datanodes::Datanodes;
use crate::fleet::Fleet;
use crate::state::conversions::container_command;
use crate::state::{self, ContainerIds, machine};

/// Reads and changes container records, and tells the replication manager of each change.
pub struct Containers {
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub replication_factor: usize,
    pub rebuilt_records: Counter,
}

impl Containers {
    /// Reads a container's record, and the fleet, as a confirmed leader.
    pub async fn find(&self, id: ContainerId) -> Result<(ContainerRow, Arc<Fleet>), Refusal> {
        let database = self.group.read().await?;
        Ok((machine::container(&*database, id)?, self.datanodes.fleet(&database)?))
    }

    /// Moves a container to a later state. Asking for its present state or an earlier one changes nothing.
    pub async fn advance(&self, id: ContainerId, to: ContainerState, checksum: Vec<u8>) -> Result<(), Refusal> {
        state::propose::<Empty>(&self.group, Command::Advance(Advance { container: id.0, to: to.into(), checksum }))
            .await?;
        self.datanodes.mark_changed([id]);
        Ok(())
    }

    /// The layout of a new container with this code.
    pub fn layout(&self, code: ErasureCode) -> Layout {
        Layout::new(code, self.replication_factor)
    }

    /// Whether every writer of an open container is available and has an open replica.
    pub fn takes_writes(&self, container: &ContainerRow, fleet: &Fleet) -> bool {
        let holders = fleet.holders(self.datanodes.lock_roster().replicas_of(container.id()));
        let ready =
            holders.iter().filter(|holder| holder.node.is_available() && holder.report.state() == ReplicaState::Open);
        ready.count() == container.writers.len()
    }

    /// Builds a record from the reported replicas. Returns `None` if neither a replica nor `named_code` gives the
    /// container's code.
    pub fn rebuild_record(
        &self,
        fleet: &Fleet,
        id: ContainerId,
        named_code: Option<ErasureCode>,
    ) -> Option<ContainerRow> {
        let holders = self.datanodes.holders(fleet, id);
        let code = holders.first().map(|holder| holder.report.code()).or(named_code)?;
        Some(rebuilt_record(id, self.layout(code), &holders))
    }

    pub async fn store_rebuilt(&self, records: Vec<ContainerRow>) -> Result<(), Refusal> {
        let ids: Vec<_> = records.iter().map(|record| record.id()).collect();
        let records = records.into_iter().map(container_command).collect();
        state::propose::<Empty>(&self.group, Command::RebuildContainers(RebuiltContainers { records })).await?;
        self.rebuilt_records.inc_by(ids.len() as u64);
        self.datanodes.mark_changed(ids);
        Ok(())
    }
}
