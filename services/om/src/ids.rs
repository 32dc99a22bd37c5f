//! OM's typed ids. Rows and commands hold them as plain numbers, in which zero stands for none.

use ozone_core::ids::ContainerId;
use ozone_proto::{Block, BucketRow, DirectoryMark, KeyRow, SnapshotRow};

/// Identifies a bucket. A later bucket of the same name has another id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BucketId(pub u64);

impl BucketId {
    pub fn of(bucket: &BucketRow) -> Self {
        Self(bucket.id)
    }
}

/// Identifies a directory, wherever it is moved. No later directory has the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DirectoryId(pub u64);

impl DirectoryId {
    /// The root of every directory bucket.
    pub const ROOT: Self = Self(0);

    pub fn of(mark: DirectoryMark) -> Self {
        Self(mark.id)
    }
}

/// Identifies a snapshot. A later snapshot has a higher id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotId(pub u64);

impl SnapshotId {
    pub fn of(snapshot: &SnapshotRow) -> Self {
        Self(snapshot.id)
    }

    /// The bucket's newest snapshot, which may be deleted and waiting for its purge.
    pub fn newest_of(bucket: &BucketRow) -> Option<Self> {
        (bucket.last_snapshot != 0).then_some(Self(bucket.last_snapshot))
    }

    pub fn to_field(id: Option<Self>) -> u64 {
        id.map_or(0, |id| id.0)
    }
}

/// Identifies one write of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Generation(pub u64);

impl Generation {
    const APPEND_STEP: u64 = 1 << 50;

    pub fn of(key: &KeyRow) -> Self {
        Self(key.generation)
    }

    /// The generation of the same object after one more append. The sequence of generations never gets as far as
    /// `APPEND_STEP`, and an object has too few parts to overflow, so this one is unique too.
    pub fn after_append(self) -> Self {
        Self(self.0 + Self::APPEND_STEP)
    }

    /// The generation that the object had before any append. An append passes all blocks on to the next generation, so a
    /// reader's hold is on the whole lineage.
    pub fn lineage(self) -> Self {
        Self(self.0 % Self::APPEND_STEP)
    }

    pub fn from_field(number: u64) -> Option<Self> {
        (number != 0).then_some(Self(number))
    }

    pub fn to_field(generation: Option<Self>) -> u64 {
        generation.map_or(0, |generation| generation.0)
    }
}

/// Identifies a block, whichever of its bytes are used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    pub container: ContainerId,
    pub local_id: u64,
}

impl BlockId {
    pub fn of(block: &Block) -> Self {
        Self { container: ContainerId(block.container), local_id: block.local_id }
    }
}
