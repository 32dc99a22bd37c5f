//! The status that a member reports: whether it leads, whether it is caught up, and its health.

use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, ServerState};
use ozone_core::clock::now_ms;
use ozone_core::version::Version;
use ozone_proto::{MemberHealth, MemberStatus};

use crate::group::Group;

/// Tracks whether a follower is caught up, which means that it has applied what the leader had committed a moment ago.
#[derive(Default)]
pub(crate) struct CatchUp {
    /// The commit index that the follower is working towards, and when the leader announced it.
    target: Option<(u64, Instant)>,
    /// When the leader announced the latest target that the follower has reached.
    caught_up_as_of: Option<Instant>,
}

impl Group {
    pub(crate) fn heard_commit(&self, committed: u64) {
        let applied = self.metrics(|metrics| metrics.last_applied.map_or(0, |id| id.index));
        let mut catch_up = self.0.catch_up.lock();
        let (index, heard) = *catch_up.target.get_or_insert((committed, Instant::now()));
        if applied >= index {
            *catch_up = CatchUp { target: Some((committed, Instant::now())), caught_up_as_of: Some(heard) };
        }
    }

    /// The current term, if this member believes that it leads. Only a successful `read` or `propose` proves that it
    /// does.
    pub fn leader_term(&self) -> Option<u64> {
        self.metrics(|metrics| {
            // A sole voter sends no heartbeats, so it gets no acknowledgements.
            let alone = metrics.membership_config.voter_ids().all(|voter| voter == self.0.me.id);
            let acknowledged =
                alone || metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < self.0.timers.election_timeout);
            (metrics.state == ServerState::Leader && acknowledged).then_some(metrics.current_term)
        })
    }

    /// Waits until this member has won an election, for at most `limit`. [`Self::leader_term`] shows that a moment later.
    pub async fn wait_until_elected(&self, limit: Duration) {
        let mut metrics = self.0.raft.server_metrics();
        // The caller looks at the outcome itself, whatever has ended the wait.
        let _ = tokio::time::timeout(limit, metrics.wait_until(|metrics| metrics.state == ServerState::Leader)).await;
    }

    pub(crate) fn health(&self) -> MemberHealth {
        let following = self.current_leader_name().unwrap_or_default();
        let last_entry = self.last_entry();
        let disk = self.0.space.latest();
        let stalls = self.0.stalls.lock();
        let findings = self.0.findings.lock();
        MemberHealth {
            following,
            last_entry,
            runs_on_copy: self.0.log.watermark().is_copied_folder(),
            wall_clock_ms: now_ms(),
            stalled_percent: stalls.percent(self.0.timers.stall_window(), Instant::now()),
            was_slow: stalls.was_slow(),
            disk_level: disk.level().into(),
            disk_free_bytes: disk.free,
            damage: findings.damage.clone().unwrap_or_default(),
            scrub: findings.latest.clone(),
            differs_from: findings.differs_from.values().cloned().collect(),
            ends_when_removed: self.ends_when_removed(),
        }
    }

    pub(crate) async fn status(&self) -> MemberStatus {
        let initialized = self.0.raft.is_initialized().await.unwrap_or(true);
        let leader = self.leader_term().is_some();
        let is_current =
            self.0.catch_up.lock().caught_up_as_of.is_some_and(|at| at.elapsed() < self.0.timers.election_timeout);
        let apparent = self.apparent_version();
        let stopping = self.0.node.stop.is_cancelled();
        let health = Some(self.health());
        self.metrics(|metrics| {
            let membership = &metrics.membership_config;
            let members = membership.nodes().map(|(id, contact)| contact.member(*id));
            let (voters, learners): (Vec<_>, Vec<_>) =
                members.partition(|member| membership.voter_ids().any(|voter| voter == member.id));
            // A joining member counts as a voter only when it is in both sets of a joint membership. Until then, the
            // group still depends on its old majority.
            let sets = membership.get_joint_config();
            let votes = !sets.is_empty() && sets.iter().all(|set| set.contains(&self.0.me.id));
            MemberStatus {
                member: Some(self.0.me.clone()),
                initialized,
                leader,
                caught_up: apparent.is_some() && !stopping && (leader || (is_current && votes)),
                applied_index: metrics.last_applied.map_or(0, |id| id.index),
                purged_index: metrics.purged.map_or(0, |id| id.index),
                term: metrics.current_term,
                versions: Some(self.0.options.software.acting_as(apparent.unwrap_or(Version::FIRST))),
                voters,
                learners,
                role: self.0.options.role.into(),
                transfer: self.0.receiver.progress(),
                health,
            }
        })
    }
}
