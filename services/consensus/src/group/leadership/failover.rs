//! Decides when a follower gives up on its leader: at once if the leader's process is gone, and after the election
//! timeout if it is only silent.
//!
//! openraft has one election timer for both cases. So that timer is set short, and this module turns elections on only
//! once the follower has given up.

use std::time::{Duration, Instant};

use ozone_core::transport::with_timeout;
use ozone_proto::members_client::MembersClient;
use ozone_proto::{Empty, RaftVote};

use crate::group::Group;
use crate::wire;

/// Tracks whether a follower still hears from its leader.
#[derive(Default)]
pub(crate) struct FailureDetector {
    /// The current leader, or `None` once the follower has given up on it.
    leader: Option<LastHeard>,
    /// The vote of a leader that has handed over. Its last messages may still arrive, and are ignored here.
    resigned: Option<RaftVote>,
}

/// When a leader was last heard from.
#[derive(Clone, Copy)]
struct LastHeard {
    id: u64,
    at: Instant,
    /// How long the leader has been silent, not counting the time for which this member was itself stalled.
    silence: Duration,
}

impl FailureDetector {
    fn hear(&mut self, vote: RaftVote, now: Instant) {
        if self.resigned != Some(vote) {
            self.leader = Some(LastHeard { id: vote.leader, at: now, silence: Duration::ZERO });
        }
    }

    /// Adds `listened` to the leader's silence, and returns the leader unless the silence has reached `timeout`.
    fn count_silence(&mut self, listened: Duration, now: Instant, timeout: Duration) -> Option<LastHeard> {
        let leader = self.leader.as_mut()?;
        leader.silence += listened.min(now.saturating_duration_since(leader.at));
        self.leader.take_if(|leader| leader.silence >= timeout);
        self.leader
    }
}

impl Group {
    pub(crate) fn heard_leader(&self, vote: RaftVote) {
        let known = self.metrics(|metrics| wire::from_vote(metrics.vote));
        if (vote.term, vote.leader) >= (known.term, known.leader) {
            self.0.failure_detector.lock().hear(vote, Instant::now());
        }
    }

    pub(crate) fn leader_resigned(&self, vote: RaftVote) {
        let mut detector = self.0.failure_detector.lock();
        detector.resigned = Some(vote);
        detector.leader.take_if(|leader| leader.id == vote.leader);
    }

    /// The name of the leader that this member hears from.
    pub(crate) fn current_leader_name(&self) -> Option<String> {
        let id = self.0.failure_detector.lock().leader?.id;
        self.metrics(|metrics| metrics.membership_config.get_node(&id).map(|contact| contact.name.clone()))
    }

    /// Turns elections on while this member has no leader and may vote for itself, and off otherwise.
    pub(crate) async fn watch_leader(&self) {
        let timers = self.0.timers;
        let mut last_check = Instant::now();
        loop {
            let now = Instant::now();
            let listened = (now - last_check).min(4 * timers.heartbeat());
            last_check = now;
            let leader = self.0.failure_detector.lock().count_silence(listened, now, timers.election_timeout);
            let may_campaign = leader.is_none() && self.may_elect(self.last_entry()).await.is_ok();
            self.0.raft.runtime_config().elect(may_campaign);
            if let Some(silent) = leader.filter(|leader| leader.silence > 2 * timers.heartbeat())
                && self.is_gone(silent.id).await
            {
                tracing::info!("the leader is gone");
                self.0.failure_detector.lock().leader.take_if(|leader| leader.at == silent.at);
            }
            tokio::time::sleep(timers.heartbeat() / 2).await;
        }
    }

    /// Whether the leader is certainly gone. A process that has ended refuses the connection, and one that has
    /// restarted answers that it does not lead. A stalled process leaves the call waiting, and does not count as gone.
    async fn is_gone(&self, leader: u64) -> bool {
        let Some(address) = self.address_of(leader) else { return false };
        let Ok(channel) = self.0.network.channels.to(&address) else { return false };
        let request = self.0.node.credential.request(Empty {});
        match with_timeout(2 * self.0.timers.heartbeat(), MembersClient::new(channel).describe(request)).await {
            Ok(status) => !status.leader,
            // Other errors prove nothing: a stall also breaks connections, as their pings go unanswered.
            Err(refusal) => refusal.message.contains("Connection refused"),
        }
    }

    pub(crate) fn address_of(&self, id: u64) -> Option<String> {
        self.metrics(|metrics| metrics.membership_config.get_node(&id).map(|contact| self.0.network.address(contact)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const VOTE: RaftVote = RaftVote { term: 1, leader: 7, committed: true };

    #[test]
    fn a_leader_is_given_up_only_for_silence_during_which_the_follower_listened() {
        let start = Instant::now();
        let mut detector = FailureDetector::default();
        detector.hear(VOTE, start);
        // The follower is itself stalled for a minute before its second check.
        let waits =
            [1, 61, 62].map(|second| detector.count_silence(SECOND, start + second * SECOND, 3 * SECOND).is_some());
        assert_eq!(waits, [true, true, false]);
    }

    #[test]
    fn a_late_message_of_a_leader_that_has_resigned_delays_no_election() {
        let mut detector = FailureDetector { leader: None, resigned: Some(VOTE) };
        detector.hear(VOTE, Instant::now());
        assert!(detector.leader.is_none());
    }
}
