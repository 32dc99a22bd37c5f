//! The workloads that every store is given, and the objects that they read.

use std::collections::BTreeSet;
use std::time::Duration;

use http::Method;
use ozone_e2e::S3Client;
use ozone_e2e::s3::Request;

use super::stores::Store;
use crate::MIB;
use crate::driver::{BUCKET, Measure, Workload, body_of, get, list, put, scatter};

/// A page of 1,000 keys is at least this long.
const PAGE_BYTES: usize = 150_000;
const FOOTER_BYTES: usize = 64 << 10;
/// A query reads these column chunks from each row group of a Parquet file.
const COLUMN_BYTES: [usize; 3] = [30_000, 250_000, 1_500_000];
const ROW_GROUPS: usize = 2;
/// The mixed workload repeats this cycle: 45% GET, 25% HEAD, 15% PUT, 10% DELETE and 5% listings. The number of a PUT
/// or a DELETE picks one of the cycle's keys.
const CYCLE: [Step; 20] = {
    use Step::{Delete, Get, Head, List, Put};
    [
        Get,
        Head,
        Put(0),
        Get,
        Delete(0),
        Get,
        Head,
        Get,
        Put(1),
        Get,
        Head,
        List,
        Get,
        Delete(1),
        Get,
        Head,
        Put(2),
        Get,
        Head,
        Get,
    ]
};
const KEYS_OF_A_CYCLE: u64 = 3;

#[derive(Clone, Copy)]
enum Step {
    Get,
    Head,
    Put(u64),
    Delete(u64),
    List,
}

/// A set of objects that is stored before the first workload that needs it.
#[derive(Clone, Copy)]
struct Objects {
    folder: &'static str,
    bytes: usize,
    count: u64,
    connections: usize,
}

const SMALL: Objects = Objects { folder: "small", bytes: 4096, count: 2000, connections: 32 };
const MEDIUM: Objects = Objects { folder: "medium", bytes: MIB, count: 64, connections: 16 };
const LARGE: Objects = Objects { folder: "large", bytes: 16 * MIB, count: 16, connections: 4 };
/// The mixed workload deletes these first, while its PUTs stay this many keys ahead. So a DELETE finds its object.
const DOOMED: Objects = Objects { folder: "mixed", count: 32 * KEYS_OF_A_CYCLE, ..SMALL };

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    PutSmallAlone,
    PutSmall,
    GetSmall,
    List,
    Mixed,
    PutMedium,
    GetMedium,
    PutLarge,
    GetLarge,
    Parquet,
    /// This one needs a cluster with five datanodes, so it runs apart from the others.
    PutCoded,
}

const NAMES: [(Case, &str); 11] = [
    (Case::PutSmallAlone, "PUT 4 KiB, 1 connection"),
    (Case::PutSmall, "PUT 4 KiB, 32 connections"),
    (Case::GetSmall, "GET 4 KiB, 32 connections"),
    (Case::List, "List 1,000 keys, 4 connections"),
    (Case::Mixed, "Mixed 4 KiB, 32 connections"),
    (Case::PutMedium, "PUT 1 MiB, 16 connections"),
    (Case::GetMedium, "GET 1 MiB, 16 connections"),
    (Case::PutLarge, "PUT 16 MiB, 4 connections"),
    (Case::GetLarge, "GET 16 MiB, 4 connections"),
    (Case::Parquet, "Parquet ranges, 16 connections"),
    (Case::PutCoded, "PUT to rs-3-2, 16 MiB, 4 connections"),
];

impl Case {
    pub fn name(self) -> &'static str {
        NAMES.into_iter().find(|(case, _)| *case == self).unwrap().1
    }

    /// The cases whose names contain one of the comma-separated texts of `OZONE_BENCH_WORKLOADS`, in any letter case.
    /// Without that variable, all cases are picked.
    pub fn picked() -> BTreeSet<Self> {
        let wanted = std::env::var("OZONE_BENCH_WORKLOADS").unwrap_or_default().to_lowercase();
        let named = |text: &str| {
            let found = NAMES.into_iter().filter(|(_, name)| name.to_lowercase().contains(text.trim()));
            let found: Vec<_> = found.map(|(case, _)| case).collect();
            assert!(!found.is_empty(), "`{text}` is in none of {:?}", NAMES.map(|(_, name)| name));
            found
        };
        wanted.split(',').flat_map(named).collect()
    }
}

fn name(folder: &str, number: u64) -> String {
    format!("{folder}/{:012x}", scatter(number))
}

impl Objects {
    /// The key of one of the objects. Consecutive numbers go through all of them.
    fn key(self, number: u64) -> String {
        name(self.folder, number % self.count)
    }
}

fn mixed_request(s3: &S3Client, number: u64) -> Request {
    let first_key = number / CYCLE.len() as u64 * KEYS_OF_A_CYCLE;
    match CYCLE[number as usize % CYCLE.len()] {
        Step::Get => get(s3, &SMALL.key(scatter(number))),
        Step::Head => s3.request(Method::HEAD, BUCKET, &SMALL.key(scatter(number))),
        Step::Put(key) => put(s3, &name(DOOMED.folder, first_key + key + DOOMED.count)),
        Step::Delete(key) => s3.request(Method::DELETE, BUCKET, &name(DOOMED.folder, first_key + key)),
        // A sixteenth of the small objects have each first digit, which is more than a page.
        Step::List => {
            list(s3).query("prefix", format!("{}/{:x}", SMALL.folder, scatter(number) % 16)).query("max-keys", 100)
        }
    }
}

/// Reads the large objects as a query engine reads Parquet files: first the footer, by its distance from the end, and
/// then a few column chunks of each row group, which are aligned to nothing.
fn parquet_request(s3: &S3Client, number: u64) -> Request {
    let reads_of_a_file = (1 + ROW_GROUPS * COLUMN_BYTES.len()) as u64;
    let range = match ((number % reads_of_a_file) as usize).checked_sub(1) {
        None => format!("bytes=-{FOOTER_BYTES}"),
        Some(chunk) => {
            let group_bytes = (LARGE.bytes - FOOTER_BYTES) / ROW_GROUPS;
            let length = COLUMN_BYTES[chunk % COLUMN_BYTES.len()];
            let start = chunk / COLUMN_BYTES.len() * group_bytes + scatter(number) as usize % (group_bytes - length);
            format!("bytes={start}-{}", start + length - 1)
        }
    };
    get(s3, &LARGE.key(number / reads_of_a_file)).header("range", range)
}

/// A workload's figures, with the CPU time of a request in each of the store's parts, in microseconds.
pub type Outcome = (Measure, Vec<f64>);

/// Runs cases on one store.
pub struct Runner<'a> {
    store: &'a Store,
    length: Duration,
    filled_folders: BTreeSet<&'static str>,
}

impl<'a> Runner<'a> {
    /// Each case is measured for two seconds, or for `OZONE_BENCH_SECONDS`.
    pub fn new(store: &'a Store) -> Self {
        let seconds = std::env::var("OZONE_BENCH_SECONDS").map_or(2, |seconds| seconds.parse().unwrap());
        Self { store, length: Duration::from_secs(seconds), filled_folders: BTreeSet::new() }
    }

    pub async fn run(&mut self, case: Case) -> Outcome {
        match case {
            Case::PutSmallAlone => self.writes(Objects { folder: "alone", connections: 1, ..SMALL }).await,
            Case::PutSmall => self.writes(SMALL).await,
            Case::GetSmall => self.reads(SMALL).await,
            Case::List => self.listings().await,
            Case::Mixed => self.mixed().await,
            Case::PutMedium => self.writes(MEDIUM).await,
            Case::GetMedium => self.reads(MEDIUM).await,
            Case::PutLarge | Case::PutCoded => self.writes(LARGE).await,
            Case::GetLarge => self.reads(LARGE).await,
            Case::Parquet => self.parquet().await,
        }
    }

    fn measure(&self, workload: Workload<'_>) -> Outcome {
        workload.measure_parts(self.length, &self.store.s3, &self.store.parts)
    }

    async fn assert_stored(&self, folder: &str, bytes: usize) {
        let stored = self.store.s3.get(BUCKET, &name(folder, 1)).await.unwrap();
        assert!(stored == body_of(1, bytes), "{folder} reads back wrong");
    }

    /// Stores the objects, and reads each once. Without that pass, a store that writes past the page cache would read
    /// from the disk while another reads from memory.
    async fn fill(&mut self, objects: Objects) {
        let Objects { folder, bytes, count, connections } = objects;
        if self.filled_folders.insert(folder) {
            let request = &|s3: &S3Client, number| put(s3, &objects.key(number));
            Workload { connections, sends: bytes, receives: 0, request }.complete(&self.store.s3, count);
            let request = &|s3: &S3Client, number| get(s3, &objects.key(number));
            Workload { connections, sends: 0, receives: bytes, request }.complete(&self.store.s3, count);
            self.assert_stored(folder, bytes).await;
        }
    }

    /// Writes new objects that are like these.
    async fn writes(&self, like: Objects) -> Outcome {
        let folder = format!("new-{}", like.folder);
        let request = &|s3: &S3Client, number| put(s3, &name(&folder, number));
        let outcome = self.measure(Workload { connections: like.connections, sends: like.bytes, receives: 0, request });
        self.assert_stored(&folder, like.bytes).await;
        outcome
    }

    async fn reads(&mut self, objects: Objects) -> Outcome {
        self.fill(objects).await;
        let request = &|s3: &S3Client, number| get(s3, &objects.key(number));
        self.measure(Workload { connections: objects.connections, sends: 0, receives: objects.bytes, request })
    }

    async fn listings(&mut self) -> Outcome {
        self.fill(SMALL).await;
        let request = &|s3: &S3Client, _| list(s3).query("prefix", format!("{}/", SMALL.folder));
        assert_eq!(request(&self.store.s3, 0).send().await.unwrap().all("Key").len(), 1000);
        self.measure(Workload { connections: 4, sends: 0, receives: PAGE_BYTES, request })
    }

    async fn mixed(&mut self) -> Outcome {
        self.fill(SMALL).await;
        self.fill(DOOMED).await;
        self.measure(Workload { connections: 32, sends: SMALL.bytes, receives: SMALL.bytes, request: &mixed_request })
    }

    async fn parquet(&mut self) -> Outcome {
        self.fill(LARGE).await;
        let footer = parquet_request(&self.store.s3, 0).send().await.unwrap().body;
        assert!(footer == body_of(0, LARGE.bytes)[LARGE.bytes - FOOTER_BYTES..], "a range reads back wrong");
        self.measure(Workload { connections: 16, sends: 0, receives: COLUMN_BYTES[0], request: &parquet_request })
    }
}
