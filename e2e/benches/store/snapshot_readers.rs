//! Measures live GETs beside readers of many snapshots, and beside as many readers of live keys.

use ozone_e2e::{LocalCluster, S3Client};

use crate::driver::{BUCKET, Measure, Workload, get, scatter};
use crate::fill::{KEY_BYTES, fill, key_name};
use crate::processes::Processes;
use crate::{at_least, median, ratio, rounds};

const SNAPSHOTS: u64 = 64;
/// The keys that are written before each snapshot. The readers ask for the first ones, which every snapshot has.
const KEYS: u64 = 250;
/// The connections that are measured. As many others read beside them.
const CONNECTIONS: usize = 16;

fn live_key(number: u64) -> String {
    key_name(scatter(number) % KEYS)
}

fn key_in_snapshot(number: u64) -> String {
    format!(".snapshot/{}/{}", number % SNAPSHOTS, live_key(number))
}

/// Measures the live GETs, and the other readers that run at the same time.
fn measure_beside(cluster: &LocalCluster, others_key: fn(u64) -> String) -> [Measure; 2] {
    let s3 = &cluster.s3();
    let processes = &Processes::of(cluster);
    let read = |key: fn(u64) -> String| {
        let request = &|s3: &S3Client, number| get(s3, &key(number));
        Workload { connections: CONNECTIONS, sends: 0, receives: KEY_BYTES, request }.measure(s3, processes)
    };
    std::thread::scope(|scope| {
        let others = scope.spawn(|| read(others_key));
        [read(live_key), others.join().unwrap()]
    })
}

async fn compare(description: &str, arguments: &[&str]) {
    let cluster = LocalCluster::start(arguments).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    for snapshot in 0..SNAPSHOTS {
        fill(&cluster, BUCKET, snapshot * KEYS..(snapshot + 1) * KEYS).await;
        cluster.ozone(&["snapshot", "create", BUCKET, &snapshot.to_string()]).await;
    }
    let mut beside_live = Vec::new();
    let mut beside_snapshots = Vec::new();
    let mut in_snapshots = Vec::new();
    for _ in 0..rounds() {
        beside_live.push(measure_beside(&cluster, live_key)[0].per_second);
        let [live, others] = measure_beside(&cluster, key_in_snapshot);
        beside_snapshots.push(live.per_second);
        in_snapshots.push(others.per_second);
    }
    let peak = Processes::of_node(&cluster.node(&cluster.leader("om").await)).mebibytes("status", "VmHWM:");
    println!(
        "| {description} | {:.0} | {:.0} | {} | {} | {:.0} | {peak} MiB |",
        median(beside_live.clone()),
        median(beside_snapshots.clone()),
        ratio(&beside_snapshots, &beside_live),
        at_least(0.9, &beside_snapshots, &beside_live),
        median(in_snapshots),
    );
}

pub async fn run() {
    println!(
        "| Live GETs a second | Beside live readers | Beside readers of {SNAPSHOTS} snapshots | Ratio | Target \
         | Their GETs a second | The leader's peak |\n|---|---|---|---|---|---|---|"
    );
    compare("Default settings", &[]).await;
    compare("`om.open-snapshots=16`", &["--set", "om.open-snapshots=16"]).await;
}
