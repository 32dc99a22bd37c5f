//! The context in which a committed command is applied.

use ozone_consensus::replicated_ms;
use ozone_proto::Moment;
use ozone_proto::om_command::write::{KnownParent, Stamp};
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
    /// The blocks of the versions that the command has moved or removed so far, which is a measure of its cost.
    pub touched_blocks: usize,
    /// The path of the directory that the command writes to, if the leader has looked it up, and what it found.
    pub known_parent: Option<(String, KnownParent)>,
}

impl<'a, 'db> Applier<'a, 'db> {
    pub fn new(tables: &'a mut Transaction<'db>, now_ms: u64) -> Self {
        Self { tables, now_ms, stamp: Stamp::default(), touched_blocks: 0, known_parent: None }
    }

    /// Returns the time on the clock that the Raft log replicates. Before version 102 there is no such clock, and the
    /// leader's wall clock is used.
    pub fn clock_ms(&self) -> Result<u64, TableError> {
        Ok(replicated_ms(self.tables)?.unwrap_or(self.now_ms))
    }

    /// The time from which a retention or a rule's date is measured. If the wall clocks of the leader and of the
    /// command's sender differ, the sender's counts: a gateway's agrees with its client's, or signatures would fail.
    pub fn sender_time(&self) -> Result<Moment, TableError> {
        let wall_ms = if self.stamp.sender_ms == 0 { self.now_ms } else { self.stamp.sender_ms };
        Ok(Moment { wall_ms, clock_ms: self.clock_ms()? })
    }

    /// The time that both the leader and the sender have reached, by which a lock ends.
    pub fn agreed_time(&self) -> Result<Moment, TableError> {
        self.sender_time().map(|time| Moment { wall_ms: time.wall_ms.min(self.now_ms), ..time })
    }
}
