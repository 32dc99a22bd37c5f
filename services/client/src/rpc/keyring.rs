//! The calls to OM about its master key.

use ozone_core::version::Feature;
use ozone_proto::om_keyring_client::OmKeyringClient;
use ozone_proto::{Empty, HeldMasterKeys, KeyringStatus, Reason, Refusal, ReplaceLostKeyRequest};

use super::group::{method, on_leader};
use super::om::Om;

impl Om {
    /// Asks the leader about the keyring. A status without a key id proves that no master key is in use.
    pub async fn keyring(&self) -> Result<KeyringStatus, Refusal> {
        match on_leader!(self.0, OmKeyringClient::get_keyring, Empty {}) {
            // Every member of an older version lacks the call, so its answer does not show that it leads.
            Err(refusal) if refusal.reason() == Reason::Unsupported => {
                if self.has_feature(Feature::ENCRYPTION).await? {
                    Err(refusal)
                } else {
                    Ok(KeyringStatus::default())
                }
            }
            answer => answer,
        }
    }

    /// Moves to this key, from the cluster keys that the leader still has in memory. A repeat changes nothing.
    pub async fn replace_lost_master_key(&self, next_key_id: &str) -> Result<(), Refusal> {
        let request = ReplaceLostKeyRequest { next_key_id: next_key_id.to_owned() };
        on_leader!(self.0, OmKeyringClient::replace_lost_master_key, request).map(drop)
    }

    /// Asks each member, learners included, which master keys it has.
    pub async fn master_keys(&self) -> Vec<(String, Result<HeldMasterKeys, Refusal>)> {
        self.0.refresh_members().await;
        self.0.call_each(Empty {}, method!(OmKeyringClient::list_master_keys)).await
    }
}
