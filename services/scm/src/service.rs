//! SCM's gRPC services for OM and clients.

use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::node::blocking;
use ozone_proto::scm_blocks_server::ScmBlocks;
use ozone_proto::scm_clients_server::ScmClients;
use ozone_proto::scm_command::Command;
use ozone_proto::{
    Announcement, BlockLease, ContainerInfo, ContainerLocation, ContainerRecord, ContainerRequest, ContainerState,
    ContainerSurvey, DeleteBlocksRequest, Empty, FailedWrite, LeaseRequest, ListContainersRequest,
    ListContainersResponse, NodeHealth, OmClearance, Reason, Refusal, ReplicaState, ScmOverview, SurveyRequest,
};
use ozone_tables::{TableError, number_key};
use tonic::{Request, Response, Status};

use crate::Scm;
use crate::fleet::{Fleet, Holder};
use crate::machine::{self, CONTAINERS};

pub type Answer<T> = Result<Response<T>, Status>;

impl Scm {
    pub(crate) async fn find(&self, id: ContainerId) -> Result<(ContainerRecord, Fleet), Refusal> {
        let database = self.0.group.read().await?;
        Ok((machine::container(&*database, id)?, self.fleet(&database)?))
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
