//! Carries out one rewrite, and reports to OM how it ended.

use std::time::Duration;

use futures::TryStreamExt;
use ozone_core::background::Progress;
use ozone_proto::{FinishRewriteRequest, Reason, Refusal, RewriteTask, required};

use crate::encryption::{ContentWriter, Protection, StoredBody};
use crate::gateway::Gateway;
use crate::gateway::metrics::RewriteOutcome;
use crate::protocol::error::{Code, Error};

/// All rewrites together get one user's share of the buffers for reading ahead. No user can have this name.
const BUFFER_USER: &str = "(rewrites)";
/// How often a task is tried while the cause of its failure may pass. After that, it is left in OM's queue.
const ATTEMPTS: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub async fn carry_out(gateway: &Gateway, task: &RewriteTask, progress: &Progress) {
    let mut attempts = 1;
    let outcome = loop {
        match rewrite(gateway, task, progress).await {
            Ok(true) => break RewriteOutcome::Rewritten,
            Ok(false) => break RewriteOutcome::Overtaken,
            Err(refusal) if may_be_temporary(&refusal) && attempts < ATTEMPTS => {
                attempts += 1;
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            // A report would take the task off the queue for good. Without one, OM hands it out when the claim lapses.
            Err(refusal) if may_be_temporary(&refusal) => {
                progress.note_failure(refusal.reason());
                tracing::warn!(bucket = task.bucket, generation = task.generation, %refusal, "a rewrite is postponed");
                break RewriteOutcome::Postponed;
            }
            Err(refusal) => {
                progress.note_failure(refusal.reason());
                report_failure(gateway, task, refusal).await;
                break RewriteOutcome::Failed;
            }
        }
    };
    gateway.metrics.rewrote(outcome);
}

/// Whether a later try, or another gateway, may succeed. Any other failure is a fault of the object or of the named key.
fn may_be_temporary(refusal: &Refusal) -> bool {
    refusal.is_transient() || refusal.reason() == Reason::LeaseExpired
}

fn report_of(task: &RewriteTask) -> FinishRewriteRequest {
    FinishRewriteRequest { id: task.id.clone(), generation: task.generation, ..FinishRewriteRequest::default() }
}

async fn report_failure(gateway: &Gateway, task: &RewriteTask, refusal: Refusal) {
    tracing::warn!(bucket = task.bucket, generation = task.generation, %refusal, "a rewrite failed");
    let failure = format!("{}: {}", refusal.reason().name(), refusal.message);
    if let Err(refusal) = gateway.om.finish_rewrite(FinishRewriteRequest { failure, ..report_of(task) }).await {
        tracing::warn!(%refusal, "cannot report a failed rewrite, so OM will hand it out again");
    }
}

fn without_key(error: Error) -> Refusal {
    let reason = match error.code {
        // The second means that this gateway has no key service. Another one may have it.
        Code::ServiceUnavailable | Code::NotImplemented => Reason::Unavailable,
        _ => Reason::InvalidRequest,
    };
    reason.because(error.message)
}

/// Writes the version's stored bytes into new blocks, and commits them. Returns whether the version got them.
async fn rewrite(gateway: &Gateway, task: &RewriteTask, progress: &Progress) -> Result<bool, Refusal> {
    let old = required(task.content.as_ref(), "content")?;
    let length = old.stored_size().filter(|_| old.blocks_add_up() && (old.runs.is_empty() || task.encrypt.is_none()));
    let length = length.ok_or_else(|| Reason::InvalidArgument.because("the version's record does not fit the task"))?;
    // Ciphertext is moved as it is, so a transition needs no key.
    let protection = match &task.encrypt {
        Some(rule) => Protection::for_rewrite(gateway, rule).await.map_err(without_key)?,
        None => Protection::default(),
    };

    let blocks = gateway.blocks.for_user(BUFFER_USER);
    let mut pieces = blocks.read(task.generation, old.blocks.clone(), 0..length);
    // A tiny object that its PUT replicated stays replicated when it is encrypted. Only a transition codes it.
    let is_replicated = old.blocks.iter().all(|block| !block.code().is_coded());
    let code = if task.encrypt.is_some() && is_replicated { blocks.code_for(task.code(), length) } else { task.code() };
    let mut writer = ContentWriter::new(blocks.background_writer(code), &protection, length)?;
    while let Some(piece) = pieces.try_next().await? {
        progress.add(piece.len() as u64);
        writer.write(piece).await?;
        let delay = progress.delay();
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
    }
    let StoredBody { content, written } = writer.finish().await?;
    if content.size != length || !content.blocks_add_up() {
        return Err(
            Reason::DataLost.because(format!("only {} of the version's {length} bytes were moved", content.size))
        );
    }

    let encryption = protection.encryption().cloned();
    let report = FinishRewriteRequest { blocks: content.blocks, runs: content.runs, encryption, ..report_of(task) };
    let outcome = gateway.om.finish_rewrite(report).await;
    drop(written);
    outcome.inspect_err(|refusal| gateway.drop_leases_if_expired(refusal))
}
