//! What a scan reports.

use serde::{Deserialize, Serialize};

/// From the least grave to the gravest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Readable, with fewer copies than it should have.
    Degraded,
    /// It depends on a node that gave no usable answer.
    Unknown,
    /// Some part of it is on no replica.
    Missing,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Degraded => "degraded",
            Self::Unknown => "unknown",
            Self::Missing => "missing",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// SCM has the container as DELETING or DELETED.
    ContainerDeleted,
    /// SCM has no record of the container.
    ContainerUnknown,
    /// SCM knows the container, and no living datanode holds it.
    ContainerLost,
    BlockRecordMissing,
    BlockDataMissing,
    /// The replicas have the block, but there are too few of them.
    ReplicaMissing,
    DatanodeUnreachable,
    SafeMode,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Self::ContainerDeleted => "container_deleted",
            Self::ContainerUnknown => "container_unknown",
            Self::ContainerLost => "container_lost",
            Self::BlockRecordMissing => "block_record_missing",
            Self::BlockDataMissing => "block_data_missing",
            Self::ReplicaMissing => "replica_missing",
            Self::DatanodeUnreachable => "datanode_unreachable",
            Self::SafeMode => "safe_mode",
        }
    }
}

/// A key that is not fine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub bucket: String,
    pub key: String,
    pub verdict: Verdict,
    pub cause: Cause,
    pub size: u64,
    /// With `local_id`, the first of the key's blocks that have this verdict.
    pub container: u64,
    pub local_id: u64,
    /// For people.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Scanned to their end.
    pub buckets: u64,
    pub keys: u64,
    pub missing: u64,
    pub degraded: u64,
    pub unknown: u64,
}

impl Totals {
    pub(crate) fn count(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Degraded => self.degraded += 1,
            Verdict::Unknown => self.unknown += 1,
            Verdict::Missing => self.missing += 1,
        }
    }
}
