//! Carries out the commands that SCM sends with its heartbeat answers.

use std::sync::Arc;

use ozone_core::ids::ContainerId;
use ozone_core::node::blocking;
use ozone_proto::datanode_command::{Action, DeleteBlocks, Reconcile, Replicate};
use ozone_proto::{CommandResult, DatanodeCommand, FailureCause, Reason, Refusal, ReplicaState, required};

use crate::Datanode;
use crate::peers::RemotePeer;
use crate::reconcile::{Outcome, reconcile};
use crate::replica::{Replica, refusal};
use crate::scanner::scan_now;

fn explain(cause: FailureCause) -> &'static str {
    match cause {
        FailureCause::None => "",
        FailureCause::NoHealthyChunkFoundWithPeers => {
            "NO_HEALTHY_CHUNK_FOUND_WITH_PEERS: the peers have too little of a chunk to make it whole"
        }
        FailureCause::NoPeerFound => "NO_PEER_FOUND: too few other replicas answer",
        FailureCause::UnreadableRecords => "UNREADABLE_RECORDS: RocksDB cannot read the replica's records",
        FailureCause::NoSpace => "NO_SPACE: the volume is full",
    }
}

impl Datanode {
    pub(crate) async fn execute(&self, command: DatanodeCommand) -> CommandResult {
        let (id, container) = (command.id, ContainerId(command.container));
        // A command that hangs on a disk ends when its volume is given up.
        let volume = self.0.store.get(container).map(|replica| replica.volume.failed.clone()).unwrap_or_default();
        let performed = volume.run_until_cancelled(self.perform(container, command.action)).await;
        match performed.unwrap_or_else(|| Err(Reason::Internal.because("the volume has failed"))) {
            Ok(outcome) => {
                CommandResult { id, error: explain(outcome.cause).to_owned(), bytes_fetched: outcome.bytes_fetched }
            }
            Err(refusal) => {
                tracing::warn!(%container, %refusal, "a command failed");
                CommandResult { id, error: refusal.message, bytes_fetched: 0 }
            }
        }
    }

    async fn perform(&self, container: ContainerId, action: Option<Action>) -> Result<Outcome, Refusal> {
        let (replica, datanode) = (self.0.store.get(container), self.clone());
        match required(action, "action")? {
            Action::Replicate(copy) => return self.replicate(container, copy).await,
            Action::ReconcileContainer(peers) => return self.reconcile_with(&replica?, peers).await,
            Action::Scan(_) => {
                let replica = replica?;
                let _alone = replica.maintenance.lock().await;
                scan_now(&replica).await.map_err(refusal)
            }
            Action::Seal(_) => blocking(move || replica?.seal().map_err(refusal)).await,
            Action::Close(close) => blocking(move || replica?.close(&close.checksum).map_err(refusal)).await,
            Action::DeleteBlocks(DeleteBlocks { local_ids, mark_absent }) => {
                let replica = replica?;
                let delete = move || {
                    replica.delete_blocks(&local_ids)?;
                    if mark_absent { replica.mark_absent(&local_ids) } else { Ok(()) }
                };
                blocking(delete).await.map_err(refusal)
            }
            Action::DeleteReplica(delete) => {
                blocking(move || datanode.0.store.remove(&*replica?, Some(&delete.checksum))).await
            }
        }?;
        Ok(Outcome::default())
    }

    async fn reconcile_with(&self, replica: &Arc<Replica>, command: Reconcile) -> Result<Outcome, Refusal> {
        let connect = |node| RemotePeer::new(&self.0.channels, node, replica.id.0, &command);
        let peers = command.peers.iter().map(connect).collect::<Result<Vec<_>, _>>()?;
        let outcome = reconcile(replica, &peers, command.witnesses as usize).await?;
        self.0.metrics.fetched_bytes.inc_by(outcome.bytes_fetched);
        if outcome != Outcome::default() {
            tracing::info!(container = %replica.id, bytes = outcome.bytes_fetched, failure = outcome.cause.name(), "reconciled");
        }
        Ok(outcome)
    }

    async fn replicate(&self, container: ContainerId, copy: Replicate) -> Result<Outcome, Refusal> {
        let (sources, datanode) = (required(copy.sources, "sources")?, self.clone());
        let share = self.allowed_share(copy.code, copy.index)?;
        let replica =
            blocking(move || datanode.0.store.create(container, share, ReplicaState::Recovering, copy.bytes)).await?;
        let (copied, datanode) = (self.reconcile_with(&replica, sources).await, self.clone());
        blocking(move || {
            let finished = copied.and_then(|outcome| match outcome.cause {
                // A copy of a container with a chunk that is bad everywhere still protects the rest.
                FailureCause::None | FailureCause::NoHealthyChunkFoundWithPeers if outcome.undelivered == 0 => {
                    replica.finish_recovering().map_err(refusal)?;
                    Ok(Outcome { cause: FailureCause::None, ..outcome })
                }
                cause => Err(Reason::Unavailable.because(explain(cause))),
            });
            finished.or_else(|failure| datanode.0.store.remove(&replica, None).and(Err(failure)))
        })
        .await
    }
}
