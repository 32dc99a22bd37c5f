//! The worker that carries out the rewrites which OM has queued: moving a version to an erasure code, or encrypting it.

mod task;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ozone_core::background::{Progress, Step, Worker};
use ozone_core::version::Feature;
use ozone_proto::{Reason, Refusal, RewriteTask};

use crate::gateway::Gateway;

/// How many versions one gateway rewrites at a time. Small objects need this many to make good progress.
const CONCURRENT_TASKS: usize = 16;
/// How often the worker asks OM for tasks. That also renews its claims, which last a minute.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub struct Rewrites {
    gateway: Arc<Gateway>,
    bytes_per_second: u64,
    /// Whether OM is known to have a queue of rewrites.
    is_finalized: bool,
    /// The unfinished tasks, each of which ends with its id. They outlast a step, so that a large one keeps no other
    /// slot idle. They advance only during a step, so that the rate limit sees all of their bytes.
    running: FuturesUnordered<BoxFuture<'static, Vec<u8>>>,
    /// The ids of those tasks.
    claimed: HashSet<Vec<u8>>,
}

impl Rewrites {
    pub fn new(gateway: Arc<Gateway>, bytes_per_second: u64) -> Self {
        let running = FuturesUnordered::new();
        Self { gateway, bytes_per_second, is_finalized: false, running, claimed: HashSet::new() }
    }

    /// Renews the claims on the unfinished tasks, and fills the free slots. If a claim lapses, two gateways may do the
    /// task. OM takes the blocks of the first to finish.
    async fn claim(&mut self, progress: &Progress) -> Result<(), Refusal> {
        let free_slots = CONCURRENT_TASKS.saturating_sub(self.running.len()) as u32;
        let working_on = Vec::from_iter(self.claimed.iter().cloned());
        for task in self.gateway.om.claim_rewrites(working_on, free_slots).await? {
            self.start(task, progress.clone());
        }
        Ok(())
    }

    fn start(&mut self, task: RewriteTask, progress: Progress) {
        let gateway = self.gateway.clone();
        self.claimed.insert(task.id.clone());
        self.running.push(Box::pin(async move {
            task::carry_out(&gateway, &task, &progress).await;
            task.id
        }));
    }

    /// Works on the tasks until one has ended, or until it is time to ask OM again.
    async fn advance(&mut self) {
        let mut ended = tokio::time::timeout(POLL_INTERVAL, self.running.next()).await.ok().flatten();
        while let Some(id) = ended {
            self.claimed.remove(&id);
            ended = self.running.next().now_or_never().flatten();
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
        loop {
            match self.claim(progress).await {
                // OM has been restored from a backup that was made before finalization.
                Err(refusal) if refusal.reason() == Reason::NotFinalized => {
                    self.is_finalized = false;
                    self.running.clear();
                    self.claimed.clear();
                    return Ok(Step::Standby);
                }
                outcome => outcome?,
            }
            if self.running.is_empty() {
                return Ok(Step::CaughtUp);
            }
            self.advance().await;
            // No claim is renewed during the rate limit's pause after a step, so that pause has to be short.
            if self.running.is_empty() || progress.delay() <= POLL_INTERVAL {
                return Ok(Step::More);
            }
        }
    }

    async fn wait(&mut self) {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
