//! Measures what a trickle of deletes writes in a small container and in a large one, and how much space returns when
//! every other small object is deleted.

use std::fs;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use ozone_e2e::{LocalCluster, content, until};

use crate::driver::BUCKET;
use crate::fill::{delete_keys, fill, key_name};
use crate::{median, verdict};

const FEW_OBJECTS: u64 = 5000;
/// The median of several trickles counts, because one of them may flush the index records that the fill left in memory.
const TRICKLES: usize = 3;
const TRICKLE_DELETES: u64 = 30;
const TRICKLE_PAUSE: Duration = Duration::from_millis(250);
const SPARSE_OBJECTS: u64 = 10_000;
const SPARSE_OBJECT_BYTES: usize = 4096;
/// The space counts as final once it has not changed for this long, which is several passes of the compaction.
const QUIET: Duration = Duration::from_secs(5);

async fn start() -> LocalCluster {
    let cluster = LocalCluster::quick(3, "").await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster
}

async fn live_bytes(cluster: &LocalCluster) -> u64 {
    cluster.containers().await.iter().map(|container| container["bytes"].as_u64().unwrap()).sum()
}

async fn wait_for_live_bytes(cluster: &LocalCluster, most: u64) {
    until("the blocks are deleted", async || live_bytes(cluster).await, |bytes| *bytes <= most).await;
}

/// All the bytes that dn-0 has sent to its disk, for its index too.
fn written_bytes(cluster: &LocalCluster) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{}/io", cluster.node("dn-0")["pid"])).unwrap();
    counters.lines().find_map(|line| line.strip_prefix("write_bytes: ")).unwrap().parse().unwrap()
}

/// Returns the KiB that a datanode writes for each delete of a trickle, with its containers open and then closed.
async fn trickle(objects: u64) -> [f64; 2] {
    let cluster = start().await;
    fill(&cluster, BUCKET, 0..objects).await;
    let first = cluster.ozone(&["key", "info", &format!("{BUCKET}/{}", key_name(0))]).await;
    let stored_bytes = first["blocks"][0]["length"].as_u64().unwrap();
    let mut deleted = 0;
    let mut kibibytes_for_each_of = async |count: u64| {
        let before = written_bytes(&cluster);
        for _ in 0..count {
            cluster.s3().delete(BUCKET, &key_name(deleted * 23)).await.unwrap();
            deleted += 1;
            tokio::time::sleep(TRICKLE_PAUSE).await;
        }
        wait_for_live_bytes(&cluster, (objects - deleted) * stored_bytes).await;
        (written_bytes(&cluster) - before) as f64 / 1024.0 / count as f64
    };
    // The first delete in an open container writes its tree file, which is a cost of the writes before it.
    kibibytes_for_each_of(1).await;
    let mut median_trickle = async || {
        let mut kibibytes = Vec::new();
        for _ in 0..TRICKLES {
            kibibytes.push(kibibytes_for_each_of(TRICKLE_DELETES).await);
        }
        median(kibibytes)
    };
    let open = median_trickle().await;
    cluster.settle_all().await;
    [open, median_trickle().await]
}

/// Returns the percentage of a datanode's space that returns.
async fn delete_every_other() -> f64 {
    let cluster = start().await;
    let s3 = &cluster.s3();
    let put = async |number| s3.put(BUCKET, &key_name(number), content(number, SPARSE_OBJECT_BYTES)).await.unwrap();
    stream::iter(0..SPARSE_OBJECTS).for_each_concurrent(32, put).await;
    cluster.settle_all().await;
    let before = cluster.stored_bytes("dn-0");
    let half = live_bytes(&cluster).await / 2;
    delete_keys(s3, BUCKET, (0..SPARSE_OBJECTS).step_by(2)).await;
    wait_for_live_bytes(&cluster, half).await;

    let mut after = before;
    let mut changed_at = Instant::now();
    while changed_at.elapsed() < QUIET {
        tokio::time::sleep(QUIET / 50).await;
        if std::mem::replace(&mut after, cluster.stored_bytes("dn-0")) != after {
            changed_at = Instant::now();
        }
    }
    100.0 - after as f64 * 100.0 / before as f64
}

pub async fn run() {
    let few = trickle(FEW_OBJECTS).await;
    let many = trickle(10 * FEW_OBJECTS).await;
    println!(
        "| A datanode writes, for one delete of a trickle | {FEW_OBJECTS} objects | Ten times as many | Ratio | Target |"
    );
    println!("|---|---|---|---|---|");
    for ((state, few), many) in ["Open", "Closed"].into_iter().zip(few).zip(many) {
        let target = verdict("at most 1.2×", many <= few * 1.2);
        println!("| {state} container | {few:.1} KiB | {many:.1} KiB | {:.2}× | {target} |", many / few);
    }
    let freed = delete_every_other().await;
    println!("\n| Deleting every other 4 KiB object | Space freed | Target |\n|---|---|---|");
    println!("| {SPARSE_OBJECTS} objects | {freed:.1}% | {} |", verdict("48%", freed >= 48.0));
}
