//! Which datanodes may be in the cluster, by their versions and SCM's.

use ozone_core::ids::NodeId;
use ozone_core::version::Version;
use ozone_proto::{Reason, Refusal, Versions};

use crate::Scm;

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Admit,
    /// Once it has finalized to this.
    Finalize(Version),
    Fence(String),
}

pub fn admit(scm: Versions, datanode: Versions) -> Admission {
    let Versions { software, apparent } = datanode;
    if software > scm.software {
        Admission::Fence(format!("it runs version {software}, and SCM, which is upgraded first, runs {}", scm.software))
    } else if software < scm.apparent {
        Admission::Fence(format!(
            "it runs version {software}, and the cluster is finalized at {}; upgrade it",
            scm.apparent
        ))
    } else if apparent > scm.apparent {
        Admission::Fence(format!("its volumes are at version {apparent}, and the cluster acts as {}", scm.apparent))
    } else if apparent < scm.apparent {
        Admission::Finalize(Version(scm.apparent))
    } else {
        Admission::Admit
    }
}

impl Scm {
    /// Gives the version to which the datanode must finalize, if it must.
    pub(crate) async fn screen(&self, id: NodeId, name: &str, stated: Versions) -> Result<Option<Version>, Refusal> {
        let versions = Version::or_first(stated.software).acting_as(Version::or_first(stated.apparent));
        let judge = || {
            let apparent = self.0.group.apparent_version();
            let apparent = apparent.ok_or_else(|| Reason::Unavailable.because("this SCM is not in its group yet"))?;
            Ok::<_, Refusal>(admit(self.0.node.software.hdds.acting_as(apparent), versions))
        };
        if let Admission::Fence(_) = judge()? {
            // A member that lags may not know of the last finalization, so only a proven leader fences.
            self.0.group.read().await?;
        }
        match judge()? {
            Admission::Admit => Ok(None),
            Admission::Finalize(to) => Ok(Some(to)),
            Admission::Fence(why) => {
                if self.0.roster.lock().fence(id, versions, &why) {
                    tracing::warn!(name, why, "fencing a datanode");
                }
                Err(Reason::Fenced.because(format!("{name} is fenced: {why}")))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datanode_joins_only_if_it_can_act_as_the_cluster_does_and_is_not_ahead_of_scm() {
        // The software and the apparent version of SCM, and those of the datanode.
        for (scm, datanode, expected) in [
            ((100, 100), (100, 100), "Admit"),
            ((105, 100), (100, 100), "Admit"),
            ((105, 105), (100, 100), "finalized at 105; upgrade it"),
            ((105, 100), (105, 100), "Admit"),
            ((105, 105), (105, 100), "Finalize(Version(105))"),
            ((105, 100), (110, 100), "upgraded first"),
            ((105, 105), (110, 100), "upgraded first"),
            ((105, 105), (110, 105), "upgraded first"),
            ((105, 100), (105, 105), "its volumes are at version 105"),
            // It missed one finalization, and the next upgrade has begun.
            ((110, 105), (105, 100), "Finalize(Version(105))"),
            ((110, 105), (110, 100), "Finalize(Version(105))"),
        ] {
            let versions = |(software, apparent)| Versions { software, apparent };
            let admission = format!("{:?}", admit(versions(scm), versions(datanode)));
            assert!(admission.contains(expected), "{scm:?} {datanode:?}: {admission}");
        }
    }
}
