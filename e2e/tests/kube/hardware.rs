//! Pools, added volumes, retired datanodes, racks and balancing.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{Operator, Store, eventually, kubectl, text, tiny};

/// Each datanode that SCM knows, by its name without the cluster's, with one field of its entry.
fn datanodes(store: &Store, field: &str) -> Value {
    let list = store.ozone("admin datanode list");
    let entry = |node: &Value| (text(&node["name"]).replace("demo-datanode-", ""), node[field].clone());
    list.as_array().unwrap().iter().map(entry).collect()
}

/// The datanodes' claims that have a volume.
fn bound_claims(store: &Store) -> Vec<String> {
    let claims = store.namespace.list("pvc -l ozone-rs.dev/role=datanode");
    let bound = claims.iter().filter(|claim| claim["status"]["phase"] == "Bound");
    bound.map(|claim| text(&claim["metadata"]["name"]).replace("demo-datanode-", "")).collect()
}

#[test]
fn pools_come_and_go_a_volume_is_added_and_a_datanode_retires_with_no_failed_request() {
    let _operator = Operator::shared();
    let settings = json!({"scm.container-size": "16MiB"});
    let old = json!({"name": "old", "replicas": 2});
    let spec = json!({"datanodes": {"replicas": 1}, "pools": [old], "recon": {"replicas": 0}, "settings": settings});
    let store = Store::start(tiny(spec));
    let s3 = store.s3();
    let others = || store.namespace.metadata("pods -l ozone-rs.dev/role!=datanode", "uid");
    let others_before = others();
    let load = s3.load();
    s3.advance(&load);

    let new =
        |volumes: u8, retired: &[u8]| json!({"name": "new", "replicas": 4, "volumes": volumes, "retired": retired});
    store.change(json!({"datanodes": {"replicas": 0}, "pools": [new(1, &[])]}));
    assert_eq!(datanodes(&store, "volumes"), json!({"new-0": 1, "new-1": 1, "new-2": 1, "new-3": 1}));
    assert!(store.namespace.kubectl("get statefulset demo-datanode-old").attempt().is_err());

    store.change(json!({"pools": [new(1, &[1])]}));
    assert_eq!(bound_claims(&store), ["data-new-0", "data-new-2", "data-new-3"]);
    assert_eq!(store.status()["readyPods"]["datanode"], "3/3");

    store.change(json!({"pools": [new(2, &[1])]}));
    assert_eq!(datanodes(&store, "volumes"), json!({"new-0": 2, "new-2": 2, "new-3": 2}));
    assert_eq!(bound_claims(&store).len(), 6);

    // The retired name comes back as a new, empty datanode.
    store.change(json!({"pools": [new(2, &[])]}));
    assert_eq!(datanodes(&store, "volumes")["new-1"], 2);
    store.await_condition("Healthy=True");
    s3.finish(load, "changes of hardware");
    assert_eq!(others(), others_before);
}

#[test]
fn a_fourth_datanode_is_filled_with_no_command_and_each_container_stays_in_every_rack() {
    let _operator = Operator::shared();
    let label = "testbed.example/rack";
    for node in 1..=3 {
        kubectl(&format!("label --overwrite node node-{node} {label}=rack-{node}")).run();
    }
    let settings = json!({"datanode.capacity": "128MiB", "scm.container-size": "8MiB"});
    let store = Store::start(tiny(json!({"rackLabel": label, "recon": {"replicas": 0}, "settings": settings})));
    let bodies: Vec<_> = (0..60).map(|at| store.write(&at.to_string(), 1 << 20)).collect();
    store.change(json!({"datanodes": {"replicas": 4}}));

    // The fourth shares a rack with another. Only those two can share their containers, as each rack keeps a replica.
    eventually("the fourth datanode to get its share", || {
        let status = store.ozone("admin balance status");
        let nodes = status["nodes"].as_array().unwrap();
        let fourth = nodes.iter().find(|node| node["name"] == "demo-datanode-3").unwrap();
        if fourth["used_percent"].as_f64().unwrap() > 15.0 { Ok(()) } else { Err(status.to_string()) }
    });
    let racks = datanodes(&store, "rack");
    for container in store.ozone("admin container list").as_array().unwrap() {
        let nodes = container["nodes"].as_array().unwrap().iter();
        let spread: BTreeSet<_> = nodes.map(|node| text(&racks[text(node).replace("demo-datanode-", "")])).collect();
        assert_eq!(spread, ["rack-1", "rack-2", "rack-3"].into(), "{container}");
    }
    bodies.iter().enumerate().for_each(|(at, body)| store.assert_holds(&at.to_string(), body));
}
