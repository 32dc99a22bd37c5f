//! Takes a datanode's heartbeat, and answers with its commands.

use ozone_core::ids::NodeId;
use ozone_core::members::parse_address;
use ozone_proto::scm_command::Command;
use ozone_proto::scm_nodes_server::ScmNodes;
use ozone_proto::{DatanodeRecord, Empty, HeartbeatRequest, HeartbeatResponse, Reason, Refusal, required};
use ozone_tables::Source;
use tonic::{Request, Response};

use crate::Scm;
use crate::rpc::clients::Answer;
use crate::state::machine::DATANODES;

impl Scm {
    async fn register(&self, record: DatanodeRecord, name: &str) -> Result<(), Refusal> {
        if self.0.group.local().get(&DATANODES, name)?.as_ref() != Some(&record) {
            tracing::info!(name, host = record.host, zone = record.zone, "registering a datanode");
            self.propose::<Empty>(Command::RegisterDatanode(record)).await?;
        }
        Ok(())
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
