//! What all requests share: the cluster's clients, and short memories of access keys and buckets.

use std::sync::Arc;
use std::time::Duration;

use ozone_client::Om;
use ozone_client::blocks::Blocks;
use ozone_core::limits::MIB;
use ozone_proto::{AccessKey, Target};
use tokio::sync::Semaphore;

use crate::cache::Cache;
use crate::error::{Code, Result};
use crate::metrics::Metrics;

/// Also how long a revoked key goes on working.
const ACCESS_KEY_MEMORY: Duration = Duration::from_secs(2);
const BUCKET_MEMORY: Duration = Duration::from_secs(5);
const MAX_ACCESS_KEY_BYTES: usize = 128;
const DOCUMENT_BUDGET_BYTES: usize = 32 * MIB as usize;

pub struct Gateway {
    pub om: Om,
    pub blocks: Blocks,
    pub metrics: Metrics,
    /// In bytes, for large XML bodies, which are held whole.
    pub document_budget: Semaphore,
    access_keys: Cache<String, Arc<AccessKey>>,
    usable_buckets: Cache<(String, String), ()>,
}

impl Gateway {
    pub fn new(om: Om, blocks: Blocks, metrics: Metrics) -> Self {
        Self {
            om,
            blocks,
            metrics,
            document_budget: Semaphore::new(DOCUMENT_BUDGET_BYTES),
            access_keys: Cache::new(ACCESS_KEY_MEMORY),
            usable_buckets: Cache::new(BUCKET_MEMORY),
        }
    }

    pub async fn access_key(&self, id: &str) -> Result<Arc<AccessKey>> {
        if id.len() > MAX_ACCESS_KEY_BYTES {
            return Err(Code::InvalidAccessKeyId.because("the access key is too long to be one of ours"));
        }
        Ok(self.access_keys.get(id.to_owned(), || async { self.om.access_key(id).await.map(Arc::new) }).await?)
    }

    /// Spares the datanodes a body that OM would refuse. OM checks again when it commits, so a stale yes is harmless.
    pub async fn check_bucket(&self, target: &Target) -> Result {
        let Target { actor, bucket, .. } = target;
        let look_up = || async {
            self.om.bucket(Target { actor: actor.clone(), bucket: bucket.clone(), key: String::new() }).await.map(drop)
        };
        match self.usable_buckets.get((actor.clone(), bucket.clone()), look_up).await {
            // The shared lookup may have begun before the bucket was made.
            Err(refusal) if !refusal.is_transient() => Ok(look_up().await?),
            answer => Ok(answer?),
        }
    }
}
