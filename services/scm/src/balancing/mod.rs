//! Evens out the use of the datanodes, and tells them when they may even out their volumes.
//!
//! `hold` and `plan` are the decisions. `worker` records each move that they allow, and the replication manager then
//! carries it out like any other step. This module has what the worker shares with the gRPC services.

mod hold;
mod metrics;
pub mod pause;
pub mod plan;
pub mod worker;

use std::sync::Arc;
use std::time::Instant;

use ozone_consensus::{Group, apparent_version};
use ozone_core::balance::{Balance, Usage};
use ozone_core::ids::NodeId;
use ozone_core::node::Node;
use ozone_proto::balance_status::{Move, NodeUsage};
use ozone_proto::{BalanceStatus, BalancerState, MovePolicy, MoveRow, NodeHealth};
use ozone_tables::{Database, TableError};
use parking_lot::Mutex;

use self::hold::{Conditions, Hold, hold};
use self::pause::RequestedPause;
use self::plan::weighed_nodes;
use crate::datanodes::Datanodes;
use crate::fleet::{Datanode, Fleet};
use crate::replication::status::ReplicationStatus;

/// What the worker has found during one term as leader.
struct Findings {
    term: u64,
    leading_since: Instant,
    policy: MovePolicy,
    /// Why the last search found no move although one was needed.
    obstacle: Option<String>,
}

/// The balancer's state on this member.
pub struct Balancer {
    node: Node,
    group: Group,
    datanodes: Arc<Datanodes>,
    replication: Arc<ReplicationStatus>,
    pub pause: RequestedPause,
    findings: Mutex<Option<Findings>>,
}

impl Balancer {
    pub fn new(node: Node, group: Group, datanodes: Arc<Datanodes>, replication: Arc<ReplicationStatus>) -> Self {
        Self { node, group, datanodes, replication, pause: RequestedPause::default(), findings: Mutex::default() }
    }

    /// Reads the worker's findings, if they are of the term in which this member leads now.
    fn found<T>(&self, read: impl FnOnce(&Findings) -> T) -> Option<T> {
        let term = self.group.leader_term();
        self.findings.lock().as_ref().filter(|findings| Some(findings.term) == term).map(read)
    }

    /// What the datanodes are told about moves. A requested pause holds at once, and not only from the worker's next
    /// step.
    pub fn policy(&self) -> MovePolicy {
        match self.found(|findings| findings.policy) {
            Some(MovePolicy::Allow) if self.pause.is_active() => MovePolicy::StartNone,
            policy => policy.unwrap_or(MovePolicy::StartNone),
        }
    }

    fn hold(&self, database: &Database, fleet: &Fleet) -> Result<Option<Hold>, TableError> {
        let led_for = self.found(|findings| findings.leading_since.elapsed());
        Ok(hold(Conditions {
            fleet,
            versions: self.node.software.hdds.acting_as(apparent_version(database)?),
            repairs: self.replication.repairs(),
            is_pause_requested: self.pause.is_active(),
            is_new_leader: led_for.is_none_or(|time| time < self.node.settings.stale_after),
        }))
    }

    /// Describes the datanodes' use and the balancer's work, from the latest reports.
    pub fn status(&self, database: &Database, fleet: &Fleet, moves: &[MoveRow]) -> Result<BalanceStatus, TableError> {
        let settings = &self.node.settings;
        let mut nodes = weighed_nodes(fleet);
        nodes.sort_by_key(|(node, _)| (node.address.name.len(), &node.address.name));
        let balance = Balance::new(nodes.iter().map(|(_, usage)| *usage).collect(), settings.balance_threshold_percent);
        let outliers: Vec<_> = balance.outliers().collect();
        let is_all_known = fleet.staying().all(|node| node.reported || node.health == NodeHealth::Dead);
        let balanced = is_all_known && outliers.is_empty() && moves.is_empty();
        let obstacle = self.found(|findings| findings.obstacle.clone()).flatten().filter(|_| moves.is_empty());
        let (state, reason) = match (self.hold(database, fleet)?, obstacle) {
            _ if !settings.auto_balance => (BalancerState::Off, "scm.auto-balance is false".to_owned()),
            (Some(hold), _) => (BalancerState::Paused, hold.reason),
            _ if balanced => (BalancerState::Idle, String::new()),
            (None, Some(obstacle)) => (BalancerState::Stuck, obstacle),
            (None, None) => (BalancerState::Moving, String::new()),
        };
        let describe_node = |(at, (node, usage)): (usize, &(&Datanode, Usage))| {
            let volumes = node.working_volumes().map(|volume| Usage::of([volume])).collect();
            NodeUsage {
                name: node.address.name.clone(),
                used_percent: usage.used_percent(),
                within_threshold: !outliers.contains(&at),
                volumes_balanced: Balance::new(volumes, settings.balance_threshold_percent).outliers().next().is_none(),
                volumes: node.volumes.clone(),
            }
        };
        let name = |id| fleet.get(NodeId(id)).map_or_else(|| NodeId(id).to_string(), |node| node.address.name.clone());
        let describe_move =
            |row: &MoveRow| Move { container: row.container, from: name(row.from), to: name(row.to), bytes: row.bytes };
        Ok(BalanceStatus {
            balanced,
            state: state.into(),
            reason,
            used_percent: balance.used_percent,
            threshold_percent: settings.balance_threshold_percent,
            nodes: nodes.iter().enumerate().map(describe_node).collect(),
            moves: moves.iter().map(describe_move).collect(),
        })
    }
}
