//! The gRPC service for datanodes: it records a heartbeat, and answers with the commands that are queued for the node.

use std::sync::Arc;
use std::time::Duration;

use ozone_consensus::Group;
use ozone_core::ids::NodeId;
use ozone_core::members::parse_address;
use ozone_core::node::Node;
use ozone_core::version::Version;
use ozone_proto::scm_nodes_server::ScmNodes;
use ozone_proto::{HeartbeatRequest, HeartbeatResponse, Reason, Refusal, Versions, required};
use tonic::{Request, Response};

use crate::balancing::Balancer;
use crate::datanodes::Datanodes;
use crate::datanodes::admission::{Admission, admit};
use crate::rpc::Answer;
use crate::rpc::registrar::Registrar;

/// Serves heartbeats. Every member records them, and only the leader registers datanodes and sends commands.
pub struct HeartbeatService {
    pub node: Node,
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub registrar: Registrar,
    pub balancer: Arc<Balancer>,
}

impl HeartbeatService {
    /// Refuses a datanode that has to be fenced. Otherwise returns the version to which it must finalize, if any.
    async fn check_versions(&self, id: NodeId, name: &str, stated: Versions) -> Result<Option<Version>, Refusal> {
        let versions = Version::or_first(stated.software).acting_as(Version::or_first(stated.apparent));
        let admission = || {
            let apparent = self.group.apparent_version();
            let apparent = apparent.ok_or_else(|| Reason::Unavailable.because("this SCM is not in its group yet"))?;
            Ok::<_, Refusal>(admit(self.node.software.hdds.acting_as(apparent), versions))
        };
        if let Admission::Fence(_) = admission()? {
            // A lagging member may have missed the last finalization, so only a confirmed leader fences a datanode.
            self.group.read().await?;
        }
        match admission()? {
            Admission::Admit => Ok(None),
            Admission::Finalize(to) => Ok(Some(to)),
            Admission::Fence(why) => {
                if self.datanodes.lock_roster().fence(id, versions, &why) {
                    tracing::warn!(name, why, "fencing a datanode");
                }
                Err(Reason::Fenced.because(format!("{name} is fenced: {why}")))
            }
        }
    }
}

#[tonic::async_trait]
impl ScmNodes for HeartbeatService {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatResponse> {
        let mut heartbeat = request.into_inner();
        if heartbeat.cluster_id != self.node.cluster_id {
            let message = format!("this SCM is of cluster `{}`, not `{}`", self.node.cluster_id, heartbeat.cluster_id);
            return Err(Reason::InvalidArgument.because(message).into());
        }
        let record = required(heartbeat.datanode.take(), "datanode")?;
        let node = required(record.node.clone(), "address")?;
        parse_address(&node.address).map_err(|error| Reason::InvalidArgument.because(error))?;
        let id = NodeId(node.id);
        let has_news = !heartbeat.replicas.is_empty() || heartbeat.stopping;
        let uptime = Duration::from_millis(heartbeat.uptime_ms);
        let book = self.node.credential.addresses();
        let location = heartbeat.location.take().filter(|location| location.address == node.address);
        // A datanode whose location cannot be recorded is still found through DNS.
        let log_unrecorded =
            |refusal: Refusal| tracing::debug!(name = node.name, %refusal, "cannot record an IP address");
        let is_name_taken = self.registrar.is_name_taken(&node)?;
        if let Some(location) = location.as_ref().filter(|_| !is_name_taken) {
            book.learn(location).unwrap_or_else(log_unrecorded);
        }
        let must_finalize = self.check_versions(id, &node.name, heartbeat.versions.unwrap_or_default()).await?;
        let response = HeartbeatResponse { finalize_to: must_finalize.map_or(0, |to| to.0), ..Default::default() };
        let ask_for_full_report =
            || Ok(Response::new(HeartbeatResponse { need_full_report: true, ..response.clone() }));
        let say_replaced = || Ok(Response::new(HeartbeatResponse { replaced: true, ..Default::default() }));
        // A datanode that must finalize cannot start a session. One that has a session keeps it while it finalizes, so
        // that its containers stay open.
        if must_finalize.is_some() && heartbeat.session_starts {
            return ask_for_full_report();
        }
        if is_name_taken {
            if !self.registrar.register(&record, &node, uptime).await? {
                tracing::warn!(name = node.name, "fencing a datanode that has been replaced");
                return say_replaced();
            }
            location.iter().try_for_each(|location| book.learn_successor(location)).unwrap_or_else(log_unrecorded);
        }
        {
            let mut roster = self.datanodes.lock_roster();
            if !roster.record_heartbeat(id, &node.name, &mut heartbeat)? {
                return ask_for_full_report();
            }
            if let Some(entry) = roster.entry(id) {
                entry.commands.deliver_results(heartbeat.results, &heartbeat.running_commands);
            }
        }
        if has_news {
            self.datanodes.notify_change();
        }
        let Some(term) = self.group.leader_term() else { return Ok(Response::new(response)) };
        if !self.registrar.register(&record, &node, uptime).await? {
            return say_replaced();
        }
        let moves = self.balancer.policy().into();
        let commands =
            self.datanodes.lock_roster().entry(id).map(|entry| entry.commands.take_unsent()).unwrap_or_default();
        Ok(Response::new(HeartbeatResponse { registered: true, term, commands, moves, ..response }))
    }
}
