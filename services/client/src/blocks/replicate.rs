//! Sends one chunk, or the cells of one stripe, to every datanode of its container at once.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ozone_core::ids::ContainerId;
use ozone_proto::{ChunkData, ChunkId, DatanodeAddress, Reason, Refusal, WriteChunkRequest, WriteChunkResponse};
use tokio::sync::oneshot;

use super::Shared;
use super::leases::Lease;

/// How far the last copy may lag behind the quorum.
pub const LAG_LIMIT: Duration = Duration::from_secs(5);

impl Shared {
    /// Sends the verdict as soon as there is one, and returns once the remaining copies have landed or failed.
    pub(super) async fn replicate(
        &self,
        lease: &Lease,
        chunk: ChunkId,
        cells: Vec<ChunkData>,
        verdict: oneshot::Sender<Result<(), Refusal>>,
    ) {
        let token = lease.token();
        let nodes = &lease.grant.nodes;
        let send = |(number, node)| {
            let position = lease.grant.indexes.get(number).map_or(0, |index: &u32| index.saturating_sub(1));
            let (content, write_version) = (cells.get(position as usize).cloned(), lease.grant.write_version);
            self.write_copy(lease, node, &token, WriteChunkRequest { chunk: Some(chunk), content, write_version })
        };
        let mut copies: FuturesUnordered<_> = nodes.iter().enumerate().map(send).collect();
        let quorum = (lease.grant.write_quorum as usize).max(1);
        let (mut synced, mut answered, mut failure) = (0, Vec::new(), None);
        while synced < quorum && synced + copies.len() >= quorum {
            let Some((node, result)) = copies.next().await else { break };
            answered.push(node);
            match result {
                Ok(()) => synced += 1,
                Err(refusal) => failure = Some(refusal),
            }
        }
        let too_few =
            || failure.clone().unwrap_or_else(|| Reason::Internal.because("the lease names too few datanodes"));
        // A writer that has given up no longer listens.
        let _ = verdict.send(if synced >= quorum { Ok(()) } else { Err(too_few()) });

        let stragglers = async {
            while let Some((node, result)) = copies.next().await {
                answered.push(node);
                failure = result.err().or(failure.take());
            }
        };
        if tokio::time::timeout(LAG_LIMIT, stragglers).await.is_err() {
            for node in nodes.iter().filter(|node| !answered.contains(&node.id)) {
                self.failed_nodes.note(node.id);
                failure = Some(Reason::Unavailable.because(format!("{} lags by more than {LAG_LIMIT:?}", node.name)));
            }
            self.leave(lease);
        }
        if let Some(failure) = failure {
            self.report(lease, &failure);
        }
    }

    async fn write_copy(
        &self,
        lease: &Lease,
        node: &DatanodeAddress,
        token: &str,
        request: WriteChunkRequest,
    ) -> (u64, Result<(), Refusal>) {
        let answer = async { self.links.to(&node.address)?.write(token, request).await }.await;
        if answer.as_ref().is_err_and(Refusal::is_transient) {
            self.failed_nodes.note(node.id);
        }
        if answer != Ok(WriteChunkResponse { closing: false }) {
            self.leave(lease);
        }
        (node.id, answer.map(drop).map_err(|refusal| refusal.reason().because(format!("{}: {refusal}", node.name))))
    }

    fn leave(&self, lease: &Lease) {
        self.leases.left_containers.note(lease.grant.container);
        lease.retire();
    }

    fn report(&self, lease: &Lease, failure: &Refusal) {
        if failure.reason() == Reason::ContainerNotOpen || !lease.first_failure() {
            return;
        }
        let (scm, container, cause) =
            (self.cluster.scm().clone(), ContainerId(lease.grant.container), failure.to_string());
        tracing::warn!(%container, %cause, "a replica missed a write");
        self.tasks.spawn(async move {
            if let Err(refusal) = scm.report_failed_write(container, cause).await {
                tracing::warn!(%container, %refusal, "cannot report the missed write");
            }
        });
    }
}
