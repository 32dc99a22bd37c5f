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
use ozone_tables::{TableError, Transaction};
use tonic::{Status, Streaming};

use super::join::contacts;
use crate::group::quorum::RaftFailure;
use crate::group::{Group, GroupOptions};
use crate::machine::WithoutBackup;
use crate::storage::state::{Checkpoint, version};
use crate::wire::{self, Contact};

/// The sender id that is used when receiving a backup's files. No member has this id.
const BACKUP_SENDER: u64 = 0;
const TERMS_SKIPPED: u64 = 1 << 24;
const ENTRIES_SKIPPED: u64 = 1 << 40;

/// The log id at which a restored group starts. It is far ahead of the old group's, so that if a disk of the old group
/// turns up, it is behind and gets overwritten. The id also grows with the wall clock, because the group may have gone
/// far past the backup's `last` entry, for example after an earlier restore of the same backup.
fn restored_log_start(last: LogId) -> LogId {
    let seconds = now_ms() / 1000;
    LogId {
        term: (last.term + TERMS_SKIPPED).max(seconds << 4),
        // No member has the id 0, so the members elect a leader, which then sends its state to the others.
        leader: 0,
        index: (last.index + ENTRIES_SKIPPED).max(seconds << 20),
    }
}

fn internal_refusal(error: io::Error) -> Refusal {
    Reason::Internal.because(error)
}

fn damaged(why: &dyn std::fmt::Display) -> Refusal {
    Reason::InvalidArgument.because(format!("cannot use the backup: {why}"))
}

impl Group {
    /// Streams a backup: a header, and then an archive of the whole state with its retained checkpoints.
    pub(crate) async fn export(&self) -> Result<BoxStream<'static, Result<CheckpointPiece, Status>>, Refusal> {
        let header = BackupHeader {
            cluster_id: self.0.node.cluster_id.clone(),
            created_at_ms: now_ms(),
            ..BackupHeader::default()
        };
        self.read().await?;
        let archive = self.0.network.sender.archive_all(self.0.me.id).await.map_err(internal_refusal)?;
        let pieces = stream::iter([Ok(Piece::Backup(header))]).chain(archive);
        Ok(pieces
            .map_ok(|piece| CheckpointPiece { piece: Some(piece) })
            .map_err(|error| internal_refusal(error).into())
            .boxed())
    }

    /// The membership for a new group. Fails unless every member answers and is empty, so that nothing is overwritten.
    async fn empty_members(&self) -> Result<Membership<u64, Contact>, Refusal> {
        let peers = self.0.network.members.peers();
        let statuses = join_all(peers.iter().map(|peer| self.describe_peer(peer))).await;
        for (peer, status) in peers.iter().zip(&statuses) {
            let fault = match status {
                None => "does not answer",
                Some(status) if status.initialized => "has metadata",
                Some(_) => continue,
            };
            let role = self.0.options.role.name().to_uppercase();
            let message = format!("{} {fault}, and this needs every {role} running on an empty disk", peer.name);
            return Err(Reason::NotSafe.because(message));
        }
        let members = contacts(statuses);
        Membership::new(vec![members.keys().copied().collect()], members)
            .map_err(|_| Reason::Internal.because("the members that answer do not make a group"))
    }

    /// Receives a backup, and forms a new group from it.
    pub(crate) async fn import(&self, mut pieces: Streaming<CheckpointPiece>) -> Result<(), Refusal> {
        let Some(Piece::Backup(header)) = pieces.message().await?.and_then(|first| first.piece) else {
            return Err(Reason::InvalidArgument.because("a backup starts with its header"));
        };
        if header.cluster_id != self.0.node.cluster_id {
            let message = format!("the backup is of cluster `{}`, not `{}`", header.cluster_id, self.0.node.cluster_id);
            return Err(Reason::InvalidArgument.because(message));
        }
        let _one_at_a_time = self.0.membership_lock.lock().await;
        self.empty_members().await?;
        let taken = self.0.receiver.receive_batch(BACKUP_SENDER, CheckpointHeader::default(), pieces).await;
        self.0.receiver.discard().await.map_err(internal_refusal)?;
        let backup = taken.map_err(|error| damaged(&error))?.ok_or_else(|| damaged(&"it is cut short"))?;

        let last =
            backup.meta.last_log_id.map(wire::from_log_id).ok_or_else(|| damaged(&"it has no log entry applied"))?;
        let restore = self.0.options.machine.restore;
        self.form_from(backup.snapshot, last, move |tables| restore(tables, &header)).await?;
        tracing::info!("restored the metadata from a backup");
        Ok(())
    }

    /// Forms a new group as if from an empty backup, so that the state machine can rebuild its state from elsewhere.
    pub(crate) async fn form_empty(&self) -> Result<(), Refusal> {
        let GroupOptions { machine, software, .. } = self.0.options;
        let prepare = match machine.without_backup {
            WithoutBackup::StartEmpty(prepare) => prepare,
            WithoutBackup::Refuse(why) => return Err(Reason::Unsupported.because(why)),
        };
        let _one_at_a_time = self.0.membership_lock.lock().await;
        self.empty_members().await?;
        let state = self.0.state.clone();
        let empty = blocking(move || state.checkpoint_database()).await.map_err(internal_refusal)?;
        self.form_from(empty, LogId::default(), move |tables| {
            version::finalize(tables, machine, software)?;
            prepare(tables)
        })
        .await
    }

    /// Installs `checkpoint`, after `adjust` has changed it, as the state of a new group. `last` is the last entry that
    /// the checkpoint covers.
    async fn form_from(
        &self,
        checkpoint: Checkpoint,
        last: LogId,
        adjust: impl FnOnce(&mut Transaction<'_>) -> Result<(), TableError> + Send + 'static,
    ) -> Result<(), Refusal> {
        let members = self.empty_members().await?;
        let start = restored_log_start(last);
        let state = self.0.state.clone();
        let snapshot = blocking(move || {
            state.rebase(&checkpoint, start, &members, adjust)?;
            checkpoint.into_snapshot()
        });
        let snapshot = snapshot.await.map_err(|error| damaged(&error))?;
        let vote =
            wire::to_vote(Some(RaftVote { term: start.term, leader: 0, committed: true })).map_err(internal_refusal)?;
        self.0.raft.install_full_snapshot(vote, snapshot).await.map_err(RaftFailure::refusal)?;
        Ok(())
    }
}
