//! Compares a healthy cluster's request rates with those of one in which a datanode is paused for 90% of each second.

use std::time::Duration;

use ozone_e2e::{LocalCluster, S3Client};

use crate::driver::{BUCKET, Measure, Workload, body_of, get, put};
use crate::processes::Processes;
use crate::{MIB, median, ratio, rounds};

/// How long each measurement runs. It covers many pauses, including the time that the gateway needs to notice them.
const MEASURED: Duration = Duration::from_secs(10);
const SMALL: usize = 4096;
const LARGE: usize = 16 * MIB;

struct Case {
    name: &'static str,
    connections: usize,
    bytes: usize,
    /// How many objects are written beforehand for the GETs to cycle through. Zero means that the case measures PUTs.
    stored_objects: u64,
}

const CASES: [Case; 6] = [
    Case { name: "GET 4 KiB, 1 connection", connections: 1, bytes: SMALL, stored_objects: 1000 },
    Case { name: "GET 4 KiB, 32 connections", connections: 32, bytes: SMALL, stored_objects: 1000 },
    Case { name: "GET 16 MiB, 4 connections", connections: 4, bytes: LARGE, stored_objects: 16 },
    Case { name: "PUT 4 KiB, 1 connection", connections: 1, bytes: SMALL, stored_objects: 0 },
    Case { name: "PUT 4 KiB, 32 connections", connections: 32, bytes: SMALL, stored_objects: 0 },
    Case { name: "PUT 16 MiB, 4 connections", connections: 4, bytes: LARGE, stored_objects: 0 },
];

impl Case {
    /// Measures the case on a fresh cluster, so that repairs left over from an earlier measurement do not slow it down.
    async fn measure(&self, slowed: bool) -> Measure {
        let cluster = LocalCluster::start(&[]).await;
        let s3 = cluster.s3();
        s3.create_bucket(BUCKET).await.unwrap();
        let writes = Workload {
            connections: self.connections,
            sends: self.bytes,
            receives: 0,
            request: &|s3: &S3Client, number: u64| put(s3, &number.to_string()),
        };
        let reads = Workload {
            connections: self.connections,
            sends: 0,
            receives: self.bytes,
            request: &|s3: &S3Client, number: u64| get(s3, &(number % self.stored_objects).to_string()),
        };
        // The first write opens a container on all three datanodes.
        writes.complete(&s3, self.stored_objects.max(1));
        // One pass over the objects brings them into the page cache.
        reads.complete(&s3, self.stored_objects);
        let workload = if self.stored_objects > 0 { reads } else { writes };
        let _stutter = slowed.then(|| cluster.stutter("dn-1"));
        let measure = workload.measure_for(MEASURED, &s3, &Processes(Vec::new()));
        assert!(s3.get(BUCKET, "1").await.unwrap() == body_of(1, self.bytes));
        measure
    }
}

pub async fn run() {
    println!("| Workload | Healthy, a second | Slowed, to healthy | p99 healthy, ms | p99 slowed, ms |");
    println!("|---|---|---|---|---|");
    for case in &CASES {
        let mut healthy = Vec::new();
        let mut slowed = Vec::new();
        for _ in 0..rounds() {
            healthy.push(case.measure(false).await);
            slowed.push(case.measure(true).await);
        }
        let rates = |measures: &[Measure]| measures.iter().map(|measure| measure.per_second).collect::<Vec<_>>();
        let p99_ms = |measures: &[Measure]| median(measures.iter().map(|measure| measure.p99_ms));
        println!(
            "| {} | {:.0} | {} | {:.1} | {:.1} |",
            case.name,
            median(rates(&healthy)),
            ratio(&rates(&slowed), &rates(&healthy)),
            p99_ms(&healthy),
            p99_ms(&slowed)
        );
    }
}
