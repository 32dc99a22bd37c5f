//! Whether datanodes can be stopped: every container must stay readable, and writes must keep a quorum.

use std::time::{Duration, Instant};

use ozone_core::ids::{ContainerId, NodeId};
use ozone_core::node::blocking;
use ozone_proto::{ContainerRecord, ContainerState, ErasureCode, NodeHealth, Reason, Refusal, ReplicaState, Verdict};
use ozone_tables::{Database, TableError};

use crate::Scm;
use crate::containers::layout::{Layout, may_have_missed};
use crate::fleet::{Fleet, Holder, can_give, covered, has_lost_a_stripe};
use crate::placement;
use crate::state::machine::CONTAINERS;

const HEARTBEAT_WAIT: Duration = Duration::from_secs(4);
const POLL_PAUSE: Duration = Duration::from_millis(20);

/// Whether all that can be read of a container now can still be read without the nodes in `stopping`.
pub fn stays_readable(container: &ContainerRecord, holders: &[Holder<'_>], stopping: &[NodeId]) -> bool {
    let (code, counted) = (container.code(), holders.iter().filter(|holder| holder.counts()));
    let (leaving, mut staying): (Vec<_>, Vec<_>) =
        counted.clone().partition(|holder| stopping.contains(&holder.node.id()));
    staying.retain(|holder| holder.is_reachable());
    let staying = || staying.iter().copied();
    // An index that lacks only what nobody can decode is as whole as it will get.
    let is_past_repair = has_lost_a_stripe(code, holders);
    let is_whole = |holder: &&Holder<'_>| {
        holder.report.state() == ReplicaState::Closed || (is_past_repair && holder.is_stranded())
    };
    let may_be_behind = |holder: &&Holder<'_>| holder.wrote(container) && (holder.is_open() || holder.is_sound());
    let whole = covered(staying().filter(is_whole));
    let behind = covered(staying().filter(|holder| is_whole(holder) || may_be_behind(holder))) - whole;
    let is_replaceable = |one: &&Holder<'_>| {
        one.is_sealed() && can_give(code, one.report.index, staying().filter(|other| other.is_as_good_as(one)))
    };
    container.state() >= ContainerState::Deleting
        || whole + behind.saturating_sub(may_have_missed(container)) >= code.data()
        || leaving.iter().all(is_replaceable)
        || covered(counted) < code.data()
}

/// A cluster that is full already can be upgraded: stopping a node costs it no write.
fn keeps_quorum(fleet: &Fleet, layout: Layout, stopping: &[NodeId]) -> Result<(), Verdict> {
    let Err(refusal) = placement::candidates(fleet, layout, stopping) else { return Ok(()) };
    let now = placement::candidates(fleet, layout, &[]).err().map(|refusal| refusal.reason());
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
        if let Err(verdict) = keeps_quorum(fleet, self.layout(ErasureCode::None), stopping) {
            return Ok(verdict);
        }
        let mut verdict = match keeps_quorum(fleet, self.widest_layout(), stopping) {
            Ok(()) => Verdict::yes("every container stays readable, and writes keep a quorum"),
            Err(verdict) if verdict.unavoidable => verdict,
            Err(verdict) => return Ok(verdict),
        };
        for container in database.scan(&CONTAINERS, [])?.values() {
            let container = container?;
            if stays_readable(&container, &self.holders(fleet, ContainerId(container.id)), stopping) {
                continue;
            }
            if container.replication_factor > 1 {
                let lack =
                    if container.code().is_coded() { "too few indexes that are" } else { "no whole replica that is" };
                return Ok(Verdict::no(format!("container {} would have {lack} up", container.id)));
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
    use crate::placement::tests::{COPIES, RS_3_2, nodes};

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
            keeps_quorum(&Fleet::new(fleet.to_vec()), COPIES, &[NodeId(0)]).map_err(|verdict| verdict.unavoidable)
        };
        let mut fleet = nodes(&["/1", "/2", "/3"]);
        assert_eq!((judge(&fleet), judge(&fleet[..2])), (Ok(()), Err(true)));
        fleet.iter_mut().for_each(|node| node.volumes[0].committed = node.volumes[0].room);
        assert_eq!(judge(&fleet), Ok(()));
        fleet.iter_mut().for_each(|node| node.volumes[0].room = 0);
        assert_eq!(judge(&fleet), Ok(()));
        fleet[1].health = NodeHealth::Stale;
        assert_eq!(judge(&fleet), Err(false));

        let five = Fleet::new(nodes(&["/1", "/2", "/3", "/4", "/5"]));
        assert_eq!(
            [1, 2].map(|count| keeps_quorum(&five, RS_3_2, &[NodeId(0), NodeId(1)][..count]).is_ok()),
            [true, false]
        );
    }
}
