//! Keeps the list of master keys in the identity Secret. Keys are only ever added to it, and OM moves to the last one by
//! itself, once every OM has it.

use ozone_core::master_key::{BadMasterKeys, MasterKey, MasterKeys};
use ozone_proto::KeyringStatus;

use super::{Chores, ROTATING};
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::master_key::MASTER_KEY_INVALID;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::store::identity::{BOOTSTRAP, MASTER_KEY};

const MASTER_KEY_UNUSED: &str = "MasterKeyUnused";
/// The entry that records the number of `spec.rotation.masterKey` that has been acted on.
const MASTER_KEY_ROTATED: &str = "master-key-rotated";

/// Adds the user's keys to `keys`, so that the user's last one is the last.
fn adopt(keys: &mut MasterKeys, text: Option<&str>) -> Result<(), String> {
    let given = text.ok_or_else(|| format!("it does not exist, or has no entry `{MASTER_KEY}`"))?;
    let given = MasterKeys::parse(given).map_err(|error| error.to_string())?;
    let last = given.last().ok_or("it holds no key")?;
    let mut merged = keys.clone();
    let mut missing = given.iter().filter(|key| keys.find(key.id()).is_none()).chain([last]);
    missing.try_for_each(|key| merged.push(key.clone())).map_err(|error| error.to_string())?;
    *keys = merged;
    Ok(())
}

/// What keeps the store from using the last of these keys.
fn lag(keys: &MasterKeys, keyring: &KeyringStatus) -> Option<Cause> {
    let in_use = &keyring.key_id;
    // An OM before version 102 reports nothing at all, and so no plain secrets either.
    if in_use.is_empty() && keyring.next_key_id.is_empty() && keyring.has_plain_secrets {
        let message = "OM has no master key, so nothing can be encrypted. If its pods are from an earlier operator, have \
                       them replaced, for example by editing spec.om.annotations";
        return Some(Cause::new(MASTER_KEY_UNUSED, message));
    }
    let was_rotated = keys.iter().count() > 1;
    // An upgraded cluster takes up its first key when it can. That is awaited only if the user has asked for a key.
    let next = keys.last().map(MasterKey::id).filter(|next| next != in_use && (was_rotated || !in_use.is_empty()))?;
    let why =
        if keyring.waiting_for.is_empty() { "the leader of OM has not read it yet" } else { &keyring.waiting_for };
    Some(Cause::new(ROTATING, format!("Waiting to use the master key {next}: {why}")))
}

impl Chores {
    pub(super) fn keep_master_key(&mut self, cluster: &OzoneCluster, observed: &ObservedCluster) {
        // An entry that cannot be read is left as it is, since it may have the only copy of a key. The status reports it.
        let Ok(mut keys) = observed.master_keys() else { return };
        // OM's pods mount the entry, so it must exist even while it has no key. But if it was removed from a cluster that
        // has a key, an empty one would make the kubelets erase their copies too.
        if observed.master_key_id(cluster).is_none() {
            self.identity.entry(MASTER_KEY.to_owned()).or_default();
        }
        let number = cluster.spec.rotation.master_key;
        let is_requested = self.is_requested(MASTER_KEY_ROTATED, number);
        if is_requested {
            self.set(MASTER_KEY_ROTATED, number);
        }
        let before = keys.to_text();
        let outcome = match &cluster.spec.encryption.master_key_secret_name {
            Some(name) => adopt(&mut keys, observed.given_master_keys.as_deref())
                .map_err(|why| format!("Cannot take the master key from the Secret {name}: {why}")),
            None => self
                .generate(&mut keys, is_requested, cluster, observed)
                .map_err(|error| format!("Cannot rotate: {error}")),
        };
        if keys.to_text() != before {
            self.set(MASTER_KEY, keys.to_text().as_str());
        }
        if let Err(message) = outcome {
            self.wait(MASTER_KEY_INVALID, message);
        }
        if let Some(cause) = observed.keyring.as_ref().and_then(|keyring| lag(&keys, keyring)) {
            self.wait(cause.reason, cause.message);
        }
    }

    /// Makes the first key, or the next one if the spec asks for it.
    fn generate(
        &self,
        keys: &mut MasterKeys,
        is_requested: bool,
        cluster: &OzoneCluster,
        observed: &ObservedCluster,
    ) -> Result<(), BadMasterKeys> {
        // An empty entry is no proof that there never was a key. The store must say so, unless it has never served.
        let has_none =
            observed.master_key_id(cluster).is_none() && (observed.keyring.is_some() || self.get(BOOTSTRAP) == "true");
        if is_requested || (keys.last().is_none() && has_none) {
            keys.push(MasterKey::generate())?;
        }
        Ok(())
    }
}
