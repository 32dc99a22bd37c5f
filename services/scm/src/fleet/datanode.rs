//! One datanode as SCM sees it.

use ozone_core::ids::NodeId;
use ozone_core::version::Version;
use ozone_proto::{DatanodeAddress, Duty, DutyRow, NodeHealth, Versions, VolumeReport};

/// One datanode: its stored record, its duty and its latest report.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Datanode {
    pub address: DatanodeAddress,
    pub zone: String,
    pub rack: String,
    pub host: String,
    /// The health after the duty is applied: a node in maintenance is at worst stale, and a decommissioned one is dead.
    pub health: NodeHealth,
    /// Whether the node is in service, in maintenance, being decommissioned or decommissioned.
    pub duty: DutyRow,
    /// The node's full report has arrived, so this SCM knows all of its replicas.
    pub reported: bool,
    /// A call to the node has failed since its last heartbeat.
    pub suspect: bool,
    pub versions: Option<Versions>,
    /// Why the node's heartbeats are refused, if they are.
    pub fenced: Option<String>,
    pub volumes: Vec<VolumeReport>,
}

impl Datanode {
    pub fn id(&self) -> NodeId {
        NodeId(self.address.id)
    }

    pub fn working_volumes(&self) -> impl Iterator<Item = &VolumeReport> {
        self.volumes.iter().filter(|volume| !volume.failed)
    }

    /// Sets the node's duty, and adjusts its health to match. Maintenance that has expired is ignored.
    pub fn apply_duty(&mut self, duty: DutyRow, now_ms: u64) {
        match duty.duty() {
            Duty::Maintenance if duty.until_ms <= now_ms => return,
            Duty::Maintenance => self.health = self.health.min(NodeHealth::Stale),
            Duty::Decommissioned => self.health = NodeHealth::Dead,
            Duty::InService | Duty::Decommissioning => {}
        }
        self.duty = duty;
    }

    /// Whether SCM has a report of every disk of this node.
    pub fn is_fully_known(&self) -> bool {
        self.reported && self.volumes.iter().all(|volume| !volume.failed)
    }

    /// Whether the node would add the same to the spread of any container.
    pub(super) fn has_same_place_as(&self, other: &Self) -> bool {
        [&self.zone, &self.rack, &self.host] == [&other.zone, &other.rack, &other.host]
            && self.is_leaving() == other.is_leaving()
    }

    /// Whether decisions about the node's own containers would be the same with either description of it. Free space
    /// is ignored, because it matters only to the target of a copy.
    pub(super) fn has_same_state_as(&self, other: &Self) -> bool {
        let failed_volumes = |node: &Self| node.volumes.iter().filter(|volume| volume.failed).count();
        let state = |node: &Self| (node.health, node.duty.duty(), node.reported, failed_volumes(node));
        state(self) == state(other) && self.has_same_place_as(other)
    }

    pub fn is_decommissioned(&self) -> bool {
        self.duty.duty() == Duty::Decommissioned
    }

    /// Whether the node is being decommissioned, or has been.
    pub fn is_leaving(&self) -> bool {
        self.duty.duty().is_leaving()
    }

    /// Whether the node could take a new replica, if it has room.
    pub fn is_available(&self) -> bool {
        self.health == NodeHealth::Healthy
            && !self.suspect
            && !self.is_leaving()
            && self.working_volumes().next().is_some()
    }

    /// The free space on the node's emptiest working volume.
    pub fn room(&self) -> u64 {
        self.working_volumes().map(|volume| volume.room).max().unwrap_or(0)
    }

    /// Like `room`, but without the space that is reserved for open containers to grow into.
    pub fn uncommitted_room(&self) -> u64 {
        self.working_volumes().map(|volume| volume.room.saturating_sub(volume.committed)).max().unwrap_or(0)
    }
}

/// The lowest apparent version among these nodes, according to their latest heartbeats.
pub fn common_version<'a>(nodes: impl IntoIterator<Item = &'a Datanode>) -> Version {
    let versions = nodes.into_iter().map(|node| Version::or_first(node.versions.unwrap_or_default().apparent));
    versions.min().unwrap_or(Version::FIRST)
}
