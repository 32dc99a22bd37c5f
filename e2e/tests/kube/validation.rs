//! A bad spec is refused when it is applied, or else its status says what is wrong.

use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, example, repository, tiny};

fn named(name: &str) -> Value {
    let mut cluster = tiny(json!({}));
    cluster["metadata"]["name"] = json!(name);
    cluster
}

#[test]
fn a_bad_spec_is_refused_at_apply_time_and_the_examples_are_not() {
    let _operator = Operator::shared();
    let namespace = Namespace::new();
    let create = |manifest: String| namespace.kubectl("create --dry-run=server -f -").input(manifest);
    for file in std::fs::read_dir(repository().join("examples")).unwrap() {
        create(example(file.unwrap().file_name().to_str().unwrap())).run();
    }
    create(tiny(json!({"settings": {"SCM.Auto-Reconcile": false, "om.open-snapshots": 3}})).to_string()).run();
    let mut long_names = named(&"n".repeat(40));
    long_names["spec"]["pools"] = json!([{"name": "abc"}]);
    for (manifest, cause) in [
        (named(&"n".repeat(41)), "at most 40 characters"),
        (named("1st"), "start with a letter"),
        (named("a.b"), "no dot"),
        (tiny(json!({"image": null})), "spec.image: Required"),
        (tiny(json!({"image": "two words"})), "spec.image"),
        (tiny(json!({"om": {"replicas": 2}})), "must be 1, 3 or 5"),
        (tiny(json!({"datanodes": {"replicas": 2}})), "greater than or equal to 3"),
        (tiny(json!({"datanodes": {"maxUnavailable": 0}})), "greater than or equal to 1"),
        (tiny(json!({"recon": {"replicas": 2}})), "less than or equal to 1"),
        (tiny(json!({"s3g": {"replicas": 0}})), "greater than or equal to 1"),
        (tiny(json!({"scm": {"storage": {"size": "10GB"}}})), "no valid unit"),
        (tiny(json!({"scm": {"storage": {"size": "10gi"}}})), "no valid unit"),
        (tiny(json!({"settings": {"scm.dead-aftr": "5m"}})), "there is no setting `scm.dead-aftr`"),
        (long_names, "42 characters together"),
        (tiny(json!({"pools": [{"name": "a"}, {"name": "a"}]})), "Duplicate value"),
        (tiny(json!({"pools": [{"name": "1"}]})), "pools[0].name"),
        (tiny(json!({"pools": [{"name": "a", "retired": [3]}]})), "below replicas"),
        (tiny(json!({"datanodes": {"retired": [1]}})), "less the retired ones"),
        (tiny(json!({"layout": "Combined"})), "three SCMs"),
        (tiny(json!({"replaceLostAfter": "soon"})), "replaceLostAfter"),
        (tiny(json!({"om": {"extraEnv": [{"name": "OZONE_DIR", "value": "/"}]}})), "the operator sets this variable"),
        (tiny(json!({"om": {"extraVolumes": [{"name": "data", "emptyDir": {}}]}})), "a volume of its own"),
        (tiny(json!({"s3g": {"ingress": {"hosts": ["https://s3.example.com"]}}})), "ingress.hosts[0]"),
        (tiny(json!({"scm": {"storage": {"size": "10m"}}})), "at least 256Mi"),
        (tiny(json!({"s3g": {"resources": {"limits": {"memory": "lots"}}}})), "limits.memory"),
        (tiny(json!({"settings": {"scm.dead-after": "1m,scm.auto-reconcile=false"}})), "spec.settings"),
        (tiny(json!({"datanode": {"replicas": 3}})), "unknown field"),
    ] {
        create(manifest.to_string()).assert_refused(cause);
    }
    create(example("container-reconcile.yaml").replace("containerId: 1", "containerId: -1"))
        .assert_refused("containerId");
    create(example("directory-bucket.yaml") + "  versioning: Enabled\n").assert_refused("neither versioning nor");
    create(example("upgrade.yaml").replace("finalize: Manual", "finalize: Later")).assert_refused("spec.finalize");
}

#[test]
fn an_upgrade_for_an_unknown_cluster_says_so() {
    let _operator = Operator::shared();
    let namespace = Namespace::new();
    namespace.apply(example("upgrade.yaml"));
    assert!(namespace.await_condition("clusterupgrade/demo", "Complete=False ClusterNotFound").contains("demo"));
    namespace.patch("clusterupgrade/demo", json!({"spec": {"cluster": "other"}})).assert_refused("cannot be changed");
}

#[test]
fn a_settings_wrong_value_is_named_and_changes_that_would_lose_data_are_refused() {
    let _operator = Operator::shared();
    let store = Store::apply(tiny(
        json!({"datanodes": {"volumes": 2}, "pools": [{"name": "a", "volumes": 2}], "settings": {"scm.dead-after": 5}}),
    ));
    assert!(store.await_condition("Ready=False InvalidSettings").contains("scm.dead-after cannot be `5`"));
    store.namespace.await_event("Warning", "InvalidSettings");
    assert_eq!(store.namespace.list("statefulsets,secrets").len(), 0);

    for (change, cause) in [
        (json!({"datanodes": {"volumes": 1}}), "cannot be lowered"),
        (json!({"pools": [{"name": "a", "volumes": 1}]}), "cannot be lowered"),
        (json!({"layout": "Combined"}), "cannot be changed"),
        (json!({"tls": {"enabled": false}}), "cannot be changed"),
        (json!({"om": {"storage": {"storageClassName": "other"}}}), "class cannot be changed"),
    ] {
        store.edit(change).assert_refused(cause);
    }
}

#[test]
fn an_object_of_someone_else_is_never_taken_over() {
    let _operator = Operator::shared();
    let store = Store { namespace: Namespace::new(), name: "demo".to_owned() };
    store.namespace.kubectl("create secret generic demo-admin --from-literal AWS_REGION=mine").run();
    store.namespace.apply(tiny(json!({})));
    assert!(store.await_condition("Ready=False NameTaken").contains("Secret demo-admin"));
    assert_eq!(store.secret("admin", "AWS_REGION"), "mine");
}
