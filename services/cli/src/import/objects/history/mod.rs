//! Imports one key with all its versions and delete markers, the oldest first.

mod position;
mod recheck;
mod survey;

use http::Method;
use ozone_s3_client::{History, ListedVersion, MAX_HISTORY_VERSIONS};

use self::position::{Addition, Position};
use self::survey::{Sides, has_same_bytes, origin};
use super::decision::{digest, is_settled};
use super::object::{MAX_ATTEMPTS, Object, Placement};
use crate::import::fault::Fault;
use crate::import::report::{Loss, Outcome};

/// Counts each version in the report as it is handled. Returns an outcome only for a key that is kept as a whole.
/// `target` is `None` if it has yet to be listed.
pub async fn import(
    object: &Object<'_>,
    mut source: History,
    mut target: Option<History>,
) -> Result<Option<Outcome>, Fault> {
    let Object { run, bucket, key, .. } = *object;
    let mut import = KeyImport { object, counted: 0 };
    let mut attempts = 1;
    loop {
        let listed = match target.take() {
            Some(listed) => listed,
            None => run.target.history(bucket, key).await.map_err(Fault::Target)?,
        };
        match import.attempt(&oldest_first(source, "source")?, &oldest_first(listed, "target")?).await {
            Err(Fault::Changed | Fault::Inconsistent) if attempts < MAX_ATTEMPTS => attempts += 1,
            result => return result,
        }
        source = run.source.history(bucket, key).await.map_err(Fault::Source)?;
    }
}

fn oldest_first(History { mut versions, is_cut, .. }: History, store: &str) -> Result<Vec<ListedVersion>, Fault> {
    if is_cut {
        return Err(Fault::Other(format!("it has more than {MAX_HISTORY_VERSIONS} versions at the {store}")));
    }
    if versions.first().is_some_and(|first| !first.is_latest) {
        return Err(Fault::Other(format!("the {store} does not list its versions in order, with the newest first")));
    }
    versions.reverse();
    Ok(versions)
}

fn markers(history: &[ListedVersion]) -> Vec<bool> {
    history.iter().map(|version| version.is_marker).collect()
}

struct KeyImport<'a> {
    object: &'a Object<'a>,
    /// How many of the source's versions have been copied, updated or left out, over all attempts.
    counted: u64,
}

impl KeyImport<'_> {
    async fn attempt(&mut self, source: &[ListedVersion], target: &[ListedVersion]) -> Result<Option<Outcome>, Fault> {
        let object = self.object;
        let options = &object.run.options;
        let looks_same = source.len() == target.len() && source.iter().zip(target).all(|(a, b)| has_same_bytes(a, b));
        let newest = source.last().zip(target.last());
        if looks_same && !options.recheck && newest.is_some_and(|(a, b)| is_settled(&a.object, &b.object)) {
            return Ok(self.count_rest_as_unchanged(source));
        }
        let sides = Sides { object, source, target };
        let survey = match sides.survey().await {
            // The bucket's policy may deny reading the copies. The listing is then all that there is to go by.
            Err(Fault::Target(error)) if looks_same && !options.recheck && error.status() == Some(403) => {
                return Ok(self.count_rest_as_unchanged(source));
            }
            survey => survey?,
        };
        (0..survey.updated).for_each(|_| self.count(Outcome::Updated));

        let of_source = markers(source);
        let position = Position::new(&of_source, &markers(target), survey.anchor);
        // Another tool may have copied the history, without marks.
        if position.clone().next_addition().is_none() || survey.has_own_version && looks_same {
            return Ok(self.count_rest_as_unchanged(source));
        }
        let is_restored = sides.is_anchor_restored(&survey).await?;
        if !options.overwrite && (survey.has_own_version || is_restored) {
            object.lose(Loss::new(
                "kept",
                "it has a version that was written here; --overwrite puts the source's on top",
            ));
            return Ok(Some(Outcome::Kept));
        }
        self.add_all(source, target.last(), position, is_restored).await?;
        Ok(self.count_rest_as_unchanged(source))
    }

    fn count(&mut self, outcome: Outcome) {
        self.object.run.report.count(outcome);
        self.counted += 1;
    }

    fn count_rest_as_unchanged(&mut self, source: &[ListedVersion]) -> Option<Outcome> {
        let versions = source.iter().filter(|version| !version.is_marker).count() as u64;
        (self.counted..versions).for_each(|_| self.count(Outcome::Unchanged));
        None
    }

    /// `top` is the newest entry here. With `may_repeat`, the versions after the anchor may have been copied before.
    async fn add_all(
        &mut self,
        source: &[ListedVersion],
        top: Option<&ListedVersion>,
        mut position: Position<'_>,
        may_repeat: bool,
    ) -> Result<(), Fault> {
        let options = &self.object.run.options;
        let mut current_etag = top.filter(|top| !top.is_marker).map(|top| top.object.etag.clone());
        while let Some(Addition { index, is_repeat }) = position.next_addition() {
            let version = &source[index];
            if version.is_marker {
                self.add_marker(current_etag.take()).await?;
                position.added(index);
                continue;
            }
            let object = Object { version: Some(&version.id), ..*self.object };
            // A repeat gets a mark of its own, to tell it from a copy that an application has made.
            let repeat =
                top.filter(|_| is_repeat || may_repeat).map(|top| format!(".{}", digest([("above", &*top.id)])));
            let mark_suffix = &format!(".{}{}", origin(version), repeat.unwrap_or_default());
            match copy(&object, Placement { current_etag: current_etag.as_deref(), is_update: false, mark_suffix })
                .await
            {
                Ok(etag) => {
                    current_etag = Some(etag);
                    position.added(index);
                    self.count(Outcome::Copied { bytes: version.object.size });
                }
                Err(fault) if index + 1 == source.len() || !is_unreadable(&fault) => return Err(fault),
                Err(fault) if options.skip_unreadable_versions => {
                    object.lose(Loss::new("versions", format!("it is left out: {fault}")));
                    self.counted += 1;
                }
                Err(fault) => {
                    return Err(Fault::Other(format!(
                        "its noncurrent version {} cannot be read, so the newer ones are not copied: {fault}; \
                         --skip-unreadable-versions leaves it out",
                        version.id
                    )));
                }
            }
        }
        Ok(())
    }

    async fn add_marker(&self, current_etag: Option<String>) -> Result<(), Fault> {
        let run = self.object.run;
        if !run.options.dry_run {
            let request = self.object.request(Method::DELETE, None);
            let sent = match current_etag {
                Some(etag) => run.target.send(&request.header("if-match", format!("\"{etag}\""))).await,
                // S3 has no condition for a key that is deleted already, so a repeat could add a second marker. Listing the
                // key again shows whether the first has arrived.
                None => match run.target.send_once(&request).await {
                    Err(error) if error.is_transient() => return Err(Fault::Changed),
                    sent => sent,
                },
            };
            sent.map_err(Fault::of_target_object)?;
        }
        run.report.count(Outcome::Marked);
        Ok(())
    }
}

/// Whether the source refuses this version for good, as it does one that is archived or needs a customer's key.
fn is_unreadable(fault: &Fault) -> bool {
    matches!(fault, Fault::Source(error) if !error.is_transient() && matches!(error.status(), Some(400 | 403)))
}

/// Copies one version, and returns the copy's ETag.
async fn copy(object: &Object<'_>, placement: Placement<'_>) -> Result<String, Fault> {
    let mut source = object.describe_source().await?.ok_or(Fault::Changed)?;
    object.note_if_public(&source);
    let etag = match object.run.options.dry_run {
        true => source.etag.clone(),
        false => object.write(&mut source, placement).await?,
    };
    source.losses.into_iter().for_each(|loss| object.lose(loss));
    Ok(etag)
}
