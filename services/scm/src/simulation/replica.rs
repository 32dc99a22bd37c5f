//! A model of one replica. To keep it simple, each block has exactly one chunk.

use ozone_core::limits::MIB;
use ozone_proto::{ErasureCode, FailureCause, ReplicaReport, ReplicaState, coverage};

/// A set of the blocks of one container, with one bit for each block.
pub type BlockSet = u64;

pub fn each_block(blocks: BlockSet) -> impl Iterator<Item = BlockSet> {
    (0..BlockSet::BITS - blocks.leading_zeros()).map(|bit| 1 << bit).filter(move |block| blocks & block != 0)
}

#[derive(Clone, Debug, Default)]
pub struct Replica {
    /// The state is never UNHEALTHY here. `report` derives that from `damaged`.
    pub state: ReplicaState,
    pub code: ErasureCode,
    pub index: u32,
    pub took_writes: bool,
    pub cause: FailureCause,
    /// The blocks that have a leaf in the tree.
    pub leaves: BlockSet,
    /// The blocks whose bytes the replica believes that it has.
    pub stored: BlockSet,
    /// The blocks whose bytes the replica has ever had. This tells a block that rotted from one whose write was missed.
    pub received: BlockSet,
    /// Stored blocks whose damage no scan has found yet.
    pub rotten: BlockSet,
    pub damaged: BlockSet,
    /// Stripes that were never acknowledged.
    pub void: BlockSet,
    pub deleted: BlockSet,
    /// BlockSet that were deleted while the replica did not have them, and so have only a tombstone.
    pub marked: BlockSet,
}

/// The blocks that can be read from these replicas together.
pub fn readable<'a>(replicas: impl Iterator<Item = &'a Replica> + Clone) -> BlockSet {
    let anywhere = replicas.clone().fold(0, |all, replica| all | replica.good());
    let Some(needed) = replicas.clone().next().map(|replica| replica.code.data()) else { return 0 };
    let sources = |block| coverage(replicas.clone().filter(|it| it.good() & block != 0).map(|it| it.index));
    each_block(anywhere).filter(|block| sources(*block) >= needed).sum()
}

impl Replica {
    pub fn good(&self) -> BlockSet {
        self.stored & !self.rotten
    }

    pub fn live(&self) -> BlockSet {
        self.leaves & !self.deleted
    }

    pub fn is_open(&self) -> bool {
        self.state == ReplicaState::Open
    }

    pub fn is_sealed(&self) -> bool {
        !self.is_open() && self.state != ReplicaState::Recovering
    }

    /// The replica's root. Like the real one, it ignores deletion and changes with damage.
    pub fn root(&self) -> Vec<u8> {
        if self.is_open() {
            Vec::new()
        } else {
            [self.leaves, self.damaged, self.marked].map(u64::to_be_bytes).concat()
        }
    }

    pub fn report(&self, container: u64) -> ReplicaReport {
        let state = if self.damaged != 0 && self.is_sealed() { ReplicaState::Unhealthy } else { self.state };
        ReplicaReport {
            container,
            state: state.into(),
            checksum: self.root(),
            tombstones: if self.is_open() { Vec::new() } else { self.deleted.to_be_bytes().into() },
            live_blocks: self.live().count_ones().into(),
            live_bytes: u64::from(self.live().count_ones()) * MIB,
            damaged_chunks: self.damaged.count_ones().into(),
            failure_cause: self.cause.into(),
            took_writes: self.took_writes,
            code: self.code.into(),
            index: self.index,
            ..ReplicaReport::default()
        }
    }

    pub fn store(&mut self, block: BlockSet) {
        self.leaves |= block;
        self.stored |= block;
        self.received |= block;
        self.damaged &= !block;
        self.void &= !block;
    }

    pub fn seal(&mut self) {
        if self.is_open() {
            self.state = ReplicaState::QuasiClosed;
        }
    }

    pub fn scan(&mut self) {
        self.damaged |= self.rotten;
        self.stored &= !self.rotten;
        self.rotten = 0;
    }

    pub fn delete(&mut self, blocks: BlockSet, mark_absent: bool) {
        if mark_absent {
            self.marked |= blocks & !self.leaves;
        }
        self.deleted |= blocks & (self.leaves | self.marked);
        for set in [&mut self.stored, &mut self.rotten, &mut self.damaged, &mut self.void] {
            *set &= !self.deleted;
        }
    }

    /// Adopts the peers' tombstones, and fetches the blocks that this replica lacks. The peers must have been scanned.
    pub fn reconcile(&mut self, peers: &[Replica], witnesses: usize) {
        if peers.is_empty() {
            self.cause = FailureCause::NoPeerFound;
            return;
        }
        let union = |set: fn(&Replica) -> BlockSet| peers.iter().fold(set(self), |all, peer| all | set(peer));
        let leaves = union(|it| it.leaves);
        let deleted = union(|it| it.deleted);
        let marked = union(|it| it.marked);
        self.leaves |= leaves & deleted;
        self.marked = marked;
        self.delete(deleted, false);

        self.cause = FailureCause::None;
        let twins = peers.iter().filter(|peer| peer.index == self.index);
        let fetchable = twins.fold(readable(peers.iter()), |all, twin| all | twin.good());
        for block in each_block(leaves & !deleted & !self.stored) {
            if fetchable & block != 0 {
                self.store(block);
            } else if self.code.is_coded() && self.is_void(block, peers, witnesses) {
                self.leaves |= block;
                self.void |= block;
                self.damaged &= !block;
            } else {
                self.leaves |= block;
                self.damaged |= block & !self.void;
                self.cause = FailureCause::NoHealthyChunkFoundWithPeers;
            }
        }
    }

    fn is_void(&self, block: BlockSet, peers: &[Replica], witnesses: usize) -> bool {
        let all = || peers.iter().chain([self]);
        let unheard = self.code.width().saturating_sub(coverage(all().map(|it| it.index)));
        let at_best = unheard + coverage(peers.iter().filter(|it| it.stored & block != 0).map(|it| it.index));
        let missed = all().filter(|it| it.took_writes && it.received & block == 0).count();
        all().any(|it| it.void & block != 0) || (at_best < self.code.data() && missed >= witnesses.max(1))
    }
}
