//! Routine operations, each done by editing the resource. Most run under load from a client that never retries.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::support::{Operator, Pods, Store, eventually, example, kubectl, text, tiny};

fn count(store: &Store, role: &str) -> (usize, usize) {
    // Run in whichever SCM pod is ready, since a drain may have evicted the first.
    let status = store.namespace.kubectl("exec statefulset/demo-scm -- ozone admin status --json").json();
    let nodes =
        status["nodes"].as_array().unwrap().iter().filter(|node| node["role"] == role && node["caught_up"] == true);
    (nodes.count(), store.namespace.list(&format!("pvc -l ozone-rs.dev/role={role}")).len())
}

#[track_caller]
fn await_count(store: &Store, role: &str, wanted: usize) {
    eventually(&format!("{wanted} of {role}"), || match count(store, role) {
        counts if counts == (wanted, wanted) => Ok(()),
        counts => Err(format!("{counts:?} nodes and claims")),
    });
}

#[test]
fn datanodes_and_members_come_and_go_and_keys_rotate_with_no_failed_request_and_no_restart() {
    let _operator = Operator::shared();
    let settings = json!({"scm.container-size": "16MiB", "om.lease-duration": "20s"});
    let store = Store::start(tiny(json!({"om": {"replicas": 3}, "settings": settings})));
    store.await_recon();
    let s3 = store.s3();
    let first_pods = store.pod_uids();
    let load = s3.load();

    store.change(json!({"datanodes": {"replicas": 5}, "om": {"replicas": 5}, "scm": {"replicas": 3}}));
    [("datanode", 5), ("om", 5), ("scm", 3)].iter().for_each(|(role, wanted)| await_count(&store, role, *wanted));
    s3.advance(&load);
    assert!(store.ozone("admin container list").to_string().contains("demo-datanode-4"));

    let held = || ["ca.crt", "tls.crt", "token-key", "gateway-token"].map(|key| store.secret("identity", key));
    let old = held();
    let old_master_key = store.secret("identity", "master-key");
    store.change(json!({"rotation": {"certificates": 1, "tokenKey": 1, "masterKey": 1}}));
    let encryption = store.ozone("admin encryption status");
    assert_eq!([&encryption["cluster_keys"], &encryption["key_id"]], [&json!(2), &store.status()["masterKeyId"]]);
    assert!(store.shell("om-0", "cat /etc/ozone/master-key").run().starts_with(&old_master_key));
    assert!(!store.shell("datanode-0", "cat /etc/ozone/*").run().contains(old_master_key.trim()));
    let now = held().concat() + &store.shell("om-0", "cat /etc/ozone/*").run();
    assert!(old.iter().all(|old| !now.contains(old.trim())));

    store.change(json!({"datanodes": {"replicas": 3}, "om": {"replicas": 3}, "scm": {"replicas": 1}}));
    [("datanode", 3), ("om", 3), ("scm", 1)].iter().for_each(|(role, wanted)| await_count(&store, role, *wanted));
    store.await_condition("Healthy=True");
    assert_eq!(store.ozone("admin datanode list").as_array().unwrap().len(), 3);
    assert_eq!(store.pod_uids(), first_pods);

    // The load keeps using the old access key after the rotation.
    let old_key = store.secret("admin", "AWS_ACCESS_KEY_ID");
    store.change(json!({"rotation": {"adminKey": 1}}));
    assert_ne!(store.secret("admin", "AWS_ACCESS_KEY_ID"), old_key);
    store.write("with-the-new-key", 10);
    s3.finish(load, "scaling and rotation");

    let told = ["get events -o json", "get ozone -o json", "logs -l ozone-rs.dev/role --tail=-1"];
    let told = told.map(|words| store.namespace.kubectl(words).run()).concat()
        + &Operator::kubectl("logs deployment/ozone-operator").run();
    for key in ["token-key", "gateway-token", "admin-secret-key", "tls.key", "authority.key", "master-key"] {
        let secret = store.secret("identity", key);
        assert!(!told.contains(secret.lines().find(|line| !line.starts_with('-')).unwrap()), "{key}");
    }
}

#[test]
fn volumes_grow_pods_take_their_options_a_datanode_without_room_elsewhere_stays_and_a_backup_restores() {
    let _operator = Operator::shared();
    let on_node =
        json!([{"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node-2"]}]}]);
    let gateway = json!({
        "replicas": 1,
        "service": {"type": "NodePort", "annotations": {"balancer": "near"}},
        "labels": {"team": "storage", "ozone-rs.dev/role": "other"},
        "annotations": {"note": "kept"},
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": on_node}}},
    });
    let settings = json!({"datanode.capacity": "32MiB"});
    let store =
        Store::start(tiny(json!({"datanodes": {"replicas": 4, "volumes": 2}, "s3g": gateway, "settings": settings})));
    let namespace = &store.namespace;
    let body = store.write("kept", 1000);
    let pod = &namespace.list("pods -l team=storage,ozone-rs.dev/role=s3g")[0];
    let service = namespace.get("service/demo-s3g");
    let seen = [
        &pod["spec"]["nodeName"],
        &pod["metadata"]["annotations"]["note"],
        &service["spec"]["type"],
        &service["metadata"]["annotations"]["balancer"],
    ];
    assert_eq!(seen, ["node-2", "kept", "NodePort", "near"]);
    assert_eq!(store.ozone("admin datanode list")[0]["volumes"], 2);

    // The test bed's volumes have 100Gi and nothing there expands them, so the test updates the claims' status itself.
    store.edit(json!({"datanodes": {"storage": {"size": "200Gi"}}})).run();
    store.await_condition("UpToDate=False Expanding");
    for (claim, _) in namespace.metadata("pvc -l ozone-rs.dev/role=datanode", "uid") {
        namespace.kubectl(&format!("wait --for=jsonpath={{.spec.resources.requests.storage}}=200Gi pvc/{claim}")).run();
        namespace
            .patch(&format!("pvc/{claim} --subresource status"), json!({"status": {"capacity": {"storage": "200Gi"}}}))
            .run();
    }
    store.await_condition("UpToDate=True");

    let backup = store.shell("scm-0", "set -o pipefail; ozone admin metadata backup - | base64").run();
    namespace.kubectl("delete pvc/data-demo-om-0 pod/demo-om-0").run();
    eventually("the restore", || {
        let restore =
            namespace.kubectl("exec -i demo-scm-0 -- bash -c").arg("base64 -d | ozone admin metadata restore -");
        restore.input(&backup).attempt()
    });
    store.await_condition("Ready=True");
    store.assert_holds("kept", &body);

    // Replace the gateway, since it holds leases that the restored OM does not know.
    namespace.kubectl("delete pods -l ozone-rs.dev/role=s3g").run();
    namespace.kubectl("rollout status deployment/demo-s3g").run();
    let s3 = store.s3();
    eventually("the gateway to be reached", || s3.get("kept").map_err(|error| error.to_string()));
    assert!((0..400).any(|at| s3.put(&at.to_string(), &vec![1; 1 << 20].into()).is_err()));
    store.edit(json!({"datanodes": {"replicas": 3}})).run();
    eventually("the status to say why", || {
        Some(store.await_condition("UpToDate=False Scaling"))
            .filter(|why| why.contains("room"))
            .ok_or("it does not".into())
    });
    assert_eq!(count(&store, "datanode"), (4, 8));
}

/// Uncordons every node when the test ends, however it ends.
struct Cordons;

impl Drop for Cordons {
    fn drop(&mut self) {
        drop(kubectl("uncordon --selector kubernetes.io/hostname").attempt());
    }
}

#[test]
fn each_container_is_in_every_zone_and_a_second_drain_waits_until_the_first_node_is_back() {
    let _operator = Operator::exclusive();
    let _cordons = Cordons;
    let store = Store::start(example("small.yaml"));
    store.change(json!({"datanodes": {"replicas": 4}}));
    let s3 = store.s3();
    let mut pods = Pods::watch(&store);
    let load = s3.load();
    let list = store.ozone("admin datanode list");
    let places: BTreeMap<_, _> = list.as_array().unwrap().iter().map(|node| (text(&node["name"]), node)).collect();
    let assert_spread = || {
        eventually("a replica in each zone", || {
            let all = store.ozone("admin container list");
            let zones = |nodes: &Value| {
                nodes.as_array().unwrap().iter().map(|node| text(&places[text(node)]["zone"])).collect::<BTreeSet<_>>()
            };
            let is_spread =
                all.as_array().unwrap().iter().all(|it| zones(&it["nodes"]) == ["zone-1", "zone-2", "zone-3"].into());
            if is_spread { Ok(()) } else { Err(all.to_string()) }
        })
    };
    assert_spread();
    // Remove a pod's zone label, as on a Kubernetes that does not copy it from the node. The operator must add it.
    store.namespace.kubectl("label pod demo-datanode-0 topology.kubernetes.io/zone-").run();
    let zone = text(&places["demo-datanode-0"]["zone"]);
    store
        .namespace
        .kubectl(&format!(
            r"wait --for=jsonpath={{.metadata.labels.topology\.kubernetes\.io/zone}}={zone} pod/demo-datanode-0"
        ))
        .run();

    // The first node to be drained has two datanodes.
    let first = text(&places["demo-datanode-3"]["host"]);
    let second = places.values().map(|node| text(&node["host"])).find(|host| *host != first).unwrap();
    let drain = |node: &str, seconds: u32| {
        kubectl(&format!("drain {node} --delete-emptydir-data --force --timeout={seconds}s"))
    };
    drain(first, 180).run();
    drain(second, 20).assert_refused("disruption budget");
    for role in ["scm", "om", "datanode"] {
        assert_eq!(count(&store, role).0, 2, "{role}");
    }
    kubectl("uncordon").arg(first).run();
    drain(second, 180).run();
    kubectl("uncordon").arg(second).run();
    // A drain ends with its last eviction, before the operator has seen that. So `Ready` may still be the earlier one.
    for (role, wanted) in [("scm", 3), ("om", 3), ("datanode", 4)] {
        await_count(&store, role, wanted);
    }
    store.await_condition("Ready=True");
    assert_spread();
    let history = pods.history();
    assert_eq!(["scm", "om", "datanode"].map(|role| history.fewest_up[role]), [2; 3], "{history:?}");
    s3.finish(load, "two drains");
}
