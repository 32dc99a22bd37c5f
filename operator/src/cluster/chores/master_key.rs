//! Keeps the list of master keys in the identity Secret. Keys are only ever added to it, and OM moves to the last one by
//! itself, once every OM has it.

use ozone_core::master_key::{BadMasterKeys, MasterKey, MasterKeys};
use ozone_proto::KeyringStatus;

use super::{Chores, ROTATING};
use crate::cluster::observed::ObservedCluster;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::store::identity::{BOOTSTRAP, MASTER_KEY};

pub const MASTER_KEY_INVALID: &str = "MasterKeyInvalid";
const MASTER_KEY_LOST: &str = "MasterKeyLost";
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
fn lag(keys: &MasterKeys, keyring: &KeyringStatus, secret: &str, was_rotated: bool) -> Option<Cause> {
    let in_use = &keyring.key_id;
    if !in_use.is_empty() && keys.find(in_use).is_none() {
        let message = format!(
            "The entry `{MASTER_KEY}` of the Secret {secret} lacks the master key {in_use}, which is in use. Put it back \
             now: an OM that restarts without it cannot read the metadata"
        );
        return Some(Cause::new(MASTER_KEY_LOST, message));
    }
    // An upgraded cluster takes up its first key when it can. That is awaited only if the user has asked for a key.
    let next = keys.last().map(MasterKey::id).filter(|next| next != in_use && (was_rotated || !in_use.is_empty()))?;
    let why =
        if keyring.waiting_for.is_empty() { "the leader of OM has not read it yet" } else { &keyring.waiting_for };
    Some(Cause::new(ROTATING, format!("Waiting to use the master key {next}: {why}")))
}

impl Chores {
    pub(super) fn keep_master_key(&mut self, cluster: &OzoneCluster, observed: &ObservedCluster) {
        let secret = cluster.names().identity_secret();
        // OM's pods mount the entry, so it must exist even while it has no key.
        let text = self.identity.entry(MASTER_KEY.to_owned()).or_default();
        let mut keys = match MasterKeys::parse(text) {
            Ok(keys) => keys,
            Err(error) => {
                let message = format!("In the entry `{MASTER_KEY}` of the Secret {secret}, {error}");
                return self.wait(MASTER_KEY_INVALID, message);
            }
        };
        let before = keys.to_text();
        let outcome = match &cluster.spec.encryption.master_key_secret_name {
            Some(name) => adopt(&mut keys, observed.given_master_keys.as_deref())
                .map_err(|why| format!("Cannot take the master key from the Secret {name}: {why}")),
            None => self.generate(&mut keys, cluster, observed).map_err(|error| format!("Cannot rotate: {error}")),
        };
        if keys.to_text() != before {
            self.set(MASTER_KEY, keys.to_text().as_str());
        }
        if let Err(message) = outcome {
            self.wait(MASTER_KEY_INVALID, message);
        }
        let was_rotated = keys.iter().count() > 1;
        match observed.keyring.as_ref().and_then(|keyring| lag(&keys, keyring, &secret, was_rotated)) {
            // This is more urgent than anything else that the cluster may be waiting for.
            Some(cause) if cause.reason == MASTER_KEY_LOST => self.unfinished = Some(cause),
            Some(cause) => self.wait(cause.reason, cause.message),
            None => {}
        }
    }

    /// Makes the first key, or the next one if the spec asks for it.
    fn generate(
        &mut self,
        keys: &mut MasterKeys,
        cluster: &OzoneCluster,
        observed: &ObservedCluster,
    ) -> Result<(), BadMasterKeys> {
        let number = cluster.spec.rotation.master_key;
        if self.is_requested(MASTER_KEY_ROTATED, number) {
            keys.push(MasterKey::generate())?;
            self.set(MASTER_KEY_ROTATED, number);
        }
        // An empty entry is no proof that there never was a key. The store must say so, unless it has never served.
        let has_none = match &observed.keyring {
            Some(keyring) => keyring.key_id.is_empty(),
            None => self.get(BOOTSTRAP) == "true",
        };
        if keys.last().is_none() && has_none {
            keys.push(MasterKey::generate())?;
        }
        Ok(())
    }
}
