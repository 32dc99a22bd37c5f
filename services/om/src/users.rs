//! Users and their access keys.

use ozone_consensus::Fault;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::om_command::CreateUser;
use ozone_proto::{AccessKey, Reason, User, required};
use ozone_tables::{Source, TableError};

use crate::machine::Step;
#[cfg(feature = "next-version")]
use crate::next_version::{self, access_key_table};
use crate::tables::{ACCESS_KEYS, BUCKETS, USERS};

pub fn is_admin(source: &impl Source, name: &str) -> Result<bool, TableError> {
    Ok(source.get(&USERS, name)?.is_some_and(|user| user.admin))
}

#[cfg(not(feature = "next-version"))]
fn access_key_table(_: &impl Source) -> Result<ozone_tables::Table<AccessKey>, TableError> {
    Ok(ACCESS_KEYS)
}

pub fn find_access_key(source: &impl Source, id: &str) -> Result<Option<AccessKey>, TableError> {
    let found = source.get(&ACCESS_KEYS, id)?;
    // The old place comes first, so that a finalization between the two reads hides nothing.
    #[cfg(feature = "next-version")]
    let found = found.or(source.get(&next_version::CREDENTIALS, id)?);
    Ok(found)
}

impl Step<'_, '_> {
    pub fn create_user(&mut self, request: CreateUser) -> Result<AccessKey, Fault> {
        let key = required(request.key, "access key")?;
        let name = &key.user;
        let signs = "._-@";
        #[cfg(feature = "next-version")]
        let signs = next_version::user_name_signs(self.tables, signs)?;
        let allowed = name.chars().all(|sign| sign.is_ascii_alphanumeric() || signs.contains(sign));
        if !allowed || name.len() > 128 || !name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
            let rule =
                "a user name has 1 to 128 letters, digits and the signs . _ - @, and starts with a letter or digit";
            return Err(Reason::InvalidArgument.because(rule).into());
        }
        if self.tables.get(&USERS, name)?.is_some() {
            return Err(Reason::UserExists.because(format!("the user {name} exists already")).into());
        }
        if find_access_key(self.tables, &key.id)?.is_some() {
            return Err(Reason::InvalidArgument.because(format!("the access key {} is taken", key.id)).into());
        }
        let user = User {
            name: name.clone(),
            admin: request.admin,
            created_at_ms: self.now_ms,
            access_keys: vec![key.id.clone()],
        };
        self.tables.put(&USERS, name.as_str(), &user);
        self.tables.put(&access_key_table(self.tables)?, key.id.as_str(), &key);
        Ok(key)
    }

    pub fn delete_user(&mut self, name: &str) -> Result<(), Fault> {
        let user = self.tables.get(&USERS, name)?;
        let user = user.ok_or_else(|| Reason::NoSuchUser.because(format!("there is no user {name:?}")))?;
        if name == ADMIN_USER {
            return Err(Reason::InvalidArgument.because("the user admin cannot be deleted").into());
        }
        // Otherwise a later user of the same name would inherit the data.
        for bucket in self.tables.database().scan(&BUCKETS, [])?.values() {
            let bucket = bucket?;
            if bucket.owner == name {
                return Err(Reason::InvalidArgument
                    .because(format!("{name} still owns the bucket {}", bucket.name))
                    .into());
            }
        }
        for id in user.access_keys {
            self.tables.delete(&access_key_table(self.tables)?, id);
        }
        self.tables.delete(&USERS, name);
        Ok(())
    }
}
