//! Repairing a container by creating a ContainerReconcile.

use ozone_e2e::content;
use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, tiny};

/// Creates a ContainerReconcile, and returns its kind and name.
pub fn create(namespace: &Namespace, spec: Value) -> String {
    let metadata = json!({"generateName": "repair-"});
    let task = json!({"apiVersion": "ozone-rs.dev/v1alpha1", "kind": "ContainerReconcile", "metadata": metadata, "spec": spec});
    namespace.kubectl("create -o name -f -").input(task).run().trim().to_owned()
}

/// Picks 16 bytes from the middle of a chunk as a datanode stores them, encrypted or not, as a pattern for `grep -P`.
fn pick_mark(store: &Store, container: u64) -> String {
    let dump = format!("od -An -v -tx1 -j 5700000 -N 256 $(find /data -path '*/containers/{container}/data')");
    let dump = store.shell("datanode-0", &dump).run();
    let bytes: Vec<_> = dump.split_whitespace().collect();
    // grep cannot match a newline, and `damage` writes an X.
    let mark = bytes.windows(16).find(|mark| !mark.contains(&"0a") && mark[0] != "58").unwrap();
    mark.iter().map(|byte| format!("\\x{byte}")).collect()
}

fn is_intact(store: &Store, datanode: &str, mark: &str) -> bool {
    store.shell(datanode, &format!("LC_ALL=C grep -rlaP '{mark}' /data || true")).run().lines().count() > 0
}

/// Overwrites the first byte of the mark wherever it is on the datanode's disk.
fn damage(store: &Store, datanode: &str, mark: &str) {
    let script = format!(
        "LC_ALL=C grep -raobP '{mark}' /data | LC_ALL=C cut -d: -f1,2 | while IFS=: read -r file offset; do
           printf X | dd of=\"$file\" bs=1 seek=\"$offset\" conv=notrunc status=none
         done"
    );
    assert!(is_intact(store, datanode, mark));
    store.shell(datanode, &script).run();
    assert!(!is_intact(store, datanode, mark));
}

#[test]
fn it_repairs_a_damaged_replica_and_survives_a_restart_of_the_operator() {
    let operator = Operator::exclusive();
    let store = Store::start(tiny(json!({"settings": {"scm.auto-reconcile": "false"}})));
    let namespace = &store.namespace;
    let body = content(1, 10 << 20);
    store.s3().put("marked", &body).unwrap();
    let id = store.container_of("marked");
    let spec = json!({"cluster": "demo", "containerId": id});

    assert_eq!(store.ozone(&format!("admin container info {id}"))["state"], "OPEN");
    let while_open = create(namespace, spec.clone());
    namespace.await_condition(&while_open, "Complete=True Converged");
    let unknown = create(namespace, json!({"cluster": "demo", "containerId": 987_654}));
    namespace.await_condition(&unknown, "Failed=True ContainerNotFound");

    let mark = pick_mark(&store, id);
    let sound = store.ozone(&format!("admin container info {id}"))["replicas"][0]["checksum"].clone();
    damage(&store, "datanode-1", &mark);
    let repair = create(namespace, spec.clone());
    namespace.kubectl(&format!("wait --for=condition=Complete --timeout=120s {repair}")).run();
    assert!(is_intact(&store, "datanode-1", &mark));

    let status = namespace.get(&repair)["status"].clone();
    assert!((1..=4 << 20).contains(&status["bytesFetched"].as_u64().unwrap()), "{status}");
    assert_eq!(status["replicas"].as_array().unwrap().len(), 3);
    for replica in status["replicas"].as_array().unwrap() {
        let was_damaged = replica["node"] == "demo-datanode-1";
        assert_eq!(replica["checksumAfter"], sound);
        assert_eq!((replica["checksumBefore"] != sound, replica["bytesFetched"] != 0), (was_damaged, was_damaged));
    }

    // Simulate an operator that crashed just after marking a repair as Running. The next operator must finish it.
    operator.upgrade(&Operator::chart(), 0, "");
    damage(&store, "datanode-2", &mark);
    let interrupted = create(namespace, spec.clone());
    namespace.patch(&format!("{interrupted} --subresource status"), json!({"status": {"phase": "Running"}})).run();
    operator.upgrade(&Operator::chart(), 1, "");
    namespace.await_condition(&interrupted, "Complete=True Converged");
    assert!(is_intact(&store, "datanode-2", &mark));
    assert_eq!(namespace.get(&repair)["status"], status);
    store.assert_holds("marked", &body);

    for datanode in ["datanode-0", "datanode-1", "datanode-2"] {
        damage(&store, datanode, &mark);
    }
    let hopeless = create(namespace, spec);
    let cause = namespace.await_condition(&hopeless, "Failed=True NotConverged");
    assert!(cause.to_lowercase().contains("chunk"), "{cause}");
}

#[test]
fn one_for_an_unknown_cluster_says_so_and_a_finished_one_expires() {
    let _operator = Operator::shared();
    let namespace = Namespace::new();
    let task = create(&namespace, json!({"cluster": "absent", "containerId": 1}));
    assert!(namespace.await_condition(&task, "Failed=True ClusterNotFound").contains("absent"));
    namespace.await_event("Warning", "ClusterNotFound");
    namespace.patch(&task, json!({"spec": {"containerId": 2}})).assert_refused("cannot be changed");
    namespace.patch(&task, json!({"spec": {"ttlSecondsAfterFinished": 3}})).run();
    namespace.await_none("containerreconciles");
}
