//! SCM and OM members that stall, whose disks are damaged, old or full, or whose clocks are wrong.

mod clocks;
mod copies;
mod damage;
mod follower_reads;
mod full_disks;
mod scrubs;
mod stalls;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ozone_e2e::{LocalCluster, until};
use serde_json::Value;

const BUCKET: &str = "kept";

/// Three SCMs, three OMs and one datanode.
async fn start(settings: &str) -> LocalCluster {
    let settings = format!("datanode.heartbeat-interval=200ms,{settings}");
    LocalCluster::start(&["--datanodes", "1", "--set", &settings]).await
}

/// Makes the bucket, and writes this many empty objects.
async fn fill_bucket(cluster: &LocalCluster, objects: u64) {
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster.add_metadata(BUCKET, 0..objects, 100).await;
}

async fn object_count(cluster: &LocalCluster) -> usize {
    cluster.s3().list(BUCKET).await.unwrap().len()
}

/// Waits until the status has these words among its `problems` or its `warnings`.
async fn status_with(cluster: &LocalCluster, field: &str, words: &str) -> Value {
    until(words, async || cluster.status().await, |status| status[field].to_string().contains(words)).await
}

async fn wait_for_log(cluster: &LocalCluster, node: &str, words: &str) {
    until(words, async || cluster.log(node), |log| log.contains(words)).await;
}

/// The files in `dir` whose names contain `part`, the largest first.
fn files(dir: &Path, part: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap().flatten();
    let named = entries.filter(|entry| entry.file_name().to_string_lossy().contains(part));
    let mut sized: Vec<_> = named.filter_map(|entry| Some((entry.metadata().ok()?.len(), entry.path()))).collect();
    sized.sort();
    sized.into_iter().rev().map(|(_, path)| path).collect()
}

fn flip_bit(path: &Path, offset: u64, bit: u8) -> std::io::Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset)?;
    file.write_all_at(&[byte[0] ^ (1 << bit)], offset)
}
