//! OM's gRPC service about its master key. It returns ids, and never a key.

use ozone_core::node::blocking;
use ozone_proto::om_keyring_server::OmKeyring;
use ozone_proto::{BucketRow, Empty, HeldMasterKeys, KeyringStatus, Refusal, ReplaceLostKeyRequest};
use tonic::{Request, Response};

use super::RpcResult;
use crate::handle::Om;
use crate::keyring;

#[tonic::async_trait]
impl OmKeyring for Om {
    async fn get_keyring(&self, _: Request<Empty>) -> RpcResult<KeyringStatus> {
        self.point_read(|view| {
            let default_encryption = keyring::effective_rule(self, view, &BucketRow::default())?.kind;
            Ok(KeyringStatus { default_encryption, ..keyring::status(self, view)? })
        })
        .await
    }

    async fn replace_lost_master_key(&self, request: Request<ReplaceLostKeyRequest>) -> RpcResult<Empty> {
        let entry = self.0.audit.admin(&request, "ReplaceLostMasterKey", &[]);
        entry.answer(keyring::replace_lost_key(self, &request.get_ref().next_key_id).await.map(|()| Empty {}))
    }

    async fn list_master_keys(&self, _: Request<Empty>) -> RpcResult<HeldMasterKeys> {
        let om = self.clone();
        // The leader relies on this answer, so the file is read again. One that cannot be read counts as empty.
        drop(blocking(move || om.0.held_keys.reload()).await);
        let own = keyring::status(self, &*self.0.group.local()).map_err(Refusal::from)?;
        let in_file = self.0.held_keys.in_file().iter().map(|key| key.id().to_owned()).collect();
        Ok(Response::new(HeldMasterKeys { in_file, key_id: own.key_id, cluster_keys: own.cluster_keys }))
    }
}
