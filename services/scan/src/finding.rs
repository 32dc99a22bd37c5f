//! What a scan reports.

use serde::{Deserialize, Serialize};

/// How badly a key is affected. The variants are ordered from the least severe to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The key is readable, but has fewer copies than it should.
    Degraded,
    /// The verdict depends on a node that gave no usable answer.
    Unknown,
    /// Some part of the key is on no replica.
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

/// The reason for a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// SCM has the container as DELETING or DELETED.
    ContainerDeleted,
    /// SCM has no record of the container.
    ContainerUnknown,
    /// SCM knows the container, and no living datanode holds it.
    ContainerLost,
    /// A replica has no record of one of the block's chunks.
    BlockRecordMissing,
    /// A replica has the record of one of the block's chunks, but not its data.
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

/// A key that is missing or degraded, or whose state is unknown.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub bucket: String,
    pub key: String,
    pub verdict: Verdict,
    pub cause: Cause,
    pub size: u64,
    /// With `local_id`, this identifies the first of the key's blocks that have this verdict.
    pub container: u64,
    pub local_id: u64,
    /// An explanation for people to read.
    pub detail: String,
    /// The id of the version, which may be `null`. A snapshot's object has none, and neither has one in a bucket that has
    /// never had versions.
    #[serde(default)]
    pub version_id: Option<String>,
    /// Whether a newer version or a delete marker has taken this version's place.
    #[serde(default)]
    pub noncurrent: bool,
}

/// The counts of what a scan has checked and found so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// The number of buckets that have been scanned to their end.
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
