//! Gives the same workloads, from the same client, to ozone-rs, SeaweedFS and MinIO. Each round starts fresh clusters.

mod machine;
pub mod network;
mod report;
mod stores;
mod workloads;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ozone_e2e::AtRest;
use stores::{Kind, Store};
use workloads::{Case, Outcome, Runner};

use crate::{median, rounds, rounds_or};

const MEMORY: [&str; 4] = ["RSS, idle", "RSS, after the load", "PSS, idle", "PSS, after the load"];
const SETTLING: Duration = Duration::from_secs(1);

/// One store's results in one round.
struct Round {
    outcomes: BTreeMap<Case, Outcome>,
    /// The figures are in the order of `MEMORY`.
    mebibytes: [u64; MEMORY.len()],
}

/// The rounds of each store.
struct Results(Vec<(Kind, Vec<Round>)>);

/// Returns the RSS and the PSS of all the store's processes, in MiB.
fn memory(store: &Store) -> [u64; 2] {
    ["Rss:", "Pss:"].map(|field| store.processes().mebibytes("smaps_rollup", field))
}

async fn measure_round(kind: Kind, cases: &BTreeSet<Case>) -> Round {
    let store = kind.start().await;
    tokio::time::sleep(SETTLING).await;
    let idle = memory(&store);
    let mut outcomes = BTreeMap::new();
    let mut runner = Runner::new(&store);
    for &case in cases.iter().filter(|case| **case != Case::PutCoded) {
        outcomes.insert(case, runner.run(case).await);
    }
    let loaded = memory(&store);
    drop(store);
    if cases.contains(&Case::PutCoded)
        && let Some(coded) = kind.start_coded().await
    {
        outcomes.insert(Case::PutCoded, Runner::new(&coded).run(Case::PutCoded).await);
    }
    Round { outcomes, mebibytes: [idle[0], loaded[0], idle[1], loaded[1]] }
}

impl Results {
    async fn measure(kinds: &[Kind], cases: &BTreeSet<Case>, rounds: usize) -> Self {
        let mut stores: Vec<_> = kinds.iter().map(|kind| (*kind, Vec::new())).collect();
        for round in 0..rounds {
            // Every other round reverses the order, so that no store always runs after the same one.
            for at in (0..kinds.len()).map(|at| if round % 2 == 0 { at } else { kinds.len() - 1 - at }) {
                let (kind, measured) = &mut stores[at];
                eprintln!("Round {}: {}", round + 1, kind.name());
                measured.push(measure_round(*kind, cases).await);
            }
        }
        Self(stores)
    }

    fn rounds(&self, kind: Kind) -> &[Round] {
        &self.0.iter().find(|(measured, _)| *measured == kind).unwrap().1
    }
}

/// Runs ozone-rs alone, as a quick way to measure a change, and shows where its CPU time goes.
pub async fn rates() {
    let cases = Case::picked();
    let results = Results::measure(&[Kind::Ozone(AtRest::Encrypted)], &cases, rounds_or(1)).await;
    results.print_details(&cases);
    println!();
    results.print_cpu_by_role(&cases);
    println!();
    results.print_our_memory();
}

/// Compares ozone-rs with TLS between its nodes to ozone-rs without.
pub async fn tls() {
    let cases = Case::picked();
    let kinds = [Kind::Ozone(AtRest::Encrypted), Kind::OzoneWithTls];
    Results::measure(&kinds, &cases, rounds()).await.print_cost_of_tls(&cases);
}

pub async fn compare() {
    let mut cases = Case::picked();
    if !network::is_inside() {
        return network::run_inside();
    }
    if cases.contains(&Case::PutCoded) {
        // MinIO's rate in this case is what the erasure code is compared with.
        cases.insert(Case::PutLarge);
    }
    let limits: Vec<_> = (0..rounds()).map(|_| machine::limits()).collect();
    // Our default runs between the two peers, so that it is close in time to both.
    let kinds = [Kind::SeaweedFs, Kind::Ozone(AtRest::Encrypted), Kind::Minio, Kind::Ozone(AtRest::Plain)];
    let results = Results::measure(&kinds, &cases, rounds()).await;
    results.print_headline(&cases);
    println!();
    results.print_memory_beside_peers();
    println!();
    results.print_details(&cases);
    let [syncs, disk, md5] = [0, 1, 2].map(|at| median(limits.iter().map(|limits| limits[at])));
    println!("\nThe machine: {syncs:.0} fsyncs a second, {disk:.0} MiB/s to disk, and {md5:.0} MiB/s of MD5 a core.");
}
