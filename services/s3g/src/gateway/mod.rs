//! What all requests share: the cluster's clients, the metrics, and short-lived caches of access keys and buckets.

mod cache;
pub mod metrics;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ozone_client::Om;
use ozone_client::blocks::BlockClient;
use ozone_core::limits::MIB;
use ozone_core::settings::Settings;
use ozone_core::version::Feature;
use ozone_proto::write_request::Operation;
use ozone_proto::{Bucket, Cors, Reason, Refusal, Target, WriteResponse};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::cache::Cache;
use self::metrics::Metrics;
use crate::key_service::KeyService;
use crate::protocol::error::{Code, Result};
use crate::signature::Credentials;

/// How long an access key is cached, and therefore how long a revoked one goes on working.
const ACCESS_KEY_TTL: Duration = Duration::from_secs(2);
/// How long a bucket is cached, and therefore how long another gateway's change of its default encryption can go unseen.
const BUCKET_TTL: Duration = Duration::from_secs(5);
const CORS_TTL: Duration = Duration::from_secs(1);
const MAX_ACCESS_KEY_BYTES: usize = 128;
const DOCUMENT_BUDGET_BYTES: usize = 32 * MIB as usize;
const DOCUMENT_SHARE_BYTES: usize = DOCUMENT_BUDGET_BYTES / 4;
const DOCUMENT_WAIT: Duration = Duration::from_secs(30);

/// The state that all requests to one gateway share.
pub struct Gateway {
    pub om: Om,
    pub blocks: BlockClient,
    pub metrics: Metrics,
    pub key_service: Option<KeyService>,
    /// The setting `s3g.proxy-ends-tls`.
    pub proxy_ends_tls: bool,
    /// Whether OM is known to be finalized to a version with encryption.
    encrypts: AtomicBool,
    /// Whether OM is known to be finalized to a version with directories, renames and appends.
    has_directories: AtomicBool,
    /// Whether OM is known to be finalized to a version with shared blocks. A copy clears it if OM has been restored
    /// from a backup made before finalization.
    pub shares_blocks: AtomicBool,
    /// The memory for large XML bodies, which are held whole. One permit is one byte.
    document_budget: Arc<Semaphore>,
    /// Each user's share of `document_budget`, so that one user cannot keep the others waiting.
    document_shares: Mutex<HashMap<String, Weak<Semaphore>>>,
    access_keys: Cache<String, Arc<Credentials>>,
    usable_buckets: Cache<(String, String), Arc<Bucket>>,
    cors_rules: Cache<String, Arc<Cors>>,
}

impl Gateway {
    pub fn new(
        om: Om,
        blocks: BlockClient,
        metrics: Metrics,
        key_service: Option<KeyService>,
        settings: &Settings,
    ) -> Self {
        Self {
            om,
            blocks,
            metrics,
            key_service,
            proxy_ends_tls: settings.s3g_proxy_ends_tls,
            encrypts: AtomicBool::new(false),
            has_directories: AtomicBool::new(false),
            shares_blocks: AtomicBool::new(false),
            document_budget: Semaphore::new(DOCUMENT_BUDGET_BYTES).into(),
            document_shares: Mutex::default(),
            access_keys: Cache::new(ACCESS_KEY_TTL),
            usable_buckets: Cache::new(BUCKET_TTL),
            cors_rules: Cache::new(CORS_TTL),
        }
    }

    pub async fn credentials(&self, id: &str) -> Result<Arc<Credentials>> {
        if id.len() > MAX_ACCESS_KEY_BYTES {
            return Err(Code::InvalidAccessKeyId.because("the access key is too long to be one of ours"));
        }
        if let Some(credentials) = self.access_keys.peek(id) {
            return Ok(credentials);
        }
        let look_up = || async { self.om.access_key(id).await.map(|key| Arc::new(Credentials::new(key))) };
        Ok(self.access_keys.get(id.to_owned(), look_up).await?)
    }

    /// Reserves memory for an XML body, from both the user's share and the gateway's budget.
    pub async fn reserve_document_memory(&self, user: &str, bytes: u32) -> Result<[OwnedSemaphorePermit; 2]> {
        let share = {
            let mut shares = self.document_shares.lock();
            shares.retain(|_, share| share.strong_count() > 0);
            let share =
                shares.get(user).and_then(Weak::upgrade).unwrap_or_else(|| Semaphore::new(DOCUMENT_SHARE_BYTES).into());
            shares.insert(user.to_owned(), Arc::downgrade(&share));
            share
        };
        let both = async {
            Some([
                share.acquire_many_owned(bytes).await.ok()?,
                self.document_budget.clone().acquire_many_owned(bytes).await.ok()?,
            ])
        };
        let taken = tokio::time::timeout(DOCUMENT_WAIT, both).await.ok().flatten();
        taken.ok_or_else(|| Code::SlowDown.because("too many large XML bodies are being sent at once"))
    }

    pub async fn cors(&self, bucket: &str) -> Result<Arc<Cors>> {
        Ok(self.cors_rules.get(bucket.to_owned(), || async { self.om.cors(bucket).await.map(Arc::new) }).await?)
    }

    /// Returns the bucket, if the user may make this write or was allowed one to the bucket a moment ago.
    /// OM decides again at the commit.
    pub async fn check_bucket(&self, target: &Target) -> Result<Arc<Bucket>> {
        let Target { actor, bucket, .. } = target;
        let look_up = || async { self.om.bucket(target.clone()).await.map(Arc::new) };
        match self.usable_buckets.get((actor.clone(), bucket.clone()), look_up).await {
            // Ask again, because the shared lookup may be for another key, or older than the bucket.
            Err(refusal) if !refusal.is_transient() => Ok(look_up().await?),
            answer => Ok(answer?),
        }
    }

    /// Sends a write to OM, and drops what the write or its refusal shows to be out of date.
    pub async fn write(&self, target: Target, operation: Operation) -> Result<WriteResponse, Refusal> {
        let changes_bucket = matches!(operation, Operation::SetConfig(_) | Operation::DeleteBucket(_));
        let bucket = target.bucket.clone();
        let outcome = self.om.write(target, operation).await;
        let is_stale = match &outcome {
            Ok(_) => changes_bucket,
            // After a timeout, the change may have been applied all the same.
            Err(refusal) if refusal.is_transient() => changes_bucket,
            Err(refusal) => refusal.reason() == Reason::EncryptionRequired,
        };
        if is_stale {
            self.usable_buckets.forget(|(_, cached)| *cached == bucket);
        }
        outcome.inspect_err(|refusal| self.drop_leases_if_expired(refusal))
    }

    pub fn drop_leases_if_expired(&self, refusal: &Refusal) {
        if refusal.reason() == Reason::LeaseExpired {
            self.blocks.drop_leases();
        }
    }

    /// Fails unless OM stores encrypted objects. An older OM would ignore the new fields, and appear to succeed.
    pub async fn require_encryption(&self) -> Result {
        self.require(Feature::ENCRYPTION, &self.encrypts).await
    }

    /// Fails unless OM has paths, renames and appends. An older OM would not say that an upgrade is what is missing.
    pub async fn require_directories(&self) -> Result {
        self.require(Feature::DIRECTORIES, &self.has_directories).await
    }

    async fn require(&self, feature: Feature, is_known: &AtomicBool) -> Result {
        if !is_known.load(Ordering::Relaxed) {
            self.om.require(feature).await?;
            is_known.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}
