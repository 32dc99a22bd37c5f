//! The calls to the Ozone Manager.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ozone_core::clock::{millis, now_ms};
use ozone_core::ids::request_id;
use ozone_core::limits::SMALL_DELETE_KEYS;
use ozone_core::members::Members;
use ozone_core::telemetry::with_batch_origins;
use ozone_core::token::Credential;
use ozone_core::version::{Feature, Version};
use ozone_proto::om_admin_client::OmAdminClient;
use ozone_proto::om_inspect_client::OmInspectClient;
use ozone_proto::om_objects_client::OmObjectsClient;
use ozone_proto::write_request::{DeleteKeys, Operation};
use ozone_proto::write_response::Deleted;
use ozone_proto::{
    AccessExplanation, AccessKey, AccessKeyRequest, AppendBase, AppendBaseRequest, BlockLease, Bucket, BucketAccess,
    BucketConfigs, Cors, DeletionHold, DeletionHoldRequest, DiffPage, DiffRequest, Empty, ErasureCode,
    GenerationsRequest, GenerationsResponse, GetSnapshotScheduleResponse, HoldRequest, Key, KeyBlocksPage,
    KeyBlocksRequest, Layout, LeaseRequest, ListBucketsRequest, ListBucketsResponse, ListKeysResponse,
    ListPartsRequest, ListPartsResponse, ListRequest, ListTenantsRequest, ListUploadsResponse, ListUsersRequest,
    Orphans, OrphansRequest, PathStatus, Reason, Refusal, ReleaseLease, RenewLeaseRequest, RevokeKeyRequest, Role,
    RotateKeyRequest, SetSnapshotScheduleRequest, Snapshot, SnapshotRequest, SnapshotSchedule, Target, Targets, Tenant,
    TenantLimits, TenantRequest, User, UserRequest, Wanted, WriteRequest, WriteRequests, WriteResponse,
};
use prost::Message;

use super::batcher::Batcher;
use super::followers::ReadKind;
use super::group::{Group, JOB_TIMEOUT, MemberAnswers, direct_to_leader, method, on_leader};

/// The largest write that is batched. A larger one gets a message of its own.
const SMALL_WRITE_BYTES: usize = 16 << 10;

/// The client of OM. Reads are linearizable, and a write takes effect once, however often it has to be sent.
#[derive(Clone)]
pub struct Om(pub(crate) Group, Batchers);

#[derive(Clone)]
struct Batchers {
    writes: Arc<Batcher<WriteRequest>>,
    keys: Arc<Batcher<Target>>,
    /// A batch is answered as a whole, so a snapshot that OM must open would hold up the live keys in its batch.
    snapshot_keys: Arc<Batcher<Target>>,
}

fn lookup_batcher(group: Group, kind: ReadKind) -> Arc<Batcher<Target>> {
    Batcher::new(move |targets, origins| {
        let group = group.clone();
        async move {
            let get_keys = method!(OmObjectsClient::get_keys);
            let send = |channel, batch| get_keys(channel, with_batch_origins(batch, &origins));
            group.read(kind, Targets { targets }, send).await
        }
    })
}

fn write_request(target: Target, operation: Operation) -> WriteRequest {
    WriteRequest {
        request_id: request_id(),
        target: Some(target),
        operation: Some(operation),
        sent_at_ms: now_ms(),
        ..Default::default()
    }
}

fn user_request(name: &str) -> UserRequest {
    UserRequest { request_id: request_id(), name: name.to_owned(), confined: false }
}

fn snapshot_request(bucket: &str, name: &str) -> SnapshotRequest {
    SnapshotRequest { request_id: request_id(), bucket: bucket.to_owned(), name: name.to_owned() }
}

impl Om {
    pub fn new(members: &Members, credential: Credential) -> Self {
        Self::of(Group::new(Role::Om, members, credential))
    }

    pub(crate) fn of(group: Group) -> Self {
        let writer = group.clone();
        let writes = Batcher::new(move |requests, origins| {
            let group = writer.clone();
            async move {
                let write_many = method!(OmObjectsClient::write_many);
                let send = |channel, batch| write_many(channel, with_batch_origins(batch, &origins));
                group.call_direct(WriteRequests { requests }, send).await
            }
        });
        let keys = lookup_batcher(group.clone(), ReadKind::Lookup);
        let snapshot_keys = lookup_batcher(group.clone(), ReadKind::InSnapshot);
        Self(group, Batchers { writes, keys, snapshot_keys })
    }

    /// Creates a bucket. If `code` is `None`, the bucket gets the cluster's default erasure code.
    pub async fn create_bucket(
        &self,
        target: Target,
        code: Option<ErasureCode>,
        layout: Layout,
    ) -> Result<(), Refusal> {
        if code.is_some_and(ErasureCode::is_coded) {
            self.require(Feature::ERASURE_CODING).await?;
        }
        if layout != Layout::Flat {
            self.require(Feature::DIRECTORIES).await?;
        }
        let request = write_request(target, Operation::CreateBucket(Empty {}));
        let request = WriteRequest { code: code.map(Into::into), layout: layout.into(), ..request };
        on_leader!(self.0, OmObjectsClient::write, request).map(drop)
    }

    pub async fn write(&self, target: Target, operation: Operation) -> Result<WriteResponse, Refusal> {
        match operation {
            Operation::DeleteKeys(delete) if delete.keys.len() > SMALL_DELETE_KEYS => {
                self.delete_many(target, delete).await
            }
            operation => self.write_once(target, operation).await,
        }
    }

    /// Deletes the keys in one write, or a few at a time if they have too many blocks for that.
    async fn delete_many(&self, target: Target, delete: DeleteKeys) -> Result<WriteResponse, Refusal> {
        match self.write_once(target.clone(), Operation::DeleteKeys(delete.clone())).await {
            Err(refusal) if refusal.reason() == Reason::TooManyBlocks => {}
            outcome => return outcome,
        }
        let mut total = WriteResponse::default();
        for (first, keys) in (0..).step_by(SMALL_DELETE_KEYS).zip(delete.keys.chunks(SMALL_DELETE_KEYS)) {
            let few = Operation::DeleteKeys(DeleteKeys { keys: keys.to_vec(), ..delete });
            let response = self.write_once(target.clone(), few).await?;
            total.modified_at_ms = response.modified_at_ms;
            let in_whole = |position: u32| position.saturating_add(first);
            total.unmet.extend(response.unmet.into_iter().map(in_whole));
            total.denied.extend(response.denied.into_iter().map(in_whole));
            total.locked.extend(response.locked.into_iter().map(in_whole));
            let deleted = response.deleted.into_iter();
            total.deleted.extend(deleted.map(|deleted| Deleted { position: in_whole(deleted.position), ..deleted }));
        }
        Ok(total)
    }

    async fn write_once(&self, target: Target, operation: Operation) -> Result<WriteResponse, Refusal> {
        let request = write_request(target, operation);
        let alone = |request| async move { direct_to_leader!(self.0, OmObjectsClient::write, request) };
        if request.encoded_len() > SMALL_WRITE_BYTES {
            return alone(request).await;
        }
        self.1.writes.call(request, alone).await
    }

    pub async fn list_buckets(&self, request: ListBucketsRequest) -> Result<ListBucketsResponse, Refusal> {
        on_leader!(self.0, OmObjectsClient::list_buckets, request)
    }

    pub async fn bucket(&self, target: Target) -> Result<Bucket, Refusal> {
        direct_to_leader!(self.0, OmObjectsClient::get_bucket, target)
    }

    /// Looks up a bucket's policy, tags, controls and CORS rules, if the actor may take the caller's action.
    pub async fn bucket_configs(&self, target: Target) -> Result<BucketConfigs, Refusal> {
        on_leader!(self.0, OmObjectsClient::get_bucket_configs, target)
    }

    /// Says whether the actor may take the caller's action, and what decides that.
    pub async fn explain_access(&self, target: Target) -> Result<AccessExplanation, Refusal> {
        on_leader!(self.0, OmAdminClient::explain_access, target)
    }

    pub async fn bucket_access(&self, target: Target) -> Result<BucketAccess, Refusal> {
        on_leader!(self.0, OmObjectsClient::get_bucket_access, target)
    }

    pub async fn cors(&self, bucket: &str) -> Result<Cors, Refusal> {
        direct_to_leader!(self.0, OmObjectsClient::get_cors, Target { bucket: bucket.to_owned(), ..Target::default() })
    }

    pub async fn key(&self, target: Target) -> Result<Key, Refusal> {
        let kind = ReadKind::Lookup.at(&target.key);
        let alone = |target| self.0.read(kind, target, method!(OmObjectsClient::get_key));
        let batcher = if kind == ReadKind::InSnapshot { &self.1.snapshot_keys } else { &self.1.keys };
        batcher.call(target, alone).await
    }

    /// Looks up a key without its parts, runs and blocks.
    pub async fn key_head(&self, target: Target) -> Result<Key, Refusal> {
        self.key(Target { wanted: Some(Wanted::default()), ..target }).await
    }

    /// Says whether the target's key names a file or a directory, in a bucket of either layout.
    pub async fn path(&self, target: Target) -> Result<PathStatus, Refusal> {
        self.0.read(ReadKind::Lookup.at(&target.key), target, method!(OmObjectsClient::get_path)).await
    }

    /// Says how the bytes of an append must be written, or gives the refusal that the append would get now.
    pub async fn append_base(&self, request: AppendBaseRequest) -> Result<AppendBase, Refusal> {
        direct_to_leader!(self.0, OmObjectsClient::get_append_base, request)
    }

    pub async fn list_keys(&self, request: ListRequest) -> Result<ListKeysResponse, Refusal> {
        self.0.read(ReadKind::Listing.at(&request.prefix), request, method!(OmObjectsClient::list_keys)).await
    }

    pub async fn list_uploads(&self, request: ListRequest) -> Result<ListUploadsResponse, Refusal> {
        on_leader!(self.0, OmObjectsClient::list_uploads, request)
    }

    pub async fn list_parts(&self, request: ListPartsRequest) -> Result<ListPartsResponse, Refusal> {
        direct_to_leader!(self.0, OmObjectsClient::list_parts, request)
    }

    pub async fn access_key(&self, id: &str) -> Result<AccessKey, Refusal> {
        direct_to_leader!(self.0, OmObjectsClient::get_access_key, AccessKeyRequest { id: id.to_owned() })
    }

    /// Creates a user and returns its access key. A `confined` user cannot create buckets.
    pub async fn create_user(&self, name: &str, confined: bool) -> Result<AccessKey, Refusal> {
        on_leader!(self.0, OmAdminClient::create_user, UserRequest { confined, ..user_request(name) })
    }

    pub async fn delete_user(&self, name: &str) -> Result<(), Refusal> {
        on_leader!(self.0, OmAdminClient::delete_user, user_request(name)).map(drop)
    }

    /// Gives the user a new access key. The user's other access keys work for at most `overlap` longer.
    pub async fn rotate_key(&self, user: &str, overlap: Duration) -> Result<AccessKey, Refusal> {
        let request = RotateKeyRequest { request_id: request_id(), user: user.to_owned(), overlap_ms: millis(overlap) };
        on_leader!(self.0, OmAdminClient::rotate_key, request)
    }

    pub async fn revoke_key(&self, user: &str, id: &str) -> Result<(), Refusal> {
        let request = RevokeKeyRequest { request_id: request_id(), user: user.to_owned(), id: id.to_owned() };
        on_leader!(self.0, OmAdminClient::revoke_key, request).map(drop)
    }

    /// Lists the user's access keys that are valid now, without their secrets.
    pub async fn access_keys(&self, user: &str) -> Result<Vec<AccessKey>, Refusal> {
        Ok(on_leader!(self.0, OmAdminClient::list_access_keys, user_request(user))?.keys)
    }

    /// Finds the blocks that were written after the backup from which OM was restored, and deletes them if `delete` is
    /// set.
    pub async fn orphans(&self, delete: bool) -> Result<Orphans, Refusal> {
        self.0.call(JOB_TIMEOUT, OrphansRequest { delete }, method!(OmAdminClient::find_orphans)).await
    }

    /// Keeps every block that is in use now from being deleted for `duration`. A backup calls this first, and takes its
    /// checkpoint within an hour. For a name that is held already, the hold keeps its start and gets a new end.
    ///
    /// Blocks that are written over an hour after the last such call are not held, so renewing a hold has a cost.
    pub async fn hold_deletions(&self, name: &str, duration: Duration) -> Result<(), Refusal> {
        self.require(Feature::DELETION_HOLDS).await?;
        let request =
            DeletionHoldRequest { request_id: request_id(), name: name.to_owned(), duration_ms: millis(duration) };
        on_leader!(self.0, OmAdminClient::hold_deletions, request).map(drop)
    }

    /// Ends a deletion hold early. A name that is not held is no error.
    pub async fn release_deletions(&self, name: &str) -> Result<(), Refusal> {
        let request = DeletionHoldRequest { request_id: request_id(), name: name.to_owned(), duration_ms: 0 };
        on_leader!(self.0, OmAdminClient::release_deletions, request).map(drop)
    }

    /// Lists the deletion holds that have time left, by name.
    pub async fn deletion_holds(&self) -> Result<Vec<DeletionHold>, Refusal> {
        Ok(on_leader!(self.0, OmAdminClient::list_deletion_holds, Empty {})?.holds)
    }

    /// The next page of users, which is empty after the last.
    pub async fn list_users(&self, after: &str) -> Result<Vec<User>, Refusal> {
        Ok(on_leader!(self.0, OmAdminClient::list_users, ListUsersRequest { after: after.to_owned() })?.users)
    }

    /// Sets the limits on the users whose names end in `@` and `name`, or removes them. Lowering a limit deletes
    /// nothing.
    pub async fn set_tenant_limits(&self, name: &str, limits: Option<TenantLimits>) -> Result<(), Refusal> {
        self.require(Feature::TENANT_LIMITS).await?;
        let request = TenantRequest { request_id: request_id(), name: name.to_owned(), limits };
        on_leader!(self.0, OmAdminClient::set_tenant_limits, request).map(drop)
    }

    /// Looks up a tenant's limits and usage. A tenant without limits is `None`.
    pub async fn tenant(&self, name: &str) -> Result<Option<Tenant>, Refusal> {
        let request = TenantRequest { name: name.to_owned(), ..TenantRequest::default() };
        Ok(on_leader!(self.0, OmAdminClient::get_tenant, request)?.tenant)
    }

    /// Lists every tenant that has limits, by name.
    pub async fn tenants(&self) -> Result<Vec<Tenant>, Refusal> {
        let mut all = Vec::<Tenant>::new();
        loop {
            let after = all.last().map_or(String::new(), |last| last.name.clone());
            let page = on_leader!(self.0, OmAdminClient::list_tenants, ListTenantsRequest { after })?.tenants;
            if page.is_empty() {
                return Ok(all);
            }
            all.extend(page);
        }
    }

    pub async fn members(&self) -> MemberAnswers {
        self.0.members().await
    }

    /// Fails unless OM supports the feature. Call this before using one: an older OM would ignore the new fields, and
    /// appear to succeed.
    pub async fn require(&self, feature: Feature) -> Result<(), Refusal> {
        feature.require(self.apparent_version().await?)
    }

    /// Whether OM is finalized to a version that has the feature.
    pub async fn has_feature(&self, feature: Feature) -> Result<bool, Refusal> {
        Ok(feature.is_on(self.apparent_version().await?))
    }

    async fn apparent_version(&self) -> Result<Version, Refusal> {
        Ok(Version::or_first(on_leader!(self.0, OmObjectsClient::get_versions, Empty {})?.apparent))
    }

    /// The next page of everyone's buckets.
    pub async fn all_buckets(&self, after: &str) -> Result<ListBucketsResponse, Refusal> {
        let request = ListBucketsRequest { after: after.to_owned(), ..ListBucketsRequest::default() };
        on_leader!(self.0, OmInspectClient::list_all_buckets, request)
    }

    /// The next page of a bucket's keys with their blocks. A page may be empty and still not the last.
    pub async fn list_key_blocks(&self, bucket: &str, cursor: Bytes) -> Result<KeyBlocksPage, Refusal> {
        let request = KeyBlocksRequest { bucket: bucket.to_owned(), cursor: cursor.into() };
        on_leader!(self.0, OmInspectClient::list_key_blocks, request)
    }

    /// Looks up the current state of versions that `list_key_blocks` has returned.
    pub async fn current_generations(&self, request: GenerationsRequest) -> Result<GenerationsResponse, Refusal> {
        on_leader!(self.0, OmInspectClient::get_generations, request)
    }

    /// Lists a bucket's snapshots, oldest first.
    pub async fn snapshots(&self, bucket: &str) -> Result<Vec<Snapshot>, Refusal> {
        let target = Target { bucket: bucket.to_owned(), ..Target::default() };
        Ok(on_leader!(self.0, OmInspectClient::list_snapshots, target)?.snapshots)
    }

    pub async fn create_snapshot(&self, bucket: &str, name: &str) -> Result<Snapshot, Refusal> {
        on_leader!(self.0, OmAdminClient::create_snapshot, snapshot_request(bucket, name))
    }

    pub async fn delete_snapshot(&self, bucket: &str, name: &str) -> Result<(), Refusal> {
        on_leader!(self.0, OmAdminClient::delete_snapshot, snapshot_request(bucket, name)).map(drop)
    }

    /// Sets or removes a bucket's snapshot schedule. Removing it keeps the snapshots that it took.
    pub async fn set_snapshot_schedule(&self, bucket: &str, schedule: Option<SnapshotSchedule>) -> Result<(), Refusal> {
        self.require(Feature::SNAPSHOT_SCHEDULES).await?;
        let request = SetSnapshotScheduleRequest { request_id: request_id(), bucket: bucket.to_owned(), schedule };
        on_leader!(self.0, OmAdminClient::set_snapshot_schedule, request).map(drop)
    }

    pub async fn snapshot_schedule(&self, bucket: &str) -> Result<GetSnapshotScheduleResponse, Refusal> {
        let target = Target { bucket: bucket.to_owned(), ..Target::default() };
        on_leader!(self.0, OmAdminClient::get_snapshot_schedule, target)
    }

    pub async fn diff_snapshots(&self, request: DiffRequest) -> Result<DiffPage, Refusal> {
        on_leader!(self.0, OmAdminClient::diff_snapshots, request)
    }

    pub async fn acquire_lease(&self, request: LeaseRequest) -> Result<BlockLease, Refusal> {
        on_leader!(self.0, OmObjectsClient::acquire_lease, request)
    }

    /// Renews a lease, and returns a fresh block token for it.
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
