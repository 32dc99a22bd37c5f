//! `ozone local`, and what stops a node from starting.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Output;

use ozone_e2e::{LocalCluster, ozone_binary};
use rustix::process::{Signal, test_kill_process};
use tokio::process::Command;

use crate::assert_refused;

async fn up(dir: &Path, arguments: &[&str]) -> Output {
    Command::new(ozone_binary())
        .args(["local", "up", "--dir"])
        .arg(dir)
        .args(arguments)
        .kill_on_drop(true)
        .output()
        .await
        .unwrap()
}

#[tokio::test]
async fn a_cluster_takes_a_write_at_once_stops_on_a_signal_and_resumes() {
    let mut cluster = LocalCluster::start(&[]).await;
    cluster.s3().create_bucket("kept").await.unwrap();
    cluster.s3().put("kept", "key", "value".into()).await.unwrap();
    let names = ["scm-0", "scm-1", "scm-2", "om-0", "om-1", "om-2", "dn-0", "dn-1", "dn-2", "s3g-0", "recon-0"];
    assert_eq!(cluster.names(), names);
    for secret in ["cluster.json", "local.json", "secrets/token-key", "secrets/s3g-token", "secrets/master-key"] {
        assert_eq!(fs::metadata(cluster.dir().join(secret)).unwrap().permissions().mode() & 0o777, 0o600, "{secret}");
    }

    let pids = names.map(|name| cluster.pid(name));
    let before = cluster.summary();
    assert!(cluster.stop(Signal::INT).success());
    assert!(pids.iter().all(|pid| test_kill_process(*pid).is_err()));
    assert!(!cluster.dir().join("cluster.json").exists());
    for name in names {
        assert!(
            cluster.log(name).trim_end().ends_with("stopped"),
            "{name} did not stop gracefully: {}",
            cluster.log(name)
        );
    }
    assert_refused(&cluster.try_ozone(&["admin", "status"]).await, 1, "no node answers");
    assert_refused(&up(&cluster.dir(), &["--metadata-nodes", "1"]).await, 1, "has 3 scm nodes");

    cluster.resume(&[]);
    assert_eq!(cluster.summary()["secret_key"], before["secret_key"]);
    assert_eq!(cluster.s3().get("kept", "key").await.unwrap(), "value");
}

#[tokio::test]
async fn every_process_is_live_ready_and_has_metrics() {
    let cluster = LocalCluster::shared();
    for name in cluster.names() {
        for path in ["/livez", "/readyz"] {
            assert!(cluster.ops(&name, path).await.starts_with("HTTP/1.0 200"), "{name} {path}");
        }
        assert!(cluster.ops(&name, "/metrics").await.contains("# TYPE ozone_"), "{name}");
    }
}

#[tokio::test]
async fn one_datanode_is_enough_for_a_cluster_that_keeps_one_copy() {
    let cluster = LocalCluster::quick(1, "").await;
    cluster.s3().create_bucket("single").await.unwrap();
    cluster.s3().put("single", "key", "value".into()).await.unwrap();
    assert_eq!(cluster.container_job("close", &cluster.container_of("single", "key").await).await["state"], "CLOSED");
    assert_eq!(cluster.s3().get("single", "key").await.unwrap(), "value");
    cluster.wait_until_healthy().await;
}

#[tokio::test]
async fn a_wrong_setting_or_a_folder_with_other_files_stops_the_start() {
    let dir = tempfile::tempdir().unwrap();
    assert_refused(&up(dir.path(), &["--set", "scm.dead-aftr=5s"]).await, 2, "scm.dead-aftr");
    assert_refused(
        &up(dir.path(), &["--set", "datanode.capacity=lots"]).await,
        2,
        "datanode.capacity cannot be `lots`",
    );
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    fs::write(dir.path().join("thesis.tex"), "").unwrap();
    assert_refused(&up(dir.path(), &[]).await, 1, "thesis.tex");
    assert_refused(&up(&LocalCluster::shared().dir(), &[]).await, 1, "is in use");
}

#[tokio::test]
async fn a_busy_port_or_a_folder_of_another_cluster_stops_a_node() {
    let cluster = LocalCluster::quick(1, "").await;
    let other = LocalCluster::shared();
    cluster.ozone(&["local", "stop", "om-0"]).await;
    let address = cluster.node("om-0")["address"].as_str().unwrap().to_owned();
    let squatter = TcpListener::bind(&address).unwrap();
    assert_refused(&cluster.try_ozone(&["local", "start", "om-0"]).await, 1, &format!("cannot listen on {address}"));
    drop(squatter);

    fs::copy(other.dir().join("om-0/identity"), cluster.dir().join("om-0/identity")).unwrap();
    assert_refused(&cluster.try_ozone(&["local", "start", "om-0"]).await, 1, "om-0 belongs to om `om-0` of cluster");
    assert_refused(&cluster.try_ozone(&["local", "start", "om-7"]).await, 2, "no node \"om-7\"");
}
