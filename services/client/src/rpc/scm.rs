//! The calls to the Storage Container Manager.

use std::time::Duration;

use ozone_core::clock::millis;
use ozone_core::ids::ContainerId;
use ozone_core::members::Members;
use ozone_core::node::Node;
use ozone_core::token::Credential;
use ozone_proto::scm_admin_client::ScmAdminClient;
use ozone_proto::scm_blocks_client::ScmBlocksClient;
use ozone_proto::scm_clients_client::ScmClientsClient;
use ozone_proto::{
    Announcement, BalanceStatus, BlockDeletion, BlockLease, ContainerInfo, ContainerJobRequest, ContainerLocation,
    ContainerRequest, ContainerSurvey, DatanodeList, DeleteBlocksRequest, DutyRequest, Empty, FailedWrite,
    LeaseRequest, ListContainersRequest, PauseMovesRequest, Reconciliation, Refusal, RemoveDatanodeRequest, Role,
    ScmOverview, SurveyRequest, UsedIds,
};

use super::group::{Group, JOB_TIMEOUT, MemberAnswers, method, on_leader};

/// The client of SCM. Its calls follow the leader.
#[derive(Clone)]
pub struct Scm(pub(crate) Group);

impl Scm {
    pub fn new(members: &Members, credential: Credential) -> Self {
        Self(Group::new(Role::Scm, members, credential))
    }

    pub async fn allocate_lease(&self, request: LeaseRequest) -> Result<BlockLease, Refusal> {
        on_leader!(self.0, ScmBlocksClient::allocate_lease, request)
    }

    pub async fn delete_blocks(&self, deletions: Vec<BlockDeletion>) -> Result<(), Refusal> {
        on_leader!(self.0, ScmBlocksClient::delete_blocks, DeleteBlocksRequest { deletions }).map(drop)
    }

    /// Tells SCM the highest ids that OM has used. This is refused if SCM has not handed those ids out.
    pub async fn compare_ids(&self, used: UsedIds) -> Result<DatanodeList, Refusal> {
        on_leader!(self.0, ScmBlocksClient::compare_ids, used)
    }

    pub async fn locate_container(&self, id: ContainerId) -> Result<ContainerLocation, Refusal> {
        on_leader!(self.0, ScmClientsClient::locate_container, ContainerRequest { container: id.0 })
    }

    /// What SCM knows of up to 1,000 containers, with a read token for each.
    pub async fn locate_containers(&self, containers: Vec<u64>) -> Result<ContainerSurvey, Refusal> {
        on_leader!(self.0, ScmClientsClient::locate_containers, SurveyRequest { containers })
    }

    pub async fn members(&self) -> MemberAnswers {
        self.0.members().await
    }

    /// Finalizes an upgrade, after which it cannot be rolled back. Returns once SCM has finalized; the datanodes and OM
    /// follow.
    pub async fn finalize(&self) -> Result<(), Refusal> {
        on_leader!(self.0, ScmAdminClient::finalize, Empty {}).map(drop)
    }

    /// Starts or ends a datanode's maintenance or decommission. This is refused with `NotSafe` while the cluster cannot
    /// do without the datanode.
    pub async fn set_duty(&self, request: DutyRequest) -> Result<(), Refusal> {
        on_leader!(self.0, ScmAdminClient::set_duty, request).map(drop)
    }

    pub async fn remove_datanode(&self, name: &str, force: bool) -> Result<(), Refusal> {
        let request = RemoveDatanodeRequest { datanode: name.to_owned(), force };
        on_leader!(self.0, ScmAdminClient::remove_datanode, request).map(drop)
    }

    pub async fn balance(&self) -> Result<BalanceStatus, Refusal> {
        on_leader!(self.0, ScmAdminClient::get_balance, Empty {})
    }

    /// Has SCM start no move of a replica, between datanodes or between volumes, for up to an hour. A later call
    /// replaces an earlier one. A new leader does not know of the pause, so a caller that needs it must repeat it.
    pub async fn pause_moves(&self, duration: Duration) -> Result<(), Refusal> {
        on_leader!(self.0, ScmAdminClient::pause_moves, PauseMovesRequest { duration_ms: millis(duration) }).map(drop)
    }

    /// The version to which OM may finalize, or zero.
    pub async fn poll_finalization(&self) -> Result<u32, Refusal> {
        Ok(on_leader!(self.0, ScmBlocksClient::poll_finalization, Empty {})?.finalize_to)
    }

    pub(crate) async fn report_failed_write(&self, id: ContainerId, cause: String) -> Result<(), Refusal> {
        on_leader!(self.0, ScmClientsClient::report_failed_write, FailedWrite { container: id.0, cause }).map(drop)
    }

    pub async fn overview(&self) -> Result<ScmOverview, Refusal> {
        on_leader!(self.0, ScmClientsClient::overview, Empty {})
    }

    /// The page of containers after `after`, which is empty after the last. Ids start at 1.
    pub async fn list_containers(&self, after: ContainerId) -> Result<Vec<ContainerInfo>, Refusal> {
        Ok(on_leader!(self.0, ScmClientsClient::list_containers, ListContainersRequest { after: after.0 })?.containers)
    }

    /// Describes a container and its replicas. An unknown id is refused with `NoSuchContainer`.
    pub async fn container_info(&self, id: ContainerId) -> Result<ContainerInfo, Refusal> {
        on_leader!(self.0, ScmClientsClient::describe_container, ContainerRequest { container: id.0 })
    }

    /// Starts closing a container. Its state shows when that is done.
    pub async fn close_container(&self, id: ContainerId) -> Result<(), Refusal> {
        on_leader!(self.0, ScmAdminClient::close_container, ContainerRequest { container: id.0 }).map(drop)
    }

    pub async fn scan_container(&self, id: ContainerId, wait: bool) -> Result<ContainerInfo, Refusal> {
        let request = ContainerJobRequest { container: id.0, wait };
        self.0.call(JOB_TIMEOUT, request, method!(ScmAdminClient::scan_container)).await
    }

    /// Scans and repairs every replica, and waits for the outcome. Refused with `NoSuchContainer` for an unknown or
    /// deleted container, and with `ContainerOpen` for one that still takes writes.
    pub async fn reconcile_container(&self, id: ContainerId) -> Result<Reconciliation, Refusal> {
        let request = ContainerJobRequest { container: id.0, wait: true };
        self.0.call(JOB_TIMEOUT, request, method!(ScmAdminClient::reconcile_container)).await
    }

    /// Like [`Self::reconcile_container`], but does not wait.
    pub async fn start_reconciling(&self, id: ContainerId) -> Result<(), Refusal> {
        let request = ContainerJobRequest { container: id.0, wait: false };
        on_leader!(self.0, ScmAdminClient::reconcile_container, request).map(drop)
    }

    /// Sends heartbeats for a node that stores no data, such as a gateway, so that `admin status` shows it as up. When
    /// the node stops, a last heartbeat says that it is leaving.
    pub async fn announce_until_stopped(&self, node: &Node, role: Role) {
        loop {
            let leaving = node.stop.is_cancelled();
            let versions = Some(node.software.client.acting_as(node.software.client));
            let announcement = Announcement { name: node.name.clone(), role: role.into(), versions, leaving };
            let answers = self.0.call_each(announcement, method!(ScmClientsClient::announce)).await;
            if leaving {
                return;
            }
            let heard_by_all = answers.iter().all(|(_, answer)| answer.is_ok());
            let pause = node.settings.heartbeat_interval / if heard_by_all { 1 } else { 4 };
            node.stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
    }
}
