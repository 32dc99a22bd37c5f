//! Works out how far an upgrade has come from the versions that the nodes report.

use ozone_core::version::Version;
use ozone_proto::{Role, Versions};

use super::{ClusterStatus, NodeStatus};
use crate::rpc::{Cluster, MemberAnswers};

/// The progress of an upgrade towards finalization.
#[derive(Clone, Debug, Default)]
pub struct UpgradeStatus {
    /// Whether every SCM, OM and datanode that is not dead acts as the version of its software.
    pub finalized: bool,
    /// Whether finalization is under way. It cannot be cancelled.
    pub requested: bool,
    /// What keeps the upgrade from being finalized, with one sentence for each cause.
    pub waiting_for: Vec<String>,
    pub nodes: Vec<NodeStatus>,
}

impl Cluster {
    pub async fn upgrade_status(&self) -> UpgradeStatus {
        self.status().await.upgrade()
    }
}

impl ClusterStatus {
    pub fn upgrade(&self) -> UpgradeStatus {
        let mut status = UpgradeStatus { nodes: self.nodes.clone(), ..UpgradeStatus::default() };
        if self.finalization.is_none() {
            status.waiting_for.push("SCM does not answer".to_owned());
        }
        let asked = self.finalization.unwrap_or_default();
        for NodeStatus { name, role, up, versions, .. } in self.nodes.iter().filter(|node| !node.dead) {
            let goal = match role {
                Role::Scm | Role::Datanode => asked.hdds,
                Role::Om => asked.om,
                _ => continue,
            };
            match versions.filter(|_| *up) {
                None => status.waiting_for.push(format!("{name} is down")),
                Some(Versions { software, apparent }) if apparent < software.max(goal) => {
                    status.requested |= apparent < goal;
                    status.waiting_for.push(format!("{name} runs version {software} and acts as {apparent}"));
                }
                Some(_) => {}
            }
        }
        status.finalized = status.waiting_for.is_empty();
        status
    }
}

/// Checks that every member is up and runs the software version `wanted`. The error names the first that does not.
pub fn require_software(members: &MemberAnswers, wanted: Version) -> Result<(), String> {
    members.iter().try_for_each(|(name, answer)| {
        let member = answer.as_ref().map_err(|refusal| format!("{name} is down ({refusal})"))?;
        match Version::or_first(member.versions.unwrap_or_default().software) {
            software if software == wanted => Ok(()),
            software => Err(format!("{name} runs version {software}, not {wanted}")),
        }
    })
}
