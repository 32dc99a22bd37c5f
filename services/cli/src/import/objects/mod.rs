//! Copies the objects of one bucket.

mod decision;
mod description;
mod history;
mod lock;
mod multipart;
mod object;
mod pairs;
mod parts;
mod transfer;

use std::pin::pin;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_s3_client::{History, ListedObject, Request};

use self::decision::Mark;
use self::description::Description;
use self::object::Object;
use self::pairs::{Keyed, Pair};
use super::fault::Fault;
use super::report::{Loss, Outcome};
use super::run::Run;
use super::settings::{Versioning, Wanted, Writer};

/// After this many objects in a row that got no answer, a store is taken to be down. Each has used up its retries.
const MAX_UNANSWERED: usize = 32;

pub struct Objects<'a> {
    pub run: &'a Run,
    pub bucket: &'a str,
    pub wanted: &'a Wanted,
    pub settings: &'a Writer<'a>,
}

/// Returns the key of a version in the target's bucket that no import has written, under any prefix.
pub async fn first_not_imported(run: &Run, bucket: &str, versioning: &Versioning) -> Result<Option<String>, Fault> {
    let mut listing = run.target.list_versions(bucket, "");
    while let Some(page) = listing.next_page().await.map_err(Fault::Target)? {
        let versions = page.iter().flat_map(|history| history.versions.iter().map(|version| (&history.key, version)));
        let checks =
            stream::iter(versions.filter(|(_, version)| !version.is_marker)).map(|(key, version)| async move {
                let request = Request::head(bucket, key).version(versioning.has_versions().then_some(&version.id));
                let head = Description::head(&run.target, &request).await.map_err(Fault::Target)?;
                Ok::<_, Fault>(head.filter(|head| Mark::on(bucket, key, head).is_none()).map(|_| key.clone()))
            });
        let keys: Vec<_> = checks.buffered(run.options.jobs.into()).try_collect().await?;
        if let Some(key) = keys.into_iter().flatten().next() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

impl Objects<'_> {
    /// An object that fails goes into the report. This fails only if the walk through the bucket cannot go on.
    pub async fn copy_all(&self, target_existed: bool) -> Result<(), Fault> {
        let Self { run, bucket, .. } = *self;
        let prefix = &run.options.prefix;
        if self.settings.capabilities().keeps_history {
            let target = target_existed.then(|| run.target.list_versions(bucket, prefix));
            let import = async |object: &Object<'_>, source: History, target: Option<History>| {
                // A source that lists in another order leaves keys unpaired although the target has them.
                let target = target.or((!target_existed).then(History::default));
                history::import(object, source, target).await
            };
            return self
                .walk(pairs::of(run.source.list_versions(bucket, prefix), target), target_existed, import)
                .await;
        }
        let target = target_existed.then(|| run.target.list(bucket, prefix));
        let import = async |object: &Object<'_>, source: ListedObject, target: Option<ListedObject>| {
            object.import(&source, target.as_ref()).await
        };
        self.walk(pairs::of(run.source.list(bucket, prefix), target), target_existed, import).await
    }

    async fn walk<T: Keyed>(
        &self,
        pairs: impl Stream<Item = Result<Pair<T>, Fault>>,
        target_existed: bool,
        import: impl AsyncFn(&Object<'_>, T, Option<T>) -> Result<Option<Outcome>, Fault>,
    ) -> Result<(), Fault> {
        let import = &import;
        let handled = pairs.map(|pair| async move { Ok(self.handle(pair?, target_existed, import).await) });
        let mut handled = pin!(handled.buffer_unordered(self.run.options.jobs.into()));
        let mut unanswered = 0;
        while let Some(result) = handled.next().await {
            let fault: Option<Fault> = result?;
            unanswered = if fault.as_ref().is_some_and(Fault::is_transient) { unanswered + 1 } else { 0 };
            if let Some(fault) = fault.filter(|_| unanswered == MAX_UNANSWERED) {
                return Err(Fault::Other(format!("stopped after {MAX_UNANSWERED} objects in a row failed: {fault}")));
            }
        }
        Ok(())
    }

    /// Records what becomes of one key, and returns its fault if it has one.
    async fn handle<T: Keyed>(
        &self,
        pair: Pair<T>,
        target_existed: bool,
        import: &impl AsyncFn(&Object<'_>, T, Option<T>) -> Result<Option<Outcome>, Fault>,
    ) -> Option<Fault> {
        let Self { run, bucket, wanted, settings } = *self;
        let key = &*pair.key().to_owned();
        let may_exist = target_existed || !run.options.dry_run;
        let object = Object { run, bucket, key, version: None, wanted, settings, may_exist };
        let result = match pair {
            Pair::AtSource { source, target } => import(&object, source, target).await,
            Pair::OnlyAtTarget(_) => object.check_deletion().await.map(|()| None),
        };
        // No later run could copy such a key, so it is a loss and no failure.
        if let Some(fault) = result.as_ref().err().filter(|fault| fault.is_about_path()) {
            let detail = format!("its key cannot be a path in this directory bucket: {fault}");
            run.report.lose(Some(key), Loss::new("paths", detail));
            return None;
        }
        let outcome = result.as_ref().map_or(Some(Outcome::Failed), |outcome| *outcome);
        outcome.into_iter().for_each(|outcome| run.report.count(outcome));
        let fault = result.err()?;
        let advice = match key.starts_with(SNAPSHOT_PREFIX) {
            true => format!("; such keys need `ozone bucket plain-snapshot-keys {bucket} on`"),
            false => String::new(),
        };
        run.report.lose(Some(key), Loss::failed(format!("{fault}{advice}")));
        Some(fault)
    }
}
