//! A stand-in for the next version, so that upgrades are tested with a real change to stored data.
//!
//! Once finalized, it keeps access keys in a table that version 100 does not know, and allows `+` in user names.

use ozone_consensus::apparent_version;
use ozone_core::version::{Feature, Version};
use ozone_proto::AccessKey;
use ozone_tables::{Source, Table, TableError, Transaction};

use crate::tables::ACCESS_KEYS;

pub const PLUS_IN_USER_NAMES: Feature = Feature { name: "plus-in-user-names", since: Version(101) };
pub(crate) const CREDENTIALS_TABLE: Feature = Feature { name: "credentials-table", since: Version(101) };
pub(crate) const CREDENTIALS: Table<AccessKey> = Table::new("credentials");

pub(crate) fn move_access_keys(tables: &mut Transaction<'_>) -> Result<(), TableError> {
    for entry in tables.database().scan(&ACCESS_KEYS, [])? {
        let (id, key) = entry?;
        tables.put(&CREDENTIALS, id.clone(), &key);
        tables.delete(&ACCESS_KEYS, id);
    }
    Ok(())
}

/// Where access keys are written.
pub(crate) fn access_key_table(source: &impl Source) -> Result<Table<AccessKey>, TableError> {
    Ok(if CREDENTIALS_TABLE.is_on(apparent_version(source)?) { CREDENTIALS } else { ACCESS_KEYS })
}

/// For `apply`, which must answer as version 100 does until the feature is on.
pub(crate) fn user_name_signs(source: &impl Source, earlier: &'static str) -> Result<&'static str, TableError> {
    Ok(if PLUS_IN_USER_NAMES.is_on(apparent_version(source)?) { "._-@+" } else { earlier })
}
