//! Hands out block leases, and opens the containers for them.

use std::time::Duration;

use futures::future::join_all;
use ozone_consensus::apparent_version;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::limits::LEASE_IDS;
use ozone_core::transport::within;
use ozone_core::version::Feature;
use ozone_proto::replicas_client::ReplicasClient;
use ozone_proto::scm_command::Command;
use ozone_proto::{
    BlockLease, ContainerRecord, ContainerRequest, ContainerState, Counter, CreateReplicaRequest, Empty, LeaseRequest,
    Reason, Refusal, ReplicaState,
};

use crate::Scm;
use crate::containers::layout::Layout;
use crate::fleet::{Datanode, Fleet, common_version};
use crate::placement;
use crate::state::machine;

const CREATE_LIMIT: Duration = Duration::from_secs(4);
const MAX_OPEN_CONTAINERS: usize = 256;

impl Scm {
    /// Whether every writer of an open container is there to take a write.
    pub(crate) fn takes_writes(&self, container: &ContainerRecord, fleet: &Fleet) -> bool {
        let holders = fleet.holders(self.0.roster.lock().replicas_of(ContainerId(container.id)));
        let ready =
            holders.iter().filter(|holder| holder.node.is_available() && holder.report.state() == ReplicaState::Open);
        ready.count() == container.writers.len()
    }

    pub(crate) async fn allocate(&self, request: LeaseRequest) -> Result<BlockLease, Refusal> {
        let mut turn = self.0.allocating.lock().await;
        let database = self.0.group.read().await?;
        self.0.roster.lock().note_used(request.used.unwrap_or_default());
        self.require_current(&database)?;
        let layout = self.layout(request.code());
        if layout.code.is_coded() {
            Feature::ERASURE_CODING.require(apparent_version(&*database)?)?;
        }
        let (fleet, open) = (self.fleet(&database)?, machine::open_containers(&database)?);
        let mut avoided: Vec<_> = request.avoid_nodes.iter().copied().map(NodeId).collect();
        if placement::candidates(&fleet, layout, &avoided).is_err() {
            avoided.clear();
        }
        let is_usable = |container: &&ContainerRecord| {
            let shunned = request.avoid_containers.contains(&container.id)
                || avoided.iter().any(|node| container.writers.contains(&node.0));
            !shunned && container.code() == layout.code && self.takes_writes(container, &fleet)
        };
        let mut usable: Vec<_> = open.iter().filter(is_usable).cloned().collect();

        // Enough open containers to keep every volume busy.
        let volumes = fleet.nodes().filter(|node| node.is_available()).flat_map(Datanode::working_volumes).count();
        let wanted = volumes.div_ceil(layout.replicas).clamp(1, MAX_OPEN_CONTAINERS);
        *turn = turn.wrapping_add(1);
        if usable.len() < wanted {
            match self.open_container(layout, &fleet, &open, avoided).await {
                Ok(opened) => {
                    *turn = usable.len();
                    usable.push(opened);
                }
                Err(refusal) if usable.is_empty() => return Err(refusal),
                Err(_) => {}
            }
        }
        let container = &usable[*turn % usable.len()];
        drop(turn);

        let first: Counter =
            self.propose(Command::AllocateBlocks(ContainerRequest { container: container.id })).await?;
        let nodes = || container.writers.iter().filter_map(|id| fleet.get(NodeId(*id)));
        let is_known = |(_, id): &(&u32, &u64)| fleet.get(NodeId(**id)).is_some();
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
                .zip(&container.writers)
                .filter(is_known)
                .map(|(index, _)| *index)
                .collect(),
            ..BlockLease::default()
        })
    }

    /// The replicas are made first, so that no lease names a node that is down or full. If this stops halfway, the
    /// manager finds the empty replicas and removes them.
    async fn open_container(
        &self,
        layout: Layout,
        fleet: &Fleet,
        open: &[ContainerRecord],
        mut down: Vec<NodeId>,
    ) -> Result<ContainerRecord, Refusal> {
        let (mut candidates, _) = placement::candidates(fleet, layout, &down)?;
        let id = self.propose::<Counter>(Command::ReserveContainerId(Empty {})).await?.value;
        let open_on = |node: NodeId| open.iter().filter(|container| container.writers.contains(&node.0)).count();
        let (mut writers, mut size_limit, mut full) = (Vec::new(), self.0.node.settings.container_bytes, None);
        // Data comes before parity, so a container that opens short can be read without decoding.
        let (mut vacant, mut indexes) = (Vec::from_iter(layout.indexes()), Vec::new());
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
            let request = |index| CreateReplicaRequest { container: id, size_limit, code: layout.code.into(), index };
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
        let record = ContainerRecord {
            id,
            state: ContainerState::Open.into(),
            replication_factor: layout.replicas as u32,
            write_quorum: layout.write_quorum() as u32,
            code: layout.code.into(),
            indexes,
            writers: writers.iter().map(|node| node.id().0).collect(),
            size_limit,
            ..ContainerRecord::default()
        };
        self.propose::<Empty>(Command::AddContainer(record.clone())).await?;
        self.look_at([ContainerId(id)]);
        tracing::info!(container = id, nodes = ?writers.iter().map(|node| &node.address.name).collect::<Vec<_>>(), "opened");
        Ok(record)
    }

    async fn create_replica(&self, node: &Datanode, request: CreateReplicaRequest) -> Result<(), Refusal> {
        let mut client = ReplicasClient::new(self.0.channels.to(&node.address.address)?);
        let created = within(CREATE_LIMIT, client.create_replica(self.0.node.credential.request(request))).await;
        let mut roster = self.0.roster.lock();
        created.map(|report| roster.note_created(node.id(), report)).inspect_err(|refusal| {
            tracing::warn!(node = node.address.name, %refusal, "cannot open a replica");
            if let Some(member) = roster.member(node.id()) {
                member.suspect = refusal.reason() != Reason::NoSpace;
            }
        })
    }
}
