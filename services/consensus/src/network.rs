//! The calls that one member makes to another.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::Stream;
use openraft::base::{BoxFuture, BoxStream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use ozone_core::limits::MAX_MESSAGE_BYTES;
use ozone_core::members::Members;
use ozone_core::token::Credential;
use ozone_core::transport::{Channels, DirectChannel, with_timeout};
use ozone_core::version::{Feature, Version};
use ozone_proto::log_entry::Payload;
use ozone_proto::members_client::MembersClient;
use ozone_proto::raft_client::RaftClient;
use ozone_proto::{
    self as proto, AppendRequest, CheckpointHeader, Empty, LogEntry, LogId, MemberStatus, RaftVote, Reason, Refusal,
};
use parking_lot::Mutex;
use tonic::transport::Channel;

use crate::pacing::{FollowerReads, Pacer};
use crate::storage::log::Log;
use crate::storage::state::version::NEEDS_VERSION_SINCE;
use crate::storage::state::{Checkpoint, State};
use crate::transfer::Sender;
use crate::wire::{self, Contact, Types, log_order};

const DESCRIBE_LIMIT: Duration = Duration::from_secs(2);
const POLL_PAUSE: Duration = Duration::from_secs(1);
/// How long log compaction stays paused after a member has installed a checkpoint.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);

/// What this member needs in order to call the others. openraft asks it for a [`Link`] to each.
#[derive(Clone)]
pub struct Network {
    /// How long a call may take. openraft's own limit is one heartbeat, which is too short for a follower's fsync on a
    /// busy disk.
    pub call_limit: Duration,
    pub members: Members,
    pub channels: Channels,
    pub credential: Credential,
    pub log: Log,
    pub state: State,
    pub follower_reads: FollowerReads,
    pub sender: Sender,
    /// The last entry that each follower acknowledged, with this leader's vote at that time. Appends carry the entry's
    /// id, so that a follower can notice that it has lost entries.
    pub acknowledged: Arc<Mutex<HashMap<u64, (RaftVote, LogId)>>>,
}

/// Asks the member at `address` for its status. Returns `None` if the call fails.
pub async fn describe(channels: &Channels, credential: &Credential, address: &str) -> Option<MemberStatus> {
    let mut client = MembersClient::new(channels.to(address).ok()?);
    with_timeout(DESCRIBE_LIMIT, client.describe(credential.request(Empty {}))).await.ok()
}

impl Network {
    /// Where to call a member. The configured address overrides the recorded one, so that a member can move.
    pub fn address(&self, contact: &Contact) -> String {
        self.members.configured(&contact.name).map_or(&contact.address, |peer| &peer.address).clone()
    }

    /// A client for the unary calls that requests wait for.
    pub fn direct_client(&self, address: &str) -> Result<RaftClient<DirectChannel>, Refusal> {
        self.channels.direct(address).map(RaftClient::new)
    }

    pub async fn describe(&self, address: &str) -> Option<MemberStatus> {
        describe(&self.channels, &self.credential, address).await
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, target: u64, contact: &Contact) -> Link {
        let address = self.address(contact);
        Link {
            network: self.clone(),
            target,
            name: contact.name.clone(),
            address,
            software: None,
            is_spare: Arc::default(),
        }
    }
}

/// The Raft client for one other member.
pub struct Link {
    network: Network,
    target: u64,
    name: String,
    address: String,
    /// The target's software version. It is fetched when needed, and forgotten after any append that does not fully
    /// succeed.
    software: Option<Version>,
    /// Whether the last entries were committed before the target had acknowledged them.
    is_spare: Arc<AtomicBool>,
}

/// How many entries, from the start of `entries`, a member with this software would store unchanged. Version 101 drops
/// the fields that it does not know, so after its upgrade it would apply different entries from the rest of its group.
///
/// The finalization entry precedes all entries with new fields, so such a member still receives it, and stops.
fn storable_count(entries: &[LogEntry], software: Version) -> usize {
    let is_storable = |entry: &&LogEntry| match &entry.payload {
        Some(Payload::Proposal(proposal)) => {
            (proposal.clock_ms == 0 || Feature::REPLICATED_CLOCK.is_on(software))
                && (proposal.needs_version == 0 || software >= NEEDS_VERSION_SINCE)
        }
        _ => true,
    };
    entries.iter().take_while(is_storable).count()
}

fn unreachable(error: impl std::error::Error + 'static) -> Unreachable<Types> {
    Unreachable::new(&error)
}

impl Link {
    fn client(&self) -> Result<RaftClient<Channel>, Unreachable<Types>> {
        self.network.channels.to(&self.address).map(RaftClient::new).map_err(unreachable)
    }

    fn signed<T>(&self, message: T) -> tonic::Request<T> {
        self.network.credential.request(message)
    }

    /// Truncates `entries` before the first one with a field that the target's older software would drop. Returns
    /// whether any were removed.
    async fn withhold_unstorable_entries(&mut self, entries: &mut Vec<LogEntry>) -> Result<bool, Unreachable<Types>> {
        if self.software.is_none() && storable_count(entries, Version::FIRST) < entries.len() {
            let status = self.network.describe(&self.address).await;
            let versions = status.and_then(|status| status.versions);
            let versions = versions.ok_or_else(|| unreachable(Reason::Unavailable.because("it does not answer")))?;
            self.software = Some(Version(versions.software));
        }
        match storable_count(entries, self.software.unwrap_or(Version::FIRST)) {
            count if count == entries.len() => Ok(false),
            0 => Err(unreachable(Reason::Unsupported.because("its software is older than its group"))),
            count => {
                entries.truncate(count);
                Ok(true)
            }
        }
    }

    /// Sends an append. Returns `PartialSuccess` if some of its entries were withheld.
    async fn append(&mut self, mut request: AppendRequest) -> Result<AppendEntriesResponse<Types>, Unreachable<Types>> {
        let is_cut_short = self.withhold_unstorable_entries(&mut request.entries).await?;
        let vote = wire::present(request.vote, "vote").map_err(unreachable)?;
        let last = request.entries.last().and_then(|entry| entry.id);
        let known = self.network.acknowledged.lock().get(&self.target).copied();
        request.acknowledged = known.filter(|(led_under, _)| *led_under == vote).map(|(_, id)| id);
        let mut client = self.network.direct_client(&self.address).map_err(unreachable)?;
        let response = with_timeout(self.network.call_limit, client.append(self.signed(request))).await;
        let response = wire::to_append_response(response.map_err(unreachable)?).map_err(unreachable)?;
        if let (AppendEntriesResponse::Success, Some(last)) = (&response, last) {
            self.is_spare.store(log_order(self.network.log.committed()) >= log_order(Some(last)), Ordering::Relaxed);
            let mut acknowledged = self.network.acknowledged.lock();
            acknowledged.retain(|_, (led_under, _)| *led_under == vote);
            acknowledged.insert(self.target, (vote, last));
            if is_cut_short {
                return Ok(AppendEntriesResponse::PartialSuccess(Some(wire::to_log_id(last))));
            }
        }
        Ok(response)
    }

    async fn send_checkpoint(&self, vote: VoteOf<Types>) -> Result<VoteOf<Types>, Unreachable<Types>> {
        let header = CheckpointHeader { target: self.target, vote: Some(wire::from_vote(vote)), ..Default::default() };
        let sent = self.network.sender.send(self.client()?.max_decoding_message_size(MAX_MESSAGE_BYTES), header).await;
        let vote = sent
            .inspect_err(|error| tracing::warn!(member = self.name, %error, "cannot send a checkpoint"))
            .map_err(unreachable)?;
        tracing::info!(member = self.name, "sent a checkpoint");
        wire::to_vote(Some(vote)).map_err(unreachable)
    }

    async fn wait_until_back(&self) {
        loop {
            tokio::time::sleep(POLL_PAUSE).await;
            if self
                .network
                .describe(&self.address)
                .await
                .and_then(|status| status.member)
                .is_some_and(|member| member.id == self.target)
            {
                return;
            }
        }
    }
}

fn vote_result(answer: Result<proto::VoteResponse, Refusal>) -> Result<VoteResponse<Types>, RPCError<Types>> {
    Ok(wire::to_vote_response(answer.map_err(unreachable)?).map_err(unreachable)?)
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Checkpoint;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let response = self.append(wire::from_append_request(self.target, request)).await;
        if !matches!(response, Ok(AppendEntriesResponse::Success)) {
            // The target may have been started again, with other software.
            self.software = None;
            self.is_spare.store(false, Ordering::Relaxed);
        }
        Ok(response?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let pacer = Pacer::new(appends, self.is_spare.clone(), &self.network.follower_reads);
        stream_append_sequential(self, Box::pin(pacer.into_stream()), option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let request = self.signed(wire::from_vote_request(self.target, request));
        vote_result(with_timeout(self.network.call_limit, self.client()?.vote(request)).await)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let request = self.signed(wire::from_vote_request(self.target, request));
        vote_result(with_timeout(self.network.call_limit, self.client()?.pre_vote(request)).await)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = self.signed(proto::TransferLeaderRequest {
            target: self.target,
            from: Some(wire::from_vote(*request.from_leader())),
            to: *request.to_node_id(),
            last: request.last_log_id().copied().map(wire::from_log_id),
        });
        with_timeout(self.network.call_limit, self.client()?.transfer_leader(request)).await.map_err(unreachable)?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Checkpoint>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        // openraft's checkpoint is not used: the sender takes a newer one, and includes the retained ones. The member
        // then skips the log entries that the newer checkpoint already covers.
        drop(snapshot);
        let log = self.network.state.keep_log();
        let send = async {
            match self.send_checkpoint(vote).await {
                Ok(vote) => {
                    // Keep the log for a while. Without the entries that follow the checkpoint, the member would need
                    // another checkpoint, and might never catch up.
                    tokio::spawn(async move {
                        tokio::time::sleep(CATCH_UP_TIME).await;
                        drop(log);
                    });
                    Ok(SnapshotResponse::new(vote))
                }
                Err(error) => {
                    drop(log);
                    // openraft makes a new checkpoint for each attempt, which is too costly to spend on a dead member.
                    self.wait_until_back().await;
                    Err(error.into())
                }
            }
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            outcome = send => outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::Proposal;

    use super::*;

    #[test]
    fn a_member_of_version_101_is_sent_the_finalization_and_no_entry_that_it_would_store_changed() {
        let entry = |proposal| LogEntry { id: None, payload: Some(Payload::Proposal(proposal)) };
        let entries = [
            entry(Proposal { finalize_to: 102, ..Proposal::default() }),
            entry(Proposal { clock_ms: 1, ..Proposal::default() }),
            LogEntry { id: None, payload: Some(Payload::Blank(Empty {})) },
        ];
        assert_eq!([101, 102].map(|software| storable_count(&entries, Version(software))), [1, 3]);
        let entries = [entry(Proposal { needs_version: 102, ..Proposal::default() })];
        assert_eq!([101, 102].map(|software| storable_count(&entries, Version(software))), [0, 1]);
    }
}
