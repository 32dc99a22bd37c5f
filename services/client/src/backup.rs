//! Carries OM's state out to a backup, and back.

use futures::{Stream, StreamExt, stream};
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::group_admin_client::GroupAdminClient;
use ozone_proto::{BackupHeader, CheckpointPiece, Empty, Refusal};
use tonic::Streaming;

use crate::Cluster;
use crate::group::{JOB_LIMIT, method};

impl Cluster {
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
