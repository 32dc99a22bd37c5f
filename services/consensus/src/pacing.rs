//! Decides when the leader's appends to one follower are sent. A message costs more than the entries in it, so an
//! append that no write is waiting for is held back for a moment, and joins the next one.
//!
//! To Raft, a held append is only a slow message. Heartbeats and probes are streams of one append, and are never held.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::stream::{Fuse, unfold};
use futures::{Stream, StreamExt};
use openraft::EntryPayload;
use openraft::raft::AppendEntriesRequest;
use openraft::type_config::alias::LogIdOf;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::wire::Types;

#[derive(Clone, Copy)]
struct Delays {
    /// How long an append is held if it has only a new commit index, or only entries that are committed already.
    longest_hold: Duration,
    /// How long a spare follower waits for the others to commit an entry. A write is delayed by about this much when
    /// the follower that it was counting on stalls. The spare one is then needed, and gets the later entries at once.
    commit_patience: Duration,
    /// While writes keep coming, a follower is told a new commit index this often, so that it applies them in batches.
    commit_pause: Duration,
}

const DELAYS: Delays = Delays {
    longest_hold: Duration::from_millis(15),
    commit_patience: Duration::from_millis(3),
    commit_pause: Duration::from_millis(25),
};
/// For this long after a follower has served a read, no entries are held, because the next read would wait for them.
const READ_MEMORY: Duration = Duration::from_secs(1);
const MAX_HELD_ENTRIES: usize = 128;
const MAX_HELD_BYTES: usize = 256 << 10;

type Append = AppendEntriesRequest<Types>;
type Position = Option<LogIdOf<Types>>;

/// When a follower last asked this member for a read index. Clones share it.
#[derive(Clone, Default)]
pub struct FollowerReads(watch::Sender<Option<Instant>>);

impl FollowerReads {
    /// Records a read, and releases the entries that are held.
    pub fn note(&self) {
        self.0.send_if_modified(|last| !is_recent(last.replace(Instant::now())));
    }
}

fn is_recent(read_at: Option<Instant>) -> bool {
    read_at.is_some_and(|at| at.elapsed() < READ_MEMORY)
}

fn last_id(append: &Append) -> Position {
    append.entries.last().map(|entry| entry.log_id).or(append.prev_log_id)
}

fn has_uncommitted_entries(append: &Append) -> bool {
    !append.entries.is_empty() && last_id(append) > append.leader_commit
}

/// Whether the append is small, and has only commands. Elections and changes of membership never wait.
fn is_routine(append: &Append) -> bool {
    let sizes = append.entries.iter().map(|entry| match &entry.payload {
        EntryPayload::Normal(proposal) => Some(proposal.0.command.len()),
        _ => None,
    });
    append.entries.len() < MAX_HELD_ENTRIES && sizes.sum::<Option<usize>>().is_some_and(|bytes| bytes < MAX_HELD_BYTES)
}

/// Turns openraft's appends for one follower into fewer.
pub struct Pacer<S> {
    delays: Delays,
    appends: Fuse<S>,
    /// An append that does not continue the one before it, and so could not join it.
    set_aside: Option<Append>,
    is_spare: Arc<AtomicBool>,
    reads: watch::Receiver<Option<Instant>>,
    /// The commit index that the follower was last told, and when.
    told: Option<(Position, Instant)>,
}

impl<S: Stream<Item = Append> + Unpin> Pacer<S> {
    /// `is_spare` says that the group committed the last entries before this follower had acknowledged them, so that no
    /// write was waiting for it.
    pub fn new(appends: S, is_spare: Arc<AtomicBool>, reads: &FollowerReads) -> Self {
        let reads = reads.0.subscribe();
        Self { delays: DELAYS, appends: appends.fuse(), set_aside: None, is_spare, reads, told: None }
    }

    pub fn into_stream(self) -> impl Stream<Item = Append> {
        unfold(self, |mut pacer| async move { Some((pacer.next().await?, pacer)) })
    }

    fn followers_read(&mut self) -> bool {
        is_recent(*self.reads.borrow_and_update())
    }

    fn may_hold(&mut self, append: &Append) -> bool {
        append.entries.is_empty()
            || (self.is_spare.load(Ordering::Relaxed) && !self.followers_read() && is_routine(append))
    }

    /// Adds the appends that follow to `held`, until it has to be sent.
    async fn hold(&mut self, held: &mut Append) {
        let latest = Instant::now() + self.delays.longest_hold;
        // An entry that a write is waiting for, and the time by which the others must have committed it.
        let mut awaited: Option<(Position, Instant)> = None;
        while self.may_hold(held) {
            let now = Instant::now();
            awaited.take_if(|(id, _)| *id <= held.leader_commit);
            if has_uncommitted_entries(held) {
                awaited.get_or_insert((last_id(held), now + self.delays.commit_patience));
            }
            let due = awaited.map_or(latest, |(_, by)| by.min(latest));
            if due <= now {
                return;
            }
            tokio::select! {
                biased;
                next = self.appends.next() => match next {
                    Some(next) if next.vote == held.vote && next.prev_log_id == last_id(held) => {
                        held.leader_commit = next.leader_commit;
                        held.entries.extend(next.entries);
                    }
                    other => {
                        self.set_aside = other;
                        return;
                    }
                },
                Ok(()) = self.reads.changed() => {}
                () = tokio::time::sleep_until(due) => return,
            }
        }
    }

    async fn next(&mut self) -> Option<Append> {
        let mut append = match self.set_aside.take() {
            Some(append) => append,
            None => self.appends.next().await?,
        };
        self.hold(&mut append).await;
        // The commit of this append's own entries will cause another append, which can carry the index.
        let can_wait = has_uncommitted_entries(&append) && !self.followers_read();
        match self.told {
            Some((committed, at)) if can_wait && at.elapsed() < self.delays.commit_pause => {
                append.leader_commit = committed
            }
            _ => self.told = Some((append.leader_commit, Instant::now())),
        }
        Some(append)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use futures::FutureExt;
    use futures::stream::{BoxStream, iter, pending};
    use openraft::Entry;
    use ozone_proto::{LogId, RaftVote};

    use super::*;
    use crate::wire;

    fn id(index: u64) -> LogIdOf<Types> {
        wire::to_log_id(LogId { term: 1, leader: 1, index })
    }

    fn append(indexes: Range<u64>, committed: u64) -> Append {
        let entry = |index| Entry { log_id: id(index), payload: EntryPayload::Normal(wire::Proposal::default()) };
        Append {
            vote: wire::to_vote(Some(RaftVote { term: 1, leader: 1, committed: true })).unwrap(),
            prev_log_id: Some(id(indexes.start - 1)),
            entries: indexes.map(entry).collect(),
            leader_commit: Some(id(committed)),
        }
    }

    fn outline(append: Append) -> (Range<u64>, u64) {
        let first = append.prev_log_id.unwrap().index + 1;
        assert!(append.entries.iter().zip(first..).all(|(entry, index)| entry.log_id.index == index));
        (first..first + append.entries.len() as u64, append.leader_commit.unwrap().index)
    }

    const HOUR: Duration = Duration::from_secs(3600);
    const MOMENT: Duration = Duration::from_millis(1);
    const ENDLESS: Delays = Delays { longest_hold: HOUR, commit_patience: HOUR, commit_pause: HOUR };

    /// The paced form of a stream that has these appends, and then stays open.
    fn open(appends: Vec<Append>, is_spare: bool, delays: Delays, reads: &FollowerReads) -> BoxStream<'static, Append> {
        let pacer = Pacer::new(iter(appends).chain(pending()), Arc::new(is_spare.into()), reads);
        Pacer { delays, ..pacer }.into_stream().boxed()
    }

    /// The entries and the commit index of each append that is sent without a wait.
    fn sent_now(stream: &mut BoxStream<'static, Append>) -> Vec<(Range<u64>, u64)> {
        std::iter::from_fn(|| stream.next().now_or_never().flatten()).map(outline).collect()
    }

    async fn sent_later(mut stream: BoxStream<'static, Append>) -> (Range<u64>, u64) {
        outline(tokio::time::timeout(Duration::from_secs(60), stream.next()).await.unwrap().unwrap())
    }

    #[tokio::test]
    async fn a_needed_follower_gets_entries_at_once_and_a_commit_index_only_with_them_and_after_a_pause() {
        for (commit_pause, told_second) in [(HOUR, 1), (Duration::ZERO, 2)] {
            let appends = vec![append(2..2, 1), append(2..3, 1), append(3..3, 2), append(3..4, 2), append(4..4, 3)];
            let mut stream = open(appends, false, Delays { commit_pause, ..ENDLESS }, &FollowerReads::default());
            assert_eq!(sent_now(&mut stream), [(2..3, 1), (3..4, told_second)]);
        }
    }

    #[tokio::test]
    async fn the_last_commit_is_announced_when_writes_stop() {
        let delays = Delays { longest_hold: MOMENT, ..ENDLESS };
        let mut stream = open(vec![append(2..3, 1), append(3..3, 2)], false, delays, &FollowerReads::default());
        stream.next().await;
        assert_eq!(sent_later(stream).await, (3..3, 2));
    }

    #[tokio::test]
    async fn a_heartbeat_is_not_held() {
        let pacer = Pacer::new(iter([append(2..2, 1)]), Arc::new(true.into()), &FollowerReads::default());
        assert_eq!(sent_now(&mut pacer.into_stream().boxed()), [(2..2, 1)]);
    }

    #[tokio::test]
    async fn a_spare_follower_gets_entries_soon_only_if_the_others_do_not_commit_them() {
        let reads = FollowerReads::default();
        let impatient = Delays { commit_patience: Duration::ZERO, ..ENDLESS };
        assert_eq!(sent_now(&mut open(vec![append(2..4, 3)], true, impatient, &reads)), []);
        let delays = Delays { commit_patience: MOMENT, ..ENDLESS };
        assert_eq!(sent_later(open(vec![append(2..4, 2)], true, delays, &reads)).await, (2..4, 2));
    }

    #[tokio::test]
    async fn a_read_on_a_follower_releases_the_held_entries() {
        let reads = FollowerReads::default();
        let mut stream = open(vec![append(2..3, 1), append(3..3, 2), append(3..4, 2)], true, ENDLESS, &reads);
        assert_eq!(sent_now(&mut stream), []);
        reads.note();
        assert_eq!(sent_now(&mut stream), [(2..4, 2)]);
    }

    #[tokio::test]
    async fn appends_are_joined_only_without_a_gap_and_up_to_a_limit() {
        let appends = vec![append(2..3, 900), append(5..100, 900), append(100..200, 900), append(200..201, 900)];
        let mut stream = open(appends, true, ENDLESS, &FollowerReads::default());
        assert_eq!(sent_now(&mut stream), [(2..3, 900), (5..200, 900)]);
    }
}
