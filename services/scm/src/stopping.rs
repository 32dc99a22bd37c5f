//! Whether datanodes can be stopped: every container must stay readable, and writes must keep a quorum.

use std::time::{Duration, Instant};

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::blocking;
use ozone_proto::{ContainerRecord, ContainerState, NodeHealth, Reason, Refusal, ReplicaState, Verdict};
use ozone_tables::{Database, TableError};

use crate::fleet::{Fleet, Holder};
use crate::machine::CONTAINERS;
use crate::{Scm, placement};

const HEARTBEAT_WAIT: Duration = Duration::from_secs(4);
const POLL_PAUSE: Duration = Duration::from_millis(20);

/// Whether all that can be read of a container now can still be read without the nodes in `stopping`.
pub fn stays_readable(container: &ContainerRecord, holders: &[Holder<'_>], stopping: &[NodeId]) -> bool {
    let (leaving, mut staying): (Vec<_>, Vec<_>) =
        holders.iter().filter(|holder| holder.counts()).partition(|holder| stopping.contains(&holder.node.id()));
    staying.retain(|holder| holder.is_reachable());
    // Any N - W + 1 of the N writers include one of the W that acknowledged each chunk.
    let needed = (container.writers.len() + 1).saturating_sub(container.write_quorum as usize);
    let writers = staying.iter().filter(|holder| holder.report.took_writes && (holder.is_open() || holder.is_sound()));
    let has_twin = |one: &&Holder<'_>| {
        let is_as_good = |other: &&Holder<'_>| other.is_sound() || (other.is_sealed() && !one.is_sound());
        one.is_sealed() && staying.iter().any(|other| is_as_good(other) && other.report.checksum == one.report.checksum)
    };
    container.state() >= ContainerState::Deleting
        || staying.iter().any(|holder| holder.report.state() == ReplicaState::Closed)
        || writers.count() >= needed
        || leaving.iter().all(has_twin)
}

/// A cluster that is full already can be upgraded: stopping a node costs it no write.
fn keeps_quorum(fleet: &Fleet, factor: usize, stopping: &[NodeId]) -> Result<(), Verdict> {
    let Err(refusal) = placement::candidates(fleet, factor, stopping) else { return Ok(()) };
    let now = placement::candidates(fleet, factor, &[]).err().map(|refusal| refusal.reason());
    let others_are_up = fleet.staying().all(|node| node.is_available() || stopping.contains(&node.id()));
    match refusal.reason() {
        Reason::TooFewDatanodes if others_are_up => Err(Verdict::never(refusal.message)),
        Reason::TooFewDatanodes => Err(Verdict::no(refusal.message)),
        Reason::NoSpace if now != Some(Reason::NoSpace) => Err(Verdict::no(refusal.message)),
        // Room that is promised to an open container comes free when the stop closes that.
        _ => Ok(()),
    }
}

impl Scm {
    pub(crate) async fn judge_stop(&self, names: &[String]) -> Result<Verdict, Refusal> {
        let database = self.0.group.read().await?;
        let named = self.fleet(&database)?;
        let stopping: Vec<_> =
            named.nodes().filter(|node| names.contains(&node.address.name)).map(|node| node.id()).collect();
        if stopping.is_empty() {
            return Ok(Verdict::yes("no data is there"));
        }
        if self.in_safe_mode() {
            return Ok(Verdict::no("SCM is in safe mode"));
        }
        let (fleet, scm) = (self.fresh_fleet(&database, &stopping).await?, self.clone());
        Ok(blocking(move || scm.judge_containers(&database, &fleet, &stopping)).await?)
    }

    /// A node that was killed a moment ago still looks healthy, so only those count that are heard from again.
    async fn fresh_fleet(&self, database: &Database, stopping: &[NodeId]) -> Result<Fleet, TableError> {
        let started = Instant::now();
        let allowance = self.0.node.settings.heartbeat_interval.saturating_sub(HEARTBEAT_WAIT / 2);
        let since = started.checked_sub(allowance).unwrap_or(started);
        loop {
            let (mut nodes, mut awaited) = (self.fleet(database)?.nodes().cloned().collect::<Vec<_>>(), false);
            for node in nodes.iter_mut().filter(|node| !stopping.contains(&node.id())) {
                if node.health == NodeHealth::Healthy && !self.0.roster.lock().heard_since(node.id(), since) {
                    (node.health, awaited) = (NodeHealth::Stale, true);
                }
            }
            if !awaited || started.elapsed() > HEARTBEAT_WAIT {
                return Ok(Fleet::new(nodes));
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    fn judge_containers(&self, database: &Database, fleet: &Fleet, stopping: &[NodeId]) -> Result<Verdict, TableError> {
        let mut verdict = match keeps_quorum(fleet, self.factor(), stopping) {
            Ok(()) => Verdict::yes("every container stays readable, and writes keep a quorum"),
            Err(verdict) => return Ok(verdict),
        };
        for container in database.scan(&CONTAINERS, [])?.values() {
            let container = container?;
            if stays_readable(&container, &self.holders(fleet, ContainerId(container.id)), stopping) {
                continue;
            }
            if container.replication_factor > 1 {
                return Ok(Verdict::no(format!("container {} would have no whole replica that is up", container.id)));
            }
            verdict = Verdict::never(format!("container {} has one replica only", container.id));
        }
        Ok(verdict)
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::ReplicaReport;

    use super::*;
    use crate::placement::tests::nodes;

    #[test]
    fn a_container_must_keep_a_whole_replica_or_enough_of_its_writers() {
        // Each replica's state and root; a dash marks a node that is down. The first is to be stopped.
        for (writers, replicas, expected) in [
            (3, "O0 O0 O0", true),
            (3, "O0 O0 -O0", false),
            (2, "O0 O0", true),
            (3, "C1 C1 -C1", true),
            (3, "C1 -C1 -C1", false),
            (3, "C1 Q2 -C1", false),
            (3, "C1 U2 U3", false),
            (3, "C1 U1", false),
            (3, "C1 R0", false),
            (3, "Q1 Q1", true),
            (3, "U1 U1 U1", true),
            (3, "U1 U2 U3", false),
            (3, "R0 -C1", true),
        ] {
            let mut fleet = nodes(&["/1", "/2", "/3"]);
            let mut reports = Vec::new();
            for (node, replica) in fleet.iter_mut().zip(replicas.split(' ')) {
                node.health = if replica.starts_with('-') { NodeHealth::Stale } else { NodeHealth::Healthy };
                let &[state, root] = replica.trim_start_matches('-').as_bytes() else { panic!("{replica}") };
                let state = match state {
                    b'O' => ReplicaState::Open,
                    b'Q' => ReplicaState::QuasiClosed,
                    b'C' => ReplicaState::Closed,
                    b'U' => ReplicaState::Unhealthy,
                    _ => ReplicaState::Recovering,
                };
                let report = ReplicaReport {
                    state: state.into(),
                    checksum: vec![root],
                    took_writes: true,
                    ..Default::default()
                };
                reports.push((node.id(), report));
            }
            let container = ContainerRecord { writers: (0..writers).collect(), write_quorum: 2, ..Default::default() };
            let fleet = Fleet::new(fleet);
            assert_eq!(stays_readable(&container, &fleet.holders(reports), &[NodeId(0)]), expected, "{replicas}");
        }
    }

    #[test]
    fn writes_must_keep_a_quorum_unless_the_cluster_is_full_already() {
        let judge = |fleet: &[_]| {
            keeps_quorum(&Fleet::new(fleet.to_vec()), 3, &[NodeId(0)]).map_err(|verdict| verdict.unavoidable)
        };
        let mut fleet = nodes(&["/1", "/2", "/3"]);
        assert_eq!((judge(&fleet), judge(&fleet[..2])), (Ok(()), Err(true)));
        fleet.iter_mut().for_each(|node| node.volumes[0].committed = node.volumes[0].room);
        assert_eq!(judge(&fleet), Ok(()));
        fleet.iter_mut().for_each(|node| node.volumes[0].room = 0);
        assert_eq!(judge(&fleet), Ok(()));
        fleet[1].health = NodeHealth::Stale;
        assert_eq!(judge(&fleet), Err(false));
    }
}
