//! Gathers the input of a decision about one container.

use std::sync::Arc;

use ozone_consensus::apparent_version;
use ozone_core::clock::now_ms;
use ozone_proto::ContainerRow;
use ozone_tables::{Database, Source, TableError, number_key};

use crate::datanodes::Datanodes;
use crate::decide::Situation;
use crate::fleet::Fleet;
use crate::state::ContainerIds;
use crate::state::machine::{DELETIONS, MOVES};

/// Builds a container's `Situation` from the stored state and the latest reports.
pub struct Inspector {
    pub datanodes: Arc<Datanodes>,
    pub auto_reconcile: bool,
}

impl Inspector {
    /// Calls `inspect` with the container's current situation.
    pub fn with_situation<T>(
        &self,
        database: &Database,
        fleet: &Fleet,
        container: &ContainerRow,
        inspect: impl FnOnce(&Situation<'_>) -> T,
    ) -> Result<T, TableError> {
        let has_deletions = database.scan(&DELETIONS, number_key(container.id))?.next().transpose()?.is_some();
        let moving = database.get(&MOVES, number_key(container.id))?;
        let holders = &self.datanodes.holders(fleet, container.id());
        let auto_reconcile = self.auto_reconcile;
        let apparent = apparent_version(database)?;
        Ok(inspect(&Situation {
            container,
            holders,
            fleet,
            moving,
            now_ms: now_ms(),
            apparent,
            auto_reconcile,
            has_deletions,
        }))
    }
}
