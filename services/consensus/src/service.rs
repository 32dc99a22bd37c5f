//! Answers the calls of the other members, and of those who ask for this member's status.

use std::io;

use futures::TryStreamExt;
use openraft::raft::{AppendEntriesResponse, TransferLeaderRequest};
use ozone_core::node::blocking;
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::{
    self as proto, AppendRequest, AppendResponse, CheckpointPiece, Empty, Member, MemberStatus, RaftVote, Reason,
    VoteRequest, VoteResponse, members_server, raft_server,
};
use tonic::{Request, Response, Status, Streaming};

use crate::group::Group;
use crate::{transfer, wire};

fn unavailable(error: impl std::fmt::Display) -> Status {
    Reason::Unavailable.because(error).into()
}

impl Group {
    fn check_target(&self, target: u64) -> Result<(), Status> {
        if target == self.0.me.id {
            Ok(())
        } else {
            Err(unavailable("this member's disk was emptied, and it has a new id"))
        }
    }
}

#[tonic::async_trait]
impl raft_server::Raft for Group {
    async fn append(&self, request: Request<AppendRequest>) -> Result<Response<AppendResponse>, Status> {
        let request = request.into_inner();
        self.check_target(request.target)?;
        let committed = request.committed.map_or(0, |id| id.index);
        let response = self.0.raft.append_entries(wire::to_append_request(request)?).await.map_err(unavailable)?;
        if matches!(response, AppendEntriesResponse::Success) {
            self.heard_commit(committed);
        }
        Ok(Response::new(wire::from_append_response(response)))
    }

    async fn vote(&self, request: Request<VoteRequest>) -> Result<Response<VoteResponse>, Status> {
        self.check_target(request.get_ref().target)?;
        let response = self.0.raft.vote(wire::to_vote_request(request.into_inner())?).await;
        Ok(Response::new(wire::from_vote_response(response.map_err(unavailable)?)))
    }

    async fn pre_vote(&self, request: Request<VoteRequest>) -> Result<Response<VoteResponse>, Status> {
        self.check_target(request.get_ref().target)?;
        let response = self.0.raft.pre_vote(wire::to_vote_request(request.into_inner())?).await;
        Ok(Response::new(wire::from_vote_response(response.map_err(unavailable)?)))
    }

    async fn transfer_leader(&self, request: Request<proto::TransferLeaderRequest>) -> Result<Response<Empty>, Status> {
        let proto::TransferLeaderRequest { target, from, to, last } = request.into_inner();
        self.check_target(target)?;
        let request = TransferLeaderRequest::new(wire::to_vote(from)?, to, last.map(wire::to_log_id));
        self.0.raft.handle_transfer_leader(request).await.map_err(unavailable)?.map_err(unavailable)?;
        Ok(Response::new(Empty {}))
    }

    async fn install_checkpoint(
        &self,
        request: Request<Streaming<CheckpointPiece>>,
    ) -> Result<Response<RaftVote>, Status> {
        let mut pieces = request.into_inner();
        let Some(Piece::Header(header)) = pieces.message().await?.and_then(|first| first.piece) else {
            return Err(Reason::InvalidArgument.because("a checkpoint starts with its header").into());
        };
        self.check_target(header.target)?;
        let received = async {
            let checkpoint = self.0.state.stage()?;
            transfer::receive(&header, pieces.map_err(io::Error::other), &checkpoint).await?;
            blocking(|| checkpoint.into_snapshot()).await
        };
        let snapshot = received.await.inspect_err(|error| tracing::warn!(%error, "cannot receive a checkpoint"))?;
        let index = snapshot.meta.last_log_id.map(|id| id.index);
        let response =
            self.0.raft.install_full_snapshot(wire::to_vote(header.vote)?, snapshot).await.map_err(unavailable)?;
        tracing::info!(index, "received a checkpoint");
        self.0.checkpoints_received.inc();
        Ok(Response::new(wire::from_vote(response.vote)))
    }

    async fn join(&self, request: Request<Member>) -> Result<Response<Empty>, Status> {
        self.admit(request.into_inner()).await?;
        Ok(Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl members_server::Members for Group {
    async fn describe(&self, _: Request<Empty>) -> Result<Response<MemberStatus>, Status> {
        Ok(Response::new(self.status().await))
    }
}
