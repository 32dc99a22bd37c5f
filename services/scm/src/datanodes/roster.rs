//! What datanodes and gateways have reported to this SCM. None of it is stored, because they report it all again after
//! a restart.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use ozone_core::balance::replica_bytes;
use ozone_core::clock::now_ms;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::settings::Settings;
use ozone_proto::{
    AnnouncedNode, Announcement, DutyRow, HeartbeatRequest, NodeHealth, Reason, Refusal, ReplicaReport, ReplicaState,
    UsedIds, Versions, VolumeReport,
};

use crate::datanodes::command_queue::CommandQueue;
use crate::datanodes::succession::LastHeard;
use crate::fleet::Datanode;

/// How long a gateway that was killed stays listed as down. It has to expire, because its replacement may have another
/// name.
const FORGET_ANNOUNCED_AFTER: Duration = Duration::from_secs(600);
const MAX_ANNOUNCED: usize = 4096;
const MAX_FENCED: usize = 65_536;

/// What one datanode has reported, and the commands that wait for it.
pub struct RosterEntry {
    name: String,
    heard: Instant,
    /// How long the process had run when it was last heard.
    uptime: Duration,
    session: u64,
    sequence: u64,
    /// Whether the datanode has sent its full list of replicas in this heartbeat session.
    reported: bool,
    stopping: bool,
    /// A call to the datanode has failed since its last heartbeat.
    suspect: bool,
    versions: Option<Versions>,
    volumes: Vec<VolumeReport>,
    containers: HashSet<ContainerId>,
    /// Containers from the previous session that the current full report has not listed yet. Those that are left when
    /// it ends are gone from the node.
    unconfirmed: HashSet<ContainerId>,
    pub commands: CommandQueue,
}

/// The latest reports of all datanodes, indexed by node and by container, and the announcements of other nodes.
pub struct Roster {
    settings: Settings,
    pub started: Instant,
    entries: HashMap<NodeId, RosterEntry>,
    replicas: BTreeMap<ContainerId, Vec<(NodeId, ReplicaReport)>>,
    announced: BTreeMap<String, (Announcement, Instant)>,
    fenced: HashMap<NodeId, (Versions, String)>,
    /// The containers that the replication manager has to examine next.
    pub changed: BTreeSet<ContainerId>,
    /// The datanodes that may no longer be as they were last described, for another reason than their silence.
    changed_nodes: HashSet<NodeId>,
    /// The highest container id and block id that OM or a datanode has reported.
    pub used_ids: UsedIds,
}

impl Roster {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            started: Instant::now(),
            entries: HashMap::new(),
            replicas: BTreeMap::new(),
            announced: BTreeMap::new(),
            fenced: HashMap::new(),
            changed: BTreeSet::new(),
            changed_nodes: HashSet::new(),
            used_ids: UsedIds::default(),
        }
    }

    pub fn note_used(&mut self, used: UsedIds) {
        self.used_ids = self.used_ids.highest(used);
    }

    pub fn entry(&mut self, id: NodeId) -> Option<&mut RosterEntry> {
        self.entries.get_mut(&id)
    }

    /// Records whether a call to the datanode has failed in a way that casts doubt on it.
    pub fn set_suspect(&mut self, id: NodeId, is_suspect: bool) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.suspect = is_suspect;
            self.changed_nodes.insert(id);
        }
    }

    pub fn take_changed_nodes(&mut self) -> HashSet<NodeId> {
        std::mem::take(&mut self.changed_nodes)
    }

    pub fn containers_on(&self, node: NodeId) -> Vec<ContainerId> {
        self.entries.get(&node).into_iter().flat_map(|entry| &entry.containers).copied().collect()
    }

    pub fn replicas_of(&self, id: ContainerId) -> Vec<(NodeId, ReplicaReport)> {
        self.replicas.get(&id).cloned().unwrap_or_default()
    }

    fn reports_of(&self, node: NodeId) -> impl Iterator<Item = &ReplicaReport> {
        let held = self.entries.get(&node).into_iter().flat_map(|entry| &entry.containers);
        let reports = held.filter_map(move |id| self.replicas.get(id)?.iter().find(|(holder, _)| *holder == node));
        reports.map(|(_, report)| report)
    }

    pub fn bytes_on(&self, node: NodeId) -> u64 {
        self.reports_of(node).map(|report| report.live_bytes).sum()
    }

    /// The node's containers, each with the space that a copy of its replica would take.
    pub fn replica_sizes_on(&self, node: NodeId) -> Vec<(ContainerId, u64)> {
        self.reports_of(node).map(|report| (ContainerId(report.container), replica_bytes(report))).collect()
    }

    pub fn last_heard(&self, id: NodeId) -> Option<LastHeard> {
        let entry = self.entries.get(&id)?;
        let silence = entry.heard.elapsed();
        Some(LastHeard { silence, uptime: entry.uptime.saturating_add(silence), is_stopping: entry.stopping })
    }

    pub fn reported_containers(&self) -> Vec<ContainerId> {
        self.replicas.keys().copied().collect()
    }

    /// The reported containers from `first` on, and before `end` if there is one.
    pub fn reported_between(&self, first: ContainerId, end: Option<ContainerId>) -> impl Iterator<Item = ContainerId> {
        self.replicas.range(first..).map(|(id, _)| *id).take_while(move |id| end.is_none_or(|end| *id < end))
    }

    /// Records a heartbeat. Returns `false` if this SCM has not seen the start of the heartbeat's session.
    ///
    /// The caller must have checked that the datanode may have this name, because any other of that name is forgotten.
    pub fn record_heartbeat(
        &mut self,
        id: NodeId,
        name: &str,
        heartbeat: &mut HeartbeatRequest,
    ) -> Result<bool, Refusal> {
        if self.fenced.remove(&id).is_some() || heartbeat.session_starts || self.entries.contains_key(&id) {
            self.changed_nodes.insert(id);
        }
        if heartbeat.session_starts {
            self.start_session(id, name, heartbeat.session);
        }
        let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.session == heartbeat.session) else {
            return Ok(false);
        };
        if heartbeat.sequence < entry.sequence {
            return Err(Reason::Unavailable.because("a later heartbeat has overtaken this one"));
        }
        entry.sequence = heartbeat.sequence;
        entry.heard = Instant::now();
        entry.uptime = Duration::from_millis(heartbeat.uptime_ms);
        entry.suspect = false;
        entry.stopping = heartbeat.stopping;
        entry.versions = heartbeat.versions;
        entry.volumes = std::mem::take(&mut heartbeat.volumes);
        entry.reported |= heartbeat.complete;
        for report in &heartbeat.replicas {
            entry.unconfirmed.remove(&ContainerId(report.container));
        }
        let gone = if heartbeat.complete { std::mem::take(&mut entry.unconfirmed) } else { HashSet::new() };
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

    fn start_session(&mut self, id: NodeId, name: &str, session: u64) {
        if let Some((&old_id, _)) = self.entries.iter().find(|(other, entry)| entry.name == name && **other != id) {
            tracing::warn!(name, "a datanode is back with other volumes, so its earlier replicas are gone");
            self.changed_nodes.insert(old_id);
            let lost = self.entries.remove(&old_id).map(|old| old.containers).unwrap_or_default();
            lost.into_iter().for_each(|container| self.set_replica(old_id, container, None));
        }
        let containers = self.entries.remove(&id).map(|earlier| earlier.containers).unwrap_or_default();
        let entry = RosterEntry {
            name: name.to_owned(),
            heard: Instant::now(),
            uptime: Duration::ZERO,
            session,
            sequence: 0,
            reported: false,
            stopping: false,
            suspect: false,
            versions: None,
            volumes: Vec::new(),
            unconfirmed: containers.clone(),
            containers,
            commands: CommandQueue::default(),
        };
        self.entries.insert(id, entry);
    }

    /// Marks a datanode as fenced, and returns whether it was not fenced before. Its heartbeats are refused, so it is
    /// eventually declared dead, like a silent node.
    pub fn fence(&mut self, id: NodeId, versions: Versions, why: &str) -> bool {
        let has_room = self.fenced.len() < MAX_FENCED || self.fenced.contains_key(&id);
        self.changed_nodes.extend(has_room.then_some(id));
        has_room && self.fenced.insert(id, (versions, why.to_owned())).is_none()
    }

    pub fn heard_since(&self, id: NodeId, since: Instant) -> bool {
        self.entries.get(&id).is_some_and(|entry| entry.heard >= since)
    }

    /// Records a replica that a datanode has just created, unless a heartbeat has reported it already.
    pub fn note_created(&mut self, node: NodeId, report: ReplicaReport) {
        let container = ContainerId(report.container);
        if self.entries.get(&node).is_some_and(|entry| !entry.containers.contains(&container)) {
            self.set_replica(node, container, Some(report));
        }
    }

    fn set_replica(&mut self, node: NodeId, container: ContainerId, report: Option<ReplicaReport>) {
        if let Some(entry) = self.entries.get_mut(&node) {
            if report.is_some() {
                entry.containers.insert(container)
            } else {
                entry.containers.remove(&container)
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

    /// A node's health by its heartbeats alone. If it has never sent one, its silence counts from this SCM's start.
    pub fn health(&self, id: NodeId) -> NodeHealth {
        let entry = self.entries.get(&id);
        match entry.map_or(self.started, |entry| entry.heard).elapsed() {
            silence if silence >= self.settings.dead_after => NodeHealth::Dead,
            silence
                if silence < self.settings.stale_after
                    && !self.fenced.contains_key(&id)
                    && entry.is_some_and(|entry| entry.reported && !entry.stopping) =>
            {
                NodeHealth::Healthy
            }
            _ => NodeHealth::Stale,
        }
    }

    /// When the node's silence next changes its health, unless it is dead already.
    pub fn health_holds_until(&self, id: NodeId) -> Option<Instant> {
        let heard = self.entries.get(&id).map_or(self.started, |entry| entry.heard);
        let limits = [self.settings.stale_after, self.settings.dead_after];
        heard.checked_add(limits.into_iter().filter(|limit| heard.elapsed() < *limit).min()?)
    }

    /// Adds a registered datanode's health, its duty and its latest report to its stored record.
    pub fn describe(&self, mut node: Datanode, duty: Option<DutyRow>) -> Datanode {
        node.health = self.health(node.id());
        node.apply_duty(duty.unwrap_or_default(), now_ms());
        if let Some(entry) = self.entries.get(&node.id()) {
            node.reported = entry.reported;
            node.suspect = entry.suspect;
            node.versions = entry.versions;
            node.volumes = entry.volumes.clone();
        }
        if let Some((versions, why)) = self.fenced.get(&node.id()) {
            node.versions = Some(*versions);
            node.fenced = Some(why.clone());
        }
        node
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
        roster.record_heartbeat(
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
        roster.record_heartbeat(NodeId(1), "dn-0", &mut heartbeat).unwrap();
        assert_eq!(roster.used_ids, UsedIds { container: 3, block: 2048 });
    }

    #[test]
    fn the_replicas_of_a_replaced_datanode_are_forgotten_and_its_session_ends() {
        let mut roster = Roster::new(Settings::default());
        beat(&mut roster, 1, (7, true), &[1], true).unwrap();
        beat(&mut roster, 2, (8, true), &[2], true).unwrap();
        assert_eq!(beat(&mut roster, 1, (7, false), &[1], true), Ok(false));
        assert_eq!(held(&roster), [2].into());
    }
}
