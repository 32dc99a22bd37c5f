//! How a member with an empty disk joins or forms its group, and how the leader admits it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures::future::join_all;
use openraft::ChangeMembers;
use ozone_core::members::Peer;
use ozone_core::transport::with_timeout;
use ozone_proto::raft_client::RaftClient;
use ozone_proto::{Member, MemberStatus, Reason, Refusal};

use crate::group::Group;
use crate::group::quorum::{QUORUM_LIMIT, RaftFailure};
use crate::wire::Contact;

const POLL_PAUSE: Duration = Duration::from_millis(100);
const RECONFIRM_PAUSE: Duration = Duration::from_secs(3);
const LOG_PAUSE: Duration = Duration::from_secs(30);

/// What a member that is not yet a voter does next.
#[derive(Debug, PartialEq, Eq)]
enum Step {
    /// Ask to join. The number is the leader's position in the list of peers.
    Join(usize),
    Form,
    Wait(&'static str),
}

/// Decides whether to join the group, form it or wait. `peers` has the status of every listed member, this one
/// included, with `None` for a member that did not answer.
fn next_step(may_form: bool, listed_first: bool, peers: &[Option<MemberStatus>]) -> Step {
    let answered = || peers.iter().flatten();
    if let Some(leader) = peers.iter().position(|peer| peer.as_ref().is_some_and(|status| status.leader)) {
        Step::Join(leader)
    } else if answered().any(|status| status.initialized) {
        Step::Wait("the group has no leader")
    } else if answered().count() < peers.len() {
        // The silent member may hold the group's data.
        Step::Wait("not every member answers")
    } else if !may_form {
        Step::Wait("every member is empty, and a new group is formed only with --bootstrap")
    } else if listed_first {
        Step::Form
    } else {
        Step::Wait("the first member is about to form the group")
    }
}

/// The contacts of the members that answered, by id.
pub(crate) fn contacts(statuses: Vec<Option<MemberStatus>>) -> BTreeMap<u64, Contact> {
    let members = statuses.into_iter().flatten().filter_map(|status| status.member);
    members.map(|Member { id, name, address }| (id, Contact { name, address })).collect()
}

impl Group {
    /// Joins or forms the group, and returns once this member is a voter.
    pub(crate) async fn join_or_form(&self, may_form: bool) {
        let mut logged = Instant::now();
        while !self.is_settled_voter() {
            if let Err(why) = self.take_step(may_form).await {
                self.0.node.telemetry.set_not_ready(format!("not in the group yet: {why}"));
                if logged.elapsed() > LOG_PAUSE {
                    tracing::warn!(%why, "not in the group yet");
                    logged = Instant::now();
                }
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    /// Asks to join again whenever this member is not caught up or not a settled voter.
    ///
    /// Its view of the membership can be out of date: it may run on an old disk that was since replaced, or a leader
    /// may have stopped halfway through a change. Asking to join repairs both, and is harmless otherwise.
    pub(crate) async fn reconfirm_membership(&self) {
        loop {
            tokio::time::sleep(RECONFIRM_PAUSE).await;
            if (!self.is_settled_voter() || !self.status().await.caught_up)
                && let Err(why) = self.take_step(false).await
            {
                tracing::debug!(%why, "cannot confirm this member's place in the group");
            }
        }
    }

    async fn take_step(&self, may_form: bool) -> Result<(), Refusal> {
        let peers = self.0.network.members.peers();
        let statuses = join_all(peers.iter().map(|peer| self.describe_peer(peer))).await;
        match next_step(may_form, peers[0].name == self.0.me.name, &statuses) {
            Step::Join(leader) => self.ask_to_join(&peers[leader]).await,
            Step::Form => self.form(statuses).await,
            Step::Wait(why) => Err(Reason::Unavailable.because(why)),
        }
    }

    /// Whether this member is a voter, and no membership change is half done.
    fn is_settled_voter(&self) -> bool {
        let membership = self.metrics(|metrics| metrics.membership_config.clone());
        matches!(&membership.get_joint_config()[..], [voters] if voters.contains(&self.0.me.id))
    }

    /// A peer's status. Returns `None` if it does not answer, or if a member of another name answers at its address.
    pub(crate) async fn describe_peer(&self, peer: &Peer) -> Option<MemberStatus> {
        if peer.name == self.0.me.name {
            return Some(self.status().await);
        }
        let status = self.0.network.describe(&peer.address).await?;
        status.member.as_ref().is_some_and(|member| member.name == peer.name).then_some(status)
    }

    async fn ask_to_join(&self, leader: &Peer) -> Result<(), Refusal> {
        let mut client = RaftClient::new(self.0.network.channels.to(&leader.address)?);
        with_timeout(3 * QUORUM_LIMIT, client.join(self.0.node.credential.request(self.0.me.clone()))).await.map(drop)
    }

    async fn form(&self, statuses: Vec<Option<MemberStatus>>) -> Result<(), Refusal> {
        let _not_restoring = self.0.membership_lock.lock().await;
        let members = contacts(statuses);
        tracing::info!(members = members.len(), "forming the group");
        self.0.raft.initialize(members).await.map_err(RaftFailure::refusal)
    }

    pub(crate) async fn change_members(&self, change: ChangeMembers<u64, Contact>) -> Result<(), Refusal> {
        let changed = self.0.raft.change_membership(change, false).await;
        changed.map(drop).map_err(RaftFailure::refusal)
    }

    /// Handles a request to join, on the leader. `joiner` becomes a learner. Once it has caught up, it becomes a voter,
    /// and replaces the earlier ids of the same name.
    pub(crate) async fn admit(&self, joiner: Member) -> Result<(), Refusal> {
        let Member { id, name, address } = joiner;
        let _one_at_a_time = self.0.membership_lock.lock().await;
        self.read().await?;
        let current = self.metrics(|metrics| metrics.membership_config.clone());
        // Only a known name may join. Otherwise a removed member that still runs would come straight back.
        let is_known = current.nodes().any(|(_, contact)| contact.name == name);
        if !is_known || (name == self.0.me.name && id != self.0.me.id) {
            let message = format!("`{name}` is not another member of this group; `admin member add` adds one");
            return Err(Reason::InvalidArgument.because(message));
        }
        let earlier_ids = current.nodes().filter(|(other, contact)| contact.name == name && **other != id);
        let earlier_ids: BTreeSet<u64> = earlier_ids.map(|(other, _)| *other).collect();
        let change = |change| self.change_members(change);
        if let [_, goal] = &current.get_joint_config()[..] {
            // Finish the change that an earlier leader left half done. The joiner then asks again.
            return change(ChangeMembers::ReplaceAllVoters(goal.clone())).await;
        }
        if current.voter_ids().any(|voter| voter == id) {
            return Ok(());
        }
        let contact = Contact { name: name.clone(), address };
        // A replaced process that still runs can ask too. The name belongs to the one that its address leads to.
        if self.ask_voter(id, &contact).await.is_none() {
            let address = self.0.network.address(&contact);
            return Err(Reason::Unavailable.because(format!("the leader does not reach this process at {address}")));
        }
        if current.get_node(&id).is_none() {
            tracing::info!(member = name, "adding a learner");
            change(ChangeMembers::AddNodes([(id, contact)].into())).await?;
        }
        let abandoned: BTreeSet<_> = current.membership().learner_ids().filter(|id| earlier_ids.contains(id)).collect();
        if !abandoned.is_empty() {
            change(ChangeMembers::RemoveNodes(abandoned)).await?;
        }

        let goal = self.metrics(|metrics| metrics.last_applied);
        let wait = self.0.raft.wait(Some(QUORUM_LIMIT));
        let matched = |metrics: &openraft::RaftMetrics<_>| metrics.replication.as_ref()?.get(&id).copied()?;
        let caught_up = wait.metrics(|metrics| matched(metrics) >= goal, "the learner catches up").await;
        caught_up.map_err(|_| Reason::Unavailable.because("still catching up"))?;
        tracing::info!(member = name, "making a learner a voter");
        let voters = current.voter_ids().filter(|voter| !earlier_ids.contains(voter)).chain([id]);
        change(ChangeMembers::ReplaceAllVoters(voters.collect())).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_is_formed_only_by_the_first_of_all_empty_members_and_only_if_allowed() {
        let member = |initialized, leader| Some(MemberStatus { initialized, leader, ..MemberStatus::default() });
        let empty = || member(false, false);
        let follower = || member(true, false);
        let leader = || member(true, true);
        assert_eq!(next_step(true, true, &[empty(), empty(), empty()]), Step::Form);
        assert_eq!(next_step(true, true, &[empty(), follower(), leader()]), Step::Join(2));
        for (may_form, first, peers) in [
            (false, true, [empty(), empty(), empty()]),
            (true, false, [empty(), empty(), empty()]),
            (true, true, [empty(), empty(), None]),
            (true, true, [empty(), empty(), follower()]),
        ] {
            assert!(matches!(next_step(may_form, first, &peers), Step::Wait(_)), "{peers:?}");
        }
    }
}
