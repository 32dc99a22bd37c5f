//! The leader's background work: the first user, lease expiry, and passing garbage on to SCM.

use std::time::{Duration, Instant};

use ozone_core::clock::millis;
use ozone_core::node::blocking;
use ozone_proto::om_command::{Command, CreateUser, Ids, RenewLease};
use ozone_proto::{AccessKey, Empty, LeaseRecord, Refusal};
use ozone_tables::Source;

use crate::blocks::garbage::{self, Stopwatch};
use crate::handle::Om;
use crate::tables::{LEASES, USERS};

const PASS_PAUSE: Duration = Duration::from_secs(1);
const FOLLOWER_PAUSE: Duration = Duration::from_millis(100);
const MAX_EXPIRIES_A_PASS: usize = 256;

impl Om {
    pub(crate) async fn keep_up(self, admin_key: AccessKey) {
        loop {
            let (term, elected, mut stopwatch) = (self.0.group.leader_term(), Instant::now(), Stopwatch::default());
            while term.is_some() && self.0.group.leader_term() == term {
                match self.pass(&admin_key, elected.elapsed(), &mut stopwatch).await {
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
    async fn pass(
        &self,
        admin_key: &AccessKey,
        leading_for: Duration,
        stopwatch: &mut Stopwatch,
    ) -> Result<bool, Refusal> {
        if self.0.group.read().await?.get(&USERS, &admin_key.user)?.is_none() {
            let create = CreateUser { key: Some(admin_key.clone()), admin: true, confined: false };
            self.propose::<AccessKey>(Vec::new(), Command::CreateUser(create)).await?;
        }
        // Gateways renew leases and holds four times a period. After an outage or an election they need time to do so.
        if leading_for > self.0.settings.lease_duration / 2 {
            self.expire_leases().await?;
        }
        Ok(leading_for > self.0.settings.hold_time() / 2 && self.forward_garbage(stopwatch).await?)
    }

    async fn expire_leases(&self) -> Result<(), Refusal> {
        let database = self.0.group.local();
        let now = self.0.group.clock_ms()?;
        let duration_ms = millis(self.0.settings.lease_duration);
        let is_amiss = move |lease: &LeaseRecord| !(now + 1..=now + 2 * duration_ms).contains(&lease.expires_at_ms);
        let amiss = blocking(move || {
            let amiss = database.scan(&LEASES, [])?.values().filter(|lease| lease.as_ref().map_or(true, is_amiss));
            amiss.take(MAX_EXPIRIES_A_PASS).collect::<Result<Vec<_>, _>>()
        });
        let mut ids = Vec::new();
        for LeaseRecord { first_local_id, expires_at_ms, .. } in amiss.await? {
            if expires_at_ms <= now {
                ids.push(first_local_id);
            } else {
                // A clock that was far ahead set this end. A renewal brings it back to the present.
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

    /// A crash between the two steps only makes SCM hear of some blocks twice.
    async fn forward_garbage(&self, stopwatch: &mut Stopwatch) -> Result<bool, Refusal> {
        let delay = self.0.settings.delete_after;
        self.0.holds.lock().retain(|_, heard| heard.elapsed() < self.0.settings.hold_time());
        let (om, waited_through) = (self.clone(), stopwatch.read(&self.0.group.local(), Instant::now(), delay)?);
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
