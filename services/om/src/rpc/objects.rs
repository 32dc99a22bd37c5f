//! OM's gRPC service for gateways. Followers answer lookups and listings too. All else is for the leader.

use std::time::Instant;

use futures::future::join_all;
use futures::{StreamExt, stream};
use ozone_consensus::apparent_version;
use ozone_core::clock::{millis, now_ms};
use ozone_core::limits::{ADMIN_USER, check_batch};
use ozone_core::telemetry::BatchHops;
use ozone_core::version::{Feature, Version, client_version};
use ozone_policy::Action;
use ozone_proto::om_command::{self, AddLease, Command, RenewLease};
use ozone_proto::om_objects_server::OmObjects;
use ozone_proto::{
    AccessKey, AccessKeyRequest, AppendBase, AppendBaseRequest, BlockLease, Bucket, BucketAccess, BucketConfigs, Cors,
    CorsRow, Empty, HoldRequest, Key, LeaseRecord, LeaseRequest, ListBucketsRequest, ListBucketsResponse,
    ListKeysResponse, ListPartsRequest, ListPartsResponse, ListRequest, ListUploadsResponse, ListVersionsResponse,
    PathStatus, Reason, Refusal, ReleaseLease, RenewLeaseRequest, RenewLeaseResponse, Replies, Right, RightRequest,
    Role, Target, Targets, Versions, WriteRequest, WriteRequests, WriteResponse, required,
};
use ozone_tables::{Source, View};
use prost::Message;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response};

use super::RpcResult;
use crate::authorization::action_of;
use crate::blocks::leases::leased_ids;
use crate::handle::{Om, allows_follower, on_any_member};
use crate::ids::{BucketId, Generation};
use crate::keyring;
use crate::lifecycle::rewrites;
use crate::namespace::{access, configs, listing, users};
use crate::tables::{USERS, find_bucket};

/// The most bytes of keys in one reply to `GetKeys`. The keys that do not fit are left out.
const MAX_REPLY_BYTES: usize = 1 << 20;
/// How many lookups of one batch may wait for the disk at once.
const CONCURRENT_LOOKUPS: usize = 16;

/// Whether the call comes from an admin's command or from the operator, and not from a gateway.
fn is_by_admin<T>(request: &Request<T>) -> bool {
    request.extensions().get() == Some(&Role::Admin)
}

impl Om {
    async fn key_for(&self, view: &View<'_>, target: &Target, client: Version, by_admin: bool) -> Result<Key, Refusal> {
        let mut key = self.readable_key(view, target, by_admin).await?;
        // An older client would ignore the slice, and serve other bytes of the block.
        if key.content.iter().flat_map(|content| &content.blocks).any(|block| block.slice.is_some()) {
            Feature::SHARED_BLOCKS.require_client(client)?;
        }
        // An older client would serve the ciphertext.
        if key.attributes.as_ref().is_some_and(|attributes| attributes.encryption.is_some()) {
            Feature::ENCRYPTION.require_client(client)?;
        }
        if let Some(content) = key.content.as_mut().filter(|content| !content.runs.is_empty()) {
            if by_admin || matches!(action_of(target, Action::GetObject)?, Action::GetObject | Action::GetObjectVersion)
            {
                keyring::unwrap_runs(self, &mut content.runs).await?;
            } else {
                keyring::withhold_keys(content);
            }
        }
        Ok(key)
    }
}

/// Combines the results of a batch into one reply. A transient refusal of any call fails the whole batch, because a
/// client looks for another leader only when the whole message is refused.
fn replies<R: Message>(answers: Vec<Result<R, Refusal>>) -> RpcResult<Replies> {
    match answers.iter().filter_map(|answer| answer.as_ref().err()).find(|refusal| refusal.is_transient()) {
        Some(refusal) => Err(refusal.clone().into()),
        None => Ok(Response::new(answers.into_iter().collect())),
    }
}

/// Gives an older gateway a reason that it knows for a path that a directory bucket refuses. Otherwise it would report a
/// fault of the store, and its client would try again.
fn for_client(refusal: Refusal, client: Version) -> Refusal {
    let is_about_path = matches!(refusal.reason(), Reason::InvalidPath | Reason::NotADirectory | Reason::IsADirectory);
    if is_about_path && client < Feature::DIRECTORIES.since {
        Reason::InvalidArgument.because(refusal)
    } else {
        refusal
    }
}

#[tonic::async_trait]
impl OmObjects for Om {
    async fn write(&self, request: Request<WriteRequest>) -> RpcResult<WriteResponse> {
        // Only an admin's writes are audited here. A gateway keeps its own audit log of its requests.
        if is_by_admin(&request) {
            let entry = self.audit_write(&request);
            return entry.answer(self.write_for_admin(request.into_inner()).await);
        }
        let (metadata, _, write) = request.into_parts();
        let outcome = self.write_for_gateway(write).await;
        Ok(Response::new(outcome.map_err(|refusal| for_client(refusal, client_version(&metadata)))?))
    }

    async fn write_many(&self, mut request: Request<WriteRequests>) -> RpcResult<Replies> {
        let hops = BatchHops::take(&mut request);
        let by_admin = is_by_admin(&request);
        let (metadata, caller, WriteRequests { requests }) = request.into_parts();
        check_batch(&requests)?;
        let client = client_version(&metadata);
        let caller = &caller;
        let writes = requests.into_iter().map(|write| async move {
            if by_admin {
                let request = Request::from_parts(MetadataMap::new(), caller.clone(), write);
                return Ok(self.write(request).await?.into_inner());
            }
            self.write_for_gateway(write).await.map_err(|refusal| for_client(refusal, client))
        });
        replies(join_all(writes.enumerate().map(|(position, write)| hops.run(position, write))).await)
    }

    async fn list_buckets(&self, request: Request<ListBucketsRequest>) -> RpcResult<ListBucketsResponse> {
        let om = self.clone();
        self.scan_read(move |view| om.visible_buckets(view, request.into_inner())).await
    }

    async fn get_bucket(&self, request: Request<Target>) -> RpcResult<Bucket> {
        let by_admin = is_by_admin(&request);
        self.point_read(|view| {
            let bucket = self.allowed_bucket(view, request.get_ref(), Action::ListBucket, by_admin)?;
            let cold_code = rewrites::cold_code(&bucket, self.0.settings.default_code).into();
            let encryption =
                Some(keyring::effective_rule(self, view, &bucket)?).filter(|rule| *rule != Default::default());
            Ok(Bucket { cold_code, encryption, ..bucket.into() })
        })
        .await
    }

    async fn check_right(&self, request: Request<RightRequest>) -> RpcResult<Empty> {
        let by_admin = is_by_admin(&request);
        // Older gateways ask for the right to write, or else for one that only the owner has.
        let action = if request.get_ref().right() == Right::Write { Action::PutObject } else { Action::GetBucketCORS };
        let target = required(request.into_inner().target, "target")?;
        let database = self.read_linearizable().await?;
        let allowed = self.allowed_bucket(&database.view(), &target, action, by_admin);
        allowed.map_err(|fault| for_client(fault.into(), Version::FIRST))?;
        Ok(Response::new(Empty {}))
    }

    async fn get_bucket_access(&self, request: Request<Target>) -> RpcResult<BucketAccess> {
        self.point_read(|view| {
            let bucket = self.allowed_bucket(view, request.get_ref(), Action::GetBucketAcl, is_by_admin(&request))?;
            Ok(access::grants_of(view, &bucket)?.into())
        })
        .await
    }

    async fn get_bucket_configs(&self, request: Request<Target>) -> RpcResult<BucketConfigs> {
        self.point_read(|view| self.bucket_configs(view, request.get_ref(), is_by_admin(&request))).await
    }

    async fn get_cors(&self, request: Request<Target>) -> RpcResult<Cors> {
        self.point_read(|view| {
            let bucket = find_bucket(view, &request.get_ref().bucket)?;
            Ok(configs::get::<CorsRow>(view, BucketId::of(&bucket))?.into())
        })
        .await
    }

    async fn get_key(&self, request: Request<Target>) -> RpcResult<Key> {
        let client = client_version(request.metadata());
        let by_admin = is_by_admin(&request);
        let database = on_any_member(allows_follower(&request), self.read_linearizable()).await?;
        let target = request.into_inner();
        Ok(Response::new(self.key_for(&database.view(), &target, client, by_admin).await?))
    }

    async fn get_keys(&self, mut request: Request<Targets>) -> RpcResult<Replies> {
        let hops = BatchHops::take(&mut request);
        let client = client_version(request.metadata());
        let by_admin = is_by_admin(&request);
        let any_member = allows_follower(&request);
        let Targets { targets } = request.into_inner();
        check_batch(&targets)?;
        let database = on_any_member(any_member, self.current_database()).await?;
        let view = database.view();
        let mut keys = Vec::new();
        let mut bytes = 0;
        let lookup = |position| hops.run(position, self.key_for(&view, &targets[position], client, by_admin));
        let mut lookups = stream::iter(0..targets.len()).map(lookup).buffered(CONCURRENT_LOOKUPS);
        while let Some(key) = lookups.next().await {
            self.0.reads.inc();
            // If this member's disk fails a lookup, the caller can still get it from the leader.
            if let Some(failure) =
                key.as_ref().err().filter(|refusal| any_member && refusal.reason() == Reason::Internal)
            {
                return Err(failure.clone().into());
            }
            bytes += key.as_ref().map_or(0, Message::encoded_len);
            if bytes > MAX_REPLY_BYTES {
                break;
            }
            keys.push(key);
        }
        replies(keys)
    }

    async fn get_path(&self, request: Request<Target>) -> RpcResult<PathStatus> {
        let any_member = allows_follower(&request);
        let by_admin = is_by_admin(&request);
        Ok(Response::new(on_any_member(any_member, self.path_status(request.into_inner(), by_admin)).await?))
    }

    async fn get_append_base(&self, request: Request<AppendBaseRequest>) -> RpcResult<AppendBase> {
        self.point_read(|view| self.append_base(view, request.into_inner())).await
    }

    async fn list_keys(&self, request: Request<ListRequest>) -> RpcResult<ListKeysResponse> {
        let any_member = allows_follower(&request);
        let by_admin = is_by_admin(&request);
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        Ok(Response::new(on_any_member(any_member, self.listed_keys(target, request, by_admin)).await?))
    }

    async fn list_versions(&self, request: Request<ListRequest>) -> RpcResult<ListVersionsResponse> {
        let any_member = allows_follower(&request);
        let by_admin = is_by_admin(&request);
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        Ok(Response::new(on_any_member(any_member, self.listed_versions(target, request, by_admin)).await?))
    }

    async fn list_uploads(&self, request: Request<ListRequest>) -> RpcResult<ListUploadsResponse> {
        let by_admin = is_by_admin(&request);
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        let om = self.clone();
        self.scan_read(move |view| {
            let bucket = om.allowed_bucket(view, &target, Action::ListBucketMultipartUploads, by_admin)?;
            listing::uploads(view, bucket, &request)
        })
        .await
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> RpcResult<ListPartsResponse> {
        let by_admin = is_by_admin(&request);
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        let om = self.clone();
        self.scan_read(move |view| om.listed_parts(view, &target, &request, by_admin)).await
    }

    async fn get_access_key(&self, request: Request<AccessKeyRequest>) -> RpcResult<AccessKey> {
        self.point_read(|view| {
            match users::key_for_gateway(view, &request.get_ref().id, now_ms(), client_version(request.metadata()))? {
                Some(key) => Ok(keyring::reveal(self, key)?),
                // The cluster is new, and its first leader has not created the user `admin` yet.
                None if view.get(&USERS, ADMIN_USER)?.is_none() => {
                    Err(Reason::Unavailable.because("the cluster is still starting").into())
                }
                None => Err(Reason::NoSuchAccessKey.because("the access key does not exist").into()),
            }
        })
        .await
    }

    async fn acquire_lease(&self, request: Request<LeaseRequest>) -> RpcResult<BlockLease> {
        // The read fails on a follower, so only the leader asks SCM for a lease.
        let used = leased_ids(&*self.0.group.read().await?).map_err(Refusal::from)?;
        let mut lease = self.0.scm.allocate_lease(LeaseRequest { used: Some(used), ..request.into_inner() }).await?;
        let BlockLease { container, first_local_id, count, .. } = lease;
        let duration = self.0.settings.lease_duration;
        lease.duration_ms = millis(duration);
        let record = AddLease { container, first_local_id, count, duration_ms: lease.duration_ms };
        self.propose::<Empty>(Vec::new(), Command::AddLease(record)).await?;
        lease.token = self.0.keys.write_token(container, first_local_id, count, duration);
        Ok(Response::new(lease))
    }

    async fn renew_lease(&self, request: Request<RenewLeaseRequest>) -> RpcResult<RenewLeaseResponse> {
        let duration = self.0.settings.lease_duration;
        let renewal = RenewLease { first_local_id: request.get_ref().first_local_id, duration_ms: millis(duration) };
        let lease: LeaseRecord = self.propose(Vec::new(), Command::RenewLease(renewal)).await?;
        let token = self.0.keys.write_token(lease.container, lease.first_local_id, lease.count, duration);
        Ok(Response::new(RenewLeaseResponse { token }))
    }

    async fn release_lease(&self, request: Request<ReleaseLease>) -> RpcResult<Empty> {
        let ReleaseLease { first_local_id, used } = request.into_inner();
        let release = om_command::ReleaseLease { first_local_id, used };
        Ok(Response::new(self.propose(Vec::new(), Command::ReleaseLease(release)).await?))
    }

    async fn get_versions(&self, _: Request<Empty>) -> RpcResult<Versions> {
        self.point_read(|view| Ok(self.0.software.acting_as(apparent_version(view)?))).await
    }

    async fn hold_objects(&self, request: Request<HoldRequest>) -> RpcResult<Empty> {
        self.0.group.read().await?;
        let generations = request.into_inner().generations.into_iter().filter_map(Generation::from_field);
        self.0.holds.lock().extend(generations.map(|generation| (generation.lineage(), Instant::now())));
        Ok(Response::new(Empty {}))
    }
}
