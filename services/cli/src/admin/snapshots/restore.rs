//! `ozone snapshot restore`: walks a snapshot's objects, and writes back those that differ from the bucket's.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ozone_client::{Cluster, Om};
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{ListRequest, ListedKey, Reason, Refusal, Snapshot};
use serde_json::{Value, json};

use super::copier::Copier;
use super::object::Object;
use super::path::{find, prefix_of};
use crate::admin::as_admin;
use crate::output::{Output, details, format_cell};

/// How many objects are compared and written at a time. This bounds the metadata that is held in memory.
const BATCH_OBJECTS: usize = 32;
/// How many of the objects that failed are named. The rest are only counted.
const MAX_NAMED_FAILURES: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    bucket: String,
    name: String,
    /// Restore only the objects whose keys start with this.
    #[arg(long, value_name = "P")]
    prefix: Option<String>,
    /// Restore into this bucket, which must exist, and not into the snapshot's own.
    #[arg(long, value_name = "BUCKET")]
    to: Option<String>,
}

/// The counts of the objects that the restore has handled so far, by outcome.
#[derive(Default)]
struct Totals {
    restored: u64,
    /// How many of the restored objects are unencrypted in a bucket that encrypts its new ones.
    unencrypted: u64,
    unchanged: u64,
    failed: u64,
    /// The key and the error of each of the first failures.
    failures: Vec<(String, Refusal)>,
}

impl Totals {
    fn add_failure(&mut self, key: &str, refusal: Refusal) {
        self.failed += 1;
        if self.failures.len() < MAX_NAMED_FAILURES {
            self.failures.push((key.to_owned(), refusal));
        }
    }

    fn objects(&self) -> u64 {
        self.restored + self.unchanged + self.failed
    }
}

struct Restore<'a> {
    om: &'a Om,
    snapshot: &'a Snapshot,
    target_bucket: &'a str,
    copier: &'a Copier,
    progress: ProgressBar,
    totals: Totals,
}

impl Restore<'_> {
    async fn restore_prefix(&mut self, prefix: &str) -> anyhow::Result<()> {
        let mut request = ListRequest {
            target: Some(as_admin(&self.snapshot.bucket, "")),
            prefix: format!("{}{prefix}", prefix_of(self.snapshot)),
            limit: MAX_PAGE_ENTRIES,
            ..ListRequest::default()
        };
        loop {
            let page = self.om.list_keys(request.clone()).await?;
            for batch in page.keys.chunks(BATCH_OBJECTS) {
                self.restore_batch(batch).await?;
            }
            if !page.truncated {
                // Listing a deleted snapshot gives an empty last page, so check that this is really the end.
                return self.check_snapshot_remains().await;
            }
            request.after = page.last;
        }
    }

    async fn restore_batch(&mut self, batch: &[ListedKey]) -> anyhow::Result<()> {
        let root = prefix_of(self.snapshot);
        let keys = batch.iter().map(|listed| listed.key.strip_prefix(&root)).collect::<Option<Vec<_>>>();
        let keys = keys.context("OM listed an object that is not in the snapshot")?;
        let lookups = join_all(keys.iter().map(|key| self.find_if_changed(key))).await;
        // The objects were read by the snapshot's name, which a newer snapshot could have taken over. Checking between
        // the reads and the writes ensures that nothing is restored from such a snapshot.
        self.check_snapshot_remains().await?;

        let copier = self.copier;
        let mut writes = FuturesUnordered::new();
        for (key, lookup) in keys.into_iter().zip(lookups) {
            match lookup {
                Ok(Some(object)) => {
                    let is_unencrypted = copier.bypasses_encryption(&object);
                    writes.push(async move { (key, is_unencrypted, copier.copy(object, key).await) });
                }
                Ok(None) => self.totals.unchanged += 1,
                Err(refusal) => self.totals.add_failure(key, refusal),
            }
        }
        self.progress.set_position(self.totals.objects());
        while let Some((key, is_unencrypted, outcome)) = writes.next().await {
            match outcome {
                Ok(()) => {
                    self.totals.restored += 1;
                    self.totals.unencrypted += u64::from(is_unencrypted);
                }
                Err(refusal) => self.totals.add_failure(key, refusal),
            }
            self.progress.inc(1);
        }
        Ok(())
    }

    /// Returns the snapshot's object of this key, or `None` if the target bucket already has an equal one.
    async fn find_if_changed(&self, key: &str) -> Result<Option<Object>, Refusal> {
        let path = format!("{}{key}", prefix_of(self.snapshot));
        let (saved, current) = tokio::join!(
            Object::find(self.om, &self.snapshot.bucket, &path),
            Object::find(self.om, self.target_bucket, key)
        );
        let mut saved = saved?;
        saved.choose_acl(self.target_bucket, current.as_ref().ok());
        match current {
            Ok(current) if self.copier.should_keep(&current, &saved).await? => Ok(None),
            Err(refusal) if refusal.reason() != Reason::NoSuchKey => Err(refusal),
            _ => Ok(Some(saved)),
        }
    }

    /// Fails unless the snapshot's name still means the same snapshot. An id is never reused.
    async fn check_snapshot_remains(&self) -> anyhow::Result<()> {
        let Snapshot { id, name, bucket, .. } = self.snapshot;
        let snapshots = self.om.snapshots(bucket).await?;
        let current = snapshots.iter().find(|snapshot| snapshot.name == *name);
        let current = current.with_context(|| format!("the snapshot {name} was deleted meanwhile"))?;
        ensure!(current.id == *id, "the snapshot {name} was deleted meanwhile, and another has taken its name");
        Ok(())
    }
}

/// Creates a progress bar on standard error, if that is a terminal. `expected_objects` is `None` when only a prefix is
/// restored, because the total is then unknown.
fn progress_bar(expected_objects: Option<u64>) -> anyhow::Result<ProgressBar> {
    if !io::stderr().is_terminal() {
        return Ok(ProgressBar::hidden());
    }
    let (bar, template) = match expected_objects {
        Some(count) => (ProgressBar::new(count), "{wide_bar} {human_pos}/{human_len} objects, {eta} left"),
        None => (ProgressBar::new_spinner(), "{spinner} {human_pos} objects"),
    };
    let bar = bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(250));
    Ok(bar)
}

/// Prints the totals, and fails if any object was not restored.
fn report(snapshot: &Snapshot, target_bucket: &str, totals: &Totals, output: Output) -> anyhow::Result<()> {
    let failures = totals.failures.iter().map(|(key, refusal)| json!({"key": key, "error": refusal.message}));
    let value = json!({
        "name": snapshot.name,
        "bucket": snapshot.bucket,
        "to": target_bucket,
        "restored": totals.restored,
        "unencrypted": totals.unencrypted,
        "unchanged": totals.unchanged,
        "failed": totals.failed,
        "failures": failures.collect::<Value>(),
    });
    let mut remark = match totals.objects() {
        0 => "The snapshot has no objects to restore, so nothing was changed.".to_owned(),
        _ => format!("Objects in {target_bucket} that the snapshot does not have were left as they are."),
    };
    if let count @ 1.. = totals.unencrypted {
        remark += &format!(
            "\nThe snapshot has {count} of the restored objects unencrypted, and so has the bucket now. `ozone bucket encrypt {target_bucket}` encrypts them once no snapshot holds them."
        );
    }
    output.show(&value, |value| format!("{}\n\n{remark}", details(value, &["restored", "unchanged", "failed"])))?;
    let line =
        |(key, refusal): &(String, Refusal)| format!("\n  {}", format_cell("", &format!("{key}: {refusal}").into()));
    ensure!(
        totals.failed == 0,
        "{} of {} objects could not be restored. Remove the cause, and run the command again. The first failures:{}",
        totals.failed,
        totals.objects(),
        totals.failures.iter().map(line).collect::<String>()
    );
    Ok(())
}

impl Args {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let om = cluster.om();
        let snapshots = om.snapshots(&self.bucket).await?;
        let snapshot = find(&snapshots, &self.bucket, &self.name)?;
        let target_bucket = self.to.as_deref().unwrap_or(&self.bucket);
        let copier = Copier::between(cluster, &self.bucket, target_bucket).await?;
        let progress = progress_bar(self.prefix.is_none().then_some(snapshot.key_count))?;
        let mut restore = Restore { om, snapshot, target_bucket, copier: &copier, progress, totals: Totals::default() };

        let outcome = restore.restore_prefix(self.prefix.as_deref().unwrap_or("")).await;
        restore.progress.finish_and_clear();
        copier.close().await;
        let totals = restore.totals;
        outcome
            .with_context(|| format!("the restore is incomplete, and stopped after {} objects", totals.objects()))?;
        report(snapshot, target_bucket, &totals, output)
    }
}
