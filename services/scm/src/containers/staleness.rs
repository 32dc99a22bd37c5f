//! Notices that SCM's state is older than the cluster's, as it is after a start on an old copy of its disk.

use ozone_proto::{Reason, Refusal};
use ozone_tables::{Database, TableError};

use crate::Scm;
use crate::state::machine;

impl Scm {
    /// Why this SCM must not hand out ids, or act on its records, until an admin has had it recovered. Only a leader
    /// that has applied its predecessors' entries can tell.
    pub(crate) fn recovery_cause(&self, database: &Database) -> Result<Option<String>, TableError> {
        // This is read first, so that an id which is handed out meanwhile is already in the counters.
        let used = self.0.roster.lock().used_ids;
        Ok(if machine::awaits_recovery(database)? {
            Some("SCM lost its state, and has not been recovered yet".to_owned())
        } else if used.container > machine::last_container_id(database)? {
            Some(format!("SCM's state is out of date: it does not know of container {}", used.container))
        } else if used.block >= machine::next_block_id(database)? {
            Some(format!("SCM's state is out of date: it does not know of block {}", used.block))
        } else {
            None
        })
    }

    pub(crate) fn require_current(&self, database: &Database) -> Result<(), Refusal> {
        match self.recovery_cause(database)? {
            Some(cause) => Err(Reason::NeedsRecovery.because(format!("{cause}; run `ozone admin scm recover`"))),
            None => Ok(()),
        }
    }
}
