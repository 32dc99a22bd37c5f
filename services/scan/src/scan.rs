//! A whole scan: several buckets at a time, at a limited rate, from a position that can be saved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream, SelectAll};
use futures::{StreamExt, TryStreamExt};
use ozone_client::{Cluster, Om};
use ozone_proto::{KeyBlocks, Reason, Refusal};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::batch::Checker;
use crate::batch_size::BatchSize;
use crate::buckets::{Buckets, page_of_keys};
use crate::finding::{Finding, Totals};
use crate::options::Options;

/// How many batches of one bucket are in progress at a time. OM lists the next batch while the datanodes are asked
/// about the previous one.
const BATCHES_IN_FLIGHT: usize = 2;

/// How far a scan has come: just past the findings that it has returned. Save it to resume the scan later.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    /// The name of the last bucket whose scan has started. Buckets are scanned in the order of their names.
    started: String,
    /// The buckets that are not finished, with OM's cursor in hex.
    unfinished: BTreeMap<String, String>,
    totals: Totals,
}

/// The result of checking one batch of a bucket's keys.
struct CheckedBatch {
    bucket: String,
    keys: u64,
    findings: Vec<Finding>,
    /// OM's cursor after this batch. It is empty at the end of the bucket.
    next: Bytes,
}

/// The state that the tasks of all buckets in a scan share.
struct Shared {
    om: Om,
    checker: Checker,
    keys_per_second: u64,
    /// When the rate limit next allows a batch. Each batch moves this forward in proportion to its number of keys.
    throttled_until: Mutex<Instant>,
}

/// A running scan for missing keys. Dropping it stops the work.
pub struct Scan {
    shared: Arc<Shared>,
    wanted: BTreeSet<String>,
    parallel: usize,
    waiting: Buckets,
    running: SelectAll<BoxStream<'static, Result<CheckedBatch, Refusal>>>,
    position: Position,
    expected_keys: u64,
}

impl Scan {
    /// Starts a scan from the beginning. Fails with `NoSuchBucket` if a bucket that `options` names does not exist.
    pub async fn start(cluster: &Cluster, options: Options) -> Result<Self, Refusal> {
        Self::resume(cluster, options, Position::default()).await
    }

    /// Resumes a scan from a saved position. `options` must have the same `buckets` and `partial` as before.
    pub async fn resume(cluster: &Cluster, options: Options, position: Position) -> Result<Self, Refusal> {
        let cluster = cluster.with_retry_timeout(options.patience);
        let om = cluster.om().clone();
        let wanted = BTreeSet::from_iter(options.buckets.iter().cloned());
        let mut all = Buckets::starting_after(&om, "");
        let mut unseen = wanted.clone();
        let mut expected_keys = 0u64;
        while let Some(bucket) = all.next().await? {
            if wanted.is_empty() || unseen.remove(&bucket.name) {
                expected_keys =
                    expected_keys.saturating_add(bucket.key_count).saturating_add(bucket.noncurrent_versions);
            }
        }
        // A missing bucket is an error only for a new scan. Once the scan is under way, a bucket may be deleted.
        if let Some(name) = unseen.first().filter(|_| position.started.is_empty()) {
            return Err(Reason::NoSuchBucket.because(format!("there is no bucket {name:?}")));
        }
        let waiting = Buckets::starting_after(&om, &position.started);
        let checker = Checker::new(cluster, &options);
        let keys_per_second = options.keys_per_second;
        let shared = Arc::new(Shared { om, checker, keys_per_second, throttled_until: Instant::now().into() });
        let mut running = SelectAll::new();
        for (bucket, cursor) in &position.unfinished {
            let cursor = hex::decode(cursor).map_err(|_| Reason::InvalidArgument.because("the position is damaged"))?;
            running.push(shared.clone().scan_bucket(bucket.clone(), cursor.into()));
        }
        Ok(Self { shared, wanted, parallel: options.parallel.max(1), waiting, running, position, expected_keys })
    }

    /// Returns the findings of the next batch, which are often empty, or `None` at the end of the scan. After an error,
    /// continue only with [`Self::resume`].
    pub async fn next(&mut self) -> Result<Option<Vec<Finding>>, Refusal> {
        let Position { started, unfinished, totals } = &mut self.position;
        while unfinished.len() < self.parallel
            && let Some(bucket) = self.waiting.next().await?
        {
            if self.wanted.is_empty() || self.wanted.contains(&bucket.name) {
                self.running.push(self.shared.clone().scan_bucket(bucket.name.clone(), Bytes::new()));
                unfinished.insert(bucket.name.clone(), String::new());
                *started = bucket.name;
            }
        }
        let Some(CheckedBatch { bucket, keys, findings, next }) = self.running.try_next().await? else {
            return Ok(None);
        };
        totals.keys += keys;
        findings.iter().for_each(|finding| totals.count(finding.verdict));
        if next.is_empty() {
            unfinished.remove(&bucket);
            totals.buckets += 1;
        } else {
            unfinished.insert(bucket, hex::encode(next));
        }
        Ok(Some(findings))
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn totals(&self) -> Totals {
        self.position.totals
    }

    /// An estimate of how many keys the scan covers, counting each version. It leaves out the keys that only snapshots hold.
    pub fn expected_keys(&self) -> u64 {
        self.expected_keys
    }
}

impl Shared {
    /// Checks one bucket from `cursor` on. The batches come in the order of the listing, so that one cursor says which
    /// are done.
    fn scan_bucket(
        self: Arc<Self>,
        bucket: String,
        cursor: Bytes,
    ) -> BoxStream<'static, Result<CheckedBatch, Refusal>> {
        let start_next = move |cursor: Option<Bytes>| {
            let shared = self.clone();
            let bucket = bucket.clone();
            async move {
                let Some(cursor) = cursor else { return Ok(None) };
                let (keys, next) = shared.list(&bucket, cursor).await?;
                let rest = Some(next.clone()).filter(|next| !next.is_empty());
                let task = AbortOnDropHandle::new(tokio::spawn(async move {
                    let count = keys.len() as u64;
                    let findings = shared.checker.check(&bucket, keys).await?;
                    Ok(CheckedBatch { bucket, keys: count, findings, next })
                }));
                Ok(Some((async move { task.await.map_err(|stopped| Reason::Internal.because(stopped))? }, rest)))
            }
        };
        stream::try_unfold(Some(cursor), start_next).try_buffered(BATCHES_IN_FLIGHT).boxed()
    }

    /// Lists one batch of keys, and returns it with the cursor after it once the rate limit allows.
    async fn list(&self, bucket: &str, mut cursor: Bytes) -> Result<(Vec<KeyBlocks>, Bytes), Refusal> {
        let started = Instant::now();
        let mut keys = Vec::new();
        let mut size = BatchSize::default();
        // Batches are smaller under a low rate limit, so that the position still advances about once a second.
        let limit = if self.keys_per_second == 0 { u64::MAX } else { self.keys_per_second };
        loop {
            let page = page_of_keys(&self.om, bucket, cursor).await?;
            page.keys.iter().for_each(|key| size.add(key));
            keys.extend(page.keys);
            cursor = page.next.into();
            if cursor.is_empty() || size.is_enough(limit) {
                break;
            }
        }
        if self.keys_per_second != 0 {
            let due = {
                let mut throttled_until = self.throttled_until.lock();
                let delay = Duration::from_secs_f64(keys.len() as f64 / self.keys_per_second as f64);
                *throttled_until = started.max(*throttled_until) + delay;
                *throttled_until
            };
            tokio::time::sleep_until(due).await;
        }
        Ok((keys, cursor))
    }
}
