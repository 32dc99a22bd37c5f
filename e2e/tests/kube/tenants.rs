//! An OzoneCluster limits what each namespace's OzoneBuckets may use.

use serde_json::{Value, json};

use crate::buckets::{ask, bucket, start_application};
use crate::support::{Namespace, Operator, Store, eventually, example, tiny};

#[test]
fn a_namespace_cannot_get_round_its_limits_and_its_buckets_name_the_one_that_stops_them() {
    let _operator = Operator::shared();
    let team = Namespace::new();
    team.kubectl("create --dry-run=server -f -").input(example("tenants.yaml")).run();
    let limits = |size: &str| {
        let own = json!({
            "namespace": team.name,
            "size": size,
            "buckets": 2,
            "snapshots": 3,
            "replication": ["copies"],
            "allowPublicRead": false,
        });
        json!({"bucketNamespaces": ["*"], "tenants": [{"namespace": "*", "buckets": 0}, own]})
    };
    let store = Store::start(tiny(limits("10")));
    store.edit(limits("10GB")).assert_refused("size");
    let apply = |name: &str, mut spec: Value| {
        spec["cluster"] = json!("demo");
        spec["clusterNamespace"] = json!(store.namespace.name);
        team.apply(bucket(name, spec));
    };
    let reaches = |name: &str, wanted: &str| team.await_condition(&format!("ozonebucket/{name}"), wanted);

    store.namespace.apply(bucket("unlisted", json!({"cluster": "demo"})));
    store.namespace.await_condition("ozonebucket/unlisted", "Ready=False BucketLimit");
    apply("coded", json!({"replication": "rs-6-3"}));
    assert!(reaches("coded", "Ready=False ReplicationNotAllowed").contains("tenants[].replication"));
    apply("first", json!({"publicRead": true}));
    reaches("first", "Ready=False PublicReadNotAllowed");
    apply("first", json!({"snapshots": {"schedule": "@yearly", "keep": 4}}));
    reaches("first", "Ready=False SnapshotLimit");
    apply("first", json!({"quota": {"size": "1Ti"}}));
    reaches("first", "WithinLimits=True");

    // A bucket that outlives its resource still counts.
    apply("retained", json!({}));
    reaches("retained", "Ready=True");
    team.kubectl("delete ozonebucket retained").run();
    apply("third", json!({}));
    assert!(reaches("third", "Ready=False BucketLimit").contains("may have 2 buckets"));

    // The owner deletes its bucket, and gets it back without a quota.
    start_application(&team, "first");
    let status = |request: &str| ask(&team, "first", request)[9..12].to_owned();
    team.kubectl("delete ozonebucket third").run();
    assert_eq!([status("DELETE /first"), status("PUT /first")], ["204", "403"]);
    apply("first", json!({}));
    reaches("first", "Ready=True");
    assert_eq!(status("PUT /first/full 0123456789"), "200");
    assert!(ask(&team, "first", "PUT /first/more x").contains("may have 10 bytes"));
    reaches("first", "WithinLimits=False SizeLimit");

    store.edit(limits("1")).run();
    let await_limit = |wanted: Value| {
        eventually("the store to have the limit", || {
            let tenants = store.ozone("user tenants");
            let own = tenants.as_array().unwrap().iter().find(|it| it["name"] == format!("{}.ozonebucket", team.name));
            (own.map_or(&Value::Null, |own| &own["max_bytes"]) == &wanted).then_some(()).ok_or(tenants.to_string())
        });
    };
    await_limit(json!(1));
    assert_eq!(status("GET /first/full"), "200");

    // The limits follow the spec even when the namespace has no resource left.
    team.kubectl("delete ozonebuckets --all").run();
    store.edit(limits("2")).run();
    await_limit(json!(2));
    store.edit(json!({"tenants": null})).run();
    await_limit(Value::Null);
    store.namespace.await_condition("ozonebucket/unlisted", "Ready=True");
}
