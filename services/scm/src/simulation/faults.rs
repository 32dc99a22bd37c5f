//! The faults that the simulation injects. Each seed draws its own mix, so that rare sequences of a few kinds are not
//! drowned out by the others.

use rand::RngExt;

use super::MEMBERS;
use super::replica::each_block;
use super::scm::Member;
use super::world::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Crash,
    CutOff,
    LeaderChange,
    ScmRestart,
    BitRot,
    Wipe,
    /// The disk is taken out and kept. It is replaced by the disk that was taken out earlier, or else by a new one.
    SwapDisk,
    /// The first such fault takes an image of the disk, and the next rolls the disk back to it.
    RollBack,
    ScmLoss,
}

impl Fault {
    pub const ALL: [Self; 9] = [
        Self::Crash,
        Self::CutOff,
        Self::LeaderChange,
        Self::ScmRestart,
        Self::BitRot,
        Self::Wipe,
        Self::SwapDisk,
        Self::RollBack,
        Self::ScmLoss,
    ];

    /// Whether the fault can lose the record that a block was deleted. Such a block is then kept.
    pub fn can_lose_deletions(self) -> bool {
        matches!(self, Self::Wipe | Self::SwapDisk | Self::RollBack | Self::ScmLoss)
    }
}

impl World {
    pub fn inject(&mut self, fault: Fault) {
        let number = self.random.random_range(0..self.nodes.len());
        let member = self.random.random_range(0..MEMBERS);
        self.log_event(format!(
            "{fault:?} (dn-{number} with the id {}, or scm-{member})",
            self.nodes[number].disk.node_id
        ));
        match fault {
            Fault::Crash => self.nodes[number].crash(),
            Fault::CutOff => self.nodes[number].cut_off = true,
            Fault::LeaderChange => self.scm.elect(member),
            Fault::ScmRestart => {
                self.scm.members[member] = Member::start(self.round);
                self.scm.elect(self.random.random_range(0..MEMBERS));
            }
            Fault::ScmLoss => {
                self.scm.members = std::array::from_fn(|_| Member::start(self.round));
                self.scm.records.clear();
                self.scm.deletions.clear();
                self.scm.balancing.iter_mut().for_each(|balancing| balancing.moves.clear());
                self.scm.elect(member);
            }
            Fault::BitRot => {
                for replica in self.nodes[number].disk.replicas.values_mut() {
                    replica.rotten |= each_block(replica.stored).filter(|_| self.random.random_bool(0.3)).sum::<u64>();
                }
                self.last_disk_fault = Some(self.round);
            }
            Fault::Wipe | Fault::SwapDisk | Fault::RollBack => self.replace_disk(number, fault),
        }
    }

    pub fn replace_disk(&mut self, number: usize, fault: Fault) {
        let empty = self.new_disk();
        let node = &mut self.nodes[number];
        match (fault, node.image.take()) {
            (Fault::RollBack, Some(image)) if image.node_id == node.disk.node_id => node.disk = image,
            (Fault::RollBack, _) => {
                node.image = Some(node.disk.clone());
                return;
            }
            (Fault::SwapDisk, _) => {
                let other = node.shelved.take().unwrap_or(empty);
                node.shelved = Some(std::mem::replace(&mut node.disk, other));
            }
            _ => node.disk = empty,
        }
        node.crash();
        self.last_disk_fault = Some(self.round);
    }

    /// Brings each node that is down or cut off back with this probability.
    pub fn bring_nodes_back(&mut self, probability: f64) {
        for number in 0..self.nodes.len() {
            let node = &mut self.nodes[number];
            if (!node.up || node.cut_off) && self.random.random_bool(probability) {
                node.cut_off = false;
                if !node.up {
                    node.start();
                }
                self.log_event(format!("dn-{number} is back"));
            }
        }
    }
}
