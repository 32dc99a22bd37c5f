//! Lost disks, lost quorums, evictions, and a store that fills up.

use bytes::Bytes;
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

    store.recover_from(|| {
        namespace.kubectl("delete --wait=false pvc data-demo-scm-0 data-demo-om-0").run();
        namespace.kubectl("delete --wait=false pods demo-scm-0 demo-om-0").run();
    });
    store.await_condition("Healthy=True");

    assert!(volumes().iter().all(|volume| !before.contains(volume)));
    let status = store.ozone("admin status");
    let leaders = status["nodes"].as_array().unwrap().iter().filter(|node| node["leader"] == true);
    assert_eq!(leaders.count(), 2, "{status}");
    store.assert_holds("old", &body);
}

#[test]
fn scm_is_recovered_after_the_loss_of_every_scm_disk() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({"scm": {"replicas": 3}})));
    let body = store.write("old", 1000);

    store.namespace.kubectl("delete pvc,pods -l ozone-rs.dev/cluster=demo,ozone-rs.dev/role=scm").run();
    store.await_condition("Ready=False");
    eventually("the recovery", || store.shell("scm-0", "ozone admin scm recover --wait").attempt());
    store.await_condition("Ready=True");
    store.await_condition("Healthy=True");
    store.assert_holds("old", &body);
    store.write("new", 1000);
}

#[test]
fn deleting_an_oms_claim_and_pod_replaces_it_with_every_snapshot_and_the_status_shows_the_transfer() {
    let _operator = Operator::shared();
    // A short log forces a checkpoint transfer, and a low rate makes it last long enough to show in the status.
    let settings = json!({"om.log-retain-entries": "10", "metadata.transfer-rate": "64KiB"});
    let store = Store::start(tiny(json!({"om": {"replicas": 3}, "settings": settings})));
    let namespace = &store.namespace;
    let s3 = store.s3();
    let old = store.write("changing", 1000);
    for _ in 0..300 {
        s3.put(&hex::encode(rand::random::<[u8; 500]>()), &Bytes::new()).unwrap();
    }
    store.ozone("snapshot create things before");
    let new = store.write("changing", 1000);

    // Once all three OMs have lost their disks, the snapshot can only have survived through checkpoint transfers.
    for om in ["demo-om-0", "demo-om-1", "demo-om-2"] {
        namespace.kubectl(&format!("delete --wait=false pvc/data-{om} pod/{om}")).run();
        eventually("the transfer to show", || {
            let status = store.status();
            let transfer = &status["transfers"][0];
            let received = transfer["receivedBytes"].as_u64();
            let total = transfer["totalBytes"].as_u64();
            if transfer["node"] == om && received < total { Ok(()) } else { Err(status.to_string()) }
        });
        // The liveness probe passes during the transfer, however long that takes.
        kubectl("get --raw").arg(format!("/api/v1/namespaces/{}/pods/{om}:9870/proxy/livez", namespace.name)).run();
        store.await_condition("Ready=True");
        store.await_condition("Healthy=True");
    }
    assert_eq!(store.status()["transfers"], json!(null));
    store.assert_holds(".snapshot/before/changing", &old);
    store.assert_holds("changing", &new);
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

    // Under this quota a deleted pod is not recreated, so it stays away as after a drain.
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
