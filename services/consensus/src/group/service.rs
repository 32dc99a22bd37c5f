//! The gRPC handlers for calls from the other members, and for requests for this member's status.

use openraft::raft::{AppendEntriesResponse, TransferLeaderRequest};
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::log_entry::Payload;
use ozone_proto::{
    self as proto, AppendRequest, AppendResponse, CheckpointHeader, CheckpointPiece, CheckpointReceipt,
    ConfirmLeadRequest, DiskLevel, Empty, HeldFiles, Member, MemberStatus, RaftVote, ReadIndexRequest,
    ReadIndexResponse, Reason, VoteRequest, VoteResponse, members_server, raft_server, required,
};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::Group;
use super::quorum::{QUORUM_LIMIT, RaftFailure, no_quorum};
use crate::wire;

fn unavailable(error: impl std::fmt::Display) -> Status {
    Reason::Unavailable.because(error).into()
}

impl Group {
    /// The total size of the commands in `request` that this member's log does not have yet. Heartbeats, a new leader's
    /// blank entry and resent entries add nothing to it. A member with an exhausted disk therefore accepts them, and
    /// the group can still serve reads.
    fn new_command_bytes(&self, request: &AppendRequest) -> usize {
        let last_index = self.metrics(|metrics| metrics.last_log_index);
        let new = request.entries.iter().filter(|entry| entry.id.map(|id| id.index) > last_index);
        new.filter(|entry| matches!(entry.payload, Some(Payload::Proposal(_)))).map(Message::encoded_len).sum()
    }

    fn check_target(&self, target: u64) -> Result<(), Status> {
        if target == self.0.me.id {
            Ok(())
        } else {
            Err(unavailable("this member's disk was emptied, and it has a new id"))
        }
    }

    /// Returns the vote of a transfer's sender. It refuses a deposed leader, whose transfer would discard the files
    /// that its successor has sent.
    fn check_sender(&self, header: &CheckpointHeader) -> Result<RaftVote, Status> {
        self.check_target(header.target)?;
        let vote = required(header.vote, "vote")?;
        let known = self.metrics(|metrics| wire::from_vote(metrics.vote));
        if known.committed && vote.term < known.term {
            return Err(unavailable("there is a later leader"));
        }
        Ok(vote)
    }
}

#[tonic::async_trait]
impl raft_server::Raft for Group {
    async fn append(&self, request: Request<AppendRequest>) -> Result<Response<AppendResponse>, Status> {
        let request = request.into_inner();
        self.check_target(request.target)?;
        self.0.appends_received.inc();
        self.heard_leader(required(request.vote, "vote")?);
        // Check the disk for every message, because even a heartbeat can lead to a write. If the disk is exhausted,
        // the check frees the reserved space (the ballast file) so that this write does not fail.
        let level = self.0.space.level().await?;
        let bytes = if level == DiskLevel::Exhausted { self.new_command_bytes(&request) } else { 0 };
        if !self.0.space.grace.lock().admit(level, bytes) {
            return Err(unavailable("this member's disk is full"));
        }
        let acknowledged = request.acknowledged;
        let committed = request.committed.map(|id| id.index);
        let response =
            self.0.raft.append_entries(wire::to_append_request(request)?).await.map_err(RaftFailure::refusal)?;
        // A restarted leader sends no commit index until its first commit, which may be waiting for this member.
        if let (AppendEntriesResponse::Success, Some(committed)) = (&response, committed) {
            self.heard_commit(committed);
        }
        if let (AppendEntriesResponse::Conflict, Some(acknowledged)) = (&response, acknowledged) {
            self.detect_lost_entries(acknowledged).await;
        }
        Ok(Response::new(wire::from_append_response(response)))
    }

    async fn vote(&self, request: Request<VoteRequest>) -> Result<Response<VoteResponse>, Status> {
        self.check_target(request.get_ref().target)?;
        self.may_elect(request.get_ref().last).await.map_err(unavailable)?;
        let response = self.0.raft.vote(wire::to_vote_request(request.into_inner())?).await;
        Ok(Response::new(wire::from_vote_response(response.map_err(RaftFailure::refusal)?)))
    }

    async fn pre_vote(&self, request: Request<VoteRequest>) -> Result<Response<VoteResponse>, Status> {
        self.check_target(request.get_ref().target)?;
        self.may_elect(request.get_ref().last).await.map_err(unavailable)?;
        let response = self.0.raft.pre_vote(wire::to_vote_request(request.into_inner())?).await;
        Ok(Response::new(wire::from_vote_response(response.map_err(RaftFailure::refusal)?)))
    }

    async fn transfer_leader(&self, request: Request<proto::TransferLeaderRequest>) -> Result<Response<Empty>, Status> {
        let proto::TransferLeaderRequest { target, from, to, last } = request.into_inner();
        self.check_target(target)?;
        self.leader_resigned(required(from, "vote")?);
        let request = TransferLeaderRequest::new(wire::to_vote(from)?, to, last.map(wire::to_log_id));
        let answer = self.0.raft.handle_transfer_leader(request).await.map_err(RaftFailure::refusal)?;
        answer.map_err(RaftFailure::refusal)?;
        Ok(Response::new(Empty {}))
    }

    async fn offer_checkpoint(&self, request: Request<CheckpointHeader>) -> Result<Response<HeldFiles>, Status> {
        let vote = self.check_sender(request.get_ref())?;
        Ok(Response::new(HeldFiles { ids: self.0.receiver.held_files(vote.leader).await.map_err(unavailable)? }))
    }

    async fn send_checkpoint(
        &self,
        request: Request<Streaming<CheckpointPiece>>,
    ) -> Result<Response<CheckpointReceipt>, Status> {
        let mut pieces = request.into_inner();
        let Some(Piece::Header(header)) = pieces.message().await?.and_then(|first| first.piece) else {
            return Err(Reason::InvalidArgument.because("a batch starts with its header").into());
        };
        let vote = self.check_sender(&header)?;
        let taken = self.0.receiver.receive_batch(vote.leader, header, pieces).await;
        let taken = taken.inspect_err(|error| tracing::warn!(%error, "cannot receive a checkpoint"));
        let Some(snapshot) = taken.map_err(unavailable)? else {
            return Ok(Response::new(CheckpointReceipt::default()));
        };
        let last = snapshot.meta.last_log_id.map(wire::from_log_id);
        // openraft panics on a checkpoint that is newer than its sender's vote. That happens if the sender lost the
        // lead just before its last batch.
        if last.is_some_and(|last| (last.term, last.leader) > (vote.term, vote.leader)) {
            return Err(unavailable("the checkpoint is of a later term than its sender"));
        }
        let response = self
            .0
            .raft
            .install_full_snapshot(wire::to_vote(Some(vote))?, snapshot)
            .await
            .map_err(RaftFailure::refusal)?;
        tracing::info!(index = last.map(|last| last.index), "received a checkpoint");
        self.0.receiver.discard().await.map_err(unavailable)?;
        self.0.checkpoints_received.inc();
        Ok(Response::new(CheckpointReceipt { vote: Some(wire::from_vote(response.vote)) }))
    }

    async fn read_index(&self, request: Request<ReadIndexRequest>) -> Result<Response<ReadIndexResponse>, Status> {
        let answer = tokio::time::timeout(QUORUM_LIMIT, self.give_read_index(request.into_inner())).await;
        Ok(Response::new(answer.map_err(|_| no_quorum())??))
    }

    async fn confirm_lead(&self, request: Request<ConfirmLeadRequest>) -> Result<Response<Empty>, Status> {
        let ConfirmLeadRequest { target, vote } = request.into_inner();
        self.check_target(target)?;
        self.check_vote(required(vote, "vote")?)?;
        Ok(Response::new(Empty {}))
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
