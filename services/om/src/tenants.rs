//! Tenants, and the count of what they use. A user named `NAME@TENANT` belongs to `TENANT`, and so do its buckets.
//!
//! Only an admin creates users, and a bucket never changes its owner. So nothing that a tenant does moves a bucket out
//! of its limits.

use ozone_consensus::Fault;
use ozone_proto::om_command::SetTenantLimits;
use ozone_proto::{
    BucketRow, EncryptionKind, EncryptionRule, ErasureCode, Reason, Refusal, TenantLimits, TenantRow, TenantUsage,
};
use ozone_tables::{Source, TableError};

use crate::applier::Applier;
use crate::tables::{BUCKETS, TENANTS};

const MAX_TENANTS: usize = 100_000;
/// A user's name has at most 128 bytes, of which at least two precede the tenant's name.
const MAX_NAME_BYTES: usize = 126;

pub fn name_of(user: &str) -> Option<&str> {
    user.rsplit_once('@').map(|(_, tenant)| tenant)
}

/// Returns the user's tenant, if it has one that has limits.
pub fn of_user(source: &impl Source, user: &str) -> Result<Option<TenantRow>, TableError> {
    name_of(user).map_or(Ok(None), |name| source.get(&TENANTS, name))
}

pub fn limits(tenant: &TenantRow) -> Result<&TenantLimits, TableError> {
    tenant.limits.as_ref().ok_or_else(|| TENANTS.lacks("the limits of a tenant"))
}

fn usage(tenant: &TenantRow) -> Result<TenantUsage, TableError> {
    tenant.usage.ok_or_else(|| TENANTS.lacks("the usage of a tenant"))
}

/// Returns the limits of the user's tenant. A user without a tenant gets the default, which limits nothing.
pub fn limits_on(source: &impl Source, user: &str) -> Result<TenantLimits, TableError> {
    of_user(source, user)?.map_or(Ok(TenantLimits::default()), |tenant| limits(&tenant).cloned())
}

/// Refuses to open a bucket of `owner` to the public, if its tenant may not do that.
pub fn check_public(source: &impl Source, owner: &str) -> Result<(), Fault> {
    of_user(source, owner)?.map_or(Ok(()), |tenant| Ok(limits(&tenant)?.check_public(&tenant.name)?))
}

/// Refuses to rewrite a tenant's objects under a named key that is not the tenant's. The gateway has the same rule for
/// requests, but an admin or the operator can set a bucket's default without it.
///
/// OM does not know the name of the gateways' default key, so a tenant's rule must leave the name out to use that key.
pub fn check_kms_key(owner: &str, rule: &EncryptionRule) -> Result<(), Refusal> {
    let key = &rule.kms_key;
    let names_key = rule.kind() == EncryptionKind::Kms && !key.is_empty();
    match name_of(owner) {
        Some(tenant) if names_key && key.rsplit_once('.').is_none_or(|(prefix, _)| prefix != tenant) => {
            Err(Reason::AccessDenied.because(format!(
                "the bucket's default encryption names the key {key}, which does not belong to the tenant {tenant}; \
                 name a key {tenant}.NAME, or none for the default key"
            )))
        }
        _ => Ok(()),
    }
}

/// Returns the tenant's buckets. This reads the row of every bucket.
pub fn buckets_of(source: &impl Source, tenant: &str) -> Result<Vec<BucketRow>, TableError> {
    let is_theirs = |bucket: &BucketRow| name_of(&bucket.owner) == Some(tenant);
    source.scan(&BUCKETS, [])?.values().filter(|bucket| bucket.as_ref().map_or(true, is_theirs)).collect()
}

/// The usage of a tenant after one of its buckets has changed. `None` stands for a bucket that does not exist.
fn usage_after(usage: TenantUsage, before: Option<&BucketRow>, after: Option<&BucketRow>) -> TenantUsage {
    let change = |total: u64, count: fn(&BucketRow) -> u64| {
        total.saturating_sub(before.map_or(0, count)).saturating_add(after.map_or(0, count))
    };
    let bytes = |bucket: &BucketRow| {
        bucket.used_bytes.saturating_add(bucket.upload_bytes).saturating_add(bucket.snapshot_bytes)
    };
    TenantUsage {
        bytes: change(usage.bytes, bytes),
        keys: change(usage.keys, BucketRow::objects),
        buckets: change(usage.buckets, |_| 1),
    }
}

fn check(name: &str, limits: &TenantLimits) -> Result<(), Refusal> {
    let allowed = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if !allowed || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        let rule = format!("a tenant's name has 1 to {MAX_NAME_BYTES} letters, digits and the signs . _ -");
        return Err(Reason::InvalidArgument.because(rule));
    }
    if limits.codes.len() > ErasureCode::ALL.len() {
        return Err(Reason::InvalidArgument.because("a tenant's limits name each kind of replication at most once"));
    }
    Ok(())
}

impl Applier<'_, '_> {
    /// Sets or removes a tenant's limits. A new tenant's usage is counted from the buckets that it has already.
    pub fn set_tenant_limits(&mut self, request: SetTenantLimits) -> Result<(), Fault> {
        let SetTenantLimits { tenant: name, limits } = request;
        // The limit `private` bears on writes that the leader has decided already.
        self.raise_identity_epoch()?;
        let Some(limits) = limits else {
            self.tables.delete(&TENANTS, name);
            return Ok(());
        };
        check(&name, &limits)?;
        let usage = match self.tables.get(&TENANTS, &name)? {
            Some(tenant) => tenant.usage,
            None if self.tables.scan(&TENANTS, [])?.nth(MAX_TENANTS - 1).transpose()?.is_some() => {
                let message = format!("a cluster may have {MAX_TENANTS} tenants; remove one first");
                return Err(Reason::InvalidArgument.because(message).into());
            }
            None => {
                let add = |usage, bucket| usage_after(usage, None, Some(bucket));
                Some(buckets_of(self.tables, &name)?.iter().fold(TenantUsage::default(), add))
            }
        };
        self.tables.put(&TENANTS, name.clone(), &TenantRow { name, limits: Some(limits), usage });
        Ok(())
    }

    /// Counts a bucket's change against its tenant, and refuses it if it breaks a limit. `before` is `None` for a new
    /// bucket, and `after` for a deleted one. Every change of a bucket's counts must pass through here, or through
    /// [`Self::recount_tenant`].
    pub fn charge_tenant(
        &mut self,
        tenant: Option<TenantRow>,
        before: Option<&BucketRow>,
        after: Option<&BucketRow>,
    ) -> Result<(), Fault> {
        let Some(tenant) = tenant else { return Ok(()) };
        if let (None, Some(new)) = (before, after) {
            limits(&tenant)?.check_code(&tenant.name, new.code())?;
        }
        let earlier = usage(&tenant)?;
        let later = usage_after(earlier, before, after);
        limits(&tenant)?.check_growth(&tenant.name, earlier, later)?;
        self.store_usage(tenant, later);
        Ok(())
    }

    /// Counts a rename against its tenant. What a snapshot holds of the renamed object takes no new space, so it is
    /// counted but cannot break a limit.
    pub fn charge_tenant_for_rename(
        &mut self,
        tenant: Option<TenantRow>,
        before: &BucketRow,
        after: &BucketRow,
    ) -> Result<(), Fault> {
        if let Some(tenant) = &tenant {
            let earlier = usage(tenant)?;
            let later = TenantUsage { bytes: earlier.bytes, ..usage_after(earlier, Some(before), Some(after)) };
            limits(tenant)?.check_growth(&tenant.name, earlier, later)?;
        }
        Ok(self.recount_tenant(tenant, before, after)?)
    }

    /// Counts a bucket's change against its tenant, whatever the limits are.
    pub fn recount_tenant(
        &mut self,
        tenant: Option<TenantRow>,
        before: &BucketRow,
        after: &BucketRow,
    ) -> Result<(), TableError> {
        let Some(tenant) = tenant else { return Ok(()) };
        let later = usage_after(usage(&tenant)?, Some(before), Some(after));
        self.store_usage(tenant, later);
        Ok(())
    }

    fn store_usage(&mut self, mut tenant: TenantRow, usage: TenantUsage) {
        if tenant.usage.replace(usage) != Some(usage) {
            self.tables.put(&TENANTS, tenant.name.as_str(), &tenant);
        }
    }
}
