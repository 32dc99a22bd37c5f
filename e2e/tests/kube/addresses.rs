//! Pods find each other at their new IP addresses without DNS, and a rollout waits until they do.

use serde_json::json;

use crate::support::{Operator, Partition, Pods, Store, eventually, image, text, tiny};

#[test]
fn a_rollout_waits_for_a_gateway_that_cannot_reach_a_new_pod_and_needs_no_dns_there() {
    let _operator = Operator::shared();
    let three = json!({"replicas": 3});
    let store = Store::start(tiny(json!({"scm": three, "om": three})));
    let namespace = &store.namespace;
    let s3 = store.s3();
    let mut pods = Pods::watch(&store);
    let (gateway, _) = namespace.metadata("pods -l ozone-rs.dev/role=s3g", "uid").remove(0);
    let known = namespace.list("pods -l ozone-rs.dev/role");
    let known = known.iter().map(|pod| text(&pod["status"]["podIP"])).collect::<Vec<_>>().join(", ");

    let load = s3.load();
    let _without_dns = Partition::outgoing(&store, &gateway, "th dport 53");
    let firewall = Partition::outgoing(&store, &gateway, &format!("tcp dport 9860 ip daddr != {{ {known} }}"));
    let changed = json!({"annotations": {"example.com/changed": "yes"}});
    store.edit(json!({"scm": changed, "datanodes": changed, "om": changed})).run();
    eventually("the gateway's attempt to time out", || {
        let message = store.await_condition("UpToDate=False");
        let is_named = message.contains(&format!("until {gateway} reaches demo-scm-"));
        if is_named && message.contains("no connection") { Ok(()) } else { Err(message) }
    });
    s3.advance(&load);
    assert_eq!(pods.history().order(&image()), "1 scm");

    // The user can overrule the wait, for one pod at a time.
    let replaced = text(&store.status()["rollout"]["restarting"][0]).to_owned();
    namespace.kubectl(&format!("annotate pod {replaced} ozone-rs.dev/assume-reached=true")).run();
    eventually("the rollout to go on", || {
        let restarting = store.status()["rollout"]["restarting"].clone();
        if restarting[0].is_string() && restarting[0] != replaced { Ok(()) } else { Err(restarting.to_string()) }
    });
    drop(firewall);
    store.await_condition("UpToDate=True");
    assert_eq!(pods.history().order(&image()), "2 scm, 3 datanode, 3 om");
    s3.advance(&load);
    s3.finish(load, "a rollout without DNS");
}
