//! The stored part of the replicated clock: the highest stamp so far, and the time of the last scrub.

use ozone_proto::{Counter, Proposal};
use ozone_tables::{Source, TableError, Transaction};

use crate::machine::COUNTERS;

const CLOCK: &str = "clock-ms";
const SCRUBBED_AT: &str = "scrubbed-at-ms";

/// The replicated clock as of the entry that is being applied. It is `None` before version 102.
pub fn replicated_ms(source: &impl Source) -> Result<Option<u64>, TableError> {
    Ok(source.get(&COUNTERS, CLOCK)?.map(|counter| counter.value))
}

/// The replicated time of the last scrub, or of the clock's start if there has been none.
pub(crate) fn scrubbed_at_ms(source: &impl Source) -> Result<Option<u64>, TableError> {
    Ok(source.get(&COUNTERS, SCRUBBED_AT)?.map(|counter| counter.value))
}

/// Advances the stored clock to the proposal's stamp, if it has one, and records the time of a scrub.
pub(crate) fn advance(tables: &mut Transaction<'_>, proposal: &Proposal) -> Result<(), TableError> {
    if proposal.clock_ms == 0 {
        return Ok(());
    }
    let stamp = Counter { value: proposal.clock_ms };
    let stored = replicated_ms(tables)?;
    if stored < Some(stamp.value) {
        tables.put(&COUNTERS, CLOCK, &stamp);
    }
    if stored.is_none() || proposal.scrub {
        tables.put(&COUNTERS, SCRUBBED_AT, &stamp);
    }
    Ok(())
}
