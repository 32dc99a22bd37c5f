//! Gives an object or a directory another name, by moving one row.
//!
//! The row keeps its generation, its rank and its time. Its pages and the holds of its readers go by the generation, and
//! so need no change.

use ozone_consensus::Fault;
use ozone_proto::om_command::write::Target;
use ozone_proto::{BucketRow, KeyRow, Reason, Refusal, Rename, RenameCondition};
use ozone_tables::TableError;

use super::directories::Emptied;
use super::history::Version;
use super::in_place::{check_unversioned, forget_import};
use super::keys::{check_writable, names_etag};
use super::paths;
use super::versions::mark_of;
use crate::applier::Applier;
use crate::ids::Generation;
use crate::tables::{BUCKETS, HasContent};

/// Checks a rename's two names, and returns whether they are those of directories.
pub fn check_names(bucket: &BucketRow, source: &str, target: &str) -> Result<bool, Refusal> {
    check_writable(bucket, source)?;
    check_writable(bucket, target)?;
    let [from_directory, to_directory] = [source, target].map(|path| bucket.has_directories() && path.ends_with('/'));
    if from_directory != to_directory {
        return Err(
            Reason::InvalidPath.because("to rename a directory, end both names in a slash; for a file, neither")
        );
    }
    if from_directory && target != source && target.starts_with(source) {
        return Err(Reason::InvalidPath.because("a directory cannot move into itself"));
    }
    Ok(from_directory)
}

/// Returns the header of the first condition that one side of a rename does not meet. `row` is `None` if nothing is there.
fn unmet_header(condition: Option<&RenameCondition>, row: Option<&KeyRow>) -> Result<Option<&'static str>, TableError> {
    let Some(RenameCondition { if_match, if_none_match, modified_since_seconds, unmodified_since_seconds }) = condition
    else {
        return Ok(None);
    };
    let etag = row.map(HasContent::content).transpose()?.map(|content| &content.etag);
    let is_among = |etags: &[String]| etag.is_some_and(|etag| names_etag(etags, etag));
    let is_newer = |seconds: i64| row.is_some_and(|row| i128::from(row.modified_at_ms / 1000) > i128::from(seconds));
    let failures = [
        (!if_match.is_empty() && !is_among(if_match), "If-Match"),
        (is_among(if_none_match), "If-None-Match"),
        (modified_since_seconds.is_some_and(|seconds| !is_newer(seconds)), "If-Modified-Since"),
        (unmodified_since_seconds.is_some_and(is_newer), "If-Unmodified-Since"),
    ];
    Ok(failures.into_iter().find_map(|(fails, header)| fails.then_some(header)))
}

/// The gateway finds the header's name in these messages, so they must not quote a key.
fn check_conditions(rename: &Rename, source: &KeyRow, target: Option<&KeyRow>) -> Result<(), Fault> {
    if let Some(header) = unmet_header(rename.source_condition.as_ref(), Some(source))? {
        return Err(Reason::SourcePreconditionFailed.because(format!("the source does not meet {header}")).into());
    }
    if let Some(header) = unmet_header(rename.target_condition.as_ref(), target)? {
        return Err(Reason::PreconditionFailed.because(format!("the target does not meet {header}")).into());
    }
    Ok(())
}

impl Applier<'_, '_> {
    pub fn rename(&mut self, mut bucket: BucketRow, target: &Target, rename: Rename) -> Result<(), Fault> {
        if self.is_repeated_rename(&bucket, target, &rename)? {
            return Ok(());
        }
        check_unversioned(&bucket, "a rename")?;
        check_names(&bucket, &rename.source, &target.key)?;
        let Some((old_name, mut row)) = paths::entry::<KeyRow>(self.tables, &bucket, &rename.source)? else {
            return Err(paths::missing(self.tables, &bucket, &rename.source));
        };
        let replaced = paths::entry::<KeyRow>(self.tables, &bucket, &target.key)?.map(|(_, row)| row);
        check_conditions(&rename, &row, replaced.as_ref())?;
        if rename.source == target.key {
            return Ok(());
        }
        if replaced.is_some() && row.directory().is_some() {
            let message = format!("the directory {:?} exists, and a rename replaces only a file", target.key);
            return Err(Reason::DirectoryNotEmpty.because(message).into());
        }

        let new_name = self.make_place(&mut bucket, &target.key)?;
        self.vacate(&mut bucket, &old_name, &row, None)?;
        if row.directory().is_none() {
            forget_import(&mut row);
            let mark = mark_of(&mut row);
            mark.had_predecessor |= replaced.is_some();
            if mark.first_name.is_empty() {
                mark.first_name = old_name.to_string();
            }
        }
        let generation = Some(Generation::of(&row));
        let was_free = replaced.is_none();
        match replaced {
            Some(replaced) => self.discard(&mut bucket, &new_name, replaced, generation)?,
            None => self.record_change(&bucket, &new_name, None, generation)?,
        }
        self.insert(&mut bucket, &new_name, &row)?;
        if was_free {
            self.link(&mut bucket, &new_name, &row)?;
        }
        self.unlink(&mut bucket, &old_name, if rename.keeps_directory { Emptied::Keep } else { Emptied::Prune })?;
        bucket.has_renames = true;
        self.tables.put(&BUCKETS, bucket.name.as_str(), &bucket);
        Ok(())
    }
}
