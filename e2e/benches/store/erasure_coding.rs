//! Compares each erasure code with three copies, on one cluster that has a datanode for each index.

use std::time::Instant;

use http::Method;
use ozone_e2e::{LocalCluster, S3Client};
use ozone_proto::ErasureCode;

use crate::driver::{Workload, body_of};
use crate::processes::Processes;
use crate::{MIB, at_least, median, ratio, rounds};

const LARGE: usize = 16 * MIB;
const KEYS: u64 = 32;
const CODED: &str = "coded";
const COPIES: &str = "copies";

/// One round's results. Rates are in MiB per second. `put`, `get` and `disk` each hold the figure for the erasure code,
/// followed by the figure for three copies.
struct Round {
    put: [f64; 2],
    get: [f64; 2],
    /// The erasure code's GET rate just before it loses an index.
    healthy: f64,
    /// The GET rate with one data index lost, and with as many lost as the code has parity indexes.
    degraded: [f64; 2],
    /// The rate at which a lost index is rebuilt.
    rebuild: f64,
    /// The bytes of disk used for each byte of object data.
    disk: [f64; 2],
}

fn rate(cluster: &LocalCluster, workload: Workload<'_>) -> f64 {
    workload.measure(&cluster.s3(), &Processes(Vec::new())).per_second * (LARGE / MIB) as f64
}

fn puts(cluster: &LocalCluster, bucket: &str) -> f64 {
    let request = &|s3: &S3Client, number: u64| s3.request(Method::PUT, bucket, &format!("new/{number}"));
    rate(cluster, Workload { connections: 4, sends: LARGE, receives: 0, request })
}

async fn gets(cluster: &LocalCluster, bucket: &str) -> f64 {
    assert!(cluster.s3().get(bucket, "1").await.unwrap() == body_of(1, LARGE));
    let request = &|s3: &S3Client, number: u64| s3.request(Method::GET, bucket, &(number % KEYS).to_string());
    let workload = Workload { connections: 4, sends: 0, receives: LARGE, request };
    // Large objects are written past the page cache, so one pass brings them into it.
    workload.complete(&cluster.s3(), KEYS);
    rate(cluster, workload)
}

/// Fills the bucket, and returns the bytes of disk used for each byte of object data.
async fn fill(cluster: &LocalCluster, bucket: &str) -> f64 {
    let before = cluster.stored_bytes_in_all();
    let request = &|s3: &S3Client, number: u64| s3.request(Method::PUT, bucket, &number.to_string());
    Workload { connections: 4, sends: LARGE, receives: 0, request }.complete(&cluster.s3(), KEYS);
    cluster.settle_all().await;
    (cluster.stored_bytes_in_all() - before) as f64 / (KEYS as usize * LARGE) as f64
}

async fn measure_round(code: ErasureCode, number: usize) -> Round {
    let cluster = LocalCluster::start(&["--datanodes", &code.width().to_string()]).await;
    cluster.ozone(&["bucket", "create", CODED, "--replication", code.name()]).await;
    cluster.s3().create_bucket(COPIES).await.unwrap();
    let coded_disk = fill(&cluster, CODED).await;
    let healthy = gets(&cluster, CODED).await;
    let containers = cluster.containers().await;
    assert_eq!(containers.len(), 1, "the objects should be in one container; is the disk nearly full?");
    let id = containers[0]["id"].to_string();
    let mut lost = Vec::new();
    let mut degraded = Vec::new();
    for count in [1, code.parity()] {
        for index in lost.len() + 1..=count {
            lost.push(cluster.holder(&id, index).await);
            cluster.kill(&lost[index - 1]).await;
        }
        degraded.push(gets(&cluster, CODED).await);
    }
    for node in &lost[1..] {
        cluster.start_node(node).await;
    }
    cluster.empty_folder(&lost[0]);
    let started = Instant::now();
    cluster.start_node(&lost[0]).await;
    cluster.settled(&id).await;
    let rebuilt = cluster.replica(&id, &lost[0]).await["bytes"].as_f64().unwrap();
    let rebuild = rebuilt / MIB as f64 / started.elapsed().as_secs_f64();

    let disk = [coded_disk, fill(&cluster, COPIES).await];
    let order = [number % 2, 1 - number % 2];
    let mut get = [0.0; 2];
    for at in order {
        get[at] = gets(&cluster, [CODED, COPIES][at]).await;
    }
    let mut put = [0.0; 2];
    for at in order {
        put[at] = puts(&cluster, [CODED, COPIES][at]);
    }
    Round { put, get, healthy, degraded: [degraded[0], degraded[1]], rebuild, disk }
}

pub async fn run() {
    let mut codes = [ErasureCode::Rs32, ErasureCode::Rs63].map(|code| (code, Vec::new()));
    for number in 0..rounds() {
        for (code, rounds) in &mut codes {
            rounds.push(measure_round(*code, number).await);
        }
    }
    type Figure = fn(&Round) -> f64;
    let row = |what: &str, cell: &dyn Fn(&[Round]) -> String| {
        println!("| {what} | {} |", codes.each_ref().map(|(_, rounds)| cell(rounds)).join(" | "));
    };
    let column = |rounds: &[Round], figure: Figure| rounds.iter().map(figure).collect::<Vec<_>>();
    let rate_row = |what: &str, of: Figure| row(what, &|rounds| format!("{:.0}", median(column(rounds, of))));
    let ratio_row = |what: &str, of: Figure, to: Figure, target: Option<f64>| {
        row(what, &|rounds| {
            let [of, to] = [of, to].map(|figure| column(rounds, figure));
            let judged = target.map_or_else(String::new, |target| format!("; target {}", at_least(target, &of, &to)));
            ratio(&of, &to) + &judged
        });
    };
    println!("| Objects of 16 MiB, 4 connections | rs-3-2 | rs-6-3 |\n|---|---|---|");
    ratio_row("PUT, to copies", |it| it.put[0], |it| it.put[1], Some(1.0));
    ratio_row("GET, to copies", |it| it.get[0], |it| it.get[1], Some(0.9));
    ratio_row("GET without one data index, to healthy", |it| it.degraded[0], |it| it.healthy, Some(0.5));
    ratio_row("GET without as many as there is parity, to healthy", |it| it.degraded[1], |it| it.healthy, Some(0.5));
    ratio_row("Disk, to the objects' size", |it| it.disk[0], |_| 1.0, None);
    ratio_row("Disk, to copies", |it| it.disk[0], |it| it.disk[1], None);
    rate_row("PUT, MiB/s", |it| it.put[0]);
    rate_row("GET, MiB/s", |it| it.get[0]);
    rate_row("Rebuild, MiB/s of the lost index", |it| it.rebuild);
}
