//! Decides whether datanodes can be stopped: every container must stay readable, and writes must keep a quorum.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_consensus::Group;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::blocking;
use ozone_proto::{ErasureCode, NodeHealth, Reason, Refusal, Verdict};
use ozone_tables::{Database, Source, TableError, number_key};

use crate::containers::Containers;
use crate::containers::layout::Layout;
use crate::containers::readability::{after_move, stays_readable};
use crate::datanodes::Datanodes;
use crate::fleet::Fleet;
use crate::placement;
use crate::replication::status::ReplicationStatus;
use crate::state::machine::{self, CONTAINERS};

const HEARTBEAT_WAIT: Duration = Duration::from_secs(4);
const POLL_PAUSE: Duration = Duration::from_millis(20);

/// Checks that writes keep a quorum without the nodes in `stopping`. A cluster that is already full passes, so that it
/// can be upgraded: its writes fail whether or not a node stops.
fn keeps_quorum(fleet: &Fleet, layout: Layout, stopping: &[NodeId]) -> Result<(), Verdict> {
    let Err(refusal) = placement::candidates(fleet, layout, stopping) else { return Ok(()) };
    let now = placement::candidates(fleet, layout, &[]).err().map(|refusal| refusal.reason());
    let others_are_up = fleet.staying().all(|node| node.is_available() || stopping.contains(&node.id()));
    match refusal.reason() {
        Reason::TooFewDatanodes if others_are_up => Err(Verdict::never(refusal.message)),
        Reason::TooFewDatanodes => Err(Verdict::no(refusal.message)),
        Reason::NoSpace if now != Some(Reason::NoSpace) => Err(Verdict::no(refusal.message)),
        // Either the cluster is already full, or its last room is reserved for open containers. The stop closes those
        // containers, which frees the room.
        _ => Ok(()),
    }
}

/// Answers whether datanodes can be stopped, for admins and for the start of maintenance.
pub struct StopCheck {
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub status: Arc<ReplicationStatus>,
    pub heartbeat_interval: Duration,
}

impl StopCheck {
    /// Says whether the named datanodes can be stopped together.
    pub async fn check_stop(self: &Arc<Self>, names: &[String]) -> Result<Verdict, Refusal> {
        let database = self.group.read().await?;
        let named = self.datanodes.fleet(&database)?;
        let stopping: Vec<_> =
            named.nodes().filter(|node| names.contains(&node.address.name)).map(|node| node.id()).collect();
        if stopping.is_empty() {
            return Ok(Verdict::yes("no data is there"));
        }
        if self.status.in_safe_mode() {
            return Ok(Verdict::no("SCM is in safe mode"));
        }
        let fleet = self.fresh_fleet(&database, &stopping).await?;
        let this = self.clone();
        Ok(blocking(move || this.check_containers(&database, &fleet, &stopping)).await?)
    }

    /// Waits for fresh heartbeats, and returns a fleet in which the nodes that sent none are stale. A node that was
    /// killed a moment ago would otherwise look healthy.
    async fn fresh_fleet(&self, database: &Database, stopping: &[NodeId]) -> Result<Fleet, TableError> {
        let started = Instant::now();
        let allowance = self.heartbeat_interval.saturating_sub(HEARTBEAT_WAIT / 2);
        let since = started.checked_sub(allowance).unwrap_or(started);
        loop {
            let mut nodes = self.datanodes.fleet(database)?.nodes().cloned().collect::<Vec<_>>();
            let mut awaited = false;
            for node in nodes.iter_mut().filter(|node| !stopping.contains(&node.id())) {
                if node.health == NodeHealth::Healthy && !self.datanodes.lock_roster().heard_since(node.id(), since) {
                    node.health = NodeHealth::Stale;
                    awaited = true;
                }
            }
            if !awaited || started.elapsed() > HEARTBEAT_WAIT {
                return Ok(Fleet::new(nodes));
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    fn check_containers(&self, database: &Database, fleet: &Fleet, stopping: &[NodeId]) -> Result<Verdict, TableError> {
        if let Err(verdict) = keeps_quorum(fleet, self.containers.layout(ErasureCode::None), stopping) {
            return Ok(verdict);
        }
        let mut verdict = match keeps_quorum(fleet, self.status.widest_layout(), stopping) {
            Ok(()) => Verdict::yes("every container stays readable, and writes keep a quorum"),
            Err(verdict) if verdict.unavoidable => verdict,
            Err(verdict) => return Ok(verdict),
        };
        let moves = machine::moves(database)?;
        // The stop can affect only the containers that are being moved, and those on the stopping nodes. The moves are
        // read before the roster: if a move ends in between, the roster already lists its new replica.
        let mut affected = BTreeSet::from_iter(moves.iter().map(|moving| ContainerId(moving.container)));
        affected.extend(stopping.iter().flat_map(|node| self.datanodes.lock_roster().containers_on(*node)));
        for id in affected {
            let Some(container) = database.get(&CONTAINERS, number_key(id.0))? else { continue };
            let holders = self.datanodes.holders(fleet, id);
            // A move may end between this answer and the stop, so the container must stay readable either way.
            let moving = moves.iter().find(|moving| moving.container == container.id);
            let later = moving.map(|moving| after_move(holders.clone(), *moving, fleet));
            if [&holders].into_iter().chain(&later).all(|holders| stays_readable(&container, holders, stopping)) {
                continue;
            }
            if container.replication_factor > 1 {
                let lack =
                    if container.code().is_coded() { "too few indexes that are" } else { "no whole replica that is" };
                return Ok(Verdict::no(format!("container {} would have {lack} up", container.id)));
            }
            verdict = Verdict::never(format!("container {} has one replica only", container.id));
        }
        Ok(verdict)
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::containers::layout::{COPIES, RS_3_2};
    use crate::fleet::fixtures::nodes;

    #[test]
    fn writes_must_keep_a_quorum_unless_the_cluster_is_full_already() {
        let check = |fleet: &[_]| {
            keeps_quorum(&Fleet::new(fleet.to_vec()), COPIES, &[NodeId(0)]).map_err(|verdict| verdict.unavoidable)
        };
        let mut fleet = nodes(&["/1", "/2", "/3"]);
        assert_eq!((check(&fleet), check(&fleet[..2])), (Ok(()), Err(true)));
        fleet.iter_mut().for_each(|node| node.volumes[0].committed = node.volumes[0].room);
        assert_eq!(check(&fleet), Ok(()));
        fleet.iter_mut().for_each(|node| node.volumes[0].room = 0);
        assert_eq!(check(&fleet), Ok(()));
        fleet[1].health = NodeHealth::Stale;
        assert_eq!(check(&fleet), Err(false));

        let five = Fleet::new(nodes(&["/1", "/2", "/3", "/4", "/5"]));
        assert_eq!(
            [1, 2].map(|count| keeps_quorum(&five, RS_3_2, &[NodeId(0), NodeId(1)][..count]).is_ok()),
            [true, false]
        );
    }
}
