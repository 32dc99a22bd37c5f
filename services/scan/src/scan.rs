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
use crate::buckets::{Buckets, page_of_keys};
use crate::finding::{Finding, Totals};
use crate::options::Options;

/// A batch ends with the page that brings it to this many keys, or blocks. The more it has, the fewer calls each
/// container takes.
const BATCH_SIZE: u64 = 4000;
/// Of one bucket. OM lists the next while the datanodes are asked about the last.
const BATCHES_IN_FLIGHT: usize = 2;

/// How far a scan has come: just past the findings that it has given out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    /// Buckets are started in the order of their names, and this was the last.
    started: String,
    /// The buckets that are not finished, with OM's cursor in hex.
    unfinished: BTreeMap<String, String>,
    totals: Totals,
}

struct Checked {
    bucket: String,
    keys: u64,
    findings: Vec<Finding>,
    /// Empty at the end of the bucket.
    next: Bytes,
}

/// What the buckets of a scan share.
struct Shared {
    om: Om,
    checker: Checker,
    keys_per_second: u64,
    /// When the rate allows for all the keys that have been listed.
    paid_until: Mutex<Instant>,
}

/// Dropping it stops the work.
pub struct Scan {
    shared: Arc<Shared>,
    wanted: BTreeSet<String>,
    parallel: usize,
    waiting: Buckets,
    running: SelectAll<BoxStream<'static, Result<Checked, Refusal>>>,
    position: Position,
    expected_keys: u64,
}

impl Scan {
    /// Refused with `NoSuchBucket` if a bucket that `options` names does not exist.
    pub async fn start(cluster: &Cluster, options: Options) -> Result<Self, Refusal> {
        Self::resume(cluster, options, Position::default()).await
    }

    /// Goes on with a scan that had the same `buckets` and `partial`.
    pub async fn resume(cluster: &Cluster, options: Options, position: Position) -> Result<Self, Refusal> {
        let cluster = cluster.with_patience(options.patience);
        let (om, wanted) = (cluster.om().clone(), BTreeSet::from_iter(options.buckets.iter().cloned()));
        let (mut all, mut unseen, mut expected_keys) = (Buckets::after(&om, ""), wanted.clone(), 0u64);
        while let Some(bucket) = all.next().await? {
            if wanted.is_empty() || unseen.remove(&bucket.name) {
                expected_keys = expected_keys.saturating_add(bucket.key_count);
            }
        }
        // Once the scan is under way, a bucket may be deleted.
        if let Some(name) = unseen.first().filter(|_| position.started.is_empty()) {
            return Err(Reason::NoSuchBucket.because(format!("there is no bucket {name:?}")));
        }
        let waiting = Buckets::after(&om, &position.started);
        let (checker, keys_per_second) = (Checker::new(cluster, &options), options.keys_per_second);
        let shared = Arc::new(Shared { om, checker, keys_per_second, paid_until: Instant::now().into() });
        let mut running = SelectAll::new();
        for (bucket, cursor) in &position.unfinished {
            let cursor = hex::decode(cursor).map_err(|_| Reason::InvalidArgument.because("the position is damaged"))?;
            running.push(shared.clone().scan_bucket(bucket.clone(), cursor.into()));
        }
        Ok(Self { shared, wanted, parallel: options.parallel.max(1), waiting, running, position, expected_keys })
    }

    /// The findings of the next batch, which are often none; `None` at the end. After an error, go on only by `resume`.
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
        let Some(Checked { bucket, keys, findings, next }) = self.running.try_next().await? else { return Ok(None) };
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

    /// An estimate, which leaves out the keys that only snapshots hold.
    pub fn expected_keys(&self) -> u64 {
        self.expected_keys
    }
}

impl Shared {
    /// Gives the batches in the order of the listing, so that one cursor says which are done.
    fn scan_bucket(self: Arc<Self>, bucket: String, cursor: Bytes) -> BoxStream<'static, Result<Checked, Refusal>> {
        let start_next = move |cursor: Option<Bytes>| {
            let (shared, bucket) = (self.clone(), bucket.clone());
            async move {
                let Some(cursor) = cursor else { return Ok(None) };
                let (keys, next) = shared.list(&bucket, cursor).await?;
                let rest = Some(next.clone()).filter(|next| !next.is_empty());
                let task = AbortOnDropHandle::new(tokio::spawn(async move {
                    let count = keys.len() as u64;
                    let findings = shared.checker.check(&bucket, keys).await?;
                    Ok(Checked { bucket, keys: count, findings, next })
                }));
                Ok(Some((async move { task.await.map_err(|stopped| Reason::Internal.because(stopped))? }, rest)))
            }
        };
        stream::try_unfold(Some(cursor), start_next).try_buffered(BATCHES_IN_FLIGHT).boxed()
    }

    /// One batch and the cursor after it, once the rate allows.
    async fn list(&self, bucket: &str, mut cursor: Bytes) -> Result<(Vec<KeyBlocks>, Bytes), Refusal> {
        let (started, mut keys, mut size) = (Instant::now(), Vec::new(), 0);
        // A slow scan still moves its position every second or so.
        let limit = if self.keys_per_second == 0 { BATCH_SIZE } else { BATCH_SIZE.min(self.keys_per_second) };
        loop {
            let page = page_of_keys(&self.om, bucket, cursor).await?;
            size += page.keys.iter().map(|key| key.blocks.len().max(1) as u64).sum::<u64>();
            keys.extend(page.keys);
            cursor = page.next.into();
            if cursor.is_empty() || size >= limit {
                break;
            }
        }
        if self.keys_per_second != 0 {
            let due = {
                let mut paid_until = self.paid_until.lock();
                let price = Duration::from_secs_f64(keys.len() as f64 / self.keys_per_second as f64);
                *paid_until = started.max(*paid_until) + price;
                *paid_until
            };
            tokio::time::sleep_until(due).await;
        }
        Ok((keys, cursor))
    }
}
