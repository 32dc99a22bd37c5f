//! Hands out block leases, and opens the containers for them.

mod rotation;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use ozone_consensus::{Group, apparent_version};
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::limits::LEASE_IDS;
use ozone_core::node::Node;
use ozone_core::transport::{Channels, with_timeout};
use ozone_core::version::Feature;
use ozone_proto::replicas_client::ReplicasClient;
use ozone_proto::scm_command::{AllocateBlocks, Command};
use ozone_proto::{
    BlockLease, ContainerRow, ContainerState, Counter, CreateReplicaRequest, Empty, LeaseRequest, Reason, Refusal,
};
use ozone_tables::Database;

use self::rotation::Rotation;
use crate::containers::layout::Layout;
use crate::containers::{Containers, staleness};
use crate::datanodes::Datanodes;
use crate::fleet::{Datanode, Fleet, common_version};
use crate::placement;
use crate::state::conversions::container_command;
use crate::state::{self, ContainerIds, machine};

const CREATE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_OPEN_CONTAINERS: usize = 256;

/// Allocates block leases. It chooses or opens the container for one lease at a time.
pub struct Allocator {
    node: Node,
    group: Group,
    channels: Arc<Channels>,
    datanodes: Arc<Datanodes>,
    containers: Arc<Containers>,
    /// This lock is held while a container is chosen or opened.
    rotation: tokio::sync::Mutex<Rotation>,
}

impl Allocator {
    pub fn new(
        node: Node,
        group: Group,
        channels: Arc<Channels>,
        datanodes: Arc<Datanodes>,
        containers: Arc<Containers>,
    ) -> Self {
        Self { node, group, channels, datanodes, containers, rotation: tokio::sync::Mutex::default() }
    }

    /// Waits for any allocation that is choosing or opening a container, and blocks others until the guard is dropped.
    pub async fn pause(&self) -> tokio::sync::MutexGuard<'_, Rotation> {
        self.rotation.lock().await
    }

    /// Leases a range of block ids in an open container, and opens another container first if there are too few.
    pub async fn allocate(&self, request: LeaseRequest) -> Result<BlockLease, Refusal> {
        let mut rotation = self.rotation.lock().await;
        let database = self.group.read().await?;
        self.datanodes.lock_roster().note_used(request.used.unwrap_or_default());
        staleness::require_current(&self.datanodes, &database)?;
        let layout = self.containers.layout(request.code());
        if layout.code.is_coded() {
            Feature::ERASURE_CODING.require(apparent_version(&*database)?)?;
        }
        let fleet = self.datanodes.fleet(&database)?;
        // Aim for enough open containers to keep every volume busy.
        let volumes = fleet.nodes().filter(|node| node.is_available()).flat_map(Datanode::working_volumes).count();
        let wanted = volumes.div_ceil(layout.replicas).clamp(1, MAX_OPEN_CONTAINERS);
        let container = self.choose_container(&mut rotation, &database, &fleet, &request, wanted).await?;
        drop(rotation);

        let first: Counter =
            state::propose(&self.group, Command::AllocateBlocks(AllocateBlocks { container: container.id })).await?;
        let nodes = || container.writers().filter_map(|id| fleet.get(id));
        let is_known = |(_, id): &(&u32, NodeId)| fleet.get(*id).is_some();
        Ok(BlockLease {
            container: container.id,
            first_local_id: first.value,
            count: LEASE_IDS,
            nodes: nodes().map(|node| node.address.clone()).collect(),
            write_quorum: container.write_quorum,
            write_version: common_version(nodes()).0,
            spread: wanted as u32,
            code: container.code,
            indexes: container
                .indexes
                .iter()
                .zip(container.writers())
                .filter(is_known)
                .map(|(index, _)| *index)
                .collect(),
            ..BlockLease::default()
        })
    }

    /// Chooses the open container whose turn it is, or opens one if fewer than `wanted` are usable.
    async fn choose_container(
        &self,
        rotation: &mut Rotation,
        database: &Database,
        fleet: &Fleet,
        request: &LeaseRequest,
        wanted: usize,
    ) -> Result<ContainerRow, Refusal> {
        let layout = self.containers.layout(request.code());
        let mut avoided: Vec<_> = request.avoid_nodes.iter().copied().map(NodeId).collect();
        if !avoided.is_empty() && placement::candidates(fleet, layout, &avoided).is_err() {
            avoided.clear();
        }
        let is_usable = |container: &ContainerRow| {
            let is_avoided = request.avoid_containers.contains(&container.id)
                || avoided.iter().any(|node| container.has_writer(*node));
            let is_open = container.state() == ContainerState::Open && container.code() == layout.code;
            !is_avoided && is_open && self.containers.takes_writes(container, fleet)
        };
        rotation.turn = rotation.turn.wrapping_add(1);
        if let Some(id) = rotation.in_turn(layout.code, wanted, Instant::now()) {
            let container = machine::container(database, id)?;
            if is_usable(&container) {
                return Ok(container);
            }
        }

        let open = machine::open_containers(database)?;
        let mut usable: Vec<_> = open.iter().filter(|container| is_usable(container)).cloned().collect();
        if usable.len() < wanted {
            match self.open_container(layout, fleet, &open, avoided).await {
                Ok(opened) => {
                    rotation.turn = usable.len();
                    usable.push(opened);
                }
                Err(refusal) if usable.is_empty() => return Err(refusal),
                Err(_) => {}
            }
        }
        rotation.remember(layout.code, usable.iter().map(ContainerIds::id).collect(), Instant::now());
        Ok(usable.swap_remove(rotation.turn % usable.len()))
    }

    /// Opens a container. Its replicas are created before its record, so that no lease names a node that is down or
    /// full. If this stops halfway, the replication manager finds the empty replicas and removes them.
    async fn open_container(
        &self,
        layout: Layout,
        fleet: &Fleet,
        open: &[ContainerRow],
        mut down: Vec<NodeId>,
    ) -> Result<ContainerRow, Refusal> {
        let (mut candidates, _) = placement::candidates(fleet, layout, &down)?;
        let reserved: Counter = state::propose(&self.group, Command::ReserveContainerId(Empty {})).await?;
        let id = ContainerId(reserved.value);
        let open_on = |node: NodeId| open.iter().filter(|container| container.has_writer(node)).count();
        let mut writers = Vec::new();
        let mut size_limit = self.node.settings.container_bytes;
        let mut full = None;
        // Data indexes are placed before parity, so a container that opens with too few replicas can be read without
        // decoding.
        let mut vacant = Vec::from_iter(layout.indexes());
        let mut indexes = Vec::new();
        while !vacant.is_empty() && !candidates.is_empty() {
            let mut chosen = writers.clone();
            while chosen.len() < layout.replicas
                && let Some(node) = placement::pick(candidates.iter().copied(), &chosen, open_on)
            {
                candidates.retain(|other| other.id() != node.id());
                chosen.push(node);
            }
            size_limit = placement::container_size(&chosen, size_limit);
            let added: Vec<_> = chosen.split_off(writers.len()).into_iter().zip(vacant.clone()).collect();
            let request = |index| CreateReplicaRequest { container: id.0, size_limit, code: layout.code.into(), index };
            let created = join_all(added.iter().map(|(node, index)| self.create_replica(node, request(*index)))).await;
            for ((node, index), created) in added.into_iter().zip(created) {
                match created {
                    Ok(()) => {
                        writers.push(node);
                        let taken = vacant.iter().position(|other| *other == index).map(|at| vacant.remove(at));
                        indexes.extend(taken.filter(|_| layout.code.is_coded()));
                    }
                    Err(refusal) if refusal.reason() == Reason::NoSpace => full = Some(&node.address.name),
                    Err(_) => down.push(node.id()),
                }
            }
        }
        if writers.len() < placement::candidates(fleet, layout, &down)?.1 {
            let name = full.map_or("a datanode", String::as_str);
            return Err(Reason::NoSpace.because(format!("{name} has no room")));
        }
        let record = ContainerRow {
            id: id.0,
            state: ContainerState::Open.into(),
            replication_factor: layout.replicas as u32,
            write_quorum: layout.write_quorum() as u32,
            code: layout.code.into(),
            indexes,
            writers: writers.iter().map(|node| node.id().0).collect(),
            size_limit,
            ..ContainerRow::default()
        };
        state::propose::<Empty>(&self.group, Command::AddContainer(container_command(record.clone()))).await?;
        self.datanodes.mark_changed([id]);
        tracing::info!(container = %id, nodes = ?writers.iter().map(|node| &node.address.name).collect::<Vec<_>>(), "opened");
        Ok(record)
    }

    async fn create_replica(&self, node: &Datanode, request: CreateReplicaRequest) -> Result<(), Refusal> {
        let mut client = ReplicasClient::new(self.channels.to(&node.address.address)?);
        let created = with_timeout(CREATE_TIMEOUT, client.create_replica(self.node.credential.request(request))).await;
        let mut roster = self.datanodes.lock_roster();
        created.map(|report| roster.note_created(node.id(), report)).inspect_err(|refusal| {
            tracing::warn!(node = node.address.name, %refusal, "cannot open a replica");
            roster.set_suspect(node.id(), refusal.reason() != Reason::NoSpace);
        })
    }
}
