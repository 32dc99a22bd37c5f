//! After a start, SCM heals and deletes nothing until it knows where the replicas are. Writes go on.

use ozone_core::ids::ContainerId;
use ozone_proto::{ContainerState, NodeHealth};
use ozone_tables::{Database, TableError};

use crate::Scm;
use crate::fleet::{Fleet, covered};
use crate::state::machine::CONTAINERS;

impl Scm {
    /// True also for a new leader that has not looked at every container yet.
    pub(crate) fn in_safe_mode(&self) -> bool {
        self.0.counts.lock().is_none()
    }

    /// Why this SCM has to stay in safe mode, if it does. It leaves when every datanode has reported or is dead, or
    /// when the silent ones have had time to, and every container can be read without them.
    pub(crate) fn safe_mode(&self, database: &Database, fleet: &Fleet) -> Result<Option<String>, TableError> {
        let silent = fleet.nodes().filter(|node| !node.reported && node.health != NodeHealth::Dead);
        let silent: Vec<_> = silent.map(|node| node.address.name.as_str()).collect();
        if silent.is_empty() {
            return Ok(None);
        }
        let waiting = format!("waiting for the reports of {}", silent.join(", "));
        if self.0.roster.lock().started.elapsed() < self.0.node.settings.stale_after {
            return Ok(Some(waiting));
        }
        for record in database.scan(&CONTAINERS, [])?.values() {
            let record = record?;
            let known = covered(&self.holders(fleet, ContainerId(record.id)));
            if record.state() < ContainerState::Deleting && known < record.code().data() {
                let few = if known == 0 { "no known replica" } else { "too few known indexes" };
                return Ok(Some(format!("{waiting}, as container {} has {few}", record.id)));
            }
        }
        Ok(None)
    }
}
