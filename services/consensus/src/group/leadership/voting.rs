//! Keeps a member that runs on an old copy of its folder from electing a leader that lacks acknowledged writes.
//!
//! Raft trusts each voter to remember what it has acknowledged. So until a member has caught up for the first time, it
//! compares a candidate's log with those of the other voters too.

use std::sync::atomic::Ordering;

use futures::future::join_all;
use openraft::async_runtime::WatchReceiver;
use ozone_core::node::blocking;
use ozone_proto::{LogId, MemberStatus};

use crate::group::Group;
use crate::wire::{self, recency};

/// A copy of a whole disk looks like the original. So every member is careful for this many election timeouts after its
/// start, but heeds only the voters that answer.
const CAREFUL_TIMEOUTS: u32 = 2;

/// What another voter says of its log.
#[derive(Clone, Copy)]
enum Witness {
    Silent,
    EndsAt(Option<LogId>),
}

impl Witness {
    /// A member of version 101 answers, but does not say where its log ends.
    fn of(status: Option<MemberStatus>) -> Self {
        status.and_then(|status| status.health).map_or(Self::Silent, |health| Self::EndsAt(health.last_entry))
    }
}

/// Says why the candidate gets no vote.
fn judge(candidate: Option<LogId>, runs_on_copy: bool, witnesses: &[(&str, Witness)]) -> Result<(), String> {
    witnesses.iter().try_for_each(|(name, witness)| match witness {
        Witness::Silent if runs_on_copy => Err(format!("{name} has not shown its log, which may be later")),
        Witness::EndsAt(last) if recency(*last) > recency(candidate) => Err(format!("{name} has a later log")),
        _ => Ok(()),
    })
}

impl Group {
    pub(crate) fn last_entry(&self) -> Option<LogId> {
        self.0.raft.data_metrics().borrow_watched().last_log.map(wire::from_log_id)
    }

    /// Whether this member may vote for a candidate, itself included, whose log ends at `candidate`.
    pub(crate) async fn may_elect(&self, candidate: Option<LogId>) -> Result<(), String> {
        let runs_on_copy = self.0.log.watermark().is_copy();
        let is_careful = !self.0.has_caught_up.load(Ordering::Relaxed)
            && self.0.started.elapsed() < CAREFUL_TIMEOUTS * self.0.timers.election_timeout;
        if !runs_on_copy && !is_careful {
            return Ok(());
        }
        let voters = self.other_voters();
        let mut calls = Vec::new();
        for (id, contact) in &voters {
            calls.push(async move {
                // The candidate waits for a little over three heartbeats.
                let answer = tokio::time::timeout(2 * self.0.timers.heartbeat(), self.ask_voter(*id, contact)).await;
                (contact.name.as_str(), Witness::of(answer.ok().flatten().map(|answer| answer.status)))
            });
        }
        judge(candidate, runs_on_copy, &join_all(calls).await)
    }

    /// Takes the leader's word for what this member has acknowledged.
    pub(crate) async fn check_memory(&self, acknowledged: LogId) {
        let last = self.last_entry();
        if recency(last) < recency(Some(acknowledged)) && !self.0.was_told_stale.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                acknowledged = acknowledged.index,
                found = last.map(|id| id.index),
                "this member's folder is older than what it has acknowledged; catching up from the leader"
            );
            self.set_copy(true).await;
        }
    }

    pub(crate) async fn note_caught_up(&self) {
        self.0.has_caught_up.store(true, Ordering::Relaxed);
        if self.0.log.watermark().is_copy() {
            tracing::info!("this member has caught up from a copy of its folder, and votes freely again");
            self.set_copy(false).await;
        }
    }

    async fn set_copy(&self, is_copy: bool) {
        let watermark = self.0.log.watermark().clone();
        if let Err(error) = blocking(move || watermark.set_copy(is_copy)).await {
            tracing::warn!(%error, "cannot record whether this member's folder is a copy");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_on_a_copy_votes_only_for_a_log_that_every_voter_has_shown_to_be_the_latest() {
        let entry = |index| Some(LogId { term: 1, leader: 1, index });
        for (runs_on_copy, third, expected) in [
            (true, Witness::EndsAt(entry(5)), true),
            (true, Witness::EndsAt(entry(6)), false),
            (true, Witness::Silent, false),
            (true, Witness::of(Some(MemberStatus { health: None, ..MemberStatus::default() })), false),
            (false, Witness::EndsAt(entry(6)), false),
            (false, Witness::Silent, true),
        ] {
            let witnesses = [("candidate", Witness::EndsAt(entry(5))), ("third", third)];
            assert_eq!(judge(entry(5), runs_on_copy, &witnesses).is_ok(), expected);
        }
    }
}
