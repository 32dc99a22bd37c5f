//! Repairing a container by creating a ContainerReconcile.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, tiny};

const MARK: &str = "the-bytes-to-damage";

/// Creates a ContainerReconcile, and returns its kind and name.
pub fn create(namespace: &Namespace, spec: Value) -> String {
    let metadata = json!({"generateName": "repair-"});
    let task = json!({"apiVersion": "ozone-rs.dev/v1alpha1", "kind": "ContainerReconcile", "metadata": metadata, "spec": spec});
    namespace.kubectl("create -o name -f -").input(task).run().trim().to_owned()
}

fn is_intact(store: &Store, datanode: &str) -> bool {
    store.shell(datanode, &format!("grep -rlaF {MARK} /data || true")).run().lines().count() > 0
}

/// Overwrites the first byte of `MARK` wherever it is on the datanode's disk.
fn damage(store: &Store, datanode: &str) {
    let script = format!(
        "grep -raobF {MARK} /data | while IFS=: read -r file offset _; do
           printf X | dd of=\"$file\" bs=1 seek=\"$offset\" conv=notrunc status=none
         done"
    );
    assert!(is_intact(store, datanode));
    store.shell(datanode, &script).run();
    assert!(!is_intact(store, datanode));
}

#[test]
fn it_repairs_a_damaged_replica_and_survives_a_restart_of_the_operator() {
    let operator = Operator::exclusive();
    // The test finds the bytes to damage with grep, so they are stored unencrypted.
    let store =
        Store::start(tiny(json!({"settings": {"scm.auto-reconcile": "false", "om.default-encryption": "none"}})));
    let namespace = &store.namespace;
    let body = Bytes::from([vec![1; 5 << 20], MARK.into(), vec![2; 5 << 20]].concat());
    store.s3().put("marked", &body).unwrap();
    let id = store.container_of("marked");
    let spec = json!({"cluster": "demo", "containerId": id});

    assert_eq!(store.ozone(&format!("admin container info {id}"))["state"], "OPEN");
    let while_open = create(namespace, spec.clone());
    namespace.await_condition(&while_open, "Complete=True Converged");
    let unknown = create(namespace, json!({"cluster": "demo", "containerId": 987_654}));
    namespace.await_condition(&unknown, "Failed=True ContainerNotFound");

    let sound = store.ozone(&format!("admin container info {id}"))["replicas"][0]["checksum"].clone();
    damage(&store, "datanode-1");
    let repair = create(namespace, spec.clone());
    namespace.kubectl(&format!("wait --for=condition=Complete --timeout=120s {repair}")).run();
    assert!(is_intact(&store, "datanode-1"));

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
    damage(&store, "datanode-2");
    let interrupted = create(namespace, spec.clone());
    namespace.patch(&format!("{interrupted} --subresource status"), json!({"status": {"phase": "Running"}})).run();
    operator.upgrade(&Operator::chart(), 1, "");
    namespace.await_condition(&interrupted, "Complete=True Converged");
    assert!(is_intact(&store, "datanode-2"));
    assert_eq!(namespace.get(&repair)["status"], status);
    store.assert_holds("marked", &body);

    for datanode in ["datanode-0", "datanode-1", "datanode-2"] {
        damage(&store, datanode);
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
