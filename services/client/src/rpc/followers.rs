//! Chooses the follower that gets a read, and leaves out those that are down, behind or slow.

use std::time::Duration;

use ozone_core::members::Peer;
use ozone_core::version::{Feature, Version};
use ozone_proto::MemberStatus;
use tokio::time::Instant;

/// While there are reads, the members are asked for their status this often.
const SURVEY_PAUSE: Duration = Duration::from_secs(1);
/// How long a follower gets no reads after it has failed one, or has answered later than the leader.
const REST: Duration = Duration::from_secs(5);

struct Follower {
    peer: Peer,
    /// Whether its last status allows it to serve reads.
    is_fit: bool,
    resting_until: Option<Instant>,
}

/// What a client knows about the members of a group as servers of reads.
#[derive(Default)]
pub(crate) struct Followers {
    known: Vec<Follower>,
    turn: usize,
    surveyed_at: Option<Instant>,
}

fn serves_reads(status: &MemberStatus) -> bool {
    let is_on = status.versions.is_some_and(|versions| Feature::FOLLOWER_READS.is_on(Version(versions.apparent)));
    // A learner never counts as caught up.
    is_on && status.caught_up && !status.leader
}

impl Followers {
    /// Whether it is time to ask the members for their status. If so, the caller must do that, and [`Self::record`] it.
    pub fn begin_survey(&mut self, peers: &[Peer], now: Instant) -> bool {
        if self.surveyed_at.is_some_and(|at| now < at + SURVEY_PAUSE) {
            return false;
        }
        self.surveyed_at = Some(now);
        self.known.retain(|follower| peers.contains(&follower.peer));
        for peer in peers {
            if self.find(peer).is_none() {
                self.known.push(Follower { peer: peer.clone(), is_fit: false, resting_until: None });
            }
        }
        true
    }

    fn find(&mut self, peer: &Peer) -> Option<&mut Follower> {
        self.known.iter_mut().find(|follower| follower.peer == *peer)
    }

    /// Records a member's status, or that it gave none.
    pub fn record(&mut self, peer: &Peer, status: Option<&MemberStatus>) {
        if let Some(follower) = self.find(peer) {
            follower.is_fit = status.is_some_and(serves_reads);
        }
    }

    /// Leaves a follower out until it has rested and has also given a new status. So no read tries a stopped one twice.
    pub fn rest(&mut self, peer: &Peer, now: Instant) {
        if let Some(follower) = self.find(peer) {
            follower.is_fit = false;
            follower.resting_until = Some(now + REST);
        }
    }

    /// The follower whose turn it is, or `None` if the read should go to the leader.
    pub fn choose(&mut self, now: Instant) -> Option<Peer> {
        let is_ready = |follower: &&Follower| follower.is_fit && follower.resting_until.is_none_or(|end| end <= now);
        let mut ready = self.known.iter().filter(is_ready);
        self.turn = self.turn.wrapping_add(1);
        let position = self.turn.checked_rem(ready.clone().count())?;
        ready.nth(position).map(|follower| follower.peer.clone())
    }
}

#[cfg(test)]
mod tests {
    use ozone_core::members::Members;

    use super::*;

    fn fit() -> MemberStatus {
        let versions = Some(Version(102).acting_as(Version(102)));
        MemberStatus { caught_up: true, versions, ..MemberStatus::default() }
    }

    /// Three members, of which `a` has this status and the others are fit.
    fn surveyed(first: Option<MemberStatus>, now: Instant) -> (Followers, Vec<Peer>) {
        let peers = "a=a:1,b=b:1,c=c:1".parse::<Members>().unwrap().peers().to_vec();
        let mut followers = Followers::default();
        assert!(followers.begin_survey(&peers, now));
        assert_eq!(followers.choose(now), None);
        for (peer, status) in peers.iter().zip([first, Some(fit()), Some(fit())]) {
            followers.record(peer, status.as_ref());
        }
        (followers, peers)
    }

    fn six_turns(followers: &mut Followers, now: Instant) -> String {
        let mut names: Vec<_> = (0..6).filter_map(|_| followers.choose(now)).map(|peer| peer.name).collect();
        names.sort();
        names.concat()
    }

    #[test]
    fn reads_take_turns_among_the_caught_up_followers_of_a_finalized_group() {
        let now = Instant::now();
        for (first, expected) in [
            (Some(fit()), "aabbcc"),
            (None, "bbbccc"),
            (Some(MemberStatus { leader: true, ..fit() }), "bbbccc"),
            (Some(MemberStatus { caught_up: false, ..fit() }), "bbbccc"),
            (Some(MemberStatus { versions: Some(Version(102).acting_as(Version(101))), ..fit() }), "bbbccc"),
        ] {
            assert_eq!(six_turns(&mut surveyed(first, now).0, now), expected);
        }
    }

    #[test]
    fn a_follower_that_failed_is_used_again_only_after_a_rest_and_a_new_status() {
        let now = Instant::now();
        let (mut followers, peers) = surveyed(Some(fit()), now);
        followers.rest(&peers[0], now);
        assert_eq!(six_turns(&mut followers, now + REST), "bbbccc");
        followers.record(&peers[0], Some(&fit()));
        assert_eq!(six_turns(&mut followers, now), "bbbccc");
        assert_eq!(six_turns(&mut followers, now + REST), "aabbcc");
    }

    #[test]
    fn the_next_survey_waits_for_its_time_and_forgets_a_member_that_was_removed() {
        let now = Instant::now();
        let (mut followers, peers) = surveyed(Some(fit()), now);
        assert!(!followers.begin_survey(&peers[1..], now));
        assert!(followers.begin_survey(&peers[1..], now + SURVEY_PAUSE));
        assert_eq!(six_turns(&mut followers, now), "bbbccc");
    }
}
