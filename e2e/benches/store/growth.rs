//! Compares request rates on a cluster with a million keys and on one with a tenth of that, measuring them in turns.

use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client};

use crate::driver::{BUCKET, Workload, get, list, put, scatter};
use crate::fill::{delete_keys, fill, key_name, most_keys};
use crate::processes::Processes;
use crate::{ROUNDS, median, ratio};

const PAGE_BYTES: usize = 150_000;

struct Filled {
    cluster: LocalCluster,
    keys: u64,
}

impl Filled {
    async fn new(keys: u64) -> Self {
        let cluster = LocalCluster::start(&[]).await;
        cluster.s3().create_bucket(BUCKET).await.unwrap();
        fill(&cluster, BUCKET, 0..keys).await;
        Self { cluster, keys }
    }

    /// Deletes all but every tenth key of each folder.
    async fn delete_most(&self) {
        delete_keys(&self.cluster.s3(), BUCKET, (0..self.keys).filter(|number| number / 10 % 10 != 0)).await;
    }
}

/// Prints the rate of one request on both clusters. `request` is given an existing key, chosen evenly from the first
/// nine folders so that a listing that starts there fills its page.
fn compare(what: &str, pair: [&Filled; 2], shape: [usize; 3], request: fn(&S3Client, &str) -> Request) {
    let [connections, sends, receives] = shape;
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (Filled { cluster, keys }, rates) in pair.into_iter().zip(&mut rates) {
            let any_key = |number| key_name(scatter(number) % (keys / 10) * 10 + number % 9);
            let request = &|s3: &S3Client, number| request(s3, &any_key(number));
            let workload = Workload { connections, sends, receives, request };
            rates.push(workload.measure(&cluster.s3(), &Processes::of(cluster)).per_second);
        }
    }
    let [few, many] = rates;
    println!("| {what} | {:.0} | {:.0} | {} |", median(few.clone()), median(many.clone()), ratio(&many, &few));
}

pub async fn run() {
    let few = Filled::new(most_keys() / 10).await;
    let many = Filled::new(most_keys()).await;
    let pair = [&few, &many];
    let page = |s3: &S3Client, key: &str| list(s3).query("start-after", key);
    println!("| Requests a second | {} keys | {} keys | Ratio |\n|---|---|---|---|", few.keys, many.keys);
    compare("GET, 32 connections", pair, [32, 0, 1], get);
    compare("A page of 1,000 keys", pair, [4, 0, PAGE_BYTES], page);
    compare("Ten folders, by delimiter", pair, [4, 0, 500], |s3, _| list(s3).query("delimiter", "/"));
    compare("PUT over a key, 32 connections", pair, [32, 4096, 0], put);
    many.delete_most().await;
    compare("A page, after nine tenths of the larger were deleted", pair, [4, 0, PAGE_BYTES], page);

    println!("\n| Peak memory | {} keys | {} keys |\n|---|---|---|", few.keys, many.keys);
    for name in ["s3g-0", "om-0", "scm-0", "dn-0"] {
        let peak = |of: &Filled| Processes::of_node(&of.cluster.node(name)).mebibytes("status", "VmHWM:");
        println!("| {name} | {} MiB | {} MiB |", peak(&few), peak(&many));
    }
}
