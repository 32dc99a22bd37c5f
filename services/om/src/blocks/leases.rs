//! Block leases. A lease is a range of block ids that one gateway may write. Every id that is written is either
//! committed once, to a key or a part, or ends up in the garbage queue.

use ozone_consensus::{COUNTERS, Fault, apparent_version};
use ozone_core::ids::ContainerId;
use ozone_core::limits::LEASE_IDS;
use ozone_core::version::Feature;
use ozone_proto::om_command::{AddLease, ReleaseLease, RenewLease};
use ozone_proto::{Content, Counter, LeaseRecord, Reason, Refusal, UsedIds};
use ozone_tables::{Source, TableError, number_key};

use crate::applier::Applier;
use crate::ids::BlockId;
use crate::tables::LEASES;

const HIGHEST_CONTAINER: &str = "highest-container";
const HIGHEST_BLOCK: &str = "highest-block";

/// Returns the highest container id and the highest first block id of any lease. Only leases made since the upgrade to
/// version 102 was finalized are counted.
pub fn leased_ids(source: &impl Source) -> Result<UsedIds, TableError> {
    let read = |name| Ok::<_, TableError>(source.get(&COUNTERS, name)?.map_or(0, |counter| counter.value));
    Ok(UsedIds { container: read(HIGHEST_CONTAINER)?, block: read(HIGHEST_BLOCK)? })
}

fn expired() -> Refusal {
    Reason::LeaseExpired.because("the lease on the written blocks has ended; send the object again")
}

fn is_committed(lease: &LeaseRecord, position: u64) -> bool {
    lease.committed.get(position as usize / 8).is_some_and(|byte| byte & (1 << (position % 8)) != 0)
}

impl Applier<'_, '_> {
    pub fn add_lease(&mut self, lease: AddLease) -> Result<(), Fault> {
        let AddLease { container, first_local_id, count, duration_ms } = lease;
        let expires_at_ms = self.clock_ms()?.saturating_add(duration_ms);
        let committed = vec![0; count.div_ceil(8) as usize];
        let record = LeaseRecord { container, first_local_id, count, expires_at_ms, committed };
        self.tables.put(&LEASES, number_key(first_local_id), &record);
        // Leases can enter the log out of order, so this one may lie below an earlier one.
        let above_earlier_leases = leased_ids(self.tables)?.block.saturating_add(LEASE_IDS.into());
        self.close_hold_windows(first_local_id.max(above_earlier_leases))?;
        Ok(self.record_leased_ids(UsedIds { container, block: first_local_id })?)
    }

    fn record_leased_ids(&mut self, ids: UsedIds) -> Result<(), TableError> {
        if Feature::SCM_RECOVERY.is_on(apparent_version(self.tables)?) {
            let highest = leased_ids(self.tables)?.highest(ids);
            self.tables.put(&COUNTERS, HIGHEST_CONTAINER, &Counter { value: highest.container });
            self.tables.put(&COUNTERS, HIGHEST_BLOCK, &Counter { value: highest.block });
        }
        Ok(())
    }

    pub fn renew_lease(&mut self, renewal: RenewLease) -> Result<LeaseRecord, Fault> {
        let row_key = number_key(renewal.first_local_id);
        let mut lease = self.tables.get(&LEASES, row_key)?.ok_or_else(expired)?;
        lease.expires_at_ms = self.clock_ms()?.saturating_add(renewal.duration_ms);
        self.tables.put(&LEASES, row_key, &lease);
        Ok(lease)
    }

    pub fn release_lease(&mut self, release: ReleaseLease) -> Result<(), Fault> {
        match self.tables.get(&LEASES, number_key(release.first_local_id))? {
            Some(lease) => self.end_lease(&lease, release.used),
            None => Ok(()),
        }
    }

    pub fn expire_leases(&mut self, first_local_ids: &[u64]) -> Result<(), Fault> {
        let now_ms = self.clock_ms()?;
        for id in first_local_ids {
            // The lease may have been renewed since the leader proposed its expiry.
            if let Some(lease) =
                self.tables.get(&LEASES, number_key(*id))?.filter(|lease| lease.expires_at_ms <= now_ms)
            {
                self.end_lease(&lease, lease.count)?;
            }
        }
        Ok(())
    }

    /// Removes a lease, and queues for deletion those of its first `used` ids that were never committed.
    fn end_lease(&mut self, lease: &LeaseRecord, used: u32) -> Result<(), Fault> {
        self.tables.delete(&LEASES, number_key(lease.first_local_id));
        let uncommitted =
            (0..u64::from(used.min(lease.count))).filter(|position| !is_committed(lease, *position)).map(|position| {
                BlockId { container: ContainerId(lease.container), local_id: lease.first_local_id + position }
            });
        Ok(self.queue_garbage(None, uncommitted, 0)?)
    }

    /// Marks the content's blocks as committed in their leases. Refuses a block that is not leased or is already
    /// committed.
    pub fn commit_blocks(&mut self, content: &Content) -> Result<(), Fault> {
        if !content.blocks_add_up() || content.blocks.iter().any(|block| block.chunk_size == 0) {
            return Err(Reason::InvalidArgument.because("the blocks do not add up to the object").into());
        }
        for block in &content.blocks {
            let mut lease = self
                .tables
                .get(&LEASES, number_key(block.local_id - block.local_id % u64::from(LEASE_IDS)))?
                .ok_or_else(expired)?;
            let position = block.local_id.wrapping_sub(lease.first_local_id);
            if lease.container != block.container || position >= lease.count.into() || is_committed(&lease, position) {
                let message = format!("block {} is outside its lease, or already committed", block.local_id);
                return Err(Reason::InvalidArgument.because(message).into());
            }
            if let Some(byte) = lease.committed.get_mut(position as usize / 8) {
                *byte |= 1 << (position % 8);
            }
            self.tables.put(&LEASES, number_key(lease.first_local_id), &lease);
        }
        Ok(())
    }
}
