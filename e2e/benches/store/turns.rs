//! Measures one workload on two buckets of a cluster in turns, so that a drift of the machine affects both alike.

use std::time::Duration;

use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client};

use crate::driver::{Measure, Workload};
use crate::processes::Processes;
use crate::{median, ratio, rounds_or};

/// The number of rounds in a comparison whose target is a few per cent.
pub fn close_rounds() -> usize {
    rounds_or(7)
}

/// What a request may depend on.
#[derive(Clone, Copy)]
pub struct Turn<'a> {
    pub s3: &'a S3Client,
    pub bucket: &'a str,
    pub round: usize,
    /// The request's number in its round.
    pub number: u64,
}

/// Two buckets, of which the second is compared with the first.
pub struct Turns<'a> {
    pub cluster: &'a LocalCluster,
    pub buckets: [&'a str; 2],
    pub rounds: usize,
    /// How long each bucket is measured in a round.
    pub length: Duration,
}

impl Turns<'_> {
    pub fn print_head(&self, [first, second]: [&str; 2]) {
        println!(
            "| Requests a second, median of {} | {first} | {second} | Ratio | CPU a request, ratio |",
            self.rounds
        );
        println!("|---|---|---|---|---|");
    }

    /// Prints one row. `shape` has the connections, the bytes that a request sends, and the least that it receives.
    pub fn compare(&self, what: &str, shape: [usize; 3], request: impl Fn(Turn) -> Request + Sync) {
        let [connections, sends, receives] = shape;
        let processes = Processes::of(self.cluster);
        let mut measures = [Vec::new(), Vec::new()];
        for round in 0..self.rounds {
            // The order alternates, so that neither bucket always follows the other.
            for side in [round % 2, (round + 1) % 2] {
                let bucket = self.buckets[side];
                let request = &|s3: &S3Client, number| request(Turn { s3, bucket, round, number });
                let workload = Workload { connections, sends, receives, request };
                measures[side].push(workload.measure_for(self.length, &self.cluster.s3(), &processes));
            }
        }
        let figures = |of: fn(&Measure) -> f64| measures.each_ref().map(|side| side.iter().map(of).collect::<Vec<_>>());
        let rates = figures(|measure| measure.per_second);
        let cpu = figures(|measure| measure.cpu_us);
        let [first, second] = rates.clone().map(median);
        println!(
            "| {what} | {first:.1} | {second:.1} | {} | {} |",
            ratio(&rates[1], &rates[0]),
            ratio(&cpu[1], &cpu[0])
        );
    }
}
