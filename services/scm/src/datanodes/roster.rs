//! What datanodes and gateways have told this SCM. None of it is stored: it is all reported again after a restart.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use ozone_core::clock::now_ms;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::settings::Settings;
use ozone_proto::{
    AnnouncedNode, Announcement, DatanodeRecord, DutyRecord, HeartbeatRequest, NodeHealth, Reason, Refusal,
    ReplicaReport, ReplicaState, UsedIds, Versions, VolumeReport,
};

use crate::datanodes::mailbox::Mailbox;
use crate::fleet::{Datanode, Fleet};

/// A gateway that was killed stays listed, as down, for this long. Its replacement may have another name.
const FORGET_ANNOUNCED_AFTER: Duration = Duration::from_secs(600);
const MAX_ANNOUNCED: usize = 4096;
const MAX_FENCED: usize = 65_536;

pub struct Member {
    name: String,
    heard: Instant,
    session: u64,
    sequence: u64,
    reported: bool,
    stopping: bool,
    pub suspect: bool,
    versions: Option<Versions>,
    volumes: Vec<VolumeReport>,
    containers: HashSet<ContainerId>,
    /// From before the full report that is under way. Those still here at its end are gone.
    unconfirmed: HashSet<ContainerId>,
    pub mailbox: Mailbox,
}

pub struct Roster {
    settings: Settings,
    pub started: Instant,
    members: HashMap<NodeId, Member>,
    replicas: HashMap<ContainerId, Vec<(NodeId, ReplicaReport)>>,
    announced: BTreeMap<String, (Announcement, Instant)>,
    fenced: HashMap<NodeId, (Versions, String)>,
    /// For the manager to look at.
    pub changed: BTreeSet<ContainerId>,
    /// The highest that OM or a datanode has named.
    pub used_ids: UsedIds,
}

impl Roster {
    pub fn new(settings: Settings) -> Self {
        let (members, replicas, announced, fenced, changed, used_ids) = Default::default();
        Self { settings, started: Instant::now(), members, replicas, announced, fenced, changed, used_ids }
    }

    pub fn note_used(&mut self, used: UsedIds) {
        self.used_ids = self.used_ids.highest(used);
    }

    pub fn member(&mut self, id: NodeId) -> Option<&mut Member> {
        self.members.get_mut(&id)
    }

    pub fn replicas_of(&self, id: ContainerId) -> Vec<(NodeId, ReplicaReport)> {
        self.replicas.get(&id).cloned().unwrap_or_default()
    }

    pub fn bytes_on(&self, node: NodeId) -> u64 {
        let held = self.members.get(&node).into_iter().flat_map(|member| &member.containers);
        let reports = held.filter_map(|id| self.replicas.get(id)?.iter().find(|(holder, _)| *holder == node));
        reports.map(|(_, report)| report.live_bytes).sum()
    }

    pub fn reported_containers(&self) -> Vec<ContainerId> {
        self.replicas.keys().copied().collect()
    }

    /// Takes a heartbeat in. Gives `false` if it is of a session that this SCM has not seen start.
    pub fn hear(&mut self, id: NodeId, name: &str, heartbeat: &mut HeartbeatRequest) -> Result<bool, Refusal> {
        self.fenced.remove(&id);
        if heartbeat.session_starts {
            self.start_session(id, name, heartbeat.session)?;
        }
        let Some(member) = self.members.get_mut(&id).filter(|member| member.session == heartbeat.session) else {
            return Ok(false);
        };
        if heartbeat.sequence < member.sequence {
            return Err(Reason::Unavailable.because("a later heartbeat has overtaken this one"));
        }
        member.sequence = heartbeat.sequence;
        (member.heard, member.suspect, member.stopping) = (Instant::now(), false, heartbeat.stopping);
        (member.versions, member.volumes) = (heartbeat.versions, std::mem::take(&mut heartbeat.volumes));
        member.reported |= heartbeat.complete;
        for report in &heartbeat.replicas {
            member.unconfirmed.remove(&ContainerId(report.container));
        }
        let gone = if heartbeat.complete { std::mem::take(&mut member.unconfirmed) } else { HashSet::new() };
        self.note_used(UsedIds { container: 0, block: heartbeat.highest_block });
        gone.into_iter().for_each(|container| self.set_replica(id, container, None));
        for report in heartbeat.replicas.drain(..) {
            self.set_replica(
                id,
                ContainerId(report.container),
                (report.state() != ReplicaState::Deleted).then_some(report),
            );
        }
        Ok(true)
    }

    fn start_session(&mut self, id: NodeId, name: &str, session: u64) -> Result<(), Refusal> {
        if let Some((&old_id, old)) = self.members.iter().find(|(other, member)| member.name == name && **other != id) {
            if !old.stopping && old.heard.elapsed() < 2 * self.settings.heartbeat_interval {
                return Err(
                    Reason::InvalidArgument.because(format!("another datanode named {name} was up a moment ago"))
                );
            }
            tracing::warn!(name, "a datanode is back with empty volumes, so its earlier replicas are gone");
            let lost = self.members.remove(&old_id).map(|old| old.containers).unwrap_or_default();
            lost.into_iter().for_each(|container| self.set_replica(old_id, container, None));
        }
        let containers = self.members.remove(&id).map(|earlier| earlier.containers).unwrap_or_default();
        let member = Member {
            name: name.to_owned(),
            heard: Instant::now(),
            session,
            sequence: 0,
            reported: false,
            stopping: false,
            suspect: false,
            versions: None,
            volumes: Vec::new(),
            unconfirmed: containers.clone(),
            containers,
            mailbox: Mailbox::default(),
        };
        self.members.insert(id, member);
        Ok(())
    }

    /// A fenced node is not heard, so it goes on to die like a silent one. Gives whether this is news.
    pub fn fence(&mut self, id: NodeId, versions: Versions, why: &str) -> bool {
        let has_room = self.fenced.len() < MAX_FENCED || self.fenced.contains_key(&id);
        has_room && self.fenced.insert(id, (versions, why.to_owned())).is_none()
    }

    pub fn heard_since(&self, id: NodeId, since: Instant) -> bool {
        self.members.get(&id).is_some_and(|member| member.heard >= since)
    }

    /// Records a replica that a datanode has just made, unless its heartbeat was quicker.
    pub fn note_created(&mut self, node: NodeId, report: ReplicaReport) {
        let container = ContainerId(report.container);
        if self.members.get(&node).is_some_and(|member| !member.containers.contains(&container)) {
            self.set_replica(node, container, Some(report));
        }
    }

    fn set_replica(&mut self, node: NodeId, container: ContainerId, report: Option<ReplicaReport>) {
        if let Some(member) = self.members.get_mut(&node) {
            if report.is_some() {
                member.containers.insert(container)
            } else {
                member.containers.remove(&container)
            };
        }
        self.note_used(UsedIds { container: container.0, block: 0 });
        let replicas = self.replicas.entry(container).or_default();
        replicas.retain(|(holder, _)| *holder != node);
        replicas.extend(report.map(|report| (node, report)));
        if replicas.is_empty() {
            self.replicas.remove(&container);
        }
        self.changed.insert(container);
    }

    /// A node that has never been heard has been silent since this SCM started.
    pub fn health(&self, id: NodeId) -> NodeHealth {
        let member = self.members.get(&id);
        match member.map_or(self.started, |member| member.heard).elapsed() {
            silence if silence >= self.settings.dead_after => NodeHealth::Dead,
            silence
                if silence < self.settings.stale_after
                    && !self.fenced.contains_key(&id)
                    && member.is_some_and(|member| member.reported && !member.stopping) =>
            {
                NodeHealth::Healthy
            }
            _ => NodeHealth::Stale,
        }
    }

    pub fn fleet(&self, registered: Vec<DatanodeRecord>, duties: &HashMap<u64, DutyRecord>) -> Fleet {
        let describe = |DatanodeRecord { node, zone, host }| {
            let mut node = Datanode { address: node.unwrap_or_default(), zone, host, ..Datanode::default() };
            node.health = self.health(node.id());
            node.take_up(duties.get(&node.address.id).copied().unwrap_or_default(), now_ms());
            if let Some(member) = self.members.get(&node.id()) {
                (node.reported, node.suspect) = (member.reported, member.suspect);
                (node.versions, node.volumes) = (member.versions, member.volumes.clone());
            }
            if let Some((versions, why)) = self.fenced.get(&node.id()) {
                (node.versions, node.fenced) = (Some(*versions), Some(why.clone()));
            }
            node
        };
        Fleet::new(registered.into_iter().map(describe).collect())
    }

    pub fn announce(&mut self, announcement: Announcement) {
        self.announced.retain(|_, (_, heard)| heard.elapsed() < FORGET_ANNOUNCED_AFTER);
        self.announced.remove(&announcement.name);
        if self.announced.len() < MAX_ANNOUNCED {
            self.announced.insert(announcement.name.clone(), (announcement, Instant::now()));
        }
    }

    pub fn announced(&self) -> Vec<AnnouncedNode> {
        let describe = |(announcement, heard): &(Announcement, Instant)| AnnouncedNode {
            up: !announcement.leaving && heard.elapsed() < self.settings.stale_after,
            announcement: Some(announcement.clone()),
        };
        self.announced.values().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(
        roster: &mut Roster,
        node: u64,
        session: (u64, bool),
        containers: &[u64],
        complete: bool,
    ) -> Result<bool, Refusal> {
        let report = |container: &u64| ReplicaReport {
            container: *container,
            state: ReplicaState::Closed.into(),
            ..Default::default()
        };
        let (session, session_starts) = session;
        let replicas = containers.iter().map(report).collect();
        roster.hear(
            NodeId(node),
            "dn-0",
            &mut HeartbeatRequest { session, session_starts, replicas, complete, ..Default::default() },
        )
    }

    fn held(roster: &Roster) -> BTreeSet<u64> {
        roster.reported_containers().into_iter().map(|id| id.0).collect()
    }

    #[test]
    fn a_full_report_drops_the_replicas_that_it_lacks_only_at_its_end() {
        let mut roster = Roster::new(Settings::default());
        assert_eq!(beat(&mut roster, 1, (7, false), &[1], true), Ok(false));
        assert_eq!(beat(&mut roster, 1, (7, true), &[1, 2, 3], true), Ok(true));
        beat(&mut roster, 1, (8, true), &[1], false).unwrap();
        assert_eq!((held(&roster), roster.health(NodeId(1))), ([1, 2, 3].into(), NodeHealth::Stale));
        beat(&mut roster, 1, (8, false), &[3], true).unwrap();
        assert_eq!((held(&roster), roster.health(NodeId(1))), ([1, 3].into(), NodeHealth::Healthy));
    }

    #[test]
    fn a_heartbeat_tells_which_ids_are_in_use() {
        let mut roster = Roster::new(Settings::default());
        beat(&mut roster, 1, (7, true), &[3], true).unwrap();
        let mut heartbeat = HeartbeatRequest { session: 7, highest_block: 2048, ..Default::default() };
        roster.hear(NodeId(1), "dn-0", &mut heartbeat).unwrap();
        assert_eq!(roster.used_ids, UsedIds { container: 3, block: 2048 });
    }

    #[test]
    fn a_second_datanode_cannot_take_the_name_of_a_live_one() {
        let mut roster = Roster::new(Settings::default());
        beat(&mut roster, 1, (7, true), &[1], true).unwrap();
        assert!(beat(&mut roster, 2, (8, true), &[], true).unwrap_err().message.contains("dn-0"));
        assert_eq!(held(&roster), [1].into());
    }
}
