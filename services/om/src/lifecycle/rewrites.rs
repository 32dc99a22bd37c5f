//! Hands the queued rewrites out to gateways, on the leader. Claims are not stored: a new leader may hand a rewrite out
//! again, and the gateway that finishes it first wins.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ozone_proto::om_command::FinishRewrite;
use ozone_proto::{
    BucketRow, EncryptionRule, ErasureCode, KeyRow, LifecycleRow, Moment, Rewrite, RewriteTask, VersionRow,
    is_cold_class,
};
use ozone_tables::{Source, TableError, number_at, number_key};
use prost::Message;

use super::check::MAX_NEWER_VERSIONS;
use super::schedule::{Candidate, Schedule};
use crate::ids::BucketId;
use crate::namespace::{configs, history, paths, renamed};
use crate::tables::{BUCKETS, HasContent, LIFECYCLE_PROGRESS, REWRITES};
use crate::tenants;

const CLAIM_TIME: Duration = Duration::from_mins(1);
/// One call reads at most this many rows of the queue, and hands out no further task once it has this many bytes.
const MAX_ROWS: usize = 1000;
const MAX_TASK_BYTES: usize = 4 << 20;

/// The erasure code of the cold storage classes in a bucket.
pub fn cold_code(bucket: &BucketRow, default_code: ErasureCode) -> ErasureCode {
    [bucket.code(), default_code].into_iter().find(|code| code.is_coded()).unwrap_or(ErasureCode::Rs32)
}

/// The erasure code of an object of this storage class.
pub fn code_of(bucket: &BucketRow, storage_class: &str, default_code: ErasureCode) -> ErasureCode {
    if is_cold_class(storage_class) { cold_code(bucket, default_code) } else { bucket.code() }
}

/// The version that a rewrite is about, wherever it is now.
pub(super) struct Queued {
    pub name: String,
    pub path: String,
    pub row: KeyRow,
    /// What is still to be done.
    pub rewrite: Rewrite,
}

/// Finds the version of a rewrite, which may have another generation by now. A transition was judged by a path, so it is
/// dropped if the version has left that path. A request to encrypt follows the version through its renames.
pub(super) fn find_queued(
    source: &impl Source,
    bucket: &BucketRow,
    mut rewrite: Rewrite,
) -> Result<Option<Queued>, TableError> {
    let Some((name, row)) = renamed::locate(source, bucket, &rewrite.key, rewrite.rank)? else { return Ok(None) };
    let Some(path) = paths::path_of(source, bucket, &name)? else { return Ok(None) };
    if path != rewrite.path {
        rewrite.storage_class.clear();
    }
    let is_wanted = rewrite.encrypts || !rewrite.storage_class.is_empty();
    Ok(is_wanted.then_some(Queued { name, path, row, rewrite }))
}

/// What the tasks depend on, beside the tables.
pub struct Context<'a> {
    pub day_ms: u64,
    pub now: Moment,
    pub default_code: ErasureCode,
    pub encryption_of: &'a dyn Fn(&BucketRow) -> Result<EncryptionRule, TableError>,
}

/// The rewrites that gateways are working on.
#[derive(Default)]
pub struct Claims {
    renewed: HashMap<Vec<u8>, Instant>,
    /// The next search starts at this row, so that it does not step over the rows that were deleted before it.
    next_row: Vec<u8>,
}

/// What one search of the queue has found.
#[derive(Default)]
pub struct Found {
    pub tasks: Vec<RewriteTask>,
    /// The commands that take the rewrites which are no longer wanted, or not allowed, off the queue.
    pub withdrawals: Vec<FinishRewrite>,
}

/// What becomes of a queued rewrite.
enum Verdict {
    Task(Box<RewriteTask>),
    /// Its version has changed, or no rule asks for it any more.
    Unwanted,
    /// It counts as failed, for this reason.
    Refused(String),
}

impl Claims {
    pub fn renew(&mut self, ids: Vec<Vec<u8>>) {
        let now = Instant::now();
        self.renewed.retain(|_, renewed| now.duration_since(*renewed) < CLAIM_TIME);
        self.renewed.extend(ids.into_iter().map(|id| (id, now)));
    }

    pub fn release(&mut self, id: &[u8]) {
        self.renewed.remove(id);
    }

    /// Claims up to `limit` rewrites that nobody is working on.
    pub fn claim(&mut self, source: &impl Source, context: &Context<'_>, limit: usize) -> Result<Found, TableError> {
        let mut found = Found::default();
        let mut bytes = 0;
        let start = std::mem::take(&mut self.next_row);
        for (position, entry) in source.scan(&REWRITES, [])?.starting_at(start).enumerate() {
            let (id, rewrite) = entry?;
            if found.tasks.len() >= limit || bytes >= MAX_TASK_BYTES || position == MAX_ROWS {
                self.next_row = id;
                break;
            }
            if self.renewed.contains_key(&id) {
                continue;
            }
            let generation = rewrite.generation;
            match task_for(source, context, &id, rewrite)? {
                Verdict::Task(task) => {
                    bytes += task.encoded_len();
                    self.renewed.insert(id, Instant::now());
                    found.tasks.push(*task);
                }
                Verdict::Unwanted => {
                    found.withdrawals.push(FinishRewrite { id, generation, is_withdrawn: true, ..Default::default() })
                }
                Verdict::Refused(failure) => {
                    found.withdrawals.push(FinishRewrite { id, generation, failure, ..Default::default() })
                }
            }
        }
        Ok(found)
    }
}

/// Describes a rewrite for a gateway, if it is still wanted and is allowed.
fn task_for(source: &impl Source, context: &Context<'_>, id: &[u8], rewrite: Rewrite) -> Result<Verdict, TableError> {
    let progress = source.get(&LIFECYCLE_PROGRESS, number_key(number_at(id, 0)))?.and_then(|row| row.progress);
    let Some(bucket) = progress.map_or(Ok(None), |progress| source.get(&BUCKETS, progress.bucket))? else {
        return Ok(Verdict::Unwanted);
    };
    let found = find_queued(source, &bucket, rewrite)?;
    let Some(queued) = found.filter(|queued| queued.row.generation == queued.rewrite.generation) else {
        return Ok(Verdict::Unwanted);
    };
    if !queued.rewrite.encrypts && !is_transition_due(source, context, &bucket, &queued)? {
        return Ok(Verdict::Unwanted);
    }
    let Queued { path, row, rewrite, .. } = queued;
    let encrypt = rewrite.encrypts.then(|| (context.encryption_of)(&bucket)).transpose()?;
    // The bucket's rule may have changed since the admin's command was checked.
    if let Some(Err(refusal)) = encrypt.as_ref().map(|rule| tenants::check_kms_key(&bucket.owner, rule)) {
        return Ok(Verdict::Refused(refusal.message));
    }
    let own_class = row.attributes.as_ref().map_or("", |attributes| &attributes.storage_class);
    let class = if rewrite.storage_class.is_empty() { own_class } else { &rewrite.storage_class };
    let code = code_of(&bucket, class, context.default_code);
    let mut content = row.into_content()?;
    content.runs.iter_mut().for_each(|run| run.key.clear());
    Ok(Verdict::Task(Box::new(RewriteTask {
        id: id.to_vec(),
        generation: rewrite.generation,
        content: Some(content),
        code: code.into(),
        encrypt,
        key: path,
        bucket: bucket.name,
    })))
}

fn is_transition_due(
    source: &impl Source,
    context: &Context<'_>,
    bucket: &BucketRow,
    queued: &Queued,
) -> Result<bool, TableError> {
    let Queued { name, path, rewrite: Rewrite { rank, .. }, .. } = queued;
    let Some(row) = history::by_rank::<VersionRow>(source, bucket, name, *rank)? else { return Ok(false) };
    let rules: LifecycleRow = configs::get(source, BucketId::of(bucket))?;
    let newer = history::count_newer(source, bucket, name, *rank, MAX_NEWER_VERSIONS)?;
    let candidate = Candidate { name: path, row: &row, newer, is_alone: false };
    Ok(Schedule { row: &rules, day_ms: context.day_ms }.due_class(&candidate, context.now).is_some())
}
