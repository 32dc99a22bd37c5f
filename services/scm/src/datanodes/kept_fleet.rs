//! Keeps the fleet between its uses, and describes again only the datanodes that may have changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ozone_core::clock::now_ms;
use ozone_core::ids::NodeId;
use ozone_proto::{DatanodeRow, Duty, DutyRow};
use ozone_tables::{Database, TableError};

use crate::datanodes::roster::Roster;
use crate::fleet::{Datanode, Fleet};
use crate::state::machine::{self, DATANODES, DUTIES};

/// The stored part of the fleet.
#[derive(Default, PartialEq)]
struct Registrations {
    nodes: HashMap<NodeId, Datanode>,
    duties: HashMap<NodeId, DutyRow>,
}

impl Registrations {
    fn read(database: &Database) -> Result<Self, TableError> {
        let mut found = Self::default();
        for row in database.scan(&DATANODES, [])?.values() {
            let DatanodeRow { node, zone, host, rack, predecessors: _ } = row?;
            let address = node.ok_or_else(|| DATANODES.lacks("a datanode's address"))?;
            found.nodes.insert(NodeId(address.id), Datanode { address, zone, rack, host, ..Datanode::default() });
        }
        for duty in database.scan(&DUTIES, [])?.values() {
            let duty = duty?;
            found.duties.insert(NodeId(duty.node_id), duty);
        }
        Ok(found)
    }
}

/// The fleet as it was last asked for, with what is needed to bring it up to date.
#[derive(Default)]
pub struct KeptFleet {
    fleet: Arc<Fleet>,
    registrations: Registrations,
    /// The value of `machine::fleet_epoch` before the registrations were read.
    epoch: Option<u64>,
    /// The registrations have changed since the fleet was built.
    is_outdated: bool,
    /// No datanode's silence changes its health before this moment.
    health_holds_until: Option<Instant>,
    /// No maintenance ends before this time, in Unix milliseconds.
    duties_hold_until_ms: Option<u64>,
}

impl KeptFleet {
    /// Reads the datanodes' rows again, unless they are known to be the same.
    pub fn follow_rows(&mut self, database: &Database) -> Result<(), TableError> {
        // The epoch is read first, so if the rows change while they are being read, the next call reads them again.
        let epoch = machine::fleet_epoch(database)?;
        if epoch.is_none() || epoch != self.epoch {
            self.register(Registrations::read(database)?);
            self.epoch = epoch;
        }
        Ok(())
    }

    fn register(&mut self, registrations: Registrations) {
        self.is_outdated |= registrations != self.registrations;
        self.registrations = registrations;
    }

    /// Returns the fleet with the roster's latest reports. A fleet that was returned earlier does not change.
    pub fn follow_reports(&mut self, roster: &mut Roster) -> Arc<Fleet> {
        let now_ms = now_ms();
        let mut to_describe = roster.take_changed_nodes();
        let has_expired = self.health_holds_until.is_some_and(|until| until <= Instant::now())
            || self.duties_hold_until_ms.is_some_and(|until_ms| until_ms <= now_ms);
        if self.is_outdated || has_expired {
            to_describe.extend(self.registrations.nodes.keys());
            self.health_holds_until = None;
            let in_maintenance = self.registrations.duties.values().filter(|row| row.duty() == Duty::Maintenance);
            self.duties_hold_until_ms = in_maintenance.map(|row| row.until_ms).filter(|until| *until > now_ms).min();
        }
        if std::mem::take(&mut self.is_outdated) {
            self.fleet = Arc::default();
        }
        for id in to_describe {
            let Some(registered) = self.registrations.nodes.get(&id) else { continue };
            // The deadline is read before the health, so that one which passes in between is not missed.
            self.health_holds_until = self.health_holds_until.into_iter().chain(roster.health_holds_until(id)).min();
            let node = roster.describe(registered.clone(), self.registrations.duties.get(&id).copied());
            if self.fleet.get(id) != Some(&node) {
                Arc::make_mut(&mut self.fleet).insert(node);
            }
        }
        self.fleet.clone()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use ozone_core::settings::Settings;
    use ozone_proto::{HeartbeatRequest, NodeHealth, Versions, VolumeReport};

    use super::*;
    use crate::fleet::fixtures::nodes;

    fn registrations(duties: &[DutyRow]) -> Registrations {
        Registrations {
            nodes: nodes(&["/0", "/1"]).into_iter().map(|node| (node.id(), node)).collect(),
            duties: duties.iter().map(|row| (NodeId(row.node_id), *row)).collect(),
        }
    }

    fn beat(roster: &mut Roster, node: u64, room: u64) {
        let volumes = vec![VolumeReport { room, ..VolumeReport::default() }];
        let mut heartbeat = HeartbeatRequest { session_starts: true, complete: true, volumes, ..Default::default() };
        roster.record_heartbeat(NodeId(node), &format!("dn-{node}"), &mut heartbeat).unwrap();
    }

    fn two_reporting_nodes(settings: Settings) -> (KeptFleet, Roster) {
        let mut roster = Roster::new(settings);
        (0..2).for_each(|node| beat(&mut roster, node, 5));
        let mut kept = KeptFleet::default();
        kept.register(registrations(&[]));
        (kept, roster)
    }

    fn wait_for(kept: &mut KeptFleet, roster: &mut Roster, is_reached: impl Fn(&Datanode) -> bool) {
        let started = Instant::now();
        while !is_reached(kept.follow_reports(roster).get(NodeId(0)).unwrap()) {
            assert!(started.elapsed() < Duration::from_secs(10), "the kept fleet does not follow the clock");
            std::thread::yield_now();
        }
    }

    #[test]
    fn a_heartbeat_replaces_only_its_own_node_and_only_if_it_has_news() {
        let (mut kept, mut roster) = two_reporting_nodes(Settings::default());
        let first = kept.follow_reports(&mut roster);
        beat(&mut roster, 0, 5);
        kept.register(registrations(&[]));
        assert!(Arc::ptr_eq(&first, &kept.follow_reports(&mut roster)));

        beat(&mut roster, 0, 4);
        let second = kept.follow_reports(&mut roster);
        assert_eq!([&first, &second].map(|fleet| fleet.get(NodeId(0)).unwrap().room()), [5, 4]);
        assert!(std::ptr::eq(first.get(NodeId(1)).unwrap(), second.get(NodeId(1)).unwrap()));
    }

    #[test]
    fn a_failed_call_a_fence_and_a_removal_show_at_once() {
        let (mut kept, mut roster) = two_reporting_nodes(Settings::default());
        kept.follow_reports(&mut roster);
        roster.set_suspect(NodeId(0), true);
        roster.fence(NodeId(1), Versions::default(), "too new");
        let fleet = kept.follow_reports(&mut roster);
        assert!(fleet.get(NodeId(0)).unwrap().suspect && fleet.get(NodeId(1)).unwrap().fenced.is_some());
        kept.register(Registrations::default());
        assert_eq!(kept.follow_reports(&mut roster).nodes().len(), 0);
    }

    #[test]
    fn a_node_dies_and_its_maintenance_ends_without_any_heartbeat() {
        let [stale_after, dead_after] = [10, 20].map(Duration::from_millis);
        let (mut kept, mut roster) = two_reporting_nodes(Settings { stale_after, dead_after, ..Settings::default() });
        wait_for(&mut kept, &mut roster, |node| node.health == NodeHealth::Dead);

        let maintenance = DutyRow { duty: Duty::Maintenance.into(), until_ms: now_ms() + 20, ..DutyRow::default() };
        kept.register(registrations(&[maintenance]));
        wait_for(&mut kept, &mut roster, |node| node.duty.duty() == Duty::InService);
    }
}
