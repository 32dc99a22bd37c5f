//! The interface between a group and the state machine that it replicates.

use ozone_core::version::Feature;
use ozone_proto::{Counter, Empty, Refusal};
use ozone_tables::{Source, Table, TableError, Transaction};

/// Gets an entry's time and command, and gives the reply. It must depend on nothing else but the tables.
pub type Apply = fn(&mut Transaction<'_>, u64, &[u8]) -> Result<Vec<u8>, Fault>;

/// Changes the tables as a feature comes on, in the same batch as the apparent version.
pub type Action = fn(&mut Transaction<'_>) -> Result<(), TableError>;

/// Changes the tables of a backup before it is served. OM gets the first block id that SCM has not given out.
pub type Restore = fn(&mut Transaction<'_>, u64) -> Result<(), TableError>;

/// A state machine.
#[derive(Clone, Copy)]
pub struct Machine {
    pub tables: &'static [&'static str],
    pub apply: Apply,
    pub finalization: &'static [(Feature, Action)],
    /// The tables that are read in snapshots.
    pub snapshot_tables: &'static [&'static str],
    pub restore: Restore,
}

#[cfg(test)]
impl Machine {
    pub(crate) const IDLE: Self = Self {
        tables: &[],
        apply: |_, _, _| Ok(Vec::new()),
        finalization: &[],
        snapshot_tables: &[],
        restore: |_, _| Ok(()),
    };
}

/// Why a command or a query gave no result.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The command changes nothing, on every member alike.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// This member's disk failed. In `apply` that stops the member, since the others go on.
    #[error(transparent)]
    Storage(#[from] TableError),
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(refusal) => refusal,
            Fault::Storage(error) => error.into(),
        }
    }
}

/// Every group has this table.
pub const COUNTERS: Table<Counter> = Table::new("counters");

/// By number. A command that puts a row here gets a checkpoint of the state before it, which lasts as long as the row.
pub const CHECKPOINTS: Table<Empty> = Table::new("checkpoints");

/// Takes `count` numbers from the named sequence, which starts at 1, and returns the first.
pub fn take_numbers(transaction: &mut Transaction<'_>, sequence: &str, count: u64) -> Result<u64, TableError> {
    let last = transaction.get(&COUNTERS, sequence)?.unwrap_or_default().value;
    transaction.put(&COUNTERS, sequence, &Counter { value: last + count });
    Ok(last + 1)
}
