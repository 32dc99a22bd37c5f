//! SCM's gRPC services for OM and clients.

use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::node::blocking;
use ozone_proto::scm_blocks_server::ScmBlocks;
use ozone_proto::scm_clients_server::ScmClients;
use ozone_proto::scm_command::Command;
use ozone_proto::{
    Announcement, BlockLease, ContainerInfo, ContainerLocation, ContainerRecord, ContainerRequest, ContainerState,
    ContainerSurvey, DatanodeList, DeleteBlocksRequest, Empty, FailedWrite, LeaseRequest, ListContainersRequest,
    ListContainersResponse, OmClearance, Reason, Refusal, ScmOverview, SurveyRequest, UsedIds,
};
use ozone_tables::{TableError, number_key};
use tonic::{Request, Response, Status};

use crate::Scm;
use crate::fleet::Fleet;
use crate::state::machine::{self, CONTAINERS};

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
        // OM keeps them meanwhile. Here, those of a container without a record would be dropped.
        self.require_current(&*self.0.group.read().await?)?;
        self.propose::<Empty>(Command::QueueDeletions(request.into_inner())).await?;
        self.look_at(ids);
        Ok(Response::new(Empty {}))
    }

    async fn compare_ids(&self, request: Request<UsedIds>) -> Answer<DatanodeList> {
        self.0.roster.lock().note_used(request.into_inner());
        let database = self.0.group.read().await?;
        self.require_current(&database)?;
        let fleet = self.fleet(&database).map_err(Refusal::from)?;
        Ok(Response::new(DatanodeList { datanodes: fleet.nodes().map(|node| node.address.clone()).collect() }))
    }

    async fn poll_finalization(&self, _: Request<Empty>) -> Answer<OmClearance> {
        Ok(Response::new(OmClearance { finalize_to: self.clear_om().await? }))
    }
}

#[tonic::async_trait]
impl ScmClients for Scm {
    async fn locate_container(&self, request: Request<ContainerRequest>) -> Answer<ContainerLocation> {
        Ok(Response::new(self.locate(ContainerId(request.get_ref().container)).await?))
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
                .map(|record| scm.info(&database, &fleet, record?))
                .collect::<Result<_, TableError>>()
        });
        Ok(Response::new(ListContainersResponse { containers: page.await.map_err(Refusal::from)? }))
    }

    async fn describe_container(&self, request: Request<ContainerRequest>) -> Answer<ContainerInfo> {
        let (record, fleet) = self.find(ContainerId(request.get_ref().container)).await?;
        Ok(Response::new(self.info(&self.0.group.local(), &fleet, record).map_err(Refusal::from)?))
    }
}
