//! Users and their access keys.

use ozone_consensus::Fault;
use ozone_core::limits::ADMIN_USER;
use ozone_core::version::{Feature, Version};
use ozone_proto::om_command::{CreateUser, NewAccessKey, RotateKey};
use ozone_proto::{AccessKeyRow, GrantsRow, Reason, StoredAccessKey, UserRow, required};
use ozone_tables::{Source, TableError};

use super::configs;
use crate::applier::Applier;
use crate::identity::{check_name, find_user, sessions};
use crate::ids::BucketId;
use crate::tables::{ACCESS_KEYS, BUCKETS, SESSIONS, USERS};

const MAX_ACCESS_KEYS_PER_USER: usize = 16;

pub fn is_admin(source: &impl Source, name: &str) -> Result<bool, TableError> {
    Ok(source.get(&USERS, name)?.is_some_and(|user| user.admin))
}

fn find_access_key(source: &impl Source, id: &str) -> Result<Option<AccessKeyRow>, TableError> {
    source.get(&ACCESS_KEYS, id)
}

/// Looks up the access key that a request names. A temporary key is returned even if it has expired, so that the gateway
/// can tell its client to get a new one.
pub fn key_for_gateway(
    source: &impl Source,
    id: &str,
    now_ms: u64,
    gateway: Version,
) -> Result<Option<StoredAccessKey>, Fault> {
    if let Some(key) = find_access_key(source, id)? {
        return Ok(key.works_at(now_ms).then(|| key.into()));
    }
    let Some(session) = sessions::find(source, id)? else { return Ok(None) };
    // An older gateway would check neither the token nor the expiry, and OM would not learn of the session's policy.
    Feature::IDENTITIES.require_client(gateway)?;
    Ok(Some(session.key))
}

/// Returns the user's access keys that have not expired at `now_ms`.
pub fn valid_access_keys(source: &impl Source, name: &str, now_ms: u64) -> Result<Vec<AccessKeyRow>, Fault> {
    let ids = find_user(source, name)?.access_keys;
    let keys = ids.iter().map(|id| find_access_key(source, id)).collect::<Result<Vec<_>, _>>()?;
    Ok(keys.into_iter().flatten().filter(|key| key.works_at(now_ms)).collect())
}

impl Applier<'_, '_> {
    fn row_of(&self, key: Option<NewAccessKey>) -> Result<AccessKeyRow, Fault> {
        let NewAccessKey { id, secret, user, wrapped_secret } = required(key, "access key")?;
        self.require_wrapped(wrapped_secret.as_ref())?;
        Ok(AccessKeyRow { id, secret, user, expires_at_ms: 0, wrapped_secret })
    }

    /// Replaces all of the user's access keys with `keys`, and ends the sessions of those that are dropped.
    fn set_access_keys(&mut self, name: &str, keys: Vec<AccessKeyRow>) -> Result<(), Fault> {
        let mut user = find_user(self.tables, name)?;
        let dropped: Vec<_> = user.access_keys.drain(..).filter(|id| keys.iter().all(|key| key.id != *id)).collect();
        if !dropped.is_empty() {
            dropped.iter().for_each(|id| self.tables.delete(&ACCESS_KEYS, id.as_str()));
            self.end_sessions(name, |session| dropped.contains(&session.parent_key))?;
            self.raise_identity_epoch()?;
        }
        for key in keys {
            self.tables.put(&ACCESS_KEYS, key.id.as_str(), &key);
            user.access_keys.push(key.id);
        }
        self.tables.put(&USERS, name, &user);
        Ok(())
    }

    /// Adds a new access key, and makes the user's other access keys expire by the end of the overlap.
    pub fn rotate_key(&mut self, rotation: RotateKey) -> Result<StoredAccessKey, Fault> {
        let new = self.row_of(rotation.key)?;
        let until = self.now_ms.saturating_add(rotation.overlap_ms);
        let mut keys = valid_access_keys(self.tables, &new.user, self.now_ms)?;
        keys.iter_mut().filter(|key| key.works_at(until)).for_each(|key| key.expires_at_ms = until);
        keys.retain(|key| key.works_at(self.now_ms));
        if keys.len() >= MAX_ACCESS_KEYS_PER_USER {
            let message = format!("{} has {MAX_ACCESS_KEYS_PER_USER} keys that still work; revoke one first", new.user);
            return Err(Reason::InvalidArgument.because(message).into());
        }
        keys.push(new.clone());
        self.set_access_keys(&new.user, keys).map(|()| new.into())
    }

    /// Ends an access key, which may be a temporary one.
    pub fn revoke_key(&mut self, name: &str, id: &str) -> Result<(), Fault> {
        if self.end_sessions(name, |session| session.id == id)? > 0 {
            return Ok(());
        }
        let mut keys = valid_access_keys(self.tables, name, self.now_ms)?;
        if keys.extract_if(.., |key| key.id == id).count() == 0 {
            // The id is not quoted, in case it is a secret key that was pasted by mistake.
            return Err(Reason::NoSuchAccessKey.because(format!("{name} has no such access key")).into());
        }
        self.set_access_keys(name, keys)
    }

    pub fn create_user(&mut self, request: CreateUser) -> Result<StoredAccessKey, Fault> {
        let key = self.row_of(request.key)?;
        let name = &key.user;
        check_name("user", name)?;
        if self.tables.get(&USERS, name)?.is_some() {
            return Err(Reason::UserExists.because(format!("the user {name} exists already")).into());
        }
        if find_access_key(self.tables, &key.id)?.is_some() || self.tables.get(&SESSIONS, &key.id)?.is_some() {
            return Err(Reason::InvalidArgument.because(format!("the access key {} is taken", key.id)).into());
        }
        let user = UserRow {
            name: name.clone(),
            admin: request.admin,
            confined: request.confined,
            created_at_ms: self.now_ms,
            access_keys: vec![key.id.clone()],
        };
        self.tables.put(&USERS, name.as_str(), &user);
        self.tables.put(&ACCESS_KEYS, key.id.as_str(), &key);
        Ok(key.into())
    }

    /// Removes a user from the grants of every bucket, so that a later user of the same name does not inherit them.
    fn drop_grants_of(&mut self, name: &str) -> Result<(), Fault> {
        for bucket in self.tables.scan(&BUCKETS, [])?.values() {
            let bucket = bucket?;
            let mut grants: GrantsRow = configs::get(self.tables, BucketId::of(&bucket))?;
            let lists = [&mut grants.readers, &mut grants.writers];
            let listed = lists.map(|users| users.extract_if(.., |user| user == name).count()) != [0, 0];
            let has_others = grants.others.extract_if(.., |grant| grant.user == name).count() > 0;
            if listed || has_others {
                self.set_config(bucket, &grants)?;
            }
        }
        Ok(())
    }

    pub fn delete_user(&mut self, name: &str) -> Result<(), Fault> {
        if name == ADMIN_USER {
            return Err(Reason::InvalidArgument.because("the user admin cannot be deleted").into());
        }
        // A user who owns a bucket cannot be deleted, because a later user of the same name would inherit its data.
        for bucket in self.tables.scan(&BUCKETS, [])?.values() {
            let bucket = bucket?;
            if bucket.owner == name {
                return Err(Reason::InvalidArgument
                    .because(format!("{name} still owns the bucket {}", bucket.name))
                    .into());
            }
        }
        self.set_access_keys(name, Vec::new())?;
        self.drop_grants_of(name)?;
        self.drop_identity_of(name)?;
        self.tables.delete(&USERS, name);
        Ok(())
    }
}
