//! The rules that judge a cluster: its health, the progress of its upgrade, and which nodes may stop.
//!
//! This file defines [`ClusterStatus`], and gathers it from every SCM and OM.

mod datanodes;
mod groups;
mod next_step;
mod ok_to_stop;
mod upgrade;

use std::time::Duration;

use ozone_proto::{
    ContainerCounts, DutyRecord, Finalization, MemberStatus, Role, ScmOverview, TransferProgress, Versions,
};

pub use self::upgrade::{UpgradeStatus, require_software};
use crate::rpc::Cluster;

/// The health of a whole cluster at one moment.
#[derive(Clone, Debug, Default)]
pub struct ClusterStatus {
    /// Whether `problems` is empty.
    pub healthy: bool,
    /// Whether a write can succeed now.
    pub writable: bool,
    pub safe_mode: bool,
    pub problems: Vec<Problem>,
    /// Conditions that will become problems if nothing is done.
    pub warnings: Vec<Problem>,
    pub nodes: Vec<NodeStatus>,
    pub capacity: Capacity,
    pub containers: ContainerCounts,
    /// A datanode has just changed, and `containers` does not reflect that yet, so a count of zero proves nothing.
    pub counts_are_outdated: bool,
    /// The highest versions to which an admin has asked to finalize. Unknown if SCM does not answer.
    pub finalization: Option<Finalization>,
    /// The overview as SCM sent it.
    pub overview: Option<ScmOverview>,
}

/// Something that is wrong with the cluster, and what an admin can do about it.
#[derive(Clone, Debug)]
pub struct Problem {
    /// What is wrong, in one sentence.
    pub text: String,
    pub next_step: &'static str,
}

/// The status of one node, of any role.
#[derive(Clone, Debug, Default)]
pub struct NodeStatus {
    pub name: String,
    pub role: Role,
    pub up: bool,
    pub leader: bool,
    pub caught_up: bool,
    /// The node's versions, or `None` if it has not answered.
    pub versions: Option<Versions>,
    /// Whether this is a datanode that has been silent for so long that the cluster no longer waits for it.
    pub dead: bool,
    /// Why SCM refuses this datanode.
    pub fenced: Option<String>,
    pub duty: DutyRecord,
    /// The checkpoint that this member is being sent.
    pub transfer: Option<TransferProgress>,
    /// For an SCM or an OM, the status as it reported it.
    pub member: Option<MemberStatus>,
}

/// The raw disk space of the datanodes that are up and are not leaving the cluster. Every replica counts against it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// The raw bytes that writes can still use, assuming the widest erasure code that is in use.
    pub free_bytes: u64,
    pub low_space: bool,
}

impl Cluster {
    /// Gathers the cluster's status. This returns within a few seconds, even when nodes are down.
    pub async fn status(&self) -> ClusterStatus {
        let without_retries = self.with_retry_timeout(Duration::ZERO);
        let overview = tokio::time::timeout(Duration::from_secs(10), without_retries.scm.overview());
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
            Ok(Err(refusal)) => status.note(format!("the datanodes' state is unknown: {refusal}"), next_step::MAJORITY),
            Err(_) => status.note("the datanodes' state is unknown: SCM does not answer", next_step::MAJORITY),
        }
        status.healthy = status.problems.is_empty();
        status
    }
}

impl ClusterStatus {
    fn note(&mut self, text: impl Into<String>, next_step: &'static str) {
        self.problems.push(Problem { text: text.into(), next_step });
    }

    /// Joins all problems into one line.
    pub fn problems_text(&self) -> String {
        self.problems.iter().map(|problem| problem.text.as_str()).collect::<Vec<_>>().join("; ")
    }
}
