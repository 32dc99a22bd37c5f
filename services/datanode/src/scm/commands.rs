//! Carries out the commands that SCM sends with its heartbeat answers.

use std::sync::Arc;

use ozone_core::ids::{ContainerId, LocalId};
use ozone_proto::datanode_command::{Action, DeleteBlocks, Reconcile, Replicate};
use ozone_proto::{CommandResult, DatanodeCommand, FailureCause, Reason, Refusal, ReplicaState, required};

use crate::datanode::Datanode;
use crate::reconcile::{Outcome, Pace, RemotePeer, reconcile};
use crate::replica::full_scan::scan_now;
use crate::replica::{Replica, io_refusal};
use crate::volume::Volume;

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
        let id = command.id;
        let container = ContainerId(command.container);
        match self.supervise(container, command.action).await {
            Ok(outcome) => {
                CommandResult { id, error: explain(outcome.cause).to_owned(), bytes_fetched: outcome.bytes_fetched }
            }
            Err(refusal) => {
                tracing::warn!(%container, %refusal, "a command failed");
                CommandResult { id, error: refusal.message, bytes_fetched: 0 }
            }
        }
    }

    /// Runs a command in a task of its own, and fails it as soon as its volume stalls, so that SCM can turn to other
    /// replicas. The task carries on when the disk responds again, so nothing is left half done.
    async fn supervise(&self, container: ContainerId, action: Option<Action>) -> Result<Outcome, Refusal> {
        let action = required(action, "action")?;
        let (volume, guard) = match &action {
            Action::Replicate(copy) => (self.0.store.volume_for(ReplicaState::Recovering, copy.bytes)?, None),
            _ => {
                let (replica, guard) = self.0.store.get_for_command(container).await?;
                (replica.volume.clone(), Some(guard))
            }
        };
        let datanode = self.clone();
        let target = volume.clone();
        let work = async move {
            let _stays_served = guard;
            target.out_of_service.run_until_cancelled(datanode.perform(&target, container, action)).await
        };
        let finished = volume.threads.unless_stalled(async { tokio::spawn(work).await }).await?;
        finished.ok().flatten().unwrap_or_else(|| Err(Reason::Internal.because("the volume has failed")))
    }

    async fn perform(&self, volume: &Arc<Volume>, container: ContainerId, action: Action) -> Result<Outcome, Refusal> {
        let replica = self.0.store.get(container);
        let datanode = self.clone();
        match action {
            Action::Replicate(copy) => return self.replicate(volume, container, copy).await,
            Action::ReconcileContainer(peers) => return self.reconcile_with(&replica?, peers, 0).await,
            Action::Scan(_) => {
                let replica = replica?;
                let _guard = replica.maintenance.lock().await;
                scan_now(&replica).await.map_err(io_refusal)
            }
            Action::Seal(_) => replica?.run_blocking(Replica::seal).await.map_err(io_refusal),
            Action::Close(close) => {
                replica?.run_blocking(move |replica| replica.close(&close.checksum)).await.map_err(io_refusal)
            }
            Action::DeleteBlocks(DeleteBlocks { local_ids, mark_absent }) => {
                let blocks: Vec<_> = local_ids.into_iter().map(LocalId).collect();
                let delete = move |replica: &Replica| {
                    replica.delete_blocks(&blocks)?;
                    if mark_absent { replica.mark_absent(&blocks) } else { Ok(()) }
                };
                replica?.run_blocking(delete).await.map_err(io_refusal)
            }
            Action::DeleteReplica(delete) => {
                replica?.run_blocking(move |replica| datanode.0.store.remove(replica, Some(&delete.checksum))).await
            }
        }?;
        Ok(Outcome::default())
    }

    /// A rate above zero marks the work as part of a move, which is paced and gives way to repairs.
    async fn reconcile_with(
        &self,
        replica: &Arc<Replica>,
        command: Reconcile,
        bytes_per_second: u64,
    ) -> Result<Outcome, Refusal> {
        let connect = |node| RemotePeer::new(&self.0.channels, node, replica.id, &command);
        let peers = command.peers.iter().map(connect).collect::<Result<Vec<_>, _>>()?;
        let witnesses = command.witnesses as usize;
        let outcome = if bytes_per_second == 0 {
            reconcile(replica, &peers, witnesses).await?
        } else {
            let pace = Pace::new(bytes_per_second);
            let peers: Vec<_> = peers.into_iter().map(|peer| pace.apply_to(peer)).collect();
            self.0.move_permit.unless_aborted(reconcile(replica, &peers, witnesses)).await?
        };
        self.0.metrics.fetched_bytes.inc_by(outcome.bytes_fetched);
        if outcome != Outcome::default() {
            tracing::info!(container = %replica.id, bytes = outcome.bytes_fetched, failure = outcome.cause.name(), "reconciled");
        }
        Ok(outcome)
    }

    /// Creates a replica on `volume` and fills it from peers. The replica is removed again if the copy fails.
    async fn replicate(
        &self,
        volume: &Arc<Volume>,
        container: ContainerId,
        copy: Replicate,
    ) -> Result<Outcome, Refusal> {
        let sources = required(copy.sources, "sources")?;
        let replica_index = self.allowed_replica_index(copy.code, copy.index)?;
        let replica = self.create_on(volume, container, replica_index, ReplicaState::Recovering, copy.bytes).await?;
        let copied = self.reconcile_with(&replica, sources, copy.bytes_per_second).await;
        let datanode = self.clone();
        let finish = move |replica: &Replica| {
            let finished = copied.and_then(|outcome| match outcome.cause {
                // If a chunk is damaged on every peer, the copy is still kept, because it protects the other chunks.
                FailureCause::None | FailureCause::NoHealthyChunkFoundWithPeers if outcome.undelivered == 0 => {
                    replica.finish_recovering().map_err(io_refusal)?;
                    Ok(Outcome { cause: FailureCause::None, ..outcome })
                }
                cause => Err(Reason::Unavailable.because(explain(cause))),
            });
            finished.or_else(|failure| datanode.0.store.remove(replica, None).and(Err(failure)))
        };
        replica.run_blocking(finish).await
    }
}
