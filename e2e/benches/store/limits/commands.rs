//! Command-line arguments, settings and files that exceed a limit.

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use ozone_e2e::LocalCluster;
use tokio::process::Command;

use super::{BUCKET, print_row};

pub async fn run(cluster: &LocalCluster, binary: &Path) {
    cluster.ozone(&["user", "create", "full"]).await;
    for _ in 1..16 {
        cluster.ozone(&["user", "rotate", "full"]).await;
    }
    File::create(cluster.scratch().join("huge")).unwrap().set_len(64 << 30).unwrap();
    fs::write(cluster.scratch().join("deep"), "[".repeat(1_000_000)).unwrap();
    fs::write(cluster.scratch().join("nine-keys"), format!("{}\n", "ab".repeat(32)).repeat(9)).unwrap();

    let long = "n".repeat(100_000);
    let scm = cluster.node("scm-0")["address"].clone();
    let om = cluster.node("om-0")["address"].clone();
    let scm = scm.as_str().unwrap();
    let om = om.as_str().unwrap();
    let node = format!(
        "om --name om-9 --cluster-id c --dir om-9 --listen 127.0.0.1:0 --ops-listen 127.0.0.1:0 --om om-9={om}"
    );
    let ten = Vec::from_iter((0..10).map(|number| format!("scm-{number}={scm}"))).join(",");
    let domains = Vec::from_iter((0..17).map(|number| format!("d{number}.example"))).join("\t");
    let commands = [
        ("A user's name of 100 KB", format!("user create {long}"), "name"),
        ("A bucket's name of 100 KB", format!("bucket create {long}"), "name"),
        ("A snapshot's name of 100 KB", format!("snapshot create {BUCKET} {long}"), "63"),
        ("A 17th access key", "user rotate full".to_owned(), "16"),
        ("Maintenance for a year", "admin datanode maintenance dn-0 --for 365d".to_owned(), "30 days"),
        ("A scan of 65 buckets at a time", "debug missing-keys --parallel 65".to_owned(), "64"),
        ("A checkpoint of 64 GiB", "debug missing-keys --checkpoint huge".to_owned(), "damaged"),
        ("A checkpoint nested a million deep", "debug missing-keys --checkpoint deep".to_owned(), "damaged"),
        ("Settings of 100 KB", format!("local up --dir other --set s3g.domains={long}"), "65536"),
        ("17 domains", format!("local up --dir other --set s3g.domains={domains}"), "up to 16"),
        ("A capacity of 1 MiB", "local up --dir other --set datanode.capacity=1MiB".to_owned(), "from 32"),
        ("Ten members", format!("{node} --scm {ten}"), "1 to 9"),
        ("Nine token keys", format!("{node} --scm scm-0={scm} --token-key-file nine-keys"), "1 to 8"),
        ("A key file of 64 GiB", format!("{node} --scm scm-0={scm} --token-key-file huge"), "1 MiB"),
    ];
    for (input, arguments, cause) in commands {
        let mut command = Command::new(binary);
        command.current_dir(cluster.scratch()).env("OZONE_CLUSTER", cluster.dir()).args(arguments.split(' '));
        command.envs([("OZONE_ADMIN_ACCESS_KEY", "admin"), ("OZONE_ADMIN_SECRET_KEY", "a-secret-for-this-benchmark")]);
        let started = Instant::now();
        let output = command.kill_on_drop(true).output().await.unwrap();
        let took = started.elapsed();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)) && errors.contains(cause), "{input}: {errors}");
        print_row(input, &output.status.to_string(), took);
    }
}
