//! The operator as a process: what it writes, what happens when it is upgraded, and which replica leads.

use serde_json::{Value, json};

use crate::support::{Operator, Store, eventually, text, tiny};

#[test]
fn a_settled_cluster_is_sent_no_writes_and_a_new_operator_restarts_no_pod() {
    let operator = Operator::exclusive();
    // The API server normalizes these quantities. The operator must not take that for drift.
    let gateway = json!({"replicas": 1, "resources": {"requests": {"cpu": "0.01", "memory": "0.125Gi"}}});
    let store = Store::start(tiny(json!({"s3g": gateway})));
    let namespace = &store.namespace;

    // Pretend that an earlier operator rendered the gateway's pod template differently.
    let deployment = namespace.get("deployment/demo-s3g");
    let mut earlier: Value =
        serde_json::from_str(text(&deployment["metadata"]["annotations"]["ozone-rs.dev/template"])).unwrap();
    earlier["metadata"]["labels"]["rendered-by"] = json!("earlier");
    namespace.kubectl("annotate --overwrite deployment/demo-s3g").arg(format!("ozone-rs.dev/template={earlier}")).run();
    eventually("only the earlier template to run", || {
        match namespace.metadata("pods -l ozone-rs.dev/role=s3g", "labels") {
            pods if pods.len() == 1 && pods[0].1["rendered-by"] == "earlier" => Ok(()),
            pods => Err(format!("{pods:?}")),
        }
    });
    store.await_condition("Ready=True");
    store.await_condition("Healthy=True");
    store.await_recon();

    let versions = || namespace.metadata("secrets,services,statefulsets,deployments,pods", "resourceVersion");
    let pods = store.pod_uids();
    let before = versions();
    operator.upgrade(&Operator::chart(), 1, "--set podAnnotations.version=next");
    operator.await_passes();
    assert_eq!((store.pod_uids(), versions()), (pods, before));
    // A settled cluster needs no write, except to its status when the nodes' disks fill.
    let status = store.status();
    let writes = operator.metric("writes_total");
    namespace.kubectl("annotate ozonecluster/demo look=again").run();
    operator.await_passes();
    assert!(operator.metric("writes_total") == writes || store.status()["fullPercent"] != status["fullPercent"]);

    // The operator restores objects that someone else changes or deletes.
    namespace.kubectl("delete service demo-s3g").run();
    namespace.patch("poddisruptionbudget/demo-om", json!({"spec": {"maxUnavailable": 0}})).run();
    namespace.kubectl("wait --for=create service/demo-s3g").run();
    namespace.kubectl("wait --for=jsonpath={.spec.maxUnavailable}=1 poddisruptionbudget/demo-om").run();
}

#[test]
fn one_replica_leads_and_a_leader_that_loses_its_lease_stops() {
    let operator = Operator::exclusive();
    operator.upgrade(&Operator::chart(), 2, "");
    let holder = || Operator::kubectl("get lease ozone-operator -o jsonpath={.spec.holderIdentity}").run();
    let await_leader = || {
        eventually("the Lease's holder to lead", || {
            let leaders: Vec<_> = operator.metric("leader").into_iter().filter(|(_, leads)| *leads == 1).collect();
            assert!(leaders.len() <= 1, "{leaders:?}");
            leaders.into_iter().map(|(pod, _)| pod).find(|pod| *pod == holder()).ok_or("it does not".to_owned())
        })
    };
    let first = await_leader();

    // To both pods, this looks like a rival that took the Lease and died without releasing it.
    let seized = json!({"spec": {"holderIdentity": "rival"}});
    Operator::kubectl("patch lease ozone-operator --type merge -p").arg(seized.to_string()).run();
    let restarted = "wait --timeout=120s --for=jsonpath={.status.containerStatuses[0].restartCount}=1";
    Operator::kubectl(&format!("{restarted} pod/{first}")).run();
    await_leader();
    Store::apply(tiny(json!({"settings": {"scm.dead-after": "only to get an answer"}})))
        .await_condition("Ready=False InvalidSettings");
}
