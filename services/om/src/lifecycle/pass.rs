//! Plans the next step of a pass over a bucket, on the leader. A pass reads the bucket's versions and then its uploads.
//!
//! A rename can take an object from ahead of the pass to behind it. The rules meet it in the next pass. A request to
//! encrypt gets only one pass, so that one reads the renamed objects apart, in an order that no rename changes.

use ozone_consensus::Fault;
use ozone_core::limits::MIN_PART_BYTES;
use ozone_proto::om_command::{LifecycleStep, lifecycle_step};
use ozone_proto::{
    BucketRow, LifecycleCursor, LifecyclePass, LifecycleProgress, LifecycleProgressRow, LifecycleRow, Moment, Rewrite,
    VersionRow, Versioning,
};
use ozone_tables::{Source, TableError, number_at, number_key};

use super::check::{MAX_NEWER_VERSIONS, acts_on_versions};
use super::schedule::{Candidate, Due, Schedule, size_of, tags_of};
use crate::ids::{BucketId, DirectoryId};
use crate::namespace::history::{self, Version, Walk};
use crate::namespace::path_cache::{PathCache, parent_and_part};
use crate::namespace::paths::StoredName;
use crate::namespace::{configs, locks, renamed};
use crate::snapshots;
use crate::tables::{LIFECYCLE_PROGRESS, PARTS, UPLOADS, find_bucket, upload_key};

/// A step ends once it has read this many rows, has found this many changes, or could touch this many blocks. Other
/// writes wait while it is applied, so it is kept small.
const STEP_ROWS: u64 = 2000;
const STEP_CHANGES: usize = 50;
const STEP_BLOCKS: u64 = 20_000;

/// Whether a bucket has a pass running, or should start one. Due dates are at midnight, so each day needs one pass.
fn wants_step(progress: &LifecycleProgress, has_rules: bool, today: impl Fn(u64) -> bool) -> bool {
    progress.running.is_some()
        || progress.pass_requested
        || (has_rules && !progress.last.is_some_and(|last| today(last.started_at_ms)))
}

/// Plans a step for the first bucket after `last_bucket` that wants one, wrapping around after the last bucket.
pub fn next_step(
    source: &impl Source,
    last_bucket: u64,
    day_ms: u64,
    now: Moment,
) -> Result<Option<LifecycleStep>, Fault> {
    let later = source.scan(&LIFECYCLE_PROGRESS, [])?.starting_at(number_key(last_bucket.saturating_add(1)));
    let is_earlier =
        |entry: &Result<(Vec<u8>, _), _>| entry.as_ref().map_or(true, |(key, _)| number_at(key, 0) <= last_bucket);
    for entry in later.chain(source.scan(&LIFECYCLE_PROGRESS, [])?.take_while(is_earlier)) {
        let (_, row) = entry?;
        let Some(progress) = &row.progress else { continue };
        let today = |at_ms| at_ms / day_ms == now.wall_ms / day_ms;
        // The bucket's row is read only if the answer can depend on it.
        if wants_step(progress, true, today)
            && let bucket = find_bucket(source, &progress.bucket)?
            && wants_step(progress, bucket.has_lifecycle, today)
        {
            return plan(source, &bucket, &row, day_ms, now).map(Some);
        }
    }
    Ok(None)
}

pub fn plan(
    source: &impl Source,
    bucket: &BucketRow,
    row: &LifecycleProgressRow,
    day_ms: u64,
    now: Moment,
) -> Result<LifecycleStep, Fault> {
    let rules: LifecycleRow = configs::get(source, BucketId::of(bucket))?;
    let schedule = Schedule { row: &rules, day_ms };
    let encrypts = row.progress.as_ref().is_some_and(|progress| progress.encryption_requested);
    let snapshots = if encrypts { snapshots::list(source, bucket)? } else { Vec::new() };
    let mut planner = Planner {
        bucket,
        schedule,
        now,
        encrypts,
        snapshot_times: snapshots.iter().map(|snapshot| snapshot.created_at_ms).collect(),
        counts: LifecyclePass::default(),
        passed_rows: 0,
        blocks: 0,
        step: LifecycleStep {
            bucket: bucket.name.clone(),
            bucket_id: bucket.id,
            step: row.step,
            now_ms: now.wall_ms,
            checks_tags: schedule.rules().any(|rule| !rule.tags.is_empty()),
            ..LifecycleStep::default()
        },
    };
    let mut cursor = row.cursor.clone().or(Some(LifecycleCursor::default()));
    if let Some(from) = cursor.take_if(|cursor| !cursor.in_renamed && !cursor.in_uploads) {
        let renamed = LifecycleCursor { in_renamed: true, ..LifecycleCursor::default() };
        cursor = planner.read_versions(source, from)?.or(Some(renamed));
    }
    if let Some(from) = cursor.take_if(|cursor| cursor.in_renamed) {
        let uploads = LifecycleCursor { in_uploads: true, ..LifecycleCursor::default() };
        cursor = planner.read_renamed(source, from)?.or(Some(uploads));
    }
    if let Some(from) = cursor.take_if(|cursor| cursor.in_uploads) {
        cursor = planner.read_uploads(source, from)?;
    }
    Ok(LifecycleStep { counts: Some(planner.counts), cursor, ..planner.step })
}

/// How many versions and uploads a step changes or queues.
pub fn changes_in(step: &LifecycleStep) -> usize {
    step.expired.len() + step.aborted.len() + step.rewrites.len()
}

/// A step that is being filled.
struct Planner<'a> {
    bucket: &'a BucketRow,
    schedule: Schedule<'a>,
    now: Moment,
    encrypts: bool,
    snapshot_times: Vec<u64>,
    counts: LifecyclePass,
    /// The rows that the step has read, and that do not count as examined.
    passed_rows: u64,
    /// An estimate of the blocks that the step's changes have.
    blocks: u64,
    step: LifecycleStep,
}

impl Planner<'_> {
    fn is_full(&self) -> bool {
        self.counts.examined + self.passed_rows >= STEP_ROWS
            || changes_in(&self.step) >= STEP_CHANGES
            || self.blocks >= STEP_BLOCKS
    }

    /// Returns where the pass goes on, or `None` once it has read the last version.
    fn read_versions(
        &mut self,
        source: &impl Source,
        mut at: LifecycleCursor,
    ) -> Result<Option<LifecycleCursor>, TableError> {
        let mut walk = Walk::<VersionRow>::new(source, self.bucket, "")?;
        walk.seek_past(&at.key, at.rank)?;
        let mut newer =
            history::count_newer(source, self.bucket, &at.key, at.rank.saturating_sub(1), MAX_NEWER_VERSIONS)?;
        let mut paths = PathCache::new(source, self.bucket);
        while !self.is_full() {
            let Some((name, row)) = walk.take()? else { return Ok(None) };
            let path = paths.path_of(&name)?;
            let Some(path) = path.as_deref().filter(|path| self.prefixes().any(|prefix| path.starts_with(prefix)))
            else {
                let Some(next) = self.next_selected_name(&name, path.as_deref())? else { return Ok(None) };
                walk.seek_key(&next);
                self.passed_rows += 1;
                newer = 0;
                at = LifecycleCursor { key: next, rank: u64::MAX, ..LifecycleCursor::default() };
                continue;
            };
            if name != at.key {
                newer = 0;
            }
            if row.is_implicit_directory() {
                self.passed_rows += 1;
            } else {
                let is_alone = row.is_latest() && !walk.has_more_of(&name)?;
                self.judge(&name, &Candidate { name: path, row: &row, newer, is_alone });
            }
            newer = newer.saturating_add(u32::from(!row.is_latest() && !row.is_marker()));
            at = LifecycleCursor { key: name, rank: row.rank(), ..LifecycleCursor::default() };
        }
        Ok(Some(at))
    }

    /// The prefixes of the paths that the pass must look at.
    fn prefixes(&self) -> impl Iterator<Item = &str> {
        let of_rules = self.schedule.rules().filter(|rule| acts_on_versions(rule)).map(|rule| rule.prefix());
        self.encrypts.then_some("").into_iter().chain(of_rules)
    }

    /// Returns the first stored name after `name` that a prefix may select. `path` is the path of `name`, which none
    /// selects, or `None` under a deleted directory.
    fn next_selected_name(&self, name: &str, path: Option<&str>) -> Result<Option<String>, TableError> {
        if !self.bucket.has_directories() {
            return Ok(self.prefixes().filter(|prefix| *prefix > name).min().map(str::to_owned));
        }
        if self.prefixes().next().is_none() {
            return Ok(None);
        }
        let (parent, part) = parent_and_part(name)?;
        let directory = path.and_then(|path| path.strip_suffix(part));
        let rests = self.prefixes().filter_map(|prefix| prefix.strip_prefix(directory?));
        let next = match rests.filter(|rest| *rest > part).min() {
            Some(rest) => StoredName::join(parent, rest),
            None => StoredName::join(DirectoryId(parent.0.saturating_add(1)), ""),
        };
        Ok(Some((*next).to_owned()))
    }

    /// Queues the renamed objects that are to be encrypted. Returns where the pass goes on, or `None` after the last.
    fn read_renamed(
        &mut self,
        source: &impl Source,
        at: LifecycleCursor,
    ) -> Result<Option<LifecycleCursor>, TableError> {
        if !self.encrypts {
            return Ok(None);
        }
        let mut paths = PathCache::new(source, self.bucket);
        // This cursor names the object with which the pass goes on.
        for object in renamed::walk(source, self.bucket, &at.key, at.rank)? {
            let object = object?;
            if self.is_full() {
                return Ok(Some(LifecycleCursor { key: object.first_name, rank: object.rank, ..at }));
            }
            self.passed_rows += 1;
            let row: VersionRow = object.row(source, self.bucket)?;
            if let Some(path) = paths.path_of(&object.name)?
                && self.should_encrypt(&row)
            {
                let candidate = Candidate { name: &path, row: &row, newer: 0, is_alone: false };
                self.queue(&object.name, &candidate, self.schedule.due_class(&candidate, self.now), true);
            }
        }
        Ok(None)
    }

    fn is_locked(&self, row: &VersionRow) -> bool {
        row.attributes
            .as_ref()
            .is_some_and(|labels| locks::is_locked(labels.retention.as_ref(), labels.legal_hold(), self.now, false))
    }

    /// Adds to the step what is due for the version that is stored under `name`.
    fn judge(&mut self, name: &str, candidate: &Candidate<'_>) {
        let row = candidate.row;
        self.counts.examined += 1;
        let class = match self.schedule.due(candidate, self.now) {
            // A delete marker may hide a locked version, because that removes nothing.
            Some(Due::Expiration { .. }) if self.is_locked(row) && !row.is_latest() => {
                self.counts.locked += 1;
                self.schedule.due_class(candidate, self.now)
            }
            Some(Due::Expiration { newer_versions }) => {
                self.expire(name, candidate, newer_versions);
                if !row.is_latest() || self.bucket.versioning() == Versioning::Off {
                    return;
                }
                None
            }
            Some(Due::Transition(class)) => Some(class),
            None => None,
        };
        let encrypts = renamed::former_name(row).is_none() && self.should_encrypt(row);
        if class.is_some() || encrypts {
            self.queue(name, candidate, class, encrypts);
        }
    }

    fn queue(&mut self, name: &str, candidate: &Candidate<'_>, class: Option<&str>, encrypts: bool) {
        let row = candidate.row;
        self.blocks += size_of(row) / MIN_PART_BYTES;
        self.step.rewrites.push(Rewrite {
            key: renamed::former_name(row).unwrap_or(name).to_owned(),
            path: candidate.name.to_owned(),
            rank: row.rank(),
            generation: row.generation,
            storage_class: class.unwrap_or_default().to_owned(),
            encrypts,
        });
    }

    fn expire(&mut self, name: &str, candidate: &Candidate<'_>, newer_versions: u32) {
        let row = candidate.row;
        self.blocks += size_of(row) / MIN_PART_BYTES;
        self.step.expired.push(lifecycle_step::Version {
            key: name.to_owned(),
            path: candidate.name.to_owned(),
            rank: row.rank(),
            generation: row.generation,
            replaced_at: row.replaced_at(),
            tags: if self.step.checks_tags { tags_of(row).to_vec() } else { Vec::new() },
            newer_versions,
        });
    }

    /// Whether to queue a version to be encrypted. One that a lock or a snapshot holds is counted instead: a lock
    /// promises that the version is left alone, and a snapshot would keep the unencrypted blocks anyway.
    fn should_encrypt(&mut self, row: &VersionRow) -> bool {
        let is_plain = !row.is_marker() && row.attributes.as_ref().is_none_or(|labels| labels.encryption.is_none());
        if !self.encrypts || !is_plain || row.directory.is_some() {
            return false;
        }
        let is_locked = self.is_locked(row);
        let was_current = row.modified_at_ms..=row.replaced_at().map_or(u64::MAX, |replaced| replaced.wall_ms);
        let in_snapshot = self.snapshot_times.iter().any(|taken_ms| was_current.contains(taken_ms));
        self.counts.held_by_locks += u64::from(is_locked);
        self.counts.held_by_snapshots += u64::from(in_snapshot && !is_locked);
        !is_locked && !in_snapshot
    }

    /// Returns where the pass goes on, or `None` once it has read the last upload.
    fn read_uploads(
        &mut self,
        source: &impl Source,
        mut at: LifecycleCursor,
    ) -> Result<Option<LifecycleCursor>, TableError> {
        if self.schedule.rules().all(|rule| rule.abort_uploads_days.is_none()) {
            return Ok(None);
        }
        let start = upload_key(BucketId::of(self.bucket), &at.key, &format!("{}\0", at.upload_id));
        for upload in source.scan(&UPLOADS, number_key(self.bucket.id))?.starting_at(start).values() {
            let upload = upload?;
            if self.is_full() {
                return Ok(Some(at));
            }
            self.counts.examined += 1;
            if self.schedule.is_abort_due(&upload, self.now) {
                self.blocks += source.scan(&PARTS, &upload.id)?.count() as u64 + upload.copied_blocks;
                self.step.aborted.push(lifecycle_step::Upload { key: upload.key.clone(), id: upload.id.clone() });
            }
            (at.key, at.upload_id) = (upload.key, upload.id);
        }
        Ok(None)
    }
}
