//! Reports to every SCM, and takes commands from the leader.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use ozone_core::ids::ContainerId;
use ozone_core::telemetry::{Counter, Gauges, set_gauge};
use ozone_core::transport::within;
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

const REPORTS_A_HEARTBEAT: usize = 10_000;
const CALL_LIMIT: Duration = Duration::from_secs(8);
const MEMBERS_PAUSE: Duration = Duration::from_millis(500);
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);
/// Until this node is registered, or while an SCM does not answer.
const EAGER_PAUSE: Duration = Duration::from_millis(200);

/// What the links to all SCMs share.
struct Standing {
    /// The latest term in which a leader has answered. Zero until one has registered this node.
    term: AtomicU64,
    sent: Counter,
    used: Gauges,
    room: Gauges,
    failed: Gauges,
}

struct Link {
    datanode: Datanode,
    standing: Arc<Standing>,
    scm: String,
    client: ScmNodesClient<Channel>,
    unreported: Arc<Unreported>,
    /// `None` while a command runs. A result stays until its SCM has it.
    commands: Arc<Mutex<HashMap<u64, Option<CommandResult>>>>,
    /// `None` until this SCM has accepted the start of a full report.
    session: Option<u64>,
    /// The number of the last heartbeat.
    sequence: u64,
}

impl Datanode {
    /// Keeps a link to each SCM, as they come and go. Ends after telling them that this node is stopping.
    pub(crate) async fn send_heartbeats(&self) {
        let telemetry = &self.0.node.telemetry;
        let standing = Arc::new(Standing {
            term: 0.into(),
            sent: telemetry.counter("datanode_heartbeats", "Heartbeats sent, to all SCMs together"),
            used: telemetry.gauges("datanode_volume_used_bytes", "Space that the datanode uses"),
            room: telemetry.gauges("datanode_volume_free_bytes", "Space that writes can still take"),
            failed: telemetry.gauges("datanode_volume_failed", "1 for a failed volume"),
        });
        let (node, mut links) = (&self.0.node, HashMap::new());
        while !node.stop.is_cancelled() {
            let peers = node.scm.peers();
            links.retain(|name, _| peers.iter().any(|scm| scm.name == *name));
            for scm in peers.iter() {
                if let (Entry::Vacant(place), Ok(channel)) =
                    (links.entry(scm.name.clone()), self.0.channels.to(&scm.address))
                {
                    let link = Link {
                        datanode: self.clone(),
                        standing: standing.clone(),
                        scm: scm.name.clone(),
                        client: ScmNodesClient::new(channel)
                            .max_decoding_message_size(ozone_core::limits::MAX_MESSAGE_BYTES),
                        unreported: self.0.store.changes.subscribe(),
                        commands: Arc::default(),
                        session: None,
                        sequence: 0,
                    };
                    place.insert(AbortOnDropHandle::new(tokio::spawn(link.run())));
                }
            }
            node.stop.run_until_cancelled(tokio::time::sleep(MEMBERS_PAUSE)).await;
        }
        join_all(links.into_values()).await;
    }
}

impl Link {
    async fn run(mut self) {
        let node = self.datanode.0.node.clone();
        let regular = async {
            let mut last_failure = None;
            loop {
                let failure = self.beat(false).await.err();
                if let Some(refusal) = failure.as_ref().filter(|refusal| last_failure != Some(refusal.reason())) {
                    tracing::warn!(scm = self.scm, %refusal, "a heartbeat failed");
                }
                last_failure = failure.map(|refusal| refusal.reason());
                let settled = last_failure.is_none() && self.standing.term.load(Ordering::Relaxed) > 0;
                let pause = if settled {
                    node.settings.heartbeat_interval
                } else {
                    EAGER_PAUSE.min(node.settings.heartbeat_interval)
                };
                // Either way it is time for the next one.
                let _ = tokio::time::timeout(pause, self.unreported.urgent.notified()).await;
            }
        };
        node.stop.run_until_cancelled(regular).await;
        // An SCM that misses this notices the silence instead.
        let _ = tokio::time::timeout(FAREWELL_LIMIT, self.beat(true)).await;
    }

    async fn beat(&mut self, stopping: bool) -> Result<(), Refusal> {
        if self.session.is_none() {
            self.unreported.add(self.datanode.0.store.all().iter().map(|replica| replica.id));
        }
        // Results are read before reports, so that SCM never gets a result ahead of its effect.
        let commands = self.commands.lock().clone();
        let (ids, complete) = self.unreported.take(REPORTS_A_HEARTBEAT);
        let mut request = self.describe(&ids);
        (request.complete, request.stopping) = (complete, stopping);
        self.sequence += 1;
        request.sequence = self.sequence;
        for (id, result) in commands {
            match result.filter(|_| complete) {
                Some(result) => request.results.push(result),
                None => request.running_commands.push(id),
            }
        }
        let (session, finished) = (request.session, request.results.iter().map(|result| result.id).collect::<Vec<_>>());

        self.standing.sent.inc();
        let node = &self.datanode.0.node;
        let answer = within(CALL_LIMIT, self.client.heartbeat(node.credential.request(request))).await;
        let response = answer.inspect_err(|refusal| {
            self.unreported.add(ids);
            if refusal.reason() == Reason::Fenced {
                node.telemetry.set_not_ready(&refusal.message);
            }
        })?;
        self.session = (!response.need_full_report).then_some(session);
        self.commands.lock().retain(|id, _| !finished.contains(id));
        if response.registered
            && !node.stop.is_cancelled()
            && self.standing.term.fetch_max(response.term, Ordering::Relaxed) <= response.term
        {
            node.telemetry.set_ready();
            response.commands.into_iter().for_each(|command| self.start(command));
        }
        self.datanode.finalize(Version(response.finalize_to)).await?;
        if response.need_full_report || response.finalize_to != 0 || !complete {
            self.unreported.urgent.notify_one();
        }
        Ok(())
    }

    /// Nothing here touches a disk, so heartbeats go on while one hangs.
    fn describe(&self, ids: &[ContainerId]) -> HeartbeatRequest {
        let shared = &self.datanode.0;
        let volumes = shared.store.volume_reports();
        for volume in &volumes {
            let Standing { used, room, failed, .. } = &*self.standing;
            for (gauges, value) in [(used, volume.used), (room, volume.room), (failed, volume.failed.into())] {
                set_gauge(&gauges.get_or_create(&[("volume", volume.path.clone())]), value);
            }
        }
        let gone = |id: ContainerId| ReplicaReport {
            container: id.0,
            state: ReplicaState::Deleted.into(),
            ..Default::default()
        };
        HeartbeatRequest {
            cluster_id: shared.node.cluster_id.clone(),
            datanode: Some(DatanodeRecord { zone: shared.zone.get().trim().to_owned(), ..shared.record.clone() }),
            versions: Some(shared.store.version.reported()),
            volumes,
            session: self.session.unwrap_or_else(rand::random),
            session_starts: self.session.is_none(),
            highest_block: shared.store.changes.highest_block(),
            replicas: ids
                .iter()
                .map(|id| shared.store.get(*id).map_or_else(|_| gone(*id), |replica| replica.report()))
                .collect(),
            ..HeartbeatRequest::default()
        }
    }

    fn start(&self, command: DatanodeCommand) {
        self.commands.lock().insert(command.id, None);
        let (datanode, commands, unreported) = (self.datanode.clone(), self.commands.clone(), self.unreported.clone());
        tokio::spawn(async move {
            let result = datanode.execute(command).await;
            commands.lock().insert(result.id, Some(result));
            unreported.urgent.notify_one();
        });
    }
}
