//! Finalizes the cluster when an admin asks: SCM first, then the datanodes, and OM last.

use std::time::Duration;

use ozone_client::{Cluster, require_software};
use ozone_consensus::apparent_version;
use ozone_core::version::Version;
use ozone_proto::scm_command::Command;
use ozone_proto::{Empty, Finalization, NodeHealth, Reason, Refusal, Versions};

use crate::Scm;
use crate::fleet::Fleet;
use crate::state::machine;

const RESUME_PAUSE: Duration = Duration::from_secs(1);

/// Says which datanode is not known to be at `wanted`. A dead one is screened when it returns.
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

/// The version to which OM may finalize, or zero.
fn om_clearance(asked: Finalization, apparent: Version, safe_mode: bool, fleet: &Fleet) -> u32 {
    let datanodes = require_datanodes(fleet, apparent, |versions| versions.apparent);
    if !safe_mode && apparent.0 >= asked.hdds && datanodes.is_ok() { asked.om } else { 0 }
}

impl Scm {
    pub(crate) async fn start_finalization(&self) -> Result<(), Refusal> {
        let (software, database) = (self.0.node.software, self.0.group.read().await?);
        let asked = machine::requested_finalization(&*database)?;
        if asked.hdds < software.hdds.0 || asked.om < software.om.0 {
            let cluster = Cluster::of(&self.0.node);
            let (scms, oms) = tokio::join!(cluster.scm().members(), cluster.om().members());
            let checked = require_software(&scms, software.hdds)
                .and(if self.in_safe_mode() { Err("SCM is in safe mode".to_owned()) } else { Ok(()) })
                .and(require_datanodes(&self.fleet(&database)?, software.hdds, |versions| versions.software))
                .and(require_software(&oms, software.om));
            checked.map_err(|why| Reason::NotFinalized.because(format!("cannot finalize: {why}")))?;
            let request = Finalization { hdds: software.hdds.0, om: software.om.0 };
            self.propose::<Empty>(Command::RequestFinalization(request)).await?;
        }
        self.finalize_as_asked().await
    }

    async fn finalize_as_asked(&self) -> Result<(), Refusal> {
        let database = self.0.group.local();
        let asked = Version(machine::requested_finalization(&*database)?.hdds);
        if asked > apparent_version(&*database)? {
            tracing::info!(version = %asked, "finalizing");
            self.0.group.finalize(asked).await?;
        }
        Ok(())
    }

    /// Completes a finalization whose leader stopped after it had recorded the request.
    pub(crate) async fn finish_finalizations(self) {
        loop {
            tokio::time::sleep(RESUME_PAUSE).await;
            if self.0.group.leader_term().is_some()
                && let Err(refusal) = self.finalize_as_asked().await
            {
                tracing::warn!(%refusal, "finalization is put off");
            }
        }
    }

    pub(crate) async fn clear_om(&self) -> Result<u32, Refusal> {
        let database = self.0.group.read().await?;
        let (asked, apparent) = (machine::requested_finalization(&*database)?, apparent_version(&*database)?);
        Ok(om_clearance(asked, apparent, self.in_safe_mode(), &self.fleet(&database)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::tests::nodes;

    #[test]
    fn om_finalizes_only_when_asked_and_after_scm_and_every_datanode_that_is_not_dead() {
        use NodeHealth::{Dead, Healthy, Stale};
        // What was asked for, SCM's version, safe mode, and one datanode. The other datanode follows SCM.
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
            (fleet[1].health, fleet[1].versions) = (datanode.0, Some(Versions { software: 105, apparent: datanode.1 }));
            let asked = Finalization { hdds: asked.0, om: asked.1 };
            assert_eq!(om_clearance(asked, Version(apparent), safe_mode, &Fleet::new(fleet)), expected, "{datanode:?}");
        }
    }
}
