//! Finalizes the cluster when an admin asks: SCM first, then the datanodes, and OM last.

use std::sync::Arc;
use std::time::Duration;

use ozone_client::{Cluster, require_software};
use ozone_consensus::{Group, apparent_version};
use ozone_core::node::Node;
use ozone_core::version::Version;
use ozone_proto::scm_command::{Command, RequestFinalization};
use ozone_proto::{Empty, Finalization, NodeHealth, Reason, Refusal, Versions};

use crate::datanodes::Datanodes;
use crate::fleet::Fleet;
use crate::replication::status::ReplicationStatus;
use crate::state::{self, machine};

const RESUME_PAUSE: Duration = Duration::from_secs(1);

/// Fails with the name of a datanode that is not known to be at `wanted`. Dead nodes are skipped, because their
/// versions are checked when they return.
fn require_datanodes(fleet: &Fleet, wanted: Version, version: fn(Versions) -> u32) -> Result<(), String> {
    fleet.nodes().filter(|node| node.health != NodeHealth::Dead).try_for_each(|node| {
        let name = &node.address.name;
        match node.versions.map(version).map(Version::or_first) {
            Some(found) if found != wanted => Err(format!("{name} runs version {found}, not {wanted}")),
            _ if node.health != NodeHealth::Healthy => Err(format!("{name} is down, and not yet dead")),
            _ => Ok(()),
        }
    })
}

/// The version to which OM may finalize, or zero if it may not yet.
fn allowed_om_version(asked: Finalization, apparent: Version, safe_mode: bool, fleet: &Fleet) -> u32 {
    let datanodes = require_datanodes(fleet, apparent, |versions| versions.apparent);
    if !safe_mode && apparent.0 >= asked.hdds && datanodes.is_ok() { asked.om } else { 0 }
}

/// Drives a finalization. Its progress is in the replicated state, so any leader can continue it.
pub struct Finalizer {
    pub node: Node,
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub status: Arc<ReplicationStatus>,
}

impl Finalizer {
    /// Checks that the whole cluster runs this software, records the request, and finalizes SCM.
    pub async fn start_finalization(&self) -> Result<(), Refusal> {
        let software = self.node.software;
        let database = self.group.read().await?;
        let asked = machine::requested_finalization(&*database)?;
        if asked.hdds < software.hdds.0 || asked.om < software.om.0 {
            let cluster = Cluster::of(&self.node);
            let (scms, oms) = tokio::join!(cluster.scm().members(), cluster.om().members());
            let checked = require_software(&scms, software.hdds)
                .and(if self.status.in_safe_mode() { Err("SCM is in safe mode".to_owned()) } else { Ok(()) })
                .and(require_datanodes(&*self.datanodes.fleet(&database)?, software.hdds, |versions| versions.software))
                .and(require_software(&oms, software.om));
            checked.map_err(|why| Reason::NotFinalized.because(format!("cannot finalize: {why}")))?;
            let request = RequestFinalization { hdds: software.hdds.0, om: software.om.0 };
            state::propose::<Empty>(&self.group, Command::RequestFinalization(request)).await?;
        }
        self.finalize_to_requested_version().await
    }

    async fn finalize_to_requested_version(&self) -> Result<(), Refusal> {
        let database = self.group.local();
        let asked = Version(machine::requested_finalization(&*database)?.hdds);
        if asked > apparent_version(&*database)? {
            tracing::info!(version = %asked, "finalizing");
            self.group.finalize(asked).await?;
        }
        Ok(())
    }

    /// Runs for ever, and completes any finalization whose leader stopped after it had recorded the request.
    pub async fn resume_interrupted_finalizations(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RESUME_PAUSE).await;
            if self.group.leader_term().is_some()
                && let Err(refusal) = self.finalize_to_requested_version().await
            {
                tracing::warn!(%refusal, "finalization is put off");
            }
        }
    }

    /// Answers OM's poll with the version to which it may finalize, or zero.
    pub async fn om_finalization_target(&self) -> Result<u32, Refusal> {
        let database = self.group.read().await?;
        let asked = machine::requested_finalization(&*database)?;
        let apparent = apparent_version(&*database)?;
        Ok(allowed_om_version(asked, apparent, self.status.in_safe_mode(), &*self.datanodes.fleet(&database)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::fixtures::nodes;

    #[test]
    fn om_finalizes_only_when_asked_and_after_scm_and_every_datanode_that_is_not_dead() {
        use NodeHealth::{Dead, Healthy, Stale};
        // The columns: the requested versions, SCM's apparent version, safe mode, one datanode's health and version,
        // and the result. The other datanode is at SCM's version.
        for (asked, apparent, safe_mode, datanode, expected) in [
            ((105, 103), 105, false, (Healthy, 105), 103),
            ((105, 103), 105, false, (Dead, 100), 103),
            ((105, 103), 105, true, (Healthy, 105), 0),
            ((105, 103), 105, false, (Healthy, 100), 0),
            ((105, 103), 105, false, (Stale, 100), 0),
            ((105, 103), 100, false, (Healthy, 100), 0),
            // A release that changes only OM's version.
            ((0, 0), 100, false, (Healthy, 100), 0),
            ((100, 101), 100, false, (Healthy, 100), 101),
        ] {
            let mut fleet = nodes(&["/1", "/2"]);
            fleet[0].versions = Some(Versions { software: 105, apparent });
            fleet[1].health = datanode.0;
            fleet[1].versions = Some(Versions { software: 105, apparent: datanode.1 });
            let asked = Finalization { hdds: asked.0, om: asked.1 };
            assert_eq!(
                allowed_om_version(asked, Version(apparent), safe_mode, &Fleet::new(fleet)),
                expected,
                "{datanode:?}"
            );
        }
    }
}
