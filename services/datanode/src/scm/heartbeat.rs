//! Reports to every SCM, and takes commands from the leader.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use ozone_core::clock::millis;
use ozone_core::ids::ContainerId;
use ozone_core::telemetry::{Counter, Gauges, set_gauge};
use ozone_core::transport::with_timeout;
use ozone_core::version::Version;
use ozone_proto::scm_nodes_client::ScmNodesClient;
use ozone_proto::{
    CommandResult, DatanodeCommand, DatanodeRecord, HeartbeatRequest, Reason, Refusal, ReplicaReport, ReplicaState,
};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::Channel;

use crate::datanode::Datanode;
use crate::replica::changes::Unreported;

const MAX_REPORTS_PER_HEARTBEAT: usize = 10_000;
const CALL_TIMEOUT: Duration = Duration::from_secs(8);
/// How often the list of SCMs is checked for changes.
const SCM_LIST_POLL_INTERVAL: Duration = Duration::from_millis(500);
const LAST_HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(1);
/// The pause between heartbeats until this node is registered, and while an SCM does not answer.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The state and the metrics that the links to all SCMs share.
struct SharedLinkState {
    /// The latest Raft term in which an SCM leader has answered. It is zero until a leader has registered this node.
    term: AtomicU64,
    sent: Counter,
    used: Gauges,
    room: Gauges,
    failed: Gauges,
}

/// The heartbeat loop for one SCM.
struct ScmLink {
    datanode: Datanode,
    shared_state: Arc<SharedLinkState>,
    scm: String,
    client: ScmNodesClient<Channel>,
    unreported: Arc<Unreported>,
    /// The commands from this SCM by id, each with its result, or `None` while it runs. A result is kept until this SCM
    /// has received it.
    commands: Arc<Mutex<HashMap<u64, Option<CommandResult>>>>,
    /// The id of the reporting session. It is `None` until this SCM has accepted the start of a full report.
    session: Option<u64>,
    /// The sequence number of the last heartbeat sent.
    sequence: u64,
}

impl Datanode {
    /// Runs a heartbeat loop for each SCM, and follows changes in the list of SCMs. Returns after telling them that
    /// this node is stopping.
    pub(crate) async fn send_heartbeats(&self) {
        let telemetry = &self.0.node.telemetry;
        let shared_state = Arc::new(SharedLinkState {
            term: 0.into(),
            sent: telemetry.counter("datanode_heartbeats", "Heartbeats sent, to all SCMs together"),
            used: telemetry.gauges("datanode_volume_used_bytes", "Space that the datanode uses"),
            room: telemetry.gauges("datanode_volume_free_bytes", "Space that writes can still take"),
            failed: telemetry.gauges("datanode_volume_failed", "1 for a failed volume"),
        });
        let node = &self.0.node;
        let mut links = HashMap::new();
        while !node.stop.is_cancelled() {
            let peers = node.scm.peers();
            links.retain(|name, _| peers.iter().any(|scm| scm.name == *name));
            for scm in peers.iter() {
                if let (Entry::Vacant(entry), Ok(channel)) =
                    (links.entry(scm.name.clone()), self.0.channels.to(&scm.address))
                {
                    let link = ScmLink {
                        datanode: self.clone(),
                        shared_state: shared_state.clone(),
                        scm: scm.name.clone(),
                        client: ScmNodesClient::new(channel)
                            .max_decoding_message_size(ozone_core::limits::MAX_MESSAGE_BYTES),
                        unreported: self.0.store.changes.subscribe(),
                        commands: Arc::default(),
                        session: None,
                        sequence: 0,
                    };
                    entry.insert(AbortOnDropHandle::new(tokio::spawn(link.run())));
                }
            }
            node.stop.run_until_cancelled(tokio::time::sleep(SCM_LIST_POLL_INTERVAL)).await;
        }
        join_all(links.into_values()).await;
    }
}

impl ScmLink {
    async fn run(mut self) {
        let node = self.datanode.0.node.clone();
        let regular = async {
            let mut last_failure = None;
            loop {
                let failure = self.send_heartbeat(false).await.err();
                if let Some(refusal) = failure.as_ref().filter(|refusal| last_failure != Some(refusal.reason())) {
                    tracing::warn!(scm = self.scm, %refusal, "a heartbeat failed");
                }
                last_failure = failure.map(|refusal| refusal.reason());
                let is_connected = last_failure.is_none() && self.shared_state.term.load(Ordering::Relaxed) > 0;
                let pause = if is_connected {
                    node.settings.heartbeat_interval
                } else {
                    RETRY_PAUSE.min(node.settings.heartbeat_interval)
                };
                // A timeout and an urgent change both mean that the next heartbeat is due.
                let _ = tokio::time::timeout(pause, self.unreported.urgent.notified()).await;
            }
        };
        node.stop.run_until_cancelled(regular).await;
        // The last heartbeat may fail. An SCM that misses it notices that the heartbeats have stopped.
        let _ = tokio::time::timeout(LAST_HEARTBEAT_TIMEOUT, self.send_heartbeat(true)).await;
    }

    async fn send_heartbeat(&mut self, stopping: bool) -> Result<(), Refusal> {
        if self.session.is_none() {
            self.unreported.add(self.datanode.0.store.served_replicas().iter().map(|replica| replica.id));
        }
        // Results are read before reports, so that SCM never gets a result ahead of its effect.
        let commands = self.commands.lock().clone();
        let (ids, complete) = self.unreported.take(MAX_REPORTS_PER_HEARTBEAT);
        let mut request = self.build_request(&ids);
        (request.complete, request.stopping) = (complete, stopping);
        self.sequence += 1;
        request.sequence = self.sequence;
        for (id, result) in commands {
            match result.filter(|_| complete) {
                Some(result) => request.results.push(result),
                None => request.running_commands.push(id),
            }
        }
        let session = request.session;
        let finished = request.results.iter().map(|result| result.id).collect::<Vec<_>>();

        self.shared_state.sent.inc();
        let node = &self.datanode.0.node;
        let answer = with_timeout(CALL_TIMEOUT, self.client.heartbeat(node.credential.request(request))).await;
        let response = answer.inspect_err(|refusal| {
            self.unreported.add(ids);
            if refusal.reason() == Reason::Fenced {
                node.telemetry.set_not_ready(&refusal.message);
            }
        })?;
        if response.replaced {
            self.datanode.0.replaced.cancel();
            return Ok(());
        }
        self.session = (!response.need_full_report).then_some(session);
        self.commands.lock().retain(|id, _| !finished.contains(id));
        if response.registered
            && !node.stop.is_cancelled()
            && !self.datanode.0.replaced.is_cancelled()
            && self.shared_state.term.fetch_max(response.term, Ordering::Relaxed) <= response.term
        {
            node.telemetry.set_ready();
            self.datanode.0.move_permit.set(response.moves());
            response.commands.into_iter().for_each(|command| self.start_command(command));
        }
        self.datanode.finalize(Version(response.finalize_to)).await?;
        if response.need_full_report || response.finalize_to != 0 || !complete {
            self.unreported.urgent.notify_one();
        }
        Ok(())
    }

    /// Builds a heartbeat that reports these containers. It touches no disk, so heartbeats continue while a disk hangs.
    fn build_request(&self, ids: &[ContainerId]) -> HeartbeatRequest {
        let shared = &self.datanode.0;
        let volumes = shared.store.volume_reports();
        for volume in &volumes {
            let SharedLinkState { used, room, failed, .. } = &*self.shared_state;
            for (gauges, value) in [(used, volume.used), (room, volume.room), (failed, volume.failed.into())] {
                set_gauge(&gauges.get_or_create(&[("volume", volume.path.clone())]), value);
            }
        }
        let gone = |id: ContainerId| ReplicaReport {
            container: id.0,
            state: ReplicaState::Deleted.into(),
            ..Default::default()
        };
        let [zone, rack] = [&shared.zone, &shared.rack].map(|name| name.get().trim().to_owned());
        HeartbeatRequest {
            cluster_id: shared.node.cluster_id.clone(),
            datanode: Some(DatanodeRecord { zone, rack, ..shared.record.clone() }),
            uptime_ms: millis(shared.started.elapsed()),
            location: shared.node.credential.addresses().own(),
            versions: Some(shared.store.version.reported()),
            volumes,
            session: self.session.unwrap_or_else(rand::random),
            session_starts: self.session.is_none(),
            highest_block: shared.store.changes.highest_block().0,
            replicas: ids
                .iter()
                .map(|id| shared.store.get(*id).map_or_else(|_| gone(*id), |replica| replica.report()))
                .collect(),
            ..HeartbeatRequest::default()
        }
    }

    fn start_command(&self, command: DatanodeCommand) {
        self.commands.lock().insert(command.id, None);
        let datanode = self.datanode.clone();
        let commands = self.commands.clone();
        let unreported = self.unreported.clone();
        tokio::spawn(async move {
            let result = datanode.execute(command).await;
            commands.lock().insert(result.id, Some(result));
            unreported.urgent.notify_one();
        });
    }
}
