//! Usage by bucket, from the counters that OM keeps.

use std::cmp::Reverse;

use futures::{StreamExt, TryStreamExt, stream};
use ozone_client::Om;
use ozone_proto::{EncryptionKind, ObjectLock, Reason, Refusal, RetentionMode};
use serde::Serialize;

use crate::units::{Count, Size, Timestamp};

/// How many of the largest buckets `Usage` keeps. Each gets its own metric series, so this bounds their number.
const LARGEST_BUCKETS: usize = 100;
const PARALLEL_CALLS: usize = 4;

/// One bucket and its usage.
#[derive(Clone, Serialize)]
pub struct Bucket {
    pub name: String,
    pub owner: String,
    /// This is `flat` or `directory`.
    pub layout: String,
    pub created_at: Timestamp,
    pub keys: Count,
    pub bytes: Size,
    pub snapshots: Count,
    /// This is `off`, `enabled` or `suspended`.
    pub versioning: String,
    pub noncurrent_versions: Count,
    /// The part of `bytes` that noncurrent versions take.
    pub noncurrent_bytes: Size,
    pub delete_markers: Count,
    pub object_lock: bool,
    pub default_retention: Option<String>,
    pub has_lifecycle: bool,
    /// The bucket's own default, `AES256` or `aws:kms`. Without one, the cluster's applies, which Recon cannot see.
    pub own_encryption: Option<&'static str>,
}

/// Gives the default retention as `COMPLIANCE for 30 days`, if the lock has one.
fn default_retention(lock: &ObjectLock) -> Option<String> {
    let period = match lock.default_years {
        0 => Count(lock.default_days.into()).of("day"),
        years => Count(years.into()).of("year"),
    };
    let mode = lock.default_mode();
    (mode != RetentionMode::Unspecified).then(|| format!("{} for {period}", mode.name()))
}

async fn describe(om: &Om, bucket: ozone_proto::Bucket) -> Result<Bucket, Refusal> {
    let snapshots = match om.snapshots(&bucket.name).await {
        // The bucket was deleted after it was listed.
        Err(refusal) if refusal.reason() == Reason::NoSuchBucket => 0,
        listed => listed?.len(),
    };
    Ok(Bucket {
        layout: bucket.layout().name().to_lowercase(),
        versioning: bucket.versioning().name().to_lowercase(),
        noncurrent_versions: Count(bucket.noncurrent_versions),
        noncurrent_bytes: Size(bucket.noncurrent_bytes),
        delete_markers: Count(bucket.delete_markers),
        object_lock: bucket.object_lock.is_some(),
        default_retention: bucket.object_lock.as_ref().and_then(default_retention),
        has_lifecycle: bucket.has_lifecycle,
        own_encryption: bucket.encryption.as_ref().and_then(|rule| match rule.kind() {
            EncryptionKind::Store => Some("AES256"),
            EncryptionKind::Kms => Some("aws:kms"),
            EncryptionKind::None | EncryptionKind::Customer => None,
        }),
        name: bucket.name,
        owner: bucket.owner,
        created_at: Timestamp(bucket.created_at_ms),
        keys: Count(bucket.key_count),
        bytes: Size(bucket.used_bytes),
        snapshots: Count(snapshots as u64),
    })
}

/// Returns at most `limit` buckets in name order, and the cursor to pass as `after` if there are more.
pub async fn page(om: &Om, after: &str, limit: usize) -> Result<(Vec<Bucket>, Option<String>), Refusal> {
    let listed = om.all_buckets(after).await?;
    let more = listed.truncated || listed.buckets.len() > limit;
    let calls: Vec<_> = listed.buckets.into_iter().take(limit).map(|bucket| describe(om, bucket)).collect();
    let buckets: Vec<_> = stream::iter(calls).buffered(PARALLEL_CALLS).try_collect().await?;
    let next = buckets.last().filter(|_| more).map(|bucket| bucket.name.clone());
    Ok((buckets, next))
}

/// Looks up one bucket. Recon's role may only list buckets, so it lists from just before the name.
pub async fn find(om: &Om, name: &str) -> Result<Bucket, Refusal> {
    let mut after = name.to_owned();
    if let Some(last) = after.pop().filter(char::is_ascii_alphanumeric) {
        // No character of a bucket's name sorts after the tilde.
        after.extend([char::from(last as u8 - 1), '~']);
    }
    let found = om.all_buckets(&after).await?.buckets.into_iter().find(|bucket| bucket.name == name);
    describe(om, found.ok_or_else(|| Reason::NoSuchBucket.because(format!("there is no bucket {name:?}")))?).await
}

/// The totals over all buckets, and the largest buckets.
#[derive(Clone, Default, Serialize)]
pub struct Usage {
    pub buckets: Count,
    pub keys: Count,
    /// The size of all objects and their noncurrent versions, before replication. Data that only snapshots hold is not counted.
    pub bytes: Size,
    pub snapshots: Count,
    pub largest: Vec<Bucket>,
}

impl Usage {
    pub async fn measure(om: &Om) -> Result<Self, Refusal> {
        let mut usage = Self::default();
        let mut next = Some(String::new());
        while let Some(after) = next {
            let buckets;
            (buckets, next) = page(om, &after, usize::MAX).await?;
            for bucket in &buckets {
                usage.buckets.0 += 1;
                usage.keys.0 = usage.keys.0.saturating_add(bucket.keys.0);
                usage.bytes.0 = usage.bytes.0.saturating_add(bucket.bytes.0);
                usage.snapshots.0 += bucket.snapshots.0;
            }
            usage.largest.extend(buckets);
            usage.largest.sort_by_key(|bucket| Reverse(bucket.bytes));
            usage.largest.truncate(LARGEST_BUCKETS);
        }
        Ok(usage)
    }
}
