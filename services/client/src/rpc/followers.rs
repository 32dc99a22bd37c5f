//! Chooses the follower that gets a read, and leaves out those that are down, behind or slow.

use std::time::Duration;

use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_core::members::Peer;
use ozone_core::version::{Feature, Version};
use ozone_proto::MemberStatus;
use tokio::time::Instant;

/// While there are reads, the members are asked for their status this often.
const SURVEY_PAUSE: Duration = Duration::from_secs(1);
/// How long a follower gets no reads after it has failed one, or has proved slow.
const REST: Duration = Duration::from_secs(5);
/// A follower rests once the leader has overtaken it this often in a row. A healthy one on a busy machine loses a race
/// now and then.
const MAX_LOST_RACES: u32 = 5;
/// A follower rests if its lookups take this many times as long as another follower's.
const MAX_SLOWDOWN: f64 = 4.0;
/// A faster lookup counts as taking this long, since no request gains much from a smaller difference.
const FAST_ENOUGH: Duration = Duration::from_micros(500);
/// About how many lookups make up a follower's average. It is not compared before it has served as many.
const AVERAGED_LOOKUPS: u32 = 16;

/// What a read asks for, which decides who may serve it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ReadKind {
    Lookup,
    Listing,
    InSnapshot,
}

impl ReadKind {
    /// The kind of such a read of this key or prefix.
    pub fn at(self, path: &str) -> Self {
        if path.starts_with(SNAPSHOT_PREFIX) { Self::InSnapshot } else { self }
    }

    /// How long a follower may take before the leader is asked as well, or `None` if only the leader is asked.
    pub fn patience(self) -> Option<Duration> {
        match self {
            Self::Lookup => Some(Duration::from_millis(20)),
            Self::Listing => Some(Duration::from_millis(100)),
            // Opening a snapshot is slow on a healthy member too, and a race would make two members do it.
            Self::InSnapshot => None,
        }
    }
}

/// How a read ended that was sent to a follower.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Answered,
    /// The leader was asked later, and answered first.
    Overtaken,
    Failed,
}

/// How fast a follower has been since its last rest.
#[derive(Default)]
struct Pace {
    lookups: u32,
    /// The moving average of the logarithm of a lookup's seconds. The logarithm keeps a rare stall from dominating it.
    mean_log: f64,
    lost_races: u32,
    last_lost_at: Option<Instant>,
}

impl Pace {
    fn add_lookup(&mut self, took: Duration) {
        self.lookups = AVERAGED_LOOKUPS.min(self.lookups + 1);
        self.mean_log += (took.max(FAST_ENOUGH).as_secs_f64().ln() - self.mean_log) / f64::from(self.lookups);
    }

    /// Races that overlap count once, because one stall loses them all.
    fn add_lost_race(&mut self, sent_at: Instant, now: Instant) {
        if self.last_lost_at.is_none_or(|last| last <= sent_at) {
            self.lost_races += 1;
            self.last_lost_at = Some(now);
        }
    }

    fn typical_seconds(&self) -> Option<f64> {
        (self.lookups == AVERAGED_LOOKUPS).then(|| self.mean_log.exp())
    }
}

struct Follower {
    peer: Peer,
    /// Whether its last status allows it to serve reads.
    is_fit: bool,
    resting_until: Option<Instant>,
    pace: Pace,
}

impl Follower {
    fn new(peer: &Peer) -> Self {
        Self { peer: peer.clone(), is_fit: false, resting_until: None, pace: Pace::default() }
    }

    fn is_ready(&self, now: Instant) -> bool {
        self.is_fit && self.resting_until.is_none_or(|end| end <= now)
    }

    /// Leaves the follower out for a while. It must also report its status again, which a stopped one cannot do.
    fn rest(&mut self, now: Instant) {
        *self = Self { resting_until: Some(now + REST), ..Self::new(&self.peer) };
    }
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
                self.known.push(Follower::new(peer));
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

    /// Records how a read ended, and rests the follower if it has failed or has proved slow.
    pub fn note_read(&mut self, peer: &Peer, kind: ReadKind, outcome: Outcome, sent_at: Instant, now: Instant) {
        let ready = self.known.iter().filter(|follower| follower.is_ready(now));
        let fastest = ready.filter_map(|follower| follower.pace.typical_seconds()).fold(f64::INFINITY, f64::min);
        let Some(follower) = self.find(peer).filter(|follower| follower.is_ready(now)) else { return };
        let pace = &mut follower.pace;
        match outcome {
            Outcome::Answered => pace.lost_races = 0,
            Outcome::Overtaken => pace.add_lost_race(sent_at, now),
            Outcome::Failed => return follower.rest(now),
        }
        // A listing's time says more about its size than about the follower.
        if kind == ReadKind::Lookup {
            pace.add_lookup(now - sent_at);
        }
        let is_slow = pace.typical_seconds().is_some_and(|seconds| seconds > MAX_SLOWDOWN * fastest);
        if is_slow || pace.lost_races >= MAX_LOST_RACES {
            follower.rest(now);
        }
    }

    /// The follower whose turn it is, or `None` if the read should go to the leader.
    pub fn choose(&mut self, now: Instant) -> Option<Peer> {
        let mut ready = self.known.iter().filter(|follower| follower.is_ready(now));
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
        followers.note_read(&peers[0], ReadKind::Lookup, Outcome::Failed, now, now);
        assert_eq!(six_turns(&mut followers, now + REST), "bbbccc");
        followers.record(&peers[0], Some(&fit()));
        assert_eq!(six_turns(&mut followers, now), "bbbccc");
        assert_eq!(six_turns(&mut followers, now + REST), "aabbcc");
    }

    #[test]
    fn only_a_follower_whose_lookups_are_steadily_much_slower_than_anothers_rests() {
        use ReadKind::{Listing, Lookup};
        // The times are in microseconds, and repeat.
        for (what, kind, of_a, of_others, expected) in [
            ("slow within the patience", Lookup, &[15_000][..], &[300][..], "bbbccc"),
            ("all are slow", Lookup, &[15_000], &[12_000], "aabbcc"),
            ("all are fast enough", Lookup, &[900], &[100], "aabbcc"),
            ("a busy machine", Lookup, &[90_000, 2000, 25_000, 1000, 4000, 3000], &[1000, 5000, 2000], "aabbcc"),
            ("larger listings", Listing, &[15_000], &[300], "aabbcc"),
        ] {
            let mut now = Instant::now();
            let (mut followers, peers) = surveyed(Some(fit()), now);
            for round in 0..50 {
                for (peer, times) in peers.iter().zip([of_a, of_others, of_others]) {
                    let sent_at = now;
                    now += Duration::from_micros(times[round % times.len()]);
                    followers.note_read(peer, kind, Outcome::Answered, sent_at, now);
                }
            }
            assert_eq!(six_turns(&mut followers, now), expected, "{what}");
        }
    }

    #[test]
    fn a_follower_rests_only_after_losing_several_races_one_after_another() {
        // `a` is an answer, `l` is a lost race, and `o` is a lost race that overlaps the read before it.
        for (reads, expected) in [("llllallll", "aabbcc"), ("looooooo", "aabbcc"), ("lllll", "bbbccc")] {
            let mut now = Instant::now();
            let mut sent_at = now;
            let (mut followers, peers) = surveyed(Some(fit()), now);
            for read in reads.chars() {
                if read != 'o' {
                    sent_at = now;
                }
                now += Duration::from_millis(21);
                let outcome = if read == 'a' { Outcome::Answered } else { Outcome::Overtaken };
                followers.note_read(&peers[0], ReadKind::Lookup, outcome, sent_at, now);
            }
            assert_eq!(six_turns(&mut followers, now), expected, "{reads}");
        }
    }

    #[test]
    fn no_follower_is_asked_about_a_snapshot() {
        for kind in [ReadKind::Lookup, ReadKind::Listing] {
            assert_eq!(kind.at(".snapshot/monday/key").patience(), None);
            assert!(kind.at("folder/.snapshot/key").patience().is_some());
        }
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
