//! Ends a process that has lost its place in the group.
//!
//! A machine that cannot be reached by its administrator may still reach the group, so nobody can stop its process. If
//! that went on running, it would answer at its successor's address, and advertise its own IP address for it.

use std::fmt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ozone_proto::{Member, MemberStatus};

use crate::group::Group;

const CHECK_PAUSE: Duration = Duration::from_millis(500);

/// Why this process must end.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Fenced {
    Removed,
    Replaced,
}

impl fmt::Display for Fenced {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Removed => "this member was removed from its group; to use it again, start it and add it",
            Self::Replaced => "another process has taken this member's name; do not start this one again",
        })
    }
}

/// What a leader's status says about `me`, whose own record of the members is the log entry `known_index`.
fn judge(me: &Member, known_index: u64, leader: &MemberStatus) -> Option<Fenced> {
    let members = || leader.voters.iter().chain(&leader.learners);
    // A status from before this member joined does not list it either.
    if !leader.leader || leader.applied_index < known_index || members().any(|member| member.id == me.id) {
        return None;
    }
    Some(if members().any(|member| member.name == me.name) { Fenced::Replaced } else { Fenced::Removed })
}

impl Group {
    /// Whether a removal ends this process. One that advertises no IP address keeps no successor from being found, so
    /// it may stay until it is added again or replaced. One that has not caught up may be waiting to be added.
    pub(crate) fn ends_when_removed(&self) -> bool {
        self.0.has_caught_up.load(Ordering::Relaxed) && self.0.node.credential.addresses().own().is_some()
    }

    /// Returns once this process must end.
    pub(crate) async fn watch_for_fencing(&self) -> Fenced {
        loop {
            tokio::time::sleep(CHECK_PAUSE).await;
            match self.leaders_verdict() {
                Some(Fenced::Removed) if !self.ends_when_removed() => {}
                Some(fenced) => return fenced,
                None if self.has_lost_its_address().await => return Fenced::Replaced,
                None => {}
            }
        }
    }

    fn leaders_verdict(&self) -> Option<Fenced> {
        // A process that starts on an old folder is not listed either, and must be able to join again.
        if !self.0.has_caught_up.load(Ordering::Relaxed) {
            return None;
        }
        let known_index = self.metrics(|metrics| metrics.membership_config.log_id().map_or(0, |id| id.index));
        let survey = self.0.survey.lock();
        survey.values().find_map(|answer| judge(&self.0.me, known_index, &answer.status))
    }

    /// Whether this member's address now leads to another process of its name. Nobody can call this one then, so as a
    /// leader it would hold up its whole group.
    async fn has_lost_its_address(&self) -> bool {
        let Member { id, name, address } = &self.0.me;
        let book = self.0.node.credential.addresses();
        let has_moved =
            book.own().zip(book.get(address)).is_some_and(|(own, listed)| own.ip != listed.ip().to_string());
        if !has_moved {
            return false;
        }
        let Some(rival) = self.0.network.describe(address).await else { return false };
        // Of two processes that have not caught up, neither is known to be the successor.
        (rival.caught_up || self.0.has_caught_up.load(Ordering::Relaxed))
            && rival.member.is_some_and(|member| member.name == *name && member.id != *id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_leader_that_is_not_behind_this_member_can_fence_it() {
        let member = |id, name: &str| Member { id, name: name.to_owned(), ..Member::default() };
        let me = member(1, "a");
        for (leader, applied_index, learner, expected) in [
            (true, 10, me.clone(), None),
            (true, 10, member(3, "c"), Some(Fenced::Removed)),
            (true, 10, member(3, "a"), Some(Fenced::Replaced)),
            (true, 9, member(3, "a"), None),
            (false, 10, member(3, "a"), None),
        ] {
            let voters = vec![member(2, "b")];
            let status = MemberStatus { leader, applied_index, voters, learners: vec![learner], ..Default::default() };
            assert_eq!(judge(&me, 10, &status), expected, "{status:?}");
        }
    }
}
