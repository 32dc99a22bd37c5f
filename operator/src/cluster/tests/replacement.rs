//! Tests of when a pod is replaced by one with empty volumes.

use k8s_openapi::jiff::SignedDuration;
use ozone_proto::{Member, MemberStatus, Verdict};
use serde_json::json;

use super::world::World;
use crate::cluster::chores::Task;
use crate::cluster::chores::replacement::nodes_to_judge;
use crate::cluster::observed::pods::Loss;
use crate::names::Role;

/// Makes the OM leader list the OMs with these ordinals as its voters.
fn set_voters(world: &mut World, ordinals: &[u8]) {
    let voters = ordinals.iter().map(|at| Member { name: format!("demo-om-{at}"), ..Member::default() }).collect();
    let leader = world.store().nodes.iter_mut().find(|node| node.name == "demo-om-1").unwrap();
    leader.member = Some(MemberStatus { voters, ..MemberStatus::default() });
}

fn lose(world: &mut World, pod: &str, minutes_ago: i64) {
    let since = world.now - SignedDuration::from_mins(minutes_ago);
    let pod = world.pod(pod);
    pod.ready = false;
    pod.loss = Some(Loss { since, what: "its node a is not ready".to_owned() });
}

/// The tasks of a pass in which the store gives this verdict, in short.
fn tasks(world: &mut World, verdict: &Verdict) -> String {
    let roles = nodes_to_judge(&world.cluster, &world.observed, world.now).into_keys();
    world.observed.replacement_verdicts = roles.map(|role| (role, verdict.clone())).collect();
    let shown = world.chores().tasks.into_iter().map(|task| match task {
        Task::RemoveMember(_, name) => format!("remove {name}"),
        Task::ReplacePod(removal, claims) => {
            let how = if removal.force { "force" } else { "delete" };
            format!("{how} {} with {}", removal.pod.name, claims.len())
        }
        other => format!("{other:?}"),
    });
    shown.collect::<Vec<_>>().join(", ").replace("demo-", "")
}

#[test]
fn a_lost_pod_is_replaced_when_asked_or_overdue_and_only_if_the_store_agrees() {
    type Change = fn(&mut World);
    let table: [(Change, &str); 5] = [
        (|_| {}, ""),
        (|world| world.edit(json!({"replaceLostAfter": "11m"})), ""),
        (|world| world.edit(json!({"replaceLostAfter": "10m"})), "force datanode-0 with 1"),
        (|world| world.pod("datanode-0").replacement_asked = true, "force datanode-0 with 1"),
        (
            |world| {
                world.observed.claims.iter_mut().for_each(|claim| claim.terminating = claim.name.ends_with("node-0"))
            },
            "force datanode-0 with 0",
        ),
    ];
    for (change, expected) in table {
        let mut world = World::settled();
        lose(&mut world, "datanode-0", 10);
        change(&mut world);
        assert_eq!(tasks(&mut world, &Verdict::no("container 1 is only there")), "");
        assert_eq!(world.condition("UpToDate") == "False Replacing", !expected.is_empty());
        assert_eq!(tasks(&mut world, &Verdict::yes("")), expected);
        assert!(
            world.status().conditions[0]
                .message
                .contains("kubectl annotate pod demo-datanode-0 ozone-rs.dev/replace=true")
        );
    }
}

#[test]
fn a_member_leaves_its_group_before_its_claim_goes_and_is_not_added_back_meanwhile() {
    let mut world = World::settled_with(json!({"replaceLostAfter": "1m"}));
    lose(&mut world, "om-0", 5);
    world.pod("om-0").address = Some([192, 0, 2, 1].into());
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "", "no leader has said who is in the group");
    set_voters(&mut world, &[0, 1, 2]);
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "remove om-0");
    set_voters(&mut world, &[1, 2]);
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "force om-0 with 1");
}

#[test]
fn a_group_is_never_cut_down_to_one_member() {
    let mut world = World::settled();
    world.pod("om-2").replacement_asked = true;
    set_voters(&mut world, &[1, 2]);
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "");
}

#[test]
fn lost_pods_are_judged_together_and_healthy_ones_go_one_at_a_time_between_repairs() {
    let mut world = World::settled();
    ["datanode-0", "datanode-1"].into_iter().for_each(|pod| world.pod(pod).replacement_asked = true);
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "delete datanode-0 with 1");
    world.pod("datanode-0").stopping = true;
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "");
    world.remove("datanode-0");
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "");
    world.tick();
    world.store().containers.under_replicated = 1;
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "");
    world.store().containers.under_replicated = 0;
    world.store().counts_are_outdated = true;
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "");
    world.store().counts_are_outdated = false;
    assert_eq!(tasks(&mut world, &Verdict::yes("")), "delete datanode-1 with 1");

    let mut world = World::settled_with(json!({"replaceLostAfter": "1m"}));
    ["datanode-0", "datanode-1"].into_iter().for_each(|pod| lose(&mut world, pod, 5));
    let asked = nodes_to_judge(&world.cluster, &world.observed, world.now);
    assert_eq!(asked[&Role::Datanode], ["demo-datanode-0", "demo-datanode-1"]);
}

#[test]
fn only_a_datanode_can_be_replaced_against_the_stores_verdict() {
    for (pod, expected) in [("datanode-0", "force datanode-0 with 1"), ("om-0", "")] {
        let mut world = World::settled();
        set_voters(&mut world, &[0, 1, 2]);
        lose(&mut world, pod, 1);
        world.pod(pod).replacement_asked = true;
        world.pod(pod).accepts_data_loss = true;
        assert_eq!(tasks(&mut world, &Verdict::no("it is needed")), expected);
    }
}
