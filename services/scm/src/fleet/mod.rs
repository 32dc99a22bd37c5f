//! The datanodes as SCM sees them at one moment. Decisions are made on this, and on nothing that changes under them.

pub mod spread;

use std::collections::BTreeMap;
use std::sync::OnceLock;

use ozone_core::ids::NodeId;
use ozone_core::version::Version;
use ozone_proto::{
    ContainerRecord, DatanodeAddress, Duty, DutyRecord, ErasureCode, FailureCause, NodeHealth, ReplicaReport,
    ReplicaState, Versions, VolumeReport, coverage,
};

use crate::fleet::spread::Crowding;

const MAX_UNREPORTED: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Datanode {
    pub address: DatanodeAddress,
    pub zone: String,
    pub host: String,
    /// As its duty has it: one in maintenance never dies, and one that is decommissioned is as good as dead.
    pub health: NodeHealth,
    pub duty: DutyRecord,
    /// This SCM knows all of its replicas.
    pub reported: bool,
    /// It failed a call after its last heartbeat.
    pub suspect: bool,
    pub versions: Option<Versions>,
    /// Why its heartbeats are refused.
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

    pub fn take_up(&mut self, duty: DutyRecord, now_ms: u64) {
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

    pub fn is_decommissioned(&self) -> bool {
        self.duty.duty() == Duty::Decommissioned
    }

    pub fn is_leaving(&self) -> bool {
        self.duty.duty().is_leaving()
    }

    /// Whether it could take a new replica, room aside.
    pub fn is_available(&self) -> bool {
        self.health == NodeHealth::Healthy
            && !self.suspect
            && !self.is_leaving()
            && self.working_volumes().next().is_some()
    }

    pub fn room(&self) -> u64 {
        self.working_volumes().map(|volume| volume.room).max().unwrap_or(0)
    }

    /// The room that is not promised to open containers.
    pub fn uncommitted_room(&self) -> u64 {
        self.working_volumes().map(|volume| volume.room.saturating_sub(volume.committed)).max().unwrap_or(0)
    }
}

/// The version in which all of these nodes can act, by their latest heartbeats.
pub fn common_version<'a>(nodes: impl IntoIterator<Item = &'a Datanode>) -> Version {
    let versions = nodes.into_iter().map(|node| Version::or_first(node.versions.unwrap_or_default().apparent));
    versions.min().unwrap_or(Version::FIRST)
}

#[derive(Clone, Debug, Default)]
pub struct Fleet {
    nodes: BTreeMap<NodeId, Datanode>,
    /// Worked out once, so that a container which is spread well enough costs no pass over the nodes.
    least_crowding: OnceLock<Vec<Crowding>>,
    /// Each node as it would be if it were stale. That is how it counts for its replicas on a stalled volume.
    as_stale: OnceLock<BTreeMap<NodeId, Datanode>>,
}

impl Fleet {
    pub fn new(nodes: Vec<Datanode>) -> Self {
        Self { nodes: nodes.into_iter().map(|node| (node.id(), node)).collect(), ..Self::default() }
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Datanode> + Clone {
        self.nodes.values()
    }

    pub fn staying(&self) -> impl Iterator<Item = &Datanode> + Clone {
        self.nodes().filter(|node| !node.is_leaving())
    }

    /// Some of the nodes that have not reported yet, and so might hold any container.
    pub fn unreported(&self) -> impl Iterator<Item = &Datanode> {
        self.nodes().filter(|node| !node.reported && node.health != NodeHealth::Dead).take(MAX_UNREPORTED)
    }

    pub fn get(&self, id: NodeId) -> Option<&Datanode> {
        self.nodes.get(&id)
    }

    /// `None` if too few nodes stay for this many replicas.
    pub fn least_crowding(&self, replicas: usize) -> Option<Crowding> {
        let most = ErasureCode::ALL.into_iter().map(ErasureCode::width).max().unwrap_or(0);
        self.least_crowding.get_or_init(|| Crowding::least(self.staying(), most)).get(replicas.checked_sub(1)?).copied()
    }

    fn node_holding(&self, id: NodeId, report: &ReplicaReport) -> Option<&Datanode> {
        if !report.stalled {
            return self.get(id);
        }
        let stale = |node: &Datanode| Datanode { health: node.health.max(NodeHealth::Stale), ..node.clone() };
        self.as_stale.get_or_init(|| self.nodes().map(|node| (node.id(), stale(node))).collect()).get(&id)
    }

    /// Leaves out the reports of nodes that are not registered.
    pub fn holders(&self, reports: Vec<(NodeId, ReplicaReport)>) -> Vec<Holder<'_>> {
        let holder = |(id, report)| Some(Holder { node: self.node_holding(id, &report)?, report });
        let mut holders: Vec<_> = reports.into_iter().filter_map(holder).collect();
        holders.sort_by_key(|holder| &holder.node.address.name);
        holders
    }
}

/// A replica and the node that it is on.
#[derive(Clone, Debug)]
pub struct Holder<'a> {
    pub node: &'a Datanode,
    pub report: ReplicaReport,
}

impl Holder<'_> {
    pub fn is_reachable(&self) -> bool {
        self.node.health == NodeHealth::Healthy
    }

    pub fn is_open(&self) -> bool {
        matches!(self.report.state(), ReplicaState::Open | ReplicaState::Closing)
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sound() || self.report.state() == ReplicaState::Unhealthy
    }

    /// Sealed, and with no known damage.
    pub fn is_sound(&self) -> bool {
        matches!(self.report.state(), ReplicaState::QuasiClosed | ReplicaState::Closed)
    }

    /// Whether it counts as one of the container's copies. One on a stale node does, as that will likely be back.
    pub fn counts(&self) -> bool {
        self.node.health != NodeHealth::Dead && self.report.state() != ReplicaState::Recovering
    }

    /// Whether it can vouch for what was acknowledged. One that SCM gave up on while it opened the container cannot.
    pub fn wrote(&self, container: &ContainerRecord) -> bool {
        self.report.took_writes && container.writers.contains(&self.node.address.id)
    }

    /// It lacks a chunk that its peers could not give, when it last asked.
    pub fn is_stranded(&self) -> bool {
        self.report.failure_cause() == FailureCause::NoHealthyChunkFoundWithPeers
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.report.checksum == other.report.checksum && self.report.tombstones == other.report.tombstones
    }

    /// Whether it has its part of every chunk that `one` has.
    pub fn is_as_good_as(&self, one: &Self) -> bool {
        (self.is_sound() || (self.is_sealed() && !one.is_sound())) && self.report.checksum == one.report.checksum
    }
}

/// How many whole copies, or different indexes, these are.
pub fn covered<'a>(holders: impl IntoIterator<Item = &'a Holder<'a>>) -> usize {
    coverage(holders.into_iter().map(|holder| holder.report.index))
}

/// Whether a replica of this index can be made from these.
pub fn can_give<'a>(code: ErasureCode, index: u32, holders: impl Iterator<Item = &'a Holder<'a>> + Clone) -> bool {
    holders.clone().any(|holder| holder.report.index == index) || covered(holders) >= code.data()
}

/// Whether a stripe is lacking from so many indexes that it cannot be decoded. Their roots then never agree.
pub fn has_lost_a_stripe(code: ErasureCode, holders: &[Holder<'_>]) -> bool {
    let counted = holders.iter().filter(|holder| holder.counts());
    code.is_coded()
        && counted.clone().any(Holder::is_stranded)
        && covered(counted.filter(|holder| !holder.is_stranded())) < code.data()
}
