//! Whether an OM could start with the master keys that are in the identity Secret now.

use ozone_core::master_key::MasterKeys;

use super::ObservedCluster;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::store::identity::MASTER_KEY;

pub const MASTER_KEY_INVALID: &str = "MasterKeyInvalid";
const MASTER_KEY_LOST: &str = "MasterKeyLost";

impl ObservedCluster {
    /// The keys in the identity Secret, or why its entry cannot be read. An entry that is absent has none.
    pub fn master_keys(&self) -> Result<MasterKeys, String> {
        let entry = self.identity.as_ref().and_then(|secret| secret.data.as_ref()?.get(MASTER_KEY));
        let text = entry.map_or(Ok(""), |bytes| str::from_utf8(&bytes.0)).map_err(|_| "it is not text")?;
        MasterKeys::parse(text).map_err(|error| error.to_string())
    }

    /// The id of the master key in use, as OM says now or as it last said.
    pub fn master_key_id<'a>(&'a self, cluster: &'a OzoneCluster) -> Option<&'a String> {
        match &self.keyring {
            Some(keyring) => Some(&keyring.key_id).filter(|id| !id.is_empty()),
            None => cluster.status.as_ref()?.master_key_id.as_ref(),
        }
    }

    /// Why an OM that stops could not start again. Its memory may then have the last copy of the cluster keys.
    pub fn why_om_must_not_stop(&self, cluster: &OzoneCluster) -> Option<Cause> {
        let (reason, fault) = match self.master_keys() {
            Err(why) => (MASTER_KEY_INVALID, format!("cannot be read: {why}")),
            Ok(keys) => {
                let missing = self.master_key_id(cluster).filter(|id| keys.find(id).is_none())?;
                (MASTER_KEY_LOST, format!("lacks the master key {missing}, which is in use"))
            }
        };
        let secret = cluster.names().identity_secret();
        let advice = "Correct it now, and restart no OM before that: it could not start again";
        Some(Cause::new(reason, format!("The entry `{MASTER_KEY}` of the Secret {secret} {fault}. {advice}")))
    }
}
