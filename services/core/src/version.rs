//! Versions and feature gates. The software version is what a build can do; the apparent version is what it acts as.
//!
//! docs/compatibility.md says when a change needs a new version.

use std::fmt;

use ozone_proto::{Reason, Refusal, Versions};
use tonic::metadata::MetadataMap;

/// What precedes the client version in the `user-agent` header of a gRPC call.
const USER_AGENT_PREFIX: &str = "ozone-rs/";

/// A software version or an apparent version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u32);

impl Version {
    pub const FIRST: Self = Self(100);

    /// Reads a version from a message field. An unset field, which is 0, means the first version.
    pub fn or_first(number: u32) -> Self {
        if number == 0 { Self::FIRST } else { Self(number) }
    }

    /// The versions that a node reports when `self` is its software version.
    pub fn acting_as(self, apparent: Self) -> Versions {
        Versions { software: self.0, apparent: apparent.0 }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The software versions of one build.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Software {
    /// The version of SCM and the datanodes.
    pub hdds: Version,
    pub om: Version,
    /// The version of gateways, Recon and the command line.
    pub client: Version,
}

impl Software {
    pub const RELEASE: Self = Self { hdds: Version(102), om: Version(102), client: Version(102) };
}

/// The `user-agent` header of a client of this version. Every channel sends it, so no call can leave it out.
pub fn user_agent(client: Version) -> String {
    format!("{USER_AGENT_PREFIX}{client}")
}

/// The software version of the client that made a call. A call without a readable one is of the first version.
pub fn client_version(headers: &MetadataMap) -> Version {
    let read = || {
        let products = headers.get("user-agent")?.to_str().ok()?;
        products.split(' ').find_map(|product| product.strip_prefix(USER_AGENT_PREFIX))?.parse().ok()
    };
    read().map_or(Version::FIRST, Version).max(Version::FIRST)
}

/// Something that earlier software cannot read or do. It stays off until finalization.
#[derive(Clone, Copy, Debug)]
pub struct Feature {
    pub name: &'static str,
    /// An OM version for a feature of OM, and an HDDS version for one of SCM or the datanodes.
    pub since: Version,
}

impl Feature {
    /// Gated by both the OM version and the HDDS version.
    pub const ERASURE_CODING: Self = Self { name: "erasure-coding", since: Version(101) };
    /// Gated by both the OM version and the HDDS version.
    pub const SCM_RECOVERY: Self = Self { name: "scm-recovery", since: Version(102) };
    /// Log entries carry the replicated clock, and scrubs are scheduled by it. Gated by both the OM version and the
    /// HDDS version.
    pub const REPLICATED_CLOCK: Self = Self { name: "replicated-clock", since: Version(102) };
    /// The purge of a deleted snapshot ends after one sweep, however busy its bucket is. Gated by the OM version.
    pub const ONE_SWEEP_PURGE: Self = Self { name: "one-sweep-purge", since: Version(102) };
    /// A copy shares the blocks of its source, and may use a slice of one. Gated by the OM version. An object with a
    /// slice also needs this client version.
    pub const SHARED_BLOCKS: Self = Self { name: "shared-blocks", since: Version(102) };
    /// A bucket's configurations are stored in one table, and have an epoch. Gated by the OM version.
    pub const BUCKET_CONFIGS: Self = Self { name: "bucket-configs", since: Version(102) };
    /// SCM records the moves that even out the datanodes, and each datanode's rack and predecessors. Gated by the HDDS
    /// version.
    pub const BALANCING: Self = Self { name: "balancing", since: Version(102) };
    /// A backup holds back the deletion of the blocks that it needs. Gated by the OM version.
    pub const DELETION_HOLDS: Self = Self { name: "deletion-holds", since: Version(102) };
    /// OM takes and deletes a bucket's snapshots on a schedule. Gated by the OM version.
    pub const SNAPSHOT_SCHEDULES: Self = Self { name: "snapshot-schedules", since: Version(102) };
    /// OM enforces the limits that the admin sets on a tenant. Gated by the OM version.
    pub const TENANT_LIMITS: Self = Self { name: "tenant-limits", since: Version(102) };
    /// The leader decides access by policies, full ACLs, ownership controls and the public access block. Gated by the OM
    /// version. A request to which a policy applies also needs this client version.
    pub const POLICIES: Self = Self { name: "policies", since: Version(102) };
    /// Users have policies, groups and temporary keys. Gated by the OM version.
    pub const IDENTITIES: Self = Self { name: "identities", since: Version(102) };
    /// Objects have a storage class, and can be deleted on a condition of size or time. Buckets have tags, and may have
    /// keys under `.snapshot/`. Gated by the OM version.
    pub const OBJECT_SETTINGS: Self = Self { name: "object-settings", since: Version(102) };
    /// Buckets keep versions. This feature and the next two are gated by the OM version.
    pub const VERSIONING: Self = Self { name: "versioning", since: Version(102) };
    pub const OBJECT_LOCK: Self = Self { name: "object-lock", since: Version(102) };
    pub const LIFECYCLE: Self = Self { name: "lifecycle", since: Version(102) };
    /// Objects and secret keys are encrypted. Gated by the OM version. An encrypted object also needs this client version.
    pub const ENCRYPTION: Self = Self { name: "encryption", since: Version(102) };
    /// A replica appends its tombstones to a log, and does not rewrite its tree file for each. Gated by the HDDS version.
    pub const TOMBSTONE_LOG: Self = Self { name: "tombstone-log", since: Version(102) };
    /// A datanode rewrites a sparse data file without its gaps. Gated by the HDDS version.
    pub const COMPACTION: Self = Self { name: "compaction", since: Version(102) };
    /// A datanode writes large chunks past the page cache. Gated by the HDDS version.
    pub const DIRECT_IO: Self = Self { name: "direct-io", since: Version(102) };
    /// SCM counts the changes to its datanodes' records, so that it reads them only then. Gated by the HDDS version.
    pub const FLEET_EPOCH: Self = Self { name: "fleet-epoch", since: Version(102) };
    /// Followers answer linearizable reads. Gated by the OM version.
    pub const FOLLOWER_READS: Self = Self { name: "follower-reads", since: Version(102) };
    /// The parts of a large object are stored in pages, beside its key. Gated by the OM version.
    pub const PAGED_PARTS: Self = Self { name: "paged-parts", since: Version(102) };
    /// Buckets may have directories, and objects can be renamed and appended to. Gated by the OM version.
    pub const DIRECTORIES: Self = Self { name: "directories", since: Version(102) };

    pub fn is_on(self, apparent: Version) -> bool {
        apparent >= self.since
    }

    pub fn require(self, apparent: Version) -> Result<(), Refusal> {
        let Self { name, since } = self;
        if self.is_on(apparent) {
            return Ok(());
        }
        Err(Reason::NotFinalized.because(format!(
            "the feature `{name}` needs version {since}, and the cluster acts as {apparent} until its upgrade is finalized"
        )))
    }

    /// Refuses a client that is too old for the feature, and would misread the answer. `client` comes from
    /// [`client_version`].
    pub fn require_client(self, client: Version) -> Result<(), Refusal> {
        let Self { name, since } = self;
        if client >= since {
            return Ok(());
        }
        Err(Reason::Unsupported.because(format!(
            "the feature `{name}` needs a client of version {since} or later; upgrade the gateway or command that made \
             this call"
        )))
    }
}

/// The actions of the features that are turned on between two apparent versions, oldest first. A crash can make any of
/// them run again.
pub fn actions_between<A>(actions: &[(Feature, A)], from: Version, to: Version) -> impl Iterator<Item = &A> {
    let mut due: Vec<_> = actions.iter().filter(|(feature, _)| !feature.is_on(from) && feature.is_on(to)).collect();
    due.sort_by_key(|(feature, _)| feature.since);
    due.into_iter().map(|(_, action)| action)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feature(since: u32) -> Feature {
        Feature { name: "wings", since: Version(since) }
    }

    #[test]
    fn a_feature_is_refused_by_name_below_its_version_and_allowed_from_it_on() {
        let refusal = feature(105).require(Version(104)).unwrap_err();
        assert!(refusal.reason() == Reason::NotFinalized && refusal.message.contains("`wings` needs version 105"));
        assert_eq!([105, 106].map(|apparent| feature(105).require(Version(apparent))), [Ok(()), Ok(())]);
    }

    #[test]
    fn an_old_client_is_refused_by_the_name_of_the_feature_and_told_to_upgrade() {
        let refusal = feature(105).require_client(Version(104)).unwrap_err();
        assert_eq!(refusal.reason(), Reason::Unsupported);
        assert!(refusal.message.contains("`wings`") && refusal.message.contains("upgrade the gateway or command"));
        assert_eq!([105, 106].map(|client| feature(105).require_client(Version(client))), [Ok(()), Ok(())]);
    }

    #[test]
    fn a_call_without_a_readable_client_version_is_of_the_first() {
        assert_eq!(client_version(&MetadataMap::new()), Version(100));
        for (header, version) in [
            ("ozone-rs/105 tonic/0.14.2", 105),
            ("proxy/1 ozone-rs/105", 105),
            ("ozone-rs/101 ozone-rs/105 tonic/0.14.2", 101),
            ("tonic/0.14.2", 100),
            ("ozone-rs/", 100),
            ("ozone-rs/7", 100),
            ("ozone-rs/1.5", 100),
            ("ozone-rs/99999999999", 100),
        ] {
            let mut headers = MetadataMap::new();
            headers.insert("user-agent", header.parse().unwrap());
            assert_eq!(client_version(&headers), Version(version), "{header}");
        }
    }

    #[test]
    fn the_actions_of_every_version_that_is_passed_run_in_order() {
        let actions = [104, 101, 103, 102].map(|since| (feature(since), since));
        assert_eq!(actions_between(&actions, Version(101), Version(103)).collect::<Vec<_>>(), [&102, &103]);
    }

    #[test]
    fn a_message_without_a_version_is_of_the_first() {
        assert_eq!([0, 105].map(Version::or_first), [Version(100), Version(105)]);
    }
}
