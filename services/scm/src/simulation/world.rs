//! The datanodes, SCM and the clients together, advanced one round at a time.

use std::collections::BTreeMap;

use ozone_proto::{
    ContainerRow, ContainerState, DatanodeAddress, ErasureCode, FailureCause, HeartbeatRequest, ReplicaState,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::MEMBERS;
use super::node::{Action, Command, Disk, Node};
use super::replica::{BlockSet, Replica, each_block, readable};
use super::scm::Scm;
use crate::containers::layout::Layout;
use crate::decide::Step;
use crate::placement;

/// What the clients know of one container.
pub struct Contents {
    /// The container's record as it was opened. It models the clients' leases, which stay valid if SCM loses its
    /// record.
    pub lease: ContainerRow,
    pub written: BlockSet,
    /// The blocks that were acknowledged, and whose keys are not deleted.
    pub needed: BlockSet,
    /// The blocks that OM has passed to SCM for deletion.
    pub discarded: BlockSet,
}

/// The whole simulated cluster.
pub struct World {
    pub random: SmallRng,
    pub round: u32,
    pub nodes: Vec<Node>,
    pub scm: Scm,
    pub contents: BTreeMap<u64, Contents>,
    /// The share of heartbeats that are lost or late.
    pub loss_rate: f64,
    pub last_disk_fault: Option<u32>,
    /// What happened, for the report of a failure.
    pub story: Vec<String>,
    late: Vec<(usize, DatanodeAddress, HeartbeatRequest)>,
    ids_made: u64,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let datanodes = [3, 3, 4, 5, 6, 7][random.random_range(0..6)];
        let mut world = Self {
            random,
            round: 0,
            nodes: Vec::new(),
            scm: Scm::new(),
            contents: BTreeMap::new(),
            loss_rate: 0.0,
            last_disk_fault: None,
            story: Vec::new(),
            late: Vec::new(),
            ids_made: 0,
        };
        for number in 0..datanodes {
            let disk = world.new_disk();
            world.nodes.push(Node { name: format!("dn-{number}"), disk, up: true, ..Node::default() });
        }
        world
    }

    fn new_id(&mut self) -> u64 {
        self.ids_made += 1;
        self.ids_made
    }

    pub fn new_disk(&mut self) -> Disk {
        Disk { node_id: self.new_id(), ..Disk::default() }
    }

    pub fn log_event(&mut self, event: String) {
        self.story.push(format!("round {}: {event}", self.round));
    }

    fn running_node(&mut self, id: u64) -> Option<&mut Node> {
        self.nodes.iter_mut().find(|node| node.up && node.disk.node_id == id)
    }

    pub fn mounted_replicas(&self, container: u64) -> impl Iterator<Item = &Replica> + Clone {
        self.nodes.iter().filter_map(move |node| node.finished_replica(container))
    }

    /// The needed blocks that could still be read if every disk were put back.
    fn surviving(&self, container: u64) -> BlockSet {
        let shelved = self.nodes.iter().filter_map(|node| node.shelved.as_ref()?.replicas.get(&container));
        let shelved = shelved.filter(|replica| replica.state != ReplicaState::Recovering);
        self.contents.get(&container).map_or(0, |it| it.needed)
            & readable(self.mounted_replicas(container).chain(shelved))
    }

    pub fn open_container(&mut self) {
        let is_coded = self.nodes.len() >= 5 && self.random.random_bool(0.6);
        let layout = Layout::new(if is_coded { ErasureCode::Rs32 } else { ErasureCode::None }, 3);
        let fleet = self.scm.fleet(self.round);
        let Ok((candidates, needed)) = placement::candidates(&fleet, layout, &[]) else { return };
        let mut record = ContainerRow {
            id: self.new_id(),
            state: ContainerState::Open.into(),
            replication_factor: layout.replicas as u32,
            write_quorum: layout.write_quorum() as u32,
            code: layout.code.into(),
            ..ContainerRow::default()
        };
        let mut chosen = Vec::new();
        let busy = self.random.random_range(1..100);
        for index in layout.indexes() {
            let Some(next) = placement::pick(candidates.iter().copied(), &chosen, |id| (id.0 * busy % 7) as usize)
            else {
                break;
            };
            chosen.push(next);
            let Some(node) = self.running_node(next.address.id) else { continue };
            let state = ReplicaState::Open;
            let code = layout.code;
            let replica = Replica { state, code, index, took_writes: true, ..Replica::default() };
            let report = replica.report(record.id);
            node.disk.replicas.insert(record.id, replica);
            node.note_change(record.id);
            self.scm.members[self.scm.leader].roster.note_created(next.id(), report);
            record.writers.push(next.address.id);
            record.indexes.extend(is_coded.then_some(index));
        }
        if record.writers.len() >= needed {
            self.log_event(format!("container {} ({}) opens on {:?}", record.id, layout.code.name(), record.writers));
            self.scm.records.insert(record.id, record.clone());
            self.scm.mark_changed(record.id);
            self.contents.insert(record.id, Contents { lease: record, written: 0, needed: 0, discarded: 0 });
        }
    }

    pub fn write(&mut self, container: u64) {
        let Contents { lease, written, .. } = &self.contents[&container];
        let block = written + 1;
        let writers = lease.writers.clone();
        let quorum = lease.write_quorum as usize;
        let mut copies = 0;
        for writer in &writers {
            let arrives = !self.random.random_bool(self.loss_rate / 2.0);
            let replica = self.running_node(*writer).filter(|_| arrives).and_then(|node| node.change(container));
            if let Some(replica) = replica.filter(|replica| replica.is_open()) {
                replica.store(block);
                copies += 1;
            }
        }
        let contents = self.contents.get_mut(&container).unwrap();
        contents.written |= block;
        contents.needed |= if copies >= quorum { block } else { 0 };
        self.log_event(format!("block {block:#b} of container {container} reaches {copies} writers"));
        // The gateway reports a missed write, unless it crashes first.
        if copies < writers.len() && self.random.random_bool(0.7) {
            self.scm.advance(container, ContainerState::Closing, Vec::new());
        }
    }

    /// Deletes some keys, and passes their blocks on to SCM with those that were never acknowledged.
    pub fn delete(&mut self, container: u64, share: f64) {
        let contents = self.contents.get_mut(&container).unwrap();
        contents.needed = each_block(contents.needed).filter(|_| !self.random.random_bool(share)).sum();
        let blocks = contents.written & !contents.needed & !contents.discarded;
        contents.discarded |= blocks;
        if blocks != 0 {
            self.scm.queue_deletion(container, blocks);
            self.log_event(format!("the blocks {blocks:#b} of container {container} are discarded"));
        }
    }

    /// Runs one round, and returns the steps that SCM decided on. Fails if a decision cost a block its last copy.
    pub fn run_round(&mut self) -> Result<Vec<(u64, Step)>, String> {
        self.round += 1;
        for number in 0..self.nodes.len() {
            for member in 0..MEMBERS {
                self.send_heartbeat(number, member);
            }
        }
        if !self.late.is_empty() && (self.loss_rate == 0.0 || self.random.random_bool(0.5)) {
            let (member, node, heartbeat) = self.late.swap_remove(self.random.random_range(0..self.late.len()));
            self.scm.record_heartbeat(member, &node, heartbeat, self.round);
        }
        for number in 0..self.nodes.len() {
            while !self.random.random_bool(self.loss_rate)
                && let Some((member, command)) = self.nodes[number].running.pop_front()
            {
                let succeeded = self.execute_checked(number, &command)?;
                if succeeded && matches!(command.action, Action::Replicate { is_paced: true, .. }) {
                    self.nodes[number].copying.push((member, command));
                } else {
                    self.nodes[number].links[member].results.push((command.id, succeeded));
                }
            }
            self.advance_paced_copies(number);
        }
        self.scm.pass(self.round, &mut self.random)
    }

    /// Ends some of a node's paced copies. While heartbeats are being lost, some of them are aborted too.
    fn advance_paced_copies(&mut self, number: usize) {
        let node = &mut self.nodes[number];
        let ended: Vec<_> = node.copying.extract_if(.., |_| self.random.random_bool(0.3)).collect();
        for (member, Command { id, container, .. }) in ended {
            let copy = node.change(container).filter(|_| !self.random.random_bool(self.loss_rate));
            let succeeded = copy.map(|copy| copy.state = ReplicaState::QuasiClosed).is_some();
            if !succeeded {
                node.disk.replicas.remove(&container);
            }
            node.links[member].results.push((id, succeeded));
        }
    }

    pub fn has_late_heartbeats(&self) -> bool {
        !self.late.is_empty()
    }

    fn send_heartbeat(&mut self, number: usize, member: usize) {
        let new_session = self.random.random();
        let node = &mut self.nodes[number];
        if !node.up || node.cut_off {
            return;
        }
        let heartbeat = node.heartbeat(member, new_session);
        let address = DatanodeAddress { id: node.disk.node_id, name: node.name.clone(), address: String::new() };
        if self.random.random_bool(self.loss_rate) {
            self.late.extend(self.random.random_bool(0.3).then_some((member, address, heartbeat)));
            return;
        }
        let session = heartbeat.session;
        let Some(knows_session) = self.scm.record_heartbeat(member, &address, heartbeat, self.round) else { return };
        let is_leader = knows_session && member == self.scm.leader;
        let running: Vec<_> = node.running.iter().chain(&node.copying).map(|(_, command)| command.id).collect();
        let results = &node.links[member].results;
        let commands = if is_leader { self.scm.exchange(address.id, results, &running) } else { Vec::new() };
        let answer_is_lost = self.random.random_bool(self.loss_rate / 2.0);
        if answer_is_lost {
            return;
        }
        let link = &mut node.links[member];
        link.session = knows_session.then_some(session);
        link.unreported.clear();
        link.results.clear();
        if is_leader && self.scm.term >= node.term {
            node.term = self.scm.term;
            node.running.extend(commands.into_iter().map(|command| (member, command)));
        }
    }

    fn execute_checked(&mut self, number: usize, command: &Command) -> Result<bool, String> {
        let Command { container, action, .. } = command;
        let before = self.surviving(*container);
        let trim_check = match action {
            Action::DeleteReplica { trim_started: Some(_), moving, .. } => self.check_trim(number, *container, *moving),
            _ => Ok(()),
        };
        let succeeded = self.execute(number, *container, action).is_some();
        let outcome = if succeeded { "runs" } else { "fails" };
        self.log_event(format!("{} {outcome} {} on container {container}", self.nodes[number].name, action.name()));
        // SCM is not to blame if a disk fault struck after a trim had checked the replica that it keeps.
        let was_unforeseeable = matches!(action, Action::DeleteReplica { trim_started: Some(started), .. }
            if self.last_disk_fault >= Some(*started));
        if succeeded && !was_unforeseeable {
            trim_check?;
        }
        if let (true, Action::DeleteReplica { moving: Some(_), .. }) = (succeeded, action) {
            self.scm.balancing.iter_mut().for_each(|balancing| balancing.finished_moves += 1);
        }
        match before & !self.surviving(*container) {
            lost if lost == 0 || was_unforeseeable => Ok(succeeded),
            lost => Err(format!("a decision of SCM cost container {container} its blocks {lost:#b}")),
        }
    }

    /// Returns the peers' sealed replicas that answer. Reading from a replica reveals its damage.
    fn read_peers(&mut self, container: u64, peers: &[u64]) -> Vec<Replica> {
        let mut answers = Vec::new();
        for peer in peers {
            let replica = self.running_node(*peer).and_then(|node| node.change(container));
            if let Some(replica) = replica.filter(|replica| replica.is_sealed()) {
                replica.scan();
                answers.push(replica.clone());
            }
        }
        answers
    }

    /// Runs a command on a datanode. Returns `None` if the command fails.
    fn execute(&mut self, number: usize, container: u64, action: &Action) -> Option<()> {
        let peers = match action {
            Action::Reconcile { peers, .. } | Action::Replicate { peers, .. } => self.read_peers(container, peers),
            _ => Vec::new(),
        };
        let node = &mut self.nodes[number];
        if let Action::Replicate { witnesses, code, index, is_paced, .. } = *action {
            let indexes = || peers.iter().map(|peer| peer.index);
            let suffice = indexes().any(|other| other == index) || ozone_proto::coverage(indexes()) >= code.data();
            (suffice && node.change(container).is_none()).then_some(())?;
            let state = if is_paced { ReplicaState::Recovering } else { ReplicaState::QuasiClosed };
            let mut copy = Replica { state, code, index, ..Replica::default() };
            copy.reconcile(&peers, witnesses);
            node.disk.replicas.insert(container, copy);
            return Some(());
        }
        let replica = node.change(container)?;
        match action {
            Action::Seal => replica.seal(),
            Action::Scan => replica.scan(),
            Action::Close { root } if replica.state == ReplicaState::QuasiClosed && replica.root() == *root => {
                replica.state = ReplicaState::Closed
            }
            Action::Close { .. } | Action::Replicate { .. } => {}
            Action::DeleteBlocks { blocks, mark_absent } => replica.delete(*blocks, *mark_absent),
            Action::Reconcile { witnesses, .. } => {
                // A reconciliation starts by sealing the replicas that are open.
                replica.seal();
                replica.reconcile(&peers, *witnesses);
                return (replica.cause == FailureCause::None).then_some(());
            }
            Action::DeleteReplica { root, .. } => {
                (!replica.is_open() && replica.root() == *root).then_some(())?;
                node.disk.replicas.remove(&container);
            }
        }
        Some(())
    }
}
