//! A bucket's grants, quota and CORS rules, and the checks of access and quota.

use ozone_consensus::Fault;
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_proto::write_request::SetGrant;
use ozone_proto::{Bucket, BucketAccess, Cors, Quota, Reason, Refusal, Right, Target};
use ozone_tables::{Source, TableError, number_key};
use prost::Message;

use super::users::is_admin;
use crate::applier::Applier;
use crate::tables::{ACCESS, BUCKETS, CORS, USERS, find_bucket};

/// The most readers that a bucket may have. The same limit applies to its writers.
const MAX_GRANTEES: usize = 1000;
const MAX_CORS_BYTES: usize = 64 << 10;

/// Returns a bucket's grants. A bucket without a row has granted nothing.
pub fn grants_of(source: &impl Source, bucket: &Bucket) -> Result<BucketAccess, TableError> {
    Ok(source.get(&ACCESS, number_key(bucket.id))?.unwrap_or_default())
}

/// The right that is needed to read the key `name`, or to list it as a prefix.
pub fn right_to_read(name: &str) -> Right {
    if name.starts_with(SNAPSHOT_PREFIX) { Right::ReadSnapshots } else { Right::Read }
}

fn allows(access: &BucketAccess, actor: &String, right: Right) -> bool {
    let reads = access.readers.contains(actor);
    let writes = access.writers.contains(actor);
    match right {
        Right::Own => false,
        Right::Write => writes,
        Right::ReadSnapshots => reads,
        Right::Read => reads || access.public_read,
        Right::See => reads || writes || access.public_read,
    }
}

/// Returns the target's bucket if the target's actor has `right` on it. Every access by a user to a bucket starts here.
pub fn authorize(source: &impl Source, target: &Target, right: Right) -> Result<Bucket, Fault> {
    let bucket = find_bucket(source, &target.bucket)?;
    let actor = &target.actor;
    if bucket.owner == *actor || is_admin(source, actor)? || allows(&grants_of(source, &bucket)?, actor, right) {
        return Ok(bucket);
    }
    let message = format!("the bucket {} belongs to another user, who has not allowed this", bucket.name);
    Err(Reason::AccessDenied.because(message).into())
}

/// Refuses a write that grows a bucket beyond its quota. A write that does not grow the bucket is allowed even when it
/// is over its quota, so a full bucket can always be cleaned up.
pub fn check_quota(before: &Bucket, after: &Bucket) -> Result<(), Refusal> {
    let quota = after.quota.unwrap_or_default();
    let bytes = |bucket: &Bucket| bucket.used_bytes.saturating_add(bucket.upload_bytes);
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
    pub fn set_access(&mut self, bucket: &Bucket, mut access: BucketAccess) -> Result<(), Fault> {
        for users in [&mut access.readers, &mut access.writers] {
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
        self.tables.put(&ACCESS, number_key(bucket.id), &access);
        Ok(())
    }

    pub fn set_grant(&mut self, bucket: &Bucket, grant: SetGrant) -> Result<(), Fault> {
        if self.tables.get(&USERS, &grant.user)?.is_none() {
            return Err(Reason::NoSuchUser.because(format!("there is no user {:?}", grant.user)).into());
        }
        let mut access = grants_of(self.tables, bucket)?;
        for (users, granted) in [(&mut access.readers, grant.read), (&mut access.writers, grant.write)] {
            users.retain(|user| *user != grant.user);
            users.extend(granted.then(|| grant.user.clone()));
        }
        self.set_access(bucket, access)
    }

    pub fn set_public_read(&mut self, bucket: &Bucket, public_read: bool) -> Result<(), Fault> {
        self.set_access(bucket, BucketAccess { public_read, ..grants_of(self.tables, bucket)? })
    }

    pub fn set_quota(&mut self, mut bucket: Bucket, actor: &str, quota: Quota) -> Result<(), Fault> {
        let by_admin = is_admin(self.tables, actor)?;
        if !by_admin && bucket.quota.is_some_and(|quota| quota.locked) {
            let message = format!("an admin set the quota of {}, and only an admin can change it", bucket.name);
            return Err(Reason::AccessDenied.because(message).into());
        }
        bucket.quota = Some(Quota { locked: by_admin, ..quota }).filter(|quota| (quota.bytes, quota.keys) != (0, 0));
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(())
    }

    pub fn set_cors(&mut self, bucket: &Bucket, cors: &Cors) -> Result<(), Fault> {
        if cors.encoded_len() > MAX_CORS_BYTES {
            return Err(Reason::InvalidArgument.because(format!("CORS rules may take {MAX_CORS_BYTES} bytes")).into());
        }
        self.tables.put(&CORS, number_key(bucket.id), cors);
        Ok(())
    }
}
