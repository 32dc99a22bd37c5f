//! Deletion holds, which keep a backup of OM readable. A hold is placed just before the backup's checkpoint is taken.
//!
//! Every reference to a block ends in the garbage queue. A hold keeps the entries that are queued after its start in
//! that queue, untouched. So a block that was in use at the start keeps at least one reference until the hold ends.
//! Blocks that were leased long after the hold was placed cannot be in the backup, and are not held.
//!
//! A hold applies for as long as its row exists. Only a log command removes the row, so a hold that is extended at its
//! last moment has either lasted without a break or starts anew.

use std::time::Duration;

use ozone_consensus::{COUNTERS, Fault};
use ozone_core::clock::millis;
use ozone_core::limits::{MAX_DELETION_HOLD, MAX_DELETION_HOLDS};
use ozone_proto::om_command::HoldDeletions;
use ozone_proto::{DeletionHold, DeletionHoldRow, Reason, Refusal};
use ozone_tables::{Source, TableError};

use crate::applier::Applier;
use crate::tables::{DELETION_HOLDS, GARBAGE_SEQUENCE};

/// A hold covers the blocks that are leased up to this long after it was last placed. The backup must take its
/// checkpoint within this time.
pub const CHECKPOINT_WINDOW: Duration = Duration::from_hours(1);
const MAX_NAME_BYTES: usize = 512;

fn check(hold: &HoldDeletions) -> Result<(), Refusal> {
    if !(1..=MAX_NAME_BYTES).contains(&hold.name.len()) || !hold.name.bytes().all(|byte| byte.is_ascii_graphic()) {
        let rule = format!("a hold's name has 1 to {MAX_NAME_BYTES} printable ASCII characters, without spaces");
        return Err(Reason::InvalidArgument.because(rule));
    }
    if !(1..=millis(MAX_DELETION_HOLD)).contains(&hold.duration_ms) {
        let days = MAX_DELETION_HOLD.as_secs() / 86_400;
        return Err(Reason::InvalidArgument.because(format!("a hold lasts more than no time, and at most {days} days")));
    }
    Ok(())
}

pub fn rows(source: &impl Source) -> Result<Vec<DeletionHoldRow>, TableError> {
    source.scan(&DELETION_HOLDS, [])?.values().collect()
}

/// Lists the holds that have time left at `clock_ms`.
pub fn list(source: &impl Source, clock_ms: u64) -> Result<Vec<DeletionHold>, TableError> {
    let lasting = rows(source)?.into_iter().filter(|row| row.ends_clock_ms > clock_ms);
    let describe = |row: DeletionHoldRow| DeletionHold {
        name: row.name,
        started_at_ms: row.started_at_ms,
        left_ms: row.ends_clock_ms - clock_ms,
    };
    Ok(lasting.map(describe).collect())
}

/// Which entries of the garbage queue the holds cover. For each hold, it has the entry after which the hold applies,
/// and the first block that it does not cover.
#[derive(Default, PartialEq)]
pub struct Coverage(Vec<(u64, u64)>);

impl Coverage {
    pub fn read(source: &impl Source) -> Result<Self, TableError> {
        let bounds = |row: &DeletionHoldRow| (row.after_entry, row.first_free_block.unwrap_or(u64::MAX));
        Ok(Self(rows(source)?.iter().map(bounds).collect()))
    }

    /// Whether a hold covers an entry, given its sequence number and the lowest local id of its blocks.
    pub fn covers(&self, entry: u64, lowest_block: u64) -> bool {
        self.0.iter().any(|&(after_entry, first_free_block)| entry > after_entry && lowest_block < first_free_block)
    }
}

impl Applier<'_, '_> {
    pub fn hold_deletions(&mut self, hold: HoldDeletions) -> Result<(), Fault> {
        check(&hold)?;
        let row = match self.tables.get(&DELETION_HOLDS, &hold.name)? {
            Some(row) => row,
            None if rows(self.tables)?.len() >= MAX_DELETION_HOLDS => {
                let message = format!("a cluster may have {MAX_DELETION_HOLDS} deletion holds; release one first");
                return Err(Reason::InvalidArgument.because(message).into());
            }
            None => DeletionHoldRow {
                name: hold.name,
                started_at_ms: self.now_ms,
                after_entry: self.tables.get(&COUNTERS, GARBAGE_SEQUENCE)?.map_or(0, |counter| counter.value),
                ..DeletionHoldRow::default()
            },
        };
        let placed_clock_ms = self.clock_ms()?;
        let ends_clock_ms = placed_clock_ms.saturating_add(hold.duration_ms);
        // A backup that is tried again places its hold again and takes a new checkpoint, so the window opens again.
        let row = DeletionHoldRow { placed_clock_ms, ends_clock_ms, first_free_block: None, ..row };
        self.tables.put(&DELETION_HOLDS, row.name.as_str(), &row);
        Ok(())
    }

    pub fn release_deletions(&mut self, name: &str) {
        self.tables.delete(&DELETION_HOLDS, name);
    }

    pub fn expire_deletion_holds(&mut self) -> Result<(), TableError> {
        let clock_ms = self.clock_ms()?;
        for row in rows(self.tables)?.iter().filter(|row| row.ends_clock_ms <= clock_ms) {
            self.release_deletions(&row.name);
        }
        Ok(())
    }

    /// Exempts the blocks from `first_free_block` on from the holds whose window has passed. No lease so far may have
    /// had such a block.
    pub(super) fn close_hold_windows(&mut self, first_free_block: u64) -> Result<(), TableError> {
        let clock_ms = self.clock_ms()?;
        for row in rows(self.tables)? {
            if row.first_free_block.is_none()
                && clock_ms.saturating_sub(row.placed_clock_ms) >= millis(CHECKPOINT_WINDOW)
            {
                let row = DeletionHoldRow { first_free_block: Some(first_free_block), ..row };
                self.tables.put(&DELETION_HOLDS, row.name.as_str(), &row);
            }
        }
        Ok(())
    }
}
