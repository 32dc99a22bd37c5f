//! Lost nodes and volumes, and pods that are replaced on request.

use serde_json::{Value, json};

use crate::support::{Operator, StoppedKubelet, Store, eventually, kubectl, text, tiny};

fn node_of(store: &Store, pod: &str) -> String {
    text(&store.namespace.get(&format!("pod/{pod}"))["spec"]["nodeName"]).to_owned()
}

/// The SCMs, OMs and datanodes on this node.
fn servers_on(store: &Store, node: &str) -> Vec<String> {
    let pods = store.namespace.metadata(&format!("pods --field-selector spec.nodeName={node}"), "labels");
    pods.into_iter()
        .filter(|(_, labels)| labels["statefulset.kubernetes.io/pod-name"].is_string())
        .map(|pod| pod.0)
        .collect()
}

fn leader(store: &Store, role: &str) -> String {
    let status = store.ozone("admin status");
    let is_leader = |node: &&Value| node["role"] == role && node["leader"] == true;
    text(&status["nodes"].as_array().unwrap().iter().find(is_leader).unwrap()["name"]).to_owned()
}

#[test]
fn a_node_that_is_lost_for_good_is_replaced_with_no_failed_request_while_its_processes_still_run() {
    let _operator = Operator::exclusive();
    let three = json!({"replicas": 3});
    let store = Store::start(tiny(json!({"scm": three, "om": three, "s3g": three, "recon": {"replicas": 0}})));
    let s3 = store.s3();
    let load = s3.load();
    let node = node_of(&store, &leader(&store, "om"));
    let lost = servers_on(&store, &node);
    assert_eq!(lost.len(), 3, "{lost:?}");
    let _kubelet = StoppedKubelet::on(&node);

    eventually("the status to say what to do", || {
        let message = store.await_condition("Ready=False PodsNotReady");
        if message.contains(&format!("its node {node} is not ready")) { Ok(()) } else { Err(message) }
    });
    assert_eq!(servers_on(&store, &node), lost);

    // One pod is replaced on request, one because its claim is deleted, and the last when the spec's time has passed.
    let await_left = |count: usize| {
        eventually("a pod to leave the node", || match servers_on(&store, &node) {
            left if left == lost[lost.len() - count..] => Ok(()),
            left => Err(format!("{left:?}: {}", store.status())),
        });
    };
    store.namespace.kubectl(&format!("annotate pod {} ozone-rs.dev/replace=true", lost[0])).run();
    await_left(2);
    store.namespace.kubectl(&format!("delete --wait=false pvc/data-{0} pod/{0}", lost[1])).run();
    await_left(1);
    store.edit(json!({"replaceLostAfter": "5s"})).run();
    await_left(0);

    store.await_condition("UpToDate=True");
    store.await_condition("Ready=True");
    store.await_condition("Healthy=True");
    s3.advance(&load);
    s3.finish(load, "the loss of a node");
    store.namespace.await_event("Warning", "MemberReplaced");
}

#[test]
fn a_pod_whose_local_volume_is_gone_is_replaced_and_the_only_om_never_is() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({"replaceLostAfter": "1s", "recon": {"replicas": 0}})));
    let namespace = &store.namespace;
    let body = store.write("kept", 1000);
    let volume_of = |pod: &str| text(&namespace.get(&format!("pvc/data-{pod}"))["spec"]["volumeName"]).to_owned();

    let om_volume = volume_of("demo-om-0");
    namespace.kubectl("annotate pod demo-om-0 ozone-rs.dev/replace=true").run();
    let message = store.await_condition("UpToDate=False Replacing");
    assert!(message.contains("demo-om-0 cannot be replaced yet: OM needs"), "{message}");
    namespace.kubectl("annotate pod demo-om-0 ozone-rs.dev/replace-").run();

    // A provisioner removes the PersistentVolume of a disk that has been taken out.
    let volume = volume_of("demo-datanode-1");
    kubectl(&format!("delete --wait=false pv {volume}")).run();
    kubectl(&format!("patch pv {volume} --type merge -p")).arg(r#"{"metadata": {"finalizers": null}}"#).run();
    namespace.kubectl("delete pod demo-datanode-1").run();
    namespace.await_event("Warning", "MemberReplaced");
    store.await_condition("UpToDate=True");
    store.await_condition("Ready=True");
    store.await_condition("Healthy=True");
    assert!(volume_of("demo-datanode-1") != volume && volume_of("demo-om-0") == om_volume);
    store.assert_holds("kept", &body);
}
