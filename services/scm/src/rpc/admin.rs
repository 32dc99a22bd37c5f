//! SCM's gRPC service for admins.

use std::sync::Arc;
use std::time::Duration;

use ozone_consensus::Group;
use ozone_core::audit::Audit;
use ozone_core::ids::ContainerId;
use ozone_proto::datanode_command::Action;
use ozone_proto::scm_admin_server::ScmAdmin;
use ozone_proto::{
    BalanceStatus, ContainerInfo, ContainerJobRequest, ContainerRequest, ContainerRow, ContainerState, DutyRequest,
    Empty, OkToStopRequest, PauseMovesRequest, Reason, Reconciliation, RecoverRequest, Recovery, Refusal,
    RemoveDatanodeRequest, Verdict,
};
use tonic::{Request, Response};

use crate::balancing::Balancer;
use crate::containers::Containers;
use crate::datanodes::Datanodes;
use crate::decommission::Decommissioner;
use crate::decommission::stop_check::StopCheck;
use crate::finalization::Finalizer;
use crate::fleet::Fleet;
use crate::recovery::Recoverer;
use crate::replication::reconcile::Reconciler;
use crate::replication::status::ReplicationStatus;
use crate::rpc::Answer;
use crate::rpc::views::Views;
use crate::state::machine;

/// Serves the admins' calls, and writes them to the audit log. It leaves out the questions, and `pause_moves`, which
/// the operator repeats every few seconds.
pub struct AdminService {
    pub audit: Audit,
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub status: Arc<ReplicationStatus>,
    pub reconciler: Arc<Reconciler>,
    pub stop_check: Arc<StopCheck>,
    pub decommissioner: Arc<Decommissioner>,
    pub recoverer: Arc<Recoverer>,
    pub finalizer: Arc<Finalizer>,
    pub views: Arc<Views>,
    pub balancer: Arc<Balancer>,
}

impl AdminService {
    /// Finds a container, and refuses one that is being deleted or has been.
    async fn find_live(&self, id: ContainerId) -> Result<(ContainerRow, Arc<Fleet>), Refusal> {
        match self.containers.find(id).await? {
            (record, _) if record.state() >= ContainerState::Deleting => {
                Err(Reason::NoSuchContainer.because(format!("container {id} was empty and has been deleted")))
            }
            found => Ok(found),
        }
    }

    async fn balance(&self) -> Result<BalanceStatus, Refusal> {
        let database = self.group.read().await?;
        let moves = machine::moves(&database)?;
        Ok(self.balancer.status(&database, &*self.datanodes.fleet(&database)?, &moves)?)
    }

    async fn scan_on_request(&self, request: ContainerJobRequest) -> Result<ContainerInfo, Refusal> {
        let id = ContainerId(request.container);
        let (_, fleet) = self.find_live(id).await?;
        let datanodes = self.datanodes.clone();
        let scan = tokio::spawn(async move {
            let mut holders = datanodes.holders(&fleet, id);
            holders.retain(|holder| holder.is_reachable() && holder.is_counted());
            datanodes.command_each(id, holders.iter(), |_| Action::Scan(Empty {})).await
        });
        let scanned =
            if request.wait { scan.await.map_err(|error| Reason::Unavailable.because(error))? } else { Ok(()) };
        // If the scan failed because this member is no longer the leader, this read sends the caller to the new leader.
        let (record, fleet) = self.containers.find(id).await?;
        scanned.map_err(|refusal| Reason::Internal.because(format!("the scan failed on {refusal}")))?;
        Ok(self.views.info(&self.group.local(), &fleet, record)?)
    }

    async fn reconcile_on_request(&self, request: ContainerJobRequest) -> Result<Reconciliation, Refusal> {
        let id = ContainerId(request.container);
        let reconciler = self.reconciler.clone();
        if self.find_live(id).await?.0.state() == ContainerState::Open {
            return Err(Reason::ContainerOpen.because(format!("container {id} is open; close it first")));
        }
        if self.status.in_safe_mode() {
            return Err(Reason::Unavailable.because("SCM is in safe mode"));
        }
        if request.wait {
            return self.reconciler.reconcile(id, true).await;
        }
        tokio::spawn(async move { reconciler.reconcile(id, true).await });
        Ok(Reconciliation::default())
    }
}

#[tonic::async_trait]
impl ScmAdmin for AdminService {
    async fn ok_to_stop(&self, request: Request<OkToStopRequest>) -> Answer<Verdict> {
        Ok(Response::new(self.stop_check.check_stop(&request.get_ref().datanodes).await?))
    }

    async fn get_balance(&self, _: Request<Empty>) -> Answer<BalanceStatus> {
        Ok(Response::new(self.balance().await?))
    }

    async fn pause_moves(&self, request: Request<PauseMovesRequest>) -> Answer<Empty> {
        // This read sends the caller to the leader.
        self.group.read().await?;
        self.balancer.pause.set(Duration::from_millis(request.get_ref().duration_ms))?;
        Ok(Response::new(Empty {}))
    }

    async fn finalize(&self, request: Request<Empty>) -> Answer<Empty> {
        let entry = self.audit.admin(&request, "Finalize", &[]);
        entry.answer(self.finalizer.start_finalization().await.map(|()| Empty {}))
    }

    async fn recover(&self, request: Request<RecoverRequest>) -> Answer<Recovery> {
        let entry = self.audit.admin(&request, "Recover", &[]);
        entry.answer(self.recoverer.recover(request.into_inner().om).await)
    }

    async fn close_container(&self, request: Request<ContainerRequest>) -> Answer<Empty> {
        let id = ContainerId(request.get_ref().container);
        let entry = self.audit.admin(&request, "CloseContainer", &[&id]);
        entry.answer(self.containers.advance(id, ContainerState::Closing, Vec::new()).await.map(|()| Empty {}))
    }

    async fn scan_container(&self, request: Request<ContainerJobRequest>) -> Answer<ContainerInfo> {
        let entry = self.audit.admin(&request, "ScanContainer", &[&request.get_ref().container]);
        entry.answer(self.scan_on_request(request.into_inner()).await)
    }

    async fn reconcile_container(&self, request: Request<ContainerJobRequest>) -> Answer<Reconciliation> {
        let entry = self.audit.admin(&request, "ReconcileContainer", &[&request.get_ref().container]);
        entry.answer(self.reconcile_on_request(request.into_inner()).await)
    }

    async fn set_duty(&self, request: Request<DutyRequest>) -> Answer<Empty> {
        let asked = request.get_ref();
        let entry = self.audit.admin(&request, "SetDuty", &[&asked.datanode, &asked.duty().name()]);
        entry.answer(self.decommissioner.set_duty(request.into_inner()).await)
    }

    async fn remove_datanode(&self, request: Request<RemoveDatanodeRequest>) -> Answer<Empty> {
        let entry = self.audit.admin(&request, "RemoveDatanode", &[&request.get_ref().datanode]);
        entry.answer(self.decommissioner.remove_datanode(request.into_inner()).await)
    }
}
