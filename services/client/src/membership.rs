//! Changes who is in a Raft group, and carries OM's state out to a backup and back.

use futures::{Stream, StreamExt, stream};
use ozone_core::members::Peer;
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::group_admin_client::GroupAdminClient;
use ozone_proto::{BackupHeader, CheckpointPiece, Empty, Member, Refusal, Role};
use tonic::Streaming;

use crate::Cluster;
use crate::group::{Group, JOB_LIMIT, method, on_leader};

impl Cluster {
    fn group(&self, role: Role) -> &Group {
        if role == Role::Scm { &self.scm.0 } else { &self.om.0 }
    }

    /// The node must be running. It is a learner when this returns, and a voter once it has caught up.
    pub async fn add_member(&self, role: Role, Peer { name, address }: Peer) -> Result<(), Refusal> {
        on_leader!(self.group(role), GroupAdminClient::add_member, Member { id: 0, name, address }).map(drop)
    }

    /// Refused with `NotSafe` unless a majority of those that stay is up.
    pub async fn remove_member(&self, role: Role, name: &str) -> Result<(), Refusal> {
        let member = Member { name: name.to_owned(), ..Member::default() };
        on_leader!(self.group(role), GroupAdminClient::remove_member, member).map(drop)
    }

    /// Runs for ever. Every clone of this role's list of members learns of those that come and go.
    pub async fn follow_members(self, role: Role) {
        self.group(role).follow_members().await;
    }

    /// A header, and then the archive in pieces.
    pub async fn backup(&self) -> Result<Streaming<CheckpointPiece>, Refusal> {
        self.om.0.call(JOB_LIMIT, Empty {}, method!(GroupAdminClient::backup)).await
    }

    pub async fn restore(
        &self,
        header: BackupHeader,
        archive: impl Stream<Item = Vec<u8>> + Send + 'static,
    ) -> Result<(), Refusal> {
        let header = BackupHeader { next_block_id: self.scm.overview().await?.next_block_id, ..header };
        let pieces = stream::iter([Piece::Backup(header)]).chain(archive.map(Piece::Tar));
        let pieces = pieces.map(|piece| CheckpointPiece { piece: Some(piece) });
        let (channel, request) = self.om.0.direct(&self.om.0.peers()[0], pieces)?;
        Ok(GroupAdminClient::new(channel).restore(request).await.map(drop)?)
    }
}
