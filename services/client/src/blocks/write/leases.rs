//! The block leases that a writer holds: getting them ahead of need, renewing them and giving them back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use ozone_core::ids::{ContainerId, LocalId};
use ozone_proto::{BlockLease, ErasureCode, LeaseRequest, Reason, Refusal};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::blocks::Shared;
use crate::blocks::recent_failures::RecentFailures;
use crate::rpc::Om;

/// The most leases that a pool aims to hold in order to spread its writes over containers.
const MAX_SPREAD: usize = 8;
const PREFETCH_BACKOFF: Duration = Duration::from_secs(1);

/// A range of block ids in one open container. The lease is renewed at OM for as long as anything holds this value, and
/// is released when the value is dropped.
pub struct Lease {
    pub grant: BlockLease,
    usage: Arc<Usage>,
    acquired: Instant,
    failure_reported: AtomicBool,
    _release: DropGuard,
}

/// What a lease shares with the task that renews it.
struct Usage {
    token: Mutex<String>,
    taken: AtomicU32,
    retired: AtomicBool,
}

impl Lease {
    fn start(shared: &Shared, grant: BlockLease, acquired: Instant) -> Arc<Self> {
        let usage = Arc::new(Usage { token: Mutex::new(grant.token.clone()), taken: 0.into(), retired: false.into() });
        let dropped = CancellationToken::new();
        let duration = Duration::from_millis(grant.duration_ms);
        shared.tasks.spawn(renew_until_dropped(
            shared.cluster.om().clone(),
            grant.first_local_id,
            duration,
            usage.clone(),
            dropped.clone(),
        ));
        Arc::new(Self { grant, usage, acquired, failure_reported: false.into(), _release: dropped.drop_guard() })
    }

    pub fn token(&self) -> String {
        self.usage.token.lock().clone()
    }

    /// Stops new chunks from being written under this lease.
    pub fn retire(&self) {
        self.usage.retired.store(true, Ordering::Relaxed);
    }

    pub fn is_retired(&self) -> bool {
        self.usage.retired.load(Ordering::Relaxed)
    }

    /// Marks the lease's failure as reported. Returns true only to the first caller, which must send the report.
    pub fn claim_failure_report(&self) -> bool {
        !self.failure_reported.swap(true, Ordering::Relaxed)
    }

    fn ids_left(&self) -> u32 {
        self.grant.count.saturating_sub(self.usage.taken.load(Ordering::Relaxed))
    }

    /// Whether a new block may be started under this lease. An old lease takes no new blocks, so that it can end. Only
    /// then are its uncommitted blocks reclaimed.
    fn can_start_block(&self) -> bool {
        !self.is_retired() && self.ids_left() > 0 && self.acquired.elapsed() < self.fresh_for()
    }

    fn fresh_for(&self) -> Duration {
        Duration::from_millis(self.grant.duration_ms) / 2
    }
}

/// Renews a lease until it is dropped, and then releases it.
async fn renew_until_dropped(
    om: Om,
    first_local_id: u64,
    duration: Duration,
    usage: Arc<Usage>,
    dropped: CancellationToken,
) {
    let renew = async {
        loop {
            tokio::time::sleep(duration / 4).await;
            match om.renew_lease(first_local_id).await {
                Ok(token) => *usage.token.lock() = token,
                Err(refusal) => {
                    tracing::warn!(%refusal, "cannot renew a block lease");
                    usage.retired.store(true, Ordering::Relaxed);
                    if refusal.reason() == Reason::LeaseExpired {
                        return;
                    }
                }
            }
        }
    };
    if dropped.run_until_cancelled(renew).await.is_none()
        && let Err(refusal) = om.release_lease(first_local_id, usage.taken.load(Ordering::Relaxed)).await
    {
        tracing::warn!(%refusal, "cannot release a block lease, so it will expire");
    }
}

/// The leases that are ready for use, with one pool for each erasure code.
#[derive(Default)]
pub struct Pools {
    by_code: [Pool; ErasureCode::ALL.len()],
    /// Containers that have just failed a write or begun to close. New leases avoid them.
    pub abandoned_containers: RecentFailures<ContainerId>,
}

impl Pools {
    pub fn clear(&self) {
        self.by_code.iter().for_each(|pool| pool.held.lock().leases.clear());
    }

    /// Makes every request for a lease with this code fail, as if OM had just refused one.
    #[cfg(test)]
    pub async fn refuse(&self, code: ErasureCode, refusal: Refusal) {
        *self.of(code).acquire_lock.lock().await = Some((Instant::now() + Duration::from_secs(3600), refusal));
    }

    fn of(&self, code: ErasureCode) -> &Pool {
        &self.by_code[code as usize]
    }
}

#[derive(Default)]
struct Pool {
    held: Mutex<Held>,
    /// This lock allows one lease request at a time. It guards the last refusal and its time, so that callers who were
    /// waiting behind a refused request get the same answer.
    acquire_lock: Arc<tokio::sync::Mutex<Option<(Instant, Refusal)>>>,
}

#[derive(Default)]
struct Held {
    leases: Vec<Arc<Lease>>,
    turn: usize,
}

impl Pool {
    /// Takes a block id from the next lease in turn. Returns the lease, the id, and whether the pool is running low.
    fn try_take(&self) -> Option<(Arc<Lease>, LocalId, bool)> {
        let mut held = self.held.lock();
        held.leases.retain(|lease| lease.can_start_block());
        held.turn = held.turn.wrapping_add(1);
        let lease = held.leases.get(held.turn.checked_rem(held.leases.len())?)?.clone();
        let local_id = lease.grant.first_local_id + u64::from(lease.usage.taken.fetch_add(1, Ordering::Relaxed));
        let ample = held.leases.iter().filter(|lease| lease.ids_left() > lease.grant.count / 4).count();
        let wanted = (lease.grant.spread as usize).clamp(1, MAX_SPREAD);
        Some((lease, LocalId(local_id), ample < wanted))
    }
}

impl Shared {
    /// Returns an unused block id and its lease, and acquires a new lease if necessary.
    pub(super) async fn take_block_id(self: &Arc<Self>, code: ErasureCode) -> Result<(Arc<Lease>, LocalId), Refusal> {
        let asked = Instant::now();
        let mut turn = None;
        loop {
            if let Some((lease, local_id, running_low)) = self.leases.of(code).try_take() {
                drop(turn);
                if running_low {
                    self.prefetch(code);
                }
                return Ok((lease, local_id));
            }
            let Some(last_refusal) = &mut turn else {
                turn = Some(self.leases.of(code).acquire_lock.lock().await);
                continue;
            };
            match &**last_refusal {
                Some((at, refusal)) if *at > asked => return Err(refusal.clone()),
                _ => self.acquire(code, last_refusal).await?,
            }
        }
    }

    fn prefetch(self: &Arc<Self>, code: ErasureCode) {
        if let Ok(mut last_refusal) = self.leases.of(code).acquire_lock.clone().try_lock_owned()
            && last_refusal.as_ref().is_none_or(|(at, _)| at.elapsed() > PREFETCH_BACKOFF)
        {
            let shared = self.clone();
            // The result can be ignored: a writer that finds the pool empty gets the error itself.
            tokio::spawn(async move { shared.acquire(code, &mut last_refusal).await });
        }
    }

    async fn acquire(
        self: &Arc<Self>,
        code: ErasureCode,
        last_refusal: &mut Option<(Instant, Refusal)>,
    ) -> Result<(), Refusal> {
        let request = LeaseRequest {
            used: None,
            avoid_containers: self.leases.abandoned_containers.list().into_iter().map(|id| id.0).collect(),
            avoid_nodes: [self.failed_nodes.list(), self.laggards.silent(Instant::now())]
                .into_iter()
                .flatten()
                .map(|id| id.0)
                .collect(),
            code: code.into(),
        };
        let answer = self.cluster.om().acquire_lease(request).await.and_then(|lease| match lease.code() == code {
            true => Ok(lease),
            false => Err(Reason::Unsupported.because(format!("the cluster does not know {}", code.name()))),
        });
        *last_refusal = answer.as_ref().err().map(|refusal| (Instant::now(), refusal.clone()));
        let lease = Lease::start(self, answer?, Instant::now());
        let shared = Arc::downgrade(self);
        let fresh_for = lease.fresh_for();
        self.leases.of(code).held.lock().leases.push(lease);
        // Remove the lease from the pool once it is old. Otherwise an idle gateway would renew its last leases for
        // ever.
        tokio::spawn(async move {
            tokio::time::sleep(fresh_for).await;
            if let Some(shared) = shared.upgrade() {
                shared.leases.of(code).held.lock().leases.retain(|lease| lease.can_start_block());
            }
        });
        Ok(())
    }
}
