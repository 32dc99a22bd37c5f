//! Runs a client's commands against a cluster.

use std::fs;
use std::path::PathBuf;

use ozone_e2e::{LocalCluster, content, ozone_binary};
use tokio::process::Command;

pub fn clients() -> String {
    std::env::var("OZONE_CLIENTS").expect("`make test-clients` installs the clients")
}

/// Starts a cluster that has the bucket `data`.
pub async fn start_cluster() -> LocalCluster {
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--tls"]).await;
    cluster.s3().create_bucket("data").await.unwrap();
    cluster
}

/// Runs a bash script with the admin's keys, in a folder whose subfolder `tree` has files to store. Returns the folder.
pub async fn run(cluster: &LocalCluster, scheme: &str, script: &str) -> PathBuf {
    let clients = clients();
    let summary = cluster.summary();
    let [access_key, secret_key, ca] = ["access_key", "secret_key", "ca_file"].map(|it| summary[it].as_str().unwrap());
    let dir = cluster.scratch().join(scheme);
    fs::create_dir_all(dir.join("tree/a +b")).unwrap();
    for (name, length) in [("empty", 0), ("a +b/한 %41", 1000), ("large", 60 << 20)] {
        fs::write(dir.join("tree").join(name), content(1, length)).unwrap();
    }
    let mut bash = Command::new("bash");
    bash.args(["-euxo", "pipefail", "-c", script]).current_dir(&dir).kill_on_drop(true).env_clear().envs([
        ("PATH", format!("{clients}/bin:{}", std::env::var("PATH").unwrap()).as_str()),
        ("HOME", dir.to_str().unwrap()),
        ("LANG", "C.UTF-8"),
        ("CLIENTS", &clients),
        ("OZONE", ozone_binary().to_str().unwrap()),
        ("PROGRAMS", concat!(env!("CARGO_MANIFEST_DIR"), "/clients")),
        ("CA", ca),
        ("AWS_ACCESS_KEY_ID", access_key),
        ("AWS_SECRET_ACCESS_KEY", secret_key),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ENDPOINT_URL", &cluster.endpoint().replace("http", scheme)),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("MC_UPDATE", "off"),
        ("CHECKPOINT_DISABLE", "1"),
    ]);
    if let Some(endpoint) = summary["webhdfs_endpoint"].as_str() {
        bash.env("WEBHDFS_URL", endpoint.replace("http", scheme));
    }
    let output = bash.output().await.unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "over {scheme}: {out}{errors}");
    dir
}

/// Runs a script once over HTTP and once over HTTPS. It must store `tree/large`, and leave the bucket `data` empty.
pub async fn check(script: &str) {
    let cluster = start_cluster().await;
    for scheme in ["http", "https"] {
        run(&cluster, scheme, script).await;
        assert_eq!(cluster.s3().list("data").await.unwrap(), [""; 0], "over {scheme}");
    }
    // Without this check, a script that stored nothing would pass.
    assert!(cluster.metric("s3g-0", "ozone_s3_received_bytes").await > 100 << 20);
}
