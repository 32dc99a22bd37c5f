//! One node of the cluster, as the console and the metrics show it.

use ozone_client::NodeStatus;
use ozone_proto::{DatanodeStatus, Duty, NodeHealth, Role, VolumeReport};
use serde::Serialize;

use crate::units::Size;

/// Whether a node is running. A datanode that is not up is `Stale` or `Dead`, and any other node is `Down`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    #[default]
    Up,
    CatchingUp,
    Down,
    Stale,
    Dead,
}

/// A node of any role.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Node {
    pub name: String,
    pub role: &'static str,
    pub state: NodeState,
    pub fenced: Option<String>,
    /// A datanode's maintenance or decommission state. `None` while it is in service.
    pub duty: Option<String>,
    /// Whether the node is allowed to be down, because it is in maintenance or decommissioned.
    #[serde(skip)]
    pub excused: bool,
    pub software_version: Option<u32>,
    pub apparent_version: Option<u32>,
    #[serde(flatten)]
    pub member: Option<Member>,
    #[serde(flatten)]
    pub storage: Option<Storage>,
}

/// The Raft state of an SCM or an OM. It is known only while the node answers.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Member {
    pub leader: bool,
    pub term: u64,
    pub applied_index: u64,
    pub transfer: Option<Transfer>,
}

/// The progress of a checkpoint that a member is receiving.
#[derive(Clone, Debug, Serialize)]
pub struct Transfer {
    pub received_bytes: Size,
    pub total_bytes: Size,
}

/// A datanode's location and volumes.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Storage {
    pub zone: String,
    pub rack: String,
    pub host: String,
    pub volumes: Vec<Volume>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Volume {
    pub path: String,
    pub total_bytes: Size,
    pub used_bytes: Size,
    pub free_bytes: Size,
    pub failed: bool,
}

impl From<&VolumeReport> for Volume {
    fn from(report: &VolumeReport) -> Self {
        let [total_bytes, used_bytes, free_bytes] = [report.capacity, report.used, report.room].map(Size);
        Self { path: report.path.clone(), total_bytes, used_bytes, free_bytes, failed: report.failed }
    }
}

impl Node {
    pub fn new(status: &NodeStatus, datanode: Option<&DatanodeStatus>) -> Self {
        let state = match datanode.map(DatanodeStatus::health) {
            _ if status.up && status.caught_up => NodeState::Up,
            _ if status.up => NodeState::CatchingUp,
            Some(NodeHealth::Dead) => NodeState::Dead,
            Some(_) => NodeState::Stale,
            None => NodeState::Down,
        };
        let duty = status.duty.duty();
        let transfer = status
            .transfer
            .map(|bytes| Transfer { received_bytes: Size(bytes.received_bytes), total_bytes: Size(bytes.total_bytes) });
        Self {
            name: status.name.clone(),
            role: status.role.name(),
            state,
            fenced: status.fenced.clone(),
            duty: (duty != Duty::InService).then(|| duty.name().to_lowercase()),
            excused: matches!(duty, Duty::Maintenance | Duty::Decommissioned),
            software_version: status.versions.map(|versions| versions.software),
            apparent_version: status.versions.map(|versions| versions.apparent),
            member: status.member.as_ref().map(|member| Member {
                leader: member.leader,
                term: member.term,
                applied_index: member.applied_index,
                transfer,
            }),
            storage: datanode.and_then(|datanode| {
                let record = datanode.datanode.clone()?;
                let volumes = datanode.volumes.iter().map(Volume::from).collect();
                Some(Storage { zone: record.zone, rack: record.rack, host: record.host, volumes })
            }),
        }
    }

    pub fn is(&self, role: Role) -> bool {
        self.role == role.name()
    }

    /// Whether the node answers, even if it is still catching up.
    pub fn is_up(&self) -> bool {
        matches!(self.state, NodeState::Up | NodeState::CatchingUp)
    }

    pub fn leads(&self) -> bool {
        self.member.as_ref().is_some_and(|member| member.leader)
    }

    pub fn volumes(&self) -> &[Volume] {
        self.storage.as_ref().map_or(&[], |storage| &storage.volumes)
    }
}
