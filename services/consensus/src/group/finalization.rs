//! Reads and raises the group's apparent version.

use ozone_core::version::Version;
use ozone_proto::{Proposal, Refusal};

use super::Group;
use crate::storage::state::version;

impl Group {
    /// A new group has nothing to be rolled back to, so it starts finalized.
    pub(crate) async fn record_first_version(&self) -> Result<(), Refusal> {
        match version::recorded_version(&*self.read().await?)? {
            None => self.finalize(self.0.options.software).await,
            Some(_) => Ok(()),
        }
    }

    /// As of this member's state, which may be behind. Nothing in the first moments of a group or of a member.
    pub fn apparent_version(&self) -> Option<Version> {
        version::recorded_version(&*self.local()).ok()?
    }

    /// Raises the apparent version of every member. One whose software is below it stops.
    pub async fn finalize(&self, to: Version) -> Result<(), Refusal> {
        self.submit(Proposal { finalize_to: to.0, ..Proposal::default() }).await.map(drop)
    }
}
