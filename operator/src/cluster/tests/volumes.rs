//! Tests of adding volumes, and of the claims' sizes and labels.

use serde_json::json;

use super::NOTHING;
use super::world::World;
use crate::cluster::chores::Task;
use crate::cluster::observed::claims::Claim;
use crate::names::Role;

const GIB: f64 = 1024.0 * 1024.0 * 1024.0;

#[test]
fn a_volume_is_added_by_a_rollout_of_the_datanodes_alone() {
    let mut world = World::settled();
    world.cluster.spec.datanodes.volumes = 2;
    assert!(world.pass().contains(&"orphan the pods of demo-datanode".to_owned()));
    assert!(world.pass().contains(&"apply StatefulSet demo-datanode".to_owned()));

    // The StatefulSet would not make this pod again, since it fails on the first pod that lacks the volume.
    world.remove("datanode-2");
    let tasks = world.chores().tasks;
    let [Task::CreatePod(pod, claims)] = &tasks[..] else { panic!("{tasks:?}") };
    assert_eq!(
        [&pod["metadata"]["name"], &claims[0]["metadata"]["name"]],
        ["demo-datanode-2", "data1-demo-datanode-2"]
    );
    assert_eq!(claims.len(), 1);
    assert_eq!([world.run(), world.condition("UpToDate")], ["dn-0 dn-1", "True PodsMatchSpec"]);
}

#[test]
fn lowering_the_size_calls_off_only_the_operators_own_pending_expansions() {
    let name = "data-demo-om-0";
    let just_above = format!("{}", (10u64 << 30) + (1 << 20));
    // Each row gives the claim's request and capacity, whether the operator raised it, and the spec's size.
    for (requested, capacity, expanded, size, expected) in [
        (10.0, 10.0, false, "1Ti", vec![Task::ExpandClaim(name.into(), "1Ti".into())]),
        (1024.0, 10.0, true, "1Ti", vec![]),
        (1024.0, 10.0, true, "10Gi", vec![Task::CancelExpansion(name.into(), just_above)]),
        (1024.0, 10.0, true, "20Gi", vec![Task::CancelExpansion(name.into(), (20u64 << 30).to_string())]),
        (1024.0, 10.0, false, "10Gi", vec![]),
        (1024.0, 1024.0, true, "10Gi", vec![]),
    ] {
        let mut world = World::settled();
        world.cluster.spec.om.storage.size = size.to_owned();
        let claim = world.observed.claims.iter_mut().find(|claim| claim.name == name).unwrap();
        *claim =
            Claim { requested_bytes: requested * GIB, capacity_bytes: Some(capacity * GIB), expanded, ..claim.clone() };
        assert_eq!(world.chores().tasks, expected, "{requested} {capacity} {size}");
    }
}

#[test]
fn a_claim_that_asks_for_too_much_is_made_again_only_if_it_is_blank() {
    for blank in [false, true] {
        let mut world = World::settled();
        let claim = world.observed.claims.iter_mut().find(|claim| claim.name == "data-demo-om-0").unwrap();
        *claim = Claim { requested_bytes: 10.0 * GIB, blank, ..claim.clone() };
        world.cluster.spec.om.storage.size = "1Gi".to_owned();
        assert_eq!(world.chores().tasks, []);
        assert_eq!(world.run(), "");
        assert_eq!(
            world.workload(Role::Om)["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]["requests"]["storage"],
            "1Gi"
        );
        assert_eq!((world.chores().tasks.len(), world.pass()), (usize::from(blank), NOTHING.map(String::from).into()));
    }
}

#[test]
fn claims_that_were_made_by_hand_start_a_new_cluster_and_are_adopted() {
    let mut world = World::new();
    world.observed.claims.push(Claim { name: "data-demo-om-0".into(), unlabelled: true, ..Claim::default() });
    assert_eq!(world.pass(), ["create identity"]);
    let labels = json!({"ozone-rs.dev/cluster": "demo", "ozone-rs.dev/role": "om"});
    assert_eq!(world.chores().tasks, [Task::LabelClaim("data-demo-om-0".into(), labels)]);
}

#[test]
fn a_size_that_the_api_server_has_rewritten_is_not_taken_for_a_higher_one() {
    let mut world = World::settled_with(json!({"om": {"storage": {"size": "4.1G"}}}));
    world.workload(Role::Om)["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]["requests"]["storage"] =
        json!("4100M");
    assert!(world.pass().iter().all(|step| !step.starts_with("orphan")));
}
