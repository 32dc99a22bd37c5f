//! Edits to a running cluster's spec.

use serde_json::json;

use crate::support::{Operator, Store, eventually, image, tiny};

#[test]
fn correcting_an_image_that_cannot_be_pulled_replaces_the_stuck_pods() {
    let _operator = Operator::shared();
    // With this policy no registry is asked.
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
fn a_change_restarts_no_running_server_and_the_status_says_which_are_behind() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({})));
    let body = store.write("old", 1000);
    let before = store.pod_uids();

    let resources = json!({"requests": {"cpu": "0.01"}, "limits": {"memory": "1024Mi"}});
    store.edit(json!({"om": {"resources": resources}, "datanodes": {"replicas": 4}})).run();
    let message = store.await_condition("UpToDate=False RestartNeeded");
    assert!(message.ends_with(": demo-om-0"), "{message}");
    store.await_condition("Ready=True");
    assert_eq!(store.status()["readyPods"]["datanode"], "4/4");
    let after = store.pod_uids();
    assert!(before.iter().all(|pod| after.contains(pod)), "{before:?} became {after:?}");

    store.namespace.kubectl("delete pod demo-om-0").run();
    store.await_condition("UpToDate=True");
    store.await_condition("Ready=True");
    assert_eq!(store.namespace.get("pod/demo-om-0")["spec"]["containers"][0]["resources"]["limits"]["memory"], "1Gi");
    store.assert_holds("old", &body);
}
