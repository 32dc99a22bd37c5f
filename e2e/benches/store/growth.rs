//! Compares request rates on a cluster with many keys and on one with 100,000, measuring them in turns. It also shows
//! what a request and a key cost OM's leader.

use std::time::{Duration, Instant};

use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client};

use crate::driver::{BUCKET, Workload, get, list, put, scatter};
use crate::fill::{delete_keys, fill, key_name, most_keys};
use crate::processes::Processes;
use crate::{at_least, median, ratio, rounds};

const FEW_KEYS: u64 = 100_000;
const MILLION: u64 = 1_000_000;
const PAGE_BYTES: usize = 150_000;
const READ_TURN: Duration = Duration::from_secs(2);
/// A turn of writes is long enough to include flushes and compactions.
const WRITE_TURN: Duration = Duration::from_secs(10);
/// The least ratio for reads, at any size.
const READ_TARGET: f64 = 0.8;
/// A cluster is at rest when it uses less CPU time than this in a second.
const RESTING_CPU: Duration = Duration::from_millis(100);
const LONGEST_WAIT_FOR_REST: Duration = Duration::from_secs(60);

struct Filled {
    cluster: LocalCluster,
    keys: u64,
    /// OM's leader, and then all other processes.
    parts: [Processes; 2],
    /// The size of the leader's state just after the fill.
    state_bytes: u64,
}

/// Waits for the compactions and scans that writes leave behind. The two clusters share the cores, so one's background
/// work would otherwise slow the other's turn.
async fn await_rest(cluster: &LocalCluster) {
    let processes = Processes::of(cluster);
    let started = Instant::now();
    while started.elapsed() < LONGEST_WAIT_FOR_REST {
        let before = processes.cpu_time();
        tokio::time::sleep(Duration::from_secs(1)).await;
        if processes.cpu_time() - before < RESTING_CPU {
            return;
        }
    }
    eprintln!("A cluster is still busy after {LONGEST_WAIT_FOR_REST:?}, which may slow the next turn.");
}

impl Filled {
    async fn new(keys: u64) -> Self {
        // By default, the blocks that one cluster's turn replaces would be freed a minute later, in any cluster's turn.
        let cluster = LocalCluster::start(&["--set", "om.delete-after=1d"]).await;
        cluster.s3().create_bucket(BUCKET).await.unwrap();
        let started = Instant::now();
        fill(&cluster, BUCKET, 0..keys).await;
        eprintln!("Filled {keys} keys in {:.0?}", started.elapsed());
        await_rest(&cluster).await;
        let name = cluster.leader("om").await;
        let leader = Processes::of_node(&cluster.node(&name));
        let others = Processes(Processes::of(&cluster).0.into_iter().filter(|pid| !leader.0.contains(pid)).collect());
        Self { state_bytes: cluster.state_bytes(&name), cluster, keys, parts: [leader, others] }
    }

    /// Picks a key evenly from the first nine folders, so that a listing that starts there fills its page. Each round
    /// picks other keys, or it would find those of the round before in the caches.
    fn any_key(&self, round: usize, number: u64) -> String {
        key_name(scatter(((round as u64) << 32) + number) % (self.keys / 10) * 10 + number % 9)
    }

    /// Deletes all but every tenth key of each folder.
    async fn delete_most(&self) {
        delete_keys(&self.cluster.s3(), BUCKET, (0..self.keys).filter(|number| number / 10 % 10 != 0)).await;
    }
}

/// Prints the rate of one request on both clusters. `shape` has the connections, the bytes that a request sends, and
/// the least that it receives. `request` is given an existing key.
async fn compare(
    what: &str,
    pair: [&Filled; 2],
    shape: [usize; 3],
    target: f64,
    request: fn(&S3Client, &str) -> Request,
) {
    let [connections, sends, receives] = shape;
    let is_write = sends > 0;
    let mut rates = [Vec::new(), Vec::new()];
    let mut leader_cpu_us = [Vec::new(), Vec::new()];
    for round in 0..rounds() {
        // The order alternates, so that neither cluster always follows the other.
        for side in [round % 2, (round + 1) % 2] {
            let filled = pair[side];
            let request = &|s3: &S3Client, number| request(s3, &filled.any_key(round, number));
            let length = if is_write { WRITE_TURN } else { READ_TURN };
            let (measure, parts_cpu_us) = Workload { connections, sends, receives, request }.measure_parts(
                length,
                &filled.cluster.s3(),
                &filled.parts,
            );
            rates[side].push(measure.per_second);
            leader_cpu_us[side].push(parts_cpu_us[0]);
            if is_write {
                await_rest(&filled.cluster).await;
            }
        }
    }
    let judged = format!("{} | {}", ratio(&rates[1], &rates[0]), at_least(target, &rates[1], &rates[0]));
    let [few, many] = rates.map(median);
    let [few_us, many_us] = leader_cpu_us.map(median);
    println!("| {what} | {few:.0} | {many:.0} | {judged} | {few_us:.0} and {many_us:.0} |");
}

fn print_memory([few, many]: [&Filled; 2]) {
    println!("\n| Peak memory | {} keys | {} keys |\n|---|---|---|", few.keys, many.keys);
    for name in ["s3g-0", "om-0", "scm-0", "dn-0"] {
        let peak = |of: &Filled| Processes::of_node(&of.cluster.node(name)).mebibytes("status", "VmHWM:");
        println!("| {name} | {} MiB | {} MiB |", peak(few), peak(many));
    }
}

/// Prints the difference between the two leaders for each key, which leaves out what an empty OM needs.
fn print_cost_of_a_key([few, many]: [&Filled; 2]) {
    let per_key = |bytes: fn(&Filled) -> u64| (bytes(many) as f64 - bytes(few) as f64) / (many.keys - few.keys) as f64;
    let disk = per_key(|of| of.state_bytes);
    let memory = per_key(|of| of.parts[0].mebibytes("status", "VmHWM:") << 20);
    println!(
        "\nEach further key, with a name of {} bytes and one block, takes {disk:.0} bytes of the OM leader's disk. It \
         adds {memory:.0} bytes to its peak memory, until its caches are full.",
        key_name(0).len()
    );
}

pub async fn run() {
    let (few, many) = tokio::join!(Filled::new(FEW_KEYS.min(most_keys() / 10)), Filled::new(most_keys()));
    let pair = [&few, &many];
    let page = |s3: &S3Client, key: &str| list(s3).query("start-after", key);
    let folders = |s3: &S3Client, _: &str| list(s3).query("delimiter", "/");
    let write_target = if many.keys < 10 * MILLION { 0.9 } else { 0.8 };
    let sizes = format!("{} keys | {} keys", few.keys, many.keys);
    println!("| Requests a second | {sizes} | Ratio | Target | The OM leader's CPU a request at each size, µs |");
    println!("|---|---|---|---|---|---|");
    compare("GET, 32 connections", pair, [32, 0, 1], READ_TARGET, get).await;
    compare("A page of 1,000 keys", pair, [4, 0, PAGE_BYTES], READ_TARGET, page).await;
    compare("Ten folders, by delimiter", pair, [4, 0, 500], READ_TARGET, folders).await;
    compare("PUT over a key, 32 connections", pair, [32, 4096, 0], write_target, put).await;
    // Deleting many millions of keys would take about as long as the fill.
    if many.keys <= MILLION {
        many.delete_most().await;
        let what = "A page, after nine tenths of the larger were deleted";
        compare(what, pair, [4, 0, PAGE_BYTES], READ_TARGET, page).await;
    }
    print_memory(pair);
    print_cost_of_a_key(pair);
}
