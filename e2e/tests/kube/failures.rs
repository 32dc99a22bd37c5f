//! Lost disks, lost quorums, evictions, and a store that fills up.

use serde_json::json;

use crate::support::{Operator, Store, eventually, kubectl, text, tiny};

#[test]
fn ordinal_zero_with_an_empty_disk_joins_the_existing_group() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({"scm": {"replicas": 3}, "om": {"replicas": 3}})));
    let namespace = &store.namespace;
    let body = store.write("old", 1000);
    let volumes =
        || ["scm", "om"].map(|role| namespace.get(&format!("pvc/data-demo-{role}-0"))["spec"]["volumeName"].clone());
    let before = volumes();

    namespace.kubectl("delete --wait=false pvc data-demo-scm-0 data-demo-om-0").run();
    namespace.kubectl("delete --wait=false pods demo-scm-0 demo-om-0").run();
    store.await_condition("Ready=False");
    store.await_condition("Ready=True");
    store.await_condition("Healthy=True");

    assert!(volumes().iter().all(|volume| !before.contains(volume)));
    let status = store.ozone("admin status");
    let leaders = status["nodes"].as_array().unwrap().iter().filter(|node| node["leader"] == true);
    assert_eq!(leaders.count(), 2, "{status}");
    store.assert_holds("old", &body);
}

#[test]
fn budgets_guard_a_quorum_but_block_no_drain_for_ever_and_liveness_needs_no_quorum() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({"om": {"replicas": 3}})));
    let namespace = &store.namespace;
    let pod_path = |pod: &str| format!("/api/v1/namespaces/{}/pods/{pod}", namespace.name);
    let evict = |pod: &str, query: &str| {
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
        kubectl("create -f - --raw").arg(format!("{}/eviction{query}", pod_path(pod))).input(eviction)
    };
    let would_evict = |pod: &str| evict(pod, "?dryRun=All");
    eventually("even the only SCM to be evictable", || would_evict("demo-scm-0").attempt());

    // Under this quota, a pod that goes stays away, as on a drained node.
    namespace.kubectl("create quota no-new-pods --hard pods=0").run();
    namespace.kubectl("wait --for=jsonpath={.status.used.pods} quota/no-new-pods").run();
    eventually("the first OM to be evicted", || evict("demo-om-0", "").attempt());
    would_evict("demo-om-1").assert_refused("disruption budget");
    namespace.kubectl("wait --for=delete --timeout=60s pod/demo-om-0").run();
    let body = store.write("with-two-of-three", 1000);

    namespace.kubectl("delete pod demo-om-1").run();
    namespace.kubectl("wait --for=condition=Ready=False --timeout=120s pod/demo-om-2").run();
    let liveness = &namespace.get("pod/demo-om-2")["spec"]["containers"][0]["livenessProbe"]["httpGet"];
    kubectl("get --raw").arg(format!("{}:9870/proxy{}", pod_path("demo-om-2"), text(&liveness["path"]))).run();
    would_evict("demo-om-2").run();
    store.await_condition("Ready=False PodsNotReady");

    namespace.kubectl("delete quota no-new-pods").run();
    // Any change makes the StatefulSet's controller try again at once.
    namespace.kubectl("annotate statefulset demo-om quota=lifted").run();
    store.await_condition("Ready=True");
    store.assert_holds("with-two-of-three", &body);
}

#[test]
fn the_status_warns_of_low_space_while_writes_still_succeed() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({"settings": {"datanode.capacity": "128MiB"}})));
    store.await_condition("LowSpace=False");
    let warned = (0..128).any(|index| {
        store.write(&format!("filler-{index}"), 2 << 20);
        store.ozone("admin status")["capacity"]["low_space"] == true
    });
    assert!(warned);
    store.await_condition("LowSpace=True NearlyFull");
    store.namespace.await_event("Warning", "NearlyFull");
    assert!(store.status()["fullPercent"].as_u64().unwrap() >= 80);
    store.write("one-more", 1000);
    store.await_condition("Ready=True");
}
