//! Compares ozone-rs with SeaweedFS and Garage, using the same client and workloads. Each round starts fresh clusters.

mod machine;
mod stores;

use std::time::Duration;

use ozone_e2e::S3Client;
use stores::{Kind, Store};

use crate::driver::{BUCKET, Measure, Workload, body_of, get, list, put, scatter};
use crate::{MIB, ROUNDS, median, ratio};

const WORKLOADS: [&str; 6] = [
    "PUT 4 KiB, 1 connection",
    "PUT 4 KiB, 32 connections",
    "GET 4 KiB, 32 connections",
    "List 1,000 keys, 4 connections",
    "PUT 16 MiB, 4 connections",
    "GET 16 MiB, 4 connections",
];
const MEMORY: [&str; 4] = ["RSS, idle", "RSS, after the load", "PSS, idle", "PSS, after the load"];
const SMALL: usize = 4096;
const LARGE: usize = 16 * MIB;
const SMALL_KEYS: u64 = 2000;
const LARGE_KEYS: u64 = 16;
/// A page of 1,000 keys is at least this long.
const PAGE_BYTES: usize = 150_000;
const SETTLING: Duration = Duration::from_secs(2);

/// One store's results in one round, in the order of `WORKLOADS` and `MEMORY`.
struct Round {
    measures: [Measure; WORKLOADS.len()],
    mebibytes: [u64; MEMORY.len()],
}

fn name(folder: &str, number: u64) -> String {
    format!("{folder}/{:012x}", scatter(number))
}

async fn assert_stored(s3: &S3Client, folder: &str, bytes: usize) {
    assert!(s3.get(BUCKET, &name(folder, 1)).await.unwrap() == body_of(1, bytes), "{folder} reads back wrong");
}

impl Store {
    async fn writes(&self, folder: &str, sends: usize, connections: usize) -> Measure {
        let request = &|s3: &S3Client, number| put(s3, &name(folder, number));
        let measure = Workload { connections, sends, receives: 0, request }.measure(&self.s3, &self.processes);
        assert_stored(&self.s3, folder, sends).await;
        measure
    }

    async fn reads(&self, folder: &str, bytes: usize, connections: usize, keys: u64) -> Measure {
        let request = &|s3: &S3Client, number| put(s3, &name(folder, number));
        Workload { connections, sends: bytes, receives: 0, request }.complete(&self.s3, keys);
        assert_stored(&self.s3, folder, bytes).await;
        let request = &|s3: &S3Client, number| get(s3, &name(folder, number % keys));
        Workload { connections, sends: 0, receives: bytes, request }.measure(&self.s3, &self.processes)
    }

    fn listings(&self, folder: &str) -> Measure {
        let request = &|s3: &S3Client, _| list(s3).query("prefix", format!("{folder}/"));
        Workload { connections: 4, sends: 0, receives: PAGE_BYTES, request }.measure(&self.s3, &self.processes)
    }

    async fn round(self) -> Round {
        let memory = || ["Rss:", "Pss:"].map(|field| self.processes.mebibytes("smaps_rollup", field));
        tokio::time::sleep(SETTLING).await;
        let idle = memory();
        let measures = [
            self.writes("serial", SMALL, 1).await,
            self.writes("parallel", SMALL, 32).await,
            self.reads("small", SMALL, 32, SMALL_KEYS).await,
            self.listings("small"),
            self.writes("big", LARGE, 4).await,
            self.reads("large", LARGE, 4, LARGE_KEYS).await,
        ];
        let loaded = memory();
        Round { measures, mebibytes: [idle[0], loaded[0], idle[1], loaded[1]] }
    }
}

fn print_details(stores: &[(Kind, Vec<Round>)]) {
    println!("| Workload | Store | A second | p50, ms | p99, ms | CPU a request, µs |\n|---|---|---|---|---|---|");
    for (at, workload) in WORKLOADS.iter().enumerate() {
        for (kind, rounds) in stores {
            let of = |field: fn(&Measure) -> f64| median(rounds.iter().map(|round| field(&round.measures[at])));
            let rate = of(|it| it.per_second);
            let p50 = of(|it| it.p50_ms);
            let p99 = of(|it| it.p99_ms);
            println!("| {workload} | {} | {rate:.0} | {p50:.1} | {p99:.1} | {:.0} |", kind.name(), of(|it| it.cpu_us));
        }
    }
}

/// Runs one round of ozone-rs alone, as a quick way to measure a change.
pub async fn rates() {
    let round = Kind::Ozone.start().await.round().await;
    MEMORY.iter().zip(round.mebibytes).for_each(|(what, mebibytes)| println!("{what}: {mebibytes} MiB"));
    print_details(&[(Kind::Ozone, vec![round])]);
}

pub async fn compare() {
    let mut stores = [Kind::Ozone, Kind::OzoneWithTls, Kind::SeaweedFs, Kind::Garage].map(|kind| (kind, Vec::new()));
    let mut limits = Vec::new();
    for round in 0..ROUNDS {
        limits.push(machine::limits());
        // Every other round reverses the order, so that no store always runs after the same one.
        for at in (0..stores.len()).map(|at| if round % 2 == 0 { at } else { 3 - at }) {
            let (kind, rounds) = &mut stores[at];
            eprintln!("Round {}: {}", round + 1, kind.name());
            rounds.push(kind.start().await.round().await);
        }
    }
    let column = |figure: &dyn Fn(&Round) -> f64| {
        stores.each_ref().map(|(_, rounds)| rounds.iter().map(figure).collect::<Vec<_>>())
    };
    println!("| Requests a second | To SeaweedFS | To Garage | With TLS, to without |\n|---|---|---|---|");
    for (at, workload) in WORKLOADS.iter().enumerate() {
        let [ours, tls, seaweedfs, garage] = column(&|round| round.measures[at].per_second);
        let ratios = [ratio(&ours, &seaweedfs), ratio(&ours, &garage), ratio(&tls, &ours)];
        println!("| {workload} | {} |", ratios.join(" | "));
    }
    println!("\n| Memory of all processes | ozone-rs | To SeaweedFS | To Garage |\n|---|---|---|---|");
    for (at, what) in MEMORY.iter().enumerate() {
        let [ours, _, seaweedfs, garage] = column(&|round| round.mebibytes[at] as f64);
        let ratios = [ratio(&ours, &seaweedfs), ratio(&ours, &garage)];
        println!("| {what} | {:.0} MiB | {} |", median(ours), ratios.join(" | "));
    }
    println!();
    print_details(&stores);
    let [syncs, disk, md5] = [0, 1, 2].map(|at| median(limits.iter().map(|limits| limits[at])));
    println!("\nThe machine: {syncs:.0} fsyncs a second, {disk:.0} MiB/s to disk, and {md5:.0} MiB/s of MD5 a core.");
}
