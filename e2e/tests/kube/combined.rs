//! The store in three pods.

use serde_json::json;

use crate::support::{Operator, Store, eventually, example, text};

#[test]
fn three_pods_fail_no_request_when_one_is_lost_or_replaced_or_all_are_rolled() {
    let _operator = Operator::shared();
    let store = Store::start(example("three-pods.yaml"));
    let namespace = &store.namespace;
    let first_pods = store.pod_uids();
    assert_eq!(first_pods.len(), 3);
    let s3 = store.s3();
    let load = s3.load();

    // Under this quota the deleted pod stays away.
    namespace.kubectl("create quota no-new-pods --hard pods=0").run();
    namespace.kubectl("wait --for=jsonpath={.status.used.pods} quota/no-new-pods").run();
    namespace.kubectl("delete pod demo-server-0").run();
    s3.advance(&load);
    assert!(store.await_condition("Ready=False PodsNotReady").contains("exceeded quota"));
    namespace.kubectl("delete quota no-new-pods").run();
    namespace.kubectl("annotate statefulset demo-server quota=lifted").run();
    store.await_condition("Ready=True");
    store.await_condition("Healthy=True");

    let claims = || namespace.metadata("pvc", "uid");
    let first_claims = claims();
    store.recover_from(|| {
        namespace.kubectl("annotate pod demo-server-1 ozone-rs.dev/replace=true").run();
        namespace.await_event("Warning", "MemberReplaced");
    });
    store.await_condition("Healthy=True");
    let new_claims: Vec<_> =
        claims().into_iter().filter(|claim| !first_claims.contains(claim)).map(|claim| claim.0).collect();
    assert_eq!(new_claims, ["data-demo-server-1", "om-demo-server-1", "scm-demo-server-1"]);

    store.change(json!({"datanodes": {"volumes": 2}}));
    assert!(store.pod_uids().iter().all(|pod| !first_pods.contains(pod)));
    assert_eq!(claims().len(), 12);
    s3.finish(load, "the loss, the replacement and the rollout of combined pods");
}

#[test]
fn a_new_image_reaches_the_combined_pods_role_by_role_with_no_failed_request() {
    let _operator = Operator::shared();
    let store = Store::start(example("three-pods.yaml"));
    let s3 = store.s3();
    let load = s3.load();
    // The same image under its full name is another image to the operator and to the kubelet.
    let image = format!("docker.io/library/{}", text(&store.status()["image"]));
    store.edit(json!({"image": image})).run();
    let count_new = || {
        let pods = store.namespace.list("pods -l ozone-rs.dev/role=server");
        let containers = || pods.iter().flat_map(|pod| pod["spec"]["containers"].as_array().unwrap());
        ["scm", "datanode", "om", "s3g"]
            .map(|role| containers().filter(|it| it["name"] == role && it["image"] == image).count())
    };
    for role in 0..4 {
        eventually("a role to have the new image", || {
            let counts = count_new();
            assert!(counts[3] > 0 || counts.windows(2).all(|pair| pair[1] == 0 || pair[0] == 3), "{counts:?}");
            if counts[role] == 3 || counts[3] > 0 { Ok(()) } else { Err(store.status().to_string()) }
        });
    }
    store.await_condition("UpToDate=True");
    assert_eq!(count_new(), [3; 4]);
    s3.finish(load, "a change of the combined pods' image");
}
