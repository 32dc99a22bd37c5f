//! Edits to a running cluster's spec.

use serde_json::json;

use crate::support::{Operator, Pods, Store, eventually, image, tiny};

#[test]
fn correcting_an_image_that_cannot_be_pulled_replaces_the_stuck_pods() {
    let _operator = Operator::shared();
    // With the pull policy `Never`, no registry is contacted.
    let store = Store::apply(tiny(json!({"image": "ozone-rs:typo", "imagePullPolicy": "Never"})));
    eventually("the status to name the image", || {
        let message = store.await_condition("Ready=False Starting");
        if message.contains("ozone-rs:typo") { Ok(()) } else { Err(message) }
    });
    assert_eq!(store.secret("identity", "bootstrap"), "true");

    store.edit(json!({"image": image(), "imagePullPolicy": null})).run();
    store.await_condition("Ready=True");
    store.await_condition("UpToDate=True");
    store.namespace.await_event("Normal", "PodReplaced");
}

#[test]
fn a_change_replaces_only_its_roles_pods_datanodes_in_pairs_and_the_only_om_with_a_warning() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({})));
    let body = store.write("old", 1000);
    let mut pods = Pods::watch(&store);
    store.edit(json!({"datanodes": {"replicas": 6, "maxUnavailable": 2}})).run();
    store.await_condition("Ready=True");
    assert_eq!(pods.history().order(&image()), "3 datanode");

    let resources = json!({"requests": {"cpu": "0.01"}, "limits": {"memory": "1024Mi"}});
    store.edit(json!({"om": {"resources": resources}, "datanodes": {"resources": resources}})).run();
    store.await_condition("UpToDate=True");
    store.await_condition("Ready=True");
    let history = pods.history();
    assert_eq!((history.order(&image()).as_str(), history.fewest_up["datanode"]), ("6 datanode, 1 om", 4));
    store.namespace.await_event("Warning", "Downtime");
    assert_eq!(store.namespace.get("pod/demo-om-0")["spec"]["containers"][0]["resources"]["limits"]["memory"], "1Gi");
    store.assert_holds("old", &body);
}
