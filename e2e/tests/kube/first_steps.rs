//! The path that the README shows. It also runs on a cluster with IPv6 only and another domain.

use crate::support::{Operator, Store, eventually, example, image, kubectl, text};

#[test]
fn the_small_example_serves_s3_and_loses_nothing_when_every_pod_is_deleted() {
    let _operator = Operator::shared();
    let store = Store::apply(example("small.yaml"));
    let namespace = &store.namespace;
    namespace.kubectl("wait --for=condition=Ready --timeout=180s ozonecluster/demo").run();

    store.s3().create_bucket().unwrap();
    let objects = [("small", 100), ("large", 9 << 20)].map(|(key, length)| (key, store.write(key, length)));
    store.assert_holds("large", &objects[1].1);

    // The admin Secret, which an application loads with `envFrom`, points to the S3 Service.
    assert_eq!(store.secret("admin", "AWS_REGION"), "us-east-1");
    let endpoint = store.secret("admin", "AWS_ENDPOINT_URL");
    let socket = endpoint.strip_prefix("http://").unwrap().replace(':', "/");
    let unsigned =
        format!("exec 3<>/dev/tcp/{socket}; printf 'GET / HTTP/1.1\\r\\nHost: s3\\r\\n\\r\\n' >&3; head -n 1 <&3");
    assert!(store.shell("datanode-0", &unsigned).run().starts_with("HTTP/1.1 403"));

    store.await_recon();
    let console = format!("/api/v1/namespaces/{}/services/demo-recon:9888/proxy/readyz", namespace.name);
    eventually("Recon's Service to answer", || kubectl("get --raw").arg(&console).attempt());

    store.await_condition("Healthy=True");
    namespace.await_event("Normal", "Serving");
    let status = store.ozone("admin status");
    assert_eq!(status["healthy"], true, "{status}");
    assert_eq!(store.status()["image"], image());
    let row = namespace.kubectl("get ozoneclusters --no-headers").run();
    assert_eq!(row.split_whitespace().skip(3).take(4).collect::<Vec<_>>(), ["3/3", "3/3", "3/3", "2/2"]);

    let addresses =
        || namespace.list("pods").iter().map(|pod| text(&pod["status"]["podIP"]).to_owned()).collect::<Vec<_>>();
    let before = addresses();
    store.recover_from(|| {
        namespace.kubectl("delete pods --all --wait=false").run();
    });
    for (key, body) in &objects {
        store.assert_holds(key, body);
    }
    store.write("after", 100);
    namespace.kubectl("wait --for=jsonpath={.status.podIP} pods --all").run();
    assert_ne!(addresses(), before);
}
