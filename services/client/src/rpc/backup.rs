//! Backs up and restores the state of OM and SCM, and recovers an SCM that has lost its state.

use futures::{Stream, StreamExt, stream};
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::group_admin_client::GroupAdminClient;
use ozone_proto::om_admin_client::OmAdminClient;
use ozone_proto::scm_admin_client::ScmAdminClient;
use ozone_proto::{BackupHeader, CheckpointPiece, Empty, MemberStatus, RecoverRequest, Recovery, Refusal, Role};
use tonic::Streaming;

use super::cluster::Cluster;
use super::group::{JOB_TIMEOUT, method};

/// Whether every member reports that it has no state. One that does not answer is not empty: it may hold the state.
fn are_all_empty(answers: impl IntoIterator<Item = Result<MemberStatus, Refusal>>) -> bool {
    answers.into_iter().all(|answer| answer.is_ok_and(|status| !status.initialized))
}

impl Cluster {
    /// Streams a backup of SCM or OM: first a header, and then the archive in pieces.
    pub async fn backup(&self, role: Role) -> Result<Streaming<CheckpointPiece>, Refusal> {
        self.group(role).call(JOB_TIMEOUT, Empty {}, method!(GroupAdminClient::backup)).await
    }

    /// Whether at least one member of the group answers, and all that answer have empty disks.
    pub async fn has_lost_state(&self, role: Role) -> bool {
        let answers = self.group(role).members().await;
        let mut statuses = answers.into_iter().filter_map(|(_, answer)| answer.ok()).peekable();
        statuses.peek().is_some() && statuses.all(|status| !status.initialized)
    }

    /// Restores SCM or OM from a backup. A restored SCM serves no writes until [`Self::recover_scm`] has run.
    pub async fn restore(
        &self,
        role: Role,
        mut header: BackupHeader,
        archive: impl Stream<Item = Vec<u8>> + Send + 'static,
    ) -> Result<(), Refusal> {
        if role == Role::Om {
            header.next_block_id = self.scm.overview().await?.next_block_id;
        }
        let pieces = stream::iter([Piece::Backup(header)]).chain(archive.map(Piece::Tar));
        let pieces = pieces.map(|piece| CheckpointPiece { piece: Some(piece) });
        let group = self.group(role);
        let (channel, request) = group.to_member(&group.peers()[0], pieces)?;
        Ok(GroupAdminClient::new(channel).restore(request).await.map(drop)?)
    }

    /// Forms SCM's group if its members are empty, and brings its state up to what OM and the datanodes know.
    pub async fn recover_scm(&self) -> Result<Recovery, Refusal> {
        // The recovery waits for an OM that is down, since it may know of ids and datanodes that nobody else does.
        let om = match are_all_empty(self.om.members().await.into_iter().map(|(_, answer)| answer)) {
            true => None,
            false => Some(self.om.0.call(JOB_TIMEOUT, Empty {}, method!(OmAdminClient::gather_knowledge)).await?),
        };
        if self.has_lost_state(Role::Scm).await {
            let (channel, request) = self.scm.0.to_member(&self.scm.0.peers()[0], Empty {})?;
            GroupAdminClient::new(channel).form_for_recovery(request).await?;
        }
        self.scm.0.call(JOB_TIMEOUT, RecoverRequest { om }, method!(ScmAdminClient::recover)).await
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::Reason;

    use super::*;

    #[test]
    fn a_recovery_goes_on_without_om_only_if_every_member_says_that_it_is_empty() {
        let member = |initialized| Ok(MemberStatus { initialized, ..MemberStatus::default() });
        assert!(are_all_empty([member(false), member(false)]));
        assert!(!are_all_empty([member(false), member(true)]));
        assert!(!are_all_empty([member(false), Err(Reason::Unavailable.because("it is down"))]));
    }
}
