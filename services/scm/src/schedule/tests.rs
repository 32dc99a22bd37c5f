//! How much the schedule examines, and in which order it starts jobs. The simulation checks that it misses nothing.

use std::collections::BTreeSet;

use ozone_core::version::Software;
use ozone_proto::{NodeHealth, ReplicaReport, ReplicaState, VolumeReport};

use super::*;
use crate::fleet::Datanode;
use crate::fleet::fixtures::nodes;
use crate::replication::status::Counted;

const NODES: u64 = 10;

/// Closed containers with three copies. Container `n` was written to node `n` and the next two, counting in a circle.
struct TestContainers {
    nodes: Vec<Datanode>,
    /// The nodes that hold each container.
    replicas: Vec<Vec<u64>>,
    changed: Vec<ContainerId>,
    moment: Moment,
    examined: usize,
    started: Vec<u64>,
    job_limit: usize,
    /// Whether the datanodes that a step needs are idle.
    can_start: fn(&Step) -> bool,
}

fn writers(container: u64) -> Vec<u64> {
    (container..container + 3).map(|node| node % NODES).collect()
}

impl ContainerAccess for TestContainers {
    fn take_changed(&mut self) -> Vec<ContainerId> {
        std::mem::take(&mut self.changed)
    }

    fn held_by(&self, node: NodeId) -> Vec<ContainerId> {
        (0..).zip(&self.replicas).filter(|(_, nodes)| nodes.contains(&node.0)).map(|(id, _)| ContainerId(id)).collect()
    }

    fn page(&self, first: ContainerId, limit: usize) -> Result<Page, TableError> {
        let mut rest = (first.0..self.replicas.len() as u64).map(ContainerId);
        Ok(Page { ids: rest.by_ref().take(limit).collect(), next: rest.next() })
    }

    fn is_busy(&self, _: ContainerId) -> bool {
        false
    }

    fn examine(&mut self, id: ContainerId) -> Result<Examination, TableError> {
        self.examined += 1;
        let closed = ReplicaReport { state: ReplicaState::Closed.into(), live_blocks: 1, ..Default::default() };
        let reports = self.replicas[id.0 as usize].iter().map(|node| (NodeId(*node), closed.clone()));
        let container = ContainerRow {
            id: id.0,
            state: ContainerState::Closed.into(),
            replication_factor: 3,
            write_quorum: 2,
            writers: writers(id.0),
            ..ContainerRow::default()
        };
        Ok(Examination::of(&Situation {
            container: &container,
            holders: &self.moment.fleet.holders(reports.collect()),
            fleet: &self.moment.fleet,
            moving: None,
            now_ms: self.moment.now_ms,
            apparent: self.moment.apparent,
            auto_reconcile: true,
            has_deletions: false,
        }))
    }

    fn has_room_for_a_job(&self) -> bool {
        self.started.len() < self.job_limit
    }

    fn try_start(&mut self, id: ContainerId, _: Option<&ContainerRow>, step: &Step) -> Result<bool, TableError> {
        let can_start = (self.can_start)(step);
        self.started.extend(can_start.then_some(id.0));
        Ok(can_start)
    }
}

struct Leader {
    containers: TestContainers,
    schedule: Schedule,
}

impl Leader {
    fn taking_over(count: u64, settings: &Settings) -> Self {
        let nodes = nodes(&["/0", "/1", "/2", "/3", "/4", "/5", "/6", "/7", "/8", "/9"]);
        let fleet = Arc::new(Fleet::new(nodes.clone()));
        let moment = Moment { now: Instant::now(), now_ms: 0, fleet, apparent: Software::RELEASE.hdds };
        let mut containers = TestContainers {
            nodes,
            replicas: (0..count).map(writers).collect(),
            changed: Vec::new(),
            moment: moment.clone(),
            examined: 0,
            started: Vec::new(),
            job_limit: usize::MAX,
            can_start: |_| true,
        };
        Self { schedule: Schedule::new(settings, &mut containers, moment), containers }
    }

    fn at_rest(count: u64) -> Self {
        let mut leader = Self::taking_over(count, &Settings::default());
        assert_eq!(leader.slice(false), count as usize);
        leader
    }

    /// Runs a slice, and returns how many containers it examined.
    fn slice(&mut self, with_routine: bool) -> usize {
        self.containers.moment.fleet = Arc::new(Fleet::new(self.containers.nodes.clone()));
        let moment = self.containers.moment.clone();
        self.schedule.run_slice(&mut self.containers, moment, with_routine).unwrap();
        std::mem::take(&mut self.containers.examined)
    }

    fn let_pass(&mut self, milliseconds: u64) {
        self.containers.moment.now += Duration::from_millis(milliseconds);
        self.containers.moment.now_ms += milliseconds;
    }

    fn lose_replica(&mut self, container: u64) {
        self.containers.replicas[container as usize].pop();
        self.containers.changed.push(ContainerId(container));
    }

    fn finish_copy(&mut self, container: u64, has_failed: bool) -> Option<Duration> {
        self.schedule.finish_job(ContainerId(container), &Step::Copy, has_failed, self.containers.moment.now)
    }

    fn counts(&self) -> ContainerCounts {
        self.schedule.counts().unwrap()
    }
}

#[test]
fn a_report_has_one_container_examined_and_a_death_those_of_its_node() {
    let mut leader = Leader::at_rest(1000);
    assert_eq!(leader.slice(true), 0);
    leader.containers.changed.push(ContainerId(7));
    assert_eq!(leader.slice(true), 1);
    leader.containers.nodes[4].volumes[0].room -= 1;
    assert_eq!(leader.slice(true), 0);

    leader.containers.nodes[4].health = NodeHealth::Dead;
    assert_eq!(leader.slice(false), 300);
    assert_eq!(
        (leader.containers.started.len(), leader.counts().under_replicated, leader.schedule.copies()),
        (300, 300, 300)
    );
    assert_eq!(leader.slice(true), 0, "a container with a running job is left alone");
}

#[test]
fn the_most_endangered_start_first_and_the_others_as_jobs_end() {
    let mut leader = Leader::at_rest(10);
    leader.containers.job_limit = 2;
    leader.containers.nodes[4].health = NodeHealth::Dead;
    leader.containers.nodes[5].health = NodeHealth::Dead;
    leader.slice(false);
    assert_eq!(leader.containers.started, [3, 4]);

    // Container 2 has waited, so a later change that is no more urgent does not overtake it.
    leader.containers.replicas[3] = vec![1, 2, 3];
    leader.finish_copy(3, false);
    leader.containers.job_limit = 3;
    leader.lose_replica(9);
    leader.slice(false);
    assert_eq!(leader.containers.started, [3, 4, 2]);
    assert_eq!(leader.counts().under_replicated, 4);
}

#[test]
fn nothing_is_counted_or_started_until_every_container_has_been_examined() {
    let mut leader = Leader::taking_over(URGENT_SLICE as u64 + 1, &Settings::default());
    leader.containers.replicas[0].pop();
    leader.slice(true);
    assert!(leader.schedule.counts().is_none() && leader.containers.started.is_empty() && leader.schedule.is_behind());
    leader.slice(true);
    assert_eq!((leader.counts().total, &leader.containers.started[..]), (URGENT_SLICE as u64 + 1, &[0][..]));
}

#[test]
fn the_counts_cover_a_death_only_once_its_containers_are_examined_and_reports_never_outdate_them() {
    let count = URGENT_SLICE as u64 + 1;
    let mut leader = Leader::taking_over(count, &Settings::default());
    leader.slice(false);
    leader.slice(false);
    let is_outdated = |leader: &Leader| {
        let found = Counted { counts: leader.counts(), fleet: leader.schedule.counted_fleet() };
        found.is_outdated_by(&Fleet::new(leader.containers.nodes.clone()))
    };
    leader.containers.nodes[4].volumes[0].room -= 1;
    assert!(!is_outdated(&leader));
    leader.containers.changed.extend((0..count).map(ContainerId));
    leader.slice(false);
    assert!(leader.schedule.is_behind() && !is_outdated(&leader));

    leader.containers.nodes[4].health = NodeHealth::Dead;
    assert!(is_outdated(&leader));
    leader.containers.changed.extend((0..count).map(ContainerId));
    leader.slice(false);
    assert!(is_outdated(&leader));
    leader.slice(false);
    assert!(!is_outdated(&leader));

    for _ in 0..2 {
        leader.containers.nodes[0].volumes.push(VolumeReport { failed: true, ..VolumeReport::default() });
        assert!(is_outdated(&leader));
        leader.slice(false);
        assert!(!is_outdated(&leader));
    }
}

#[test]
fn a_death_is_counted_for_a_container_whose_job_still_runs() {
    let mut leader = Leader::at_rest(1);
    leader.lose_replica(0);
    leader.slice(false);
    leader.containers.nodes[..2].iter_mut().for_each(|node| node.health = NodeHealth::Dead);
    leader.slice(false);
    assert_eq!((leader.counts().missing, &leader.containers.started[..]), (1, &[0][..]));
}

#[test]
fn a_trim_does_not_wait_behind_copies_that_cannot_start() {
    let copies = MAX_TRIES as u64;
    let mut leader = Leader::at_rest(copies + 1);
    leader.containers.can_start = |_| false;
    (0..copies).for_each(|container| leader.lose_replica(container));
    leader.containers.replicas[copies as usize].push((copies + 3) % NODES);
    leader.containers.changed.push(ContainerId(copies));
    leader.slice(false);
    leader.containers.can_start = |step| matches!(step, Step::Trim { .. });
    leader.slice(true);
    assert_eq!(leader.containers.started, [copies]);
}

#[test]
fn the_routine_pass_finds_an_unannounced_change_and_delays_no_announced_one() {
    let mut leader = Leader::at_rest(3 * ROUTINE_SLICE as u64);
    leader.containers.replicas[1500].pop();
    leader.let_pass(61_000);
    assert_eq!(leader.slice(true), ROUTINE_SLICE);
    leader.lose_replica(1400);
    assert_eq!(leader.slice(false), 1);
    assert_eq!(leader.containers.started, [1400]);
    leader.slice(true);
    leader.slice(true);
    assert_eq!(leader.containers.started, [1400, 1500]);
    assert_eq!(leader.slice(true), 0);
}

#[test]
fn a_failed_step_waits_ever_longer_unless_a_node_changes() {
    let mut leader = Leader::at_rest(1);
    leader.lose_replica(0);
    leader.slice(false);
    assert_eq!(leader.finish_copy(0, true), Some(Duration::from_secs(1)));
    leader.let_pass(999);
    leader.slice(true);
    assert_eq!((leader.containers.started.len(), leader.schedule.copies()), (1, 0));
    leader.let_pass(1);
    leader.slice(false);
    assert_eq!(leader.containers.started.len(), 2);

    assert_eq!(leader.finish_copy(0, true), Some(Duration::from_secs(2)));
    leader.slice(false);
    leader.containers.nodes[8].health = NodeHealth::Stale;
    leader.slice(false);
    assert_eq!(leader.containers.started.len(), 3);
}

#[test]
fn the_death_of_a_writer_that_never_reported_starts_a_copy() {
    let mut leader = Leader::taking_over(1, &Settings::default());
    leader.containers.replicas[0].pop();
    leader.containers.nodes[2].health = NodeHealth::Stale;
    leader.containers.nodes[2].reported = false;
    leader.slice(false);
    assert_eq!(leader.counts().under_replicated, 0);
    leader.containers.nodes[2].health = NodeHealth::Dead;
    leader.slice(false);
    assert_eq!(leader.containers.started, [0]);
}

#[test]
fn a_copy_that_had_no_target_starts_once_a_node_has_room() {
    let mut leader = Leader::at_rest(1);
    leader.containers.nodes.iter_mut().for_each(|node| node.volumes[0].room = 0);
    leader.lose_replica(0);
    leader.slice(true);
    assert!(leader.containers.started.is_empty());
    leader.containers.nodes[8].volumes[0].room = u64::MAX;
    leader.let_pass(1000);
    leader.slice(true);
    assert_eq!(leader.containers.started, [0]);
}

#[test]
fn a_new_zone_has_every_container_examined() {
    let mut leader = Leader::at_rest(100);
    leader.containers.nodes[9].zone = "other".to_owned();
    leader.slice(false);
    assert_eq!(leader.counts().mis_replicated, 70);
}

#[test]
fn each_container_is_reconciled_once_in_an_interval() {
    let settings = Settings { reconcile_interval: Duration::from_secs(10), ..Settings::default() };
    let mut leader = Leader::taking_over(50, &settings);
    leader.slice(true);
    for step_ms in [3000, 3000, 4000] {
        let earlier = leader.containers.started.len();
        leader.let_pass(step_ms);
        leader.slice(true);
        for id in &leader.containers.started[earlier..] {
            leader.schedule.finish_job(ContainerId(*id), &Step::Reconcile, false, leader.containers.moment.now);
        }
    }
    assert_eq!((leader.containers.started.len(), BTreeSet::from_iter(&leader.containers.started).len()), (50, 50));
}
