//! The checks of a tenant's limits. OM enforces them, and the operator uses them to explain a refusal in advance.

use std::fmt;

use crate::{ErasureCode, Reason, Refusal, TenantLimits, TenantUsage};

fn check_count(tenant: &str, limit: Option<u64>, before: u64, after: u64, unit: &str) -> Result<(), Refusal> {
    match limit {
        Some(limit) if after > limit.max(before) => Err(Reason::QuotaExceeded
            .because(format!("the tenant {tenant} may have {limit} {unit}, and this would make it {after}"))),
        _ => Ok(()),
    }
}

impl TenantLimits {
    /// Refuses growth beyond a limit. What does not grow is allowed even above the limit, so a tenant can always clean
    /// up.
    pub fn check_growth(&self, tenant: &str, before: TenantUsage, after: TenantUsage) -> Result<(), Refusal> {
        check_count(tenant, self.bytes, before.bytes, after.bytes, "bytes")?;
        check_count(tenant, self.keys, before.keys, after.keys, "keys")?;
        check_count(tenant, self.buckets, before.buckets, after.buckets, "buckets")
    }

    /// Refuses growth of the number of snapshots that the tenant's schedules may keep.
    pub fn check_snapshots(&self, tenant: &str, before: u64, after: u64) -> Result<(), Refusal> {
        check_count(tenant, self.snapshots, before, after, "scheduled snapshots")
    }

    pub fn check_code(&self, tenant: &str, code: ErasureCode) -> Result<(), Refusal> {
        if self.codes.is_empty() || self.codes.contains(&code.into()) {
            return Ok(());
        }
        let allowed = self.codes().map(ErasureCode::name).collect::<Vec<_>>().join(" or ");
        Err(Reason::AccessDenied
            .because(format!("the tenant {tenant} may use the replication {allowed}, and not {}", code.name())))
    }

    pub fn check_public(&self, tenant: &str) -> Result<(), Refusal> {
        if self.private {
            return Err(Reason::AccessDenied.because(format!("the tenant {tenant} may not make a bucket public")));
        }
        Ok(())
    }
}

/// Lists the limits that are set, for the audit log.
impl fmt::Display for TenantLimits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts =
            [(self.bytes, "bytes"), (self.keys, "keys"), (self.buckets, "buckets"), (self.snapshots, "snapshots")];
        let counts = counts.into_iter().filter_map(|(limit, unit)| Some(format!("{} {unit}", limit?)));
        let words = self.codes().map(ErasureCode::name).chain(self.private.then_some("private"));
        f.write_str(&counts.chain(words.map(str::to_owned)).collect::<Vec<_>>().join(", "))
    }
}
