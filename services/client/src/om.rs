//! The calls to the Ozone Manager.

use ozone_core::ids::request_id;
use ozone_core::members::Members;
use ozone_core::token::Credential;
use ozone_proto::om_admin_client::OmAdminClient;
use ozone_proto::om_objects_client::OmObjectsClient;
use ozone_proto::write_request::Operation;
use ozone_proto::{
    AccessKey, AccessKeyRequest, BlockLease, Bucket, HoldRequest, Key, LeaseRequest, ListBucketsRequest,
    ListBucketsResponse, ListKeysResponse, ListPartsRequest, ListPartsResponse, ListRequest, ListUploadsResponse,
    ListUsersRequest, Refusal, ReleaseLease, RenewLeaseRequest, Role, Target, User, UserRequest, WriteRequest,
    WriteResponse,
};

use crate::group::{Group, on_leader};

/// Reads are linearizable, and a write takes effect once however often it has to be sent.
#[derive(Clone)]
pub struct Om(pub(crate) Group);

impl Om {
    pub fn new(members: &Members, credential: Credential) -> Self {
        Self(Group::new(Role::Om, members, credential))
    }

    pub async fn write(&self, target: Target, operation: Operation) -> Result<WriteResponse, Refusal> {
        let request = WriteRequest { request_id: request_id(), target: Some(target), operation: Some(operation) };
        on_leader!(self.0, OmObjectsClient::write, request)
    }

    pub async fn list_buckets(&self, request: ListBucketsRequest) -> Result<ListBucketsResponse, Refusal> {
        on_leader!(self.0, OmObjectsClient::list_buckets, request)
    }

    pub async fn bucket(&self, target: Target) -> Result<Bucket, Refusal> {
        on_leader!(self.0, OmObjectsClient::get_bucket, target)
    }

    pub async fn key(&self, target: Target) -> Result<Key, Refusal> {
        on_leader!(self.0, OmObjectsClient::get_key, target)
    }

    pub async fn list_keys(&self, request: ListRequest) -> Result<ListKeysResponse, Refusal> {
        on_leader!(self.0, OmObjectsClient::list_keys, request)
    }

    pub async fn list_uploads(&self, request: ListRequest) -> Result<ListUploadsResponse, Refusal> {
        on_leader!(self.0, OmObjectsClient::list_uploads, request)
    }

    pub async fn list_parts(&self, request: ListPartsRequest) -> Result<ListPartsResponse, Refusal> {
        on_leader!(self.0, OmObjectsClient::list_parts, request)
    }

    pub async fn access_key(&self, id: &str) -> Result<AccessKey, Refusal> {
        on_leader!(self.0, OmObjectsClient::get_access_key, AccessKeyRequest { id: id.to_owned() })
    }

    pub async fn create_user(&self, name: &str) -> Result<AccessKey, Refusal> {
        on_leader!(self.0, OmAdminClient::create_user, UserRequest { request_id: request_id(), name: name.to_owned() })
    }

    pub async fn delete_user(&self, name: &str) -> Result<(), Refusal> {
        let request = UserRequest { request_id: request_id(), name: name.to_owned() };
        on_leader!(self.0, OmAdminClient::delete_user, request).map(drop)
    }

    /// The next page of users, which is empty after the last.
    pub async fn list_users(&self, after: &str) -> Result<Vec<User>, Refusal> {
        Ok(on_leader!(self.0, OmAdminClient::list_users, ListUsersRequest { after: after.to_owned() })?.users)
    }

    pub async fn acquire_lease(&self, request: LeaseRequest) -> Result<BlockLease, Refusal> {
        on_leader!(self.0, OmObjectsClient::acquire_lease, request)
    }

    /// Returns a fresh block token.
    pub(crate) async fn renew_lease(&self, first_local_id: u64) -> Result<String, Refusal> {
        Ok(on_leader!(self.0, OmObjectsClient::renew_lease, RenewLeaseRequest { first_local_id })?.token)
    }

    pub(crate) async fn release_lease(&self, first_local_id: u64, used: u32) -> Result<(), Refusal> {
        on_leader!(self.0, OmObjectsClient::release_lease, ReleaseLease { first_local_id, used }).map(drop)
    }

    pub(crate) async fn hold_objects(&self, generations: Vec<u64>) -> Result<(), Refusal> {
        on_leader!(self.0, OmObjectsClient::hold_objects, HoldRequest { generations }).map(drop)
    }
}
