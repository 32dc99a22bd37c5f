//! An OzoneBucket gives a team a bucket, and keys for that bucket alone.

use http::Method;
use ozone_e2e::S3Client;
use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, eventually, example, image, text, tiny};

pub fn bucket(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "ozone-rs.dev/v1alpha1", "kind": "OzoneBucket", "metadata": {"name": name}, "spec": spec})
}

/// Starts a pod whose only configuration is the Secret with this name.
pub fn start_application(namespace: &Namespace, name: &str) {
    let container = json!({
        "name": "app",
        "image": image(),
        "command": ["sleep", "900"],
        "envFrom": [{"secretRef": {"name": name}}],
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    });
    let security = json!({"runAsNonRoot": true, "runAsUser": 1000, "seccompProfile": {"type": "RuntimeDefault"}});
    let spec = json!({"containers": [container], "securityContext": security, "terminationGracePeriodSeconds": 0});
    namespace.apply(json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}));
    namespace.kubectl(&format!("wait --for=condition=Ready --timeout=120s pod/{name}")).run();
}

pub fn ask(namespace: &Namespace, pod: &str, request: &str) -> String {
    namespace
        .kubectl(&format!("exec -i {pod} -- bash -s {request}"))
        .input(include_str!("../../testbed/s3-request"))
        .run()
}

/// Gives the bucket `notes` versioning, a lock, rules and encryption, and takes the rules away again.
fn protect_notes(store: &Store, team: &Namespace) {
    let s3 = store.s3();
    let edit = |spec: Value| team.patch("ozonebucket/notes", json!({"spec": spec}));
    let change = |spec: Value, wanted: &str| {
        edit(spec).run();
        team.await_condition("ozonebucket/notes", wanted)
    };
    let stored = |setting: &str, element: &str| {
        s3.run(async |s3| {
            s3.request(Method::GET, "notes", "").query(setting, "").exchange().await.unwrap().all(element)
        })
    };
    let theirs = "<Rule><ID>theirs</ID><Filter/><Status>Enabled</Status><Expiration><Days>9</Days></Expiration></Rule>";
    s3.run(async |s3| s3.put_lifecycle("notes", theirs).await.unwrap());
    edit(json!({"objectLock": {}})).assert_refused("needs versioning");
    change(json!({"versioning": "Enabled", "objectLock": {}, "encryption": {"algorithm": "AES256"}}), "Ready=True");
    assert_eq!(stored("versioning", "Status"), ["Enabled"]);
    assert_eq!(stored("object-lock", "ObjectLockEnabled"), ["Enabled"]);
    assert_eq!(stored("lifecycle", "ID"), ["theirs"]);
    for (spec, cause) in [
        (json!({"objectLock": null}), "lock cannot be removed"),
        (json!({"objectLock": null, "versioning": null}), "cannot be turned off"),
        (json!({"versioning": "Suspended"}), "needs versioning"),
        (json!({"objectLock": {"defaultRetention": {"mode": "Governance"}}}), "one of days and years"),
        (json!({"lifecycle": {"rules": [{"id": "idle", "prefix": ""}]}}), "at least one action"),
        (json!({"lifecycle": {"rules": [{"id": "wide", "expiration": {"days": 1}}]}}), "prefix: Required"),
        (json!({"encryption": {"algorithm": "aws:kms"}}), "must be set together"),
    ] {
        edit(spec).assert_refused(cause);
    }

    let rules = |rule: Value| json!({"lifecycle": {"rules": [rule]}});
    // The store has three datanodes, which are too few for an erasure code.
    let cold = json!({"id": "cold", "prefix": "", "transitions": [{"days": 30, "storageClass": "STANDARD_IA"}]});
    assert!(change(rules(cold), "Ready=False InvalidLifecycle").contains("datanodes"));
    change(rules(json!({"id": "old", "prefix": "logs/", "expiration": {"days": 30}})), "Ready=True");
    assert_eq!(stored("lifecycle", "ID"), ["ozonebucket:old"]);
    change(json!({"lifecycle": null}), "Ready=True");
    assert_eq!(stored("lifecycle", "Code"), ["NoSuchLifecycleConfiguration"]);
}

/// Deletes the resource `notes` while one version is locked, and then lifts the lock.
fn delete_locked_notes(store: &Store, team: &Namespace) {
    let s3 = store.s3();
    let set_hold = async |s3: &S3Client, id: &str, status: &str| {
        let request = s3.request(Method::PUT, "notes", "first").query("legal-hold", "").query("versionId", id);
        request.body(format!("<LegalHold><Status>{status}</Status></LegalHold>")).with_md5().send().await.unwrap();
    };
    let held = s3.run(async |s3| {
        let held = s3.put_version("notes", "first", "kept".into()).await.unwrap();
        set_hold(s3, &held, "ON").await;
        s3.delete("notes", "first").await.unwrap();
        held
    });
    team.kubectl("delete ozonebucket notes --wait=false").run();
    assert!(team.await_condition("ozonebucket/notes", "Ready=False VersionsLocked").contains("protects 1 of"));
    s3.run(async |s3| {
        let left = s3.list_versions("notes", "").await.unwrap();
        assert_eq!((left.len(), left[0].is_marker, &left[1].id), (2, true, &held));
        set_hold(s3, &held, "OFF").await;
    });
    team.kubectl("delete ozonebucket notes --ignore-not-found --timeout=120s").run();
}

/// Makes a directory bucket, asks for it again as a flat one, and deletes it with its directories.
fn make_and_delete_warehouse(store: &Store) {
    let home = &store.namespace;
    let warehouse = |layout: &str, policy: &str| {
        home.apply(bucket("warehouse", json!({"cluster": "demo", "layout": layout, "deletionPolicy": policy})));
    };
    warehouse("directory", "Retain");
    home.await_condition("ozonebucket/warehouse", "Ready=True");
    assert_eq!(store.ozone("bucket info warehouse")["layout"], "directory");
    home.patch("ozonebucket/warehouse", json!({"spec": {"layout": "flat"}})).assert_refused("cannot be changed");
    store.s3().run(async |s3| {
        for (key, body) in [("a/", ""), ("a/b/c", "text"), ("a/empty/", "")] {
            s3.put("warehouse", key, body.into()).await.unwrap();
        }
    });
    home.kubectl("delete ozonebucket warehouse").run();
    home.await_none("secrets --field-selector metadata.name=warehouse");
    warehouse("flat", "Retain");
    assert!(home.await_condition("ozonebucket/warehouse", "Ready=False LayoutDiffers").contains("directory"));
    home.kubectl("delete ozonebucket warehouse").run();
    warehouse("directory", "Delete");
    home.await_condition("ozonebucket/warehouse", "Ready=True");
    home.kubectl("delete ozonebucket warehouse --timeout=120s").run();
}

#[test]
fn a_pod_with_only_the_secret_uses_its_bucket_and_no_other_and_deleting_the_resource_keeps_the_data() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({})));
    let team = Namespace::new();
    let home = &store.namespace;
    store.write("key", 10);
    home.apply(example("bucket.yaml"));
    let spec = json!({"cluster": "demo", "clusterNamespace": home.name, "quota": {"size": "10"}});
    team.apply(bucket("notes", spec.clone()));
    home.await_condition("ozonebucket/photos", "Ready=True");
    team.await_condition("ozonebucket/notes", "Ready=False NotAllowed");
    assert_eq!(team.list("secrets").len(), 0);

    store.edit(json!({"bucketNamespaces": [team.name]})).run();
    team.apply(bucket("photos", spec.clone()));
    team.await_condition("ozonebucket/notes", "Ready=True");
    team.await_condition("ozonebucket/photos", "Ready=False BucketTaken");
    start_application(&team, "notes");
    let status = |request: &str| ask(&team, "notes", request)[9..12].to_owned();
    assert_eq!(status("PUT /notes/first hello"), "200");
    assert!(ask(&team, "notes", "GET /notes/first").ends_with("\r\n\r\nhello"));
    assert!(ask(&team, "notes", "PUT /notes/second too-much").contains("QuotaExceeded"));
    for request in ["GET /things/key", "GET /photos", "PUT /photos/key x", "PUT /another"] {
        assert_eq!(status(request), "403", "{request}");
    }

    // The running pod keeps the old key, which goes on working.
    let key = || team.get("secret/notes")["data"]["AWS_ACCESS_KEY_ID"].clone();
    let old = key();
    team.patch("ozonebucket/notes", json!({"spec": {"keyRotation": 1}})).run();
    team.await_condition("ozonebucket/notes", "Ready=True");
    assert_ne!(key(), old);
    assert_eq!(status("GET /notes/first"), "200");

    team.kubectl("delete ozonebucket notes").run();
    eventually("the keys to end", || {
        Some(status("GET /notes/first")).filter(|seen| seen == "403").ok_or("they work".into())
    });
    team.await_none("secrets");
    team.apply(bucket("notes", spec));
    team.patch("ozonebucket/notes", json!({"spec": {"deletionPolicy": "Delete"}})).run();
    team.await_condition("ozonebucket/notes", "Ready=True");
    assert_eq!(store.ozone("bucket info notes")["keys"], 1);
    protect_notes(&store, &team);
    delete_locked_notes(&store, &team);
    make_and_delete_warehouse(&store);
    let left = store.ozone("bucket list");
    assert_eq!(
        left.as_array().unwrap().iter().map(|bucket| text(&bucket["name"])).collect::<Vec<_>>(),
        ["photos", "things"]
    );

    // Once the cluster is gone, the bucket's finalizer does not block its deletion.
    home.patch("ozonebucket/photos", json!({"spec": {"deletionPolicy": "Delete"}})).run();
    home.await_condition("ozonebucket/photos", "Ready=True");
    home.kubectl("delete").arg(store.object()).run();
    home.kubectl("delete ozonebucket photos --timeout=60s").run();
    home.await_event("Warning", "BucketKept");
}

#[test]
fn a_restored_bucket_adopts_its_own_secret_only_and_its_schedule_ends_with_it() {
    let _operator = Operator::shared();
    let store = Store::start(tiny(json!({})));
    let home = &store.namespace;
    let snapshots = json!({"schedule": "* * * * *", "keep": 2});
    let notes = bucket("notes", json!({"cluster": "demo", "snapshots": snapshots}));
    home.apply(&notes);
    home.await_condition("ozonebucket/notes", "Ready=True");

    // Velero restores the Secret without its owner reference, and then the resource under a new uid.
    home.kubectl("delete ozonebucket notes --cascade=orphan").run();
    let restored = home.get("secret/notes")["metadata"].clone();
    assert_eq!(restored["ownerReferences"], Value::Null);
    home.apply(&notes);
    home.await_condition("ozonebucket/notes", "Ready=True");
    let adopted = home.get("secret/notes")["metadata"].clone();
    assert_eq!(adopted["uid"], restored["uid"]);
    assert_eq!(adopted["ownerReferences"][0]["uid"], home.get("ozonebucket/notes")["metadata"]["uid"]);

    home.kubectl("create secret generic stranger --from-literal=BUCKET_NAME=stranger").run();
    let stranger = home.get("secret/stranger");
    home.apply(bucket("stranger", json!({"cluster": "demo"})));
    home.await_condition("ozonebucket/stranger", "Ready=False SecretTaken");
    assert_eq!(home.get("secret/stranger"), stranger);

    eventually("a scheduled snapshot", || {
        store.ozone("snapshot list notes").get(0).cloned().ok_or("there is none".into())
    });
    let edit = |spec: Value, wanted: &str| {
        home.patch("ozonebucket/notes", json!({"spec": spec})).run();
        home.await_condition("ozonebucket/notes", wanted);
    };
    home.patch("ozonebucket/notes", json!({"spec": {"snapshots": {"schedule": "daily"}}})).assert_refused("schedule");
    edit(json!({"snapshots": {"schedule": "61 * * * *"}}), "Ready=False InvalidSchedule");
    edit(json!({"snapshots": null}), "Ready=True");
    assert_eq!(store.ozone("snapshot schedule notes")["cron"], Value::Null);
    store.ozone("snapshot schedule notes --cron @yearly --keep 5");
    edit(json!({"snapshots": snapshots}), "Ready=False ScheduleTaken");
    store.ozone("snapshot schedule notes --remove");
    edit(json!({"deletionPolicy": "Delete"}), "Ready=True");
    home.kubectl("delete ozonebucket notes --timeout=120s").run();
    assert_eq!(store.ozone("bucket list").as_array().unwrap().len(), 1);
}
