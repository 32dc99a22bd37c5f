//! Takes datanodes out of service: maintenance, decommission and removal. It decides when each may begin, and ends a
//! decommission once no container depends on the node.

pub mod stop_check;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ozone_consensus::Group;
use ozone_core::clock::now_ms;
use ozone_core::ids::NodeId;
use ozone_core::node::blocking;
use ozone_proto::scm_command::Command;
use ozone_proto::{
    ContainerRow, Drain, Duty, DutyRequest, DutyRow, Empty, NodeHealth, Reason, Refusal, RemoveDatanodeRequest,
};
use ozone_tables::{Database, Source, TableError, number_key};
use parking_lot::Mutex;

use crate::allocation::Allocator;
use crate::datanodes::Datanodes;
use crate::decide::{can_spare, drain_obstacle};
use crate::decommission::stop_check::StopCheck;
use crate::fleet::{Datanode, Fleet};
use crate::replication::inspector::Inspector;
use crate::replication::status::ReplicationStatus;
use crate::state;
use crate::state::conversions::duty_command;
use crate::state::machine::CONTAINERS;

const MAX_MAINTENANCE_DAYS: u64 = 30;
const COUNT_PAUSE: Duration = Duration::from_millis(500);

/// Refuses a decommission that could not finish, because it would fill the other nodes or leave new data with too few
/// copies.
fn check_remaining_capacity(fleet: &Fleet, node: &Datanode, factor: usize, bytes: u64) -> Result<(), Refusal> {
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

/// Sets the datanodes' duties, and follows each decommission to its end.
pub struct Decommissioner {
    group: Group,
    datanodes: Arc<Datanodes>,
    allocator: Arc<Allocator>,
    status: Arc<ReplicationStatus>,
    inspector: Arc<Inspector>,
    stop_check: Arc<StopCheck>,
    /// Held while a datanode's duty is checked and changed, and while the progress of decommissions is counted.
    changing_duty: tokio::sync::Mutex<()>,
    /// The progress of each datanode that is being decommissioned, as of the last count.
    drains: Mutex<HashMap<NodeId, Drain>>,
}

impl Decommissioner {
    pub fn new(
        group: Group,
        datanodes: Arc<Datanodes>,
        allocator: Arc<Allocator>,
        status: Arc<ReplicationStatus>,
        inspector: Arc<Inspector>,
        stop_check: Arc<StopCheck>,
    ) -> Self {
        Self {
            group,
            datanodes,
            allocator,
            status,
            inspector,
            stop_check,
            changing_duty: tokio::sync::Mutex::default(),
            drains: Mutex::default(),
        }
    }

    /// The progress of this node's decommission, if one is under way and has been counted.
    pub fn drain_of(&self, node: &Datanode) -> Option<Drain> {
        self.drains.lock().get(&node.id()).filter(|_| node.duty.duty() == Duty::Decommissioning).cloned()
    }

    /// Starts maintenance or a decommission, or returns the datanode to service.
    pub async fn set_duty(&self, request: DutyRequest) -> Result<Empty, Refusal> {
        let _one_at_a_time = self.changing_duty.lock().await;
        let fleet = self.datanodes.fleet(&*self.group.read().await?)?;
        let node = find(&fleet, &request.datanode)?;
        let DutyRequest { duty, duration_ms, by_operator, .. } = &request;
        let mut record = DutyRow { node_id: node.id().0, duty: *duty, until_ms: 0, by_operator: *by_operator };
        let invalid = |message: String| Err(Reason::InvalidArgument.because(message));
        match request.duty() {
            Duty::InService => {}
            Duty::Decommissioned => return invalid("a decommission ends by itself".to_owned()),
            Duty::Decommissioning if node.is_leaving() => return Ok(Empty {}),
            Duty::Decommissioning if self.status.in_safe_mode() => {
                return Err(Reason::NotSafe.because("SCM is in safe mode"));
            }
            Duty::Decommissioning => {
                let moving = fleet.nodes().filter(|other| other.duty.duty() == Duty::Decommissioning).chain([node]);
                let bytes = moving.map(|node| self.datanodes.lock_roster().bytes_on(node.id())).sum();
                check_remaining_capacity(&fleet, node, self.status.widest_layout().replicas, bytes)?;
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
                let in_maintenance = fleet.nodes().filter(|other| other.duty.duty() == Duty::Maintenance).chain([node]);
                let verdict = self
                    .stop_check
                    .check_stop(&in_maintenance.map(|node| node.address.name.clone()).collect::<Vec<_>>())
                    .await?;
                if !verdict.ok && !verdict.unavoidable {
                    return Err(
                        Reason::NotSafe.because(format!("{} cannot be away: {}", node.address.name, verdict.reason))
                    );
                }
                record.until_ms = now_ms() + duration_ms;
            }
        }
        self.drains.lock().remove(&node.id());
        let outcome = state::propose(&self.group, Command::SetDuty(duty_command(record))).await;
        self.datanodes.notify_change();
        outcome
    }

    /// Removes a stopped datanode's record. The node must be decommissioned, or be dead and removed by force.
    pub async fn remove_datanode(&self, request: RemoveDatanodeRequest) -> Result<Empty, Refusal> {
        let fleet = self.datanodes.fleet(&*self.group.read().await?)?;
        let node = find(&fleet, &request.datanode)?;
        let name = &node.address.name;
        if self.datanodes.lock_roster().health(node.id()) == NodeHealth::Healthy {
            return Err(Reason::NotSafe.because(format!("{name} is running, and would register again; stop it first")));
        }
        let is_forced = request.force && node.health == NodeHealth::Dead;
        if !node.is_decommissioned() && !is_forced {
            let message = format!("{name} is not decommissioned; only one that is dead can be removed by force");
            return Err(Reason::NotSafe.because(message));
        }
        state::propose(&self.group, Command::RemoveDatanode(node.address.clone())).await
    }

    /// Runs for ever, and marks each draining datanode as decommissioned once no container needs it.
    pub async fn finish_decommissions(self: Arc<Self>) {
        loop {
            let started = Instant::now();
            if !self.status.in_safe_mode()
                && let Err(refusal) = self.update_drains().await
            {
                tracing::warn!(%refusal, "cannot tell how far the decommissions have come");
            }
            // This pause keeps the counting to a tenth of a core.
            tokio::time::sleep(COUNT_PAUSE.max(10 * started.elapsed())).await;
        }
    }

    async fn update_drains(self: &Arc<Self>) -> Result<(), Refusal> {
        let is_draining = |node: &&Datanode| node.duty.duty() == Duty::Decommissioning;
        if self.datanodes.fleet(&self.group.local())?.nodes().find(is_draining).is_none() {
            return Ok(());
        }
        let _same_duties = self.changing_duty.lock().await;
        // Wait for the allocation that is under way. After that, any container that it opened on a draining node has
        // its record, and no later container goes there.
        drop(self.allocator.pause().await);
        let database = self.group.read().await?;
        let this = self.clone();
        let draining: Vec<_> = self.datanodes.fleet(&database)?.nodes().filter(is_draining).cloned().collect();
        let duties: Vec<_> = draining.iter().map(|node| (node.id(), node.duty)).collect();
        let drains = blocking(move || this.count_drains(&database, &draining)).await?;
        for (id, duty) in duties.into_iter().filter(|(id, _)| !drains.contains_key(id)) {
            tracing::info!(node = %id, "a datanode is decommissioned");
            state::propose::<Empty>(
                &self.group,
                Command::SetDuty(duty_command(DutyRow { duty: Duty::Decommissioned.into(), ..duty })),
            )
            .await?;
        }
        *self.drains.lock() = drains;
        Ok(())
    }

    /// Counts the containers that still need each draining node. A node that none needs is left out.
    fn count_drains(&self, database: &Database, draining: &[Datanode]) -> Result<HashMap<NodeId, Drain>, TableError> {
        let fleet = self.datanodes.fleet(database)?;
        let mut drains = HashMap::<_, Drain>::new();
        let mut count = |container: ContainerRow| {
            self.inspector.with_situation(database, &fleet, &container, |situation| {
                for node in draining.iter().filter(|node| !can_spare(situation, node)) {
                    let drain = drains.entry(node.id()).or_default();
                    drain.containers_left += 1;
                    if drain.obstacle.is_empty() {
                        drain.obstacle = drain_obstacle(situation, node).unwrap_or_default();
                    }
                }
            })
        };
        if draining.iter().all(|node| node.reported) {
            let held = draining.iter().flat_map(|node| self.datanodes.lock_roster().containers_on(node.id()));
            for id in BTreeSet::from_iter(held) {
                database.get(&CONTAINERS, number_key(id.0))?.map(&mut count).transpose()?;
            }
        } else {
            // A node that has not reported may hold any container.
            database.scan(&CONTAINERS, [])?.values().try_for_each(|container| count(container?))?;
        }
        Ok(drains)
    }
}

#[cfg(test)]
mod tests {
    use ozone_core::limits::GIB;

    use super::*;
    use crate::fleet::fixtures::nodes;

    #[test]
    fn a_decommission_begins_only_if_the_others_have_the_nodes_and_the_room() {
        let begin = |nodes: &[Datanode], bytes| {
            check_remaining_capacity(&Fleet::new(nodes.to_vec()), &nodes[0], 3, bytes).err().unwrap_or_default().message
        };
        let mut fleet = nodes(&["/1", "/2", "/3", "/4"]);
        assert_eq!(begin(&fleet, 149 * GIB), "");
        assert!(begin(&fleet, 150 * GIB).contains("have room for"));
        fleet[1].duty.set_duty(Duty::Decommissioning);
        assert!(begin(&fleet, 0).contains("2 others are up"));
    }
}
