//! SCM's gRPC service for admins.

use ozone_core::ids::ContainerId;
use ozone_proto::datanode_command::Action;
use ozone_proto::scm_admin_server::ScmAdmin;
use ozone_proto::{
    ContainerInfo, ContainerJobRequest, ContainerRecord, ContainerRequest, ContainerState, DutyRequest, Empty,
    OkToStopRequest, Reason, Reconciliation, RecoverRequest, Recovery, Refusal, RemoveDatanodeRequest, Verdict,
};
use tonic::{Request, Response};

use crate::Scm;
use crate::fleet::Fleet;
use crate::rpc::clients::Answer;

impl Scm {
    /// For work that a deleted container cannot take.
    async fn find_live(&self, id: ContainerId) -> Result<(ContainerRecord, Fleet), Refusal> {
        match self.find(id).await? {
            (record, _) if record.state() >= ContainerState::Deleting => {
                Err(Reason::NoSuchContainer.because(format!("container {id} was empty and has been deleted")))
            }
            found => Ok(found),
        }
    }

    async fn scan_on_request(&self, request: ContainerJobRequest) -> Result<ContainerInfo, Refusal> {
        let id = ContainerId(request.container);
        let ((_, fleet), scm) = (self.find_live(id).await?, self.clone());
        let scan = tokio::spawn(async move {
            let mut holders = scm.holders(&fleet, id);
            holders.retain(|holder| holder.is_reachable() && holder.counts());
            scm.command_each(id, holders.iter(), |_| Action::Scan(Empty {})).await
        });
        let scanned =
            if request.wait { scan.await.map_err(|error| Reason::Unavailable.because(error))? } else { Ok(()) };
        // If the scan failed because this member lost the lead, this sends the caller to the new leader.
        let (record, fleet) = self.find(id).await?;
        scanned.map_err(|refusal| Reason::Internal.because(format!("the scan failed on {refusal}")))?;
        Ok(self.info(&self.0.group.local(), &fleet, record)?)
    }

    async fn reconcile_on_request(&self, request: ContainerJobRequest) -> Result<Reconciliation, Refusal> {
        let (id, scm) = (ContainerId(request.container), self.clone());
        if self.find_live(id).await?.0.state() == ContainerState::Open {
            return Err(Reason::ContainerOpen.because(format!("container {id} is open; close it first")));
        }
        if self.in_safe_mode() {
            return Err(Reason::Unavailable.because("SCM is in safe mode"));
        }
        if request.wait {
            return self.reconcile(id, true).await;
        }
        tokio::spawn(async move { scm.reconcile(id, true).await });
        Ok(Reconciliation::default())
    }
}

#[tonic::async_trait]
impl ScmAdmin for Scm {
    async fn ok_to_stop(&self, request: Request<OkToStopRequest>) -> Answer<Verdict> {
        Ok(Response::new(self.judge_stop(&request.get_ref().datanodes).await?))
    }

    async fn finalize(&self, request: Request<Empty>) -> Answer<Empty> {
        let entry = self.0.node.audit.admin(&request, "Finalize", &[]);
        entry.answer(self.start_finalization().await.map(|()| Empty {}))
    }

    async fn recover(&self, request: Request<RecoverRequest>) -> Answer<Recovery> {
        let entry = self.0.node.audit.admin(&request, "Recover", &[]);
        entry.answer(Scm::recover(self, request.into_inner().om).await)
    }

    async fn close_container(&self, request: Request<ContainerRequest>) -> Answer<Empty> {
        let id = ContainerId(request.get_ref().container);
        let entry = self.0.node.audit.admin(&request, "CloseContainer", &[&id]);
        entry.answer(self.advance(id, ContainerState::Closing, Vec::new()).await.map(|()| Empty {}))
    }

    async fn scan_container(&self, request: Request<ContainerJobRequest>) -> Answer<ContainerInfo> {
        let entry = self.0.node.audit.admin(&request, "ScanContainer", &[&request.get_ref().container]);
        entry.answer(self.scan_on_request(request.into_inner()).await)
    }

    async fn reconcile_container(&self, request: Request<ContainerJobRequest>) -> Answer<Reconciliation> {
        let entry = self.0.node.audit.admin(&request, "ReconcileContainer", &[&request.get_ref().container]);
        entry.answer(self.reconcile_on_request(request.into_inner()).await)
    }

    async fn set_duty(&self, request: Request<DutyRequest>) -> Answer<Empty> {
        let asked = request.get_ref();
        let entry = self.0.node.audit.admin(&request, "SetDuty", &[&asked.datanode, &asked.duty().name()]);
        entry.answer(self.assign(request.into_inner()).await)
    }

    async fn remove_datanode(&self, request: Request<RemoveDatanodeRequest>) -> Answer<Empty> {
        let entry = self.0.node.audit.admin(&request, "RemoveDatanode", &[&request.get_ref().datanode]);
        entry.answer(self.forget(request.into_inner()).await)
    }
}
