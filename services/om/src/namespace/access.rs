//! A bucket's grants, quota and CORS rules, and the checks of access and quota.

use ozone_consensus::Fault;
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_proto::om_command::write::{SetAccess, SetCors, SetGrant};
use ozone_proto::{BucketRow, CorsRow, GrantsRow, Quota, Reason, Refusal, Right};
use ozone_tables::{Source, TableError};
use prost::Message;

use super::configs;
use super::users::is_admin;
use crate::applier::Applier;
use crate::ids::BucketId;
use crate::tables::{USERS, find_bucket};
use crate::tenants;

/// The most readers that a bucket may have. The same limit applies to its writers.
const MAX_GRANTEES: usize = 1000;
const MAX_CORS_BYTES: usize = 64 << 10;

pub fn grants_of(source: &impl Source, bucket: &BucketRow) -> Result<GrantsRow, TableError> {
    configs::get(source, BucketId::of(bucket))
}

/// The right that is needed to read the key `name`, or to list it as a prefix.
pub fn right_to_read(name: &str) -> Right {
    if name.starts_with(SNAPSHOT_PREFIX) { Right::ReadSnapshots } else { Right::Read }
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

/// Returns the bucket if the actor has `right` on it. Every access by a user to a bucket starts here.
pub fn authorize(source: &impl Source, actor: &str, bucket: &str, right: Right) -> Result<BucketRow, Fault> {
    let bucket = find_bucket(source, bucket)?;
    if bucket.owner == actor || is_admin(source, actor)? || allows(&effective_grants(source, &bucket)?, actor, right) {
        return Ok(bucket);
    }
    let message = format!("the bucket {} belongs to another user, who has not allowed this", bucket.name);
    Err(Reason::AccessDenied.because(message).into())
}

/// Refuses a write that grows a bucket beyond its quota. A write that does not grow the bucket is allowed even when it
/// is over its quota, so a full bucket can always be cleaned up.
pub fn check_quota(before: &BucketRow, after: &BucketRow) -> Result<(), Refusal> {
    let quota = after.quota.unwrap_or_default();
    let bytes = |bucket: &BucketRow| bucket.used_bytes.saturating_add(bucket.upload_bytes);
    for (limit, earlier, now, unit) in
        [(quota.bytes, bytes(before), bytes(after), "bytes"), (quota.keys, before.key_count, after.key_count, "keys")]
    {
        if limit != 0 && now > limit.max(earlier) {
            let message = format!("the bucket {} may hold {limit} {unit}, and this would make it {now}", after.name);
            return Err(Reason::QuotaExceeded.because(message));
        }
    }
    Ok(())
}

impl Applier<'_, '_> {
    pub fn set_access(&mut self, bucket: BucketRow, access: SetAccess) -> Result<(), Fault> {
        let SetAccess { readers, writers, public_read } = access;
        self.store_grants(bucket, GrantsRow { readers, writers, public_read })
    }

    fn store_grants(&mut self, bucket: BucketRow, mut grants: GrantsRow) -> Result<(), Fault> {
        if let Some(tenant) = tenants::of_user(self.tables, &bucket.owner)?
            && grants.public_read
            && !grants_of(self.tables, &bucket)?.public_read
        {
            tenants::limits(&tenant)?.check_public(&tenant.name)?;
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
                if self.tables.get(&USERS, &user)?.is_none() {
                    return Err(Reason::InvalidArgument.because(format!("there is no user {user:?}")).into());
                }
            }
        }
        Ok(self.set_config(bucket, &grants)?)
    }

    pub fn set_grant(&mut self, bucket: BucketRow, grant: SetGrant) -> Result<(), Fault> {
        if self.tables.get(&USERS, &grant.user)?.is_none() {
            return Err(Reason::NoSuchUser.because(format!("there is no user {:?}", grant.user)).into());
        }
        let mut grants = grants_of(self.tables, &bucket)?;
        for (users, granted) in [(&mut grants.readers, grant.read), (&mut grants.writers, grant.write)] {
            users.retain(|user| *user != grant.user);
            users.extend(granted.then(|| grant.user.clone()));
        }
        self.store_grants(bucket, grants)
    }

    pub fn set_public_read(&mut self, bucket: BucketRow, public_read: bool) -> Result<(), Fault> {
        let grants = GrantsRow { public_read, ..grants_of(self.tables, &bucket)? };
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
