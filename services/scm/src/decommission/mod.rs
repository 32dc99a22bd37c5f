//! Maintenance and decommissioning: when a datanode may begin either, and when nothing depends on it any more.

pub mod stop_check;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ozone_core::clock::now_ms;
use ozone_core::ids::NodeId;
use ozone_core::node::blocking;
use ozone_proto::scm_command::Command;
use ozone_proto::{
    ContainerState, Drain, Duty, DutyRecord, DutyRequest, Empty, NodeHealth, Reason, Refusal, RemoveDatanodeRequest,
    ReplicaState,
};
use ozone_tables::{Database, TableError};

use crate::Scm;
use crate::containers::rebuild::may_have_written;
use crate::decide::Situation;
use crate::fleet::{Datanode, Fleet, Holder, covered};
use crate::state::machine::CONTAINERS;

const MAX_MAINTENANCE_DAYS: u64 = 30;
const COUNT_PAUSE: Duration = Duration::from_millis(500);

/// Whether the datanodes that stay hold a full set of replicas, each with all that `leaving` has.
pub fn can_spare(situation: &Situation<'_>, leaving: &Datanode) -> bool {
    let Situation { container, holders, .. } = situation;
    let staying = || holders.iter().filter(|holder| holder.is_reachable() && !holder.node.is_leaving());
    let enough = |is_fit: &dyn Fn(&Holder<'_>) -> bool| {
        covered(staying().filter(|holder| is_fit(holder))) >= container.replication_factor as usize
    };
    let own = holders.iter().find(|holder| holder.node.id() == leaving.id());
    match own.filter(|own| own.report.state() != ReplicaState::Recovering) {
        _ if container.state() >= ContainerState::Deleting => true,
        None if leaving.reported => true,
        // What it holds cannot be compared, so the others must be known to be whole.
        _ if leaving.health == NodeHealth::Dead => enough(&|other| {
            let is_involved = own.is_some() || may_have_written(container, leaving);
            other.report.state() == ReplicaState::Closed || (!is_involved && (other.is_open() || other.is_sound()))
        }),
        Some(own) if own.is_reachable() && own.is_sealed() => {
            let replaces = |other: &Holder<'_>| {
                other.is_as_good_as(own) || (!own.is_sound() && other.report.state() == ReplicaState::Closed)
            };
            if !container.code().is_coded() {
                return enough(&replaces);
            }
            // Indexes that lost a stripe never agree. What is left of a lost container is kept, too.
            staying().any(|other| other.report.index == own.report.index && replaces(other))
                && (enough(&|other| other.is_sealed()) || situation.is_missing())
        }
        _ => false,
    }
}

/// Why waiting will not get this container off a leaving node, if it will not.
fn obstacle(situation: &Situation<'_>, leaving: &Datanode) -> Option<String> {
    let (id, holders) = (situation.container.id, situation.holders);
    let staying = holders.iter().filter(|holder| !holder.node.is_leaving() && holder.node.health != NodeHealth::Dead);
    if !holders.iter().any(Holder::counts) {
        return Some(format!("container {id} has no replica on a live datanode"));
    }
    if leaving.health == NodeHealth::Dead && situation.is_missing() {
        return Some(format!("container {id} has too few indexes on live datanodes"));
    }
    let is_doubtful = situation.container.state() == ContainerState::QuasiClosed
        || staying.clone().all(|holder| holder.report.damaged_chunks > 0);
    if leaving.health == NodeHealth::Dead && is_doubtful {
        return Some(format!("it is dead, and may hold data of container {id} that no other has"));
    }
    let is_short = covered(staying) < situation.container.replication_factor as usize;
    (is_short && situation.copy_targets().next().is_none())
        .then(|| format!("no other datanode that is up has room for container {id}"))
}

/// Refuses to begin what could not end. It would fill the other nodes, or leave new data short of copies.
fn check_takers(fleet: &Fleet, node: &Datanode, factor: usize, bytes: u64) -> Result<(), Refusal> {
    let others: Vec<_> = fleet.nodes().filter(|other| other.is_available() && other.id() != node.id()).collect();
    let room: u64 = others.iter().flat_map(|other| other.working_volumes()).map(|volume| volume.room).sum();
    let why = match others.len() {
        up if up < factor => format!("each container needs {factor} datanodes, and {up} others are up"),
        _ if room < bytes => format!("{bytes} bytes have to move, and the other datanodes have room for {room}"),
        _ => return Ok(()),
    };
    Err(Reason::NotSafe.because(format!("cannot decommission {}: {why}", node.address.name)))
}

fn find<'a>(fleet: &'a Fleet, name: &str) -> Result<&'a Datanode, Refusal> {
    let found = fleet.nodes().find(|node| node.address.name.eq_ignore_ascii_case(name));
    found.ok_or_else(|| Reason::InvalidArgument.because(format!("there is no datanode {name:?}")))
}

impl Scm {
    pub(crate) async fn assign(&self, request: DutyRequest) -> Result<Empty, Refusal> {
        let _one_at_a_time = self.0.assigning.lock().await;
        let fleet = self.fleet(&*self.0.group.read().await?)?;
        let (node, DutyRequest { duty, duration_ms, by_operator, .. }) = (find(&fleet, &request.datanode)?, &request);
        let mut record = DutyRecord { node_id: node.id().0, duty: *duty, until_ms: 0, by_operator: *by_operator };
        let invalid = |message: String| Err(Reason::InvalidArgument.because(message));
        match request.duty() {
            Duty::InService => {}
            Duty::Decommissioned => return invalid("a decommission ends by itself".to_owned()),
            Duty::Decommissioning if node.is_leaving() => return Ok(Empty {}),
            Duty::Decommissioning if self.in_safe_mode() => return Err(Reason::NotSafe.because("SCM is in safe mode")),
            Duty::Decommissioning => {
                let moving = fleet.nodes().filter(|other| other.duty.duty() == Duty::Decommissioning).chain([node]);
                let bytes = moving.map(|node| self.0.roster.lock().bytes_on(node.id())).sum();
                check_takers(&fleet, node, self.widest_layout().replicas, bytes)?;
            }
            Duty::Maintenance if node.is_leaving() => {
                return invalid(format!("{} is leaving; recommission it first", node.address.name));
            }
            Duty::Maintenance if !(1..=MAX_MAINTENANCE_DAYS * 24 * 3_600_000).contains(duration_ms) => {
                return invalid(format!(
                    "maintenance lasts more than no time, and at most {MAX_MAINTENANCE_DAYS} days"
                ));
            }
            Duty::Maintenance => {
                let resting = fleet.nodes().filter(|other| other.duty.duty() == Duty::Maintenance).chain([node]);
                let verdict =
                    self.judge_stop(&resting.map(|node| node.address.name.clone()).collect::<Vec<_>>()).await?;
                if !verdict.ok && !verdict.unavoidable {
                    return Err(
                        Reason::NotSafe.because(format!("{} cannot be away: {}", node.address.name, verdict.reason))
                    );
                }
                record.until_ms = now_ms() + duration_ms;
            }
        }
        self.0.drains.lock().remove(&node.id());
        self.propose(Command::SetDuty(record)).await
    }

    pub(crate) async fn forget(&self, request: RemoveDatanodeRequest) -> Result<Empty, Refusal> {
        let fleet = self.fleet(&*self.0.group.read().await?)?;
        let node = find(&fleet, &request.datanode)?;
        let name = &node.address.name;
        if self.0.roster.lock().health(node.id()) == NodeHealth::Healthy {
            return Err(Reason::NotSafe.because(format!("{name} is running, and would register again; stop it first")));
        }
        let is_forced = request.force && node.health == NodeHealth::Dead;
        if !node.is_decommissioned() && !is_forced {
            let message = format!("{name} is not decommissioned; only one that is dead can be removed by force");
            return Err(Reason::NotSafe.because(message));
        }
        self.propose(Command::RemoveDatanode(node.address.clone())).await
    }

    pub(crate) async fn finish_decommissions(self) {
        loop {
            let started = Instant::now();
            if !self.in_safe_mode()
                && let Err(refusal) = self.count_drains().await
            {
                tracing::warn!(%refusal, "cannot tell how far the decommissions have come");
            }
            // Counting takes at most a tenth of a core.
            tokio::time::sleep(COUNT_PAUSE.max(10 * started.elapsed())).await;
        }
    }

    async fn count_drains(&self) -> Result<(), Refusal> {
        let is_draining = |node: &&Datanode| node.duty.duty() == Duty::Decommissioning;
        if self.fleet(&self.0.group.local())?.nodes().find(is_draining).is_none() {
            return Ok(());
        }
        let _same_duties = self.0.assigning.lock().await;
        // A container that was being opened on such a node is on the books after this, and no later one goes there.
        drop(self.0.allocating.lock().await);
        let (database, scm) = (self.0.group.read().await?, self.clone());
        let draining: Vec<_> = self.fleet(&database)?.nodes().filter(is_draining).cloned().collect();
        let duties: Vec<_> = draining.iter().map(|node| (node.id(), node.duty)).collect();
        let drains = blocking(move || scm.drains_of(&database, &draining)).await?;
        for (id, duty) in duties.into_iter().filter(|(id, _)| !drains.contains_key(id)) {
            tracing::info!(node = %id, "a datanode is decommissioned");
            self.propose::<Empty>(Command::SetDuty(DutyRecord { duty: Duty::Decommissioned.into(), ..duty })).await?;
        }
        *self.0.drains.lock() = drains;
        Ok(())
    }

    /// Leaves out the nodes that no container needs.
    fn drains_of(&self, database: &Database, draining: &[Datanode]) -> Result<HashMap<NodeId, Drain>, TableError> {
        let (fleet, mut drains) = (self.fleet(database)?, HashMap::<_, Drain>::new());
        for container in database.scan(&CONTAINERS, [])?.values() {
            self.judge(database, &fleet, &container?, |situation| {
                for node in draining.iter().filter(|node| !can_spare(situation, node)) {
                    let drain = drains.entry(node.id()).or_default();
                    drain.containers_left += 1;
                    if drain.obstacle.is_empty() {
                        drain.obstacle = obstacle(situation, node).unwrap_or_default();
                    }
                }
            })?;
        }
        Ok(drains)
    }
}

#[cfg(test)]
mod tests {
    use ozone_core::limits::GIB;

    use super::*;
    use crate::placement::tests::nodes;

    #[test]
    fn a_decommission_begins_only_if_the_others_have_the_nodes_and_the_room() {
        let begin = |nodes: &[Datanode], bytes| {
            check_takers(&Fleet::new(nodes.to_vec()), &nodes[0], 3, bytes).err().unwrap_or_default().message
        };
        let mut fleet = nodes(&["/1", "/2", "/3", "/4"]);
        assert_eq!(begin(&fleet, 149 * GIB), "");
        assert!(begin(&fleet, 150 * GIB).contains("have room for"));
        fleet[1].duty.set_duty(Duty::Decommissioning);
        assert!(begin(&fleet, 0).contains("2 others are up"));
    }
}
