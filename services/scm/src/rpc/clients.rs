//! The gRPC service for gateways, Recon, OM and admins: where containers are, and how the cluster is doing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_consensus::Group;
use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::node::blocking;
use ozone_proto::scm_clients_server::ScmClients;
use ozone_proto::{
    Announcement, ContainerInfo, ContainerLocation, ContainerRequest, ContainerState, ContainerSurvey, Empty,
    FailedWrite, ListContainersRequest, ListContainersResponse, Reason, Refusal, ScmOverview, SurveyRequest,
};
use ozone_tables::{TableError, number_key};
use tonic::{Request, Response};

use crate::containers::Containers;
use crate::datanodes::Datanodes;
use crate::rpc::Answer;
use crate::rpc::locate::Locator;
use crate::rpc::views::Views;
use crate::state::machine::CONTAINERS;

/// How long an overview waits for the counts to cover a datanode's change. That usually takes under half a second, so
/// callers seldom see outdated counts.
const RECOUNT_PATIENCE: Duration = Duration::from_secs(1);
const RECOUNT_PAUSE: Duration = Duration::from_millis(50);

/// Serves the calls that any client of SCM may make.
pub struct ClientService {
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub locator: Locator,
    pub views: Arc<Views>,
}

#[tonic::async_trait]
impl ScmClients for ClientService {
    async fn locate_container(&self, request: Request<ContainerRequest>) -> Answer<ContainerLocation> {
        Ok(Response::new(self.locator.locate(ContainerId(request.get_ref().container)).await?))
    }

    async fn locate_containers(&self, request: Request<SurveyRequest>) -> Answer<ContainerSurvey> {
        let ids: Vec<_> = request.into_inner().containers.into_iter().map(ContainerId).collect();
        if ids.len() > MAX_PAGE_ENTRIES as usize {
            let limit = format!("one call locates at most {MAX_PAGE_ENTRIES} containers");
            return Err(Reason::InvalidArgument.because(limit).into());
        }
        let database = self.group.read().await?;
        let views = self.views.clone();
        Ok(Response::new(blocking(move || views.survey(&database, &ids)).await.map_err(Refusal::from)?))
    }

    async fn report_failed_write(&self, request: Request<FailedWrite>) -> Answer<Empty> {
        let FailedWrite { container, cause } = request.into_inner();
        self.containers.advance(ContainerId(container), ContainerState::Closing, Vec::new()).await?;
        tracing::info!(container, cause, "closing after a missed write");
        Ok(Response::new(Empty {}))
    }

    async fn announce(&self, request: Request<Announcement>) -> Answer<Empty> {
        self.datanodes.lock_roster().announce(request.into_inner());
        Ok(Response::new(Empty {}))
    }

    async fn overview(&self, _: Request<Empty>) -> Answer<ScmOverview> {
        let deadline = Instant::now() + RECOUNT_PATIENCE;
        loop {
            let database = self.group.read().await?;
            let views = self.views.clone();
            let overview = blocking(move || views.summarize(&database)).await?;
            if !overview.counts_are_outdated || Instant::now() >= deadline {
                return Ok(Response::new(overview));
            }
            tokio::time::sleep(RECOUNT_PAUSE).await;
        }
    }

    async fn list_containers(&self, request: Request<ListContainersRequest>) -> Answer<ListContainersResponse> {
        let database = self.group.read().await?;
        let datanodes = self.datanodes.clone();
        let views = self.views.clone();
        let page = blocking(move || {
            let fleet = datanodes.fleet(&database)?;
            let records = database
                .scan(&CONTAINERS, [])?
                .starting_at(number_key(request.get_ref().after.saturating_add(1)))
                .values();
            let live =
                records.filter(|record| !record.as_ref().is_ok_and(|record| record.state() == ContainerState::Deleted));
            live.take(MAX_PAGE_ENTRIES as usize)
                .map(|record| views.info(&database, &fleet, record?))
                .collect::<Result<_, TableError>>()
        });
        Ok(Response::new(ListContainersResponse { containers: page.await.map_err(Refusal::from)? }))
    }

    async fn describe_container(&self, request: Request<ContainerRequest>) -> Answer<ContainerInfo> {
        let (record, fleet) = self.containers.find(ContainerId(request.get_ref().container)).await?;
        Ok(Response::new(self.views.info(&self.group.local(), &fleet, record).map_err(Refusal::from)?))
    }
}
