//! OM's gRPC service for gateways. Reads pass the leader's read barrier, and writes go through the log.

use std::time::Instant;

use futures::future::join_all;
use ozone_consensus::apparent_version;
use ozone_core::clock::{millis, now_ms};
use ozone_core::limits::{ADMIN_USER, SNAPSHOT_PREFIX, check_batch};
use ozone_proto::om_command::{AddLease, Command, RenewLease};
use ozone_proto::om_objects_server::OmObjects;
use ozone_proto::write_request::Operation;
use ozone_proto::{
    AccessKey, AccessKeyRequest, BlockLease, Bucket, BucketAccess, Cors, Empty, HoldRequest, Key, LeaseRecord,
    LeaseRequest, ListBucketsRequest, ListBucketsResponse, ListKeysResponse, ListPartsRequest, ListPartsResponse,
    ListRequest, ListUploadsResponse, Reason, Refusal, ReleaseLease, RenewLeaseRequest, RenewLeaseResponse, Replies,
    Right, RightRequest, Role, Target, Targets, Versions, WriteRequest, WriteRequests, WriteResponse, required,
};
use ozone_tables::{Database, Source, number_key};
use prost::Message;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response};

use super::Answer;
use crate::blocks::leases::leased_ids;
use crate::handle::Om;
use crate::namespace::access::{self, authorize};
use crate::namespace::{buckets, listing, uploads, users};
use crate::tables::{CORS, USERS, find_bucket};

/// Of the keys in one reply. Those that do not fit are left out.
const FULL_REPLY_BYTES: usize = 1 << 20;

impl Om {
    async fn readable_key(&self, database: &Database, target: &Target) -> Result<Key, Refusal> {
        let bucket = authorize(database, target, access::to_read(&target.key))?;
        self.find_key(database, &bucket, &target.key).await
    }
}

/// Only the refusal of the whole message makes a client look for another leader.
fn replies<R: Message>(answers: Vec<Result<R, Refusal>>) -> Answer<Replies> {
    match answers.iter().filter_map(|answer| answer.as_ref().err()).find(|refusal| refusal.is_transient()) {
        Some(refusal) => Err(refusal.clone().into()),
        None => Ok(Response::new(answers.into_iter().collect())),
    }
}

#[tonic::async_trait]
impl OmObjects for Om {
    async fn write(&self, request: Request<WriteRequest>) -> Answer<WriteResponse> {
        // A gateway keeps its own record of its requests.
        let entry = (request.extensions().get() == Some(&Role::Admin)).then(|| self.record_write(&request));
        let mut request = request.into_inner();
        let request_id = std::mem::take(&mut request.request_id);
        request.by_admin = entry.is_some();
        let outcome = async {
            if let Some(Operation::CreateBucket(_)) = request.operation {
                self.choose_code(&mut request).await?;
            }
            self.propose(request_id, Command::Write(request)).await
        };
        let outcome = outcome.await;
        match entry {
            Some(entry) => entry.answer(outcome),
            None => Ok(Response::new(outcome?)),
        }
    }

    async fn write_many(&self, request: Request<WriteRequests>) -> Answer<Replies> {
        let (_, caller, WriteRequests { requests }) = request.into_parts();
        check_batch(&requests)?;
        let writes = requests.into_iter().map(|write| Request::from_parts(MetadataMap::new(), caller.clone(), write));
        replies(join_all(writes.map(|write| async { Ok(self.write(write).await?.into_inner()) })).await)
    }

    async fn list_buckets(&self, request: Request<ListBucketsRequest>) -> Answer<ListBucketsResponse> {
        self.search(move |database| buckets::list(database, request.get_ref())).await
    }

    async fn get_bucket(&self, request: Request<Target>) -> Answer<Bucket> {
        self.look_up(|database| authorize(database, request.get_ref(), Right::See)).await
    }

    async fn check_right(&self, request: Request<RightRequest>) -> Answer<Empty> {
        let (right, target) = (request.get_ref().right(), required(request.into_inner().target, "target")?);
        self.look_up(|database| authorize(database, &target, right).map(|_| Empty {})).await
    }

    async fn get_bucket_access(&self, request: Request<Target>) -> Answer<BucketAccess> {
        self.look_up(|database| Ok(access::of(database, &authorize(database, request.get_ref(), Right::Own)?)?)).await
    }

    async fn get_cors(&self, request: Request<Target>) -> Answer<Cors> {
        self.look_up(|database| {
            let bucket = find_bucket(database, &request.get_ref().bucket)?;
            Ok(database.get(&CORS, number_key(bucket.id))?.unwrap_or_default())
        })
        .await
    }

    async fn get_key(&self, request: Request<Target>) -> Answer<Key> {
        let (target, database) = (request.into_inner(), self.current().await?);
        Ok(Response::new(self.readable_key(&database, &target).await?))
    }

    async fn get_keys(&self, request: Request<Targets>) -> Answer<Replies> {
        let Targets { targets } = request.into_inner();
        check_batch(&targets)?;
        let (database, mut keys, mut bytes) = (self.0.group.read().await?, Vec::new(), 0);
        for target in &targets {
            self.0.reads.inc();
            let key = self.readable_key(&database, target).await;
            bytes += key.as_ref().map_or(0, Message::encoded_len);
            if bytes > FULL_REPLY_BYTES {
                break;
            }
            keys.push(key);
        }
        replies(keys)
    }

    async fn list_keys(&self, request: Request<ListRequest>) -> Answer<ListKeysResponse> {
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        if request.prefix.starts_with(SNAPSHOT_PREFIX) {
            let database = self.current().await?;
            let bucket = authorize(&*database, &target, Right::ReadSnapshots).map_err(Refusal::from)?;
            return Ok(Response::new(self.list_snapshot_keys(&database, &bucket, &request).await?));
        }
        self.search(move |database| listing::keys(database, authorize(database, &target, Right::Read)?, &request)).await
    }

    async fn list_uploads(&self, request: Request<ListRequest>) -> Answer<ListUploadsResponse> {
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        self.search(move |database| listing::uploads(database, authorize(database, &target, Right::Write)?, &request))
            .await
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsResponse> {
        let mut request = request.into_inner();
        let target = required(request.target.take(), "target")?;
        self.search(move |database| {
            uploads::list_parts(database, authorize(database, &target, Right::Write)?, &target.key, &request)
        })
        .await
    }

    async fn get_access_key(&self, request: Request<AccessKeyRequest>) -> Answer<AccessKey> {
        self.look_up(|database| {
            match users::find_access_key(database, &request.get_ref().id)?.filter(|key| key.works_at(now_ms())) {
                Some(key) => Ok(key),
                // The first leader is about to create the admin.
                None if database.get(&USERS, ADMIN_USER)?.is_none() => {
                    Err(Reason::Unavailable.because("the cluster is still starting").into())
                }
                None => Err(Reason::NoSuchAccessKey.because("the access key does not exist").into()),
            }
        })
        .await
    }

    async fn acquire_lease(&self, request: Request<LeaseRequest>) -> Answer<BlockLease> {
        // Only the leader should trouble SCM.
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

    async fn renew_lease(&self, request: Request<RenewLeaseRequest>) -> Answer<RenewLeaseResponse> {
        let duration = self.0.settings.lease_duration;
        let renewal = RenewLease { first_local_id: request.get_ref().first_local_id, duration_ms: millis(duration) };
        let lease: LeaseRecord = self.propose(Vec::new(), Command::RenewLease(renewal)).await?;
        let token = self.0.keys.write_token(lease.container, lease.first_local_id, lease.count, duration);
        Ok(Response::new(RenewLeaseResponse { token }))
    }

    async fn release_lease(&self, request: Request<ReleaseLease>) -> Answer<Empty> {
        Ok(Response::new(self.propose(Vec::new(), Command::ReleaseLease(request.into_inner())).await?))
    }

    async fn get_versions(&self, _: Request<Empty>) -> Answer<Versions> {
        self.look_up(|database| Ok(self.0.software.acting_as(apparent_version(database)?))).await
    }

    async fn hold_objects(&self, request: Request<HoldRequest>) -> Answer<Empty> {
        self.0.group.read().await?;
        // Zero is the generation of garbage that never was in a key.
        let generations = request.into_inner().generations.into_iter().filter(|generation| *generation != 0);
        self.0.holds.lock().extend(generations.map(|generation| (generation, Instant::now())));
        Ok(Response::new(Empty {}))
    }
}
