//! Reads and raises the group's apparent version.

use ozone_core::version::Version;
use ozone_proto::{Proposal, Refusal};

use super::Group;
use crate::storage::state::version;

impl Group {
    /// Finalizes a new group to its leader's software version, since it has no earlier version to roll back to.
    pub(crate) async fn record_first_version(&self) -> Result<(), Refusal> {
        match version::recorded_version(&*self.read().await?)? {
            None => self.finalize(self.0.options.software).await,
            Some(_) => Ok(()),
        }
    }

    /// The apparent version in this member's state, which may be behind the leader's. It is `None` until a new group
    /// has recorded its first version, or a new member has received it.
    pub fn apparent_version(&self) -> Option<Version> {
        version::recorded_version(&*self.local()).ok()?
    }

    /// Raises the apparent version of every member. A member whose software is older than `to` stops.
    pub async fn finalize(&self, to: Version) -> Result<(), Refusal> {
        self.submit(Proposal { finalize_to: to.0, ..Proposal::default() }).await.map(drop)
    }
}
