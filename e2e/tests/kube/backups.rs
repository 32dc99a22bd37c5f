//! OzoneBackup and OzoneRestore.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, eventually, example, kubectl, text, tiny};

const KEY: &str = "correct horse battery staple";

fn small_store() -> Store {
    Store::start(tiny(json!({"recon": {"replicas": 0}, "settings": {"om.delete-after": "1s"}})))
}

fn put_secret(namespace: &Namespace, name: &str, entries: Value) {
    namespace.apply(json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": entries}));
}

/// An OzoneBackup or an OzoneRestore of the cluster `demo`, on the claim `backups` unless `spec` says otherwise.
fn resource(kind: &str, name: &str, spec: Value) -> Value {
    let mut fields = json!({"cluster": "demo", "keySecretName": "backup-key", "location": {"claimName": "backups"}});
    fields.as_object_mut().unwrap().extend(spec.as_object().unwrap().clone());
    json!({"apiVersion": "ozone-rs.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": fields})
}

fn holds(store: &Store) -> Vec<String> {
    let holds = store.ozone("admin metadata holds");
    holds.as_array().unwrap().iter().map(|hold| text(&hold["name"]).to_owned()).collect()
}

/// Deletes an object, and waits until only a hold keeps its data.
fn delete_for_good(store: &Store, key: &str) {
    store.s3().run(async |client| client.delete("things", key).await).unwrap();
    let path = format!("/api/v1/namespaces/{}/pods/demo-om-0:9870/proxy/metrics", store.namespace.name);
    eventually("om.delete-after to pass", || {
        let metrics = kubectl("get --raw").arg(&path).attempt()?;
        let held = metrics.lines().find_map(|line| line.strip_prefix("ozone_om_held_bytes ")).unwrap();
        if held == "0" { Err("nothing is held".to_owned()) } else { Ok(()) }
    });
}

fn lose_disks(store: &Store, role: &str) {
    store.namespace.kubectl(&format!("delete pvc,pods -l ozone-rs.dev/cluster=demo,ozone-rs.dev/role={role}")).run();
}

#[test]
fn a_backup_that_cannot_work_is_refused_or_says_why() {
    let _operator = Operator::shared();
    let namespace = Namespace::new();
    let s3 = |endpoint: &str| json!({"endpoint": endpoint, "bucket": "backups", "credentialsSecretName": "store"});
    for (spec, words) in [
        (json!({"schedule": "daily"}), "five fields"),
        (json!({"keep": 0}), "spec.keep"),
        (json!({"holdDeletionsFor": "two days"}), "spec.holdDeletionsFor"),
        (json!({"location": {}}), "either s3 or claimName"),
        (json!({"location": {"claimName": "a", "s3": s3("https://s3.example.com")}}), "either s3 or claimName"),
        (json!({"location": {"s3": s3("https://user:password@s3.example.com")}}), "endpoint"),
    ] {
        namespace.kubectl("apply -f -").input(resource("OzoneBackup", "bad", spec)).assert_refused(words);
    }
    namespace.apply(resource("OzoneBackup", "odd", json!({"schedule": "0 25 * * *"})));
    assert!(namespace.await_condition("ozonebackup/odd", "Ready=False InvalidSpec").contains("spec.schedule"));
    namespace.patch("ozonebackup/odd", json!({"spec": {"schedule": null}})).assert_refused("added or removed");
    namespace.patch("ozonebackup/odd", json!({"spec": {"schedule": "0 3 * * *", "timeout": "1s"}})).run();
    namespace.await_condition("ozonebackup/odd", "Ready=False NoCluster");
    namespace.await_condition("ozonebackup/odd", "Late=True");
}

#[test]
fn a_schedule_prunes_its_backups_and_a_restore_follows_the_loss_of_every_om_disk_and_of_every_scm_disk() {
    let _operator = Operator::shared();
    let store = small_store();
    let namespace = &store.namespace;
    let [kept, deleted] = ["kept", "deleted"].map(|key| store.write(key, 300_000));
    let size = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    namespace.apply(
        json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "backups"}, "spec": size}),
    );
    namespace.apply(resource("OzoneBackup", "often", json!({"schedule": "* * * * *", "keep": 1})));
    assert!(namespace.await_condition("ozonebackup/often", "Ready=False SecretMissing").contains("backup-key"));
    put_secret(namespace, "backup-key", json!({"key": KEY}));
    namespace.kubectl("wait --for=condition=Ready --timeout=180s ozonebackup/often").run();
    let status = || namespace.get("ozonebackup/often")["status"].clone();
    let first = status()["lastBackup"]["name"].clone();

    let restore = |name: &str, spec: Value, outcome: &str| {
        namespace.apply(resource("OzoneRestore", name, spec));
        namespace.await_condition(&format!("ozonerestore/{name}"), outcome)
    };
    restore("needless", json!({}), "Failed=True StoreIsLive");
    let await_status = |what: &str, is_reached: &dyn Fn(&Value) -> bool| {
        eventually(what, || Some(status()).filter(is_reached).ok_or_else(|| status().to_string()))
    };
    await_status("the second backup", &|status| status["lastBackup"]["name"] != first);
    namespace.patch("ozonebackup/often", json!({"spec": {"suspend": true}})).run();
    namespace.await_condition("ozonebackup/often", "Ready=True Suspended");
    let last = await_status("the last backup", &|status| status["runningSince"].is_null());
    assert_eq!(json!([last["kept"], last["backups"]]), json!([1, [last["lastBackup"]["name"]]]));
    assert_eq!(holds(&store).len(), 1);

    delete_for_good(&store, "deleted");
    store.write("later", 1000);
    lose_disks(&store, "om");
    assert!(restore("pruned", json!({"backup": first}), "Failed=True").contains("there is no backup named often_"));
    assert!(restore("om", json!({}), "Complete=True").starts_with("Restored OM."));
    assert_eq!(namespace.get("ozonerestore/om")["status"]["backup"], last["lastBackup"]["name"]);
    let new = store.write("new", 1000);
    store.assert_holds("deleted", &deleted);
    assert!(store.s3().get("later").is_err());

    lose_disks(&store, "scm");
    assert!(restore("scm", json!({}), "Complete=True").starts_with("Restored SCM."));
    store.await_condition("Ready=True");
    for (key, body) in [("kept", &kept), ("new", &new), ("last", &store.write("last", 1000))] {
        store.assert_holds(key, body);
    }
    namespace.await_none("pods -l ozone-rs.dev/role=backup");
}

#[test]
fn a_store_comes_back_from_a_backup_and_its_datanode_volumes_after_its_namespace_is_gone() {
    let _operator = Operator::shared();
    let [vault, lost] =
        std::thread::scope(|scope| [(); 2].map(|()| scope.spawn(small_store)).map(|it| it.join().unwrap()));
    vault.s3().run(async |client| client.create_bucket("backups").await).unwrap();
    let endpoint = vault.secret("admin", "AWS_ENDPOINT_URL");
    let manifest = |file: &str| example(file).replace("https://s3.example.com", &endpoint);
    let give_secrets = |namespace: &Namespace, key: &str| {
        let access = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, vault.secret("admin", name)));
        put_secret(namespace, "backup-store", access.into_iter().collect());
        put_secret(namespace, "backup-key", json!({"key": key}));
    };
    let objects: Vec<(String, Bytes)> =
        (0..8).map(|number| (number.to_string(), lost.write(&number.to_string(), 10 << (2 * number)))).collect();
    give_secrets(&lost.namespace, KEY);
    let once = manifest("backup.yaml").replace("  schedule: \"0 3 * * *\"\n", "");
    lost.namespace.apply(once.replace("name: nightly", "name: astray").replace("bucket: backups", "bucket: absent"));
    lost.namespace.apply(once);
    lost.namespace.kubectl("wait --for=condition=Complete --timeout=180s ozonebackup/nightly").run();
    lost.namespace.await_condition("ozonebackup/nightly", "DeletionsHeld=True");
    assert!(lost.namespace.await_condition("ozonebackup/astray", "Failed=True").contains("404 NoSuchBucket"));
    assert_eq!(holds(&lost).len(), 1);
    delete_for_good(&lost, "7");

    let secrets = ["cluster-id", "token-key", "admin-secret-key", "master-key"].map(|key| lost.secret("identity", key));
    let volume_of =
        |claim: &Value| ["/metadata/name", "/spec/volumeName"].map(|at| text(claim.pointer(at).unwrap()).to_owned());
    let volumes: Vec<_> = lost.namespace.list("pvc -l ozone-rs.dev/role=datanode").iter().map(volume_of).collect();
    kubectl("delete --timeout=180s namespace").arg(&lost.namespace.name).run();

    let store = Store { namespace: Namespace::new(), name: "demo".to_owned() };
    let namespace = &store.namespace;
    let restore = "ozonerestore/recovery";
    give_secrets(namespace, "this is not the right key");
    namespace.apply(manifest("restore.yaml"));
    assert!(namespace.await_condition(restore, "Failed=True").contains("encrypted with another key"));
    assert!(namespace.list("pvc").is_empty() && namespace.kubectl("get secret demo-identity").attempt().is_err());
    namespace.kubectl("delete").arg(restore).run();
    give_secrets(namespace, KEY);
    namespace.apply(manifest("restore.yaml"));

    assert!(namespace.await_condition(restore, "Complete=False AwaitingVolumes").contains("kubectl patch pv"));
    namespace.apply(text(&namespace.get(restore)["status"]["recordedCluster"]));
    for [claim, volume] in &volumes {
        let patch = json!({"spec": {"claimRef": {"namespace": namespace.name, "name": claim, "uid": null}}});
        kubectl(&format!("patch pv {volume} -p")).arg(patch.to_string()).run();
    }
    assert!(namespace.await_condition(restore, "Complete=True").starts_with("Restored SCM and OM."));
    store.await_condition("Ready=True");
    assert_eq!(
        ["cluster-id", "token-key", "admin-secret-key", "master-key"].map(|key| store.secret("identity", key)),
        secrets
    );
    for (key, body) in &objects {
        store.assert_holds(key, body);
    }
    store.assert_holds("new", &store.write("new", 1000));
    let visible = namespace.kubectl("get ozone,pods,events -o json").run();
    assert!([KEY, secrets[1].trim(), &secrets[2], secrets[3].trim()].iter().all(|secret| !visible.contains(secret)));
}
