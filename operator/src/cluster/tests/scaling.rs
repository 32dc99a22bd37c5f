//! Tests of when scaling or an eviction may remove pods and claims.

use ozone_core::members::Peer;
use ozone_proto::{
    DatanodeAddress, DatanodeRecord, DatanodeStatus, DiskLevel, Duty, DutyRecord, Member, MemberHealth, MemberStatus,
    ScmOverview, VolumeReport,
};
use serde_json::json;

use super::world::World;
use crate::cluster::budget::{budget, datanodes_on_draining_hosts};
use crate::cluster::chores::{Instance, Task};
use crate::cluster::manifests::Kind;
use crate::names::Role;
use crate::store::identity::OM_MEMBERS;

/// A cluster with one datanode for each duty. Datanode N is on host N modulo 3.
fn with_datanodes(duties: &[Duty]) -> World {
    let mut world = World::settled_with(json!({"datanodes": {"replicas": duties.len()}}));
    register(&mut world, duties);
    world
}

/// Makes SCM know the datanodes' pods, in the order of their names, with these duties.
fn register(world: &mut World, duties: &[Duty]) {
    let mut datanodes = Vec::new();
    let pods = world.observed.pods.iter_mut().filter(|pod| pod.role == Role::Datanode);
    for (at, (pod, duty)) in pods.zip(duties).enumerate() {
        let host = (at % 3).to_string();
        pod.zone = Some(String::new());
        pod.node = Some(host.clone());
        let node = Some(DatanodeAddress { name: pod.name.clone(), ..Default::default() });
        let duty = DutyRecord { duty: (*duty).into(), by_operator: true, ..DutyRecord::default() };
        datanodes.push(DatanodeStatus {
            datanode: Some(DatanodeRecord { node, host, ..DatanodeRecord::default() }),
            duty: Some(duty),
            volumes: vec![VolumeReport::default()],
            ..DatanodeStatus::default()
        });
    }
    world.store().overview = Some(ScmOverview { datanodes, replication_factor: 3, ..ScmOverview::default() });
}

fn delete_claim(pod: &str) -> Task {
    Task::DeleteClaim(Instance { name: format!("data-demo-{pod}"), uid: String::new() })
}

#[test]
fn a_datanodes_claim_goes_only_when_it_and_all_after_it_are_decommissioned() {
    use Duty::{Decommissioned, Decommissioning, InService};
    let ask = |at: u8, duty| Task::SetDuty(format!("demo-datanode-{at}"), duty);
    let delete = |at: u8| delete_claim(&format!("datanode-{at}"));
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
    assert_eq!(world.chores().tasks, [delete_claim("datanode-3")]);
    world.store().counts_are_outdated = true;
    assert_eq!(world.chores().tasks, []);
    world.store().counts_are_outdated = false;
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
        (
            2,
            true,
            5,
            "3",
            vec![Task::AddMember(Role::Om, Peer { name: om(2), address: "demo-om-2.demo-om.apps.svc:9860".into() })],
        ),
        (3, true, 1, "3", vec![Task::RemoveMember(Role::Om, om(2))]),
        (2, true, 1, "2", vec![delete_claim("om-2")]),
    ] {
        let mut world = World::settled();
        world.cluster.spec.om.replicas = wanted;
        world.pod("om-2").address = Some([192, 0, 2, 1].into());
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
        |world: &World| budget(world.cluster.pod_set(Role::Datanode), &world.observed, &world.decide()).max_unavailable;
    let mut world = with_datanodes(&[Duty::InService; 5]);
    assert_eq!(allowed(&world), 1);
    world.store().counts_are_outdated = true;
    assert_eq!(allowed(&world), 0);
    world.store().counts_are_outdated = false;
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
        let budget = budget(world.cluster.pod_set(Role::Datanode), &world.observed, &world.decide());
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
        let budget = budget(world.cluster.pod_set(Role::Om), &world.observed, &world.decide());
        assert_eq!(budget.max_unavailable, allowed, "{full} of {members}");
    }
}

#[test]
fn a_removed_pool_runs_on_until_it_is_empty_and_its_stateful_set_goes_last() {
    use Duty::{Decommissioned, Decommissioning, InService};
    let mut world = World::settled_with(json!({"pools": [{"name": "old", "replicas": 1}]}));
    world.edit(json!({"pools": []}));
    register(&mut world, &[InService; 4]);
    assert_eq!(world.chores().tasks, [Task::SetDuty("demo-datanode-old-0".into(), Decommissioning)]);
    assert_eq!([world.pass().join(", "), world.condition("UpToDate")], ["", "False Scaling"]);

    register(&mut world, &[InService, InService, InService, Decommissioned]);
    assert_eq!(world.chores().tasks, [delete_claim("datanode-old-0")]);
    world.observed.claims.retain(|claim| !claim.name.contains("old"));
    assert_eq!(world.pass(), ["apply StatefulSet demo-datanode-old"]);
    assert_eq!(world.chores().tasks, []);
    world.remove("datanode-old-0");
    assert_eq!(world.chores().tasks, [Task::ForgetDatanode("demo-datanode-old-0".into())]);
    register(&mut world, &[InService; 3]);
    assert_eq!(world.chores().tasks, [Task::Delete(Kind::StatefulSet, "demo-datanode-old".into())]);
}

#[test]
fn a_retired_datanode_gives_way_to_a_placeholder_only_once_it_is_decommissioned() {
    use Duty::{Decommissioned, Decommissioning, InService};
    let mut world = with_datanodes(&[InService; 4]);
    world.cluster.spec.datanodes.retired = vec![1];
    assert_eq!(world.chores().tasks, [Task::SetDuty("demo-datanode-1".into(), Decommissioning)]);
    register(&mut world, &[InService, Decommissioning, InService, InService]);
    assert_eq!((world.pass().len(), world.chores().tasks), (0, vec![]));

    // The pod is deleted only after the template has the gate, or it would come back and run.
    register(&mut world, &[InService, Decommissioned, InService, InService]);
    assert_eq!(world.chores().tasks, []);
    assert_eq!(world.pass(), ["apply StatefulSet demo-datanode"]);
    let pod = (&*world.pod("datanode-1")).into();
    assert_eq!(world.chores().tasks, [Task::DeletePod(pod)]);

    // Another pod that restarts meanwhile is gated too, and is let through.
    let overview = world.store().overview.clone();
    world.remove("datanode-1");
    world.remove("datanode-2");
    world.tick();
    world.store().overview = overview;
    world.observed.gated_pods[0].created_at = Some(world.now);
    assert_eq!(world.chores().tasks, [Task::UngatePod("demo-datanode-2".into()), delete_claim("datanode-1")]);
    let ungated = world.observed.gated_pods.remove(1);
    world.observed.pods.push(ungated);
    world.observed.claims.retain(|claim| claim.name != "data-demo-datanode-1");
    assert_eq!(world.chores().tasks, [Task::ForgetDatanode("demo-datanode-1".into())]);

    world.run();
    register(&mut world, &[InService; 3]);
    assert!(world.workload(Role::Datanode)["spec"]["template"]["spec"]["schedulingGates"].is_null());
    assert_eq!([world.condition("Ready"), world.condition("UpToDate")], ["True Serving", "True PodsMatchSpec"]);
    world.cluster.spec.datanodes.pods.labels.insert("rolls".into(), "them".into());
    assert_eq!(world.run(), "dn-0 dn-2 dn-3");
}

#[test]
fn the_pools_take_their_turns_one_after_the_other_and_a_change_touches_only_its_pool() {
    let mut world = World::settled_with(json!({"pools": [{"name": "fast", "replicas": 2}]}));
    world.edit(json!({"pools": [{"name": "fast", "replicas": 2, "labels": {"a": "b"}}]}));
    assert_eq!(world.run(), "dn-fast-0 dn-fast-1");
    world.edit(json!({"rackLabel": "example.com/rack"}));
    assert_eq!(world.run(), "dn-0 dn-1 dn-2 dn-fast-0 dn-fast-1");
}
