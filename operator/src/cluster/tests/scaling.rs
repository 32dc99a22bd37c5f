//! Tests of when scaling or an eviction may remove pods and claims.

use ozone_proto::{
    DatanodeAddress, DatanodeRecord, DatanodeStatus, DiskLevel, Duty, DutyRecord, Member, MemberHealth, MemberStatus,
    ScmOverview, VolumeReport,
};

use super::world::World;
use crate::cluster::budget::{budget, datanodes_on_draining_hosts};
use crate::cluster::chores::Task;
use crate::names::Role;
use crate::store::identity::OM_MEMBERS;

/// A cluster with one datanode for each duty. Datanode N is on host N modulo 3.
fn with_datanodes(duties: &[Duty]) -> World {
    let mut world = World::new();
    world.cluster.spec.datanodes.replicas = duties.len() as u16;
    world.pass();
    world.run();
    let mut datanodes = Vec::new();
    for (at, duty) in duties.iter().enumerate() {
        let name = format!("demo-datanode-{at}");
        let host = (at % 3).to_string();
        let pod = world.pod(&format!("datanode-{at}"));
        pod.zone = Some(String::new());
        pod.node = Some(host.clone());
        let record =
            DatanodeRecord { node: Some(DatanodeAddress { name, ..Default::default() }), host, ..Default::default() };
        let duty = DutyRecord { duty: (*duty).into(), by_operator: true, ..DutyRecord::default() };
        let volumes = vec![VolumeReport::default()];
        datanodes.push(DatanodeStatus {
            datanode: Some(record),
            duty: Some(duty),
            volumes,
            ..DatanodeStatus::default()
        });
    }
    world.store().overview = Some(ScmOverview { datanodes, replication_factor: 3, ..ScmOverview::default() });
    world
}

#[test]
fn a_datanodes_claim_goes_only_when_it_and_all_after_it_are_decommissioned() {
    use Duty::{Decommissioned, Decommissioning, InService};
    let ask = |at: u8, duty| Task::SetDuty(format!("demo-datanode-{at}"), duty);
    let delete = |at: u8| Task::DeleteClaim(format!("data-demo-datanode-{at}"));
    for (last_two, wanted, tasks) in [
        ([InService, InService], 3, vec![ask(4, Decommissioning), ask(3, Decommissioning)]),
        ([Decommissioned, Decommissioning], 3, vec![]),
        ([Decommissioning, Decommissioned], 3, vec![delete(4)]),
        ([Decommissioned, Decommissioned], 3, vec![delete(4), delete(3)]),
        ([Decommissioned, Decommissioning], 4, vec![ask(3, InService)]),
    ] {
        let mut world = with_datanodes(&[&[InService; 3][..], &last_two].concat());
        world.cluster.spec.datanodes.replicas = wanted;
        assert_eq!(
            (world.chores().tasks, world.effective_cluster().spec.datanodes.replicas),
            (tasks, 5),
            "{last_two:?}"
        );
        assert_eq!(world.condition("UpToDate"), "False Scaling");
        world.store().safe_mode = true;
        assert_eq!(world.chores().tasks, []);
    }
}

#[test]
fn a_datanode_that_has_not_registered_goes_only_if_it_cannot_start() {
    let mut world = with_datanodes(&[Duty::InService; 4]);
    world.store().overview.as_mut().unwrap().datanodes.pop();
    assert_eq!(world.condition("UpToDate"), "False Scaling");
    (world.cluster.spec.datanodes.replicas, world.pod("datanode-3").ready) = (3, false);
    assert_eq!(world.chores().tasks, []);
    world.pod("datanode-3").stuck = Some("cannot be scheduled".to_owned());
    assert_eq!(world.chores().tasks, [Task::DeleteClaim("data-demo-datanode-3".into())]);
    world.store().containers.missing = 1;
    assert_eq!(world.chores().tasks, []);
}

#[test]
fn a_group_changes_by_one_member_and_a_claim_goes_only_after_its_member_has_left() {
    let om = |at: u8| format!("demo-om-{at}");
    // Each row starts with three pods. It gives the voters, whether they are caught up and the wanted count, and then
    // the expected pod count and tasks.
    for (voters, caught_up, wanted, pod_count, tasks) in [
        (3, true, 3, "3", vec![]),
        (3, true, 5, "4", vec![]),
        (3, false, 5, "3", vec![]),
        (2, true, 5, "3", vec![Task::AddMember(Role::Om, om(2))]),
        (3, true, 1, "3", vec![Task::RemoveMember(Role::Om, om(2))]),
        (2, true, 1, "2", vec![Task::DeleteClaim("data-demo-om-2".into())]),
    ] {
        let mut world = World::settled();
        world.cluster.spec.om.replicas = wanted;
        assert_eq!(world.chores().tasks, [], "no leader has said who is in the group");
        let voters: Vec<_> = (0..voters).map(|at| Member { name: om(at), ..Member::default() }).collect();
        for node in &mut world.store().nodes.iter_mut().filter(|node| node.role == ozone_proto::Role::Om) {
            (node.caught_up, node.member) =
                (caught_up, Some(MemberStatus { voters: voters.clone(), ..Default::default() }));
        }
        let chores = world.chores();
        assert_eq!((chores.identity[OM_MEMBERS].as_str(), chores.tasks), (pod_count, tasks), "{voters:?} {wanted}");
    }
}

#[test]
fn a_drain_may_take_a_datanode_only_while_the_store_can_do_without_one_more() {
    let allowed =
        |world: &World| budget(&world.cluster, &world.observed, &world.decide(), Role::Datanode).max_unavailable;
    let mut world = with_datanodes(&[Duty::InService; 5]);
    assert_eq!(allowed(&world), 1);
    world.store().containers.fragile = 1;
    assert_eq!(allowed(&world), 0);
    world.pass();
    let answer = std::mem::replace(&mut world.observed.store, Err("down".to_owned()));
    assert_eq!(allowed(&world), 0);
    world.observed.store = answer;
    world.store().containers.fragile = 0;
    world.cluster.spec.datanodes.pods.labels.insert("rolls".into(), "them".into());
    assert_eq!(allowed(&world), 0);
    world.cluster.spec.datanodes.pods.labels.clear();

    (world.pod("datanode-0").ready, world.pod("datanode-0").node) = (false, None);
    assert_eq!(allowed(&world), 0);
    assert_eq!(
        datanodes_on_draining_hosts(&world.observed.pods, world.observed.store.as_ref().unwrap()),
        ["demo-datanode-3"]
    );
    // Once the datanode is dead and its data is fully replicated again, it no longer holds up a drain.
    let node = world.store().nodes.iter_mut().find(|node| node.name == "demo-datanode-0").unwrap();
    (node.up, node.dead) = (false, true);
    assert_eq!(allowed(&world), 2);
    world.store().containers.under_replicated = 1;
    assert_eq!(allowed(&world), 0);
}

#[test]
fn a_datanode_without_a_working_volume_does_not_count_towards_the_writes_that_a_drain_must_leave() {
    for (datanodes, allowed) in [(3, 0), (4, 1)] {
        let mut world = with_datanodes(&vec![Duty::InService; datanodes]);
        world.store().overview.as_mut().unwrap().datanodes[0].volumes[0].failed = true;
        let budget = budget(&world.cluster, &world.observed, &world.decide(), Role::Datanode);
        assert_eq!(budget.max_unavailable, allowed, "{datanodes}");
    }
}

#[test]
fn a_drain_leaves_a_majority_with_room_on_disk_unless_writes_are_refused_already() {
    for (members, full, allowed) in [(3, 0, 1), (3, 1, 0), (3, 2, 1), (5, 1, 1), (5, 2, 0), (5, 3, 2), (1, 1, 1)] {
        let mut world = World::new();
        world.cluster.spec.om.replicas = members;
        world.pass();
        world.run();
        for node in world.store().nodes.iter_mut().filter(|node| node.role == ozone_proto::Role::Om).take(full) {
            let health = Some(MemberHealth { disk_level: DiskLevel::Full.into(), ..MemberHealth::default() });
            (node.caught_up, node.member) = (true, Some(MemberStatus { health, ..MemberStatus::default() }));
        }
        let budget = budget(&world.cluster, &world.observed, &world.decide(), Role::Om);
        assert_eq!(budget.max_unavailable, allowed, "{full} of {members}");
    }
}
