//! The leader's background work: the first user, lease expiry, purging deleted snapshots, and passing garbage on to SCM.

use std::time::{Duration, Instant};

use ozone_consensus::Fault;
use ozone_core::clock::{millis, now_ms};
use ozone_core::node::blocking;
use ozone_proto::om_command::{Command, CreateUser, Ids, PurgeSnapshot};
use ozone_proto::{AccessKey, Empty, Refusal};
use ozone_tables::{Source, number_in};

use crate::tables::{LEASES, PURGES, USERS};
use crate::{Om, garbage};

const PASS_PAUSE: Duration = Duration::from_secs(1);
const FOLLOWER_PAUSE: Duration = Duration::from_millis(100);
const MAX_EXPIRIES_A_PASS: usize = 256;

impl Om {
    pub(crate) async fn keep_up(self, admin_key: AccessKey) {
        loop {
            let (term, elected) = (self.0.group.leader_term(), Instant::now());
            while term.is_some() && self.0.group.leader_term() == term {
                match self.pass(&admin_key, elected.elapsed()).await {
                    Ok(true) => continue,
                    Ok(false) => {}
                    Err(refusal) => tracing::warn!(%refusal, "background work is put off"),
                }
                tokio::time::sleep(PASS_PAUSE).await;
            }
            tokio::time::sleep(FOLLOWER_PAUSE).await;
        }
    }

    /// Returns whether more work may be waiting.
    async fn pass(&self, admin_key: &AccessKey, leading_for: Duration) -> Result<bool, Refusal> {
        if self.0.group.read().await?.get(&USERS, &admin_key.user)?.is_none() {
            let create = CreateUser { key: Some(admin_key.clone()), admin: true, confined: false };
            self.propose::<AccessKey>(Vec::new(), Command::CreateUser(create)).await?;
        }
        // Gateways renew leases and holds four times a period. After an outage or an election they need time to do so.
        if leading_for > self.0.settings.lease_duration / 2 {
            self.expire_leases().await?;
        }
        let purged = self.purge_snapshot().await?;
        Ok((leading_for > self.0.settings.hold_time() / 2 && self.forward_garbage().await?) || purged)
    }

    /// Takes one step, if there is one to take.
    async fn purge_snapshot(&self) -> Result<bool, Refusal> {
        let Some((key, _)) = self.0.group.local().scan(&PURGES, [])?.next().transpose()? else { return Ok(false) };
        let purge = PurgeSnapshot { bucket_id: number_in(&key, 0), id: number_in(&key, 1) };
        self.propose::<Empty>(Vec::new(), Command::PurgeSnapshot(purge)).await.map(|_| true)
    }

    async fn expire_leases(&self) -> Result<(), Refusal> {
        let database = self.0.group.local();
        let expired = blocking(move || {
            let now = now_ms();
            let leases = database.scan(&LEASES, [])?.values();
            let expired = leases.filter(|lease| lease.as_ref().map_or(true, |lease| lease.expires_at_ms <= now));
            expired.take(MAX_EXPIRIES_A_PASS).map(|lease| Ok(lease?.first_local_id)).collect::<Result<Vec<_>, Fault>>()
        });
        let ids = expired.await?;
        if !ids.is_empty() {
            self.propose::<Empty>(Vec::new(), Command::ExpireLeases(Ids { ids })).await?;
        }
        Ok(())
    }

    /// A crash between the two steps only makes SCM hear of some blocks twice.
    async fn forward_garbage(&self) -> Result<bool, Refusal> {
        let delay = self.0.settings.delete_after;
        self.0.holds.lock().retain(|_, heard| heard.elapsed() < self.0.settings.hold_time());
        let om = self.clone();
        let batch = blocking(move || {
            let is_held = |generation| om.0.holds.lock().contains_key(&generation);
            garbage::due(&om.0.group.local(), now_ms().saturating_sub(millis(delay)), is_held)
        });
        let garbage::Batch { entries, deletions } = batch.await?;
        if entries.is_empty() {
            return Ok(false);
        }
        let was_full =
            deletions.iter().map(|deletion| deletion.local_ids.len()).sum::<usize>() >= garbage::BATCH_BLOCKS;
        self.0.scm.delete_blocks(deletions).await?;
        self.propose::<Empty>(Vec::new(), Command::ForgetGarbage(Ids { ids: entries })).await?;
        Ok(was_full)
    }
}
