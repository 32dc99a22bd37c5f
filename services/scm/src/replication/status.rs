//! Safe mode, and the counts that the replication manager keeps. After a start, SCM repairs and deletes nothing
//! until it knows where the replicas are. Writes continue in safe mode.

use std::sync::Arc;
use std::time::Duration;

use ozone_proto::{ContainerCounts, ContainerState, NodeHealth};
use ozone_tables::{Database, TableError};
use parking_lot::Mutex;

use crate::containers::Containers;
use crate::containers::layout::Layout;
use crate::datanodes::Datanodes;
use crate::fleet::{Fleet, count_distinct};
use crate::state::ContainerIds;
use crate::state::machine::CONTAINERS;

/// How many containers are being repaired or wait for it. A repair that has failed does not count until it is due
/// again, so that a container which is past repair does not hold back the balancer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Repairs {
    pub copies: usize,
    pub reconciliations: usize,
    /// Some containers have changed since they were examined, so more repairs may be due.
    pub is_incomplete: bool,
}

/// The containers by their condition, with the fleet that they were counted for.
#[derive(Clone)]
pub struct Counted {
    pub counts: ContainerCounts,
    /// `None` while the counts are catching up with a change of the fleet.
    pub fleet: Option<Arc<Fleet>>,
}

impl Counted {
    /// Whether `fleet` has a change that the counts do not reflect yet. Writes alone never cause that.
    pub fn is_outdated_by(&self, fleet: &Fleet) -> bool {
        self.fleet.as_ref().is_none_or(|counted| !fleet.nodes_changed_since(counted).is_empty())
    }
}

/// What the replication manager has found, for the other parts to read.
pub struct ReplicationStatus {
    datanodes: Arc<Datanodes>,
    containers: Arc<Containers>,
    stale_after: Duration,
    /// `None` until this member, as leader, has examined every container. Only the replication manager writes it.
    pub(super) counted: Mutex<Option<Counted>>,
    pub(super) repairs: Mutex<Repairs>,
}

impl ReplicationStatus {
    pub fn new(datanodes: Arc<Datanodes>, containers: Arc<Containers>, stale_after: Duration) -> Self {
        Self { datanodes, containers, stale_after, counted: Mutex::default(), repairs: Mutex::default() }
    }

    /// The containers by their condition when each was last examined, or `None` in safe mode.
    pub fn counted(&self) -> Option<Counted> {
        self.counted.lock().clone()
    }

    /// The repairs that are known to be needed, or `None` in safe mode.
    pub fn repairs(&self) -> Option<Repairs> {
        self.counted().map(|_| *self.repairs.lock())
    }

    /// The layout that needs the most datanodes, among the codes of the stored containers.
    pub fn widest_layout(&self) -> Layout {
        self.containers.layout(self.counted().map(|counted| counted.counts).unwrap_or_default().widest_code())
    }

    /// Whether SCM is in safe mode. A follower is too, and so is a new leader until it has examined every container.
    pub fn in_safe_mode(&self) -> bool {
        self.counted.lock().is_none()
    }

    /// Returns why this SCM has to stay in safe mode, if it does. It leaves when every datanode has reported or is
    /// dead. It also leaves when the silent nodes have had time to report, and every container can be read without
    /// them.
    pub fn safe_mode_reason(&self, database: &Database, fleet: &Fleet) -> Result<Option<String>, TableError> {
        let silent = fleet.nodes().filter(|node| !node.reported && node.health != NodeHealth::Dead);
        let silent: Vec<_> = silent.map(|node| node.address.name.as_str()).collect();
        if silent.is_empty() {
            return Ok(None);
        }
        let waiting = format!("waiting for the reports of {}", silent.join(", "));
        if self.datanodes.lock_roster().started.elapsed() < self.stale_after {
            return Ok(Some(waiting));
        }
        for record in database.scan(&CONTAINERS, [])?.values() {
            let record = record?;
            let known = count_distinct(&self.datanodes.holders(fleet, record.id()));
            if record.state() < ContainerState::Deleting && known < record.code().data() {
                let few = if known == 0 { "no known replica" } else { "too few known indexes" };
                return Ok(Some(format!("{waiting}, as container {} has {few}", record.id)));
            }
        }
        Ok(None)
    }
}
