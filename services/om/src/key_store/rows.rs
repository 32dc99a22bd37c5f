//! The keyring's rows, and the commands that change them.

use ozone_consensus::Fault;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::keyring_command::wrap_secrets::Entry;
use ozone_proto::keyring_command::{Change, UseMasterKey, WrapSecrets};
use ozone_proto::{AccessKeyRow, ClusterKeyRow, KeyringCommand, KeyringRow, Reason, WrappedSecret, required};
use ozone_tables::{Source, TableError, number_key};

use crate::applier::Applier;
use crate::identity;
use crate::tables::{ACCESS_KEYS, CLUSTER_KEYS, KEYRING, SESSIONS, USERS};

const ONLY_KEY: &str = "keyring";

/// The keyring's own row. There is none before finalization, nor in a cluster that has never had a master key.
pub fn keyring(source: &impl Source) -> Result<Option<KeyringRow>, TableError> {
    source.get(&KEYRING, ONLY_KEY)
}

/// The cluster keys, in the order of their numbers.
pub fn cluster_keys(source: &impl Source, keyring: &KeyringRow) -> Result<Vec<ClusterKeyRow>, TableError> {
    let row = |number: u32| source.get(&CLUSTER_KEYS, number_key(number.into()))?.ok_or_else(missing_cluster_key);
    (1..=keyring.cluster_keys).map(row).collect()
}

fn missing_cluster_key() -> TableError {
    CLUSTER_KEYS.lacks("a cluster key")
}

/// Whether the cluster is so new that it has no user yet, and so no object.
pub fn is_new_cluster(source: &impl Source) -> Result<bool, TableError> {
    Ok(source.get(&USERS, ADMIN_USER)?.is_none())
}

/// Puts the wrapped secret in place of the plain one. Returns whether the row had a plain one.
fn replace_secret(key: &mut AccessKeyRow, wrapped: WrappedSecret) -> bool {
    let is_plain = key.wrapped_secret.is_none();
    if is_plain {
        key.secret.clear();
        key.wrapped_secret = Some(wrapped);
    }
    is_plain
}

impl Applier<'_, '_> {
    pub fn change_keyring(&mut self, command: KeyringCommand) -> Result<(), Fault> {
        match command.change.ok_or(Fault::UnknownCommand)? {
            Change::UseMasterKey(change) => self.use_master_key(change),
            Change::WrapSecrets(change) => self.wrap_secrets(change),
        }
    }

    fn use_master_key(&mut self, UseMasterKey { key_id, wrapped_keys }: UseMasterKey) -> Result<(), Fault> {
        let before = match keyring(self.tables)? {
            Some(before) => before,
            None => KeyringRow {
                encrypts_by_default: is_new_cluster(self.tables)?,
                has_plain_secrets: self.tables.scan(&USERS, [])?.next().transpose()?.is_some(),
                ..KeyringRow::default()
            },
        };
        // Each change adds one key. So the count shows whether another change came first, whose key this one would lose.
        if wrapped_keys.len() != before.cluster_keys as usize + 1 {
            return Err(Reason::StaleDecision.because("the keyring has changed meanwhile").into());
        }
        let first_ids = cluster_keys(self.tables, &before)?.into_iter().map(|row| row.first_master_key_id);
        let rows = wrapped_keys.into_iter().zip(first_ids.chain([key_id.clone()]));
        for (number, (wrapped_key, first_master_key_id)) in (1..).zip(rows) {
            self.tables.put(&CLUSTER_KEYS, number_key(number), &ClusterKeyRow { wrapped_key, first_master_key_id });
        }
        let cluster_keys = before.cluster_keys + 1;
        let after = KeyringRow { master_key_id: key_id, since_ms: self.now_ms, cluster_keys, ..before };
        self.tables.put(&KEYRING, ONLY_KEY, &after);
        Ok(())
    }

    fn wrap_secrets(&mut self, WrapSecrets { entries, identity_epoch, is_last }: WrapSecrets) -> Result<(), Fault> {
        if identity::epoch(self.tables)? != identity_epoch {
            return Err(Reason::StaleDecision.because("access keys have ended meanwhile").into());
        }
        for Entry { access_key, secret } in entries {
            let wrapped = required(secret, "wrapped secret")?;
            if let Some(mut key) = self.tables.get(&ACCESS_KEYS, &access_key)? {
                if replace_secret(&mut key, wrapped) {
                    self.tables.put(&ACCESS_KEYS, access_key, &key);
                }
            } else if let Some(mut session) = self.tables.get(&SESSIONS, &access_key)?
                && session.key.as_mut().is_some_and(|key| replace_secret(key, wrapped))
            {
                self.tables.put(&SESSIONS, access_key, &session);
            }
        }
        if let Some(row) = keyring(self.tables)?.filter(|_| is_last) {
            self.tables.put(&KEYRING, ONLY_KEY, &KeyringRow { has_plain_secrets: false, ..row });
        }
        Ok(())
    }

    /// Refuses a new secret key that the leader did not wrap, because the keyring came just after it looked. The leader
    /// then proposes it again. So one pass over the tables finds every plain secret.
    pub fn require_wrapped(&self, secret: Option<&WrappedSecret>) -> Result<(), Fault> {
        if secret.is_none() && keyring(self.tables)?.is_some() {
            return Err(Reason::StaleDecision.because("the cluster has just got its master key; try again").into());
        }
        Ok(())
    }
}
