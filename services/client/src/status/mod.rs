//! One view of a whole cluster, gathered from every SCM and OM.

mod groups;
mod ok_to_stop;
mod upgrade;

use std::time::Duration;

use ozone_proto::{
    ContainerCounts, DatanodeStatus, Duty, DutyRecord, Finalization, MemberStatus, NodeHealth, Role, ScmOverview,
    TransferProgress, Versions, VolumeReport,
};

pub use self::upgrade::{UpgradeStatus, require_software};
use crate::rpc::Cluster;

/// A cluster is low on space when less than this share of its capacity is left for writes.
const LOW_SPACE_PERCENT: u128 = 15;

#[derive(Clone, Debug, Default)]
pub struct ClusterStatus {
    /// There are no problems.
    pub healthy: bool,
    /// A write can succeed now.
    pub writable: bool,
    pub safe_mode: bool,
    pub problems: Vec<Problem>,
    /// What is no problem yet, but will be one if nothing is done.
    pub warnings: Vec<Problem>,
    pub nodes: Vec<NodeStatus>,
    pub capacity: Capacity,
    pub containers: ContainerCounts,
    /// The highest versions to which an admin has asked to finalize. Unknown if SCM does not answer.
    pub finalization: Option<Finalization>,
    /// SCM's own answer.
    pub overview: Option<ScmOverview>,
}

#[derive(Clone, Debug)]
pub struct Problem {
    /// One sentence.
    pub text: String,
    pub next_step: &'static str,
}

mod next {
    pub const START: &str = "Read its log, and start it. If its disk is lost, start it with an empty one.";
    pub const WAIT: &str = "Wait. If nothing moves, read its log.";
    pub const JOIN: &str = "Start the other members. If every OM has lost its disk, use `admin metadata restore`.";
    pub const JOIN_SCM: &str = "Start the other members. If every SCM has lost its disk, use `admin scm recover`.";
    pub const RECOVER: &str = "Start every datanode that you can, and use `admin scm recover`.";
    pub const MAJORITY: &str = "Bring back a majority of its members, and check that they reach each other.";
    pub const REPORTS: &str = "Start the datanodes that it waits for, or wait until they count as dead.";
    pub const WRITES: &str = "Start the datanodes that are down. If they are full, add some, or delete objects.";
    pub const VOLUME: &str =
        "Mount its disk, or wait for its rebuild. If it is broken, replace it and restart the datanode.";
    pub const STALLED: &str = "Check the disk and its mount. The volume returns to service by itself when it answers.";
    pub const FENCED: &str = "Run it with the same version as the other datanodes.";
    pub const STALE: &str = "Start it. If it will be away for long, use `admin datanode maintenance`.";
    pub const DEAD: &str = "Start it. If it is gone for good, use `admin datanode decommission`, and then `remove`.";
    pub const DRAIN: &str = "Add a datanode or make room, or call it off with `admin datanode recommission`.";
    pub const MISSING: &str = "Bring the dead datanodes back. `debug missing-keys` lists what to restore otherwise.";
    pub const COPIES: &str = "Wait for the copies. If the count stays, add a datanode or make room.";
    pub const REPAIR: &str = "Wait for the repair. If the count stays, use `admin container reconcile ID --wait`.";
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
    pub duty: DutyRecord,
    /// The checkpoint that this member is being sent.
    pub transfer: Option<TransferProgress>,
    /// An SCM's or OM's own answer.
    pub member: Option<MemberStatus>,
}

/// Raw bytes on the datanodes that are up and stay, before replication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// What writes can still take, in the widest code that is in use.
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
        let scm_commits = status.add_group(Role::Scm, scm);
        let om_commits = status.add_group(Role::Om, om);
        status.compare_clocks(ozone_core::clock::now_ms());
        match overview {
            Ok(Ok(overview)) => {
                status.writable = scm_commits && om_commits && overview.not_writable.is_empty();
                status.add_overview(overview);
            }
            Ok(Err(refusal)) => status.note(format!("the datanodes' state is unknown: {refusal}"), next::MAJORITY),
            Err(_) => status.note("the datanodes' state is unknown: SCM does not answer", next::MAJORITY),
        }
        status.healthy = status.problems.is_empty();
        status
    }
}

impl ClusterStatus {
    fn note(&mut self, text: impl Into<String>, next_step: &'static str) {
        self.problems.push(Problem { text: text.into(), next_step });
    }

    /// On one line.
    pub fn problems_text(&self) -> String {
        self.problems.iter().map(|problem| problem.text.as_str()).collect::<Vec<_>>().join("; ")
    }

    fn add_overview(&mut self, overview: ScmOverview) {
        self.overview = Some(overview.clone());
        self.finalization = Some(overview.finalization.unwrap_or_default());
        self.safe_mode = !overview.safe_mode.is_empty();
        let needs_recovery = !overview.recovery_cause.is_empty();
        if needs_recovery {
            self.note(format!("writes fail: {}", overview.recovery_cause), next::RECOVER);
        }
        if self.safe_mode && !needs_recovery {
            self.note(format!("SCM is in safe mode: {}", overview.safe_mode), next::REPORTS);
        }
        if !overview.not_writable.is_empty() && !needs_recovery {
            self.note(format!("writes fail: {}", overview.not_writable), next::WRITES);
        }
        let free = overview.datanodes.into_iter().filter_map(|datanode| self.add_datanode(datanode)).collect();
        let code = overview.containers.unwrap_or_default().widest_code();
        let replicas = if code.is_coded() { code.width() } else { overview.replication_factor as usize };
        self.capacity.free_bytes = usable(free, replicas);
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

    /// Gives its room, if it takes writes.
    fn add_datanode(&mut self, datanode: DatanodeStatus) -> Option<u64> {
        let (name, health, duty) = (datanode.name().to_owned(), datanode.health(), datanode.duty.unwrap_or_default());
        let (up, dead) = (health == NodeHealth::Healthy, health == NodeHealth::Dead);
        let fenced = Some(datanode.fenced).filter(|why| !why.is_empty());
        let (failed, working): (Vec<_>, Vec<_>) = datanode.volumes.iter().partition(|volume| volume.failed);
        match (&fenced, duty.duty()) {
            _ if up => self.problems.extend(failed.iter().map(|volume| volume_problem(&name, volume))),
            (_, Duty::Maintenance | Duty::Decommissioned) => {}
            (Some(why), _) => self.note(format!("{name} is fenced: {why}"), next::FENCED),
            _ if dead => self.note(format!("{name} is dead"), next::DEAD),
            _ => self.note(format!("{name} is stale"), next::STALE),
        }
        if let Some(drain) = datanode.drain.filter(|drain| !drain.obstacle.is_empty()) {
            self.note(format!("{name} cannot finish its decommission: {}", drain.obstacle), next::DRAIN);
        }
        let (role, versions) = (Role::Datanode, datanode.versions);
        self.nodes.push(NodeStatus {
            name,
            role,
            up,
            caught_up: up,
            versions,
            dead,
            fenced,
            duty,
            ..Default::default()
        });
        if !up || duty.duty().is_leaving() {
            return None;
        }
        self.capacity.total_bytes += working.iter().map(|volume| volume.capacity).sum::<u64>();
        self.capacity.used_bytes += working.iter().map(|volume| volume.used).sum::<u64>();
        Some(working.iter().map(|volume| volume.room).sum())
    }

    fn add_containers(&mut self, counts: ContainerCounts) {
        self.containers = counts;
        for (count, what, next_step) in [
            (counts.missing, "with too little on live datanodes to be read", next::MISSING),
            (counts.under_replicated, "with too few replicas", next::COPIES),
            (counts.damaged, "with a damaged replica", next::REPAIR),
            (counts.diverged, "whose replicas differ", next::REPAIR),
        ] {
            if count > 0 {
                self.note(format!("containers {what}: {count}"), next_step);
            }
        }
    }
}

fn volume_problem(node: &str, volume: &VolumeReport) -> Problem {
    let (what, next_step) = match volume.failure.as_str() {
        _ if volume.stalled => ("does not answer".to_owned(), next::STALLED),
        "" => ("failed".to_owned(), next::VOLUME),
        failure => (format!("failed: {failure}"), next::VOLUME),
    };
    Problem { text: format!("{node}: the volume {} {what}", volume.path), next_step }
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
    use ozone_proto::ErasureCode;

    use super::*;

    #[test]
    fn one_full_datanode_of_five_leaves_room_for_copies_and_none_for_five_indexes() {
        let datanode = |room| DatanodeStatus {
            health: NodeHealth::Healthy.into(),
            volumes: vec![VolumeReport { capacity: 100, room, ..Default::default() }],
            ..Default::default()
        };
        for (code, free_bytes, low_space) in [(ErasureCode::None, 363, false), (ErasureCode::Rs32, 15, true)] {
            let mut status = ClusterStatus::default();
            status.add_overview(ScmOverview {
                datanodes: [3, 90, 90, 90, 90].map(datanode).into(),
                containers: Some(ContainerCounts { widest_code: code.into(), ..Default::default() }),
                replication_factor: 3,
                ..Default::default()
            });
            assert_eq!((status.capacity.free_bytes, status.capacity.low_space), (free_bytes, low_space));
        }
    }

    #[test]
    fn a_volume_that_is_out_of_service_says_why() {
        for (stalled, failure, expected) in [
            (false, "", "dn-0: the volume /v failed"),
            (false, "it is not mounted", "dn-0: the volume /v failed: it is not mounted"),
            (true, "no answer for 10s", "dn-0: the volume /v does not answer"),
        ] {
            let volume = VolumeReport { path: "/v".into(), stalled, failure: failure.into(), ..Default::default() };
            assert_eq!(volume_problem("dn-0", &volume).text, expected);
        }
    }

    #[test]
    fn free_space_counts_only_where_every_copy_has_a_node() {
        assert_eq!(usable(vec![10, 10, 10], 3), 30);
        assert_eq!(usable(vec![1000, 1, 1000], 3), 3);
        assert_eq!(usable(vec![1000, 10, 10, 10], 3), 45);
        assert_eq!(usable(vec![], 3), 0);
    }
}
