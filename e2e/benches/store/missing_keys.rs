//! Compares `ozone debug missing-keys` with reading one byte of each object through S3, at two bucket sizes.

use std::fs;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::{LocalCluster, content, ozone_binary};

use crate::fill::{KEY_BYTES, fill, key_name, most_keys};
use crate::{median_and_range, rounds, verdict};

const BUCKET: &str = "scanned";
const READERS: usize = 64;
/// The target for the time of the larger scan, as a multiple of the smaller one's.
const MOST_GROWTH: f64 = 11.0;

/// Runs a scan that must check `keys` keys and find no fault. Returns its duration and its peak memory in MiB.
async fn scan(cluster: &LocalCluster, keys: u64, flags: &[&str]) -> (Duration, u64) {
    let mut command = Command::new(ozone_binary());
    command.arg("--cluster").arg(cluster.dir()).args(["debug", "missing-keys"]).args(flags).stderr(Stdio::piped());
    let started = Instant::now();
    let mut child = command.spawn().unwrap();
    let mut peak_kib = 0;
    while child.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
        peak_kib = kib.unwrap_or(peak_kib);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let time = started.elapsed();
    let output = child.wait_with_output().unwrap();
    let summary = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && summary.starts_with(&format!("Checked {keys} keys")), "{summary}");
    (time, peak_kib >> 10)
}

/// Reads the first byte of each object through S3, and returns the objects read per second.
async fn read_first_bytes(cluster: &LocalCluster, numbers: impl Iterator<Item = u64>) -> f64 {
    let s3 = cluster.s3();
    let started = Instant::now();
    let read = |number| {
        let request = s3.request(Method::GET, BUCKET, &key_name(number)).header("range", "bytes=0-0");
        tokio::spawn(async move { assert_eq!(request.send().await.unwrap().body, content(number, KEY_BYTES)[..1]) })
    };
    let count = stream::iter(numbers).map(read).buffer_unordered(READERS).map(Result::unwrap).count().await;
    count as f64 / started.elapsed().as_secs_f64()
}

/// Runs the benchmark. At both sizes, the S3 comparison reads only as many objects as the smaller size has.
pub async fn run() {
    let most = most_keys();
    let cluster = LocalCluster::start(&["--metadata-nodes", "1"]).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    println!("| Keys | Scan | Keys a second | Peak memory | With `--partial` | One byte through S3 | Ratio |");
    println!("|---|---|---|---|---|---|---|");
    let mut filled = 0;
    let mut filling = Duration::ZERO;
    let mut medians = Vec::new();
    for keys in [most / 10, most] {
        let started = Instant::now();
        fill(&cluster, BUCKET, filled..keys).await;
        filled = keys;
        filling += started.elapsed();
        let mut times = Vec::new();
        let mut partial_times = Vec::new();
        let mut peak = 0;
        for _ in 0..rounds() {
            let (time, memory) = scan(&cluster, keys, &[]).await;
            times.push(time);
            peak = memory.max(peak);
            partial_times.push(scan(&cluster, keys, &["--partial"]).await.0);
        }
        times.sort();
        let seconds = times[times.len() / 2].as_secs_f64();
        medians.push(seconds);
        let rate = keys as f64 / seconds;
        let s3_rate = read_first_bytes(&cluster, (0..keys).step_by((keys / (most / 10)) as usize)).await;
        let times = median_and_range(times);
        let partial_times = median_and_range(partial_times);
        let ratio = rate / s3_rate;
        println!(
            "| {keys} | {times} | {rate:.0} | {peak} MiB | {partial_times} | {s3_rate:.0} a second | {ratio:.0}× |"
        );
    }
    let growth = medians[1] / medians[0];
    let target = verdict(&format!("{MOST_GROWTH}×"), growth <= MOST_GROWTH);
    println!("\nTen times the keys take {growth:.1}× as long. Target: {target}.");
    println!("Writing the keys took {:.0} s.", filling.as_secs_f64());
}
