//! Derives the status of the datanodes, the capacity and the containers from SCM's overview.

use ozone_proto::{ContainerCounts, DatanodeStatus, Duty, NodeHealth, Role, ScmOverview, VolumeReport};

use super::{ClusterStatus, NodeStatus, Problem, next_step};

/// A cluster is low on space when less than this share of its capacity is left for writes.
const LOW_SPACE_PERCENT: u128 = 15;

impl ClusterStatus {
    pub(super) fn add_overview(&mut self, overview: ScmOverview) {
        self.overview = Some(overview.clone());
        self.finalization = Some(overview.finalization.unwrap_or_default());
        self.safe_mode = !overview.safe_mode.is_empty();
        let needs_recovery = !overview.recovery_cause.is_empty();
        if needs_recovery {
            self.note(format!("writes fail: {}", overview.recovery_cause), next_step::RECOVER);
        }
        if self.safe_mode && !needs_recovery {
            self.note(format!("SCM is in safe mode: {}", overview.safe_mode), next_step::REPORTS);
        }
        if !overview.not_writable.is_empty() && !needs_recovery {
            self.note(format!("writes fail: {}", overview.not_writable), next_step::WRITES);
        }
        let free = overview.datanodes.into_iter().filter_map(|datanode| self.add_datanode(datanode)).collect();
        let code = overview.containers.unwrap_or_default().widest_code();
        let replicas = if code.is_coded() { code.width() } else { overview.replication_factor as usize };
        self.capacity.free_bytes = usable_bytes(free, replicas);
        self.capacity.low_space =
            u128::from(self.capacity.free_bytes) * 100 < u128::from(self.capacity.total_bytes) * LOW_SPACE_PERCENT;
        for other in overview.others {
            let Some(announcement) = other.announcement else { continue };
            let role = announcement.role();
            let up = other.up;
            let versions = announcement.versions;
            self.nodes.push(NodeStatus {
                name: announcement.name,
                role,
                up,
                caught_up: up,
                versions,
                ..Default::default()
            });
        }
        self.add_containers(overview.containers.unwrap_or_default());
        self.counts_are_outdated = overview.counts_are_outdated;
        if self.counts_are_outdated {
            self.note("SCM is counting the containers again, as a datanode has changed", next_step::RECOUNT);
        }
    }

    /// Adds a datanode to the status. Returns its free bytes, or `None` if it takes no writes.
    fn add_datanode(&mut self, datanode: DatanodeStatus) -> Option<u64> {
        let name = datanode.name().to_owned();
        let health = datanode.health();
        let duty = datanode.duty.unwrap_or_default();
        let up = health == NodeHealth::Healthy;
        let dead = health == NodeHealth::Dead;
        let fenced = Some(datanode.fenced).filter(|why| !why.is_empty());
        let (failed, working): (Vec<_>, Vec<_>) = datanode.volumes.iter().partition(|volume| volume.failed);
        match (&fenced, duty.duty()) {
            _ if up => self.problems.extend(failed.iter().map(|volume| volume_problem(&name, volume))),
            (_, Duty::Maintenance | Duty::Decommissioned) => {}
            (Some(why), _) => self.note(format!("{name} is fenced: {why}"), next_step::FENCED),
            _ if dead => self.note(format!("{name} is dead"), next_step::DEAD),
            _ => self.note(format!("{name} is stale"), next_step::STALE),
        }
        if let Some(drain) = datanode.drain.filter(|drain| !drain.obstacle.is_empty()) {
            self.note(format!("{name} cannot finish its decommission: {}", drain.obstacle), next_step::DRAIN);
        }
        let role = Role::Datanode;
        let versions = datanode.versions;
        self.nodes.push(NodeStatus {
            name,
            role,
            up,
            caught_up: up,
            versions,
            dead,
            fenced,
            duty,
            ..Default::default()
        });
        if !up || duty.duty().is_leaving() {
            return None;
        }
        self.capacity.total_bytes += working.iter().map(|volume| volume.capacity).sum::<u64>();
        self.capacity.used_bytes += working.iter().map(|volume| volume.used).sum::<u64>();
        Some(working.iter().map(|volume| volume.room).sum())
    }

    fn add_containers(&mut self, counts: ContainerCounts) {
        self.containers = counts;
        for (count, what, next_step) in [
            (counts.missing, "with too little on live datanodes to be read", next_step::MISSING),
            (counts.under_replicated, "with too few replicas", next_step::COPIES),
            (counts.damaged, "with a damaged replica", next_step::REPAIR),
            (counts.diverged, "whose replicas differ", next_step::REPAIR),
        ] {
            if count > 0 {
                self.note(format!("containers {what}: {count}"), next_step);
            }
        }
    }
}

fn volume_problem(node: &str, volume: &VolumeReport) -> Problem {
    let (what, next_step) = match volume.failure.as_str() {
        _ if volume.stalled => ("does not answer".to_owned(), next_step::STALLED),
        "" => ("failed".to_owned(), next_step::VOLUME),
        failure => (format!("failed: {failure}"), next_step::VOLUME),
    };
    Problem { text: format!("{node}: the volume {} {what}", volume.path), next_step }
}

/// The raw bytes that writes can use when each needs `copies` different nodes. Free space on one node alone is useless.
fn usable_bytes(mut free: Vec<u64>, copies: usize) -> u64 {
    free.sort_unstable();
    let copies = copies.min(free.len());
    // A node holds at most one copy of each byte. So for any `left_out`, the nodes other than the `left_out` emptiest
    // must hold `copies - left_out` copies. The tightest of these bounds applies.
    let per_copy =
        (0..copies).map(|left_out| free[..free.len() - left_out].iter().sum::<u64>() / (copies - left_out) as u64);
    per_copy.min().unwrap_or(0) * copies as u64
}

#[cfg(test)]
mod tests {
    use ozone_proto::ErasureCode;

    use super::*;

    #[test]
    fn one_full_datanode_of_five_leaves_room_for_copies_and_none_for_five_indexes() {
        let datanode = |room| DatanodeStatus {
            health: NodeHealth::Healthy.into(),
            volumes: vec![VolumeReport { capacity: 100, room, ..Default::default() }],
            ..Default::default()
        };
        for (code, free_bytes, low_space) in [(ErasureCode::None, 363, false), (ErasureCode::Rs32, 15, true)] {
            let mut status = ClusterStatus::default();
            status.add_overview(ScmOverview {
                datanodes: [3, 90, 90, 90, 90].map(datanode).into(),
                containers: Some(ContainerCounts { widest_code: code.into(), ..Default::default() }),
                replication_factor: 3,
                ..Default::default()
            });
            assert_eq!((status.capacity.free_bytes, status.capacity.low_space), (free_bytes, low_space));
        }
    }

    #[test]
    fn counts_of_zero_are_a_problem_only_if_scm_calls_them_outdated() {
        for is_outdated in [false, true] {
            let mut status = ClusterStatus::default();
            status.add_overview(ScmOverview { counts_are_outdated: is_outdated, ..Default::default() });
            assert_eq!((status.counts_are_outdated, status.problems.len()), (is_outdated, usize::from(is_outdated)));
        }
    }

    #[test]
    fn a_volume_that_is_out_of_service_says_why() {
        for (stalled, failure, expected) in [
            (false, "", "dn-0: the volume /v failed"),
            (false, "it is not mounted", "dn-0: the volume /v failed: it is not mounted"),
            (true, "no answer for 10s", "dn-0: the volume /v does not answer"),
        ] {
            let volume = VolumeReport { path: "/v".into(), stalled, failure: failure.into(), ..Default::default() };
            assert_eq!(volume_problem("dn-0", &volume).text, expected);
        }
    }

    #[test]
    fn free_space_counts_only_where_every_copy_has_a_node() {
        assert_eq!(usable_bytes(vec![10, 10, 10], 3), 30);
        assert_eq!(usable_bytes(vec![1000, 1, 1000], 3), 3);
        assert_eq!(usable_bytes(vec![1000, 10, 10, 10], 3), 45);
        assert_eq!(usable_bytes(vec![], 3), 0);
    }
}
