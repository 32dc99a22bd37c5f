//! SCM's gRPC services for datanodes, OM and clients.

use std::time::Duration;

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::members::parse_address;
use ozone_core::node::blocking;
use ozone_proto::claims::Grant;
use ozone_proto::scm_blocks_server::ScmBlocks;
use ozone_proto::scm_clients_server::ScmClients;
use ozone_proto::scm_command::Command;
use ozone_proto::scm_nodes_server::ScmNodes;
use ozone_proto::{
    Announcement, BlockGrant, BlockLease, ContainerInfo, ContainerLocation, ContainerRecord, ContainerRequest,
    ContainerState, ContainerSurvey, DatanodeRecord, DatanodeStatus, DeleteBlocksRequest, Duty, Empty, ErasureCode,
    FailedWrite, HeartbeatRequest, HeartbeatResponse, LeaseRequest, ListContainersRequest, ListContainersResponse,
    NodeHealth, OmClearance, Reason, Refusal, ReplicaInfo, ReplicaState, ScmOverview, SurveyRequest, SurveyedContainer,
    required,
};
use ozone_tables::{Database, Source, TableError, number_key};
use tonic::{Request, Response, Status};

use crate::fleet::{Datanode, Fleet, Holder};
use crate::machine::{self, CONTAINERS, DATANODES};
use crate::{Scm, placement};

const READ_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);

pub type Answer<T> = Result<Response<T>, Status>;

fn describe(record: ContainerRecord, holders: Vec<Holder<'_>>) -> ContainerInfo {
    let replica = |Holder { node, report }| ReplicaInfo {
        node: node.address.name.clone(),
        node_health: node.health.into(),
        report: Some(report),
    };
    ContainerInfo { replicas: holders.into_iter().map(replica).collect(), record: Some(record) }
}

impl Scm {
    pub(crate) async fn find(&self, id: ContainerId) -> Result<(ContainerRecord, Fleet), Refusal> {
        let database = self.0.group.read().await?;
        Ok((machine::container(&*database, id)?, self.fleet(&database)?))
    }

    pub(crate) fn info(&self, fleet: &Fleet, record: ContainerRecord) -> ContainerInfo {
        let holders = self.holders(fleet, ContainerId(record.id));
        describe(record, holders)
    }

    async fn register(&self, record: DatanodeRecord, name: &str) -> Result<(), Refusal> {
        if self.0.group.local().get(&DATANODES, name)?.as_ref() != Some(&record) {
            tracing::info!(name, host = record.host, zone = record.zone, "registering a datanode");
            self.propose::<Empty>(Command::RegisterDatanode(record)).await?;
        }
        Ok(())
    }

    fn summarize(&self, database: &Database) -> Result<ScmOverview, Refusal> {
        let (fleet, containers) = (self.fleet(database)?, *self.0.counts.lock());
        let safe_mode = match containers {
            Some(_) => String::new(),
            None => self.safe_mode(database, &fleet)?.unwrap_or_else(|| "looking at the containers".to_owned()),
        };
        let open = machine::open_containers(database)?;
        let obstacle = [self.layout(ErasureCode::None), self.widest_layout()].into_iter().find_map(|layout| {
            let has_open = || open.iter().any(|it| it.code() == layout.code && self.takes_writes(it, &fleet));
            let refusal = placement::candidates(&fleet, layout, &[]).err();
            let Refusal { message, .. } = refusal.filter(|refusal| !refusal.is_transient() && !has_open())?;
            Some(if layout.code.is_coded() { format!("in {} buckets, {message}", layout.code.name()) } else { message })
        });
        let describe = |node: &Datanode| DatanodeStatus {
            datanode: Some(DatanodeRecord {
                node: Some(node.address.clone()),
                zone: node.zone.clone(),
                host: node.host.clone(),
            }),
            health: node.health.into(),
            versions: node.versions,
            volumes: node.volumes.clone(),
            fenced: node.fenced.clone().unwrap_or_default(),
            duty: Some(node.duty),
            drain: self.0.drains.lock().get(&node.id()).filter(|_| node.duty.duty() == Duty::Decommissioning).cloned(),
        };
        let mut nodes: Vec<_> = fleet.nodes().collect();
        nodes.sort_by_key(|node| (node.address.name.len(), &node.address.name));
        Ok(ScmOverview {
            safe_mode,
            not_writable: obstacle.unwrap_or_default(),
            datanodes: nodes.into_iter().map(describe).collect(),
            others: self.0.roster.lock().announced(),
            containers,
            replication_factor: self.0.node.settings.replication_factor as u32,
            next_block_id: machine::next_block_id(database)?,
            finalization: Some(machine::requested_finalization(database)?),
        })
    }

    fn read_token(&self, container: u64) -> String {
        let grant = BlockGrant { container, first_local_id: 0, last_local_id: u64::MAX, write: false };
        self.0.keys.mint(Grant::Blocks(grant), READ_TOKEN_LIFETIME)
    }

    fn survey(&self, database: &Database, ids: &[u64]) -> Result<ContainerSurvey, TableError> {
        let (safe_mode, fleet) = (self.in_safe_mode(), self.fleet(database)?);
        let unreported: Vec<_> = fleet.unreported().map(|node| node.address.name.clone()).collect();
        let survey = |id: &u64| {
            // Read once, so that the replicas and their nodes match.
            let holders = self.holders(&fleet, ContainerId(*id));
            Ok(SurveyedContainer {
                id: *id,
                replica_nodes: holders.iter().map(|holder| holder.node.address.clone()).collect(),
                info: database.get(&CONTAINERS, number_key(*id))?.map(|record| describe(record, holders)),
                unreported: unreported.clone(),
                read_token: self.read_token(*id),
            })
        };
        Ok(ContainerSurvey { safe_mode, containers: ids.iter().map(survey).collect::<Result<_, TableError>>()? })
    }
}

#[tonic::async_trait]
impl ScmNodes for Scm {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatResponse> {
        let mut heartbeat = request.into_inner();
        if heartbeat.cluster_id != self.0.node.cluster_id {
            let message =
                format!("this SCM is of cluster `{}`, not `{}`", self.0.node.cluster_id, heartbeat.cluster_id);
            return Err(Reason::InvalidArgument.because(message).into());
        }
        let record = required(heartbeat.datanode.take(), "datanode")?;
        let node = required(record.node.clone(), "address")?;
        parse_address(&node.address).map_err(|error| Reason::InvalidArgument.because(error))?;
        let (id, has_news) = (NodeId(node.id), !heartbeat.replicas.is_empty() || heartbeat.stopping);
        let must_finalize = self.screen(id, &node.name, heartbeat.versions.unwrap_or_default()).await?;
        let response = HeartbeatResponse { finalize_to: must_finalize.map_or(0, |to| to.0), ..Default::default() };
        {
            let mut roster = self.0.roster.lock();
            // One that is in the cluster stays in while it finalizes, so that no container closes.
            let kept_out = must_finalize.is_some() && heartbeat.session_starts;
            if kept_out || !roster.hear(id, &node.name, &mut heartbeat)? {
                return Ok(Response::new(HeartbeatResponse { need_full_report: true, ..response }));
            }
            if let Some(member) = roster.member(id) {
                member.mailbox.receive(heartbeat.results, &heartbeat.running_commands);
            }
        }
        if has_news {
            self.0.wake.notify_one();
        }
        let Some(term) = self.0.group.leader_term() else { return Ok(Response::new(response)) };
        self.register(record, &node.name).await?;
        let commands = self.0.roster.lock().member(id).map(|member| member.mailbox.send()).unwrap_or_default();
        Ok(Response::new(HeartbeatResponse { registered: true, term, commands, ..response }))
    }
}

#[tonic::async_trait]
impl ScmBlocks for Scm {
    async fn allocate_lease(&self, request: Request<LeaseRequest>) -> Answer<BlockLease> {
        Ok(Response::new(self.allocate(request.into_inner()).await?))
    }

    async fn delete_blocks(&self, request: Request<DeleteBlocksRequest>) -> Answer<Empty> {
        let ids: Vec<_> = request.get_ref().deletions.iter().map(|deletion| ContainerId(deletion.container)).collect();
        self.propose::<Empty>(Command::QueueDeletions(request.into_inner())).await?;
        self.look_at(ids);
        Ok(Response::new(Empty {}))
    }

    async fn poll_finalization(&self, _: Request<Empty>) -> Answer<OmClearance> {
        Ok(Response::new(OmClearance { finalize_to: self.clear_om().await? }))
    }
}

#[tonic::async_trait]
impl ScmClients for Scm {
    async fn locate_container(&self, request: Request<ContainerRequest>) -> Answer<ContainerLocation> {
        let id = ContainerId(request.get_ref().container);
        let (record, fleet) = self.find(id).await?;
        let mut holders = self.holders(&fleet, id);
        holders.retain(|holder| holder.report.state() != ReplicaState::Recovering);
        let rank = |holder: &Holder<'_>| (holder.node.health, holder.report.state() == ReplicaState::Unhealthy);
        holders.sort_by_key(rank);
        let preferred = holders.iter().filter(|holder| rank(holder) == (NodeHealth::Healthy, false)).count() as u32;
        let nodes = holders.iter().map(|holder| holder.node).chain(fleet.unreported());
        let nodes = nodes.map(|node| node.address.clone()).collect();
        let indexes = holders.iter().map(|holder| holder.report.index).filter(|_| record.code().is_coded()).collect();
        Ok(Response::new(ContainerLocation { nodes, preferred, indexes, read_token: self.read_token(id.0) }))
    }

    async fn locate_containers(&self, request: Request<SurveyRequest>) -> Answer<ContainerSurvey> {
        let ids = request.into_inner().containers;
        if ids.len() > MAX_PAGE_ENTRIES as usize {
            let limit = format!("one call locates at most {MAX_PAGE_ENTRIES} containers");
            return Err(Reason::InvalidArgument.because(limit).into());
        }
        let (database, scm) = (self.0.group.read().await?, self.clone());
        Ok(Response::new(blocking(move || scm.survey(&database, &ids)).await.map_err(Refusal::from)?))
    }

    async fn report_failed_write(&self, request: Request<FailedWrite>) -> Answer<Empty> {
        let FailedWrite { container, cause } = request.into_inner();
        self.advance(ContainerId(container), ContainerState::Closing, Vec::new()).await?;
        tracing::info!(container, cause, "closing after a missed write");
        Ok(Response::new(Empty {}))
    }

    async fn announce(&self, request: Request<Announcement>) -> Answer<Empty> {
        self.0.roster.lock().announce(request.into_inner());
        Ok(Response::new(Empty {}))
    }

    async fn overview(&self, _: Request<Empty>) -> Answer<ScmOverview> {
        let (database, scm) = (self.0.group.read().await?, self.clone());
        Ok(Response::new(blocking(move || scm.summarize(&database)).await?))
    }

    async fn list_containers(&self, request: Request<ListContainersRequest>) -> Answer<ListContainersResponse> {
        let (database, scm) = (self.0.group.read().await?, self.clone());
        let page = blocking(move || {
            let fleet = scm.fleet(&database)?;
            let records = database
                .scan(&CONTAINERS, [])?
                .starting_at(number_key(request.get_ref().after.saturating_add(1)))
                .values();
            let live =
                records.filter(|record| !record.as_ref().is_ok_and(|record| record.state() == ContainerState::Deleted));
            live.take(MAX_PAGE_ENTRIES as usize)
                .map(|record| Ok(scm.info(&fleet, record?)))
                .collect::<Result<_, TableError>>()
        });
        Ok(Response::new(ListContainersResponse { containers: page.await.map_err(Refusal::from)? }))
    }

    async fn describe_container(&self, request: Request<ContainerRequest>) -> Answer<ContainerInfo> {
        let (record, fleet) = self.find(ContainerId(request.get_ref().container)).await?;
        Ok(Response::new(self.info(&fleet, record)))
    }
}
