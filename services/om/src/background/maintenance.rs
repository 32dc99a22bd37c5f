//! The leader's periodic work: creating the user `admin`, expiring leases, and passing garbage on to SCM.

use std::time::{Duration, Instant};

use ozone_core::clock::millis;
use ozone_core::node::blocking;
use ozone_proto::om_command::{Command, CreateUser, Ids, RenewLease};
use ozone_proto::{AccessKey, Empty, LeaseRecord, Refusal};
use ozone_tables::Source;

use crate::blocks::garbage::{self, WaitTracker};
use crate::handle::Om;
use crate::tables::{LEASES, USERS};

const PASS_INTERVAL: Duration = Duration::from_secs(1);
const LEADERSHIP_POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_EXPIRIES_PER_PASS: usize = 256;

impl Om {
    pub(crate) async fn run_maintenance(self, admin_key: AccessKey) {
        loop {
            let term = self.0.group.leader_term();
            let elected = Instant::now();
            let mut wait_tracker = WaitTracker::default();
            while term.is_some() && self.0.group.leader_term() == term {
                match self.maintenance_pass(&admin_key, elected.elapsed(), &mut wait_tracker).await {
                    Ok(true) => continue,
                    Ok(false) => {}
                    Err(refusal) => tracing::warn!(%refusal, "background work is put off"),
                }
                tokio::time::sleep(PASS_INTERVAL).await;
            }
            tokio::time::sleep(LEADERSHIP_POLL_INTERVAL).await;
        }
    }

    /// Does each periodic job once. Returns whether more garbage may be waiting, so that the next pass should start at
    /// once.
    async fn maintenance_pass(
        &self,
        admin_key: &AccessKey,
        leading_for: Duration,
        wait_tracker: &mut WaitTracker,
    ) -> Result<bool, Refusal> {
        if self.0.group.read().await?.get(&USERS, &admin_key.user)?.is_none() {
            let create = CreateUser { key: Some(admin_key.clone()), admin: true, confined: false };
            self.propose::<AccessKey>(Vec::new(), Command::CreateUser(create)).await?;
        }
        // Gateways renew each lease and hold four times in its lifetime. A new leader waits half of that lifetime
        // before it acts on them, so that gateways can renew after an outage or an election.
        if leading_for > self.0.settings.lease_duration / 2 {
            self.expire_leases().await?;
        }
        Ok(leading_for > self.0.settings.hold_time() / 2 && self.forward_garbage(wait_tracker).await?)
    }

    /// Expires the leases that have run out, and shortens those that end implausibly far in the future.
    async fn expire_leases(&self) -> Result<(), Refusal> {
        let database = self.0.group.local();
        let now = self.0.group.clock_ms()?;
        let duration_ms = millis(self.0.settings.lease_duration);
        let is_out_of_range =
            move |lease: &LeaseRecord| !(now + 1..=now + 2 * duration_ms).contains(&lease.expires_at_ms);
        let out_of_range = blocking(move || {
            let out_of_range =
                database.scan(&LEASES, [])?.values().filter(|lease| lease.as_ref().map_or(true, is_out_of_range));
            out_of_range.take(MAX_EXPIRIES_PER_PASS).collect::<Result<Vec<_>, _>>()
        });
        let mut ids = Vec::new();
        for LeaseRecord { first_local_id, expires_at_ms, .. } in out_of_range.await? {
            if expires_at_ms <= now {
                ids.push(first_local_id);
            } else {
                // This expiry time came from a clock that was far ahead. A renewal resets it from the present time.
                self.propose::<LeaseRecord>(
                    Vec::new(),
                    Command::RenewLease(RenewLease { first_local_id, duration_ms }),
                )
                .await?;
            }
        }
        if !ids.is_empty() {
            self.propose::<Empty>(Vec::new(), Command::ExpireLeases(Ids { ids })).await?;
        }
        Ok(())
    }

    /// Passes one batch of garbage to SCM, and then removes it from the queue. Returns whether the batch was full.
    ///
    /// A crash between the two steps is harmless: SCM only hears of some blocks twice.
    async fn forward_garbage(&self, wait_tracker: &mut WaitTracker) -> Result<bool, Refusal> {
        let delay = self.0.settings.delete_after;
        self.0.holds.lock().retain(|_, renewed_at| renewed_at.elapsed() < self.0.settings.hold_time());
        let om = self.clone();
        let waited_through = wait_tracker.advance(&self.0.group.local(), Instant::now(), delay)?;
        let queued_by_ms = self.0.group.clock_ms()?.saturating_sub(millis(delay));
        let batch = blocking(move || {
            let is_held = |generation| om.0.holds.lock().contains_key(&generation);
            garbage::due(&om.0.group.local(), queued_by_ms, waited_through, is_held)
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
