//! Every message that ozone-rs sends or stores, generated from `ozone/v1/*.proto`.

mod block;
#[cfg(test)]
mod compatibility;
mod encryption;
mod erasure_code;
mod om_access;
mod om_log;
mod om_rows;
mod om_tenants;
mod om_versions;
mod refusal;
mod replies;
mod used_ids;

#[allow(clippy::large_enum_variant)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/ozone.v1.rs"));
}

use std::fmt;

pub use encryption::{SEGMENT_BYTES, SEGMENT_TAG_BYTES};
pub use erasure_code::coverage;
pub use generated::*;
pub use om_versions::{COLD_CLASSES, NULL_VERSION, is_cold_class, is_version_id, rank_in, version_id};
pub use refusal::required;

/// Gives messages with a secret key a debug output that leaves it out, so that it cannot end up in a log.
macro_rules! debug_without_secret {
    ($($message:ty),*) => {$(
        impl fmt::Debug for $message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($message)).field("id", &self.id).field("user", &self.user).finish_non_exhaustive()
            }
        }
    )*};
}

debug_without_secret!(AccessKey, AccessKeyRow, StoredAccessKey, om_command::NewAccessKey, identity_command::SessionKey);

impl Role {
    /// Every role that a token can grant.
    pub const ALL: [Role; 6] = [Role::Scm, Role::Om, Role::Datanode, Role::Gateway, Role::Recon, Role::Admin];

    /// The name that commands, logs and JSON use.
    pub fn name(self) -> &'static str {
        match self {
            Role::Unspecified => "unknown",
            Role::Scm => "scm",
            Role::Om => "om",
            Role::Datanode => "datanode",
            Role::Gateway => "s3g",
            Role::Recon => "recon",
            Role::Admin => "admin",
        }
    }
}

/// Gives each enum a `name` method, which returns a value's name without the prefix that protobuf style requires.
macro_rules! short_names {
    ($($kind:ident: $prefix:literal),*) => {$(
        impl $kind {
            pub fn name(self) -> &'static str {
                self.as_str_name().trim_start_matches($prefix)
            }
        }
    )*};
}

short_names!(
    BalancerState: "BALANCER_STATE_",
    Change: "CHANGE_",
    ContainerState: "CONTAINER_STATE_",
    Duty: "DUTY_",
    FailureCause: "FAILURE_CAUSE_",
    Layout: "LAYOUT_",
    NodeHealth: "NODE_HEALTH_",
    Reason: "REASON_",
    ReplicaState: "REPLICA_STATE_",
    RetentionMode: "RETENTION_MODE_",
    Rewound: "REWOUND_",
    Versioning: "VERSIONING_"
);

impl BalancerState {
    pub const ALL: [Self; 5] = [Self::Idle, Self::Moving, Self::Paused, Self::Stuck, Self::Off];
}

impl Verdict {
    pub fn yes(reason: impl Into<String>) -> Self {
        Self { ok: true, reason: reason.into(), unavoidable: false }
    }

    pub fn no(reason: impl Into<String>) -> Self {
        Self { ok: false, reason: reason.into(), unavoidable: false }
    }

    /// A refusal that waiting cannot change.
    pub fn never(reason: impl Into<String>) -> Self {
        Self { unavoidable: true, ..Self::no(reason) }
    }
}

impl ContainerCounts {
    /// The counts, each with the name that metrics and JSON use.
    pub fn by_name(&self) -> [(&'static str, u64); 9] {
        [
            ("total", self.total),
            ("missing", self.missing),
            ("under_replicated", self.under_replicated),
            ("over_replicated", self.over_replicated),
            ("mis_replicated", self.mis_replicated),
            ("diverged", self.diverged),
            ("damaged", self.damaged),
            ("with_pending_deletions", self.with_pending_deletions),
            ("fragile", self.fragile),
        ]
    }
}

impl ContainerInfo {
    /// The size of the container's live blocks, not counting extra copies or parity. `None` if it has no replica.
    pub fn bytes(&self) -> Option<u64> {
        let reports = self.replicas.iter().flat_map(|replica| &replica.report);
        reports.map(|report| report.live_bytes.saturating_mul(report.code().data() as u64)).max()
    }
}

impl Duty {
    pub fn is_leaving(self) -> bool {
        matches!(self, Duty::Decommissioning | Duty::Decommissioned)
    }
}

impl DatanodeStatus {
    pub fn name(&self) -> &str {
        self.datanode.as_ref().and_then(|record| record.node.as_ref()).map_or("", |node| &node.name)
    }
}
