//! What deleting an OzoneCluster, or its namespace, keeps and removes.

use serde_json::json;

use crate::support::{Operator, Store, kubectl, tiny};

#[test]
fn a_cluster_that_is_deleted_and_applied_again_adopts_its_volumes_id_and_keys() {
    let _operator = Operator::shared();
    let mut manifest = tiny(json!({}));
    manifest["metadata"]["labels"] = json!({"app.kubernetes.io/instance": "pruned-by-gitops"});
    let store = Store::start(&manifest);
    let namespace = &store.namespace;
    let body = store.write("kept", 1000);
    let id = store.status()["clusterId"].clone();
    let secrets = namespace.list("secrets");
    assert_eq!(store.secret("identity", "bootstrap"), "false");
    assert_eq!(namespace.list("pvc").len(), 5);
    assert_eq!(namespace.list("pvc,secrets -l app.kubernetes.io/instance").len(), 0);

    store.delete();
    namespace.apply(&manifest);
    store.await_condition("Ready=True");
    store.assert_holds("kept", &body);
    assert_eq!((store.status()["clusterId"].clone(), namespace.list("secrets")), (id, secrets.clone()));

    // A cluster that loses its identity Secret does not get a new one. Restoring the Secret brings the cluster back.
    namespace.kubectl("delete secrets --all").run();
    store.await_condition("Ready=False IdentityLost");
    assert_eq!(namespace.list("secrets").len(), 0);
    let mut backup = secrets.into_iter().find(|secret| secret["metadata"]["name"] == "demo-identity").unwrap();
    backup["metadata"] = json!({"name": "demo-identity"});
    namespace.apply(backup);
    store.await_condition("Ready=True");
    store.assert_holds("kept", &body);

    kubectl("delete namespace --timeout=180s").arg(&namespace.name).run();
}

#[test]
fn the_longest_name_works_and_the_policy_delete_leaves_nothing_behind() {
    let _operator = Operator::shared();
    let mut manifest = tiny(json!({"deletionPolicy": "Delete"}));
    manifest["metadata"]["name"] = json!("n".repeat(40));
    let store = Store::start(manifest);
    let body = store.write("doomed", 1000);
    store.await_condition("UpToDate=True");
    // Only deleting the OzoneCluster deletes the data. Deleting its StatefulSets does not.
    store.recover_from(|| {
        store.namespace.kubectl("delete statefulsets --all --cascade=foreground").run();
    });
    store.assert_holds("doomed", &body);
    store.delete();
    store.namespace.await_none("pvc,secrets");
}
