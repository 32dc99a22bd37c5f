//! The admin commands: their JSON fields, their tables and their exit codes.

use http::Method;
use ozone_core::version::Version;
use ozone_e2e::{AtRest, LocalCluster, S3Client, content, until};
use serde_json::{Value, json};

use crate::console::client::Console;
use crate::{DATANODES, assert_refused, fixtures};

const FAR_DATE: &str = "2100-01-01T00:00:00Z";

/// The values of the fields that `names` lists between spaces.
pub fn fields(value: &Value, names: &str) -> Value {
    names.split(' ').map(|name| value.get(name).unwrap_or_else(|| panic!("no {name} in {value}")).clone()).collect()
}

/// The output for people of a command that must succeed.
pub async fn text_of(cluster: &LocalCluster, arguments: &[&str]) -> String {
    let output = cluster.try_ozone(arguments).await;
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn status_lists_every_node_with_its_versions_and_one_leader_a_group() {
    let cluster = LocalCluster::shared();
    let status = cluster.wait_until_healthy().await;
    let nodes = status["nodes"].as_array().unwrap();
    assert_eq!(nodes.len(), cluster.names().len());
    for node in nodes {
        assert_eq!(node["role"], cluster.node(node["name"].as_str().unwrap())["role"]);
        let shown = ["up", "caught_up", "software_version", "apparent_version"].map(|field| &node[field]);
        assert_eq!(json!(shown), json!([true, true, 102, 102]));
    }
    let leaders: Vec<_> = nodes.iter().filter(|node| node["leader"] == true).map(|node| &node["role"]).collect();
    assert_eq!(leaders, ["scm", "om"]);
    let table = String::from_utf8(cluster.try_ozone(&["admin", "status"]).await.stdout).unwrap();
    assert!(
        table.starts_with("NAME ")
            && table.lines().any(|line| line.starts_with("dn-2 ") && line.contains(" datanode ")),
        "{table}"
    );
}

#[tokio::test]
async fn a_user_gets_a_bucket_and_key_info_leads_to_its_container() {
    let cluster = LocalCluster::quick(3, "").await;
    let user = cluster.ozone(&["user", "create", "team-a"]).await;
    assert_eq!(user["name"], "team-a");
    assert_eq!(
        cluster.ozone(&["bucket", "create", "photos", "--owner", "team-a", "--replication", "3"]).await["owner"],
        "team-a"
    );
    let s3 =
        S3Client::new(cluster.endpoint(), user["access_key"].as_str().unwrap(), user["secret_key"].as_str().unwrap());
    s3.put("photos", "a/b", content(1, 5000)).await.unwrap();
    let listed = &cluster.ozone(&["bucket", "list"]).await[0];
    assert_eq!(json!([listed["name"], listed["keys"], listed["bytes"]]), json!(["photos", 1, 5000]));

    let key = cluster.ozone(&["key", "info", "photos/a/b"]).await;
    assert_eq!(
        json!([key["size"], key["blocks"][0]["length"], key["blocks"][0]["nodes"]]),
        json!([5000, AtRest::Encrypted.stored_len(5000), DATANODES])
    );
    let id = key["blocks"][0]["container"].to_string();
    assert_eq!(cluster.containers().await[0]["state"], "OPEN");
    assert_refused(&cluster.try_ozone(&["admin", "container", "reconcile", &id]).await, 1, "is open");
    assert_eq!(cluster.container_job("close", &id).await["state"], "CLOSED");
    assert_eq!(cluster.settled(&id).await["replicas"][0]["checksum"].as_str().unwrap().len(), 64);

    for (arguments, code, words) in [
        (&["user", "create", "team-a"][..], 1, "exists already"),
        (&["user", "create", "a b"], 1, "a user name has"),
        (&["user", "delete", "team-a"], 1, "still owns the bucket photos"),
        (&["bucket", "create", "Photos"], 1, "a bucket name has"),
        (&["bucket", "create", "other", "--owner", "nobody"], 1, "no user \"nobody\""),
        (&["bucket", "create", "other", "--replication", "rs-3-2"], 1, "needs 5 datanodes"),
        (&["bucket", "delete", "photos"], 1, "still has keys"),
        (&["key", "info", "photos/absent"], 1, "no key \"absent\""),
        (&["key", "info", "photos"], 2, "BUCKET/KEY"),
        (&["admin", "container", "info", "999"], 1, "no container 999"),
        (&["admin", "container", "close", "one"], 2, "invalid value"),
    ] {
        assert_refused(&cluster.try_ozone(arguments).await, code, words);
    }
}

#[tokio::test]
async fn bucket_info_key_info_and_the_console_show_versions_locks_and_encryption() {
    const BUCKET: &str = "shown-versions";
    let cluster = LocalCluster::shared();
    let s3 = cluster.s3();
    // The console must not take a neighbour in the list of buckets for this one.
    s3.create_bucket("shown-versionr.z").await.unwrap();
    s3.create_bucket(BUCKET).await.unwrap();
    s3.put(BUCKET, "key", content(1, 100)).await.unwrap();
    let facts = "versioning object_lock default_retention own_encryption";
    assert_eq!(
        fields(&cluster.ozone(&["bucket", "versioning", BUCKET]).await, facts),
        json!(["off", false, null, null])
    );
    for (word, state) in [("suspend", "suspended"), ("Enable", "enabled")] {
        assert_eq!(cluster.ozone(&["bucket", "versioning", BUCKET, word]).await["versioning"], state);
    }
    let lock = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>\
                <Mode>GOVERNANCE</Mode><Days>2</Days></DefaultRetention></Rule></ObjectLockConfiguration>";
    s3.request(Method::PUT, BUCKET, "").query("object-lock", "").body(lock).with_md5().send().await.unwrap();
    s3.encrypt_by_default(BUCKET).await.unwrap();
    let locked = (s3.request(Method::PUT, BUCKET, "key").header("x-amz-object-lock-mode", "COMPLIANCE"))
        .header("x-amz-object-lock-retain-until-date", FAR_DATE)
        .header("x-amz-object-lock-legal-hold", "ON")
        .header("x-amz-storage-class", "ONEZONE_IA");
    let locked = locked.body(content(2, 20)).with_md5().send().await.unwrap().version_id().unwrap().to_owned();
    s3.delete(BUCKET, "key").await.unwrap();
    s3.put(BUCKET, "key-next", content(3, 3)).await.unwrap();

    let info = cluster.ozone(&["bucket", "info", BUCKET]).await;
    let list = cluster.ozone(&["bucket", "list"]).await;
    let listed = list.as_array().unwrap().iter().find(|bucket| bucket["name"] == BUCKET).unwrap();
    let page = Console::of(cluster).json(&format!("/buckets/{BUCKET}")).await;
    for shown in [&info, listed, &page["summary"]] {
        assert_eq!(fields(shown, facts), json!(["enabled", true, "GOVERNANCE for 2 days", "AES256"]));
        assert_eq!(
            fields(shown, "keys bytes noncurrent_versions noncurrent_bytes delete_markers"),
            json!([1, 123, 2, 120, 1])
        );
    }
    assert_eq!([&info["encryption"], &page["lifecycle"]], [&json!("AES256"), &Value::Null]);

    let path = &format!("{BUCKET}/key");
    let lines = text_of(cluster, &["key", "versions", path, "--json"]).await;
    let versions: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let shown: Value = versions.iter().map(|version| fields(version, "latest delete_marker size")).collect();
    assert_eq!(shown, json!([[true, true, null], [false, false, 20], [false, false, 100]]));
    assert_eq!([&versions[1]["version_id"], &versions[2]["version_id"]], [&*locked, "null"]);
    let table = text_of(cluster, &["key", "versions", path]).await;
    assert!(table.starts_with("VERSION ID") && table.lines().nth(1).unwrap().contains("delete marker"), "{table}");

    let facts = "size storage_class encryption retention_mode retain_until legal_hold";
    for (id, wanted) in [
        (&*locked, json!([20, "ONEZONE_IA", "AES256", "COMPLIANCE", FAR_DATE, true])),
        ("null", json!([100, "STANDARD", "AES256", null, null, null])),
    ] {
        let info = cluster.ozone(&["key", "info", path, "--version-id", id]).await;
        assert_eq!((&info["version_id"], fields(&info, facts)), (&json!(id), wanted));
    }
    for (arguments, code, words) in [
        (&["key", "info", path][..], 1, "it has a delete marker"),
        (&["key", "info", path, "--version-id", "odd"], 2, "32 hex digits"),
        (&["key", "info", path, "--version-id", &"0".repeat(32)], 1, "no such version"),
        (&["key", "versions", &format!("{BUCKET}/ke")], 1, "has no version of \"ke\""),
        (&["bucket", "versioning", BUCKET, "suspend"], 1, "lock"),
        (&["bucket", "versioning", BUCKET, "off"], 2, "invalid value"),
    ] {
        assert_refused(&cluster.try_ozone(arguments).await, code, words);
    }
}

#[tokio::test]
async fn encrypt_rewrites_what_nothing_holds_and_lifecycle_progress_shows_in_status_and_the_console() {
    let cluster = LocalCluster::quick(1, &format!("om.lifecycle-day=1s,{}", AtRest::Plain.setting())).await;
    let s3 = cluster.s3();
    assert!(!text_of(&cluster, &["admin", "status"]).await.contains("lifecycle"));
    s3.create_bucket("old").await.unwrap();
    s3.set_versioning("old", "Enabled").await.unwrap();
    s3.enable_object_lock("old").await.unwrap();
    s3.put("old", "saved", content(1, 100)).await.unwrap();
    cluster.ozone(&["snapshot", "create", "old", "monday"]).await;
    let held = s3.request(Method::PUT, "old", "held").header("x-amz-object-lock-legal-hold", "ON");
    held.body(content(2, 100)).with_md5().send().await.unwrap();
    for seed in [3, 4] {
        s3.put("old", "free", content(seed, 50_000)).await.unwrap();
    }

    let encrypt = async || {
        let report = cluster.ozone(&["bucket", "encrypt", "old", "--wait"]).await;
        fields(&report, "encryption rewritten failed held_by_snapshots held_by_locks")
    };
    let encryption_of = async |path| cluster.ozone(&["key", "info", path]).await["encryption"].clone();
    assert_eq!(encrypt().await, json!(["AES256", 2, 0, 1, 1]));
    assert_eq!(cluster.ozone(&["bucket", "info", "old"]).await["own_encryption"], "AES256");
    assert_eq!([encryption_of("old/free").await, encryption_of("old/saved").await], [json!("AES256"), Value::Null]);
    assert!(s3.get("old", "free").await.unwrap() == content(4, 50_000));
    cluster.ozone(&["snapshot", "delete", "old", "monday"]).await;
    assert_eq!(encrypt().await, json!(["AES256", 1, 0, 0, 1]));
    assert!(text_of(&cluster, &["bucket", "encrypt", "old", "--wait"]).await.contains("stay unencrypted"));

    // The rewrite of an object whose data is lost fails.
    s3.create_bucket("lost").await.unwrap();
    s3.put("lost", "key", content(5, 100)).await.unwrap();
    cluster.flip_bit("dn-0", &cluster.container_of("lost", "key").await, &content(5, 100));
    assert_refused(&cluster.try_ozone(&["bucket", "encrypt", "lost", "--wait"]).await, 1, "1 rewrites failed");

    s3.create_bucket("logs").await.unwrap();
    assert!(text_of(&cluster, &["bucket", "lifecycle", "logs"]).await.contains("has no lifecycle rules"));
    s3.put("logs", "tmp/a", "text".into()).await.unwrap();
    let rule = "<Rule><ID>tidy</ID><Status>Enabled</Status><Filter><Prefix>tmp/</Prefix></Filter>\
                <Expiration><Days>100000</Days></Expiration></Rule>";
    s3.put_lifecycle("logs", rule).await.unwrap();
    let lifecycle = async || cluster.ozone(&["bucket", "lifecycle", "logs"]).await;
    let shown = until("a pass has ended", lifecycle, |shown| shown["last_pass"]["examined"] == 1).await;
    let rule =
        json!({"id": "tidy", "enabled": true, "objects": ["prefix tmp/"], "actions": ["expire after 100000 days"]});
    assert_eq!(shown["rules"], json!([rule]));
    assert_eq!(cluster.ozone(&["key", "info", "logs/tmp/a"]).await["expiry_rule"], "tidy");
    let status = async || text_of(&cluster, &["admin", "status"]).await;
    until("status has the last pass", status, |text| text.contains("logs at ") && text.contains("1 examined")).await;
    let console = Console::of(&cluster);
    assert_eq!(console.json("/buckets/logs").await["lifecycle"]["last_pass"]["examined"], 1);
    for (page, words) in [("old", "0 in snapshots, 1 locked"), ("lost", "1 rewrite failed"), ("", "Lifecycle rules")] {
        let html = console.ask("GET", format!("/buckets/{page}").trim_end_matches('/')).await;
        assert!(html.text().contains(words), "{html:?}");
    }
    cluster.kill("om-0").await;
    assert_eq!(fields(&cluster.status().await, "healthy lifecycle"), json!([false, null]));
}

#[tokio::test]
async fn before_finalization_the_new_commands_say_so_and_the_old_ones_work() {
    let cluster = LocalCluster::unpack(&fixtures::archive(Version(101)));
    cluster.s3().create_bucket("early").await.unwrap();
    cluster.s3().put("early", "key", "text".into()).await.unwrap();
    for arguments in [
        &["bucket", "versioning", "early", "enable"][..],
        &["bucket", "rewind", "early", "--to", "1s"],
        &["bucket", "lifecycle", "early"],
        &["bucket", "encrypt", "early"],
        &["key", "versions", "early/key"],
    ] {
        assert_refused(&cluster.try_ozone(arguments).await, 1, "until its upgrade is finalized");
    }
    assert_eq!(
        fields(&cluster.ozone(&["bucket", "info", "early"]).await, "versioning encryption"),
        json!(["off", null])
    );
    assert_eq!(
        fields(&cluster.ozone(&["key", "info", "early/key"]).await, "version_id encryption"),
        json!([null, null])
    );
    let page = Console::of(&cluster).json("/buckets/early").await;
    assert_eq!([&page["summary"]["versioning"], &page["lifecycle"]], [&json!("off"), &Value::Null]);
}

#[test]
fn bash_completes_a_command_with_the_script_for_it() {
    let script = r#"source <("$0" completions BASH); COMP_WORDS=(ozone admin cont); COMP_CWORD=2
        _ozone ozone cont admin; echo "${COMPREPLY[@]}""#;
    let output =
        std::process::Command::new("bash").args(["-c", script]).arg(ozone_e2e::ozone_binary()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "container\n", "{output:?}");
}
