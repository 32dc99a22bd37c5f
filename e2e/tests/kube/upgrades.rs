//! Upgrades and rollbacks under a client that never retries. The previous release relies on DNS, so a rollout
//! waits out the DNS cache after each server, and takes six minutes.

use std::sync::{RwLock, RwLockReadGuard};

use serde_json::json;

use crate::support::{
    History, Operator, Partition, Pods, Store, Upgrade, crashing_image, eventually, example, image, previous_image,
    text, tiny,
};

const FORWARD: &str = "3 scm, 1 recon, 3 datanode, 3 om, 2 s3g";
const BACKWARD: &str = "2 s3g, 3 om, 3 datanode, 1 recon, 3 scm";

#[track_caller]
fn assert_rolled(history: &History, image: &str, order: &str) {
    assert_eq!(history.order(image), order, "{history:?}");
    for (role, needed) in [("scm", 2), ("om", 2), ("datanode", 2), ("s3g", 1)] {
        assert!(history.fewest_up.get(role).is_none_or(|fewest| *fewest >= needed), "{history:?}");
    }
}

fn old_manifest() -> String {
    example("small.yaml").replace(&image(), &previous_image())
}

/// Starts a store with the previous release's operator, and then switches to this release's operator.
fn start_old_store(manifest: impl ToString) -> (RwLockReadGuard<'static, ()>, Store) {
    // Tests wait here for each other before they share the operator. Otherwise the first would hold its shared lock
    // until it ends, and keep the others from taking the exclusive lock that they need to start.
    static STARTING: RwLock<()> = RwLock::new(());
    let starting = STARTING.read().unwrap();
    let old_operator = Operator::exclusive();
    old_operator.upgrade(&Operator::chart(), 1, &format!("--set-string=image={}", previous_image()));
    let store = Store::apply(manifest);
    store.namespace.kubectl("wait --for=create --timeout=180s deployment/demo-s3g").run();
    drop((old_operator, starting));
    drop(STARTING.write().unwrap());

    let operator = Operator::shared();
    store.await_condition("Ready=True");
    store.s3().create_bucket().unwrap();
    let templates = store.namespace.get("statefulsets,deployments").to_string();
    assert!(!templates.contains("OZONE_SCM_SEED"), "the new operator has changed a template: {templates}");
    (operator, store)
}

const CODED: &str = "ozonebucket/photos";

#[test]
fn an_upgrade_and_its_rollback_fail_no_request() {
    let (_operator, store) = start_old_store(old_manifest());
    let namespace = &store.namespace;
    let s3 = store.s3();
    let mut pods = Pods::watch(&store);
    let mut upgrade = Upgrade::create(&store);
    let old = store.write("old", 3 << 20);
    store.ozone("snapshot create things old");
    store.write("old", 10);

    let load = s3.load();
    let refused = upgrade.edit(json!({"image": "localhost/absent:1"})).until("Refused");
    assert!(text(&refused["message"]).contains("localhost/absent:1 cannot be pulled"), "{refused}");
    assert_eq!(pods.history().made, []);

    upgrade.edit(json!({"image": image()})).until("Upgrading datanode");
    upgrade.edit(json!({"paused": true})).until("Paused");
    let row = namespace.kubectl("get clusterupgrade --no-headers").run();
    assert!(row.contains("Paused") && row.contains(" datanode ") && row.contains("/3 "), "{row}");
    // Pods of later roles that restart meanwhile stay on the old image.
    namespace.kubectl("delete pod demo-om-0").run();
    namespace.kubectl("delete pod").arg(&namespace.metadata("pods -l ozone-rs.dev/role=s3g", "uid")[0].0).run();
    store.await_condition("Ready=True");
    upgrade.edit(json!({"paused": false})).until("AwaitingFinalization");
    let history = pods.history();
    assert_eq!(history.order(&previous_image()), "1 om, 1 s3g");
    assert_rolled(&history, &image(), FORWARD);

    upgrade.edit(json!({"image": previous_image()})).follow("Complete", |step| {
        if step == "RollingBack om" {
            Operator::kill();
        }
    });
    assert_rolled(&pods.history(), &previous_image(), BACKWARD);
    s3.finish(load, "an upgrade and its rollback");
    store.assert_holds(".snapshot/old/old", &old);
}

#[test]
fn an_upgrade_finishes_with_the_operator_killed_in_each_phase_and_is_final_after() {
    let (_operator, store) = start_old_store(old_manifest());
    let namespace = &store.namespace;
    let s3 = store.s3();
    let mut pods = Pods::watch(&store);
    let mut upgrade = Upgrade::create(&store);
    let old = store.write("old", 3 << 20);
    store.ozone("snapshot create things old");
    store.write("old", 10);
    namespace.apply(example("bucket.yaml") + "  replication: rs-3-2\n");

    let load = s3.load();
    upgrade.edit(json!({"image": image(), "finalize": "Automatic"}));
    // The `Complete` condition of the previous rollout must not carry over to this one.
    namespace.kubectl("wait --for=condition=Complete --timeout=0").arg(Upgrade::OBJECT).attempt().unwrap_err();
    let mut killed_in = Vec::new();
    let complete = upgrade.follow("Complete", |step| {
        if !killed_in.iter().any(|earlier| earlier == step) {
            Operator::kill();
            killed_in.push(step.to_owned());
        }
    });
    let roles = ["scm", "recon", "datanode", "om", "s3g"].map(|role| format!("Upgrading {role}"));
    for step in roles.into_iter().chain(["Checking", "Finalizing"].map(String::from)) {
        assert!(killed_in.contains(&step), "{step} is not in {killed_in:?}");
    }
    namespace.kubectl("wait --for=condition=Complete").arg(Upgrade::OBJECT).run();
    assert_rolled(&pods.history(), &image(), FORWARD);
    assert_eq!((&complete["downtime"], &store.status()["image"]), (&json!(null), &json!(image())));
    eventually("the bucket to lack only datanodes", || {
        let message = namespace.await_condition(CODED, "Ready=False");
        if message.contains("rs-3-2 needs 5 datanodes") { Ok(()) } else { Err(message) }
    });
    s3.finish(load, "an upgrade with the operator killed in each phase");
    eventually("the upgraded cluster to use its first master key", || {
        let encryption = store.ozone("admin encryption status");
        let is_done = encryption["secret_keys_wrapped"] == true && encryption["default_encryption"] == "none";
        if is_done { Ok(()) } else { Err(encryption.to_string()) }
    });

    let refused = upgrade.edit(json!({"image": previous_image()})).until("Refused");
    assert!(text(&refused["message"]).contains("finalized at HDDS 102 and OM 102"), "{refused}");
    namespace.kubectl("delete").arg(Upgrade::OBJECT).run();
    namespace.apply(old_manifest());
    namespace.await_none("pods -l ozone-rs.dev/image-check");
    store.await_condition("UpToDate=True");
    assert_eq!(pods.history().made, []);

    // Even after the cluster is deleted, applying its old manifest does not bring the old image back.
    let body = store.write("kept", 1000);
    store.delete();
    namespace.apply(old_manifest());
    store.await_condition("Ready=True");
    assert_eq!(store.status()["image"], image());
    store.assert_holds("kept", &body);
    store.assert_holds(".snapshot/old/old", &old);

    store.change(json!({"datanodes": {"replicas": 5}}));
    namespace.await_condition(CODED, "Ready=True");
    namespace.patch(CODED, json!({"spec": {"replication": "copies"}})).assert_refused("cannot be changed");
    let s3 = store.s3();
    s3.run(async |client| client.put("photos", "key", old.clone()).await).unwrap();
    let block = store.ozone("key info photos/key")["blocks"][0].clone();
    assert_eq!((&block["replication"], block["nodes"].as_array().unwrap().len()), (&json!("rs-3-2"), 5));
    store.ozone(&format!("admin container close {} --wait", block["container"]));
    let repair =
        crate::container_reconcile::create(namespace, json!({"cluster": "demo", "containerId": block["container"]}));
    namespace.await_condition(&repair, "Complete=True");
    namespace.kubectl("delete pod --wait=false demo-datanode-0 demo-datanode-1").run();
    assert!(s3.run(async |client| client.get("photos", "key").await).unwrap() == old);
}

#[test]
fn a_crashing_image_is_reverted_and_a_datanode_that_missed_an_upgrade_is_fenced() {
    let three = json!({"replicas": 3});
    let settings = json!({"scm.dead-after": "20s"});
    let (_operator, store) = start_old_store(tiny(
        json!({"image": previous_image(), "scm": three, "om": three, "datanodes": {"replicas": 4}, "settings": settings}),
    ));
    let namespace = &store.namespace;
    let s3 = store.s3();
    let mut pods = Pods::watch(&store);
    let mut upgrade = Upgrade::create(&store);

    let load = s3.load();
    let halted = upgrade.edit(json!({"image": crashing_image(), "finalize": "Automatic"})).until("Halted om");
    assert!(text(&halted["message"]).contains("this OM never starts"), "{halted}");
    // A restarted operator does not try the crashing image on a second member.
    Operator::kill();
    upgrade.edit(json!({"finalize": "Manual"})).until("Halted om");
    assert_rolled(&pods.history(), &crashing_image(), "3 scm, 1 recon, 4 datanode, 1 om");
    upgrade.edit(json!({"image": previous_image()})).until("Complete");
    assert_rolled(&pods.history(), &previous_image(), "1 om, 4 datanode, 1 recon, 3 scm");
    s3.finish(load, "a crashing image and its revert");

    // While the operator's calls to SCM time out, it stops no pod.
    let addresses = namespace.list("pods -l ozone-rs.dev/role");
    let mut addresses: Vec<_> = addresses.iter().map(|pod| text(&pod["status"]["podIP"]).to_owned()).collect();
    addresses.push(store.shell("om-0", "sed -n 's/^nameserver //p' /etc/resolv.conf").run().trim().to_owned());
    let silence = ["scm-0", "scm-1", "scm-2"].map(|scm| Partition::around(&store, scm, &addresses));
    store.edit(json!({"image": image()})).run();
    eventually("a question to time out", || {
        let message = store.await_condition("UpToDate=False");
        if message.contains("can stop") { Ok(()) } else { Err(message) }
    });
    assert_eq!(pods.history().made, []);

    let absence = Partition::around(&store, "datanode-3", &[]);
    let load = s3.load();
    drop(silence);
    for role in ["datanode", "om"] {
        let template = format!("statefulset/demo-{role} --timeout=300s --for=jsonpath={{.spec.template..image}}");
        namespace.kubectl(&format!("wait {template}={}", image())).run();
    }
    assert!(store.await_condition("UpToDate=False PodsLeftBehind").ends_with(": demo-datanode-3"));
    assert_rolled(&pods.history(), &image(), "3 scm, 1 recon, 3 datanode, 3 om, 1 s3g");
    // An upgrade that was started by changing `spec.image` stops before finalization.
    assert_eq!(store.ozone("admin upgrade status")["finalized"], false);
    upgrade.edit(json!({"image": image(), "finalize": "Automatic"})).until("Complete");

    // Pause the upgrade, so that the test sees the fenced datanode before the operator replaces it.
    upgrade.edit(json!({"paused": true})).until("Complete");
    drop(absence);
    let await_datanode = |what: &str, wanted: fn(&serde_json::Value) -> bool| {
        eventually(what, || {
            let status = store.ozone("admin status");
            let node = status["nodes"].as_array().unwrap().iter().find(|node| node["name"] == "demo-datanode-3");
            if node.is_some_and(wanted) { Ok(()) } else { Err(status.to_string()) }
        });
    };
    await_datanode("the datanode to be fenced", |node| node["fenced"].is_string() && node["up"] == false);
    store.await_condition("UpToDate=False Paused");
    upgrade.edit(json!({"paused": false}));
    await_datanode("the datanode to join", |node| node["up"] == true && node["apparent_version"] == 102);
    store.await_condition("UpToDate=True PodsMatchSpec");
    assert_rolled(&pods.history(), &image(), "1 datanode");
    s3.finish(load, "an upgrade with a dead datanode");
}
