//! Stores a bucket's rules, and applies the steps of its passes and the ends of its rewrites.

use ozone_consensus::Fault;
use ozone_proto::om_command::{FinishRewrite, LifecycleStep, lifecycle_step};
use ozone_proto::{
    BucketRow, Content, FinishRewriteResponse, KeyRow, Lifecycle, LifecyclePass, LifecycleProgress,
    LifecycleProgressRow, LifecycleRow, Reason, Rewrite, VersionRow, Versioning,
};
use ozone_tables::{Source, TableError, number_at, number_key};

use super::rewrites::{Queued, find_queued};
use crate::applier::Applier;
use crate::ids::BucketId;
use crate::namespace::history::{self, Version};
use crate::namespace::versions::delete_marker;
use crate::namespace::{configs, keys, paths};
use crate::tables::{BUCKETS, HasContent, LIFECYCLE_PROGRESS, REWRITES, UPLOADS, find_bucket, upload_key, version_key};
use crate::tenants;

const MAX_FAILURE_CHARACTERS: usize = 500;

/// Whether a version is still as the leader found it, in all that a rule can depend on.
fn is_as_read(
    source: &impl Source,
    bucket: &BucketRow,
    row: &KeyRow,
    read: &lifecycle_step::Version,
    checks_tags: bool,
) -> Result<bool, TableError> {
    let tags = row.attributes.as_ref().map_or(&[][..], |attributes| &attributes.tags);
    let wanted = read.newer_versions;
    let must_be_alone = row.is_marker() && row.is_latest();
    Ok((row.generation, row.replaced_at()) == (read.generation, read.replaced_at)
        && !row.is_implicit_directory()
        // A directory above the version may have been renamed or deleted.
        && (!bucket.has_directories() || paths::path_of(source, bucket, &read.key)?.as_ref() == Some(&read.path))
        && (!checks_tags || tags == read.tags)
        && (wanted == 0 || history::count_newer(source, bucket, &read.key, read.rank, wanted)? == wanted)
        && (!must_be_alone || history::older::<VersionRow>(source, bucket, &read.key, read.rank)?.is_none()))
}

fn is_plain(row: &KeyRow) -> bool {
    row.attributes.as_ref().is_none_or(|attributes| attributes.encryption.is_none())
}

impl Applier<'_, '_> {
    pub fn set_lifecycle(&mut self, mut bucket: BucketRow, lifecycle: Lifecycle) -> Result<(), TableError> {
        let lifecycle = Some(lifecycle).filter(|lifecycle| !lifecycle.rules.is_empty());
        // A tool that puts the same rules again and again must not keep the pass from ending.
        if configs::get::<LifecycleRow>(self.tables, BucketId::of(&bucket))?.lifecycle == lifecycle {
            return Ok(());
        }
        bucket.has_lifecycle = lifecycle.is_some();
        self.restart_pass(&bucket, false)?;
        let put_at = Some(self.sender_time()?);
        self.set_config(bucket, &LifecycleRow { lifecycle, put_at })
    }

    /// Drops the bucket's running pass, and asks for a new one. The new one encrypts if this call or an earlier one
    /// asks for that.
    pub fn restart_pass(&mut self, bucket: &BucketRow, encrypts: bool) -> Result<(), TableError> {
        let row = self.tables.get(&LIFECYCLE_PROGRESS, number_key(bucket.id))?.unwrap_or_default();
        let earlier = row.progress.unwrap_or_default();
        let encryption_requested = encrypts || earlier.encryption_requested;
        let progress = LifecycleProgress {
            bucket: bucket.name.clone(),
            running: None,
            pass_requested: bucket.has_lifecycle || encryption_requested,
            encryption_requested,
            ..earlier
        };
        let row = LifecycleProgressRow { progress: Some(progress), cursor: None, step: row.step + 1 };
        self.tables.put(&LIFECYCLE_PROGRESS, number_key(bucket.id), &row);
        Ok(())
    }

    /// Applies one step of a pass, and returns its counts. A step that was planned for other rules does nothing.
    pub fn take_lifecycle_step(&mut self, step: LifecycleStep) -> Result<LifecyclePass, Fault> {
        let row = self.tables.get(&LIFECYCLE_PROGRESS, number_key(step.bucket_id))?;
        let Some(mut progress) = row.filter(|row| row.step == step.step).and_then(|row| row.progress) else {
            return Ok(LifecyclePass::default());
        };
        self.stamp.nonce = step.nonce;
        self.stamp.sender_ms = step.now_ms;
        let before = find_bucket(self.tables, &progress.bucket)?;
        let mut bucket = before.clone();
        let mut counts = step.counts.unwrap_or_default();
        for version in &step.expired {
            self.expire(&mut bucket, version, step.checks_tags, &mut counts)?;
        }
        for upload in &step.aborted {
            if self.tables.get(&UPLOADS, upload_key(BucketId::of(&bucket), &upload.key, &upload.id))?.is_some() {
                self.abort_upload(&mut bucket, &upload.key, &upload.id)?;
                counts.aborted_uploads += 1;
            }
        }
        for rewrite in &step.rewrites {
            counts.queued += 1;
            progress.pending_rewrites += u64::from(self.queue_rewrite(&bucket, rewrite)?);
        }
        self.store_counts(&before, &bucket)?;

        let encrypts = progress.encryption_requested;
        let new = LifecyclePass { started_at_ms: step.now_ms, encrypts, ..LifecyclePass::default() };
        let pass = sum(progress.running.take().unwrap_or(new), counts);
        progress.pass_requested = false;
        if step.cursor.is_some() {
            progress.running = Some(pass);
        } else {
            progress.last = Some(LifecyclePass { ended_at_ms: step.now_ms, ..pass });
            progress.last_encrypting = progress.last.filter(|_| encrypts).or(progress.last_encrypting);
            progress.encryption_requested = false;
        }
        let row = LifecycleProgressRow { progress: Some(progress), cursor: step.cursor, step: step.step + 1 };
        self.tables.put(&LIFECYCLE_PROGRESS, number_key(step.bucket_id), &row);
        Ok(counts)
    }

    /// Stores a bucket that background work has changed. No limit of its tenant refuses that work.
    fn store_counts(&mut self, before: &BucketRow, after: &BucketRow) -> Result<(), TableError> {
        self.tables.put(&BUCKETS, after.name.as_str(), after);
        self.recount_tenant(tenants::of_user(self.tables, &after.owner)?, before, after)
    }

    fn expire(
        &mut self,
        bucket: &mut BucketRow,
        read: &lifecycle_step::Version,
        checks_tags: bool,
        counts: &mut LifecyclePass,
    ) -> Result<(), TableError> {
        let Some(row) = history::by_rank::<KeyRow>(self.tables, bucket, &read.key, read.rank)? else { return Ok(()) };
        if !is_as_read(self.tables, bucket, &row, read, checks_tags)? {
            return Ok(());
        }
        if row.is_current() && bucket.versioning() != Versioning::Off {
            self.add_version(bucket, &read.key, Some(row), delete_marker())?;
        } else if !self.delete_entry(bucket, &read.key, row, false)? {
            counts.locked += 1;
            return Ok(());
        }
        counts.expired += 1;
        Ok(())
    }

    /// Queues a rewrite, and returns whether the queue has grown. A version whose blocks are erasure-coded already
    /// only takes its new class.
    fn queue_rewrite(&mut self, bucket: &BucketRow, rewrite: &Rewrite) -> Result<bool, TableError> {
        let Some(Queued { name, mut row, rewrite, .. }) = find_queued(self.tables, bucket, rewrite.clone())? else {
            return Ok(false);
        };
        // A transition or an append may have given the version another generation, and it must still be encrypted.
        if row.generation != rewrite.generation && !(rewrite.encrypts && is_plain(&row)) {
            return Ok(false);
        }
        let row_key = version_key(BucketId::of(bucket), &rewrite.key, rewrite.rank);
        let queued = self.tables.get(&REWRITES, &row_key)?;
        let encrypts = rewrite.encrypts || (queued.as_ref().is_some_and(|queued| queued.encrypts) && is_plain(&row));
        if !encrypts && row.content()?.blocks.iter().all(|block| block.code().is_coded()) {
            row.attributes.get_or_insert_default().storage_class.clone_from(&rewrite.storage_class);
            self.store_attributes(bucket, &name, &row)?;
            return Ok(false);
        }
        // A gateway may be at work on the queued task, so only a request to encrypt replaces it.
        if queued.as_ref().is_none_or(|queued| queued.generation != row.generation || rewrite.encrypts) {
            self.tables.put(&REWRITES, row_key, &Rewrite { generation: row.generation, encrypts, ..rewrite });
        }
        Ok(queued.is_none())
    }

    pub fn finish_rewrite(&mut self, finish: FinishRewrite) -> Result<FinishRewriteResponse, Fault> {
        let queued = self.tables.get(&REWRITES, &finish.id)?;
        let Some(rewrite) = queued.filter(|rewrite| rewrite.generation == finish.generation) else {
            return Ok(FinishRewriteResponse::default());
        };
        self.tables.delete(&REWRITES, finish.id.clone());
        let progress_key = number_key(number_at(&finish.id, 0));
        // A bucket that has been deleted has no progress any more.
        let Some(mut row) = self.tables.get(&LIFECYCLE_PROGRESS, progress_key)? else {
            return Ok(FinishRewriteResponse::default());
        };
        let progress = row.progress.get_or_insert_default();
        progress.pending_rewrites = progress.pending_rewrites.saturating_sub(1);
        let mut rewritten = false;
        if !finish.failure.is_empty() {
            progress.failed_rewrites += 1;
            progress.last_failure = finish.failure.chars().take(MAX_FAILURE_CHARACTERS).collect();
        } else {
            let bucket = find_bucket(self.tables, &progress.bucket)?;
            match find_queued(self.tables, &bucket, rewrite)? {
                Some(queued) if queued.row.generation == finish.generation && !finish.is_withdrawn => {
                    rewritten = self.rewrite(bucket, queued, finish)?;
                }
                // An append has come first. It leaves the object unencrypted, and no later pass would encrypt it.
                Some(Queued { row, rewrite, .. })
                    if row.generation != finish.generation && rewrite.encrypts && is_plain(&row) =>
                {
                    self.tables.put(&REWRITES, finish.id, &Rewrite { generation: row.generation, ..rewrite });
                    progress.pending_rewrites += 1;
                }
                _ => {}
            }
            progress.finished_rewrites += u64::from(rewritten);
        }
        self.tables.put(&LIFECYCLE_PROGRESS, progress_key, &row);
        Ok(FinishRewriteResponse { rewritten })
    }

    /// Gives a version its new blocks, and returns whether it did. Uncommitted blocks end with their lease.
    fn rewrite(&mut self, before: BucketRow, queued: Queued, finish: FinishRewrite) -> Result<bool, Fault> {
        let Queued { name, row: old, rewrite, .. } = queued;
        if rewrite.encrypts != finish.encryption.is_some() {
            return Err(Reason::PreconditionFailed.because("the rewrite has changed since it was handed out").into());
        }
        if rewrite.encrypts && self.is_locked(&old, false)? {
            return Ok(false);
        }
        let mut attributes = old.attributes.clone().unwrap_or_default();
        let mut content = Content { blocks: finish.blocks, ..old.content()?.clone() };
        if rewrite.encrypts {
            attributes.encryption = finish.encryption;
            content.runs = finish.runs;
        }
        // The task may have gained its class after it was handed out. The next pass then moves the version.
        if !rewrite.storage_class.is_empty() && content.blocks.iter().all(|block| block.code().is_coded()) {
            attributes.storage_class = rewrite.storage_class;
        }
        keys::check_encryption(Some(&attributes), &content)?;
        self.commit_blocks(&content)?;
        let new = KeyRow { content: Some(content), attributes: Some(attributes), ..old.clone() };
        let mut bucket = before.clone();
        self.replace_version(&mut bucket, &name, old, new)?;
        self.store_counts(&before, &bucket)?;
        Ok(true)
    }
}

/// Adds the counts of a step to its pass.
fn sum(pass: LifecyclePass, step: LifecyclePass) -> LifecyclePass {
    LifecyclePass {
        examined: pass.examined + step.examined,
        expired: pass.expired + step.expired,
        aborted_uploads: pass.aborted_uploads + step.aborted_uploads,
        locked: pass.locked + step.locked,
        queued: pass.queued + step.queued,
        held_by_snapshots: pass.held_by_snapshots + step.held_by_snapshots,
        held_by_locks: pass.held_by_locks + step.held_by_locks,
        ..pass
    }
}
