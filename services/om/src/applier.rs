//! The context in which a committed command is applied.

use ozone_consensus::replicated_ms;
use ozone_proto::Moment;
use ozone_proto::om_command::write::Stamp;
use ozone_tables::{TableError, Transaction};

/// Applies one committed command in one transaction. Each subject's module adds the methods for its own commands.
///
/// Every member must reach the same result, so these methods depend only on the command and on the fields here. If a
/// method refuses the command, none of its writes take effect.
pub struct Applier<'a, 'db> {
    pub tables: &'a mut Transaction<'db>,
    /// The leader's wall clock, for the dates that users see. Timeouts and delays use [`Applier::clock_ms`] instead.
    pub now_ms: u64,
    /// What the leader has added to the command. It is all zeros for a command without one.
    pub stamp: Stamp,
}

impl Applier<'_, '_> {
    /// Returns the time on the clock that the Raft log replicates. Before version 102 there is no such clock, and the
    /// leader's wall clock is used.
    pub fn clock_ms(&self) -> Result<u64, TableError> {
        Ok(replicated_ms(self.tables)?.unwrap_or(self.now_ms))
    }

    /// The time by which locks and rules are judged. If the leader's wall clock is ahead of that of the command's
    /// sender, the sender's counts.
    pub fn agreed_time(&self) -> Result<Moment, TableError> {
        let wall_ms = if self.stamp.sender_ms == 0 { self.now_ms } else { self.now_ms.min(self.stamp.sender_ms) };
        Ok(Moment { wall_ms, clock_ms: self.clock_ms()? })
    }
}
