//! How far an upgrade has come, role by role.

use ozone_client::UpgradeStatus;
use ozone_proto::Role;
use serde::Serialize;

use super::nodes::{Node, NodeState};
use crate::units::percent;

/// The upgrade state of the whole cluster.
#[derive(Clone, Default, Serialize)]
pub struct Upgrade {
    /// Whether an upgrade is under way. This is not `!finalized`, because a node that is merely down also keeps
    /// `finalized` false.
    pub in_progress: bool,
    pub finalized: bool,
    /// Once finalization has been requested, the upgrade cannot be rolled back.
    pub finalization_requested: bool,
    pub waiting_for: Vec<String>,
    pub roles: Vec<RoleProgress>,
}

/// How many nodes of one role have been upgraded and finalized.
#[derive(Clone, Debug, Serialize)]
pub struct RoleProgress {
    pub role: &'static str,
    /// The number of nodes in this role, not counting dead ones.
    pub nodes: u64,
    /// The highest software version among those nodes.
    pub software_version: u32,
    /// How many nodes run `software_version`.
    pub upgraded: u64,
    /// How many nodes have `software_version` as their apparent version.
    pub finalized: u64,
    /// Whether a node that is up has an apparent version below `software_version`.
    #[serde(skip)]
    lagging: bool,
}

impl RoleProgress {
    pub fn upgraded_percent(&self) -> f64 {
        percent(self.upgraded, self.nodes)
    }

    pub fn finalized_percent(&self) -> f64 {
        percent(self.finalized, self.nodes)
    }

    fn new(role: Role, all: &[Node]) -> Option<Self> {
        let nodes = all.iter().filter(|node| node.is(role) && node.state != NodeState::Dead);
        let newest = nodes.clone().filter_map(|node| node.software_version).max()?;
        let at_newest = |version: fn(&Node) -> Option<u32>| {
            nodes.clone().filter(|node| version(node) == Some(newest)).count() as u64
        };
        Some(Self {
            role: role.name(),
            nodes: nodes.clone().count() as u64,
            software_version: newest,
            upgraded: at_newest(|node| node.software_version),
            finalized: at_newest(|node| node.apparent_version),
            lagging: nodes
                .clone()
                .filter(|node| node.is_up())
                .flat_map(|node| node.apparent_version)
                .any(|v| v < newest),
        })
    }
}

impl Upgrade {
    pub fn new(nodes: &[Node], status: UpgradeStatus) -> Self {
        let roles = [Role::Scm, Role::Recon, Role::Datanode, Role::Om, Role::Gateway];
        let roles: Vec<_> = roles.into_iter().filter_map(|role| RoleProgress::new(role, nodes)).collect();
        Self {
            in_progress: status.requested || roles.iter().any(|role| role.lagging),
            finalized: status.finalized,
            finalization_requested: status.requested,
            waiting_for: status.waiting_for,
            roles,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::nodes::NodeState::{Dead, Down, Up};

    #[test]
    fn progress_counts_the_nodes_on_the_newest_software_and_a_down_or_dead_node_is_no_upgrade() {
        let (old, new, last) = (Some((100, 100)), Some((101, 100)), Some((101, 101)));
        for (nodes, expected) in [
            ([(Up, old), (Up, old), (Down, None)], (false, 3, 2, 2)),
            ([(Up, new), (Up, old), (Up, old)], (true, 3, 1, 0)),
            ([(Up, new), (Up, new), (Up, last)], (true, 3, 3, 1)),
            ([(Up, last), (Up, last), (Dead, old)], (false, 2, 2, 2)),
        ] {
            let nodes = nodes.map(|(state, versions)| {
                let (software_version, apparent_version) = versions.unzip();
                Node { role: "om", state, software_version, apparent_version, ..Node::default() }
            });
            let role = RoleProgress::new(Role::Om, &nodes).unwrap();
            assert_eq!((role.lagging, role.nodes, role.upgraded, role.finalized), expected, "{nodes:?}");
        }
    }
}
