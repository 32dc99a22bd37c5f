//! Loads a bucket's rules and a caller's identity, and keeps them parsed until their epoch changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use moka::sync::Cache;
use ozone_consensus::{Fault, apparent_version};
use ozone_core::limits::MIB;
use ozone_core::version::Feature;
use ozone_policy::{Kind, Policy};
use ozone_proto::{
    AccessControlsRow, BucketPolicyRow, BucketRow, GrantsRow, LifecycleRow, Ownership, PublicAccessBlock, Reason,
};
use ozone_tables::{Source, TableError};
use prost::Message;

use crate::identity::{self, Identity};
use crate::ids::BucketId;
use crate::namespace::configs;
use crate::namespace::directory_cache::DirectoryCache;

/// The memory for each of the two caches, by estimate.
const CACHE_BYTES: u64 = 32 * MIB;
/// The estimated size of an entry without its policies, and of a policy of a user, a group or a session.
const ENTRY_BYTES: usize = 1 << 10;
const IDENTITY_POLICY_BYTES: usize = 4 << 10;
/// How many bytes of memory one stored byte of a bucket's rules is taken to need.
const GROWTH: usize = 4;

/// The configurations of a bucket that decide who may use it.
#[derive(Default)]
pub struct BucketRules {
    pub grants: GrantsRow,
    pub ownership: Ownership,
    pub block: PublicAccessBlock,
    pub policy: Option<Policy>,
    pub policy_is_public: bool,
    /// Why the stored policy does not parse. It might deny anything, so then only the policy itself can be reached.
    pub policy_fault: Option<String>,
    policy_bytes: usize,
    /// These rules decide no access, but reads need them too, to say when an object expires.
    lifecycle: Arc<LifecycleRow>,
}

impl BucketRules {
    fn load(source: &impl Source, bucket: &BucketRow) -> Result<Self, TableError> {
        let id = BucketId::of(bucket);
        let controls: AccessControlsRow = configs::get(source, id)?;
        let BucketPolicyRow { text } = configs::get(source, id)?;
        let parsed = (!text.is_empty()).then(|| Policy::parse(text.as_bytes(), Kind::Bucket(&bucket.name)));
        let (policy, policy_fault) = match parsed.transpose() {
            Ok(policy) => (policy, None),
            Err(error) => (None, Some(error.to_string())),
        };
        Ok(Self {
            grants: configs::get(source, id)?,
            ownership: controls.ownership(),
            block: controls.block.unwrap_or_default(),
            policy_is_public: policy.as_ref().is_some_and(Policy::is_public),
            policy,
            policy_fault,
            policy_bytes: text.len(),
            lifecycle: Arc::new(if bucket.has_lifecycle { configs::get(source, id)? } else { LifecycleRow::default() }),
        })
    }
}

/// The rules and identities that were used lately. Each is kept with the epoch at which it was read, and is used only
/// for a view of the tables that has the same epoch.
pub struct RuleCache {
    buckets: Cache<u64, (u64, Arc<BucketRules>)>,
    identities: Cache<String, (u64, Arc<Identity>)>,
    is_finalized: AtomicBool,
    pub directories: DirectoryCache,
}

fn weight(bytes: usize) -> u32 {
    u32::try_from(ENTRY_BYTES + bytes).unwrap_or(u32::MAX)
}

impl Default for RuleCache {
    fn default() -> Self {
        let of_bucket = |_: &u64, (_, rules): &(u64, Arc<BucketRules>)| {
            weight(GROWTH * (rules.policy_bytes + rules.grants.encoded_len() + rules.lifecycle.encoded_len()))
        };
        let of_identity = |_: &String, (_, identity): &(u64, Arc<Identity>)| {
            weight(IDENTITY_POLICY_BYTES * (identity.policies.len() + identity.session.iter().len()))
        };
        Self {
            buckets: Cache::builder().max_capacity(CACHE_BYTES).weigher(of_bucket).build(),
            identities: Cache::builder().max_capacity(CACHE_BYTES).weigher(of_identity).build(),
            is_finalized: AtomicBool::new(false),
            directories: DirectoryCache::default(),
        }
    }
}

impl RuleCache {
    /// Whether OM acts as a version with policies. Before that the epochs stand still, so nothing can be cached.
    pub fn is_finalized(&self, source: &impl Source) -> Result<bool, TableError> {
        // The apparent version never falls while a process runs.
        if self.is_finalized.load(Ordering::Relaxed) {
            return Ok(true);
        }
        let is_on = is_cacheable(source)?;
        self.is_finalized.fetch_or(is_on, Ordering::Relaxed);
        Ok(is_on)
    }

    /// Whether the bucket's policy or its ACL has something for the public.
    pub fn is_public(&self, source: &impl Source, bucket: &BucketRow) -> Result<bool, TableError> {
        let rules = self.bucket(source, bucket)?;
        Ok(rules.policy_is_public || rules.grants.is_public())
    }

    pub fn lifecycle(&self, source: &impl Source, bucket: &BucketRow) -> Result<Arc<LifecycleRow>, TableError> {
        Ok(self.bucket(source, bucket)?.lifecycle.clone())
    }

    pub(super) fn bucket(&self, source: &impl Source, bucket: &BucketRow) -> Result<Arc<BucketRules>, TableError> {
        if let Some((_, rules)) = self.buckets.get(&bucket.id).filter(|(epoch, _)| *epoch == bucket.config_epoch) {
            return Ok(rules);
        }
        let rules = Arc::new(BucketRules::load(source, bucket)?);
        if is_cacheable(source)? {
            self.buckets.insert(bucket.id, (bucket.config_epoch, rules.clone()));
        }
        Ok(rules)
    }

    pub(super) fn identity(
        &self,
        source: &impl Source,
        epoch: u64,
        user: &str,
        access_key: &str,
    ) -> Result<Arc<Identity>, Fault> {
        let is_current = |(read_at, identity): &(u64, Arc<Identity>)| *read_at == epoch && identity.user.name == user;
        if let Some((_, identity)) = self.identities.get(access_key).filter(is_current) {
            return Ok(identity);
        }
        let identity = Arc::new(identity::load(source, user, access_key).map_err(|fault| match fault {
            Fault::Refused(refusal) if refusal.reason() == Reason::NoSuchUser && !access_key.is_empty() => {
                Reason::NoSuchAccessKey.because("the access key does not exist").into()
            }
            fault => fault,
        })?);
        if !access_key.is_empty() && is_cacheable(source)? {
            self.identities.insert(access_key.to_owned(), (epoch, identity.clone()));
        }
        Ok(identity)
    }
}

/// Asks the view itself, because a view from before finalization can outlive that moment.
fn is_cacheable(source: &impl Source) -> Result<bool, TableError> {
    Ok(Feature::POLICIES.is_on(apparent_version(source)?))
}
