//! Decides whether a datanode may join the cluster, by comparing its versions with SCM's.

use ozone_core::version::Version;
use ozone_proto::Versions;

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Admit,
    /// The datanode may join once it has finalized to this version.
    Finalize(Version),
    /// The datanode's heartbeats are refused, for this reason.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datanode_joins_only_if_it_can_act_as_the_cluster_does_and_is_not_ahead_of_scm() {
        // Each pair is a software version and an apparent version: SCM's first, then the datanode's.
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
            // The datanode missed one finalization, and the next upgrade has begun.
            ((110, 105), (105, 100), "Finalize(Version(105))"),
            ((110, 105), (110, 100), "Finalize(Version(105))"),
        ] {
            let versions = |(software, apparent)| Versions { software, apparent };
            let admission = format!("{:?}", admit(versions(scm), versions(datanode)));
            assert!(admission.contains(expected), "{scm:?} {datanode:?}: {admission}");
        }
    }
}
