//! Tests of the layout in which three pods each run four roles.

use ozone_proto::Verdict;
use serde_json::json;

use super::world::World;
use crate::names::Role;

fn combined() -> World {
    World::settled_with(json!({"layout": "Combined", "recon": {"replicas": 0}}))
}

#[test]
fn an_upgrade_restarts_the_containers_role_by_role_and_the_pods_only_for_the_gateways() {
    let mut world = combined();
    assert_eq!(world.condition("Ready"), "True Serving");
    world.upgrade("next", json!({"image": "ozone-rs:101"}));
    let expected = "0-scm 2-scm 1-scm 0-dn 1-dn 2-dn 0-om 2-om 1-om 0 1 2 finalize";
    assert_eq!(world.run().replace("server-", ""), expected);
    assert!(world.images.values().all(|image| image == "ozone-rs:101"));
}

#[test]
fn a_rollback_brings_back_a_container_that_crashes() {
    let mut world = combined();
    world.upgrade("next", json!({"image": "ozone-rs:101-crashes-om"}));
    assert_eq!(world.run().replace("server-", ""), "0-scm 2-scm 1-scm 0-dn 1-dn 2-dn 0-om");
    world.upgrade("next", json!({"image": "ozone-rs:100", "finalize": "Manual"}));
    assert_eq!(world.run().replace("server-", ""), "0-om 0-dn 1-dn 2-dn 0-scm 2-scm 1-scm");
}

#[test]
fn a_change_of_any_role_replaces_each_pod_once_if_the_store_can_do_without_all_its_servers() {
    let mut world = combined();
    world.edit(json!({"om": {"resources": {"limits": {"memory": "1Gi"}}}}));
    world.verdict =
        |nodes| if nodes[0].ends_with("datanode") { Verdict::no("the datanode is needed") } else { Verdict::yes("") };
    assert_eq!(world.run(), "");
    world.verdict = |nodes| if nodes[0].ends_with("datanode") { Verdict::never("one copy") } else { Verdict::yes("") };
    assert_eq!(world.run(), "server-0 server-2 server-1");
}

#[test]
fn the_gateways_container_does_not_mount_the_key_that_signs_tokens() {
    let pod = combined().workload(Role::Gateway)["spec"]["template"]["spec"].clone();
    let gateway = pod["containers"].as_array().unwrap().iter().find(|container| container["name"] == "s3g").unwrap();
    let mounts = gateway["volumeMounts"].as_array().unwrap();
    let mounted = pod["volumes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|volume| mounts.iter().any(|mount| mount["name"] == volume["name"]));
    let mounted = json!(mounted.collect::<Vec<_>>()).to_string();
    assert!(
        mounts.len() == 1 && mounted.contains("gateway-token") && !mounted.contains("key\":\"token-key"),
        "{mounted}"
    );
}
