//! The console's login, JSON and metrics, and Recon's verdict while the cluster or Recon itself is in trouble.

use std::fs::{self, File};

use ozone_e2e::{LocalCluster, content, eventually, ozone_binary, until};
use serde_json::{Value, json};
use tokio::process::Command;

use super::client::{Console, basic};
use super::{BUCKET, fill, lose_data};
use crate::{DATANODES, assert_refused};

const PAGES: [&str; 7] =
    ["/nodes", "/containers", "/containers/1", "/containers/1/keys", "/buckets", "/buckets/b", "/scan"];

#[tokio::test]
async fn nothing_is_shown_or_done_without_the_admins_keys_or_for_another_site() {
    let cluster = LocalCluster::quick(1, "").await;
    let console = Console::of(&cluster);
    for page in PAGES.iter().chain(&["/overview", "/scan/report.csv", "/scan/report.jsonl"]) {
        let json = console.send("GET", &format!("/api/v1{page}"), &[], "").await;
        assert_eq!((json.status, json.header("www-authenticate")), (401, Some("Basic realm=\"ozone-rs\"")), "{page}");
        let html = console.send("GET", page, &[], "").await;
        assert!(html.status == 303 && html.header("location").unwrap().starts_with("/login?next="), "{page}");
    }
    let status = async |method, path, headers: &[(&str, &str)]| console.send(method, path, headers, "").await.status;
    assert_eq!(status("POST", "/api/v1/scan", &[]).await, 401);
    assert_eq!(console.send("POST", "/login", &[], &"x".repeat(17 << 10)).await.status, 400);

    let secret = console.secret_key.replace('+', "%2B");
    let form = format!("access_key={}&secret_key={secret}%0D%0A&next=//example.com", console.access_key);
    let foreign = ("origin", "http://127.0.0.1:1");
    assert_eq!(console.send("POST", "/login", &[foreign], &form).await.status, 403);
    let logged_in = console.send("POST", "/login", &[("x-forwarded-proto", "https")], &form).await;
    let (token, attributes) = logged_in.header("set-cookie").unwrap().split_once("; ").unwrap();
    assert_eq!(attributes, "Path=/; Max-Age=43200; HttpOnly; SameSite=Lax; Secure");
    assert_eq!(logged_in.header("location"), Some("/"));
    let cookie = ("cookie", token);
    let page = console.send("GET", "/", &[cookie], "").await;
    assert!(page.status == 200 && page.header("content-security-policy").unwrap().starts_with("default-src 'none';"));
    assert_eq!(status("POST", "/api/v1/scan", &[cookie, foreign]).await, 403);
    assert_eq!(status("POST", "/api/v1/scan", &[cookie]).await, 202);

    let user = cluster.ozone(&["user", "create", "guest"]).await;
    let guess = basic(user["access_key"].as_str().unwrap(), user["secret_key"].as_str().unwrap());
    for _ in 0..10 {
        assert_eq!(status("GET", "/api/v1/overview", &[("authorization", &guess)]).await, 401);
    }
    assert_eq!(console.ask("GET", "/api/v1/overview").await.header("retry-after"), Some("60"));
    assert_eq!(console.send("POST", "/login", &[], &form).await.status, 429);
    assert_eq!(status("GET", "/api/v1/overview", &[cookie]).await, 200);
    assert_eq!(status("POST", "/logout", &[cookie]).await, 303);
    assert_eq!(status("GET", "/api/v1/overview", &[cookie]).await, 401);
}

#[tokio::test]
async fn the_answer_follows_the_cluster_and_is_never_safe_while_it_is_unknown() {
    let cluster = LocalCluster::quick(3, "scm.dead-after=15s,scm.stale-after=2s").await;
    let id = fill(&cluster, &["a", "b"]).await;
    let console = Console::of(&cluster);
    console.wait_for("safe", "").await;

    cluster.kill("dn-0").await;
    console.wait_for("at_risk", "dn-0 ").await;
    cluster.kill("dn-1").await;
    cluster.kill("dn-2").await;
    console.wait_for("unknown", "too few replicas on datanodes that answer").await;
    console.wait_for("lost", "1 container has too few replicas on live datanodes to be read.").await;
    console.wait_for("lost", "2 keys are missing data.").await;
    assert_eq!(console.paged("/containers?show=missing", "containers", "id").await.to_string(), format!("[{id}]"));
    for node in DATANODES {
        cluster.start_node(node).await;
    }
    console.wait_for("safe", "").await;

    cluster.kill("om-0").await;
    console.wait_for("unknown", "OM has no leader").await;
    cluster.kill("scm-0").await;
    let overview = console.wait_for("unknown", "SCM does not answer").await;
    assert_eq!(json!([overview["containers"], overview["capacity"]]), json!([null, null]));
    let metrics = console.wait_for_metrics(&["ozone_cluster_node_up{node=\"scm-0\"} 0"]).await;
    assert!(metrics.contains("{verdict=\"safe\"} 0") && !metrics.contains("ozone_cluster_containers{"), "{metrics}");
    assert_eq!(console.ask("GET", "/containers").await.status, 503);
}

#[tokio::test]
async fn a_scheduled_scan_finds_a_loss_and_recon_keeps_its_report_or_rebuilds_it_from_nothing() {
    let mut cluster = LocalCluster::quick(3, "recon.scan-interval=1s").await;
    let id = fill(&cluster, &["a", "b", "c"]).await;
    Console::of(&cluster).wait_for("safe", "").await;
    lose_data(&cluster, &id);
    Console::of(&cluster).wait_for("lost", "3 keys are missing data.").await;
    until(
        "the report is written",
        async || Console::of(&cluster).json("/scan").await,
        |scan| scan["last"]["missing"] == 3,
    )
    .await;

    assert!(cluster.stop(rustix::process::Signal::TERM).success());
    let stopped = humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string();
    cluster.resume(&["--set", "recon.scan-interval=1day"]);
    let console = Console::of(&cluster);
    let overview = console.wait_for("lost", "3 keys").await;
    for time in [&overview["last_scan"]["finished_at"], &overview["capacity_trend"][0]["at"]] {
        assert!(time.as_str().unwrap() < stopped.as_str(), "{time} is not from before {stopped}");
    }
    assert_eq!(console.paged("/scan", "keys", "key").await, json!(["a", "b", "c"]));
    let cursor = console.json("/scan?limit=1").await["next"].as_str().unwrap().to_owned();

    let damage = || {
        for file in fs::read_dir(cluster.dir().join("recon-0")).unwrap() {
            fs::write(file.unwrap().path(), "torn").unwrap();
        }
    };
    for harm in [&damage as &dyn Fn(), &|| cluster.empty_folder("recon-0")] {
        cluster.kill("recon-0").await;
        assert_eq!(cluster.s3().list(BUCKET).await.unwrap().len(), 3);
        harm();
        cluster.start_node("recon-0").await;
        until("there is a new report", async || console.json("/scan").await, |scan| scan["last"]["missing"] == 3).await;
        let report = console.ask("GET", "/api/v1/scan/report.jsonl").await;
        let key = |line| serde_json::from_str::<Value>(line).unwrap()["key"].clone();
        assert_eq!(report.text().lines().map(key).collect::<Value>(), json!(["a", "b", "c"]));
    }
    assert_eq!(console.ask("GET", &format!("/api/v1/scan?after={cursor}")).await.status, 410);
    console.wait_for_metrics(&["ozone_cluster_scan_keys{kind=\"missing\"} 3"]).await;
}

#[tokio::test]
async fn lists_are_paged_the_metrics_agree_with_them_and_a_wrong_request_is_named() {
    let cluster = LocalCluster::quick(3, "").await;
    let id = fill(&cluster, &["a", "b", "c", "d", "e"]).await;
    let console = Console::of(&cluster);
    for (bucket, layout) in [("archive", "directory"), ("backups", "flat")] {
        cluster.ozone(&["bucket", "create", bucket, "--layout", layout]).await;
        cluster.s3().put(bucket, "some/key", content(0, 10)).await.unwrap();
        cluster.settle_all().await;
    }
    let ids: Value = cluster.containers().await.iter().map(|container| container["id"].clone()).collect();
    assert!(ids.as_array().unwrap().len() > 2);
    assert_eq!(console.paged("/containers", "containers", "id").await, ids);
    assert_eq!(console.paged("/containers?show=Troubled", "containers", "id").await, json!([]));
    assert_eq!(console.paged(&format!("/containers/{id}/keys"), "keys", "key").await, json!(["a", "b", "c", "d", "e"]));
    assert_eq!(console.paged("/buckets", "buckets", "bytes").await, json!([10, 10, 5000]));
    assert_eq!(console.paged("/buckets", "buckets", "layout").await, json!(["directory", "flat", "flat"]));
    let archived = &cluster.ozone(&["key", "info", "archive/some/key"]).await["blocks"][0]["container"];
    assert_eq!(console.paged(&format!("/containers/{archived}/keys"), "keys", "key").await, json!(["some/key"]));
    console
        .wait_for_metrics(&[
            "ozone_cluster_healthy 1",
            "ozone_cluster_data_safety{verdict=\"safe\"} 1",
            "ozone_cluster_keys 7",
            "ozone_cluster_bucket_bytes{bucket=\"pictures\"} 5000",
            "ozone_cluster_raft_leader{node=\"om-0\"} 1",
        ])
        .await;
    assert_eq!(console.paged("/nodes", "datanodes", "name").await, json!(DATANODES));
    let nodes = console.json("/nodes").await;
    assert!(nodes["om"][0]["applied_index"].as_u64() > Some(7), "{nodes}");
    assert!(nodes["datanodes"][0]["volumes"][0]["total_bytes"].as_u64() > Some(0), "{nodes}");

    for (path, status, words) in [
        ("/buckets?limit=0", 400, "from 1 to 1000"),
        ("/nodes?limit=1001", 400, "from 1 to 1000"),
        ("/containers?after=-1", 400, "`after`"),
        ("/containers?show=odd", 400, "under_replicated"),
        ("/containers/1/keys?after=%FF", 400, ""),
        ("/scan?after=x", 400, "`after`"),
        ("/containers/18446744073709551616", 404, "whole number"),
        ("/containers/999", 404, "999"),
        ("/buckets/absent", 404, "absent"),
        ("/nowhere", 404, "no such page"),
    ] {
        for prefix in ["", "/api/v1"] {
            let response = console.ask("GET", &format!("{prefix}{path}")).await;
            assert!(response.status == status && response.text().contains(words), "{prefix}{path}: {response:?}");
        }
    }
    assert!(!console.ask("GET", "/buckets/%3Cscript%3E").await.text().contains("<script"));
}

/// The command for a second Recon, which uses the node `om` as its OM. The caller adds the admin's access key.
fn another_recon(cluster: &LocalCluster, om: &str) -> Command {
    let member = |name, node| format!("{name}={}", cluster.node(node)["address"].as_str().unwrap());
    let mut command = Command::new(ozone_binary());
    command.env_clear().kill_on_drop(true).env("TMPDIR", cluster.scratch());
    command.args(["recon", "--name", "recon-1", "--cluster-id", "any", "--set", "datanode.heartbeat-interval=100ms"]);
    command.args(["--ops-listen", "127.0.0.1:0", "--console-listen", "127.0.0.1:0"]);
    command.args(["--scm", &member("scm-0", "scm-0"), "--om", &member("om-0", om)]);
    command.arg("--token-file").arg(cluster.dir().join("secrets/recon-token"));
    command
}

#[tokio::test]
async fn with_an_om_that_lacks_its_calls_recon_shows_the_rest_and_does_not_say_safe() {
    let cluster = LocalCluster::quick(3, "").await;
    let id = fill(&cluster, &["a"]).await;
    let console = Console::of(&cluster);
    // An SCM stands in for an old OM: it answers as a Raft member, but lacks every call that Recon makes to OM.
    let mut command = another_recon(&cluster, "scm-0");
    command.env("OZONE_ADMIN_ACCESS_KEY", &console.access_key);
    assert_refused(&command.output().await.unwrap(), 2, "the console needs OZONE_ADMIN_SECRET_KEY");

    let log = cluster.scratch().join("recon-1.log");
    let _recon =
        command.env("OZONE_ADMIN_SECRET_KEY", &console.secret_key).stderr(File::create(&log).unwrap()).spawn().unwrap();
    let url = eventually("Recon names its console", async || {
        let text = fs::read_to_string(&log).unwrap();
        let url = text.split_once("serving the console address=").and_then(|(_, rest)| rest.split_once('\n'));
        url.map(|(address, _)| format!("http://{address}")).ok_or(text.clone())
    });
    let console = Console { url: url.await, ..console };
    let overview = console.wait_for("unknown", "older software").await;
    assert_eq!(json!([overview["usage"], overview["containers"]["missing"]]), json!([null, 0]));
    for page in ["/", "/nodes", "/containers", &format!("/containers/{id}"), "/scan"] {
        assert_eq!(console.ask("GET", page).await.status, 200, "{page}");
    }
    for page in ["/buckets", &format!("/containers/{id}/keys")] {
        let response = console.ask("GET", page).await;
        assert!(response.status == 501 && response.text().contains("older software"), "{page}: {response:?}");
    }
}

#[tokio::test]
async fn the_answer_is_safe_again_once_the_keys_of_a_lost_container_are_restored() {
    let cluster = LocalCluster::quick(3, "").await;
    fill(&cluster, &["a"]).await;
    let console = Console::of(&cluster);
    cluster.ozone(&["snapshot", "create", BUCKET, "monday"]).await;
    assert_eq!(console.paged(&format!("/buckets/{BUCKET}"), "snapshots", "name").await, json!(["monday"]));
    cluster.ozone(&["snapshot", "delete", BUCKET, "monday"]).await;
    for node in DATANODES {
        cluster.kill(node).await;
        cluster.empty_folder(node);
    }
    for node in DATANODES {
        cluster.start_node(node).await;
    }
    console.wait_for("lost", "1 key is missing data.").await;

    eventually("the key is restored", async || cluster.s3().put(BUCKET, "a", content(0, 10)).await).await;
    console.ask("POST", "/api/v1/scan").await;
    console.wait_for("safe", "no key needs one").await;
}
