//! Measures what a lifecycle rule that expires a whole bucket does to other requests, and how long it takes.

use std::time::{Duration, Instant};

use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::{LocalCluster, S3Client};
use ozone_proto::{Role, Target};
use rustix::process::Signal;

use super::{OBJECT_BYTES, ONE_OM, any_key, put_objects};
use crate::driver::Workload;
use crate::fill::{fill, most_keys};
use crate::processes::Processes;
use crate::{median, ratio, rounds_or};

const FEW: &str = "few";
const MANY: &str = "many";
/// The bucket of the other requests.
const BUSY: &str = "busy";
const RULE: &str = "<Rule><Filter></Filter><Status>Enabled</Status>\
    <Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration></Rule>";
const MEASURED: Duration = Duration::from_millis(1500);
/// The time for the blocks of the last expired keys to be freed, with `om.delete-after` at a second.
const SETTLING: Duration = Duration::from_secs(2);
const LONGEST_EXPIRY: Duration = Duration::from_secs(3600);

async fn key_count(cluster: &LocalCluster, bucket: &str) -> u64 {
    cluster.client(Role::Admin).om().bucket(Target::new(ADMIN_USER, bucket, "")).await.unwrap().key_count
}

/// Measures other requests in turns without the rule and with it, at the default rate.
async fn other_requests(cluster: &LocalCluster) {
    let s3 = cluster.s3();
    let processes = Processes::of(cluster);
    let kinds = [(Method::GET, 0, OBJECT_BYTES), (Method::PUT, OBJECT_BYTES, 0)];
    let p99s = || {
        kinds.each_ref().map(|&(ref method, sends, receives)| {
            let request = &|s3: &S3Client, number| s3.request(method.clone(), BUSY, &any_key(number));
            Workload { connections: 8, sends, receives, request }.measure_for(MEASURED, &s3, &processes).p99_ms
        })
    };
    let mut usual = Vec::new();
    let mut meanwhile = Vec::new();
    let mut rates = Vec::new();
    for _ in 0..rounds_or(5) {
        tokio::time::sleep(SETTLING).await;
        usual.push(p99s());
        let before = key_count(cluster, MANY).await;
        let started = Instant::now();
        s3.put_lifecycle(MANY, RULE).await.unwrap();
        meanwhile.push(p99s());
        s3.request(Method::DELETE, MANY, "").query("lifecycle", "").send().await.unwrap();
        let left = key_count(cluster, MANY).await;
        assert!(0 < left && left < before, "the rule should be at work throughout; {left} of {before} keys are left");
        rates.push((before - left) as f64 / started.elapsed().as_secs_f64());
    }
    println!("| While {:.0} keys expire a second | Usual p99 | p99 meanwhile | Ratio |", median(rates));
    println!("|---|---|---|---|");
    for (at, (method, ..)) in kinds.iter().enumerate() {
        let [usual, meanwhile] = [&usual, &meanwhile].map(|rounds| rounds.iter().map(|it| it[at]).collect::<Vec<_>>());
        let ratio = ratio(&meanwhile, &usual);
        println!("| {method} 4 KiB, 8 connections | {:.1} ms | {:.1} ms | {ratio} |", median(usual), median(meanwhile));
    }
}

/// Puts the rule, and returns the time until the bucket is empty.
async fn expire(cluster: &LocalCluster, bucket: &str) -> Duration {
    let started = Instant::now();
    cluster.s3().put_lifecycle(bucket, RULE).await.unwrap();
    while key_count(cluster, bucket).await > 0 {
        assert!(started.elapsed() < LONGEST_EXPIRY, "{bucket} does not become empty");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    started.elapsed()
}

pub async fn run() {
    let mut cluster = LocalCluster::start(&[&ONE_OM[..], &["--set", "om.delete-after=1s"]].concat()).await;
    let sizes = [(FEW, most_keys() / 10), (MANY, most_keys())];
    for (bucket, keys) in sizes {
        cluster.s3().create_bucket(bucket).await.unwrap();
        fill(&cluster, bucket, 0..keys).await;
    }
    cluster.s3().create_bucket(BUSY).await.unwrap();
    put_objects(&cluster, BUSY).await;
    other_requests(&cluster).await;
    let expired = most_keys() - key_count(&cluster, MANY).await;
    fill(&cluster, MANY, most_keys()..most_keys() + expired).await;

    // At the default rate the time would follow the keys whatever the work costs, so the limit is lifted.
    cluster.stop(Signal::TERM);
    cluster.resume(&["--set", "om.lifecycle-rate=1000000"]);
    println!("\n| Keys | Time to expire, with no limit on the rate | Keys a second | Time a key, to the fewer |");
    println!("|---|---|---|---|");
    let mut first_rate = None;
    for (bucket, keys) in sizes {
        tokio::time::sleep(SETTLING).await;
        let seconds = expire(&cluster, bucket).await.as_secs_f64();
        let rate = keys as f64 / seconds;
        println!("| {keys} | {seconds:.1} s | {rate:.0} | {:.2}× |", *first_rate.get_or_insert(rate) / rate);
    }
}
