//! The cluster's nodes, space and container counts at one moment.

use std::collections::HashMap;

use ozone_client::{Capacity, ClusterStatus, NodeStatus};
use ozone_proto::{ContainerCounts, DatanodeStatus, Duty, NodeHealth, Role, VolumeReport};
use serde::Serialize;

use crate::units::{Moment, Size};
use crate::upgrade::Upgrade;

#[derive(Default)]
pub struct Observation {
    pub at: Moment,
    pub healthy: bool,
    pub writable: bool,
    /// Why the state of the data cannot be told, if it cannot.
    pub blind: Option<String>,
    /// Why writes fail, if SCM knows.
    pub not_writable: Option<String>,
    /// A datanode has died since the observation before, and SCM's counts may not show it yet.
    pub fresh_death: bool,
    pub nodes: Vec<Node>,
    pub capacity: Option<Capacity>,
    pub containers: Option<ContainerCounts>,
    pub replication_factor: u32,
    pub upgrade: Upgrade,
}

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

#[derive(Clone, Debug, Default, Serialize)]
pub struct Node {
    pub name: String,
    pub role: &'static str,
    pub state: NodeState,
    pub fenced: Option<String>,
    /// Of a datanode that is not simply in service.
    pub duty: Option<String>,
    /// It may be down.
    #[serde(skip)]
    pub excused: bool,
    pub software_version: Option<u32>,
    pub apparent_version: Option<u32>,
    #[serde(flatten)]
    pub member: Option<Member>,
    #[serde(flatten)]
    pub storage: Option<Storage>,
}

/// Of an SCM or an OM that answers.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Member {
    pub leader: bool,
    pub term: u64,
    pub applied_index: u64,
    pub transfer: Option<Transfer>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Transfer {
    pub received_bytes: Size,
    pub total_bytes: Size,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Storage {
    pub zone: String,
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
    fn new(status: &NodeStatus, datanode: Option<&DatanodeStatus>) -> Self {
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
            storage: datanode.map(|datanode| {
                let record = datanode.datanode.clone().unwrap_or_default();
                let volumes = datanode.volumes.iter().map(Volume::from).collect();
                Storage { zone: record.zone, host: record.host, volumes }
            }),
        }
    }

    pub fn is(&self, role: Role) -> bool {
        self.role == role.name()
    }

    /// Whether it answers.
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

impl Observation {
    pub fn not_yet() -> Self {
        Self { at: Moment::now(), blind: Some("Recon has only just started.".to_owned()), ..Self::default() }
    }

    pub fn new(status: &ClusterStatus, before: &Self) -> Self {
        let overview = status.overview.as_ref();
        let datanodes: HashMap<_, _> = (overview.iter().flat_map(|overview| &overview.datanodes))
            .filter_map(|datanode| Some((&datanode.datanode.as_ref()?.node.as_ref()?.name, datanode)))
            .collect();
        let nodes: Vec<_> =
            status.nodes.iter().map(|node| Node::new(node, datanodes.get(&node.name).copied())).collect();
        let blind = match overview {
            None => Some("SCM does not answer, so the state of the datanodes and containers is unknown.".to_owned()),
            Some(overview) if overview.containers.is_none() => {
                Some(format!("SCM is in safe mode: {}.", overview.safe_mode))
            }
            Some(_) if !nodes.iter().any(|node| node.is(Role::Om) && node.leads()) => {
                Some("OM has no leader, so no key can be looked up.".to_owned())
            }
            Some(_) => None,
        };
        let mut observation = Self {
            at: Moment::now(),
            healthy: status.healthy,
            writable: status.writable,
            blind,
            not_writable: overview.map(|overview| overview.not_writable.clone()).filter(|why| !why.is_empty()),
            fresh_death: false,
            upgrade: Upgrade::new(&nodes, status.upgrade()),
            nodes,
            capacity: overview.map(|_| status.capacity),
            containers: overview.and_then(|overview| overview.containers),
            replication_factor: overview.map_or(0, |overview| overview.replication_factor),
        };
        observation.fresh_death = observation.datanodes(NodeState::Dead) > before.datanodes(NodeState::Dead);
        observation
    }

    pub fn of(&self, role: Role) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(move |node| node.is(role))
    }

    pub fn datanodes(&self, state: NodeState) -> usize {
        self.of(Role::Datanode).filter(|node| node.state == state).count()
    }

    /// Whether a walk over the containers could find anything wrong.
    pub fn suggests_trouble(&self) -> bool {
        self.containers.is_some_and(|counts| {
            [counts.missing, counts.under_replicated, counts.damaged, counts.diverged] != [0; 4]
                || self.datanodes(NodeState::Stale) > 0
        })
    }
}
