//! OM's lifecycle passes over one bucket, and the rewrites that they have queued.

use ozone_client::Om;
use ozone_proto::{LifecyclePass, Reason, Refusal};
use serde::Serialize;

use crate::units::{Count, Timestamp};

#[derive(Serialize)]
pub struct Pass {
    pub started_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    pub examined: Count,
    pub expired: Count,
    pub aborted_uploads: Count,
    /// The versions that were due to be removed, and stay because of their lock.
    pub locked: Count,
    pub queued: Count,
    /// The unencrypted versions that the pass has left as they are. Both are zero unless it was asked to encrypt.
    pub held_by_snapshots: Count,
    pub held_by_locks: Count,
}

impl From<LifecyclePass> for Pass {
    fn from(pass: LifecyclePass) -> Self {
        Self {
            started_at: Timestamp(pass.started_at_ms),
            ended_at: (pass.ended_at_ms != 0).then_some(Timestamp(pass.ended_at_ms)),
            examined: Count(pass.examined),
            expired: Count(pass.expired),
            aborted_uploads: Count(pass.aborted_uploads),
            locked: Count(pass.locked),
            queued: Count(pass.queued),
            held_by_snapshots: Count(pass.held_by_snapshots),
            held_by_locks: Count(pass.held_by_locks),
        }
    }
}

#[derive(Serialize)]
pub struct Lifecycle {
    pub running: Option<Pass>,
    pub last_pass: Option<Pass>,
    pub last_encrypting_pass: Option<Pass>,
    pub pending_rewrites: Count,
    pub finished_rewrites: Count,
    pub failed_rewrites: Count,
    pub last_failure: Option<String>,
}

impl Lifecycle {
    /// Returns `None` if the bucket has never had such work. An OM that is too old for the call has had none.
    pub async fn of(om: &Om, bucket: &str) -> Result<Option<Self>, Refusal> {
        let progress = match om.lifecycle_progress(Some(bucket)).await {
            Err(refusal) if refusal.reason() == Reason::Unsupported => None,
            listed => listed?.pop(),
        };
        Ok(progress.map(|progress| Self {
            running: progress.running.map(Pass::from),
            last_pass: progress.last.map(Pass::from),
            last_encrypting_pass: progress.last_encrypting.map(Pass::from),
            pending_rewrites: Count(progress.pending_rewrites),
            finished_rewrites: Count(progress.finished_rewrites),
            failed_rewrites: Count(progress.failed_rewrites),
            last_failure: Some(progress.last_failure).filter(|failure| !failure.is_empty()),
        }))
    }

    /// The passes that there are, each with its name for people.
    pub fn passes(&self) -> Vec<(&'static str, &Pass)> {
        let passes =
            [("Running", &self.running), ("Last", &self.last_pass), ("Last encrypting", &self.last_encrypting_pass)];
        passes.into_iter().filter_map(|(name, pass)| Some((name, pass.as_ref()?))).collect()
    }
}
