//! Finds a Raft group's leader, and repeats a call until a leader answers it. A read may go to a follower first.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::future::{FusedFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ozone_core::members::{Members, Peer};
use ozone_core::token::Credential;
use ozone_core::transport::{Channels, DirectChannel, with_timeout};
use ozone_proto::members_client::MembersClient;
use ozone_proto::{DiskLevel, Empty, MemberStatus, Reason, Refusal, Role};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::followers::{Followers, Outcome, ReadKind};

/// How long a call keeps looking for a leader. This is twice the longest `metadata.election-timeout`, so that a call
/// outlasts the replacement of a silent leader.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
pub(crate) const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(12);
/// The timeout of a call to one particular member. It is long enough that a member which stalls for less than the
/// default election timeout is not reported as down.
const MEMBER_TIMEOUT: Duration = Duration::from_secs(5);
/// The timeout of a call that reads all data or all metadata. Keep-alive pings still detect a leader that is gone.
pub(crate) const JOB_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// The header with which a call allows a follower to answer. Followers refuse a call without it, because its sender
/// assumes that the member which answers is the leader.
pub const ANY_MEMBER_HEADER: &str = "ozone-any-member";
const FOLLOW_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// The pauses between the rounds of a search for the leader. Each is twice the one before.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(10))
    .with_max_delay(LONGEST_PAUSE)
    .without_max_times();

/// Each member's name, with the status that it reported or the reason why it did not. Learners are included.
pub type MemberAnswers = Vec<(String, Result<MemberStatus, Refusal>)>;

/// The client of one Raft group, SCM or OM. Clones share their connections and what they know of the leader.
#[derive(Clone)]
pub(crate) struct Group {
    shared: Arc<Shared>,
    retry_timeout: Duration,
    /// This is `None` if all reads go to the leader.
    followers: Option<Arc<Mutex<Followers>>>,
}

struct Shared {
    role: Role,
    members: Members,
    channels: Channels,
    credential: Credential,
    /// The position, among the peers, of the member that last answered a call.
    leader: AtomicUsize,
}

impl Group {
    pub fn new(role: Role, members: &Members, credential: Credential) -> Self {
        let shared =
            Shared { role, members: members.clone(), channels: credential.channels(), credential, leader: 0.into() };
        Self { shared: Arc::new(shared), retry_timeout: RETRY_TIMEOUT, followers: None }
    }

    pub fn with_retry_timeout(&self, retry_timeout: Duration) -> Self {
        Self { retry_timeout, ..self.clone() }
    }

    pub fn with_follower_reads(&self) -> Self {
        Self { followers: Some(Arc::default()), ..self.clone() }
    }

    /// Sends a call to the leader, and retries until a leader answers or the retry timeout has passed. The call must be
    /// safe to repeat: a read, or a write with a request id.
    pub async fn call<M: Clone, R, F>(
        &self,
        timeout: Duration,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        self.call_through(Channels::to, timeout, message, send).await
    }

    /// Like [`Self::call`], over a direct connection. Use it for the unary calls that an S3 request waits for.
    pub async fn call_direct<M: Clone, R, F>(
        &self,
        message: M,
        send: impl Fn(DirectChannel, Request<M>) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        self.call_through(Channels::direct, ATTEMPT_TIMEOUT, message, send).await
    }

    /// Sends a linearizable read to a follower, if there is a fit one. The leader gets it if the follower fails, or has
    /// not answered within the patience for this kind of read.
    pub async fn read<M: Clone, R, F>(
        &self,
        kind: ReadKind,
        message: M,
        send: impl Fn(DirectChannel, Request<M>) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let choose = |all| Some((kind.patience()?, all, self.choose_follower(all)?));
        let Some((patience, followers, peer)) = self.followers.as_ref().and_then(choose) else {
            return self.call_direct(message, send).await;
        };
        let sent_at = Instant::now();
        let mut request = self.shared.credential.request(message.clone());
        request.metadata_mut().insert(ANY_MEMBER_HEADER, MetadataValue::from_static("1"));
        let of_follower = async {
            let answer = async { Ok(send(self.shared.channels.direct(&peer.address)?, request).await?.into_inner()) };
            let answer: Result<R, Refusal> = answer.await;
            Some(answer).filter(|answer| !answer.as_ref().is_err_and(is_about_the_member))
        };
        let mut of_follower = pin!(of_follower.fuse());
        let (outcome, answer) = match tokio::time::timeout(patience, &mut of_follower).await {
            Ok(Some(answer)) => (Outcome::Answered, answer),
            _ => tokio::select! {
                biased;
                Some(answer) = &mut of_follower => (Outcome::Answered, answer),
                // The future is boxed because few reads get here.
                answer = Box::pin(self.call_direct(message, &send)) => {
                    (if of_follower.is_terminated() { Outcome::Failed } else { Outcome::Overtaken }, answer)
                }
            },
        };
        followers.lock().note_read(&peer, kind, outcome, sent_at, Instant::now());
        answer
    }

    /// Chooses from what is known now. If that is getting old, it asks the members again in the background.
    fn choose_follower(&self, followers: &Arc<Mutex<Followers>>) -> Option<Peer> {
        let now = Instant::now();
        let peers = self.peers();
        let mut known = followers.lock();
        if peers.len() > 1 && known.begin_survey(&peers, now) {
            for peer in peers.iter() {
                let peer = peer.clone();
                let group = self.clone();
                let followers = followers.clone();
                tokio::spawn(async move {
                    let status = group.describe(&peer).await;
                    followers.lock().record(&peer, status.as_ref());
                });
            }
        }
        known.choose(now)
    }

    async fn call_through<C, M: Clone, R, F>(
        &self,
        connect: fn(&Channels, &str) -> Result<C, Refusal>,
        timeout: Duration,
        message: M,
        send: impl Fn(C, Request<M>) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let Shared { role, members, channels, credential, leader } = &*self.shared;
        let mut peers = members.peers();
        let deadline = Instant::now() + self.retry_timeout;
        let mut at = leader.load(Ordering::Relaxed) % peers.len();
        let mut pauses = BACKOFF.build();
        let mut attempts = 0;
        loop {
            let call = send(connect(channels, &peers[at].address)?, credential.request(message.clone()));
            let refusal = match with_timeout(timeout, call).await {
                Err(refusal) if refusal.is_transient() => refusal,
                answer => {
                    leader.store(at, Ordering::Relaxed);
                    return answer;
                }
            };
            attempts += 1;
            if attempts > peers.len() && Instant::now() >= deadline {
                let group = role.name().to_uppercase();
                let last = &peers[at].name;
                return Err(Reason::Unavailable.because(format!("no {group} leader answers (last, {last}: {refusal})")));
            }
            if !refusal.leader.is_empty() && peers.iter().all(|peer| peer.name != refusal.leader) {
                self.learn_from(&peers[at]).await;
            }
            peers = members.peers();
            let hinted = peers.iter().position(|peer| peer.name == refusal.leader);
            at = hinted.filter(|hint| *hint != at).unwrap_or((at + 1) % peers.len());
            if attempts % (peers.len() + 1) == 0 {
                // A member that is cut off keeps naming an old leader, so each round starts somewhere new.
                at = rand::random_range(0..peers.len());
                tokio::time::sleep(pauses.next().unwrap_or(LONGEST_PAUSE)).await;
            }
        }
    }

    /// Asks every member once.
    pub async fn call_each<M: Clone, R, F>(
        &self,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Vec<(String, Result<R, Refusal>)>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let Shared { members, channels, credential, .. } = &*self.shared;
        let peers = members.peers();
        let calls = peers.iter().map(|peer| {
            let call = channels.to(&peer.address).map(|channel| send(channel, credential.request(message.clone())));
            async move { (peer.name.clone(), async { with_timeout(MEMBER_TIMEOUT, call?).await }.await) }
        });
        join_all(calls.collect::<Vec<_>>()).await
    }

    async fn describe(&self, peer: &Peer) -> Option<MemberStatus> {
        let (channel, request) = self.to_member(peer, Empty {}).ok()?;
        with_timeout(MEMBER_TIMEOUT, MembersClient::new(channel).describe(request)).await.ok()
    }

    /// Updates the list of members from this peer. Returns whether the peer is caught up, and so knows the current
    /// list.
    async fn learn_from(&self, peer: &Peer) -> bool {
        let Some(status) = self.describe(peer).await else { return false };
        self.shared.members.learn_from(&status);
        status.caught_up
    }

    /// Updates the list of members. It asks all known members, and returns once a caught-up one has answered or all
    /// calls have ended.
    pub async fn refresh_members(&self) {
        let peers = self.peers();
        let answers: FuturesUnordered<_> = peers.iter().map(|peer| self.learn_from(peer)).collect();
        answers.any(std::future::ready).await;
    }

    /// Keeps the list of members current, so that the group can still be reached after the original members are
    /// replaced.
    pub async fn follow_members(&self) {
        let mut at = 0;
        loop {
            let peers = self.shared.members.discovery_peers();
            at = (at + usize::from(!self.learn_from(&peers[at % peers.len()]).await)) % peers.len();
            tokio::time::sleep(FOLLOW_PAUSE).await;
        }
    }

    pub fn peers(&self) -> Arc<Vec<Peer>> {
        self.shared.members.peers()
    }

    /// Returns the channel and the authenticated request for a call to one particular member.
    pub fn to_member<M>(&self, peer: &Peer, message: M) -> Result<(Channel, Request<M>), Refusal> {
        Ok((self.shared.channels.to(&peer.address)?, self.shared.credential.request(message)))
    }

    /// Asks every member for its status, and asks again if the answers change the list of members.
    pub async fn members(&self) -> MemberAnswers {
        let ask = || self.call_each(Empty {}, method!(MembersClient::describe));
        let mut answers = ask().await;
        if most_up_to_date(&answers).is_some_and(|status| self.shared.members.learn_from(status)) {
            answers = ask().await;
        }
        // A member that was just removed does not know that yet, and must not count as a caught-up voter.
        let voters = most_up_to_date(&answers).map(|status| status.voters.clone()).unwrap_or_default();
        for status in answers.iter_mut().filter_map(|(_, answer)| answer.as_mut().ok()) {
            status.caught_up &= voters.iter().any(|voter| status.member.as_ref().is_some_and(|me| me.id == voter.id));
        }
        answers
    }
}

/// Whether a follower's refusal may be due to its own condition, so that the leader could answer differently.
fn is_about_the_member(refusal: &Refusal) -> bool {
    refusal.is_transient() || matches!(refusal.reason(), Reason::Internal | Reason::Unsupported | Reason::BadToken)
}

/// The status with the latest view of the group: caught-up members rank first, and then the highest applied index.
pub fn most_up_to_date(answers: &MemberAnswers) -> Option<&MemberStatus> {
    let statuses = answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
    statuses.max_by_key(|status| (status.caught_up, status.applied_index))
}

/// Whether the member's disk is too full for writes. It may still have room for deletes.
pub(crate) fn is_full(member: &MemberStatus) -> bool {
    member.health.as_ref().is_some_and(|health| health.disk_level() >= DiskLevel::Full)
}

/// Builds the closure that sends one gRPC method, for `Group::call` and `Group::call_each`.
macro_rules! method {
    ($client:ident::$method:ident) => {
        |channel, request| async move {
            $client::new(channel)
                .max_decoding_message_size(ozone_core::limits::MAX_MESSAGE_BYTES)
                .$method(request)
                .await
        }
    };
}

/// Calls one gRPC method on the leader.
macro_rules! on_leader {
    ($group:expr, $client:ident::$method:ident, $message:expr) => {
        $group.call($crate::rpc::group::ATTEMPT_TIMEOUT, $message, $crate::rpc::group::method!($client::$method)).await
    };
}

/// Like `on_leader`, over a direct connection.
macro_rules! direct_to_leader {
    ($group:expr, $client:ident::$method:ident, $message:expr) => {
        $group.call_direct($message, $crate::rpc::group::method!($client::$method)).await
    };
}

pub(crate) use {direct_to_leader, method, on_leader};
