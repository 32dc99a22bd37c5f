//! Measures a default local cluster: the time to its first write, an `aws s3 sync` of real files, and its memory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

use futures::{StreamExt, TryStreamExt, stream};
use ozone_e2e::{LocalCluster, content};
use tokio::process::Command;

use crate::processes::Processes;
use crate::{MIB, median_and_range, rounds};

const LARGE_MIB: u64 = 2048;

pub async fn start() {
    let mut times = Vec::new();
    for _ in 0..rounds() {
        let started = Instant::now();
        let cluster = LocalCluster::start(&[]).await;
        cluster.s3().create_bucket("first").await.unwrap();
        cluster.s3().put("first", "key", "value".into()).await.unwrap();
        times.push(started.elapsed());
    }
    println!("From `ozone local up` to the first acknowledged PUT: {}", median_and_range(times));
}

async fn timed(mut command: Command) -> f64 {
    let started = Instant::now();
    assert!(command.status().await.unwrap().success(), "{command:?}");
    started.elapsed().as_secs_f64()
}

fn command(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

/// Returns the number of files under `path`, and their total size in bytes.
fn measure(path: &Path) -> (u64, u64) {
    match fs::read_dir(path) {
        Ok(entries) => {
            entries.map(|entry| measure(&entry.unwrap().path())).fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
        }
        Err(_) => (1, fs::metadata(path).unwrap().len()),
    }
}

/// Syncs a folder tree up and down with the AWS CLI. The tree is the source of the crates that cargo has downloaded.
pub async fn sync() {
    let cargo_home =
        std::env::var_os("CARGO_HOME").map_or_else(|| std::env::home_dir().unwrap().join(".cargo"), PathBuf::from);
    let cluster = LocalCluster::start(&[]).await;
    let tree = cargo_home.join("registry/src");
    let copy = cluster.scratch().join("copy");
    let (files, bytes) = measure(&tree);
    let tree = tree.to_str().unwrap();
    let copy = copy.to_str().unwrap();
    cluster.s3().create_bucket("tree").await.unwrap();
    let up = timed(cluster.aws(&["s3", "sync", "--only-show-errors", tree, "s3://tree"])).await;
    let down = timed(cluster.aws(&["s3", "sync", "--only-show-errors", "s3://tree", copy])).await;
    timed(command("diff", &["-r", tree, copy])).await;
    println!(
        "`aws s3 sync` of {files} files, {} MiB: up {up:.0} s, down {down:.0} s; `diff -r` is silent",
        bytes >> 20
    );
}

/// For each role, the highest value of this field of /proc/PID/status, in MiB.
fn resident(cluster: &LocalCluster, field: &str) -> BTreeMap<String, u64> {
    let mut highest = BTreeMap::new();
    for node in cluster.summary()["nodes"].as_array().unwrap() {
        let of_role = highest.entry(node["role"].as_str().unwrap().to_owned()).or_default();
        *of_role = Processes::of_node(node).mebibytes("status", field).max(*of_role);
    }
    highest
}

/// Prints each role's peak memory while a large object is uploaded and downloaded, first in one request each and then
/// in parts through the AWS CLI.
pub async fn memory() {
    let cluster = LocalCluster::start(&[]).await;
    let s3 = cluster.s3();
    let idle = resident(&cluster, "VmRSS:");
    let paths =
        ["sent", "received", "received-in-parts"].map(|name| cluster.scratch().join(name).to_str().unwrap().to_owned());
    let pieces = || (0..LARGE_MIB).map(|number| content(number, MIB));
    let mut sent = File::create(&paths[0]).unwrap();
    let mut received = File::create(&paths[1]).unwrap();
    pieces().for_each(|piece| sent.write_all(&piece).unwrap());

    s3.create_bucket("large").await.unwrap();
    s3.put_stream("large", "whole", LARGE_MIB << 20, stream::iter(pieces()).boxed()).await.unwrap();
    let mut body = s3.get_stream("large", "whole").await.unwrap();
    while let Some(piece) = body.try_next().await.unwrap() {
        received.write_all(&piece).unwrap();
    }
    timed(cluster.aws(&["s3", "cp", "--only-show-errors", &paths[0], "s3://large/parts"])).await;
    timed(cluster.aws(&["s3", "cp", "--only-show-errors", "s3://large/parts", &paths[2]])).await;
    for copy in &paths[1..] {
        timed(command("cmp", &[&paths[0], copy])).await;
    }

    println!("| Role | Idle | Peak, over two round trips of 2 GiB |\n|---|---|---|");
    for (role, peak) in resident(&cluster, "VmHWM:") {
        println!("| {role} | {} MiB | {peak} MiB |", idle[&role]);
    }
}
