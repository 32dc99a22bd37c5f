//! Backs the whole state up, and forms a new group from a backup.

use std::io;

use futures::future::join_all;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use openraft::Membership;
use ozone_core::clock::now_ms;
use ozone_core::node::blocking;
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::{BackupHeader, CheckpointHeader, CheckpointPiece, LogId, RaftVote, Reason, Refusal};
use tonic::{Status, Streaming};

use crate::Restore;
use crate::group::Group;
use crate::join::contacts;
use crate::wire::{self, Contact};

/// The new group starts far ahead of the old. A disk of the old one that turns up is then behind, and is overwritten.
const TERMS_SKIPPED: u64 = 1 << 24;
const ENTRIES_SKIPPED: u64 = 1 << 40;

fn failed(error: io::Error) -> Refusal {
    Reason::Internal.because(error)
}

impl Group {
    fn restore_step(&self) -> Result<Restore, Refusal> {
        self.0.options.machine.restore.ok_or_else(|| Reason::Unsupported.because("only OM's metadata is backed up"))
    }

    pub(crate) async fn export(&self) -> Result<BoxStream<'static, Result<CheckpointPiece, Status>>, Refusal> {
        self.restore_step()?;
        let header =
            BackupHeader { cluster_id: self.0.node.cluster_id.clone(), created_at_ms: now_ms(), next_block_id: 0 };
        self.0.barrier.pass().await?;
        let archive = self.0.network.sender.whole(self.0.me.id).await.map_err(failed)?;
        let pieces = stream::iter([Ok(Piece::Backup(header))]).chain(archive);
        Ok(pieces.map_ok(|piece| CheckpointPiece { piece: Some(piece) }).map_err(|error| failed(error).into()).boxed())
    }

    /// The members of the new group, if nothing would be overwritten.
    async fn empty_members(&self) -> Result<Membership<u64, Contact>, Refusal> {
        let peers = self.0.network.members.peers();
        let statuses = join_all(peers.iter().map(|peer| self.describe_peer(peer))).await;
        for (peer, status) in peers.iter().zip(&statuses) {
            let fault = match status {
                None => "does not answer",
                Some(status) if status.initialized => "has metadata",
                Some(_) => continue,
            };
            let message = format!("{} {fault}, and a restore needs every OM running on an empty disk", peer.name);
            return Err(Reason::NotSafe.because(message));
        }
        let members = contacts(statuses);
        Membership::new(vec![members.keys().copied().collect()], members)
            .map_err(|error| Reason::Internal.because(error))
    }

    pub(crate) async fn import(&self, mut pieces: Streaming<CheckpointPiece>) -> Result<(), Refusal> {
        let restore = self.restore_step()?;
        let Some(Piece::Backup(header)) = pieces.message().await?.and_then(|first| first.piece) else {
            return Err(Reason::InvalidArgument.because("a backup starts with its header"));
        };
        if header.cluster_id != self.0.node.cluster_id {
            let message = format!("the backup is of cluster `{}`, not `{}`", header.cluster_id, self.0.node.cluster_id);
            return Err(Reason::InvalidArgument.because(message));
        }
        let _one_at_a_time = self.0.admitting.lock().await;
        self.empty_members().await?;
        let taken = self.0.receiver.take(CheckpointHeader::default(), pieces).await;
        self.0.receiver.discard().await.map_err(failed)?;
        let damaged =
            |why: &dyn std::fmt::Display| Reason::InvalidArgument.because(format!("cannot use the backup: {why}"));
        let backup = taken.map_err(|error| damaged(&error))?.ok_or_else(|| damaged(&"it is cut short"))?;

        let members = self.empty_members().await?;
        let last = backup.meta.last_log_id.map(wire::from_log_id).unwrap_or_default();
        // Of a leader that no member is, so that they elect one, which then sends the others its state.
        let start = LogId { term: last.term + TERMS_SKIPPED, leader: 0, index: last.index + ENTRIES_SKIPPED };
        let state = self.0.state.clone();
        let snapshot = blocking(move || {
            state.rebase(&backup.snapshot, start, &members, |tables| restore(tables, header.next_block_id))?;
            backup.snapshot.into_snapshot()
        });
        let snapshot = snapshot.await.map_err(|error| damaged(&error))?;
        let vote = wire::to_vote(Some(RaftVote { term: start.term, leader: 0, committed: true })).map_err(failed)?;
        self.0.raft.install_full_snapshot(vote, snapshot).await.map_err(|error| Reason::Internal.because(error))?;
        tracing::info!("restored the metadata from a backup");
        Ok(())
    }
}
