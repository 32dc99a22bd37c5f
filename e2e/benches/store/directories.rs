//! Measures what directories cost: small requests deep in a tree, and renaming and removing a large directory.

use std::time::{Duration, Instant};

use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::{LocalCluster, S3Client};
use ozone_proto::{Role, Target};

use crate::driver::{Workload, scatter};
use crate::fill::{fill_keys, most_keys};
use crate::turns::{Turn, Turns};
use crate::{median, ratio, rounds_or, verdict};

const FLAT: &str = "flat";
const DIRECTORIES: &str = "directories";
const OBJECT_BYTES: usize = 4096;
const READ_OBJECTS: u64 = 10_000;
const CONNECTIONS: usize = 32;
const TURN: Duration = Duration::from_millis(1500);
const FEW_FILES: u64 = 10;
const RENAMES: usize = 101;
const POLL: Duration = Duration::from_millis(500);
/// The benchmark waits this long for the space, and then reports how much has returned.
const LONGEST_WAIT: Duration = Duration::from_secs(150);

/// A path of ten parts. Each of its nine directories is one of two, so the files are spread over 512 directories.
fn deep_key(number: u64, name: &str) -> String {
    let directories: String = (0..9).map(|level| format!("dir-{}/", number >> level & 1)).collect();
    format!("{directories}{name}-{number}")
}

async fn compare_deep_requests() {
    let cluster = LocalCluster::start(&[]).await;
    let s3 = cluster.s3();
    s3.create_bucket(FLAT).await.unwrap();
    s3.create_directory_bucket(DIRECTORIES).await.unwrap();
    for bucket in [FLAT, DIRECTORIES] {
        let request = &|s3: &S3Client, number| s3.request(Method::PUT, bucket, &deep_key(number, "read"));
        Workload { connections: CONNECTIONS, sends: OBJECT_BYTES, receives: 0, request }.complete(&s3, READ_OBJECTS);
    }
    let get = |Turn { s3, bucket, number, .. }: Turn| {
        s3.request(Method::GET, bucket, &deep_key(scatter(number) % READ_OBJECTS, "read"))
    };
    let put = |Turn { s3, bucket, round, number }: Turn| {
        s3.request(Method::PUT, bucket, &deep_key(scatter(number), &format!("round-{round}")))
    };
    let turns = Turns { cluster: &cluster, buckets: [FLAT, DIRECTORIES], rounds: rounds_or(5), length: TURN };
    println!("The target at depth 10 is a ratio of at least 0.8.\n");
    turns.print_head(["Flat bucket", "Directory bucket"]);
    turns.compare("GET 4 KiB, 32 connections", [CONNECTIONS, 0, OBJECT_BYTES], get);
    turns.compare("GET 4 KiB, one connection", [1, 0, OBJECT_BYTES], get);
    turns.compare("PUT 4 KiB, 32 connections", [CONNECTIONS, OBJECT_BYTES, 0], put);
}

async fn milliseconds_of<T>(work: impl Future<Output = T>) -> f64 {
    let started = Instant::now();
    work.await;
    started.elapsed().as_secs_f64() * 1000.0
}

fn directory(files: u64, renames: usize) -> String {
    format!("{files}-files-{renames}/")
}

async fn compare_renames(s3: &S3Client, sizes: [u64; 2]) {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..RENAMES {
        // The order alternates, so that neither directory always follows the other.
        for side in [round % 2, (round + 1) % 2] {
            let [source, target] = [round, round + 1].map(|renames| directory(sizes[side], renames));
            times[side].push(milliseconds_of(async { s3.rename(DIRECTORIES, &source, &target).await.unwrap() }).await);
        }
    }
    let judged = ratio(&times[1], &times[0]);
    let [few, many] = times.map(median);
    let target = verdict("at most 1.1×", many <= few * 1.1);
    println!("\n| Time, ms | {} files | {} files | Ratio | Target |\n|---|---|---|---|---|", sizes[0], sizes[1]);
    println!("| Renaming a directory, median of {RENAMES} | {few:.2} | {many:.2} | {judged} | {target} |");
}

/// Polls until `left` is zero, and formats how long after `since` that was. `total` is what was left at first.
async fn time_until_none(since: Instant, total: u64, left: impl AsyncFn() -> u64) -> String {
    loop {
        let left = left().await;
        let seconds = since.elapsed().as_secs_f64();
        if left == 0 {
            return format!("{seconds:.1} s");
        }
        if since.elapsed() > LONGEST_WAIT {
            return format!("Over {seconds:.0} s, with {:.0}% done", 100.0 - 100.0 * left as f64 / total as f64);
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn compare_removals(cluster: &LocalCluster, sizes: [u64; 2]) {
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    let keys = async || om.bucket(Target::new(ADMIN_USER, DIRECTORIES, "")).await.unwrap().key_count;
    let bytes = async || cluster.containers().await.iter().map(|it| it["bytes"].as_u64().unwrap()).sum::<u64>();
    let total_bytes = bytes().await;
    let remove = async |files| s3.remove(DIRECTORIES, &directory(files, RENAMES), true).await.unwrap();
    let few = milliseconds_of(remove(sizes[0])).await;
    let removed_at = Instant::now();
    let many = milliseconds_of(remove(sizes[1])).await;
    println!("| Removing it with its files, once | {few:.2} | {many:.2} | {:.2}× | |", many / few);
    assert!(s3.list(DIRECTORIES).await.unwrap().is_empty());

    let (counted, freed) =
        tokio::join!(time_until_none(removed_at, sizes[1], keys), time_until_none(removed_at, total_bytes, bytes));
    println!("\n| After the removal of {} files, until | Time |\n|---|---|", sizes[1]);
    println!("| The bucket counts none of them | {counted} |\n| The datanodes have deleted every block | {freed} |");
}

async fn compare_directories() {
    let cluster = LocalCluster::start(&["--set", "om.delete-after=1s"]).await;
    cluster.s3().create_directory_bucket(DIRECTORIES).await.unwrap();
    let sizes = [FEW_FILES, most_keys()];
    let started = Instant::now();
    for files in sizes {
        fill_keys(&cluster, DIRECTORIES, 0..files, |number| format!("{}part-{number:09}", directory(files, 0))).await;
    }
    eprintln!("Filled {} keys in {:.0?}", sizes[1], started.elapsed());
    compare_renames(&cluster.s3(), sizes).await;
    compare_removals(&cluster, sizes).await;
}

pub async fn run() {
    compare_deep_requests().await;
    compare_directories().await;
}
