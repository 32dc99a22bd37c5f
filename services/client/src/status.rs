//! One view of a whole cluster, gathered from every SCM and OM.

use std::time::Duration;

use ozone_proto::{
    ContainerCounts, Finalization, MemberStatus, NodeHealth, Role, ScmOverview, TransferProgress, Versions,
};

use crate::{Cluster, MemberAnswers};

/// A cluster is low on space when less than this share of its capacity is left for writes.
const LOW_SPACE_PERCENT: u128 = 15;

#[derive(Clone, Debug, Default)]
pub struct ClusterStatus {
    /// There are no problems.
    pub healthy: bool,
    /// A write can succeed now.
    pub writable: bool,
    pub safe_mode: bool,
    /// One sentence each.
    pub problems: Vec<String>,
    pub nodes: Vec<NodeStatus>,
    pub capacity: Capacity,
    pub containers: ContainerCounts,
    /// The highest versions to which an admin has asked to finalize. Unknown if SCM does not answer.
    pub finalization: Option<Finalization>,
    /// SCM's own answer.
    pub overview: Option<ScmOverview>,
}

#[derive(Clone, Debug, Default)]
pub struct NodeStatus {
    pub name: String,
    pub role: Role,
    pub up: bool,
    pub leader: bool,
    pub caught_up: bool,
    /// Unknown for a node that has not answered.
    pub versions: Option<Versions>,
    /// A datanode that has been silent for so long that nothing waits for it.
    pub dead: bool,
    /// Why SCM refuses this datanode.
    pub fenced: Option<String>,
    /// The checkpoint that this member is being sent.
    pub transfer: Option<TransferProgress>,
    /// An SCM's or OM's own answer.
    pub member: Option<MemberStatus>,
}

/// Raw bytes on the datanodes that are up, before replication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// What writes can still take.
    pub free_bytes: u64,
    pub low_space: bool,
}

impl Cluster {
    /// Answers within a few seconds, whatever is down.
    pub async fn status(&self) -> ClusterStatus {
        let hurried = self.with_patience(Duration::ZERO);
        let overview = tokio::time::timeout(Duration::from_secs(10), hurried.scm.overview());
        let (scm, om, overview) = tokio::join!(self.scm.members(), self.om.members(), overview);
        let mut status = ClusterStatus::default();
        status.add_group(Role::Scm, scm);
        let om_leads = status.add_group(Role::Om, om);
        match overview {
            Ok(Ok(overview)) => {
                status.writable = om_leads && overview.not_writable.is_empty();
                status.add_overview(overview);
            }
            Ok(Err(refusal)) => status.problems.push(format!("the datanodes' state is unknown: {refusal}")),
            Err(_) => status.problems.push("the datanodes' state is unknown: SCM does not answer".to_owned()),
        }
        status.healthy = status.problems.is_empty();
        status
    }
}

impl ClusterStatus {
    /// Returns whether the group has a leader.
    fn add_group(&mut self, role: Role, answers: MemberAnswers) -> bool {
        let mut led = false;
        for (name, answer) in answers {
            match &answer {
                Err(refusal) => self.problems.push(format!("{name} is down: {refusal}")),
                Ok(MemberStatus { transfer: Some(TransferProgress { received_bytes, total_bytes }), .. }) => self
                    .problems
                    .push(format!("{name} is receiving a checkpoint: {received_bytes} of {total_bytes} bytes")),
                Ok(member) if !member.initialized => self.problems.push(format!("{name} has not joined its group")),
                Ok(member) if !member.caught_up => self.problems.push(format!("{name} is not caught up")),
                Ok(_) => {}
            }
            let (up, member) = (answer.is_ok(), answer.clone().ok());
            let MemberStatus { leader, caught_up, versions, transfer, .. } = answer.unwrap_or_default();
            led |= leader;
            self.nodes.push(NodeStatus {
                name,
                role,
                up,
                leader,
                caught_up,
                versions,
                transfer,
                member,
                ..Default::default()
            });
        }
        if !led {
            self.problems.push(format!("{} has no leader", role.name().to_uppercase()));
        }
        led
    }

    fn add_overview(&mut self, overview: ScmOverview) {
        self.overview = Some(overview.clone());
        self.finalization = Some(overview.finalization.unwrap_or_default());
        self.safe_mode = !overview.safe_mode.is_empty();
        if self.safe_mode {
            self.problems.push(format!("SCM is in safe mode: {}", overview.safe_mode));
        }
        if !overview.not_writable.is_empty() {
            self.problems.push(format!("writes fail: {}", overview.not_writable));
        }
        let mut free = Vec::new();
        for datanode in overview.datanodes {
            let health = datanode.health();
            let up = health == NodeHealth::Healthy;
            let name = datanode.datanode.and_then(|record| record.node).unwrap_or_default().name;
            let fenced = Some(datanode.fenced).filter(|why| !why.is_empty());
            if up {
                let (failed, working): (Vec<_>, Vec<_>) = datanode.volumes.iter().partition(|volume| volume.failed);
                self.problems.extend(failed.iter().map(|volume| format!("{name}: the volume {} failed", volume.path)));
                self.capacity.total_bytes += working.iter().map(|volume| volume.capacity).sum::<u64>();
                self.capacity.used_bytes += working.iter().map(|volume| volume.used).sum::<u64>();
                free.push(working.iter().map(|volume| volume.room).sum());
            } else if let Some(why) = &fenced {
                self.problems.push(format!("{name} is fenced: {why}"));
            } else {
                self.problems.push(format!("{name} is {}", health.name().to_lowercase()));
            }
            let (role, versions, dead) = (Role::Datanode, datanode.versions, health == NodeHealth::Dead);
            self.nodes.push(NodeStatus { name, role, up, caught_up: up, versions, dead, fenced, ..Default::default() });
        }
        self.capacity.free_bytes = usable(free, overview.replication_factor as usize);
        self.capacity.low_space =
            u128::from(self.capacity.free_bytes) * 100 < u128::from(self.capacity.total_bytes) * LOW_SPACE_PERCENT;
        for other in overview.others {
            let announcement = other.announcement.unwrap_or_default();
            let (role, up, versions) = (announcement.role(), other.up, announcement.versions);
            self.nodes.push(NodeStatus {
                name: announcement.name,
                role,
                up,
                caught_up: up,
                versions,
                ..Default::default()
            });
        }
        self.add_containers(overview.containers.unwrap_or_default());
    }

    fn add_containers(&mut self, counts: ContainerCounts) {
        self.containers = counts;
        for (count, what) in [
            (counts.missing, "with no replica on a live datanode"),
            (counts.under_replicated, "with too few replicas"),
            (counts.damaged, "with a damaged replica"),
            (counts.diverged, "whose replicas differ"),
        ] {
            if count > 0 {
                self.problems.push(format!("containers {what}: {count}"));
            }
        }
    }
}

/// The raw bytes that writes can take when each needs `copies` different nodes: one roomy node alone is of no use.
fn usable(mut free: Vec<u64>, copies: usize) -> u64 {
    free.sort_unstable();
    let copies = copies.min(free.len());
    // Even if the `left_out` roomiest nodes take a copy of everything, the rest must hold the other copies.
    let per_copy =
        (0..copies).map(|left_out| free[..free.len() - left_out].iter().sum::<u64>() / (copies - left_out) as u64);
    per_copy.min().unwrap_or(0) * copies as u64
}

#[cfg(test)]
mod tests {
    #[test]
    fn free_space_counts_only_where_every_copy_has_a_node() {
        assert_eq!(super::usable(vec![10, 10, 10], 3), 30);
        assert_eq!(super::usable(vec![1000, 1, 1000], 3), 3);
        assert_eq!(super::usable(vec![1000, 10, 10, 10], 3), 45);
        assert_eq!(super::usable(vec![], 3), 0);
    }
}
