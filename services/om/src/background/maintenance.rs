//! The leader's periodic work: creating the user `admin`, expiring leases and deletion holds, and passing
//! garbage on to SCM.

use std::time::{Duration, Instant};

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::clock::millis;
use ozone_core::node::blocking;
use ozone_core::telemetry::{Gauge, Telemetry, set_gauge};
use ozone_proto::om_command::{Command, CreateUser, Ids, RenewLease};
use ozone_proto::{AccessKey, Empty, LeaseRecord, Refusal};
use ozone_tables::Source;

use super::tenure::Tenure;
use crate::blocks::deletion_holds;
use crate::blocks::garbage::{self, HeldPrefix, WaitTracker};
use crate::handle::Om;
use crate::ids::Generation;
use crate::keyring::issue_access_key;
use crate::tables::{LEASES, USERS};

const MAX_EXPIRIES_PER_PASS: usize = 256;

/// Creates the user `admin` if there is none.
pub struct AdminCreator {
    om: Om,
    tenure: Tenure,
    key: AccessKey,
}

impl AdminCreator {
    pub fn new(om: &Om, key: AccessKey) -> Self {
        Self { om: om.clone(), tenure: Tenure::new(&om.0.group), key }
    }
}

impl Worker for AdminCreator {
    const NAME: &'static str = "admin-user";
    const UNIT: &'static str = "users";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        if self.tenure.confirm_after(Duration::ZERO).await?.is_none() {
            return Ok(Step::Standby);
        }
        if self.om.0.group.local().get(&USERS, &self.key.user)?.is_none() {
            let create = CreateUser { key: Some(self.key.clone().into()), admin: true, confined: false };
            issue_access_key(&self.om, Vec::new(), Command::CreateUser(create)).await?;
            progress.add(1);
        }
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        self.tenure.wait().await;
    }
}

/// Ends the block leases that their gateways have not renewed.
pub struct LeaseExpirer {
    om: Om,
    tenure: Tenure,
}

impl LeaseExpirer {
    pub fn new(om: &Om) -> Self {
        Self { om: om.clone(), tenure: Tenure::new(&om.0.group) }
    }
}

impl Worker for LeaseExpirer {
    const NAME: &'static str = "lease-expiry";
    const UNIT: &'static str = "leases";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        // Gateways renew each lease four times in its lifetime. A new leader waits half of that lifetime, so that they
        // can renew after an outage or an election.
        if self.tenure.confirm_after(self.om.0.settings.lease_duration / 2).await?.is_none() {
            return Ok(Step::Standby);
        }
        self.om.expire_leases(progress).await?;
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        self.tenure.wait().await;
    }
}

/// Ends the deletion holds whose time is over.
pub struct HoldExpirer {
    om: Om,
    tenure: Tenure,
    holds: Gauge,
}

impl HoldExpirer {
    pub fn new(om: &Om, telemetry: &Telemetry) -> Self {
        let holds = telemetry.gauge("om_deletion_holds", "Deletion holds that last, on the leader");
        Self { om: om.clone(), tenure: Tenure::new(&om.0.group), holds }
    }
}

impl Worker for HoldExpirer {
    const NAME: &'static str = "deletion-hold-expiry";
    const UNIT: &'static str = "holds";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        if self.tenure.confirm_after(Duration::ZERO).await?.is_none() {
            self.holds.set(0);
            return Ok(Step::Standby);
        }
        let rows = deletion_holds::rows(&*self.om.0.group.local())?;
        let clock_ms = self.om.0.group.clock_ms()?;
        let ended = rows.iter().filter(|row| row.ends_clock_ms <= clock_ms).count();
        set_gauge(&self.holds, (rows.len() - ended) as u64);
        if ended > 0 {
            self.om.propose::<Empty>(Vec::new(), Command::ExpireDeletionHolds(Empty {})).await?;
            progress.add(ended as u64);
        }
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        self.tenure.wait().await;
    }
}

/// Drains the garbage queue, by passing its blocks on to SCM.
pub struct GarbageForwarder {
    om: Om,
    tenure: Tenure<QueueNotes>,
    held_bytes: Gauge,
}

/// What a leader has learnt about the garbage queue in its term.
#[derive(Default)]
struct QueueNotes {
    waits: WaitTracker,
    held: HeldPrefix,
}

impl GarbageForwarder {
    pub fn new(om: &Om, telemetry: &Telemetry) -> Self {
        let held_bytes = telemetry.gauge("om_held_bytes", "Deleted data that deletion holds keep, on the leader");
        Self { om: om.clone(), tenure: Tenure::new(&om.0.group), held_bytes }
    }
}

impl Worker for GarbageForwarder {
    const NAME: &'static str = "garbage";
    const UNIT: &'static str = "blocks";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        // A gateway's hold keeps the blocks of an object that it is reading, and a new leader knows of no holds.
        // Gateways renew each hold four times in its lifetime, so waiting half of that lifetime is enough to learn of
        // them all.
        let Some(notes) = self.tenure.confirm_after(self.om.0.settings.hold_time() / 2).await? else {
            self.held_bytes.set(0);
            return Ok(Step::Standby);
        };
        let batch = self.om.due_garbage(notes).await?;
        let step = if batch.is_full { Step::More } else { Step::CaughtUp };
        if !batch.is_full {
            set_gauge(&self.held_bytes, batch.held_bytes);
        }
        self.om.forward_garbage(batch, progress).await?;
        Ok(step)
    }

    async fn wait(&mut self) {
        self.tenure.wait().await;
    }
}

impl Om {
    /// Expires the leases that have run out, and shortens those that end implausibly far in the future.
    async fn expire_leases(&self, progress: &Progress) -> Result<(), Refusal> {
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
            let leases = ids.len() as u64;
            self.propose::<Empty>(Vec::new(), Command::ExpireLeases(Ids { ids })).await?;
            progress.add(leases);
        }
        Ok(())
    }

    async fn due_garbage(&self, notes: &mut QueueNotes) -> Result<garbage::Batch, Refusal> {
        let delay = self.0.settings.delete_after;
        self.0.holds.lock().retain(|_, renewed_at| renewed_at.elapsed() < self.0.settings.hold_time());
        let om = self.clone();
        let waited_through = notes.waits.advance(&self.0.group.local(), Instant::now(), delay)?;
        let queued_by_ms = self.0.group.clock_ms()?.saturating_sub(millis(delay));
        let mut held = std::mem::take(&mut notes.held);
        let reading = blocking(move || {
            let is_being_read = |generation: Generation| om.0.holds.lock().contains_key(&generation.lineage());
            let database = om.0.group.local();
            let batch = garbage::due_entries(&database.view(), queued_by_ms, waited_through, &mut held, is_being_read);
            batch.map(|batch| (batch, held))
        });
        let (batch, held) = reading.await?;
        notes.held = held;
        Ok(batch)
    }

    /// Passes one batch of garbage to SCM, and then removes it from the queue.
    ///
    /// A crash between the two steps is harmless: SCM only hears of some blocks twice.
    async fn forward_garbage(&self, batch: garbage::Batch, progress: &Progress) -> Result<(), Refusal> {
        let garbage::Batch { entries, deletions, sharing_entries, .. } = batch;
        if !sharing_entries.is_empty() {
            self.propose::<Empty>(Vec::new(), Command::DropSharedReferences(Ids { ids: sharing_entries })).await?;
        }
        if let Some(&last_entry) = entries.last() {
            let blocks: usize = deletions.iter().map(|deletion| deletion.local_ids.len()).sum();
            self.0.scm.delete_blocks(deletions).await?;
            self.propose::<Empty>(Vec::new(), Command::ForgetGarbage(Ids { ids: entries })).await?;
            progress.add(blocks as u64);
            progress.set_cursor(last_entry);
        }
        Ok(())
    }
}
