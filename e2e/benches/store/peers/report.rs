//! Prints the tables of the benchmarks that run the shared workloads.

use std::collections::BTreeSet;

use ozone_e2e::AtRest;

use super::stores::Kind;
use super::workloads::Case;
use super::{MEMORY, Results};
use crate::driver::Measure;
use crate::processes::ROLES;
use crate::{at_least, median, ratio, verdict};

const OURS: Kind = Kind::Ozone(AtRest::Encrypted);
const OURS_PLAIN: Kind = Kind::Ozone(AtRest::Plain);

/// The least ratio of our rate to that of the best peer.
fn target(case: Case) -> Option<f64> {
    match case {
        Case::PutSmallAlone => Some(2.0),
        Case::PutSmall => Some(5.0),
        Case::GetSmall => Some(3.0),
        Case::List => Some(6.0),
        Case::PutLarge => Some(1.0),
        Case::GetLarge => Some(1.1),
        Case::PutCoded => Some(1.3),
        Case::Mixed | Case::PutMedium | Case::GetMedium | Case::Parquet => None,
    }
}

fn print_head(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// Formats the median, with a decimal if it is small.
fn cell(values: &[f64]) -> String {
    let value = median(values.iter().copied());
    if value < 100.0 { format!("{value:.1}") } else { format!("{value:.0}") }
}

impl Results {
    /// One figure of a case, for each round.
    fn column(&self, kind: Kind, case: Case, figure: fn(&Measure) -> f64) -> Vec<f64> {
        self.rounds(kind).iter().map(|round| figure(&round.outcomes[&case].0)).collect()
    }

    fn rates(&self, kind: Kind, case: Case) -> Vec<f64> {
        self.column(kind, case, |measure| measure.per_second)
    }

    /// Prints a row of the headline. `better` picks the better of two peers' figures within a round.
    fn print_to_best(&self, what: &str, case: Case, figure: fn(&Measure) -> f64, better: fn(f64, f64) -> f64) {
        let [ours, plain] = [OURS, OURS_PLAIN].map(|kind| self.column(kind, case, figure));
        // MinIO codes every object and SeaweedFS copies it, so only MinIO is a peer of an erasure code.
        let (seaweedfs, minio, best) = if case == Case::PutCoded {
            let minio = self.column(Kind::Minio, Case::PutLarge, figure);
            (String::new(), cell(&minio), minio)
        } else {
            let [seaweedfs, minio] = [Kind::SeaweedFs, Kind::Minio].map(|kind| self.column(kind, case, figure));
            let best = seaweedfs.iter().zip(&minio).map(|(one, other)| better(*one, *other)).collect();
            (cell(&seaweedfs), cell(&minio), best)
        };
        let judged = target(case).map_or_else(String::new, |target| at_least(target, &ours, &best));
        let cells = [cell(&ours), seaweedfs, minio, ratio(&ours, &best), judged, cell(&plain), ratio(&plain, &best)];
        println!("| {what} | {} |", cells.join(" | "));
    }

    pub fn print_headline(&self, cases: &BTreeSet<Case>) {
        let stores = ["Requests a second", "ozone-rs", "SeaweedFS", "MinIO"];
        print_head(&[stores, ["To the best peer", "Target", "Unencrypted", "Unencrypted, to the best peer"]].concat());
        for &case in cases {
            self.print_to_best(case.name(), case, |measure| measure.per_second, f64::max);
            if case == Case::Mixed {
                self.print_to_best("Mixed, p99 in ms (less is better)", case, |measure| measure.p99_ms, f64::min);
            }
        }
    }

    fn memory(&self, kind: Kind, at: usize) -> Vec<f64> {
        self.rounds(kind).iter().map(|round| round.mebibytes[at] as f64).collect()
    }

    pub fn print_memory_beside_peers(&self) {
        print_head(&["Memory of all processes, MiB", "ozone-rs", "SeaweedFS", "MinIO", "To SeaweedFS", "Target"]);
        for (at, what) in MEMORY.iter().enumerate() {
            let [ours, seaweedfs, minio] = [OURS, Kind::SeaweedFs, Kind::Minio].map(|kind| self.memory(kind, at));
            let share = median(ours.iter().zip(&seaweedfs).map(|(ours, theirs)| ours / theirs));
            let judged =
                if what.ends_with("load") { verdict("Under a third", share < 1.0 / 3.0) } else { String::new() };
            let cells = [cell(&ours), cell(&seaweedfs), cell(&minio), ratio(&ours, &seaweedfs), judged];
            println!("| {what} | {} |", cells.join(" | "));
        }
    }

    pub fn print_our_memory(&self) {
        for (at, what) in MEMORY.iter().enumerate() {
            println!("{what}: {:.0} MiB", median(self.memory(OURS, at)));
        }
    }

    pub fn print_details(&self, cases: &BTreeSet<Case>) {
        print_head(&["Workload", "Store", "A second", "p50, ms", "p99, ms", "CPU a request, µs", "Cores idle, %"]);
        let figures: [fn(&Measure) -> f64; 5] =
            [|it| it.per_second, |it| it.p50_ms, |it| it.p99_ms, |it| it.cpu_us, |it| it.idle_percent];
        for &case in cases {
            for (kind, _) in self.0.iter().filter(|(_, rounds)| rounds[0].outcomes.contains_key(&case)) {
                let cells = figures.map(|figure| cell(&self.column(*kind, case, figure)));
                println!("| {} | {} | {} |", case.name(), kind.name(), cells.join(" | "));
            }
        }
    }

    pub fn print_cpu_by_role(&self, cases: &BTreeSet<Case>) {
        print_head(&[&["CPU a request, µs"][..], &ROLES, &["Load generator"]].concat());
        for &case in cases {
            let of_role = |at: usize| self.rounds(OURS).iter().map(|round| round.outcomes[&case].1[at]).collect();
            let generator = self.column(OURS, case, |measure| measure.generator_cpu_us);
            let cells: Vec<_> = (0..ROLES.len()).map(of_role).chain([generator]).map(|values| cell(&values)).collect();
            println!("| {} | {} |", case.name(), cells.join(" | "));
        }
    }

    pub fn print_cost_of_tls(&self, cases: &BTreeSet<Case>) {
        print_head(&["Requests a second", "Without TLS", "With TLS", "Ratio"]);
        for &case in cases {
            let [without, with] = [OURS, Kind::OzoneWithTls].map(|kind| self.rates(kind, case));
            println!("| {} | {} | {} | {} |", case.name(), cell(&without), cell(&with), ratio(&with, &without));
        }
    }
}
