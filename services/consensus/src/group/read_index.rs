//! Finds out which entry a member must have applied before it answers a read. This is Raft's ReadIndex.
//!
//! The leader's commit index covers every acknowledged write, provided that no later leader had been elected when the
//! read began. A majority that is still in the leader's term after that moment proves it. Among three voters, the
//! leader and any one follower are a majority, so one call between the two is enough, in either direction. In every
//! other case the leader sends a round of heartbeats. No clock takes part in the proof.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::select_ok;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{Fatal, LinearizableReadError, RaftError};
use openraft::raft::AppendEntriesRequest;
use openraft::{RaftState, ReadPolicy, ServerState};
use ozone_core::clock::now_ms;
use ozone_core::telemetry::{Counter, Telemetry};
use ozone_core::transport::with_timeout;
use ozone_core::version::Feature;
use ozone_proto::{
    ConfirmLeadRequest, LogId, RaftVote, ReadIndexRequest, ReadIndexResponse, Reason, Refusal, required,
};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Group;
use super::quorum::RaftFailure;
use super::rounds::Rounds;
use crate::wire::{self, Contact, Types};

/// How long the leader waits for a witness, before it sends a round of heartbeats.
const WITNESS_PATIENCE: Duration = Duration::from_millis(10);
/// How long the leader keeps to one witness. Then it asks all followers at once, to find out which is the fastest now.
const WITNESS_TENURE: Duration = Duration::from_secs(1);
/// A follower whose wall clock is further than this from the leader's serves no reads. It would disagree about the end
/// of a temporary key, or about a date in a policy.
const MAX_CLOCK_SKEW_MS: u64 = 1000;

/// What a member keeps for its linearizable reads.
pub(crate) struct Reads {
    pub as_leader: Rounds,
    pub as_follower: Rounds,
    witness: Mutex<Option<Witness>>,
    heartbeat_rounds: Counter,
    pub follower_reads: Counter,
}

impl Reads {
    pub fn new(telemetry: &Telemetry) -> Self {
        Self {
            as_leader: Rounds::default(),
            as_follower: Rounds::default(),
            witness: Mutex::default(),
            heartbeat_rounds: telemetry
                .counter("raft_read_heartbeat_rounds", "Times that a read made this member ask all of its followers"),
            follower_reads: telemetry
                .counter("raft_follower_reads", "Reads, or batches of them, that this member served as a follower"),
        }
    }
}

/// The follower that the leader asks to confirm its lead, because it answered first when all were asked.
#[derive(Clone, Copy)]
struct Witness {
    id: u64,
    since: Instant,
}

/// Leaves only the witness among the followers to ask, unless its tenure is over or it is not one of them.
fn narrow_to_witness<T>(followers: &mut Vec<(u64, T)>, witness: Option<Witness>, now: Instant) {
    let Some(witness) = witness.filter(|witness| now < witness.since + WITNESS_TENURE) else { return };
    if followers.iter().any(|(id, _)| *id == witness.id) {
        followers.retain(|(id, _)| *id == witness.id);
    }
}

/// A leader's view of its group at one moment.
struct Lead {
    vote: RaftVote,
    committed: LogId,
    /// There are two sets during a change of membership, and otherwise one.
    voters: Vec<BTreeSet<u64>>,
}

impl Lead {
    fn of(state: &RaftState<Types>) -> Option<Self> {
        let committed = state.local_committed().filter(|_| state.server_state == ServerState::Leader)?;
        Some(Self {
            vote: wire::from_vote(*state.vote_ref()),
            committed: wire::from_log_id(*committed),
            voters: state.membership_state.effective().get_joint_config().clone(),
        })
    }

    /// Whether `committed` covers every acknowledged write, given that `follower` had stored `vote` after the read
    /// began.
    fn is_proved_by(&self, follower: u64, vote: RaftVote) -> bool {
        let [voters] = &self.voters[..] else { return false };
        let pair = BTreeSet::from([self.vote.leader, follower]);
        // Until it has committed an entry of its own, a new leader does not know how far its predecessor got.
        vote == self.vote && is_of_term(self.committed, vote) && 2 * pair.intersection(voters).count() > voters.len()
    }
}

fn is_of_term(entry: LogId, vote: RaftVote) -> bool {
    (entry.term, entry.leader) == (vote.term, vote.leader)
}

fn stopped<E>(_: E) -> Refusal {
    Fatal::<Types>::Stopped.refusal()
}

fn cannot_serve(why: &str) -> Refusal {
    Reason::NotLeader.because(format!("this follower serves no reads, as {why}"))
}

impl Group {
    /// Asks Raft's own task. Its published metrics will not do: they can trail a write's acknowledgement.
    async fn lead(&self) -> Result<Option<Lead>, Refusal> {
        let (sender, lead) = oneshot::channel();
        // A reader that went away needs no answer.
        let ask = self.0.raft.external_request(|state| drop(sender.send(Lead::of(state))));
        ask.await.map_err(RaftFailure::refusal)?;
        lead.await.map_err(stopped)
    }

    fn has_read_calls(&self) -> bool {
        self.apparent_version().is_some_and(|version| Feature::FOLLOWER_READS.is_on(version))
    }

    async fn applied(&self, entry: LogId) -> Result<(), Refusal> {
        self.0.raft.watch_apply_progress().wait_until_ge(&Some(wire::to_log_id(entry))).await.map(drop).map_err(stopped)
    }

    /// Confirms the lead with a round of heartbeats, and returns the read index once it is applied. It retries, because
    /// openraft gives up on a majority much sooner than the followers give up on their leader.
    async fn heartbeat_round(&self) -> Result<LogId, Refusal> {
        loop {
            match self.0.raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
                Ok(read_index) => {
                    self.0.reads.heartbeat_rounds.inc();
                    return Ok(wire::from_log_id(*read_index.log_id()));
                }
                Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {}
                Err(error) => return Err(error.refusal()),
            }
        }
    }

    /// The lead, and the followers to ask. The answer of any one of them would prove it, and there is at least one.
    async fn lead_to_prove(&self) -> Result<Option<(Lead, Vec<(u64, Contact)>)>, Refusal> {
        let mut followers = self.other_voters();
        if followers.is_empty() || !self.has_read_calls() {
            return Ok(None);
        }
        let Some(lead) = self.lead().await? else { return Ok(None) };
        followers.retain(|(id, _)| lead.is_proved_by(*id, lead.vote));
        narrow_to_witness(&mut followers, *self.0.reads.witness.lock(), Instant::now());
        Ok((!followers.is_empty()).then_some((lead, followers)))
    }

    /// Asks a follower whether it has stored `vote`, and returns its id if it has.
    async fn confirm_with(&self, target: u64, contact: &Contact, vote: RaftVote) -> Result<u64, Refusal> {
        let network = &self.0.network;
        let mut client = network.direct_client(&network.address(contact))?;
        client.confirm_lead(network.credential.request(ConfirmLeadRequest { target, vote: Some(vote) })).await?;
        Ok(target)
    }

    /// Returns once this member, as the leader, has applied everything that was committed before the call.
    pub(super) async fn prove_lead(&self) -> Result<(), Refusal> {
        let Some((lead, followers)) = self.lead_to_prove().await? else {
            return self.heartbeat_round().await.map(drop);
        };
        let calls = followers.iter().map(|(id, contact)| Box::pin(self.confirm_with(*id, contact, lead.vote)));
        let first_answer = select_ok(calls);
        let ask_all_later = async {
            tokio::time::sleep(WITNESS_PATIENCE).await;
            self.heartbeat_round().await
        };
        let of_all = tokio::select! {
            biased;
            answer = first_answer => match answer {
                Ok((id, _)) => {
                    if followers.len() > 1 {
                        *self.0.reads.witness.lock() = Some(Witness { id, since: Instant::now() });
                    }
                    return self.applied(lead.committed).await;
                }
                Err(_) => None,
            },
            outcome = ask_all_later => Some(outcome),
        };
        *self.0.reads.witness.lock() = None;
        match of_all {
            Some(outcome) => outcome.map(drop),
            None => self.heartbeat_round().await.map(drop),
        }
    }

    /// Answers a leader that asks whether this member is still in its term.
    pub(super) fn check_vote(&self, vote: RaftVote) -> Result<(), Refusal> {
        if self.0.log.vote() == Some(vote) {
            return Ok(());
        }
        Err(Reason::Unavailable.because("this member is in another term"))
    }

    /// Answers a follower that has a read to serve.
    pub(super) async fn give_read_index(&self, request: ReadIndexRequest) -> Result<ReadIndexResponse, Refusal> {
        let vote = required(request.vote, "vote")?;
        // A follower forgets the scrub's findings when it restarts, so its own check is not enough.
        if self.0.findings.lock().differs_from.contains_key(&request.follower) {
            return Err(cannot_serve("the leader has found that their states differ"));
        }
        self.0.network.follower_reads.note();
        let committed = match self.lead().await? {
            Some(lead) if lead.is_proved_by(request.follower, vote) => lead.committed,
            _ => self.heartbeat_round().await?,
        };
        Ok(ReadIndexResponse { committed: Some(committed), wall_clock_ms: now_ms() })
    }

    fn check_fit_to_serve(&self, leader: u64) -> Result<(), Refusal> {
        let majority = self.majority();
        let findings = self.0.findings.lock();
        if findings.damage.is_some() {
            return Err(cannot_serve("its state is damaged"));
        }
        if findings.differs_from.contains_key(&leader) {
            return Err(cannot_serve("its state differs from the leader's"));
        }
        if findings.differs_from.len() >= majority {
            return Err(cannot_serve("its state differs from the majority's"));
        }
        if self.0.log.watermark().is_copied_folder() {
            return Err(cannot_serve("its folder is a copy, which may have lost its last vote"));
        }
        Ok(())
    }

    /// Returns once this member, as a follower, has applied everything that was committed before the call.
    pub(super) async fn catch_up_with_leader(&self) -> Result<(), Refusal> {
        if !self.has_read_calls() {
            return Err(cannot_serve("the upgrade is not finalized"));
        }
        let no_leader = || cannot_serve("it has no leader");
        let vote = self.0.log.vote().filter(|vote| vote.committed).ok_or_else(no_leader)?;
        self.check_fit_to_serve(vote.leader)?;
        let network = &self.0.network;
        let mut client = network.direct_client(&self.address_of(vote.leader).ok_or_else(no_leader)?)?;
        let request = network.credential.request(ReadIndexRequest { follower: self.0.me.id, vote: Some(vote) });
        let answer = with_timeout(network.call_limit, client.read_index(request)).await?;
        if answer.wall_clock_ms.abs_diff(now_ms()) > MAX_CLOCK_SKEW_MS {
            return Err(cannot_serve("its clock differs from the leader's"));
        }
        let committed = required(answer.committed, "commit index")?;
        tokio::select! {
            biased;
            applied = self.applied(committed) => applied,
            Err(refusal) = self.announce_commit(vote, committed) => Err(refusal),
        }
    }

    /// Gives Raft the heartbeat with which the leader would announce this commit, since the leader holds that back.
    async fn announce_commit(&self, vote: RaftVote, committed: LogId) -> Result<(), Refusal> {
        let leader_commit = Some(wire::to_log_id(committed));
        // A log that has reached this entry agrees with the leader's up to it.
        let mut progress = self.0.raft.data_metrics();
        let progress = progress.wait_until(|progress| progress.last_log >= leader_commit).await.map_err(stopped)?;
        if progress.local_committed < leader_commit && is_of_term(committed, vote) {
            let vote = wire::to_vote(Some(vote)).map_err(|error| Reason::Internal.because(error))?;
            let heartbeat = AppendEntriesRequest { vote, prev_log_id: None, entries: Vec::new(), leader_commit };
            self.0.raft.append_entries(heartbeat).await.map_err(RaftFailure::refusal)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_leader_asks_only_its_witness_until_its_tenure_ends_or_it_leaves_the_group() {
        let since = Instant::now();
        for (witness, elapsed, expected) in [
            (None, Duration::ZERO, &[2, 3][..]),
            (Some(3), WITNESS_TENURE / 2, &[3]),
            (Some(3), WITNESS_TENURE, &[2, 3]),
            (Some(4), Duration::ZERO, &[2, 3]),
        ] {
            let mut followers = vec![(2, ()), (3, ())];
            narrow_to_witness(&mut followers, witness.map(|id| Witness { id, since }), since + elapsed);
            assert_eq!(followers.iter().map(|(id, ())| *id).collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn one_follower_proves_the_lead_only_in_the_leaders_term_and_if_the_two_are_a_majority() {
        let vote = |term| RaftVote { term, leader: 1, committed: true };
        let three: &[&[u64]] = &[&[1, 2, 3]];
        for (what, voters, committed_in, follower, follower_term, expected) in [
            ("three voters", three, 5, 2, 5, true),
            ("two voters", &[&[1, 2]], 5, 2, 5, true),
            ("four voters", &[&[1, 2, 3, 4]], 5, 2, 5, false),
            ("a change of membership", &[&[1, 2, 3], &[1, 3, 4]], 5, 2, 5, false),
            ("a learner", three, 5, 4, 5, false),
            ("the leader itself", three, 5, 1, 5, false),
            ("a leader that was removed", &[&[2, 3, 4]], 5, 2, 5, false),
            ("a follower in a later term", three, 5, 2, 6, false),
            ("a leader that has committed nothing", three, 4, 2, 5, false),
            ("a follower in the term of the last commit", three, 4, 2, 4, false),
        ] {
            let lead = Lead {
                vote: vote(5),
                committed: LogId { term: committed_in, leader: 1, index: 9 },
                voters: voters.iter().map(|set| set.iter().copied().collect()).collect(),
            };
            assert_eq!(lead.is_proved_by(follower, vote(follower_term)), expected, "{what}");
        }
    }
}
