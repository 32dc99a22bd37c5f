//! SCM's real roster and decisions, around a model of its replicated state and of its jobs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::settings::Settings;
use ozone_core::version::Software;
use ozone_proto::{ContainerRow, ContainerState, DatanodeAddress, HeartbeatRequest, NodeHealth};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::MEMBERS;
use super::balancing::Balancing;
use super::node::{Action, Command};
use super::replica::BlockSet;
use super::schedule::Scheduling;
use crate::containers::layout::{Layout, witnesses};
use crate::containers::rebuild::rebuilt_record;
use crate::datanodes::roster::Roster;
use crate::decide::{Situation, Step, decide, plan_block_deletion};
use crate::fleet::{Datanode, Fleet, Holder};
use crate::state::machine::advanced;

const STALE_AFTER_ROUNDS: u32 = 3;
const DEAD_AFTER_ROUNDS: u32 = 7;
const ROUND_MS: u64 = 1000;

/// One SCM of the group, with the round in which it last heard from each datanode.
pub struct Member {
    pub roster: Roster,
    started: u32,
    heard: BTreeMap<u64, u32>,
}

impl Member {
    pub fn start(round: u32) -> Self {
        // Silence is counted in rounds here, so the roster's own clock must decide nothing.
        let settings = Settings { stale_after: Duration::MAX, dead_after: Duration::MAX, ..Settings::default() };
        Self { roster: Roster::new(settings), started: round, heard: BTreeMap::new() }
    }
}

/// What a job does once all of its commands have succeeded.
#[derive(Clone, Copy, Debug)]
enum FollowUp {
    Nothing,
    ForgetDeletions(BlockSet),
    Revive(NodeId),
    Trim { surplus: NodeId, started: u32 },
}

#[derive(Debug)]
struct Job {
    /// Each command with its datanode, and whether it has been sent.
    pending: Vec<(u64, Command, bool)>,
    follow_up: FollowUp,
}

/// The model of the whole SCM group.
pub struct Scm {
    pub members: [Member; MEMBERS],
    pub leader: usize,
    pub term: u64,
    pub records: BTreeMap<u64, ContainerRow>,
    pub deletions: BTreeMap<u64, BlockSet>,
    pub balancing: Option<Balancing>,
    pub scheduling: Option<Scheduling>,
    datanodes: BTreeMap<String, u64>,
    jobs: BTreeMap<u64, Job>,
    commands_made: u64,
    in_safe_mode: bool,
}

impl Scm {
    pub fn new() -> Self {
        Self {
            members: std::array::from_fn(|_| Member::start(0)),
            leader: 0,
            term: 1,
            records: BTreeMap::new(),
            deletions: BTreeMap::new(),
            balancing: None,
            scheduling: None,
            datanodes: BTreeMap::new(),
            jobs: BTreeMap::new(),
            commands_made: 0,
            in_safe_mode: true,
        }
    }

    pub fn elect(&mut self, member: usize) {
        self.leader = member;
        self.term += 1;
        self.jobs.clear();
        self.scheduling = None;
        self.in_safe_mode = true;
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn has_job(&self, id: ContainerId) -> bool {
        self.jobs.contains_key(&id.0)
    }

    /// Tells the schedule of a change to the stored state. It is called where SCM calls `Datanodes::mark_changed`.
    pub fn mark_changed(&mut self, container: u64) {
        self.members[self.leader].roster.changed.insert(ContainerId(container));
    }

    /// The containers that are recorded or reported.
    pub fn all_containers(&self) -> BTreeSet<ContainerId> {
        let reported = self.members[self.leader].roster.reported_containers();
        self.records.keys().copied().map(ContainerId).chain(reported).collect()
    }

    /// Delivers a heartbeat. Returns whether the member knows the session, or `None` if it refuses the heartbeat.
    pub fn record_heartbeat(
        &mut self,
        member: usize,
        node: &DatanodeAddress,
        mut beat: HeartbeatRequest,
        round: u32,
    ) -> Option<bool> {
        let knows_session =
            self.members[member].roster.record_heartbeat(NodeId(node.id), &node.name, &mut beat).ok()?;
        if knows_session {
            self.members[member].heard.insert(node.id, round);
            if member == self.leader {
                self.datanodes.insert(node.name.clone(), node.id);
            }
        }
        Some(knows_session)
    }

    /// Records a datanode's results, and returns its new commands. A job ends if one of its commands failed or was
    /// lost.
    pub fn exchange(&mut self, node: u64, results: &[(u64, bool)], running: &[u64]) -> Vec<Command> {
        let mut outgoing = Vec::new();
        self.jobs.retain(|_, job| {
            job.pending.retain(|(_, command, _)| !results.contains(&(command.id, true)));
            let mut own = job.pending.iter_mut().filter(|(to, ..)| *to == node);
            own.all(|(_, command, was_sent)| {
                if std::mem::replace(was_sent, true) {
                    return running.contains(&command.id);
                }
                outgoing.push(command.clone());
                true
            })
        });
        outgoing
    }

    pub fn fleet(&self, round: u32) -> Fleet {
        let member = &self.members[self.leader];
        let record = |(name, id): (&String, &u64)| {
            let [zone, rack] = self.balancing.as_ref().map(|it| it.places[name].clone()).unwrap_or_default();
            let address = DatanodeAddress { id: *id, name: name.clone(), address: String::new() };
            Datanode { address, zone, rack, host: name.clone(), ..Datanode::default() }
        };
        let mut nodes: Vec<_> = self.datanodes.iter().map(|it| member.roster.describe(record(it), None)).collect();
        for node in &mut nodes {
            node.health = match round - member.heard.get(&node.address.id).unwrap_or(&member.started) {
                DEAD_AFTER_ROUNDS.. => NodeHealth::Dead,
                STALE_AFTER_ROUNDS.. => NodeHealth::Stale,
                _ => node.health,
            };
        }
        Fleet::new(nodes)
    }

    pub fn advance(&mut self, container: u64, to: ContainerState, root: Vec<u8>) {
        if let Some(record) = self.records.get(&container).and_then(|record| advanced(record, to, root)) {
            self.records.insert(container, record);
            self.mark_changed(container);
            if to == ContainerState::Deleting {
                self.deletions.remove(&container);
                self.end_move(container);
            }
        }
    }

    pub fn queue_deletion(&mut self, container: u64, blocks: BlockSet) {
        if self.records.get(&container).is_some_and(|record| record.state() < ContainerState::Deleting) {
            *self.deletions.entry(container).or_default() |= blocks;
            self.mark_changed(container);
        }
    }

    /// Starts the jobs that the schedule asks for, and returns the steps that any container needs. Fails if the
    /// schedule has missed something that a full pass finds.
    pub fn pass(&mut self, round: u32, random: &mut SmallRng) -> Result<Vec<(u64, Step)>, String> {
        let fleet = Arc::new(self.fleet(round));
        // The real safe mode ends early if every container can be read, and the decisions must be safe even then.
        self.in_safe_mode &= fleet.unreported().next().is_some() && random.random_bool(0.7);
        if self.in_safe_mode {
            return Ok(Vec::new());
        }
        let is_up = |node: &u64| fleet.get(NodeId(*node)).is_some_and(|node| node.health == NodeHealth::Healthy);
        self.jobs.retain(|_, job| job.pending.iter().all(|(node, ..)| is_up(node)));

        let scheduled = self.run_schedule(&fleet, round);
        let live = self.records.values().filter(|record| record.state() != ContainerState::Deleted).count() as u64;
        if self.scheduling.as_ref().unwrap().total() != Some(live) {
            return Err(format!("the schedule does not count the {live} containers"));
        }
        let mut found = Vec::new();
        for id in self.all_containers() {
            let holders = fleet.holders(self.members[self.leader].roster.replicas_of(id));
            let Some(container) = self.records.get(&id.0).cloned() else {
                if scheduled.contains(&id) == holders.is_empty() {
                    return Err(format!("the schedule has missed a report of container {id}, which has no record"));
                }
                self.record_unknown(id, &holders);
                continue;
            };
            let situation = self.situation(&container, &holders, &fleet, round);
            let decision = decide(&situation);
            let steps = &decision.steps;
            found.extend(steps.iter().map(|step| (id.0, step.clone())));
            if self.has_job(id) {
                self.finish_job(&situation, steps);
                continue;
            }
            self.scheduling.as_ref().unwrap().check(id, &decision)?;
            if scheduled.contains(&id) {
                // A later step gets its turn while an earlier one waits out its back-off.
                let chosen = if random.random_bool(0.7) { 0 } else { random.random_range(0..steps.len()) };
                self.start_job(&situation, &steps[chosen], round);
            }
        }
        self.balance(&fleet, round);
        Ok(found)
    }

    pub fn situation<'a>(
        &self,
        container: &'a ContainerRow,
        holders: &'a [Holder<'a>],
        fleet: &'a Fleet,
        round: u32,
    ) -> Situation<'a> {
        Situation {
            container,
            holders,
            fleet,
            moving: self.move_of(container.id),
            now_ms: u64::from(round) * ROUND_MS,
            apparent: Software::RELEASE.hdds,
            auto_reconcile: true,
            has_deletions: self.deletions.contains_key(&container.id),
        }
    }

    fn record_unknown(&mut self, id: ContainerId, holders: &[Holder<'_>]) {
        if holders.iter().any(|holder| holder.report.live_bytes > 0) {
            self.rebuild(id, holders);
        } else if !holders.is_empty() {
            let record = ContainerRow { id: id.0, state: ContainerState::Deleting.into(), ..Default::default() };
            self.records.insert(id.0, record);
        }
    }

    fn rebuild(&mut self, id: ContainerId, holders: &[Holder<'_>]) {
        self.records.insert(id.0, rebuilt_record(id, Layout::new(holders[0].report.code(), 3), holders));
    }

    fn finish_job(&mut self, situation: &Situation<'_>, steps: &[Step]) {
        let id = situation.container.id;
        if !self.jobs[&id].pending.is_empty() {
            return;
        }
        match self.jobs.remove(&id).unwrap().follow_up {
            FollowUp::Nothing => {}
            FollowUp::ForgetDeletions(blocks) => {
                let left = self.deletions.remove(&id).unwrap_or(0) & !blocks;
                self.deletions.extend((left != 0).then_some((id, left)));
            }
            FollowUp::Revive(node) if steps.contains(&Step::Revive(node)) => {
                self.rebuild(ContainerId(id), situation.holders)
            }
            FollowUp::Revive(_) => {}
            FollowUp::Trim { surplus, started } => {
                if steps.iter().any(|step| matches!(step, Step::Trim { .. })) && situation.is_still_surplus(surplus) {
                    let holder = situation.holders.iter().find(|holder| holder.node.id() == surplus).unwrap();
                    let root = holder.report.checksum.clone();
                    let delete = Action::DeleteReplica { root, trim_started: Some(started), moving: situation.moving };
                    self.send(id, vec![(surplus, delete)], FollowUp::Nothing);
                }
            }
        }
    }

    fn start_job(&mut self, situation: &Situation<'_>, step: &Step, round: u32) {
        let Situation { container, holders, fleet, .. } = *situation;
        let present = holders.iter().filter(|holder| holder.is_reachable() && holder.is_counted());
        let peers_of = |reader: NodeId| {
            let sealed = present.clone().filter(|holder| holder.is_sealed() && holder.node.id() != reader);
            sealed.map(|holder| holder.node.address.id).collect()
        };
        let to_each = |nodes: &[NodeId], action: &dyn Fn(&Holder<'_>) -> Action| {
            let chosen = holders.iter().filter(|holder| nodes.contains(&holder.node.id()));
            chosen.map(|holder| (holder.node.id(), action(holder))).collect()
        };
        let everyone: Vec<_> = present.clone().map(|holder| holder.node.id()).collect();
        let witnesses = witnesses(container, holders);
        let copy = |target: NodeId, index, is_paced| {
            let peers = peers_of(target);
            vec![(target, Action::Replicate { peers, witnesses, code: container.code(), index, is_paced })]
        };
        let mut follow_up = FollowUp::Nothing;
        let commands = match step {
            Step::Advance(to, root) => return self.advance(container.id, *to, root.clone()),
            Step::Revive(node) => {
                follow_up = FollowUp::Revive(*node);
                vec![(*node, Action::Seal)]
            }
            Step::Seal(nodes) => to_each(nodes, &|_| Action::Seal),
            Step::Close(nodes, root) => to_each(nodes, &|_| Action::Close { root: root.clone() }),
            Step::Reconcile => to_each(&everyone, &|it| Action::Reconcile { peers: peers_of(it.node.id()), witnesses }),
            Step::Copy => {
                let Some((target, index)) = situation.copy_target(|_| 0, 1) else { return };
                copy(target.id(), index, false)
            }
            Step::CopyForMove => {
                let moving = situation.moving.unwrap();
                let source = holders.iter().find(|holder| holder.node.id().0 == moving.from).unwrap();
                copy(NodeId(moving.to), source.report.index, true)
            }
            Step::EndMove => return self.end_move(container.id),
            Step::DeleteBlocks => {
                let blocks = self.deletions[&container.id];
                let plan = plan_block_deletion(container, holders, fleet);
                if plan.awaited.is_none() {
                    follow_up = FollowUp::ForgetDeletions(blocks);
                }
                to_each(&everyone, &|_| Action::DeleteBlocks { blocks, mark_absent: plan.mark_absent })
            }
            Step::DeleteReplicas(roots) => {
                let delete =
                    |root: &[u8]| Action::DeleteReplica { root: root.to_vec(), trim_started: None, moving: None };
                roots.iter().map(|(node, root)| (*node, delete(root))).collect()
            }
            Step::Trim { surplus, kept } => {
                follow_up = FollowUp::Trim { surplus: *surplus, started: round };
                // Only the seeds with a balancer check a trim's redundancy, and so need its check of the other
                // replicas.
                let relied_on = present.clone().filter(|it| it.is_cleanly_sealed() && self.balancing.is_some());
                relied_on.map(|holder| (holder.node.id(), Action::Seal)).chain([(*kept, Action::Scan)]).collect()
            }
        };
        self.send(container.id, commands, follow_up);
    }

    fn send(&mut self, container: u64, commands: Vec<(NodeId, Action)>, follow_up: FollowUp) {
        let mut pending = Vec::new();
        for (node, action) in commands {
            self.commands_made += 1;
            pending.push((node.0, Command { id: self.commands_made, container, action }, false));
        }
        self.jobs.insert(container, Job { pending, follow_up });
    }
}
