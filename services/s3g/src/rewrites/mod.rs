//! The worker that carries out the rewrites which OM has queued: moving a version to an erasure code, or encrypting it.

mod task;

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ozone_core::background::{Progress, Step, Worker};
use ozone_core::version::Feature;
use ozone_proto::{Reason, Refusal, RewriteTask};
use parking_lot::Mutex;

use crate::gateway::Gateway;

/// How many versions one gateway rewrites at a time. Small objects need this many to make good progress.
const CONCURRENT_TASKS: u32 = 16;
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// OM hands a task out anew after a minute, so a claim survives two renewals that fail.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(15);

pub struct Rewrites {
    gateway: Arc<Gateway>,
    bytes_per_second: u64,
    /// Whether OM is known to have a queue of rewrites.
    is_finalized: bool,
}

impl Rewrites {
    pub fn new(gateway: Arc<Gateway>, bytes_per_second: u64) -> Self {
        Self { gateway, bytes_per_second, is_finalized: false }
    }

    /// Carries out the tasks, and keeps the claims on the unfinished ones alive.
    async fn carry_out(&self, tasks: &[RewriteTask], progress: &Progress) {
        let unfinished = Mutex::new(Vec::from_iter(tasks.iter().map(|task| task.id.clone())));
        let unfinished = &unfinished;
        let mut work = Vec::new();
        for task in tasks {
            work.push(async move {
                task::carry_out(&self.gateway, task, progress).await;
                unfinished.lock().retain(|id| *id != task.id);
            });
        }
        let renew = async {
            loop {
                tokio::time::sleep(RENEWAL_INTERVAL).await;
                let ids = unfinished.lock().clone();
                // If a claim lapses, two gateways may do the task. OM takes the blocks of the first to finish.
                if let Err(refusal) = self.gateway.om.claim_rewrites(ids, 0).await {
                    tracing::warn!(%refusal, "cannot renew the claims on rewrites");
                }
            }
        };
        tokio::select! {
            _ = join_all(work) => {}
            () = renew => {}
        }
    }
}

impl Worker for Rewrites {
    const NAME: &'static str = "rewrites";
    const UNIT: &'static str = "bytes";

    fn rate(&self) -> Option<u64> {
        Some(self.bytes_per_second)
    }

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        self.is_finalized = self.is_finalized || self.gateway.om.has_feature(Feature::LIFECYCLE).await?;
        if !self.is_finalized {
            return Ok(Step::Standby);
        }
        let tasks = match self.gateway.om.claim_rewrites(Vec::new(), CONCURRENT_TASKS).await {
            // OM has been restored from a backup that was made before finalization.
            Err(refusal) if refusal.reason() == Reason::NotFinalized => {
                self.is_finalized = false;
                return Ok(Step::Standby);
            }
            tasks => tasks?,
        };
        if tasks.is_empty() {
            return Ok(Step::CaughtUp);
        }
        self.carry_out(&tasks, progress).await;
        Ok(Step::More)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
