//! The context in which a committed command is applied.

use ozone_consensus::replicated_ms;
use ozone_tables::{TableError, Transaction};

/// One command being applied.
pub struct Step<'a, 'db> {
    pub tables: &'a mut Transaction<'db>,
    /// The leader's wall clock, for the dates that users see. Waits are measured by [`Step::clock_ms`].
    pub now_ms: u64,
}

impl Step<'_, '_> {
    /// The replicated clock, or the leader's wall clock before version 102.
    pub fn clock_ms(&self) -> Result<u64, TableError> {
        Ok(replicated_ms(self.tables)?.unwrap_or(self.now_ms))
    }
}
