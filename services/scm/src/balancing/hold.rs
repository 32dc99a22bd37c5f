//! Decides whether replicas may move now, between datanodes and between volumes.

use ozone_core::version::{Feature, Version};
use ozone_proto::{Duty, MovePolicy, NodeHealth, Versions};

use crate::fleet::Fleet;
use crate::replication::status::Repairs;

/// Everything that can hold moves back.
#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    pub fleet: &'a Fleet,
    /// SCM's own versions.
    pub versions: Versions,
    /// The repairs that are running or due, or `None` in safe mode.
    pub repairs: Option<Repairs>,
    pub is_pause_requested: bool,
    /// This member has not led for long enough to have heard of a pause that its predecessor was asked for.
    pub is_new_leader: bool,
}

/// Why no move may start, and what the datanodes are to do about those that run.
#[derive(Debug, PartialEq, Eq)]
pub struct Hold {
    pub reason: String,
    pub policy: MovePolicy,
}

pub fn hold(conditions: Conditions<'_>) -> Option<Hold> {
    let Conditions { fleet, versions, repairs, is_pause_requested, is_new_leader } = conditions;
    let start_none = |reason: String| Some(Hold { reason, policy: MovePolicy::StartNone });
    // A copy at a low rate can take hours, and would delay the repair of its container for as long.
    let abort = |reason: String| Some(Hold { reason, policy: MovePolicy::Abort });
    let nodes = || fleet.nodes().filter(|node| !node.is_decommissioned());
    let Some(repairs) = repairs else { return start_none("SCM is in safe mode".to_owned()) };
    if let Some(node) = nodes().find(|node| node.health != NodeHealth::Healthy) {
        return abort(format!("{} is down; start it, or decommission it if it is lost", node.address.name));
    }
    if repairs.copies > 0 {
        return abort(format!("repair goes first, and containers wait to be copied: {}", repairs.copies));
    }
    if versions.apparent != versions.software || !Feature::BALANCING.is_on(Version(versions.apparent)) {
        return start_none("an upgrade is not finalized".to_owned());
    }
    if let Some(node) = nodes().find(|node| node.versions != Some(versions)) {
        return start_none(format!("{} is not at SCM's version", node.address.name));
    }
    if is_pause_requested {
        return start_none("a pause was asked for, as the operator does during a rollout".to_owned());
    }
    if let Some(node) = nodes().find(|node| node.duty.duty() == Duty::Maintenance) {
        return start_none(format!("{} is in maintenance", node.address.name));
    }
    if repairs.reconciliations > 0 {
        let count = repairs.reconciliations;
        return start_none(format!("repair goes first, and containers wait to be reconciled: {count}"));
    }
    if repairs.is_incomplete {
        return start_none("SCM has yet to examine containers that may need repair".to_owned());
    }
    if is_new_leader { start_none("SCM's leader has only just taken over".to_owned()) } else { None }
}

#[cfg(test)]
mod tests {
    use ozone_proto::DutyRow;

    use super::*;
    use crate::fleet::Datanode;
    use crate::fleet::fixtures::nodes;

    const NONE: Repairs = Repairs { copies: 0, reconciliations: 0, is_incomplete: false };
    const CURRENT: Versions = Versions { software: 102, apparent: 102 };

    fn outcome(change_node: fn(&mut Datanode), change: fn(&mut Conditions<'_>)) -> (MovePolicy, String) {
        let mut datanodes = nodes(&["/0", "/1"]);
        datanodes.iter_mut().for_each(|node| node.versions = Some(CURRENT));
        change_node(&mut datanodes[1]);
        let mut conditions = Conditions {
            fleet: &Fleet::new(datanodes),
            versions: CURRENT,
            repairs: Some(NONE),
            is_pause_requested: false,
            is_new_leader: false,
        };
        change(&mut conditions);
        hold(conditions).map_or((MovePolicy::Allow, String::new()), |hold| (hold.policy, hold.reason))
    }

    #[test]
    fn moves_wait_for_anything_unusual_and_are_aborted_when_a_replica_may_be_lost() {
        use MovePolicy::{Abort, Allow, StartNone};
        let node = |change| outcome(change, |_| {});
        let cluster = |change| outcome(|_| {}, change);
        for ((policy, reason), expected, words) in [
            (node(|_| {}), Allow, ""),
            (node(|it| it.health = NodeHealth::Stale), Abort, "dn-1 is down"),
            (node(|it| it.health = NodeHealth::Dead), Abort, "dn-1 is down"),
            (node(|it| it.apply_duty(DutyRow { duty: Duty::Decommissioned.into(), ..it.duty }, 0)), Allow, ""),
            (node(|it| it.duty.set_duty(Duty::Maintenance)), StartNone, "dn-1 is in maintenance"),
            (node(|it| it.versions = Some(Versions { apparent: 101, ..CURRENT })), StartNone, "dn-1 is not at"),
            (cluster(|it| it.versions.software = 103), StartNone, "not finalized"),
            (cluster(|it| it.repairs = None), StartNone, "safe mode"),
            (cluster(|it| it.repairs = Some(Repairs { copies: 2, ..NONE })), Abort, "copied: 2"),
            (cluster(|it| it.repairs = Some(Repairs { reconciliations: 3, ..NONE })), StartNone, "reconciled: 3"),
            (cluster(|it| it.repairs = Some(Repairs { is_incomplete: true, ..NONE })), StartNone, "yet to examine"),
            (cluster(|it| it.is_pause_requested = true), StartNone, "rollout"),
            (cluster(|it| it.is_new_leader = true), StartNone, "taken over"),
        ] {
            assert!(policy == expected && reason.contains(words), "{words}: {policy:?} {reason}");
        }
    }
}
