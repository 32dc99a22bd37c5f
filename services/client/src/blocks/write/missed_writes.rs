//! Tells SCM that a replica has missed a chunk. SCM then closes the container, and reconciliation fills the gap.
//!
//! A failed write is reported at once. What a laggard misses is reported after a while, because the next container
//! would most likely have the same laggard, and would be closed in its turn.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use ozone_core::ids::ContainerId;
use ozone_proto::{DatanodeAddress, Reason, Refusal};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::leases::Lease;
use crate::blocks::Shared;

const MIN_DELAY: Duration = Duration::from_secs(5);
const MAX_DELAY: Duration = Duration::from_secs(300);
/// A datanode that has missed nothing for this long has recovered, so its repairs need wait no longer.
const RECOVERED_AFTER: Duration = Duration::from_secs(30);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const REPORT_PAUSE: Duration = Duration::from_secs(5);

/// A time in which one datanode keeps missing chunks. It ends after `MAX_DELAY` without a miss.
#[derive(Clone, Copy)]
struct Spell {
    began: Instant,
    last_miss: Instant,
}

impl Spell {
    /// Whether a container that has had a gap since `gap_since` is to be reported now. The longer the spell had lasted
    /// by then, the longer the container stays open.
    fn is_due(self, gap_since: Instant, now: Instant) -> bool {
        let delay = (3 * (gap_since - self.began)).clamp(MIN_DELAY, MAX_DELAY);
        now - gap_since >= delay || now - self.last_miss >= RECOVERED_AFTER
    }
}

#[derive(Default)]
struct State {
    spells: HashMap<u64, Spell>,
    unreported_containers: HashSet<u64>,
}

#[derive(Default)]
pub struct Repairs(Mutex<State>);

impl Repairs {
    /// Gives true unless a report of this container is waiting already.
    fn note_miss(&self, node: u64, container: u64, now: Instant) -> bool {
        let mut state = self.0.lock();
        state.spells.retain(|_, spell| now - spell.last_miss < MAX_DELAY);
        state.spells.entry(node).or_insert(Spell { began: now, last_miss: now }).last_miss = now;
        state.unreported_containers.insert(container)
    }

    fn is_due(&self, node: u64, gap_since: Instant) -> bool {
        self.0.lock().spells.get(&node).is_none_or(|spell| spell.is_due(gap_since, Instant::now()))
    }
}

impl Shared {
    pub(super) fn report_failure(self: &Arc<Self>, lease: &Lease, failure: &Refusal) {
        if failure.reason() == Reason::ContainerNotOpen || !lease.first_failure() {
            return;
        }
        let shared = self.clone();
        let container = ContainerId(lease.grant.container);
        let cause = failure.to_string();
        tracing::warn!(%container, %cause, "a replica missed a write");
        self.tasks.spawn(async move { shared.send_report(container, cause).await });
    }

    /// A gateway that is stopping sends its waiting reports at once.
    pub(super) fn report_dropped_copy(self: &Arc<Self>, container: ContainerId, node: &DatanodeAddress) {
        self.dropped_copies.inc();
        let gap_since = Instant::now();
        if !self.repairs.note_miss(node.id, container.0, gap_since) {
            return;
        }
        let shared = self.clone();
        let node_id = node.id;
        let cause = format!("{} lags behind the other datanodes", node.name);
        tracing::warn!(%container, %cause, "a replica missed a write");
        self.tasks.spawn(async move {
            while !shared.repairs.is_due(node_id, gap_since) && !shared.stopping.is_cancelled() {
                shared.stopping.run_until_cancelled(sleep(CHECK_INTERVAL)).await;
            }
            shared.send_report(container, cause).await;
            shared.repairs.0.lock().unreported_containers.remove(&container.0);
        });
    }

    /// Keeps trying through an outage of SCM, because nothing else tells it of the gap.
    async fn send_report(&self, container: ContainerId, cause: String) {
        while let Err(refusal) = self.cluster.scm().report_failed_write(container, cause.clone()).await {
            tracing::warn!(%container, %refusal, "cannot report the missed write");
            let may_pass = refusal.is_transient() || refusal.reason() == Reason::NoSpace;
            if !may_pass || self.stopping.run_until_cancelled(sleep(REPORT_PAUSE)).await.is_none() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_laggard_has_its_container_closed_ever_less_often_and_soon_after_it_recovers() {
        let began = Instant::now();
        let at = |second| began + Duration::from_secs(second);
        let mut closed_at = Vec::new();
        for second in 0..=1000 {
            let gap_since = at(closed_at.last().copied().unwrap_or(0));
            if (Spell { began, last_miss: at(second.min(950)) }).is_due(gap_since, at(second)) {
                closed_at.push(second);
                if second > 950 {
                    break;
                }
            }
        }
        assert_eq!(closed_at, [5, 20, 80, 320, 620, 920, 980]);
    }
}
