//! Keeps the stored record of each datanode current, and passes a name on when a datanode is replaced.

use std::sync::Arc;
use std::time::Duration;

use ozone_consensus::{Group, apparent_version};
use ozone_core::ids::NodeId;
use ozone_core::settings::Settings;
use ozone_core::version::Feature;
use ozone_proto::scm_command::{Command, RegisterDatanode};
use ozone_proto::{DatanodeAddress, DatanodeRecord, DatanodeRow, Empty, Reason, Refusal};
use ozone_tables::{Database, Source, TableError};

use crate::datanodes::Datanodes;
use crate::datanodes::succession::{Claimant, Succession, succession};
use crate::state;
use crate::state::conversions::{datanode_command, datanode_row};
use crate::state::machine::DATANODES;

const MAX_PREDECESSORS: usize = 16;

/// The address in the stored record, if it is that of another datanode than `node`.
fn rival<'a>(stored: Option<&'a DatanodeRow>, node: &DatanodeAddress) -> Option<&'a DatanodeAddress> {
    stored?.node.as_ref().filter(|holder| holder.id != node.id)
}

/// Builds the command that stores `record` in place of `stored`. Until the upgrade is finalized, it leaves out the
/// fields that older software would drop.
fn registration(
    database: &Database,
    record: &DatanodeRecord,
    node: &DatanodeAddress,
    stored: Option<&DatanodeRow>,
) -> Result<RegisterDatanode, TableError> {
    if !Feature::BALANCING.is_on(apparent_version(database)?) {
        return Ok(datanode_command(DatanodeRecord { rack: String::new(), ..record.clone() }, Vec::new()));
    }
    let earlier = stored.iter().flat_map(|row| row.predecessors.iter().copied()).filter(|id| *id != node.id);
    let predecessors = rival(stored, node).map(|holder| holder.id).into_iter().chain(earlier);
    Ok(datanode_command(record.clone(), predecessors.take(MAX_PREDECESSORS).collect()))
}

/// Writes the datanodes' records, one at a time.
pub struct Registrar {
    group: Group,
    datanodes: Arc<Datanodes>,
    settings: Settings,
    /// Held from the reading of a record to its change, so that a late heartbeat cannot undo a takeover.
    writing: tokio::sync::Mutex<()>,
}

impl Registrar {
    pub fn new(group: Group, datanodes: Arc<Datanodes>, settings: Settings) -> Self {
        Self { group, datanodes, settings, writing: tokio::sync::Mutex::default() }
    }

    /// Whether the node's name is registered to another id, as far as this member knows.
    pub fn is_name_taken(&self, node: &DatanodeAddress) -> Result<bool, Refusal> {
        Ok(rival(self.group.local().get(&DATANODES, &node.name)?.as_ref(), node).is_some())
    }

    /// Stores the node's record if it is new or has changed. Returns `false` if the node has been replaced, and fails
    /// if it has to ask again. Only the leader can answer, unless the record is stored already.
    pub async fn register(
        &self,
        record: &DatanodeRecord,
        node: &DatanodeAddress,
        uptime: Duration,
    ) -> Result<bool, Refusal> {
        let local = self.group.local();
        let stored = local.get(&DATANODES, &node.name)?;
        if stored == Some(datanode_row(registration(&local, record, node, stored.as_ref())?)) {
            return Ok(true);
        }
        let _one_at_a_time = self.writing.lock().await;
        let database = self.group.read().await?;
        let stored = database.get(&DATANODES, &node.name)?;
        let name = &node.name;
        if let Some(holder) = rival(stored.as_ref(), node) {
            let is_predecessor = stored.as_ref().is_some_and(|row| row.predecessors.contains(&node.id));
            let claimant = Claimant { uptime, has_same_address: holder.address == node.address, is_predecessor };
            match self.judge(&database, claimant, NodeId(holder.id))? {
                Succession::TakeOver => tracing::warn!(name, "a datanode with other volumes takes over the name"),
                Succession::Fence => return Ok(false),
                Succession::Wait => {
                    let message = format!("another datanode named {name} was up a moment ago, or may be");
                    return Err(Reason::InvalidArgument.because(message));
                }
            }
        }
        let command = registration(&database, record, node, stored.as_ref())?;
        tracing::info!(name, host = command.host, rack = command.rack, zone = command.zone, "registering a datanode");
        state::propose::<Empty>(&self.group, Command::RegisterDatanode(command)).await.map(|_| true)
    }

    fn judge(&self, database: &Database, claimant: Claimant, holder: NodeId) -> Result<Succession, TableError> {
        let can_fence = Feature::BALANCING.is_on(apparent_version(database)?);
        let roster = self.datanodes.lock_roster();
        Ok(succession(claimant, roster.last_heard(holder), roster.started.elapsed(), can_fence, &self.settings))
    }
}
