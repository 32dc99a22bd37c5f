//! Leadership transfer: a leader passes the lead to a follower of its choice.

use openraft::{Instant as _, RaftMetrics};

use crate::group::Group;
use crate::wire::Types;

impl Group {
    /// Passes the lead to the reachable follower with the longest log, so that clients need not wait for an election
    /// timeout.
    pub(crate) async fn hand_over(&self) {
        let successor = self.metrics(|metrics| {
            let matched = metrics.replication.as_ref()?;
            let heard = metrics.heartbeat.as_ref()?;
            let in_touch = |id: &u64| {
                heard.get(id).copied().flatten().is_some_and(|at| at.elapsed() < self.0.timers.election_timeout)
            };
            let others = metrics.membership_config.voter_ids().filter(|id| *id != self.0.me.id).filter(in_touch);
            others.max_by_key(|id| (matched.get(id).copied(), heard.get(id).copied().flatten().map(|at| *at)))
        });
        if let Some(successor) = successor {
            self.hand_over_to(successor).await;
        }
    }

    pub(crate) async fn hand_over_to(&self, successor: u64) {
        let wait = self.0.raft.wait(Some(self.0.timers.hand_over_limit()));
        let succeeded =
            |metrics: &RaftMetrics<Types>| metrics.current_leader.is_some_and(|leader| leader != self.0.me.id);
        if self.0.raft.trigger().transfer_leader(successor).await.is_ok()
            && wait.metrics(succeeded, "hand-over").await.is_ok()
        {
            tracing::info!("handed the lead over");
        } else {
            tracing::warn!("could not hand the lead over");
        }
    }
}
