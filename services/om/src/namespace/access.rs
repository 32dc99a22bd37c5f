//! A bucket's grants, quota and CORS rules, the check of its quota, and the check of a write that has no decision.

use ozone_consensus::Fault;
use ozone_proto::om_command::write::{SetAccess, SetCors, SetGrant};
use ozone_proto::{
    AccessControlsRow, BucketRow, CorsRow, Grant, Grantee, GrantsRow, Ownership, Quota, Reason, Refusal, Right, UserRow,
};
use ozone_tables::{Source, TableError};
use prost::Message;

use super::configs;
use super::users::is_admin;
use crate::applier::Applier;
use crate::ids::BucketId;
use crate::tables::{USERS, find_bucket, in_snapshots};
use crate::tenants;

/// The most readers that a bucket may have. The same limit applies to its writers.
const MAX_GRANTEES: usize = 1000;
/// The most grants of an object, and the most of a bucket beside its readers and writers.
const MAX_GRANTS: usize = 100;
/// How many more delete markers than objects a bucket with a limit on keys may hold.
const SPARE_MARKERS: u64 = 100_000;
const MAX_CORS_BYTES: usize = 64 << 10;

pub fn grants_of(source: &impl Source, bucket: &BucketRow) -> Result<GrantsRow, TableError> {
    configs::get(source, BucketId::of(bucket))
}

/// The grants that apply. Public read stays in the stored grants while the owner's tenant may not use it.
fn effective_grants(source: &impl Source, bucket: &BucketRow) -> Result<GrantsRow, TableError> {
    let grants = grants_of(source, bucket)?;
    let public_read = grants.public_read && !tenants::limits_on(source, &bucket.owner)?.private;
    Ok(GrantsRow { public_read, ..grants })
}

fn allows(grants: &GrantsRow, actor: &str, right: Right) -> bool {
    let reads = grants.readers.iter().any(|reader| reader == actor);
    let writes = grants.writers.iter().any(|writer| writer == actor);
    match right {
        Right::Own => false,
        Right::Write => writes,
        Right::ReadSnapshots => reads,
        Right::Read => reads || grants.public_read,
        Right::See => reads || writes || grants.public_read,
    }
}

/// Returns the bucket if the actor has `right` on it, by the rules of version 101. They apply to the commands, to the
/// operator, and to every write that was logged without a decision.
pub fn authorize(source: &impl Source, actor: &str, bucket: &str, right: Right) -> Result<BucketRow, Fault> {
    let bucket = find_bucket(source, bucket)?;
    if bucket.owner == actor || is_admin(source, actor)? || allows(&effective_grants(source, &bucket)?, actor, right) {
        return Ok(bucket);
    }
    let message = format!("the bucket {} belongs to another user, who has not allowed this", bucket.name);
    Err(Reason::AccessDenied.because(message).into())
}

/// Returns the bucket if the actor may read the key `path`, or list it as a prefix.
pub fn authorize_read(source: &impl Source, actor: &str, bucket: &str, path: &str) -> Result<BucketRow, Fault> {
    let right = if in_snapshots(&find_bucket(source, bucket)?, path) { Right::ReadSnapshots } else { Right::Read };
    authorize(source, actor, bucket, right)
}

pub fn acls_disabled(bucket: &BucketRow) -> Refusal {
    Reason::AclsDisabled
        .because(format!("the bucket {} takes no ACLs, because its ownership is BucketOwnerEnforced", bucket.name))
}

fn controls_of(source: &impl Source, bucket: &BucketRow) -> Result<AccessControlsRow, TableError> {
    configs::get(source, BucketId::of(bucket))
}

fn check_not_blocked(source: &impl Source, bucket: &BucketRow) -> Result<(), Fault> {
    if controls_of(source, bucket)?.block.is_some_and(|block| block.block_public_acls) {
        let message = "the ACL is public, and the bucket's public access block has BlockPublicAcls";
        return Err(Reason::AccessDenied.because(message).into());
    }
    Ok(())
}

/// Refuses a public grant on the bucket or on one of its objects, if the bucket or its tenant allows none.
pub fn check_may_be_public(source: &impl Source, bucket: &BucketRow) -> Result<(), Fault> {
    check_not_blocked(source, bucket)?;
    tenants::check_public(source, &bucket.owner)
}

/// Checks that the users in `grants` exist, and ties each grant to the present user of that name.
pub fn stamp_grants(source: &impl Source, grants: &mut [Grant]) -> Result<(), Fault> {
    if grants.len() > MAX_GRANTS {
        return Err(Reason::InvalidArgument.because(format!("an ACL may have {MAX_GRANTS} grants")).into());
    }
    for grant in grants.iter_mut().filter(|grant| grant.grantee() == Grantee::User) {
        grant.user_since_ms = find_grantee(source, &grant.user)?.created_at_ms;
    }
    Ok(())
}

fn find_grantee(source: &impl Source, user: &str) -> Result<UserRow, Fault> {
    Ok(source
        .get(&USERS, user)?
        .ok_or_else(|| Reason::InvalidArgument.because(format!("there is no user {user:?}")))?)
}

/// Refuses a write that grows a bucket beyond its quota. A write that does not grow the bucket is allowed even when it
/// is over its quota, so a full bucket can always be cleaned up.
pub fn check_quota(before: &BucketRow, after: &BucketRow) -> Result<(), Refusal> {
    let quota = after.quota.unwrap_or_default();
    let bytes = |bucket: &BucketRow| bucket.used_bytes.saturating_add(bucket.upload_bytes);
    for (limit, earlier, now, unit) in
        [(quota.bytes, bytes(before), bytes(after), "bytes"), (quota.keys, before.objects(), after.objects(), "keys")]
    {
        if limit != 0 && now > limit.max(earlier) {
            let message = format!("the bucket {} may hold {limit} {unit}, and this would make it {now}", after.name);
            return Err(Reason::QuotaExceeded.because(message));
        }
    }
    Ok(())
}

/// Refuses more delete markers than a limit on keys allows for, since nothing else would bound them. Every object can
/// still be hidden by one.
pub fn check_markers(before: &BucketRow, after: &BucketRow, tenant_keys: Option<u64>) -> Result<(), Refusal> {
    let of_quota = after.quota.map(|quota| quota.keys).filter(|keys| *keys != 0);
    let Some(keys) = of_quota.into_iter().chain(tenant_keys).min() else { return Ok(()) };
    let limit = keys.max(after.objects()).saturating_add(SPARE_MARKERS);
    if after.delete_markers > limit.max(before.delete_markers) {
        let message = format!("the bucket {} may hold {limit} delete markers; remove some by their ids", after.name);
        return Err(Reason::QuotaExceeded.because(message));
    }
    Ok(())
}

impl Applier<'_, '_> {
    pub fn set_access(&mut self, bucket: BucketRow, access: SetAccess) -> Result<(), Fault> {
        let SetAccess { readers, writers, public_read, mut others, omits_owner } = access;
        if controls_of(self.tables, &bucket)?.ownership() == Ownership::BucketOwnerEnforced {
            return Err(acls_disabled(&bucket).into());
        }
        stamp_grants(self.tables, &mut others)?;
        let grants = GrantsRow { readers, writers, public_read, others, omits_owner };
        if grants.is_public() {
            check_not_blocked(self.tables, &bucket)?;
        }
        self.store_grants(bucket, grants)
    }

    fn store_grants(&mut self, bucket: BucketRow, mut grants: GrantsRow) -> Result<(), Fault> {
        if grants.is_public() && !grants_of(self.tables, &bucket)?.is_public() {
            check_may_be_public(self.tables, &bucket)?;
        }
        if grants.grants_anything() && controls_of(self.tables, &bucket)?.ownership() == Ownership::BucketOwnerEnforced
        {
            return Err(acls_disabled(&bucket).into());
        }
        for users in [&mut grants.readers, &mut grants.writers] {
            users.retain(|user| *user != bucket.owner);
            users.sort();
            users.dedup();
            if users.len() > MAX_GRANTEES {
                let message = format!("a bucket may have {MAX_GRANTEES} readers and as many writers");
                return Err(Reason::InvalidArgument.because(message).into());
            }
            for user in users {
                find_grantee(self.tables, user)?;
            }
        }
        Ok(self.set_config(bucket, &grants)?)
    }

    pub fn set_grant(&mut self, bucket: BucketRow, grant: SetGrant) -> Result<(), Fault> {
        if self.tables.get(&USERS, &grant.user)?.is_none() {
            return Err(Reason::NoSuchUser.because(format!("there is no user {:?}", grant.user)).into());
        }
        let mut grants = grants_of(self.tables, &bucket)?;
        grants.others.retain(|other| other.user != grant.user);
        for (users, granted) in [(&mut grants.readers, grant.read), (&mut grants.writers, grant.write)] {
            users.retain(|user| *user != grant.user);
            users.extend(granted.then(|| grant.user.clone()));
        }
        self.store_grants(bucket, grants)
    }

    pub fn set_public_read(&mut self, bucket: BucketRow, public_read: bool) -> Result<(), Fault> {
        let mut grants = GrantsRow { public_read, ..grants_of(self.tables, &bucket)? };
        grants.others.retain(|other| public_read || !other.is_public());
        self.store_grants(bucket, grants)
    }

    pub fn set_quota(&mut self, mut bucket: BucketRow, actor: &str, quota: Quota) -> Result<(), Fault> {
        let by_admin = is_admin(self.tables, actor)?;
        if !by_admin && bucket.quota.is_some_and(|quota| quota.locked) {
            let message = format!("an admin set the quota of {}, and only an admin can change it", bucket.name);
            return Err(Reason::AccessDenied.because(message).into());
        }
        bucket.quota = Some(Quota { locked: by_admin, ..quota }).filter(|quota| (quota.bytes, quota.keys) != (0, 0));
        Ok(self.store_with_next_epoch(bucket)?)
    }

    pub fn set_cors(&mut self, bucket: BucketRow, cors: SetCors) -> Result<(), Fault> {
        let cors = CorsRow { rules: cors.rules };
        if cors.encoded_len() > MAX_CORS_BYTES {
            return Err(Reason::InvalidArgument.because(format!("CORS rules may take {MAX_CORS_BYTES} bytes")).into());
        }
        Ok(self.set_config(bucket, &cors)?)
    }
}
